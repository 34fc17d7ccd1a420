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
_ORDINARY_LIFT, _LARGE_LIFT = 0.3, 0.7  # on the link: a third more, and twice as much
_FEWEST_LIFTS, _MOST_SCATTER = 10, 0.3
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


def scatter(left: ndarray, foretold: ndarray) -> float:
    """Estimate how much a large lift differs from one occasion to the next.

    No two promotions do quite the same. ``foretold`` (R, T) is what the effects forecast, and
    ``left`` is the error that remained, or 0 where there was no forecast. The estimate is how much
    larger the errors' variance is at large lifts than elsewhere, for each unit of ``squared_lift``.
    """
    is_large = (left != 0) & (foretold > _LARGE_LIFT)
    is_usual = (left != 0) & (np.abs(foretold) < _ORDINARY_LIFT) & is_large.any(axis=1)[:, None]
    if min(is_large.sum(), is_usual.sum()) < _FEWEST_LIFTS:
        return 0.0
    # Each deviation is the one whose 80% interval would have been right.
    at_large, at_usual = (np.quantile(np.abs(left[x]), 0.8) / 1.28 for x in (is_large, is_usual))
    excess = at_large**2 * (1 - 2.3 / np.sqrt(is_large.sum())) - at_usual**2  # less its own error
    return float(np.clip(excess / np.median(squared_lift(foretold[is_large])), 0, _MOST_SCATTER))


def squared_lift(effects: ndarray) -> ndarray:
    """Square the effects that raise a series. The others give 0."""
    return np.asarray(effects.clip(0) ** 2)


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
