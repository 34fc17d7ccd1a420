"""Series side by side, a track for each series and column, with what is known about each step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.effects.dates import Dates
from skdelta.effects.holidays import Holidays
from skdelta.frames.grid import Grid

LONGEST_LAG = 48  # steps over which a covariate may go on acting: two days of hours
_FARTHEST = 50.0  # deviations, so that one stray value cannot overflow


class Moments(NamedTuple):
    """Of each track's covariates when it was fitted. Each is (R, C)."""

    center: ndarray  # for a flag, its lower value
    spread: ndarray  # infinite if it never varied
    mean: ndarray  # this and the rest are of the standardised values
    low: ndarray
    high: ndarray
    persistence: ndarray  # the correlation of one step with the next

    @classmethod
    def of(cls, covariates: ndarray, is_flag: ndarray) -> "Moments":
        """From (R, C, T). ``is_flag`` (C,) marks those that are 0 or 1 already."""
        seen = ~np.isnan(covariates)
        count = np.maximum(seen.sum(axis=2), 1)
        low, high = (np.nan_to_num(f.reduce(covariates, axis=2)) for f in (np.fmin, np.fmax))
        mean = np.nansum(covariates, axis=2) / count
        centred = np.where(seen, covariates - mean[..., None], 0)
        variance = (centred**2).sum(axis=2) / count
        alike = (centred[..., 1:] * centred[..., :-1]).sum(axis=2) / count / (variance + 1e-300)
        center = np.where(is_flag, 0, mean)
        spread = np.where(is_flag, 1, np.where(high > low, np.sqrt(variance), np.inf))
        mean, low, high = ((x - center) / spread for x in (mean, low, high))
        return cls(center, spread, mean, low, high, alike.clip(0, 1))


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
        return Dates.of(self.grid, self.distinct_ticks, self.holidays)

    def spread_out(self, by_tick: ndarray | list[ndarray]) -> ndarray:
        """(n, distinct ticks) as (R, n, T), or as (1, n, T) if all tracks have the same ticks."""
        return np.asarray(by_tick, np.float32)[:, self._distinct[0]].swapaxes(0, 1)

    @cached_property
    def standardised(self) -> tuple[ndarray, ndarray]:
        """The covariates, and the share of each one's variance that is unknown.

        A missing value is expected to have gone from the last known one towards the mean.
        """
        center, spread, mean, _, _, persistence = (x[..., None] for x in self.moments)
        values = ((self.covariates - center) / spread).clip(-_FARTHEST, _FARTHEST)
        if not (missing := np.isnan(values)).any():
            return values.astype(np.float32), np.broadcast_to(np.float32(0), values.shape)
        steps = np.arange(values.shape[2])
        latest = np.maximum.accumulate(np.where(missing, -1, steps), axis=2)
        kept = np.where(latest < 0, 0, persistence ** (steps - latest))
        last = np.nan_to_num(np.take_along_axis(values, latest.clip(0), axis=2))
        return (mean + kept * (last - mean)).astype(np.float32), (1 - kept**2).astype(np.float32)

    @cached_property
    def within_range(self) -> ndarray:
        low, high = (x[..., None].astype(np.float32) for x in (self.moments.low, self.moments.high))
        is_flag = (self.moments.center == 0) & (self.moments.spread == 1)
        values = self.standardised[0]
        return np.where(is_flag[..., None], values, values.clip(low, high))
