"""Hold a forecaster's fitted state, and answer every request for a forecast from it.

``Predictor.forecast`` works out which rows are wanted, and adds the future's covariates. It has
``predictive.py`` compute the distribution of each row, and ``new_items.py`` add any series that
have no history. Shapes follow ``networks/base.py``, with B the number of origins.
"""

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
from skdelta.frames.labels import Rows
from skdelta.networks.base import LEVELS

# This caches each state's latest sampled forecast, with a key for all else that it depends on.
_LAST_DRAWN: WeakKeyDictionary[SeriesState, tuple[Any, Predictive]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Predictor:
    """The fitted state of a forecaster: a model, the series that it forecasts, and the parameters.

    It is immutable. New rows give a new predictor, so a call that fails loses nothing.
    """

    model: Model
    series_state: SeriesState
    parameters: SharedParameters

    def forecast(
        self,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
        origins: Rows | None = None,
        steps: ndarray | None = None,
    ) -> Forecast:
        """Forecast each series from its end, and also any new items that ``X`` names.

        Other ``origins`` (B,) may be given, and with them ``steps`` (B, W) in place of those of
        ``fh``. Step 1 is the origin itself, and steps of 0 or less are known rows.
        """
        schema = self.series_state.schema

        # 1. List the wanted rows.
        if origins is None:
            origins = self.ends
        if steps is None:
            steps = steps_ahead(fh, schema, origins)
        is_backtest = len(steps) > schema.n_series  # There are several origins for each series.
        if not is_backtest:
            check_request_size(int(_furthest_leads(steps).sum()) * len(schema.columns))
        rows = Rows(origins.series.repeat(len(fh)), (origins.ticks[:, None] + steps - 1).ravel())

        # 2. Read the future's covariates.
        state = self._with_future_covariates(X, _select(rows, steps.ravel() > 0))

        # 3. Compute the distribution of each row.
        marginals, demand_weight, level_share = self._forecast_rows(state, origins, steps, rows)
        forecast = Forecast(
            model=self.model,
            state=state,
            schema=schema,
            rows=rows,
            marginals=marginals,
            steps=steps.min(axis=0),
            positions=np.tile(np.arange(len(fh)), len(steps)),
            demand_weight=demand_weight,
            level_share=level_share,
            stamps=true_stamps(fh, schema),
        )

        # 4. Add the series that have no history.
        return forecast if is_backtest else with_new_items(forecast, X, origins, self.parameters)

    @property
    def ends(self) -> Rows:
        """The origins (S,) that follow each series' last row."""
        stops = self.series_state.panel.stops
        return Rows(np.arange(len(stops)), stops)

    def in_sample(self, rows: Rows) -> Marginals:
        """Forecast n known rows one step ahead, as (n, D). Rows before a series began are NaN."""
        state, origins, has_begun = self.in_sample_origins(rows)
        knots = np.full((len(has_begun), len(state.schema.columns), len(LEVELS)), np.nan)
        missing = Marginals.of(knots)
        if not has_begun.any():
            return missing
        predictive = predictive_distribution(self.model, state, self.parameters, origins, 1)
        return missing.with_entries(has_begun, predictive.marginals[:, 0])

    def in_sample_origins(self, rows: Rows) -> tuple[SeriesState, Rows, ndarray]:
        """Find the origins from which n known rows are forecast.

        Returns the state with its whole history, the origins of the rows whose series had begun,
        and a mask (n,) of those rows. A series' first row has no history, so it gets the forecast
        of its second row.
        """
        state = self.series_state.with_older_rows()
        series, ticks = rows
        is_lost = ticks < state.first_in_sample_ticks()[series]
        if is_lost.any():
            first = state.schema.index(series[is_lost][:1], ticks[is_lost][:1])[0]
            raise ValueError(
                f"This forecaster was loaded, and reaches back at most {SAVED_IN_SAMPLE} rows "
                f"from where it was saved, so not to {first}. Ask for later rows, or fit again."
            )
        starts = state.panel.starts[series]
        has_begun = ticks >= starts
        origins = Rows(series, np.maximum(ticks, starts + 1))
        return state, _select(origins, has_begun), has_begun

    def current_batches(self) -> Iterator[Any]:
        """Yield batches with each series' last window, for looking inside the network."""
        model = self.model
        source = self.series_state.source(model.layout)
        for _, windows in source.windows_from(*self.ends, model.layout.prediction_length):
            yield model.framing.batch(windows).to(model.network.device)

    def including(self, y: pd.DataFrame, X: pd.DataFrame | None) -> "Predictor":
        """Return a predictor whose series end with the rows of ``y``, by ``ending_with``."""
        state = self.series_state.ending_with(y, X, self.model.layout, self.parameters.log_scale)
        return replace(self, series_state=state)

    def recalibrated(self) -> "Predictor":
        """Return a predictor whose intervals are adjusted to the rows not yet scored."""
        if not self.parameters.calibrate:
            return self
        return replace(self, series_state=recalibrate(self.model, self.series_state))

    def trimmed(self) -> "Predictor":
        """Return a predictor that has set aside the old rows, which forecasts do not read."""
        return replace(self, series_state=self.series_state.trimmed(self.model.layout))

    def _with_future_covariates(self, X: pd.DataFrame | None, future_rows: Rows) -> SeriesState:
        """Return the state with its panel extended by the covariates of the future rows."""
        state = self.series_state
        if not (len(future_rows.ticks) and state.schema.covariates):
            return state
        horizon = self.model.layout.prediction_length
        panel = state.schema.extend(state.panel, X, future_rows, horizon)
        names = state.preparation.far_outside(state.schema, panel, future_rows)
        if names:
            warnings.warn(
                f"X has values of {names} far outside those that were fitted, so their effect is "
                "a guess, which the intervals allow for. Check their units, or fit on such data.",
                stacklevel=2,
            )
        return replace(state, panel=panel)

    def _forecast_rows(
        self, state: SeriesState, origins: Rows, steps: ndarray, rows: Rows
    ) -> tuple[Marginals, ndarray, ndarray]:
        """Forecast the ``rows`` (B * W,) that lie ``steps`` (B, W) from the origins.

        Returns their distributions (B * W, D), and the ``demand_weight`` and ``level_share`` (B, D)
        of ``Predictive``.
        """
        n_origins, n_wanted = steps.shape
        is_future = steps > 0
        furthest = _furthest_leads(steps)
        demand_weight = np.zeros((n_origins, len(state.schema.columns)))
        level_share = np.zeros_like(demand_weight)
        parts = []
        rows_of_parts = []

        # Series whose data end early must be forecast further ahead. They go in a group of their
        # own, so that the others do not pay for the extra steps.
        goes_further = furthest > furthest.min()
        for is_in_group in (is_future.any(axis=1) & ~goes_further, goes_further):
            group = np.flatnonzero(is_in_group)
            if not len(group):
                continue
            predictive = self._predictive(
                state, _select(origins, group), int(furthest[group].max())
            )
            demand_weight[group] = predictive.demand_weight
            level_share[group] = predictive.level_share
            member, position = np.nonzero(is_future[group])
            parts.append(predictive.marginals[member, steps[group[member], position] - 1])
            rows_of_parts.append(group[member] * n_wanted + position)

        known_rows = np.flatnonzero(~is_future)
        if len(known_rows):
            parts.append(self.in_sample(_select(rows, known_rows)))
            rows_of_parts.append(known_rows)

        marginals = parts[0]
        if len(parts) > 1:
            marginals = Marginals.concatenate(parts)[np.concatenate(rows_of_parts).argsort()]
        return marginals, demand_weight, level_share

    def _predictive(self, state: SeriesState, origins: Rows, n_steps: int) -> Predictive:
        """Forecast ``n_steps`` from each origin, reusing a sampled forecast where possible."""
        if not self.model.framing.draws_paths:
            return predictive_distribution(self.model, state, self.parameters, origins, n_steps)

        # Tokens are slow to draw, and ``predict_interval`` often follows ``predict``.
        weights = [x.detach().cpu().numpy() for x in self.model.network.parameters()]
        inputs = [x.tobytes() for x in (*origins, state.panel.covariates, *weights)]
        key = (n_steps, repr(self.parameters.bounds), self.parameters.non_negative, inputs)
        cached = _LAST_DRAWN.get(self.series_state)
        if cached is not None and cached[0] == key:
            return cached[1]
        predictive = predictive_distribution(self.model, state, self.parameters, origins, n_steps)
        _LAST_DRAWN[self.series_state] = (key, predictive)
        return predictive


def _furthest_leads(steps: ndarray) -> ndarray:
    """Return how far ahead (B,), and at least 1, each origin's steps (B, W) go."""
    return steps.max(axis=1).clip(1)


def _select(rows: Rows, selection: ndarray) -> Rows:
    return Rows(rows.series[selection], rows.ticks[selection])
