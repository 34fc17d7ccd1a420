"""Effects that are easy to miss, and ones that are easy to imagine."""

import holidays
import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from tests.helpers import assert_close, noise, panel


def forecast(truth, horizon, X=None, noise_size=1.0, seed=0, **options):
    y = (truth + noise_size * noise(len(truth), seed=seed))[:-horizon]
    return DeltaProductForecaster(max_steps=0, **options).fit(y, X, fh=horizon).predict(X=X)


def year_wave(dates):
    return np.sin(2 * np.pi * dates.dayofyear.to_numpy() / 365.25)


@pytest.mark.parametrize(
    ("freq", "n_days", "season", "stuck_at"),
    [
        ("4h", 600, 0, 260),
        ("D", 640, 12, 190),
        ("D", 980, 12, 20),
        ("W", 670, 0, 180),
        ("W", 670, 12, 180),
    ],
)
def test_a_sensor_that_was_stuck_a_year_ago_is_not_stuck_again(freq, n_days, season, stuck_at):
    dates = pd.date_range(
        pd.Timestamp("2022-06-20") - pd.Timedelta(days=n_days), "2022-06-20", freq=freq
    )
    days_left = (dates[-1] - dates).days
    truths = [pd.Series(100 + (i + 1) / 2 * season * year_wave(dates), dates) for i in range(3)]
    is_stuck, horizon = (days_left > 358) & (days_left < 400), int((days_left < 28).sum())
    y = [
        (x + noise(len(x), seed=i)).mask(is_stuck & (i < 2), stuck_at) for i, x in enumerate(truths)
    ]
    model = DeltaProductForecaster(max_steps=0).fit(panel([x[:-horizon] for x in y]), fh=horizon)
    assert_close(model.predict()["y"].unstack(), np.array(truths)[:, -horizon:], 6)


def test_a_summer_that_was_seen_once_returns_if_the_rest_of_the_year_has():
    days = pd.date_range("2021-01-10", "2022-07-31")
    summer = 45 * np.exp(-(((days.dayofyear.to_numpy() - 205) / 35) ** 2))
    spring = 20 * np.exp(-(((days.dayofyear.to_numpy() - 90) / 25) ** 2))
    truth = pd.Series(100 + summer - spring, days)
    assert_close(forecast(truth, 50), truth[-50:], 10)


@pytest.mark.parametrize(
    ("freq", "n_rows", "horizon", "rise"),
    [("D", 900, 500, 0.3), ("MS", 84, 36, 4), ("W", 260, 104, 1)],
)
def test_straight_growth_stays_on_its_line(freq, n_rows, horizon, rise):
    dates = pd.date_range("2012-01-01", periods=n_rows + horizon, freq=freq)
    truth = pd.Series(60 + rise * np.arange(len(dates)), dates)
    y = (truth * (1 + 0.02 * noise(len(dates), seed=4)))[:n_rows]
    ratio = DeltaProductForecaster(max_steps=0).fit(y, fh=horizon).predict() / truth[n_rows:]
    assert abs(ratio[-12:].mean() - 1) < 0.08


def test_growth_that_compounds_goes_on_compounding():
    months = pd.date_range("2012-01-01", periods=120, freq="MS")
    truth = pd.Series(60 * 1.02 ** np.arange(120), months)
    y = (truth * (1 + 0.02 * noise(120, seed=4)))[:96]
    ratio = DeltaProductForecaster(max_steps=0).fit(y, fh=24).predict() / truth[96:]
    assert abs(ratio[-6:].mean() - 1) < 0.08


@pytest.mark.parametrize(
    ("freq", "n_steps_before", "length"), [("W", 1, 1), ("D", 7, 4), ("D", 3, 1)]
)
def test_demand_dips_before_an_announced_promotion(freq, n_steps_before, length):
    n_rows = 130 * length + 60
    starts = np.cumsum(np.random.default_rng(1).integers(3, 8, 40) * length + n_steps_before)
    starts = np.append(starts[starts < n_rows - 32], n_rows - 8)
    steps_to_start = starts - np.arange(n_rows)[:, None]
    is_on = ((steps_to_start <= 0) & (steps_to_start > -length)).any(axis=1)
    is_before = ((steps_to_start > 0) & (steps_to_start <= n_steps_before)).any(axis=1)
    dates = pd.date_range("2020-01-05", periods=n_rows, freq=freq)
    truth = pd.Series(80.0 + 60 * is_on - 25 * is_before, dates)
    assert_close(forecast(truth, 18, pd.DataFrame({"offer": is_on}, dates)), truth[-18:], 5)


