"""Take the effects of dates and covariates out of each series, and put them back on a forecast.

A network then sees the series as it would have been without them. The effects draw on the whole
history and not only on the network's context, and last week's holiday is not repeated.

``Effects`` is the fitted model that is saved, and ``EffectStep`` applies it to one panel. The fit
itself is in ``panels``, and the effects' values and variances are computed in ``prediction``.

Shapes: as in ``networks.base``, with R (series, column) pairs, G candidates, C encoded covariates,
and K kinds of effect, which are ``prediction.EFFECTS``.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import LEVELS, Layout
from skdelta.preprocessing.blocks import consecutive_blocks
from skdelta.preprocessing.effects.excursions import MOST_ONE_OFFS
from skdelta.preprocessing.effects.fitting import FittedTerms, SharedTerms
from skdelta.preprocessing.effects.link import Link
from skdelta.preprocessing.effects.panels import fit_panel, stacked, take_rows
from skdelta.preprocessing.effects.prediction import (
    LEVEL_STEPS,
    forecast_effects,
    kinds_of_candidates,
    past_effect,
)
from skdelta.preprocessing.effects.reading import (
    encoded_covariates,
    flag_features,
)
from skdelta.preprocessing.effects.series import LONGEST_LAG, Moments, SeriesBlock, beyond_range
from skdelta.preprocessing.step import Places

# A value is far outside if it lies this many fitted ranges beyond the fitted range. A column that
# merely continues its trend goes less far.
_FAR_OUTSIDE = 1.0
_DEEP_DROP = 0.7  # on the link, below the usual effect: a drop to about a half


@dataclass(frozen=True, eq=False)
class Effects:
    """The fitted effects of a panel.

    The arrays have a row for each (series, column) pair: each column of the first series, then
    each of the next.
    """

    shared: SharedTerms  # the terms, and their prior
    fitted: FittedTerms  # each pair's link, coefficients and weights
    moments: Moments  # of each pair's covariates
    # These are left out of forecasts: named candidates, and columns of X, which take their usual
    # values instead.
    muted: tuple[str | int, ...] = ()

    def __post_init__(self) -> None:
        """Give neutral values to the fields that an older saved model lacks."""
        if not self.fitted.ceiling.size:
            n_pairs = len(self.fitted.coefficients)
            complete = self.fitted._replace(
                error_variances=0 * self.fitted.coefficients,
                one_offs=np.zeros((n_pairs, MOST_ONE_OFFS, 2), np.int64),
                usual_effect=np.zeros(n_pairs),
                ceiling=np.full(n_pairs, np.inf),
            )
            object.__setattr__(self, "fitted", complete)

    @classmethod
    def fit(
        cls,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        may_multiply: bool,
        shared: SharedTerms | None,
    ) -> "Effects | None":
        """Fit the effects by ``fit_panel``, or return None if there is too little to go by."""
        result = fit_panel(schema, panel, layout, may_multiply, shared)
        return None if result is None else cls(*result)

    @classmethod
    def joined(cls, parts: list["Effects"]) -> "Effects":
        """Join the effects of several panels that were fitted with the same shared terms."""
        fitted = stacked([part.fitted for part in parts])
        moments = stacked([part.moments for part in parts])
        return cls(parts[0].shared, fitted, moments)

    @property
    def candidates(self) -> list[str | int]:
        """List the candidates that have a weight in at least one series."""
        is_used = np.asarray(self.fitted.weights.any(axis=0))
        return [name for name, used in zip(self.shared.candidates, is_used, strict=True) if used]

    def weights_of(self, candidate: str) -> ndarray:
        """Return a candidate's weights (R,), which are 0 if it has no terms."""
        if candidate not in self.shared.candidates:
            return np.zeros(len(self.fitted.weights))
        return self.fitted.weights[:, self.shared.candidates.index(candidate)]

    def far_outside(self, schema: Schema, series: ndarray, covariates: ndarray) -> list[Hashable]:
        """Name the columns of X whose values (B, C) lie far outside their series' fitted range."""
        moments = take_rows(self.moments, series * len(schema.columns))
        values = encoded_covariates(schema, covariates[:, None])[..., 0]
        standardised = (values - moments.center) / moments.spread
        distance = beyond_range(moments, standardised[..., None])[..., 0]
        is_far = distance > _FAR_OUTSIDE * (moments.high - moments.low)
        return [
            covariate.name
            for covariate, features in zip(schema.covariates, schema.features, strict=True)
            if is_far[:, features].any()
        ]

    def over(self, schema: Schema, panel: Panel, layout: Layout) -> "EffectStep":
        """Return the invertible step that applies these effects to a panel."""
        return EffectStep(self, schema, panel, layout)


