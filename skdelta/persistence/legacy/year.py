"""What happens at the same time each year: a smooth cycle, and days that stand out.

A cube here is (R, parts of the day, years, days), with R = S * D and NaN for no value.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.persistence.legacy.pooling import PanelPrior, regress

_MAX_CELLS = 20_000_000
_MAX_YEARS = 40
_STANDS_OUT = 4.0  # squared standard errors


class YearSlots(NamedTuple):
    """Where some ticks fall in the year. For weekly steps, a day here is a week."""

    days: ndarray  # counted on from year to year, with a 29 February in each
    parts: ndarray  # of the day
    weekdays: ndarray
    shape: tuple[int, int]  # parts in a day, days in a year

    @classmethod
    def of(cls, grid: Grid, ticks: ndarray) -> "YearSlots":
        codes, distinct = pd.factorize(ticks, sort=True)
        stamps, step = grid.local_dates(distinct), grid.spacing / pd.Timedelta(days=1)
        days = np.asarray(stamps.dayofyear - 1 + ((stamps.month > 2) & ~stamps.is_leap_year))
        days, n_days = (np.minimum(days // 7, 51), 52) if step > 3 else (days, 366)
        n_parts = int(np.clip(round(1 / step), 1, 24))
        parts = np.asarray(stamps.hour) * n_parts // 24
        days = days + n_days * np.asarray(stamps.year, np.int64)
        return cls(days[codes], parts[codes], np.asarray(stamps.weekday)[codes], (n_parts, n_days))

    @property
    def flat(self) -> ndarray:
        return self.parts * self.shape[1] + self.days % self.shape[1]


@dataclass(frozen=True, eq=False)
class SharedYear:
    """What a panel's series have in common. Each is for the sharp days, then the smooth cycle."""

    patterns: ndarray  # (2, parts, days)
    weights: tuple[PanelPrior, ...]


