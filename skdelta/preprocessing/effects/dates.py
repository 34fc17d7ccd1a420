"""What the dates of some ticks tell: phases, holidays, and the events that might recur."""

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

NOWHERE = np.iinfo(np.int32).min  # the code of a day that an event of some kind cannot be on
YEAR = 365.2425
_AROUND_EASTER = -50, 61  # days: from Carnival to Corpus Christi
_AROUND_HOLIDAY = 4  # days: a bridge to the weekend, and the weekend
_WEEKLY, _MONTHLY = 3, 20  # days in a step, above which rows are weeks, or months and longer


@dataclass(frozen=True, eq=False)
class Dates:
    """Each array has a value for each of the distinct ``stamps``."""

    stamps: pd.DatetimeIndex  # on the local clock
    step: float  # in days
    holidays: Holidays | None
    fiscal_span: tuple[ndarray, ndarray] | None = None  # as ``span``, on a fiscal calendar

    @classmethod
    def of(cls, grid: Grid, ticks: ndarray, holidays: Holidays | None) -> "Dates | None":
        if grid.spacing is None:
            return None
        stamps = grid.local_dates(ticks).tz_localize(None)
        fiscal_span = grid.step.fiscal_periods(ticks) if grid.is_fiscal else None
        return cls(stamps, grid.spacing / pd.Timedelta(days=1), holidays, fiscal_span)

    @property
    def is_daily_or_finer(self) -> bool:
        return self.step <= _WEEKLY

    @property
    def is_monthly_or_longer(self) -> bool:
        return self.step > _MONTHLY

    @cached_property
    def time(self) -> ndarray:
        """In days since 1970."""
        return self.stamps.to_numpy().astype("M8[s]").astype(np.int64) / 86_400

    @cached_property
    def day(self) -> ndarray:
        return np.floor(self.time).astype(np.int64)

    @cached_property
    def weekday(self) -> ndarray:
        return (self.day + 3) % 7

    @cached_property
    def span(self) -> tuple[ndarray, ndarray]:
        """The first day of each row and its number of days. A week is taken to end at its stamp."""
        if self.fiscal_span is not None:
            return self.fiscal_span
        if not self.is_monthly_or_longer:
            length = 1 if self.is_daily_or_finer else round(self.step)
            return self.day - (length - 1), np.full(len(self.day), length)
        month, n_months = self.day.astype("M8[D]").astype("M8[M]"), round(self.step * 12 / YEAR)
        month = month - (n_months - 1) * self.stamps.is_month_end
        first, stop = ((month + n).astype("M8[D]").astype(np.int64) for n in (0, n_months))
        return first, stop - first

    def count(self, days: ndarray, offset: int = 0) -> ndarray:
        """How many of the sorted days, moved by the offset, fall in each row."""
        first, length = self.span
        return np.searchsorted(days + offset, first + length) - np.searchsorted(
            days + offset, first
        )

    def mean_over_rows(self, days: ndarray, heights: ndarray) -> ndarray:
        """Average, over each row's days, a daily value that is 0 but for the heights of some."""
        order, (first, length) = days.argsort(), self.span
        totals = np.concatenate([[0], heights[order].cumsum()])
        before, until = (totals[days[order].searchsorted(x)] for x in (first, first + length))
        return np.asarray((until - before) / length)

    def first_days(self, name: str) -> ndarray:
        """Give the day on which each occurrence of a holiday begins, as it may last for several."""
        days = self.named_days.get(name, self.day[:0])
        return days[np.diff(days, prepend=days[:1] - 100) > 14]

    @cached_property
    def moving_holidays(self) -> list[str]:
        """The named days that come once a year, but move by more than a weekday's shift."""
        moving = []
        for name in self.named_days:
            gaps = np.diff(self.first_days(name))
            if (
                len(gaps)
                and gaps.min() > 330
                and np.abs(gaps[gaps < 400] - YEAR).max(initial=0) > 8
            ):
                moving.append(name)
        return moving

    @cached_property
    def named_days(self) -> dict[str, ndarray]:
        """Easter, and each holiday, as sorted days."""
        first, last = max(self.stamps.min().year - 1, 1), min(self.stamps.max().year + 1, 9999)
        found = {"Easter": [easter(year) for year in range(first, last + 1)]}
        if self.holidays is not None:
            found["Black Friday"] = [black_friday(year) for year in range(first, last + 1)]
            for name, days in named_days(self.holidays, first, last).items():
                found[f"holiday: {name}"] = days
        return {name: np.sort(np.array(x, "M8[D]").astype(np.int64)) for name, x in found.items()}

    @cached_property
    def holiday_days(self) -> ndarray:
        """The days off. A make-up workday has an effect of its own, and shares none of theirs."""
        days = [
            days
            for name, days in self.named_days.items()
            if name.startswith("holiday") and name != f"holiday: {MAKE_UP_WORKDAY}"
        ]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *days]))

    @property
    def kinds(self) -> list[str]:
        """Of the events that rows of this length can show, the plainest first."""
        if self.is_monthly_or_longer:
            return []
        kinds = _DAILY_KINDS if self.is_daily_or_finer else _WEEKLY_KINDS
        return [*self.named_days, *kinds]

    def codes(self, kind: str) -> ndarray:
        """(stamps, n): each row's events of one kind. An event is a kind and a code."""
        if kind not in self._codes:
            days, which = np.unique(self.day, return_inverse=True)
            if kind in _KINDS:
                codes = _KINDS[kind](pd.DatetimeIndex(days.astype("M8[D]").astype("M8[s]")))
            else:
                codes = self._offsets(days, kind)
            self._codes[kind] = np.reshape(codes, (-1, len(days))).T[which]
        return self._codes[kind]

    def has(self, kind: str, code: int) -> ndarray:
        return np.asarray((self.codes(kind) == code).any(axis=1))

    @cached_property
    def _codes(self) -> dict[str, ndarray]:
        return {}

    def _offsets(self, days: ndarray, name: str) -> ndarray:
        """Days since the nearest day of that name, or for weeks since each of their days."""
        named = self.named_days.get(name, days[:0])
        # Holidays that were observed on another day share no closure and no run-up.
        if not len(named) or name == f"holiday: {OBSERVED_ELSEWHERE}":
            return np.full(len(days), NOWHERE)
        low, high = _AROUND_EASTER if name == "Easter" else (-_AROUND_HOLIDAY, _AROUND_HOLIDAY)
        if not self.is_daily_or_finer:  # the stamp may be at either end of its week
            days, low, high = days - np.arange(7)[:, None], min(low, -14), max(high, 7)
        offsets = days - named[np.searchsorted((named[1:] + named[:-1]) / 2, days)]
        return np.where((low <= offsets) & (offsets <= high), offsets, NOWHERE)


