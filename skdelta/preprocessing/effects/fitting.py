"""Choose the terms that a block of series supports and fit them, or fit terms chosen before.

``discover`` runs the five steps that the package's docstring lists, and returns both the fit and
what the series have in common. ``fit_like`` uses the latter as a fixed prior for other series.

Shapes: R series, T steps, F regression columns, G candidates and W possible weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects import candidates, screening
from skdelta.preprocessing.effects.backtest_errors import LIKELY, UNLIKELY
from skdelta.preprocessing.effects.candidates import BlockFacts
from skdelta.preprocessing.effects.drops import columns_of_drops, with_proportional_drops
from skdelta.preprocessing.effects.effect_regression import EffectRegression
from skdelta.preprocessing.effects.excursions import MOST_ONE_OFFS, is_within, one_off_excursions
from skdelta.preprocessing.effects.regression import Variances, choose_variances, shared_mean, solve
from skdelta.preprocessing.effects.series import SeriesBlock, TypicalVariation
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
from skdelta.preprocessing.effects.weighting import Prior, WeightedFit, fit_and_weigh

_EVIDENCE = 4.0  # the squared z-score that a term needs to be kept
_SEASONAL_EVIDENCE = {SEASON: 1.0, YEARLY: 1.5, CYCLES: 2.0}  # less, as seasons are few and likely
_ALWAYS_KEPT = "drift", "length"  # a month's length looks like any season, so no test can keep it
# The regression is reweighted this many times before terms are dropped. A better fit allows a
# slower level, which in turn shows more of the yearly effect.
_N_REFINEMENTS = 2
_ROUNDS_PER_REFINEMENT = 3  # of the update of the prior variances
_WEEKLY_KINDS = "week", "week waves", "course"


class FitSettings(NamedTuple):
    """The choices that the user and the layout have made for the fit."""

    sp: int  # the main seasonal period, in steps
    horizon: int
    may_multiply: bool  # whether links other than the additive one are tried
    signs: tuple[int, ...]  # of each encoded covariate; empty if none has one


@dataclass(frozen=True, eq=False)
class SharedTerms:
    """The terms that a panel's series share, and the prior under which a further one is fitted."""

    terms: tuple[Term, ...]
    mean: ndarray  # (F,) the prior mean of the coefficients
    variance: ndarray  # (F,) their prior variance
    # (G, W) each candidate's probability of each of ``backtest_errors.WEIGHTS``
    weight_probabilities: ndarray
    profile_terms: tuple[Term, ...]  # the seasonal terms from which the ``modifiers`` are made
    scatter: float = 0.0  # how much large lifts vary; see ``backtest_errors.scatter``
    link_support: ndarray | float = 0.0  # the series' mean log-likelihood of each of ``SHIFTS``
    variation: TypicalVariation | None = None  # how the covariates vary in the panel

    @cached_property
    def candidates(self) -> list[str | int]:
        """List the candidates, in the order of every axis of length G."""
        return candidates_of(self.terms)

    def without(self, unwanted: Sequence[str | int], block: SeriesBlock) -> "SharedTerms":
        """Drop some candidates. Any block serves, as it is only used to count columns."""
        is_kept_term = np.array([term.candidate not in unwanted for term in self.terms])
        is_kept_column = is_kept_term[self._term_of_column(block)]
        is_kept_candidate = np.array([name not in unwanted for name in self.candidates], bool)
        return replace(
            self,
            terms=tuple(term for term in self.terms if term.candidate not in unwanted),
            mean=self.mean[is_kept_column],
            variance=self.variance[is_kept_column],
            weight_probabilities=self.weight_probabilities[is_kept_candidate],
        )

    def including(self, rare: "SharedTerms", block: SeriesBlock) -> "SharedTerms":
        """Append the terms that only a few other series have shown.

        Their prior has a mean of 0, and a variance that covers the coefficients of those series.
        """
        rare_term_of_column = rare._term_of_column(block)
        sums_of_squares = np.bincount(rare_term_of_column, rare.variance + rare.mean**2)
        mean_squares = sums_of_squares / np.bincount(rare_term_of_column)
        variance_of = dict(zip(rare.terms, mean_squares, strict=True))
        probabilities_of = dict(zip(rare.candidates, rare.weight_probabilities, strict=True))

        new_terms = [term for term in rare.terms if term not in self.terms]
        wider = replace(self, terms=(*self.terms, *new_terms))
        term_of_new_column = wider._term_of_column(block)[len(self.mean) :]
        new_variances = [variance_of[wider.terms[i]] for i in term_of_new_column]
        new_candidates = wider.candidates[len(self.candidates) :]
        return replace(
            wider,
            mean=np.pad(self.mean, (0, len(new_variances))),
            variance=np.append(self.variance, new_variances),
            weight_probabilities=np.vstack(
                [self.weight_probabilities, *(probabilities_of[x] for x in new_candidates)]
            ),
        )

    def with_modifiers(self, block: SeriesBlock, profile: ndarray) -> SeriesBlock:
        """Give a block the modifiers of its series' seasonal profile, if any term needs them."""
        if not any(term.by_season for term in self.terms):
            return block
        return block.with_modifiers(modifiers(self.profile_terms, profile, block))

    def _term_of_column(self, block: SeriesBlock) -> ndarray:
        """Return the number (F,) of each column's term."""
        n_profile_columns = len(design(self.profile_terms, block)[1])
        flat_profile = np.zeros((len(block.ticks), n_profile_columns))
        return design(self.terms, self.with_modifiers(block, flat_profile))[1]


