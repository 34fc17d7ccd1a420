"""Fit effects to the mean of noisy sales, by Poisson regression with a log link.

The mean of a step is ``level * exp(columns @ coefficients)``, where the level is smoothed from the
earlier steps (see ``levels``). Its *memory*, in steps, is one over its smoothing rate. The second
factor, scaled to average 1, is the step's *effect*. The coefficients have a normal prior, and their
posterior mode is found by Fisher scoring, that is, by iteratively reweighted least squares (IRLS):

1. Work out the effects, the level and the one-step errors at the present coefficients.
2. Work out the contrasts, which are the derivatives of each step's log mean by the coefficients.
   A contrast is a column less its recent average, because the level takes up that average.
3. Solve the weighted ridge regression of the errors on the contrasts, and move towards its result.

The fit is by quasi-likelihood, so sales need not be whole numbers, and may vary more or less than
a Poisson count does. The variance of a step is taken to be ``dispersion * mean * (1 + effect)``.
As the effect varies, that is halfway between a Poisson count's variance, which grows with the mean,
and a gamma variable's, which grows with its square. As the level varies, it is a Poisson count's.

Shapes: R series, T steps, F columns of the design matrix, and M memories.
"""

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.levels import (
    MEMORIES,
    discounted_sums,
    levels_at_memories,
    memory_log_likelihoods,
    relative_effects,
    smoothed_levels,
    winsorised,
)
from skdelta.preprocessing.effects.regression import Variances, shared_mean
from skdelta.preprocessing.effects.signs import Bounds, solve_within

# Effects are limited to this size on the log scale, which is a factor of 8,000 either way.
LARGEST_EFFECT = 9.0

# Levels have this memory, in steps, until the data have chosen one.
_FIRST_MEMORY = 60.0
# Fisher scoring can overshoot, so one iteration moves no step's log mean by more than this.
_LARGEST_MOVE = 1.5
# The iterations end when no log mean, weighted by the root of its information, moves by this much.
_TOLERANCE = 0.05
# A series under a known prior starts close to its mode, so a looser tolerance is enough.
_TOLERANCE_UNDER_PRIOR = 0.15
_MOST_ITERATIONS = 8
# This many values of the design are worked on at once, so that they stay in the processor's cache.
_VALUES_AT_ONCE = 120_000
# A coefficient whose squared z-score exceeds this has overruled its prior.
_OVERRULES_PRIOR = 20.0
# This is added to each dispersion, so that an exact fit does not count as infinite evidence.
_LEAST_DISPERSION = 1e-4

Selection = ndarray | slice  # It picks some of the series, or some of the steps.
_ALL = slice(None)


