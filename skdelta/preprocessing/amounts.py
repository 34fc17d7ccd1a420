"""What the values of a series say of its kind: amounts, small counts, and runs of zeros.

Every function takes rows (R, T) of values in the data's units, with NaN where one is missing.
"""

import numpy as np
from numpy import ndarray

_MOST_RETURNS = 0.05  # negative values for each positive one, in a series of sales
_LARGEST_MEAN_COUNT = 50  # units; the quantiles of larger counts are not rounded
_FEWEST_FOR_PACKS = 12  # sales, before a common divisor is more than chance
_LOG_CHANCE_OF_STOP = np.log(1e-3)  # a run of zeros that is less likely is not put down to chance
_PRIOR_ZEROS = 5.0  # that speak for zeros being independent of each other


def are_amounts(values: ndarray) -> ndarray:
    """Flag (R,) the rows that are never negative, but for the odd return."""
    n_positive, n_negative = (values > 0).sum(axis=1), (values < 0).sum(axis=1)
    n_allowed = np.maximum(_MOST_RETURNS * n_positive, n_positive > 2)
    return np.asarray((n_negative <= n_allowed) & (n_negative * np.nansum(values, axis=1) >= 0))


def count_units(values: ndarray) -> ndarray:
    """Find the unit (R,) of each row: 1 or the size of a pack, or 0 if it is no small count."""
    sizes = np.abs(np.nan_to_num(values))
    gaps = np.diff(np.sort(sizes, axis=1), axis=1, prepend=0)
    is_gap = gaps > 1e-9 * sizes.max(axis=1, keepdims=True)
    smallest_gap = gaps.min(axis=1, where=is_gap, initial=np.inf)
    average = sizes.sum(axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)

    def divides(unit: ndarray) -> ndarray:
        counts = sizes / unit[:, None]
        is_whole = (np.abs(counts - counts.round()) < 1e-6).all(axis=1)
        return np.asarray(is_whole & (average <= _LARGEST_MEAN_COUNT * unit))

    # A series that only ever sits at a level or two, such as a price, does not come in packs.
    n_changes = (np.abs(np.diff(values, axis=1)) > 0).sum(axis=1)
    has_packs = np.minimum(n_changes, (sizes > 0).sum(axis=1)) >= _FEWEST_FOR_PACKS
    has_packs &= divides(smallest_gap)
    return np.where(has_packs, smallest_gap, divides(np.ones(len(values))) & is_gap.any(axis=1))


def steps_since_stop(values: ndarray) -> ndarray:
    """Count (R,) the steps since the last sale, where the zeros since then are beyond chance.

    Chance is judged from the earlier zeros, by a two-state Markov chain and by their longest
    run. The count is 0 for a series that has not stopped, and T for one that never sold.
    """
    n_steps = values.shape[1]
    is_zero, is_sale = values == 0, np.abs(values) > 0
    n_since = np.where(is_sale.any(axis=1), is_sale[:, ::-1].argmax(axis=1), n_steps)
    is_earlier = np.arange(n_steps) < n_steps - n_since[:, None]
    n_zeros_since = (is_zero & ~is_earlier).sum(axis=1)

    zeros_so_far = (is_zero & is_earlier).cumsum(axis=1)
    run_so_far = zeros_so_far - np.maximum.accumulate(zeros_so_far * is_sale, axis=1)
    n_zeros, n_sales = zeros_so_far[:, -1], is_sale.sum(axis=1)
    n_repeated = (is_zero & is_earlier & (run_so_far > 1)).sum(axis=1)
    zero_chance = (n_zeros + 0.5) / (n_zeros + n_sales + 1)
    repeat_chance = (n_repeated + _PRIOR_ZEROS * zero_chance) / (n_zeros + _PRIOR_ZEROS)
    # The chance of a sale is itself an estimate, from so many sales: the run is beta-geometric.
    n_trials = n_sales + 1
    log_chance = -n_trials * np.log1p(-n_zeros_since * np.log(repeat_chance) / n_trials)
    is_unusual = (log_chance < _LOG_CHANCE_OF_STOP) & (n_zeros_since > 1.5 * run_so_far.max(axis=1))
    return np.asarray(n_since * (n_zeros_since >= 2) * (is_unusual | (n_sales == 0)))


def without_zeros_before_launch(values: ndarray) -> ndarray:
    """Read the first zeros of each row as missing, where they are beyond chance."""
    first = np.take_along_axis(values, np.isnan(values).argmin(axis=1, keepdims=True), axis=1)
    n_early = np.zeros(len(values), int)
    if (begins_at_zero := first[:, 0] == 0).any():
        n_early[begins_at_zero] = steps_since_stop(values[begins_at_zero, ::-1])
    n_early[n_early == values.shape[1]] = 0
    return np.where(np.arange(values.shape[1]) < n_early[:, None], np.nan, values)


def without_last(values: ndarray, n_steps: ndarray) -> ndarray:
    """Read the last so many (R,) steps of each row as missing."""
    return np.where(np.arange(values.shape[1])[::-1] < n_steps[:, None], np.nan, values)
