"""Choose the terms that some tracks bear out and fit them, or fit terms that others have shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects import backtest_errors as record
from skdelta.preprocessing.effects import candidates, screening
from skdelta.preprocessing.effects.candidates import Offer
from skdelta.preprocessing.effects.drops import columns_of_drops, in_proportion
from skdelta.preprocessing.effects.effect_regression import EffectRegression
from skdelta.preprocessing.effects.excursions import MOST_ONE_OFFS, is_within, one_off_excursions
from skdelta.preprocessing.effects.regression import Variances, choose_variances, shared_mean, solve
from skdelta.preprocessing.effects.series import Tracks, TypicalVariation
from skdelta.preprocessing.effects.signs import coefficient_bounds, is_allowed
from skdelta.preprocessing.effects.terms import (
    CYCLES,
    DRIFT,
    SEASON,
    YEARLY,
    Term,
    candidates_of,
    design,
)
from skdelta.preprocessing.effects.weighting import Prior, Weighted, fit_and_weigh

# The squared z-score that a term needs. Seasons need less, as they are few and likely.
_EVIDENCE, _SEASONAL_EVIDENCE = 4.0, {SEASON: 1.0, YEARLY: 1.5, CYCLES: 2.0}
_ALWAYS_KEPT = "drift", "length"  # a month's length looks like any season, so no test can keep it
_N_REFINEMENTS, _ROUNDS_TO_REFINE = 2, 3  # a good fit slows the level, which shows more of the year


class Settings(NamedTuple):
    """What the user and the layout have settled."""

    sp: int
    horizon: int
    may_multiply: bool
    signs: tuple[int, ...]  # of each encoded covariate; empty if none has one


@dataclass(frozen=True, eq=False)
class Shared:
    """What a panel's tracks agree on, and so what serves one more."""

    terms: tuple[Term, ...]
    mean: ndarray  # (F,) of the coefficients
    variance: ndarray  # (F,)
    beliefs: ndarray  # (G, WEIGHTS) about each candidate's weight
    profile_terms: tuple[Term, ...]
    scatter: float = 0.0  # see ``record.scatter``
    link_support: ndarray | float = 0.0  # the tracks' mean log-likelihood of each of ``SHIFTS``
    variation: TypicalVariation | None = None  # of the covariates

    @cached_property
    def candidates(self) -> list[str | int]:
        return candidates_of(self.terms)

    def without(self, unwanted: Sequence[str | int], tracks: Tracks) -> "Shared":
        """Drop some candidates. Any tracks serve, to count each term's columns."""
        is_kept = np.array([term.candidate not in unwanted for term in self.terms])
        is_kept_column = is_kept[self._owners(tracks)]
        return replace(
            self,
            terms=tuple(term for term in self.terms if term.candidate not in unwanted),
            mean=self.mean[is_kept_column],
            variance=self.variance[is_kept_column],
            beliefs=self.beliefs[np.array([x not in unwanted for x in self.candidates], bool)],
        )

    def including(self, rare: "Shared", tracks: Tracks) -> "Shared":
        """Append the terms that only a few other tracks have shown. Their prior mean is 0."""
        rare_owners = rare._owners(tracks)
        mean_squares = np.bincount(rare_owners, rare.variance + rare.mean**2)
        variance_of = dict(zip(rare.terms, mean_squares / np.bincount(rare_owners), strict=True))
        beliefs_of = dict(zip(rare.candidates, rare.beliefs, strict=True))
        new_terms = [term for term in rare.terms if term not in self.terms]
        wider = replace(self, terms=(*self.terms, *new_terms))
        new_variances = [
            variance_of[wider.terms[i]] for i in wider._owners(tracks)[len(self.mean) :]
        ]
        new_beliefs = [beliefs_of[name] for name in wider.candidates[len(self.candidates) :]]
        return replace(
            wider,
            mean=np.pad(self.mean, (0, len(new_variances))),
            variance=np.append(self.variance, new_variances),
            beliefs=np.vstack([self.beliefs, *new_beliefs]),
        )

    def _owners(self, tracks: Tracks) -> ndarray:
        """Give the number (F,) of each column's term."""
        profile = np.zeros((len(tracks.ticks), len(design(self.profile_terms, tracks)[1])))
        tracks = tracks.with_modifiers(modifiers(self.profile_terms, profile, tracks))
        return design(self.terms, tracks)[1]


class Fitted(NamedTuple):
    """Each has a row for each track."""

    unit: ndarray  # of the link
    shift: ndarray
    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G)
    doubts: ndarray  # (R, G) their variances
    sizes: ndarray  # (R, G) the deviation of each candidate's effect
    profile: ndarray  # (R, F) coefficients of the seasons, from which the modifiers come
    error_variances: ndarray = np.zeros((0, 0))  # (R, F) of each coefficient, given the others
    one_offs: ndarray = np.zeros(0)  # (R, n, 2) ticks: see ``one_off_excursions``
    usual_effect: ndarray = np.zeros(0)  # (R,) see ``Weighted`` for this and the next
    ceiling: ndarray = np.zeros(0)


