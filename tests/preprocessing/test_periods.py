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


def test_the_airline_data_have_a_yearly_period():
    assert period(load_airline()) == period(load_airline().to_numpy()) == 12


def test_noise_and_random_walks_seldom_have_a_period():
    series = [*noise(10, 200), *noise(10, 200).cumsum(axis=1)]
    assert sum(period(pd.Series(y)) != 1 for y in series) <= 1
    assert period(panel(series)) == 1


def periods(y):
    return TPALSTMForecaster(max_steps=0, calibrate=False).fit(y, fh=1).periods_


def test_a_week_is_found_beside_a_day():
    hours = pd.date_range("2022", periods=1500, freq="h")
    day = pd.Series(np.sin(hours.hour * np.pi / 12) + 0.3 * noise(1500), hours)
    assert periods(day) == (24,)
    assert periods(day - 0.8 * (hours.weekday == 6)) == (24, 168)


def test_opening_hours_have_their_own_day():
    step = pd.offsets.BusinessHour(start="07:00", end="18:00")
    y = np.resize(3 * noise(11), 440) + noise(440)
    assert period(pd.Series(y, pd.date_range("2022", periods=440, freq=step))) == 11


def test_a_panel_shows_a_yearly_period_in_under_two_years():
    weeks, year = pd.date_range("2021", periods=80, freq="W"), np.resize(noise(52, seed=99), 80)
    assert period(panel([pd.Series(year + noise(80, seed=i), weeks) for i in range(30)])) == 52
    assert period(panel([pd.Series(noise(80, seed=i).cumsum(), weeks) for i in range(30)])) == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_long_smooth_day_is_found_to_the_step_and_so_is_its_week(seed):
    steps = np.arange(4000)
    day = np.sin(steps * np.pi / 143) ** 2 * (1 + 0.4 * (steps // 143 % 5 == 0))
    assert periods(pd.Series(day + noise(4000, seed=seed) / 5)) == (143, 715)
