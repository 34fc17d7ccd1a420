"""Find what recurs in some time stamps: open slots, days of the month, a clock, a steady beat.

A slot that is empty once holds a missing value. One that is always empty is closed.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.slots import A_MONDAY, BUSINESS_DAYS, DAY, ONE_WEEKDAY, WEEK, DayOfMonth, Slots

_CHANCE = 0.01  # below which an empty slot is not put down to missing values
_MAX_MONTHS = 12_000
_SAMPLE = 2000
# One zone for each of the rules by which clocks change, and for the commonest midnights.
ZONES = (
    *(f"Europe/{x}" for x in ("Berlin", "London", "Helsinki")),
    *(f"America/{x}" for x in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax")),
    *(f"America/{x}" for x in ("Santiago", "Sao_Paulo", "Mexico_City")),
    *(
        "Australia/Sydney",
        "Australia/Adelaide",
        "Pacific/Auckland",
        "Asia/Jerusalem",
        "Africa/Cairo",
    ),
)
# The plainest first, since that wins a tie.
_DAYS_OF_MONTH = (
    *(DayOfMonth(day) for day in (-1, *range(1, 31), -2, -3)),
    *(DayOfMonth(day, BUSINESS_DAYS, day > 0, n) for n, day in product(range(10), (1, -1))),
    *(DayOfMonth(day, BUSINESS_DAYS, on) for day, on in product(range(2, 31), (False, True))),
    *(DayOfMonth(day, x, day > 0) for day, x in product((1, 8, 15, 22, -1), ONE_WEEKDAY)),
)
_ROUND = [
    pd.Timedelta(n, unit)
    for unit, counts in (
        ("D", [7, 1]),
        ("h", [12, 6, 1]),
        *((unit, [30, 15, 10, 5, 1]) for unit in ("min", "s")),
        *((unit, [500, 100, 50, 10, 1]) for unit in ("ms", "us", "ns")),
    )
    for n in counts
]


def week_slots(dates: ndarray, step: pd.Timedelta | None, may_move: bool) -> Iterator[Slots]:
    """Readings of distinct dates, which lie on a grid of ``step`` if that is given."""
    days = dates.astype("M8[D]")
    weeks, weekdays = np.divmod((days - A_MONDAY).astype(np.int64), 7)
    codes, times = pd.factorize((dates - days).view(np.int64), sort=True)
    times, first = times.view((dates[:1] - days[:1]).dtype), A_MONDAY + weeks.max() * WEEK
    if 2 * len(times) > len(dates):
        return  # nothing recurs
    counts = np.bincount(weekdays * len(times) + codes, minlength=7 * len(times)).reshape(7, -1)
    grid = np.arange(7)[:, None] * DAY + times
    if may_move:  # holidays take a date off its usual weekday
        yield Slots(first, grid[counts == counts.max()][:1])
        return
    if step is None and counts.sum(axis=0).min() < 2:
        return  # a time of day that comes once is a stray
    present = np.unique(days)
    is_open = _open_slots(counts, present, dates)
    if step is not None and len(times) < DAY / step.asm8:
        absent = 1 - counts[is_open].sum() / (is_open.sum(axis=1) * _by_weekday(present)).sum()
        if len(present) < 3 or (absent + 1 / len(dates)) ** (len(present) - 1) > _CHANCE:
            return
    yield Slots(first, grid[is_open])


def _open_slots(counts: ndarray, present: ndarray, dates: ndarray) -> ndarray:
    """(7, times), from how many dates each slot holds and the days that have any."""
    n_present = _by_weekday(present)
    # A long gap is one event, not evidence about each weekday in it.
    strides = np.diff(present).astype(np.int64)
    passed = np.concatenate([present[:-1][(strides > n) & (strides <= 7)] + n for n in range(1, 7)])
    n_passed = _by_weekday(passed)
    absent = (n_passed[n_present > 0].sum() + 0.5) / (len(present) + len(passed))
    is_shut = (n_present == 0) & (absent**n_passed < _CHANCE)
    if (
        not n_present[5:].any()
        and n_passed[5:].all()
        and np.ptp(dates - dates.astype("M8[D]")) < 0.9 * DAY.astype("m8[s]")
    ):
        is_shut[5:] = True  # where nights are closed, one empty weekend is enough
    # The first day and the last may be cut short.
    chances = (n_present - _by_weekday(present[[0, -1]]))[:, None].clip(0)
    absent = ((chances - counts).clip(0)[counts > 0].sum() + 0.5) / counts.sum()
    is_closed = (counts == 0) & (chances >= 2) & (absent**chances * counts.size < 10 * _CHANCE)
    return ~is_shut[:, None] & ~is_closed


def _by_weekday(days: ndarray) -> ndarray:
    return np.bincount((days - A_MONDAY).astype(np.int64) % 7, minlength=7)


def month_slots(dates: ndarray) -> Slots | None:
    """The few days of the month that hold most of these dates, taken the fullest first."""
    days = np.unique(dates.astype("M8[D]"))
    first, last = days[[0, -1]].astype("M8[M]")
    if len(days) < 3 or (n_months := int((last - first).astype(int)) + 1) > _MAX_MONTHS:
        return None
    if len(days) > 6 * n_months:
        return None
    months, left = first + np.arange(-1, n_months + 1), np.ones(len(days), dtype=bool)
    nominal = np.array([day.of(months) for day in _DAYS_OF_MONTH])
    places = np.searchsorted(days, nominal).clip(max=len(days) - 1)
    chosen: list[int] = []
    held: list[ndarray] = []
    while True:
        hits = (days[places] == nominal) & left[places]
        best = int(hits.sum(axis=1).argmax())
        if hits[best].sum() < max(3, 0.5 * max(map(len, held), default=0)):
            break
        left[places[best, hits[best]]] = False
        chosen.append(best)
        held.append(np.flatnonzero(hits[best]))
    if not chosen:
        return None
    used = np.unique(np.concatenate(held))
    chosen.sort(key=lambda i: (nominal[i] - months).mean())
    time = pd.Series(dates - dates.astype("M8[D]")).mode().to_numpy()[:1].repeat(len(chosen))
    rules = tuple(_DAYS_OF_MONTH[i] for i in chosen)
    return Slots(months[used[-1]], time, int(np.gcd.reduce(np.diff(used))), rules)


def hidden_zone(stamps: pd.DatetimeIndex) -> str | None:
    """A zone whose clock changes explain why stamps in UTC are an hour apart by the season."""
    if str(stamps.tz) not in ("None", "UTC"):
        return None
    some = (
        stamps[np.random.default_rng(0).integers(len(stamps), size=_SAMPLE)]
        if len(stamps) > _SAMPLE
        else stamps
    )
    some = some.tz_localize("UTC") if some.tz is None else some

    def disorder(zone: str) -> tuple[int, bool]:
        wall = some.tz_convert(zone).tz_localize(None).to_numpy()
        times = np.unique(wall - wall.astype("M8[D]"))
        return len(times), bool(times[0])

    if not 1 < (own := disorder("UTC")[0]) <= len(some) / 4:
        return None
    best = min(ZONES, key=disorder)
    return best if disorder(best)[0] < own else None


def steady_clock(
    stamps: pd.Index, gap: pd.Timedelta, jitter: float
) -> Iterator[tuple[pd.Timedelta, pd.Index]]:
    """Steps near the gap, the roundest first, each with a late stamp that is on its beat."""
    steps = dict.fromkeys(_multiple(gap, unit) for unit in _ROUND if unit > gap / 2000)
    seconds = np.asarray((stamps[-_SAMPLE:] - stamps[-1]).total_seconds())
    for step in (x for x in steps if abs(x - gap) <= jitter * gap):
        turn = np.exp(2j * np.pi * seconds / step.total_seconds()).mean()
        beat = stamps[-1] + np.angle(turn) / (2 * np.pi) * step
        late = (seconds / step.total_seconds() - np.angle(turn) / (2 * np.pi) + 0.5) % 1 - 0.5
        reach = min(1.5 * np.abs(late).max() + 0.01, jitter) * step
        for unit in (x for x in _ROUND if step / 2000 < x <= step):
            if abs((rounded := _rounded(beat, unit)) - beat) <= reach:
                yield step, pd.Index([rounded]).as_unit(stamps.unit)


def round_duration(gap: pd.Timedelta, tolerance: float) -> pd.Timedelta:
    """The roundest one within that share of the gap."""
    return next(x for unit in _ROUND if abs((x := _multiple(gap, unit)) - gap) <= tolerance * gap)


def _multiple(gap: pd.Timedelta, unit: pd.Timedelta) -> pd.Timedelta:
    return round(gap / unit) * unit


def _rounded(stamp: pd.Timestamp | pd.Timedelta, unit: pd.Timedelta) -> pd.Timestamp | pd.Timedelta:
    """On the wall clock, but by a shift, which no clock change can make ambiguous."""
    wall = stamp.tz_localize(None) if isinstance(stamp, pd.Timestamp) else stamp
    return stamp + (wall.round(unit) - wall)


def stray_stamp(stamps: pd.DatetimeIndex) -> pd.Timestamp | None:
    """One whose weekday or hour is open only on its word: the others are far better filled."""
    for parts in (stamps.weekday, stamps.hour):
        counts = np.bincount(parts)
        is_rare = (counts > 0) & (12 * counts < np.median(counts[counts > 0]))
        if is_rare.any() and (counts > 0).sum() > 2:
            return stamps[is_rare[parts]][0]
    return None
