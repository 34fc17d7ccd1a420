"""Train a model on a user's windows, and calibrate it on those that were held out."""

import math
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from pathlib import Path

import joblib
import numpy as np
from numpy import ndarray

from skdelta.features.sampling import Sampler, hold_out_sizes
from skdelta.features.windows import WindowSource
from skdelta.forecasting.fitting.distillation import adapt
from skdelta.forecasting.fitting.holdout import calibrated
from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.kernels.sizes import loops_if
from skdelta.preprocessing.growth import pooled_growth
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.head_tuning import WithFeatures
from skdelta.training.loop import Batches, Plan
from skdelta.training.optimizer import frozen, set_weights, weights_of
from skdelta.training.reuse import ReusedBatches
from skdelta.training.workers import run_training

_TUNING_PACE = 0.3  # of the learning rate: a faster one undoes pretraining
_TUNING_EVALUATIONS, _TUNING_PATIENCE = 8, 3  # few, since each is a chance to leave by luck
_PROBE, _PROBE_FOR_NEW_LAYERS = 20, 60  # steps, in which a gain that is coming has begun to show
_FEWEST_TRIALS = 20  # in the hold-out; with fewer, a likely gain could not be told from luck
# On so few, half of the way to the trained weights has most of their gain and little of their harm.
_HALF_WAY_TRIALS = 30
# On fewer values, tuning the head gains about as much as tuning it all, in a quarter of the time.
_WHOLE_NETWORK_FROM = 50_000
_STEPS_PER_BATCH, _FEWEST_BATCHES = 10, 6  # the head then goes through its batches several times
_SHORT_HORIZON, _LEAST_BATCH_SHARE = 12, 0.4  # past that horizon, its batches shrink to this share
# An update gets this share of a fit's steps and rate, so that news cannot outweigh all before it.
_UPDATE_STEPS, _UPDATE_PACE = 0.25, 0.1
_FREE_ON_RESUMING = {"checkpoint", "verbose", "max_time", "device", "pin_node", "compile"}