class FittedTerms(NamedTuple):
    """The fitted effects of some series. Each field has a row for each series.

    The fields with a default are missing from older saved models.
    """

    unit: ndarray  # (R,) of the link
    shift: ndarray  # (R,) of the link
    coefficients: ndarray  # (R, F)
    weights: ndarray  # (R, G) by which each candidate's effect is multiplied
    weight_variances: ndarray  # (R, G) the posterior variances of those weights
    sizes: ndarray  # (R, G) the standard deviation of each candidate's effect over the history
    profile: ndarray  # (R, n) the coefficients of ``SharedTerms.profile_terms``
    error_variances: ndarray = np.zeros((0, 0))  # (R, F) of each coefficient, given the others
    one_offs: ndarray = np.zeros(0)  # (R, n, 2) spans of ticks; see ``one_off_excursions``
    usual_effect: ndarray = np.zeros(0)  # (R,) the recent mean of the total effect
    ceiling: ndarray = np.zeros(0)  # (R,) a value seldom exceeded once the effects are taken out


def discover(
    block: SeriesBlock, values: ndarray, facts: BlockFacts, settings: FitSettings
) -> tuple[SharedTerms, FittedTerms]:
    """Find the terms for which there is evidence in values (R, T), and fit all series together."""
    terms = candidates.first_terms(facts)
    regression, one_offs = _first_fit(block, values, terms, settings, link_support=None)
    if cycles := screening.cycle_terms(regression, facts):
        # The first fit mistook the cycle for a moving level, and its peaks for outliers.
        terms += cycles
        regression, one_offs = _first_fit(block, values, terms, settings, link_support=None)

    profile_terms = tuple(candidates.seasons(facts))
    profile = regression.coefficients[:, regression.columns_of(*profile_terms)]
    further_terms = screening.further_terms(regression, facts, by_season=bool(profile_terms))
    terms += [term for term in further_terms if is_allowed(term, settings.signs)]
    regression.extend(block.with_modifiers(modifiers(profile_terms, profile, block)), terms)
    variances = _drop_unsupported_terms(regression)

    is_yearly = np.array([name == YEARLY for name in candidates_of(regression.terms)], bool)
    weight_probabilities = np.where(is_yearly[:, None], UNLIKELY, LIKELY)
    bounds = coefficient_bounds(regression.terms, regression.term_of_column, settings.signs)
    fit = fit_and_weigh(regression, Prior(variances, None, weight_probabilities, bounds))

    # A further series may be unlike those that showed an effect. The fewer they are, the less
    # their spread says by how much, so the prior is widened.
    n_informative_series = np.maximum((fit.information > 1e-6).sum(axis=0), 1)
    variance = variances.series + fit.mean**2 / n_informative_series
    shared = SharedTerms(
        tuple(regression.terms),
        fit.mean,
        variance,
        fit.weight_probabilities,
        profile_terms,
        fit.scatter,
        regression.link_support,
    )
    return shared, _collect_results(regression, fit, profile, variance, one_offs)


def fit_like(
    shared: SharedTerms, block: SeriesBlock, values: ndarray, settings: FitSettings
) -> tuple[FittedTerms, EffectRegression]:
    """Fit the shared terms to values (R, T), each series independently of the others.

    The regression is returned as well, so that its residuals can be screened.
    """
    # Terms that vary by season need the seasonal profile, so the first fit goes without them.
    plain_terms = [term for term in shared.terms if not term.by_season]
    plain_terms = list(dict.fromkeys([*plain_terms, *shared.profile_terms]))
    regression, one_offs = _first_fit(block, values, plain_terms, settings, shared.link_support)
    profile = regression.coefficients[:, regression.columns_of(*shared.profile_terms)]
    if plain_terms != list(shared.terms):
        block = block.with_modifiers(modifiers(shared.profile_terms, profile, block))
        regression.extend(block, list(shared.terms))

    bounds = coefficient_bounds(regression.terms, regression.term_of_column, settings.signs)
    variances = Variances(0 * shared.variance, shared.variance)  # the panel's mean is now fixed
    fit = fit_and_weigh(
        regression, Prior(variances, shared.mean, shared.weight_probabilities, bounds)
    )
    regression.coefficients = fit.coefficients
    return _collect_results(regression, fit, profile, shared.variance, one_offs), regression


