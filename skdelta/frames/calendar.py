"""Where each time stamp falls in the day, the week, the month and the year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import Grid

CYCLE_DAYS = {"day": 1.0, "week": 7.0, "month": 30.44, "year": 365.25}


def learnable_cycles(grid: Grid, n_steps: int) -> tuple[str, ...]:
    """Cycles that the steps resolve and the data repeat. A rarer one would be learnt by heart."""
    if (spacing := grid.spacing) is None:
        return ()
    step = spacing / pd.Timedelta(days=1)
    return tuple(name for name, days in CYCLE_DAYS.items() if 3 * step < days < n_steps * step / 4)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A sine and a cosine for each cycle, tabled once over a range of ticks."""

    first: int
    table: ndarray

    @classmethod
    def build(cls, grid: Grid, cycles: tuple[str, ...], first: int, stop: int) -> "Calendar":
        stamps = grid.stamps(np.arange(first, stop))
        if isinstance(stamps, pd.PeriodIndex):
            stamps = stamps.to_timestamp()
        day = (stamps.hour + stamps.minute / 60 + stamps.second / 3600) / 24
        phases = {
            "day": day,
            "week": (stamps.weekday + day) / 7,
            "month": (stamps.day - 1 + day) / stamps.days_in_month,
            "year": (stamps.dayofyear - 1 + day) / 365.25,
        }
        turns = np.stack(
            [
                np.exp(2j * np.pi * phases[name].to_numpy()) * (name in cycles)
                for name in CYCLE_DAYS
            ],
            axis=1,
        )
        return cls(first, np.hstack([turns.real, turns.imag]).astype(np.float32))

    def at(self, ticks: ndarray) -> ndarray:
        """Features for each tick, and zeros outside the table, where no series has begun."""
        rows = ticks - self.first
        inside = (rows >= 0) & (rows < len(self.table))
        return self.table.take(rows, axis=0, mode="clip") * inside[..., None]
