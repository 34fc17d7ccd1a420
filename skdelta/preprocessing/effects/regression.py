"""One regression for each track, each drawn towards what the panel agrees on.

Coefficients are normal around a shared mean. The data choose each term's variances (automatic
relevance determination), and a term with little evidence comes out as exactly 0. ``gram`` is X'X
(R, F, F) and ``moment`` is X'y (R, F), both over the variance of the noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

_ROUNDS = 12  # of MacKay's fixed point; by then what is left to drop is negligible
_FIRST_VARIANCE = 0.1  # effects are shares of the level
_LEAST_DETERMINED = 0.03  # coefficients' worth, below which a term is dropped
_FREE_VARIANCE = 1.0  # of a term that is always kept
_CLEAR = 25.0  # a squared z-score that no track among thousands reaches by chance
_NOTHING = 1e-14
# Beyond these columns and this work (tracks times columns cubed), columns are taken in blocks.
_MOST_COLUMNS, _MOST_WORK, _BLOCK_SIZE = 96, 4e7, 32
_RELATED = 0.15  # the correlation from which two columns go into one block
_SWEEPS = 4  # over the blocks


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
    coefficients = ridge(gram, moment, mean, variance)
    if (more := unexplained(gram, moment, coefficients, owners)).any():
        return ridge(gram, moment, mean, variance + more)
    return coefficients


def unexplained(gram: ndarray, moment: ndarray, coefficients: ndarray, owners: ndarray) -> ndarray:
    """(R, F): the mean square that each term still lacks, where that is far beyond chance."""
    information = np.einsum("rii->ri", gram) + _NOTHING
    lacking = (moment - (gram @ coefficients[..., None])[..., 0]) / information
    sizes = np.bincount(owners)[owners]
    is_clear = term_means(lacking**2 * information, owners) > _CLEAR / sizes + 2
    return np.asarray(is_clear * term_means(lacking**2, owners)).clip(max=1)


def term_means(values: ndarray, owners: ndarray) -> ndarray:
    """Replace each of the values (R, F) by the mean over its term's columns, which are adjacent."""
    _, firsts, sizes = np.unique(owners, return_index=True, return_counts=True)
    return np.repeat(np.add.reduceat(values, firsts, axis=1) / sizes, sizes, axis=1)


def ridge(gram: ndarray, moment: ndarray, mean: ndarray, variance: ndarray) -> ndarray:
    """Give the posterior mean (R, F) under a normal prior, which is (F,) or (R, F)."""
    # A column that is held at its mean in every track need not be solved for.
    free = np.flatnonzero(np.atleast_2d(variance).any(axis=0))
    right = (moment - (gram @ mean[..., None])[..., 0])[:, free]
    root, coefficients = np.sqrt(variance[..., free]), mean + np.zeros(moment.shape)
    system = _system(_among(gram, free), variance[..., free])
    coefficients[:, free] += root * np.linalg.solve(system, (root * right)[..., None])[..., 0]
    return coefficients


def shared_mean(gram: ndarray, moment: ndarray, variances: Variances) -> ndarray:
    return _posterior(gram, moment, variances).mean


def choose_variances(
    gram: ndarray, moment: ndarray, owners: ndarray, evidence: ndarray, n_rounds: int = _ROUNDS
) -> Variances:
    """``evidence`` (F,) is the squared z-score that a term needs; 0 for one that is always kept."""
    n_tracks, is_free = len(gram), evidence == 0
    shared = np.where(is_free, _FREE_VARIANCE, _FIRST_VARIANCE)
    own = shared * (n_tracks > 1)
    for _ in range(n_rounds):
        live = np.flatnonzero(shared + own)
        at = _posterior(_among(gram, live), moment[:, live], Variances(shared, own).pick(live))
        groups, is_kept = owners[live], is_free[live]
        # Many tracks are many tests of one variance, so each needs less.
        needed = 1 + (evidence[live] - 1).clip(0) / np.sqrt(n_tracks)
        found = _relevance(at.mean**2, at.mean_determined, groups, evidence[live].clip(1))
        shared[live] = np.where(is_kept, shared[live], found)
        found = _relevance((at.own**2).sum(axis=0), at.own_determined, groups, needed)
        own[live] = np.where(is_kept, own[live], found)
    return Variances(shared, own)


