"""Tables that would be misread are mended or refused. Every remedy is run, on X too."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skdelta
from skdelta import DeltaProductForecaster
from tests.helpers import assert_close, noise, panel, wave

MONTHS = pd.date_range("1957-01", periods=84, freq="MS")
DAYS = pd.date_range("2023-01-01", periods=100)


def forecast(y, X=None):
    return DeltaProductForecaster(max_steps=0).fit(y, X, fh=3).predict(X=X)


def assert_same(actual, expected):
    assert actual.index.tolist() == expected.index.tolist()
    assert_close(np.ravel(actual), np.ravel(expected), 1e-9)


def spread(dates, *names):
    parts = {"Year": dates.year, "month": dates.month, "Month name": dates.strftime("%B")}
    parts |= {"day": dates.day, "hour": dates.hour, "qtr": "Q" + dates.quarter.astype(str)}
    return pd.MultiIndex.from_arrays(
        [(parts | {"date": dates.normalize()})[x] for x in names], names=names
    )


@pytest.mark.parametrize(
    ("dates", "names"),
    [
        (MONTHS, ("Year", "month")),
        (MONTHS, ("Month name", "Year")),
        (MONTHS[::3], ("Year", "qtr")),
        (DAYS, ("Year", "month", "day")),
        (pd.date_range("2024", periods=120, freq="h"), ("date", "hour")),
    ],
)
def test_time_that_is_spread_over_levels(dates, names):
    y = wave(len(dates), dates).to_frame()
    assert_same(forecast(y.set_axis(spread(dates, *names))), forecast(y))
    shops = pd.concat({"a": y.set_axis(spread(dates, *names))}, names=["shop"])
    assert_same(forecast(shops), forecast(panel({"a": y})))


@pytest.mark.parametrize(
    ("dates", "form"),
    [(MONTHS, x) for x in ("%b-%y", "%b/%Y", "%B '%y", "%d/%m/%y")]
    + [(MONTHS[::3], x) for x in ("Q%q_%y", "%qq%y", "%Y-Q%q")]
    + [(pd.date_range("1962", periods=180, freq="MS"), "%b %y")],
)
def test_short_years_land_in_their_century(dates, form):
    y = wave(len(dates), dates)
    assert_same(
        forecast(y.set_axis((dates.to_period("M") if "%q" in form else dates).strftime(form))),
        forecast(y),
    )


@pytest.mark.parametrize("form", ["{}-{:02}", "FY{}/{:02}"])
def test_fiscal_years_are_not_months(form):
    labels = [form.format(year, (year + 1) % 100) for year in range(2001, 2011)]
    assert forecast(wave(10, labels)).index.year.tolist() == [2011, 2012, 2013]


def test_stray_saturdays_keep_their_own_level():
    days = pd.bdate_range("2022-01-03", "2022-12-30")
    y = pd.Series(50 + 5.0 * days.weekday + noise(len(days)), days)
    y = pd.concat([y, pd.Series(8.0, pd.to_datetime(["2022-02-05", "2022-06-11"]))])
    with pytest.warns(UserWarning, match="Few rows fall on the weekday"):
        actual = DeltaProductForecaster(max_steps=0).fit(y, fh=12).predict()
    assert_close(actual, np.where(actual.index.weekday == 5, 8, 50 + 5.0 * actual.index.weekday), 4)


def test_a_series_that_doubles_has_no_total_row():
    assert forecast(pd.Series([1, *2.0 ** np.arange(12)], range(2000, 2013))).index[0] == 2013


def swapped(dates):
    return pd.DatetimeIndex(
        [x.replace(day=x.month, month=x.day) if x.day < 13 else x for x in dates]
    )


def with_row(y, label, value):
    return pd.concat([y, pd.DataFrame(value, [label], y.columns)])


JITTERED = DAYS + pd.to_timedelta(np.random.default_rng(0).integers(0, 20, 100), "h")
# Each entry has the message, the clean index, and a function that gives a frame the fault.
FAULTS = {
    "swapped months": ("dayfirst", MONTHS, lambda y: y.set_axis(swapped(y.index))),
    "swapped days": ("dayfirst", DAYS, lambda y: y.set_axis(swapped(y.index))),
    "unnamed levels": (
        "spread over levels",
        MONTHS,
        lambda y: y.set_axis([y.index.year, y.index.month]),
    ),
    "numbered total": (
        "9999",
        pd.Index(range(1990, 2020)),
        lambda y: with_row(y, 9999, y.sum().iloc[0]),
    ),
    "numbered mean": (
        "9999",
        pd.Index(range(1990, 2020)),
        lambda y: with_row(y, 9999, y.mean().iloc[0]),
    ),
    "named total": (
        "Total",
        DAYS,
        lambda y: with_row(y.set_axis(y.index.astype(str)), "Total", 1.0),
    ),
    "unlabelled": ("missing labels", DAYS, lambda y: with_row(y, pd.NaT, 1.0)),
    "repeated": ("repeated", DAYS, lambda y: pd.concat([y, y[5:9]])),
    "uneven": ("Resample", DAYS, lambda y: y.set_axis(JITTERED[: len(y)])),
    "uneven, padded": (
        "Resample",
        DAYS,
        lambda y: y.set_axis(JITTERED[: len(y)].strftime(" %d/%m/%Y %H:%M ")),
    ),
    "two readings, padded": (
        "two ways",
        MONTHS[:12],
        lambda y: y.set_axis(y.index.strftime(" %d/%m/%Y ")),
    ),
    "time first": ("swap them", DAYS, lambda y: panel({"a": y}).swaplevel()),
    "long": ("long table", DAYS, lambda y: y.reset_index(names="date")),
}


def frames(index):
    X = pd.DataFrame({"x": noise(len(index), seed=1)}, index)
    return (wave(len(index), index) + X["x"]).to_frame("y"), X


@pytest.mark.parametrize("fault", FAULTS)
def test_the_remedy_of_every_message_mends_y_and_x(fault):
    message, index, spoil = FAULTS[fault]
    y, X = frames(index)
    names = {
        "y": spoil(y),
        "X": X.reset_index(drop=True) if fault == "long" else spoil(X),
        "pd": pd,
    }
    model = DeltaProductForecaster(max_steps=0)
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        model.fit(names["y"], names["X"], fh=[-1, 0])
    exec(re.findall(r": (y = .*)", str(caught.value))[0], names)
    actual, expected = (
        model.fit(*x, fh=[-1, 0]).predict() for x in ((names["y"], names["X"]), (y, X))
    )
    assert_close(np.ravel(actual), np.ravel(expected), 0.5 if "uneven" in fault else 1e-6)


def test_no_message_with_a_remedy_is_left_out_of_that_test():
    """Each error that prints code must be in FAULTS, but for a few that other tests cover."""
    sources = (Path(skdelta.__file__).parent / "frames").glob("*.py")
    raises = [
        x
        for path in sources
        for x in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(x, ast.Raise)
    ]
    with_code = [
        x
        for x in map(ast.unparse, raises)
        if re.search(r"(\}|: y) = |\{remedy\}|choices|_long_table", x)
    ]
    messages = [message for message, *_ in FAULTS.values()]
    known = "|".join([*messages, "sums up", "among dates", "_long_table"])
    assert with_code
    assert [x for x in with_code if not re.search(known, x)] == []
