"""Take out what dates and covariates did to each series, and put back what they will do.

A network then sees the series as it would have been without them. So it has the whole history's
evidence, and last week's holiday is not repeated.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdelta.frames.calendar import steps_in_year
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import LEVELS, Layout
from skdelta.networks.inputs import EFFECTS
from skdelta.preprocessing.effects.backtest_errors import squared_lift
from skdelta.preprocessing.effects.candidates import Offer
from skdelta.preprocessing.effects.excursions import MOST_ONE_OFFS
from skdelta.preprocessing.effects.fitting import Fitted, Settings, Shared, modifiers
from skdelta.preprocessing.effects.link import Link
from skdelta.preprocessing.effects.panels import CREDIBLE, PanelFitter, stacked, track_blocks
from skdelta.preprocessing.effects.series import LONGEST_LAG, Moments, Tracks
from skdelta.preprocessing.effects.terms import CYCLES, DATES, HOLIDAYS, SEASON, YEARLY, lagged
from skdelta.preprocessing.ordering import order_by_content
from skdelta.preprocessing.step import Places

__all__ = ["CREDIBLE"]  # for the other steps, beside what is defined here

_YEARS = 7  # that are read: each date has then met each weekday
_FEWEST_STEPS, _MOST_STEPS = 1000, 18_000  # that are read, if there are any; two years of hours
_SHORTEST = 8  # steps, of the longest series
_LEAST_DOUBT = 0.02  # an effect is never known to better than a seventh of its size
_EXTRAPOLATION = 0.5  # share of a slope that is in doubt beyond the fitted range
_FAR = 1.0  # ranges beyond it; a column that keeps a trend goes less far
_DEEP_DROP = 0.7  # on the link, below the usual effect: to about a half
_LEVEL_STEPS = 7  # before an origin, over which a network takes in the level
_KINDS = {SEASON: "periods", CYCLES: "periods", YEARLY: "year", DATES: "dates", HOLIDAYS: "dates"}


def n_steps_read(schema: Schema) -> int:
    """Of the latest history."""
    if schema.grid.spacing is None and not schema.covariates:
        return 0
    return int(np.clip(_YEARS * (steps_in_year(schema.grid) or 0), _FEWEST_STEPS, _MOST_STEPS))


@dataclass(frozen=True, eq=False)
class Effects:
    """The arrays have a row for each track: each column of the first series, then of the next."""

    shared: Shared
    fitted: Fitted
    moments: Moments
    muted: tuple[str | int, ...] = ()  # candidates that are not put back; columns of X, as if usual

    def __post_init__(self) -> None:
        if not self.fitted.ceiling.size:  # the optional fields were left out
            n_tracks = len(self.fitted.coefficients)
            complete = self.fitted._replace(
                error_variances=0 * self.fitted.coefficients,
                one_offs=np.zeros((n_tracks, MOST_ONE_OFFS, 2), np.int64),
                usual_effect=np.zeros(n_tracks),
                ceiling=np.full(n_tracks, np.inf),
            )
            object.__setattr__(self, "fitted", complete)

    @classmethod
    def fit(
        cls, schema: Schema, panel: Panel, layout: Layout, may_multiply: bool, shared: Shared | None
    ) -> "Effects | None":
        """None if there is nothing to go by. With ``shared``, no series bears on another."""
        length = min(n_steps_read(schema), int(panel.lengths.max()))
        if length < _SHORTEST and shared is None:
            return None
        length = max(length, 2)
        fitter = PanelFitter(
            partial(latest_tracks, schema, panel, layout, length=length),
            partial(offer_for, schema, layout),
            length,
            Settings(layout.sp, layout.prediction_length, may_multiply, layout.signs),
        )
        if shared is not None:
            return cls(*fitter.fit_like(shared, np.arange(panel.n_series * panel.values.shape[1])))
        return cls(*fitter.fit(order_by_content(panel)))

    @classmethod
    def joined(cls, parts: list["Effects"]) -> "Effects":
        fitted, moments = stacked([x.fitted for x in parts]), stacked([x.moments for x in parts])
        return cls(parts[0].shared, fitted, moments)

    @property
    def candidates(self) -> list[str | int]:
        """Those that some series follows."""
        is_used = np.asarray(self.fitted.weights.any(axis=0))
        return [x for x, used in zip(self.shared.candidates, is_used, strict=True) if used]

    def weights_of(self, candidate: str) -> ndarray:
        """(R,)."""
        if candidate not in self.shared.candidates:
            return np.zeros(len(self.fitted.weights))
        return self.fitted.weights[:, self.shared.candidates.index(candidate)]

    def far_outside(self, schema: Schema, series: ndarray, covariates: ndarray) -> list[Hashable]:
        """The names of the columns whose rows (B, C) lie far outside their series' fitted range."""
        moments = Moments(*(x[series * len(schema.columns)] for x in self.moments))
        values = (
            encoded_covariates(schema, covariates[:, None])[..., 0] - moments.center
        ) / moments.spread
        is_far = beyond_range(moments, values[..., None])[..., 0] > _FAR * (
            moments.high - moments.low
        )
        pairs = zip(schema.covariates, schema.features, strict=True)
        return [x.name for x, features in pairs if is_far[:, features].any()]

    def over(self, schema: Schema, panel: Panel, layout: Layout) -> "EffectStep":
        return EffectStep(self, schema, panel, layout)


