"""Compute the calendar facts of some time stamps: their days, holidays and recurring events.

A *day* is a whole number of days since 1 January 1970. A *row* is the span of days that one time
step covers, such as a week or a month.

An *event* is a rule that picks recurring days, and is named by a kind and an integer code. The kind
"day of month" with code 15 is every 15th, and the kind "Easter" with code -2 is Good Friday. The
kinds are those of ``_KINDS`` and the names of ``Dates.named_days``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from dateutil.easter import easter
from numpy import ndarray

from skdelta.frames.grid import Grid
from skdelta.preprocessing.effects.holidays import (
    MAKE_UP_WORKDAY,
    OBSERVED_ELSEWHERE,
    Holidays,
    black_friday,
    named_days,
)

NO_EVENT = np.iinfo(np.int32).min  # the code of a day that has no event of some kind
YEAR = 365.2425  # days
_AROUND_EASTER = -50, 61  # days that may be events: from Carnival to Corpus Christi
_AROUND_HOLIDAY = 4  # days either side that may be events: a bridge to the weekend, and the weekend
_LONGEST_DAILY_STEP = 3  # days; rows with a longer step count as weeks
_LONGEST_WEEKLY_STEP = 20  # days; rows with a longer step count as months, or more


@dataclass(frozen=True, eq=False)
class Dates:
    """Sorted, distinct time stamps, with the calendar facts of each one's row."""

    stamps: pd.DatetimeIndex  # on the local clock
    step: float  # the usual length of a row, in days
    holidays: Holidays | None
    fiscal_span: tuple[ndarray, ndarray] | None = None  # as ``span``, on a fiscal calendar

    @classmethod
    def of(cls, grid: Grid, ticks: ndarray, holidays: Holidays | None) -> "Dates | None":
        """Return the dates of some ticks, or None if the grid has no dates."""
        if grid.spacing is None:
            return None
        stamps = grid.local_dates(ticks).tz_localize(None)
        fiscal_span = grid.step.fiscal_periods(ticks) if grid.is_fiscal else None
        return cls(stamps, grid.spacing / pd.Timedelta(days=1), holidays, fiscal_span)

    @property
    def is_daily_or_finer(self) -> bool:
        return self.step <= _LONGEST_DAILY_STEP

    @property
    def is_monthly_or_longer(self) -> bool:
        return self.step > _LONGEST_WEEKLY_STEP

    @cached_property
    def time(self) -> ndarray:
        """Return each stamp in days since 1970, with the time of day as the fraction."""
        return self.stamps.to_numpy().astype("M8[s]").astype(np.int64) / 86_400

    @cached_property
    def day(self) -> ndarray:
        """Return each stamp's day."""
        return np.floor(self.time).astype(np.int64)

    @cached_property
    def weekday(self) -> ndarray:
        """Return each stamp's weekday, from 0 for Monday to 6 for Sunday."""
        return (self.day + 3) % 7

    @cached_property
    def span(self) -> tuple[ndarray, ndarray]:
        """Return each row's first day and its number of days. A week ends at its stamp."""
        if self.fiscal_span is not None:
            return self.fiscal_span
        if not self.is_monthly_or_longer:
            n_days = 1 if self.is_daily_or_finer else round(self.step)
            return self.day - (n_days - 1), np.full(len(self.day), n_days)
        n_months = round(self.step * 12 / YEAR)
        month = self.day.astype("M8[D]").astype("M8[M]")
        # A stamp at the end of a month closes its row. Any other opens it.
        first_month = month - (n_months - 1) * self.stamps.is_month_end
        first_day = first_month.astype("M8[D]").astype(np.int64)
        stop_day = (first_month + n_months).astype("M8[D]").astype(np.int64)
        return first_day, stop_day - first_day

    def count(self, days: ndarray, offset: int = 0) -> ndarray:
        """Count how many of some sorted days, moved by the offset, fall in each row."""
        first_day, n_days = self.span
        moved = days + offset
        return np.searchsorted(moved, first_day + n_days) - np.searchsorted(moved, first_day)

    def mean_over_rows(self, days: ndarray, heights: ndarray) -> ndarray:
        """Average over each row a daily value that has these heights on these days, and else 0."""
        first_day, n_days = self.span
        order = days.argsort()
        running_totals = np.concatenate([[0], heights[order].cumsum()])
        before_row = running_totals[days[order].searchsorted(first_day)]
        through_row = running_totals[days[order].searchsorted(first_day + n_days)]
        return np.asarray((through_row - before_row) / n_days)

    @cached_property
    def named_days(self) -> dict[str, ndarray]:
        """Return the sorted days of Easter and of each holiday, with a year to spare either side.

        If there are holidays, their names begin with "holiday: ", and Black Friday is added.
        """
        first_year = max(self.stamps.min().year - 1, 1)
        last_year = min(self.stamps.max().year + 1, 9999)
        years = range(first_year, last_year + 1)
        dates_by_name = {"Easter": [easter(year) for year in years]}
        if self.holidays is not None:
            dates_by_name["Black Friday"] = [black_friday(year) for year in years]
            for name, dates in named_days(self.holidays, first_year, last_year).items():
                dates_by_name[f"holiday: {name}"] = dates
        return {
            name: np.sort(np.array(dates, "M8[D]").astype(np.int64))
            for name, dates in dates_by_name.items()
        }

    def days_of(self, name: str) -> ndarray:
        """Return the days with a name, of which there may be none in these years."""
        return self.named_days.get(name, np.zeros(0, np.int64))

    def first_days(self, name: str) -> ndarray:
        """Return the first day of each occurrence of a holiday, as it may last for several."""
        days = self.days_of(name)
        gaps = np.diff(days, prepend=days[:1] - 100)
        return days[gaps > 14]

    @cached_property
    def moving_holidays(self) -> list[str]:
        """List the named days that come once a year, but move by more than a weekday's shift."""
        moving = []
        for name in self.named_days:
            gaps = np.diff(self.first_days(name))
            is_yearly = len(gaps) > 0 and gaps.min() > 330
            # A longer gap than 400 days means that a year was skipped.
            largest_move = np.abs(gaps[gaps < 400] - YEAR).max(initial=0)
            if is_yearly and largest_move > 8:
                moving.append(name)
        return moving

    @cached_property
    def holiday_days(self) -> ndarray:
        """Return all days off. A make-up workday is left out, as it shares none of their effect."""
        days = [
            days
            for name, days in self.named_days.items()
            if name.startswith("holiday") and name != f"holiday: {MAKE_UP_WORKDAY}"
        ]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *days]))

    @property
    def kinds(self) -> list[str]:
        """List the kinds of event that rows of this length can show, the simplest first."""
        if self.is_monthly_or_longer:
            return []
        kinds = _DAILY_KINDS if self.is_daily_or_finer else _WEEKLY_KINDS
        return [*self.named_days, *kinds]

    def codes(self, kind: str) -> ndarray:
        """Return the codes (stamps, n) of each row's events of a kind, padded with ``NO_EVENT``."""
        if kind not in self._cached_codes:
            days, day_of_stamp = np.unique(self.day, return_inverse=True)
            if kind in _KINDS:
                codes = _KINDS[kind](pd.DatetimeIndex(days.astype("M8[D]").astype("M8[s]")))
            else:
                codes = self._offsets(days, kind)
            self._cached_codes[kind] = np.reshape(codes, (-1, len(days))).T[day_of_stamp]
        return self._cached_codes[kind]

    def has(self, kind: str, code: int) -> ndarray:
        """Flag the rows on which an event falls."""
        return np.asarray((self.codes(kind) == code).any(axis=1))

    @cached_property
    def _cached_codes(self) -> dict[str, ndarray]:
        return {}

    def _offsets(self, days: ndarray, name: str) -> ndarray:
        """Return how far each day lies after the nearest one with a name, or ``NO_EVENT`` if far.

        A weekly row gets seven offsets, one for each of its days.
        """
        named = self.days_of(name)
        # Holidays that were observed on another day share no closure and no run-up.
        if not len(named) or name == f"holiday: {OBSERVED_ELSEWHERE}":
            return np.full(len(days), NO_EVENT)
        low, high = _AROUND_EASTER if name == "Easter" else (-_AROUND_HOLIDAY, _AROUND_HOLIDAY)
        if not self.is_daily_or_finer:
            days = days - np.arange(7)[:, None]
            # The stamp may be at either end of its week, so the range is widened.
            low, high = min(low, -14), max(high, 7)
        midpoints = (named[1:] + named[:-1]) / 2
        offsets = days - named[np.searchsorted(midpoints, days)]
        return np.where((low <= offsets) & (offsets <= high), offsets, NO_EVENT)


