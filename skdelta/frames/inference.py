"""Find the calendar that a table's time stamps lie on.

A reading must hold every stamp. Exact ones are tried first, then those in which each series has its
own anchor, then those that stamps may miss a little.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.frequencies import to_offset

from skdelta.frames import fiscal, integer_dates
from skdelta.frames.grid import DAY, SECOND, Grid, ordinals
from skdelta.frames.recurring import (
    hidden_zone,
    month_slots,
    round_duration,
    steady_clock,
    week_slots,
)
from skdelta.frames.slots import WEEKDAYS, Slots

_MIN_FILL = 0.6  # a guessed grid with more holes than this allows is more likely a stray stamp
_JITTER = 0.2  # of a step
_HOLIDAY = 3.5 * 86_400  # seconds by which one may move a weekly or monthly date
_FEWEST_SERIALS = 11  # working days that span two weekends; one gap may be a counter's lost rows
_ON_TIME = 0.7  # the share of such dates that no holiday moves


class NoCalendarError(ValueError):
    def __init__(self, cause: str, step: str = "D") -> None:
        super().__init__(cause)
        self.step = step  # the data's own, to resample to


@dataclass(frozen=True, eq=False)
class Stamps:
    """The rows ``distinct[codes]``, sorted by series and time."""

    distinct: pd.Index
    codes: ndarray
    series: ndarray
    targets: pd.DataFrame | None = None  # of those rows; they show how fiscal months are dated

    @cached_property
    def follows(self) -> ndarray:
        """Which rows, from the second on, continue the series of the row before."""
        return self.series[1:] == self.series[:-1]

    @cached_property
    def skip_none(self) -> bool:
        """Whether each series goes from every stamp to the next of the distinct ones."""
        return bool((np.diff(self.codes) == 1).all(where=self.follows))

    @cached_property
    def gaps(self) -> ndarray:
        steps = np.diff(ordinals(self.distinct))
        if len(steps) and (steps == steps[0]).all() and self.skip_none:  # as in most large tables
            return np.broadcast_to(steps[0], int(np.count_nonzero(self.follows)))
        return np.diff(ordinals(self.distinct)[self.codes])[self.follows]

    @cached_property
    def usual(self) -> int:
        if not len(self.gaps):
            return 0
        # Counting every gap is slow, and needless where most are like the first.
        is_first_usual = 2 * np.count_nonzero(self.gaps == self.gaps[0]) > len(self.gaps)
        return int(self.gaps[0] if is_first_usual else pd.Series(self.gaps).mode().iloc[0])

    def gap(self, level: float = 0.5) -> pd.Timedelta:
        gap = np.quantile(self.gaps, level, method="lower")
        return pd.Timedelta(np.timedelta64(int(gap), self.distinct.unit))

    @property
    def origin(self) -> pd.Index:
        return self.distinct[[self.distinct.argmax()]].rename(None)

    def fill(self, ticks: ndarray) -> float:
        """How full these ticks of the rows leave a grid; 0 if two rows share one."""
        strides, n_strides = np.diff(ticks), np.count_nonzero(self.follows)
        if not n_strides:
            return 1.0
        is_ordered = strides.min(where=self.follows, initial=1) > 0
        return n_strides / strides.sum(where=self.follows) if is_ordered else 0.0

    def is_dense(self, ticks: ndarray) -> bool:
        fill = self.fill(ticks)
        return fill >= _MIN_FILL or (fill > 0 and (np.diff(ticks)[self.follows] == 1).mean() >= 0.3)


def infer_grid(stamps: Stamps) -> tuple[Grid, ndarray | None]:
    """The grid and, if the series are dated differently on it, each one's anchor."""
    distinct = stamps.distinct
    is_integer = distinct.dtype == np.int64 and not isinstance(distinct, pd.RangeIndex)
    if is_integer and (spelling := integer_dates.find_spelling(ordinals(distinct))):
        dates = integer_dates.decode(ordinals(distinct), spelling)
        if not len(stamps.gaps):
            return Grid(stamps.origin, 1), None
        grid, anchors = infer_grid(replace(stamps, distinct=dates))
        return replace(grid, spelling=spelling), anchors
    if is_integer and (serial := _serial_grid(stamps)):
        return serial

    even, likeliest = _even_grid(stamps)
    if isinstance(distinct, pd.DatetimeIndex | pd.TimedeltaIndex) and len(stamps.gaps):
        if even is not None:
            if even.step is distinct.freq:
                return even, None
            return _with_closures(
                replace(even, slack=_HOLIDAY * _may_move(even.step)), stamps
            ), None
        if anchored := _anchored(stamps):
            return anchored
        even = next(_uneven_grids(stamps), None)
    if even is None:
        raise _refusal(stamps, likeliest)
    return even, None


