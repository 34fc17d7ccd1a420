import numpy as np

from skdelta.preprocessing.log import Log, support_for_log
from skdelta.preprocessing.step import Places
from tests.helpers import assert_close, noise, rows_of


def test_only_positive_series_that_vary_are_logged():
    values = np.array([[1, np.e], [0, 5], [3, 3]])
    found = Log.fit(rows_of(*values)).apply(values[..., None], Places(np.arange(3)))
    assert_close(found[..., 0], [[0, 1], [0, 5], [3, 3]])


def test_noise_that_grows_with_the_level_prefers_the_log():
    level = np.linspace(10, 300, 200)
    panel = rows_of(level * np.exp(noise(200) / 10), level + 2 * noise(200))
    assert_close(support_for_log(panel, 1).ravel(), [1, 0], 1e-3)
