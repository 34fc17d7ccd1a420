"""Hold a covariate's effect to the direction that the user gave.

A signed covariate acts only through columns that never fall as it rises, and each of their
coefficients has its sign. So the whole effect is monotonic, at every step and for any values.

``signs`` has 1, -1 or 0 (free) for each encoded covariate, or is empty. ``term_of_column`` (F,)
gives the number of the term to which each of the regression's columns belongs.

Shapes: R series and F regression columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.regression import solve
from skdelta.preprocessing.effects.terms import Term

# Ramps are piecewise linear, and "lately" is a trailing mean. A lead is left out: a future value
# would also change the latest rows' effects, and so the level from which the forecast starts.
MONOTONIC_KINDS = "slope", "ramps", "lags", "lately"
_N_ROUNDS = 3  # of the active set method; what is then still out of bounds is clipped


class Bounds(NamedTuple):
    """The limits (F,) of the coefficients. Each is 0 or infinite."""

    low: ndarray
    high: ndarray


def is_allowed(term: Term, signs: Sequence[int]) -> bool:
    """Tell whether a term can be held to the signs of the covariates that it reads."""
    is_monotonic = term.kind in MONOTONIC_KINDS and not term.by_season
    is_signed = bool(signs) and any(signs[feature] for feature in term.features)
    return is_monotonic or not is_signed


def coefficient_bounds(
    terms: Sequence[Term], term_of_column: ndarray, signs: Sequence[int]
) -> Bounds:
    """Bound each coefficient of a signed covariate at 0, from below or from above.

    A term that is not allowed, as may come with pretrained effects, is held at 0.
    """
    low = np.full(len(term_of_column), -np.inf)
    high = np.full(len(term_of_column), np.inf)
    if not any(signs):
        return Bounds(low, high)
    for number, term in enumerate(terms):
        columns = term_of_column == number
        if not is_allowed(term, signs):
            low[columns] = high[columns] = 0
        elif term.kind in MONOTONIC_KINDS:
            directions = np.array(signs)[list(term.features)]
            low[columns] = np.where(directions > 0, 0, -np.inf)
            high[columns] = np.where(directions < 0, 0, np.inf)
    return Bounds(low, high)


def solve_within(
    bounds: Bounds,
    gram: ndarray,
    moment: ndarray,
    mean: ndarray,
    variance: ndarray,
    term_of_column: ndarray,
) -> ndarray:
    """Return the ridge coefficients (R, F) of ``solve``, within the bounds.

    Those of the wrong sign are fixed at 0, and the rest are fitted again. None is ever freed, so
    this only approximates the constrained optimum.
    """
    coefficients = solve(gram, moment, mean, variance, term_of_column)
    is_free = np.ones(moment.shape, bool)
    for _ in range(_N_ROUNDS):
        is_outside = (coefficients < bounds.low) | (coefficients > bounds.high)
        if not is_outside.any():
            break
        is_free &= ~is_outside
        free_gram = gram * (is_free[:, None] & is_free[..., None])
        coefficients = solve(free_gram, moment * is_free, mean * is_free, variance, term_of_column)
    return np.asarray(coefficients.clip(*bounds))
