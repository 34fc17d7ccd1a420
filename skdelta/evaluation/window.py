"""Forecast one window of a backtest, with a fitted model and with seasonal naive.

A window is scored either by rows or by totals over series and time. Beside the forecasts, it gives
the scales of MASE and RMSSE: seasonal naive's mean absolute and squared error within the history.

Shapes: B series that have begun, W steps that are forecast, and D columns. N is the number of rows,
B * W, or of totals.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import ndtri

from skdelta.forecasters.base import NeuralForecaster
from skdelta.frames.groups import Groups
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.result_tables import flat_keys
from skdelta.frames.schema import Schema
from skdelta.frames.totals import add_up, find_totals
from skdelta.preprocessing.seasons import Seasons

_NAIVE_SEASONS = 8  # Seasonal naive looks back this many seasons for a value that is not missing.
Values = dict[str, ndarray]  # These are arrays (N, D), under the names in ``Window._named_values``.


class _Scales(NamedTuple):
    """The mean errors (N, D) of seasonal naive within the history."""

    absolute: ndarray
    squared: ndarray


@dataclass(frozen=True, eq=False)
class Window:
    """One split of the data into a history and the steps after it."""

    schema: Schema
    panel: Panel  # All the data, including the rows to be forecast.
    series: ndarray  # (B,) The series that have a value in the history.
    first: int  # The first tick of the history.
    origin: int  # The first tick after the history.
    steps: ndarray  # (W,) The steps ahead that are forecast.
    levels: list[float]  # The quantile levels of the median, and of the interval's two ends.
    sp: int  # The period of seasonal naive.

    @property
    def rows(self) -> Rows:
        """The rows (B * W,) to be forecast, one series after another."""
        ticks = np.tile(self.origin + self.steps - 1, len(self.series))
        return Rows(self.series.repeat(len(self.steps)), ticks)

    @property
    def history(self) -> Panel:
        """The rows of the B series from ``first`` up to the origin."""
        past = self.panel.select(self.series)
        return past.crop(past.starts.clip(self.first), np.full_like(past.stops, self.origin))

    def score_rows(self, model: Any, X: pd.DataFrame | None) -> tuple[pd.DataFrame, Values]:
        """Forecast each row, and return the rows' keys and times, and their values."""
        index = self.schema.index(*self.rows)
        means, quantiles = self._forecast_rows(model, X, index)

        history = self.history
        naive_errors = history.changes(history.values, self.sp)
        scales = _Scales(
            absolute=history.mean(abs(naive_errors))[0].repeat(len(self.steps), axis=0),
            squared=history.mean(naive_errors**2)[0].repeat(len(self.steps), axis=0),
        )
        steps = np.tile(self.steps, len(self.series))
        return flat_keys(index), self._named_values(
            actual=self.panel.take(*self.rows)[0],
            means=means,
            quantiles=quantiles,
            naive=self._seasonal_naive(history),
            scales=scales,
            steps=steps,
            n_lags_ahead=(steps - 1) // self.sp + 1,
        )

    def score_totals(
        self, model: Any, X: pd.DataFrame | None, groups: Groups, freq: str | None
    ) -> tuple[pd.DataFrame, Values]:
        """Forecast each total, and return the totals' keys and times, and their values.

        A row with no actual value is left out of both the actual total and its forecasts.
        """
        index = self.schema.index(*self.rows)
        origins = np.full(self.schema.n_series, self.origin)
        totals = find_totals(self.schema, groups, self.rows, index, origins, freq)
        n_totals = len(totals.keys)
        actual = self.panel.take(*self.rows)[0]
        is_missing = np.isnan(actual)
        # A period that began before the origin includes its actual values so far.
        earlier = self.panel.take(*totals.earlier)[0]
        so_far = np.nan_to_num(add_up(earlier, totals.of_earlier, n_totals))

        def summed(values: ndarray) -> ndarray:
            return add_up(np.where(is_missing, np.nan, values), totals.of_rows, n_totals) + so_far

        if isinstance(model, NeuralForecaster):
            forecast = model._forecast(X=X)
            positions = forecast.index.get_indexer(index)
            total_of_value = np.full(forecast.marginals.floor.shape, -1)
            total_of_value[positions] = np.where(is_missing, -1, totals.of_rows[:, None])
            means = summed(forecast.marginals.mean()[positions])
            quantiles = forecast.total_quantiles(total_of_value, n_totals, self.levels)
            quantiles = quantiles + so_far[..., None]
        else:  # Without joint paths, a total has no interval.
            means = summed(_point_forecast(model, X, index))
            quantiles = _without_interval(means)
        quantiles[np.isnan(means)] = np.nan  # A total with no actual value has no rows to add up.

        # Rows that belong to no total are numbered -1, which ``loc[0:]`` drops.
        steps_by_total = pd.Series(self.rows.ticks - self.origin + 1).groupby(totals.of_rows)
        n_steps = steps_by_total.nunique().loc[0:].to_numpy()
        last_step = steps_by_total.max().loc[0:].to_numpy()
        # Seasonal naive repeats a total from the fewest whole seasons back that span its steps.
        lags = ((n_steps - 1) // self.sp + 1) * self.sp
        if freq is None:
            steps = last_step
        else:  # The periods after the cutoff are numbered from 1, within each group.
            steps = pd.Series(totals.groups).groupby(totals.groups).cumcount().to_numpy() + 1

        history = self.history
        return totals.keys, self._named_values(
            actual=summed(actual),
            means=means,
            quantiles=quantiles,
            naive=summed(self._seasonal_naive(history)),
            scales=self._scales_of_totals(history, groups, totals.groups, n_steps, lags),
            steps=steps,
            n_lags_ahead=(last_step - 1) // lags + 1,
        )

    def _forecast_rows(
        self, model: Any, X: pd.DataFrame | None, index: pd.Index
    ) -> tuple[ndarray, ndarray]:
        """Return the model's means (N, D), and its quantiles (N, D, 3) at ``levels``."""
        if isinstance(model, NeuralForecaster):
            forecast = model._forecast(X=X)
            marginals = forecast.marginals[forecast.index.get_indexer(index)]
            return marginals.mean(), marginals.quantiles(self.levels)
        means = _point_forecast(model, X, index)
        if not model.get_tag("capability:pred_int"):
            return means, _without_interval(means)
        table = model.predict_quantiles(X=X, alpha=sorted(self.levels)).reindex(index)
        low_median_high = table.to_numpy().reshape(len(index), -1, 3)
        return means, low_median_high[..., [1, 0, 2]]

    def _seasonal_naive(self, history: Panel) -> ndarray:
        """Return the forecast (B * W, D) that repeats each series' last season."""
        ticks = history.stops[:, None] + np.arange(-_NAIVE_SEASONS * self.sp, 0)
        latest = history.take(np.arange(history.n_series)[:, None], ticks)[0]
        naive = Seasons.fit(latest, self.sp, int(self.steps.max())).naive[:, self.steps - 1]
        return naive.reshape(-1, naive.shape[2])

    def _scales_of_totals(
        self,
        history: Panel,
        groups: Groups,
        group_of_total: ndarray,
        n_steps: ndarray,
        lags: ndarray,
    ) -> _Scales:
        """Return the mean errors that seasonal naive made on similar totals in the history.

        For each total (N,), those are all the moving sums of its group over ``n_steps``, each
        forecast by the sum that lies its entry of ``lags`` earlier.
        """
        series, ticks = history.coordinates()
        n_ticks = self.origin - ticks.min()
        n_groups = len(groups.labels)
        group_of_row = groups.of_series[self.series][series]
        # Each row is added to the cell of its group and tick.
        cells = np.where(group_of_row < 0, -1, group_of_row * n_ticks + ticks - ticks.min())

        absolute = np.zeros((len(group_of_total), history.values.shape[1]))
        squared = np.zeros_like(absolute)
        for width, lag in set(zip(n_steps.tolist(), lags.tolist(), strict=True)):
            changes = add_up(history.changes(history.values, lag), cells, n_groups * n_ticks)
            changes = changes.reshape(n_groups, n_ticks, -1)
            # A sum counts only if more than half of its steps are known.
            is_known = 2 * _moving_sums(~np.isnan(changes), width) > width
            errors = _moving_sums(np.nan_to_num(changes), width) * is_known
            n_known = is_known.sum(axis=1).clip(1)
            is_alike = (n_steps == width) & (lags == lag)
            absolute[is_alike] = (abs(errors).sum(axis=1) / n_known)[group_of_total[is_alike]]
            squared[is_alike] = ((errors**2).sum(axis=1) / n_known)[group_of_total[is_alike]]
        return _Scales(absolute, squared)

    def _named_values(
        self,
        actual: ndarray,
        means: ndarray,
        quantiles: ndarray,
        naive: ndarray,
        scales: _Scales,
        steps: ndarray,
        n_lags_ahead: ndarray,
    ) -> Values:
        """Name the arrays of N rows or totals, and add seasonal naive's interval.

        That is the normal interval of a seasonal random walk, whose variance is in proportion to
        ``n_lags_ahead`` (N,), the number of seasonal lags since the value that is repeated.
        """
        naive_deviation = np.sqrt(scales.squared * n_lags_ahead[:, None])
        values = {
            "actual": actual,
            "mean": means,
            "naive_mean": naive,
            "absolute_scale": np.where(scales.absolute > 0, scales.absolute, np.nan),
            "squared_scale": np.where(scales.squared > 0, scales.squared, np.nan),
            "step": np.broadcast_to(steps[:, None], actual.shape),
        }
        for i, name in enumerate(("median", "low", "high")):
            values[name] = quantiles[..., i]
            values[f"naive_{name}"] = naive + naive_deviation * ndtri(self.levels[i])
        return values


def _point_forecast(model: Any, X: pd.DataFrame | None, index: pd.Index) -> ndarray:
    """Return the point forecast (N, D) of another library's model, which serves as its mean."""
    return np.asarray(model.predict(X=X).reindex(index).to_numpy().reshape(len(index), -1))


def _without_interval(point: ndarray) -> ndarray:
    """Return quantiles (N, D, 3) with a point forecast as the median, and NaN for the interval."""
    return np.asarray(point[..., None] * [1, np.nan, np.nan])


def _moving_sums(values: ndarray, width: int) -> ndarray:
    """Return the sums of every ``width`` consecutive steps of values (groups, steps, D)."""
    cumulative = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return np.asarray(cumulative[:, width:] - cumulative[:, :-width])
