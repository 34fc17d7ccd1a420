"""Check that the yearly effects of a Poisson regression repeat, by a split-half test.

What happened in one year only must not be forecast again. So the history is split into the odd and
the even years, counted back from its end, and a yearly term must show in both halves.

Shapes: R series, F columns of the design matrix, and n columns of one term.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.effects.terms import YEARLY, Term

# A yearly term must have this z-score in both the odd and the even years.
_LEAST_Z_SCORE = 2.0


def repeats_in_panel(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> ndarray:
    """Flag the columns (F,) that are not yearly, or that show in both halves of the years.

    A term may show in the series one by one, or in their sum.
    """
    # Series that move together, as one brand's stores do, are fewer tests than their number. So
    # the variances of the z-scores are inflated by the correlations between the series' errors.
    errors = regression.errors / (np.linalg.norm(regression.errors, axis=1, keepdims=True) + 1e-12)
    n_series, n_steps = errors.shape
    correlation = errors @ errors.T
    separate_inflation = max(((correlation**2).sum() - n_series**2 / n_steps) / n_series, 1)
    pooled_inflation = max(correlation.sum() / n_series, 1)

    repeats = np.ones(len(regression.term_of_column), bool)
    for columns, gram, moment in _equations_by_half(regression, terms, steps_in_year):
        information = np.einsum("hrii->hri", gram) + 1e-12
        separate = moment / np.sqrt(information)
        pooled = moment.sum(axis=1) / np.sqrt(information.sum(axis=1))
        z_score = max(
            _weaker_z_score(separate, separate_inflation), _weaker_z_score(pooled, pooled_inflation)
        )
        repeats[columns] = z_score > _LEAST_Z_SCORE
    return repeats


def _weaker_z_score(z_scores: ndarray, inflation: float) -> float:
    """Project the weaker half's z-scores on the direction of the stronger half's; (2, ...) in."""
    first, second = z_scores
    stronger_norm = max(np.linalg.norm(first), np.linalg.norm(second))
    return float((first * second).sum() / (stronger_norm * np.sqrt(inflation) + 1e-12))


def repeated_shares(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> ndarray:
    """Return the share (R, F) of each coefficient that neither half of a series' years rules out.

    Each half estimates a multiple of the fitted yearly effect. It allows that multiple plus two
    standard errors. Columns that are not yearly keep a share of 1.
    """
    shares = np.ones(regression.coefficients.shape)
    for columns, gram, moment in _equations_by_half(regression, terms, steps_in_year):
        effect = regression.coefficients[:, columns]
        information = np.einsum("rf,hrfg,rg->hr", effect, gram, effect) + 1e-12
        best_multiple = (effect * moment).sum(axis=2) / information
        largest_multiple = best_multiple + 2 / np.sqrt(information)
        shares[:, columns] = largest_multiple.min(axis=0).clip(0, 1)[:, None]
    return shares


def _equations_by_half(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
    """Yield the normal equations of each yearly term, in the even and in the odd years.

    For each term this gives a mask (F,) of its n columns, and their X'WX (2, R, n, n) and X'Wz
    (2, R, n), with the other terms held fixed.
    """
    yearly = [i for i in np.unique(regression.term_of_column) if terms[i].candidate == YEARLY]
    if not yearly:
        return
    years_ago = np.arange(regression.sales.shape[1])[::-1] // max(steps_in_year, 1)
    halves = [regression.normal_equations(years_ago % 2 == parity) for parity in (0, 1)]
    gram, moment = map(np.array, zip(*halves, strict=True))
    for number in yearly:
        columns = regression.term_of_column == number
        other_coefficients = regression.coefficients * ~columns
        remaining_moment = moment - (gram @ other_coefficients[..., None])[..., 0]
        yield columns, gram[..., columns, :][..., columns], remaining_moment[..., columns]
