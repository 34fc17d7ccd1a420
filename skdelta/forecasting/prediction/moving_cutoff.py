"""Make the rolling-origin forecasts of sktime's ``update_predict``.

In general the predictor is updated with each split's window, and forecasts from its end. If the
weights are kept and the windows only move forward, consecutive splits are instead forecast in one
batch, from several origins of the same state.

A "run" is an unbroken range of rows of ``y`` within one series. S is the number of series.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.labels import Rows
from skdelta.frames.schema import Schema

_Update = Callable[[Predictor, pd.DataFrame], Predictor]


class MovingForecasts(NamedTuple):
    """The median forecasts from all cutoffs."""

    predictor: Predictor  # The fitted state at the last cutoff.
    values: ndarray  # (rows, D) The medians, split after split.
    rows: Rows  # The series and tick of each of those.
    cutoffs: ndarray  # (splits,) The last known tick of each split.

    def column(self) -> pd.DataFrame:
        """Return the forecasts in one frame like ``y``, for splits that gave one row each."""
        schema = self.predictor.series_state.schema
        return pd.DataFrame(self.values, schema.index(*self.rows), schema.columns).sort_index()

    def table(self, names_columns: bool) -> pd.DataFrame:
        """Return the forecasts in sktime's layout, which has a column for each cutoff."""
        n_splits = len(self.cutoffs)
        n_values, n_columns = self.values.shape
        if n_values % n_splits:
            raise ValueError(
                "Every split must cover the same series. Use evaluate for other splits."
            )

        # The table has a row for each distinct (series, tick), which is encoded as one integer.
        series, ticks = self.rows
        first_tick = ticks.min()
        n_ticks = np.ptp(ticks) + 1
        codes, row_of_value = np.unique(series * n_ticks + ticks - first_tick, return_inverse=True)
        split_of_value = np.arange(n_splits).repeat(n_values // n_splits)
        table = np.full((len(codes), n_splits, n_columns), np.nan)
        table[row_of_value, split_of_value] = self.values

        schema = self.predictor.series_state.schema
        columns = pd.Index(schema.grid.stamps(self.cutoffs).array)
        if names_columns:
            columns = pd.MultiIndex.from_product([columns, schema.columns])
        index = schema.index(codes // n_ticks, codes % n_ticks + first_tick)
        frame = pd.DataFrame(table.reshape(len(index), -1), index, columns, copy=False)
        return frame if index.is_monotonic_increasing else frame.sort_index()


class _Runs(NamedTuple):
    """The run that each split shows of each series. Every field is (splits, S)."""

    first_rows: ndarray
    last_rows: ndarray
    stops: ndarray  # The tick after the last row, in the order of the schema's series.

    def rows_of(self, y: pd.DataFrame, splits: slice) -> pd.DataFrame:
        """Return the rows of ``y`` that any of the chosen splits shows."""
        n_starting = np.bincount(self.first_rows[splits].ravel(), minlength=len(y) + 1)
        n_ending = np.bincount(self.last_rows[splits].ravel() + 1, minlength=len(y) + 1)
        n_covering = (n_starting - n_ending).cumsum()
        return y.iloc[np.flatnonzero(n_covering > 0)]


def moving_forecasts(
    predictor: Predictor,
    y: pd.DataFrame,
    X: pd.DataFrame | None,
    cv: Any,
    fh: ForecastingHorizon,
    update: _Update,
    keeps_weights: bool,
) -> MovingForecasts | None:
    """Forecast ``fh`` from the end of each window of the splitter ``cv``; None if it makes none.

    ``update`` gives a predictor some rows of ``y``, and trains it unless ``keeps_weights``.
    """
    forecasts = []
    runs = _forward_runs(y, cv, predictor.series_state.schema) if keeps_weights else None
    if runs is None:
        for window, _ in cv.split(y):
            if len(window):
                predictor = _moved_to(predictor, y.iloc[window], update)
            forecasts.append(_medians(predictor, predictor.ends.ticks[None], fh, X))
    else:
        first = 0
        while first < len(runs.stops):
            # A batch's first split gets a full update, which may rewind or refit the state.
            predictor = _moved_to(predictor, runs.rows_of(y, slice(first, first + 1)), update)
            # The splits that follow share that state, until it would be due a new fit.
            is_stale = predictor.series_state.is_stale(runs.stops[first + 1 :])
            batch = slice(first, first + 1 + int((~is_stale).sum()))
            predictor = predictor.including(runs.rows_of(y, batch), X)
            forecasts.append(_medians(predictor, runs.stops[batch], fh, X))
            predictor = predictor.recalibrated().trimmed()
            first = batch.stop

    if not forecasts:
        return None
    values, series, ticks, cutoffs = map(np.concatenate, zip(*forecasts, strict=True))
    return MovingForecasts(predictor, values, Rows(series, ticks), cutoffs)


def _moved_to(predictor: Predictor, window: pd.DataFrame, update: _Update) -> Predictor:
    """Drop any rows that lie after the window, and update the predictor with the window's rows."""
    rewound = replace(predictor, series_state=predictor.series_state.rewound(window.index))
    return update(rewound, window)


def _medians(
    predictor: Predictor, stops: ndarray, fh: ForecastingHorizon, X: pd.DataFrame | None
) -> tuple[ndarray, ...]:
    """Forecast from the ticks ``stops`` (splits, S).

    Returns the medians (rows, D), each row's series and tick (rows,), and the cutoffs (splits,).
    """
    n_splits, n_series = stops.shape
    origins = Rows(np.tile(np.arange(n_series), n_splits), stops.ravel())
    forecast = predictor.forecast(fh, X, origins)
    cutoffs = stops.max(axis=1) - 1
    return forecast.quantile(0.5), forecast.rows.series, forecast.rows.ticks, cutoffs


def _forward_runs(y: pd.DataFrame, cv: Any, schema: Schema) -> _Runs | None:
    """Return the splits' runs, or None if the splits cannot be forecast in batches.

    They can if each shows one run of every known series, and the runs only move forward.
    """
    series, ticks = schema.locate(y.index, "y")
    series_starts = np.flatnonzero(np.diff(series, prepend=-2))  # An unknown series is -1.
    series_in_y = series[series_starts]
    if sorted(series_in_y) != list(range(schema.n_series)):
        return None
    runs = _runs_from_cutoffs(y, cv) or _runs_from_splits(y, cv, np.append(series_starts, len(y)))
    if runs is None or (np.diff(runs, axis=1) < 0).any():
        return None
    first_rows, last_rows = runs
    stops = ticks[last_rows[:, np.argsort(series_in_y)]] + 1
    return _Runs(first_rows, last_rows, stops)


def _runs_from_splits(y: pd.DataFrame, cv: Any, bounds: ndarray) -> tuple[ndarray, ndarray] | None:
    """Return the first and last rows (splits, S), if each split shows one run of each series.

    The series lie between consecutive ``bounds`` (S + 1,) in ``y``.
    """
    first_rows, last_rows = [], []
    for window, _ in cv.split(y):
        cuts = np.searchsorted(window, bounds)
        lacks_a_series = (cuts[1:] == cuts[:-1]).any()
        if lacks_a_series:
            return None
        first_rows.append(window[cuts[:-1]])
        last_rows.append(window[cuts[1:] - 1])
        has_gaps = (last_rows[-1] - first_rows[-1] + 1).sum() != len(window)
        if has_gaps:
            return None
    return (np.array(first_rows), np.array(last_rows)) if first_rows else None


def _runs_from_cutoffs(y: pd.DataFrame, cv: Any) -> tuple[ndarray, ndarray] | None:
    """Return the first and last rows (splits, 1) for one series and a usual splitter, or None.

    This is a shortcut, since the expanding and sliding splitters are slow to list their rows.
    """
    expands = type(cv) is ExpandingWindowSplitter
    slides = type(cv) is SlidingWindowSplitter and cv.initial_window is None
    if y.index.nlevels > 1 or not (expands or slides) or not isinstance(cv.window_length, int):
        return None
    first_window, _ = next(cv.split(y), ((), ()))  # This also runs the splitter's own checks.
    if not len(first_window):
        return None
    last_rows = cv.get_cutoffs(y)[:, None]
    if expands:
        return np.zeros_like(last_rows), last_rows
    return (last_rows + 1 - cv.window_length).clip(0), last_rows
