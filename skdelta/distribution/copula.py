"""Draw the rows of a forecast jointly, across series and time, by a Gaussian copula.

A row's normal score is the sum of three parts: noise that is new at each step, an error that
lasts for a while, and an error in the level that lasts throughout. Each part is tied across
series by loadings on common factors, so no matrix of all pairs of series is ever made. Scores
are then turned into evenly spread uniforms, as in Latin hypercube sampling.

Shapes: R tracks (one column of one series each), F factors, P paths, and T steps of history.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdelta.distribution.dependence import lasting_errors

N_COMPARED = 256  # steps at which series are compared, and so the most factors
_FEWEST_BLOCKS = 24  # in the history, over which the slow movements of series are compared
_PRIOR_STEPS = 3  # of independent noise, which keep a short history from showing a perfect match
_FEWEST_FACTORS = 16
_LARGEST_SCORE = 4.0  # so that one shared spike does not make all the dependence
_MOST_IN_COMMON = 0.95  # share of a track's variance, after making up for attenuation
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Copula:
    noise_loadings: ndarray  # (R, F), each row of length 1
    slow_loadings: ndarray  # (R, F), likewise, for the two parts that last
    lasting_share: ndarray  # (R,) of the variance
    level_share: ndarray  # (R,)
    process_shares: ndarray  # of the lasting error; see ``dependence``
    sp: int
    seed: int

    def uniforms(self, steps: ndarray, n_paths: int) -> Iterator[tuple[int, slice, ndarray]]:
        """Yield the uniforms of all tracks at some rising steps, a part at a time.

        Each part is a position in ``steps``, a slice of the tracks, and their uniforms (tracks, P).
        """
        rng = np.random.default_rng([self.seed, 0])
        slow_shape = self.slow_loadings.shape[1], n_paths
        level_errors = rng.standard_normal(slow_shape, np.float32)
        lasting = lasting_errors(self.process_shares, self.sp, steps, slow_shape, self.seed)
        noise_share = (1 - self.lasting_share - self.level_share).clip(0)
        loadings = np.hstack(
            [
                np.sqrt(noise_share)[:, None] * self.noise_loadings,
                np.sqrt(self.lasting_share)[:, None] * self.slow_loadings,
                np.sqrt(self.level_share)[:, None] * self.slow_loadings,
            ],
            dtype=np.float32,
        )
        size = max(_VALUES_AT_ONCE // n_paths, 1)
        for position, lasting_now in enumerate(lasting):
            noise = rng.standard_normal((self.noise_loadings.shape[1], n_paths), np.float32)
            factors = np.vstack([noise, lasting_now, level_errors])
            # One random offset for each row keeps even the rarest sale's chance right.
            offsets = rng.random((len(loadings), 1))
            for first in range(0, len(loadings), size):
                tracks = slice(first, first + size)
                order = (loadings[tracks] @ factors).argsort(axis=1)
                uniforms = np.empty(order.shape)
                np.put_along_axis(
                    uniforms, order, (np.arange(n_paths) + offsets[tracks]) / n_paths, 1
                )
                yield position, tracks, uniforms


def changes_at_two_time_scales(residuals: ndarray, horizon: int) -> tuple[ndarray, ndarray]:
    """Measure how residuals (R, T) move from step to step, and from one block to the next.

    Series may go together more in the long run than in the short, or less. Both results are
    standard scores (R, at most N_COMPARED), with NaN where a track has no value.
    """
    quick = np.diff(residuals[:, -N_COMPARED - 1 :], axis=1)
    width = int(np.clip(residuals.shape[1] // _FEWEST_BLOCKS, 1, max(horizon // 2, 1)))
    sums, counts = (
        np.pad(x.cumsum(axis=1), ((0, 0), (1, 0)))
        for x in (np.nan_to_num(residuals), ~np.isnan(residuals))
    )
    counts = counts[:, width:] - counts[:, :-width]
    means = (sums[:, width:] - sums[:, :-width]) / np.where(counts > 0, counts, np.nan)
    slow = (means[:, width:] - means[:, :-width])[:, :: -max(width // 2, 1)][:, :N_COMPARED]
    return _standard_scores(quick), _standard_scores(slow)


def persistence(residuals: ndarray, horizon: int) -> tuple[ndarray, ndarray]:
    """Estimate from a variogram the share (R,) of each track's error that lasts.

    For noise, changes are as large over one step as over many. For a random walk they grow. The
    estimate may be negative by chance. Its sampling variance (R,) is returned with it.
    """
    lag = int(np.clip(horizon // 2, 2, max(residuals.shape[1] // 4, 2)))
    near, far = (
        np.ma.masked_invalid(residuals[:, n:] - residuals[:, :-n]).var(axis=1) for n in (1, lag)
    )
    return (1 - near / far).filled(0).clip(-1), 1.5 / np.maximum((~np.isnan(residuals)).sum(1), 1)


def loadings(scores: ndarray, retained: ndarray, rng: np.random.Generator) -> ndarray:
    """Turn standard scores (R, T) into loadings (R, F) that have their sample correlation.

    Where a track has no score, it is taken to have moved as tracks do on average. What tracks have
    in common is strengthened to make up for the share that is not ``retained`` (R,) in the values.
    """
    n_known = (~np.isnan(scores)).sum(axis=0)
    scores, n_known = scores[:, n_known > 0], n_known[n_known > 0]
    totals, n_pairs = np.nansum(scores, axis=0), (n_known * (n_known - 1.0)).sum()
    products = (totals**2).sum() - np.nansum(scores**2)
    average_correlation = np.clip(products / max(n_pairs, 1), 0, 1)
    common = totals / np.sqrt(n_known * (1 + (n_known - 1) * average_correlation))

    n_added = max(_PRIOR_STEPS, _FEWEST_FACTORS - len(common))
    filled = rng.standard_normal((len(scores), len(common) + n_added), np.float32)
    guessed = np.sqrt(average_correlation) * common
    guessed = guessed + np.sqrt(1 - average_correlation) * filled[:, n_added:]
    filled[:, n_added:] = np.where(np.isnan(scores), guessed, scores)
    filled[:, :n_added] *= np.sqrt(_PRIOR_STEPS / n_added)
    filled = _disattenuated(filled / np.linalg.norm(filled, axis=1, keepdims=True), retained)
    if len(filled) < filled.shape[1]:  # so few tracks need no more factors than there are tracks
        filled = np.linalg.qr(filled.T).R.T
    return np.asarray(filled / np.linalg.norm(filled, axis=1, keepdims=True))


def _disattenuated(scores: ndarray, retained: ndarray) -> ndarray:
    """Raise the share of each row (R, T) of length 1 that the clear principal components explain.

    A component is clear if it is beyond the largest that noise gives (Marchenko and Pastur).
    """
    n_tracks, n_steps = scores.shape
    _, sizes, components = np.linalg.svd(scores, full_matrices=False)
    clear = components[sizes > 1.05 * (1 + np.sqrt(n_tracks / n_steps))]
    common = scores @ clear.T @ clear
    share = (common**2).sum(axis=1, keepdims=True).clip(1e-6, 1 - 1e-6)
    # Even a row that has nothing in common with the others has a part in their components.
    by_chance = len(clear) / n_steps
    raised = share + (share - by_chance).clip(0) * (1 / retained[:, None] - 1)
    raised = np.maximum(share, raised.clip(max=_MOST_IN_COMMON))
    result = np.sqrt(raised / share) * common + np.sqrt((1 - raised) / (1 - share)) * (
        scores - common
    )
    return np.asarray(result, np.float32)


def retained_correlation(residuals: ndarray) -> ndarray:
    """Measure the share (R,) of a correlation in the copula that is left in the values.

    It is the squared correlation of a normal probability plot: 1 for normal residuals, and less
    for counts and skewed sales.
    """
    ordered = np.ma.masked_invalid(np.sort(residuals, axis=1))
    n_known = np.maximum(ordered.count(axis=1, keepdims=True), 1)
    scores = ndtri(((np.arange(residuals.shape[1]) + 0.5) / n_known).clip(max=0.9999))
    correlation = (ordered * scores).mean(axis=1) / ordered.std(axis=1)
    return np.asarray((correlation**2).filled(1).clip(0.2, 1))


def _standard_scores(rows: ndarray) -> ndarray:
    scores = np.ma.masked_invalid(rows)
    for _ in range(2):  # since clipping changes the mean and the deviation
        scores = scores - scores.mean(axis=1, keepdims=True)
        scores = scores / np.ma.masked_less(scores.std(axis=1, keepdims=True), 1e-9)
        scores = scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    return np.asarray(scores.filled(np.nan), np.float32)