def _serial_grid(stamps: Stamps) -> tuple[Grid, ndarray | None] | None:
    """The calendar of a spreadsheet's serial days, unless a counter is as likely to have made them.

    A counter does not skip weekends, go by whole weeks or follow the lengths of the months.
    """
    numbers, name = ordinals(stamps.distinct), stamps.distinct.name
    if not (len(stamps.gaps) and integer_dates.may_be_serial(numbers)):
        return None
    dates = integer_dates.decode(numbers, integer_dates.SERIAL).rename(name)
    try:
        grid, anchors = infer_grid(replace(stamps, distinct=dates))
    except NoCalendarError:
        return None
    is_weekly = not (stamps.gaps % 7).any()
    is_telling = len(numbers) >= _FEWEST_SERIALS or (len(numbers) > 3 and stamps.usual >= 28)
    if integer_dates.names_dates(name) or (is_telling and (is_weekly or grid.skips_slots)):
        return replace(grid, spelling=integer_dates.SERIAL), anchors
    return None


def _even_grid(stamps: Stamps) -> tuple[Grid | None, ndarray | None]:
    """The first of pandas' steps that fits exactly; else which stamps the best of them held."""
    origin, likeliest = stamps.origin, None
    for step, trusted in _candidate_steps(stamps):
        if isinstance(origin, pd.DatetimeIndex) and not step.is_on_offset(origin[0]):
            continue
        grid = Grid(origin, step)
        ticks, misses = grid.nearest(stamps.distinct)
        if not misses.any():
            is_unbroken = (np.diff(ticks) == 1).all() and stamps.skip_none
            if trusted or is_unbroken or stamps.is_dense(ticks[stamps.codes]):
                return grid, None
        elif likeliest is None or (misses == 0).sum() > likeliest.sum():
            likeliest = misses == 0
    return None, likeliest


def _candidate_steps(stamps: Stamps) -> Iterator[tuple[Any, bool]]:
    """Steps to try, likeliest first, each with whether it may leave the grid mostly empty."""
    index, usual = stamps.distinct, stamps.usual
    finest = int(np.gcd.reduce(stamps.gaps[stamps.gaps != usual], initial=usual)) if usual else 0
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        own = index.freq.n if isinstance(index, pd.PeriodIndex) else 1
        yield from [(usual or own, True), (finest or own, finest == own and own != 1), (own, False)]
        return
    if index.freq is not None and index.freq.n > 0:
        yield index.freq, False
    if not usual:
        return
    gap, finest_gap = (pd.Timedelta(np.timedelta64(x, index.unit)) for x in (usual, finest))
    if isinstance(index, pd.DatetimeIndex):
        if len(index) >= 3 and (inferred := pd.infer_freq(index.sort_values())):
            yield to_offset(inferred), False
        yield from ((step, False) for step in _calendar_steps(index, gap))
    yield from [(to_offset(gap), True), (to_offset(finest_gap), False)]


