"""The Poisson regression, and the smoothing of its level."""

import numpy as np
from sklearn.linear_model import PoissonRegressor

from skdelta.preprocessing.demand.levels import smoothed_levels, winsorised
from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.effects.regression import Variances


def test_with_a_steady_level_it_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    columns = np.stack([rng.random(3000) < 0.2, rng.normal(size=3000)]).astype(np.float32)
    sales = rng.poisson(0.4 * np.exp([1.5, -0.4] @ columns)).astype(float)
    regression = PoissonRegression(sales[None], columns[None].copy(), np.arange(2))
    regression.fit(Variances(np.zeros(2), np.full(2, 10.0)), np.zeros(2))
    expected = PoissonRegressor(alpha=0).fit(columns.T, sales).coef_
    np.testing.assert_allclose(regression.coefficients[0], expected, atol=0.04)


def test_the_level_on_worked_values():
    # With a memory of 2, the sales count 1/2 and 1. The prior adds 2 of exposure at a level of 2.
    level = smoothed_levels(np.array([[4.0, 4]]), np.array([[1.0, 3]]), 2).level
    np.testing.assert_allclose(level[0], [2, (4 + 4) / (1 + 2), (2 + 4 + 4) / (0.5 + 3 + 2)])


def test_a_typo_is_capped_and_a_promotion_is_not():
    sales, effects = np.ones((1, 60)), np.ones((1, 60))
    sales[0, :2], effects[0, 0] = 900, 900
    assert winsorised(sales, effects)[0, 0] == 900
    assert winsorised(sales, effects)[0, 1] < 100
