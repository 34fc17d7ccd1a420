"""Fit the candidates to some tracks, and weigh each by its record."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.effects import candidates, record, screening
from skdelta.effects.candidates import Offer
from skdelta.effects.dates import YEAR
from skdelta.effects.problem import Problem
from skdelta.effects.regression import Variances, choose_variances, shared_mean, solve
from skdelta.effects.terms import CYCLES, DRIFT, SEASON, YEARLY, Term, design
from skdelta.effects.tracks import Tracks

# The squared z-score that a term needs. Seasons need less, as they are few and likely.
_EVIDENCE, _SEASONAL_EVIDENCE = 4.0, {SEASON: 1.0, YEARLY: 1.5, CYCLES: 2.0}
_ALWAYS_KEPT = "drift", "length"  # a month's length looks like any season, so no test can keep it
_N_REFINEMENTS, _ROUNDS_TO_REFINE = 2, 3  # a good fit slows the level, which shows more of the year
_N_STRETCHES = 7  # the last five are each forecast from all that came before
_RECENT_SEASONS = 6  # that a network's context spans
_RARE = 4  # times fewer values than usual: the latest seasons may then hold none
_NEGLIGIBLE = 0.03  # of plain history's error; a smaller effect is left in the series
_SPARSE_SHARE, _SPARSE_GAIN = 0.2, 0.03  # of zeros, which only so clear a gain is worth blurring


@dataclass(frozen=True, eq=False)
class Shared:
    """What a panel's tracks agree on, and so what serves one more."""

    terms: tuple[Term, ...]
    mean: ndarray  # (F,) of the coefficients
    variance: ndarray  # (F,)
    beliefs: ndarray  # (G, WEIGHTS) about each candidate's weight
    profile_terms: tuple[Term, ...]
    scatter: float = 0.0  # see ``record.scatter``

    @cached_property
    def candidates(self) -> list[str | int]:
        return _candidates(self.terms)

    def without(self, unwanted: Sequence[str | int], tracks: Tracks) -> "Shared":
        """Any tracks serve, to count each term's columns."""
        profile = np.zeros((len(tracks.ticks), len(design(self.profile_terms, tracks)[1])))
        owners = design(
            self.terms, tracks.with_modifiers(modifiers(self.profile_terms, profile, tracks))
        )[1]
        is_kept = np.array([term.candidate not in unwanted for term in self.terms])
        return Shared(
            tuple(term for term in self.terms if term.candidate not in unwanted),
            self.mean[is_kept[owners]],
            self.variance[is_kept[owners]],
            self.beliefs[np.array([name not in unwanted for name in self.candidates], bool)],
            self.profile_terms,
            self.scatter,
        )


class Fitted(NamedTuple):
    """Each has a row for each track."""

    unit: ndarray  # of the link
    shift: ndarray
    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G)
    doubts: ndarray  # (R, G) their variances
    sizes: ndarray  # (R, G) the deviation of each candidate's effect
    profile: ndarray  # (R, F) coefficients of the seasons, from which the modifiers come


def discover(
    tracks: Tracks, values: ndarray, offer: Offer, horizon: int, may_multiply: bool
) -> tuple[Shared, Fitted]:
    """For values (R, T). Find which terms there is evidence for, and fit them."""
    terms, profile_terms = candidates.first_terms(offer), tuple(candidates.seasons(offer))
    problem = Problem(tracks, values, terms, offer.periods[0], horizon)
    problem.choose_link(may_multiply, pools=True)
    profile = problem.coefficients[:, problem.of_terms(*profile_terms)]
    terms += screening.further_terms(problem, offer, by_season=bool(profile_terms))
    problem.extend(tracks.with_modifiers(modifiers(profile_terms, profile, tracks)), terms)

    variances = _keep_relevant(problem)
    is_likely = np.array([x != YEARLY for x in _candidates(problem.terms)], bool)[:, None]
    beliefs = np.where(is_likely, record.LIKELY, record.UNLIKELY)
    fitted, mean, beliefs, scatter = _weighed(problem, variances, None, beliefs, profile)
    # A further track may be unlike these, and the fewer they are the less they show it.
    variance = variances.own + mean**2 / len(values)
    return Shared(tuple(problem.terms), mean, variance, beliefs, profile_terms, scatter), fitted


