import numpy as np

from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.step import Places
from tests.helpers import rows_of


def test_sparse_demand_is_zero_or_at_least_half_a_sale():
    bounds = Bounds.fit(rows_of([0, 0, 6, 0, 12], [1, 2, 6, 3, 12]))
    quantiles = bounds.invert(np.full((2, 1, 1, 2), [2.9, 3.1]), Places(np.arange(2)))
    assert quantiles.ravel().tolist() == [0, 3.1, 2.9, 3.1]


def test_the_floor_holds_until_the_first_negative_value():
    bounds, later = Bounds.fit(rows_of([1, 2])), rows_of([1, 2, -1, 3])
    holds = bounds.is_non_negative_before(later, np.zeros(3, int), np.array([2, 3, 4]))
    assert holds.ravel().tolist() == [True, False, False]
