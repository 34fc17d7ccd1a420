"""One window of a backtest: a forecaster's rows or totals, beside seasonal naive's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import ndtri

from skdelta.forecasters.base import NeuralForecaster
from skdelta.frames.flat import flat_keys
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.totals import Groups, add_up, find_totals
from skdelta.preprocessing.seasons import Seasons

_NAIVE_SEASONS = 8  # that are searched for a value to repeat
Values = dict[str, ndarray]  # each (rows, D); ``_values`` names them


@dataclass(frozen=True, eq=False)
class Window:
    schema: Schema
    panel: Panel  # all that is known, the window's own rows too
    series: ndarray  # (B,) those that have begun
    first: int  # the first tick of the history
    origin: int  # the first tick after it
    steps: ndarray  # (W,) that are forecast
    levels: list[float]  # of the median, and of the interval's two ends
    sp: int

    @property
    def rows(self) -> Rows:
        ticks = np.tile(self.origin + self.steps - 1, len(self.series))
        return Rows(self.series.repeat(len(self.steps)), ticks)

    @property
    def history(self) -> Panel:
        past = self.panel.select(self.series)
        return past.crop(past.starts.clip(self.first), np.full_like(past.stops, self.origin))

    def score_rows(self, model: Any, X: pd.DataFrame | None) -> tuple[pd.DataFrame, Values]:
        """Forecast each row. Gives the rows' keys and times, and their values."""
        index, history = self.schema.index(*self.rows), self.history
        if isinstance(model, NeuralForecaster):
            forecast = model._forecast(X=X)
            marginals = forecast.marginals[forecast.index.get_indexer(index)]
            means, quantiles = marginals.mean(), marginals.quantiles(self.levels)
        else:
            means = _point_forecast(model, X, index)
            quantiles = means[..., None] * [1, np.nan, np.nan]
            if model.get_tag("capability:pred_int"):
                table = model.predict_quantiles(X=X, alpha=sorted(self.levels)).reindex(index)
                quantiles = table.to_numpy().reshape(len(index), -1, 3)[..., [1, 0, 2]]
        changes = history.changes(history.values, self.sp)
        scales = [history.mean(x)[0].repeat(len(self.steps), 0) for x in (abs(changes), changes**2)]
        steps = np.tile(self.steps, len(self.series))
        actual, n_seasons = self.panel.take(*self.rows)[0], (steps - 1) // self.sp + 1
        naive = self._seasonal_naive(history)
        return flat_keys(index), self._values(
            actual, means, quantiles, naive, scales, steps, n_seasons
        )

    def score_totals(
        self, model: Any, X: pd.DataFrame | None, groups: Groups, freq: str | None
    ) -> tuple[pd.DataFrame, Values]:
        """Forecast each total. It leaves out the rows that have no actual value, on both sides."""
        index, history = self.schema.index(*self.rows), self.history
        origins = np.full(self.schema.n_series, self.origin)
        totals = find_totals(self.schema, groups, self.rows, index, origins, freq)
        actual, n_totals = self.panel.take(*self.rows)[0], len(totals.keys)
        so_far = np.nan_to_num(
            add_up(self.panel.take(*totals.earlier)[0], totals.of_earlier, n_totals)
        )

        def summed(values: ndarray) -> ndarray:
            return (
                add_up(np.where(np.isnan(actual), np.nan, values), totals.of_rows, n_totals)
                + so_far
            )

        if isinstance(model, NeuralForecaster):
            forecast = model._forecast(X=X)
            places = forecast.index.get_indexer(index)
            of_values = np.full(forecast.marginals.floor.shape, -1)
            of_values[places] = np.where(np.isnan(actual), -1, totals.of_rows[:, None])
            means = summed(forecast.marginals.mean()[places])
            quantiles = (
                forecast.total_quantiles(of_values, n_totals, self.levels) + so_far[..., None]
            )
        else:  # with no joint paths, a total has no interval
            means = summed(_point_forecast(model, X, index))
            quantiles = means[..., None] * [1, np.nan, np.nan]

        quantiles[np.isnan(means)] = np.nan  # a total with no actual value has no rows to add up

        steps = pd.Series(self.rows.ticks - self.origin + 1).groupby(totals.of_rows)
        n_steps, last_step = (x.loc[0:].to_numpy() for x in (steps.nunique(), steps.max()))
        lags = -(-n_steps // self.sp) * self.sp  # whole seasons, as long as the total at least
        scales = self._scales_of_totals(history, groups, totals.groups, n_steps, lags)
        step = (
            last_step
            if freq is None
            else pd.Series(totals.groups).groupby(totals.groups).cumcount() + 1
        )
        naive = summed(self._seasonal_naive(history))
        n_lags = (last_step - 1) // lags + 1
        return totals.keys, self._values(
            summed(actual), means, quantiles, naive, scales, np.asarray(step), n_lags
        )

    def _seasonal_naive(self, history: Panel) -> ndarray:
        """Repeat each series' last season. Gives (rows, D)."""
        ticks = history.stops[:, None] + np.arange(-_NAIVE_SEASONS * self.sp, 0)
        latest = history.take(np.arange(history.n_series)[:, None], ticks)[0]
        naive = Seasons.fit(latest, self.sp, int(self.steps.max())).naive[:, self.steps - 1]
        return naive.reshape(-1, naive.shape[2])

    def _scales_of_totals(
        self, history: Panel, groups: Groups, group: ndarray, n_steps: ndarray, lags: ndarray
    ) -> list[ndarray]:
        """Give the mean absolute and squared error (totals, D) that naive made on such totals."""
        series, ticks = history.coordinates()
        n_ticks, n_groups = self.origin - ticks.min(), len(groups.labels)
        its_group = groups.of_series[self.series][series]
        cells = np.where(its_group < 0, -1, its_group * n_ticks + ticks - ticks.min())
        scales = np.zeros((2, len(group), history.values.shape[1]))
        for width, lag in set(zip(n_steps.tolist(), lags.tolist(), strict=True)):
            changes = add_up(history.changes(history.values, lag), cells, n_groups * n_ticks)
            changes = changes.reshape(n_groups, n_ticks, -1)
            sums, counts = (
                np.pad(x.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
                for x in (np.nan_to_num(changes), ~np.isnan(changes))
            )
            is_known = 2 * (counts[:, width:] - counts[:, :-width]) > width
            errors = (sums[:, width:] - sums[:, :-width]) * is_known
            alike = (n_steps == width) & (lags == lag)
            for scale, sizes in zip(scales, (abs(errors), errors**2), strict=True):
                scale[alike] = (sizes.sum(axis=1) / is_known.sum(axis=1).clip(1))[group[alike]]
        return list(scales)

    def _values(
        self,
        actual: ndarray,
        means: ndarray,
        quantiles: ndarray,
        naive: ndarray,
        scales: list[ndarray],
        steps: ndarray,
        n_seasons: ndarray,
    ) -> Values:
        """Name the values. Seasonal naive's interval is that of a seasonal random walk."""
        spread = np.sqrt(scales[1] * n_seasons[:, None])
        names = "median", "low", "high"
        return {
            "actual": actual,
            "mean": means,
            **{name: quantiles[..., i] for i, name in enumerate(names)},
            "naive_mean": naive,
            **{
                f"naive_{x}": naive + spread * ndtri(y)
                for x, y in zip(names, self.levels, strict=True)
            },
            "absolute_scale": np.where(scales[0] > 0, scales[0], np.nan),
            "squared_scale": np.where(scales[1] > 0, scales[1], np.nan),
            "step": np.broadcast_to(steps[:, None], actual.shape),
        }


def _point_forecast(model: Any, X: pd.DataFrame | None, index: pd.Index) -> ndarray:
    """Another library's forecaster has one point forecast, which serves as its mean."""
    return np.asarray(model.predict(X=X).reindex(index).to_numpy().reshape(len(index), -1))
