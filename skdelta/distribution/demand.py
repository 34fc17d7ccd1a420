"""Forecast the distribution of noisy or intermittent demand, with no network.

The inputs are a series' recent values and the fitted effects on its mean. The steps are these:

1. The mean is a level times the effects. The level is simple exponential smoothing, averaged over
   five smoothing rates by their posterior probabilities (Bayesian model averaging).
2. Orders arrive as a Poisson process whose rate is uncertain by a gamma factor. That gives the
   probability of a sale, which is a step with at least one order.
3. The size of a sale lies between a gamma and a lognormal distribution, whose mean is the overall
   mean divided by the probability of a sale.

The rate of orders is the mean divided by an "order size", which serves only to set the probability
of a sale. Everything is fitted around the series' own one-step forecasts, by the method of moments:
the order size to the number of zeros, and the sizes of sales to their variance and their mean log.
The result is a hurdle distribution (``marginals``).

In shapes, R counts series, T the steps of history, H the steps ahead, Q the knots, and M the
memories. A memory is one over a smoothing rate. A dispersion is a squared coefficient of variation;
for the sizes of counts, it is the part beyond Poisson noise (see ``_size_variance``).
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import digamma, gammaincinv

from skdelta.distribution.marginals import Marginals
from skdelta.distribution.quantile_function import SCORES
from skdelta.networks.base import LEVELS
from skdelta.preprocessing.demand.levels import (
    MEMORIES,
    levels_at_memories,
    memory_log_likelihoods,
    winsorised,
)
from skdelta.preprocessing.demand.model import EffectsOnMean

# This is the prior dispersion of continuous sales. The prior of counts is Poisson noise.
_PRIOR_DISPERSION = 0.3
# A prior counts as at most this many sales.
_PRIOR_SALES = 2.0
# Counts with less than this share of a Poisson variance may also have fewer zeros than Poisson's.
_UNDERDISPERSED = 0.7
# It takes this many values to depart from the usual families of distributions.
_MIN_VALUES_FOR_SHAPE = 30
# A series has bulk orders if the 99.5% quantile of its sizes lies this many times as far above the
# median as the upper quartile does. For a lognormal distribution with a sigma of 1 the ratio is 13.
_BULK_RATIO = 20.0
# The variance of the level stops growing after this many memories ahead.
_DRIFT_MEMORIES = 2.0
# The knots of gamma and lognormal distributions are tabulated at these log dispersions.
_LOG_DISPERSIONS = np.linspace(np.log(1e-6), np.log(100), 200)


class DemandForecast(NamedTuple):
    """The demand model's forecast of some series."""

    marginals: Marginals  # (R, H) The distribution at each lead.
    level_share: ndarray  # (R,) The share of the variance from a level error that all leads share.


class _Level(NamedTuple):
    """A smoothed level. Its variances are multiples of the variance of one step's noise."""

    path: ndarray  # (R, T + 1) The level as it was known before each step.
    error_variance: ndarray  # (R,) The variance of the latest level's estimate.
    drift_variance: ndarray  # (R, H) The variance that the level gains up to each lead.


