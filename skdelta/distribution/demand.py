"""The distribution of noisy demand, from its recent values and the effects on its mean.

The mean is a smoothed level times the effects. Whether there is a sale follows a compound Poisson
process, and the size of a sale lies between a gamma and a lognormal distribution. The chance of a
sale, the spread of the sizes and their skew are all measured on the series' own one-step errors.

Shapes: R tracks, T steps of history, H steps ahead, and Q knots.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import digamma, gammaincinv

from skdelta.distribution.marginals import SCORES, Marginals
from skdelta.networks.base import LEVELS
from skdelta.preprocessing.demand.model import EffectsOnMean
from skdelta.preprocessing.demand.poisson import (
    MEMORIES,
    levels_at_memories,
    memory_log_likelihoods,
    winsorised,
)

# The prior for the squared coefficient of variation of a sale's size counts as two sales.
_PRIOR_DISPERSION, _PRIOR_SALES = 0.3, 2.0
_UNDERDISPERSED = 0.7  # of a Poisson count's variance, below which zeros may be rarer too
_FEWEST_FOR_SHAPE = 30  # values, before they overrule the usual distributions
_BULKY = 20.0  # the top size over the upper quartile, from the median; a wide lognormal has 14
_DRIFT_MEMORIES = 2.0  # the level's variance stops growing after so many memories
_LOG_DISPERSIONS = np.linspace(np.log(1e-6), np.log(100), 200)


class DemandForecast(NamedTuple):
    marginals: Marginals  # (R, H)
    level_share: ndarray  # (R,) of the variance, from an error in the level that all steps share


class _Level(NamedTuple):
    """The variances are relative to the level's square."""

    path: ndarray  # (R, T + 1) as it was known before each step
    error_variance: ndarray  # (R,) of the latest one, over the variance of one step's noise
    drift_variance: ndarray  # (R, H) that it gains by each step ahead, likewise


def forecast_demand(
    values: ndarray,
    effects: EffectsOnMean,
    count_unit: ndarray,
    ceiling: ndarray,
    memory_prior: ndarray,
) -> DemandForecast:
    """Forecast from values (R, T): whole multiples of any ``count_unit`` (R,), up to a ceiling."""
    is_observed = ~np.isnan(values)
    past_effects = effects.past * is_observed
    sales = winsorised(np.nan_to_num(values), past_effects)
    # All is worked out in units of the average sale, so that no constant has the data's unit.
    scale = sales.clip(0).sum(axis=1) / np.maximum((sales > 0).sum(axis=1), 1)
    scale = np.where(scale > 0, scale, np.where(count_unit > 0, count_unit, 1e-300))[:, None]
    sales, unit = sales / scale, count_unit[:, None] / scale

    level = _smooth_level(sales, past_effects, memory_prior, effects.ahead.shape[1])
    past_means = level.path[:, :-1] * past_effects
    means = np.maximum(level.path[:, -1:] * effects.ahead, 1e-12)
    squared_errors = _sum((sales - past_means) ** 2)
    n_observed = np.maximum(_sum(is_observed), 1)
    average = _sum(past_means) / n_observed
    prior_variance = np.where(unit > 0, unit * average, _PRIOR_DISPERSION * average**2)
    n_prior = _prior_size(n_observed)
    noise_variance = (squared_errors + n_prior * prior_variance) / (
        _sum(past_means**2) + n_prior * average**2 + 1e-12
    )
    # One-step errors already hold the error of the level. This is what comes on top of them.
    level_variance = noise_variance * (level.drift_variance + 1 / n_observed**2)
    added_variance = (level_variance + effects.variance).clip(1e-9, 2)

    is_underdispersed = (squared_errors < _UNDERDISPERSED * unit * _sum(past_means)) & (
        n_observed >= _FEWEST_FOR_SHAPE
    )
    order_size = _order_size(sales, past_means, is_observed)
    order_size = np.where(is_underdispersed, order_size, np.maximum(order_size, unit))
    sale_chance = _sale_chance(means, order_size, unit, added_variance)
    past_sizes = past_means / np.maximum(_sale_chance(past_means, order_size, unit, 1e-9), 1e-300)
    knots = _size_knots(sales, past_sizes, means / sale_chance, unit, added_variance)

    lasting_variance = noise_variance[:, 0] * level.error_variance + (
        noise_variance * level.drift_variance
    ).mean(axis=1).clip(max=2)
    level_share = lasting_variance / (noise_variance[:, 0] + lasting_variance + 1e-12)
    sizes = Marginals.of(scale[..., None] * knots, 0.0, 0.0, ceiling[:, None], count_unit[:, None])
    # Rounding moves the mean size a little. The chance of a sale makes up for that.
    zero_chance = (1 - scale * means / sizes.mean()).clip(0, 1) * (sale_chance < 1 - 1e-4)
    return DemandForecast(replace(sizes, zero_chance=zero_chance), level_share)


