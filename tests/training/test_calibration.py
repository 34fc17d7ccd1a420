import numpy as np
from scipy.stats import norm

from skdelta.networks.base import LEVELS
from skdelta.training.calibration import fit_stretch, stretch
from tests.helpers import assert_close, noise


def test_calibration_finds_the_true_spread():
    quantiles, truth = np.tile(norm.ppf(LEVELS), (20_000, 1)), 2 * noise(20_000)
    assert_close(
        stretch(quantiles, fit_stretch(quantiles, truth, 20_000))[0], 2 * quantiles[0], 0.1
    )