def discover(
    tracks: Tracks, values: ndarray, offer: Offer, settings: Settings
) -> tuple[Shared, Fitted]:
    """Find which terms there is evidence for in values (R, T), and fit all tracks at once."""
    terms, profile_terms = candidates.first_terms(offer), tuple(candidates.seasons(offer))
    problem, one_offs = _first_fit(tracks, values, terms, settings, None)
    if cycles := screening.cycle_terms(problem, offer):
        # The level had taken the cycle for its own moves, and its jumps for outliers.
        terms += cycles
        problem, one_offs = _first_fit(tracks, values, terms, settings, None)
    profile = problem.coefficients[:, problem.of_terms(*profile_terms)]
    further = screening.further_terms(problem, offer, by_season=bool(profile_terms))
    terms += [term for term in further if is_allowed(term, settings.signs)]
    problem.extend(tracks.with_modifiers(modifiers(profile_terms, profile, tracks)), terms)

    variances = _keep_relevant(problem)
    is_likely = np.array([x != YEARLY for x in candidates_of(problem.terms)], bool)[:, None]
    beliefs = np.where(is_likely, record.LIKELY, record.UNLIKELY)
    bounds = coefficient_bounds(problem.terms, problem.owners, settings.signs)
    weighted = fit_and_weigh(problem, Prior(variances, None, beliefs, bounds))
    # A further track may be unlike those that showed an effect, and the fewer they are the less
    # they show by how much.
    n_informed = np.maximum((weighted.information > 1e-6).sum(axis=0), 1)
    variance = variances.own + weighted.mean**2 / n_informed
    shared = Shared(
        tuple(problem.terms),
        weighted.mean,
        variance,
        weighted.beliefs,
        profile_terms,
        weighted.scatter,
        problem.link_support,
    )
    return shared, _fitted(problem, weighted, profile, variance, one_offs)


def fit_like(
    shared: Shared, tracks: Tracks, values: ndarray, settings: Settings
) -> tuple[Fitted, EffectRegression]:
    """Fit the shared terms to tracks that do not bear on each other."""
    plain = [term for term in shared.terms if not term.by_season]
    plain = list(dict.fromkeys([*plain, *shared.profile_terms]))
    problem, one_offs = _first_fit(tracks, values, plain, settings, shared.link_support)
    profile = problem.coefficients[:, problem.of_terms(*shared.profile_terms)]
    if plain != list(shared.terms):
        tracks = tracks.with_modifiers(modifiers(shared.profile_terms, profile, tracks))
        problem.extend(tracks, list(shared.terms))
    bounds = coefficient_bounds(problem.terms, problem.owners, settings.signs)
    variances = Variances(0 * shared.variance, shared.variance)
    weighted = fit_and_weigh(problem, Prior(variances, shared.mean, shared.beliefs, bounds))
    problem.coefficients = weighted.coefficients
    return _fitted(problem, weighted, profile, shared.variance, one_offs), problem


def modifiers(terms: tuple[Term, ...], profile: ndarray, tracks: Tracks) -> ndarray:
    """(R, n, T): the course of the day or period, and the week's.

    An effect times these can flatten them, as a holiday does.
    """
    columns, owners = design(terms, tracks)
    is_weekly = np.array([term.kind in ("week", "week waves", "course") for term in terms], bool)[
        owners
    ]
    parts = np.array([~is_weekly, is_weekly])
    return (profile[:, None] * parts[parts.any(axis=1)]).astype(np.float32) @ columns


def _first_fit(
    tracks: Tracks,
    values: ndarray,
    terms: list[Term],
    settings: Settings,
    link_support: ndarray | float | None,
) -> tuple[EffectRegression, ndarray]:
    """Choose each track's link and smoothing rate, and give the one-offs that were left out."""

    def fitted_to(values: ndarray) -> EffectRegression:
        problem = EffectRegression(tracks, values, terms, settings.sp, settings.horizon)
        problem.choose_link(settings.may_multiply, link_support)
        return problem

    problem = fitted_to(values)
    if not any(term.candidate == YEARLY for term in terms):
        return problem, np.zeros((len(values), MOST_ONE_OFFS, 2), np.int64)
    is_slow = np.array([term.candidate in (DRIFT, YEARLY) for term in terms])[problem.owners]
    levels = problem.target - (problem.coefficients * ~is_slow)[:, None] @ problem.columns
    spans = one_off_excursions(values, problem.observed.unpack(levels[:, 0]), tracks.days)
    if spans.any():
        spans += tracks.ticks[:, :1, None]
        problem = fitted_to(np.where(is_within(spans, tracks.ticks), np.nan, values))
    return problem, spans


def _fitted(
    problem: EffectRegression,
    weighted: Weighted,
    profile: ndarray,
    variance: ndarray,
    one_offs: ndarray,
) -> Fitted:
    error_variances = (variance / (1 + variance * weighted.information)).astype(np.float32)
    return Fitted(
        problem.link.unit,
        problem.link.shift,
        in_proportion(problem, weighted.coefficients),
        weighted.weights,
        weighted.weight_variances,
        weighted.sizes,
        profile,
        error_variances,
        one_offs,
        weighted.usual_effect,
        weighted.ceiling,
    )


def _keep_relevant(problem: EffectRegression) -> Variances:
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
    mean = shared_mean(gram, moment, variances)
    coefficients = solve(gram, moment, mean, variances.own, owners)
    is_live = coefficients.any(axis=0) | (owners == 0)
    is_live[columns_of_drops(problem, coefficients)] = True
    return variances.pick(problem.keep(is_live))
