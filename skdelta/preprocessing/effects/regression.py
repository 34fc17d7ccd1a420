"""Fit a ridge regression for each series, shrunk towards the mean coefficients of the panel.

This is a hierarchical normal model::

    panel mean              ~ Normal(0, variances.panel)
    a series' coefficients  ~ Normal(panel mean, variances.series)

The columns of one term have the same two variances, which are chosen from the data by automatic
relevance determination, with MacKay's fixed-point update. The update departs from his in that it
is divided by the *evidence* that the term needs, which here means a squared z-score, and not the
marginal likelihood. For one column of one series that needs evidence k, the fixed point multiplies
the least-squares coefficient by ``max(1 - k / z**2, 0)``. So a weakly supported term comes out as
exactly 0, and a strongly supported one is hardly shrunk.

A single series is its own panel: its coefficients are the mean, and ``variances.series`` is 0.

The data enter only through ``gram``, which is X'X (R, F, F), and ``moment``, which is X'y (R, F),
both divided by the variance of the noise. ``term_of_column`` (F,) numbers each column's term.

Shapes: R series and F regression columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from skdelta.runtime import map_in_threads

_N_ROUNDS = 12  # of the fixed-point update; by then what is left to drop is negligible
_INITIAL_VARIANCE = 0.1  # suits effects that are shares of the level
_FIXED_VARIANCE = 1.0  # of a term that is always kept; wide, for a share of the level
_LARGEST_VARIANCE = 1e2
_LEAST_DETERMINED = 0.03  # the effective number of coefficients below which a term is dropped
_BEYOND_CHANCE = 25.0  # a squared z-score that no series among thousands reaches by chance
_TINY = 1e-14  # prevents division by zero
# The columns are backfitted in blocks if both their number and the work exceed these limits.
_MOST_COLUMNS = 96
_MOST_WORK = 4e7  # series times columns cubed
_BLOCK_SIZE = 32  # columns, roughly
_RELATED_CORRELATION = 0.15  # two columns with a higher one go into the same block
_N_SWEEPS = 4  # of backfitting over the blocks
# A thread takes series for about this much work (series times columns cubed) at a time.
_WORK_PER_JOB = 1_000_000


@dataclass(frozen=True, eq=False)
class Variances:
    """The prior variances of the coefficients, at both levels of the hierarchy."""

    panel: ndarray  # (F,) of the panel's mean around 0
    series: ndarray  # (F,) of a series' coefficients around it; may be (R, F) if the mean is known

    def pick(self, columns: ndarray) -> "Variances":
        """Return the variances of some columns."""
        return Variances(self.panel[columns], self.series[columns])


def solve(
    gram: ndarray, moment: ndarray, mean: ndarray, variance: ndarray, term_of_column: ndarray
) -> ndarray:
    """Return the ridge coefficients (R, F), with a wider prior for series that clearly defy it.

    The prior's ``mean`` and ``variance`` are (F,) or (R, F). It is widened term by term, even from
    a variance of 0, so a series can have an effect that the panel lacks.
    """
    coefficients = ridge(gram, moment, mean, variance)
    extra_variance = _unexplained_variance(gram, moment, coefficients, term_of_column)
    if extra_variance.any():
        return ridge(gram, moment, mean, variance + extra_variance)
    return coefficients


def _unexplained_variance(
    gram: ndarray, moment: ndarray, coefficients: ndarray, term_of_column: ndarray
) -> ndarray:
    """Return the mean square (R, F) by which each term's coefficients fall short of the data.

    It is 0 unless the shortfall is far beyond chance. It is at most 1, which is already a wide
    prior for a share of the level.
    """
    information = np.einsum("rii->ri", gram) + _TINY
    # This is the coefficient of the residuals on each column alone.
    shortfall = (moment - (gram @ coefficients[..., None])[..., 0]) / information
    term_sizes = np.bincount(term_of_column)[term_of_column]
    squared_z_scores = term_means(shortfall**2 * information, term_of_column)
    # By chance, each column adds about 1 to its term's sum of squared z-scores. Twice that is
    # allowed for, and the sum must exceed the allowance by ``_BEYOND_CHANCE``.
    is_clear = squared_z_scores > _BEYOND_CHANCE / term_sizes + 2
    return np.asarray(is_clear * term_means(shortfall**2, term_of_column)).clip(max=1)


def term_means(values: ndarray, term_of_column: ndarray) -> ndarray:
    """Replace each of the values (R, F) by the mean over its term's columns, which are adjacent."""
    _, firsts, sizes = np.unique(term_of_column, return_index=True, return_counts=True)
    return np.repeat(np.add.reduceat(values, firsts, axis=1) / sizes, sizes, axis=1)


