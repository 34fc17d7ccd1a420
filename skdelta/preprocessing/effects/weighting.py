"""Weight each candidate by how much it lowered the error in a rolling-origin backtest.

A candidate is a group of regression terms with one weight: the main season (``SEASON``), the other
periods (``CYCLES``), the time of year, recurring dates, the holidays, or a column of X, whose name
is its integer position. The weight multiplies the candidate's fitted effect. It runs from 0 to 1,
or to 1.4 for a covariate, and is a posterior mean (see ``backtest_errors``).

The forecast to beat is simple exponential smoothing. Only the coefficients are fitted again at each
origin: the terms, link, smoothing rate, sample weights and prior variances are not.

Effects change: a weekend's hours shift with the seasons, and a price matters more than it did. So
there is also a *recent fit*, which discounts older steps, and the backtest says how far to move
the coefficients towards it.

Shapes: R series, T packed steps (see ``smoothing``), F regression columns, G candidates and W
possible weights.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.backtest_errors import estimate_weights, scatter
from skdelta.preprocessing.effects.dates import YEAR
from skdelta.preprocessing.effects.effect_regression import EffectRegression
from skdelta.preprocessing.effects.link import Link
from skdelta.preprocessing.effects.regression import Variances, ridge, shared_mean, term_means
from skdelta.preprocessing.effects.signs import Bounds, solve_within
from skdelta.preprocessing.effects.terms import (
    CYCLES,
    DATES,
    HOLIDAYS,
    SEASON,
    YEARLY,
    by_candidate,
    candidates_of,
)

_N_STRETCHES = 7  # of the history; the last five are each forecast from all that came before
_DISCOUNT = 0.4  # multiplies the recent fit's data for each stretch that has passed since
_DRIFT_VARIANCE = 0.25  # of a coefficient around its long-run value, as a share of its square
# The prior probability of going each share of the way to the recent fit, over ``WEIGHTS``.
_RECENT_FIT_PRIOR = np.array([0.4, 0.2, 0.15, 0.1, 0.15, 1e-9])
_CONTEXT_SEASONS = 6  # the number of seasons that a network's context spans
# A phase is rare if it has this many times fewer values than the median phase. The latest seasons
# may then hold none.
_RARITY = 4
_NEGLIGIBLE_SIZE = 0.03  # of the smoothing's mean error; a smaller effect is left in the series
# The ceiling is 1.2 times the 95th percentile of the values with their effects taken out.
_CEILING_TAIL = 0.05
_CEILING_FACTOR = 1.2
# Taking effects out turns exact zeros into other values. So a series with over the first share of
# zeros gets effects only if they lower its backtest error by the second share. The main
# season is exempt.
_SPARSE_SHARE = 0.2
_SPARSE_GAIN = 0.03


class Prior(NamedTuple):
    """What is assumed about the coefficients and weights before a series' own values are read."""

    variances: Variances
    # The panel's mean coefficients (F,), under which each series is fitted on its own. With None,
    # the series are *pooled*: together they estimate that mean and update the probabilities.
    mean: ndarray | None
    weight_probabilities: ndarray  # (G, W) of each of ``backtest_errors.WEIGHTS``
    bounds: Bounds  # hold coefficients to the signs that the user gave


class WeightedFit(NamedTuple):
    """The final coefficients and weights, with the statistics that later steps need."""

    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G)
    weight_variances: ndarray  # (R, G)
    sizes: ndarray  # (R, G) the standard deviation of each candidate's effect
    usual_effect: ndarray  # (R,) the recent mean of the weighted effects' sum, on the link
    ceiling: ndarray  # (R,) limits a past value once a deep drop is taken out; in the data's units
    information: ndarray  # (R, F) the diagonal of X'X over the variance of the noise
    mean: ndarray  # (F,) the panel's mean coefficients
    weight_probabilities: ndarray  # (G, W) after these series' backtests
    scatter: float  # the variance of a covariate's large lift between occasions, per squared lift


