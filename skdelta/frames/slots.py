"""A calendar as the open slots of a cycle that repeats every so many weeks or months."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy import ndarray

WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
DAY, WEEK = np.timedelta64(1, "D"), np.timedelta64(7, "D")
A_MONDAY = np.datetime64("1970-01-05")
EVERY_DAY, BUSINESS_DAYS = "1111111", "1111100"
ONE_WEEKDAY = ["".join("01"[i == day] for i in range(7)) for day in range(7)]
# The first Saturday from these days on is the one nearest to the month's end, and the month's last.
NEAREST_TO_END, LAST_IN_MONTH = -4, -7
DatedBy = Literal["first day", "last day"]


@dataclass(frozen=True)
class DayOfMonth:
    """A day, moved on or back to the next open weekday, and then ``skip`` more."""

    day: int  # from 1, or from -1 for the last
    open_days: str = EVERY_DAY
    forward: bool = True
    skip: int = 0

    def of(self, months: ndarray) -> ndarray:
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        day = np.minimum(first + self.day - 1, last) if self.day > 0 else last + self.day + 1
        if self.open_days == EVERY_DAY:
            return day
        if self.forward:
            return np.busday_offset(day, self.skip, "forward", self.open_days)
        return np.busday_offset(day, -self.skip, "backward", self.open_days)

    def __str__(self) -> str:
        day = {-1: "the last day"}.get(self.day, f"day {self.day}")
        if self.open_days == EVERY_DAY:
            return day
        kind = (
            "business day"
            if self.open_days == BUSINESS_DAYS
            else WEEKDAYS[self.open_days.index("1")]
        )
        nth = f"{kind} {self.skip + 1}" if self.skip else f"the first {kind}"
        return f"{nth} counting {'on' if self.forward else 'back'} from {day}"


@dataclass(frozen=True, eq=False)
class Slots:
    """Dates here are naive datetime64, on the clock that the calendar follows."""

    first: np.datetime64  # the day (for a week, Monday) or the month that begins cycle 0
    times: ndarray  # of each slot: since its cycle began, or since its day of the month did
    months: int = 0  # in a cycle; 0 for a cycle of weeks
    days: tuple[DayOfMonth, ...] = ()
    weeks: int = 1  # in a cycle of weeks
    dated_by: DatedBy | None = None  # only where the slots are the periods of a fiscal year

    def dates(self, ticks: ndarray) -> ndarray:
        cycles, slots = np.divmod(ticks, len(self.times))
        if not self.months:
            return self.first + cycles * self.weeks * WEEK + self.times[slots]
        days = np.empty(ticks.shape, "M8[D]")
        for slot, day in enumerate(self.days):
            days[slots == slot] = day.of(self.first + cycles[slots == slot] * self.months)
        return days + self.times[slots]

    def around(self, dates: ndarray) -> ndarray:
        """The ticks of the cycles that hold these dates, and of those next to them."""
        if self.months:
            cycles = (dates.astype("M8[M]") - self.first).astype(np.int64) // self.months
        else:
            cycles = (dates.astype("M8[D]") - self.first) // (self.weeks * WEEK)
        cycles = np.unique(np.unique(cycles)[:, None] + np.arange(-1, 2))
        return (cycles[:, None] * len(self.times) + np.arange(len(self.times))).ravel()

    def fiscal_periods(self, ticks: ndarray) -> tuple[ndarray, ndarray]:
        """The first day of each tick's period, counted from 1970, and its number of days."""
        is_last_day = int(self.dated_by == "last day")
        first, stop = (
            self.dates(ticks + step - is_last_day).astype("M8[D]").astype(np.int64) + is_last_day
            for step in (0, 1)
        )
        return first, stop - first

    @property
    def mean_seconds(self) -> float:
        return 86_400 * (self.months * 365.25 / 12 or 7 * self.weeks) / len(self.times)

    def __str__(self) -> str:
        if self.dated_by:
            return self._describe_fiscal_year()
        if self.months:
            cycle = "each month" if self.months == 1 else f"every {self.months} months"
            return f"{' and '.join(map(str, self.days))} of {cycle}"
        weekdays, by_hours = self.times // DAY, dict[str, list[str]]()
        for weekday in np.unique(weekdays):
            hours = _hours(A_MONDAY + self.times[weekdays == weekday])
            by_hours.setdefault(hours, []).append(WEEKDAYS[weekday])
        return "; ".join(" ".join(days) + hours for hours, days in by_hours.items())

    def _describe_fiscal_year(self) -> str:
        # In years with a known end, slot 0 is that end, so it dates a period of the year before.
        first_tick = int(self.months > 0 and self.dated_by == "last day")
        weeks = (self.fiscal_periods(first_tick + np.arange(3))[1] // 7).tolist()
        pattern = "-".join(map(str, weeks if len(set(weeks)) > 1 else weeks[:1]))
        periods = f"fiscal periods of {pattern} weeks, dated by their {self.dated_by}"
        if not self.months:
            return f"{periods}, with no 53rd week"
        day, weekday = self.days[0].day, WEEKDAYS[self.days[0].open_days.index("1")]
        year_end = {
            NEAREST_TO_END: f"the {weekday} nearest to the end of",
            LAST_IN_MONTH: f"the last {weekday} of",
        }.get(day, f"the first {weekday} from {day}")
        return f"{periods}, in years that end on {year_end} {self.first.item():%B}"


def _hours(dates: ndarray) -> str:
    first, last = (x[-5:] for x in np.datetime_as_string(dates[[0, -1]], "m"))
    if len(dates) > 1:
        return f", {len(dates)} slots from {first} to {last}"
    return "" if first == "00:00" else f" at {first}"
