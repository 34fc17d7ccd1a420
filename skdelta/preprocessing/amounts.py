"""Tell from its values whether a series is an amount or a small count, and if it has stopped.

An amount, such as sales, is never negative but for the odd return. A small count is a whole
multiple of some unit. A stop is a final run of zeros that is too long to be chance.

Every function takes the values (R, T) of R series in the data's units, with NaN where missing.
"""

import numpy as np
from numpy import ndarray

# An amount has at most this many negative values for each positive one.
_MOST_RETURNS = 0.05
# A small count averages at most this many units. The quantiles of larger counts are not rounded.
_LARGEST_MEAN_COUNT = 50
# It takes this many sales before a common divisor is more than chance.
_FEWEST_FOR_PACKS = 12
# A run of zeros whose log probability is below this is not put down to chance.
_LOG_CHANCE_OF_STOP = np.log(1e-3)
# A stop must also be this many times as long as any earlier run of zeros.
_LONGER_THAN_EARLIER = 1.5
# The prior that zeros are independent of each other counts as this many zeros.
_PRIOR_ZEROS = 5.0


def are_amounts(values: ndarray) -> ndarray:
    """Flag the series (R,) that are never negative, but for the odd return."""
    n_positive = (values > 0).sum(axis=1)
    n_negative = (values < 0).sum(axis=1)
    # One return is allowed once there are three sales.
    n_allowed = np.maximum(_MOST_RETURNS * n_positive, n_positive > 2)
    has_net_sales = (n_negative == 0) | (np.nansum(values, axis=1) >= 0)
    return np.asarray((n_negative <= n_allowed) & has_net_sales)


def count_units(values: ndarray) -> ndarray:
    """Return the unit (R,) of each series: 1, or the size of a pack, or 0 for no small count."""
    sizes = np.abs(np.nan_to_num(values))
    average = sizes.sum(axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)

    def is_small_count_of(unit: ndarray) -> ndarray:
        counts = sizes / unit[:, None]
        is_whole = (np.abs(counts - counts.round()) < 1e-6).all(axis=1)
        return np.asarray(is_whole & (average <= _LARGEST_MEAN_COUNT * unit))

    # The only size of pack that is tried is the smallest gap between two distinct values.
    gaps = np.diff(np.sort(sizes, axis=1), axis=1, prepend=0)
    is_gap = gaps > 1e-9 * sizes.max(axis=1, keepdims=True)
    smallest_gap = gaps.min(axis=1, where=is_gap, initial=np.inf)
    # A series that only ever sits at a level or two, such as a price, does not come in packs.
    n_changes = (np.abs(np.diff(values, axis=1)) > 0).sum(axis=1)
    has_packs = np.minimum(n_changes, (sizes > 0).sum(axis=1)) >= _FEWEST_FOR_PACKS
    has_packs &= is_small_count_of(smallest_gap)
    counts_singly = is_small_count_of(np.ones(len(values))) & is_gap.any(axis=1)
    return np.where(has_packs, smallest_gap, np.where(counts_singly, 1.0, 0.0))


def steps_since_stop(values: ndarray) -> ndarray:
    """Count the steps (R,) since the last sale, where the zeros since then are beyond chance.

    Chance is judged from the earlier zeros, by a two-state Markov chain and by their longest
    run. The count is 0 for a series that has not stopped, and T for one that never sold.
    """
    # A stop has two zeros at least, so a series with a sale in its last two steps needs no test.
    steps = np.zeros(len(values), np.int64)
    may_have_stopped = ~(np.abs(values[:, -2:]) > 0).any(axis=1)
    if may_have_stopped.any():
        steps[may_have_stopped] = _steps_since_stop(values[may_have_stopped])
    return steps


def _steps_since_stop(values: ndarray) -> ndarray:
    n_steps = values.shape[1]
    is_zero = values == 0
    is_sale = np.abs(values) > 0
    n_sales = is_sale.sum(axis=1)
    n_since = np.where(n_sales > 0, is_sale[:, ::-1].argmax(axis=1), n_steps)
    is_earlier = np.arange(n_steps) < n_steps - n_since[:, None]
    n_zeros_since = (is_zero & ~is_earlier).sum(axis=1)

    # The earlier steps give the chance that one zero follows another.
    is_earlier_zero = is_zero & is_earlier
    zeros_so_far = is_earlier_zero.cumsum(axis=1)
    run_so_far = zeros_so_far - np.maximum.accumulate(zeros_so_far * is_sale, axis=1)
    n_zeros = zeros_so_far[:, -1]
    n_repeated = (is_earlier_zero & (run_so_far > 1)).sum(axis=1)
    zero_chance = (n_zeros + 0.5) / (n_zeros + n_sales + 1)
    repeat_chance = (n_repeated + _PRIOR_ZEROS * zero_chance) / (n_zeros + _PRIOR_ZEROS)

    # That chance is itself an estimate from so many sales, so the run is about beta-geometric.
    n_trials = n_sales + 1
    log_chance = -n_trials * np.log1p(-n_zeros_since * np.log(repeat_chance) / n_trials)
    is_longest = n_zeros_since > _LONGER_THAN_EARLIER * run_so_far.max(axis=1)
    is_unusual = (log_chance < _LOG_CHANCE_OF_STOP) & is_longest
    has_stopped = (n_zeros_since >= 2) & (is_unusual | (n_sales == 0))
    return np.where(has_stopped, n_since, 0)


def without_zeros_before_launch(values: ndarray) -> ndarray:
    """Replace the first zeros of each series by NaN, where their run is beyond chance."""
    n_series, n_steps = values.shape
    first_value = values[np.arange(n_series), np.isnan(values).argmin(axis=1)]
    begins_at_zero = first_value == 0
    n_early = np.zeros(n_series, int)
    if begins_at_zero.any():
        # A launch is a stop in reversed time.
        n_early[begins_at_zero] = steps_since_stop(values[begins_at_zero, ::-1])
    # A series that has never sold keeps its zeros.
    n_early[n_early == n_steps] = 0
    return np.where(np.arange(n_steps) < n_early[:, None], np.nan, values)


def without_last(values: ndarray, n_steps: ndarray) -> ndarray:
    """Replace the last ``n_steps`` (R,) values of each series by NaN."""
    return np.where(np.arange(values.shape[1])[::-1] < n_steps[:, None], np.nan, values)