def test_demand_rises_on_the_day_before_a_closure():
    days = pd.date_range("2021-03-01", periods=420)
    is_open = np.random.default_rng(2).random(420) > 0.05
    is_open[-14:] = np.arange(14) != 6
    truth = pd.Series((100 + 10 * (days.weekday == 5) + 45 * ~np.roll(is_open, -1)) * is_open, days)
    X = pd.DataFrame({"open": is_open}, days)
    assert_close(forecast(truth, 14, X, noise_size=2.0 * is_open), truth[-14:], 6)


@pytest.mark.parametrize("freq", ["D", "W"])
def test_a_holiday_has_a_run_up_of_weeks(freq):
    feasts = pd.Timestamp("2019-06-04") + pd.to_timedelta(np.round(354.37 * np.arange(6)), "D")
    days = pd.date_range("2019-01-07", "2024-04-28")
    days_to_feast = (feasts.to_numpy() - days.to_numpy()[:, None]) / np.timedelta64(1, "D")
    is_fast = ((days_to_feast > 0) & (days_to_feast <= 30)).any(axis=1)
    daily = pd.Series(100 + 8 * year_wave(days) - 30 * is_fast + 40 * days.isin(feasts), days)
    truth = daily.resample(freq).mean()
    horizon = int((truth.index > "2024-02-25").sum())
    predicted = forecast(truth, horizon, holidays=dict.fromkeys(feasts, "Feast"))
    assert_close(predicted, truth[-horizon:], 6)


@pytest.mark.parametrize("year", [2018, 2022, 2024])
def test_a_holiday_that_moves_between_months_takes_its_loss_along(year):
    calendar = holidays.country_holidays("KR", years=range(2008, year + 1))
    shut = pd.to_datetime([day for day in calendar if (1, 15) < (day.month, day.day) < (2, 28)])
    days = pd.date_range("2008-01-01", f"{year}-02-28")
    truth = pd.Series(20.0 * ~days.isin(shut), days).resample("MS").sum()
    truth.iloc[-1] += 20 * (year % 4 == 0)
    assert_close(forecast(truth, 2, noise_size=3, holidays="KR"), truth[-2:], 12)


@pytest.mark.parametrize(
    ("freq", "n_rows", "period", "horizon"), [("D", 900, 83.5, 90), ("3h", 3200, 8 * 70, 300)]
)
def test_a_refill_every_few_months_is_foreseen(freq, n_rows, period, horizon):
    dates = pd.date_range("2020-02-03", periods=n_rows + horizon, freq=freq)
    calendar = 6 * (dates.weekday > 4) + 5 * np.cos(dates.hour.to_numpy() * np.pi / 12)
    truth = pd.Series(150 - 80 * ((np.arange(len(dates)) + 11) / period % 1) + calendar, dates)
    assert (forecast(truth, horizon) - truth[-horizon:]).abs().mean() < 4


@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_series_gets_no_cycle_and_no_run_up(seed):
    days = pd.date_range("2019-01-01", periods=1200)
    y = panel([pd.Series(200 + x, days) for x in noise(4, 1200, seed=seed).cumsum(axis=1)])
    model = DeltaProductForecaster(max_steps=0, holidays="TR").fit(y, fh=28)
    kinds = {term.kind for term in model._series_state.preparation.effects.shared.terms}
    assert not kinds & {"cycle", "around holiday", "days off"}


def test_an_effect_that_has_changed_follows_the_latest_rows():
    days, heat = pd.date_range("2021-01-04", periods=360), noise(360, seed=5)
    truth = pd.Series(100 + np.linspace(4, 16, 360) * heat, days)
    errors = forecast(truth, 20, pd.DataFrame({"heat": heat}, days)) - truth[-20:]
    assert abs(np.polyfit(heat[-20:], errors, 1)[0]) < 4  # the mean slope would be 6 too low


def test_a_drop_that_failed_to_come_is_not_taken_for_a_boom():
    days, is_wet = pd.date_range("2021-01-04", periods=310), noise(310, seed=5) > 1
    is_wet[-13:] = np.arange(13) < 3
    level = 300 * np.exp(0.4 * np.sin(np.arange(310) / 25))
    truth = pd.Series(level * np.where(is_wet & (np.arange(310) < 297), 0.08, 1), days)
    X = pd.DataFrame({"wet": is_wet}, days)
    assert (forecast(truth, 10, X, noise_size=0.03 * truth) / truth[-10:]).max() < 4  # and not 12
