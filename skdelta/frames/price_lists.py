"""This module handles an ``X`` that is coarser than ``y``, such as a monthly list of prices.

Each row of such a list holds for all the steps of its period. A week is dated by its first day. A
month, a quarter or a year may be dated by its first day or its last.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid

_MIN_STEPS_IN_PERIOD = 1.9  # A list's period holds at least about two steps of the target.
# At least this share of a list's periods follow on from the one before. Sparser dates are events,
# each of which holds only for its own step.
_MIN_SHARE_CONSECUTIVE = 0.9


def listing_period(stamps: pd.Index, grid: Grid) -> str | None:
    """Return the pandas period, such as "M", of a list with these distinct stamps.

    Returns None if the stamps are not those of a list that is coarser than the target's ``grid``.
    """
    is_dated = isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex)
    if not is_dated or grid.spacing is None or len(stamps) < 2:
        return None
    shortest_period = _MIN_STEPS_IN_PERIOD * grid.spacing
    if isinstance(stamps, pd.PeriodIndex):
        lengths = stamps[:1].end_time - stamps[:1].start_time
        return stamps.freqstr if lengths[0] >= shortest_period else None

    last_weekday = (stamps[0] - DAY).day_name()[:3].upper()  # pandas names a week by its last day.
    days_in_period = {"Y": 365, "Q": 91, "M": 30, f"W-{last_weekday}": 7, "D": 1}
    for period, n_days in days_in_period.items():
        if n_days * DAY >= shortest_period and are_whole_periods(stamps, period):
            gaps = np.diff(np.sort(_as_periods(stamps, period).asi8))
            if gaps.min() > 0 and (gaps == 1).mean() >= _MIN_SHARE_CONSECUTIVE:
                return period
    return None


def are_whole_periods(stamps: pd.Index, period: str) -> bool:
    """Return whether all the stamps label whole periods, and not single steps within them."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return isinstance(stamps, pd.PeriodIndex) and stamps.freqstr == period
    dates = stamps.tz_localize(None)
    periods = _as_periods(stamps, period)
    are_last_days = not period.startswith("W") and (dates == periods.end_time.normalize()).all()
    return bool(are_last_days or (dates == periods.start_time).all())


def ticks_within(stamps: pd.Index, period: str, grid: Grid) -> tuple[ndarray, ndarray]:
    """Return the first tick of each stamp's period, and one past its last."""
    periods = _as_periods(stamps, period)
    start_times = periods.start_time
    stop_times = (periods + 1).start_time

    # The steps may be uneven, so search a range of ticks that surely covers the periods.
    origin = grid.local_dates(np.zeros(1, np.int64)).tz_localize(None)[0]
    rough_first = (start_times.min() - origin) / grid.spacing
    rough_last = (stop_times.max() - origin) / grid.spacing
    margin = 64
    if grid.has_uneven_steps:
        margin += int(0.25 * max(abs(rough_first), abs(rough_last)))
    ticks = np.arange(int(rough_first) - margin, int(rough_last) + margin)
    dates = grid.local_dates(ticks).tz_localize(None).to_numpy()
    starts = ticks[np.searchsorted(dates, start_times.to_numpy())]
    stops = ticks[np.searchsorted(dates, stop_times.to_numpy())]
    return starts, stops


def _as_periods(stamps: pd.Index, period: str) -> pd.PeriodIndex:
    if isinstance(stamps, pd.PeriodIndex):
        return stamps
    return stamps.tz_localize(None).to_period(period)
