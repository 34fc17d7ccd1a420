"""Estimate how fast forecast errors grow with the lead, to widen intervals past the horizon.

Errors are taken to grow as ``lead ** exponent``. The exponent is the Hurst exponent of the series:
0 for noise around a level, 1/2 for a random walk, and 1 for a fixed trend. It is estimated from
the mean absolute change at two lags, and then shrunk towards the mean of the panel::

    exponent = log(mean |y[t] - y[t - 4 lag]| / mean |y[t] - y[t - lag]|) / log(4)
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel

RANDOM_WALK = 0.5  # The exponent of a random walk, which is assumed where there is no evidence.
_LAG_RATIO = 4  # The two lags are far enough apart to tell noise from a random walk.
# The panel's exponent counts as this many spans of the longer lag, as a short series has no more.
_PRIOR_SPANS = 3.0
# Intervals always widen, but never as fast as they would under a fixed trend.
_EXPONENT_LIMITS = 0.01, 0.75
_MOST_LAGS_READ = 200  # A history of more lags would cost time and change nothing.


def measure_growth(panel: Panel, horizon: int, sp: int) -> ndarray:
    """Estimate the exponent of each scaled series.

    The result is (S, D, 2): the exponent, and the number of non-overlapping spans of the longer
    lag that it rests on. Both are 0 for a series that is constant or too short.
    """
    # The lag is the horizon rounded up to whole seasons, so that the season cancels.
    lag = -(-horizon // sp) * sp
    long_lag = _LAG_RATIO * lag
    if panel.lengths.max() > _MOST_LAGS_READ * lag:
        panel = panel.tail(_MOST_LAGS_READ * lag)
    short_change, _ = panel.mean(np.abs(panel.changes(panel.values, lag)))
    long_change, n_long_changes = panel.mean(np.abs(panel.changes(panel.values, long_lag)))
    is_usable = (short_change > 1e-9) & (long_change > 1e-9)
    ratio = np.divide(long_change, short_change, out=np.ones_like(long_change), where=is_usable)
    exponent = np.log(ratio) / np.log(_LAG_RATIO)
    n_spans = np.where(is_usable, n_long_changes, 0) / long_lag
    return np.stack([exponent, n_spans], axis=-1)


def pooled_growth(measured: ndarray) -> float:
    """Average the exponents from ``measure_growth`` by their spans, with one span of a walk."""
    exponents, n_spans = measured.reshape(-1, 2).T
    return float(np.average([*exponents, RANDOM_WALK], weights=[*n_spans, 1]))


def growth_exponents(measured: ndarray, pooled: float) -> ndarray:
    """Shrink the exponents from ``measure_growth`` towards the pooled one, giving (S, D)."""
    exponents = measured[..., 0]
    n_spans = measured[..., 1]
    shrunk = (n_spans * exponents + _PRIOR_SPANS * pooled) / (n_spans + _PRIOR_SPANS)
    return shrunk.clip(*_EXPONENT_LIMITS)
