"""This module finds recurring patterns in time stamps, from which ``inference`` builds grids.

- ``week_slots`` finds opening days and hours.
- ``month_slots`` finds days of the month, such as the 15th and the last business day.
- ``hidden_zone`` finds the time zone of a local calendar that was stored in UTC.
- ``jittered_steps`` finds a regular step that the stamps miss by a little.

A slot that is empty now and then holds missing values, and one that is always empty is closed. To
tell them apart, rows are assumed to go missing independently at some rate p. A slot that was empty
on all of its n occasions is then closed if p ** n is small.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.slots import A_MONDAY, BUSINESS_DAYS, DAY, ONE_WEEKDAY, WEEK, DayOfMonth, Slots

_SIGNIFICANCE = 0.01  # Below this probability, an empty slot is not put down to missing values.
_MAX_MONTHS = 12_000  # A longer span is not searched for days of the month.
_MAX_DAYS_IN_MONTH = 6  # With more dates a month than this, the calendar is not monthly.
_SAMPLE_SIZE = 2000  # This many stamps are enough to find a time zone or the phase of a step.
_FINEST_ROUNDING = 2000  # A step is not rounded to units that are this many times shorter.

# There is one zone for each of the rules by which clocks change, and for the commonest midnights.
ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Halifax",
    "America/Santiago",
    "America/Sao_Paulo",
    "America/Mexico_City",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Pacific/Auckland",
    "Asia/Jerusalem",
    "Africa/Cairo",
)

# The simplest rules come first, since the first one wins a tie.
_DAY_RULES = (
    # A fixed day.
    *(DayOfMonth(day) for day in (-1, *range(1, 31), -2, -3)),
    # One of the first or the last ten business days.
    *(DayOfMonth(day, BUSINESS_DAYS, day > 0, skip) for skip, day in product(range(10), (1, -1))),
    # A fixed day, moved back or forward if it falls on a weekend.
    *(
        DayOfMonth(day, BUSINESS_DAYS, forward)
        for day, forward in product(range(2, 31), (False, True))
    ),
    # The first, second, third, fourth or last of a weekday.
    *(DayOfMonth(day, mask, day > 0) for day, mask in product((1, 8, 15, 22, -1), ONE_WEEKDAY)),
)

# These are the durations that people choose as steps, from the longest to the shortest.
_ROUND_COUNTS = {
    "D": [7, 1],
    "h": [12, 6, 1],
    "min": [30, 15, 10, 5, 1],
    "s": [30, 15, 10, 5, 1],
    "ms": [500, 100, 50, 10, 1],
    "us": [500, 100, 50, 10, 1],
    "ns": [500, 100, 50, 10, 1],
}
_ROUND_DURATIONS = [pd.Timedelta(n, unit) for unit, counts in _ROUND_COUNTS.items() for n in counts]


def week_slots(dates: ndarray, step: pd.Timedelta | None, may_move: bool) -> Slots | None:
    """Return the slots of the week on which these distinct dates recur, if there are any.

    ``step`` is that of an even grid on which the dates are known to lie. ``may_move`` says that the
    dates are about a week or more apart, so that a holiday may move one off its usual weekday.
    """
    days = dates.astype("M8[D]")
    weeks, weekdays = np.divmod((days - A_MONDAY).astype(np.int64), 7)
    last_monday = A_MONDAY + weeks.max() * WEEK
    times_of_day = dates - days
    time_codes, times = pd.factorize(times_of_day.view(np.int64), sort=True)
    times = times.view(times_of_day.dtype)
    if 2 * len(times) > len(dates):  # Most times of day come only once, so nothing recurs.
        return None

    # These two arrays have a row for each weekday and a column for each time of day.
    slot_times = np.arange(7)[:, None] * DAY + times
    slot_numbers = weekdays * len(times) + time_codes
    counts = np.bincount(slot_numbers, minlength=7 * len(times)).reshape(7, -1)
    if may_move:
        return Slots(last_monday, slot_times[counts == counts.max()][:1])
    if step is None and counts.sum(axis=0).min() < 2:  # A time of day that comes once is a stray.
        return None

    present_days = np.unique(days)
    is_open = _is_open_weekday(present_days, times_of_day)[:, None]
    is_open = is_open & ~_is_closed_time(counts, present_days)
    if step is not None and len(times) < DAY / step.asm8:
        # Some times of day never occur. That takes enough days to rule out missing values.
        n_expected = (is_open.sum(axis=1) * _count_by_weekday(present_days)).sum()
        missing_rate = 1 - counts[is_open].sum() / n_expected + 1 / len(dates)
        if len(present_days) < 3 or missing_rate ** (len(present_days) - 1) > _SIGNIFICANCE:
            return None
    return Slots(last_monday, slot_times[is_open])


def _is_open_weekday(present_days: ndarray, times_of_day: ndarray) -> ndarray:
    """Return which weekdays (7,) are open, given the sorted days that have any stamp."""
    n_present = _count_by_weekday(present_days)
    # A gap of over a week is one event, not evidence about each weekday in it.
    gaps = np.diff(present_days).astype(np.int64)
    skipped_days = np.concatenate(
        [present_days[:-1][(gaps > n_days) & (gaps <= 7)] + n_days for n_days in range(1, 7)]
    )
    n_skipped = _count_by_weekday(skipped_days)
    # The added half keeps the rate above 0 when no open day has been skipped.
    n_missing = n_skipped[n_present > 0].sum() + 0.5
    missing_rate = n_missing / (len(present_days) + len(skipped_days))
    is_closed = (n_present == 0) & (missing_rate**n_skipped < _SIGNIFICANCE)

    # Where nights are closed, one empty weekend is enough.
    weekend = slice(5, 7)
    skips_weekends = not n_present[weekend].any() and n_skipped[weekend].all()
    if skips_weekends and np.ptp(times_of_day) < 0.9 * DAY.astype("m8[s]"):
        is_closed[weekend] = True
    return ~is_closed


def _is_closed_time(counts: ndarray, present_days: ndarray) -> ndarray:
    """Return which slots (7, times) are closed, given the number of stamps in each."""
    # The first day and the last may be cut short, so they are no evidence of a closure.
    n_whole_days = _count_by_weekday(present_days) - _count_by_weekday(present_days[[0, -1]])
    n_occasions = n_whole_days[:, None].clip(0)
    n_missing = (n_occasions - counts).clip(0)[counts > 0].sum() + 0.5
    missing_rate = n_missing / counts.sum()
    # Many slots are tested, so the probability is multiplied by their number (Bonferroni).
    is_significant = missing_rate**n_occasions * counts.size < 10 * _SIGNIFICANCE
    return (counts == 0) & (n_occasions >= 2) & is_significant


def _count_by_weekday(days: ndarray) -> ndarray:
    return np.bincount((days - A_MONDAY).astype(np.int64) % 7, minlength=7)


def month_slots(dates: ndarray) -> Slots | None:
    """Return the few days of the month that hold most of these dates, if there are any."""
    days = np.unique(dates.astype("M8[D]"))
    first_month, last_month = days[[0, -1]].astype("M8[M]")
    n_months = int((last_month - first_month).astype(int)) + 1
    if len(days) < 3 or n_months > _MAX_MONTHS or len(days) > _MAX_DAYS_IN_MONTH * n_months:
        return None

    # A rule may move a day into the next month or the one before, so the range has one to spare.
    months = first_month + np.arange(-1, n_months + 1)
    rule_days = np.array([rule.of(months) for rule in _DAY_RULES])
    chosen, used_months = _choose_rules(days, rule_days)
    if not chosen:
        return None
    chosen.sort(key=lambda rule: (rule_days[rule] - months).mean())  # Slots go in order of time.
    modal_time = pd.Series(dates - dates.astype("M8[D]")).mode().to_numpy()[:1]
    return Slots(
        first=months[used_months[-1]],
        times=modal_time.repeat(len(chosen)),
        months=int(np.gcd.reduce(np.diff(used_months))),
        days=tuple(_DAY_RULES[rule] for rule in chosen),
    )


def _choose_rules(days: ndarray, rule_days: ndarray) -> tuple[list[int], ndarray]:
    """Choose rules by greedy set cover: each time, the one that explains most remaining days.

    ``days`` are sorted and distinct, and ``rule_days`` (rules, months) has each rule's day in each
    month. Returns the numbers of the chosen rules, and of the months in which any explains a day.
    """
    positions = np.searchsorted(days, rule_days).clip(max=len(days) - 1)
    is_present = days[positions] == rule_days
    is_unexplained = np.ones(len(days), dtype=bool)
    is_month_used = np.zeros(rule_days.shape[1], dtype=bool)
    chosen: list[int] = []
    most_explained = 0
    while True:
        explains = is_present & is_unexplained[positions]
        best = int(explains.sum(axis=1).argmax())
        n_explained = int(explains[best].sum())
        # A rule must explain three days, and half as many as the best rule did.
        if n_explained < max(3, 0.5 * most_explained):
            return chosen, np.flatnonzero(is_month_used)
        chosen.append(best)
        most_explained = max(most_explained, n_explained)
        is_unexplained[positions[best, explains[best]]] = False
        is_month_used |= explains[best]


def hidden_zone(stamps: pd.DatetimeIndex) -> str | None:
    """Return a time zone in which stamps that are naive or in UTC have fewer times of day.

    Local midnights, for example, are at two times of day in UTC: one in summer and one in winter.
    """
    if str(stamps.tz) not in ("None", "UTC"):
        return None
    sample = stamps
    if len(stamps) > _SAMPLE_SIZE:
        sample = stamps[np.random.default_rng(0).integers(len(stamps), size=_SAMPLE_SIZE)]
    if sample.tz is None:
        sample = sample.tz_localize("UTC")

    def irregularity(zone: str) -> tuple[int, bool]:
        """Count the times of day in a zone. Between equal counts, one with midnight is lower."""
        local_dates = sample.tz_convert(zone).tz_localize(None).to_numpy()
        times = np.unique(local_dates - local_dates.astype("M8[D]"))
        return len(times), bool(times[0])

    n_times_in_utc = irregularity("UTC")[0]
    # One time of day needs no explanation, and times that seldom repeat have none.
    if not 1 < n_times_in_utc <= len(sample) / 4:
        return None
    best_zone = min(ZONES, key=irregularity)
    return best_zone if irregularity(best_zone)[0] < n_times_in_utc else None


def jittered_steps(
    stamps: pd.Index, gap: pd.Timedelta, jitter: float
) -> Iterator[tuple[pd.Timedelta, pd.Index]]:
    """Yield (step, origin) for even grids that the stamps may lie near, the roundest first.

    A step differs from the typical ``gap`` by at most the share ``jitter``. Its phase is the
    circular mean of the stamps' phases, and the origin is a round time at about that phase.
    """
    units = [unit for unit in _ROUND_DURATIONS if unit > gap / _FINEST_ROUNDING]
    steps = dict.fromkeys(_nearest_multiple(gap, unit) for unit in units)
    seconds = np.asarray((stamps[-_SAMPLE_SIZE:] - stamps[-1]).total_seconds())
    for step in steps:
        if abs(step - gap) > jitter * gap:
            continue
        mean_direction = np.exp(2j * np.pi * seconds / step.total_seconds()).mean()
        phase = np.angle(mean_direction) / (2 * np.pi)  # This and the misses are shares of a step.
        exact_origin = stamps[-1] + phase * step
        misses = (seconds / step.total_seconds() - phase + 0.5) % 1 - 0.5

        # Rounding may move the origin a little further than the stamps are scattered.
        tolerance = min(1.5 * np.abs(misses).max() + 0.01, jitter) * step
        for unit in _ROUND_DURATIONS:
            if not step / _FINEST_ROUNDING < unit <= step:
                continue
            origin = _round_on_wall_clock(exact_origin, unit)
            if abs(origin - exact_origin) <= tolerance:
                yield step, pd.Index([origin]).as_unit(stamps.unit)


def round_duration(gap: pd.Timedelta, tolerance: float) -> pd.Timedelta:
    """Return the roundest duration that differs from ``gap`` by at most the share ``tolerance``."""
    candidates = (_nearest_multiple(gap, unit) for unit in _ROUND_DURATIONS)
    return next(duration for duration in candidates if abs(duration - gap) <= tolerance * gap)


def _nearest_multiple(gap: pd.Timedelta, unit: pd.Timedelta) -> pd.Timedelta:
    return round(gap / unit) * unit


def _round_on_wall_clock(
    stamp: pd.Timestamp | pd.Timedelta, unit: pd.Timedelta
) -> pd.Timestamp | pd.Timedelta:
    """Round a stamp's local time. It is shifted, which no clock change can make ambiguous."""
    local_time = stamp.tz_localize(None) if isinstance(stamp, pd.Timestamp) else stamp
    return stamp + (local_time.round(unit) - local_time)
