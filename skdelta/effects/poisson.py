"""Fit effects to the mean of noisy sales, by Poisson regression with a log link.

The mean of a row is ``level * exp(columns @ coefficients)``. The level is the discounted sum of
earlier sales over the discounted sum of their effects, as in the Poisson-gamma model of Harvey
and Fernandes (1989). The fit is by quasi-likelihood, so sales need not be whole numbers, and may
vary more or less than a Poisson count does.

Shapes: R tracks (one column of one series each), T steps, and F columns of the design.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

from skdelta.effects.regression import Variances, shared_mean, solve

MEMORIES = np.array([1000.0, 200, 60, 20, 7])  # steps: each is one over a smoothing rate
LARGEST_EFFECT = 9.0  # on the log scale: a factor of 8,000 either way

_FIRST_MEMORY = 60.0  # before the data have chosen one
_PRIOR_STEPS = 1.0  # of average sales that a level starts from, so that it is never 0
_TYPOS_PER_SALE, _TYPOS_PER_STEP = 0.02, 0.01  # at most; more are real orders, however large
_TYPO_DISTANCE = 5.0  # times as far from the median as the most extreme of the other values
_LARGEST_MOVE = 1.5  # of any row's log mean in one iteration, since Fisher scoring overshoots
_CONVERGED = 0.05  # a move of the log mean, in the rows that matter, that ends the iterations
_MOST_ITERATIONS = 8
_LEAST_DISPERSION = 1e-4


class Levels(NamedTuple):
    """What the steps before each one say of the level. Both are (R, T + 1)."""

    level: ndarray
    exposure: ndarray  # the discounted sum of the effects, which is how much evidence it rests on


def discounted_sums(rows: ndarray, memory: float) -> ndarray:
    """Sum the steps before each one, the older ones discounted. (..., T) gives (..., T + 1)."""
    padded = np.zeros((*rows.shape[:-1], rows.shape[-1] + 1), rows.dtype)
    # The offset keeps long runs of 0 from decaying to subnormal numbers, which are slow.
    np.add(rows, rows.dtype.type(1e-12), out=padded[..., 1:])
    denominator = np.array([1, 1 / memory - 1], rows.dtype)
    return np.asarray(lfilter(np.ones(1, rows.dtype), denominator, padded))


def smoothed_levels(sales: ndarray, effects: ndarray, memory: float) -> Levels:
    """Smooth the level of sales (R, T). Where a value is missing, both arrays must hold 0."""
    total_effect = effects.sum(axis=1, keepdims=True)
    average_level = sales.sum(axis=1, keepdims=True).clip(0) / (total_effect + 1e-30)
    prior = _PRIOR_STEPS * total_effect / np.maximum((effects > 0).sum(axis=1, keepdims=True), 1)
    prior = prior.astype(sales.dtype) + 1e-30
    exposure = discounted_sums(effects, memory) + prior
    return Levels(
        (discounted_sums(sales, memory).clip(0) + prior * average_level) / exposure, exposure
    )


def winsorised(sales: ndarray, effects: ndarray) -> ndarray:
    """Pull in the few sales (R, T) that lie far beyond all others, allowing for their effects."""
    is_observed = effects > 0
    ordered = np.sort(np.where(is_observed, sales / (effects + 1e-30), np.inf), axis=1)
    n_observed, n_sales = (x.sum(axis=1, keepdims=True) for x in (is_observed, sales > 0))
    n_typos = np.minimum(_TYPOS_PER_SALE * (n_sales - 1), _TYPOS_PER_STEP * n_observed)
    n_typos = np.ceil(n_typos.clip(0)).astype(int) * (n_observed >= 10)
    places = np.hstack([n_typos, n_observed // 2, n_observed - 1 - n_typos]).clip(0)
    ranked = np.nan_to_num(np.take_along_axis(ordered, places, axis=1), posinf=0)
    lowest, median, highest = ranked.T[..., None]
    # On a quiet row, one ordinary sale is large for its effects, and is still no typo.
    at_least_average = np.maximum(effects, effects.mean(axis=1, keepdims=True))
    floor = (median + _TYPO_DISTANCE * (lowest - median)) * effects
    return sales.clip(floor, (median + _TYPO_DISTANCE * (highest - median)) * at_least_average)


def memory_log_likelihoods(sales: ndarray, effects: ndarray, levels: list[Levels]) -> ndarray:
    """Score each way of smoothing by its one-step errors. The best of each track's gets 0."""
    weights = _row_weights(effects)
    errors = [sales - effects * smoothed.level[:, :-1] for smoothed in levels]
    squares = np.stack([(weights * error**2).sum(axis=1) for error in errors], axis=1) + 1e-30
    n_observed = (effects > 0).sum(axis=1, keepdims=True)
    return np.asarray(-n_observed / 2 * np.log(squares / squares.min(axis=1, keepdims=True)))


def _row_weights(effects: ndarray) -> ndarray:
    """Weigh the squared errors of each row by one over their variance, up to a constant."""
    relative = _relative(effects)
    return np.asarray((effects > 0) / ((relative + 0.1) * (relative + 1)))


def _relative(effects: ndarray) -> ndarray:
    n_observed = np.maximum((effects > 0).sum(axis=1, keepdims=True), 1).astype(effects.dtype)
    return np.asarray(effects * n_observed / (effects.sum(axis=1, keepdims=True) + 1e-30))


