"""Each way of typing dates gives those dates, and so does the code that a message prints for it."""

import pandas as pd
import pytest

from skdelta.frames.text_dates import parsing_code, readings

QUARTERS = pd.period_range("2003Q3", periods=30, freq="Q")
WEEKS = pd.date_range("2020-11-02", periods=30, freq="W-MON")
YEARS = pd.date_range("1995", periods=12, freq="YS")
DAYS = pd.date_range("2016-02-10", periods=40)
SPELLINGS = [
    *((QUARTERS.strftime(x), QUARTERS.to_timestamp()) for x in ("Q%q %Y", "%qq-%y", "%y Q%q")),
    (WEEKS.strftime("%G-W%V"), WEEKS),
    ([f"FY {year}\u2013{(year + 1) % 100:02}" for year in YEARS.year], YEARS),
    *((DAYS.strftime(x), DAYS) for x in ("%d%b%y", "%A, %d %B %Y", " %m-%d-%y")),
]


@pytest.mark.parametrize(("labels", "dates"), SPELLINGS)
def test_labels_and_their_printed_code_give_the_same_dates(labels, dates):
    labels = pd.Index(labels)
    ((date_format, parsed),) = readings(labels).items()
    printed = eval(parsing_code("labels", date_format), {"pd": pd, "labels": labels})
    assert parsed.tolist() == printed.tolist() == dates.tolist()
