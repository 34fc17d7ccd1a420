"""From parameters and data to a trained ``Model``. Subclasses say which network to build."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar

import joblib
import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine.context import Context
from skdelta.engine.holdout import calibrated
from skdelta.engine.layout import Needs, choose_layout, frequency
from skdelta.engine.model import Model
from skdelta.engine.parameters import SharedParameters
from skdelta.engine.predictor import Predictor
from skdelta.engine.starting import Start, choose_start
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.schema import Rows, Schema
from skdelta.networks.base import Layout, Network
from skdelta.prior.weights import patch_length
from skdelta.rules import check_parameters
from skdelta.runtime import resolve_device, resolve_seed, seeded
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.loop import Plan
from skdelta.training.optimizer import set_weights, weights_of
from skdelta.training.workers import run_training
from skdelta.windows import defaults
from skdelta.windows.cutting import WindowSource
from skdelta.windows.framing import Framing, ValueFraming
from skdelta.windows.growth import pooled_growth
from skdelta.windows.outliers import from_launch
from skdelta.windows.sampling import Sampler, hold_out_sizes

_MAX_WEIGHTS = 500_000_000
_TUNING_PACE = 0.3  # of the learning rate, from pretrained weights
_SHARED = {field.name for field in fields(SharedParameters)}


@dataclass(kw_only=True, eq=False, repr=False)
class Learner(SharedParameters):
    _network_type: ClassVar[Callable[..., Network]]
    _pretrained_part: ClassVar[str | None] = None  # which of the shipped weights it takes
    _mixes_columns: ClassVar[bool] = False  # else each column is a series to the network
    _any_length: ClassVar[bool] = False  # whether one set of weights serves any window
    _adjustable: ClassVar[tuple[str, ...]] = ("dropout",)  # may change after pretrain
    _n_tokens: ClassVar[int] = 24  # that an automatic patch_length aims for
    _effort: ClassVar[float] = 1.0  # scales the automatic max_steps

    def _settings(self, source: WindowSource) -> dict[str, Any]:
        """The model's own parameters, with the automatic ones chosen."""
        settings = self._own_parameters()
        if settings.get("patch_length", 1) is None:
            settings["patch_length"] = defaults.patch_length(source.layout, self._n_tokens)
        return settings

    def _network(self, layout: Layout, settings: dict[str, Any]) -> Network:
        return type(self)._network_type(layout, **settings)

    def _framing(self, layout: Layout, settings: dict[str, Any], seed: int) -> Framing:
        return ValueFraming(layout, 32 if layout.cued else 64)

    def _build(
        self, layout: Layout, settings: dict[str, Any], seed: int
    ) -> tuple[Network, Framing]:
        return self._network(layout, settings).eval(), self._framing(layout, settings, seed)

    def _misfit(self, schema: Schema) -> str | None:
        """Why no pretrained weights can serve, if so."""
        return None if self.seasonal_framing else "they need seasonal_framing=True"

    def _n_columns_at_once(self, n_columns: int) -> int:
        return n_columns if self._mixes_columns else 1

    def _n_calibration_windows(self, horizon: int) -> int:
        return 2048

    def _plan(self, max_steps: int, seed: int) -> Plan:
        return Plan(
            max_steps,
            self.learning_rate,
            self.weight_decay,
            seed,
            patience=self.patience or Plan.patience,
            max_time=self.max_time,
            refit=self.refit,
            compile=self.compile,
            verbose=bool(self.verbose),
        )

    def _own_parameters(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _SHARED}

    def _own_defaults(self) -> dict[str, Any]:
        return {f.name: f.default for f in fields(self) if f.name not in _SHARED}

    def _check_parameters(self) -> None:
        check_parameters(self)
        own = self._own_parameters()
        if own.get("d_model", 1) % own.get("n_heads", 1):
            raise ValueError(
                f"d_model ({own['d_model']}) must be divisible by n_heads ({own['n_heads']})."
            )
        if self.pin_node is not None and self.n_workers != 1:
            raise ValueError("pin_node pins a single process. Set n_workers=1 or pin_node=None.")

    def _learn(
        self,
        y: pd.DataFrame,
        X: pd.DataFrame | None,
        fh: ForecastingHorizon | None,
        pretrained: Model | None,
        date_format: str | None,
    ) -> tuple[Model, Context]:
        self._check_parameters()
        device = resolve_device(self.device)
        past = self.past_covariates or []
        schema = Schema.describe(y, X, [past] if isinstance(past, str) else past, date_format)
        if pretrained is not None:
            schema = self._fit_to_pretrained(schema, pretrained)
        # Weights that were trained on plain windows go on with those.
        adjusted = bool(self.seasonal_framing) and (
            pretrained is None or pretrained.layout.adjusted
        )
        whole = schema.read(y, X)
        panel = from_launch(whole) if adjusted else whole
        ends = Rows(np.arange(panel.n_series), panel.stops)
        asked = 0 if fh is None else max(int(steps_ahead(fh, schema, ends).max()), 0)
        start = self._start(schema) if pretrained is None else None
        cued = start is not None if pretrained is None else pretrained.layout.cued
        n_columns = self._n_columns_at_once(len(schema.columns))
        needs = Needs(n_columns, self._any_length, adjusted, cued)
        layout, periods = choose_layout(self, needs, schema, panel, asked, pretrained)
        shared = None
        if pretrained is not None and self.max_steps == 0:  # then no series bears on another
            shared = pretrained.effects if pretrained.frequency == frequency(schema) else None
            layout = replace(layout, year=layout.year * (shared is not None))
        context = Context.measure(schema, panel, layout, self.log_scale, shared)
        source = context.source(layout)
        context = replace(context, panel=whole)

        model = self._new_model(schema, source, pretrained, start)
        model = replace(model, periods=periods, effects=context.shared_effects)
        model.network.to(device)
        if pretrained is not None and self.max_steps == 0:
            if self.calibrate:
                model = replace(model, stretch=pretrained.stretch, tilt=pretrained.tilt)
            return replace(
                model, growth=pretrained.growth, dependence=pretrained.dependence
            ), context
        held_out = hold_out_sizes(panel.lengths, layout.prediction_length, self.validation_size)
        sampler = Sampler(source, model.framing, self.batch_size, held_out)
        model = replace(model, growth=pooled_growth(context.growth))
        return self._train(model, sampler, self._max_steps(panel.values.size, layout)), context

    def _moved_on(
        self, predictor: Predictor, y: pd.DataFrame, X: pd.DataFrame | None, trains: bool
    ) -> Predictor:
        before, predictor = predictor.context.panel, predictor.including(y, X).recalibrated()
        if not trains:
            return predictor.trimmed()
        context = predictor.context
        new_from = context.panel.stops.copy()
        np.minimum.at(new_from, *context.schema.locate(y.index, "y"))
        # Backtests pass old rows again. Only if nothing is new do those count as news.
        unseen = new_from.copy()
        unseen[: before.n_series] = np.maximum(new_from[: before.n_series], before.stops)
        has_news = (unseen < context.panel.stops).any()
        model = self._fine_tune(predictor.model, context, unseen if has_news else new_from)
        # Rows that the weights have learnt would make the intervals look too wide.
        learnt_until = np.maximum(context.unscored_from, context.panel.stops)
        return Predictor(model, replace(context, unscored_from=learnt_until), self).trimmed()

    def _fine_tune(self, model: Model, context: Context, new_from: ndarray) -> Model:
        """A copy, trained a little on the windows that reach each series' new ticks."""
        panel = context.panel
        n_new = int(np.maximum(panel.stops - new_from, 0).sum())
        # A few new points must not outweigh all that came before.
        max_steps = min(self._max_steps(panel.values.size, model.layout) // 4, 2 * n_new + 2)
        max_steps = max(max_steps, self.max_steps != 0)
        source, nothing = context.source(model.layout), np.zeros_like(new_from)
        sampler = Sampler(source, model.framing, self.batch_size, nothing, new_from)
        tuned = self._train(
            replace(model, network=deepcopy(model.network)), sampler, max_steps, 0.1
        )
        done = model.history[-1][0] if model.history else 0
        later = [(done + step, *losses) for step, *losses in tuned.history if step]
        return replace(tuned, history=[*model.history, *later])  # type: ignore[list-item]

    def _max_steps(self, n_points: int, layout: Layout) -> int:
        if self.max_steps is None:
            return defaults.max_steps(n_points, self._effort, is_pretrained=layout.cued)
        return self.max_steps

    def _train(self, model: Model, sampler: Sampler, max_steps: int, pace: float = 1.0) -> Model:
        network = model.network
        history: list[tuple[int, float, float]] = []
        weights = held_out_weights = weights_of(network.parameters())
        if max_steps and sampler.can_train:
            plan = self._plan(max_steps, model.seed)
            checkpoint = self._checkpoint(model, sampler)
            plan = replace(
                plan,
                learning_rate=pace * plan.learning_rate,
                checkpoint=checkpoint,
                n_trials=sampler.n_trials if model.layout.seasonal_framing else None,
            )
            if model.layout.cued:
                plan = self._for_tuning(plan, sampler)
            outcome = run_training(network, sampler, plan, self.n_workers, self.pin_node)
            weights, held_out_weights, history, _ = outcome
        if self.calibrate and sampler.held_out.any():
            n_windows = self._n_calibration_windows(model.layout.prediction_length)
            model = calibrated(model, sampler, n_windows, held_out_weights, weights)
        set_weights(network.parameters(), weights)
        return replace(model, history=history)

    def _for_tuning(self, plan: Plan, sampler: Sampler) -> Plan:
        """Pretrained weights take more evidence to leave, and go less far unless much is new."""
        patience = self.patience or 3
        plan = replace(plan, n_evaluations=8, patience=patience, n_trials=sampler.n_horizons)
        if self._pretrained_part == "head" or sampler.source.layout.past_features:
            return plan
        return replace(plan, learning_rate=_TUNING_PACE * plan.learning_rate, rotates=True)

    def _checkpoint(self, model: Model, sampler: Sampler) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        free = {"checkpoint", "verbose", "max_time", "device", "pin_node", "compile"}
        given = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in free}
        panel, calendar = sampler.source.panel, sampler.source.calendar
        data = panel.values, panel.covariates, panel.lengths, calendar, sampler.new_from
        fingerprint = joblib.hash((type(self).__name__, repr(given), repr(model.layout), data))
        return Checkpoint(Path(self.checkpoint).absolute(), fingerprint)

    def _start(self, schema: Schema) -> Start | None:
        own, usual = self._own_parameters(), self._own_defaults()
        return choose_start(self.weights, self._pretrained_part, own, usual, self._misfit(schema))

    def _new_model(
        self, schema: Schema, source: WindowSource, pretrained: Model | None, start: Start | None
    ) -> Model:
        layout, seed = source.layout, resolve_seed(self.random_state)
        architecture = self._architecture(layout)
        if pretrained is None:
            settings = self._settings(source)
        else:
            # A parameter that is newer than the saved weights was at its default for them.
            newer = {k: x for k, x in self._own_defaults().items() if k in architecture}
            _check_same_architecture(architecture, newer | pretrained.architecture)
            settings = pretrained.settings | {
                name: getattr(self, name) for name in self._adjustable
            }
        if start is not None:
            tied = start.weights.settings
            settings |= {name: x for name, x in tied.items() if x is not None}
            settings |= {"patch_length": patch_length(layout)} if "patch_length" in tied else {}
        with seeded(seed):
            self._check_network_size(layout, settings)
            network, framing = self._build(layout, settings, seed)
        started_from = None
        if pretrained is not None:
            network.load_state_dict(pretrained.network.state_dict())
            started_from = "pretrain"
        elif start is not None:
            start.weights.give_to(network, settings.get("patch_length"))
            started_from = start.name
        return Model(
            network,
            framing,
            layout,
            settings,
            architecture,
            schema.covariates,
            frequency(schema),
            seed,
            started_from=started_from,
        )

    def _architecture(self, layout: Layout) -> dict[str, Any]:
        tied = {k: v for k, v in self._own_parameters().items() if k not in self._adjustable}
        tied |= {
            "seasonal_framing": self.seasonal_framing,
            "the number of columns": layout.n_columns,
        }
        if not self._any_length:
            tied |= {n: getattr(layout, n) for n in ("context_length", "prediction_length")}
        return tied

    def _check_network_size(self, layout: Layout, settings: dict[str, Any]) -> None:
        sizes = {name: x for name, x in settings.items() if type(x) is int}
        if max([*sizes.values(), layout.prediction_length]) <= 1024:
            return  # a dry run would cost more than the network
        with torch.device("meta"):
            n_weights = sum(p.numel() for p in self._network(layout, settings).parameters())
        if n_weights > _MAX_WEIGHTS:
            raise ValueError(
                f"The network would have {n_weights:,} weights, past the limit of "
                f"{_MAX_WEIGHTS:,}. Lower prediction_length or some of {sizes}."
            )

    @staticmethod
    def _fit_to_pretrained(schema: Schema, pretrained: Model) -> Schema:
        """Encode covariates as the pretrained weights expect."""
        given, known = (
            {c.name: "past" if c.role == "past" else "known" for c in covariates}
            for covariates in (schema.covariates, pretrained.covariates)
        )
        _check_same_architecture({"the covariates in X": given}, {"the covariates in X": known})
        return replace(schema, covariates=pretrained.covariates)


def _check_same_architecture(now: dict[str, Any], then: dict[str, Any]) -> None:
    for name, value in then.items():
        if now[name] != value:
            raise ValueError(
                f"The pretrained weights cannot be kept, because the architecture changed: {name} "
                f"was {value!r} and is now {now[name]!r}. Change it back, or call reset() to "
                "discard the pretrained weights."
            )
