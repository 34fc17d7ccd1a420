"""This module infers the time grid that a table's stamps lie on.

It does the job of ``pd.infer_freq`` for data with missing rows, several series and uneven
calendars. Candidate grids are tried in this order, and the first that holds every stamp without
leaving too many slots empty is taken:

1. Integers that spell dates, such as 202403, are decoded, and the search runs on those dates.
2. An even step or a pandas offset, such as hours, business days or month ends. Slots that are
   always empty, such as nights, are then removed.
3. The grid of the longest series, with each other series shifted by an anchor of its own.
4. Uneven grids: a local calendar stored in UTC, slots of a week or a month, and fiscal periods.
5. An even step that the stamps miss by a little jitter.

If none fits, the error names the first odd gap, and a step to resample to.

A *slot* is a time that a grid offers, and a stamp's *miss* is how many seconds later it is than its
nearest slot. A grid's *slack* is the largest miss that it accepts. Its *fill* is the share of the
slots within each series' span that have a row, or 0 if two rows of a series share a slot. A series'
*anchor* is how much later than the grid it is dated, as when one shop's weeks end a day later.

``stamps.distinct`` holds each stamp once, and ``stamps.codes`` gives each row's position in it. The
*gaps* are the distances between consecutive rows of a series, and ``stamps.gap(q)`` is their
quantile, by default the median.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.frequencies import to_offset

from skdelta.frames import fiscal, integer_dates
from skdelta.frames.even_steps import even_grid
from skdelta.frames.grid import DAY, SECOND, Grid, ordinals
from skdelta.frames.recurring import (
    hidden_zone,
    jittered_steps,
    month_slots,
    round_duration,
    week_slots,
)
from skdelta.frames.slots import Slots
from skdelta.frames.stamps import MIN_FILL, Stamps

_MAX_JITTER = 0.2  # A stamp may miss its slot by this share of a step.
_HOLIDAY_SECONDS = 3.5 * 86_400  # A holiday may move a weekly or monthly date by this much.
_MIN_SHARE_ON_TIME = 0.7  # At least this share of such dates must not have been moved.
_HALF_DAY_SECONDS = 43_200
# This many working days span two weekends. A single gap might be rows that a counter has lost.
_MIN_SERIAL_DAYS = 11


class NoCalendarError(ValueError):
    """An error for dates that fit no grid. ``step`` is the frequency to resample them to."""

    def __init__(self, cause: str, step: str = "D") -> None:
        super().__init__(cause)
        self.step = step


def infer_grid(stamps: Stamps) -> tuple[Grid, ndarray | None]:
    """Return the grid of the stamps, and the anchors (S,) if the series are dated differently."""
    distinct = stamps.distinct
    if distinct.dtype == np.int64 and not isinstance(distinct, pd.RangeIndex):
        grid_and_anchors = _integer_date_grid(stamps)
        if grid_and_anchors is not None:
            return grid_and_anchors

    grid, is_on_best_step = even_grid(stamps)
    if isinstance(distinct, pd.DatetimeIndex | pd.TimedeltaIndex) and len(stamps.gaps):
        if grid is not None:
            if grid.step is distinct.freq:  # A freq that the user has set is taken as it is.
                return grid, None
            slack = _HOLIDAY_SECONDS if _holidays_may_move(grid.step) else 0.0
            return _without_closed_slots(replace(grid, slack=slack), stamps), None
        grid_and_anchors = _anchored_grid(stamps)
        if grid_and_anchors is not None:
            return grid_and_anchors
        grid = next(_uneven_grids(stamps), None)
    if grid is None:
        raise _no_grid_error(stamps, is_on_best_step)
    return grid, None


def _integer_date_grid(stamps: Stamps) -> tuple[Grid, ndarray | None] | None:
    """Return the grid and anchors of integers that stand for dates, or None for a plain count."""
    numbers = ordinals(stamps.distinct)
    spelling = integer_dates.find_spelling(numbers)
    if spelling is None:
        return _serial_day_grid(stamps)
    if not len(stamps.gaps):  # No series has two rows to show a calendar, so count in ones.
        return Grid(stamps.origin, 1), None
    dates = integer_dates.decode(numbers, spelling)
    grid, anchors = infer_grid(replace(stamps, distinct=dates))
    return replace(grid, spelling=spelling), anchors


def _serial_day_grid(stamps: Stamps) -> tuple[Grid, ndarray | None] | None:
    """Return the grid and anchors of a spreadsheet's serial days, or None for a plain count.

    The numbers are dates if the index is named like a date, or if they do what a counter does not:
    skip weekends, go by whole weeks, or follow the lengths of the months.
    """
    numbers = ordinals(stamps.distinct)
    name = stamps.distinct.name
    if not (len(stamps.gaps) and integer_dates.may_be_serial(numbers)):
        return None
    dates = integer_dates.decode(numbers, integer_dates.SERIAL).rename(name)
    try:
        grid, anchors = infer_grid(replace(stamps, distinct=dates))
    except NoCalendarError:
        return None
    is_weekly = not (stamps.gaps % 7).any()
    has_several_months = len(numbers) > 3 and stamps.modal_gap >= 28
    is_long_enough = len(numbers) >= _MIN_SERIAL_DAYS or has_several_months
    if integer_dates.is_date_name(name) or (
        is_long_enough and (is_weekly or grid.has_uneven_steps)
    ):
        return replace(grid, spelling=integer_dates.SERIAL), anchors
    return None


def _holidays_may_move(step: pd.DateOffset) -> bool:
    """Return whether the step's dates are the first or last working days of weeks or longer."""
    if isinstance(step, pd.offsets.Week):
        return step.weekday in (0, 4)  # These are Monday and Friday.
    return type(step).__name__.startswith(("BusinessMonth", "BQuarter", "BYear"))


