"""This module recognises 52-53 week fiscal calendars, such as 4-4-5 months and their relatives.

A fiscal year has 52 weeks, which are split into periods of whole weeks. It ends on a fixed weekday
near a fixed date, such as the last Saturday of June, so every five or six years a 53rd week
lengthens its last period. A table may date each period by its first day or by its last.

The search tries every pattern of weeks with every rule for the year's end, and keeps the calendars
that hold all of the table's dates.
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

# A pattern gives the weeks in each period of a year.
_RETAIL_PATTERN = (4, 5, 4) * 4
_PATTERNS = (4, 4, 5) * 4, _RETAIL_PATTERN, (5, 4, 4) * 4, (4,) * 13, (13,) * 4
# A year ends on its weekday on or after one of these days of a month.
_USUAL_YEAR_ENDS = NEAREST_TO_END, LAST_IN_MONTH
_OTHER_YEAR_ENDS = range(1, 32)

_MIN_DATES = 6  # Fewer dates are not taken for a fiscal calendar.
_MIN_RETAIL_MONTHS = 36  # This many months identify the retail calendar, wherever they begin.
# The values show the lengths of their periods if this many changes correlate with them this well.
_MIN_CHANGES = 9
_MIN_CORRELATION = 0.6

_JANUARY = 1
_MONDAY = 0
_SATURDAY = 5
_SUNDAY = 6


def may_be_fiscal(dates: ndarray) -> bool:
    """Return whether these distinct dates lie whole weeks apart, and at least four weeks."""
    gaps = np.diff(np.sort(dates))
    return bool(len(dates) >= _MIN_DATES and not (gaps % WEEK).any() and gaps.min() >= 4 * WEEK)


def dating_by_name(name: Hashable) -> DatedBy | None:
    """Return which day dates a period, if the index is called something like "period_end"."""
    text = str(name).lower().replace("calendar", "")  # That word contains "end".
    if any(word in text for word in ("start", "begin", "first")):
        return "first day"
    if any(word in text for word in ("end", "last", "clos")):
        return "last day"
    return None


def dating_by_values(dates: ndarray, series: ndarray, values: ndarray) -> DatedBy | None:
    """Return which day dates a period, if the totals of five weeks stand out from those of four.

    The arguments are (rows,), sorted by series and time. A period that ends on its date is as long
    as the gap before that date, and one that begins on it is as long as the gap after. The answer
    is the reading under which the values correlate with the lengths.
    """
    weeks_elapsed = pd.Series((dates - dates[0]) / WEEK)
    weeks_before = weeks_elapsed.groupby(series).diff()
    weeks_before = weeks_before.where(weeks_before <= 6)  # A longer gap is not one month.
    period_weeks: dict[DatedBy, pd.Series] = {
        "last day": weeks_before,
        "first day": weeks_before.shift(-1),
    }
    # Changes from row to row leave out each series' level, trend and slow seasons.
    sizes = pd.Series(np.abs(values))
    growth = np.log(sizes.where(sizes > 0)).groupby(series).diff()
    for dated_by, weeks in period_weeks.items():
        with np.errstate(invalid="ignore", divide="ignore"):  # A constant series gives 0 / 0.
            correlation = growth.corr(weeks.diff(), min_periods=_MIN_CHANGES)
        if correlation > _MIN_CORRELATION:
            return dated_by
    return None


def fiscal_calendars(dates: ndarray, dated_by: DatedBy | None) -> Iterator[Slots]:
    """Yield the fiscal calendars that hold all of these distinct dates, the likeliest first.

    If ``dated_by`` is None, it is guessed from the dates' weekday.
    """
    dates = np.sort(dates)
    days = dates.astype("M8[D]")
    time_of_day = dates[0] - days[0]
    datings = [dated_by] if dated_by else _usual_datings(_weekday(days))
    for calendar in _candidates(days, datings):
        if np.isin(days, calendar.dates(calendar.around(days))).all():
            yield replace(calendar, times=calendar.times + time_of_day)


def _candidates(days: ndarray, datings: list[DatedBy]) -> Iterator[Slots]:
    """Yield the calendars to try for these sorted days, the likeliest first."""
    # The National Retail Federation's calendar is so common that it is recognised before its 53rd
    # week has been seen. Others share its dates for a year or two, but seldom begin in February.
    retail_dating: DatedBy = "first day" if _weekday(days) == _SUNDAY else "last day"
    if retail_dating in datings and _weekday(days) in (_SATURDAY, _SUNDAY):
        retail = _with_53rd_week(days, _RETAIL_PATTERN, retail_dating, _JANUARY, NEAREST_TO_END)
        if len(days) >= _MIN_RETAIL_MONTHS or _is_first_period(retail, days[0]):
            yield retail

    # Otherwise only a 53rd week shows where the year ends, and until then none is forecast.
    shortest_gap = np.diff(days).min()
    patterns = [pattern for pattern in _PATTERNS if min(pattern) * WEEK == shortest_gap]
    for pattern in patterns:
        yield Slots(days[0], _period_starts(pattern), weeks=52, dated_by=datings[0])

    for year_ends in (_USUAL_YEAR_ENDS, _OTHER_YEAR_ENDS):
        calendars = [
            _with_53rd_week(days, pattern, dated_by, month, day)
            for dated_by, day, month, pattern in product(datings, year_ends, range(1, 13), patterns)
        ]
        # A table most often begins with a year's first period, so such calendars come first.
        yield from sorted(calendars, key=lambda calendar: not _is_first_period(calendar, days[0]))


def _with_53rd_week(
    days: ndarray, pattern: tuple[int, ...], dated_by: DatedBy, month: int, earliest_end: int
) -> Slots:
    """Build the calendar whose year ends on day ``earliest_end`` of ``month``, or within six days.

    The periods are counted from the end of the year before, so the last one takes any 53rd week.
    """
    days_after_end = 1 if dated_by == "first day" else 0
    end_weekday = (_weekday(days) - days_after_end) % 7
    year_end = DayOfMonth(earliest_end, ONE_WEEKDAY[end_weekday])
    latest_january = days[-1].astype("M8[Y]").astype("M8[M]")
    return Slots(
        first=latest_january + (month - 1),
        times=_period_starts(pattern) + days_after_end * DAY,
        months=12,
        days=(year_end,) * len(pattern),
        dated_by=dated_by,
    )


def _is_first_period(calendar: Slots, day: np.datetime64) -> bool:
    """Return whether the day dates the first period of any of the calendar's last 100 years."""
    year_ends = calendar.days[0].of(calendar.first - 12 * np.arange(-1, 100))
    # If periods are dated by their last day, slot 0 is the end of the year before.
    first_slot = 1 if calendar.dated_by == "last day" else 0
    return day in year_ends + calendar.times[first_slot]


def _usual_datings(weekday: int) -> list[DatedBy]:
    """List the days of a period that a date on this weekday is likely to be."""
    if weekday == _SUNDAY:  # Sunday begins the week in some countries, and ends it in others.
        return ["first day", "last day"]
    return ["first day"] if weekday == _MONDAY else ["last day"]


def _period_starts(pattern: tuple[int, ...]) -> ndarray:
    """Return the time from the start of the year to the start of each period."""
    return np.cumsum([0, *pattern[:-1]]) * WEEK


def _weekday(days: ndarray) -> int:
    """Return the weekday that all of these days share, with 0 for Monday."""
    return int((days[0] - A_MONDAY) // DAY % 7)
