"""The demand model of a panel: which series are noisy sales, and the effects on their means.

A network forecasts quantiles, and of slow or lumpy sales a few quantiles say little about the
mean. Such series also get a Poisson regression, whose forecast is averaged with the network's or
stands alone. A track is one column of one series; tracks are numbered series by series.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.effects.candidates import Offer, terms_for_demand
from skdelta.effects.demand_fitting import (
    LEAST_NOISE,
    DemandFit,
    DemandPrior,
    FitSetting,
    broad_prior,
    fit_under_prior,
    learn_prior,
)
from skdelta.effects.poisson import LARGEST_EFFECT
from skdelta.effects.record import squared_lift
from skdelta.effects.terms import YEARLY, Term, design
from skdelta.effects.tracks import Moments, Tracks
from skdelta.frames.calendar import steps_in_year
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing import amounts
from skdelta.preprocessing.closures import ClosureStep
from skdelta.preprocessing.effects import (
    CREDIBLE,
    Effects,
    beyond_range,
    encoded_covariates,
    latest_tracks,
    n_steps_read,
    offer_for,
    track_blocks,
)
from skdelta.preprocessing.step import Places

_FEWEST_VALUES = 10  # fewer say too little of the noise
_STEPS_READ = 1000, 3000  # the fewest, if there are as many, and the most
_STEPS_FOR_PRIOR, _TRACKS_FOR_PRIOR = 50_000, (12, 96)  # in the sample that chooses the terms
# With less history, yearly seasonality is a candidate only if the robust regression found it.
_YEARS_FOR_YEAR = 1.9
_EXTRAPOLATION = 0.5  # share of a slope that is in doubt beyond the fitted range
_TREND_SPAN, _STEPS_FOR_TREND = 0.12, 30  # a trend lasts for that share of the steps beyond these
_LARGEST_RISE = 3.0  # of the log mean, beyond the highest in the recent past


class EffectsOnMean(NamedTuple):
    """The factors by which dates and covariates multiply the mean. The past ones average 1."""

    past: ndarray  # (R, T)
    ahead: ndarray  # (R, H)
    variance: ndarray  # (R, H) of the log of those ahead


@dataclass(frozen=True, eq=False)
class Sales:
    """A panel, as the demand model reads it."""

    schema: Schema
    panel: Panel
    layout: Layout
    closures: ClosureStep | None

    def before(self, tracks: ndarray, origins: ndarray, length: int) -> ndarray:
        """Take the values (R, T) before each track's origin. At closures they are missing."""
        series, column = np.divmod(tracks[:, None], len(self.schema.columns))
        ticks = origins[:, None] + np.arange(-length, 0)
        values = self.panel.take(series, ticks, column)[0][..., 0]
        return np.where(self.is_closed(tracks, ticks), np.nan, values)

    def is_closed(self, tracks: ndarray, ticks: ndarray, is_future: bool = False) -> ndarray:
        """Flag the ticks (R, T) at which tracks (R,) are closed."""
        if self.closures is None or not self.closures.closures.conditions:
            return np.zeros(ticks.shape, bool)
        series, column = np.divmod(tracks, len(self.schema.columns))
        muted = self.closures.closures.muted if is_future else ()
        return self.closures.at(Places(series, ticks, column[:, None]), muted)[..., 0]


