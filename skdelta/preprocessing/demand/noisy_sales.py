"""Fit the demand model to those series of a panel that are noisy sales.

1. The survey says which pairs are noisy. A pair is one column of one series.
2. A sample of them chooses the terms and the prior (empirical Bayes; see ``fitting``).
3. Every other noisy pair is fitted on its own under that prior, a block at a time.
4. The errors of every pair are searched for individual terms, which only that pair shows. The pairs
   that have any are fitted again with them.

Nothing depends on the order of the series. Shapes: R pairs, and T steps.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import steps_in_year
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin
from skdelta.preprocessing.demand.events import individual_events
from skdelta.preprocessing.demand.fitting import (
    DemandPrior,
    broad_prior,
    finished_fit,
    fit_under_prior,
    learn_prior,
)
from skdelta.preprocessing.demand.model import Demand
from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.demand.sample import n_steps_fitted, quiet_examples, sample_by_size
from skdelta.preprocessing.demand.screening import (
    Families,
    IndividualTerm,
    individual_terms,
    shared_terms,
)
from skdelta.preprocessing.demand.survey import Survey
from skdelta.preprocessing.demand.weighting import LEAST_NOISE, FitSetting
from skdelta.preprocessing.effects.candidates import (
    BlockFacts,
    holiday_windows,
    leads,
    terms_for_demand,
)
from skdelta.preprocessing.effects.elasticity import with_constant_elasticity
from skdelta.preprocessing.effects.panels import CREDIBLE_WEIGHT
from skdelta.preprocessing.effects.reading import facts_of
from skdelta.preprocessing.effects.series import SeriesBlock, TypicalVariation
from skdelta.preprocessing.effects.signs import is_allowed
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import YEARLY, Term
from skdelta.runtime import ONE_BLAS_THREAD, map_in_threads

# With fewer years than this, yearly seasonality is tried only if the robust regression found it.
_YEARS_FOR_YEARLY = 1.9
# Leads are added in two rounds, since a flag may act both before it comes on and before it ends.
_ROUNDS_OF_LEADS = 2
# One fit adds at most this many individual terms, because each costs all pairs a column.
_MOST_INDIVIDUAL_TERMS = 64


def fit_demand(
    sales: Sales,
    pairs: ndarray,
    surveyed: Survey,
    effects: Effects | None,
    earlier: Demand | None,
    pools: bool,
) -> Demand | None:
    """Fit the demand model to the noisy ones among some pairs.

    Parameters
    ----------
    sales : Sales
        The whole panel.
    pairs : ndarray of shape (R,)
        The sorted numbers of the pairs to consider.
    surveyed : Survey
        The survey of those pairs, with the noise measured after the ``effects`` were taken out.
    effects : Effects or None
        The robust regression that prepares series for the network. Its terms are tried here too.
    earlier : Demand or None
        An earlier fit, which is ignored if ``pools`` is true.
    pools : bool
        If true, the prior is learnt from these pairs. Otherwise each is fitted on its own, under
        the prior of the earlier fit, whose other pairs are kept.

    Returns
    -------
    Demand or None
        The model, or None if it has no share in the forecast of any pair.
    """
    if pools:
        earlier = None
    noise = surveyed.noise
    is_beyond_network = _is_beyond_network(sales, surveyed, earlier, pools)
    # A slow seller is always fitted. Its noise is measured without its effects only if it has been
    # prepared in full, and whether it was sketched instead must not decide which model it gets.
    is_noisy = (noise > LEAST_NOISE) | surveyed.is_slow | is_beyond_network
    noisy = pairs[is_noisy]
    parts = [] if earlier is None else [earlier.without(pairs)]
    if not len(noisy):
        return Demand.joined(parts) if parts else None

    length = n_steps_fitted(sales, pairs // sales.n_columns)
    fitter = _Fitter(sales, length, pairs, noise.clip(1e-9), is_beyond_network)
    sampled = sample_by_size(sales.panel, noisy, length)
    examples = quiet_examples(sales, noisy, pairs[(noise > 0) & ~is_noisy], length)
    sample = fitter.read(np.append(sampled, examples) if pools else sampled)
    facts = _facts_of(sales, sample, noisy)
    fitter = replace(fitter, terms=_first_terms(facts, effects, pools), leads=_lead_families(facts))

    fits = []
    if pools:
        # After each product BLAS's threads would wait busily, on the cores that ours need.
        with ONE_BLAS_THREAD:
            sample_fit = fitter.fit_sample(sample)
        fits.append(sample_fit._replace(demand=sample_fit.demand.without(examples)))
        prior = sample_fit.demand.prior
        remaining = np.setdiff1d(noisy, sampled)
    else:
        prior = earlier.prior if earlier else broad_prior(fitter.terms, sample.block)
        remaining = noisy
    blocks = [remaining[rows] for rows in blocks_by_origin(sales.ends(remaining), length)]
    fits += map_in_threads(partial(fitter.fit_block, prior), blocks)

    n_earlier = len(parts)
    parts += [fit.demand for fit in fits]
    individual = [x for fit in fits for x in fit.individual_terms if x.series not in examples]
    if individual:
        parts = fitter.with_individual_terms(parts, individual, sample.block)
    parts[n_earlier:] = [_with_panel_elasticities(sales, part) for part in parts[n_earlier:]]
    demand = Demand.joined(parts)
    if demand is None:
        return None
    return replace(demand, scatter=effects.shared.scatter if effects else 0.0)


def _is_beyond_network(
    sales: Sales, surveyed: Survey, earlier: Demand | None, pools: bool
) -> ndarray:
    """Flag the surveyed pairs (R,) that have too few values for a network to forecast.

    A new item is taken to sell as the others do. So it is flagged only if most of them are noisy.
    """
    if pools:
        n_noisy = (surveyed.noise > LEAST_NOISE).sum()
        n_others = (~surveyed.is_short).sum()
    else:
        n_noisy = len(earlier.pairs) if earlier else 0
        n_others = sales.panel.n_series * sales.n_columns - len(surveyed.noise)
    return np.asarray(surveyed.is_scattered | (surveyed.is_short & (2 * n_noisy > n_others)))


class _History(NamedTuple):
    """The history of a block of pairs, ready to be fitted."""

    pairs: ndarray  # (R,)
    block: SeriesBlock  # This holds their dates and covariates.
    values: ndarray  # (R, T)
    setting: FitSetting


class _Fit(NamedTuple):
    """The fit of a block of pairs, and the terms that it lacks, by the numbers of the pairs."""

    demand: Demand
    individual_terms: list[IndividualTerm]


@dataclass(frozen=True, eq=False)
class _Fitter:
    """The steps of one call of ``fit_demand``, and what they have in common."""

    sales: Sales
    length: int  # The number of latest steps that are fitted.
    pairs: ndarray  # (R,) The sorted numbers of the pairs that the next two fields describe.
    noise: ndarray
    is_beyond_network: ndarray
    terms: tuple[Term, ...] = ()  # These are tried from the start.
    leads: Families = ()  # These are tried only once the errors give evidence for them.

    def read(self, pairs: ndarray, prior: DemandPrior | None = None) -> _History:
        """Read the history of some pairs, without the zeros before a launch or after a stop."""
        sales = self.sales
        values = sales.values_before(pairs, sales.ends(pairs), self.length)
        values = amounts.without_last(values, amounts.steps_since_stop(values))
        values = amounts.without_zeros_before_launch(values)
        positions = self.pairs.searchsorted(pairs)
        setting = FitSetting(
            noise=self.noise[positions],
            n_recent=sales.layout.n_recent,
            steps_in_year=steps_in_year(sales.schema.grid) or 0,
            is_beyond_network=self.is_beyond_network[positions],
            count_unit=amounts.count_units(values[:, -sales.layout.n_recent :]),
            signs=sales.layout.effects.signs,
        )
        block = sales.latest_block(pairs, self.length)
        block = block.with_typical(prior.variation if prior else None)
        return _History(pairs, block, values, setting)

    def fit_sample(self, sample: _History) -> _Fit:
        """Choose the terms and the prior, and fit the pairs of the sample together."""
        variation = TypicalVariation.of(sample.block)
        sample = sample._replace(block=sample.block.with_typical(variation))
        _, block, values, setting = sample
        terms = self.terms
        prior, regression = learn_prior(terms, block, values, setting)
        for _ in range(_ROUNDS_OF_LEADS):
            unused = _without(self.leads, terms)
            new_terms = shared_terms(regression, block, unused, setting.steps_in_year)
            if not new_terms:
                break
            terms = (*terms, *new_terms)
            prior, regression = learn_prior(terms, block, values, setting)
        return self._screened(replace(prior, variation=variation), regression, sample)

    def fit_block(self, prior: DemandPrior, pairs: ndarray) -> _Fit:
        """Fit each of some pairs on its own, under the prior."""
        history = self.read(pairs, prior)
        regression = fit_under_prior(prior, history.block, history.values, history.setting)
        return self._screened(prior, regression, history)

    def _screened(
        self, prior: DemandPrior, regression: PoissonRegression, history: _History
    ) -> _Fit:
        """Finish the fit of a block, and search its errors for terms that the prior lacks."""
        pairs, block, _, setting = history
        fitted = finished_fit(regression, prior, setting)
        families = [*((term,) for term in self.terms), *self.leads]
        unused = _without(families, prior.terms)
        individual = list(individual_terms(regression, block, unused, setting.steps_in_year))
        if self.sales.layout.effects.reads_dates:
            individual += individual_events(regression, block)
        by_pair = [
            IndividualTerm(int(pairs[row]), term, evidence)
            for row, term, evidence in individual
            if fitted.demand_weight[row] > 0
        ]
        return _Fit(Demand(prior, pairs, fitted, block.moments), by_pair)

    def with_individual_terms(
        self, parts: list[Demand], individual: list[IndividualTerm], sample: SeriesBlock
    ) -> list[Demand]:
        """Add the clearest individual terms to the prior, and fit the pairs that show them again.

        Return the parts without those pairs, followed by new parts that hold them.
        """
        prior = parts[0].prior
        prior = prior.with_terms(_clearest_new_terms(individual, prior), sample)
        term_numbers = {term: number for number, term in enumerate(prior.terms)}
        accepted = [entry for entry in individual if entry.term in term_numbers]
        pairs, rows = np.unique([entry.series for entry in accepted], return_inverse=True)
        is_individual = np.zeros((len(pairs), len(prior.terms)), bool)
        is_individual[rows, [term_numbers[entry.term] for entry in accepted]] = True

        def fit_again(positions: ndarray) -> Demand:
            _, block, values, setting = self.read(pairs[positions], prior)
            regression = fit_under_prior(prior, block, values, setting, is_individual[positions])
            fitted = finished_fit(regression, prior, setting)
            return Demand(prior, pairs[positions], fitted, block.moments)

        others = [part.without(pairs).under(prior) for part in parts]
        blocks = blocks_by_origin(self.sales.ends(pairs), self.length)
        return others + map_in_threads(fit_again, blocks)


def _clearest_new_terms(individual: list[IndividualTerm], prior: DemandPrior) -> list[Term]:
    """List the individual terms that the prior lacks, those with the most evidence first."""
    # Whole numbers add up to the same total in any order of the series.
    evidence: Counter[Term] = Counter()
    for entry in individual:
        evidence[entry.term] += round(entry.evidence)
    new_terms = set(evidence) - set(prior.terms)
    ranked = sorted(new_terms, key=lambda term: (-evidence[term], repr(term)))
    return ranked[:_MOST_INDIVIDUAL_TERMS]


def _with_panel_elasticities(sales: Sales, part: Demand) -> Demand:
    """Give the panel's constant elasticity to each pair whose own price has hardly varied."""
    coefficients = with_constant_elasticity(
        part.prior.terms,
        part.fitted.coefficients,
        part.moments,
        part.prior.variation,
        lambda rows, length: sales.latest_block(part.pairs[rows], length),
    )
    return replace(part, fitted=part.fitted._replace(coefficients=coefficients))


