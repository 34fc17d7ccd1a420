"""The demand model of a panel: the effects on the means of its noisy sales.

A network forecasts quantiles, and of slow or lumpy sales a few quantiles say little about the
mean. Such series also get a Poisson regression, whose forecast is averaged with the network's or
stands alone. A track is one column of one series; tracks are numbered series by series.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.closures import ClosureStep
from skdelta.preprocessing.demand.fitting import DemandFit, DemandPrior
from skdelta.preprocessing.demand.poisson import LARGEST_EFFECT
from skdelta.preprocessing.effects.backtest_errors import squared_lift
from skdelta.preprocessing.effects.series import Moments, Tracks
from skdelta.preprocessing.effects.signs import coefficient_bounds
from skdelta.preprocessing.effects.step import beyond_range, encoded_covariates, latest_tracks
from skdelta.preprocessing.effects.terms import design
from skdelta.preprocessing.step import Places

_EXTRAPOLATION = 0.5  # share of a slope that is in doubt beyond the fitted range
_TREND_SPAN, _STEPS_FOR_TREND = 0.12, 30  # a trend lasts for that share of the steps beyond these
_LARGEST_RISE = 3.0  # of the log mean, beyond the highest in the recent past
# The variance from signed covariates lowers the median, so it must grow more slowly than their
# effect. These limit a coefficient's error, as a share of it, and the variance of the log mean.
_MOST_SIGNED_ERROR, _MOST_SIGNED_VARIANCE = 0.5, 0.5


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

    def ends(self, tracks: ndarray) -> ndarray:
        """Give the tick (R,) after each track's last row."""
        return np.asarray(self.panel.stops[tracks // len(self.schema.columns)])

    def at(self, tracks: ndarray, ticks: ndarray) -> ndarray:
        """Take the values of tracks (R,) at ticks (R, T)."""
        series, column = np.divmod(tracks[:, None], len(self.schema.columns))
        return self._values_alone.take(series, ticks, column)[0][..., 0]

    def before(self, tracks: ndarray, origins: ndarray, length: int) -> ndarray:
        """Take the values (R, T) before each track's origin. At closures they are missing."""
        ticks = origins[:, None] + np.arange(-length, 0)
        values = self.at(tracks, ticks)
        values[self.is_closed(tracks, ticks)] = np.nan
        return values

    def latest_known(self, tracks: ndarray, length: int) -> Tracks:
        """Give the dates and covariates of the tracks' latest steps, and measure the covariates."""
        return latest_tracks(self.schema, self.panel, self.layout, tracks, length)[0]

    def known(self, tracks: ndarray, ticks: ndarray, n_past: int, moments: Moments) -> Tracks:
        """Give what is known of the ticks (R, T + H) of some tracks, after ``n_past`` of them."""
        schema, layout = self.schema, self.layout
        covariates = self.panel.take(tracks[:, None] // len(schema.columns), ticks)[1]
        covariates[:, n_past:, list(layout.past_features)] = np.nan
        covariates = encoded_covariates(schema, covariates)
        return Tracks(ticks, covariates, moments, schema.grid, layout.holidays)

    @cached_property
    def varying_covariates(self) -> ndarray:
        """Flag (S, C) the encoded covariates that vary within each series."""
        lowest, highest = (self.panel.reduce(f, self.panel.covariates) for f in (np.fmin, np.fmax))
        return np.asarray(highest > lowest)

    @cached_property
    def _values_alone(self) -> Panel:
        return replace(self.panel, covariates=self.panel.covariates[:, :0])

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

    @classmethod
    def joined(cls, parts: list["Demand"]) -> "Demand | None":
        """Keep, in order, the tracks in whose forecast the model has a share; None if none."""
        tracks = np.concatenate([part.tracks for part in parts])
        order = tracks.argsort()
        kept = order[np.concatenate([part.fitted.weight for part in parts])[order] > 0]
        fitted, moments = (
            [np.concatenate(x)[kept] for x in zip(*(getattr(p, name) for p in parts), strict=True)]
            for name in ("fitted", "moments")
        )
        joined = replace(
            parts[0], tracks=tracks[kept], fitted=DemandFit(*fitted), moments=Moments(*moments)
        )
        return joined if len(kept) else None

    def select(self, tracks: ndarray) -> "Demand | None":
        """Keep some distinct tracks, which are numbered anew in that order."""
        places = np.flatnonzero(self.weights(tracks))
        rows = self.tracks.searchsorted(tracks[places])
        fitted = DemandFit(*(field[rows] for field in self.fitted))
        moments = Moments(*(field[rows] for field in self.moments))
        return replace(self, tracks=places, fitted=fitted, moments=moments) if len(rows) else None

    def without(self, tracks: ndarray) -> "Demand":
        """Give up the model's share in the forecast of some tracks."""
        weight = self.fitted.weight * ~np.isin(self.tracks, tracks)
        return replace(self, fitted=self.fitted._replace(weight=weight))

    def under(self, prior: DemandPrior) -> "Demand":
        """Move to a prior that has further terms, which these tracks do not follow."""
        margins = (0, 0), (0, len(prior.mean) - len(self.prior.mean))
        coefficients, variances = (np.pad(x, margins) for x in self.fitted[:2])
        return replace(
            self, prior=prior, fitted=DemandFit(coefficients, variances, self.fitted.weight)
        )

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
        rows, n_past = self.tracks.searchsorted(tracks), is_observed.shape[1]
        n_steps, moments = ticks.shape[1], Moments(*(field[rows] for field in self.moments))
        # Some terms read what is announced for the steps after the last.
        n_further = max(term.lead for term in self.prior.terms)
        known = sales.known(tracks, ticks[:, :1] + np.arange(n_steps + n_further), n_past, moments)
        columns, term_of_column = design(self.prior.terms, known)
        columns = columns[..., :n_steps]
        coefficients, variance = self.fitted.coefficients[rows], np.zeros(ticks[:, n_past:].shape)
        of_unknown, of_signed = np.zeros(variance.shape), np.zeros(variance.shape)
        low, high = coefficient_bounds(self.prior.terms, term_of_column, sales.layout.signs)
        is_signed = np.isfinite(low) | np.isfinite(high)
        for number, term in enumerate(self.prior.terms):
            own = term_of_column == number
            if term.kind == "drift":
                latest = columns[:, own, n_past - 1 : n_past]
                shares = _damping(is_observed.sum(axis=1), ticks.shape[1] - n_past)[:, None]
                columns[:, own, n_past:] = latest + shares * (columns[:, own, n_past:] - latest)
            elif isinstance(term.candidate, str) and term.candidate in self.muted:
                columns[:, own, n_past:] = 0
            elif term.kind == "slope":
                unknown, beyond = _covariate_variances(
                    known, list(term.arguments), np.s_[n_past:n_steps]
                )
                squares = coefficients[:, None, own] ** 2
                of_unknown += (squares @ unknown)[:, 0]
                variance += (squares @ (unknown + beyond * ~is_signed[own, None]))[:, 0]
                of_signed += (squares @ (beyond * is_signed[own, None]))[:, 0]

        logs = (coefficients[:, None].astype(np.float32) @ columns)[:, 0].astype(float)
        logs[:, n_past:] += of_unknown / 2  # the mean of a lognormal factor exceeds its median
        counted = is_observed | ~is_observed.any(axis=1, keepdims=True)
        logs -= logs[:, :n_past].max(axis=1, keepdims=True, where=counted, initial=-np.inf)
        factors = np.exp(logs.clip(-2 * LARGEST_EFFECT, _LARGEST_RISE))
        factors /= factors[:, :n_past].mean(axis=1, keepdims=True, where=counted)

        # The level takes up a column's past average, so only the difference from it is in doubt.
        shares = (factors[:, :n_past] * counted / counted.sum(axis=1, keepdims=True)).astype("f4")
        contrasts = columns[..., n_past:] - columns[..., :n_past] @ shares[..., None]
        is_in_doubt = np.array([term.kind != "drift" for term in self.prior.terms])[term_of_column]
        error_variances = self.fitted.error_variances[rows] * is_in_doubt
        variance += np.einsum("rf,rfh->rh", error_variances * ~is_signed, contrasts**2)
        # A coefficient that its sign holds at 0 moves no part of the forecast.
        signed_errors = np.minimum(error_variances, (_MOST_SIGNED_ERROR * coefficients) ** 2)
        of_signed += np.einsum(
            "rf,rfh->rh", signed_errors[:, is_signed], contrasts[:, is_signed] ** 2
        )
        variance += of_signed.clip(max=_MOST_SIGNED_VARIANCE)
        if self.scatter:
            is_covariate = np.array([isinstance(x.candidate, int) for x in self.prior.terms])
            slopes = (coefficients * is_covariate[term_of_column]).astype(np.float32)
            of_covariates = (slopes[:, None] @ columns)[:, 0]
            usual = of_covariates[:, :n_past].mean(axis=1, keepdims=True, where=counted)
            lift = (of_covariates[:, n_past:] - usual).clip(max=_LARGEST_RISE)  # as the mean's is
            variance += self.scatter * squared_lift(lift)
        return EffectsOnMean(factors[:, :n_past], factors[:, n_past:], variance)


def _damping(n_observed: ndarray, n_steps: int) -> ndarray:
    """The share (R, H) of a trend that is carried on to each step. A short history's is not."""
    span = (_TREND_SPAN * (n_observed[:, None] - _STEPS_FOR_TREND)).clip(1e-3)
    steps = np.arange(1, n_steps + 1)
    return np.asarray(-np.expm1(-steps / span) * span / steps)


def _covariate_variances(
    tracks: Tracks, features: list[int], steps: slice
) -> tuple[ndarray, ndarray]:
    """Give the variances (R, features, H) from unknown values, and from any beyond the range."""
    values, unknown_share = (x[:, features, steps] for x in tracks.standardised)
    moments = Moments(*(field[:, features] for field in tracks.moments))
    is_flag = tracks.is_flag[:, features]
    variance = np.where(is_flag, moments.mean * (1 - moments.mean), 1)[..., None] * unknown_share
    return variance, (_EXTRAPOLATION * beyond_range(moments, values)) ** 2
