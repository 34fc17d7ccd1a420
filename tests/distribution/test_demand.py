"""From long samples of known distributions, the demand model finds those distributions."""

import numpy as np
import pytest
from scipy import stats

from skdelta.distribution.demand import forecast_demand
from skdelta.preprocessing.demand.model import EffectsOnMean

LEVELS = [0.1, 0.5, 0.9, 0.97]


@pytest.mark.parametrize(
    ("distribution", "unit"),
    [
        (stats.poisson(0.2), 1),
        (stats.poisson(6), 1),
        (stats.nbinom(0.5, 0.1), 1),
        (stats.binom(4, 0.6), 1),
        (stats.gamma(1.5, scale=30), 0),
        (stats.lognorm(0.9, scale=30), 0),
    ],
    ids=lambda x: getattr(getattr(x, "dist", None), "name", None),
)
def test_the_demand_model_recovers_a_known_distribution(distribution, unit):
    values = distribution.rvs((20, 1500), random_state=0).astype(float)
    effects = EffectsOnMean(np.ones(values.shape), np.ones((20, 1)), np.zeros((20, 1)))
    limits = np.full(20, float(unit)), np.full(20, np.inf)
    marginals = forecast_demand(values, effects, *limits, np.full(5, 0.2)).marginals
    assert marginals.mean().mean() == pytest.approx(distribution.mean(), rel=0.04)
    assert marginals.variance().mean() == pytest.approx(distribution.var(), rel=0.2)
    quantiles = np.median(marginals.quantiles(LEVELS), axis=(0, 1))
    np.testing.assert_allclose(quantiles, distribution.ppf(LEVELS), rtol=0.12, atol=unit)
