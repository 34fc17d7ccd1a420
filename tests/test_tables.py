import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skdelta import DeltaProductForecaster, split_table
from tests.helpers import assert_close

NAMES = {"time": "date", "target": "units", "series": ["shop", "item"]}
TEXT = """shop,item,date,units,price,size
a,x,2024-01-13,3,1.0,big
a,x,2024-01-15,4,2.0,big
a,x,2024-01-17,,3.0,big
b,x,2024-01-14,5,4.0,small
b,x,2024-01-16,6,5.0,small
b,x,2024-01-17,,6.0,small
"""
TABLE = pd.read_csv(io.StringIO(TEXT))


def test_absent_rows_are_zero_from_each_series_first_to_the_tables_last():
    y, X = split_table(TABLE.sample(frac=1, random_state=1), **NAMES, absent="zero")
    assert y.index.names == ["shop", "item", "date"]
    assert y.loc["a", "units"].tolist() == [3, 0, 4, 0]
    assert y.loc["b", "units"].tolist() == [5, 0, 6]
    assert X.loc["a", "size"].tolist() == ["big"] * 5
    assert X.loc["a", "price"].tolist() in ([1, 1, 2, 2, 3], [1, 2, 2, 2, 3])


def test_a_table_that_looks_like_an_export_says_so_unless_told():
    with pytest.warns(UserWarning, match="absent='zero'"):
        y, _ = split_table(TABLE, **NAMES)
    with warnings.catch_warnings(action="error"):
        assert y.equals(split_table(TABLE, **NAMES, absent="missing")[0])
        split_table(TABLE.replace({"units": {3: 0}}), **NAMES)
    assert len(y) == 4


@pytest.mark.parametrize(
    "saved",
    [
        pl.read_csv(TEXT.encode(), try_parse_dates=True),
        TABLE.rename(columns={"date": " Date", "units": "UNITS"}),
        TABLE.assign(date=pd.to_datetime(TABLE["date"]).dt.strftime("%d/%m/%Y")),
        pd.read_csv(io.StringIO(TEXT.replace("\nb", "\n,,,,,\nb"))),
        TABLE.set_index("date"),
    ],
    ids=["polars", "case", "spelling", "empty rows", "index"],
)
def test_tables_as_people_save_them(saved):
    actual, expected = (split_table(x, **NAMES, absent="zero")[0] for x in (saved, TABLE))
    assert list(actual["units"].items()) == list(expected["units"].items())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace(",", ";"), "sep=';'"),
        ("Sales,,,,,\n" + TEXT, "skiprows"),
        ("Sales\n" + TEXT, "skiprows"),
        (TEXT.replace("units", "sold"), "no column 'units'.*sold"),
    ],
)
def test_a_file_that_was_read_wrongly_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        split_table(pd.read_csv(io.StringIO(text)), **NAMES)


@pytest.mark.parametrize(
    ("row", "shown", "total"),
    [("a,x,2024-01-15,9,2.0,big", "2024-01-15 +9", 27), (",,Total,18,,", "18", 18)],
)
def test_a_repeated_or_total_row_is_shown_with_a_remedy_that_runs(row, shown, total):
    names = {"table": pd.read_csv(io.StringIO(TEXT + row)), "pd": pd}
    with pytest.raises(ValueError, match=shown) as caught:
        split_table(names["table"], **NAMES)
    exec(re.findall(r": (table = .*)", str(caught.value))[0], names)
    y, _ = split_table(names["table"], **NAMES, absent="zero")
    assert (y["units"].sum(), len(y)) == (total, 7)


def test_the_time_may_be_in_several_columns():
    table = pd.DataFrame({"year": [2023, 2023, 2024], "month": [11, 12, 1], "units": 1})
    y, X = split_table(table, time=["year", "month"], target="units")
    assert (y.index.tolist(), X) == (list(pd.date_range("2023-11", periods=3, freq="MS")), None)


def test_stock_outs_neither_lower_the_forecast_nor_teach_a_season():
    days = pd.date_range(end="2024-03-10", periods=140)
    is_out = ((days.weekday == 4) & (days > "2024-02-01")) | (days > "2024-03-05")
    table = pd.DataFrame({"date": days, "out": is_out})
    table["units"] = np.random.default_rng(0).normal(50, 2, 140) * ~is_out
    y, X = split_table(table, time="date", target="units", stock_out="out")
    actual = DeltaProductForecaster().fit(y, X, fh=7).predict()
    assert actual.index[0] == pd.Timestamp("2024-03-11")
    assert_close(actual, 50, 4)