class _Backtest(NamedTuple):
    """The out-of-sample results of a backtest, and its last fit, which is to all steps."""

    errors: ndarray  # (R, T) of exponential smoothing alone; 0 where nothing was forecast
    predictions: ndarray  # (R, G, T) each candidate's out-of-sample prediction of those errors
    recent_predictions: ndarray  # (R, G, T) what the recent fit would have added to that
    coefficients: ndarray  # (R, F)
    recent_changes: ndarray  # (R, F) from those coefficients to the recent fit's
    information: ndarray  # (R, F) as in ``WeightedFit``
    mean: ndarray  # (F,) as in ``WeightedFit``


def fit_and_weigh(regression: EffectRegression, prior: Prior) -> WeightedFit:
    """Fit the regression's terms, and give each candidate the weight that its backtest supports."""
    names = candidates_of(regression.terms)
    is_pooled = prior.mean is None
    backtest = _backtest(regression, prior)
    errors = backtest.errors
    predictions = backtest.predictions
    if YEARLY in names:
        # Within the first year, the yearly terms would be judged as a trend.
        predictions[:, names.index(YEARLY)] *= _days_since_first(regression) >= YEAR
    weights, weight_variances, weight_probabilities = estimate_weights(
        errors, predictions, _backtest_lead(regression), prior.weight_probabilities, is_pooled
    )
    residuals = (errors - np.einsum("rg,rgt->rt", weights, predictions)) * (errors != 0)
    change = _change_towards_recent_fit(regression, backtest, weights, residuals, is_pooled)
    coefficients = (backtest.coefficients + change).clip(*prior.bounds).astype(np.float32)

    # A covariate may go on acting for longer than one-step errors show. A date's weight is above 1
    # only because the backtest's early fits had seen few years, which the final fit makes up for.
    is_covariate = np.array([isinstance(name, int) for name in names], bool)
    weights = np.where(is_covariate, weights, weights.clip(max=1))
    effects, sizes = _effects_and_sizes(regression, coefficients)
    weights *= _is_worthwhile(regression, errors, residuals, weights * sizes)
    if SEASON in names:
        # A network follows the main season by itself, so its weight ignores the backtest.
        weights[:, names.index(SEASON)] = _needs_season(regression, is_pooled)

    lift_scatter = 0.0
    if is_pooled and is_covariate.any():
        # The noise of a small count grows with its mean anyway, which must not be counted twice.
        has_no_zeros = ~(regression.values == 0).any(axis=1)
        covariate_lift = np.einsum("rg,rgt->rt", weights * is_covariate, predictions)
        lift_scatter = scatter(residuals[has_no_zeros], covariate_lift[has_no_zeros])
    total_effect = np.einsum("rg,rgt->rt", weights, effects)
    usual_effect, ceiling = _usual_effect_and_ceiling(regression, total_effect)
    return WeightedFit(
        coefficients,
        weights,
        weight_variances * (weights > 0),
        sizes,
        usual_effect,
        ceiling,
        backtest.information,
        backtest.mean,
        weight_probabilities,
        lift_scatter,
    )


def is_sparse(values: ndarray) -> ndarray:
    """Flag the series (R,) whose values (R, T) are often 0."""
    return np.asarray((values == 0).sum(axis=1) > _SPARSE_SHARE * (~np.isnan(values)).sum(axis=1))


def _backtest_lead(regression: EffectRegression) -> int:
    """Return the backtest's lead: a little under half the horizon, or less in a short history."""
    return regression.leads[1]


