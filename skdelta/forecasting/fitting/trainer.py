"""Train a model on the user's windows, and calibrate it on those that were held out.

The training loop itself is in ``training/``. This module decides what it is asked to do:

1. A network whose architecture was changed first imitates the pretrained one (``distillation.py``).
2. The network is trained with early stopping. A pretrained one is fine-tuned for fewer steps and at
   a lower rate, and on little data only its head is.
3. The intervals are calibrated (``holdout.py``).

A "trial" is one of the roughly independent forecasts that the hold-out has room for.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from pathlib import Path

import joblib
import numpy as np
from numpy import ndarray

from skdelta.features.sampling import Sampler, hold_out_sizes
from skdelta.features.windows import WindowSource
from skdelta.forecasting.fitting.distillation import distil
from skdelta.forecasting.fitting.holdout import calibrated
from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.kernels.sizes import loops_if
from skdelta.preprocessing.growth import pooled_growth
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.head_tuning import WithFeatures
from skdelta.training.optimizer import frozen, set_weights, weights_of
from skdelta.training.plan import Batches, Plan
from skdelta.training.reuse import ReusedBatches
from skdelta.training.workers import run_training

_TUNING_RATE_SHARE = 0.3  # Fine-tuning at a larger share of the learning rate undoes pretraining.
# Fine-tuning is evaluated only a few times, since each evaluation may show a gain by chance.
_TUNING_EVALUATIONS = 8
_TUNING_PATIENCE = 3
# If fine-tuning is going to gain anything, that has begun to show after this many steps.
_PROBE_STEPS = 20
_PROBE_STEPS_FOR_NEW_LAYERS = 60
_FEWEST_FORECASTS = 20  # With fewer forecasts, a likely gain could not be told from chance.
# With this many forecasts, the weights are moved half way to the trained ones. That keeps most
# of their gain and little of their overfitting.
_HALF_WAY_FORECASTS = 30
# On fewer values, tuning the head gains about as much as tuning it all, in a quarter of the time.
_WHOLE_NETWORK_FROM = 50_000
# When the head alone is tuned, each batch is reused for about this many steps.
_STEPS_PER_BATCH = 10
_FEWEST_BATCHES = 6
# Beyond this horizon its batches shrink in proportion, down to this share of ``batch_size``.
_SHORT_HORIZON = 12
_LEAST_BATCH_SHARE = 0.4
# An update gets these shares of a fit's steps and rate, so new rows cannot outweigh the old ones.
_UPDATE_STEP_SHARE = 0.25
_UPDATE_RATE_SHARE = 0.1
# A fit may resume from a checkpoint even if these parameters have changed.
_FREE_ON_RESUMING = {"checkpoint", "verbose", "max_time", "device", "pin_node", "compile"}


@dataclass(frozen=True)
class Trainer:
    """The training procedure for one estimator's parameters and family."""

    parameters: SharedParameters
    family: Family

    def fit(self, model: Model, source: WindowSource) -> Model:
        """Train the model's network in place, and return the model with its calibration."""
        parameters = self.parameters
        held_out = hold_out_sizes(
            source.panel.lengths, source.layout.prediction_length, parameters.validation_size
        )
        sampler = Sampler(source, model.framing, parameters.batch_size, held_out)
        model = replace(model, growth=pooled_growth(source.preparation.growth))
        initial_weights = weights_of(model.network.parameters())
        max_steps = 0 if self._is_hold_out_too_small(sampler) else self._max_steps(source)

        seconds_spent = 0.0
        if model.teacher is not None:
            history, seconds_spent = distil(model, sampler, parameters, self.family)
            model = replace(model, teacher=None, history=history)
        if parameters.max_steps is not None:  # The user's limit includes the distillation.
            max_steps -= _last_step(model)

        plan = self._plan(model, sampler, max_steps).after(seconds_spent)
        if self._tunes_head_alone(source):
            model = self._train_head(model, sampler, plan)
        else:
            model = self._train_and_calibrate(model, sampler, sampler, plan)
        is_tuned = not initial_weights.equal(weights_of(model.network.parameters()))
        return replace(model, is_tuned=is_tuned)

    def fine_tune(self, model: Model, source: WindowSource, first_new_ticks: ndarray) -> Model:
        """Return a copy of the model, trained briefly on the windows that include new rows.

        The rows of each series are new from ``first_new_ticks`` (S,) on. Nothing is held out.
        """
        n_new_rows = int(np.maximum(source.panel.stops - first_new_ticks, 0).sum())
        max_steps = min(int(_UPDATE_STEP_SHARE * self._max_steps(source)), 2 * n_new_rows + 2)
        if self.parameters.max_steps != 0:
            max_steps = max(max_steps, 1)
        no_hold_out = np.zeros_like(first_new_ticks)
        batch_size = self.parameters.batch_size
        sampler = Sampler(source, model.framing, batch_size, no_hold_out, first_new_ticks)
        model = replace(model, network=deepcopy(model.network))
        plan = self._plan(model, sampler, max_steps, _UPDATE_RATE_SHARE)
        return self._train_and_calibrate(model, sampler, sampler, plan)

    def _max_steps(self, source: WindowSource) -> int:
        """Return the user's ``max_steps``, or else a number that suits the amount of data."""
        if self.parameters.max_steps is not None:
            return self.parameters.max_steps
        n_points = source.panel.values.size
        is_pretrained = source.layout.pipeline.is_pretrained
        max_steps = defaults.max_steps(n_points, self.family.effort, is_pretrained)
        if self._is_tuned_briefly(source):
            return min(max_steps, defaults.brief_steps(n_points))
        return max_steps

    def _is_tuned_briefly(self, source: WindowSource) -> bool:
        """Return whether the whole network is pretrained, with a head that reads the effects."""
        layout = source.layout
        return layout.pipeline.weighs_effects and self.family.is_pretrained_whole(layout)

    def _is_hold_out_too_small(self, sampler: Sampler) -> bool:
        """Return whether to skip automatic fine-tuning, as the hold-out could not show a gain."""
        return (
            self.parameters.max_steps is None
            and 0 < sampler.n_independent_forecasts < _FEWEST_FORECASTS
            and self._is_tuned_briefly(sampler.source)
        )

    def _tunes_head_alone(self, source: WindowSource) -> bool:
        """Return whether only the head is trained. Setting ``max_steps`` trains all the network."""
        is_small = source.panel.values.size < _WHOLE_NETWORK_FROM
        return is_small and self.parameters.max_steps is None and self._is_tuned_briefly(source)

    def _train_head(self, model: Model, sampler: Sampler, plan: Plan) -> Model:
        """Train the output layers alone, on a few batches whose network features are cached.

        Cutting a batch and running the network on it cost more than a step, so each is done once.
        """
        # A window with a long horizon costs more to cut and teaches more, so fewer are needed.
        share = np.clip(_SHORT_HORIZON / model.layout.prediction_length, _LEAST_BATCH_SHARE, 1)
        head_sampler = replace(sampler, batch_size=math.ceil(share * sampler.batch_size))
        n_batches = max(plan.max_steps // _STEPS_PER_BATCH, _FEWEST_BATCHES)
        batches = ReusedBatches(WithFeatures(head_sampler, model.network), n_batches)
        body_weights = (
            weight
            for name, weight in model.network.named_parameters()
            if not name.startswith(self.family.output_layers)
        )
        with frozen(body_weights), loops_if(is_much_work=False):
            return self._train_and_calibrate(
                model, sampler, batches, replace(plan, uses_soap=False)
            )

    def _train_and_calibrate(
        self, model: Model, sampler: Sampler, batches: Batches, plan: Plan
    ) -> Model:
        """Train on the batches, and calibrate on the hold-out of the sampler that they are from."""
        parameters, network = self.parameters, model.network
        history: list[tuple[int, float, float]] = []
        weights = hold_out_weights = weights_of(network.parameters())
        if plan.max_steps and sampler.can_train:
            weights, hold_out_weights, history, _ = run_training(
                network, batches, plan, parameters.n_workers, parameters.pin_node
            )
        if parameters.calibrate and sampler.held_out.any():
            n_windows = self.family.n_calibration_windows(model.layout.prediction_length)
            model = calibrated(model, sampler, n_windows, hold_out_weights, weights, bool(history))
        set_weights(network.parameters(), weights)
        return _with_history(model, history)

    def _plan(
        self, model: Model, sampler: Sampler, max_steps: int, rate_share: float = 1.0
    ) -> Plan:
        """Return the training loop's settings, at ``rate_share`` times the usual learning rate."""
        pipeline = model.layout.pipeline
        plan = self.family.plan(self.parameters, max_steps, model.seed)
        plan = replace(
            plan,
            learning_rate=rate_share * plan.learning_rate,
            steps_before=_last_step(model),
            checkpoint=self._checkpoint(model, sampler),
            n_independent_forecasts=(
                sampler.n_independent_forecasts if pipeline.seasonal_framing else None
            ),
        )
        if pipeline.is_pretrained:
            return self._for_fine_tuning(plan, model, sampler)
        return replace(plan, is_start_blank=not (model.is_tuned or model.started_from))

    def _for_fine_tuning(self, plan: Plan, model: Model, sampler: Sampler) -> Plan:
        """Make a plan more cautious, for weights that are good already."""
        is_whole = self.family.is_pretrained_whole(model.layout)
        draws_paths = model.framing.draws_paths

        if draws_paths:  # Its loss is a likelihood, which has no scale to judge a gain against.
            probe_steps = None
        elif self.parameters.patience:  # The user's own rule for stopping comes first.
            probe_steps = plan.max_steps
        else:
            probe_steps = _PROBE_STEPS if is_whole else _PROBE_STEPS_FOR_NEW_LAYERS

        # The weights are moved only this share of the way from the pretrained to the trained ones.
        blend_weight = 1.0
        if is_whole and sampler.n_independent_forecasts and not draws_paths:
            n_forecasts = max(sampler.n_independent_forecasts, _FEWEST_FORECASTS)
            blend_weight = n_forecasts / (n_forecasts + _HALF_WAY_FORECASTS)

        return replace(
            plan,
            learning_rate=plan.learning_rate * (_TUNING_RATE_SHARE if is_whole else 1),
            uses_soap=is_whole,
            n_evaluations=_TUNING_EVALUATIONS,
            patience=self.parameters.patience or _TUNING_PATIENCE,
            n_independent_forecasts=sampler.n_horizons,
            probe_step=probe_steps,
            blend_weight=blend_weight,
        )

    def _checkpoint(self, model: Model, sampler: Sampler) -> Checkpoint | None:
        """Return the user's checkpoint, keyed so that only the same fit can resume from it."""
        parameters = self.parameters
        if parameters.checkpoint is None:
            return None
        names = [field.name for field in fields(parameters) if field.name not in _FREE_ON_RESUMING]
        values = {name: getattr(parameters, name) for name in names}
        estimator = (type(parameters).__name__, repr(values))
        panel, calendar = sampler.source.panel, sampler.source.calendar
        data = (panel.values, panel.covariates, panel.lengths, calendar, sampler.new_from)
        fingerprint = joblib.hash((estimator, repr(model.layout), data))
        return Checkpoint(Path(parameters.checkpoint).absolute(), fingerprint)


def _last_step(model: Model) -> int:
    """Return how many training steps the model has taken so far."""
    return model.history[-1][0] if model.history else 0


def _with_history(model: Model, history: list[tuple[int, float, float]]) -> Model:
    """Append a stage's losses to the model's history, with the steps counted on from its last."""
    steps_before = _last_step(model)
    # After an earlier stage, step 0 would repeat the number of that stage's last step.
    added = [
        (steps_before + step, training_loss, validation_loss)
        for step, training_loss, validation_loss in history
        if step > 0 or steps_before == 0
    ]
    return replace(model, history=[*model.history, *added])