def ridge(gram: ndarray, moment: ndarray, mean: ndarray, variance: ndarray) -> ndarray:
    """Return the posterior mean (R, F) under a normal prior, whose arrays are (F,) or (R, F)."""
    # A column that is held at its mean in every series need not be solved for.
    free = np.flatnonzero(np.atleast_2d(variance).any(axis=0))
    residual_moment = (moment - (gram @ mean[..., None])[..., 0])[:, free]
    prior_std = np.sqrt(variance[..., free])
    precision = _scaled_precision(_submatrix(gram, free), variance[..., free])
    scaled_change = np.linalg.solve(precision, (prior_std * residual_moment)[..., None])[..., 0]
    coefficients = mean + np.zeros(moment.shape)
    coefficients[:, free] += prior_std * scaled_change
    return coefficients


def shared_mean(gram: ndarray, moment: ndarray, variances: Variances) -> ndarray:
    """Return the posterior mean (F,) of the panel's mean coefficients."""
    return _posterior(gram, moment, variances).mean


def choose_variances(
    gram: ndarray,
    moment: ndarray,
    term_of_column: ndarray,
    evidence: ndarray,
    n_rounds: int = _N_ROUNDS,
) -> Variances:
    """Choose each term's prior variances by empirical Bayes. A dropped term has variances of 0.

    ``evidence`` (F,) is the squared z-score that each column's term needs, or 0 for one that is
    always kept.
    """
    n_series = len(gram)
    is_always_kept = evidence == 0
    panel_variance = np.where(is_always_kept, _FIXED_VARIANCE, _INITIAL_VARIANCE)
    series_variance = panel_variance.copy() if n_series > 1 else np.zeros_like(panel_variance)
    for _ in range(n_rounds):
        active = np.flatnonzero(panel_variance + series_variance)
        variances = Variances(panel_variance, series_variance).pick(active)
        posterior = _posterior(_submatrix(gram, active), moment[:, active], variances)
        terms = term_of_column[active]
        is_fixed = is_always_kept[active]

        needed = evidence[active].clip(1)
        updated = _updated_variance(posterior.mean**2, posterior.mean_determined, terms, needed)
        panel_variance[active] = np.where(is_fixed, panel_variance[active], updated)

        # Many series are many tests of one variance, so each needs less evidence.
        needed = 1 + (evidence[active] - 1).clip(0) / np.sqrt(n_series)
        squares = (posterior.deviations**2).sum(axis=0)
        updated = _updated_variance(squares, posterior.deviations_determined, terms, needed)
        series_variance[active] = np.where(is_fixed, series_variance[active], updated)
    return Variances(panel_variance, series_variance)


def _updated_variance(
    squares: ndarray, determined: ndarray, term_of_column: ndarray, evidence: ndarray
) -> ndarray:
    """Return each term's sum of squared coefficients over their effective number and the evidence.

    This is one fixed-point update of the prior variances. All arrays are (F,).
    """
    term_sizes = np.bincount(term_of_column)[term_of_column]
    term_squares = np.bincount(term_of_column, squares)[term_of_column]
    n_determined = np.bincount(term_of_column, determined.clip(0))[term_of_column]
    # A term of many columns needs less evidence from each.
    evidence = 1 + (evidence - 1) / np.sqrt(term_sizes)
    variance = term_squares / (evidence * np.maximum(n_determined, _TINY))
    return variance.clip(max=_LARGEST_VARIANCE) * (n_determined > _LEAST_DETERMINED)


class _Posterior(NamedTuple):
    """The posterior means, and how far the data and not the prior determine them."""

    mean: ndarray  # (F,) the panel's coefficients
    deviations: ndarray  # (R, F) each series' difference from those
    mean_determined: ndarray  # (F,) from 0 to 1
    deviations_determined: ndarray  # (F,) from 0 to 1 given the mean, summed over the series


