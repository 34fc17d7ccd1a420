"""A mistyped year and an unfinished period are pointed out, and ordinary data are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sktime.datasets import load_airline

from skdelta import DeltaProductForecaster, split_table
from skdelta.frames.schema import Schema
from skdelta.frames.suspect_rows import warn_of_partial_period
from tests.helpers import noise, panel

NAMES = {"time": "time", "target": "y", "series": "series"}


def with_typo(freq, years):
    times = pd.date_range("2021-03-15", periods=40, freq=freq)
    table = panel([pd.Series(9.0, times)] * 3).reset_index()
    table.loc[47, "time"] = typo = times[7] + pd.DateOffset(years=years)
    return table, f"1, {typo:%Y-%m-%d}"


@pytest.mark.parametrize(("freq", "years"), [("D", 1), ("h", 10), ("MS", 20)])
def test_a_mistyped_year_is_refused_where_it_would_add_zeros(freq, years):
    table, row = with_typo(freq, years)
    with pytest.raises(ValueError, match=row):
        split_table(table, **NAMES, absent="zero")


@pytest.mark.parametrize(("absent", "years"), [("zero", -10), ("missing", -1), ("missing", 2)])
def test_a_mistyped_year_is_otherwise_warned_of(absent, years):
    table, row = with_typo("D", years)
    with pytest.warns(UserWarning, match=row):
        Schema.describe(split_table(table, **NAMES, absent=absent)[0], None, [])


def test_shops_that_reopen_are_not_taken_for_a_typo():
    days = pd.date_range("2021-03-01", periods=500).delete(np.s_[60:-1])
    with warnings.catch_warnings(action="error"):
        split_table(panel([pd.Series(9.0, days)] * 4).reset_index(), **NAMES, absent="zero")


def check_last_period(y):
    schema = Schema.describe(y := pd.DataFrame(y), None, [])
    warn_of_partial_period(schema.grid, schema.read(y, None))


@pytest.mark.parametrize(("freq", "name"), [("W", "week"), ("ME", "month"), ("QS", "quarter")])
@pytest.mark.parametrize(("n_series", "share"), [(1, 0.4), (20, 0.75)])
def test_a_partial_last_period_gets_a_warning(freq, name, n_series, share):
    times = pd.date_range("2015-01-01", periods=30, freq=freq)
    values = (100 + 8 * noise(n_series, 30)) * np.append(np.ones(29), share)
    with pytest.warns(UserWarning, match=f"last {name} of y, {times[-1]:%Y-%m-%d}"):
        check_last_period(panel([pd.Series(row, times) for row in values]))


def test_a_seasonal_low_is_no_partial_period():
    months = pd.period_range("2018-01", periods=49, freq="M")
    january_low = pd.Series(np.where(months.month == 1, 30, 100) + noise(49), months)
    with warnings.catch_warnings(action="error"):
        check_last_period(january_low)
        for stop in range(14, 145):
            check_last_period(load_airline()[:stop])


def test_an_update_warns_of_a_partial_month_and_takes_it_again_when_complete():
    y = pd.Series(200 + 5 * noise(48), pd.period_range("2018-01", periods=48, freq="M"))
    model = DeltaProductForecaster(max_steps=0).fit(y[:-1], fh=2)
    with pytest.warns(UserWarning, match="2021-12"):
        model.update(0.3 * y[-1:], update_params=False)
    assert model.update(y[-1:], update_params=False).predict().between(190, 210).all()
