"""Fiscal calendars are recognised. pandas' 52-53 week years are the oracle for their dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skdelta import DeltaProductForecaster, split_table
from skdelta.frames.inference import infer_grid
from skdelta.frames.stamps import Stamps
from tests.helpers import assert_close, noise, panel

MONTHS = [(4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4]


def periods(weeks, month, weekday, variation, first_year=2003, n_years=20):
    """Return the first day, last day and number of weeks of each period."""
    year = pd.offsets.FY5253(weekday=weekday, startingMonth=month, variation=variation)
    year_ends = pd.date_range(str(first_year), periods=n_years, freq=year)
    ends = pd.DatetimeIndex(
        [end + pd.Timedelta(weeks=n) for end in year_ends for n in np.cumsum([0, *weeks[:-1]])]
    )
    firsts, lasts = ends[:-1] + pd.Timedelta(days=1), ends[1:]
    return pd.DataFrame({"first": firsts, "last": lasts, "weeks": (lasts - ends[:-1]).days // 7})


def grid_of(dates, values=None):
    rows = np.arange(len(dates))
    targets = None if values is None else pd.DataFrame(values)
    return infer_grid(Stamps(pd.DatetimeIndex(dates), rows, 0 * rows, targets))[0]


@given(
    st.sampled_from([*MONTHS, (4,) * 13, (13,) * 4]),
    st.integers(1, 12),
    st.integers(0, 6),
    st.sampled_from(["nearest", "last"]),
    st.sampled_from(["first", "last"]),
    st.integers(0, 30),
)
def test_the_calendar_goes_on_through_its_next_53rd_week(weeks, month, weekday, rule, dating, skip):
    table = periods(weeks, month, weekday, rule, n_years=30)[skip:]
    n_ahead = 7 * len(weeks)
    past = table[:-n_ahead].drop(table.index[[5, 9]])
    grid = grid_of(past[dating])
    ticks = grid.ticks(pd.DatetimeIndex(past[dating][-1:])) + np.arange(1, n_ahead + 1)
    assert grid.stamps(ticks).tolist() == table[dating][-n_ahead:].tolist()
    if grid.is_fiscal:  # Some quarters are simply the last Saturday of every third month.
        assert (grid.step.fiscal_periods(ticks)[1] == 7 * table["weeks"][-n_ahead:]).all()


@pytest.mark.parametrize("dating", ["first", "last"])
@pytest.mark.parametrize("weeks", MONTHS)
def test_sunday_totals_show_which_day_dates_them(weeks, dating):
    table = periods(weeks, 9, 5 if dating == "first" else 6, "nearest")[7:45]
    sales = table["weeks"].to_numpy() * (30 + noise(len(table)))
    assert grid_of(table[dating].to_numpy(), sales).step.dated_by == f"{dating} day"


@pytest.mark.parametrize(
    ("weeks", "month", "rule", "dating"),
    [(MONTHS[0], 12, "last", "first"), (MONTHS[1], 1, "nearest", "last")],
)
def test_each_month_of_a_saved_panel_is_forecast_at_its_length(weeks, month, rule, dating):
    table = periods(weeks, month, 5, rule)
    long_months = np.flatnonzero(table["weeks"] != np.resize(weeks, len(table)))
    cut, dates = long_months[1] - 2, pd.DatetimeIndex(table[dating].to_numpy())
    truth = pd.Series(50.0 * table["weeks"].to_numpy(), dates)
    sales = truth + noise(len(truth))
    shops = panel({"old": sales[: cut - 1], "new": 3 * sales[7 : cut - 1]})
    model = pickle.loads(pickle.dumps(DeltaProductForecaster(max_steps=0).fit(shops, fh=5)))
    latest = panel({"old": sales[cut - 1 : cut], "new": 3 * sales[cut - 1 : cut]})
    forecast = model.update(latest, update_params=False).predict()
    assert f"{'-'.join(map(str, weeks[:3]))} weeks, dated by their {dating}" in model.calendar_
    for shop, scale in (("old", 1), ("new", 3)):
        assert forecast.loc[shop].index.tolist() == dates[cut : cut + 5].tolist()
        assert_close(np.ravel(forecast.loc[shop]) / scale, truth[cut : cut + 5], 8)


def test_the_retail_calendar_is_known_before_its_53rd_week():
    table = periods(MONTHS[1], 1, 5, "nearest", 2020)
    past = table[table["last"] < "2024"]
    grid = grid_of(past["last"].to_numpy())
    next_tick = grid.ticks(pd.DatetimeIndex(past["last"][-1:])) + 1
    assert grid.stamps(next_tick)[0] == pd.Timestamp("2024-02-03")


def test_a_53rd_week_that_could_not_be_foreseen_asks_for_a_new_fit():
    table = periods(MONTHS[0], 6, 4, "last", 2018)
    cut = np.flatnonzero(table["weeks"] == 6)[0]
    y = pd.Series(10.0 * table["weeks"].to_numpy(), table["last"])
    model = DeltaProductForecaster(max_steps=0).fit(y[:cut], fh=1)
    assert model.calendar_.endswith("4-4-5 weeks, dated by their last day, with no 53rd week")
    with pytest.raises(ValueError, match="53rd week has moved it, fit again"):
        model.update(y[cut : cut + 1], update_params=False)
    assert model.fit(y[: cut + 1], fh=1).predict().index[0] == y.index[cut + 1]


def test_absent_fiscal_months_of_a_table_are_zero():
    dates = periods(MONTHS[2], 3, 5, "last")["last"][:40]
    table = pd.DataFrame({"month": dates.dt.strftime("%d/%m/%Y"), "units": 2}).drop([3, 20])
    y, _ = split_table(table, time="month", target="units", absent="zero")
    assert y.index.tolist() == dates.tolist()
    assert np.flatnonzero(y["units"] == 0).tolist() == [3, 20]


def test_other_whole_weeks_are_refused():
    weeks = np.random.default_rng(3).integers(4, 7, 30).cumsum()
    with pytest.raises(ValueError, match="No regular grid"):
        grid_of(pd.Timestamp("2020-01-04") + pd.to_timedelta(7 * weeks, "D"))


def test_fit_tells_sunday_ends_from_sunday_starts_by_the_values():
    table = periods(MONTHS[0], 3, 6, "last")[4:40]
    y = pd.Series(20.0 * table["weeks"].to_numpy(), table["last"].to_numpy())
    assert "by their last day" in DeltaProductForecaster(max_steps=0).fit(y, fh=1).calendar_