class _ColumnBlock:
    """The exact posterior of some columns, with all work done that does not depend on X'y."""

    series_covariance: ndarray  # (R, F, F) of each series' deviations, if the mean were known
    absorbed: ndarray  # (R, F, F) ``gram`` times that; its diagonal is how far they are determined
    mean_information: ndarray  # (F, F) the data's precision on the mean, deviations integrated out
    mean_covariance: ndarray  # (F, F) of the panel's mean

    def __init__(self, gram: ndarray, variances: Variances) -> None:
        self.gram = gram
        self.series_covariance = np.zeros(gram.shape)
        self.absorbed = np.empty(gram.shape)
        unabsorbed = np.empty(gram.shape)

        def solve_series(rows: slice) -> None:
            if variances.series.any():
                self.series_covariance[rows] = _covariance(gram[rows], variances.series)
            # A series' deviations absorb this part of its data. The rest informs the panel's mean.
            self.absorbed[rows] = gram[rows] @ self.series_covariance[rows]
            unabsorbed[rows] = gram[rows] - self.absorbed[rows] @ gram[rows]

        n_series, n_columns, _ = gram.shape
        size = max(_WORK_PER_JOB // max(n_columns, 1) ** 3, 1)
        map_in_threads(solve_series, [slice(i, i + size) for i in range(0, n_series, size)])
        self.mean_information = unabsorbed.sum(axis=0)
        symmetric = (self.mean_information + self.mean_information.T) / 2
        self.mean_covariance = _covariance(symmetric, variances.panel)

    def posterior(self, moment: ndarray) -> _Posterior:
        """Solve for the panel's mean, and then for each series' deviations from it."""
        moment_for_mean = moment - (self.absorbed @ moment[..., None])[..., 0]
        mean = self.mean_covariance @ moment_for_mean.sum(axis=0)
        deviations = (self.series_covariance @ (moment - self.gram @ mean)[..., None])[..., 0]
        mean_determined = (self.mean_covariance * self.mean_information).sum(axis=1)
        return _Posterior(mean, deviations, mean_determined, np.einsum("rii->i", self.absorbed))


def _posterior(gram: ndarray, moment: ndarray, variances: Variances) -> _Posterior:
    """Compute the posterior. The exact one is cubic in F, so many columns are backfitted."""
    n_series, n_columns = moment.shape
    if n_columns <= _MOST_COLUMNS or n_series * n_columns**3 <= _MOST_WORK:
        return _ColumnBlock(gram, variances).posterior(moment)
    blocks = []
    for columns in _unrelated_blocks(gram.sum(axis=0)):
        block = _ColumnBlock(_submatrix(gram, columns), variances.pick(columns))
        blocks.append((columns, gram[:, columns], block))
    whole = _Posterior(
        mean=np.zeros(n_columns),
        deviations=np.zeros(moment.shape),
        mean_determined=np.zeros(n_columns),
        deviations_determined=np.zeros(n_columns),
    )
    for _ in range(_N_SWEEPS if len(blocks) > 1 else 1):
        for columns, rows_of_gram, block in blocks:
            other_coefficients = whole.mean + whole.deviations
            other_coefficients[:, columns] = 0
            explained = (rows_of_gram @ other_coefficients[..., None])[..., 0]
            part = block.posterior(moment[:, columns] - explained)
            for field, values in zip(whole, part, strict=True):
                field[..., columns] = values
    return whole


def _unrelated_blocks(gram: ndarray) -> list[ndarray]:
    """Split the columns of X'X (F, F) so that those of different blocks are hardly correlated."""
    norms = np.sqrt(np.diag(gram))
    is_related = np.abs(gram) > _RELATED_CORRELATION * np.outer(norms, norms)
    _, component_of_column = connected_components(is_related)
    sizes = np.bincount(component_of_column)
    block_of_column = ((sizes.cumsum() - sizes) // _BLOCK_SIZE)[component_of_column]
    return [np.flatnonzero(block_of_column == block) for block in np.unique(block_of_column)]


def _submatrix(gram: ndarray, columns: ndarray) -> ndarray:
    """Return X'X of some columns, without a copy if they are all of them."""
    is_all = len(columns) == gram.shape[-1]
    return gram if is_all else gram.take(columns, axis=1).take(columns, axis=2)


def _scaled_precision(gram: ndarray, variance: ndarray) -> ndarray:
    """Return the posterior precision of the coefficients in units of their prior deviations.

    This is I + S X'X S, with S the diagonal of those deviations. It allows a variance of 0.
    """
    prior_std = np.sqrt(variance)
    precision = prior_std[..., None] * prior_std[..., None, :] * gram
    diagonal = np.einsum("...ii->...i", precision)  # a writable view
    # An exact fit makes gram so large that the identity alone would be rounded away.
    diagonal += 1 + 1e-6 * diagonal
    return np.asarray(precision)


def _covariance(gram: ndarray, variance: ndarray) -> ndarray:
    """Return the posterior covariance, which is the inverse of gram + diag(1 / variance)."""
    prior_std = np.sqrt(variance)
    return np.outer(prior_std, prior_std) * np.linalg.inv(_scaled_precision(gram, variance))
