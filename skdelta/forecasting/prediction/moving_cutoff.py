"""``update_predict``: forecasts from a moving cutoff, in one batch when the weights stay put."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.schema import Rows, Schema


class Backtest(NamedTuple):
    predictor: Predictor  # at the last cutoff
    values: ndarray  # (rows, D) medians, split after split
    rows: Rows
    cutoffs: ndarray  # (splits,)

    def column(self) -> pd.DataFrame:
        """The forecasts in one frame, for splits that gave a row each."""
        schema = self.predictor.context.schema
        return pd.DataFrame(self.values, schema.index(*self.rows), schema.columns).sort_index()

    def table(self, names_columns: bool) -> pd.DataFrame:
        """sktime's layout: a column for each cutoff."""
        (predictor, values, rows, cutoffs), n_splits = self, len(self.cutoffs)
        if len(values) % n_splits:
            raise ValueError(
                "Every split must cover the same series. Use evaluate for other splits."
            )
        schema, first, span = predictor.context.schema, rows.ticks.min(), np.ptp(rows.ticks) + 1
        distinct, row = np.unique(rows.series * span + rows.ticks - first, return_inverse=True)
        table = np.full((len(distinct), n_splits, values.shape[1]), np.nan)
        table[row, np.arange(n_splits).repeat(len(values) // n_splits)] = values
        columns = pd.Index(schema.grid.stamps(cutoffs).array)
        if names_columns:
            columns = pd.MultiIndex.from_product([columns, schema.columns])
        index = schema.index(distinct // span, distinct % span + first)
        frame = pd.DataFrame(table.reshape(len(index), -1), index, columns, copy=False)
        return frame if index.is_monotonic_increasing else frame.sort_index()


def backtest(
    predictor: Predictor,
    y: pd.DataFrame,
    X: pd.DataFrame | None,
    cv: Any,
    fh: ForecastingHorizon,
    update: Callable[[Predictor, pd.DataFrame], Predictor],
    keeps_weights: bool,
) -> Backtest | None:
    """None if ``cv`` makes no split. ``update`` gives a predictor some rows of ``y``."""

    def replay(predictor: Predictor, window: pd.DataFrame) -> Predictor:
        return update(replace(predictor, context=predictor.context.rewound(window.index)), window)

    if keeps_weights and (spans := _spans(y, cv, predictor.context.schema)) is not None:
        firsts, lasts, stops = spans
        forecasts, done = [], 0
        while done < len(stops):
            # A window may take the cutoff back, or have the preparation fitted again.
            now = np.s_[done : done + 1]
            predictor = replay(predictor, y.iloc[_covered(firsts[now], lasts[now], len(y))])
            # The splits up to the next one that does so share a context.
            is_stale = predictor.context.is_stale(stops[done + 1 :])
            some = np.s_[done : (done := done + 1 + int((~is_stale).sum()))]
            predictor = predictor.including(y.iloc[_covered(firsts[some], lasts[some], len(y))], X)
            forecasts.append(_medians(predictor, stops[some], fh, X))
            predictor = predictor.recalibrated().trimmed()
    else:
        forecasts = []
        for window, _ in cv.split(y):
            predictor = replay(predictor, y.iloc[window]) if len(window) else predictor
            forecasts.append(_medians(predictor, predictor.ends.ticks[None], fh, X))
    if not forecasts:
        return None
    values, series, ticks, cutoffs = map(np.concatenate, zip(*forecasts, strict=True))
    return Backtest(predictor, values, Rows(series, ticks), cutoffs)


def _spans(y: pd.DataFrame, cv: Any, schema: Schema) -> tuple[ndarray, ndarray, ndarray] | None:
    """First row, last row and stop tick, each (splits, S), if all splits can share one context.

    They can if each shows one unbroken run of every known series, and the runs only move forward.
    """
    series, ticks = schema.locate(y.index, "y")
    edges = np.flatnonzero(np.diff(series, prepend=-2))
    if sorted(series[edges]) != list(range(schema.n_series)):
        return None
    runs = _plain_runs(y, cv) or _listed_runs(y, cv, np.append(edges, len(y)))
    if runs is None or (np.diff(runs, axis=1) < 0).any():
        return None
    firsts, lasts = runs
    return firsts, lasts, ticks[lasts[:, np.argsort(series[edges])]] + 1


def _listed_runs(y: pd.DataFrame, cv: Any, bounds: ndarray) -> tuple[ndarray, ndarray] | None:
    """First and last rows, if each split shows one run between each pair of ``bounds``."""
    firsts, lasts = [], []
    for window, _ in cv.split(y):
        cuts = np.searchsorted(window, bounds)
        if (cuts[1:] == cuts[:-1]).any():
            return None
        firsts.append(window[cuts[:-1]])
        lasts.append(window[cuts[1:] - 1])
        if (lasts[-1] - firsts[-1] + 1).sum() != len(window):
            return None
    return (np.array(firsts), np.array(lasts)) if firsts else None


def _plain_runs(y: pd.DataFrame, cv: Any) -> tuple[ndarray, ndarray] | None:
    """The same for one series and the two usual splitters, which are slow to list their rows."""
    expands = type(cv) is ExpandingWindowSplitter
    slides = type(cv) is SlidingWindowSplitter and cv.initial_window is None
    if y.index.nlevels > 1 or not (expands or slides) or not isinstance(cv.window_length, int):
        return None
    window, _ = next(cv.split(y), ((), ()))  # this also runs the splitter's own checks
    if not len(window):
        return None
    lasts = cv.get_cutoffs(y)[:, None]
    return np.zeros_like(lasts) if expands else (lasts + 1 - cv.window_length).clip(0), lasts


def _covered(firsts: ndarray, lasts: ndarray, n_rows: int) -> ndarray:
    opened, closed = (np.bincount(x.ravel(), minlength=n_rows + 1) for x in (firsts, lasts + 1))
    return np.flatnonzero((opened - closed).cumsum() > 0)


def _medians(
    predictor: Predictor, stops: ndarray, fh: ForecastingHorizon, X: pd.DataFrame | None
) -> tuple[ndarray, ...]:
    """For stops (splits, S): values (rows, D), each row's series and tick, each split's cutoff."""
    series = np.tile(np.arange(stops.shape[1]), len(stops))
    forecast = predictor.forecast(fh, X, Rows(series, stops.ravel()))
    return forecast.quantile(0.5), *forecast.rows, stops.max(axis=1) - 1
