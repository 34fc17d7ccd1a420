"""The numerical parts of the effects, checked against pandas, scikit-learn and known answers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from skdelta.preprocessing.effects.backtest_errors import LIKELY, UNLIKELY, estimate_weights
from skdelta.preprocessing.effects.dates import Dates
from skdelta.preprocessing.effects.link import SHIFTS, Link, average_shift
from skdelta.preprocessing.effects.regression import solve
from skdelta.preprocessing.effects.smoothing import Observed
from tests.helpers import assert_close, noise


@given(st.sampled_from(SHIFTS), st.floats(-2, 2), st.floats(0.01, 100))
def test_an_effect_adds_on_its_link_and_comes_off_again(shift, effect, value):
    link = Link(np.array(7.0), np.array(shift))
    added = link.add(value, effect)
    assert_close(link.to_link(added) - link.to_link(value), effect, 1e-9)
    assert_close(link.add(added, -effect), value, 1e-9)


def test_the_level_is_pandas_exponential_mean_over_the_gaps():
    values = np.where(noise(2, 50, seed=1) > 0.5, np.nan, noise(2, 50))
    observed = Observed(~np.isnan(values))
    smoothed = observed.levels(observed.pack(values[:, None]), np.array([0.1, 0.6]))
    unpacked = observed.unpack(smoothed[:, 0])
    for row, levels, rate in zip(values, unpacked, (0.1, 0.6), strict=True):
        assert_close(levels[~np.isnan(row)], pd.Series(row).dropna().ewm(alpha=rate).mean(), 1e-6)


def test_a_normal_prior_is_a_ridge():
    X, y = noise(30, 3), noise(30, seed=1)
    coefficients = solve(
        (X.T @ X)[None], (X.T @ y)[None], np.zeros(3), np.full(3, 0.1), np.arange(3)
    )
    assert_close(coefficients[0], Ridge(10, fit_intercept=False).fit(X, y).coef_)


def test_a_series_with_no_backtest_errors_takes_the_panels_weights():
    predictions = noise(6, 2, 300).astype(np.float32)
    errors = predictions[:, 0] + noise(6, 300, seed=1).astype(np.float32)
    errors[-1], predictions[-1] = 0, 0
    prior = np.array([UNLIKELY, LIKELY])
    weights = estimate_weights(errors, predictions, 1, prior, is_pooled=True).weights
    assert_close(weights[:-1], np.tile([1, 0], (5, 1)), 0.2)
    assert weights[-1, 0] > 0.6 > 0.4 > weights[-1, 1]


@pytest.mark.parametrize(
    ("kind", "code", "expected"),
    [
        ("weekday from date", 11223, ["2024-11-28"]),  # the first Thursday from 22 November
        ("Easter", -2, ["2024-03-29"]),
        ("Black Friday", 3, ["2024-12-02"]),
        ("days to quarter end", 0, ["2024-03-31", "2024-06-30", "2024-09-30", "2024-12-31"]),
    ],
)
def test_the_days_of_an_event(kind, code, expected):
    days = pd.date_range("2024", "2024-12-31")
    assert list(days[Dates(days, 1, "US").has(kind, code)]) == list(pd.to_datetime(expected))


def test_links_that_are_equally_likely_are_averaged():
    log_likelihoods = np.array([[0, -50, -50, 0], [0, -9, -9, -9], [-9, -9, -9, 0]], float)
    assert average_shift(np.array([SHIFTS]), log_likelihoods).round(6).tolist() == [1, np.inf, 0]
