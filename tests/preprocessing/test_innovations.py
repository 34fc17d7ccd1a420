import numpy as np
import pytest
from scipy.signal import lfilter

from skdelta.preprocessing.innovations import fit_linear_filter
from tests.helpers import assert_close, noise, r_squared


@pytest.mark.parametrize("denominator", [[1, -0.7], [1, -1.2, 0.6], [1, *[0] * 9, -0.6]])
def test_the_filter_of_an_autoregression_is_recovered(denominator):
    shocks = noise(1, 4000)
    rows = lfilter([1], denominator, shocks)
    model = fit_linear_filter(rows.astype(np.float32), 1, 24)
    assert r_squared(shocks[:, 50:], model.innovations[:, 50:]) > 0.97
    assert_close(model.response[0], lfilter([1], denominator, np.eye(24)[0]), 0.15)
    expected = lfilter([1], denominator, np.pad(shocks, ((0, 0), (0, 24))))[:, -24:]
    assert_close(model.forecast, expected, 0.4)


def test_a_trend_leaves_no_step_between_seasons():
    steps = np.arange(100)
    rows = steps + 9 * np.sin(steps * np.pi / 6) + 0.3 * noise(50, 100)
    mean_innovations = (
        fit_linear_filter(rows.astype(np.float32), 12, 1).innovations[:, 12:].mean(axis=0)
    )
    assert np.ptp(mean_innovations) < 1


def test_a_constant_row_is_forecast_as_itself_and_a_blank_row_as_zero():
    rows = np.array([[3.0] * 30, [np.nan] * 30], np.float32)
    assert_close(fit_linear_filter(rows, 7, 5).forecast, [[3] * 5, [0] * 5])
