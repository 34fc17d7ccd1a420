"""Compute the fitted effects on a block of series, and their variance in a forecast.

A network takes its level from the steps just before the origin, so a constant error in an effect
cancels. The errors in weights and coefficients therefore count only on the *change* in an effect
since those steps. The variance of a forecast has these parts, which are taken as independent:

1. the uncertain weight of each candidate,
2. the errors in the covariates' coefficients,
3. covariates that are unknown, or outside the range that was fitted, and
4. the scatter of large lifts from one occasion to the next.

Everything is on the link's scale. ``origin`` is the position of the first step that is forecast.

Shapes: R series, T steps, G candidates, and K kinds of effect, which are ``EFFECTS``.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from skdelta.frames.schema import Schema
from skdelta.preprocessing.effects.backtest_errors import squared_lift
from skdelta.preprocessing.effects.fitting import FittedTerms, SharedTerms
from skdelta.preprocessing.effects.series import SeriesBlock, beyond_range
from skdelta.preprocessing.effects.signs import MONOTONIC_KINDS
from skdelta.preprocessing.effects.terms import CYCLES, DATES, HOLIDAYS, SEASON, YEARLY, lagged

# These are the kinds of effect that a network is told of, in the order in which it reads them.
EFFECTS = "periods", "year", "dates", "covariates"
LEVEL_STEPS = 7  # before an origin, from which a network is assumed to take its level
_LEAST_RELATIVE_VARIANCE = 0.02  # an effect is never known to better than a seventh of its size
_EXTRAPOLATION_ERROR = 0.5  # the standard error of a slope beyond the fitted range, as its share
_KIND_OF_CANDIDATE = {
    SEASON: "periods",
    CYCLES: "periods",
    YEARLY: "year",
    DATES: "dates",
    HOLIDAYS: "dates",
}


def past_effect(shared: SharedTerms, fitted: FittedTerms, block: SeriesBlock) -> ndarray:
    """Return the weighted sum (R, T) of all candidates' effects."""
    effects, _ = _effects_by_candidate(shared, fitted, block, origin=None)
    return _weighted_sum(fitted.weights, effects)


def forecast_effects(
    shared: SharedTerms,
    fitted: FittedTerms,
    block: SeriesBlock,
    origin: int,
    schema: Schema,
    signs: Sequence[int],
    muted: Sequence[str | int],
) -> ndarray:
    """Return these 3 + K arrays (R, T), stacked, with the ``muted`` named candidates left out.

    - The total effect.
    - The variance that is due to the weights of the candidates that a network is told of.
    - All other variance.
    - For each kind, the change in its effects, each times the standard error of its weight.
    """
    effects, coefficient_variance = _effects_by_candidate(shared, fitted, block, origin)
    is_muted = np.array([isinstance(x, str) and x in muted for x in shared.candidates], bool)
    effects[:, is_muted] = 0
    changes = _changes_since(origin, effects)

    weight_variances = fitted.weight_variances + _LEAST_RELATIVE_VARIANCE * fitted.weights**2
    is_signed = _is_signed(shared, schema, signs)
    unsigned_variance = _weighted_sum(weight_variances * ~is_signed, changes**2)
    signed_variance = _weighted_sum(weight_variances * is_signed, changes**2)

    is_covariate = np.array([isinstance(name, int) for name in shared.candidates], bool)
    covariate_effect = _weighted_sum(fitted.weights * is_covariate, effects)
    lift = covariate_effect - covariate_effect[:, :origin].mean(axis=1, keepdims=True)
    scatter_variance = shared.scatter * squared_lift(lift)
    value_variance = _variance_from_covariate_values(schema, shared, fitted, block)
    other_variance = value_variance + scatter_variance + coefficient_variance + signed_variance

    totals = [_weighted_sum(fitted.weights, effects), unsigned_variance, other_variance]
    uncertain_changes = np.sqrt(weight_variances)[..., None] * changes
    is_of_kind = kinds_of_candidates(shared, schema, signs)
    return np.vstack([totals, np.einsum("gk,rgt->krt", is_of_kind, uncertain_changes)])


def kinds_of_candidates(shared: SharedTerms, schema: Schema, signs: Sequence[int]) -> ndarray:
    """Flag the kind (G, K) under which a network is told of each candidate.

    A covariate with a sign has no kind, since a network that was told of it could undo the sign.
    """
    kinds = [_KIND_OF_CANDIDATE.get(str(name), "covariates") for name in shared.candidates]
    is_of_kind = np.array(kinds, str)[:, None] == np.array(EFFECTS)
    return is_of_kind & ~_is_signed(shared, schema, signs)[:, None]


