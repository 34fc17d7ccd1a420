"""Learn a prior for the Poisson regression from a sample of series, and fit others under it.

This is empirical Bayes. Each coefficient is normal around a mean that the panel shares.

1. ``learn_prior`` fits a sample of series together. It chooses the terms and their variances by
   automatic relevance determination, in which a term with little evidence gets a variance of 0.
2. ``fit_under_prior`` fits any other series on its own, shrinking it towards that prior.
3. ``finished_fit`` turns either kind of regression into the numbers that are kept.

Shapes: R series, T steps, F columns of the design matrix, and M memories.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.demand.weighting import FitSetting, choose_demand_weight
from skdelta.preprocessing.demand.yearly import repeated_shares, repeats_in_panel
from skdelta.preprocessing.effects.regression import Variances, choose_variances
from skdelta.preprocessing.effects.series import SeriesBlock, TypicalVariation
from skdelta.preprocessing.effects.signs import coefficient_bounds
from skdelta.preprocessing.effects.terms import CYCLES, SEASON, YEARLY, Term, design

# These are the chances of each of ``levels.MEMORIES``, before any data are seen.
_MEMORY_PRIOR = np.array([0.35, 0.25, 0.2, 0.1, 0.1])
# A coefficient has this prior variance until the data have chosen one.
_BROAD_VARIANCE = 0.1
# A coefficient has this prior variance in a series that has clearly shown its term.
_INDIVIDUAL_VARIANCE = 1.0
# A term needs this squared z-score to be kept, unless one of the tables below lists it.
_USUAL_EVIDENCE = 4.0
_EVIDENCE_BY_CANDIDATE = {SEASON: 1.0, CYCLES: 2.0, YEARLY: 4.0}
# The best of twelve months, or of thousands of dates, stands out more by chance. A month's length
# is confounded with the season, so it needs no evidence and is always kept.
_EVIDENCE_BY_KIND = {"month": 8.0, "event": 12.0, "length": 0.0}


@dataclass(frozen=True, eq=False)
class DemandPrior:
    """What the noisy series of a panel have in common."""

    terms: tuple[Term, ...]
    mean: ndarray  # (F,) The mean of the coefficients.
    variance: ndarray  # (F,) The variance of a series' coefficients around that mean.
    memory_chances: ndarray  # (M,) The chance of each of ``levels.MEMORIES``.
    # This gives a scale to a covariate in a series where it has hardly varied.
    variation: TypicalVariation | None = None

    def with_terms(self, terms: Sequence[Term], block: SeriesBlock) -> "DemandPrior":
        """Add terms that the panel as a whole lacks, with a mean and a variance of 0.

        The block serves only to count the terms' columns, so any will do.
        """
        zeros = np.zeros(_n_columns(terms, block) if terms else 0)
        return replace(
            self,
            terms=(*self.terms, *terms),
            mean=np.append(self.mean, zeros),
            variance=np.append(self.variance, zeros),
        )


class DemandFit(NamedTuple):
    """The fitted numbers of some series."""

    coefficients: ndarray  # (R, F)
    error_variances: ndarray  # (R, F) The posterior variances of the coefficients.
    demand_weight: ndarray  # (R,) This model's share of the forecast.


def broad_prior(terms: Sequence[Term], block: SeriesBlock) -> DemandPrior:
    """Return a prior that is centred on 0, for series that are to learn nothing from each other."""
    n_columns = _n_columns(terms, block)
    variance = np.full(n_columns, _BROAD_VARIANCE / 4)
    return DemandPrior(tuple(terms), np.zeros(n_columns), variance, _MEMORY_PRIOR)


def learn_prior(
    terms: Sequence[Term], block: SeriesBlock, values: ndarray, setting: FitSetting
) -> tuple[DemandPrior, PoissonRegression]:
    """Fit a sample's values (R, T) together, keeping only the terms that they give evidence for.

    Return the prior for further series, and the sample's own regression.
    """
    n_series = len(values)
    regression = _regression(terms, block, values, setting)
    shared_variance = np.full(len(regression.term_of_column), _BROAD_VARIANCE)
    series_variance = shared_variance / 4 if n_series > 1 else np.zeros_like(shared_variance)
    regression.fit(Variances(shared_variance, series_variance))
    # A better fit lengthens the level's memory, which shows more of the slow effects. So the terms
    # are chosen twice.
    for _ in range(2):
        regression.choose_memories()
        variances = _drop_irrelevant_terms(regression, terms, setting.steps_in_year)
        mean = regression.fit(variances)

    memory_chances = _learn_memory_chances(np.exp(regression.choose_memories()))
    kept, regression.term_of_column = np.unique(regression.term_of_column, return_inverse=True)
    # A further series may be unlike these, and the fewer they are the less they can show that.
    variance = variances.series + mean**2 / n_series
    regression.prior_variances = np.broadcast_to(variance, regression.coefficients.shape)
    prior = DemandPrior(tuple(terms[i] for i in kept), mean, variance, memory_chances)
    return prior, regression


def _drop_irrelevant_terms(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> Variances:
    """Drop the terms with too little evidence, and return the variances of the columns left."""
    regression.linearise()
    term_of_column = regression.term_of_column
    needed_evidence = np.array([_needed_evidence(terms[i]) for i in term_of_column])
    gram, moment = regression.normal_equations()
    variances = choose_variances(gram, moment, term_of_column, needed_evidence)
    is_relevant = variances.panel + variances.series > 0
    is_relevant &= repeats_in_panel(regression, terms, steps_in_year)

    # A covariate's slope always stays, since it may act on a series that is not in the sample.
    is_kept = np.array([terms[i].kind in ("drift", "slope") for i in term_of_column])
    is_kept |= np.isin(term_of_column, term_of_column[is_relevant])
    regression.keep(is_kept)
    return variances.pick(is_kept)


def _needed_evidence(term: Term) -> float:
    """Return the squared z-score that a term needs in order to be kept."""
    if term.kind in _EVIDENCE_BY_KIND:
        return _EVIDENCE_BY_KIND[term.kind]
    return _EVIDENCE_BY_CANDIDATE.get(str(term.candidate), _USUAL_EVIDENCE)


def _learn_memory_chances(likelihoods: ndarray) -> ndarray:
    """Estimate how common (M,) each memory is from likelihoods (R, M), by the EM algorithm."""
    chances = _MEMORY_PRIOR
    for _ in range(10):
        # The prior counts as two series.
        counts = _memory_posterior(likelihoods, chances).sum(axis=0) + 2 * _MEMORY_PRIOR
        chances = counts / counts.sum()
    return chances


def _memory_posterior(likelihoods: ndarray, prior: ndarray) -> ndarray:
    """Apply Bayes' rule to likelihoods (R, M) and a prior (M,)."""
    return np.asarray(likelihoods * prior / (likelihoods @ prior)[:, None])