def forecast_demand(
    values: ndarray,
    effects: EffectsOnMean,
    count_unit: ndarray,
    ceiling: ndarray,
    memory_prior: ndarray,
) -> DemandForecast:
    """Forecast the distribution of demand at each lead.

    Parameters
    ----------
    values : ndarray of shape (R, T)
        The recent sales, with NaN where one is missing.
    effects : EffectsOnMean
        The factors by which dates and covariates multiply the mean, in the past (R, T) and ahead
        (R, H), and the variance (R, H) of the log of those ahead.
    count_unit : ndarray of shape (R,)
        Sales are whole multiples of this, or continuous where it is 0.
    ceiling : ndarray of shape (R,)
        The highest possible value, or infinity.
    memory_prior : ndarray of shape (M,)
        The prior probability of each of ``MEMORIES``.
    """
    is_observed = ~np.isnan(values)
    past_effects = effects.past * is_observed
    sales = winsorised(np.nan_to_num(values), past_effects)
    # Everything is worked out in units of the average sale, so no constant has the data's unit.
    scale = _average_sale(sales, count_unit)
    sales = sales / scale
    unit = count_unit[:, None] / scale

    level = _smooth_level(sales, past_effects, memory_prior, effects.ahead.shape[1])
    past_means = level.path[:, :-1] * past_effects
    means = np.maximum(level.path[:, -1:] * effects.ahead, 1e-12)

    squared_errors = _sum((sales - past_means) ** 2)
    n_observed = np.maximum(_sum(is_observed), 1)
    noise_variance = _relative_noise_variance(squared_errors, past_means, n_observed, unit)
    # One-step errors already include the error of the level. The further uncertainty of the mean
    # comes from the level's drift, from a very short history, and from the effects. The history's
    # term fades as 1 / n**2, since the usual 1 / n would count the error of the level twice. Both
    # variances below are (R, H), and are relative to the squared mean.
    level_variance = noise_variance * (level.drift_variance + 1 / n_observed**2)
    added_variance = (level_variance + effects.variance).clip(1e-9, 2)

    # An order is at least one unit, unless the counts are clearly steadier than Poisson counts.
    is_underdispersed = squared_errors < _UNDERDISPERSED * unit * _sum(past_means)
    is_underdispersed &= n_observed >= _MIN_VALUES_FOR_SHAPE
    order_size = _order_size(sales, past_means, is_observed)
    order_size = np.where(is_underdispersed, order_size, np.maximum(order_size, unit))

    sale_chance = _sale_chance(means, order_size, unit, added_variance)
    past_sizes = past_means / np.maximum(_sale_chance(past_means, order_size, unit, 1e-9), 1e-300)
    knots = _size_knots(sales, past_sizes, means / sale_chance, unit, added_variance)
    sizes = Marginals.of(
        scale[..., None] * knots,
        floor=0.0,
        ceiling=ceiling[:, None],
        count_unit=count_unit[:, None],
    )

    # Rounding moves the mean size a little. The probability of a sale is set to make up for that,
    # except where a sale is all but certain.
    may_be_zero = sale_chance < 1 - 1e-4
    zero_chance = (1 - scale * means / sizes.mean()).clip(0, 1) * may_be_zero
    marginals = replace(sizes, zero_chance=zero_chance)
    return DemandForecast(marginals, _level_share(level, noise_variance))


def _average_sale(sales: ndarray, count_unit: ndarray) -> ndarray:
    """Return the mean (R, 1) of the positive sales (R, T). With none, it is the count unit."""
    average = sales.clip(0).sum(axis=1) / np.maximum((sales > 0).sum(axis=1), 1)
    fallback = np.where(count_unit > 0, count_unit, 1e-300)
    return np.where(average > 0, average, fallback)[:, None]


def _smooth_level(sales: ndarray, effects: ndarray, memory_prior: ndarray, n_steps: int) -> _Level:
    """Smooth the sales (R, T) at every memory, and average the levels by posterior probability."""
    levels = levels_at_memories(sales, effects, MEMORIES)
    posterior = memory_prior * np.exp(memory_log_likelihoods(sales, effects, levels))
    posterior /= posterior.sum(axis=1, keepdims=True)
    path = np.einsum("rm,mrt->rt", posterior, np.array([smoothed.level for smoothed in levels]))

    # These are the variances of the local level model, at the smoothing rate 1 / memory.
    n_observed = np.maximum((effects > 0).sum(axis=1, keepdims=True), 1)
    error_variance = (posterior * np.maximum(1 / n_observed, 1 / MEMORIES)).sum(axis=1)
    n_drift_steps = np.minimum(np.arange(n_steps), _DRIFT_MEMORIES * MEMORIES[:, None])
    drift_variance = posterior @ (n_drift_steps / MEMORIES[:, None] ** 2)
    return _Level(path, error_variance, drift_variance)


def _relative_noise_variance(
    squared_errors: ndarray, past_means: ndarray, n_observed: ndarray, unit: ndarray
) -> ndarray:
    """Estimate the variance (R, 1) of the one-step errors over the squared mean, with a prior."""
    average = _sum(past_means) / n_observed
    prior_variance = np.where(unit > 0, unit * average, _PRIOR_DISPERSION * average**2)
    n_prior = _prior_size(n_observed)
    squared_means = _sum(past_means**2) + n_prior * average**2 + 1e-12
    return np.asarray((squared_errors + n_prior * prior_variance) / squared_means)


def _level_share(level: _Level, noise_variance: ndarray) -> ndarray:
    """Return the share (R,) of the forecast variance that is due to the level, for the copula."""
    mean_drift_variance = (noise_variance * level.drift_variance).mean(axis=1).clip(max=2)
    lasting_variance = noise_variance[:, 0] * level.error_variance + mean_drift_variance
    return np.asarray(lasting_variance / (noise_variance[:, 0] + lasting_variance + 1e-12))


