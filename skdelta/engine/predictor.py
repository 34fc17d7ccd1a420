"""A model together with the series that it forecasts."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine.context import SAVED_IN_SAMPLE, Context
from skdelta.engine.distribution import quantile
from skdelta.engine.model import Model
from skdelta.engine.parameters import SharedParameters, limits
from skdelta.engine.recalibration import recalibrate
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.schema import Rows
from skdelta.networks.base import LEVELS

_LAST_DRAWN: WeakKeyDictionary[Context, tuple[Any, ndarray]] = WeakKeyDictionary()


class Forecast(NamedTuple):
    knots: ndarray  # (rows, D, Q)
    floor: ndarray  # (rows, D)
    ceiling: float
    rows: Rows

    def quantile(self, level: float) -> ndarray:
        return quantile(self.knots, self.floor, self.ceiling, level)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Never changes: new rows give a new one, so a call that fails loses nothing."""

    model: Model
    context: Context
    parameters: SharedParameters

    def including(self, y: pd.DataFrame, X: pd.DataFrame | None) -> "Predictor":
        context = self.context.updated(y, X, self.model.layout, self.parameters.log_scale)
        return replace(self, context=context)

    def recalibrated(self) -> "Predictor":
        if not self.parameters.calibrate:
            return self
        return replace(self, context=recalibrate(self.model, self.context))

    def trimmed(self) -> "Predictor":
        return replace(self, context=self.context.trimmed(self.model.layout))

    @property
    def is_stale(self) -> bool:
        """Whether so much is new, or so much at odds with it, that the preparation is due again."""
        context, closures = self.context, self.context.preparation.closures
        if (
            closures
            and closures.over(context.schema, context.panel, self.model.layout).has_reopened
        ):
            return True
        return bool(context.is_stale(context.panel.stops))

    @property
    def ends(self) -> Rows:
        """The origin after each series' last row."""
        stops = self.context.panel.stops
        return Rows(np.arange(len(stops)), stops)

    def forecast(self, origins: Rows, fh: ForecastingHorizon, X: pd.DataFrame | None) -> Forecast:
        return self.forecast_at(origins, *self.look_ahead(origins, fh, X))

    def forecast_at(self, origins: Rows, context: Context, steps: ndarray, rows: Rows) -> Forecast:
        """For what ``look_ahead`` gives."""
        n_wanted = steps.shape[1]
        floor, is_known = self.floor(origins).repeat(n_wanted, axis=0), steps.ravel() < 1
        floor[~is_known] = self.future_floor(origins).repeat(n_wanted, axis=0)[~is_known]
        if is_known.all():
            knots = np.empty((*floor.shape, len(LEVELS)))
        else:
            knots = self._ahead(context, origins, int(steps.max()))
            if n_wanted != knots.shape[1] or is_known.any() or (steps[:, 0] != 1).any():
                knots = knots[np.arange(len(steps))[:, None], steps.clip(1) - 1]
            knots = knots.reshape(*floor.shape, -1)
        if is_known.any():
            knots[is_known] = self.in_sample(Rows(*(x[is_known] for x in rows)))
        return Forecast(knots, floor, self.ceiling, rows)

    def in_sample(self, rows: Rows) -> ndarray:
        """Knots (rows, D, Q), each one step ahead from the rows before it; NaN before a series."""
        context, origins, has_begun = self.origins_of(rows)
        knots = np.full((len(has_begun), len(context.schema.columns), len(LEVELS)), np.nan)
        if has_begun.any():
            knots[has_begun] = self._knots(context, origins, 1)[:, 0]
        return knots

    def origins_of(self, rows: Rows) -> tuple[Context, Rows, ndarray]:
        """For known rows: all the history, where to forecast them from, and which ones exist.

        A series' first row has none before it, and gets the forecast that is made from it.
        """
        context, (series, ticks) = self.context.whole(), rows
        if (is_lost := ticks < context.recalled()[series]).any():
            first = context.schema.index(series[is_lost][:1], ticks[is_lost][:1])[0]
            raise ValueError(
                f"This forecaster was loaded, and reaches back at most {SAVED_IN_SAMPLE} rows "
                f"from where it was saved, so not to {first}. Ask for later rows, or fit again."
            )
        starts = context.panel.starts[series]
        has_begun = ticks >= starts
        return context, Rows(series[has_begun], np.maximum(ticks, starts + 1)[has_begun]), has_begun

    def _knots(self, context: Context, origins: Rows, n_steps: int) -> ndarray:
        return self.model.forecast(context, *origins, n_steps, bool(self.parameters.verbose))

    def _ahead(self, context: Context, origins: Rows, n_steps: int) -> ndarray:
        """Paths are slow to draw, and ``predict_interval`` often follows ``predict``."""
        if not self.model.framing.draws_paths:
            return self._knots(context, origins, n_steps)
        weights = [x.detach().cpu().numpy() for x in self.model.network.parameters()]
        key = n_steps, [x.tobytes() for x in (*origins, context.panel.covariates, *weights)]
        if (last := _LAST_DRAWN.get(self.context)) is None or last[0] != key:
            last = _LAST_DRAWN[self.context] = key, self._knots(context, origins, n_steps)
        return last[1].copy()

    def look_ahead(
        self, origins: Rows, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[Context, ndarray, Rows]:
        """The context with the future's covariates, the steps (B, len(fh)) and their rows."""
        context, (series, ticks) = self.context, origins
        steps = steps_ahead(fh, context.schema, origins)
        rows = Rows(series.repeat(len(fh)), (ticks[:, None] + steps - 1).ravel())
        if not (is_ahead := steps.ravel() > 0).any():
            return context, steps, rows
        wanted = rows if is_ahead.all() else Rows(*(x[is_ahead] for x in rows))
        panel = context.schema.extend(context.panel, X, wanted, self.model.layout.prediction_length)
        if context.schema.covariates and (
            far := context.preparation.far_outside(context.schema, panel, wanted)
        ):
            warnings.warn(
                f"X has values of {far} far outside those that were fitted, so their effect is "
                "a guess, which the intervals allow for. Check their units, or fit on such data.",
                stacklevel=2,
            )
        return replace(context, panel=panel), steps, rows

    def floor(self, origins: Rows) -> ndarray:
        bounds = self.context.preparation.bounds
        bounded = bounds.hold_until(self.context.panel, *origins) & bool(
            self.parameters.non_negative
        )
        return np.where(bounded, 0.0, -np.inf).clip(*limits(self.parameters.bounds))

    def future_floor(self, origins: Rows) -> ndarray:
        """A running total does not go below where it has got to."""
        reached = self.context.preparation.bounds.reached(self.context.panel, *origins)
        return np.maximum(self.floor(origins), np.minimum(reached, self.ceiling))

    @property
    def ceiling(self) -> float:
        return limits(self.parameters.bounds)[1]

    def current_batches(self) -> Iterator[Any]:
        """Each series' last window, for looking inside the network."""
        model, source = self.model, self.context.source(self.model.layout)
        for _, windows in source.ahead(*self.ends, model.layout.prediction_length):
            yield model.framing.batch(windows).to(model.network.device)
