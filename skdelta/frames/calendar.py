"""This module derives seasonal periods and date features from a time grid.

The functions say which cycles a grid has, such as 24 and 168 steps for hourly data. ``Calendar``
tabulates two things for the network's windows: the first Fourier term of each cycle, which is a
sine and a cosine of the position in it, and the shifts of the local clock for daylight saving.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid
from skdelta.networks.base import Layout

CYCLE_DAYS = {"day": 1.0, "week": 7.0, "month": 30.44, "year": 365.25}
_MAX_PERIOD = 2100  # This many steps are just enough for a week of five-minute data.
_MAX_TICKS = 50_000_000  # A calendar is not tabulated over a longer span.


def learnable_cycles(grid: Grid, n_steps: int) -> tuple[str, ...]:
    """Name the cycles that are over three steps long, and repeat over four times in ``n_steps``.

    A network would overfit a cycle that it has seen less often.
    """
    if grid.spacing is None:
        return ()
    step_days = grid.spacing / DAY
    span_days = n_steps * step_days
    return tuple(name for name, days in CYCLE_DAYS.items() if 3 * step_days < days < span_days / 4)


def natural_periods(grid: Grid) -> list[int]:
    """Return the steps in a day, a week, a year, an hour and a minute, in that order.

    Those that hold fewer than two steps, or too many, are left out.
    """
    spacing = grid.spacing
    if spacing is None:
        return []
    per_day, per_week, per_year = (pd.Timedelta(days=days) / spacing for days in (1, 7, 365.25))
    if grid.has_uneven_steps and spacing < 7 * DAY:
        # With opening hours the mean spacing says nothing of a day, so its slots are counted.
        periods = [_slots_per_open_day(grid, n_ticks=round(4 * per_week)), per_week, per_year]
    else:
        per_hour, per_minute = (pd.Timedelta(seconds=seconds) / spacing for seconds in (3600, 60))
        periods = [per_day, per_week, per_year, per_hour, per_minute]
    return list(dict.fromkeys(round(period) for period in periods if 1.9 < period < _MAX_PERIOD))


def _slots_per_open_day(grid: Grid, n_ticks: int) -> int:
    """Count the slots of an open day over the last ``n_ticks``, or return 0 if the days differ."""
    days = grid.local_dates(np.arange(-n_ticks, 0)).tz_localize(None).normalize()
    n_slots = days.value_counts().sort_index().iloc[1:-1]  # The days at the ends may be cut short.
    return int(n_slots.iloc[0]) if n_slots.nunique() == 1 else 0


def steps_in_year(grid: Grid) -> int | None:
    """Return the steps in a year, or None if there are no dates or a step is over a week."""
    if grid.spacing is None or grid.spacing > pd.Timedelta(days=7.1):
        return None
    return round(pd.Timedelta(days=365.25) / grid.spacing)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Date features and clock shifts, tabulated once over a range of ticks.

    Attributes
    ----------
    first : int
        The tick of the tables' first row.
    table : (ticks, 8) float32, or None
        The cosines and then the sines of the four cycles of ``CYCLE_DAYS``. Those of an unused
        cycle are 0, and the table is None if no cycle is used.
    clock : (ticks,) int64, or None
        The steps by which the local clock is ahead of its standard time. It is None if that never
        changes, or does not matter.
    """

    first: int
    table: ndarray | None
    clock: ndarray | None

    @classmethod
    def build(cls, grid: Grid, layout: Layout, first: int, stop: int) -> "Calendar":
        """Tabulate what the layout needs, for the ticks from ``first`` up to ``stop``."""
        needs_clock = _needs_clock(grid, layout)
        if not (layout.calendar_cycles or needs_clock):
            return cls(first, None, None)
        if stop - first > _MAX_TICKS:
            raise ValueError(
                f"The series span {stop - first:,} steps, past the limit of {_MAX_TICKS:,} for "
                "calendar features. Set calendar=False, and drop any time zone."
            )
        dates = grid.local_dates(np.arange(first, stop))
        table = _fourier_terms(dates, layout.calendar_cycles) if layout.calendar_cycles else None
        clock = _clock_shifts(dates, grid) if needs_clock else None
        return cls(first, table, clock)

    def at(self, column: ndarray, ticks: ndarray) -> ndarray:
        """Look up ``table`` or ``clock`` at each tick. One out of range gets the nearest row."""
        return column.take(ticks - self.first, axis=0, mode="clip")

    def clock_change(self, origins: ndarray, ticks: ndarray) -> ndarray | int:
        """Return the steps that the local clock gains from just before each origin to each tick."""
        if self.clock is None:
            return 0
        return self.at(self.clock, ticks) - self.at(self.clock, origins - 1)


def _needs_clock(grid: Grid, layout: Layout) -> bool:
    """Return whether the season is whole days, and clock changes shift the grid against them."""
    steps_in_utc = getattr(grid.origin, "tz", None) is not None and not grid.follows_wall_clock
    if not (steps_in_utc and layout.pipeline.follows_local_clock) or grid.spacing is None:
        return False
    season_length = layout.sp * grid.spacing
    return season_length % DAY == pd.Timedelta(0)


def _clock_shifts(dates: pd.DatetimeIndex, grid: Grid) -> ndarray | None:
    """Return each date's UTC offset above the lowest, in steps, or None if all are equal."""
    utc_offsets = (dates.tz_localize(None) - dates.tz_convert(None)) / grid.spacing
    shifts = np.rint(np.asarray(utc_offsets - utc_offsets.min())).astype(np.int64)
    return shifts if shifts.any() else None


def _fourier_terms(dates: pd.DatetimeIndex, cycles: tuple[str, ...]) -> ndarray:
    """Return the cosine and sine (dates, 8) of each cycle's phase, or 0 if it is not in use."""
    share_of_day = (dates.hour + dates.minute / 60 + dates.second / 3600) / 24
    phases = {
        "day": share_of_day,
        "week": (dates.weekday + share_of_day) / 7,
        "month": (dates.day - 1 + share_of_day) / dates.days_in_month,
        "year": (dates.dayofyear - 1 + share_of_day) / 365.25,
    }
    waves = []
    for cycle in CYCLE_DAYS:
        amplitude = 1 if cycle in cycles else 0
        waves.append(np.exp(2j * np.pi * phases[cycle].to_numpy()) * amplitude)
    return np.column_stack([*np.real(waves), *np.imag(waves)]).astype(np.float32)