# The functions below give each day its code, or several codes (n, days), for one kind of event.


def _date(days: pd.DatetimeIndex) -> ndarray:
    """Code the date within the year, such as 1224 for Christmas Eve."""
    return np.asarray(100 * days.month + days.day)


def _day_of_month(days: pd.DatetimeIndex) -> ndarray:
    return np.asarray(days.day)


def _days_left(days: pd.DatetimeIndex) -> ndarray:
    """Count the days of the month that are still to come."""
    return np.asarray(days.days_in_month - days.day)


def _working_day(days: pd.DatetimeIndex, from_end: bool) -> ndarray:
    """Number the Mondays to Fridays of each month, from its start or back from its end."""
    day = days.to_numpy().astype("M8[D]")
    month = day.astype("M8[M]")
    if from_end:
        count = np.busday_count(day, (month + 1).astype("M8[D]"))
    else:
        count = np.busday_count(month.astype("M8[D]"), day)
    return np.where(days.weekday < 5, count, NO_EVENT)


def _weekday_from(code: Callable[[pd.DatetimeIndex], ndarray]) -> Callable:
    """Make a kind whose events are the first given weekday on or after a day of another kind.

    Its code is that day's, with the weekday as a further digit. So Thanksgiving, which is the first
    Thursday from 22 November, is 11223.
    """

    def codes(days: pd.DatetimeIndex) -> ndarray:
        return np.array([10 * code(days - pd.Timedelta(days=n)) + days.weekday for n in range(7)])

    return codes


