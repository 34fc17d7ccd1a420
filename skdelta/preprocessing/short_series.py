"""Estimate how much a very short series varies, by shrinkage towards the panel's median.

Shapes: S series, and D columns.
"""

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.log import Log
from skdelta.preprocessing.scale import Scale

# This many seasonal differences give their typical size to within about a third.
_ENOUGH_CHANGES = 6
# A new series may be unlike the others, so it is taken to change this many times as much.
_NEW_SERIES_FACTOR = 1.5


def with_borrowed_changes(
    typical_change: ndarray, n_changes: ndarray, log: Log, scale: Scale
) -> ndarray:
    """Blend the typical change (S, D) of each short series with the median of the long ones.

    ``n_changes`` (S, D) counts the seasonal differences behind each series' own figure. Typical
    changes are in the units of the prepared values, that is, after ``log`` and ``scale``.
    """
    n_counted = n_changes.clip(0, _ENOUGH_CHANGES)
    is_long = n_counted == _ENOUGH_CHANGES
    if is_long.all() or not is_long.any(axis=0).all():
        return typical_change

    # On a log scale a change is already relative to the level.
    level = np.where(log.is_used, 1, np.abs(scale.center))
    long_changes = np.ma.masked_array(typical_change * scale.spread, ~is_long)
    relative = np.ma.median(long_changes / level, axis=0).filled(0)
    absolute = np.ma.median(np.ma.masked_where(log.is_used, long_changes), axis=0).filled(0)
    # The relative change is preferred. The absolute one serves a series whose level is 0.
    panel_change = np.where(level * relative > 0, level * relative, absolute)
    borrowed = _NEW_SERIES_FACTOR * panel_change / scale.spread
    share = n_counted / _ENOUGH_CHANGES
    return np.asarray(share * typical_change + (1 - share) * borrowed)
