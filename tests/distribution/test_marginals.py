"""Compare a row's distribution with scipy's, and with plain averages over its quantiles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skdelta.distribution.marginals import Marginals, averaged, mixture, with_limited_tail
from skdelta.networks.base import LEVELS

DENSE = (np.arange(100_000) + 0.5) / 100_000


def normal(mean, deviation, **fields):
    return Marginals.of(stats.norm.ppf(LEVELS, mean, deviation)[None], **fields)


@st.composite
def distributions(draw):
    gaps = draw(st.lists(st.sampled_from([0, 0.3, 1, 2.7, 12]), min_size=8, max_size=8))
    knots = draw(st.sampled_from([-4.1, 0.2, 3.3])) + np.append(0, np.cumsum(gaps))
    floor = draw(st.sampled_from([-np.inf, 0, 1.2]))
    zero_chance = draw(st.sampled_from([0, 0.37, 1])) * (floor >= 0)
    ceiling, unit = draw(st.sampled_from([np.inf, 6.4])), draw(st.sampled_from([0, 1, 0.25]))
    return Marginals.of(knots[None], zero_chance, floor, ceiling, unit)


@given(distributions())
def test_moments_and_chances_are_those_of_the_quantiles(marginals):
    values = marginals.quantiles(DENSE)[0]
    assert marginals.mean()[0] == pytest.approx(values.mean(), abs=0.02)
    assert marginals.variance()[0] == pytest.approx(values.var(), rel=0.01, abs=0.01)
    for value in (0, 1, 2.5, 6.4):
        at = np.array([value])
        assert marginals.cdf(at)[0] == pytest.approx((values <= value).mean(), abs=1e-4)
        assert marginals.mass(at)[0] == pytest.approx((values == value).mean(), abs=1e-4)


def test_a_normal_with_a_floor_has_the_censored_mean():
    expected = stats.norm(1, 2).expect(lambda x: x, lb=0)
    assert normal(1, 2, floor=0.0).mean()[0] == pytest.approx(expected, rel=1e-9)
    assert normal(1e12, 2).variance()[0] == pytest.approx(4, rel=1e-3)


def test_an_average_of_two_forecasts_has_the_average_mean():
    sparse, busy = normal(5, 1, zero_chance=0.8, floor=0.0), normal(1, 3, floor=0.0)
    both = averaged(sparse, busy, np.array([0.25]))
    assert both.mean() == pytest.approx(0.25 * sparse.mean() + 0.75 * busy.mean(), rel=0.01)
    assert both.cdf(np.zeros(1)) == pytest.approx(0.25 * 0.8 + 0.75 * stats.norm.cdf(0, 1, 3), 0.01)


def test_a_mixture_spans_its_parts_and_keeps_their_mean():
    parts = [normal(10, 1, zero_chance=0.5, floor=0.0), normal(100, 1, floor=0.0)]
    mixed = mixture(Marginals.concatenate(parts)[:, None])
    assert mixed.mean()[0] == pytest.approx((5 + 100) / 2)
    np.testing.assert_allclose(mixed.quantiles([0.2, 0.33, 0.9])[0], [0, 10, 100], rtol=0.12)


def test_a_mixture_keeps_the_zeros_of_a_part_if_another_may_be_negative():
    parts = Marginals.concatenate([normal(10, 1, zero_chance=0.9, floor=0.0), normal(10, 1)])
    assert mixture(parts[:, None]).mean()[0] == pytest.approx(5.5)


def test_a_long_tail_is_kept_only_up_to_the_highest_observed_value():
    long = stats.t(1).ppf(LEVELS)
    skewed, even = np.exp(long.clip(-9, 9)), 100 + long
    assert with_limited_tail(skewed, np.array(30.0))[-1] == pytest.approx(33, abs=0.5)
    np.testing.assert_array_equal(with_limited_tail(skewed, np.array(1e4)), skewed)
    np.testing.assert_array_equal(with_limited_tail(even, np.array(100.0)), even)
