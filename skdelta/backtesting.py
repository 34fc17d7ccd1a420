"""How a forecaster would have done, beside seasonal naive: rolling-origin evaluation."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from tqdm import tqdm

from skdelta.evaluation.result import Backtest, errors_of
from skdelta.evaluation.window import Window
from skdelta.frames.calendar import natural_periods
from skdelta.frames.cleaning import tidy_targets
from skdelta.frames.flat import interval_columns, long_table, read_coverages
from skdelta.frames.horizon import as_horizon
from skdelta.frames.panel import Panel
from skdelta.frames.remedies import Source
from skdelta.frames.schema import Schema
from skdelta.frames.tables import without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index
from skdelta.frames.totals import group_series, history_table
from skdelta.preprocessing.periods import infer_periods
from skdelta.rules import Flag, Length, check

_QUIET_SECONDS = 5  # a shorter run shows no progress bar
_SHOWN_BEFORE = 2  # times the windows' span, of history


def backtest(
    forecaster: Any,
    y: pd.Series | pd.DataFrame,
    X: pd.DataFrame | None = None,
    *,
    fh: Any,
    windows: Any = 3,
    coverage: float = 0.8,
    refit: bool = True,
    sp: int | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    freq: str | None = None,
) -> Backtest:
    """Forecast the end of the history from what came before it, and score that.

    Parameters
    ----------
    forecaster : sktime forecaster
        It is cloned, and stays as it is.
    y, X : pandas objects
        As for ``fit``. All series are cut at the same times.
    fh : int, or list of int
        The steps to forecast.
    windows : int or sktime splitter, default=3
        So many horizons, end to end, up to the last time; or a splitter for the times.
    coverage : float, default=0.8
        Of the intervals.
    refit : bool, default=True
        Fit anew for each window. If False, fit once and then update with the weights kept.
    sp : int, optional
        The period of seasonal naive and of MASE's scale. Found from the first window's history.
    by, freq : optional
        Score totals over series or over time, as ``predict_table`` makes them. A row with no
        actual value is left out of its total, and out of that total's forecast. For a forecaster
        of another library, a total is the sum of its point forecasts, and has no interval.

    Returns
    -------
    Backtest
        With ``forecasts``, ``summary``, ``by_series``, ``by_step`` and ``plot()``.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import DeltaProductForecaster, backtest
    >>> list(backtest(DeltaProductForecaster(), load_airline(), fh=12).summary)
    ['MASE', 'WAPE', 'bias', 'coverage', 'mean_bias', 'RMSSE']
    """
    check("refit", refit, Flag)
    check("sp", sp, Length | None)
    horizon, named = as_horizon(fh), interval_columns(read_coverages(coverage)[:1])
    if not (
        horizon.is_relative and (steps := horizon.to_numpy()).dtype.kind == "i" and steps.min() > 0
    ):
        raise ValueError("fh must count steps ahead of each cutoff, as in fh=range(1, 13).")
    schema, panel, y, X = _on_grid(y, X, getattr(forecaster, "past_covariates", None))
    groups, (series, ticks) = group_series(schema, panel, X, by), panel.coordinates()
    spans, seen = _spans(windows, schema, panel, int(steps.max())), np.zeros(len(ticks), bool)
    model, scores = forecaster.clone(), []
    tables: list[pd.DataFrame] = []
    for first, origin in tqdm(spans, unit="window", delay=_QUIET_SECONDS):
        is_past = (first <= ticks) & (ticks < origin)
        has_begun = panel.sum(is_past[:, None] & ~np.isnan(panel.values)).min(axis=1) > 0
        is_past &= has_begun[series]
        if refit or not tables:
            model = forecaster.clone().fit(y[is_past], _rows(X, is_past), fh=horizon)
        else:
            model.update(y[is_past & ~seen], _rows(X, is_past & ~seen), update_params=False)
        seen, levels = is_past, [0.5, *named.values()]
        window = Window(schema, panel, np.flatnonzero(has_begun), first, origin, steps, levels, 1)
        sp = sp or getattr(model, "sp_", None)
        sp = sp or infer_periods(window.history, natural_periods(schema.grid))[0]
        window = replace(window, sp=sp)
        future = _rows(X, has_begun[series] & (origin <= ticks) & (ticks < origin + steps.max()))
        if by is None and freq is None:
            keys, values = window.score_rows(model, future)
        else:
            keys, values = window.score_totals(model, future, groups, freq)
        keys.insert(keys.shape[1] - 1, "cutoff", schema.grid.stamps(np.array([origin - 1]))[0])
        tables.append(long_table(keys, schema.columns, {}))
        scores.append(pd.DataFrame({name: x.ravel() for name, x in values.items()}))

    rows, scored = pd.concat(tables, ignore_index=True), pd.concat(scores, ignore_index=True)
    labels = [*groups.labels, *["column"] * (len(schema.columns) > 1)]
    shown = scored[["actual", "median", "mean", "low", "high", "naive_mean"]]
    shown = shown.set_axis(["actual", "median", "mean", *named, "seasonal_naive"], axis=1)
    latest = panel.tail((1 + _SHOWN_BEFORE) * (ticks.max() + 1 - spans[0][1]))
    keys, actual = history_table(schema, latest, groups, freq, int(steps.max()))
    history = long_table(keys, schema.columns, {"actual": actual})
    return Backtest(
        pd.concat([rows, shown], axis=1), errors_of(rows, labels, scored), history, labels
    )


def _on_grid(y: Any, X: Any, past: Any) -> tuple[Schema, Panel, pd.DataFrame, pd.DataFrame | None]:
    """With a row for every time up to the last of all, so that a cutoff is the same for all."""
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise TypeError(f"y must be a pandas Series or DataFrame; got {type(y)}.")
    tidy = pd.DataFrame(tidy_targets(y, X=X))
    date_format = date_format_of(without_blanks(y).index)
    schema = Schema.describe(tidy, None, [], date_format, Source.of_targets(y, X))
    panel = schema.read(tidy, None)
    panel = panel.crop(panel.starts, np.full_like(panel.stops, panel.stops.max()))
    index = schema.index(*panel.coordinates())
    if X is not None and (X := pd.DataFrame(X)).shape[1]:
        X = tidy_index(X, "X", date_format)
        past = [past] if isinstance(past, str) else [x for x in past or [] if x in X]
        # A price list holds for its whole period, so one row of X may serve many times.
        described = Schema.describe(tidy, X, past, date_format)
        (series, ticks), positions = described.locate_covariates(X.index)
        is_known = series >= 0
        X = X.iloc[positions[is_known]].set_axis(schema.index(series[is_known], ticks[is_known]))
        X = X.reindex(index)
    else:
        X = None
    return schema, panel, pd.DataFrame(panel.values, index, tidy.columns), X


def _spans(windows: Any, schema: Schema, panel: Panel, horizon: int) -> list[tuple[int, int]]:
    """The first tick of each window's history, and one past its last."""
    first, stop = int(panel.starts.min()), int(panel.stops.max())
    if hasattr(windows, "split"):
        positions = (past for past, _ in windows.split(pd.RangeIndex(stop - first)))
        spans = [(first + x[0], first + x[-1] + 1) for x in positions if len(x)]
        spans = [span for span in spans if span[1] + horizon <= stop]
    else:
        check("windows", windows, Length)
        spans = [(first, stop - n * horizon) for n in range(windows, 0, -1)]
    if not spans or spans[0][1] < first + 2:
        raise ValueError(
            f"The history has {stop - first} steps, too few for windows={windows!r} of {horizon} "
            "steps with at least 2 before them. Ask for fewer windows or a shorter fh."
        )
    return spans


def _rows(X: pd.DataFrame | None, wanted: ndarray) -> pd.DataFrame | None:
    return None if X is None else X[wanted]