def _order_size(sales: ndarray, means: ndarray, is_observed: ndarray) -> ndarray:
    """Find the order size (R, 1) at which Poisson arrivals give as many zeros as were observed.

    A step with a given mean (R, T) has no order with probability ``exp(-mean / order_size)``.
    """
    n_zeros = _sum(is_observed & (sales <= 0))
    means = np.where(is_observed, means, np.inf).astype(np.float32)
    # This is a bisection on the log of the size, to within half a percent.
    low = np.full(n_zeros.shape, -8.0)
    high = np.full(n_zeros.shape, 2.0)
    for _ in range(11):
        middle = (low + high) / 2
        expected_zeros = _sum(np.exp(-means / np.exp(middle, dtype=np.float32)))
        is_too_large = expected_zeros > n_zeros
        low = np.where(is_too_large, low, middle)
        high = np.where(is_too_large, middle, high)
    return np.where(n_zeros > 0, np.exp((low + high) / 2), 1e-9)


def _sale_chance(
    means: ndarray, order_size: ndarray, unit: ndarray, rate_variance: ndarray | float
) -> ndarray:
    """Return the probability of at least one order, in the shape of ``means``.

    The rate of orders is uncertain by a gamma factor with the variance ``rate_variance``, so their
    number is negative binomial.
    """
    chance = -np.expm1(-np.log1p(rate_variance * means / order_size) / rate_variance)
    # A sale is at least one unit, so a higher probability would give too high a mean.
    return np.minimum(chance, means / np.maximum(unit, 1e-30))


def _size_knots(
    sales: ndarray, past_sizes: ndarray, sizes: ndarray, unit: ndarray, added_variance: ndarray
) -> ndarray:
    """Return the knots (R, H, Q) of the size of a sale.

    ``past_sizes`` (R, T) and ``sizes`` (R, H) are the expected sizes in the past and ahead. A sale
    is one unit plus an excess, whose distribution lies between a gamma and a lognormal one.
    """
    is_sale = sales > 0
    poisson_share, dispersion = _size_variance(sales, is_sale, past_sizes, unit)
    excess = (sizes - unit).clip(1e-12)
    dispersion_ahead = dispersion + added_variance * (1 + dispersion)
    excess_dispersion = (poisson_share * unit + dispersion_ahead * sizes) / excess
    gamma, lognormal = (_look_up(table, excess_dispersion) for table in _standard_knots())

    ratios = np.where(is_sale & (past_sizes > 0), sales / (past_sizes + 1e-300), 1)
    # Rounding hides the skew of sales that average 20 units or fewer, so they are taken as gamma.
    has_fine_unit = unit < 0.05
    lognormal_weight = _lognormal_weight(ratios, is_sale, dispersion) * has_fine_unit
    relative_excess = gamma + lognormal_weight[..., None] * (lognormal - gamma)
    knots = unit[..., None] + excess[..., None] * relative_excess

    # Neither family fits ordinary sales with the odd bulk order, so these keep their own shape.
    may_have_bulk = (dispersion > 0.5) & (_sum(is_sale) >= _MIN_VALUES_FOR_SHAPE)
    candidates = np.flatnonzero(may_have_bulk)
    if len(candidates):
        empirical = np.nanquantile(np.where(is_sale, ratios, np.nan)[candidates], LEVELS, axis=1).T
        has_bulk = _has_bulk_orders(empirical)
        bulk_series = candidates[has_bulk]
        bulk_knots = _with_mean_of_one(empirical[has_bulk])[:, None] * sizes[bulk_series, :, None]
        knots[bulk_series] = np.maximum(bulk_knots, unit[bulk_series, :, None])
    return np.asarray(knots)


