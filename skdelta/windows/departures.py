"""How far one series has strayed from its own past, now and for some time. Arrays are (T,).

A one-step forecast follows a shift at once, and is surprised only by its first value. These
compare with medians, which follow slowly.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

WIDTHS = 1, 5, 21, 85  # steps that a departure has lasted
_LEVEL_FROM = 2000  # steps
_SEASONS = 7


def reach(periods: Sequence[int]) -> int:
    """Steps before a value that its departures depend on."""
    return max(_LEVEL_FROM, _SEASONS * max(periods)) + WIDTHS[-1]


def departures(values: ndarray, first: int, periods: Sequence[int]) -> ndarray:
    """(views, T - first): from the usual level, and from each period's usual value."""
    return np.array([values[first:] - usual(values, first, x) for x in sorted({1, *periods})])


def usual(values: ndarray, first: int, period: int) -> ndarray:
    """For each value from ``first`` on, the median of earlier ones at its phase."""
    if period == 1:
        start = max(first - _LEVEL_FROM, 0)
        medians = pd.Series(values[start:]).rolling(_LEVEL_FROM, 1).median().shift()
        return medians.to_numpy()[first - start :]
    places = np.arange(first, len(values))[:, None] - period * np.arange(1, _SEASONS + 1)
    earlier = np.sort(np.where(places >= 0, values[places.clip(0)], np.nan))
    count = (~np.isnan(earlier)).sum(axis=1, keepdims=True)
    middles = np.take_along_axis(earlier, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.where(count[:, 0] >= 2, middles.mean(axis=1), np.nan)


def lasting(views: ndarray) -> ndarray:
    """(views, WIDTHS, T): the size of each departure's running median, where it still goes on."""
    frame = pd.DataFrame(views.T)
    medians = np.stack([frame.rolling(n, n // 2 + 1).median().to_numpy().T for n in WIDTHS], 1)
    sizes = np.abs(medians)
    for i in range(1, len(WIDTHS)):
        lately = (medians[:, :i] * np.sign(medians[:, i, None])).min(axis=1)
        sizes[:, i] *= lately > sizes[:, i] / 2
    return sizes
