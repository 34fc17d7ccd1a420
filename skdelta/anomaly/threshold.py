"""Choose the score above which a detector raises an alert.

The default comes from extreme value theory. A Gumbel distribution is fitted to the block maxima of
the fitted rows' scores, by matching two quantiles, and the threshold is its return level for one
false alert in 8,000 steps. With ``contamination``, the threshold is an empirical quantile instead.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

# The network does not train on this share at the end of each fitted series.
HELD_OUT = 0.2
# A score may differ by this much when it is computed in another batch.
_SCORE_TOLERANCE = 1e-4

# Maxima are taken over blocks of this many steps, which is enough to make them nearly independent.
_BLOCK_STEPS = 24
# These quantiles of the maxima are matched. Incidents in a sixth of the blocks do not move them.
_MATCHED_LEVELS = 0.4, 0.8
# This is the return period that is aimed for. It is long, since real tails are heavier than fitted.
_STEPS_PER_FALSE_ALERT = 8000
# A short fit is shrunk towards the lower matched quantile and the Gumbel scale of plain noise.
_PRIOR_LOWER_QUANTILE = 5.0
_PRIOR_SCALE = 0.5
# That prior counts as this many blocks.
_PRIOR_BLOCKS = 8
# The default threshold is at least this, which is the score of about two usual residuals that last.
_MIN_THRESHOLD = 9.0


def find_threshold(
    scores: ndarray, series: ndarray, threshold: float | None, contamination: float | None
) -> float:
    """Return the user's ``threshold`` if there is one, and otherwise estimate it.

    ``scores`` and ``series`` have an entry for each fitted row, in order of time within a series.
    """
    if threshold is not None:
        return threshold
    if contamination is None:
        return _gumbel_threshold(scores, series)
    return _contamination_threshold(scores, series, contamination)


def _gumbel_threshold(scores: ndarray, series: ndarray) -> float:
    """Extrapolate the threshold from the maxima of the calmer blocks of scores."""
    block = pd.Series(scores).groupby(series).cumcount() // _BLOCK_STEPS
    maxima = pd.Series(scores).groupby([series, block]).max().dropna()
    lower, upper = maxima.quantile(_MATCHED_LEVELS)
    standard_lower, standard_upper = -np.log(-np.log(_MATCHED_LEVELS))

    sample_weight = len(maxima) / (len(maxima) + _PRIOR_BLOCKS)
    scale = sample_weight * (upper - lower) / (standard_upper - standard_lower)
    scale += (1 - sample_weight) * _PRIOR_SCALE
    lower = sample_weight * lower + (1 - sample_weight) * _PRIOR_LOWER_QUANTILE

    # A standard Gumbel variable exceeds log(n) about once in n draws.
    standard_return_level = np.log(_STEPS_PER_FALSE_ALERT / _BLOCK_STEPS)
    threshold = lower + scale * (standard_return_level - standard_lower)
    return float(max(threshold, _MIN_THRESHOLD))


def _contamination_threshold(scores: ndarray, series: ndarray, contamination: float) -> float:
    """Return a score that at most this share of all rows, and of the held-out rows, exceeds."""
    groups = pd.Series(scores).groupby(series)
    is_held_out = groups.cumcount(ascending=False) < HELD_OUT * groups.transform("size")
    of_all = pd.Series(scores).quantile(1 - contamination, "higher")
    of_held_out = pd.Series(scores[is_held_out]).quantile(1 - contamination, "higher")
    return float(np.nanmax([of_all, of_held_out])) + _SCORE_TOLERANCE
