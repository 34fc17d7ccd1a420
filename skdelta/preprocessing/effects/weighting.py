"""Weigh each candidate by how much it lowered the error in a rolling-origin backtest.

A candidate is a group of regression terms with one weight: a season, the holidays, or a column of
X, whose name is its integer position. The forecast to beat is simple exponential smoothing.

Effects change: a weekend's hours shift with the seasons, and a price matters more than it did. So
there is also a fit that favours the latest rows, and the backtest says how far to follow it.

Shapes: R tracks (a track is one column of one series), T steps, F regression columns and G
candidates. Steps are packed: a track's observed values are moved to the end, with no gaps.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects import backtest_errors as record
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

_N_STRETCHES = 7  # the last five are each forecast from all that came before
_DISCOUNT = 0.4  # of the recent fit's evidence, for each stretch that has passed since
_DRIFT_VARIANCE = 0.25  # of a coefficient around its long-run value, as a share of its square
_RECENT_FIT_PRIOR = np.array([0.4, 0.2, 0.15, 0.1, 0.15, 1e-9])  # over ``record.WEIGHTS``
_RECENT_SEASONS = 6  # that a network's context spans
_RARE = 4  # times fewer values than usual: the latest seasons may then hold none
_NEGLIGIBLE = 0.03  # of the smoothing's mean error; a smaller effect is left in the series
_HIGH_SHARE, _HEADROOM = 0.05, 1.2  # the ceiling is 1.2 times the 95th percentile
# Taking effects out turns exact zeros into other values. So a track with over this share of zeros
# gets effects only if they lower its backtest error by this share.
_SPARSE_SHARE, _SPARSE_GAIN = 0.2, 0.03


class Prior(NamedTuple):
    """What is believed before a track's own rows are read."""

    variances: Variances
    mean: ndarray | None  # (F,); None if the tracks are to learn it, and the beliefs, together
    beliefs: ndarray  # (G, WEIGHTS) each candidate's probability of each of ``record.WEIGHTS``
    bounds: Bounds


class Weighted(NamedTuple):
    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G)
    weight_variances: ndarray  # (R, G)
    sizes: ndarray  # (R, G) the standard deviation of each candidate's effect
    usual_effect: ndarray  # (R,) the mean of the weighted effects' sum
    ceiling: ndarray  # (R,) seldom exceeded once effects are taken out; infinite if they add
    information: ndarray  # (R, F) the diagonal of X'X over the variance of the noise
    mean: ndarray  # (F,) of the coefficients
    beliefs: ndarray  # (G, WEIGHTS) after these tracks' backtests
    scatter: float  # see ``record.scatter``


class _Backtest(NamedTuple):
    errors: ndarray  # (R, T) of exponential smoothing alone; 0 where nothing was forecast
    predictions: ndarray  # (R, G, T) each candidate's out-of-sample prediction of those errors
    recent_predictions: ndarray  # (R, G, T) what the recent fit would have added to that
    coefficients: ndarray  # (R, F) from all the rows
    recent_changes: ndarray  # (R, F) from those coefficients to the recent fit's
    information: ndarray
    mean: ndarray