@dataclass(frozen=True)
class Trainer:
    given: SharedParameters
    family: Family

    def fit(self, model: Model, source: WindowSource) -> Model:
        lengths, horizon = source.panel.lengths, source.layout.prediction_length
        held_out = hold_out_sizes(lengths, horizon, self.given.validation_size)
        sampler = Sampler(source, model.framing, self.given.batch_size, held_out)
        model = replace(model, growth=pooled_growth(source.preparation.growth))
        start = weights_of(model.network.parameters())
        is_futile = self.given.max_steps is None and 0 < sampler.n_trials < _FEWEST_TRIALS
        max_steps = 0 if is_futile and self._is_tuned_briefly(source) else self._max_steps(source)
        seconds_spent = 0.0
        if model.teacher is not None:
            history, seconds_spent = adapt(model, sampler, self.given, self.family)
            model = replace(model, teacher=None, history=history)
        if self.given.max_steps is not None:
            max_steps -= _last_step(model)
        plan = self._plan(model, sampler, max_steps).after(seconds_spent)
        if self._tunes_head_alone(source):
            model = self._train_head(model, sampler, plan)
        else:
            model = self._train(model, sampler, sampler, plan)
        return replace(model, is_tuned=not start.equal(weights_of(model.network.parameters())))

    def fine_tune(self, model: Model, source: WindowSource, new_from: ndarray) -> Model:
        """A copy, trained a little on the windows that reach each series' new ticks."""
        n_new = int(np.maximum(source.panel.stops - new_from, 0).sum())
        max_steps = min(int(_UPDATE_STEPS * self._max_steps(source)), 2 * n_new + 2)
        max_steps = max(max_steps, self.given.max_steps != 0)
        nothing = np.zeros_like(new_from)
        sampler = Sampler(source, model.framing, self.given.batch_size, nothing, new_from)
        twin = replace(model, network=deepcopy(model.network))
        return self._train(
            twin, sampler, sampler, self._plan(twin, sampler, max_steps, _UPDATE_PACE)
        )

    def _max_steps(self, source: WindowSource) -> int:
        if self.given.max_steps is not None:
            return self.given.max_steps
        n_points, is_pretrained = source.panel.values.size, source.layout.pipeline.is_pretrained
        most = defaults.max_steps(n_points, self.family.effort, is_pretrained)
        return min(most, defaults.brief_steps(n_points)) if self._is_tuned_briefly(source) else most

    def _is_tuned_briefly(self, source: WindowSource) -> bool:
        layout = source.layout
        return layout.pipeline.weighs_effects and self.family.is_pretrained_whole(layout)

    def _tunes_head_alone(self, source: WindowSource) -> bool:
        """A user who sets the number of steps gets the whole network trained."""
        is_small = source.panel.values.size < _WHOLE_NETWORK_FROM
        return is_small and self.given.max_steps is None and self._is_tuned_briefly(source)

    def _train_head(self, model: Model, sampler: Sampler, plan: Plan) -> Model:
        """Cutting a batch and running the network cost more than a step, so each is done once."""
        # A window with a long horizon costs more to cut and teaches more, so fewer of them serve.
        share = np.clip(_SHORT_HORIZON / model.layout.prediction_length, _LEAST_BATCH_SHARE, 1)
        smaller = replace(sampler, batch_size=math.ceil(share * sampler.batch_size))
        n_batches = max(plan.max_steps // _STEPS_PER_BATCH, _FEWEST_BATCHES)
        batches = ReusedBatches(WithFeatures(smaller, model.network), n_batches)
        under_head = (
            weight
            for name, weight in model.network.named_parameters()
            if not name.startswith(self.family.output_layers)
        )
        with frozen(under_head), loops_if(is_much_work=False):
            return self._train(model, sampler, batches, replace(plan, rotates=False))

    def _train(self, model: Model, sampler: Sampler, batches: Batches, plan: Plan) -> Model:
        """Train on the batches, and calibrate on the hold-out of the sampler that they are from."""
        given, network = self.given, model.network
        history: list[tuple[int, float, float]] = []
        weights = held_out_weights = weights_of(network.parameters())
        if plan.max_steps and sampler.can_train:
            outcome = run_training(network, batches, plan, given.n_workers, given.pin_node)
            weights, held_out_weights, history, _ = outcome
        if given.calibrate and sampler.held_out.any():
            n_windows = self.family.n_calibration_windows(model.layout.prediction_length)
            model = calibrated(model, sampler, n_windows, held_out_weights, weights, bool(history))
        set_weights(network.parameters(), weights)
        done = _last_step(model)
        later = [(done + step, *losses) for step, *losses in history if step or not done]
        return replace(model, history=[*model.history, *later])  # type: ignore[list-item]

    def _plan(self, model: Model, sampler: Sampler, max_steps: int, pace: float = 1.0) -> Plan:
        layout, plan = model.layout, self.family.plan(self.given, max_steps, model.seed)
        plan = replace(
            plan,
            learning_rate=pace * plan.learning_rate,
            steps_before=_last_step(model),
            checkpoint=self._checkpoint(model, sampler),
            n_trials=sampler.n_trials if layout.pipeline.seasonal_framing else None,
        )
        if not layout.pipeline.is_pretrained:
            return replace(plan, is_start_blank=not (model.is_tuned or model.started_from))
        is_whole = self.family.is_pretrained_whole(layout)
        probe = _PROBE if is_whole else _PROBE_FOR_NEW_LAYERS
        probe = max_steps if self.given.patience else probe
        n_trials = max(sampler.n_trials, _FEWEST_TRIALS)
        is_restrained = is_whole and sampler.n_trials and not model.framing.draws_paths
        return replace(
            plan,
            learning_rate=plan.learning_rate * (_TUNING_PACE if is_whole else 1),
            rotates=is_whole,
            n_evaluations=_TUNING_EVALUATIONS,
            patience=self.given.patience or _TUNING_PATIENCE,
            n_trials=sampler.n_horizons,
            probe=None if model.framing.draws_paths else probe,  # a likelihood has no such scale
            reach=n_trials / (n_trials + _HALF_WAY_TRIALS) if is_restrained else 1,
        )

    def _checkpoint(self, model: Model, sampler: Sampler) -> Checkpoint | None:
        if (path := self.given.checkpoint) is None:
            return None
        names = (f.name for f in fields(self.given) if f.name not in _FREE_ON_RESUMING)
        given = type(self.given).__name__, repr({name: getattr(self.given, name) for name in names})
        panel, calendar = sampler.source.panel, sampler.source.calendar
        data = panel.values, panel.covariates, panel.lengths, calendar, sampler.new_from
        return Checkpoint(Path(path).absolute(), joblib.hash((given, repr(model.layout), data)))


def _last_step(model: Model) -> int:
    return model.history[-1][0] if model.history else 0
