"""Represent the predictive distribution of each row, and combine several such distributions.

Every quantile, mean and path of a forecast is read from this distribution. It is a hurdle
distribution, from which a value is drawn in three steps:

1. With probability ``zero_chance`` the value is 0. Otherwise it "passes the hurdle", and follows
   the quantile function through the ``knots``, which is piecewise linear in the normal score of the
   level (see ``quantile_function``).
2. If the series is a count, the value is rounded to a whole multiple of ``count_unit``.
3. The value is clipped to lie between the ``floor`` and the ``ceiling``.

In shapes, "..." stands for the axes of the array of distributions, Q counts the knots, and N the
levels that are asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from skdelta.distribution.moments import continuous_moment, count_moment
from skdelta.distribution.quantile_function import SCORES, interpolate, normal_score
from skdelta.networks.base import LEVELS, MEDIAN
from skdelta.runtime import map_in_threads

# The moments of counts are summed for this many distributions at once, which fit in the CPU cache.
_CHUNK_SIZE = 8000
# Each component of a mixture is represented by its quantiles at these evenly spaced levels.
_POOLED_LEVELS = (np.arange(40) + 0.5) / 40
# Beyond a series' highest value, the upper tail may be this many times as long as the lower one.
_MAX_TAIL_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Marginals:
    """An array of hurdle distributions, which is indexed like a numpy array."""

    knots: ndarray  # (..., Q) The quantiles, at ``LEVELS``, of the values that pass the hurdle.
    zero_chance: ndarray  # (...) The probability of a 0 instead. If it is positive, floor >= 0.
    floor: ndarray  # (...) The lowest possible value, or minus infinity.
    ceiling: ndarray  # (...) The highest possible value, or infinity.
    count_unit: ndarray  # (...) Values are whole multiples of this, or continuous where it is 0.

    @classmethod
    def of(
        cls,
        knots: ndarray,
        zero_chance: ndarray | float = 0.0,
        floor: ndarray | float = -np.inf,
        ceiling: ndarray | float = np.inf,
        count_unit: ndarray | float = 0.0,
    ) -> Self:
        """Build distributions from knots (..., Q), and other fields that broadcast to (...)."""
        others = zero_chance, floor, ceiling, count_unit
        return cls(knots, *(np.broadcast_to(field, knots.shape[:-1]) for field in others))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join arrays of distributions along their first axis."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def map(self, rearrange: Callable[[ndarray], ndarray]) -> Self:
        """Rearrange the leading axes of every field in the same way."""
        return type(self)(*(rearrange(getattr(self, field.name)) for field in fields(self)))

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda field: field[index])

    def with_entries(self, index: Any, entries: Self) -> Self:
        """Return a copy in which ``entries`` replace the distributions at the index."""
        copy = self.map(np.array)
        for field in fields(self):
            getattr(copy, field.name)[index] = getattr(entries, field.name)
        return copy

    def quantile(self, level: ndarray | float) -> ndarray:
        """Return one quantile (...) of each distribution, at a shared level or at levels (...)."""
        return self.quantiles(np.asarray(level)[..., None])[..., 0]

    def quantiles(self, levels: ndarray | Sequence[float]) -> ndarray:
        """Return the quantiles (..., N) at shared levels (N,), or at levels (..., N)."""
        levels = np.asarray(levels, float)
        zero_chance = self.zero_chance[..., None]
        if not zero_chance.any():
            values = interpolate(self.knots, levels)
        else:
            levels_past_hurdle = (levels - zero_chance) / np.maximum(1 - zero_chance, 1e-300)
            is_zero = (levels <= zero_chance) & (zero_chance > 0)
            values = np.where(is_zero, 0.0, interpolate(self.knots, levels_past_hurdle))
        values = _rounded(values, self.count_unit[..., None])
        return np.minimum(np.maximum(values, self.floor[..., None]), self.ceiling[..., None])

    def cdf(self, values: ndarray) -> ndarray:
        """Return the probability (...) that each distribution is at most its value (...)."""
        unit = self.count_unit
        # A count is at most k if the value before rounding is below k + 1/2. The tolerance lets
        # 0.3 count as three units of 0.1.
        rounds_up_from = (np.floor(values / _or_one(unit) + 1e-9) + 0.5) * unit
        score, _ = normal_score(self.knots, np.where(unit > 0, rounds_up_from, values))
        probability = self.zero_chance + (1 - self.zero_chance) * ndtr(score)
        return np.select([values < self.floor, values >= self.ceiling], [0.0, 1.0], probability)

    def mass(self, values: ndarray) -> ndarray:
        """Return the probability (...) that each distribution is exactly its value (...)."""
        just_below = values - np.maximum(1e-6 * self.count_unit, np.spacing(np.abs(values)))
        return np.asarray(self.cdf(values) - self.cdf(just_below))

    def log_density(self, values: ndarray) -> ndarray:
        """Return the log density (...) of the continuous part. For counts it is minus infinity."""
        score, slope = normal_score(self.knots, values)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_peak = np.log((1 - self.zero_chance) / (np.sqrt(2 * np.pi) * slope))
            log_density = log_peak - score**2 / 2
        is_inside = (self.floor <= values) & (values <= self.ceiling)
        return np.where(is_inside & (slope > 0) & (self.count_unit == 0), log_density, -np.inf)

    def mean(self) -> ndarray:
        """Return the mean (...) of each distribution."""
        # The moment is taken about the median, so that a large level costs no precision.
        median = self.quantile(0.5)
        return np.asarray(median + self._moment(1, median))

    def variance(self) -> ndarray:
        """Return the variance (...) of each distribution."""
        return self._moment(2, self.mean()).clip(0)

    def _moment(self, power: int, center: ndarray) -> ndarray:
        """Return the mean (...) of ``(value - center) ** power``, for a power of 1 or 2."""
        past_hurdle = np.empty(self.floor.shape)
        center = np.broadcast_to(center, past_hurdle.shape)
        is_count = self.count_unit > 0
        if not is_count.all():
            continuous = self[~is_count]
            past_hurdle[~is_count] = continuous_moment(
                continuous.knots, continuous.floor, continuous.ceiling, center[~is_count], power
            )
        if is_count.any():
            past_hurdle[is_count] = self[is_count]._count_moment(power, center[is_count])

        at_zero = (np.clip(0.0, self.floor, self.ceiling) - center) ** power
        return np.asarray(past_hurdle + self.zero_chance * (at_zero - past_hurdle))

    def _count_moment(self, power: int, center: ndarray) -> ndarray:
        """Return the moment past the hurdle for a flat array of counts, a chunk at a time."""

        def of_chunk(chunk: slice) -> ndarray:
            part = self[chunk]
            return count_moment(
                part.knots, part.floor, part.ceiling, part.count_unit, center[chunk], power
            )

        chunks = [slice(first, first + _CHUNK_SIZE) for first in range(0, len(center), _CHUNK_SIZE)]
        return np.concatenate(map_in_threads(of_chunk, chunks))

    def split_at_zero(self) -> Self:
        """Rewrite distributions with a floor of 0 so that ``zero_chance`` holds all their zeros.

        Values that pass the hurdle can still be rounded or clipped to 0. That probability is moved
        into ``zero_chance``, and the new knots describe the positive values alone.
        """
        zero_chance = np.where(self.floor == 0, self.cdf(np.zeros(())), self.zero_chance)
        moved_share = (zero_chance - self.zero_chance) / np.maximum(1 - self.zero_chance, 1e-12)
        levels = moved_share[..., None] + (1 - moved_share[..., None]) * np.array(LEVELS)
        return replace(self, knots=interpolate(self.knots, levels), zero_chance=zero_chance)


def averaged(first: Marginals, second: Marginals, weight: ndarray) -> Marginals:
    """Combine two forecasts of non-negative rows by quantile averaging (Vincentization).

    This blends the demand model's forecast with the network's. The first forecast has the given
    weight (...), and supplies the floor, ceiling and count unit. The probabilities of a 0 are
    averaged by weight. The quantiles of the positive values are averaged by weight times the
    probability of a positive value, so that the mean is about the weighted mean of the two.
    """
    first = first.split_at_zero()
    second = second.split_at_zero()
    first_positive = weight * (1 - first.zero_chance)
    second_positive = (1 - weight) * (1 - second.zero_chance)
    first_share = (first_positive / np.maximum(first_positive + second_positive, 1e-300))[..., None]
    knots = first_share * first.knots + (1 - first_share) * second.knots
    zero_chance = (1 - first_positive - second_positive).clip(0, 1)
    return replace(first, knots=knots, zero_chance=zero_chance)


def mixture(parts: Marginals) -> Marginals:
    """Approximate the equal mixture (...) of the distributions (K, ...) along the first axis.

    This forecasts a new item from K similar series. The result has about the mixture's mean:
    rounding and clipping can move it by a few percent.
    """
    # The zeros are set apart as the mixture's hurdle. Where some component may be negative, the
    # mixture can have no hurdle, so the zeros stay among the values that are pooled.
    is_non_negative = np.asarray((parts.floor >= 0).all(axis=0))
    split = parts.split_at_zero()
    zero_chances = np.where(is_non_negative, split.zero_chance, 0.0)
    components = replace(
        parts,
        knots=np.where(is_non_negative[..., None], split.knots, parts.knots),
        zero_chance=np.where(is_non_negative, 0.0, parts.zero_chance),
    )

    # The components' quantiles are pooled, each weighted by its chance of passing the hurdle.
    weights = np.maximum(1 - zero_chances, 1e-12)
    draws = np.concatenate(np.moveaxis(components.quantiles(_POOLED_LEVELS), -1, 0))
    draw_weights = np.concatenate([weights] * len(_POOLED_LEVELS))
    knots = np.quantile(draws, LEVELS, axis=0, weights=draw_weights, method="inverted_cdf")
    limits = parts.floor.min(axis=0), parts.ceiling.max(axis=0), parts.count_unit.min(axis=0)
    pooled = Marginals.of(np.moveaxis(knots, 0, -1), 0.0, *limits)

    # A few knots follow a mixture only roughly, so they are scaled or shifted to give its mean.
    true_mean = np.average(components.mean(), axis=0, weights=weights)
    pooled_mean = pooled.mean()
    scaled = pooled.knots * (true_mean / _or_one(pooled_mean))[..., None]
    shifted = pooled.knots + (true_mean - pooled_mean)[..., None]
    knots = np.where(is_non_negative[..., None], scaled, shifted)
    return Marginals.of(knots, zero_chances.mean(axis=0), *limits)


def with_limited_tail(knots: ndarray, record_high: ndarray) -> ndarray:
    """Shorten the upper tail of knots (..., Q) where it goes beyond a series' highest value (...).

    A log scale and multiplicative effects make that tail so long that it can hold most of the mean.
    Up to ``record_high`` the data support it, so it is kept; infinity keeps it all. Beyond that, an
    upper knot may lie 1.5 times as far from the median as its mirror image below does, or as it
    would in a normal distribution with the lower side's spread if that is further. The outer knots
    may pass their limit by up to a tenth of its distance from the median.
    """
    median = knots[..., MEDIAN, None]
    lower_tail = median - knots[..., MEDIAN - 1 :: -1]
    # The normal tail is scaled to the distance from the median to the 10% quantile.
    normal_tail = lower_tail[..., 1:2] * SCORES[MEDIAN + 1 :] / SCORES[MEDIAN + 2]
    longest_tail = _MAX_TAIL_RATIO * np.maximum(lower_tail, normal_tail)
    limit = np.fmax(median + longest_tail, record_high[..., None])
    # The limit rises a little from knot to knot, so that a new highest value stays possible.
    limit = median + (limit - median) * np.linspace(1, 1.1, MEDIAN)
    upper_knots = np.minimum(knots[..., MEDIAN + 1 :], limit)
    return np.concatenate([knots[..., : MEDIAN + 1], upper_knots], axis=-1)


def _rounded(values: ndarray, unit: ndarray) -> ndarray:
    """Round values to whole multiples of the unit, wherever that is positive."""
    if not unit.any():
        return values
    return np.where(unit > 0, np.floor(values / _or_one(unit) + 0.5) * unit, values)


def _or_one(divisor: ndarray) -> ndarray:
    """Replace zeros with ones, so that the array can be divided by."""
    return np.where(divisor != 0, divisor, 1.0)