def _calendar_steps(stamps: pd.DatetimeIndex, gap: pd.Timedelta) -> Iterator[pd.DateOffset]:
    days, last = round(gap / DAY), stamps.max()
    if days >= 28:
        months = round(days / 30.44)
        if months in (3, 12):
            prefix = "Q" if months == 3 else "Y"
            month = last.month_name()[:3].upper()
            yield from (to_offset(f"{prefix}{edge}-{month}") for edge in "SE")
        yield from (to_offset(f"{months}{name}") for name in ("MS", "ME", "BMS", "BME"))
        if last.day <= 28:
            yield pd.DateOffset(months=months)
    if days == 7:
        yield pd.offsets.Week(weekday=last.weekday())
    if days == 1:
        weekdays = np.unique(stamps.weekday).tolist()
        span = (last.date() - stamps.min().date()).days
        if weekdays[-1] < 5 and span >= 5 and (len(weekdays) == 5 or span < 28):
            yield pd.offsets.BusinessDay()
        elif len(weekdays) < 7 and span >= 28:
            yield pd.offsets.CustomBusinessDay(weekmask=" ".join(WEEKDAYS[day] for day in weekdays))
    if days >= 1:
        yield from (pd.offsets.Day(days), pd.offsets.Day())


def _may_move(step: pd.DateOffset) -> bool:
    """Whether its dates are the first or last working days of a week, a month or more."""
    if isinstance(step, pd.offsets.Week):
        return step.weekday in (0, 4)
    return type(step).__name__.startswith(("BusinessMonth", "BQuarter", "BYear"))


def _with_closures(grid: Grid, stamps: Stamps) -> Grid:
    """Without those slots of an even grid that are empty too often to be missing values."""
    step = DAY if isinstance(grid.step, pd.offsets.BusinessDay) else grid.duration
    if step is None or not isinstance(stamps.distinct, pd.DatetimeIndex):
        return grid
    ticks = grid.nearest(stamps.distinct)[0]
    if stamps.fill(ticks[stamps.codes]) > 0.995:
        return grid
    nominal = replace(stamps, distinct=grid.stamps(ticks)) if grid.slack else stamps
    found = _in_slots(nominal, step if DAY % step == pd.Timedelta(0) else None)
    if found is None or found.step.mean_seconds <= 1.001 * (grid.spacing or DAY).total_seconds():
        return grid
    return replace(found, slack=max(found.slack, grid.slack))


def _in_slots(stamps: Stamps, step: pd.Timedelta | None = None) -> Grid | None:
    """The fullest reading as slots of a week or a month. ``step`` is of a grid that they lie on."""
    zone = hidden_zone(stamps.distinct)
    # Any uneven step puts the stamps on the wall clock.
    blank = Grid(stamps.origin, pd.offsets.Week(), zone)
    dates, best, fullest = blank.on_clock(stamps.distinct), None, _MIN_FILL - 1e-9
    is_rare = stamps.gap(0.25) >= 6 * DAY
    for slots in (
        *week_slots(dates, step, is_rare),
        month_slots(dates) if stamps.gap() > DAY else None,
    ):
        if slots is None:
            continue
        ticks, misses = (grid := replace(blank, step=slots)).nearest(stamps.distinct)
        if misses.any():
            is_on_time = np.abs(misses) < 43_200
            if not is_rare or is_on_time.mean() < _ON_TIME or np.abs(misses).max() > _HOLIDAY:
                continue
        # Holidays will move dates to come, even if they moved none so far.
        grid = replace(grid, slack=_HOLIDAY * (misses.any() or bool(slots.months and is_rare)))
        fill = stamps.fill(ticks[stamps.codes])
        if step is not None and not slots.months and fill > 0:
            fill = max(fill, _MIN_FILL)  # no fuller than the grid that it came from need be
        if fill > 1.02 * fullest or (best is None and fill > fullest):
            best, fullest = grid, fill
    return best


