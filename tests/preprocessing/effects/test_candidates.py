"""What recurs is forecast to, and what happened once is not. Noise is 1 throughout."""

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from tests.helpers import assert_close, noise, panel

DAYS = pd.date_range(end="2023-10-10", periods=1150)
AHEAD = np.arange(1150) - 1110
WEEK = 100 + 12.0 * (DAYS.weekday > 4)


def forecast(truth, horizon=40, X=None, **options):
    y = (truth + noise(len(truth), seed=7))[:-horizon]
    model = DeltaProductForecaster(max_steps=0, **options).fit(y, X, fh=horizon)
    return model.predict(X=X)


@pytest.mark.parametrize(
    "when",
    [
        DAYS.day == 15,
        DAYS.isin(pd.date_range(DAYS[0], DAYS[-1], freq="BME")),
        (DAYS.weekday == 1) & (DAYS.day > 7) & (DAYS.day <= 14),
        (DAYS.month == 9) & (DAYS.weekday == 0) & (DAYS.day <= 7),
        (DAYS.month == 10) & (DAYS.day == 3),
        DAYS.is_quarter_end,
    ],
    ids=["15th", "last working day", "second Tuesday", "Labor Day", "3 October", "quarter end"],
)
@pytest.mark.slow
def test_days_that_recur(when):
    truth = pd.Series(WEEK + 40 * when, DAYS)
    assert_close(forecast(truth), truth[-40:], 5)


@pytest.mark.parametrize(
    "event",
    [
        -40.0 * (AHEAD < -350),
        -50.0 * ((AHEAD > -360) & (AHEAD < -335)),
        -WEEK * ((AHEAD > -355) & (AHEAD < -345)),
        900.0 * (AHEAD == -350),
        -80 / (1 + np.exp((AHEAD + 350) / 25)),
    ],
    ids=["shift", "dip", "outage", "large order", "growth that stopped"],
)
@pytest.mark.slow
def test_what_happened_once_does_not_return(event):
    assert_close(forecast(pd.Series(WEEK + event, DAYS)), WEEK[-40:], 4)


def test_an_outage_that_is_over_is_not_repeated_the_next_day():
    truth = pd.Series(
        60 + 15 * np.cos(np.arange(648) * np.pi / 12), pd.date_range("2022", periods=648, freq="h")
    )
    assert_close(
        forecast(
            truth.mask((truth.index >= truth.index[610]) & (truth.index < truth.index[619]), 0), 24
        ),
        truth[-24:],
        3,
    )


@pytest.mark.parametrize("year", [2015, 2020, 2021])
def test_a_peak_stays_in_the_week_of_its_date_however_many_weeks_a_year_has(year):
    weeks = pd.date_range(f"{year - 5}-01-01", f"{year + 1}-01-31", freq="W-MON")
    truth = pd.Series(70.0 + 90 * ((weeks.month == 12) & (weeks.day > 4) & (weeks.day < 12)), weeks)
    assert_close(forecast(truth, 14), truth[-14:], 8)


def test_a_drop_seen_on_working_days_is_in_proportion_on_a_saturday():
    """7 October is a Wednesday, a Thursday and a Friday, and then the Saturday that is forecast."""
    is_seventh = (DAYS.month == 10) & (DAYS.day == 7)
    week = np.array([100, 102, 104, 103, 98, 40, 35.0])[DAYS.weekday]
    truth = pd.Series(week * np.where(is_seventh, 0.6, 1), DAYS)
    assert_close(forecast(truth), truth[-40:], 5)


def test_a_season_in_which_the_place_is_shut():
    is_open = (DAYS.dayofyear < 60) | (DAYS.month * 100 + DAYS.day >= 920)
    truth = pd.Series(WEEK * is_open, DAYS)
    forecaster = DeltaProductForecaster(max_steps=0).fit(
        (truth + is_open * noise(1150))[:-40], fh=40
    )
    assert_close(forecaster.predict(), truth[-40:], 3)


@pytest.mark.parametrize(
    "effect",
    [
        lambda a, b: 6 * a**2,
        lambda a, b: 8 * a * (b > 0) + 5 * (b > 0),
        lambda a, b: 9 * np.roll(a, 4),
    ],
    ids=["U", "product", "lag"],
)
def test_effects_that_bend_interact_and_lag(effect):
    a, b = np.random.default_rng(3).uniform(-2, 2, (2, 1150))
    truth = pd.Series(WEEK + effect(a, b), DAYS)
    assert_close(forecast(truth, X=pd.DataFrame({"a": a, "b": b > 0}, DAYS)), truth[-40:], 4)


def test_a_past_covariate_that_leads_needs_no_training():
    X = pd.DataFrame({"orders": noise(1150, seed=3)}, DAYS)
    truth = WEEK + 10 * X["orders"].shift(6, fill_value=0)
    assert_close(forecast(truth, 6, X, past_covariates=["orders"]), truth[-6:], 3)


def test_columns_that_say_nothing_or_repeat_the_date_do_no_harm():
    X = pd.DataFrame(noise(1150, 8, seed=3).cumsum(axis=0), DAYS)
    X = X.assign(month=DAYS.month, year=DAYS.year, weekday=DAYS.weekday)
    truth = pd.Series(WEEK + 0.02 * AHEAD, DAYS)
    beside, alone = ((forecast(truth, X=x) - truth[-40:]).abs().mean() for x in (X, None))
    assert beside < alone + 0.5


def test_one_series_own_events_and_period_stay_its_own():
    fair = 60 * ((DAYS.month == 9) & (DAYS.day == 20))
    truths = [WEEK + fair, 100 + 20 * np.sin(AHEAD * 2 * np.pi / 11), WEEK, WEEK, WEEK]
    y = [pd.Series(x + noise(1150, seed=i), DAYS)[:-40] for i, x in enumerate(truths)]
    forecast = (
        DeltaProductForecaster(max_steps=0).fit(panel([*y[:-1], y[-1][-90:]]), fh=40).predict()
    )
    assert_close(forecast["y"].unstack(), np.array(truths)[:, -40:], 5)


@pytest.mark.slow
def test_series_beyond_the_sample_get_effects_of_their_own():
    offers, sizes = noise(150, 64, seed=2) > 0.8, np.linspace(5, 30, 150)[:, None]
    y = panel(50 + sizes * offers + noise(150, 64))
    X = pd.DataFrame(noise(len(y), 6, seed=3), y.index).assign(offer=offers.ravel())  # six idle
    model = DeltaProductForecaster(max_steps=0).fit(y.groupby(level=0).head(60), X, fh=4)
    assert_close(model.predict(X=X)["y"].unstack(), 50 + (sizes * offers)[:, 60:], 3)


def test_a_stuck_sensor_does_not_return_beside_a_series_that_has_a_year():
    stuck = np.where((AHEAD > -360) & (AHEAD < -330), 250, 100.0)
    truths = stuck, 100 + 30 * np.sin(DAYS.dayofyear / 58.1)
    y = [pd.Series(x + noise(1150, seed=i), DAYS)[:-40] for i, x in enumerate(truths)]
    forecast = DeltaProductForecaster(max_steps=0).fit(panel(y), fh=40).predict()
    assert_close(forecast["y"].unstack(), np.array(truths)[:, -40:], 2.5)