def _backtest(regression: EffectRegression, prior: Prior) -> _Backtest:
    """Fit on an expanding window, and forecast the stretch of steps that follows each fit."""
    terms = regression.terms
    term_of_column = regression.term_of_column
    variance = prior.variances.series
    lead = _backtest_lead(regression)
    errors = regression.smoothing_errors(regression.target, lead)[:, 0]
    column_errors = regression.smoothing_errors_of_columns(lead)
    n_series, n_steps = errors.shape
    origins = np.linspace(0, n_steps, _N_STRETCHES + 1).astype(int)[2:]
    predictions = np.zeros((n_series, len(candidates_of(terms)), n_steps), np.float32)
    recent_predictions = np.zeros(predictions.shape, np.float32)
    # The latest steps alone say too little about what happens only once a year. The main season
    # and the trend may change in the recent fit, so that their changes are not put down to other
    # terms, but the final coefficients do not follow them.
    may_drift = np.array([x.candidate not in (YEARLY, DATES, HOLIDAYS) for x in terms])
    drift_share = may_drift[term_of_column] * _DRIFT_VARIANCE
    has_recent_fit = any(_follows_recent_fit(term.candidate) for term in terms)

    def predict(coefficients: ndarray, steps: slice) -> ndarray:
        split = by_candidate(terms, term_of_column, coefficients.astype(np.float32))
        return np.asarray(split @ column_errors[..., steps])

    gram, moment = regression.normal_equations(np.s_[: origins[0]])
    recent_gram, recent_moment = gram, moment
    # The last stretch is empty, so the last pass only fits all the steps.
    for first, stop in pairwise([*origins, n_steps]):
        mean = shared_mean(gram, moment, prior.variances) if prior.mean is None else prior.mean
        fit = solve_within(prior.bounds, gram, moment, mean, variance, term_of_column)
        recent_fit = fit
        if has_recent_fit:
            drift_variance = drift_share * (variance + term_means(fit**2, term_of_column))
            recent_fit = ridge(recent_gram, recent_moment, fit, drift_variance)

        stretch = slice(first, stop)
        predictions[..., stretch] = predict(fit, stretch)
        recent_predictions[..., stretch] = predict(recent_fit - fit, stretch)

        new_gram, new_moment = regression.normal_equations(stretch)
        gram = gram + new_gram
        moment = moment + new_moment
        recent_gram = _DISCOUNT * recent_gram + new_gram
        recent_moment = _DISCOUNT * recent_moment + new_moment
    errors[:, : origins[0]] = 0
    information = np.einsum("rii->ri", gram)
    return _Backtest(
        errors, predictions, recent_predictions, fit, recent_fit - fit, information, mean
    )


def _follows_recent_fit(candidate: str | int) -> bool:
    """Tell whether a candidate may move towards the recent fit, as cycles and covariates may."""
    return candidate == CYCLES or isinstance(candidate, int)


def _change_towards_recent_fit(
    regression: EffectRegression,
    backtest: _Backtest,
    weights: ndarray,
    residuals: ndarray,
    is_pooled: bool,
) -> ndarray | float:
    """Return the change (R, F) that moves the coefficients towards the recent fit.

    Each candidate goes the share of the way that best lowered the backtest's ``residuals`` (R, T).
    """
    names = candidates_of(regression.terms)
    drifting = [i for i, name in enumerate(names) if _follows_recent_fit(name)]
    if not drifting:
        return 0.0
    predictions = weights[:, drifting, None] * backtest.recent_predictions[:, drifting]
    prior = np.tile(_RECENT_FIT_PRIOR, (len(drifting), 1))
    lead = _backtest_lead(regression)
    shares = estimate_weights(residuals, predictions, lead, prior, is_pooled).weights.clip(max=1)
    changes = by_candidate(regression.terms, regression.term_of_column, backtest.recent_changes)
    return np.asarray(np.einsum("rg,rgf->rf", shares, changes[:, drifting]))


def _effects_and_sizes(
    regression: EffectRegression, coefficients: ndarray
) -> tuple[ndarray, ndarray]:
    """Return each candidate's unweighted effect (R, G, T), and its standard deviation (R, G)."""
    split = by_candidate(regression.terms, regression.term_of_column, coefficients)
    effects = split @ regression.columns
    n_earlier = regression.observed.n_earlier
    # The observed steps count. A series with none counts its last step, which gives a size of 0.
    is_counted = n_earlier[:, None] >= np.minimum(n_earlier[:, -1:, None], 0)
    return effects, effects.std(axis=2, where=is_counted)


