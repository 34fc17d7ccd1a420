"""Hold a block of series side by side, with the dates and covariates of each step.

Each series' covariates are standardised by their ``Moments`` at the time of the fit, so that one
prior suits the coefficients of all series. A missing covariate is filled in from its seasonal mean
and a first-order autoregression around that.

Shapes: R series, T steps and C encoded covariates, which are also called features.
"""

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
_LARGEST_Z_SCORE = 50.0  # covariates are clipped to it, so that one stray value cannot overflow
# A covariate is *untried* in a series if it varied by less than this share of what is typical.
_UNTRIED_SHARE = 1 / 3
_TINY = 1e-300  # prevents division by zero


class Moments(NamedTuple):
    """Statistics of each series' covariates when it was fitted. All but ``season`` are (R, C).

    A value is standardised as (value - center) / spread.
    """

    center: ndarray  # the mean, or 0 for a flag
    spread: ndarray  # the standard deviation, or 1 for a flag; infinite if it never varied
    mean: ndarray  # of the standardised values
    low: ndarray  # the lowest standardised value
    high: ndarray  # the highest
    persistence: ndarray  # the lag-1 autocorrelation, once the season is taken out
    unseasonal: ndarray  # the share of the variance that the season does not explain
    season: ndarray  # (R, C, period) the standardised seasonal means, indexed by tick % period

    @classmethod
    def of(cls, covariates: ndarray, ticks: ndarray, is_flag: ndarray, period: int) -> "Moments":
        """Measure covariates (R, C, T) at ticks (R, T). ``is_flag`` (C,) marks those of 0 or 1."""
        is_known = ~np.isnan(covariates)
        n_known = np.maximum(is_known.sum(axis=2), 1)
        low = np.nan_to_num(np.fmin.reduce(covariates, axis=2))
        high = np.nan_to_num(np.fmax.reduce(covariates, axis=2))
        mean = np.nansum(covariates, axis=2) / n_known
        centred = np.where(is_known, covariates - mean[..., None], 0)
        total_squares = (centred**2).sum(axis=2)

        season = _seasonal_means(centred, is_known, ticks, period)
        residuals = centred - is_known * _at_ticks(season, ticks)
        residual_squares = (residuals**2).sum(axis=2) + _TINY
        autocorrelation = (residuals[..., 1:] * residuals[..., :-1]).sum(axis=2) / residual_squares

        center = np.where(is_flag, 0, mean)
        std = np.where(high > low, np.sqrt(total_squares / n_known), np.inf)
        spread = np.where(is_flag, 1, std)
        return cls(
            center=center,
            spread=spread,
            mean=(mean - center) / spread,
            low=(low - center) / spread,
            high=(high - center) / spread,
            persistence=autocorrelation.clip(0, 1),
            unseasonal=residual_squares / (total_squares + _TINY),
            season=(season / spread[..., None]).astype(np.float32),
        )


def beyond_range(moments: Moments, standardised: ndarray) -> ndarray:
    """Return how far standardised covariates (R, C, T) lie outside the range that was fitted."""
    low = moments.low[..., None]
    high = moments.high[..., None]
    return np.maximum(low - standardised, standardised - high).clip(0) * (high > low)


class TypicalVariation(NamedTuple):
    """How each covariate varies in those of a panel's series where it does. Each field is (C,).

    It gives a scale to a series whose price has never changed, on which the panel's coefficients
    then apply to its first cut.
    """

    is_relative: ndarray  # whether it is always positive, so that changes count as shares of it
    spread: ndarray  # the mean standard deviation; NaN for a flag, or if it varies in no series
    median: ndarray  # the mean of the series' standardised medians
    low: ndarray  # the mean of their lowest standardised values
    high: ndarray  # the mean of their highest

    @classmethod
    def of(cls, block: "SeriesBlock") -> "TypicalVariation":
        """Average each covariate's statistics over the series in which it is not untried."""
        moments = block.moments
        is_relative = np.asarray(~(block.covariates <= 0).any(axis=(0, 2)))
        typical = np.full((4, block.covariates.shape[1]), np.nan)
        varies = (moments.high > moments.low) & ~block.is_flag
        for feature in np.flatnonzero(varies.any(axis=0)):
            cells = np.flatnonzero(varies[:, feature]), feature
            center = moments.center[cells]
            spread = moments.spread[cells]
            median = (np.nanmedian(block.covariates[cells], axis=1) - center) / spread
            if is_relative[feature]:
                spread = spread / center
            is_tried = spread >= _UNTRIED_SHARE * spread.mean()
            statistics = np.array([spread, median, moments.low[cells], moments.high[cells]])
            typical[:, feature] = np.mean(statistics[:, is_tried], axis=1)
        return cls(is_relative, *typical)


