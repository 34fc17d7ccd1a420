"""A model together with the series that it forecasts. Every request for a forecast starts here."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.distribution.marginals import Marginals
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.new_items import with_new_items
from skdelta.forecasting.prediction.predictive import Predictive, predictive_distribution
from skdelta.forecasting.prediction.recalibration import recalibrate
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SAVED_IN_SAMPLE, SeriesState
from skdelta.frames.horizon import check_request_size, steps_ahead, true_stamps
from skdelta.frames.schema import Rows
from skdelta.networks.base import LEVELS

_LAST_DRAWN: WeakKeyDictionary[SeriesState, tuple[Any, Predictive]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Predictor:
    """It never changes: new rows give a new one, so a call that fails loses nothing."""

    model: Model
    context: SeriesState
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

    def forecast(
        self,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
        origins: Rows | None = None,
        steps: ndarray | None = None,
    ) -> Forecast:
        """Forecast each series from its end, and any new items that ``X`` names.

        Other ``origins`` (B,) may be given, and with them ``steps`` (B, W) in place of ``fh``'s.
        """
        schema, n_columns = self.context.schema, len(self.context.schema.columns)
        origins = self.ends if origins is None else origins
        steps = steps_ahead(fh, schema, origins) if steps is None else steps
        furthest = steps.max(axis=1).clip(1)
        check_request_size(int(furthest.sum()) * n_columns * (len(steps) <= schema.n_series))
        rows = Rows(origins.series.repeat(len(fh)), (origins.ticks[:, None] + steps - 1).ravel())
        is_ahead = steps > 0
        context = self._with_future(X, Rows(*(x[is_ahead.ravel()] for x in rows)))

        parts, places = [], []
        level_weight, level_share = np.zeros((2, len(steps), n_columns))
        # Series that are late have further to go, which the others need not pay for.
        is_late = furthest > furthest.min()
        for is_chosen in (is_ahead.any(axis=1) & ~is_late, is_late):
            if len(chosen := np.flatnonzero(is_chosen)):
                marginals, level_weight[chosen], level_share[chosen] = self._ahead(
                    context, Rows(*(x[chosen] for x in origins)), int(furthest[chosen].max())
                )
                origin, position = np.nonzero(is_ahead[chosen])
                parts.append(marginals[origin, steps[chosen][origin, position] - 1])
                places.append(chosen[origin] * len(fh) + position)
        if len(known := np.flatnonzero(~is_ahead)):
            parts.append(self.in_sample(Rows(*(x[known] for x in rows))))
            places.append(known)
        marginals = parts[0]
        if len(parts) > 1:
            marginals = Marginals.concatenate(parts)[np.concatenate(places).argsort()]

        positions = np.tile(np.arange(len(fh)), len(steps))
        shape = rows, marginals, steps.min(axis=0), positions, level_weight, level_share
        forecast = Forecast(self.model, context, schema, *shape, true_stamps(fh, schema))
        if len(steps) > schema.n_series:  # several origins of each series, as in a backtest
            return forecast
        return with_new_items(forecast, X, origins, self.parameters)

    def in_sample(self, rows: Rows) -> Marginals:
        """Forecast known rows (n,), each from the rows before it. Before a series they are NaN."""
        context, origins, has_begun = self.origins_of(rows)
        knots = np.full((len(has_begun), len(context.schema.columns), len(LEVELS)), np.nan)
        if not has_begun.any():
            return Marginals.of(knots)
        predictive = predictive_distribution(self.model, context, self.parameters, origins, 1)
        return Marginals.of(knots).with_entries(has_begun, predictive.marginals[:, 0])

    def origins_of(self, rows: Rows) -> tuple[SeriesState, Rows, ndarray]:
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

    def current_batches(self) -> Iterator[Any]:
        """Yield each series' last window, for looking inside the network."""
        model, source = self.model, self.context.source(self.model.layout)
        for _, windows in source.ahead(*self.ends, model.layout.prediction_length):
            yield model.framing.batch(windows).to(model.network.device)

    def _ahead(self, context: SeriesState, origins: Rows, n_steps: int) -> Predictive:
        if not self.model.framing.draws_paths:
            return predictive_distribution(self.model, context, self.parameters, origins, n_steps)
        # Tokens are slow to draw, and ``predict_interval`` often follows ``predict``.
        weights = [x.detach().cpu().numpy() for x in self.model.network.parameters()]
        arrays = [x.tobytes() for x in (*origins, context.panel.covariates, *weights)]
        key = n_steps, repr(self.parameters.bounds), self.parameters.non_negative, arrays
        if (last := _LAST_DRAWN.get(self.context)) is None or last[0] != key:
            drawn = predictive_distribution(self.model, context, self.parameters, origins, n_steps)
            last = _LAST_DRAWN[self.context] = key, drawn
        return last[1]

    def _with_future(self, X: pd.DataFrame | None, wanted: Rows) -> SeriesState:
        """Add to the context the covariates of the wanted rows."""
        context = self.context
        if not (len(wanted.ticks) and context.schema.covariates):
            return context
        panel = context.schema.extend(context.panel, X, wanted, self.model.layout.prediction_length)
        if far := context.preparation.far_outside(context.schema, panel, wanted):
            warnings.warn(
                f"X has values of {far} far outside those that were fitted, so their effect is "
                "a guess, which the intervals allow for. Check their units, or fit on such data.",
                stacklevel=2,
            )
        return replace(context, panel=panel)