def _is_worthwhile(
    regression: EffectRegression, errors: ndarray, residuals: ndarray, sizes: ndarray
) -> ndarray:
    """Flag the effects (R, G) that are large enough to take out of their series.

    ``errors`` and ``residuals`` (R, T) are the backtest's errors without and with the effects.
    """
    error_before = np.abs(errors).sum(axis=1)
    error_after = np.abs(residuals).sum(axis=1)
    mean_error = error_before / np.maximum((errors != 0).sum(axis=1), 1)
    is_large = sizes > _NEGLIGIBLE_SIZE * mean_error[:, None]

    # An effect that has not occurred in a series yet has no size, and keeps the panel's weight.
    is_untried = sizes == 0
    is_untried_feature = regression.block.is_untried(regression.observed.mask)
    for i, name in enumerate(candidates_of(regression.terms)):
        if isinstance(name, int):
            terms = [term for term in regression.terms if term.candidate == name]
            features = [feature for term in terms for feature in term.features]
            is_untried[:, i] |= is_untried_feature[:, features].any(axis=1)

    gains_little = error_after > (1 - _SPARSE_GAIN) * error_before
    keeps_its_zeros = is_sparse(regression.values) & gains_little
    return np.asarray((is_large | is_untried) & ~keeps_its_zeros[:, None])


def _usual_effect_and_ceiling(
    regression: EffectRegression, effect: ndarray
) -> tuple[ndarray, ndarray]:
    """Return the mean of the packed total effect (R, T), and the ceiling of the values without it.

    Both are (R,), and are measured over the latest third of the steps. They serve when effects are
    taken out of past values. Undoing a drop far below the usual effect multiplies the value, and
    its error too, so it may raise the value only to the ceiling. Where effects add, no error is
    multiplied, and the ceiling is infinite.
    """
    latest = np.s_[:, -max(effect.shape[1] // 3, 1) :]
    effect = effect[latest]
    is_observed = regression.observed.n_earlier[latest] >= 0  # It is negative in the padding.
    n_observed = is_observed.sum(axis=1)
    usual_effect = (effect * is_observed).sum(axis=1) / np.maximum(n_observed, 1)

    link = Link(regression.link.unit[:, None], regression.link.shift[:, None])
    values = regression.observed.pack(regression.values[:, None])[:, 0][latest]
    adjusted = link.add(values, -effect)
    descending = -np.sort(np.where(is_observed, -adjusted, np.inf), axis=1)
    high_quantile = descending[np.arange(len(effect)), (_CEILING_TAIL * n_observed).astype(int)]
    has_ceiling = np.isfinite(regression.link.shift) & (n_observed > 0)
    return usual_effect, np.where(has_ceiling, _CEILING_FACTOR * high_quantile, np.inf)


def _needs_season(regression: EffectRegression, is_pooled: bool) -> ndarray:
    """Flag the series (R,) whose main season a network cannot follow unaided.

    Only these have it taken out as an effect. A network needs two seasons of recent values, and
    must have seen each phase, which it may not if a shop opens on the odd Saturday.
    """
    is_observed = regression.observed.mask
    n_series, n_steps = is_observed.shape
    sp = regression.sp
    n_recent = is_observed[:, -_CONTEXT_SEASONS * sp :].sum(axis=1)
    # The season is known from the prior, or from three seasons' worth of the panel's other values.
    is_known = (not is_pooled) | (is_observed.sum() - n_recent >= 3 * sp)
    n_by_phase = is_observed[:, n_steps % sp :].reshape(n_series, -1, sp).sum(axis=1)
    n_usual = np.median(n_by_phase, axis=1, keepdims=True)
    is_rare_phase = (n_by_phase > 0) & (_RARITY * n_by_phase < n_usual)
    return np.asarray((is_known & (n_recent < 2 * sp)) | is_rare_phase.any(axis=1))


def _days_since_first(regression: EffectRegression) -> ndarray:
    """Return the days (R, T) from each series' first value to each of its packed steps."""
    observed = regression.observed
    days = observed.pack(regression.block.days[:, None])[:, 0]
    first_day = np.where(observed.n_earlier == 0, days, 0).sum(axis=1, keepdims=True)
    return np.asarray(days - first_day)
