"""Tell which series of a panel are noisy sales, and fit the demand model to them.

A sample chooses the terms and the prior. Every other track is then fitted on its own, a block at a
time, and any track may add terms that only it shows. Nothing depends on the order of the series.
A track is one column of one series; tracks are numbered series by series.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import steps_in_year
from skdelta.frames.panel import Panel
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin, in_first_order
from skdelta.preprocessing.demand.fitting import (
    LEAST_NOISE,
    SPARSE_SHARE,
    DemandPrior,
    FitSetting,
    broad_prior,
    finished_fit,
    fit_under_prior,
    learn_prior,
)
from skdelta.preprocessing.demand.model import Demand, Sales
from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.demand.screening import Families, own_events, own_terms, shared_terms
from skdelta.preprocessing.effects.candidates import Offer, holiday_windows, leads, terms_for_demand
from skdelta.preprocessing.effects.elasticity import with_constant_elasticity
from skdelta.preprocessing.effects.series import Tracks, TypicalVariation
from skdelta.preprocessing.effects.signs import is_allowed
from skdelta.preprocessing.effects.step import CREDIBLE, Effects, n_steps_read, offer_for
from skdelta.preprocessing.effects.terms import YEARLY, Term
from skdelta.preprocessing.ordering import order_by_content
from skdelta.runtime import map_in_threads

_FEWEST_VALUES = 10  # fewer say too little of the noise
_STEPS_READ = 1000, 3000  # the fewest, if there are as many, and the most
_STEPS_FOR_PRIOR, _TRACKS_FOR_PRIOR = 50_000, (12, 96)  # in the sample that chooses the terms
# With less history, yearly seasonality is a candidate only if the robust regression found it.
_YEARS_FOR_YEAR = 1.9
_FEWEST_GUIDES = 5  # tracks in which a covariate varies, to tell one in which it has not
_ROUNDS_OF_LEADS = 2  # so that a flag may act both before it comes on and before it goes off
_MOST_OWN_TERMS = 64  # that one fit adds for single tracks; each costs all tracks a column


class Survey(NamedTuple):
    """What the latest values say of some tracks. Each field is (R,)."""

    noise: ndarray  # the coefficient of variation, from the changes; 0 if they are not amounts
    is_slow: ndarray  # whether the values are mostly 0, or noisy small counts
    is_short: ndarray  # whether they are amounts, but too few to show their noise
    is_scattered: ndarray  # whether they are amounts of a track that is open only on the odd day

    def with_noise_of(self, places: ndarray, adjusted: Sales) -> "Survey":
        """Measure the noise at some places again, on a panel of just those tracks, adjusted."""
        tracks, length = np.arange(len(places)), max(int(adjusted.panel.lengths.max()), 2)
        noise = self.noise.copy()
        for block in blocks_by_origin(origins := adjusted.ends(tracks), length):
            values = adjusted.before(block, origins[block], length)
            is_sales = self.noise[places[block]] > 0
            noise[places[block]] = is_sales * relative_noise(values, adjusted.layout.sp)
        return self._replace(noise=noise)


def survey(sales: Sales, tracks: ndarray) -> Survey:
    """Look over the latest values of some tracks."""
    origins = sales.ends(tracks)
    length = max(min(sales.layout.n_recent, int(sales.panel.lengths.max())), 2)

    def of_block(block: ndarray) -> Survey:
        ticks = origins[block, None] + np.arange(-length, 0)
        values, is_closed = sales.at(tracks[block], ticks), sales.is_closed(tracks[block], ticks)
        is_amount, is_observed = amounts.are_amounts(values), ~np.isnan(values)
        is_sales = is_amount & (is_observed.sum(axis=1) >= _FEWEST_VALUES)
        values, is_open = np.where(is_closed, np.nan, values), is_observed & ~is_closed
        noise, n_open = is_sales * relative_noise(values, sales.layout.sp), is_open.sum(axis=1)
        is_slow = is_sales & ((values == 0).sum(axis=1) > SPARSE_SHARE * n_open)
        undecided = (noise > LEAST_NOISE) & ~is_slow
        is_slow[undecided] = amounts.count_units(values[undecided]) > 0
        n_openings = (is_closed[:, :-1] & is_open[:, 1:]).sum(axis=1)
        is_scattered = is_amount & (is_closed.sum(axis=1) > n_open) & (4 * n_openings > n_open)
        is_short = is_amount & (n_open < _FEWEST_VALUES) & (n_open > 0)
        return Survey(noise, is_slow, is_short, is_scattered)

    blocks = blocks_by_origin(origins, length)
    parts = map_in_threads(of_block, blocks)
    return Survey(*(in_first_order(blocks, [*field]) for field in zip(*parts, strict=True)))


def relative_noise(values: ndarray, sp: int) -> ndarray:
    """Estimate the coefficient of variation (R,) of values (R, T) from their changes."""
    values = values / np.fmax.reduce(np.abs(values), axis=1, initial=1e-300, keepdims=True)
    variance = np.full(len(values), np.inf)
    for lag in {1, sp if 2 * sp <= values.shape[1] else 1}:
        variance = np.fmin(variance, _mean((values[:, lag:] - values[:, :-lag]) ** 2) / 2)
    deviation = np.sqrt(np.where(variance < np.inf, variance, 0))
    return np.asarray(deviation / np.fmax(_mean(values), 1e-9))


def _mean(values: ndarray) -> ndarray:
    """Average each row without its NaN, which a row of nothing else gives."""
    is_observed = ~np.isnan(values)
    count = is_observed.sum(axis=1)
    return np.asarray(values.sum(axis=1, where=is_observed) / np.where(count > 0, count, np.nan))


def n_steps_fitted(sales: Sales, series: ndarray) -> int:
    """Count the latest steps of some series that the demand model is fitted to."""
    longest = max(int(sales.panel.lengths[series].max()), 2)
    return min(int(np.clip(n_steps_read(sales.schema), *_STEPS_READ)), longest)


def sample_by_size(panel: Panel, tracks: ndarray, length: int) -> ndarray:
    """Pick tracks from the smallest seller to the largest, whatever order they came in."""
    n_wanted = min(int(np.clip(_STEPS_FOR_PRIOR // length, *_TRACKS_FOR_PRIOR)), len(tracks))
    sizes = np.concatenate([part.mean(part.values)[0] for _, part in panel.parts()]).ravel()[tracks]
    # Slow sellers often tie, in any unit, and then the times of their sales decide.
    sizes = np.round(sizes / max(np.abs(sizes).max(), 1e-300), 12)
    places = np.linspace(0, len(tracks) - 1, n_wanted).round().astype(int)
    tied = np.flatnonzero(np.isin(sizes, np.sort(sizes)[places]))
    series, column = np.divmod(tracks[tied], n_columns := panel.values.shape[1])
    ranks = np.zeros(len(tracks), int)
    ranks[tied] = order_by_content(panel.select(series)).argsort()[
        np.arange(len(tied)) * n_columns + column
    ]
    return np.asarray(tracks[np.lexsort((ranks, sizes))[places]])


def fit_demand(
    sales: Sales,
    tracks: ndarray,
    surveyed: Survey,
    effects: Effects | None,
    earlier: Demand | None,
    pools: bool,
) -> Demand | None:
    """Fit the noisy ones of some sorted tracks: together if it ``pools``, or else one by one.

    Their noise is surveyed with the robust ``effects`` taken out. Unless it pools, the other tracks
    of an ``earlier`` fit are kept. The result is None if no track has any use for the model.
    """
    noise, _, is_short, is_scattered = surveyed
    earlier = None if pools else earlier
    # A new item is taken to sell as the others do.
    n_noisy = (noise > LEAST_NOISE).sum() if pools else len(earlier.tracks) if earlier else 0
    n_tracks = sales.panel.n_series * len(sales.schema.columns)
    n_measured = (~is_short).sum() if pools else n_tracks - len(tracks)
    is_beyond_network = is_scattered | (is_short & (2 * n_noisy > n_measured))
    noisy = tracks[(noise > LEAST_NOISE) | is_beyond_network]
    parts = [] if earlier is None else [earlier.without(tracks)]
    if not len(noisy):
        return Demand.joined(parts) if parts else None

    length = n_steps_fitted(sales, tracks // len(sales.schema.columns))
    fitter = _Fitter(sales, length, tracks, noise.clip(1e-9), is_beyond_network)
    sampled = sample_by_size(sales.panel, noisy, length)
    guides = _guides(sales, noisy, tracks[(noise > 0) & (noise <= LEAST_NOISE)], length)
    sample, fits = fitter.read(np.append(sampled, guides) if pools else sampled), []
    offer = fitter.offer(sample, noisy)
    fitter = replace(fitter, offered=_terms(offer, effects, pools), leads=_leads(offer))
    if pools:
        fits.append(fitter.pooled(sample))
        fits[0] = fits[0]._replace(demand=fits[0].demand.without(guides))
        prior, noisy = fits[0].demand.prior, np.setdiff1d(noisy, sampled)
    else:
        prior = earlier.prior if earlier else broad_prior(fitter.offered, sample.known)

    def fit_block(block: ndarray) -> _Fit:
        rows = fitter.read(noisy[block], prior)
        regression = fit_under_prior(prior, rows.known, rows.values, rows.setting)
        return fitter.screened(prior, regression, rows)

    fits += map_in_threads(fit_block, blocks_by_origin(sales.ends(noisy), length))
    n_kept = len(parts)
    parts += [fit.demand for fit in fits]
    if own := [entry for fit in fits for entry in fit.own_terms if entry[0] not in guides]:
        parts = fitter.with_own_terms(parts, own, sample.known)
    parts[n_kept:] = [fitter.with_panel_elasticities(part) for part in parts[n_kept:]]
    demand = Demand.joined(parts)
    return demand and replace(demand, scatter=effects.shared.scatter if effects else 0.0)


def _guides(sales: Sales, noisy: ndarray, quiet: ndarray, length: int) -> ndarray:
    """Pick quiet tracks to show a covariate's effect, if too few noisy ones have tried it."""
    if not (len(quiet) and sales.schema.covariates):
        return quiet[:0]
    in_noisy, in_quiet = (
        sales.varying_covariates[x // len(sales.schema.columns)] for x in (noisy, quiet)
    )
    is_lacking = (in_noisy.sum(axis=0) < _FEWEST_GUIDES) & ~in_noisy.all(axis=0)
    guides = quiet[in_quiet[:, is_lacking].any(axis=1)]
    return sample_by_size(sales.panel, guides, length) if len(guides) else guides


class _Rows(NamedTuple):
    """The history of a block of tracks."""

    tracks: ndarray  # (R,) their numbers
    known: Tracks  # their dates and covariates
    values: ndarray  # (R, T)
    setting: FitSetting


class _Fit(NamedTuple):
    demand: Demand
    own_terms: list[tuple[int, Term, float]]  # a track, a term that it lacks, and the evidence


@dataclass(frozen=True, eq=False)
class _Fitter:
    sales: Sales
    length: int
    tracks: ndarray  # (R,) sorted, with the noise of each and whether a network can read it
    noise: ndarray
    is_beyond_network: ndarray
    offered: tuple[Term, ...] = ()
    leads: Families = ()  # that are offered only once the errors call for them

    def read(self, tracks: ndarray, prior: DemandPrior | None = None) -> _Rows:
        sales, places = self.sales, self.tracks.searchsorted(tracks)
        values = sales.before(tracks, sales.ends(tracks), self.length)
        values = amounts.without_last(values, amounts.steps_since_stop(values))
        values = amounts.without_zeros_before_launch(values)
        setting = FitSetting(
            self.noise[places],
            sales.layout.n_recent,
            steps_in_year(sales.schema.grid) or 0,
            self.is_beyond_network[places],
            amounts.count_units(values[:, -sales.layout.n_recent :]),
            sales.layout.signs,
        )
        known = sales.latest_known(tracks, self.length)
        return _Rows(
            tracks, known.with_typical(prior.variation if prior else None), values, setting
        )

    def pooled(self, sample: _Rows) -> _Fit:
        """Choose the terms and the prior, and fit the tracks of the sample together."""
        variation = TypicalVariation.of(sample.known)
        sample, terms = sample._replace(known=sample.known.with_typical(variation)), self.offered
        prior, regression = learn_prior(terms, *sample[1:])
        for _ in range(_ROUNDS_OF_LEADS):
            families, year = _without(self.leads, terms), sample.setting.steps_in_year
            if not (picked := shared_terms(regression, sample.known, families, year)):
                break
            prior, regression = learn_prior(terms := (*terms, *picked), *sample[1:])
        return self.screened(replace(prior, variation=variation), regression, sample)

    def offer(self, sample: _Rows, tracks: ndarray) -> Offer:
        """Describe the sample, with every covariate that varies in any of the tracks."""
        sales = self.sales
        offer = offer_for(sales.schema, sales.layout, sample.known)
        if len(tracks) == len(sample.tracks) or not sales.schema.covariates:
            return offer
        varies = sales.varying_covariates[tracks // len(sales.schema.columns)].any(axis=0)
        groups = []
        for covariate, features in zip(sales.schema.covariates, sales.schema.features, strict=True):
            is_offered = varies[features]
            if covariate.categories is not None:  # the usual category has no column
                is_offered = is_offered & ~covariate.usual(np.zeros(covariate.width))
            groups.append(tuple(np.r_[features][is_offered].tolist()))
        return offer._replace(groups=tuple(groups))

    def screened(self, prior: DemandPrior, regression: PoissonRegression, rows: _Rows) -> _Fit:
        """Finish the fit of a block, and search its errors for terms that the prior lacks."""
        fitted = finished_fit(regression, prior, rows.setting)
        unused = _without([*((term,) for term in self.offered), *self.leads], prior.terms)
        own = [*own_terms(regression, rows.known, unused, rows.setting.steps_in_year)]
        if self.sales.layout.reads_dates:
            own += own_events(regression, rows.known)
        return _Fit(
            Demand(prior, rows.tracks, fitted, rows.known.moments),
            [
                (int(rows.tracks[x.track]), x.term, x.evidence)
                for x in own
                if fitted.weight[x.track]
            ],
        )

    def with_panel_elasticities(self, part: Demand) -> Demand:
        """See ``with_constant_elasticity``."""
        coefficients = with_constant_elasticity(
            part.prior.terms,
            part.fitted.coefficients,
            part.moments,
            part.prior.variation,
            lambda rows, length: self.sales.latest_known(part.tracks[rows], length),
        )
        return replace(part, fitted=part.fitted._replace(coefficients=coefficients))

    def with_own_terms(
        self, parts: list[Demand], own: list[tuple[int, Term, float]], sample: Tracks
    ) -> list[Demand]:
        """Add the plainest of single tracks' terms to the prior, and fit those tracks again."""
        evidence: Counter[Term] = Counter()
        for _, term, squared_score in own:
            evidence[term] += round(squared_score)
        prior = parts[0].prior
        new_terms = sorted(set(evidence) - set(prior.terms), key=lambda x: (-evidence[x], repr(x)))
        prior = prior.with_terms(new_terms[:_MOST_OWN_TERMS], sample)
        numbers = {term: number for number, term in enumerate(prior.terms)}
        pairs = np.array([(track, numbers[term]) for track, term, _ in own if term in numbers])
        tracks, rows_of_pairs = np.unique(pairs[:, 0], return_inverse=True)
        is_own = np.zeros((len(tracks), len(prior.terms)), bool)
        is_own[rows_of_pairs, pairs[:, 1]] = True

        def fit_block(block: ndarray) -> Demand:
            rows = self.read(tracks[block], prior)
            regression = fit_under_prior(prior, *rows[1:], is_own[block])
            fitted = finished_fit(regression, prior, rows.setting)
            return Demand(prior, rows.tracks, fitted, rows.known.moments)

        blocks = blocks_by_origin(self.sales.ends(tracks), self.length)
        others = [part.without(tracks).under(prior) for part in parts]
        return others + map_in_threads(fit_block, blocks)


def _terms(offer: Offer, effects: Effects | None, pools: bool) -> tuple[Term, ...]:
    """List the usual terms, and the events, bends and lags that the robust regression found."""
    has_year = effects is not None and effects.weights_of(YEARLY).max() > CREDIBLE
    terms = terms_for_demand(offer, has_year or (pools and offer.n_years > _YEARS_FOR_YEAR))
    discovered = [x for x in effects.shared.terms if not x.by_season] if effects else []
    # Each covariate has one slope, which is offered for all of its values that vary.
    discovered = [x for x in discovered if x.kind != "slope" and x.candidate != YEARLY]
    return tuple(x for x in dict.fromkeys([*terms, *discovered]) if is_allowed(x, offer.signs))


def _leads(offer: Offer) -> Families:
    """List what may come before each covariate, and before the holidays."""
    families = [*leads(offer), holiday_windows(offer)]
    return [tuple(x for x in family if is_allowed(x, offer.signs)) for family in families]


def _without(families: Families, terms: tuple[Term, ...]) -> Families:
    """Leave some terms out of their families, and drop any family that is then empty."""
    unwanted = set(terms)
    remaining = (tuple(x for x in family if x not in unwanted) for family in families)
    return [family for family in remaining if family]
