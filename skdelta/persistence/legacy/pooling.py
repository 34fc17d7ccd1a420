"""One regression for each series, each drawn towards what the panel agrees on.

Coefficients are normal around a shared mean, with variances that the data choose (automatic
relevance determination). One with little evidence comes out as exactly 0.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

_EVIDENCE = 4.0  # the squared z-score below which a coefficient is dropped
_MAX_SERIES = 1000  # that the shared mean and variances are learnt from
_ROUNDS = 40
_NOTHING = 1e-14
_ROUNDING = 1e-10  # of a scaled series, as is left of one that repeats exactly


@dataclass(frozen=True, eq=False)
class PanelPrior:
    """What to expect of one more series' coefficients. Both are (F,)."""

    mean: ndarray
    variance: ndarray


def regress(
    problems: Iterable[tuple[ndarray, ndarray]], prior: PanelPrior | None, repeats: int = 1
) -> tuple[ndarray, PanelPrior]:
    """Coefficients (R, F) for problems of features (rows, F) and a target (rows,), NaN or not.

    Given a prior, no problem bears on another. ``repeats`` rows count as one.
    """
    gram, moment = map(np.array, zip(*(_evidence(*problem) for problem in problems), strict=True))
    gram, moment, variance = gram / repeats, moment / repeats, None
    if prior is None:
        some = np.s_[:: -(-len(gram) // _MAX_SERIES)]
        mean, variance = _agree(gram[some], moment[some])
        prior = PanelPrior(mean, variance + mean**2 / len(gram) + 1e-3)
    spread = _posterior(gram, prior.variance if variance is None else variance)
    own = (spread @ (moment - gram @ prior.mean)[..., None])[..., 0]
    return prior.mean + own, prior


def _evidence(features: ndarray, target: ndarray) -> tuple[ndarray, ndarray]:
    """X'X and X'y, over the variance of the noise."""
    seen = ~np.isnan(target)
    features, target = features[seen].astype(np.float64), target[seen]
    gram, moment = features.T @ features, features.T @ target
    n_spare = len(target) - np.count_nonzero(gram.diagonal() > 1e-9)
    if (size := target @ target) <= _ROUNDING**2 * len(target) or len(target) < 6:
        return 0 * gram, 0 * moment
    errors = target
    if n_spare >= 4:
        ridge = np.diag(1e-9 * gram.diagonal() + 1e-9)
        errors = target - features @ np.linalg.solve(gram + ridge, moment)
    squares = errors @ errors + 1e-9 * size
    # Errors that run together are less evidence than their number.
    alike = np.clip(errors[1:] @ errors[:-1] / squares, 0.2, 0.95)
    noise = squares / (n_spare if n_spare >= 4 else len(target)) * (1 + alike) / (1 - alike)
    return gram / noise, moment / noise


def _agree(gram: ndarray, moment: ndarray) -> tuple[ndarray, ndarray]:
    """The shared mean, and the variance around it, by MacKay's fixed point."""
    n_problems, n_features = moment.shape
    size, variance = np.ones(n_features), np.full(n_features, 0.1 * (n_problems > 1))
    for _ in range(_ROUNDS):
        spread = _posterior(gram, variance)
        left = np.eye(n_features) - gram @ spread  # what a series' own coefficients leave over
        information = (left @ gram).sum(axis=0)
        doubt = _posterior(information, size)
        mean = doubt @ (left @ moment[..., None]).sum(axis=0)[:, 0]
        own = (spread @ (moment - gram @ mean)[..., None])[..., 0]
        size = _relevance(mean**2, (doubt @ information).diagonal(), _EVIDENCE)
        determined = np.einsum("rij,rji->i", spread, gram)
        variance = _relevance((own**2).sum(axis=0), determined, 1 + 2 / np.sqrt(n_problems))
    is_kept = (doubt @ information).diagonal() > 0.05
    return mean * is_kept, variance * (determined > 0.02 * n_problems)


def _relevance(squares: ndarray, determined: ndarray, evidence: float) -> ndarray:
    return (squares / (evidence * np.maximum(determined, _NOTHING))).clip(max=1e4)


def _posterior(gram: ndarray, variance: ndarray) -> ndarray:
    """The inverse of gram + 1 / variance, in a form that takes a variance of 0."""
    outer = np.outer(np.sqrt(variance), np.sqrt(variance))
    # An exact fit makes gram so large that the identity alone would be rounded away.
    return outer * np.linalg.inv(outer * gram + np.eye(len(variance)) * (1 + 1e-13 * outer * gram))