class PoissonRegression:
    """The regressions of several series, one for each, which are fitted side by side.

    Parameters
    ----------
    values : ndarray of shape (R, T)
        The sales, with NaN where one is missing.
    columns : ndarray of shape (R, F, T)
        The design matrix.
    term_of_column : ndarray of shape (F,)
        The number of the term to which each column belongs.
    bounds : Bounds, optional
        Limits that hold the coefficients of signed covariates to their direction.

    Attributes
    ----------
    average : ndarray of shape (R,)
        Each series' mean value, which is the unit of ``sales``, ``means`` and ``errors``.
    coefficients, prior_variances : ndarray of shape (R, F)
        The present coefficients, and the variances of the prior under which they were fitted.
    memories : ndarray of shape (R,)
        The memory with which each series' level is smoothed.
    means, errors : ndarray of shape (R, T)
        The one-step forecasts and their errors, with typos in the sales winsorised. Both are 0
        where a value is missing.
    scores, information : ndarray of shape (R, T)
        Each step's quasi-score and Fisher information, with respect to its log mean. Neither is
        divided by the dispersion.

    Notes
    -----
    The last four attributes are as ``linearise`` or ``choose_memories`` last left them. After
    ``fit``, they are one iteration behind the coefficients.
    """

    def __init__(
        self,
        values: ndarray,
        columns: ndarray,
        term_of_column: ndarray,
        bounds: Bounds | None = None,
    ) -> None:
        self.is_observed = ~np.isnan(values)
        values = np.where(self.is_observed, values, 0)
        average = values.sum(axis=1) / np.maximum(self.is_observed.sum(axis=1), 1)
        self.average = np.where(average > 0, average, 1)
        self.sales = (values / self.average[:, None]).astype(np.float32)

        self.columns = columns
        self.term_of_column = term_of_column
        unlimited = np.full(len(term_of_column), np.inf)
        self.bounds = bounds or Bounds(-unlimited, unlimited)
        self.coefficients = np.zeros(columns.shape[:2])
        self.prior_variances = np.zeros(columns.shape[:2])
        self.memories = np.full(len(values), _FIRST_MEMORY)

        self.means, self.errors, self.scores, self.information = np.zeros((4, *values.shape), "f4")
        self._contrasts = np.empty_like(columns)
        # This is the diagonal (R, F) of X'WX at the last iteration.
        self._coefficient_information = np.zeros(columns.shape[:2])

    def fit(self, variances: Variances, prior_mean: ndarray | None = None) -> ndarray:
        """Iterate to the posterior mode of the coefficients, and return the prior's mean (F,).

        Without a ``prior_mean``, the mean that the series share is estimated as well. With one,
        each series stops as soon as it has converged, so that none influences another, and
        ``variances.series`` may be (R, F).
        """
        self.prior_variances = np.broadcast_to(variances.series, self.coefficients.shape)
        every_series = np.arange(len(self.sales))
        active: Selection = _ALL
        for _ in range(_MOST_ITERATIONS):
            self.linearise(active)
            gram, moment = self.normal_equations(series=active)
            self._coefficient_information[active] = np.einsum("rii->ri", gram)
            mean = shared_mean(gram, moment, variances) if prior_mean is None else prior_mean
            mode = solve_within(
                self.bounds, gram, moment, mean, self.prior_variances[active], self.term_of_column
            )
            moves = self._move_towards(mode, active)
            if prior_mean is None:
                has_converged = moves.max() < _TOLERANCE
            else:
                active = every_series[active][moves >= _TOLERANCE_UNDER_PRIOR]
                has_converged = not len(active)
            if has_converged:
                break
        self.coefficients = self.coefficients.clip(*self.bounds)
        return np.asarray(mean.clip(*self.bounds))

    def _move_towards(self, mode: ndarray, series: Selection) -> ndarray:
        """Move the coefficients of some series towards a mode (R, F), by a limited step.

        Return each series' largest move (R,) of a log mean, weighted by the root of the step's
        information, as it would be without the limit.
        """
        step = mode - self.coefficients[series]
        moves = (step[:, None].astype(np.float32) @ self._contrasts[series])[:, 0]
        moves = np.abs(moves * self.is_observed[series])
        largest = moves.max(axis=1, keepdims=True)
        self.coefficients[series] += step * _LARGEST_MOVE / np.maximum(largest, _LARGEST_MOVE)
        return np.asarray((moves * np.sqrt(self.information[series])).max(axis=1))

    def keep(self, is_kept: ndarray) -> None:
        """Drop the columns that are not flagged in ``is_kept`` (F,).

        ``prior_variances`` keeps its old columns until the next ``fit``.
        """
        self.columns = self.columns[:, is_kept]
        self.coefficients = self.coefficients[:, is_kept]
        self.term_of_column = self.term_of_column[is_kept]
        self.bounds = Bounds(*(limit[is_kept] for limit in self.bounds))
        self._contrasts = self._contrasts[:, is_kept]
        self._coefficient_information = self._coefficient_information[:, is_kept]

    def effects(self, series: Selection = _ALL) -> ndarray:
        """Return each step's effect (R, T): 0 where missing, and 1 on average over the others."""
        logs = (self.coefficients[series, None].astype(np.float32) @ self.columns[series])[:, 0]
        is_observed = self.is_observed[series]
        logs -= np.where(is_observed, logs, np.float32(-1e9)).max(axis=1, keepdims=True)
        return relative_effects(np.exp(logs.clip(-2 * LARGEST_EFFECT, 0)) * is_observed)

    def choose_memories(self) -> ndarray:
        """Give each series the memory that forecasts it best. Return the log-likelihoods (R, M)."""
        effects = self.effects()
        sales = winsorised(self.sales, effects)
        levels = levels_at_memories(sales, effects, MEMORIES)
        log_likelihoods = memory_log_likelihoods(sales, effects, levels)
        best = log_likelihoods.argmax(axis=1)
        self.memories = MEMORIES[best]

        level = np.empty_like(sales)
        for number, smoothed in enumerate(levels):
            level[best == number] = smoothed.level[best == number, :-1]
        self._set_errors(_ALL, sales, effects, level)
        return log_likelihoods

    def linearise(self, series: Selection = _ALL) -> None:
        """Work out the errors and the contrasts of some series, at the present coefficients."""
        effects = self.effects(series)
        sales = winsorised(self.sales[series], effects)
        level = np.empty_like(effects)
        numbers = np.arange(len(self.sales))[series]
        batch_size = max(_VALUES_AT_ONCE // self.columns[0].size, 1)
        for memory in np.unique(self.memories[series]):
            alike = np.flatnonzero(self.memories[series] == memory)
            smoothed = smoothed_levels(sales[alike], effects[alike], memory)
            level[alike] = smoothed.level[:, :-1]
            for first in range(0, len(alike), batch_size):
                rows = alike[first : first + batch_size]
                exposure = smoothed.exposure[first : first + batch_size]
                self._contrasts[numbers[rows]] = _contrasts(
                    self.columns[numbers[rows]], effects[rows], exposure, memory
                )
        self._set_errors(series, sales, effects, level)

    def _set_errors(
        self, series: Selection, sales: ndarray, effects: ndarray, level: ndarray
    ) -> None:
        """Store the means, errors, scores and information that follow from a level (R, T)."""
        means = effects * level
        errors = sales - means
        mean_over_variance = 1 / (effects + 1)
        self.means[series] = means
        self.errors[series] = errors
        self.scores[series] = errors * mean_over_variance
        self.information[series] = means * mean_over_variance

    def dispersion(self, series: Selection = _ALL) -> ndarray:
        """Estimate the factor (R,) by which a sum of scores varies more than its information."""
        scores = self.scores[series]
        dispersion = np.vecdot(scores, scores) / (self.information[series].sum(axis=1) + 1e-30)
        # Autocorrelated errors are less evidence than their number suggests.
        correlation = self.autocorrelation(series).clip(0, 0.9)
        return np.asarray((dispersion + _LEAST_DISPERSION) * (1 + correlation) / (1 - correlation))

    def autocorrelation(self, series: Selection = _ALL) -> ndarray:
        """Return the correlation (R,) of each standardised one-step error with the next one."""
        means = self.means[series]
        # This is the variance's form with the mean in place of the effect. The 0.1 keeps a sale at
        # a mean near 0 from outweighing all others.
        errors = self.errors[series] / np.sqrt((means + 0.1) * (means + 1))
        products = np.vecdot(errors[:, 1:], errors[:, :-1])
        return np.asarray(products / (np.vecdot(errors, errors) + 1e-30))

    def normal_equations(
        self, steps: Selection = _ALL, series: Selection = _ALL
    ) -> tuple[ndarray, ndarray]:
        """Return X'WX (R, F, F) and X'Wz (R, F) over some steps, as of the last ``linearise``.

        X holds the contrasts, W the information over the dispersion, and z the working response.
        """
        dispersion = self.dispersion(series)
        contrasts = self._contrasts[series][..., steps]
        information = self.information[series][:, None, steps]
        n_series, n_columns, _ = contrasts.shape
        gram = np.empty((n_series, n_columns, n_columns))
        batch_size = max(_VALUES_AT_ONCE // max(contrasts[0].size, 1), 1)
        for first in range(0, n_series, batch_size):
            rows = slice(first, first + batch_size)
            gram[rows] = (contrasts[rows] * information[rows]) @ contrasts[rows].mT
        score = (contrasts @ self.scores[series][:, steps, None])[..., 0]
        moment = (gram @ self.coefficients[series, :, None])[..., 0] + score
        return gram / dispersion[:, None, None], moment / dispersion[:, None]

    def error_variances(self) -> ndarray:
        """Return the posterior variance (R, F) of each coefficient, if the others were known."""
        information = self._coefficient_information
        # A coefficient that has overruled a prior of no variance is known only from its own data.
        # It gets a prior variance of 1, which is the most by which ``solve`` widens a prior.
        overrules_prior = self.coefficients**2 * information > _OVERRULES_PRIOR
        prior = np.where(overrules_prior & (self.prior_variances == 0), 1, self.prior_variances)
        return np.asarray(prior / (1 + prior * information))


def _contrasts(columns: ndarray, effects: ndarray, exposure: ndarray, memory: float) -> ndarray:
    """Subtract from the columns (R, F, T), in place, the recent averages that the level takes up.

    The averages are weighted by the effects (R, T), whose discounted sums are ``exposure``
    (R, T + 1).
    """
    weights = effects[:, None]
    # The exposure also counts the level's prior, which is the average of the whole series. Once a
    # column is centred on its own such average, the prior adds nothing to its discounted sum.
    columns -= (columns @ weights.mT) / (weights.sum(axis=2, keepdims=True) + 1e-30)
    recent = discounted_sums(columns * weights, memory)[..., :-1]
    recent *= 1 / exposure[:, None, :-1]
    columns -= recent
    return columns