class EffectsAhead(NamedTuple):
    """What the effects will do after some origins, by kind, and their track record."""

    changes: ndarray  # (B, H, D, kinds) from what they did just before: the part that is in doubt
    doubt: ndarray  # (B, H, D) the deviation of their sum, as the weights are not sure
    weights: ndarray  # (B, D, kinds)


@dataclass(frozen=True, eq=False)
class EffectStep:
    """The effects on one panel, whose covariates may reach into the future."""

    effects: Effects
    schema: Schema
    panel: Panel
    layout: Layout

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """Undoing a deep drop multiplies its error, so that may lift a value only to a ceiling.

        Otherwise a shower that kept fewer people away than expected would look like a boom.
        """
        fitted, link, tracks = self.effects.fitted, self.link(at), self._tracks(at)[:, None]
        if not fitted.weights.any():
            return values
        effect = self._at(at, is_forecast=False)[0]
        adjusted = link.add(values, -effect)
        if not (adjusted > fitted.ceiling[tracks]).any():
            return adjusted
        moderate = np.maximum(effect, fitted.usual_effect[tracks] - _DEEP_DROP)
        return np.minimum(adjusted, np.maximum(link.add(values, -moderate), fitted.ceiling[tracks]))

    def invert(self, values: ndarray, at: Places) -> ndarray:
        """Where an effect is in doubt, the interval widens to cover it being absent too."""
        effect, of_weights, variance, *_ = self._at(at, is_forecast=True)
        if not self.layout.pipeline.weighs_effects:  # else the network has allowed for it
            variance = variance + of_weights
        if not (effect.any() or variance.any()):
            return values
        link = Link(*(x[..., None] for x in self.link(at)))
        return link.add(_widened(values, link, variance), effect[..., None])

    def ahead(self, at: Places) -> EffectsAhead:
        """On the link, for ticks from each origin on."""
        _, variance, _, *changes = self._at(at, is_forecast=True)
        weights = self.effects.fitted.weights[self._tracks(at)]
        by_kind = (weights[..., None] * self._kinds).max(axis=2, initial=0)
        return EffectsAhead(np.stack(changes, axis=-1), np.sqrt(variance), by_kind)

    def link(self, at: Places) -> Link:
        """(B, 1, D)."""
        fitted, which = self.effects.fitted, self._tracks(at)[:, None]
        return Link(fitted.unit[which], fitted.shift[which])

    @property
    def _kinds(self) -> ndarray:
        """Flag the kind (G, kinds) under which the network is told of each candidate."""
        names = [_KINDS.get(str(x), "covariates") for x in self.effects.shared.candidates]
        return (np.array(names, str)[:, None] == np.array(EFFECTS)) & ~self._is_signed[:, None]

    @property
    def _is_signed(self) -> ndarray:
        """Flag the candidates (G,) with a sign. A network could undo it, so it is not told."""
        signs, features = self.layout.signs, self.schema.features
        names = self.effects.shared.candidates
        return np.array([isinstance(x, int) and any(signs[features[x]]) for x in names], bool)

    def _tracks(self, at: Places) -> ndarray:
        """(B, D)."""
        n_columns = self.panel.values.shape[1]
        columns = np.arange(n_columns) if at.columns is None else at.columns
        return at.series[:, None] * n_columns + columns

    def _at(self, at: Places, is_forecast: bool) -> ndarray:
        """(n, B, T, D): what ``_of_tracks`` gives."""
        ticks, tracks = np.asarray(at.ticks), self._tracks(at)
        n_columns, which = tracks.shape[1], tracks.ravel()
        firsts, steps = ticks.min(axis=1), ticks - ticks.min(axis=1, keepdims=True)
        n_before = LONGEST_LAG + 1 if self.schema.covariates else _LEVEL_STEPS
        n_after = max(term.lead for term in self.effects.shared.terms)
        length, parts = n_before + int(steps.max()) + 1 + n_after, []
        for some in track_blocks(len(which), length):
            span = firsts[some // n_columns, None] + np.arange(-n_before, length - n_before)
            covariates = self.panel.take(at.series[some // n_columns, None], span)[1]
            if is_forecast:
                covariates[:, n_before:, list(self.layout.past_features)] = np.nan
            parts.append(self._of_tracks(which[some], span, covariates, n_before * is_forecast))
        by_step = np.hstack(parts).reshape(-1, len(ticks), n_columns, length).mT
        return np.take_along_axis(by_step, n_before + steps[None, :, :, None], axis=2)

    def _of_tracks(
        self, which: ndarray, ticks: ndarray, covariates: ndarray, origin: int
    ) -> ndarray:
        """(n, R, T) on the link: the effect.

        With an ``origin``, also the variance of its change from there, due to the weights and to
        covariates, which may be unknown or act unlike before; and the doubtful part of each
        kind's change.
        """
        shared, schema, muted = self.effects.shared, self.schema, self.effects.muted
        fitted = Fitted(*(x[which] for x in self.effects.fitted))
        moments = Moments(*(x[which] for x in self.effects.moments))
        covariates = encoded_covariates(schema, covariates)
        for column in (x for x in muted if origin and isinstance(x, int)):
            first = origin * (schema.covariates[column].role != "past")
            features = schema.features[column]
            is_flag = _are_flags(schema)[features]
            center, spread, mean = (field[:, features] for field in moments[:3])
            usual = center + ~is_flag * mean * np.nan_to_num(spread, posinf=0)
            covariates[:, features, first:] = usual[..., None]
        tracks = Tracks(ticks, covariates, moments, schema.grid, self.layout.holidays)
        if any(term.by_season for term in shared.terms):
            tracks = tracks.with_modifiers(modifiers(shared.profile_terms, fitted.profile, tracks))
        parts, of_coefficients = _by_candidate(shared, fitted, tracks, origin)
        if not origin:
            return np.einsum("rg,rgt->rt", fitted.weights, parts)[None]
        parts[:, np.array([isinstance(x, str) and x in muted for x in shared.candidates], bool)] = 0
        changes = parts - parts[..., origin - _LEVEL_STEPS : origin].mean(axis=2, keepdims=True)
        doubts = fitted.doubts + _LEAST_DOUBT * fitted.weights**2
        is_covariate = np.array([isinstance(x, int) for x in shared.candidates], bool)
        of_covariates = np.einsum("rg,rgt->rt", fitted.weights * is_covariate, parts)
        before = of_covariates[:, :origin].mean(axis=1, keepdims=True)
        scatter = shared.scatter * squared_lift(of_covariates - before)
        of_signed = np.einsum("rg,rgt->rt", doubts * self._is_signed, changes**2)
        totals = [
            np.einsum("rg,rgt->rt", fitted.weights, parts),
            np.einsum("rg,rgt->rt", doubts * ~self._is_signed, changes**2),
            _of_covariates(schema, shared, fitted, tracks) + scatter + of_coefficients + of_signed,
        ]
        doubtful = np.sqrt(doubts)[..., None] * changes
        return np.vstack([totals, np.einsum("gk,rgt->krt", self._kinds, doubtful)])


def _by_candidate(
    shared: Shared, fitted: Fitted, tracks: Tracks, origin: int
) -> tuple[ndarray, ndarray]:
    """Give each candidate's effect (R, G, T), before it is weighted.

    With an ``origin``, also give the variance (R, T) that the errors in the covariates'
    coefficients add from there on. It is large only for what a track has never tried.
    """
    n_tracks, n_steps = tracks.ticks.shape
    effects = np.zeros((n_tracks, len(shared.candidates), n_steps))
    variance, stop = np.zeros((n_tracks, n_steps)), 0
    for term in shared.terms:
        columns = term.columns(tracks)
        first, stop = stop, stop + columns.shape[1]
        if term.candidate not in shared.candidates:
            continue
        if (weights := fitted.weights[:, (i := shared.candidates.index(term.candidate))]).any():
            effects[:, i] += (fitted.coefficients[:, None, first:stop] @ columns)[:, 0]
            if origin and term.features:
                changes = columns - columns[..., origin - _LEVEL_STEPS : origin].mean(
                    2, keepdims=True
                )
                error_variances = weights[:, None] ** 2 * fitted.error_variances[:, first:stop]
                variance += (error_variances[:, None] @ changes**2)[:, 0]
    return effects, variance


def beyond_range(moments: Moments, standardised: ndarray) -> ndarray:
    """(R, C, T): in deviations, how far each value lies outside those that were fitted."""
    low, high = moments.low[..., None], moments.high[..., None]
    return np.maximum(low - standardised, standardised - high).clip(0) * (high > low)


def _of_covariates(schema: Schema, shared: Shared, fitted: Fitted, tracks: Tracks) -> ndarray:
    """(R, T): the variance from values that are unknown, or unlike any that were fitted."""
    values, unknown = tracks.standardised
    variance, beyond = np.zeros(tracks.ticks.shape), beyond_range(tracks.moments, values)
    for i, column in enumerate(shared.candidates):
        if isinstance(column, int):
            features = schema.features[column]
            lags = [
                x.arguments[1] for x in shared.terms if x.candidate == column and x.kind == "lags"
            ]
            share = unknown[:, features].mean(axis=1)
            if schema.covariates[column].role == "past":
                share = np.mean([lagged(share, lag) for lag in lags], axis=0)
            weight, size = fitted.weights[:, i, None], fitted.sizes[:, i, None]
            variance += share * (weight * size) ** 2
            if not (distance := beyond[:, features].max(axis=1)).any():
                continue
            deviation = _EXTRAPOLATION * distance * weight * size
            terms = [x for x in shared.terms if x.candidate == column]
            if all(x.kind in ("slope", "ramps", "lags", "lately") for x in terms):
                # Doubt must not turn round an effect that goes one way, as a signed one does. Yet
                # it lifts the mean, so it follows only the part of the effect that goes on beyond
                # the range. In a fall it stops at a factor of two, since sales stop at 0.
                goes_on = [x in terms and x.kind != "ramps" for x in shared.terms]
                widths = [x.columns(tracks).shape[1] for x in shared.terms]
                slopes = fitted.coefficients[:, np.repeat(goes_on, widths)]
                steepness = np.abs(slopes).sum(axis=1, keepdims=True)
                deviation = _EXTRAPOLATION * distance * weight * np.minimum(size, steepness)
                is_fall = slopes.sum(axis=1, keepdims=True) * values[:, features].sum(axis=1) < 0
                deviation = np.minimum(deviation, np.where(is_fall, np.log(2), np.inf))
            variance += deviation**2
    return variance


def _widened(values: ndarray, link: Link, variance: ndarray) -> ndarray:
    """Quantiles (B, T, D, Q), as if normal noise on the link were added."""
    if not variance.any():
        return values
    median = np.median(values, axis=-1, keepdims=True)
    # Where effects multiply, a deviation beyond a factor of e would leave the mean to the top
    # quantile, which could then rise faster than any effect lowers it.
    deviation = np.minimum(np.sqrt(variance)[..., None], 1 + link.shift)
    added = link.add(median, deviation * ndtri(LEVELS)) - median
    offsets = values - median
    return median + np.sign(offsets + added) * np.hypot(offsets, added)


def latest_tracks(
    schema: Schema, panel: Panel, layout: Layout, which: ndarray, length: int
) -> tuple[Tracks, ndarray]:
    """The ends of some tracks, and their values (R, T)."""
    series, column = np.divmod(which[:, None], panel.values.shape[1])
    ticks = panel.stops[series] + np.arange(-length, 0)
    values, covariates = panel.take(series, ticks, column)
    covariates = encoded_covariates(schema, covariates)
    period = 7 * layout.sp if 7 * layout.sp in layout.other_periods else layout.sp
    moments = Moments.of(covariates, ticks, _are_flags(schema), period)
    return Tracks(ticks, covariates, moments, schema.grid, layout.holidays), values[..., 0]


def encoded_covariates(schema: Schema, covariates: ndarray) -> ndarray:
    """(R, T, C) as (R, C, T), with each flag as 0 or 1, and the usual category as all 0."""
    found = covariates.mT.copy()
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.categories is not None:
            found[:, features] *= ~covariate.usual(np.zeros(covariate.width))[:, None]
        elif covariate.is_flag:
            found[:, features] = (found[:, features] - covariate.off) / covariate.rise
    return found


def _are_flags(schema: Schema) -> ndarray:
    flags = [x.categories is not None or x.is_flag for x in schema.covariates]
    return np.repeat(flags, [x.width for x in schema.covariates]).astype(bool)


def offer_for(schema: Schema, layout: Layout, tracks: Tracks) -> Offer:
    groups = []
    for features in schema.features:
        varies = (tracks.moments.high > tracks.moments.low)[:, features].any(axis=0)
        groups.append(tuple(np.r_[features][varies].tolist()))
    is_past = tuple(x.role == "past" for x in schema.covariates)
    periods = layout.sp, *layout.other_periods
    return Offer(
        tracks.dates,
        periods,
        tracks.ticks.shape[1],
        layout.reads_dates,
        tuple(groups),
        is_past,
        _are_flags(schema),
        layout.signs,
    )
