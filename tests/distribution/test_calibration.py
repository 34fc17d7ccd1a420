import numpy as np
from scipy.stats import norm

from skdelta.distribution.calibration import Hindcast, calibrate, lead_multipliers
from skdelta.networks.base import LEVELS
from tests.helpers import assert_close, noise


def hindcast(truth, is_floored=False):
    """Pair the truth (B, H) with standard normal forecasts."""
    quantiles = np.broadcast_to(norm.ppf(LEVELS), (*truth.shape, 1, len(LEVELS)))
    return Hindcast(quantiles, truth[..., None], np.full((len(truth), 1, 1), is_floored))


def calibration(truth, before=None, **options):
    earlier = hindcast(truth if before is None else before, **options)
    return calibrate(hindcast(truth, **options), np.zeros(len(truth)), earlier, truth.size)


def test_calibration_finds_the_true_spread():
    factors, lead_exponent = calibration(2 * noise(2000, 10))
    assert_close(factors, 2, 0.08)
    assert_close(lead_exponent, 0, 0.03)


def test_each_step_of_a_long_horizon_gets_its_own_width():
    spread = np.arange(1, 201) ** -0.4
    factors, lead_exponent = calibration(5 * spread * noise(1500, 200))
    assert_close(
        factors[1] * lead_multipliers(lead_exponent, 200, 200).ravel() / (5 * spread), 1, 0.07
    )


def test_one_break_does_not_set_the_widths():
    truth = noise(60, 12)
    for origin in range(30, 42):  # whose windows reach step 41
        truth[origin, 41 - origin :] += 50
    assert_close(calibration(truth, noise(20, 12))[0], 1, 0.3)
    assert calibration(50 + noise(1, 12), noise(20, 12))[0][1] < 5


def test_tiny_misses_at_night_do_not_widen_the_days():
    is_night = np.arange(24) >= 12
    days = hindcast(np.where(is_night, 0.01, noise(2000, 24)))
    held_out = days._replace(quantiles=days.quantiles * np.where(is_night, 1e-4, 1)[:, None, None])
    assert_close(calibrate(held_out, np.zeros(2000), held_out, 48_000)[0], 1, 0.08)


def test_an_interval_that_starts_at_zero_is_judged_by_its_top():
    assert_close(calibration(2 * noise(4000, 10).clip(0), is_floored=True)[0], 2, 0.1)
