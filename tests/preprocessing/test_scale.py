import numpy as np
import pytest

from skdelta.preprocessing.scale import Scale
from tests.helpers import assert_close, rows_of


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_the_scale_is_the_mean_and_deviation_at_any_magnitude(size):
    scale = Scale.fit(rows_of(size * np.array([1, 3, np.nan, 1, 3])))
    assert_close([scale.center.item() / size, scale.spread.item() / size], [2, 1], 1e-12)


def test_a_constant_is_measured_in_its_own_size():
    assert Scale.fit(rows_of([-4, -4], [0, 0])).spread.ravel().tolist() == [4, 1]