def fit_under_prior(
    prior: DemandPrior,
    block: SeriesBlock,
    values: ndarray,
    setting: FitSetting,
    is_individual: ndarray | None = None,
) -> PoissonRegression:
    """Fit each series of the values (R, T) on its own, so that none influences another.

    ``is_individual`` (R, terms) flags the terms in which a series is known to differ from the
    panel. Those get a wide prior.
    """
    regression = _regression(prior.terms, block, values, setting)
    variance = prior.variance
    # An event that was added for some other series must not explain this one's outliers.
    is_event = np.array([term.kind == "event" for term in prior.terms])[regression.term_of_column]
    is_excluded = is_event & (prior.variance == 0) & (prior.mean == 0)
    if is_individual is not None:
        is_wide = is_individual[:, regression.term_of_column]
        variance = np.where(is_wide, _INDIVIDUAL_VARIANCE, variance)
        is_excluded = is_excluded & (variance == 0)
    if is_excluded.any():
        regression.columns *= ~is_excluded[..., None]

    regression.coefficients += prior.mean
    regression.choose_memories()
    regression.fit(Variances(np.zeros_like(prior.variance), variance), prior.mean)
    return regression


def finished_fit(
    regression: PoissonRegression, prior: DemandPrior, setting: FitSetting
) -> DemandFit:
    """Shrink the yearly effects that did not repeat, and add error variances and demand weights."""
    regression.coefficients *= repeated_shares(regression, prior.terms, setting.steps_in_year)
    likelihoods = np.exp(regression.choose_memories())
    memory_chances = _memory_posterior(likelihoods, prior.memory_chances)
    demand_weight = choose_demand_weight(regression, memory_chances, setting)
    return DemandFit(regression.coefficients, regression.error_variances(), demand_weight)


def _regression(
    terms: Sequence[Term], block: SeriesBlock, values: ndarray, setting: FitSetting
) -> PoissonRegression:
    """Set up the regression of values (R, T) on the terms' columns, with all coefficients at 0."""
    columns, term_of_column = design(terms, block)
    bounds = coefficient_bounds(terms, term_of_column, setting.signs)
    return PoissonRegression(values, columns, term_of_column, bounds)


def _n_columns(terms: Sequence[Term], block: SeriesBlock) -> int:
    _, term_of_column = design(terms, block)
    return len(term_of_column)
