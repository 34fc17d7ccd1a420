import numpy as np
import pandas as pd
import pytest
from sktime.datasets import load_airline

from skdelta import TPALSTMForecaster
from tests.helpers import noise, panel


def period(y):
    return TPALSTMForecaster(max_steps=0, calibrate=False).fit(y, fh=1).sp_


@pytest.mark.parametrize("sp", [4, 7, 12, 24, 52])
def test_a_period_is_found_under_trend_and_noise(sp):
    steps = np.arange(12 * sp + 40)
    assert (
        period(
            pd.Series(0.05 * steps + 2 * np.sin(2 * np.pi * steps / sp) + 0.7 * noise(len(steps)))
        )
        == sp
    )


def test_the_airline_has_a_year():
    assert period(load_airline()) == period(load_airline().to_numpy()) == 12


def test_noise_and_random_walks_seldom_have_one():
    series = [*noise(10, 200), *noise(10, 200).cumsum(axis=1)]
    assert sum(period(pd.Series(y)) != 1 for y in series) <= 1
    assert period(panel(series)) == 1
