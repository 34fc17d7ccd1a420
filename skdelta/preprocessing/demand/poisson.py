"""Fit effects to the mean of noisy sales, by Poisson regression with a log link.

The mean of a row is ``level * exp(columns @ coefficients)``. The level is the discounted sum of
earlier sales over the discounted sum of their effects, as in the Poisson-gamma model of Harvey
and Fernandes (1989). The fit is by quasi-likelihood, so sales need not be whole numbers, and may
vary more or less than a Poisson count does.

Shapes: R tracks (one column of one series each), T steps, and F columns of the design.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

from skdelta.preprocessing.effects.regression import Variances, shared_mean
from skdelta.preprocessing.effects.signs import Bounds, solve_within

MEMORIES = np.array([1000.0, 200, 60, 20, 7])  # steps: each is one over a smoothing rate
LARGEST_EFFECT = 9.0  # on the log scale: a factor of 8,000 either way

_FIRST_MEMORY = 60.0  # before the data have chosen one
_PRIOR_STEPS = 1.0  # of average sales that a level starts from, so that it is never 0
_TYPOS_PER_SALE, _TYPOS_PER_STEP = 0.02, 0.01  # at most; more are real orders, however large
_TYPO_DISTANCE = 5.0  # times as far from the median as the most extreme of the other values
_LARGEST_MOVE = 1.5  # of any row's log mean in one iteration, since Fisher scoring overshoots
_CONVERGED = 0.05  # a move of the log mean, in the rows that matter, that ends the iterations
_CONVERGED_ALONE = 0.15  # the same for a track under a prior, which starts close to its mode
_MOST_ITERATIONS = 8
_CHUNK = 32  # steps whose discounted sums one small matrix gives
_VALUES_AT_ONCE = 120_000  # of the design, so that they stay in the processor's cache
_DEFIANT = 20.0  # a squared z-score
_LEAST_DISPERSION = 1e-4


class Levels(NamedTuple):
    """What the steps before each one say of the level. Both are (R, T + 1)."""

    level: ndarray
    exposure: ndarray  # the discounted sum of the effects, which is how much evidence it rests on


def discounted_sums(rows: ndarray, memory: float) -> ndarray:
    """Sum the steps before each one, the older ones discounted. (..., T) gives (..., T + 1)."""
    # A recursion takes one step at a time. So only whole chunks are carried forward by one, and
    # the sums within the chunks are a matrix product, which is several times as fast.
    *shape, n_steps = rows.shape
    n_chunks, discounts = n_steps // _CHUNK + 1, _discounts(memory, rows.dtype)
    padded = np.zeros((*shape, n_chunks * _CHUNK), rows.dtype)
    padded[..., 1 : n_steps + 1] = rows
    chunks, decay = padded.reshape(-1, _CHUNK), 1 - 1 / memory
    # The offset keeps long runs of 0 from decaying to subnormal numbers, which are slow.
    totals = (chunks @ discounts[:, -1].copy()).reshape(-1, n_chunks) + 1e-12
    carried = lfilter([decay], [1, -(decay**_CHUNK)], totals)
    padded.reshape(-1, n_chunks, _CHUNK)[:, 1:, 0] += carried[:, :-1].astype(rows.dtype)
    return np.asarray((chunks @ discounts).reshape(padded.shape)[..., : n_steps + 1])


@cache
def _discounts(memory: float, dtype: np.dtype) -> ndarray:
    """Tabulate what is left of each step of a chunk (the rows) at each later one."""
    lags = np.arange(_CHUNK) - np.arange(_CHUNK)[:, None]
    return np.triu((1 - 1 / memory) ** np.abs(lags)).astype(dtype)


def smoothed_levels(sales: ndarray, effects: ndarray, memory: float) -> Levels:
    """Smooth the level of sales (R, T). Where a value is missing, both arrays must hold 0."""
    return levels_at_memories(sales, effects, [memory])[0]


def levels_at_memories(sales: ndarray, effects: ndarray, memories: Iterable[float]) -> list[Levels]:
    """Give the ``smoothed_levels`` at each of several memories."""
    total_effect = effects.sum(axis=1, keepdims=True)
    average_level = sales.sum(axis=1, keepdims=True).clip(0) / (total_effect + 1e-30)
    prior = _PRIOR_STEPS * total_effect / np.maximum((effects > 0).sum(axis=1, keepdims=True), 1)
    prior = prior.astype(sales.dtype) + 1e-30
    both, has_returns, levels = np.stack([sales, effects]), (sales < 0).any(), []
    for memory in memories:
        sold, exposure = discounted_sums(both, memory)
        sold, exposure = sold.clip(0) if has_returns else sold, exposure + prior
        levels.append(Levels((sold + prior * average_level) / exposure, exposure))
    return levels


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
    errors = (sales - effects * smoothed.level[:, :-1] for smoothed in levels)
    squares = np.stack([np.vecdot(weights * error, error) for error in errors], axis=1) + 1e-30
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

    def __init__(
        self,
        values: ndarray,
        columns: ndarray,
        term_of_column: ndarray,
        bounds: Bounds | None = None,
    ) -> None:
        """Take values (R, T) with NaN where one is missing, and the design (R, F, T).

        ``bounds`` hold the coefficients of signed covariates to their direction.
        """
        self.is_observed = ~np.isnan(values)
        values = np.where(self.is_observed, values, 0)
        average = values.sum(axis=1) / np.maximum(self.is_observed.sum(axis=1), 1)
        self.average = np.where(average > 0, average, 1)
        self.sales = (values / self.average[:, None]).astype(np.float32)
        self.columns, self.term_of_column = columns, term_of_column
        unlimited = np.full(len(term_of_column), np.inf)
        self.bounds = bounds or Bounds(-unlimited, unlimited)
        self.coefficients = np.zeros(columns.shape[:2])
        self.prior_variances = np.zeros(columns.shape[:2])  # under which they were last fitted
        self.memories = np.full(len(values), _FIRST_MEMORY)
        # Each row's one-step mean and error, its quasi-score, and the information in it
        self.means, self.errors, self.scores, self.information = np.zeros((4, *values.shape), "f4")
        self._contrasts = np.empty_like(columns)
        self._own_information = np.zeros(columns.shape[:2])  # in each coefficient, when last fitted

    def fit(self, variances: Variances, prior_mean: ndarray | None = None) -> ndarray:
        """Iterate to the posterior mode, and return the mean (F,) of the prior.

        If no mean is given, the one that the tracks agree on is estimated as well. If one is, each
        track stops when it has converged, so that none bears on another.
        """
        self.prior_variances = np.broadcast_to(variances.own, self.coefficients.shape)
        every_track = np.arange(len(self.sales))
        tracks: ndarray | slice = np.s_[:]
        for _ in range(_MOST_ITERATIONS):
            self.linearise(tracks)
            gram, moment = self.normal_equations(tracks=tracks)
            self._own_information[tracks] = np.einsum("rii->ri", gram)
            mean = shared_mean(gram, moment, variances) if prior_mean is None else prior_mean
            mode = solve_within(
                self.bounds, gram, moment, mean, self.prior_variances[tracks], self.term_of_column
            )
            step = mode - self.coefficients[tracks]
            moves = (step[:, None].astype(np.float32) @ self._contrasts[tracks])[:, 0]
            moves = np.abs(moves * self.is_observed[tracks])
            largest = moves.max(axis=1, keepdims=True)
            self.coefficients[tracks] += step * _LARGEST_MOVE / np.maximum(largest, _LARGEST_MOVE)
            weighted_moves = (moves * np.sqrt(self.information[tracks])).max(axis=1)
            if prior_mean is None:
                if weighted_moves.max() < _CONVERGED:
                    break
            elif not len(tracks := every_track[tracks][weighted_moves >= _CONVERGED_ALONE]):
                break
        self.coefficients = self.coefficients.clip(*self.bounds)
        return np.asarray(mean.clip(*self.bounds))

    def keep(self, is_kept: ndarray) -> None:
        """Drop the columns that are not flagged in (F,)."""
        self.columns, self.coefficients = self.columns[:, is_kept], self.coefficients[:, is_kept]
        self.term_of_column = self.term_of_column[is_kept]
        self.bounds = Bounds(*(limit[is_kept] for limit in self.bounds))
        self._contrasts = self._contrasts[:, is_kept]
        self._own_information = self._own_information[:, is_kept]

    def effects(self, tracks: ndarray | slice = np.s_[:]) -> ndarray:
        """Give the factor (R, T) on each row's mean, or 0 where its value is missing."""
        logs = (self.coefficients[tracks, None].astype(np.float32) @ self.columns[tracks])[:, 0]
        is_observed = self.is_observed[tracks]
        logs -= np.where(is_observed, logs, np.float32(-1e9)).max(axis=1, keepdims=True)
        return _relative(np.exp(logs.clip(-2 * LARGEST_EFFECT, 0)) * is_observed)

    def choose_memories(self) -> ndarray:
        """Give each track the memory that forecasts it best, and return the log-likelihoods."""
        effects = self.effects()
        sales = winsorised(self.sales, effects)
        levels = levels_at_memories(sales, effects, MEMORIES)
        log_likelihoods = memory_log_likelihoods(sales, effects, levels)
        best = log_likelihoods.argmax(axis=1)
        self.memories, level = MEMORIES[best], np.empty_like(sales)
        for place, smoothed in enumerate(levels):
            level[best == place] = smoothed.level[best == place, :-1]
        self._set_errors(np.s_[:], sales, effects, level)
        return log_likelihoods

    def linearise(self, tracks: ndarray | slice = np.s_[:]) -> None:
        """Work out the means at the present coefficients, and how they change with each."""
        effects, numbers = self.effects(tracks), np.arange(len(self.sales))[tracks]
        sales, level = winsorised(self.sales[tracks], effects), np.empty_like(effects)
        size = max(_VALUES_AT_ONCE // self.columns[0].size, 1)
        for memory in np.unique(self.memories[tracks]):
            alike = np.flatnonzero(self.memories[tracks] == memory)
            smoothed = smoothed_levels(sales[alike], effects[alike], memory)
            level[alike] = smoothed.level[:, :-1]
            for first in range(0, len(alike), size):
                rows, exposure = (
                    alike[first : first + size],
                    smoothed.exposure[first : first + size],
                )
                self._contrasts[numbers[rows]] = _contrasts(
                    self.columns[numbers[rows]], effects[rows], exposure, memory
                )
        self._set_errors(tracks, sales, effects, level)

    def _set_errors(
        self, tracks: ndarray | slice, sales: ndarray, effects: ndarray, level: ndarray
    ) -> None:
        means, weights = effects * level, 1 / (effects + 1)
        self.means[tracks], self.errors[tracks] = means, sales - means
        self.scores[tracks], self.information[tracks] = (sales - means) * weights, means * weights

    def dispersion(self, tracks: ndarray | slice = np.s_[:]) -> ndarray:
        """Estimate the factor (R,) by which a sum of scores varies more than its information."""
        scores = self.scores[tracks]
        dispersion = np.vecdot(scores, scores) / (self.information[tracks].sum(axis=1) + 1e-30)
        # Errors that run together are less evidence than their number.
        correlation = self.autocorrelation(1, tracks).clip(0, 0.9)
        return np.asarray((dispersion + _LEAST_DISPERSION) * (1 + correlation) / (1 - correlation))

    def normal_equations(
        self, steps: ndarray | slice = np.s_[:], tracks: ndarray | slice = np.s_[:]
    ) -> tuple[ndarray, ndarray]:
        """Give X'WX (R, F, F) and X'Wz (R, F) of the least squares that ``linearise`` set up."""
        dispersion, contrasts = self.dispersion(tracks), self._contrasts[tracks][..., steps]
        information = self.information[tracks][:, None, steps]
        gram = np.empty((len(contrasts), contrasts.shape[1], contrasts.shape[1]))
        size = max(_VALUES_AT_ONCE // max(contrasts[0].size, 1), 1)
        for rows in (np.s_[first : first + size] for first in range(0, len(gram), size)):
            gram[rows] = (contrasts[rows] * information[rows]) @ contrasts[rows].mT
        score = (contrasts @ self.scores[tracks][:, steps, None])[..., 0]
        moment = (gram @ self.coefficients[tracks, :, None])[..., 0] + score
        return gram / dispersion[:, None, None], moment / dispersion[:, None]

    def error_variances(self) -> ndarray:
        """Give the posterior variance (R, F) of each coefficient, were the others known."""
        information = self._own_information
        # A coefficient that has defied a narrow prior is known no better than its own data say.
        is_defiant = self.coefficients**2 * information > _DEFIANT
        prior = np.where(is_defiant & (self.prior_variances == 0), 1, self.prior_variances)
        return np.asarray(prior / (1 + prior * information))

    def autocorrelation(self, lag: int, tracks: ndarray | slice = np.s_[:]) -> ndarray:
        """The correlation (R,) of each one-step error with the one ``lag`` steps later."""
        means = self.means[tracks]
        errors = self.errors[tracks] / np.sqrt((means + 0.1) * (means + 1))
        products = np.vecdot(errors[:, lag:], errors[:, :-lag])
        return np.asarray(products / (np.vecdot(errors, errors) + 1e-30))


def _contrasts(columns: ndarray, effects: ndarray, exposure: ndarray, memory: float) -> ndarray:
    """Take off each of the columns (R, F, T), in place, the recent average that the level has."""
    weights = effects[:, None]
    columns -= (columns @ weights.mT) / (weights.sum(axis=2, keepdims=True) + 1e-30)
    recent = discounted_sums(columns * weights, memory)[..., :-1]
    recent *= 1 / exposure[:, None, :-1]
    columns -= recent
    return columns
