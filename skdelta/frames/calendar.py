"""Where each time stamp falls in the day, the week, the month and the year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import Grid
from skdelta.networks.base import Layout

CYCLE_DAYS = {"day": 1.0, "week": 7.0, "month": 30.44, "year": 365.25}
_LONGEST_PERIOD = 2100  # a week of five-minute steps fits
_MAX_TICKS = 50_000_000


def learnable_cycles(grid: Grid, n_steps: int) -> tuple[str, ...]:
    """Cycles that the steps resolve and the data repeat. A rarer one would be learnt by heart."""
    if (spacing := grid.spacing) is None:
        return ()
    step = spacing / pd.Timedelta(days=1)
    return tuple(name for name, days in CYCLE_DAYS.items() if 3 * step < days < n_steps * step / 4)


def natural_periods(grid: Grid) -> list[int]:
    """Steps in a day, a week, a year, an hour and a minute, where those hold several."""
    if (spacing := grid.spacing) is None:
        return []
    counts = [pd.Timedelta(days=days) / spacing for days in (1, 7, 365.25)]
    counts += [pd.Timedelta(seconds=seconds) / spacing for seconds in (3600, 60)]
    if grid.skips_slots and spacing < pd.Timedelta(days=7):
        days = grid.local_dates(np.arange(-round(4 * counts[1]), 0)).tz_localize(None).normalize()
        sizes = days.value_counts().sort_index().iloc[1:-1]
        counts = [sizes.iloc[0] * (sizes.nunique() == 1), *counts[1:3]]
    return list(dict.fromkeys(round(count) for count in counts if 1.9 < count < _LONGEST_PERIOD))


def steps_in_year(grid: Grid) -> int | None:
    """If the steps are short enough to tell the days, or at least the weeks, of a year apart."""
    if (spacing := grid.spacing) is None or spacing > pd.Timedelta(days=7.1):
        return None
    return round(pd.Timedelta(days=365.25) / spacing)


@dataclass(frozen=True, eq=False)
class Calendar:
    """What the dates tell, tabled once over a range of ticks."""

    first: int
    table: ndarray | None  # a sine and a cosine for each cycle
    clock: ndarray | None  # steps by which the local clock is ahead, if that changes

    @classmethod
    def build(cls, grid: Grid, layout: Layout, first: int, stop: int) -> "Calendar":
        follows_clock = _follows_clock(grid, layout)
        if not (layout.cycles or follows_clock):
            return cls(first, None, None)
        if stop - first > _MAX_TICKS:
            raise ValueError(
                f"The series span {stop - first:,} steps, past the limit of {_MAX_TICKS:,} for "
                "calendar features. Set calendar=False, and drop any time zone."
            )
        ticks, clock = np.arange(first, stop), None
        stamps = grid.local_dates(ticks)
        if follows_clock:
            ahead = (stamps.tz_localize(None) - stamps.tz_convert(None)) / grid.spacing
            clock = np.rint(np.asarray(ahead - ahead.min())).astype(np.int64)
        return cls(
            first,
            _waves(stamps, layout.cycles) if layout.cycles else None,
            clock if clock is not None and clock.any() else None,
        )

    def at(self, column: ndarray, ticks: ndarray) -> ndarray:
        """One of the tables at each tick. Its ends stand for what lies beyond them."""
        return column.take(ticks - self.first, axis=0, mode="clip")

    def clock_change(self, origins: ndarray, ticks: ndarray) -> ndarray | int:
        """Steps that the local clock gains from just before each origin to each tick."""
        if self.clock is None:
            return 0
        return self.at(self.clock, ticks) - self.at(self.clock, origins - 1)


def _follows_clock(grid: Grid, layout: Layout) -> bool:
    """Whether the season is of days, and a clock change moves the grid's steps against them."""
    is_zoned = getattr(grid.origin, "tz", None) is not None and not grid.follows_wall_clock
    if not (is_zoned and layout.pipeline.follows_local_clock):
        return False
    return grid.spacing is not None and not layout.sp * grid.spacing % pd.Timedelta(days=1)


def _waves(stamps: pd.DatetimeIndex, cycles: tuple[str, ...]) -> ndarray:
    day = (stamps.hour + stamps.minute / 60 + stamps.second / 3600) / 24
    phases = {
        "day": day,
        "week": (stamps.weekday + day) / 7,
        "month": (stamps.day - 1 + day) / stamps.days_in_month,
        "year": (stamps.dayofyear - 1 + day) / 365.25,
    }
    turns = [np.exp(2j * np.pi * phases[x].to_numpy()) * (x in cycles) for x in CYCLE_DAYS]
    return np.column_stack([*np.real(turns), *np.imag(turns)]).astype(np.float32)