@dataclass(frozen=True, eq=False)
class Year:
    table: ndarray  # (S, D, parts * days), from all the fitted years
    # For the fitted rows, what turns that into the effect as earlier years alone would have it.
    # Otherwise a network would read a window's future in its past.
    hindsight: Panel
    shared: SharedYear

    @classmethod
    def learn(
        cls, panel: Panel, slots: YearSlots, sp: int, shared: SharedYear | None
    ) -> "Year | None":
        """None if the data show no year."""
        n_columns, (n_parts, n_days) = panel.values.shape[1], slots.shape
        # Years are counted back from the last row, so that the latest one is whole.
        turn = int(slots.days[panel.coordinates()[1].argmax()]) + 1
        years, days = np.divmod(slots.days - turn, n_days)
        n_tracks = panel.n_series * n_columns
        n_years = min(-int(years.min()), _MAX_YEARS, _MAX_CELLS // (n_tracks * n_parts * n_days))
        if n_years < 2 - (shared is not None):
            return None
        tracks = panel.coordinates()[0][:, None] * n_columns + np.arange(n_columns)
        values = _without_phases(panel, tracks, slots.weekdays * n_parts + slots.parts, sp)
        values[years < -n_years] = np.nan
        cells = tracks, slots.parts[:, None], (years + n_years).clip(0)[:, None], days[:, None]
        cube = _means(values, cells, (n_tracks, n_parts, n_years, n_days))

        bands, patterns, weights = [], [], []
        for i, (band, own, pooled) in enumerate(_bands(cube)):
            if shared is not None:
                pooled = np.roll(shared.patterns[i], -turn, axis=-1)[:, None]
            known = None if shared is None else shared.weights[i]
            found, prior = _weigh(band, own, pooled, bool(i), known)
            bands.append(found[0] * own + found[1] * pooled)
            patterns.append(np.roll(pooled[:, -1], turn, axis=-1))
            weights.append(prior)
        if not any(band.any() for band in bands):
            return None
        sharp, smooth = (band[cells] - band[cells[0], cells[1], -1, cells[3]] for band in bands)
        smooth -= panel.repeat(smooth[panel.offsets + panel.lengths - 1])  # no step at the end
        table = np.roll((bands[0] + bands[1])[:, :, -1], turn, axis=-1).astype(np.float32)
        return cls(
            table.reshape(panel.n_series, n_columns, -1),
            replace(panel, values=sharp + smooth, covariates=panel.covariates[:, :0]),
            SharedYear(np.array(patterns), tuple(weights)),
        )

    def at(self, series: ndarray, ticks: ndarray, columns: ndarray, slots: ndarray) -> ndarray:
        """The effect at each (series, tick, column), whose slots of the year are given."""
        (rows, inside), (n_columns, n_slots) = (
            self.hindsight.rows(series, ticks),
            self.table.shape[1:],
        )
        hindsight = self.hindsight.values.take(rows * n_columns + columns)
        return (
            self.table.take((series * n_columns + columns) * n_slots + slots) + inside * hindsight
        )

    def including(self, new: "Year | None", panel: Panel) -> "Year":
        """This year, then that of the panel's series, which are new."""
        if new is None:
            nothing = Panel.blank(panel.stops - 1, panel.stops, panel.values.shape[1], 0)
            nothing.values[:] = 0
            new = Year(
                np.zeros((panel.n_series, *self.table.shape[1:]), np.float32), nothing, self.shared
            )
        table = np.concatenate([self.table, new.table])
        return Year(table, self.hindsight.joined(new.hindsight), self.shared)


def _without_phases(panel: Panel, tracks: ndarray, weekdays: ndarray, sp: int) -> ndarray:
    """The values less their usual ones for the weekday and the season, which the baseline has."""
    values = panel.values.copy()
    for phases in (weekdays, panel.coordinates()[1] % sp):
        cells = tracks, phases[:, None]
        values -= _means(values, cells, (tracks.max() + 1, phases.max() + 1))[cells]
    return values


def _means(values: ndarray, cells: tuple[ndarray, ...], shape: tuple[int, ...]) -> ndarray:
    seen, size = ~np.isnan(values), int(np.prod(shape))
    places = np.ravel_multi_index(cells, shape)[seen]
    counts = np.bincount(places, minlength=size)
    return (np.bincount(places, values[seen], size) / np.where(counts, counts, np.nan)).reshape(
        shape
    )


def _bands(cube: ndarray) -> list[tuple[ndarray, ndarray, ndarray]]:
    """The sharp days and the level: each, its own earlier years' pattern, and the panel's."""
    width = _month(cube)
    padded = np.pad(cube.reshape(-1, cube[0, 0].size), ((0, 0), (0, width)), constant_values=np.nan)
    level = pd.Series(padded.ravel()).rolling(width, width // 3 + 1, center=True).median()
    level = level.to_numpy().reshape(padded.shape)[:, :-width].reshape(cube.shape)
    drift = _mean(np.diff(level, axis=2), (2, 3)) / cube.shape[3]
    rises = np.diff(level.reshape(*cube.shape[:2], -1), prepend=np.nan).reshape(cube.shape)
    rises -= np.nan_to_num(drift)
    is_panel = len(cube) > 1
    return [
        (band, pattern(band), pattern(_mean(band, 0))[0] * is_panel)
        for band, pattern in ((cube - level, _sharp_days), (rises, _cycle))
    ]


def _earlier(cube: ndarray) -> tuple[ndarray, ndarray]:
    """For each year and then the next, the mean over the years before, and their number."""
    total, count = (
        np.pad(x.cumsum(axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
        for x in (np.nan_to_num(cube), ~np.isnan(cube))
    )
    return total / np.maximum(count, 1), np.maximum(count, 1)


def _sharp_days(sharp: ndarray) -> ndarray:
    mean, count = _earlier(sharp)
    noise = np.nan_to_num(1.25 * _mean(np.abs(sharp), (2, 3))) ** 2
    return mean * (1 - _STANDS_OUT * noise / (count * mean**2 + 1e-30)).clip(0)


def _cycle(rises: ndarray) -> ndarray:
    mean = _earlier(rises)[0]
    return (mean - mean.mean(axis=3, keepdims=True)).cumsum(axis=3)


def _weigh(
    band: ndarray, own: ndarray, pooled: ndarray, is_smooth: bool, prior: PanelPrior | None
) -> tuple[ndarray, PanelPrior]:
    """(2, R, 1, 1, 1): how far each series has followed its own pattern, and the panel's."""
    features = [np.broadcast_to(x, own.shape)[:, :, :-1] for x in (own, pooled)]
    if is_smooth:  # by rises over half a month, which a wandering level leaves independent
        stride = _month(band) // 2
        level = np.where(np.isnan(band), np.nan, np.nancumsum(band, axis=3))
        band, *features = (np.diff(x[..., ::stride]) for x in (level, *features))
    # The first year has no pattern to follow, and says nothing of the noise around one.
    band = np.where((features[0] != 0).any(3, keepdims=True) | (features[1] != 0), band, np.nan)
    stacked = np.stack(features, axis=-1).reshape(len(band), -1, 2)
    # The parts of a day move together, so they count as one.
    problems = zip(stacked, band.reshape(len(band), -1), strict=True)
    weights, prior = regress(problems, prior, repeats=band.shape[1])
    return weights.clip(0).T[..., None, None, None], prior


def _month(cube: ndarray) -> int:
    """An odd number of days, or of weeks."""
    return cube.shape[3] // 26 * 2 + 1


def _mean(x: ndarray, axis: int | tuple[int, ...]) -> ndarray:
    count = (~np.isnan(x)).sum(axis=axis, keepdims=True)
    return np.nansum(x, axis=axis, keepdims=True) / np.where(count, count, np.nan)
