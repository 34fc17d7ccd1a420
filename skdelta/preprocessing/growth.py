"""How fast uncertainty grows with the horizon, for forecasts beyond the trained one.

Errors are taken to grow as a power of the horizon: 0 for noise, a half for a random walk.
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel

RANDOM_WALK = 0.5
_RATIO = 4  # of the two lags compared: far enough apart to tell noise from a random walk
_PRIOR_EVIDENCE = 3.0  # spans that the panel's exponent counts for, as a short series has no more
_LIMITS = 0.01, 0.75  # intervals always widen, and never as fast as under a fixed trend
_MOST_SPANS = 200  # more would cost time and change nothing


def measure_growth(panel: Panel, horizon: int, sp: int) -> ndarray:
    """(S, D, 2): each scaled series' exponent, and how many independent spans it rests on."""
    lag = -(-horizon // sp) * sp
    if panel.lengths.max() > _MOST_SPANS * lag:
        panel = panel.tail(_MOST_SPANS * lag)
    near = panel.mean(np.abs(panel.changes(panel.values, lag)))[0]
    far, count = panel.mean(np.abs(panel.changes(panel.values, _RATIO * lag)))
    usable = (near > 1e-9) & (far > 1e-9)
    ratio = np.divide(far, near, out=np.ones_like(far), where=usable)
    return np.stack([np.log(ratio) / np.log(_RATIO), usable * count / (_RATIO * lag)], axis=-1)


def pooled_growth(measured: ndarray) -> float:
    exponent, evidence = measured.reshape(-1, 2).T
    return float(np.average([*exponent, RANDOM_WALK], weights=[*evidence, 1]))


def growth_exponents(measured: ndarray, pooled: float) -> ndarray:
    """(S, D): each series' own exponent, drawn towards that of all the training data."""
    exponent, evidence = measured[..., 0], measured[..., 1]
    blended = (evidence * exponent + _PRIOR_EVIDENCE * pooled) / (evidence + _PRIOR_EVIDENCE)
    return blended.clip(*_LIMITS)