class PoissonRegression:
    """The regressions of some tracks, which are fitted together by Fisher scoring.

    The variance of a row is taken to lie halfway between a Poisson count's, which grows with the
    mean, and a gamma variable's, which grows with its square.
    """

    def __init__(self, values: ndarray, columns: ndarray, term_of_column: ndarray) -> None:
        """Take values (R, T) with NaN where one is missing, and the design (R, F, T)."""
        self.is_observed = ~np.isnan(values)
        average = np.nansum(values, axis=1) / np.maximum(self.is_observed.sum(axis=1), 1)
        self.sales = np.nan_to_num(values / np.where(average > 0, average, 1)[:, None]).astype("f4")
        self.columns, self.term_of_column = columns, term_of_column
        self.coefficients = np.zeros(columns.shape[:2])
        self.memories = np.full(len(values), _FIRST_MEMORY)

    def fit(self, variances: Variances, prior_mean: ndarray | None = None) -> ndarray:
        """Iterate to the posterior mode, and return the mean (F,) of the prior.

        If no mean is given, the one that the tracks agree on is estimated as well.
        """
        for _ in range(_MOST_ITERATIONS):
            self.linearise()
            gram, moment = self.normal_equations()
            mean = shared_mean(gram, moment, variances) if prior_mean is None else prior_mean
            step = solve(gram, moment, mean, variances.own, self.term_of_column) - self.coefficients
            moves = (step[:, None].astype(np.float32) @ self._contrasts)[:, 0] * self.is_observed
            largest = np.abs(moves).max(axis=1, keepdims=True)
            self.coefficients += step * _LARGEST_MOVE / np.maximum(largest, _LARGEST_MOVE)
            if (np.abs(moves) * np.sqrt(self._information)).max() < _CONVERGED:
                break
        return mean

    def keep(self, is_kept: ndarray) -> None:
        """Drop the columns that are not flagged in (F,)."""
        self.columns, self.coefficients = self.columns[:, is_kept], self.coefficients[:, is_kept]
        self.term_of_column = self.term_of_column[is_kept]

    def effects(self) -> ndarray:
        """Give the factor (R, T) on each row's mean, or 0 where its value is missing."""
        logs = (self.coefficients[:, None].astype(np.float32) @ self.columns)[:, 0]
        logs -= logs.max(axis=1, keepdims=True, where=self.is_observed, initial=-1e9)
        return _relative(np.exp(logs.clip(-2 * LARGEST_EFFECT, 0)) * self.is_observed)

    def choose_memories(self) -> ndarray:
        """Give each track the memory that forecasts it best, and return the log-likelihoods."""
        effects = self.effects()
        sales = winsorised(self.sales, effects)
        levels = [smoothed_levels(sales, effects, memory) for memory in MEMORIES]
        log_likelihoods = memory_log_likelihoods(sales, effects, levels)
        self.memories = MEMORIES[log_likelihoods.argmax(axis=1)]
        return log_likelihoods

    def linearise(self) -> None:
        """Work out the means at the present coefficients, and how they change with each."""
        effects = self.effects()
        sales = winsorised(self.sales, effects)
        self.means, self._contrasts = np.empty_like(effects), np.empty_like(self.columns)
        for memory in np.unique(self.memories):
            tracks = self.memories == memory
            level, exposure = smoothed_levels(sales[tracks], effects[tracks], memory)
            self.means[tracks] = effects[tracks] * level[:, :-1]
            # The level takes up a column's recent average, so only the difference from it acts.
            columns, weights = self.columns[tracks], effects[tracks, None]
            average = (columns @ weights.mT) / (weights.sum(axis=2, keepdims=True) + 1e-30)
            columns -= average
            columns -= discounted_sums(columns * weights, memory)[..., :-1] / exposure[:, None, :-1]
            self._contrasts[tracks] = columns
        self.errors = sales - self.means
        self._scores, self._information = self.errors / (effects + 1), self.means / (effects + 1)

    def normal_equations(self, steps: ndarray | slice = np.s_[:]) -> tuple[ndarray, ndarray]:
        """Give X'WX (R, F, F) and X'Wz (R, F) of the least squares that ``linearise`` set up."""
        dispersion = (self._scores**2).sum(axis=1) / (self._information.sum(axis=1) + 1e-30)
        # Errors that run together are less evidence than their number.
        correlation = self.autocorrelation(1).clip(0, 0.9)
        dispersion = (dispersion + _LEAST_DISPERSION) * (1 + correlation) / (1 - correlation)
        contrasts = self._contrasts[..., steps]
        gram = ((contrasts * self._information[:, None, steps]) @ contrasts.mT).astype(float)
        score = (contrasts @ self._scores[:, steps, None])[..., 0]
        moment = (gram @ self.coefficients[..., None])[..., 0] + score
        return gram / dispersion[:, None, None], moment / dispersion[:, None]

    def autocorrelation(self, lag: int) -> ndarray:
        """The correlation (R,) of each one-step error with the one ``lag`` steps later."""
        errors = self.errors / np.sqrt((self.means + 0.1) * (self.means + 1))
        products = (errors[:, lag:] * errors[:, :-lag]).sum(axis=1)
        return np.asarray(products / ((errors**2).sum(axis=1) + 1e-30))
