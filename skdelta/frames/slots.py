"""This module represents an uneven calendar as the open slots of a repeating cycle.

Opening hours are slots of a week, paydays on the 15th and the last are slots of a month, and 4-4-5
periods are slots of a year. With n slots in a cycle, a tick is ``cycle * n + slot``. All dates here
are naive datetime64, on the clock that the calendar follows.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy import ndarray

WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
DAY = np.timedelta64(1, "D")
WEEK = np.timedelta64(7, "D")
A_MONDAY = np.datetime64("1970-01-05")  # Weeks and weekdays are counted from this day.

# These are numpy week masks, which have a digit for each day from Monday and a 1 where it is open.
EVERY_DAY = "1111111"
BUSINESS_DAYS = "1111100"
ONE_WEEKDAY = ["0" * weekday + "1" + "0" * (6 - weekday) for weekday in range(7)]

# The first Saturday, say, from the fourth-last day of a month is the one nearest to its end.
NEAREST_TO_END = -4
# The first Saturday from the seventh-last day of a month is the last in that month.
LAST_IN_MONTH = -7

DatedBy = Literal["first day", "last day"]  # This is the day by which a fiscal period is labelled.


@dataclass(frozen=True)
class DayOfMonth:
    """A rule that picks one day in each month, such as "the third business day".

    The rule starts at ``day``, moves to the nearest open weekday in one direction, and then goes
    ``skip`` open days further.
    """

    day: int  # It counts from 1, or back from -1 for the last day.
    open_days: str = EVERY_DAY  # This is a week mask.
    forward: bool = True  # Whether to move to later days, rather than earlier ones.
    skip: int = 0

    def of(self, months: ndarray) -> ndarray:
        """Return the day that the rule picks in each of these datetime64 months."""
        first_days = months.astype("M8[D]")
        last_days = (months + 1).astype("M8[D]") - 1
        if self.day > 0:
            days = np.minimum(first_days + self.day - 1, last_days)
        else:
            days = last_days + self.day + 1
        if self.open_days == EVERY_DAY:
            return days
        if self.forward:
            return np.busday_offset(days, self.skip, "forward", self.open_days)
        return np.busday_offset(days, -self.skip, "backward", self.open_days)

    def __str__(self) -> str:
        day = "the last day" if self.day == -1 else f"day {self.day}"
        if self.open_days == EVERY_DAY:
            return day
        if self.open_days == BUSINESS_DAYS:
            kind = "business day"
        else:
            kind = WEEKDAYS[self.open_days.index("1")]
        nth = f"{kind} {self.skip + 1}" if self.skip else f"the first {kind}"
        direction = "on" if self.forward else "back"
        return f"{nth} counting {direction} from {day}"


@dataclass(frozen=True, eq=False)
class Slots:
    """The open slots of a cycle that repeats every so many weeks or months.

    Attributes
    ----------
    first : numpy.datetime64
        The day or the month at which cycle 0 begins. A cycle of one week begins on a Monday.
    times : (n,) timedelta64
        The time of each slot: since its cycle began in a cycle of weeks, and since its day began
        in a cycle of months.
    months : int
        The months in a cycle, or 0 for a cycle of weeks.
    days : tuple of DayOfMonth
        In a cycle of months, the rule for the day of each slot.
    weeks : int
        In a cycle of weeks, their number.
    dated_by : "first day", "last day" or None
        If the slots are the periods of a fiscal year, the day by which each period is labelled.
    """

    first: np.datetime64
    times: ndarray
    months: int = 0
    days: tuple[DayOfMonth, ...] = ()
    weeks: int = 1
    dated_by: DatedBy | None = None

    def dates(self, ticks: ndarray) -> ndarray:
        """Return the date of each tick."""
        cycles, slots = np.divmod(ticks, len(self.times))
        if not self.months:
            return self.first + cycles * self.weeks * WEEK + self.times[slots]
        days = np.empty(ticks.shape, "M8[D]")
        for slot, rule in enumerate(self.days):
            is_in_slot = slots == slot
            days[is_in_slot] = rule.of(self.first + cycles[is_in_slot] * self.months)
        return days + self.times[slots]

    def around(self, dates: ndarray) -> ndarray:
        """Return the sorted ticks of the cycles that hold these dates, and of adjacent cycles."""
        if self.months:
            cycles = (dates.astype("M8[M]") - self.first).astype(np.int64) // self.months
        else:
            cycles = (dates.astype("M8[D]") - self.first) // (self.weeks * WEEK)
        nearby_cycles = np.unique(np.unique(cycles)[:, None] + np.arange(-1, 2))
        n_slots = len(self.times)
        return (nearby_cycles[:, None] * n_slots + np.arange(n_slots)).ravel()

    def fiscal_periods(self, ticks: ndarray) -> tuple[ndarray, ndarray]:
        """Return the first day of each tick's period, in days since 1970, and its days' count."""
        if self.dated_by == "last day":
            starts = self._day_numbers(ticks - 1) + 1
            stops = self._day_numbers(ticks) + 1
        else:
            starts = self._day_numbers(ticks)
            stops = self._day_numbers(ticks + 1)
        return starts, stops - starts

    def _day_numbers(self, ticks: ndarray) -> ndarray:
        return self.dates(ticks).astype("M8[D]").astype(np.int64)

    @property
    def mean_seconds(self) -> float:
        """Return the mean time from one slot to the next."""
        days_in_cycle = self.months * 365.25 / 12 if self.months else 7 * self.weeks
        return 86_400 * days_in_cycle / len(self.times)

    def __str__(self) -> str:
        if self.dated_by:
            return self._describe_fiscal_year()
        if self.months:
            cycle = "each month" if self.months == 1 else f"every {self.months} months"
            return f"{' and '.join(map(str, self.days))} of {cycle}"
        return self._describe_week()

    def _describe_week(self) -> str:
        """List the open weekdays, with those that have the same hours together."""
        slot_weekdays = self.times // DAY
        days_by_hours: dict[str, list[str]] = {}
        for weekday in np.unique(slot_weekdays):
            hours = _describe_hours(A_MONDAY + self.times[slot_weekdays == weekday])
            days_by_hours.setdefault(hours, []).append(WEEKDAYS[weekday])
        return "; ".join(" ".join(days) + hours for hours, days in days_by_hours.items())

    def _describe_fiscal_year(self) -> str:
        """Name the pattern of weeks, such as 4-4-5, and the rule for the year's end."""
        # In years with a known end, slot 0 is that end, so it dates a period of the year before.
        first_tick = 1 if self.months > 0 and self.dated_by == "last day" else 0
        n_days = self.fiscal_periods(first_tick + np.arange(3))[1]
        weeks = (n_days // 7).tolist()
        if len(set(weeks)) == 1:
            weeks = weeks[:1]
        pattern = "-".join(map(str, weeks))
        periods = f"fiscal periods of {pattern} weeks, dated by their {self.dated_by}"
        if not self.months:
            return f"{periods}, with no 53rd week"

        rule = self.days[0]
        weekday = WEEKDAYS[rule.open_days.index("1")]
        if rule.day == NEAREST_TO_END:
            year_end = f"the {weekday} nearest to the end of"
        elif rule.day == LAST_IN_MONTH:
            year_end = f"the last {weekday} of"
        else:
            year_end = f"the first {weekday} from {rule.day}"
        return f"{periods}, in years that end on {year_end} {self.first.item():%B}"


def _describe_hours(dates: ndarray) -> str:
    """Describe the times of one day's slots, as a phrase that follows the name of the day."""
    first, last = (text[-5:] for text in np.datetime_as_string(dates[[0, -1]], "m"))
    if len(dates) > 1:
        return f", {len(dates)} slots from {first} to {last}"
    return "" if first == "00:00" else f" at {first}"
