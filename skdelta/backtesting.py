"""How a forecaster would have done, beside seasonal naive."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import ndtri
from tqdm import tqdm

from skdelta import plotting
from skdelta.frames.calendar import natural_periods
from skdelta.frames.cleaning import tidy_targets
from skdelta.frames.flat import flat_keys, interval_columns, read_coverages
from skdelta.frames.horizon import as_horizon
from skdelta.frames.panel import Panel
from skdelta.frames.remedies import remedies_for_both
from skdelta.frames.schema import Schema
from skdelta.frames.time_index import date_format_of, tidy_index
from skdelta.preprocessing.periods import infer_periods
from skdelta.preprocessing.seasons import Seasons
from skdelta.rules import Flag, Length, check

_QUIET_SECONDS = 5  # a shorter run shows no progress bar
_NAIVE_SEASONS = 8  # that are searched for a value to repeat
_SHOWN_BEFORE = 2  # times the windows' span, of history


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of ``backtest``.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each series, cutoff and time: ``actual``, ``median``, the interval, and
        ``seasonal_naive``.
    summary : pandas.DataFrame
        Rows ``model`` and ``seasonal naive``. ``MASE`` is the mean over series and windows.
        ``WAPE`` and ``bias`` are the absolute and the signed error of the median, as shares of the
        actual total. ``coverage`` is the share of actual values within the interval.
    by_series : pandas.DataFrame
        The same for each series.

    Examples
    --------
    >>> backtest(model, y, fh=12).summary.index.tolist()
    ['model', 'seasonal naive']
    """

    forecasts: pd.DataFrame
    _scored: pd.DataFrame  # each method's errors, in rows of the forecasts
    _history: pd.DataFrame
    _keys: list[Hashable] = field(default_factory=list)

    @property
    def summary(self) -> pd.DataFrame:
        return self._summary([]).rename_axis(None)

    @property
    def by_series(self) -> pd.DataFrame:
        return self._summary(self._keys)

    def __repr__(self) -> str:
        return f"Backtest of {self.forecasts['cutoff'].nunique()} windows\n{self.summary.round(3)}"

    def plot(self, series: Any = None, ax: Any = None) -> Any:
        """Draw each window's forecast over what happened.

        Parameters
        ----------
        series : key or list of keys, optional
            Which to draw. The first nine by default.
        ax : matplotlib Axes, or several, optional
            To draw on.

        Returns
        -------
        matplotlib Axes, or an array of them for several series.

        Examples
        --------
        >>> backtest(model, y, fh=12).plot().figure.savefig("backtest.png")
        """
        time, axes = self._history.columns[len(self._keys) - ("column" in self._keys)], []
        for axis, chosen in plotting.panes(self.forecasts, self._keys, series, ax):
            known = plotting.rows_of(self._history, chosen)
            axis.plot(
                plotting.times(known[time]),
                known["actual"],
                color=plotting.HISTORY,
                lw=1,
                label="actual",
            )
            for _, rows in plotting.rows_of(self.forecasts, chosen).groupby("cutoff"):
                plotting.draw_forecast(axis, rows, time)
                axis.axvline(plotting.times(rows["cutoff"]).iloc[0], color="0.6", lw=0.8, ls=":")
            axes.append(axis)
        return plotting.finish(axes)

    def _summary(self, keys: list[Hashable]) -> pd.DataFrame:
        def grouped(frame: Any, levels: list) -> Any:
            return frame.groupby(level=levels, observed=True, sort=False)

        scored = self._scored
        by_window = grouped(scored["scaled"], [*self._keys, "cutoff", "method"]).mean()
        sums = grouped(scored, [*keys, "method"]).sum()
        return pd.DataFrame(
            {
                "MASE": grouped(by_window, [*keys, "method"]).mean(),
                "WAPE": sums["absolute"] / sums["actual"],
                "bias": sums["signed"] / sums["actual"],
                "coverage": grouped(scored["inside"], [*keys, "method"]).mean(),
            }
        ).sort_index()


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

    Returns
    -------
    Backtest
        With ``forecasts``, ``summary``, ``by_series`` and ``plot()``.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import DeltaProductForecaster, backtest
    >>> list(backtest(DeltaProductForecaster(), load_airline(), fh=12).summary)
    ['MASE', 'WAPE', 'bias', 'coverage']
    """
    check("refit", refit, Flag)
    check("sp", sp, Length | None)
    horizon, named = as_horizon(fh), interval_columns(read_coverages(coverage)[:1])
    if not (
        horizon.is_relative and (steps := horizon.to_numpy()).dtype.kind == "i" and steps.min() > 0
    ):
        raise ValueError("fh must count steps ahead of each cutoff, as in fh=range(1, 13).")
    schema, panel, y, X = _on_grid(y, X)
    (series, ticks), model = panel.coordinates(), forecaster.clone()
    found: list[tuple[pd.DataFrame, ndarray, ndarray]] = []
    spans, seen = _spans(windows, schema, panel, int(steps.max())), np.zeros(len(ticks), bool)
    for first, stop in tqdm(spans, unit="window", delay=_QUIET_SECONDS):
        is_past = (first <= ticks) & (ticks < stop)
        has_begun = panel.repeat(
            panel.sum(is_past[:, None] & ~np.isnan(panel.values)).min(axis=1) > 0
        )
        is_past &= has_begun
        is_ahead = has_begun & (stop <= ticks) & (ticks < stop + steps.max())
        if refit or not found:
            model = forecaster.clone().fit(y[is_past], _rows(X, is_past), fh=horizon)
        else:
            model.update(y[is_past & ~seen], _rows(X, is_past & ~seen), update_params=False)
        seen, past = is_past, panel.select(np.unique(series[is_past]))
        past = past.crop(np.maximum(past.starts, first), np.full_like(past.stops, stop))
        sp = (
            sp
            or getattr(model, "sp_", None)
            or infer_periods(past, natural_periods(schema.grid))[0]
        )
        is_wanted = is_ahead & np.isin(ticks - stop + 1, steps)
        ours = _quantiles(model, _rows(X, is_ahead), y.index[is_wanted], [0.5, *named.values()])
        naive, scale = _seasonal_naive(past, sp, steps, [0.5, *named.values()])
        rows = _flat(y[is_wanted]).assign(scale=scale.ravel())
        rows.insert(y.index.nlevels - 1, "cutoff", schema.grid.stamps(np.array([stop - 1]))[0])
        found.append((rows, ours.reshape(-1, 3), naive.reshape(-1, 3)))

    shown = ticks >= spans[0][1] - _SHOWN_BEFORE * (ticks.max() + 1 - spans[0][1])
    frames, ours, naive = zip(*found, strict=True)
    rows = pd.concat(frames, ignore_index=True)
    return _result(rows, np.vstack(ours), np.vstack(naive), list(named), _flat(y[shown]))


def _on_grid(y: Any, X: Any) -> tuple[Schema, Panel, pd.DataFrame, pd.DataFrame | None]:
    """With a row for every time up to the last of all, so that a cutoff is the same for all."""
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise TypeError(f"y must be a pandas Series or DataFrame; got {type(y)}.")
    with remedies_for_both(y, X):
        tidy = pd.DataFrame(tidy_targets(y))
        schema = Schema.describe(tidy, None, [])
    panel = schema.read(tidy, None)
    panel = panel.crop(panel.starts, np.full_like(panel.stops, panel.stops.max()))
    index = schema.index(*panel.coordinates())
    if X is not None and (X := pd.DataFrame(X)).shape[1]:
        X = tidy_index(X, "X", date_format_of(y.index))
        series, ticks = schema.locate(X.index, "X")
        X = (
            X[series >= 0]
            .set_axis(schema.index(series[series >= 0], ticks[series >= 0]))
            .reindex(index)
        )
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


def _flat(y: pd.DataFrame) -> pd.DataFrame:
    """A row for each of its rows and columns."""
    rows = flat_keys(y.index.repeat(y.shape[1]))
    if y.shape[1] > 1:
        rows["column"] = np.tile(y.columns, len(y))
    return rows.assign(actual=y.to_numpy().ravel())


def _quantiles(model: Any, X: pd.DataFrame | None, index: pd.Index, levels: list[float]) -> ndarray:
    """(rows, D, levels). A forecaster with no intervals gives its point forecast alone."""
    if model.get_tag("capability:pred_int"):
        found = model.predict_quantiles(X=X, alpha=sorted(levels)).reindex(index).to_numpy()
        return np.asarray(found.reshape(len(index), -1, 3)[..., [1, 0, 2]])
    return np.asarray(model.predict(X=X).reindex(index).to_numpy()[..., None] * [1, np.nan, np.nan])


def _seasonal_naive(
    past: Panel, sp: int, steps: ndarray, levels: list[float]
) -> tuple[ndarray, ndarray]:
    """Quantiles (S, steps, D, levels), as of a seasonal random walk, and MASE's scale."""
    series = np.arange(past.n_series)[:, None]
    latest = past.take(series, past.stops[:, None] + np.arange(-_NAIVE_SEASONS * sp, 0))[0]
    naive = Seasons.fit(latest, sp, int(steps.max())).naive[:, steps - 1]
    changes = past.changes(past.values, sp)
    scale, variance = (past.mean(x)[0][:, None] for x in (np.abs(changes), changes**2))
    spread = np.sqrt(variance * ((steps - 1) // sp + 1)[:, None])
    scale = np.broadcast_to(np.where(scale > 0, scale, np.nan), naive.shape)
    return naive[..., None] + spread[..., None] * ndtri(levels), scale


def _result(
    rows: pd.DataFrame, ours: ndarray, naive: ndarray, bounds: list[str], history: pd.DataFrame
) -> Backtest:
    keys = [*rows.columns[: rows.columns.get_loc("cutoff")], *["column"] * ("column" in rows)]
    actual, scale, scored = rows["actual"].to_numpy(), rows.pop("scale").to_numpy(), []
    for method, (median, low, high) in {"model": ours.T, "seasonal naive": naive.T}.items():
        errors = {
            "actual": np.abs(actual),
            "signed": median - actual,
            "absolute": np.abs(median - actual),
        }
        inside = np.where(np.isnan(low), np.nan, (low <= actual) & (actual <= high))
        index = pd.MultiIndex.from_frame(rows[[*keys, "cutoff"]].assign(method=method))
        scored.append(
            pd.DataFrame(errors | {"scaled": errors["absolute"] / scale, "inside": inside}, index)[
                ~np.isnan(actual)
            ]
        )
    rows[["median", *bounds]], rows["seasonal_naive"] = ours, naive[:, 0]
    return Backtest(rows, pd.concat(scored), history, keys)
