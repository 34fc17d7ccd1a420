"""This module measures the gaps between a table's time stamps, and how well they fill a grid.

``inference`` uses these measures to propose candidate grids, and to accept or reject each.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import ordinals

# The rows must fill this share of a guessed grid. An emptier one is likely due to a stray stamp.
MIN_FILL = 0.6
# A grid with a few long gaps is accepted too, if this share of the rows are on adjacent slots.
_MIN_SHARE_ADJACENT = 0.3


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time stamps of a table's rows, which are sorted by series and time."""

    distinct: pd.Index  # Each stamp once, since the series of a panel mostly share them.
    codes: ndarray  # (rows,) The position of each row's stamp in ``distinct``.
    series: ndarray  # (rows,) The number of each row's series.
    targets: pd.DataFrame | None = None  # The rows' values, which show how fiscal months are dated.

    @classmethod
    def of_one_series(cls, stamps: pd.Index) -> "Stamps":
        """Treat sorted, distinct stamps as the rows of a single series."""
        return cls(stamps, np.arange(len(stamps)), np.zeros(len(stamps), np.int64))

    @cached_property
    def continues_series(self) -> ndarray:
        """Return whether each row after the first is of the same series as the row before it."""
        return self.series[1:] == self.series[:-1]

    @cached_property
    def are_consecutive(self) -> bool:
        """Return whether every series goes from each of the distinct stamps to the next one."""
        return bool((np.diff(self.codes) == 1).all(where=self.continues_series))

    @cached_property
    def gaps(self) -> ndarray:
        """Return the distances between consecutive rows of a series, in the index's own unit."""
        steps = np.diff(ordinals(self.distinct))
        if len(steps) and (steps == steps[0]).all() and self.are_consecutive:
            # Most large tables are regular, and then need no array with an entry for each row.
            return np.broadcast_to(steps[0], int(np.count_nonzero(self.continues_series)))
        return np.diff(ordinals(self.distinct)[self.codes])[self.continues_series]

    @cached_property
    def modal_gap(self) -> int:
        """Return the most common gap, or 0 if no series has two rows."""
        if not len(self.gaps):
            return 0
        # Counting every gap is slow, and needless where most are like the first.
        if 2 * np.count_nonzero(self.gaps == self.gaps[0]) > len(self.gaps):
            return int(self.gaps[0])
        return int(pd.Series(self.gaps).mode().iloc[0])

    def gap(self, level: float = 0.5) -> pd.Timedelta:
        """Return a quantile of the gaps between dates, by default the median."""
        gap = np.quantile(self.gaps, level, method="lower")
        return pd.Timedelta(np.timedelta64(int(gap), self.distinct.unit))

    @property
    def origin(self) -> pd.Index:
        """Return the latest stamp as an index of length 1. A grid counts its ticks from it."""
        return self.distinct[[self.distinct.argmax()]].rename(None)

    def fill(self, ticks: ndarray) -> float:
        """Return the share of a grid's slots that the rows occupy, given their ticks (rows,).

        Only the span of each series counts. The result is 0 if two of its rows share a slot.
        """
        tick_gaps = np.diff(ticks)
        n_gaps = np.count_nonzero(self.continues_series)
        if not n_gaps:
            return 1.0
        if tick_gaps.min(where=self.continues_series, initial=1) <= 0:
            return 0.0
        return n_gaps / tick_gaps.sum(where=self.continues_series)

    def is_dense(self, ticks: ndarray) -> bool:
        """Return whether rows at these ticks (rows,) fill their grid well enough to accept it."""
        fill = self.fill(ticks)
        if fill >= MIN_FILL:
            return True
        if fill == 0:
            return False
        is_adjacent = np.diff(ticks)[self.continues_series] == 1
        return bool(is_adjacent.mean() >= _MIN_SHARE_ADJACENT)
