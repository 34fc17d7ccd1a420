"""Fiscal calendars, whose periods are whole weeks: 4-4-5 months and their relatives.

A fiscal year has 52 weeks. It ends on a fixed weekday near a fixed date, such as the last Saturday
of June, so every five or six years a 53rd week lengthens its last period.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.slots import (
    A_MONDAY,
    DAY,
    LAST_IN_MONTH,
    NEAREST_TO_END,
    ONE_WEEKDAY,
    WEEK,
    DatedBy,
    DayOfMonth,
    Slots,
)

_RETAIL_WEEKS = (4, 5, 4) * 4
_PERIOD_WEEKS = (4, 4, 5) * 4, _RETAIL_WEEKS, (5, 4, 4) * 4, (4,) * 13, (13,) * 4
_FEWEST_DATES, _MONTHS_TO_KNOW_RETAIL = 6, 36
_JANUARY = 1
_MONDAY, _SATURDAY, _SUNDAY = 0, 5, 6
_USUAL_YEAR_ENDS, _OTHER_YEAR_ENDS = (NEAREST_TO_END, LAST_IN_MONTH), range(1, 32)
_FEWEST_CHANGES, _CLEAR_CORRELATION = 9, 0.6  # by which values show the lengths of their periods


def may_be_fiscal(dates: ndarray) -> bool:
    """Whether these distinct dates lie whole weeks apart, and at least four."""
    gaps = np.diff(np.sort(dates))
    return bool(len(dates) >= _FEWEST_DATES and not (gaps % WEEK).any() and gaps.min() >= 4 * WEEK)


def dating_by_name(name: Hashable) -> DatedBy | None:
    """Which day of its period a date is, if the index is called something like "period_end"."""
    words = str(name).lower().replace("calendar", "")
    if any(word in words for word in ("start", "begin", "first")):
        return "first day"
    return "last day" if any(word in words for word in ("end", "last", "clos")) else None


def dating_by_values(dates: ndarray, series: ndarray, values: ndarray) -> DatedBy | None:
    """Which day of its period a date is, if the totals of five weeks stand out from those of four.

    The rows are sorted by series and time. A period that ends on its date is as long as the gap
    before that date, and one that begins on it is as long as the gap after.
    """
    rows = pd.DataFrame({"weeks": (dates - dates[0]) / WEEK, "size": np.abs(values)})
    weeks_before = rows["weeks"].groupby(series).diff().where(lambda weeks: weeks <= 6)
    # Changes from row to row leave out each series' level, trend and slow seasons.
    growth = np.log(rows["size"].where(rows["size"] > 0)).groupby(series).diff()
    lengths: dict[DatedBy, pd.Series] = {
        "last day": weeks_before,
        "first day": weeks_before.shift(-1),
    }
    for dated_by, weeks in lengths.items():
        with np.errstate(invalid="ignore", divide="ignore"):  # as for a constant series
            if growth.corr(weeks.diff(), min_periods=_FEWEST_CHANGES) > _CLEAR_CORRELATION:
                return dated_by
    return None


def fiscal_calendars(dates: ndarray, dated_by: DatedBy | None) -> Iterator[Slots]:
    """Yield the fiscal calendars that hold all of these distinct dates, the likeliest first."""
    dates = np.sort(dates)
    days = dates.astype("M8[D]")
    datings = [dated_by] if dated_by else _usual_datings(_weekday(days))
    for calendar in _candidates(days, datings):
        if np.isin(days, calendar.dates(calendar.around(days))).all():
            yield replace(calendar, times=calendar.times + (dates[0] - days[0]))


def _candidates(days: ndarray, datings: list[DatedBy]) -> Iterator[Slots]:
    # The National Retail Federation's calendar is so common that it is recognised before its 53rd
    # week has been seen. Others share its dates for a year or two, but seldom begin in February.
    dated_by: DatedBy = "first day" if _weekday(days) == _SUNDAY else "last day"
    if dated_by in datings and _weekday(days) in (_SATURDAY, _SUNDAY):
        retail = _with_53rd_week(days, _RETAIL_WEEKS, dated_by, _JANUARY, NEAREST_TO_END)
        if len(days) >= _MONTHS_TO_KNOW_RETAIL or _opens_a_year(retail, days[0]):
            yield retail
    # Otherwise only a 53rd week shows where the year ends, and until then none is forecast.
    patterns = [weeks for weeks in _PERIOD_WEEKS if np.diff(days).min() == min(weeks) * WEEK]
    for weeks in patterns:
        yield Slots(days[0], _period_starts(weeks), weeks=52, dated_by=datings[0])
    for year_ends in (_USUAL_YEAR_ENDS, _OTHER_YEAR_ENDS):
        calendars = [
            _with_53rd_week(days, weeks, dated_by, month, day)
            for dated_by, day, month, weeks in product(datings, year_ends, range(1, 13), patterns)
        ]
        yield from sorted(calendars, key=lambda x: not _opens_a_year(x, days[0]))


def _with_53rd_week(
    days: ndarray, weeks: tuple[int, ...], dated_by: DatedBy, month: int, earliest_end: int
) -> Slots:
    """Count the periods from each year's end, which is on ``earliest_end`` or within six days."""
    days_after_end = int(dated_by == "first day")
    year_end = DayOfMonth(earliest_end, ONE_WEEKDAY[(_weekday(days) - days_after_end) % 7])
    first_month = days[-1].astype("M8[Y]").astype("M8[M]") + (month - 1)
    times = _period_starts(weeks) + days_after_end * DAY
    return Slots(first_month, times, 12, (year_end,) * len(weeks), dated_by=dated_by)


def _opens_a_year(calendar: Slots, day: np.datetime64) -> bool:
    """Whether the day dates a year's first period, as the first row of a table most often does."""
    year_ends = calendar.days[0].of(calendar.first - 12 * np.arange(-1, 100))
    return day in year_ends + calendar.times[int(calendar.dated_by == "last day")]


def _usual_datings(weekday: int) -> list[DatedBy]:
    if weekday == _SUNDAY:  # which begins the week in some countries, and ends it in others
        return ["first day", "last day"]
    return ["first day"] if weekday == _MONDAY else ["last day"]


def _period_starts(weeks: tuple[int, ...]) -> ndarray:
    return np.cumsum([0, *weeks[:-1]]) * WEEK


def _weekday(days: ndarray) -> int:
    return int((days[0] - A_MONDAY) // DAY % 7)
