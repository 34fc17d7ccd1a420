"""The predictive distribution of each row, from which every quantile, mean and path is read.

It is a hurdle distribution: a value is 0 with some chance, and otherwise follows a quantile
function. That function passes through knots at ``LEVELS``, and is linear in the normal score
between and beyond them, so that a normal distribution comes out exactly. Its values are rounded
if they are counts, and then kept between a floor and a ceiling.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri

from skdelta.networks.base import LEVELS, MEDIAN
from skdelta.runtime import map_in_threads

SCORES = ndtri(LEVELS)  # the normal score of each knot

_FARTHEST_SCORE = 9.0  # stands in for infinity
_PIECE_EDGES = np.array([-_FARTHEST_SCORE, *SCORES[1:-1], _FARTHEST_SCORE])
_LAST_COUNTED_SCORE = 5.5  # counts further out add nothing to a mean
_MOST_COUNTS = 40  # that are summed one by one; further up, rounding hardly moves a mean
_AT_ONCE = 8000  # distributions whose counts are summed, so that they stay in the cache
_POOLED_LEVELS = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True, eq=False)
class Marginals:
    """One distribution for each entry of an array. All fields have its shape, but ``knots``."""

    knots: ndarray  # (..., Q) the quantiles of the values that pass the hurdle
    zero_chance: ndarray  # of a 0 in place of such a value. Where it is positive, floor >= 0
    floor: ndarray
    ceiling: ndarray
    count_unit: ndarray  # values are whole multiples of it; 0 where they are continuous

    @classmethod
    def of(
        cls,
        knots: ndarray,
        zero_chance: ndarray | float = 0.0,
        floor: ndarray | float = -np.inf,
        ceiling: ndarray | float = np.inf,
        count_unit: ndarray | float = 0.0,
    ) -> Self:
        """Build the distributions from fields that only broadcast against each other."""
        others = zero_chance, floor, ceiling, count_unit
        return cls(knots, *(np.broadcast_to(field, knots.shape[:-1]) for field in others))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def map(self, rearrange: Callable[[ndarray], ndarray]) -> Self:
        """Rearrange the leading axes of every field in the same way."""
        return type(self)(*(rearrange(getattr(self, field.name)) for field in fields(self)))

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda field: field[index])

    def with_entries(self, index: Any, entries: Self) -> Self:
        """Copy the distributions, with those at the index replaced."""
        copy = self.map(np.array)
        for field in fields(self):
            getattr(copy, field.name)[index] = getattr(entries, field.name)
        return copy

    def quantile(self, level: ndarray | float) -> ndarray:
        """The quantile of each distribution, at one level for all or at one for each."""
        return self.quantiles(np.asarray(level)[..., None])[..., 0]

    def quantiles(self, levels: ndarray | Sequence[float]) -> ndarray:
        """The quantiles (..., L) at levels (L,), or at levels (..., L) of each one's own."""
        levels, zero_chance = np.asarray(levels, float), self.zero_chance[..., None]
        if not zero_chance.any():
            values = _interpolate(self.knots, levels)
        else:
            past_hurdle = (levels - zero_chance) / np.maximum(1 - zero_chance, 1e-300)
            is_zero = (levels <= zero_chance) & (zero_chance > 0)
            values = np.where(is_zero, 0.0, _interpolate(self.knots, past_hurdle))
        values = _rounded(values, self.count_unit[..., None])
        return np.minimum(np.maximum(values, self.floor[..., None]), self.ceiling[..., None])

    def cdf(self, values: ndarray) -> ndarray:
        """The chance that each entry is at most the given value."""
        unit = self.count_unit
        # The tolerance lets 3 units of 0.1 count as 0.3.
        rounds_up_from = (np.floor(values / _or_one(unit) + 1e-9) + 0.5) * unit
        score = self._score(np.where(unit > 0, rounds_up_from, values))[0]
        chance = self.zero_chance + (1 - self.zero_chance) * ndtr(score)
        return np.select([values < self.floor, values >= self.ceiling], [0.0, 1.0], chance)

    def mass(self, values: ndarray) -> ndarray:
        """The chance that each entry is exactly the given value."""
        just_below = values - np.maximum(1e-6 * self.count_unit, np.spacing(np.abs(values)))
        return np.asarray(self.cdf(values) - self.cdf(just_below))

    def log_density(self, values: ndarray) -> ndarray:
        """The log of the density of the continuous part. Counts have none."""
        score, slope = self._score(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log((1 - self.zero_chance) / (np.sqrt(2 * np.pi) * slope)) - score**2 / 2
        is_inside = (self.floor <= values) & (values <= self.ceiling)
        return np.where(is_inside & (slope > 0) & (self.count_unit == 0), logs, -np.inf)

    def mean(self) -> ndarray:
        # Moments are taken about the median, so that a large level costs no precision.
        median = self.quantile(0.5)
        return np.asarray(median + self._moment(1, median))

    def variance(self) -> ndarray:
        return self._moment(2, self.mean()).clip(0)

    def _moment(self, power: int, center: ndarray) -> ndarray:
        """The exact mean of ``(value - center) ** power``, for a power of 1 or 2."""
        moment, is_count = np.empty(self.floor.shape), self.count_unit > 0
        center = np.broadcast_to(center, moment.shape)
        if not is_count.all():
            moment[~is_count] = self[~is_count]._continuous_moment(power, center[~is_count])
        if is_count.any():
            counts, centers = self[is_count], center[is_count]
            parts = [np.s_[at : at + _AT_ONCE] for at in range(0, len(centers), _AT_ONCE)]
            moment[is_count] = np.concatenate(
                map_in_threads(lambda x: counts[x]._rounded_moment(power, centers[x]), parts)
            )
        zero = np.clip(0.0, self.floor, self.ceiling)
        return np.asarray(moment + self.zero_chance * ((zero - center) ** power - moment))

    def _rounded_moment(self, power: int, center: ndarray) -> ndarray:
        """The same moment of counts that pass the hurdle, for distributions along one axis."""
        ends = _interpolate(self.knots, ndtr([-_LAST_COUNTED_SCORE, _LAST_COUNTED_SCORE]))
        lowest, highest = ends.T.clip(self.floor, self.ceiling) / self.count_unit
        first = np.floor(lowest)
        last = np.minimum(np.ceil(highest), first + _MOST_COUNTS)
        counted = replace(self, ceiling=(last * self.count_unit).clip(self.floor, self.ceiling))
        moment = counted._count_moment(power, center, first, last)
        if (goes_on := highest > last).any():  # what lies beyond is taken as continuous
            moment[goes_on] += self[goes_on]._continuous_moment(power, center[goes_on])
            moment[goes_on] -= counted[goes_on]._continuous_moment(power, center[goes_on])
        return moment

    def _continuous_moment(self, power: int, center: ndarray) -> ndarray:
        """Integrate each linear piece against the normal density, between floor and ceiling."""
        low, high = (
            np.asarray(self._score(limit)[0]).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
            for limit in (self.floor, self.ceiling)
        )
        edges = _PIECE_EDGES.clip(low[..., None], high[..., None])
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        mass, first_moment = np.diff(ndtr(edges)), -np.diff(density)
        slope = np.diff(self.knots) / np.diff(SCORES)
        intercept = self.knots[..., :-1] - center[..., None] - slope * SCORES[:-1]
        if power == 1:
            pieces = intercept * mass + slope * first_moment
        else:
            second_moment = mass - np.diff(edges * density)
            pieces = intercept**2 * mass + 2 * intercept * slope * first_moment
            pieces += slope**2 * second_moment
        at_floor = np.where(low > -_FARTHEST_SCORE, self.floor - center, 0) ** power
        at_ceiling = np.where(high < _FARTHEST_SCORE, self.ceiling - center, 0) ** power
        return np.asarray(pieces.sum(axis=-1) + ndtr(low) * at_floor + ndtr(-high) * at_ceiling)

    def _count_moment(self, power: int, center: ndarray, first: ndarray, last: ndarray) -> ndarray:
        """Sum over the counts from ``first`` to ``last``, for distributions along one axis."""
        # Each step up from one count to the next adds its change times the chance of passing it.
        n_steps = np.nan_to_num(last - first).astype(int)
        rows = np.arange(len(center)).repeat(n_steps)
        unit, floor, ceiling, centers = (
            x.repeat(n_steps) for x in (self.count_unit, self.floor, self.ceiling, center)
        )
        counts = np.arange(len(rows)) + (first - n_steps.cumsum() + n_steps).repeat(n_steps)
        below, above = (
            (np.minimum(np.maximum(x * unit, floor), ceiling) - centers) ** power
            for x in (counts, counts + 1)
        )
        halfway, piece = (counts + 0.5) * unit, np.zeros(len(rows), np.int8)
        for knot in self.knots.T[1:-1]:
            piece += knot.repeat(n_steps) <= halfway
        places = rows * len(LEVELS) + piece
        score = _score_on_piece(
            self.knots.take(places), self.knots.take(places + 1), piece, halfway
        )[0]
        lowest = (first * self.count_unit).clip(self.floor, self.ceiling)
        passed = np.bincount(rows, (above - below) * ndtr(-score), len(center))
        return np.asarray((lowest - center) ** power + passed)

    def _score(self, values: ndarray) -> tuple[ndarray, ndarray]:
        return _normal_score(self.knots, values)

    def split_at_zero(self) -> Self:
        """Rewrite non-negative distributions so that ``zero_chance`` holds all their zeros."""
        zero_chance = np.where(self.floor == 0, self.cdf(np.zeros(())), self.zero_chance)
        share_of_knots = (zero_chance - self.zero_chance) / np.maximum(1 - self.zero_chance, 1e-12)
        levels = share_of_knots[..., None] + (1 - share_of_knots[..., None]) * np.array(LEVELS)
        return replace(self, knots=_interpolate(self.knots, levels), zero_chance=zero_chance)


def averaged(first: Marginals, second: Marginals, weight: ndarray) -> Marginals:
    """Combine two forecasts of non-negative rows by quantile averaging (Vincentization).

    The first has the given weight, and supplies the limits. The chances of a 0 are averaged, and
    so are the quantiles of the other values, so the mean is about the weighted mean of the two.
    """
    first, second = first.split_at_zero(), second.split_at_zero()
    shares = weight * (1 - first.zero_chance), (1 - weight) * (1 - second.zero_chance)
    share = (shares[0] / np.maximum(shares[0] + shares[1], 1e-300))[..., None]
    knots = share * first.knots + (1 - share) * second.knots
    return replace(first, knots=knots, zero_chance=(1 - shares[0] - shares[1]).clip(0, 1))


def mixture(parts: Marginals) -> Marginals:
    """Mix the distributions along the first axis in equal shares, keeping the mean."""
    is_non_negative = np.asarray((parts.floor >= 0).all(axis=0))
    # Where some part may be negative, the mixture has no hurdle, and the zeros stay with the rest.
    split = parts.split_at_zero()
    knots = np.where(is_non_negative[..., None], split.knots, parts.knots)
    sizes = replace(parts, knots=knots, zero_chance=parts.zero_chance * ~is_non_negative)
    zero_chances = split.zero_chance * is_non_negative
    weights = np.maximum(1 - zero_chances, 1e-12)
    draws = np.concatenate(np.moveaxis(sizes.quantiles(_POOLED_LEVELS), -1, 0))
    draw_weights = np.concatenate([weights] * len(_POOLED_LEVELS))
    knots = np.quantile(draws, LEVELS, axis=0, weights=draw_weights, method="inverted_cdf")
    limits = parts.floor.min(axis=0), parts.ceiling.max(axis=0), parts.count_unit.min(axis=0)
    mixed = Marginals.of(np.moveaxis(knots, 0, -1), 0.0, *limits)
    # A few knots follow a mixture only roughly, so they are moved to give its mean.
    wanted, reached = np.average(sizes.mean(), axis=0, weights=weights), mixed.mean()
    scaled = mixed.knots * (wanted / _or_one(reached))[..., None]
    knots = np.where(
        is_non_negative[..., None], scaled, mixed.knots + (wanted - reached)[..., None]
    )
    return Marginals.of(knots, zero_chances.mean(axis=0), *limits)


def with_limited_tail(knots: ndarray, record_high: ndarray) -> ndarray:
    """Shorten the upper tail of knots (..., Q) where it goes beyond a series' highest value.

    A log scale and multiplying effects make that tail so long that it can hold most of the mean.
    Up to the record the series itself bears it out. Beyond, it may be half as long again as the
    lower tail is, or as a normal one with the lower side's spread would be.
    """
    median = knots[..., MEDIAN, None]
    below = median - knots[..., MEDIAN - 1 :: -1]
    as_normal = below[..., 1:2] * SCORES[MEDIAN + 1 :] / SCORES[MEDIAN + 2]
    limit = np.fmax(median + 1.5 * np.maximum(below, as_normal), record_high[..., None])
    # Past the record the knots keep a slope, so that a new record stays possible.
    limit = median + (limit - median) * np.linspace(1, 1.1, MEDIAN)
    upper = np.minimum(knots[..., MEDIAN + 1 :], limit)
    return np.concatenate([knots[..., : MEDIAN + 1], upper], axis=-1)


def _interpolate(knots: ndarray, levels: ndarray) -> ndarray:
    """Evaluate the quantile functions (..., Q) at levels (L,) or (..., L)."""
    scores = ndtri(np.clip(levels, 1e-15, 1 - 1e-15))
    piece = np.searchsorted(SCORES[1:-1], scores, side="right")
    if piece.ndim == 1:  # the same pieces for all, which are far quicker to take
        start, end = knots[..., piece], knots[..., piece + 1]
    else:
        start, end = (np.take_along_axis(knots, piece + i, axis=-1) for i in (0, 1))
    return np.asarray(start + (end - start) * ((scores - SCORES[piece]) / np.diff(SCORES)[piece]))


def _normal_score(knots: ndarray, values: ndarray) -> tuple[ndarray, ndarray]:
    """Invert the quantile functions (..., Q): each value's normal score, and the slope there."""
    piece = (knots[..., 1:-1] <= np.asarray(values)[..., None]).sum(axis=-1)
    start, end = (np.take_along_axis(knots, piece[..., None] + i, -1)[..., 0] for i in (0, 1))
    return _score_on_piece(start, end, piece, values)


def _score_on_piece(
    start: ndarray, end: ndarray, piece: ndarray, values: ndarray
) -> tuple[ndarray, ndarray]:
    slope = (end - start) / np.diff(SCORES)[piece]
    with np.errstate(divide="ignore", invalid="ignore"):
        score = SCORES[piece] + (values - start) / slope
    return np.where((slope == 0) & (values == start), np.inf, score), slope


def _rounded(values: ndarray, unit: ndarray) -> ndarray:
    if not unit.any():
        return values
    return np.where(unit > 0, np.floor(values / _or_one(unit) + 0.5) * unit, values)


def _or_one(divisor: ndarray) -> ndarray:
    return np.where(divisor != 0, divisor, 1.0)