def fit_like(
    shared: Shared, tracks: Tracks, values: ndarray, sp: int, horizon: int, may_multiply: bool
) -> Fitted:
    """Tracks that do not bear on each other."""
    plain = [term for term in shared.terms if not term.by_season]
    plain = list(dict.fromkeys([*plain, *shared.profile_terms]))
    problem = Problem(tracks, values, plain, sp, horizon)
    problem.choose_link(may_multiply, pools=False)
    profile = problem.coefficients[:, problem.of_terms(*shared.profile_terms)]
    if plain != list(shared.terms):
        tracks = tracks.with_modifiers(modifiers(shared.profile_terms, profile, tracks))
        problem.extend(tracks, list(shared.terms))
    variances = Variances(0 * shared.variance, shared.variance)
    return _weighed(problem, variances, shared.mean, shared.beliefs, profile)[0]


def modifiers(terms: tuple[Term, ...], profile: ndarray, tracks: Tracks) -> ndarray:
    """(R, n, T): the course of the day or period, and the week's.

    An effect times these can flatten them, as a holiday does.
    """
    columns, owners = design(terms, tracks)
    is_weekly = np.array([term.kind in ("week", "course") for term in terms], bool)[owners]
    parts = np.array([~is_weekly, is_weekly])
    return (profile[:, None] * parts[parts.any(axis=1)]).astype(np.float32) @ columns


def by_candidate(terms: Sequence[Term], owners: ndarray, coefficients: ndarray) -> ndarray:
    """(R, G, F): each candidate's coefficients, with 0 for the others'."""
    names = _candidates(terms)
    places = np.array([names.index(x.candidate) if x.candidate in names else -1 for x in terms])
    return np.asarray(coefficients[:, None] * (places[owners] == np.arange(len(names))[:, None]))


def _candidates(terms: Sequence[Term]) -> list[str | int]:
    """The drift is fitted only so as not to be mistaken for an effect."""
    return list(dict.fromkeys(x.candidate for x in terms if x.candidate != DRIFT))


def _keep_relevant(problem: Problem) -> Variances:
    """Drop the terms that lack evidence, and give the prior of those that are left."""
    # The more columns of X there are, the better the best of them looks by chance.
    columns = {x.candidate for x in problem.terms if isinstance(x.candidate, int)}
    by_name: dict = _SEASONAL_EVIDENCE | {x: _EVIDENCE + 2 * np.log(len(columns)) for x in columns}
    needed = [
        by_name.get(x.candidate, _EVIDENCE) * (x.kind not in _ALWAYS_KEPT) for x in problem.terms
    ]
    owners, evidence = problem.owners, np.array(needed)[problem.owners]
    for _ in range(_N_REFINEMENTS):
        problem.refine(
            choose_variances(*problem.evidence(), owners, evidence.clip(max=1), _ROUNDS_TO_REFINE)
        )
    gram, moment = problem.evidence()
    variances = choose_variances(gram, moment, owners, evidence)
    found = solve(gram, moment, shared_mean(gram, moment, variances), variances.own, owners)
    return variances.pick(problem.keep(found.any(axis=0) | (owners == 0)))


