"""The score from which a detector alerts."""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.episodes import choose_threshold

HELD_OUT = 0.2  # the share of each fitted series, at its end, that the network does not train on
_ROUNDING = 1e-4  # by which a score may differ in another batch


def find_threshold(
    scores: ndarray, series: ndarray, threshold: float | None, contamination: float | None
) -> float:
    """The user's ``threshold``, or else one from the ``scores`` of the fitted rows."""
    if threshold is not None:
        return threshold
    if contamination is None:
        return choose_threshold(scores, series)
    groups = pd.Series(scores).groupby(series)
    held_out = groups.cumcount(ascending=False) < HELD_OUT * groups.transform("size")
    parts = pd.Series(scores), pd.Series(scores[held_out])
    highest = np.nanmax([x.quantile(1 - contamination, "higher") for x in parts])
    return float(highest) + _ROUNDING
