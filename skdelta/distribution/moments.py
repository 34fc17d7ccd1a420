"""Compute the first two moments of the quantile functions in ``quantile_function``.

Each function here returns ``E[(value - center) ** power]``, for a power of 1 or 2, where the value
is censored at a floor and a ceiling. Continuous values are integrated in closed form, from the
partial moments of the normal distribution. Counts are summed over their survival function.

The knots have the shape (N, Q) for N distributions. All other arrays, and the results, are (N,).
"""

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from skdelta.distribution.quantile_function import (
    SCORES,
    interpolate,
    normal_score,
    score_on_piece,
)

# This normal score stands in for infinity.
_FARTHEST_SCORE = 9.0
_PIECE_EDGES = np.array([-_FARTHEST_SCORE, *SCORES[1:-1], _FARTHEST_SCORE])
# Counts beyond this normal score are too unlikely to add anything to a mean.
_LAST_COUNTED_SCORE = 5.5
# At most this many counts are summed one by one. Further up, rounding hardly moves a mean.
_MAX_COUNTS = 40


def continuous_moment(
    knots: ndarray, floor: ndarray, ceiling: ndarray, center: ndarray, power: int
) -> ndarray:
    """Return the moment of continuous values, by integrating each linear piece exactly."""
    floor_score = _finite_score(knots, floor)
    ceiling_score = _finite_score(knots, ceiling)
    edges = _PIECE_EDGES.clip(floor_score[..., None], ceiling_score[..., None])

    # These are the integrals of 1 and of z against the normal density, over each piece.
    density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    mass = np.diff(ndtr(edges))
    first_moment = -np.diff(density)

    # On each piece, value - center = intercept + slope * z.
    slope = np.diff(knots) / np.diff(SCORES)
    intercept = knots[..., :-1] - center[..., None] - slope * SCORES[:-1]
    if power == 1:
        pieces = intercept * mass + slope * first_moment
    else:
        second_moment = mass - np.diff(edges * density)
        pieces = intercept**2 * mass + 2 * intercept * slope * first_moment
        pieces += slope**2 * second_moment

    # All the probability beyond a limit is a point mass at that limit.
    at_floor = np.where(floor_score > -_FARTHEST_SCORE, floor - center, 0) ** power
    at_ceiling = np.where(ceiling_score < _FARTHEST_SCORE, ceiling - center, 0) ** power
    return np.asarray(
        pieces.sum(axis=-1) + ndtr(floor_score) * at_floor + ndtr(-ceiling_score) * at_ceiling
    )


def _finite_score(knots: ndarray, values: ndarray) -> ndarray:
    scores, _ = normal_score(knots, values)
    return np.asarray(scores).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)


def count_moment(
    knots: ndarray, floor: ndarray, ceiling: ndarray, unit: ndarray, center: ndarray, power: int
) -> ndarray:
    """Return the moment of values that are rounded to whole multiples of ``unit``.

    The lowest counts are summed exactly, and any tail beyond them is treated as continuous.
    """
    extremes = interpolate(knots, ndtr([-_LAST_COUNTED_SCORE, _LAST_COUNTED_SCORE]))
    lowest, highest = extremes.T.clip(floor, ceiling) / unit
    first = np.floor(lowest)
    last = np.minimum(np.ceil(highest), first + _MAX_COUNTS)
    summed_up_to = (last * unit).clip(floor, ceiling)
    moment = _sum_over_counts(knots, floor, summed_up_to, unit, center, power, first, last)

    has_tail = highest > last
    if has_tail.any():
        # The tail adds the difference between censoring at the true ceiling and at the last count.
        knots, floor, center = knots[has_tail], floor[has_tail], center[has_tail]
        moment[has_tail] += continuous_moment(knots, floor, ceiling[has_tail], center, power)
        moment[has_tail] -= continuous_moment(knots, floor, summed_up_to[has_tail], center, power)
    return moment


def _sum_over_counts(
    knots: ndarray,
    floor: ndarray,
    ceiling: ndarray,
    unit: ndarray,
    center: ndarray,
    power: int,
    first: ndarray,
    last: ndarray,
) -> ndarray:
    """Return the moment of counts that lie from ``first`` to ``last``.

    With ``g(k)`` for the power of the deviation at a count of k, it is
    ``g(first) + sum((g(k + 1) - g(k)) * P(count > k))``. The terms of all the distributions are
    laid end to end in flat arrays.
    """
    n_terms = np.nan_to_num(last - first).astype(int)
    distribution = np.arange(len(center)).repeat(n_terms)
    counts = np.arange(len(distribution)) + (first - n_terms.cumsum() + n_terms).repeat(n_terms)
    term_unit = unit.repeat(n_terms)
    term_floor = floor.repeat(n_terms)
    term_ceiling = ceiling.repeat(n_terms)
    term_center = center.repeat(n_terms)

    def deviation_power(count: ndarray) -> ndarray:
        value = np.minimum(np.maximum(count * term_unit, term_floor), term_ceiling)
        return np.asarray((value - term_center) ** power)

    # A count exceeds k if the value before rounding lies above k + 1/2.
    halfway = (counts + 0.5) * term_unit
    piece = np.zeros(len(distribution), np.int8)
    for inner_knot in knots.T[1:-1]:
        piece += inner_knot.repeat(n_terms) <= halfway
    flat_index = distribution * len(SCORES) + piece
    score, _ = score_on_piece(knots.take(flat_index), knots.take(flat_index + 1), piece, halfway)

    terms = (deviation_power(counts + 1) - deviation_power(counts)) * ndtr(-score)
    lowest_value = (first * unit).clip(floor, ceiling)
    sums = np.bincount(distribution, terms, len(center))
    return np.asarray((lowest_value - center) ** power + sums)
