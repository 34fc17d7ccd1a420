import numpy as np
import pandas as pd
from scipy.stats import norm

from skdelta.forecasting.prediction.skpro_distribution import QuantileDistribution
from skdelta.networks.base import LEVELS


def test_a_normal_comes_out_of_the_distribution_exactly():
    knots = norm.ppf(LEVELS, 5, 2)[None, None]
    ours = QuantileDistribution(knots, np.full((1, 1), -np.inf), pd.Index([0]), pd.Index(["y"]))
    at = pd.DataFrame({"y": [12.0]})
    found = ours.mean(), ours.var(), ours.cdf(at), ours.pdf(at), ours.energy()
    expected = 5, 4, norm.cdf(12, 5, 2), norm.pdf(12, 5, 2), 4 / np.pi**0.5
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-3)
