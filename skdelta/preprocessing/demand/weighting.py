"""Choose the demand weight, which is the demand model's share of each series' forecast.

The network has the rest. The demand model knows a level and effects, and nothing else. So:

- The weight is 0 where the noise is small, where the model's errors are autocorrelated, or where it
  explains less than the preparation for the network does.
- It is 1 where the network has nothing to add: where a level is steady under heavy noise, where a
  count's errors are no larger than the Poisson noise that no model can remove, or where so many
  values are 0 that a few quantiles say little about the mean.
- Elsewhere it is a half, since an even average of the two models is best.

Each condition holds to a degree from 0 to 1, so that the forecast never jumps with the data. A
product of degrees stands for "and", and their maximum for "or".

Shapes: R series, and M memories.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.levels import MEMORIES
from skdelta.preprocessing.demand.poisson import PoissonRegression

# Below this coefficient of variation, the network needs no help.
LEAST_NOISE = 0.15
# From this share of zeros on, the demand model stands alone.
SPARSE_SHARE = 0.35

# Between these numbers of values, a dispersion near 1 comes to be more than chance.
_VALUES_FOR_POISSON = 100, 200
# A level that is best averaged over this many steps hardly moves.
_STEADY_MEMORY = 200


class FitSetting(NamedTuple):
    """What the fit of some series needs to know, beside their values and the terms."""

    noise: ndarray  # (R,) The coefficient of variation that the network's preparation leaves.
    n_recent: int  # The number of latest steps over which the noise was measured.
    steps_in_year: int  # It is 0 if there are no dates.
    is_beyond_network: ndarray  # (R,) Whether a series has too few values for a network to read.
    count_unit: ndarray  # (R,) The unit of a small count, and 0 for any other series.
    signs: tuple[int, ...]  # The sign of each encoded covariate's effect; empty if none has one.


def choose_demand_weight(
    regression: PoissonRegression, memory_chances: ndarray, setting: FitSetting
) -> ndarray:
    """Return the demand weights (R,), given a fit and its posterior (R, M) over the memories."""
    n_observed = np.maximum(regression.is_observed.sum(axis=1), 1)
    n_sales = np.maximum((regression.sales > 0).sum(axis=1), 1)
    variation = _error_variation(regression, setting.n_recent)
    sparse = _sparse_degree(regression.sales, n_sales, n_observed)
    plain_noise = np.maximum(sparse, _poisson_degree(regression, n_observed, setting.count_unit))

    noisy = np.maximum(plain_noise, _ramp(variation, LEAST_NOISE, 0.25))
    # One standard error is allowed for, and a little more where the sales are sparse.
    correlation = regression.autocorrelation() - 1 / np.sqrt(n_sales) - 0.15 * sparse
    autocorrelated = _ramp(correlation, 0.2, 0.35)
    explains_less = _ramp(variation / setting.noise, 1.3, 1.6) * (1 - sparse)
    takes_part = noisy * (1 - autocorrelated) * (1 - explains_less)

    is_long_memory = np.minimum(_STEADY_MEMORY, n_observed[:, None] / 2) <= MEMORIES
    steady_chance = (memory_chances * is_long_memory).sum(axis=1)
    steady_under_noise = _ramp(steady_chance, 0.3, 0.8) * _ramp(variation, 0.2, 0.4)
    stands_alone = np.maximum(plain_noise, steady_under_noise)
    return np.where(setting.is_beyond_network, 1.0, takes_part * (1 + stands_alone) / 2)


def _error_variation(regression: PoissonRegression, n_recent: int) -> ndarray:
    """Return the root mean square (R,) of the latest one-step errors, relative to the level."""
    recent = np.s_[:, -n_recent:]
    effects = regression.effects()[recent]
    errors = regression.errors[recent]
    sales = errors + regression.means[recent]
    level = sales.sum(axis=1) / (effects.sum(axis=1) + 1e-12)
    n_observed = np.maximum(regression.is_observed[recent].sum(axis=1), 1)
    # An error on a lifted step, such as a promotion, counts in proportion to the lift.
    squares = ((errors / np.maximum(effects, 1)) ** 2).sum(axis=1)
    return np.asarray(np.sqrt(squares / n_observed) / level.clip(1e-12))


def _sparse_degree(sales: ndarray, n_sales: ndarray, n_observed: ndarray) -> ndarray:
    """Return the degree (R,) to which sales are often 0. It is 1 if they only go on and off."""
    often_zero = _ramp(1 - n_sales / n_observed, 0.1, SPARSE_SHARE)
    is_binary = ((sales == 0) | (sales == sales.max(axis=1)[:, None])).all(axis=1)
    return np.maximum(often_zero, is_binary & (n_sales < n_observed))


def _poisson_degree(
    regression: PoissonRegression, n_observed: ndarray, count_unit: ndarray
) -> ndarray:
    """Return the degree (R,) to which the errors are as large as a Poisson count's would be."""
    poisson_squares = regression.means.sum(axis=1) * count_unit / regression.average
    dispersion = np.vecdot(regression.errors, regression.errors) / (poisson_squares + 1e-12)
    near_one = _ramp(dispersion, 0.65, 0.8) * _ramp(dispersion, 1.35, 1.2)
    return np.asarray(near_one * _ramp(n_observed, *_VALUES_FOR_POISSON))


def _ramp(values: ndarray, start: float, end: float) -> ndarray:
    """Map the values linearly from 0 at ``start`` to 1 at ``end``, and clip them to that range."""
    return np.asarray((values - start) / (end - start)).clip(0, 1).astype(float)
