"""This module draws forecasting tasks like those that users bring.

A task has a frequency, a length of history, a horizon, and the period that the forecaster has
found. All the series of one batch share a task.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from pandas.tseries.frequencies import to_offset

from skdelta.frames.grid import Grid

MAX_HORIZON = 900  # No task has a longer horizon.
# A task may give one of these features to every series: a kind of event, covariates or a second
# column. The benchmarks use that to score each on its own.
EMPHASES = "episodes", "lives", "runs", "covariates", "columns"


class Frequency(NamedTuple):
    """The usual tasks at one sampling frequency."""

    share: float  # The probability that a task has this frequency.
    step: str | None  # The step as pandas spells it, or None if the series are given no dates.
    per_year: float  # The steps in a year.
    period: int  # The usual seasonal period. With 0, this and the year are drawn at random.
    history: tuple[int, int]  # The usual range of the history's length, in steps.
    horizon: tuple[int, int]  # The usual range of the horizon, in steps.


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
# In these shares of the tasks, the forecaster is taken to have found no season.
_NO_SEASON_FOUND = {"weekly": 0.55, "daily": 0.3, "working days": 0.5, "other": 0.4}


@dataclass(frozen=True)
class Task:
    """What the series of one batch have in common. Lengths are in steps."""

    frequency: str  # A key of ``FREQUENCIES``.
    period: int  # The seasonal period that series of this frequency tend to have.
    sp: int  # The period that the forecaster takes them to have, which is ``period`` or 1.
    year: float  # The steps in a year.
    history: int  # The steps before the first origin.
    horizon: int
    emphasis: str | None = None  # One of ``EMPHASES``, which every series then has.

    @classmethod
    def draw(cls, rng: Generator, frequency: str | None = None) -> "Task":
        """Draw a task, at a random frequency unless one is given."""
        shares = [usual.share for usual in FREQUENCIES.values()]
        frequency = frequency or str(rng.choice(list(FREQUENCIES), p=shares))
        usual = FREQUENCIES[frequency]
        period, year = usual.period, usual.per_year
        shortest, longest = usual.history
        if not period:
            period = _log_uniform_integer(rng, 2, 400)
            year = period * _log_uniform_integer(rng, 1, 3000)
            shortest = max(shortest, 3 * period)

        has_usual_history = rng.random() < 0.88  # The other tasks have a very short one.
        history_range = (shortest, longest) if has_usual_history else (3, 2 * shortest)
        history = _log_uniform_integer(rng, *history_range)

        nearest, furthest = usual.horizon
        if rng.random() < 0.25:  # A quarter of the horizons come from a much wider range.
            nearest, furthest = 1, min(3 * furthest, MAX_HORIZON)
        horizon = min(_log_uniform_integer(rng, nearest, furthest), max(history, 12))

        # A season is seldom found in a history that has not repeated it.
        is_season_missed = rng.random() < _NO_SEASON_FOUND.get(frequency, 0.12)
        sp = 1 if is_season_missed or (history <= period and rng.random() < 0.8) else period
        return cls(frequency, period, sp, year, history, horizon)

    @property
    def day(self) -> float:
        """Return the steps in a day. At the frequency "other", the period stands in for a day."""
        if self.frequency == "other":
            return self.period
        return 1 if self.frequency == "working days" else self.year / 365.25

    @cached_property
    def grid(self) -> Grid | None:
        """Return the steps' dates, which start on a Monday, or None if they have none."""
        step = FREQUENCIES[self.frequency].step
        if step is None:
            return None
        return Grid(pd.DatetimeIndex(["2018-01-01"]), to_offset(step))


def _log_uniform_integer(rng: Generator, low: int, high: int) -> int:
    """Draw an integer from ``low`` to ``high``, uniformly in its logarithm."""
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))