def _smooth_level(sales: ndarray, effects: ndarray, memory_prior: ndarray, n_steps: int) -> _Level:
    """Average the levels of all memories, each by its posterior probability."""
    levels = levels_at_memories(sales, effects, MEMORIES)
    posterior = memory_prior * np.exp(memory_log_likelihoods(sales, effects, levels))
    posterior /= posterior.sum(axis=1, keepdims=True)
    path = np.einsum("rm,mrt->rt", posterior, np.array([smoothed.level for smoothed in levels]))
    # These are the local level model's variances, at the smoothing rate 1 / memory.
    n_observed = np.maximum((effects > 0).sum(axis=1, keepdims=True), 1)
    error_variance = (posterior * np.maximum(1 / n_observed, 1 / MEMORIES)).sum(axis=1)
    drift = np.minimum(np.arange(n_steps), _DRIFT_MEMORIES * MEMORIES[:, None])
    return _Level(path, error_variance, posterior @ (drift / MEMORIES[:, None] ** 2))


def _order_size(sales: ndarray, means: ndarray, is_observed: ndarray) -> ndarray:
    """Find the order size (R, 1) at which Poisson arrivals give as many zeros as were seen."""
    n_zeros = _sum(is_observed & (sales <= 0))
    low, high = np.full(n_zeros.shape, -8.0), np.full(n_zeros.shape, 2.0)
    means = np.where(is_observed, means, np.inf).astype(np.float32)
    for _ in range(11):  # a bisection on its log, to within half a percent
        middle = (low + high) / 2
        is_too_large = _sum(np.exp(-means / np.exp(middle, dtype=np.float32))) > n_zeros
        low, high = np.where(is_too_large, low, middle), np.where(is_too_large, middle, high)
    return np.where(n_zeros > 0, np.exp((low + high) / 2), 1e-9)


def _sale_chance(
    means: ndarray, order_size: ndarray, unit: ndarray, rate_variance: ndarray | float
) -> ndarray:
    """The chance of at least one order, when their rate is uncertain by a gamma factor."""
    chance = -np.expm1(-np.log1p(rate_variance * means / order_size) / rate_variance)
    return np.minimum(chance, means / np.maximum(unit, 1e-30))  # since a sale is a unit at least


