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
    np.testing.assert_equal(X.loc["a", "price"].to_numpy(), [1, np.nan, 2, np.nan, 3])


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
    found, expected = (split_table(x, **NAMES, absent="zero")[0] for x in (saved, TABLE))
    assert list(found["units"].items()) == list(expected["units"].items())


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
    found = DeltaProductForecaster().fit(y, X, fh=7).predict()
    assert found.index[0] == pd.Timestamp("2024-03-11")
    assert_close(found, 50, 4)
