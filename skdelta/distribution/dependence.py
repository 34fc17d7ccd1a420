"""How the errors of a forecast's steps go together, which turns its quantiles into paths.

Errors, as normal scores, are a mix of a few simple processes, in shares that the hold-out sets.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy.optimize import nnls
from scipy.special import ndtri

from skdelta.distribution.calibration import Hindcast
from skdelta.networks.base import MEDIAN
from skdelta.preprocessing.growth import RANDOM_WALK

_AUTOCORRELATIONS = 0.0, 0.5, 0.8, 0.95, 0.99  # how much of one step's error the next keeps
_N_PROCESSES = len(_AUTOCORRELATIONS) + 4  # a constant and a random walk too, each also by phase
_BY_PHASE = _N_PROCESSES - 3, _N_PROCESSES - 1
_NOISE, _WALK = 0.05, 0.38  # growth exponents that are within chance of 0, and of a half
_MOST_STEPS = 96
_PRIOR_TRIALS = 3.0


def assumed_shares(growth: float) -> ndarray:
    """With no hold-out: noise and a random walk, by how fast the changes grow."""
    shares, walk = np.zeros(_N_PROCESSES), np.clip((growth - _NOISE) / (_WALK - _NOISE), 0, 1)
    shares[[0, -2]] = 1 - walk, walk
    return shares


def fit_shares(hindcast: Hindcast, sp: int, growth: float, n_trials: float) -> ndarray | None:
    """The shares whose correlations are nearest to those of the errors; None if they show none."""
    quantiles, horizon = hindcast.quantiles, hindcast.truth.shape[1]
    steps = np.sort(np.random.default_rng(0).permutation(horizon)[:_MOST_STEPS])
    widths = quantiles[..., MEDIAN + 2] - quantiles[..., MEDIAN - 2]
    errors = (hindcast.truth - quantiles[..., MEDIAN]) / np.where(widths > 1e-12, widths, np.nan)
    errors = errors[:, steps].swapaxes(1, 2).reshape(-1, len(steps))
    seen, scores = ~np.isnan(errors), np.zeros(errors.shape)
    scores[seen] = ndtri((errors[seen].argsort().argsort() + 0.5) / seen.sum())
    squares, counts = (scores**2).T @ seen, seen.T.astype(float) @ seen
    pairs = np.triu(counts > 0, 1) & (squares * squares.T > 0)
    if not pairs.any():
        return None
    alike = (scores.T @ scores)[pairs] / np.sqrt(squares * squares.T)[pairs]
    weights = np.sqrt(counts[pairs])
    processes = _correlations(steps, sp)[1:, pairs].T
    shares = nnls(processes * weights[:, None], alike * weights, maxiter=1000)[0]
    shares = np.append(max(1 - shares.sum(), 0), shares)
    trust = n_trials / (n_trials + _PRIOR_TRIALS)
    return trust * shares / shares.sum() + (1 - trust) * assumed_shares(growth)


def lasting_errors(
    shares: ndarray, sp: int, steps: ndarray, shape: tuple[int, int], seed: int
) -> Iterator[ndarray]:
    """Simulate the part of the errors that is not noise, at some rising steps ahead.

    Each result is a standard normal array of the given shape. Its entries are independent of each
    other, and each goes with the same entry of the earlier results as the ``shares`` say.
    """
    weights = np.append(0, shares[1:]) if shares[1:].any() else assumed_shares(RANDOM_WALK)
    rng = np.random.default_rng([seed, 1])
    latest: dict[tuple[int, int], tuple[int, ndarray]] = {}  # for each process and phase
    for step in (steps - 1).clip(0).tolist():
        total = np.zeros(shape, np.float32)
        for process in np.flatnonzero(weights).tolist():
            key = process, step % sp * (process in _BY_PHASE)
            value = rng.standard_normal(shape, np.float32)
            if key in latest:  # every process is Markov, so its last value is all that counts
                earlier, before = latest[key]
                kept = float(_correlations(np.array([earlier, step]), sp)[process, 0, 1])
                value = kept * before + (1 - kept**2) ** 0.5 * value
            latest[key] = step, value
            total += float(np.sqrt(weights[process] / weights.sum())) * value
        yield total


def _correlations(steps: ndarray, sp: int) -> ndarray:
    """(processes, steps, steps)."""
    apart = np.abs(steps[:, None] - steps)

    def walk(counts: ndarray) -> ndarray:
        return np.sqrt(np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts))

    in_phase = apart % sp == 0
    lasting = np.ones(apart.shape), in_phase, walk(steps + 1), in_phase * walk(steps // sp + 1)
    return np.array([*(kept**apart for kept in _AUTOCORRELATIONS), *lasting])
