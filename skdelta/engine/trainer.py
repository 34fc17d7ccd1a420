"""Train a model on a user's windows, and calibrate it on those that were held out."""

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from pathlib import Path

import joblib
import numpy as np
from numpy import ndarray

from skdelta.engine import defaults
from skdelta.engine.adaptation import adapt
from skdelta.engine.family import Family
from skdelta.engine.holdout import calibrated
from skdelta.engine.model import Model
from skdelta.engine.parameters import SharedParameters
from skdelta.preprocessing.growth import pooled_growth
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.loop import Plan
from skdelta.training.optimizer import set_weights, weights_of
from skdelta.training.workers import run_training
from skdelta.windows.cutting import WindowSource
from skdelta.windows.sampling import Sampler, hold_out_sizes

_TUNING_PACE = 0.3  # of the learning rate: a faster one undoes pretraining
_TUNING_EVALUATIONS, _TUNING_PATIENCE = 8, 3  # few, since each is a chance to leave by luck
_PROBE, _PROBE_FOR_NEW_LAYERS = 20, 60  # steps, in which a gain that is coming has begun to show
_FEWEST_TRIALS = 20  # in the hold-out; with fewer, a likely gain could not be told from luck
# On so few, half of the way to the trained weights has most of their gain and little of their harm.
_HALF_WAY_TRIALS = 30
# An update gets this share of a fit's steps and rate, so that news cannot outweigh all before it.
_UPDATE_STEPS, _UPDATE_PACE = 0.25, 0.1
_FREE_ON_RESUMING = {"checkpoint", "verbose", "max_time", "device", "pin_node", "compile"}


@dataclass(frozen=True)
class Trainer:
    given: SharedParameters
    family: Family
    seconds_spent: float = 0.0  # of ``max_time``, by an earlier stage of this fit

    def fit(self, model: Model, source: WindowSource) -> Model:
        lengths, horizon = source.panel.lengths, source.layout.prediction_length
        held_out = hold_out_sizes(lengths, horizon, self.given.validation_size)
        sampler = Sampler(source, model.framing, self.given.batch_size, held_out)
        model = replace(model, growth=pooled_growth(source.preparation.growth))
        start = weights_of(model.network.parameters())
        is_futile = self.given.max_steps is None and 0 < sampler.n_trials < _FEWEST_TRIALS
        max_steps = 0 if is_futile and self._is_tuned_briefly(source) else self._max_steps(source)
        trainer = self
        if model.teacher is not None:
            history, seconds = adapt(model, sampler, self.given, self.family)
            model = replace(model, teacher=None, history=history)
            if self.given.max_steps is not None:
                max_steps -= _last_step(model)
            trainer = replace(self, seconds_spent=seconds)
        model = trainer._train(model, sampler, max_steps)
        return replace(model, is_tuned=not start.equal(weights_of(model.network.parameters())))

    def fine_tune(self, model: Model, source: WindowSource, new_from: ndarray) -> Model:
        """A copy, trained a little on the windows that reach each series' new ticks."""
        n_new = int(np.maximum(source.panel.stops - new_from, 0).sum())
        max_steps = min(int(_UPDATE_STEPS * self._max_steps(source)), 2 * n_new + 2)
        max_steps = max(max_steps, self.given.max_steps != 0)
        nothing = np.zeros_like(new_from)
        sampler = Sampler(source, model.framing, self.given.batch_size, nothing, new_from)
        twin = replace(model, network=deepcopy(model.network))
        return self._train(twin, sampler, max_steps, _UPDATE_PACE)

    def _max_steps(self, source: WindowSource) -> int:
        if self.given.max_steps is not None:
            return self.given.max_steps
        n_points, is_pretrained = source.panel.values.size, source.layout.pipeline.is_pretrained
        most = defaults.max_steps(n_points, self.family.effort, is_pretrained)
        return min(most, defaults.brief_steps(n_points)) if self._is_tuned_briefly(source) else most

    def _is_tuned_briefly(self, source: WindowSource) -> bool:
        layout = source.layout
        return layout.pipeline.weighs_effects and self.family.is_pretrained_whole(layout)

    def _train(self, model: Model, sampler: Sampler, max_steps: int, pace: float = 1.0) -> Model:
        given, network = self.given, model.network
        history: list[tuple[int, float, float]] = []
        weights = held_out_weights = weights_of(network.parameters())
        has_time = given.max_time is None or self.seconds_spent < given.max_time
        if max_steps and has_time and sampler.can_train:
            plan = self._plan(model, sampler, max_steps, pace)
            outcome = run_training(network, sampler, plan, given.n_workers, given.pin_node)
            weights, held_out_weights, history, _ = outcome
        if given.calibrate and sampler.held_out.any():
            n_windows = self.family.n_calibration_windows(model.layout.prediction_length)
            model = calibrated(model, sampler, n_windows, held_out_weights, weights, bool(history))
        set_weights(network.parameters(), weights)
        done = _last_step(model)
        later = [(done + step, *losses) for step, *losses in history if step or not done]
        return replace(model, history=[*model.history, *later])  # type: ignore[list-item]

    def _plan(self, model: Model, sampler: Sampler, max_steps: int, pace: float) -> Plan:
        layout, plan = model.layout, self.family.plan(self.given, max_steps, model.seed)
        plan = replace(
            plan,
            learning_rate=pace * plan.learning_rate,
            max_time=plan.max_time and plan.max_time - self.seconds_spent,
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
