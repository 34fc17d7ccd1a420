"""Weigh each candidate by how much it lowered the error in a rolling-origin backtest.

Effects change: a weekend's hours shift with the seasons, and a price matters more than it did. So
there is also a fit that favours the latest rows, and the backtest says how far to follow it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.effects import record
from skdelta.effects.dates import YEAR
from skdelta.effects.link import Link
from skdelta.effects.problem import Problem
from skdelta.effects.regression import Variances, ridge, shared_mean, term_means
from skdelta.effects.signs import Bounds, solve_within
from skdelta.effects.terms import (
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
_NEGLIGIBLE = 0.03  # of plain history's error; a smaller effect is left in the series
_HIGH_SHARE, _HEADROOM = 0.05, 1.2  # the ceiling is so many times what that share exceeds
_SPARSE_SHARE, _SPARSE_GAIN = 0.2, 0.03  # of zeros, which only so clear a gain is worth blurring


class Prior(NamedTuple):
    """What is believed before a track's own rows are read."""

    variances: Variances
    mean: ndarray | None  # (F,); None if the tracks are to learn it, and the beliefs, together
    beliefs: ndarray  # (G, WEIGHTS) about each candidate's weight
    bounds: Bounds


class Weighted(NamedTuple):
    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G)
    weight_variances: ndarray  # (R, G)
    sizes: ndarray  # (R, G) the standard deviation of each candidate's effect
    usual_effect: ndarray  # (R,) the mean of the weighted effects' sum
    ceiling: ndarray  # (R,) a value that the track seldom exceeds without its effects
    information: ndarray  # (R, F) the diagonal of X'X over the variance of the noise
    mean: ndarray  # (F,) of the coefficients
    beliefs: ndarray  # (G, WEIGHTS) after these tracks' backtests
    scatter: float  # see ``record.scatter``


class _Backtest(NamedTuple):
    errors: ndarray  # (R, T) of plain history; 0 where nothing was forecast
    gains: ndarray  # (R, G, T) the part of those errors that each candidate foretold
    recent_gains: ndarray  # (R, G, T) what the recent fit would have added to that
    coefficients: ndarray  # (R, F) from all the rows
    recent_changes: ndarray  # (R, F) from those coefficients to the recent fit's
    information: ndarray
    mean: ndarray