def _facts_of(sales: Sales, sample: _History, noisy: ndarray) -> BlockFacts:
    """Describe what the sample allows to be tried, with each covariate that varies in any pair."""
    schema = sales.schema
    facts = facts_of(schema, sales.layout, sample.block)
    if len(noisy) == len(sample.pairs) or not schema.covariates:
        return facts
    varies = sales.varying_covariates[noisy // sales.n_columns].any(axis=0)
    groups = []
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        is_offered = varies[features]
        if covariate.categories is not None:  # The usual category has no column.
            is_offered = is_offered & ~covariate.reference_encoding(np.zeros(covariate.width))
        groups.append(tuple(np.r_[features][is_offered].tolist()))
    return facts._replace(features_of_column=tuple(groups))


def _first_terms(facts: BlockFacts, effects: Effects | None, pools: bool) -> tuple[Term, ...]:
    """List the usual terms, and the events, bends and lags that the robust regression found."""
    shows_year = effects is not None and effects.weights_of(YEARLY).max() > CREDIBLE_WEIGHT
    could_show_year = pools and facts.n_years > _YEARS_FOR_YEARLY
    usual = terms_for_demand(facts, shows_year or could_show_year)
    # Each covariate already has one slope, which covers all of its encoded columns that vary.
    discovered = [
        term
        for term in (effects.shared.terms if effects else ())
        if not term.by_season and term.kind != "slope" and term.candidate != YEARLY
    ]
    distinct = dict.fromkeys([*usual, *discovered])
    return tuple(term for term in distinct if is_allowed(term, facts.signs))


def _lead_families(facts: BlockFacts) -> Families:
    """List the terms for what may happen before each covariate acts, and around the holidays."""
    families = [*leads(facts), holiday_windows(facts)]
    return [tuple(term for term in family if is_allowed(term, facts.signs)) for family in families]


def _without(families: Families, terms: tuple[Term, ...]) -> Families:
    """Leave some terms out of their families, and drop any family that is then empty."""
    unwanted = set(terms)
    remaining = (tuple(term for term in family if term not in unwanted) for family in families)
    return [family for family in remaining if family]
