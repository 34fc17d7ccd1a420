import numpy as np
import pandas as pd
from scipy.stats import norm

from skdelta.forecasting.prediction.skpro_distribution import QuantileDistribution
from skdelta.networks.base import LEVELS


def test_normal_quantiles_give_a_normal_distribution():
    knots = norm.ppf(LEVELS, 5, 2)[None, None]
    distribution = QuantileDistribution(
        knots, np.full((1, 1), -np.inf), pd.Index([0]), pd.Index(["y"])
    )
    point = pd.DataFrame({"y": [12.0]})
    actual = (
        distribution.mean(),
        distribution.var(),
        distribution.cdf(point),
        distribution.pdf(point),
        distribution.energy(),
    )
    expected = 5, 4, norm.cdf(12, 5, 2), norm.pdf(12, 5, 2), 4 / np.pi**0.5
    np.testing.assert_allclose(np.ravel(actual), expected, rtol=1e-3)