def fit_and_weigh(problem: EffectRegression, prior: Prior) -> Weighted:
    """Fit the problem's terms, and give each candidate the weight that its backtest supports."""
    # The backtest forecasts ``lead`` steps ahead, which is a little under half the horizon.
    names, lead, is_pooled = candidates_of(problem.terms), problem.leads[1], prior.mean is None
    backtest = _backtest(problem, prior)
    errors, predictions = backtest.errors, backtest.predictions
    if YEARLY in names:  # within the first year it would be judged as a trend
        predictions[:, names.index(YEARLY)] *= _days_since_first(problem) >= YEAR
    weights, weight_variances, beliefs = record.weigh(
        errors, predictions, lead, prior.beliefs, is_pooled
    )
    remaining = (errors - np.einsum("rg,rgt->rt", weights, predictions)) * (errors != 0)
    coefficients = backtest.coefficients + _recent_part(
        problem, backtest, weights, remaining, is_pooled
    )
    coefficients = coefficients.clip(*prior.bounds).astype(np.float32)

    # A covariate may go on acting for longer than one-step errors show. A date's weight is above 1
    # only because the backtest's early fits had seen few years, which the final fit makes up for.
    is_covariate = np.array([isinstance(name, int) for name in names], bool)
    weights = np.where(is_covariate, weights, weights.clip(max=1))
    effects = by_candidate(problem.terms, problem.owners, coefficients) @ problem.columns
    age = problem.observed.age
    sizes = effects.std(axis=2, where=age[:, None] >= np.minimum(age[:, -1:, None], 0))
    weights *= _is_worthwhile(problem, errors, remaining, weights * sizes)
    if SEASON in names:  # its weight is 0 or 1 whatever the backtest says: see ``_needs_season``
        weights[:, names.index(SEASON)] = _needs_season(problem, is_pooled)

    scatter = 0.0
    if is_pooled and is_covariate.any():
        # The noise of a small count grows with its mean anyway, which must not be counted twice.
        has_no_zeros = ~(problem.values == 0).any(axis=1)
        covariate_lift = np.einsum("rg,rgt->rt", weights * is_covariate, predictions)
        scatter = record.scatter(remaining[has_no_zeros], covariate_lift[has_no_zeros])
    return Weighted(
        coefficients,
        weights,
        weight_variances * (weights > 0),
        sizes,
        *_usual_effect_and_ceiling(problem, np.einsum("rg,rgt->rt", weights, effects)),
        backtest.information,
        backtest.mean,
        beliefs,
        scatter,
    )


def is_sparse(values: ndarray) -> ndarray:
    """Flag the tracks (R, T) that are often 0."""
    return np.asarray((values == 0).sum(axis=1) > _SPARSE_SHARE * (~np.isnan(values)).sum(axis=1))


def _backtest(problem: EffectRegression, prior: Prior) -> _Backtest:
    """Fit on an expanding window, and forecast the stretch of steps that follows each fit."""
    terms, owners, variances = problem.terms, problem.owners, prior.variances
    errors = problem.missed(problem.target, problem.leads[1])[:, 0]
    column_errors = problem.missed_columns(problem.leads[1])
    n_tracks, n_steps = errors.shape
    edges = np.linspace(0, n_steps, _N_STRETCHES + 1).astype(int)[2:]
    predictions = np.zeros((2, n_tracks, len(candidates_of(terms)), n_steps), np.float32)
    # The latest rows alone say too little of what comes round but once a year.
    may_drift = np.array([x.candidate not in (YEARLY, DATES, HOLIDAYS) for x in terms])[owners]
    has_recent_fit = any(_follows_recent_fit(term.candidate) for term in terms)

    gram, moment = recent_gram, recent_moment = problem.evidence(np.s_[: edges[0]])
    # The last stretch is empty, so the last pass only fits all the rows.
    for first, stop in pairwise([*edges, n_steps]):
        mean = shared_mean(gram, moment, variances) if prior.mean is None else prior.mean
        fit = recent_fit = solve_within(prior.bounds, gram, moment, mean, variances.own, owners)
        if has_recent_fit:
            drift = may_drift * _DRIFT_VARIANCE * (variances.own + term_means(fit**2, owners))
            recent_fit = ridge(recent_gram, recent_moment, fit, drift)
        for part, coefficients in zip(predictions, (fit, recent_fit - fit), strict=True):
            coefficients_by_candidate = by_candidate(terms, owners, coefficients.astype(np.float32))
            part[..., first:stop] = coefficients_by_candidate @ column_errors[..., first:stop]
        new_gram, new_moment = problem.evidence(np.s_[first:stop])
        gram, moment = gram + new_gram, moment + new_moment
        recent_gram = _DISCOUNT * recent_gram + new_gram
        recent_moment = _DISCOUNT * recent_moment + new_moment
    errors[:, : edges[0]] = 0
    information = np.einsum("rii->ri", gram)
    return _Backtest(
        errors, predictions[0], predictions[1], fit, recent_fit - fit, information, mean
    )


def _follows_recent_fit(candidate: str | int) -> bool:
    return candidate == CYCLES or isinstance(candidate, int)