@dataclass(frozen=True, eq=False)
class Demand:
    prior: DemandPrior
    tracks: ndarray  # (R,) the numbers of those that it helps to forecast, in order
    fitted: DemandFit
    moments: Moments  # of those tracks' covariates
    scatter: float = 0.0  # of the covariates' effects; see ``record.scatter``
    muted: tuple[str | int, ...] = ()  # kinds of date effect that the future is to be rid of

    @property
    def candidates(self) -> list[str | int]:
        return [term.candidate for term in self.prior.terms if isinstance(term.candidate, str)]

    def weights(self, tracks: ndarray) -> ndarray:
        """Look up this model's share of the forecast of any tracks."""
        rows = self.tracks.searchsorted(tracks).clip(max=len(self.tracks) - 1)
        return np.where(self.tracks[rows] == tracks, self.fitted.weight[rows], 0.0)

    def effects_on_mean(
        self,
        sales: Sales,
        tracks: ndarray,
        ticks: ndarray,
        is_observed: ndarray,
    ) -> EffectsOnMean:
        """Work out the effects on tracks (R,) at ticks (R, T + H).

        ``is_observed`` (R, T) flags the past steps that have a value.
        """
        schema, panel, layout = sales.schema, sales.panel, sales.layout
        rows, n_past = self.tracks.searchsorted(tracks), is_observed.shape[1]
        covariates = panel.take(tracks[:, None] // len(schema.columns), ticks)[1]
        covariates[:, n_past:, list(layout.past_features)] = np.nan
        moments = Moments(*(field[rows] for field in self.moments))
        known = Tracks(
            ticks, encoded_covariates(schema, covariates), moments, schema.grid, layout.holidays
        )
        columns, term_of_column = design(self.prior.terms, known)
        coefficients, variance = self.fitted.coefficients[rows], np.zeros(ticks[:, n_past:].shape)
        of_unknown = np.zeros(variance.shape)
        for number, term in enumerate(self.prior.terms):
            own = term_of_column == number
            if term.kind == "drift":
                latest = columns[:, own, n_past - 1 : n_past]
                shares = _damping(is_observed.sum(axis=1), ticks.shape[1] - n_past)[:, None]
                columns[:, own, n_past:] = latest + shares * (columns[:, own, n_past:] - latest)
            elif isinstance(term.candidate, str) and term.candidate in self.muted:
                columns[:, own, n_past:] = 0
            elif term.kind == "slope":
                unknown, beyond = _covariate_variances(known, list(term.arguments))
                squares = coefficients[:, None, own] ** 2
                of_unknown += (squares @ unknown[..., n_past:])[:, 0]
                variance += (squares @ (unknown + beyond)[..., n_past:])[:, 0]

        logs = (coefficients[:, None].astype(np.float32) @ columns)[:, 0].astype(float)
        logs[:, n_past:] += of_unknown / 2  # the mean of a lognormal factor exceeds its median
        counted = is_observed | ~is_observed.any(axis=1, keepdims=True)
        logs -= logs[:, :n_past].max(axis=1, keepdims=True, where=counted, initial=-np.inf)
        factors = np.exp(logs.clip(-2 * LARGEST_EFFECT, _LARGEST_RISE))
        factors /= factors[:, :n_past].mean(axis=1, keepdims=True, where=counted)

        # The level takes up a column's past average, so only the difference from it is in doubt.
        shares = (factors[:, :n_past] * counted / counted.sum(axis=1, keepdims=True)).astype("f4")
        contrasts = columns[..., n_past:] - columns[..., :n_past] @ shares[..., None]
        is_not_trend = np.array([self.prior.terms[i].kind != "drift" for i in term_of_column])
        variance += np.einsum(
            "rf,rfh->rh", self.fitted.error_variances[rows] * is_not_trend, contrasts**2
        )
        is_covariate = np.array(
            [isinstance(self.prior.terms[i].candidate, int) for i in term_of_column]
        )
        of_covariates = np.einsum("rf,rft->rt", coefficients * is_covariate, columns)
        usual = of_covariates[:, :n_past].mean(axis=1, keepdims=True, where=counted)
        variance += self.scatter * squared_lift(of_covariates[:, n_past:] - usual)
        return EffectsOnMean(factors[:, :n_past], factors[:, n_past:], variance)


def fit_demand(
    sales: Sales,
    adjusted: Panel,
    effects: Effects | None,
    series: ndarray | None,
    earlier: Demand | None,
) -> Demand | None:
    """Fit the noisy tracks of a panel together, or those of some ``series`` one by one.

    ``adjusted`` holds the latest rows with the robust ``effects`` taken out. The other series of
    an ``earlier`` fit are kept. The result is None if no track has any use for the model.
    """
    schema, panel, n_columns = sales.schema, sales.panel, len(sales.schema.columns)
    pools, series = series is None, np.arange(panel.n_series) if series is None else series
    wanted = (series[:, None] * n_columns + np.arange(n_columns)).ravel()
    length = min(
        int(np.clip(n_steps_read(schema), *_STEPS_READ)), max(int(panel.lengths[series].max()), 2)
    )
    noise = np.zeros(panel.n_series * n_columns)
    noise[wanted] = _relative_noise(sales, adjusted, wanted)
    is_short, is_scattered = np.zeros((2, len(noise)), bool)
    is_short[wanted], is_scattered[wanted] = _gaps(sales, wanted)
    # A new item is taken to sell as the others do.
    n_noisy = (noise > LEAST_NOISE).sum() if pools else len(earlier.tracks) if earlier else 0
    n_measured = (~is_short).sum() if pools else len(noise) - len(wanted)
    is_beyond_network = is_scattered | (is_short & (2 * n_noisy > n_measured))
    left = np.flatnonzero((noise > LEAST_NOISE) | is_beyond_network)
    year = steps_in_year(schema.grid) or 0

    def read(numbers: ndarray) -> tuple[Tracks, ndarray, FitSetting]:
        tracks = latest_tracks(schema, panel, sales.layout, numbers, length)[0]
        values = sales.before(numbers, panel.stops[numbers // n_columns], length)
        values = amounts.without_last(values, amounts.steps_since_stop(values))
        setting = FitSetting(
            noise[numbers].clip(1e-9), sales.layout.n_recent, year, is_beyond_network[numbers]
        )
        return tracks, amounts.without_zeros_before_launch(values), setting

    parts, prior = [], None
    if earlier is not None and not pools:
        weight = earlier.fitted.weight * ~np.isin(earlier.tracks, wanted)
        parts, prior = (
            [replace(earlier, fitted=earlier.fitted._replace(weight=weight))],
            earlier.prior,
        )
    if prior is None and len(left):
        tracks, values, setting = read(sample := _sample(panel, left, length))
        terms = _terms(offer_for(schema, sales.layout, tracks), effects, pools)
        prior = broad_prior(terms, tracks)
        if pools:
            prior, fitted = learn_prior(terms, tracks, values, setting)
            parts, left = (
                [Demand(prior, sample, fitted, tracks.moments)],
                np.setdiff1d(left, sample),
            )
    if prior is None:
        return None
    for block in track_blocks(len(left), length):
        tracks, values, setting = read(left[block])
        fitted = fit_under_prior(prior, tracks, values, setting)
        parts.append(Demand(prior, left[block], fitted, tracks.moments))
    joined = _joined(parts)
    return joined and replace(joined, scatter=effects.shared.scatter if effects else 0.0)


def _terms(offer: Offer, effects: Effects | None, pools: bool) -> list[Term]:
    """List the usual terms, and the events, bends and lags that the robust regression found."""
    has_year = effects is not None and effects.weights_of(YEARLY).max() > CREDIBLE
    terms = terms_for_demand(offer, has_year or (pools and offer.n_years > _YEARS_FOR_YEAR))
    discovered = [x for x in effects.shared.terms if not x.by_season] if effects else []
    return terms + [x for x in discovered if x not in terms and x.candidate != YEARLY]


def _joined(parts: list[Demand]) -> Demand | None:
    """Keep the tracks in whose forecast the model has a share, in order."""
    tracks = np.concatenate([part.tracks for part in parts])
    order = tracks.argsort()
    kept = order[np.concatenate([part.fitted.weight for part in parts])[order] > 0]
    fitted, moments = (
        [np.concatenate(x)[kept] for x in zip(*(getattr(p, name) for p in parts), strict=True)]
        for name in ("fitted", "moments")
    )
    joined = Demand(parts[0].prior, tracks[kept], DemandFit(*fitted), Moments(*moments))
    return joined if len(kept) else None


def _damping(n_observed: ndarray, n_steps: int) -> ndarray:
    """The share (R, H) of a trend that is carried on to each step. A short history's is not."""
    span = (_TREND_SPAN * (n_observed[:, None] - _STEPS_FOR_TREND)).clip(1e-3)
    steps = np.arange(1, n_steps + 1)
    return np.asarray(-np.expm1(-steps / span) * span / steps)


def _covariate_variances(tracks: Tracks, features: list[int]) -> tuple[ndarray, ndarray]:
    """Give the variances (R, features, T) from unknown values, and from any beyond the range."""
    values, unknown_share = tracks.standardised
    moments = tracks.moments
    is_flag = (moments.center == 0) & (moments.spread == 1)
    variance = np.where(is_flag, moments.mean * (1 - moments.mean), 1)[..., None] * unknown_share
    return variance[:, features], (_EXTRAPOLATION * beyond_range(moments, values)[:, features]) ** 2


def _gaps(sales: Sales, tracks: ndarray) -> tuple[ndarray, ndarray]:
    """Flag the amounts that have but a few values, and those that are open only on the odd day."""
    parts, length = [], min(sales.layout.n_recent, int(sales.panel.lengths.max()))
    for block in (tracks[x] for x in track_blocks(len(tracks), length)):
        origins = sales.panel.stops[block // len(sales.schema.columns)]
        values = sales.before(block, origins, length)
        is_closed = sales.is_closed(block, origins[:, None] + np.arange(-length, 0))
        is_amount, n_open = amounts.are_amounts(values), (~np.isnan(values)).sum(axis=1)
        n_openings = (is_closed[:, :-1] & ~np.isnan(values[:, 1:])).sum(axis=1)
        is_scattered = (is_closed.sum(axis=1) > n_open) & (4 * n_openings > n_open)
        parts.append(
            (is_amount & (n_open < _FEWEST_VALUES) & (n_open > 0), is_amount & is_scattered)
        )
    is_short, is_scattered = map(np.concatenate, zip(*parts, strict=True))
    return is_short, is_scattered


def _relative_noise(sales: Sales, adjusted: Panel, tracks: ndarray) -> ndarray:
    """Estimate the tracks' coefficients of variation from their changes, or 0 if not amounts."""
    length, sp, noise = max(int(adjusted.lengths.max()), 2), sales.layout.sp, []
    for block in (tracks[x] for x in track_blocks(len(tracks), length)):
        series, column = np.divmod(block[:, None], len(sales.schema.columns))
        ticks = adjusted.stops[series] + np.arange(-length, 0)
        values, rest = (x.take(series, ticks, column)[0][..., 0] for x in (sales.panel, adjusted))
        is_sales = amounts.are_amounts(values) & ((~np.isnan(values)).sum(axis=1) >= _FEWEST_VALUES)
        rest = np.ma.masked_invalid(
            rest / (np.nanmax(np.abs(rest), axis=1, initial=1e-300)[:, None])
        )
        variances = [
            ((rest[:, lag:] - rest[:, :-lag]) ** 2).mean(axis=1).filled(np.inf) / 2
            for lag in {1, sp if 2 * sp <= length else 1}
        ]
        deviation = np.sqrt(np.nan_to_num(np.min(variances, axis=0), posinf=0))
        noise.append(is_sales * (deviation / rest.mean(axis=1).clip(1e-9)).filled(0))
    return np.concatenate(noise)


def _sample(panel: Panel, tracks: ndarray, length: int) -> ndarray:
    """Pick tracks from the smallest seller to the largest, whatever order they came in."""
    n_wanted = min(int(np.clip(_STEPS_FOR_PRIOR // length, *_TRACKS_FOR_PRIOR)), len(tracks))
    by_size = tracks[panel.mean(panel.values)[0].ravel()[tracks].argsort(kind="stable")]
    return np.sort(by_size[np.linspace(0, len(tracks) - 1, n_wanted).round().astype(int)])