def _uneven_grids(stamps: Stamps) -> Iterator[Grid]:
    if isinstance(stamps.distinct, pd.DatetimeIndex):
        if zone := hidden_zone(stamps.distinct):
            held = stamps.distinct if stamps.distinct.tz else stamps.distinct.tz_localize("UTC")
            local = _even_grid(replace(stamps, distinct=held.tz_convert(zone)))[0]
            if local is not None and local.follows_wall_clock:
                yield Grid(stamps.origin, local.step, zone)
        if found := _in_slots(stamps):
            yield found
        yield from _fiscal_grids(stamps)
    for step, origin in steady_clock(stamps.distinct, stamps.gap(), _JITTER):
        grid = Grid(origin, to_offset(step), slack=_JITTER * step.total_seconds())
        ticks, misses = grid.nearest(stamps.distinct)
        if np.abs(misses).max() <= grid.slack and stamps.is_dense(ticks[stamps.codes]):
            yield _with_closures(grid, stamps)


def _fiscal_grids(stamps: Stamps) -> Iterator[Grid]:
    # Any uneven step puts the stamps on the wall clock.
    blank = Grid(stamps.origin, pd.offsets.Week(), hidden_zone(stamps.distinct))
    if not fiscal.may_be_fiscal(dates := blank.on_clock(stamps.distinct)):
        return
    dated_by = fiscal.dating_by_name(stamps.distinct.name)
    if dated_by is None and stamps.targets is not None:
        totals = stamps.targets.sum(axis=1).to_numpy(float)
        dated_by = fiscal.dating_by_values(dates[stamps.codes], stamps.series, totals)
    for calendar in fiscal.fiscal_calendars(dates, dated_by):
        grid = replace(blank, step=calendar)
        if stamps.fill(grid.nearest(stamps.distinct)[0][stamps.codes]) >= _MIN_FILL:
            yield grid


def _anchored(stamps: Stamps) -> tuple[Grid, ndarray] | None:
    """The longest series' grid, if each other series keeps to it at a distance of its own."""
    if stamps.series[-1] == 0:
        return None
    own = stamps.distinct[stamps.codes[stamps.series == np.bincount(stamps.series).argmax()]]
    try:
        grid = infer_grid(Stamps(own, np.arange(len(own)), np.zeros(len(own), np.int64)))[0]
    except NoCalendarError:
        return None
    if isinstance(grid.step, Slots) and len(grid.step.times) > 1:
        return None
    misses = pd.Series(grid.nearest(stamps.distinct)[1][stamps.codes])
    late = misses.groupby(stamps.series).quantile(0.5, "lower").to_numpy()
    late = np.where(np.abs(late) > min(grid.slack / 2, 43_200), late, 0)
    unit = np.timedelta64(1, stamps.distinct.unit)
    anchors = np.rint(late * (SECOND / unit)).astype(np.int64) * unit
    ticks, rest = grid.nearest(stamps.distinct[stamps.codes], anchors[stamps.series])
    fits = late.any() and np.abs(rest).max() <= grid.slack and stamps.is_dense(ticks)
    return (grid, anchors) if fits else None


def _refusal(stamps: Stamps, likeliest: ndarray | None) -> ValueError:
    if not len(stamps.gaps):
        return ValueError(
            "A series needs at least 2 dates to show its frequency. Set it, as in y.asfreq('D')."
        )
    before, after = stamps.codes[:-1][stamps.follows], stamps.codes[1:][stamps.follows]
    odd = stamps.gaps % stamps.usual != 0
    if likeliest is not None and (likeliest[before] != likeliest[after]).any():
        odd = likeliest[before] != likeliest[after]
    cause = "The series do not share one time grid."
    if odd.any():
        first, second = stamps.distinct[[before[odd.argmax()], after[odd.argmax()]]]
        cause = (
            f"No regular grid fits the time index: the first odd gap is from {first} to {second}."
        )
    if not isinstance(stamps.distinct, pd.DatetimeIndex | pd.TimedeltaIndex):
        return ValueError(
            f"{cause} Give the index one step, or dates: for seconds since 1970, use "
            "pd.to_datetime(y.index, unit='s'), and for a spreadsheet's serial days, "
            "pd.to_datetime(y.index, unit='D', origin='1899-12-30')."
        )
    if 28 <= stamps.gap().days <= 31:
        return NoCalendarError(cause, "MS")
    return NoCalendarError(cause, to_offset(round_duration(stamps.gap(), 0.1)).freqstr)
