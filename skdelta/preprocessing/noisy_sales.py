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

from skdelta.effects.candidates import Offer, terms_for_demand
from skdelta.effects.demand_fitting import (
    LEAST_NOISE,
    SPARSE_SHARE,
    DemandPrior,
    FitSetting,
    broad_prior,
    finished_fit,
    fit_under_prior,
    learn_prior,
)
from skdelta.effects.demand_screening import own_events, own_terms
from skdelta.effects.poisson import PoissonRegression
from skdelta.effects.terms import YEARLY, Term
from skdelta.effects.tracks import Tracks
from skdelta.frames.calendar import steps_in_year
from skdelta.frames.panel import Panel
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin, in_first_order
from skdelta.preprocessing.demand import Demand, Sales
from skdelta.preprocessing.effects import CREDIBLE, Effects, n_steps_read, offer_for
from skdelta.runtime import map_in_threads

_FEWEST_VALUES = 10  # fewer say too little of the noise
_STEPS_READ = 1000, 3000  # the fewest, if there are as many, and the most
_STEPS_FOR_PRIOR, _TRACKS_FOR_PRIOR = 50_000, (12, 96)  # in the sample that chooses the terms
# With less history, yearly seasonality is a candidate only if the robust regression found it.
_YEARS_FOR_YEAR = 1.9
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
    may_be_picked = np.isin(sizes, np.sort(sizes)[places])
    fingerprints = np.zeros(len(tracks))
    fingerprints[may_be_picked] = _fingerprints(panel, tracks[may_be_picked], length)
    return np.asarray(tracks[np.lexsort((fingerprints, sizes))[places]])


def _fingerprints(panel: Panel, tracks: ndarray, length: int) -> ndarray:
    """Give a number (R,) that two tracks share only if their latest rows are the same."""
    series, column = np.divmod(tracks[:, None], panel.values.shape[1])
    blocks, parts = blocks_by_origin(panel.stops[series[:, 0]], length), []
    for block in blocks:
        ticks = panel.stops[series[block]] + np.arange(-length, 0)
        rows = np.concatenate(panel.take(series[block], ticks, column[block]), axis=2)
        rows = np.nan_to_num(rows / np.fmax.reduce(np.abs(rows), 1, initial=1e-300, keepdims=True))
        weighted = (rows * np.sqrt(np.arange(2, 2 + rows.shape[2]))).sum(axis=2) * np.sin(ticks)
        parts.append(weighted.sum(axis=1))
    return in_first_order(blocks, parts)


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
    sample = fitter.read(sample_by_size(sales.panel, noisy, length))
    fitter = replace(fitter, offered=_terms(fitter.offer(sample, noisy), sales, effects, pools))
    fits = []
    if pools:
        prior, regression = learn_prior(fitter.offered, sample.known, sample.values, sample.setting)
        fits.append(fitter.screened(prior, regression, sample))
        noisy = np.setdiff1d(noisy, sample.tracks)
    else:
        prior = earlier.prior if earlier else broad_prior(fitter.offered, sample.known)

    def fit_block(block: ndarray) -> _Fit:
        rows = fitter.read(noisy[block])
        regression = fit_under_prior(prior, rows.known, rows.values, rows.setting)
        return fitter.screened(prior, regression, rows)

    fits += map_in_threads(fit_block, blocks_by_origin(sales.ends(noisy), length))
    parts += [fit.demand for fit in fits]
    if own := [entry for fit in fits for entry in fit.own_terms]:
        parts = fitter.with_own_terms(parts, own, sample.known)
    demand = Demand.joined(parts)
    return demand and replace(demand, scatter=effects.shared.scatter if effects else 0.0)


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

    def read(self, tracks: ndarray) -> _Rows:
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
        return _Rows(tracks, sales.latest_known(tracks, self.length), values, setting)

    def offer(self, sample: _Rows, tracks: ndarray) -> Offer:
        """Describe the sample, with every covariate that varies in any of the tracks."""
        sales, panel = self.sales, self.sales.panel
        offer = offer_for(sales.schema, sales.layout, sample.known)
        if len(tracks) == len(sample.tracks) or not sales.schema.covariates:
            return offer
        lowest, highest = (panel.reduce(f, panel.covariates) for f in (np.fmin, np.fmax))
        varies = (highest > lowest)[tracks // len(sales.schema.columns)].any(axis=0)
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
        unused = [term for term in self.offered if term not in prior.terms]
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
            rows = self.read(tracks[block])
            regression = fit_under_prior(prior, *rows[1:], is_own[block])
            fitted = finished_fit(regression, prior, rows.setting)
            return Demand(prior, rows.tracks, fitted, rows.known.moments)

        blocks = blocks_by_origin(self.sales.ends(tracks), self.length)
        others = [part.without(tracks).under(prior) for part in parts]
        return others + map_in_threads(fit_block, blocks)


def _terms(offer: Offer, sales: Sales, effects: Effects | None, pools: bool) -> tuple[Term, ...]:
    """List the usual terms, and the events, bends and lags that the robust regression found."""
    has_year = effects is not None and effects.weights_of(YEARLY).max() > CREDIBLE
    terms = terms_for_demand(offer, has_year or (pools and offer.n_years > _YEARS_FOR_YEAR))
    discovered = [x for x in effects.shared.terms if not x.by_season] if effects else []
    # Each covariate has one slope, which is offered for all of its values that vary.
    discovered = [x for x in discovered if x.kind != "slope" and x.candidate != YEARLY]
    # A covariate with a sign acts through its slope alone: a bend or a lag could turn it round.
    signed = set(np.flatnonzero(sales.layout.signs).tolist())
    return tuple(
        term
        for term in dict.fromkeys([*terms, *discovered])
        if term.kind == "slope" or not signed & _features_of(term, sales)
    )


def _features_of(term: Term, sales: Sales) -> set[int]:
    if isinstance(term.candidate, str):
        return set()
    if term.kind == "product":
        return set(term.arguments)
    return set(np.r_[sales.schema.features[term.candidate]].tolist())
