import numpy as np
import pytest

from skdelta.preprocessing.log import Log, support_for_log
from skdelta.preprocessing.step import Places
from tests.helpers import assert_close, noise, rows_of


def test_only_positive_series_that_vary_are_logged():
    values = np.array([[1, np.e], [0, 5], [3, 3]])
    transformed = Log.fit(rows_of(*values)).apply(values[..., None], Places(np.arange(3)))
    assert_close(transformed[..., 0], [[0, 1], [0, 5], [3, 3]])


def test_noise_that_grows_with_the_level_prefers_the_log():
    level = np.linspace(10, 300, 200)
    panel = rows_of(level * np.exp(noise(200) / 10), level + 2 * noise(200))
    assert_close(support_for_log(panel, 1).ravel(), [1, 0], 1e-3)


@pytest.mark.parametrize("power", [0, 0.4])
def test_any_power_is_undone_even_beyond_its_range(power):
    log = Log.fit(rows_of(np.array([2.0, 50.0])), power=power)
    places = Places(np.arange(1))
    values = np.array([-3, 0.1, 2, 10, 50, 900.0])[None, :, None]
    curved = log.apply(values, places)
    assert_close(log.invert(curved[..., None], places)[..., 0], values)
    assert_close(curved[0, 4] - curved[0, 3], (5**power - 1) / power if power else np.log(5))


def test_straight_growth_is_not_logged_though_its_noise_grows():
    steps, factors = np.arange(400), np.exp(noise(400) / 30)
    log = Log.choose(rows_of((50 + steps) * factors, 50 * 1.006**steps * factors), 1)
    assert log.is_used.ravel().tolist() == [False, True]
    assert log.power[1] == 0
