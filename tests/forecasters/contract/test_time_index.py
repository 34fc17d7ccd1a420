import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, quick, wave

INDEXES = {
    "month starts": pd.date_range("2001-01-01", periods=63, freq="MS"),
    "month starts, no freq": pd.DatetimeIndex(
        pd.date_range("2001-01", periods=63, freq="MS").values
    ),
    "mid-month": pd.DatetimeIndex(
        pd.date_range("2001-01", periods=63, freq="MS") + pd.Timedelta("14D")
    ),
    "periods": pd.period_range("2001-01", periods=63, freq="M"),
    "quarter ends": pd.date_range("2001-03-31", periods=63, freq="QE"),
    "business days": pd.DatetimeIndex(pd.bdate_range("2021-01-05", periods=63).values),
    "15 minutes": pd.date_range("2021-01-05", periods=63, freq="15min"),
    "from 1,000": pd.RangeIndex(1000, 1063),
    "steps of 5": pd.Index(5 * np.arange(63)),
    "clock change ahead": pd.date_range(
        "2021-03-25 13:00", periods=63, freq="h", tz="Europe/Paris"
    ),
    "clock change behind": pd.date_range("2021-10-30", periods=63, freq="h", tz="Europe/Paris"),
    "zoned days": pd.date_range("2021-01-27", periods=63, freq="D", tz="Europe/Paris"),
}


def forecast(cls, y):
    return quick(cls, sp=6, calendar=False, max_steps=0).fit(y, fh=3).predict()


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_gives_the_values_of_a_plain_range(cls, kind):
    index = INDEXES[kind]
    medians = forecast(cls, wave(60, index[:60]))
    assert medians.index.equals(index[60:])
    assert medians.index.dtype == index.dtype
    assert_close(medians, forecast(cls, wave(60)), 1e-9)


@pytest.mark.parametrize("freq", ["D", "B"])
def test_absent_rows_are_missing_values(cls, freq):
    y = wave(60, pd.date_range("2021-01-04", periods=60, freq=freq))
    absent = y.index[[7, 30, 31, 57]]
    medians, expected = forecast(cls, y.drop(absent)), forecast(cls, y.mask(y.index.isin(absent)))
    assert medians.index.equals(expected.index)
    assert_close(medians, expected, 1e-9)


def test_an_irregular_index_shows_its_first_odd_gap(cls):
    stamps = list(pd.date_range("2021-01-01", periods=60))
    stamps[20] += pd.Timedelta("7h13min")
    with pytest.raises(ValueError, match="2021-01-20 00:00:00 to 2021-01-21 07:13.*Resample"):
        forecast(cls, wave(60, pd.DatetimeIndex(stamps)))


def test_what_read_csv_gives_is_tidied(cls):
    y = wave(60, pd.date_range("2021-01-01", periods=60)).round(3)
    messy = y.astype(str).set_axis(y.index.strftime("%Y-%m-%d")).sample(frac=1, random_state=0)
    medians, expected = forecast(cls, messy), forecast(cls, y)
    assert list(medians.index) == list(expected.index)
    assert_close(medians, expected, 1e-9)


def test_what_cannot_be_tidied_names_the_remedy(cls):
    y = wave(60, pd.date_range("2021-01-01", periods=60))
    with pytest.raises(ValueError, match="repeated.*2021-01-04.*groupby"):
        forecast(cls, pd.concat([y, y[3:4]]))
    with pytest.raises(TypeError, match="pd.to_datetime"):
        forecast(cls, y.set_axis(y.index.strftime("day %j of %Y")))
    with pytest.raises(ValueError, match="'1,0.*thousands="):
        forecast(cls, (100 * y).map("{:,.0f}".format))


def test_a_vast_gap_is_refused_before_it_is_filled(cls):
    with pytest.raises(ValueError, match="gap.*limit"):
        forecast(cls, wave(60, [*range(59), 10**9]))
