"""Measure how a forecaster would have done, by rolling-origin evaluation against seasonal naive.

1. All series are put on one time grid, and cut at the same origins.
2. For each origin, the forecaster is fitted to the rows before it, or updated with them.
3. It and seasonal naive forecast the rows after it (``evaluation/window.py``).
4. The errors of all windows are gathered and scored (``evaluation/result.py``).
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon
from tqdm import tqdm

from skdelta.evaluation.result import Backtest, errors_of
from skdelta.evaluation.window import Window
from skdelta.frames.calendar import natural_periods
from skdelta.frames.cleaning import tidy_targets
from skdelta.frames.groups import Groups, group_series
from skdelta.frames.horizon import as_horizon
from skdelta.frames.panel import Panel
from skdelta.frames.remedies import Source
from skdelta.frames.result_tables import interval_columns, long_table, read_coverages
from skdelta.frames.schema import Schema
from skdelta.frames.spreadsheets import without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index
from skdelta.frames.totals import history_table
from skdelta.preprocessing.periods import infer_periods
from skdelta.rules import Flag, Length, check

_QUIET_SECONDS = 5  # A shorter run shows no progress bar.
_SHOWN_BEFORE = 2  # A plot shows this many times the windows' span of history before them.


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
    horizon = as_horizon(fh)
    interval = interval_columns(read_coverages(coverage)[:1])
    steps = _future_steps(horizon)
    n_steps = int(steps.max())
    levels = [0.5, *interval.values()]

    schema, panel, y, X = _on_common_grid(y, X, getattr(forecaster, "past_covariates", None))
    groups = group_series(schema, panel, X, by)
    series, ticks = panel.coordinates()
    spans = _history_spans(windows, panel, n_steps)

    model = forecaster.clone()
    is_seen = np.zeros(len(ticks), bool)
    key_tables: list[pd.DataFrame] = []
    value_tables: list[pd.DataFrame] = []
    for first, origin in tqdm(spans, unit="window", delay=_QUIET_SECONDS):
        # A series takes part only if each of its columns has a value in this window's history.
        is_history = (first <= ticks) & (ticks < origin)
        has_begun = panel.sum(is_history[:, None] & ~np.isnan(panel.values)).min(axis=1) > 0
        is_history &= has_begun[series]
        is_future = has_begun[series] & (origin <= ticks) & (ticks < origin + n_steps)

        is_first_window = not key_tables
        if refit or is_first_window:
            model = forecaster.clone().fit(y[is_history], _rows(X, is_history), fh=horizon)
        else:
            is_new = is_history & ~is_seen
            model.update(y[is_new], _rows(X, is_new), update_params=False)
        is_seen = is_history

        window = Window(schema, panel, np.flatnonzero(has_begun), first, origin, steps, levels, 1)
        if sp is None:  # The first window settles the period for all.
            sp = _seasonal_period(model, window)
        window = replace(window, sp=sp)
        if by is None and freq is None:
            keys, values = window.score_rows(model, _rows(X, is_future))
        else:
            keys, values = window.score_totals(model, _rows(X, is_future), groups, freq)

        cutoff = schema.grid.stamps(np.array([origin - 1]))[0]
        keys.insert(keys.shape[1] - 1, "cutoff", cutoff)  # It goes just before the time.
        key_tables.append(long_table(keys, schema.columns, {}))
        value_tables.append(pd.DataFrame({name: x.ravel() for name, x in values.items()}))

    rows = pd.concat(key_tables, ignore_index=True)
    scores = pd.concat(value_tables, ignore_index=True)
    labels = [*groups.labels, "column"] if len(schema.columns) > 1 else [*groups.labels]
    forecasts = scores[["actual", "median", "mean", "low", "high", "naive_mean"]]
    forecasts = forecasts.set_axis(
        ["actual", "median", "mean", *interval, "seasonal_naive"], axis=1
    )
    history = _history_to_plot(schema, panel, groups, freq, n_steps, first_origin=spans[0][1])
    return Backtest(
        pd.concat([rows, forecasts], axis=1), errors_of(rows, labels, scores), history, labels
    )


def _future_steps(horizon: ForecastingHorizon) -> ndarray:
    """Return the steps (W,) of a horizon, which must be relative, whole and positive."""
    if horizon.is_relative:
        steps = horizon.to_numpy()
        if steps.dtype.kind == "i" and steps.min() > 0:
            return np.asarray(steps)
    raise ValueError("fh must count steps ahead of each cutoff, as in fh=range(1, 13).")


def _on_common_grid(
    y: Any, X: Any, past_covariates: Any
) -> tuple[Schema, Panel, pd.DataFrame, pd.DataFrame | None]:
    """Give every series a row for each time up to the last of all, so that all share each cutoff.

    Returns the schema and the panel of the targets, and ``y`` and ``X`` with the panel's rows.
    """
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise TypeError(f"y must be a pandas Series or DataFrame; got {type(y)}.")
    targets = pd.DataFrame(tidy_targets(y, X=X))
    date_format = date_format_of(without_blanks(y).index)
    schema = Schema.describe(targets, None, [], date_format, Source.of_targets(y, X))
    panel = schema.read(targets, None)
    panel = panel.crop(panel.starts, np.full_like(panel.stops, panel.stops.max()))
    index = schema.index(*panel.coordinates())
    y_on_grid = pd.DataFrame(panel.values, index, targets.columns)

    X = None if X is None else pd.DataFrame(X)
    if X is None or X.shape[1] == 0:
        return schema, panel, y_on_grid, None
    X = tidy_index(X, "X", date_format)
    if isinstance(past_covariates, str):
        past_covariates = [past_covariates]
    else:
        past_covariates = [name for name in past_covariates or [] if name in X]
    # A price list holds for its whole period, so one row of X may serve many times.
    with_covariates = Schema.describe(targets, X, past_covariates, date_format)
    (series, ticks), positions = with_covariates.locate_covariates(X.index)
    is_known = series >= 0
    X = X.iloc[positions[is_known]].set_axis(schema.index(series[is_known], ticks[is_known]))
    return schema, panel, y_on_grid, X.reindex(index)


def _history_spans(windows: Any, panel: Panel, horizon: int) -> list[tuple[int, int]]:
    """Return, for each window, the first tick of its history and its origin."""
    first, stop = int(panel.starts.min()), int(panel.stops.max())
    if hasattr(windows, "split"):
        histories = (history for history, _ in windows.split(pd.RangeIndex(stop - first)))
        spans = [(first + x[0], first + x[-1] + 1) for x in histories if len(x)]
        spans = [(start, origin) for start, origin in spans if origin + horizon <= stop]
    else:
        check("windows", windows, Length)
        spans = [(first, stop - n * horizon) for n in range(windows, 0, -1)]
    if not spans or spans[0][1] < first + 2:
        raise ValueError(
            f"The history has {stop - first} steps, too few for windows={windows!r} of {horizon} "
            "steps with at least 2 before them. Ask for fewer windows or a shorter fh."
        )
    return spans


def _seasonal_period(model: Any, window: Window) -> int:
    """Return the fitted model's main period if it has one, and else that of the history."""
    sp = getattr(model, "sp_", None)
    return sp or infer_periods(window.history, natural_periods(window.schema.grid))[0]


def _history_to_plot(
    schema: Schema, panel: Panel, groups: Groups, freq: str | None, n_steps: int, first_origin: int
) -> pd.DataFrame:
    """Tabulate the actual values during the windows and for a while before, added up as scored."""
    n_scored = panel.stops.max() - first_origin
    latest = panel.tail((1 + _SHOWN_BEFORE) * n_scored)
    keys, actual = history_table(schema, latest, groups, freq, n_steps)
    return long_table(keys, schema.columns, {"actual": actual})


def _rows(X: pd.DataFrame | None, is_wanted: ndarray) -> pd.DataFrame | None:
    return None if X is None else X[is_wanted]
