"""Model the correlation between the errors at different leads of one forecast.

The copula needs this to turn the quantiles of each step into paths. The errors, as normal scores,
are a sum of nine independent Gaussian processes, and an array of shares splits the variance among
them, in this order:

    0     white noise
    1-4   AR(1) processes that fade ever more slowly
    5     a constant offset
    6     a constant offset for each phase of the season
    7     a random walk
    8     a random walk for each phase of the season

The shares are fitted to the hold-out's rank correlations by non-negative least squares, and shrunk
towards a mix of noise and a random walk.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy.optimize import nnls
from scipy.special import ndtri

from skdelta.distribution.calibration import Hindcast
from skdelta.networks.base import MEDIAN
from skdelta.preprocessing.growth import RANDOM_WALK

# These are the AR(1) coefficients of the first five processes. The first is white noise.
_AUTOCORRELATIONS = 0.0, 0.5, 0.8, 0.95, 0.99
_N_PROCESSES = len(_AUTOCORRELATIONS) + 4
_NOISE = 0
_SEASONAL_OFFSET, _WALK, _SEASONAL_WALK = range(_N_PROCESSES - 3, _N_PROCESSES)

# A growth exponent up to this is within chance of 0, which is that of noise.
_NOISE_GROWTH = 0.05
# A growth exponent from this on is within chance of a half, which is that of a random walk.
_WALK_GROWTH = 0.38
# Of a longer horizon, this many leads are drawn at random, since the cost is quadratic in them.
_MAX_LEADS = 96
# The assumed shares count as much as this many independent forecasts of the hold-out.
_PRIOR_FORECASTS = 3.0


def assumed_shares(growth: float) -> ndarray:
    """Return the shares to use without a hold-out, which mix noise and a random walk.

    ``growth`` is the power of the lead by which the series' changes grow.
    """
    walk_share = np.clip((growth - _NOISE_GROWTH) / (_WALK_GROWTH - _NOISE_GROWTH), 0, 1)
    shares = np.zeros(_N_PROCESSES)
    shares[_NOISE] = 1 - walk_share
    shares[_WALK] = walk_share
    return shares


def fit_shares(
    hindcast: Hindcast, sp: int, growth: float, n_independent_forecasts: float
) -> ndarray | None:
    """Fit the shares whose correlations are nearest to those of the hold-out's errors.

    ``n_independent_forecasts`` is the effective sample size of the hold-out. The smaller it is,
    the more the result is shrunk towards ``assumed_shares(growth)``. Return None if no two leads
    have errors that can be compared.
    """
    horizon = hindcast.truth.shape[1]
    steps = np.sort(np.random.default_rng(0).permutation(horizon)[:_MAX_LEADS])
    scores, is_observed = _error_scores(hindcast, steps)

    # Each pair of leads is compared over the forecasts in which both were observed.
    squares = (scores**2).T @ is_observed
    counts = is_observed.T.astype(float) @ is_observed
    is_usable_pair = np.triu(counts > 0, 1) & (squares * squares.T > 0)
    if not is_usable_pair.any():
        return None
    products = (scores.T @ scores)[is_usable_pair]
    correlations = products / np.sqrt(squares * squares.T)[is_usable_pair]

    # Noise adds nothing to a correlation, so it is left out of the fit and takes what remains.
    weights = np.sqrt(counts[is_usable_pair])
    design = _process_correlations(steps, sp)[1:, is_usable_pair].T
    lasting_shares = nnls(design * weights[:, None], correlations * weights, maxiter=1000)[0]
    shares = np.append(max(1 - lasting_shares.sum(), 0), lasting_shares)

    sample_weight = n_independent_forecasts / (n_independent_forecasts + _PRIOR_FORECASTS)
    return sample_weight * shares / shares.sum() + (1 - sample_weight) * assumed_shares(growth)


def _error_scores(hindcast: Hindcast, steps: ndarray) -> tuple[ndarray, ndarray]:
    """Rank the errors at some steps (W,), in units of the 80% interval, as normal scores.

    Return the scores (B * D, W), which are 0 where missing, and a mask of the observed ones.
    """
    quantiles = hindcast.quantiles
    widths = quantiles[..., MEDIAN + 2] - quantiles[..., MEDIAN - 2]
    errors = (hindcast.truth - quantiles[..., MEDIAN]) / np.where(widths > 1e-12, widths, np.nan)
    errors = errors[:, steps].swapaxes(1, 2).reshape(-1, len(steps))

    is_observed = ~np.isnan(errors)
    ranks = errors[is_observed].argsort().argsort()
    scores = np.zeros(errors.shape)
    scores[is_observed] = ndtri((ranks + 0.5) / is_observed.sum())
    return scores, is_observed


def lasting_errors(
    shares: ndarray, sp: int, steps: ndarray, shape: tuple[int, int], seed: int
) -> Iterator[ndarray]:
    """Simulate the part of the errors that is not noise, at the increasing leads ``steps``.

    One standard normal array of the given shape is yielded for each lead. Its entries are
    independent of each other, and each is correlated with the same entry at earlier leads as the
    ``shares`` say. If those are all noise, a random walk is simulated.
    """
    weights = np.append(0, shares[1:]) if shares[1:].any() else assumed_shares(RANDOM_WALK)
    rng = np.random.default_rng([seed, 1])
    # Every process is Markov, so only its latest step and draw are kept, by process and phase.
    latest: dict[tuple[int, int], tuple[int, ndarray]] = {}
    for step in (steps - 1).clip(0).tolist():
        total = np.zeros(shape, np.float32)
        for process in np.flatnonzero(weights).tolist():
            phase = step % sp if process in (_SEASONAL_OFFSET, _SEASONAL_WALK) else 0
            draw = rng.standard_normal(shape, np.float32)
            if (process, phase) in latest:
                previous_step, previous_draw = latest[process, phase]
                both_steps = np.array([previous_step, step])
                correlation = float(_process_correlations(both_steps, sp)[process, 0, 1])
                draw = correlation * previous_draw + (1 - correlation**2) ** 0.5 * draw
            latest[process, phase] = step, draw
            total += float(np.sqrt(weights[process] / weights.sum())) * draw
        yield total


def _process_correlations(steps: ndarray, sp: int) -> ndarray:
    """Return each process's correlation matrix (processes, W, W) at steps (W,) counted from 0."""
    distance = np.abs(steps[:, None] - steps)
    is_same_phase = distance % sp == 0
    autoregressive = [coefficient**distance for coefficient in _AUTOCORRELATIONS]
    offset = np.ones(distance.shape)
    walk = _random_walk_correlations(steps + 1)
    seasonal_walk = is_same_phase * _random_walk_correlations(steps // sp + 1)
    return np.array([*autoregressive, offset, is_same_phase, walk, seasonal_walk])


def _random_walk_correlations(n_shocks: ndarray) -> ndarray:
    """Return the correlations (W, W) between the values of a random walk after ``n_shocks``."""
    return np.sqrt(np.minimum.outer(n_shocks, n_shocks) / np.maximum.outer(n_shocks, n_shocks))
