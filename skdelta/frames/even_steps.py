"""This module looks for a regular step that fits a table's time stamps exactly.

A step is a whole number for integers and periods, and a pandas offset for dates and durations. The
candidates are the index's own ``freq``, what ``pd.infer_freq`` finds, calendar offsets of about the
most common gap, that gap itself, and the greatest common divisor of all the gaps.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.tseries.frequencies import to_offset

from skdelta.frames.grid import DAY, Grid
from skdelta.frames.slots import WEEKDAYS
from skdelta.frames.stamps import Stamps

_DAYS_IN_MONTH = 30.44


class _Candidate(NamedTuple):
    """A step to try."""

    step: Any
    may_be_sparse: bool = False  # Whether it is accepted even if most of its slots are empty.


def even_grid(stamps: Stamps) -> tuple[Grid | None, ndarray | None]:
    """Return (grid, None) for the first candidate step that holds every stamp.

    If there is none, return (None, mask), where the mask marks the distinct stamps that the best
    of the inexact steps holds. An error message uses it to point to the stamp that is at fault.
    """
    origin = stamps.origin
    is_on_best_step = None
    for step, may_be_sparse in _candidate_steps(stamps):
        if isinstance(origin, pd.DatetimeIndex) and not step.is_on_offset(origin[0]):
            continue
        grid = Grid(origin, step)
        ticks, misses = grid.nearest(stamps.distinct)
        is_on_step = misses == 0
        if is_on_step.all():
            has_no_gaps = (np.diff(ticks) == 1).all() and stamps.are_consecutive
            if may_be_sparse or has_no_gaps or stamps.is_dense(ticks[stamps.codes]):
                return grid, None
        elif is_on_best_step is None or is_on_step.sum() > is_on_best_step.sum():
            is_on_best_step = is_on_step
    return None, is_on_best_step


def _candidate_steps(stamps: Stamps) -> Iterator[_Candidate]:
    """Yield the steps to try, the likeliest first."""
    index = stamps.distinct
    modal_gap = stamps.modal_gap
    common_divisor = 0
    if modal_gap:
        other_gaps = stamps.gaps[stamps.gaps != modal_gap]
        common_divisor = int(np.gcd.reduce(other_gaps, initial=modal_gap))

    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        unit_step = index.freq.n if isinstance(index, pd.PeriodIndex) else 1
        is_declared_step = common_divisor == unit_step and unit_step != 1
        yield _Candidate(modal_gap or unit_step, may_be_sparse=True)
        yield _Candidate(common_divisor or unit_step, may_be_sparse=is_declared_step)
        yield _Candidate(unit_step)
        return

    if index.freq is not None and index.freq.n > 0:
        yield _Candidate(index.freq)
    if not modal_gap:
        return
    modal_duration = pd.Timedelta(np.timedelta64(modal_gap, index.unit))
    finest_duration = pd.Timedelta(np.timedelta64(common_divisor, index.unit))
    if isinstance(index, pd.DatetimeIndex):
        if len(index) >= 3 and (inferred := pd.infer_freq(index.sort_values())):
            yield _Candidate(to_offset(inferred))
        yield from map(_Candidate, _calendar_steps(index, modal_duration))
    yield _Candidate(to_offset(modal_duration), may_be_sparse=True)
    yield _Candidate(to_offset(finest_duration))


def _calendar_steps(dates: pd.DatetimeIndex, gap: pd.Timedelta) -> Iterator[pd.DateOffset]:
    """Yield the offsets in years, quarters, months, weeks or days that are about ``gap`` long."""
    n_days = round(gap / DAY)
    last_date = dates.max()
    if n_days >= 28:
        yield from _monthly_steps(round(n_days / _DAYS_IN_MONTH), last_date)
    if n_days == 7:
        yield pd.offsets.Week(weekday=last_date.weekday())
    if n_days == 1:
        yield from _working_day_steps(dates)
    if n_days >= 1:
        yield pd.offsets.Day(n_days)
        yield pd.offsets.Day()


def _monthly_steps(n_months: int, last_date: pd.Timestamp) -> Iterator[pd.DateOffset]:
    """Yield the offsets of so many months: from their starts, their ends, or a fixed day."""
    if n_months in (3, 12):
        period = "Q" if n_months == 3 else "Y"
        month = last_date.month_name()[:3].upper()
        yield to_offset(f"{period}S-{month}")
        yield to_offset(f"{period}E-{month}")
    for alias in ("MS", "ME", "BMS", "BME"):
        yield to_offset(f"{n_months}{alias}")
    if last_date.day <= 28:  # Every month has this day.
        yield pd.DateOffset(months=n_months)


def _working_day_steps(dates: pd.DatetimeIndex) -> Iterator[pd.DateOffset]:
    """Yield an offset that skips the weekdays which never occur, if the span is long enough."""
    weekdays = np.unique(dates.weekday).tolist()
    n_days = (dates.max().date() - dates.min().date()).days
    skips_weekends = weekdays[-1] < 5 and n_days >= 5
    # In under four weeks, a working day that never occurs may just be missing.
    if skips_weekends and (len(weekdays) == 5 or n_days < 28):
        yield pd.offsets.BusinessDay()
    elif len(weekdays) < 7 and n_days >= 28:
        yield pd.offsets.CustomBusinessDay(weekmask=" ".join(WEEKDAYS[day] for day in weekdays))
