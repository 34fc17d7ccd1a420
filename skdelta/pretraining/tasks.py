"""What a user might bring: a frequency, so much history, and a horizon."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from pandas.tseries.frequencies import to_offset

from skdelta.frames.grid import Grid

MAX_HORIZON = 900
EMPHASES = "episodes", "lives", "runs", "covariates", "columns"


class Frequency(NamedTuple):
    share: float  # of the tasks
    step: str | None  # as pandas spells it; None if the steps have no dates
    per_year: float
    period: int
    history: tuple[int, int]  # the usual range of steps
    horizon: tuple[int, int]


FREQUENCIES = {
    "yearly": Frequency(0.08, None, 1, 1, (8, 60), (3, 10)),
    "quarterly": Frequency(0.08, None, 4, 4, (12, 160), (4, 12)),
    "monthly": Frequency(0.16, "MS", 12, 12, (24, 400), (6, 24)),
    "weekly": Frequency(0.11, "W-MON", 52.18, 52, (50, 1500), (4, 30)),
    "daily": Frequency(0.17, "D", 365.25, 7, (60, 2800), (7, 90)),
    "working days": Frequency(0.03, None, 260.9, 5, (60, 3000), (5, 120)),
    "hourly": Frequency(0.20, "h", 8766, 24, (400, 5000), (24, 720)),
    "half-hourly": Frequency(0.02, "30min", 17_532, 48, (700, 5000), (24, 720)),
    "quarter-hourly": Frequency(0.02, "15min", 35_064, 96, (1000, 6000), (24, 720)),
    "ten minutes": Frequency(0.01, "10min", 52_596, 144, (1500, 6000), (24, 720)),
    "five minutes": Frequency(0.04, "5min", 105_192, 288, (2000, 9000), (24, 900)),
    "other": Frequency(0.08, None, 0, 0, (30, 5000), (6, 900)),
}
_NO_SEASON_FOUND = {"weekly": 0.55, "daily": 0.3, "working days": 0.5, "other": 0.4}  # shares


@dataclass(frozen=True)
class Task:
    """What the series of one batch have in common. Lengths are in steps."""

    frequency: str
    period: int  # that series of this frequency tend to have
    sp: int  # that the forecaster takes them to have
    year: float
    history: int
    horizon: int
    emphasis: str | None = None

    @classmethod
    def draw(cls, rng: Generator, frequency: str | None = None) -> "Task":
        shares = [x.share for x in FREQUENCIES.values()]
        frequency = frequency or str(rng.choice(list(FREQUENCIES), p=shares))
        _, _, year, period, (short, long), (near, far) = FREQUENCIES[frequency]
        if not period:
            period = _between(rng, 2, 400)
            short, year = max(short, 3 * period), period * _between(rng, 1, 3000)
        history = _between(rng, *((short, long) if rng.random() < 0.88 else (3, 2 * short)))
        if rng.random() < 0.25:
            near, far = 1, min(3 * far, MAX_HORIZON)
        horizon = min(_between(rng, near, far), max(history, 12))
        has_none = rng.random() < _NO_SEASON_FOUND.get(frequency, 0.12)
        sp = 1 if has_none or (history <= period and rng.random() < 0.8) else period
        return cls(frequency, period, sp, year, history, horizon)

    @property
    def day(self) -> float:
        """Or, with no dates, the period that stands in for it."""
        if self.frequency == "other":
            return self.period
        return 1 if self.frequency == "working days" else self.year / 365.25

    @cached_property
    def grid(self) -> Grid | None:
        step = FREQUENCIES[self.frequency].step
        return (
            None if step is None else Grid(pd.DatetimeIndex(["2018-01-01"]), to_offset(step))
        )  # a Monday


def _between(rng: Generator, low: int, high: int) -> int:
    """Evenly in the logarithm."""
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))
