"""Track the level of noisy sales by exponential smoothing, allowing for known effects.

The mean of a step is ``level * effect``. The level is the discounted sum of the earlier sales over
the discounted sum of their effects, as in the Poisson-gamma model of Harvey and Fernandes (1989):

    level[t] = sum(decay**k * sales[t - 1 - k]) / sum(decay**k * effects[t - 1 - k])

Here ``decay = 1 - 1 / memory``, so a memory is one over a smoothing rate. Both sums also get a weak
prior. At a step whose value is missing, the sales and the effects must both be 0.

Shapes: R series, T steps, and M memories.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

MEMORIES = np.array([1000.0, 200, 60, 20, 7])  # These are the candidates, in steps.

# A level starts from this many steps of average sales, so that it is never 0.
_PRIOR_STEPS = 1.0
# At most these shares of the sales and of the steps are typos. More would be real orders.
_TYPOS_PER_SALE = 0.02
_TYPOS_PER_STEP = 0.01
# A typo lies this many times as far from the median as the most extreme of the other values.
_TYPO_DISTANCE = 5.0
# A series with fewer values than this is taken to have no typos.
_FEWEST_FOR_TYPOS = 10
# The discounted sums within this many steps come from one small matrix product.
_CHUNK = 32


class Levels(NamedTuple):
    """The smoothed level before each step, and after the last. Both fields are (R, T + 1)."""

    level: ndarray
    exposure: ndarray  # The discounted sum of the effects is the evidence behind the level.


def discounted_sums(rows: ndarray, memory: float) -> ndarray:
    """Sum the steps before each step, discounting the older ones. (..., T) gives (..., T + 1)."""
    # A recursion takes one step at a time. So only the totals of whole chunks are carried forward
    # by recursion, and the sums within the chunks are a matrix product, which is much faster.
    *shape, n_steps = rows.shape
    n_chunks = n_steps // _CHUNK + 1
    decay = 1 - 1 / memory
    discounts = _discounts(memory, rows.dtype)
    padded = np.zeros((*shape, n_chunks * _CHUNK), rows.dtype)
    padded[..., 1 : n_steps + 1] = rows
    chunks = padded.reshape(-1, _CHUNK)

    # The offset keeps long runs of 0 from decaying to subnormal numbers, which are slow.
    totals = (chunks @ discounts[:, -1].copy()).reshape(-1, n_chunks) + 1e-12
    carried = lfilter([decay], [1, -(decay**_CHUNK)], totals)
    padded.reshape(-1, n_chunks, _CHUNK)[:, 1:, 0] += carried[:, :-1].astype(rows.dtype)
    sums = (chunks @ discounts).reshape(padded.shape)
    return np.asarray(sums[..., : n_steps + 1])


@cache
def _discounts(memory: float, dtype: np.dtype) -> ndarray:
    """Tabulate what is left of each step of a chunk (the rows) at each later step (the columns)."""
    lags = np.arange(_CHUNK) - np.arange(_CHUNK)[:, None]
    return np.triu((1 - 1 / memory) ** np.abs(lags)).astype(dtype)


def smoothed_levels(sales: ndarray, effects: ndarray, memory: float) -> Levels:
    """Smooth the level of sales (R, T) that are subject to effects (R, T), with one memory."""
    return levels_at_memories(sales, effects, [memory])[0]


def levels_at_memories(sales: ndarray, effects: ndarray, memories: Iterable[float]) -> list[Levels]:
    """Smooth the level of sales (R, T) that are subject to effects (R, T), once for each memory."""
    total_effect = effects.sum(axis=1, keepdims=True)
    average_level = sales.sum(axis=1, keepdims=True).clip(0) / (total_effect + 1e-30)
    n_observed = np.maximum((effects > 0).sum(axis=1, keepdims=True), 1)
    prior_exposure = (_PRIOR_STEPS * total_effect / n_observed).astype(sales.dtype) + 1e-30
    sales_and_effects = np.stack([sales, effects])
    has_returns = (sales < 0).any()

    levels = []
    for memory in memories:
        sold, exposure = discounted_sums(sales_and_effects, memory)
        if has_returns:
            sold = sold.clip(0)
        exposure = exposure + prior_exposure
        levels.append(Levels((sold + prior_exposure * average_level) / exposure, exposure))
    return levels


def memory_log_likelihoods(sales: ndarray, effects: ndarray, levels: list[Levels]) -> ndarray:
    """Return the log-likelihood (R, M) of each of the levels, from its one-step errors.

    The errors are taken to be normal with an unknown scale. Each series' best level gets 0.
    """
    # Each step is weighted by one over the variance of its error, up to a constant.
    relative = relative_effects(effects)
    weights = (effects > 0) / ((relative + 0.1) * (relative + 1))
    squares_by_memory = []
    for smoothed in levels:
        errors = sales - effects * smoothed.level[:, :-1]
        squares_by_memory.append(np.vecdot(weights * errors, errors))
    squares = np.stack(squares_by_memory, axis=1) + 1e-30
    n_observed = (effects > 0).sum(axis=1, keepdims=True)
    return np.asarray(-n_observed / 2 * np.log(squares / squares.min(axis=1, keepdims=True)))


def relative_effects(effects: ndarray) -> ndarray:
    """Scale the effects (R, T) of each series so that they average 1 over its observed steps."""
    n_observed = np.maximum((effects > 0).sum(axis=1, keepdims=True), 1).astype(effects.dtype)
    return np.asarray(effects * n_observed / (effects.sum(axis=1, keepdims=True) + 1e-30))


def winsorised(sales: ndarray, effects: ndarray) -> ndarray:
    """Clip the few sales (R, T) that lie far beyond all others, allowing for their effects."""
    is_observed = effects > 0
    n_observed = is_observed.sum(axis=1, keepdims=True)
    n_sales = (sales > 0).sum(axis=1, keepdims=True)
    n_typos = np.minimum(_TYPOS_PER_SALE * (n_sales - 1), _TYPOS_PER_STEP * n_observed)
    n_typos = np.ceil(n_typos.clip(0)).astype(int) * (n_observed >= _FEWEST_FOR_TYPOS)

    # The lowest and the highest are taken after the possible typos have been left out.
    ordered = np.sort(np.where(is_observed, sales / (effects + 1e-30), np.inf), axis=1)
    ranks = np.hstack([n_typos, n_observed // 2, n_observed - 1 - n_typos]).clip(0)
    order_statistics = np.nan_to_num(np.take_along_axis(ordered, ranks, axis=1), posinf=0)
    lowest, median, highest = order_statistics.T[..., None]

    # On a quiet step, one ordinary sale is large for its effects, and is still no typo.
    at_least_average = np.maximum(effects, effects.mean(axis=1, keepdims=True))
    floor = (median + _TYPO_DISTANCE * (lowest - median)) * effects
    ceiling = (median + _TYPO_DISTANCE * (highest - median)) * at_least_average
    return sales.clip(floor, ceiling)
