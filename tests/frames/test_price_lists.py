"""A covariate that is listed once a period holds for all the steps of that period."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from skdelta.frames.schema import Schema
from tests.helpers import assert_close, noise, panel


@pytest.mark.parametrize(
    ("freq", "period", "label", "zone"),
    [
        ("D", "M", "start", None),
        ("B", "M", "end", None),
        ("D", "Q", "period", None),
        ("D", "W-FRI", "start", "Europe/Paris"),
        ("W-WED", "M", "start", None),
        ("h", "D", "start", "Europe/Paris"),
    ],
)
def test_each_step_gets_its_periods_value(freq, period, label, zone):
    times = pd.date_range("2022-03-17", periods=400, freq=freq, tz=zone)
    of_steps = times.tz_localize(None).to_period(period)
    periods = of_steps.unique()
    stamps = {"start": periods.start_time, "end": periods.end_time.normalize(), "period": periods}
    stamps = stamps[label].tz_localize(zone) if zone else stamps[label]
    y = panel([pd.Series(1.0, times)] * 2)
    X = panel([pd.DataFrame({"price": periods.asi8 + 0.5 * i}, stamps) for i in range(2)])
    prices = Schema.describe(y, X, []).read(y, X).covariates
    assert_close(prices.reshape(2, -1), [of_steps.asi8, of_steps.asi8 + 0.5], 0)


def test_one_row_of_the_list_serves_an_update_and_a_forecast():
    days = pd.date_range("2022-01-01", "2023-09-30")
    X = pd.DataFrame({"price": 8 + noise(21)}, pd.date_range("2022", periods=21, freq="MS"))
    daily = X.reindex(days).ffill()
    truth = 300 - 20 * daily["price"]
    y = truth + noise(len(days), seed=1)
    model = DeltaProductForecaster(max_steps=0).fit(y[:"2023-08-09"], X[:-1], fh=30)
    model = pickle.loads(pickle.dumps(model))
    model.update(y["2023-08-10":"2023-08-31"], X[-2:-1], update_params=False)
    assert_close(model.predict(X=X[-1:]), truth[-30:], 3)
    assert_close(model.predict(X=daily), truth[-30:], 3)


def test_a_monthly_figure_that_is_not_known_ahead_does_not_fill_its_month():
    y = pd.DataFrame({"y": 1.0}, pd.date_range("2022", periods=120))
    X = pd.DataFrame({"index": range(4)}, pd.date_range("2022", periods=4, freq="ME"))
    assert np.isfinite(Schema.describe(y, X, ["index"]).read(y, X).covariates).sum() == 4