def _seasonal_means(centred: ndarray, is_known: ndarray, ticks: ndarray, period: int) -> ndarray:
    """Return the mean (R, C, period) of centred covariates (R, C, T) at each phase of a period.

    The means are shrunk towards 0 by twice the share of their sum of squares that chance would
    give. They are 0 if there are fewer than two values for each phase.
    """
    totals = _sum_by_phase(centred, period)
    counts = _sum_by_phase(is_known, period)
    means = totals / np.maximum(counts, 1)
    explained = (means * totals).sum(axis=2)
    unexplained = (centred**2).sum(axis=2) - explained
    n_phases = (counts > 0).sum(axis=2)
    n_spare = counts.sum(axis=2) - n_phases
    explained_by_chance = n_phases * unexplained / np.maximum(n_spare, 1)
    kept_share = (1 - 2 * explained_by_chance / (explained + _TINY)).clip(0, 1)
    means *= (kept_share * (n_spare >= n_phases))[..., None]
    # So far the phases count from each series' first step. They are rotated to count from tick 0.
    return _at_ticks(means, np.arange(period) - ticks[:, :1])


def _sum_by_phase(values: ndarray, period: int) -> ndarray:
    """Sum values (R, C, T) over the steps that are whole periods apart, into (R, C, period)."""
    n_series, n_features, n_steps = values.shape
    n_added = -n_steps % period
    padded = np.pad(values, ((0, 0), (0, 0), (0, n_added)))
    return padded.reshape(n_series, n_features, (n_steps + n_added) // period, period).sum(axis=2)


def _at_ticks(season: ndarray, ticks: ndarray) -> ndarray:
    """Look up seasonal values (R, C, period) at ticks (R, T), which gives (R, C, T)."""
    return np.take_along_axis(season, ticks[:, None] % season.shape[2], axis=2)


def dates_at(grid: Grid, ticks: ndarray, holidays: Holidays | None) -> Dates | None:
    """Return the dates of sorted, distinct ticks, or None if the index has no dates."""
    return _dates_at(grid, ticks.astype(np.int64).tobytes(), holidays)


@lru_cache(maxsize=16)
def _dates_at(grid: Grid, ticks: bytes, holidays: Holidays | None) -> Dates | None:
    """Cache dates, which a panel's blocks mostly share and whose events are slow to list."""
    return Dates.of(grid, np.frombuffer(ticks, np.int64), holidays)


@dataclass(frozen=True, eq=False)
class SeriesBlock:
    """A block of series side by side, with all that the regression's columns are made from.

    It does not hold the target values, so it also serves for future steps.
    """

    ticks: ndarray  # (R, T) consecutive in each series
    covariates: ndarray  # (R, C, T) in the data's units, with NaN where unknown
    moments: Moments
    grid: Grid
    holidays: Holidays | None
    modifiers: ndarray | None = None  # (R, n, T) seasonal curves; see ``fitting.modifiers``

    def with_modifiers(self, modifiers: ndarray) -> "SeriesBlock":
        """Return a copy with these modifiers, which keeps the cached properties."""
        block = replace(self, modifiers=modifiers)
        vars(block).update({name: x for name, x in vars(self).items() if name != "modifiers"})
        return block

    @cached_property
    def _factorized_ticks(self) -> tuple[ndarray, ndarray]:
        """Return each step's position among the sorted, distinct ticks, and those ticks.

        The positions are (R, T), or (1, T) if all series have the same ticks.
        """
        start_together = (self.ticks[:, 0] == self.ticks[0, 0]).all()
        ticks = self.ticks[:1] if start_together else self.ticks
        positions, distinct = pd.factorize(ticks.ravel(), sort=True)
        return positions.reshape(ticks.shape), distinct

    @property
    def _tick_positions(self) -> ndarray:
        return self._factorized_ticks[0]

    @property
    def distinct_ticks(self) -> ndarray:
        """Return the ticks that any series has, sorted."""
        return self._factorized_ticks[1]

    @cached_property
    def dates(self) -> Dates | None:
        """Return the dates of the distinct ticks, or None if the index has no dates."""
        return dates_at(self.grid, self.distinct_ticks, self.holidays)

    @property
    def days(self) -> ndarray:
        """Return each step's time (R, T) in days since 1970. There must be dates."""
        assert self.dates is not None
        return np.broadcast_to(self.dates.time[self._tick_positions], self.ticks.shape)

    @property
    def have_same_ticks(self) -> bool:
        """Tell whether all series cover the same ticks."""
        return len(self._tick_positions) == 1

    @property
    def is_flag(self) -> ndarray:
        """Mark the covariates (R, C) that are 0 or 1, and so are not standardised."""
        return np.asarray((self.moments.center == 0) & (self.moments.spread == 1))

    def with_typical(self, typical: TypicalVariation | None) -> "SeriesBlock":
        """Standardise by the panel's variation the covariates that hardly varied in a series.

        The series' usual value is placed at the panel's median, and gets the panel's range.
        """
        if typical is None:
            return self
        moments = self.moments
        typical_spread = typical.spread * np.where(typical.is_relative, moments.center, 1)
        series_spread = np.nan_to_num(moments.spread, posinf=0)
        # Where changes are not relative, a small spread may only mean a small series. Then only a
        # spread of 0 counts as untried.
        threshold = _UNTRIED_SHARE * typical_spread * typical.is_relative
        is_ever_known = ~np.isnan(self.covariates).all(axis=2)
        is_untried = (series_spread <= threshold) & (typical_spread > 0) & is_ever_known
        if not is_untried.any():
            return self

        rescaling = series_spread / np.where(is_untried, typical_spread, 1)
        center = moments.center - typical.median * typical_spread
        low = np.minimum(typical.low, typical.median + rescaling * moments.low)
        high = np.maximum(typical.high, typical.median + rescaling * moments.high)
        season_factor = np.where(is_untried, rescaling, 1).astype(np.float32)
        borrowed = moments._replace(
            center=np.where(is_untried, center, moments.center),
            spread=np.where(is_untried, typical_spread, moments.spread),
            mean=np.where(is_untried, typical.median, moments.mean),
            low=np.where(is_untried, low, moments.low),
            high=np.where(is_untried, high, moments.high),
            season=moments.season * season_factor[..., None],
        )
        return replace(self, moments=borrowed)

    def is_untried(self, is_observed: ndarray) -> ndarray:
        """Flag the covariates (R, C) that hardly varied over the observed steps (R, T)."""
        # A series with no observed step is measured over all steps.
        is_counted = is_observed | ~is_observed.any(axis=1, keepdims=True)
        std = self.standardised[0].std(axis=2, where=is_counted[:, None])
        return np.asarray(std < np.where(self.is_flag, 1e-6, _UNTRIED_SHARE))

    def at_steps(self, by_tick: ndarray | list[ndarray]) -> ndarray:
        """Look up values (n, distinct ticks) at each series' steps.

        The result is (R, n, T), or (1, n, T) if all series have the same ticks.
        """
        return np.asarray(by_tick, np.float32).take(self._tick_positions, axis=1).swapaxes(0, 1)

    @cached_property
    def standardised(self) -> tuple[ndarray, ndarray]:
        """Return the standardised covariates, and the share of their variance that is unknown.

        Both are (R, C, T). A missing value is filled in with the usual one for its place in the
        season, plus what persists of the last known value's departure from its own usual one.
        """
        moments = self.moments
        values = (self.covariates - moments.center[..., None]) / moments.spread[..., None]
        values = values.clip(-_LARGEST_Z_SCORE, _LARGEST_Z_SCORE)
        is_missing = np.isnan(values)
        if not is_missing.any():
            return values.astype(np.float32), np.broadcast_to(np.float32(0), values.shape)

        # The arrays below have an entry for each missing value.
        gaps = np.nonzero(is_missing)
        series, feature, step = gaps
        all_steps = np.arange(values.shape[2], dtype=np.int32)
        last_known = np.maximum.accumulate(np.where(is_missing, -1, all_steps), axis=2)[gaps]
        decay = moments.persistence[series, feature] ** (step - last_known)
        kept_share = np.where(last_known < 0, 0, decay)

        def usual_value(steps: ndarray) -> ndarray:
            phases = self.ticks[series, steps] % moments.season.shape[2]
            return moments.mean[series, feature] + moments.season[series, feature, phases]

        departure = np.nan_to_num(values[series, feature, last_known] - usual_value(last_known))
        values[gaps] = usual_value(step) + kept_share * departure
        unknown_share = np.zeros(values.shape, np.float32)
        unknown_share[gaps] = moments.unseasonal[series, feature] * (1 - kept_share**2)
        return values.astype(np.float32), unknown_share

    @cached_property
    def within_range(self) -> ndarray:
        """Return the standardised covariates (R, C, T), with numbers clipped to their range."""
        low = self.moments.low[..., None].astype(np.float32)
        high = self.moments.high[..., None].astype(np.float32)
        values = self.standardised[0]
        return np.where(self.is_flag[..., None], values, values.clip(low, high))
