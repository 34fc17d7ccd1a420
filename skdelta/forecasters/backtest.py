"""``update_predict``: forecasts from a moving cutoff, in one batch when the weights stay put."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from skdelta.data.context import Context
from skdelta.data.schema import Rows, Schema
from skdelta.forecasters.distribution import quantile

if TYPE_CHECKING:
    from skdelta.forecasters.base import NeuralForecaster


def update_predict(
    forecaster: "NeuralForecaster", y: pd.DataFrame, X: pd.DataFrame | None, cv: Any, refit: bool
) -> pd.Series | pd.DataFrame:
    fh = forecaster._check_fh(cv.get_fh())
    spans = None if refit else _spans(y, cv, forecaster._context.schema)
    if spans is None:
        forecasts = []
        for window, _ in cv.split(y):
            if len(window):
                forecaster._update(y.iloc[window], X, refit)
            context = forecaster._context
            forecasts.append(_medians(forecaster, context, context.panel.stops[None], fh, X))
        if not forecasts:
            return pd.DataFrame()
        values, series, ticks, cutoffs = map(np.concatenate, zip(*forecasts, strict=True))
    else:
        firsts, lasts, stops = spans
        # The first window may take the cutoff back. Then come the rows that any window shows.
        forecaster._update(y.iloc[_covered(firsts[:1], lasts[:1], len(y))], X, False)
        shown = y.iloc[_covered(firsts, lasts, len(y))]
        context = forecaster._context.updated(
            shown, X, forecaster._model.layout, forecaster.log_scale
        )
        values, series, ticks, cutoffs = _medians(forecaster, context, stops, fh, X)
        forecaster._keep(forecaster._model, forecaster._recalibrated(context))
    return _table(forecaster, values, Rows(series, ticks), cutoffs)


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
    forecaster: "NeuralForecaster",
    context: Context,
    stops: ndarray,
    fh: Any,
    X: pd.DataFrame | None,
) -> tuple[ndarray, ...]:
    """For stops (splits, S): values (rows, D), each row's series and tick, each split's cutoff."""
    series = np.tile(np.arange(stops.shape[1]), len(stops))
    knots, floor, rows = forecaster._forecast_from(context, series, stops.ravel(), fh, X)
    return quantile(knots, floor, 0.5), *rows, stops.max(axis=1) - 1


def _table(
    forecaster: "NeuralForecaster", values: ndarray, rows: Rows, cutoffs: ndarray
) -> pd.Series | pd.DataFrame:
    """sktime's layout: a column for each cutoff, unless each gave a single row."""
    schema = forecaster._context.schema
    is_series = forecaster._y_metadata["mtype"] == "pd.Series"
    if len(values) == len(cutoffs):
        frame = pd.DataFrame(values, schema.index(*rows), schema.columns).sort_index()
        return forecaster._like_y(frame) if is_series else frame
    if len(values) % len(cutoffs):
        raise ValueError("Every split must cover the same series. Use evaluate for other splits.")

    first, span = rows.ticks.min(), np.ptp(rows.ticks) + 1
    distinct, row = np.unique(rows.series * span + rows.ticks - first, return_inverse=True)
    table = np.full((len(distinct), len(cutoffs), values.shape[1]), np.nan)
    table[row, np.arange(len(cutoffs)).repeat(len(values) // len(cutoffs))] = values
    columns = pd.Index(schema.grid.stamps(cutoffs).array)
    if not is_series:
        columns = pd.MultiIndex.from_product([columns, schema.columns])
    index = schema.index(distinct // span, distinct % span + first)
    frame = pd.DataFrame(table.reshape(len(index), -1), index, columns, copy=False)
    return frame if index.is_monotonic_increasing else frame.sort_index()