def _size_knots(
    sales: ndarray, past_sizes: ndarray, sizes: ndarray, unit: ndarray, added_variance: ndarray
) -> ndarray:
    """The knots (R, H, Q) of a sale's size, whose mean is ``sizes``.

    A sale is one unit plus an excess. As in a negative binomial, the variance of the excess has a
    Poisson part, which grows with it, and a part that grows with its square.
    """
    is_sale = sales > 0
    past_excess, excess = (past_sizes - unit).clip(0), (sizes - unit).clip(1e-12)
    squared_errors = _sum(is_sale * (sales - past_sizes) ** 2)
    if_poisson = _sum(is_sale * unit * past_excess)
    prior_errors = unit**2 + _PRIOR_SALES * if_poisson / np.maximum(_sum(is_sale), 1) + 1e-12
    poisson_share = ((squared_errors + prior_errors) / (if_poisson + prior_errors)).clip(0, 1)
    squares = _sum(is_sale * past_excess * past_sizes)
    prior = _prior_size(_sum(is_sale)) * squares / np.maximum(_sum(is_sale), 1) + 1e-12
    beyond_poisson = (squared_errors - if_poisson).clip(0) + prior * _PRIOR_DISPERSION * (unit == 0)
    dispersion = (beyond_poisson / (squares + prior)).clip(max=9)

    dispersion_ahead = dispersion + added_variance * (1 + dispersion)
    relative_variance = (poisson_share * unit + dispersion_ahead * sizes) / excess
    gamma, lognormal = (
        np.stack([np.interp(np.log(relative_variance), _LOG_DISPERSIONS, x) for x in table.T], -1)
        for table in _standard_knots()
    )
    # The mean log ratio tells the two apart. Rounding hides it in small counts, which are gamma.
    ratios = np.where(is_sale & (past_sizes > 0), sales / (past_sizes + 1e-300), 1)
    observed = _sum(np.log(ratios)) / np.maximum(_sum(is_sale), 1)
    variance = dispersion.clip(1e-3)
    if_gamma, if_lognormal = digamma(1 / variance) + np.log(variance), -np.log1p(variance) / 2
    lognormal_weight = ((observed - if_gamma) / (if_lognormal - if_gamma)).clip(0, 1)
    standard = gamma + (lognormal_weight * (unit < 0.05))[..., None] * (lognormal - gamma)
    knots = unit[..., None] + excess[..., None] * standard

    # Neither fits ordinary sales with the odd bulk order. These keep the shape of their own sizes.
    may_be_bulky = (dispersion > 0.5) & (_sum(is_sale) >= _FEWEST_FOR_SHAPE)
    if len(suspects := np.flatnonzero(may_be_bulky)):
        own = np.nanquantile(np.where(is_sale, ratios, np.nan)[suspects], LEVELS, axis=1).T
        median, upper_quartile, top = (own[:, LEVELS.index(x)] for x in (0.5, 0.75, 0.995))
        is_bulky = top - median > _BULKY * (upper_quartile - median)
        bulky = suspects[is_bulky]
        shaped = _with_mean_of_one(own[is_bulky])[:, None] * sizes[bulky, :, None]
        knots[bulky] = np.maximum(shaped, unit[bulky, :, None])
    return np.asarray(knots)


def _with_mean_of_one(knots: ndarray) -> ndarray:
    """Stretch the top three knots (R, Q), which follow a long tail only roughly, to a mean of 1."""
    body = np.minimum(knots, knots[:, LEVELS.index(0.75), None])
    of_body, of_all = (Marginals.of(x).mean()[:, None] for x in (body, knots))
    return np.asarray(body + (knots - body) * ((1 - of_body) / (of_all - of_body)).clip(0.1))


@cache
def _standard_knots() -> tuple[ndarray, ndarray]:
    """Tabulate the knots of gamma and lognormal variables of mean 1, by their variance."""
    variance = np.exp(_LOG_DISPERSIONS)[:, None]
    gamma = variance * gammaincinv(1 / variance, LEVELS)
    lognormal = np.exp(np.sqrt(np.log1p(variance)) * SCORES)
    # Lines between the knots are not quite the curve, so the mean is set to 1 again.
    gamma, lognormal = (x / Marginals.of(x, floor=0.0).mean()[:, None] for x in (gamma, lognormal))
    return gamma, lognormal


def _prior_size(n_values: ndarray) -> ndarray:
    """Say how many values the prior counts as. It fades, or it would swamp a small noise."""
    return np.asarray(_PRIOR_SALES**2 / np.maximum(n_values, _PRIOR_SALES))


def _sum(rows: ndarray) -> ndarray:
    return np.asarray(rows.sum(axis=1, keepdims=True))