def _date(days: pd.DatetimeIndex) -> ndarray:
    return np.asarray(100 * days.month + days.day)


def _days_left(days: pd.DatetimeIndex) -> ndarray:
    return np.asarray(days.days_in_month - days.day)


def _working_day(days: pd.DatetimeIndex, from_end: bool) -> ndarray:
    day = days.to_numpy().astype("M8[D]")
    edge = (day.astype("M8[M]") + from_end).astype("M8[D]")
    count = np.busday_count(day, edge) if from_end else np.busday_count(edge, day)
    return np.where(days.weekday < 5, count, NOWHERE)


def _weekday_from(code: Callable[[pd.DatetimeIndex], ndarray]) -> Callable:
    """The first such weekday on or after a day, as in the fourth Thursday."""
    return lambda days: np.array(
        [10 * code(days - pd.Timedelta(days=n)) + days.weekday for n in range(7)]
    )


def _day_of_month(days: pd.DatetimeIndex) -> ndarray:
    return np.asarray(days.day)


def _or_friday_before(days: pd.DatetimeIndex) -> ndarray:
    """A day of the month that is brought forward from a weekend, as pay days are."""
    later = [_day_of_month(days + pd.Timedelta(days=n)) for n in range(3)]
    stands_for = [days.weekday < 5, days.weekday == 4, days.weekday == 4]
    return np.where(stands_for, later, NOWHERE)


# Saved models name these, so a kind never changes its meaning.
_KINDS: dict[str, Callable[[pd.DatetimeIndex], ndarray]] = {
    "day of month": _day_of_month,
    "days to month end": _days_left,
    "working day of month": lambda days: _working_day(days, False),
    "working days to month end": lambda days: _working_day(days, True),
    "pay day": _or_friday_before,
    "days to quarter end": lambda days: np.where(days.month % 3, NOWHERE, _days_left(days)),
    "day of quarter": lambda days: np.where(days.month % 3 == 1, days.day, NOWHERE),
    "last weekday": lambda days: np.where(_days_left(days) < 7, days.weekday, NOWHERE),
    "weekday from day of month": _weekday_from(_day_of_month),
    "date": _date,
    "weekday from date": _weekday_from(_date),
}
_DAILY_KINDS = tuple(_KINDS)
_WEEKLY_KINDS = "last weekday", "weekday from day of month", "weekday from date"
