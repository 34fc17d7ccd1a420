"""From scores to alerts: a threshold that counts episodes, and the episodes above it."""

import numpy as np
import pandas as pd
from numpy import ndarray

_BLOCK = 24  # steps; the highest scores of so long a stretch hardly depend on the one before
_CALM = 0.4, 0.8  # quantiles of those, which incidents in a sixth of the stretches do not move
_STEPS_PER_FALSE_ALERT = 8000  # aimed for, since real tails are heavier than a fit shows
_PRIOR_MIDDLE, _PRIOR_WIDTH, _PRIOR_BLOCKS = 5.0, 0.5, 8  # as on plain noise, for a short fit
_LEAST_THRESHOLD = 9.0  # about two usual residuals that last
PAUSE = 12  # steps below the threshold that do not end an episode


def choose_threshold(scores: ndarray, series: ndarray) -> float:
    """By a Gumbel law for the highest score of each stretch of the fitted rows."""
    by_series = pd.Series(scores).groupby(series)
    highest = pd.Series(scores).groupby([series, by_series.cumcount() // _BLOCK]).max().dropna()
    middle, upper = highest.quantile(_CALM)
    at_middle, at_upper = -np.log(-np.log(_CALM))
    trust = len(highest) / (len(highest) + _PRIOR_BLOCKS)
    width = trust * (upper - middle) / (at_upper - at_middle) + (1 - trust) * _PRIOR_WIDTH
    middle = trust * middle + (1 - trust) * _PRIOR_MIDDLE
    threshold = middle + width * (np.log(_STEPS_PER_FALSE_ALERT / _BLOCK) - at_middle)
    return float(max(threshold, _LEAST_THRESHOLD))


def above(scores: ndarray, ticks: ndarray, threshold: float) -> list[ndarray]:
    """For one series in time order: the rows over the threshold, for each episode."""
    rows = np.flatnonzero(scores > threshold)
    episodes = np.split(rows, np.flatnonzero(np.diff(ticks[rows]) > PAUSE) + 1)
    return [x for x in episodes if len(x)]
