"""Covariates that are listed once a month or a week, beside a target that is finer."""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid

_FEWEST_STEPS = 1.9  # of the target, in a period of the list
_CONSECUTIVE_SHARE = 0.9  # of a list's dates; sparser ones are events, each of its own day


def listing_period(stamps: pd.Index, grid: Grid) -> str | None:
    """The pandas period for which each of these distinct stamps holds, if it spans several steps.

    A week begins on its date. A month, a quarter or a year may be dated by either of its ends.
    """
    is_dated = isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex)
    if not is_dated or grid.spacing is None or len(stamps) < 2:
        return None
    if isinstance(stamps, pd.PeriodIndex):
        lengths = stamps[:1].end_time - stamps[:1].start_time
        return stamps.freqstr if lengths[0] >= _FEWEST_STEPS * grid.spacing else None
    last_weekday = (stamps[0] - DAY).day_name()[:3].upper()
    for period, n_days in {"Y": 365, "Q": 91, "M": 30, f"W-{last_weekday}": 7, "D": 1}.items():
        if n_days * DAY >= _FEWEST_STEPS * grid.spacing and dates_periods(stamps, period):
            gaps = np.diff(np.sort(_periods(stamps, period).asi8))
            if gaps.min() > 0 and (gaps == 1).mean() >= _CONSECUTIVE_SHARE:
                return period
    return None


def dates_periods(stamps: pd.Index, period: str) -> bool:
    """Whether all these distinct stamps name whole periods, and not single steps within them."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return isinstance(stamps, pd.PeriodIndex) and stamps.freqstr == period
    dates, periods = stamps.tz_localize(None), _periods(stamps, period)
    are_ends = period[0] != "W" and (dates == periods.end_time.normalize()).all()
    return bool(are_ends or (dates == periods.start_time).all())


def ticks_within(stamps: pd.Index, period: str, grid: Grid) -> tuple[ndarray, ndarray]:
    """The first tick of each stamp's period, and one past its last."""
    periods = _periods(stamps, period)
    edges = periods.start_time, (periods + 1).start_time
    origin = grid.local_dates(np.zeros(1, np.int64)).tz_localize(None)[0]
    # The steps may be uneven, so search a range of ticks that surely covers the periods.
    first, last = ((date - origin) / grid.spacing for date in (edges[0].min(), edges[1].max()))
    margin = 64 + int(0.25 * max(abs(first), abs(last))) * grid.skips_slots
    ticks = np.arange(int(first) - margin, int(last) + margin)
    dates = grid.local_dates(ticks).tz_localize(None).to_numpy()
    starts, stops = (ticks[np.searchsorted(dates, edge.to_numpy())] for edge in edges)
    return starts, stops


def _periods(stamps: pd.Index, period: str) -> pd.PeriodIndex:
    if isinstance(stamps, pd.PeriodIndex):
        return stamps
    return stamps.tz_localize(None).to_period(period)
