"""How far to follow each candidate, by what it would have added to forecasts from past origins."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

WEIGHTS = np.array([0, 0.25, 0.5, 0.75, 1.0, 1.4], np.float32)  # above 1 if its fit was too timid
# Beliefs about those before any record. The user chose a covariate, and an event has recurred.
LIKELY = np.array([0.15, 0.05, 0.08, 0.12, 0.59, 0.01])
UNLIKELY = np.array(
    [0.8, 0.04, 0.03, 0.03, 0.08, 0.02]
)  # one year's course is mostly not the next one's
_PRIOR_TRACKS = 2.0  # that those beliefs count for against the panel's record
_SWEEPS = 3  # over the candidates, each judged with the others at their weights so far
_NEGLIGIBLE = 0.1  # a smaller weight is 0, so that a series with no effects stays as it is


class Record(NamedTuple):
    weights: ndarray  # (R, G)
    doubts: ndarray  # (R, G) the variance of each weight
    beliefs: ndarray  # (G, WEIGHTS) the panel's record


def weigh(errors: ndarray, gains: ndarray, lead: int, beliefs: ndarray, pools: bool) -> Record:
    """Plain history had ``errors`` (R, T), of which each candidate foretold ``gains`` (R, G, T).

    Errors are 0 where there was no forecast. If it ``pools``, tracks learn from each other.
    """
    weights = np.tile((beliefs @ WEIGHTS).astype(np.float32), (len(errors), 1))
    doubts, pooled = np.zeros_like(weights), beliefs.copy()
    left = errors - np.einsum("rg,rgt->rt", weights, gains)
    for _ in range(_SWEEPS if gains.shape[1] > 1 else 1):
        for i, gain in enumerate(gains.swapaxes(0, 1)):
            left += weights[:, i, None] * gain
            likelihood = _likelihood(left, gain, errors != 0, lead)
            for _ in range(8 * (pools and len(errors) > 1)):
                total = _normalised(likelihood * pooled[i]).sum(axis=0)
                pooled[i] = _normalised(total + _PRIOR_TRACKS * beliefs[i])
            chances = _normalised(likelihood * pooled[i])
            weights[:, i] = chances @ WEIGHTS
            doubts[:, i] = (chances @ WEIGHTS**2 - weights[:, i] ** 2).clip(0)
            left -= weights[:, i, None] * gain
    return Record(weights * (weights >= _NEGLIGIBLE), doubts * (weights >= _NEGLIGIBLE), pooled)


def _likelihood(left: ndarray, gain: ndarray, is_scored: ndarray, lead: int) -> ndarray:
    """(R, WEIGHTS), under a Laplace law. Errors that run together count as fewer."""
    losses = np.stack([np.abs(left - weight * gain).sum(axis=1) for weight in WEIGHTS], axis=1)
    signs = np.sign(left - WEIGHTS[losses.argmin(axis=1), None] * gain)
    count = is_scored.sum(axis=1)
    alike = ((signs[:, 1:] * signs[:, :-1]).sum(axis=1) / np.maximum(count, 1)).clip(0, 0.99)
    count = count / np.minimum((1 + alike) / (1 - alike), 4 * lead)
    logs = -count[:, None] * np.log(losses.astype(float) + 1e-9)
    return np.exp(logs - logs.max(axis=1, keepdims=True))


def _normalised(chances: ndarray) -> ndarray:
    return chances / chances.sum(axis=-1, keepdims=True)
