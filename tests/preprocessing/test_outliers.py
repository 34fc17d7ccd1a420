import numpy as np

from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.step import Places
from tests.helpers import assert_close, noise, rows_of


def repaired(values):
    step = Outliers.fit(rows_of(values), 1)
    return step.apply(values[None, :, None].copy(), Places(np.array([0]), n_past=60)).ravel()


def test_a_spike_is_replaced_and_nothing_else():
    values = noise(60)
    values[40] = 500
    result = repaired(values)
    assert np.flatnonzero(result != values).tolist() == [40]
    assert abs(result[40]) < 3


def test_the_history_before_a_lasting_level_shift_moves_to_the_new_level():
    assert_close(repaired(noise(60) + 100 * (np.arange(60) > 40)), 100, 6)
