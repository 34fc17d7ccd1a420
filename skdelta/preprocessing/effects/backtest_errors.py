"""Turn the errors of a backtest into a weight for each candidate.

Exponential smoothing alone made some errors, and each candidate predicted a part of them::

    errors[t] = sum over g of weight[g] * predictions[g, t] + Laplace noise

Each weight is one of the six ``WEIGHTS``, and its estimate is the posterior mean. The candidates
are updated one at a time with the others held fixed (backfitting). In a panel, the prior over the
six values is itself estimated from all series by expectation maximisation (empirical Bayes), so a
series with a short history takes the panel's weights.

Shapes: R series, T steps, G candidates and W = 6 possible weights.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

# A weight above 1 corrects coefficients that were shrunk too far.
WEIGHTS = np.array([0, 0.25, 0.5, 0.75, 1.0, 1.4], np.float32)
# These are prior probabilities of the weights. Most candidates are likely to be real, since the
# user chose the covariate or the event has recurred. The yearly one is not, since one year's
# course is mostly not the next one's.
LIKELY = np.array([0.15, 0.05, 0.08, 0.12, 0.59, 0.01])
UNLIKELY = np.array([0.8, 0.04, 0.03, 0.03, 0.08, 0.02])
_PRIOR_SERIES = 2.0  # the number of series that the prior counts for when a panel updates it
_N_POOLING_ROUNDS = 8  # of expectation maximisation
_N_SWEEPS = 3  # of backfitting over the candidates
_NEGLIGIBLE_WEIGHT = 0.1  # a smaller one becomes 0, so that a series with no effects stays as it is
_ORDINARY_LIFT = 0.3  # on the link, about a third more; smaller effects count as none
_LARGE_LIFT = 0.7  # on the link, about twice as much
_FEWEST_LIFTS = 10  # steps of either sort that ``scatter`` needs
_MOST_SCATTER = 0.3  # the upper limit of its estimate


class WeightPosterior(NamedTuple):
    """What a backtest says about the candidates' weights."""

    weights: ndarray  # (R, G) the posterior means
    variances: ndarray  # (R, G) the posterior variances
    probabilities: ndarray  # (G, W) the prior over ``WEIGHTS``, as the panel has updated it


def estimate_weights(
    errors: ndarray, predictions: ndarray, lead: int, prior: ndarray, is_pooled: bool
) -> WeightPosterior:
    """Estimate the weights with which the predictions (R, G, T) best explain the errors (R, T).

    The errors are those of forecasts ``lead`` steps ahead, and are 0 where there was no forecast.
    ``prior`` (G, W) has the probability of each of ``WEIGHTS``. With ``is_pooled``, the series
    update it together.
    """
    n_series, n_candidates, _ = predictions.shape
    n_sweeps = _N_SWEEPS if n_candidates > 1 else 1
    n_pooling_rounds = _N_POOLING_ROUNDS if is_pooled and n_series > 1 else 0
    weights = np.tile((prior @ WEIGHTS).astype(np.float32), (n_series, 1))
    variances = np.zeros_like(weights)
    pooled = prior.copy()
    is_scored = errors != 0
    residuals = errors - np.einsum("rg,rgt->rt", weights, predictions)
    for _ in range(n_sweeps):
        for i, prediction in enumerate(predictions.swapaxes(0, 1)):
            residuals += weights[:, i, None] * prediction
            likelihood = _likelihood(residuals, prediction, is_scored, lead)
            for _ in range(n_pooling_rounds):
                expected_counts = _normalised(likelihood * pooled[i]).sum(axis=0)
                pooled[i] = _normalised(expected_counts + _PRIOR_SERIES * prior[i])
            posterior = _normalised(likelihood * pooled[i])
            weights[:, i] = posterior @ WEIGHTS
            variances[:, i] = (posterior @ WEIGHTS**2 - weights[:, i] ** 2).clip(0)
            residuals -= weights[:, i, None] * prediction
    is_kept = weights >= _NEGLIGIBLE_WEIGHT
    return WeightPosterior(weights * is_kept, variances * is_kept, pooled)


def scatter(residuals: ndarray, lifts: ndarray) -> float:
    """Estimate how much a large lift differs from one occasion to the next.

    No two promotions do quite the same. ``lifts`` (R, T) is what the effects forecast, and
    ``residuals`` is the error that remained, or 0 where there was no forecast. The estimate is how
    much larger the errors' variance is at large lifts than elsewhere, per unit of ``squared_lift``.
    """
    is_scored = residuals != 0
    is_large = is_scored & (lifts > _LARGE_LIFT)
    is_ordinary = is_scored & (np.abs(lifts) < _ORDINARY_LIFT) & is_large.any(axis=1)[:, None]
    if min(is_large.sum(), is_ordinary.sum()) < _FEWEST_LIFTS:
        return 0.0
    # Each standard deviation is the one whose normal 80% interval would have been right.
    large_std = np.quantile(np.abs(residuals[is_large]), 0.8) / 1.28
    ordinary_std = np.quantile(np.abs(residuals[is_ordinary]), 0.8) / 1.28
    # The variance at large lifts rests on few steps, so it is lowered by its own sampling error.
    large_variance = large_std**2 * (1 - 2.3 / np.sqrt(is_large.sum()))
    excess = large_variance - ordinary_std**2
    return float(np.clip(excess / np.median(squared_lift(lifts[is_large])), 0, _MOST_SCATTER))


def squared_lift(effects: ndarray) -> ndarray:
    """Square the effects that raise a series, and return 0 for the others."""
    return np.asarray(effects.clip(0) ** 2)


def _likelihood(errors: ndarray, prediction: ndarray, is_scored: ndarray, lead: int) -> ndarray:
    """Return the relative likelihood (R, W) of each weight for one candidate's prediction (R, T).

    The noise is Laplace with a fitted scale. Autocorrelated errors count as fewer independent ones.
    """
    losses = np.stack([np.abs(errors - x * prediction).sum(axis=1) for x in WEIGHTS], axis=1)
    best_weight = WEIGHTS[losses.argmin(axis=1), None]
    signs = np.sign(errors - best_weight * prediction)
    n_scored = is_scored.sum(axis=1)
    autocorrelation = (signs[:, 1:] * signs[:, :-1]).sum(axis=1) / np.maximum(n_scored, 1)
    autocorrelation = autocorrelation.clip(0, 0.99)
    inflation = np.minimum((1 + autocorrelation) / (1 - autocorrelation), 4 * lead)
    n_independent = n_scored / inflation
    log_likelihood = -n_independent[:, None] * np.log(losses.astype(float) + 1e-9)
    return np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))


def _normalised(probabilities: ndarray) -> ndarray:
    return probabilities / probabilities.sum(axis=-1, keepdims=True)