@pytest.mark.parametrize(
    "spell",
    [
        lambda flags: flags.astype("boolean").where(flags),
        lambda flags: flags.astype("category"),
        lambda flags: flags.astype("bool[pyarrow]"),
        lambda flags: flags.map({True: " YES", False: "n"}).astype("category"),
        lambda flags: flags.map({True: "x", False: None}),
        lambda flags: flags.map({True: "True", False: ""}),
        lambda flags: flags.map({True: 2.0, False: np.nan}),
    ],
)
def test_a_stock_out_flag_may_have_any_usual_type(spell):
    flags = pd.Series(np.arange(12) % 5 == 1)
    table = pd.DataFrame({"step": range(12), "units": 7, "out": spell(flags)})
    y, _ = split_table(table, time="step", target="units", stock_out="out")
    assert y["units"].isna().tolist() == flags.tolist()


def test_an_unknown_flag_is_shown_with_a_remedy_that_runs():
    names = {"table": pd.DataFrame({"step": range(3), "units": 7, "out": ["OOS", None, None]})}
    with pytest.raises(ValueError, match="'out'.*'OOS'") as caught:
        split_table(names["table"], time="step", target="units", stock_out="out")
    exec(re.findall(r": (table = .*)", str(caught.value))[0], names)
    y, _ = split_table(names["table"], time="step", target="units", stock_out="out")
    assert y["units"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("written", "date_format", "expected"),
    [
        ("03/04/2024", "%d/%m/%Y", "2024-04-03"),
        (" 03/04/24", "%m/%d/%y", "2024-03-04"),
        (20240403, "%Y%m%d", "2024-04-03"),
        (pd.Timestamp("2024-04-03"), "%d/%m/%Y", "2024-04-03"),
    ],
)
def test_a_date_format_says_how_to_read_dates(written, date_format, expected):
    table = pd.DataFrame({"date": [written, None], "units": [1, None]})
    y, _ = split_table(table, time="date", target="units", date_format=date_format)
    assert y.index.tolist() == [pd.Timestamp(expected)]


def test_a_date_that_does_not_fit_the_format_is_shown():
    with pytest.raises(ValueError, match="'date'.*'2024-01-13'.*'%Y-%d-%m'"):
        split_table(TABLE, **NAMES, date_format="%Y-%d-%m")


@pytest.fixture
def shops():
    """A full table. The price is of the item, the weather of the day, and the offer of the row."""
    rng, days = np.random.default_rng(3), pd.date_range("2023-01-01", periods=600)
    index = pd.MultiIndex.from_product([list("abcdef"), list("wxyz"), days])
    return index.to_frame(index=False, name=["shop", "item", "date"]).assign(
        units=rng.poisson(0.4, len(index)),
        price=np.tile(rng.random(4 * 600), 6),
        weather=np.tile(rng.choice(["sun", "rain"], 600), 24),
        offer=rng.choice(["leaflet", "radio", None], len(index) // 20).repeat(20),
    )


def test_filled_covariates_do_not_tell_where_the_sales_were(shops):
    y, X = split_table(shops[shops["units"] > 0], **NAMES, absent="zero")
    has_sold, offer = y["units"] > 0, X["offer"].reindex(y.index).fillna("none")
    changes = offer != offer.groupby(level=["shop", "item"]).shift()
    for rows in (offer == "none", changes, changes.shift(-1, fill_value=False)):
        assert has_sold[rows].mean() == pytest.approx(has_sold.mean(), abs=0.07)
    truth = shops.set_index(["shop", "item", "date"])["offer"].fillna("none")
    assert (offer == truth.reindex(y.index)).mean() > 0.92


def test_series_that_share_a_covariate_fill_each_others_gaps(shops):
    export = shops[shops["units"] > 0]
    _, X = split_table(export, **NAMES, absent="zero")
    both = shops.merge(X.reset_index(), on=["shop", "item", "date"])
    assert (both["weather_x"] == both["weather_y"]).all()
    sold_somewhere = both.merge(export[["item", "date"]].drop_duplicates())
    assert (sold_somewhere["price_x"] == sold_somewhere["price_y"]).all()


def test_an_export_that_was_joined_to_a_calendar_is_filled_too(shops):
    joined = shops.assign(price=shops["price"].where(shops["units"] > 0))
    _, X = split_table(joined, **NAMES)
    assert X["price"].notna().all()
    assert X["offer"].isna().sum() == shops["offer"].isna().sum()


def test_a_planned_price_does_not_change_the_past():
    _, X = split_table(TABLE.assign(price=[1, 2, 99, 4, 5, 99]), **NAMES, absent="zero")
    assert X.loc["a", "price"].tolist()[2:] == [2, 2, 99]


@pytest.mark.parametrize("freq", ["D", "6h"])
def test_a_few_scattered_rows_are_filled_at_their_finest_step(freq):
    times = pd.date_range("2024-01-01", periods=40, freq=freq)[[0, 13, 37]]
    y, _ = split_table(pd.DataFrame({"t": times, "n": 1}), time="t", target="n", absent="zero")
    assert y.index[y["n"] > 0].tolist() == times.tolist()
    assert len(y) >= 38
