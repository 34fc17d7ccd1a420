"""Work through a large panel a block of series at a time, sharing their dates."""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from skdelta.effects.dates import Dates
from skdelta.effects.holidays import Holidays
from skdelta.frames.grid import Grid

STEPS_AT_ONCE = 100_000  # fewer would cost more in Python, and more would outgrow the cache
_MOST_REMEMBERED = 16  # sets of dates


def tracks_of(series: ndarray, n_columns: int) -> ndarray:
    """Number the tracks of some series. A track is one column of one series."""
    return np.asarray((series[:, None] * n_columns + np.arange(n_columns)).ravel())


def blocks_by_origin(origins: ndarray, length: int) -> list[ndarray]:
    """Split the positions of some origins (R,) into blocks, each with ``length`` steps to read.

    Equal origins go together, since their rows then have the same dates.
    """
    order, size = origins.argsort(kind="stable"), max(STEPS_AT_ONCE // max(length, 1), 1)
    return [order[first : first + size] for first in range(0, len(order), size)]


def in_first_order(blocks: list[ndarray], parts: list[ndarray]) -> ndarray:
    """Join the results of ``blocks_by_origin``, in the order that the origins had."""
    return np.concatenate(parts)[np.concatenate(blocks).argsort(kind="stable")]


@dataclass(frozen=True, eq=False)
class SharedDates:
    """Remembers the dates of the latest ticks asked for, with their holidays and events."""

    grid: Grid
    holidays: Holidays | None
    _remembered: dict[bytes, Dates | None] = field(default_factory=dict)

    def at(self, ticks: ndarray) -> Dates | None:
        """Give the dates of sorted, distinct ticks, or None if the index has no dates."""
        if (dates := self._remembered.get(key := ticks.tobytes())) is None:
            if len(self._remembered) >= _MOST_REMEMBERED:
                self._remembered.clear()
            dates = self._remembered[key] = Dates.of(self.grid, ticks, self.holidays)
        return dates
