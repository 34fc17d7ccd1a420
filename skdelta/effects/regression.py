"""One regression for each track, each drawn towards what the panel agrees on.

Coefficients are normal around a shared mean. The data choose each term's variances (automatic
relevance determination), and a term with little evidence comes out as exactly 0. ``gram`` is X'X
(R, F, F) and ``moment`` is X'y (R, F), both over the variance of the noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

_ROUNDS = 12  # of MacKay's fixed point; by then what is left to drop is negligible
_FIRST_VARIANCE = 0.1  # effects are shares of the level
_LEAST_DETERMINED = 0.03  # coefficients' worth, below which a term is dropped
_FREE_VARIANCE = 1.0  # of a term that is always kept
_CLEAR = 25.0  # a squared z-score that no track among thousands reaches by chance
_NOTHING = 1e-14


@dataclass(frozen=True, eq=False)
class Variances:
    """Both are (F,)."""

    shared: ndarray  # of the panel's mean around 0
    own: ndarray  # of a track around that mean

    def pick(self, columns: ndarray) -> "Variances":
        return Variances(self.shared[columns], self.own[columns])


def solve(
    gram: ndarray, moment: ndarray, mean: ndarray, variance: ndarray, owners: ndarray
) -> ndarray:
    """Coefficients (R, F) under a prior, which yields to a track that is clearly unlike it."""
    found = _solve(gram, moment, mean, variance)
    if (more := unexplained(gram, moment, found, owners)).any():
        return _solve(gram, moment, mean, variance + more)
    return found


def unexplained(gram: ndarray, moment: ndarray, coefficients: ndarray, owners: ndarray) -> ndarray:
    """(R, F): the mean square that each term still lacks, where that is far beyond chance."""
    information = np.einsum("rii->ri", gram) + _NOTHING
    lacking = (moment - (gram @ coefficients[..., None])[..., 0]) / information
    is_same = owners[:, None] == owners
    is_clear = (lacking**2 * information) @ is_same > _CLEAR + 2 * is_same.sum(axis=0)
    return np.asarray(is_clear * (lacking**2 @ is_same) / is_same.sum(axis=0)).clip(max=1)


def _solve(gram: ndarray, moment: ndarray, mean: ndarray, variance: ndarray) -> ndarray:
    root, system = np.sqrt(variance), _system(gram, variance)
    right = root * (moment - gram @ mean)
    return mean + root * np.linalg.solve(system, right[..., None])[..., 0]


def shared_mean(gram: ndarray, moment: ndarray, variances: Variances) -> ndarray:
    return _Posterior(gram, moment, variances).mean


def choose_variances(
    gram: ndarray, moment: ndarray, owners: ndarray, evidence: ndarray, n_rounds: int = _ROUNDS
) -> Variances:
    """``evidence`` (F,) is the squared z-score that a term needs; 0 for one that is always kept."""
    n_tracks, is_free = len(gram), evidence == 0
    shared = np.where(is_free, _FREE_VARIANCE, _FIRST_VARIANCE)
    own = shared * (n_tracks > 1)
    for _ in range(n_rounds):
        live = np.flatnonzero(shared + own)
        at = _Posterior(
            gram[:, live[:, None], live], moment[:, live], Variances(shared, own).pick(live)
        )
        groups, is_kept = owners[live], is_free[live]
        # Many tracks are many tests of one variance, so each needs less.
        needed = 1 + (evidence[live] - 1).clip(0) / np.sqrt(n_tracks)
        found = _relevance(at.mean**2, at.mean_determined, groups, evidence[live].clip(1))
        shared[live] = np.where(is_kept, shared[live], found)
        found = _relevance((at.own**2).sum(axis=0), at.own_determined, groups, needed)
        own[live] = np.where(is_kept, own[live], found)
    return Variances(shared, own)


class _Posterior:
    def __init__(self, gram: ndarray, moment: ndarray, variances: Variances) -> None:
        spread = _covariance(gram, variances.own) if variances.own.any() else 0 * gram
        taken = gram @ spread  # by each track's own coefficients
        information = (gram - taken @ gram).sum(axis=0)
        doubt = _covariance((information + information.T) / 2, variances.shared)
        self.mean = doubt @ (moment - (taken @ moment[..., None])[..., 0]).sum(axis=0)
        self.own = (spread @ (moment - gram @ self.mean)[..., None])[..., 0]
        self.mean_determined = (doubt * information).sum(axis=1)
        self.own_determined = np.einsum("rii->i", taken)


def _relevance(
    squares: ndarray, determined: ndarray, groups: ndarray, evidence: ndarray
) -> ndarray:
    """A term of many columns needs less evidence from each."""
    sizes, squares, determined = (
        np.bincount(groups, x)[groups] for x in (None, squares, determined.clip(0))
    )
    evidence = 1 + (evidence - 1) / np.sqrt(sizes)
    variance = (squares / (evidence * np.maximum(determined, _NOTHING))).clip(max=1e2)
    return variance * (determined > _LEAST_DETERMINED)


def _system(gram: ndarray, variance: ndarray) -> ndarray:
    root = np.sqrt(variance)
    scaled = root[..., None] * root[..., None, :] * gram
    # An exact fit makes gram so large that the identity alone would be rounded away.
    return scaled + np.eye(gram.shape[-1]) * (1 + 1e-6 * scaled)


def _covariance(gram: ndarray, variance: ndarray) -> ndarray:
    """The inverse of gram + 1 / variance, in a form that takes a variance of 0."""
    return np.outer(np.sqrt(variance), np.sqrt(variance)) * np.linalg.inv(_system(gram, variance))