def _size_variance(
    sales: ndarray, is_sale: ndarray, past_sizes: ndarray, unit: ndarray
) -> tuple[ndarray, ndarray]:
    """Fit the variance of a sale's size to the past sales (R, T), by the method of moments.

    As in a negative binomial distribution, it has a linear and a quadratic part:

        variance = poisson_share * unit * excess + dispersion * excess * size

    The excess is the expected size less one unit, so the variance vanishes where every sale is a
    single unit. The linear part takes as much of the squared errors as it can, and the quadratic
    part the rest.

    Return ``poisson_share`` (R, 1), which is at most 1, and ``dispersion`` (R, 1).
    """
    n_sales = _sum(is_sale)
    past_excess = (past_sizes - unit).clip(0)
    squared_errors = _sum(is_sale * (sales - past_sizes) ** 2)

    # Each part is summed over the sales with a coefficient of 1, and a prior adds a few sales more.
    linear = _sum(is_sale * unit * past_excess)
    prior_linear = unit**2 + _PRIOR_SALES * linear / np.maximum(n_sales, 1) + 1e-12
    poisson_share = ((squared_errors + prior_linear) / (linear + prior_linear)).clip(0, 1)

    quadratic = _sum(is_sale * past_excess * past_sizes)
    prior_quadratic = _prior_size(n_sales) * quadratic / np.maximum(n_sales, 1) + 1e-12
    prior_dispersion = np.where(unit == 0, _PRIOR_DISPERSION, 0.0)
    beyond_poisson = (squared_errors - linear).clip(0) + prior_quadratic * prior_dispersion
    dispersion = (beyond_poisson / (quadratic + prior_quadratic)).clip(max=9)
    return poisson_share, dispersion


def _lognormal_weight(ratios: ndarray, is_sale: ndarray, dispersion: ndarray) -> ndarray:
    """Place each series (R, 1) between a gamma distribution, at 0, and a lognormal one, at 1.

    At the same dispersion, the two differ in the mean log of the ``ratios`` (R, T) of the sales to
    their expected sizes.
    """
    mean_log_ratio = _sum(np.log(ratios)) / np.maximum(_sum(is_sale), 1)
    variance = dispersion.clip(1e-3)
    if_gamma = digamma(1 / variance) + np.log(variance)
    if_lognormal = -np.log1p(variance) / 2
    return np.asarray(((mean_log_ratio - if_gamma) / (if_lognormal - if_gamma)).clip(0, 1))


def _has_bulk_orders(knots: ndarray) -> ndarray:
    """Flag the series (R,) whose knots (R, Q) have a far longer tail than a lognormal's."""
    median, upper_quartile, top = (knots[:, LEVELS.index(level)] for level in (0.5, 0.75, 0.995))
    return np.asarray(top - median > _BULK_RATIO * (upper_quartile - median))


def _with_mean_of_one(knots: ndarray) -> ndarray:
    """Stretch or shrink the three knots (R, Q) above the upper quartile, to give a mean of 1.

    Those three are the ones to move, since they follow a long tail only roughly.
    """
    body = np.minimum(knots, knots[:, LEVELS.index(0.75), None])
    body_mean = Marginals.of(body).mean()[:, None]
    full_mean = Marginals.of(knots).mean()[:, None]
    tail_factor = ((1 - body_mean) / (full_mean - body_mean)).clip(0.1)
    return np.asarray(body + (knots - body) * tail_factor)


@cache
def _standard_knots() -> tuple[ndarray, ndarray]:
    """Tabulate the knots of gamma and of lognormal variables of mean 1, a row per dispersion."""
    variance = np.exp(_LOG_DISPERSIONS)[:, None]
    gamma = variance * gammaincinv(1 / variance, LEVELS)
    lognormal = np.exp(np.sqrt(np.log1p(variance)) * SCORES)
    # Straight lines between the knots are not quite the curve, so the mean is set to 1 afterwards.
    gamma = gamma / Marginals.of(gamma, floor=0.0).mean()[:, None]
    lognormal = lognormal / Marginals.of(lognormal, floor=0.0).mean()[:, None]
    return gamma, lognormal


def _look_up(table: ndarray, dispersion: ndarray) -> ndarray:
    """Interpolate knots (R, H, Q) in a table of ``_standard_knots``, at the dispersions (R, H)."""
    log_dispersion = np.log(dispersion)
    return np.stack([np.interp(log_dispersion, _LOG_DISPERSIONS, knot) for knot in table.T], -1)


def _prior_size(n_values: ndarray) -> ndarray:
    """Return the number of values that the prior counts as.

    It falls as data come in, since a fixed prior would swamp the variance of a very steady series.
    """
    return np.asarray(_PRIOR_SALES**2 / np.maximum(n_values, _PRIOR_SALES))


def _sum(rows: ndarray) -> ndarray:
    """Sum an array (R, T) over time, to (R, 1)."""
    return np.asarray(rows.sum(axis=1, keepdims=True))
