"""A model together with the series that it forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine.context import Context
from skdelta.engine.distribution import quantile
from skdelta.engine.model import Model
from skdelta.engine.parameters import SharedParameters, limits
from skdelta.engine.recalibration import recalibrate
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.schema import Rows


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
    def ends(self) -> Rows:
        """The origin after each series' last row."""
        stops = self.context.panel.stops
        return Rows(np.arange(len(stops)), stops)

    def forecast(self, origins: Rows, fh: ForecastingHorizon, X: pd.DataFrame | None) -> Forecast:
        context, steps, rows = self.look_ahead(origins, fh, X)
        knots = self.model.forecast(context, *origins, int(steps.max()))
        knots = knots[np.arange(len(steps))[:, None], steps - 1].reshape(-1, *knots.shape[2:])
        return Forecast(knots, self.floor(origins).repeat(len(fh), axis=0), self.ceiling, rows)

    def look_ahead(
        self, origins: Rows, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[Context, ndarray, Rows]:
        """The context with the future's covariates, the steps (B, len(fh)) and their rows."""
        context, (series, ticks) = self.context, origins
        steps = steps_ahead(fh, context.schema, origins)
        rows = Rows(series.repeat(len(fh)), (ticks[:, None] + steps - 1).ravel())
        panel = context.schema.extend(context.panel, X, rows, self.model.layout.prediction_length)
        return replace(context, panel=panel), steps, rows

    def floor(self, origins: Rows) -> ndarray:
        bounded = self.context.stays_non_negative(*origins) & bool(self.parameters.non_negative)
        return np.where(bounded, 0.0, -np.inf).clip(*limits(self.parameters.bounds))

    @property
    def ceiling(self) -> float:
        return limits(self.parameters.bounds)[1]

    def current_batches(self) -> Iterator[Any]:
        """Each series' last window, for looking inside the network."""
        model, source = self.model, self.context.source(self.model.layout)
        for _, windows in source.ahead(*self.ends, model.layout.prediction_length):
            yield model.framing.batch(windows).to(model.network.device)
