import numpy as np
import pytest

from skdelta.preprocessing import amounts

COUNTS = np.random.default_rng(0).poisson(0.7, 200).astype(float)


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        (COUNTS, 1),
        (6 * COUNTS, 6),
        (0.1 * COUNTS, 0.1),
        (COUNTS + 500, 0),
        (np.sqrt(COUNTS), 0),
        (np.repeat([2.5, 5], 100), 0),
        (np.array([0, 4, 0, 8.0]), 1),
    ],
)
def test_the_unit_of_counts(values, unit):
    assert amounts.count_units(values[None])[0] == pytest.approx(unit)


@pytest.mark.parametrize(
    ("values", "n_steps"),
    [
        ([9] * 100 + [0] * 3, 3),
        ([9] * 100 + [0], 0),  # One zero is only an outlier.
        ([9] * 100 + [0, np.nan, 0], 3),
        (([9] * 30 + [0] * 20) * 3, 0),  # It has come back from such runs before.
        ([1, 0, 0, 0, 0] * 30 + [0] * 8, 0),
        ([1, 0, 0, 0, 0] * 30 + [0] * 60, 64),
    ],
)
def test_a_stop_is_a_run_of_zeros_beyond_chance(values, n_steps):
    assert amounts.steps_since_stop(np.array([values], float))[0] == n_steps


def test_slow_sellers_seldom_stop_by_chance():
    rng = np.random.default_rng(1)
    sales = rng.poisson(rng.uniform(0.02, 1, (4000, 1)), (4000, 300)).astype(float)
    assert (amounts.steps_since_stop(sales[sales.any(axis=1)]) > 0).mean() < 0.003