def _without_closed_slots(grid: Grid, stamps: Stamps) -> Grid:
    """Remove the slots of an even grid that are empty too regularly to be missing values."""
    step = DAY if isinstance(grid.step, pd.offsets.BusinessDay) else grid.duration
    if step is None or not isinstance(stamps.distinct, pd.DatetimeIndex):
        return grid
    ticks = grid.nearest(stamps.distinct)[0]
    if stamps.fill(ticks[stamps.codes]) > 0.995:  # Too few slots are empty for any to be closed.
        return grid

    on_slots = replace(stamps, distinct=grid.stamps(ticks)) if grid.slack else stamps
    divides_day = DAY % step == pd.Timedelta(0)
    slot_grid = _slot_grid(on_slots, step if divides_day else None)
    if slot_grid is None:
        return grid
    even_seconds = (grid.spacing or DAY).total_seconds()
    if slot_grid.step.mean_seconds <= 1.001 * even_seconds:  # No slot was removed.
        return grid
    return replace(slot_grid, slack=max(slot_grid.slack, grid.slack))


def _slot_grid(stamps: Stamps, step: pd.Timedelta | None = None) -> Grid | None:
    """Return the grid of weekly or monthly slots that the stamps fill best, if there is one.

    ``step`` is that of an even grid on which the stamps are already known to lie.
    """
    template = _wall_clock_template(stamps)
    dates = template.on_clock(stamps.distinct)
    is_weekly_or_longer = stamps.gap(0.25) >= 6 * DAY
    weekly = week_slots(dates, step, may_move=is_weekly_or_longer)
    monthly = month_slots(dates) if stamps.gap() > DAY else None
    candidates = [slots for slots in (weekly, monthly) if slots is not None]

    best_grid = None
    best_fill = MIN_FILL - 1e-9
    for slots in candidates:
        grid = replace(template, step=slots)
        ticks, misses = grid.nearest(stamps.distinct)
        if misses.any() and not (is_weekly_or_longer and _are_holiday_moves(misses)):
            continue
        # Holidays will move future monthly dates, even if they have moved none so far.
        if misses.any() or (slots.months and is_weekly_or_longer):
            grid = replace(grid, slack=_HOLIDAY_SECONDS)

        fill = stamps.fill(ticks[stamps.codes])
        if step is not None and not slots.months and fill > 0:
            # These slots are a subset of an even grid that was accepted, so they are full enough.
            fill = max(fill, MIN_FILL)
        # A later candidate must be clearly fuller to replace an earlier one.
        fill_to_beat = best_fill if best_grid is None else 1.02 * best_fill
        if fill > fill_to_beat:
            best_grid = grid
            best_fill = fill
    return best_grid


def _are_holiday_moves(misses: ndarray) -> bool:
    """Return whether these distances from the slots, in seconds, are few and short enough."""
    distances = np.abs(misses)
    share_on_time = (distances < _HALF_DAY_SECONDS).mean()
    return bool(share_on_time >= _MIN_SHARE_ON_TIME and distances.max() <= _HOLIDAY_SECONDS)


def _wall_clock_template(stamps: Stamps) -> Grid:
    """Return a grid that follows the stamps' local clock, and whose step is yet to be replaced."""
    # Any uneven step makes a grid follow the wall clock, so a week serves as the placeholder.
    return Grid(stamps.origin, pd.offsets.Week(), hidden_zone(stamps.distinct))


def _uneven_grids(stamps: Stamps) -> Iterator[Grid]:
    """Yield the grids that hold stamps which no even step fits exactly, the likeliest first."""
    if isinstance(stamps.distinct, pd.DatetimeIndex):
        yield from _hidden_zone_grids(stamps)
        slot_grid = _slot_grid(stamps)
        if slot_grid is not None:
            yield slot_grid
        yield from _fiscal_grids(stamps)
    yield from _jittered_grids(stamps)


def _hidden_zone_grids(stamps: Stamps) -> Iterator[Grid]:
    """Yield a grid if stamps in UTC are evenly spaced on some local clock, as its midnights are."""
    zone = hidden_zone(stamps.distinct)
    if zone is None:
        return
    in_utc = stamps.distinct if stamps.distinct.tz else stamps.distinct.tz_localize("UTC")
    local_grid = even_grid(replace(stamps, distinct=in_utc.tz_convert(zone)))[0]
    if local_grid is not None and local_grid.follows_wall_clock:
        yield Grid(stamps.origin, local_grid.step, zone)