class EffectsAhead(NamedTuple):
    """A summary of the coming effects, from which a network can correct the uncertain ones."""

    # (B, H, D, K) each kind's change since the origin, times the standard error of its weight
    changes: ndarray
    # (B, H, D) the standard error of the total effect that is due to the weights
    standard_error: ndarray
    weights: ndarray  # (B, D, K) the largest weight of a candidate of each kind


@dataclass(frozen=True, eq=False)
class EffectStep:
    """The invertible step that applies effects to a panel, whose covariates may run ahead."""

    effects: Effects
    schema: Schema
    panel: Panel
    layout: Layout

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """Take the effects out of past values (B, T, D).

        Undoing a deep drop multiplies its error, so that may lift a value only to a ceiling.
        Otherwise a shower that kept fewer people away than expected would look like a boom.
        """
        fitted = self.effects.fitted
        if not fitted.weights.any():
            return values
        link = self.link(at)
        pairs = self._pairs(at)[:, None]
        ceiling = fitted.ceiling[pairs]
        effect = self._evaluate(at, is_forecast=False)[0]
        adjusted = link.add(values, -effect)
        if not (adjusted > ceiling).any():
            return adjusted
        moderate_effect = np.maximum(effect, fitted.usual_effect[pairs] - _DEEP_DROP)
        return np.minimum(adjusted, np.maximum(link.add(values, -moderate_effect), ceiling))

    def invert(self, values: ndarray, at: Places) -> ndarray:
        """Put the effects back on forecast quantiles (B, T, D, Q).

        Where an effect is uncertain, the interval widens to cover its being absent too.
        """
        effect, weight_variance, variance, *_ = self._evaluate(at, is_forecast=True)
        # A network that is told of the effects has already allowed for their uncertain weights.
        if not self.layout.pipeline.weighs_effects:
            variance = variance + weight_variance
        if not (effect.any() or variance.any()):
            return values
        unit, shift = self.link(at)
        link = Link(unit[..., None], shift[..., None])
        return link.add(_widened(values, link, variance), effect[..., None])

    def ahead(self, at: Places) -> EffectsAhead:
        """Summarise the effects, on the link's scale, at ticks that run from each origin on."""
        _, weight_variance, _, *changes = self._evaluate(at, is_forecast=True)
        weights = self.effects.fitted.weights[self._pairs(at)]
        is_of_kind = kinds_of_candidates(
            self.effects.shared, self.schema, self.layout.effects.signs
        )
        weights_by_kind = (weights[..., None] * is_of_kind).max(axis=2, initial=0)
        return EffectsAhead(np.stack(changes, axis=-1), np.sqrt(weight_variance), weights_by_kind)

    def link(self, at: Places) -> Link:
        """Return the link functions of the places' series, with fields (B, 1, D)."""
        fitted = self.effects.fitted
        pairs = self._pairs(at)[:, None]
        return Link(fitted.unit[pairs], fitted.shift[pairs])

    def _pairs(self, places: Places) -> ndarray:
        """Return the numbers (B, D) of the places' (series, column) pairs."""
        n_columns = self.panel.values.shape[1]
        columns = np.arange(n_columns) if places.columns is None else places.columns
        return places.series[:, None] * n_columns + columns

    def _evaluate(self, places: Places, is_forecast: bool) -> ndarray:
        """Return the n results (n, B, T, D) of ``forecast_effects``, or the one of ``past_effect``.

        They are computed over consecutive ticks, with a margin on either side for lags and leads.
        """
        ticks = np.asarray(places.ticks)
        first_ticks = ticks.min(axis=1)
        steps = ticks - first_ticks[:, None]
        n_before = LONGEST_LAG + 1 if self.schema.covariates else LEVEL_STEPS
        n_after = max(term.lead for term in self.effects.shared.terms)
        length = n_before + int(steps.max()) + 1 + n_after
        origin = n_before if is_forecast else None

        pairs = self._pairs(places)
        n_columns = pairs.shape[1]
        pairs = pairs.ravel()
        results = []
        for positions in consecutive_blocks(len(pairs), length):
            windows = positions // n_columns
            span = first_ticks[windows, None] + np.arange(-n_before, length - n_before)
            series = places.series[windows, None]
            results.append(self._evaluate_block(pairs[positions], series, span, origin))
        by_step = np.hstack(results).reshape(-1, len(ticks), n_columns, length).mT
        return np.take_along_axis(by_step, n_before + steps[None, :, :, None], axis=2)

    def _evaluate_block(
        self, pairs: ndarray, series: ndarray, ticks: ndarray, origin: int | None
    ) -> ndarray:
        """Return the results (n, R, T) for pairs (R,), which belong to the panel's series (R, 1).

        ``origin`` is the position of the first step that is forecast, or None for past steps.
        """
        shared = self.effects.shared
        fitted = take_rows(self.effects.fitted, pairs)
        moments = take_rows(self.effects.moments, pairs)
        covariates = self.panel.take(series, ticks)[1]
        if origin is not None:
            covariates[:, origin:, list(self.layout.past_covariates)] = np.nan
        covariates = encoded_covariates(self.schema, covariates)
        if origin is not None:
            self._mute_covariates(covariates, moments, origin)
        block = SeriesBlock(
            ticks, covariates, moments, self.schema.grid, self.layout.effects.holidays
        )
        block = shared.with_modifiers(block, fitted.profile)
        if origin is None:
            return past_effect(shared, fitted, block)[None]
        return forecast_effects(
            shared,
            fitted,
            block,
            origin,
            self.schema,
            self.layout.effects.signs,
            self.effects.muted,
        )

    def _mute_covariates(self, covariates: ndarray, moments: Moments, origin: int) -> None:
        """Set the muted columns of X to their usual values, in place in covariates (R, C, T)."""
        for column in self.effects.muted:
            if not isinstance(column, int):
                continue
            features = self.schema.features[column]
            is_flag = flag_features(self.schema)[features]
            spread = np.nan_to_num(moments.spread[:, features], posinf=0)
            # A number takes its mean, and a flag is off.
            usual = moments.center[:, features] + ~is_flag * moments.mean[:, features] * spread
            # A past covariate acts through its lags, so its history is replaced too.
            first = 0 if self.schema.covariates[column].role == "past" else origin
            covariates[:, features, first:] = usual[..., None]


def _widened(quantiles: ndarray, link: Link, variance: ndarray) -> ndarray:
    """Widen quantiles (B, T, D, Q) as if normal noise of a variance (B, T, D) were on the link.

    Each quantile's distance from the median is combined with the noise's as a root sum of squares.
    """
    if not variance.any():
        return quantiles
    median = np.median(quantiles, axis=-1, keepdims=True)
    # Where effects multiply, a deviation beyond a factor of e would let the top quantile dominate
    # the mean, which could then rise faster than any effect lowers it.
    noise_std = np.minimum(np.sqrt(variance)[..., None], 1 + link.shift)
    noise_offsets = link.add(median, noise_std * ndtri(LEVELS)) - median
    offsets = quantiles - median
    return median + np.sign(offsets + noise_offsets) * np.hypot(offsets, noise_offsets)
