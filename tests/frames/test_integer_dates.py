"""A spreadsheet's serial days are read as the dates that they are, and counters are not."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster, split_table
from tests.helpers import assert_close, panel, wave


def serial(dates):
    return (dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


def fitted(y):
    return DeltaProductForecaster(max_steps=0).fit(y, fh=8)


@pytest.mark.parametrize(
    ("freq", "name"),
    [("D", "OrderDate"), *((x, None) for x in ("B", "W-WED", "MS", "ME", "QS", "YE"))],
)
def test_serial_days_give_the_forecast_of_their_dates(freq, name):
    dates = pd.date_range(end="2031-03-09", periods=78, freq=freq)
    numbers = serial(dates).astype(int).rename(name)
    model = pickle.loads(pickle.dumps(fitted(wave(70, numbers[:70]))))
    assert model.predict().index.tolist() == numbers[70:].tolist()
    assert model.calendar_.endswith("spreadsheet serial days")
    assert_close(model.predict(), fitted(wave(70, dates[:70])).predict(), 1e-6)
    assert model.update(wave(1, numbers[70:71]), update_params=False).cutoff[0] == numbers[70]


def test_a_till_export_in_serial_working_days_gets_no_zeros_at_weekends():
    days = serial(pd.bdate_range("2019-05-06", periods=45)).astype(int)
    table = pd.DataFrame({"when": days, "item": "a", "units": 1}).drop([8, 31])
    y, _ = split_table(table, time="when", target="units", series="item", absent="zero")
    assert y.index.get_level_values(-1).tolist() == days.tolist()


@pytest.mark.parametrize(
    ("freq", "decimals"), [("h", 2), ("h", 10), ("15min", 4), ("min", 6), ("6h", 2)]
)
@pytest.mark.parametrize("as_panel", [False, True])
def test_fractions_are_times_of_day(freq, decimals, as_panel):

    times = pd.date_range(end="2022-08-02", periods=101, freq=freq)
    y = wave(101, pd.Index(np.round(serial(times), decimals)))
    past, midnight = (panel([rows]) if as_panel else rows for rows in (y.iloc[:100], y.iloc[100:]))
    model = fitted(past)
    assert model.predict().index.get_level_values(-1)[0] == times[100]
    assert model.update(midnight, update_params=False).cutoff[0] == times[100]


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(44_000, 44_090),
        np.arange(44_000, 44_450, 5),
        np.delete(np.arange(40_000, 40_090), [4, 17, 18, 50]),
        np.delete(np.arange(44_200, 44_210), [5, 6]),  # just one weekend
        np.arange(7, 700, 7),
        np.arange(1950, 2020),
    ],
)
def test_counters_and_years_stay_as_they_are(numbers):
    model = fitted(wave(len(numbers), pd.Index(numbers)))
    assert model.calendar_ == f"steps of {numbers[1] - numbers[0]}"


def test_a_measurement_in_tenths_is_no_date():
    with pytest.raises(TypeError, match="must hold dates"):
        fitted(wave(50, pd.Index(30_000 + np.arange(50) / 10)))


def test_a_panel_with_its_serial_dates_first_is_refused():
    y = panel({1: wave(30, pd.Index(range(45_000, 45_030)))}).rename_axis(["store", "date"])
    with pytest.raises(ValueError, match="swaplevel"):
        fitted(y.swaplevel())


def test_a_few_serial_days_in_a_date_column_get_no_zeros_at_the_weekend():
    days = serial(pd.bdate_range("2024-02-07", periods=6)).astype(int)
    table = pd.DataFrame({"date": days, "units": 1})
    y, _ = split_table(table, time="date", target="units", absent="zero")
    assert y.index.tolist() == days.tolist()
