"""Series side by side, a track for each series and column, with what is known about each step."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import Grid
from skdelta.preprocessing.effects.dates import Dates
from skdelta.preprocessing.effects.holidays import Holidays

LONGEST_LAG = 48  # steps over which a covariate may go on acting: two days of hours
_FARTHEST = 50.0  # deviations, so that one stray value cannot overflow
_UNTRIED = 1 / 3  # of the typical variation, below which a track has hardly seen a covariate vary


class Moments(NamedTuple):
    """Of each track's covariates when it was fitted. Each is (R, C)."""

    center: ndarray  # for a flag, its lower value
    spread: ndarray  # infinite if it never varied
    mean: ndarray  # this and the rest are of the standardised values
    low: ndarray
    high: ndarray
    persistence: ndarray  # the correlation of one step with the next, beyond the season
    unseasonal: ndarray  # the share of the variance that the season leaves
    season: ndarray  # (R, C, period) by the tick

    @classmethod
    def of(cls, covariates: ndarray, ticks: ndarray, is_flag: ndarray, period: int) -> "Moments":
        """From (R, C, T). ``is_flag`` (C,) marks those that are 0 or 1 already."""
        seen = ~np.isnan(covariates)
        count = np.maximum(seen.sum(axis=2), 1)
        low, high = (np.nan_to_num(f.reduce(covariates, axis=2)) for f in (np.fmin, np.fmax))
        mean = np.nansum(covariates, axis=2) / count
        centred = np.where(seen, covariates - mean[..., None], 0)
        squares = (centred**2).sum(axis=2)
        season = _season(centred, seen, ticks, period)
        rest = centred - seen * _at_ticks(season, ticks)
        left = (rest**2).sum(axis=2) + 1e-300
        alike = (rest[..., 1:] * rest[..., :-1]).sum(axis=2) / left
        center = np.where(is_flag, 0, mean)
        spread = np.where(is_flag, 1, np.where(high > low, np.sqrt(squares / count), np.inf))
        mean, low, high = ((x - center) / spread for x in (mean, low, high))
        season = (season / spread[..., None]).astype(np.float32)
        return cls(
            center, spread, mean, low, high, alike.clip(0, 1), left / (squares + 1e-300), season
        )


class TypicalVariation(NamedTuple):
    """How each covariate varies in those of a panel's tracks where it does. Each field is (C,).

    It gives a scale to a track whose price has never changed, on which the panel's coefficients
    then apply to its first cut.
    """

    is_relative: ndarray  # whether it is always positive, so that changes count as shares of it
    spread: ndarray  # NaN for a flag, or if it varies in no track
    median: ndarray  # this and the rest are of the standardised values
    low: ndarray
    high: ndarray

    @classmethod
    def of(cls, tracks: "Tracks") -> "TypicalVariation":
        moments, n_features = tracks.moments, tracks.covariates.shape[1]
        is_relative = np.asarray(~(tracks.covariates <= 0).any(axis=(0, 2)))
        typical = np.full((4, n_features), np.nan)
        varies = (moments.high > moments.low) & ~tracks.is_flag
        for feature in np.flatnonzero(varies.any(axis=0)):
            rows = np.flatnonzero(varies[:, feature])
            center, spread, _, low, high = (field[rows, feature] for field in moments[:5])
            medians = (np.nanmedian(tracks.covariates[rows, feature], axis=1) - center) / spread
            spread = spread / center if is_relative[feature] else spread
            is_tried = spread >= _UNTRIED * spread.mean()
            typical[:, feature] = np.mean(
                np.array([spread, medians, low, high])[:, is_tried], axis=1
            )
        return cls(is_relative, *typical)