def fit_and_weigh(problem: Problem, prior: Prior) -> Weighted:
    """Fit the problem's terms, and give each candidate the weight that its backtest supports."""
    names, lead, pools = candidates_of(problem.terms), problem.leads[1], prior.mean is None
    backtest = _backtest(problem, prior)
    errors, gains = backtest.errors, backtest.gains
    if YEARLY in names:  # within the first year it would be judged as a trend
        gains[:, names.index(YEARLY)] *= _days_since_first(problem) >= YEAR
    weights, weight_variances, beliefs = record.weigh(errors, gains, lead, prior.beliefs, pools)
    remaining = (errors - np.einsum("rg,rgt->rt", weights, gains)) * (errors != 0)
    coefficients = backtest.coefficients + _recent_part(
        problem, backtest, weights, remaining, pools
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
    if SEASON in names:
        weights[:, names.index(SEASON)] = _needs_season(problem, pools)

    scatter = 0.0
    if pools and is_covariate.any():
        # The noise of a small count grows with its mean anyway, which must not be counted twice.
        has_no_zeros = ~(problem.values == 0).any(axis=1)
        foretold = np.einsum("rg,rgt->rt", weights * is_covariate, gains)
        scatter = record.scatter(remaining[has_no_zeros], foretold[has_no_zeros])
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


def _backtest(problem: Problem, prior: Prior) -> _Backtest:
    """Fit on ever more of the history, and forecast the stretch after each."""
    terms, owners, variances = problem.terms, problem.owners, prior.variances
    errors = problem.missed(problem.target, problem.leads[1])[:, 0]
    column_errors = problem.missed_columns(problem.leads[1])
    n_tracks, n_steps = errors.shape
    edges = np.linspace(0, n_steps, _N_STRETCHES + 1).astype(int)[2:]
    gains = np.zeros((2, n_tracks, len(candidates_of(terms)), n_steps), np.float32)
    # The latest rows alone say too little of what comes round but once a year.
    may_drift = np.array([x.candidate not in (YEARLY, DATES, HOLIDAYS) for x in terms])[owners]
    has_recent_fit = any(_follows_recent_fit(term.candidate) for term in terms)

    gram, moment = recent_gram, recent_moment = problem.evidence(np.s_[: edges[0]])
    for first, stop in pairwise([*edges, n_steps]):
        mean = shared_mean(gram, moment, variances) if prior.mean is None else prior.mean
        fit = recent_fit = solve_within(prior.bounds, gram, moment, mean, variances.own, owners)
        if has_recent_fit:
            drift = may_drift * _DRIFT_VARIANCE * (variances.own + term_means(fit**2, owners))
            recent_fit = ridge(recent_gram, recent_moment, fit, drift)
        for part, coefficients in zip(gains, (fit, recent_fit - fit), strict=True):
            each = by_candidate(terms, owners, coefficients.astype(np.float32))
            part[..., first:stop] = each @ column_errors[..., first:stop]
        new_gram, new_moment = problem.evidence(np.s_[first:stop])
        gram, moment = gram + new_gram, moment + new_moment
        recent_gram = _DISCOUNT * recent_gram + new_gram
        recent_moment = _DISCOUNT * recent_moment + new_moment
    errors[:, : edges[0]] = 0
    information = np.einsum("rii->ri", gram)
    return _Backtest(errors, gains[0], gains[1], fit, recent_fit - fit, information, mean)


def _follows_recent_fit(candidate: str | int) -> bool:
    return candidate == CYCLES or isinstance(candidate, int)


def _recent_part(
    problem: Problem, backtest: _Backtest, weights: ndarray, remaining: ndarray, pools: bool
) -> ndarray | float:
    """Give as much (R, F) of the way to the recent fit as lowered the ``remaining`` errors."""
    names = candidates_of(problem.terms)
    if not (drifting := [i for i, name in enumerate(names) if _follows_recent_fit(name)]):
        return 0.0
    gains = weights[:, drifting, None] * backtest.recent_gains[:, drifting]
    beliefs = np.tile(_RECENT_FIT_PRIOR, (len(drifting), 1))
    shares = record.weigh(remaining, gains, problem.leads[1], beliefs, pools).weights.clip(max=1)
    changes = by_candidate(problem.terms, problem.owners, backtest.recent_changes)[:, drifting]
    return np.asarray(np.einsum("rg,rgf->rf", shares, changes))


def _is_worthwhile(
    problem: Problem, errors: ndarray, remaining: ndarray, sizes: ndarray
) -> ndarray:
    """Flag the effects (R, G) that are large enough to take out of their series."""
    before, after = np.abs(errors).sum(axis=1), np.abs(remaining).sum(axis=1)
    usual_error = before / np.maximum((errors != 0).sum(axis=1), 1)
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
    blurs_zeros = is_sparse(problem.values) & (after > (1 - _SPARSE_GAIN) * before)
    return np.asarray((is_large | is_untried) & ~blurs_zeros[:, None])


def _usual_effect_and_ceiling(problem: Problem, effect: ndarray) -> tuple[ndarray, ndarray]:
    """Measure both over the latest third of the rows, from the packed total effect (R, T)."""
    latest = np.s_[:, -max(effect.shape[1] // 3, 1) :]
    effect, is_seen = effect[latest], problem.observed.age[latest] >= 0
    n_seen, link = is_seen.sum(axis=1), Link(*(x[:, None] for x in problem.link))
    adjusted = link.add(problem.observed.pack(problem.values[:, None])[:, 0][latest], -effect)
    descending = -np.sort(np.where(is_seen, -adjusted, np.inf), axis=1)
    high = descending[np.arange(len(effect)), (_HIGH_SHARE * n_seen).astype(int)]
    multiplies = np.isfinite(problem.link.shift) & (n_seen > 0)
    usual = (effect * is_seen).sum(axis=1) / np.maximum(n_seen, 1)
    return usual, np.where(multiplies, _HEADROOM * high, np.inf)


def _needs_season(problem: Problem, pools: bool) -> ndarray:
    """Flag the tracks (R,) whose main season a network cannot follow unaided.

    It must have seen the season twice lately, and must have seen each step of it, which it may not
    have if a shop opens only on the odd Saturday.
    """
    is_seen, sp = problem.observed.mask, problem.sp
    n_recent = is_seen[:, -_RECENT_SEASONS * sp :].sum(axis=1)
    is_known = (not pools) | (is_seen.sum() - n_recent >= 3 * sp)
    counts = is_seen[:, is_seen.shape[1] % sp :].reshape(len(is_seen), -1, sp).sum(axis=1)
    is_rare = (counts > 0) & (_RARE * counts < np.median(counts, axis=1, keepdims=True))
    return np.asarray((is_known & (n_recent < 2 * sp)) | is_rare.any(axis=1))


def _days_since_first(problem: Problem) -> ndarray:
    """Give the days (R, T) from each track's first value to each of its packed steps."""
    observed = problem.observed
    days = observed.pack(problem.tracks.days[:, None])[:, 0]
    return np.asarray(days - np.where(observed.age == 0, days, 0).sum(axis=1, keepdims=True))