def modifiers(terms: tuple[Term, ...], profile: ndarray, block: SeriesBlock) -> ndarray:
    """Return the fitted seasonal curves (R, n, T): that of the day or period, then the week's.

    ``profile`` has the coefficients of the seasonal ``terms``. A curve with no terms is left out.
    An effect that is multiplied by such a curve can flatten it, as a holiday flattens rush hours.
    """
    columns, term_of_column = design(terms, block)
    is_weekly = np.array([term.kind in _WEEKLY_KINDS for term in terms], bool)[term_of_column]
    is_in_curve = np.array([~is_weekly, is_weekly])
    is_in_curve = is_in_curve[is_in_curve.any(axis=1)]
    return (profile[:, None] * is_in_curve).astype(np.float32) @ columns


def _first_fit(
    block: SeriesBlock,
    values: ndarray,
    terms: list[Term],
    settings: FitSettings,
    link_support: ndarray | float | None,
) -> tuple[EffectRegression, ndarray]:
    """Choose each series' link and smoothing rate, and fit the terms with no prior.

    If there are yearly terms, one-off excursions are treated as missing, so that they are not
    forecast again a year later. Their spans of ticks (R, n, 2) are returned too.
    """

    def fit_to(values: ndarray) -> EffectRegression:
        regression = EffectRegression(block, values, terms, settings.sp, settings.horizon)
        regression.choose_link(settings.may_multiply, link_support)
        return regression

    regression = fit_to(values)
    if not any(term.candidate == YEARLY for term in terms):
        return regression, np.zeros((len(values), MOST_ONE_OFFS, 2), np.int64)
    is_slow_term = np.array([term.candidate in (DRIFT, YEARLY) for term in terms])
    fast_coefficients = regression.coefficients * ~is_slow_term[regression.term_of_column]
    levels = regression.target - fast_coefficients[:, None] @ regression.columns
    spans = one_off_excursions(values, regression.observed.unpack(levels[:, 0]), block.days)
    if spans.any():
        spans += block.ticks[:, :1, None]
        regression = fit_to(np.where(is_within(spans, block.ticks), np.nan, values))
    return regression, spans


def _drop_unsupported_terms(regression: EffectRegression) -> Variances:
    """Drop the regression's terms that lack evidence, and return the prior of the others."""
    term_of_column = regression.term_of_column
    evidence = _evidence_needed(regression.terms)[term_of_column]
    lenient_evidence = evidence.clip(max=1)
    for _ in range(_N_REFINEMENTS):
        variances = choose_variances(
            *regression.normal_equations(), term_of_column, lenient_evidence, _ROUNDS_PER_REFINEMENT
        )
        regression.refine(variances)

    gram, moment = regression.normal_equations()
    variances = choose_variances(gram, moment, term_of_column, evidence)
    mean = shared_mean(gram, moment, variances)
    coefficients = solve(gram, moment, mean, variances.series, term_of_column)
    is_drift = term_of_column == 0
    is_needed = coefficients.any(axis=0) | is_drift
    is_needed[columns_of_drops(regression, coefficients)] = True
    return variances.pick(regression.keep(is_needed))


def _evidence_needed(terms: list[Term]) -> ndarray:
    """Return the squared z-score that each term needs, or 0 if it is always kept."""
    covariates = {term.candidate for term in terms if isinstance(term.candidate, int)}
    evidence = []
    for term in terms:
        if term.kind in _ALWAYS_KEPT:
            evidence.append(0.0)
        elif isinstance(term.candidate, int):
            # The more columns of X there are, the better the best of them looks by chance.
            evidence.append(_EVIDENCE + 2 * np.log(len(covariates)))
        else:
            evidence.append(_SEASONAL_EVIDENCE.get(term.candidate, _EVIDENCE))
    return np.array(evidence)


def _collect_results(
    regression: EffectRegression,
    fit: WeightedFit,
    profile: ndarray,
    prior_variance: ndarray,
    one_offs: ndarray,
) -> FittedTerms:
    """Gather what a forecast needs from a finished fit."""
    posterior_variances = prior_variance / (1 + prior_variance * fit.information)
    return FittedTerms(
        regression.link.unit,
        regression.link.shift,
        with_proportional_drops(regression, fit.coefficients),
        fit.weights,
        fit.weight_variances,
        fit.sizes,
        profile,
        posterior_variances.astype(np.float32),
        one_offs,
        fit.usual_effect,
        fit.ceiling,
    )