def _weighed(
    problem: Problem, variances: Variances, mean: ndarray | None, beliefs: ndarray, profile: ndarray
) -> tuple[Fitted, ndarray, ndarray, float]:
    """With the panel's mean, record and scatter. Given a ``mean``, no track bears on another."""
    names, observed, lead = _candidates(problem.terms), problem.observed, problem.leads[1]
    coefficients, center, errors, gains = _hindcast(problem, variances, mean)
    if YEARLY in names:  # within the first year it would be judged as a trend
        gains[:, names.index(YEARLY)] *= _days_since_first(problem) >= YEAR
    weights, doubts, beliefs = record.weigh(errors, gains, lead, beliefs, pools=mean is None)

    effects = by_candidate(problem.terms, problem.owners, coefficients) @ problem.columns
    sizes = effects.std(
        axis=2, where=observed.age[:, None] >= np.minimum(observed.age[:, -1:, None], 0)
    )
    before = np.abs(errors).sum(axis=1)
    after = np.abs(errors - np.einsum("rg,rgt->rt", weights, gains)).sum(axis=1)
    is_sparse = (problem.values == 0).sum(axis=1) > _SPARSE_SHARE * observed.mask.sum(axis=1)
    weights *= ~(is_sparse & (after > (1 - _SPARSE_GAIN) * before))[:, None]
    usual = before / np.maximum((errors != 0).sum(axis=1), 1)
    # An effect that a track has not met yet has no size, and is the panel's to judge.
    weights *= (weights * sizes > _NEGLIGIBLE * usual[:, None]) | (sizes == 0)
    if SEASON in names:  # a network follows it unaided, once it has seen it twice lately
        recent = observed.mask[:, -_RECENT_SEASONS * problem.sp :].sum(axis=1)
        is_known = (mean is not None) | (observed.mask.sum() - recent >= 3 * problem.sp)
        weights[:, names.index(SEASON)] = (is_known & (recent < 2 * problem.sp)) | _has_rare_phase(
            problem
        )
    fitted = Fitted(*problem.link, coefficients, weights, doubts * (weights > 0), sizes, profile)
    is_covariate = np.array([isinstance(name, int) for name in names], bool)
    if mean is not None or not is_covariate.any():
        return fitted, center, beliefs, 0.0
    # The noise of a small count grows with its mean anyway, which must not be counted twice.
    has_no_zeros = ~(problem.values == 0).any(axis=1)
    left = (errors - np.einsum("rg,rgt->rt", weights, gains)) * (errors != 0)
    foretold = np.einsum("rg,rgt->rt", weights * is_covariate, gains)
    return fitted, center, beliefs, record.scatter(left[has_no_zeros], foretold[has_no_zeros])


def _hindcast(
    problem: Problem, variances: Variances, mean: ndarray | None
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Fit on ever more of the history, and forecast the stretch after each.

    Gives the last fit and its mean, plain history's errors (R, T), and what each candidate
    foretold of them (R, G, T).
    """
    errors, foretold = (
        problem.missed(x, problem.leads[1]) for x in (problem.target, problem.columns)
    )
    n_tracks, _, n_steps = errors.shape
    edges = np.linspace(0, n_steps, _N_STRETCHES + 1).astype(int)[2:]
    gains = np.zeros((n_tracks, len(_candidates(problem.terms)), n_steps), np.float32)
    gram, moment = problem.evidence(np.s_[: edges[0]])
    for first, stop in pairwise([*edges, n_steps]):
        center = shared_mean(gram, moment, variances) if mean is None else mean
        found = solve(gram, moment, center, variances.own, problem.owners).astype(np.float32)
        parts = by_candidate(problem.terms, problem.owners, found)
        gains[..., first:stop] = parts @ foretold[..., first:stop]
        more = problem.evidence(np.s_[first:stop])
        gram, moment = gram + more[0], moment + more[1]
    errors[..., : edges[0]] = 0
    return found, center, errors[:, 0], gains


def _has_rare_phase(problem: Problem) -> ndarray:
    """(R,): whether a step of the season has had values, but seldom, as an odd Saturday has."""
    seen, sp = problem.observed.mask, problem.sp
    counts = seen[:, seen.shape[1] % sp :].reshape(len(seen), -1, sp).sum(axis=1)
    return np.asarray(
        ((counts > 0) & (_RARE * counts < np.median(counts, axis=1, keepdims=True))).any(axis=1)
    )


def _days_since_first(problem: Problem) -> ndarray:
    """(R, T)."""
    tracks, observed = problem.tracks, problem.observed
    time = observed.pack(tracks.spread_out([tracks.dates.time]))[:, 0]  # type: ignore[union-attr]
    return np.asarray(time - np.where(observed.age == 0, time, 0).sum(axis=1, keepdims=True))
