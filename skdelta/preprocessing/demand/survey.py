"""Measure how noisy each series' latest values are, to tell which ones need the demand model.

The noise is a coefficient of variation. It is estimated from the differences between values, so
that a moving level or a season does not count as noise.

A pair is one column of one series. Shapes: R pairs, and T steps.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin, in_original_order
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.demand.weighting import LEAST_NOISE, SPARSE_SHARE
from skdelta.runtime import map_in_threads

# Fewer values than this say too little about the noise.
_FEWEST_VALUES = 10
# A pair that is mostly closed is scattered if it stays open for fewer steps than this on average.
_SHORT_OPENING = 4


class Survey(NamedTuple):
    """What the latest values of some pairs are like. Each field is (R,)."""

    noise: ndarray  # The coefficient of variation, or 0 if the values are not amounts.
    is_slow: ndarray  # Whether the values are often 0, or are noisy small counts.
    is_short: ndarray  # Whether they are amounts, but too few to show their noise.
    is_scattered: ndarray  # Whether they are amounts of a pair that is open only on the odd day.

    def with_noise_of(self, positions: ndarray, adjusted: Sales) -> "Survey":
        """Measure the noise again at some positions of this survey, on adjusted values.

        The ``adjusted`` panel holds just the pairs at those positions, in their order.
        """
        origins = adjusted.ends(np.arange(len(positions)))
        length = max(int(adjusted.panel.lengths.max()), 2)
        noise = self.noise.copy()
        for pairs in blocks_by_origin(origins, length):
            values = adjusted.values_before(pairs, origins[pairs], length)
            is_sales = self.noise[positions[pairs]] > 0
            noise[positions[pairs]] = is_sales * _relative_noise(values, adjusted.layout.sp)
        return self._replace(noise=noise)


def survey(sales: Sales, pairs: ndarray) -> Survey:
    """Describe the latest values of some pairs (R,), a block at a time."""
    origins = sales.ends(pairs)
    length = max(min(sales.layout.n_recent, int(sales.panel.lengths.max())), 2)

    def survey_block(positions: ndarray) -> Survey:
        ticks = origins[positions, None] + np.arange(-length, 0)
        values = sales.values_at(pairs[positions], ticks)
        is_closed = sales.is_closed(pairs[positions], ticks)
        return _survey_values(values, is_closed, sales.layout.sp)

    blocks = blocks_by_origin(origins, length)
    parts = map_in_threads(survey_block, blocks)
    return Survey(*(in_original_order(blocks, list(field)) for field in zip(*parts, strict=True)))


def _survey_values(values: ndarray, is_closed: ndarray, sp: int) -> Survey:
    """Describe values (R, T), given where they are closed (R, T) and their seasonal period."""
    is_amount = amounts.are_amounts(values)
    is_observed = ~np.isnan(values)
    is_sales = is_amount & (is_observed.sum(axis=1) >= _FEWEST_VALUES)
    is_open = is_observed & ~is_closed
    n_open = is_open.sum(axis=1)
    values = np.where(is_closed, np.nan, values)
    noise = is_sales * _relative_noise(values, sp)

    is_slow = is_sales & ((values == 0).sum(axis=1) > SPARSE_SHARE * n_open)
    is_undecided = (noise > LEAST_NOISE) & ~is_slow
    is_slow[is_undecided] = amounts.count_units(values[is_undecided]) > 0

    n_openings = (is_closed[:, :-1] & is_open[:, 1:]).sum(axis=1)
    is_mostly_closed = is_closed.sum(axis=1) > n_open
    is_scattered = is_amount & is_mostly_closed & (_SHORT_OPENING * n_openings > n_open)
    is_short = is_amount & (n_open < _FEWEST_VALUES) & (n_open > 0)
    return Survey(noise, is_slow, is_short, is_scattered)


def _relative_noise(values: ndarray, sp: int) -> ndarray:
    """Estimate the coefficient of variation (R,) of values (R, T) from their differences.

    The variance is half the mean squared difference, over one step or one season if that is less.
    """
    # The values are scaled first, so that their squares cannot overflow.
    values = values / np.fmax.reduce(np.abs(values), axis=1, initial=1e-300, keepdims=True)
    lags = {1, sp} if 2 * sp <= values.shape[1] else {1}
    variance = np.full(len(values), np.inf)
    for lag in lags:
        variance = np.fmin(variance, _observed_mean((values[:, lag:] - values[:, :-lag]) ** 2) / 2)
    deviation = np.sqrt(np.where(variance < np.inf, variance, 0))
    return np.asarray(deviation / np.fmax(_observed_mean(values), 1e-9))


def _observed_mean(values: ndarray) -> ndarray:
    """Average each row without its NaN. A row of nothing else gives NaN, with no warning."""
    is_observed = ~np.isnan(values)
    count = is_observed.sum(axis=1)
    return np.asarray(values.sum(axis=1, where=is_observed) / np.where(count > 0, count, np.nan))