class _Posterior(NamedTuple):
    mean: ndarray  # (F,) of the panel
    own: ndarray  # (R, F) each track's difference from it
    # How far the data, and not the prior, determine those: from 0 to 1, and summed over the tracks.
    mean_determined: ndarray
    own_determined: ndarray


class _Block:
    """Some columns, with all that their posterior needs beside the moments."""

    def __init__(self, gram: ndarray, variances: Variances) -> None:
        self.gram = gram
        self.own_covariance = _covariance(gram, variances.own) if variances.own.any() else 0 * gram
        self.taken = gram @ self.own_covariance  # by each track's own coefficients
        self.information = (gram - self.taken @ gram).sum(axis=0)
        symmetric = (self.information + self.information.T) / 2
        self.mean_covariance = _covariance(symmetric, variances.shared)

    def posterior(self, moment: ndarray) -> _Posterior:
        for_mean = moment - (self.taken @ moment[..., None])[..., 0]
        mean = self.mean_covariance @ for_mean.sum(axis=0)
        own = (self.own_covariance @ (moment - self.gram @ mean)[..., None])[..., 0]
        mean_determined = (self.mean_covariance * self.information).sum(axis=1)
        return _Posterior(mean, own, mean_determined, np.einsum("rii->i", self.taken))


def _posterior(gram: ndarray, moment: ndarray, variances: Variances) -> _Posterior:
    """The exact posterior is cubic in the columns, so many of them are backfitted in blocks."""
    n_tracks, n_columns = moment.shape
    if n_columns <= _MOST_COLUMNS or n_tracks * n_columns**3 <= _MOST_WORK:
        return _Block(gram, variances).posterior(moment)
    blocks = [
        (columns, gram[:, columns], _Block(_among(gram, columns), variances.pick(columns)))
        for columns in _unrelated_blocks(gram.sum(axis=0))
    ]
    mean, mean_determined, own_determined = np.zeros((3, n_columns))
    whole = _Posterior(mean, np.zeros(moment.shape), mean_determined, own_determined)
    for columns, rows_of_gram, block in blocks * (_SWEEPS if len(blocks) > 1 else 1):
        others = whole.mean + whole.own
        others[:, columns] = 0
        part = block.posterior(moment[:, columns] - (rows_of_gram @ others[..., None])[..., 0])
        for field, values in zip(whole, part, strict=True):
            field[..., columns] = values
    return whole


def _unrelated_blocks(gram: ndarray) -> list[ndarray]:
    """Split the columns of X'X (F, F) so that those of different blocks are hardly correlated."""
    norms = np.sqrt(np.diag(gram))
    labels = connected_components(np.abs(gram) > _RELATED * np.outer(norms, norms))[1]
    sizes = np.bincount(labels)
    block_of_column = ((sizes.cumsum() - sizes) // _BLOCK_SIZE)[labels]
    return [np.flatnonzero(block_of_column == block) for block in np.unique(block_of_column)]


def _among(gram: ndarray, columns: ndarray) -> ndarray:
    is_all = len(columns) == gram.shape[-1]
    return gram if is_all else gram.take(columns, axis=1).take(columns, axis=2)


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
    system = root[..., None] * root[..., None, :] * gram
    diagonal = np.einsum("...ii->...i", system)
    # An exact fit makes gram so large that the identity alone would be rounded away.
    diagonal += 1 + 1e-6 * diagonal
    return np.asarray(system)


def _covariance(gram: ndarray, variance: ndarray) -> ndarray:
    """The inverse of gram + 1 / variance, in a form that takes a variance of 0."""
    return np.outer(np.sqrt(variance), np.sqrt(variance)) * np.linalg.inv(_system(gram, variance))