def _season(centred: ndarray, seen: ndarray, ticks: ndarray, period: int) -> ndarray:
    """(R, C, period): the mean at each phase, less as much as chance would give."""
    margins = (0, 0), (0, 0), (0, -centred.shape[2] % period)
    totals, counts = (
        np.pad(x, margins).reshape(*x.shape[:2], -(-x.shape[2] // period), period).sum(axis=2)
        for x in (centred, seen)
    )
    means = totals / np.maximum(counts, 1)
    explained, n_phases = (means * totals).sum(axis=2), (counts > 0).sum(axis=2)
    n_spare = counts.sum(axis=2) - n_phases
    chance = n_phases * ((centred**2).sum(axis=2) - explained) / np.maximum(n_spare, 1)
    means *= ((1 - 2 * chance / (explained + 1e-300)).clip(0, 1) * (n_spare >= n_phases))[..., None]
    return _at_ticks(means, np.arange(period) - ticks[:, :1])


def _at_ticks(season: ndarray, ticks: ndarray) -> ndarray:
    return np.take_along_axis(season, ticks[:, None] % season.shape[2], axis=2)


def dates_at(grid: Grid, ticks: ndarray, holidays: Holidays | None) -> Dates | None:
    """Give the dates of sorted, distinct ticks, or None if the index has no dates."""
    return _dates_at(grid, ticks.astype(np.int64).tobytes(), holidays)


@lru_cache(maxsize=16)
def _dates_at(grid: Grid, ticks: bytes, holidays: Holidays | None) -> Dates | None:
    """A panel's blocks mostly have the same dates, whose holidays and events are slow to list."""
    return Dates.of(grid, np.frombuffer(ticks, np.int64), holidays)


@dataclass(frozen=True, eq=False)
class Tracks:
    ticks: ndarray  # (R, T) consecutive
    covariates: ndarray  # (R, C, T) in the data's units
    moments: Moments
    grid: Grid
    holidays: Holidays | None
    modifiers: ndarray | None = None  # (R, n, T) where in its seasons each step is

    def with_modifiers(self, modifiers: ndarray) -> "Tracks":
        twin = replace(self, modifiers=modifiers)
        vars(twin).update({k: x for k, x in vars(self).items() if k != "modifiers"})  # the caches
        return twin

    @cached_property
    def _distinct(self) -> tuple[ndarray, ndarray]:
        shared = self.ticks[:1] if (self.ticks[:, 0] == self.ticks[0, 0]).all() else self.ticks
        which, distinct = pd.factorize(shared.ravel(), sort=True)
        return which.reshape(shared.shape), distinct

    @property
    def distinct_ticks(self) -> ndarray:
        return self._distinct[1]

    @cached_property
    def dates(self) -> Dates | None:
        return dates_at(self.grid, self.distinct_ticks, self.holidays)

    @property
    def days(self) -> ndarray:
        """Each step's time (R, T) in days since 1970. There must be dates."""
        assert self.dates is not None
        return np.broadcast_to(self.dates.time[self._distinct[0]], self.ticks.shape)

    @property
    def have_same_ticks(self) -> bool:
        return len(self._distinct[0]) == 1

    @property
    def is_flag(self) -> ndarray:
        """Whether each covariate (R, C) is 0 or 1, and so is not standardised."""
        return np.asarray((self.moments.center == 0) & (self.moments.spread == 1))

    def with_typical(self, typical: TypicalVariation | None) -> "Tracks":
        """Standardise by the panel's variation the covariates that hardly varied in a track."""
        if typical is None:
            return self
        own = self.moments
        spread = typical.spread * np.where(typical.is_relative, own.center, 1)
        own_spread = np.nan_to_num(own.spread, posinf=0)
        # Where changes are not relative, a small spread may only mean a small series.
        is_untried = (own_spread <= _UNTRIED * spread * typical.is_relative) & (spread > 0)
        if not (is_untried := is_untried & ~np.isnan(self.covariates).all(axis=2)).any():
            return self
        ratio = own_spread / np.where(is_untried, spread, 1)
        borrowed = own._replace(
            center=own.center - typical.median * spread,
            spread=spread,
            mean=typical.median,
            low=np.minimum(typical.low, typical.median + ratio * own.low),
            high=np.maximum(typical.high, typical.median + ratio * own.high),
        )
        center, spread, mean, low, high = (
            np.where(is_untried, new, old) for new, old in zip(borrowed[:5], own[:5], strict=True)
        )
        season = own.season * np.where(is_untried, ratio, 1).astype(np.float32)[..., None]
        moments = Moments(center, spread, mean, low, high, own.persistence, own.unseasonal, season)
        return replace(self, moments=moments)

    def is_untried(self, is_observed: ndarray) -> ndarray:
        """Flag the covariates (R, C) that hardly varied over the observed steps (R, T)."""
        counted = is_observed | ~is_observed.any(axis=1, keepdims=True)
        deviation = self.standardised[0].std(axis=2, where=counted[:, None])
        return np.asarray(deviation < np.where(self.is_flag, 1e-6, _UNTRIED))

    def spread_out(self, by_tick: ndarray | list[ndarray]) -> ndarray:
        """(n, distinct ticks) as (R, n, T), or as (1, n, T) if all tracks have the same ticks."""
        return np.asarray(by_tick, np.float32).take(self._distinct[0], axis=1).swapaxes(0, 1)

    @cached_property
    def standardised(self) -> tuple[ndarray, ndarray]:
        """The covariates, and the share of each one's variance that is unknown.

        A missing value is expected to have gone from the last known one towards the usual
        one for its place in the season.
        """
        center, spread, mean, _, _, persistence, share, season = self.moments
        values = (self.covariates - center[..., None]) / spread[..., None]
        values = values.clip(-_FARTHEST, _FARTHEST)
        if not (missing := np.isnan(values)).any():
            return values.astype(np.float32), np.broadcast_to(np.float32(0), values.shape)
        track, column, step = gaps = np.nonzero(missing)
        steps = np.arange(values.shape[2], dtype=np.int32)
        latest = np.maximum.accumulate(np.where(missing, -1, steps), axis=2)[gaps]
        kept = np.where(latest < 0, 0, persistence[track, column] ** (step - latest))

        def usual(at: ndarray) -> ndarray:
            phases = self.ticks[track, at] % season.shape[2]
            return mean[track, column] + season[track, column, phases]

        last = np.nan_to_num(values[track, column, latest] - usual(latest))
        unknown = np.zeros(values.shape, np.float32)
        values[gaps] = usual(step) + kept * last
        unknown[gaps] = share[track, column] * (1 - kept**2)
        return values.astype(np.float32), unknown

    @cached_property
    def within_range(self) -> ndarray:
        low, high = (x[..., None].astype(np.float32) for x in (self.moments.low, self.moments.high))
        values = self.standardised[0]
        return np.where(self.is_flag[..., None], values, values.clip(low, high))