def _fiscal_grids(stamps: Stamps) -> Iterator[Grid]:
    """Yield the fiscal calendars that hold the stamps, the likeliest first."""
    template = _wall_clock_template(stamps)
    dates = template.on_clock(stamps.distinct)
    if not fiscal.may_be_fiscal(dates):
        return
    dated_by = fiscal.dating_by_name(stamps.distinct.name)
    if dated_by is None and stamps.targets is not None:
        # Five weeks sell more than four, which shows whether a date begins or ends its period.
        totals = stamps.targets.sum(axis=1).to_numpy(float)
        dated_by = fiscal.dating_by_values(dates[stamps.codes], stamps.series, totals)
    for calendar in fiscal.fiscal_calendars(dates, dated_by):
        grid = replace(template, step=calendar)
        ticks = grid.nearest(stamps.distinct)[0]
        if stamps.fill(ticks[stamps.codes]) >= MIN_FILL:
            yield grid


def _jittered_grids(stamps: Stamps) -> Iterator[Grid]:
    """Yield the even grids that every stamp misses by only a small share of the step."""
    for step, origin in jittered_steps(stamps.distinct, stamps.gap(), _MAX_JITTER):
        grid = Grid(origin, to_offset(step), slack=_MAX_JITTER * step.total_seconds())
        ticks, misses = grid.nearest(stamps.distinct)
        if np.abs(misses).max() <= grid.slack and stamps.is_dense(ticks[stamps.codes]):
            yield _without_closed_slots(grid, stamps)


def _anchored_grid(stamps: Stamps) -> tuple[Grid, ndarray] | None:
    """Return the longest series' grid and anchors (S,), if each series is a fixed time off it."""
    if stamps.series[-1] == 0:  # There is only one series.
        return None
    longest = np.bincount(stamps.series).argmax()
    longest_stamps = stamps.distinct[stamps.codes[stamps.series == longest]]
    try:
        grid = infer_grid(Stamps.of_one_series(longest_stamps))[0]
    except NoCalendarError:
        return None
    if isinstance(grid.step, Slots) and len(grid.step.times) > 1:
        # With several slots in a cycle, the nearest one need not be the one a stamp belongs to.
        return None

    # A series' anchor is its median distance from the grid, unless jitter could explain that.
    row_misses = pd.Series(grid.nearest(stamps.distinct)[1][stamps.codes])
    seconds_late = row_misses.groupby(stamps.series).quantile(0.5, "lower").to_numpy()
    is_shifted = np.abs(seconds_late) > min(grid.slack / 2, _HALF_DAY_SECONDS)
    seconds_late = np.where(is_shifted, seconds_late, 0)
    unit = np.timedelta64(1, stamps.distinct.unit)
    anchors = np.rint(seconds_late * (SECOND / unit)).astype(np.int64) * unit

    ticks, misses = grid.nearest(stamps.distinct[stamps.codes], anchors[stamps.series])
    if is_shifted.any() and np.abs(misses).max() <= grid.slack and stamps.is_dense(ticks):
        return grid, anchors
    return None


def _no_grid_error(stamps: Stamps, is_on_best_step: ndarray | None) -> ValueError:
    """Build the error for stamps that fit no grid.

    ``is_on_best_step`` flags the distinct stamps that lie on the even step that came nearest.
    """
    if not len(stamps.gaps):
        return ValueError(
            "A series needs at least 2 dates to show its frequency. Set it, as in y.asfreq('D')."
        )
    cause = _describe_first_odd_gap(stamps, is_on_best_step)
    if not isinstance(stamps.distinct, pd.DatetimeIndex | pd.TimedeltaIndex):
        return ValueError(
            f"{cause} Give the index one step, or dates: for seconds since 1970, use "
            "pd.to_datetime(y.index, unit='s'), and for a spreadsheet's serial days, "
            "pd.to_datetime(y.index, unit='D', origin='1899-12-30')."
        )
    if 28 <= stamps.gap().days <= 31:
        return NoCalendarError(cause, "MS")
    round_step = round_duration(stamps.gap(), tolerance=0.1)
    return NoCalendarError(cause, to_offset(round_step).freqstr)


def _describe_first_odd_gap(stamps: Stamps, is_on_best_step: ndarray | None) -> str:
    """Say where the stamps first leave the best step, or else the most common gap."""
    gap_starts = stamps.codes[:-1][stamps.continues_series]
    gap_ends = stamps.codes[1:][stamps.continues_series]
    is_odd = stamps.gaps % stamps.modal_gap != 0
    if is_on_best_step is not None:
        leaves_or_joins_step = is_on_best_step[gap_starts] != is_on_best_step[gap_ends]
        if leaves_or_joins_step.any():
            is_odd = leaves_or_joins_step
    if not is_odd.any():
        return "The series do not share one time grid."
    first, second = stamps.distinct[[gap_starts[is_odd.argmax()], gap_ends[is_odd.argmax()]]]
    return f"No regular grid fits the time index: the first odd gap is from {first} to {second}."