def _is_signed(shared: SharedTerms, schema: Schema, signs: Sequence[int]) -> ndarray:
    """Flag the candidates (G,) that are covariates to which the user gave a sign."""
    features = schema.features
    is_signed = [isinstance(x, int) and any(signs[features[x]]) for x in shared.candidates]
    return np.array(is_signed, bool)


def _weighted_sum(weights: ndarray, by_candidate: ndarray) -> ndarray:
    """Sum an array (R, G, T) over the candidates, with weights (R, G)."""
    return np.asarray(np.einsum("rg,rgt->rt", weights, by_candidate))


def _changes_since(origin: int, values: ndarray) -> ndarray:
    """Subtract from values (R, n, T) their mean over the steps that give a network its level."""
    return values - values[..., origin - LEVEL_STEPS : origin].mean(axis=2, keepdims=True)


def _effects_by_candidate(
    shared: SharedTerms, fitted: FittedTerms, block: SeriesBlock, origin: int | None
) -> tuple[ndarray, ndarray]:
    """Return each candidate's effect (R, G, T) before it is weighted, and a variance (R, T).

    The variance is what the errors in the covariates' coefficients add from the ``origin`` on, or
    0 with no origin. It is large only for a change that a series has never had.
    """
    n_series, n_steps = block.ticks.shape
    effects = np.zeros((n_series, len(shared.candidates), n_steps))
    variance = np.zeros((n_series, n_steps))
    stop = 0
    for term in shared.terms:
        columns = term.columns(block)
        first, stop = stop, stop + columns.shape[1]
        if term.candidate not in shared.candidates:  # the drift, which is never taken out
            continue
        candidate = shared.candidates.index(term.candidate)
        weights = fitted.weights[:, candidate]
        if not weights.any():
            continue
        effects[:, candidate] += (fitted.coefficients[:, None, first:stop] @ columns)[:, 0]
        if origin is not None and term.features:
            error_variances = weights[:, None] ** 2 * fitted.error_variances[:, first:stop]
            variance += (error_variances[:, None] @ _changes_since(origin, columns) ** 2)[:, 0]
    return effects, variance


def _variance_from_covariate_values(
    schema: Schema, shared: SharedTerms, fitted: FittedTerms, block: SeriesBlock
) -> ndarray:
    """Return the variance (R, T) from covariates that are unknown, or outside the fitted range."""
    values, unknown_shares = block.standardised
    distances = beyond_range(block.moments, values)
    variance = np.zeros(block.ticks.shape)
    for candidate, column in enumerate(shared.candidates):
        if not isinstance(column, int):
            continue
        features = schema.features[column]
        terms = [term for term in shared.terms if term.candidate == column]
        weight = fitted.weights[:, candidate, None]
        size = fitted.sizes[:, candidate, None]

        unknown_share = unknown_shares[:, features].mean(axis=1)
        if schema.covariates[column].role == "past":
            lags = [term.arguments[1] for term in terms if term.kind == "lags"]
            unknown_share = np.mean([lagged(unknown_share, lag) for lag in lags], axis=0)
        variance += unknown_share * (weight * size) ** 2

        distance = distances[:, features].max(axis=1)
        if not distance.any():
            continue
        relative_error = _EXTRAPOLATION_ERROR * distance * weight
        if all(term.kind in MONOTONIC_KINDS for term in terms):
            # A wider interval lifts the mean, which must not reverse an effect that goes one way,
            # as a signed one does. So the error follows only the part of the effect that goes on
            # beyond the range. In a fall it stops at a factor of two, since sales stop at 0.
            slopes = _extrapolated_slopes(shared, fitted, block, column)
            steepness = np.abs(slopes).sum(axis=1, keepdims=True)
            standard_error = relative_error * np.minimum(size, steepness)
            is_fall = slopes.sum(axis=1, keepdims=True) * values[:, features].sum(axis=1) < 0
            standard_error = np.minimum(standard_error, np.where(is_fall, np.log(2), np.inf))
        else:
            standard_error = relative_error * size
        variance += standard_error**2
    return variance


def _extrapolated_slopes(
    shared: SharedTerms, fitted: FittedTerms, block: SeriesBlock, column: int
) -> ndarray:
    """Return the coefficients (R, n) of a column of X but for its ramps, which level off."""
    is_wanted = [term.candidate == column and term.kind != "ramps" for term in shared.terms]
    widths = [term.columns(block).shape[1] for term in shared.terms]
    return fitted.coefficients[:, np.repeat(is_wanted, widths)]