def _pay_day(days: pd.DatetimeIndex) -> ndarray:
    """Code the day of the month, with those of a weekend brought forward to the Friday before."""
    today_and_next_two = [_day_of_month(days + pd.Timedelta(days=n)) for n in range(3)]
    is_friday = days.weekday == 4
    return np.where([days.weekday < 5, is_friday, is_friday], today_and_next_two, NO_EVENT)


# Saved models name these, so a kind never changes its meaning.
_KINDS: dict[str, Callable[[pd.DatetimeIndex], ndarray]] = {
    "day of month": _day_of_month,
    "days to month end": _days_left,
    "working day of month": lambda days: _working_day(days, from_end=False),
    "working days to month end": lambda days: _working_day(days, from_end=True),
    "pay day": _pay_day,
    "days to quarter end": lambda days: np.where(days.month % 3 == 0, _days_left(days), NO_EVENT),
    "day of quarter": lambda days: np.where(days.month % 3 == 1, days.day, NO_EVENT),
    "last weekday": lambda days: np.where(_days_left(days) < 7, days.weekday, NO_EVENT),
    "weekday from day of month": _weekday_from(_day_of_month),
    "date": _date,
    "weekday from date": _weekday_from(_date),
}
_DAILY_KINDS = tuple(_KINDS)
_WEEKLY_KINDS = "last weekday", "weekday from day of month", "weekday from date"
