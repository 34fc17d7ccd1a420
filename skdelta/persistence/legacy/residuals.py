"""How far one series has strayed from its own past, now and for some time. Arrays are (T,).

A one-step forecast follows a shift at once, and is wrong only about its first value. These
compare with medians, which follow slowly.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy import ndarray

WIDTHS = 1, 5, 21, 85  # steps that a residual has lasted
HISTORY = 2000  # steps over which residuals are remembered, and the most that make a level
_FEWEST_SEASONS, _SEASONS = 3, 7  # of two, the median would echo a spike
_COMMON, _FEWEST = 0.9, 100  # a quantile that no one incident moves, and the steps it needs


def reach(periods: Sequence[int]) -> int:
    """Steps before a value that its residuals, and the common ones, depend on."""
    return max(HISTORY, _SEASONS * max(periods)) + HISTORY + WIDTHS[-1]


def residuals(values: ndarray, first: int, periods: Sequence[int], n_level: int) -> ndarray:
    """(views, T - first): from the usual level, and from each period's usual value."""
    usuals = [usual(values, first, x, n_level) for x in sorted({1, *periods})]
    return values[first:] - np.array(usuals)


def usual(values: ndarray, first: int, period: int, n_level: int) -> ndarray:
    """For each value from ``first`` on, the median of earlier ones at its phase."""
    if period == 1:
        start = max(first - n_level, 0)
        medians = pd.Series(values[start:]).rolling(n_level, 1).median().shift()
        return medians.to_numpy()[first - start :]
    n_seasons = np.clip(2 * n_level // period - 1, _FEWEST_SEASONS, _SEASONS)
    places = np.arange(first, len(values))[:, None] - period * np.arange(1, n_seasons + 1)
    earlier = np.sort(np.where(places >= 0, values[places.clip(0)], np.nan))
    count = (~np.isnan(earlier)).sum(axis=1, keepdims=True)
    middles = np.take_along_axis(earlier, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.where(count[:, 0] >= _FEWEST_SEASONS, middles.mean(axis=1), np.nan)


def lasting(views: ndarray) -> ndarray:
    """(views, WIDTHS, T): the size of each residual's running median, where it still goes on."""
    frame = pd.DataFrame(views.T)
    medians = np.stack([frame.rolling(n, n // 2 + 1).median().to_numpy().T for n in WIDTHS], 1)
    sizes = np.abs(medians)
    for i in range(1, len(WIDTHS)):
        lately = (medians[:, :i] * np.sign(medians[:, i, None])).min(axis=1)
        sizes[:, i] *= lately > sizes[:, i] / 2
    return sizes


def common(sizes: ndarray) -> ndarray:
    """Shaped as from ``lasting``: a size that earlier ones often reached; NaN at first."""
    recent = pd.DataFrame(sizes.reshape(-1, sizes.shape[-1]).T).rolling(HISTORY, _FEWEST)
    return recent.quantile(_COMMON).shift().to_numpy().T.reshape(sizes.shape)
