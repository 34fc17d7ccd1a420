"""How the errors of a forecast's steps go together, which turns its quantiles into paths.

Errors, as normal scores, are a mix of a few simple processes, in shares that the hold-out sets.
"""

import numpy as np
from numpy import ndarray
from scipy.optimize import nnls
from scipy.special import ndtri
from scipy.stats import rankdata

from skdelta.networks.base import MEDIAN
from skdelta.uncertainty.calibration import Hindcast

_AUTOCORRELATIONS = 0.0, 0.5, 0.8, 0.95, 0.99  # how much of one step's error the next keeps
_N_PROCESSES = len(_AUTOCORRELATIONS) + 4  # a constant and a random walk too, each also by phase
_MOST_STEPS = 96
_PRIOR_TRIALS = 3.0
_MOST_TIGHTENING = 1.3  # so that a series keeps its own dynamics in a mixed panel


def assumed_shares(growth: float) -> ndarray:
    """With no hold-out: noise and a random walk, by how fast the changes grow."""
    shares, walk = np.zeros(_N_PROCESSES), np.clip(2 * growth, 0, 1)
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


def draw_levels(shares: ndarray, sp: int, n_steps: int, n_paths: int, seed: int) -> ndarray:
    """(n_steps, P): each path's quantile level. Every step's levels are evenly spread."""
    scores, seasons = np.zeros((n_steps, n_paths)), np.arange(n_steps) // sp
    for process in np.flatnonzero(shares).tolist():
        # A stream for each, so that a longer horizon begins with the same paths.
        noise = np.random.default_rng([seed, process]).normal(size=(n_steps, n_paths))
        if process < len(_AUTOCORRELATIONS):
            kept = _AUTOCORRELATIONS[process]
            for step in range(1, n_steps):
                noise[step] = kept * noise[step - 1] + np.sqrt(1 - kept**2) * noise[step]
        else:
            is_walk, by_phase = divmod(process - len(_AUTOCORRELATIONS), 2)
            lag = sp if by_phase else 1
            for step in range(lag, n_steps):
                noise[step] = noise[step - lag] + is_walk * noise[step]
            noise /= np.sqrt(1 + is_walk * (seasons if by_phase else np.arange(n_steps)))[:, None]
        scores += np.sqrt(shares[process]) * noise
    return (scores.argsort(axis=1).argsort(axis=1) + 0.5) / n_paths


def tightened(paths: ndarray, shares: ndarray, sp: int, steps: ndarray) -> ndarray:
    """(S, steps, D, P) with each step's draws dealt anew, to go together as the errors did.

    A decoder takes its reading of the level as certain, so its totals vary too little.
    """
    n_steps, n_paths = paths.shape[1], paths.shape[-1]
    if n_steps < 2:
        return paths
    kinds, kind = np.unique(steps, axis=0, return_inverse=True)
    alike = np.array([_mean_correlation(shares, sp, x) for x in kinds])[kind.ravel()]
    wanted = ((1 + (n_steps - 1) * alike) / n_steps)[:, None, None, None]  # variance of the mean
    scores = ndtri((rankdata(paths, axis=-1) - 0.5) / n_paths)
    mean = scores.mean(axis=1, keepdims=True)
    shared = mean.var(axis=-1, keepdims=True)
    own = (scores - mean).var(axis=-1, keepdims=True).mean(axis=1, keepdims=True)
    factor = np.sqrt(wanted * own / ((1 - wanted) * shared).clip(1e-12)).clip(1, _MOST_TIGHTENING)
    ranks = (scores + (factor - 1) * mean).argsort().argsort()
    return np.take_along_axis(np.sort(paths), ranks, axis=-1)


def _mean_correlation(shares: ndarray, sp: int, steps: ndarray) -> float:
    some = np.random.default_rng(0).permutation(steps - 1)[:_MOST_STEPS]
    return float(shares @ _correlations(some, sp)[:, ~np.eye(len(some), dtype=bool)].mean(axis=1))


def _correlations(steps: ndarray, sp: int) -> ndarray:
    """(processes, steps, steps)."""
    apart = np.abs(steps[:, None] - steps)

    def walk(counts: ndarray) -> ndarray:
        return np.sqrt(np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts))

    in_phase = apart % sp == 0
    lasting = np.ones(apart.shape), in_phase, walk(steps + 1), in_phase * walk(steps // sp + 1)
    return np.array([*(kept**apart for kept in _AUTOCORRELATIONS), *lasting])