def _recent_part(
    problem: EffectRegression,
    backtest: _Backtest,
    weights: ndarray,
    remaining: ndarray,
    is_pooled: bool,
) -> ndarray | float:
    """Give the change (R, F) that moves the coefficients towards the recent fit.

    Each candidate goes the share of the way that best lowered the ``remaining`` backtest errors.
    """
    names = candidates_of(problem.terms)
    if not (drifting := [i for i, name in enumerate(names) if _follows_recent_fit(name)]):
        return 0.0
    predictions = weights[:, drifting, None] * backtest.recent_predictions[:, drifting]
    beliefs = np.tile(_RECENT_FIT_PRIOR, (len(drifting), 1))
    shares = record.weigh(
        remaining, predictions, problem.leads[1], beliefs, is_pooled
    ).weights.clip(max=1)
    changes = by_candidate(problem.terms, problem.owners, backtest.recent_changes)[:, drifting]
    return np.asarray(np.einsum("rg,rgf->rf", shares, changes))


def _is_worthwhile(
    problem: EffectRegression, errors: ndarray, remaining: ndarray, sizes: ndarray
) -> ndarray:
    """Flag the effects (R, G) that are large enough to take out of their series."""
    error_before, error_after = np.abs(errors).sum(axis=1), np.abs(remaining).sum(axis=1)
    usual_error = error_before / np.maximum((errors != 0).sum(axis=1), 1)
    is_large = sizes > _NEGLIGIBLE * usual_error[:, None]
    # An effect that a track has not met yet has no size, and is the panel's to judge.
    is_untried = sizes == 0
    untried_features = problem.tracks.is_untried(problem.observed.mask)
    for i, name in enumerate(candidates_of(problem.terms)):
        if isinstance(name, int):
            features = [
                x for term in problem.terms if term.candidate == name for x in term.features
            ]
            is_untried[:, i] |= untried_features[:, features].any(axis=1)
    blurs_zeros = is_sparse(problem.values) & (error_after > (1 - _SPARSE_GAIN) * error_before)
    return np.asarray((is_large | is_untried) & ~blurs_zeros[:, None])


def _usual_effect_and_ceiling(
    problem: EffectRegression, effect: ndarray
) -> tuple[ndarray, ndarray]:
    """Give the mean of the packed total effect (R, T), and the ceiling of the values without it.

    Both are (R,), and are measured over the latest third of the rows.
    """
    latest = np.s_[:, -max(effect.shape[1] // 3, 1) :]
    effect, is_seen = effect[latest], problem.observed.age[latest] >= 0
    n_seen, link = is_seen.sum(axis=1), Link(*(x[:, None] for x in problem.link))
    adjusted = link.add(problem.observed.pack(problem.values[:, None])[:, 0][latest], -effect)
    descending = -np.sort(np.where(is_seen, -adjusted, np.inf), axis=1)
    high = descending[np.arange(len(effect)), (_HIGH_SHARE * n_seen).astype(int)]
    multiplies = np.isfinite(problem.link.shift) & (n_seen > 0)
    usual = (effect * is_seen).sum(axis=1) / np.maximum(n_seen, 1)
    return usual, np.where(multiplies, _HEADROOM * high, np.inf)


def _needs_season(problem: EffectRegression, is_pooled: bool) -> ndarray:
    """Flag the tracks (R,) whose main season a network cannot follow unaided.

    Only these have it taken out as an effect. A network needs two seasons of recent values, and
    must have seen each step of the season, which it may not if a shop opens on the odd Saturday.
    """
    is_seen, sp = problem.observed.mask, problem.sp
    n_recent = is_seen[:, -_RECENT_SEASONS * sp :].sum(axis=1)
    # The season is known from the prior, or from three seasons' worth of the panel's other rows.
    is_known = (not is_pooled) | (is_seen.sum() - n_recent >= 3 * sp)
    counts = is_seen[:, is_seen.shape[1] % sp :].reshape(len(is_seen), -1, sp).sum(axis=1)
    is_rare = (counts > 0) & (_RARE * counts < np.median(counts, axis=1, keepdims=True))
    return np.asarray((is_known & (n_recent < 2 * sp)) | is_rare.any(axis=1))


def _days_since_first(problem: EffectRegression) -> ndarray:
    """Give the days (R, T) from each track's first value to each of its packed steps."""
    observed = problem.observed
    days = observed.pack(problem.tracks.days[:, None])[:, 0]
    return np.asarray(days - np.where(observed.age == 0, days, 0).sum(axis=1, keepdims=True))
