"""Hold the fitted demand model of a panel, and work out its effects on past and future steps.

A network forecasts quantiles, and for slow or lumpy sales a few quantiles say little about the
mean. Such series also get a Poisson regression, whose forecast is averaged with the network's or
stands alone. Its mean is a level times ``exp(columns @ coefficients)``. This module gives that
factor and the variance of its log, and ``distribution.demand`` adds the level and the noise.

A pair is one column of one series, and its number is ``series * n_columns + column``.

Shapes: R pairs, T past steps, H steps ahead, and F columns of the design matrix.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.fitting import DemandFit, DemandPrior
from skdelta.preprocessing.demand.poisson import LARGEST_EFFECT
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.effects.backtest_errors import squared_lift
from skdelta.preprocessing.effects.series import Moments, SeriesBlock, beyond_range
from skdelta.preprocessing.effects.signs import coefficient_bounds
from skdelta.preprocessing.effects.terms import design

# Beyond the fitted range of a covariate, its slope has this relative standard error.
_EXTRAPOLATION_ERROR = 0.5
# A trend lasts for this share of the history, not counting the first so many steps.
_TREND_SPAN = 0.12
_STEPS_FOR_TREND = 30
# The log mean may rise by at most this much beyond its highest value in the recent past.
_LARGEST_RISE = 3.0
# The variance from signed covariates lowers the median, so it must grow more slowly than their
# effect. These limit a coefficient's error, as a share of it, and the variance of the log mean.
_MOST_SIGNED_ERROR = 0.5
_MOST_SIGNED_VARIANCE = 0.5


class EffectsOnMean(NamedTuple):
    """The factors by which dates and covariates multiply the mean."""

    past: ndarray  # (R, T) These average 1 over the observed steps.
    ahead: ndarray  # (R, H)
    variance: ndarray  # (R, H) The variance of the log of the factors ahead.


class _CovariateVariances(NamedTuple):
    """The variances (R, H) that the future values of covariates add to the log mean."""

    unknown: ndarray  # This comes from values that are not known.
    unlimited: ndarray  # This adds the extrapolation of covariates that have no sign.
    signed: ndarray  # This comes from the extrapolation of signed covariates, and is limited.


@dataclass(frozen=True, eq=False)
class Demand:
    """The demand model of those pairs of a panel in whose forecast it has a share."""

    prior: DemandPrior
    pairs: ndarray  # (R,) The sorted numbers of those pairs.
    fitted: DemandFit
    moments: Moments  # These standardise the covariates of those pairs.
    scatter: float = 0.0  # How far a lift varies between occasions, as a variance per squared lift.
    muted: tuple[str | int, ...] = ()  # The kinds of date effect that forecasts leave out.

    @classmethod
    def joined(cls, parts: list["Demand"]) -> "Demand | None":
        """Join the pairs that have a demand weight above 0, or return None if there are none."""
        pairs = np.concatenate([part.pairs for part in parts])
        demand_weight = np.concatenate([part.fitted.demand_weight for part in parts])
        order = pairs.argsort()
        kept = order[demand_weight[order] > 0]
        if not len(kept):
            return None

        def join(records: list) -> list[ndarray]:
            return [np.concatenate(field)[kept] for field in zip(*records, strict=True)]

        fitted = DemandFit(*join([part.fitted for part in parts]))
        moments = Moments(*join([part.moments for part in parts]))
        return replace(parts[0], pairs=pairs[kept], fitted=fitted, moments=moments)

    def select(self, pairs: ndarray) -> "Demand | None":
        """Keep some distinct pairs, numbered anew in that order. Return None if it has none."""
        new_numbers = np.flatnonzero(self.demand_weights(pairs))
        if not len(new_numbers):
            return None
        rows = self.pairs.searchsorted(pairs[new_numbers])
        fitted = DemandFit(*(field[rows] for field in self.fitted))
        moments = Moments(*(field[rows] for field in self.moments))
        return replace(self, pairs=new_numbers, fitted=fitted, moments=moments)

    def without(self, pairs: ndarray) -> "Demand":
        """Set the demand weight of some pairs to 0."""
        demand_weight = self.fitted.demand_weight * ~np.isin(self.pairs, pairs)
        fitted = DemandFit(self.fitted.coefficients, self.fitted.error_variances, demand_weight)
        return replace(self, fitted=fitted)

    def under(self, prior: DemandPrior) -> "Demand":
        """Move to a prior that has further terms, whose coefficients are 0 for these pairs."""
        padding = (0, 0), (0, len(prior.mean) - len(self.prior.mean))
        coefficients = np.pad(self.fitted.coefficients, padding)
        error_variances = np.pad(self.fitted.error_variances, padding)
        fitted = DemandFit(coefficients, error_variances, self.fitted.demand_weight)
        return replace(self, prior=prior, fitted=fitted)

    @property
    def candidates(self) -> list[str | int]:
        """List the candidate of each term that is not a covariate's, such as the holidays."""
        return [term.candidate for term in self.prior.terms if isinstance(term.candidate, str)]

    def demand_weights(self, pairs: ndarray) -> ndarray:
        """Return the demand weight of any pairs. It is 0 for those that the model does not hold."""
        rows = self.pairs.searchsorted(pairs).clip(max=len(self.pairs) - 1)
        return np.where(self.pairs[rows] == pairs, self.fitted.demand_weight[rows], 0.0)

    def effects_on_mean(
        self, sales: Sales, pairs: ndarray, ticks: ndarray, is_observed: ndarray
    ) -> EffectsOnMean:
        """Work out the effects on pairs (R,) at consecutive ticks (R, T + H).

        ``is_observed`` (R, T) flags the past steps that have a value.
        """
        terms = self.prior.terms
        rows = self.pairs.searchsorted(pairs)
        coefficients = self.fitted.coefficients[rows]
        n_past, n_steps = is_observed.shape[1], ticks.shape[1]
        # Some terms read what is announced for the steps after the last.
        longer_ticks = ticks[:, :1] + np.arange(n_steps + max(term.lead for term in terms))
        moments = Moments(*(field[rows] for field in self.moments))
        block = sales.block_at(pairs, longer_ticks, n_past, moments)
        columns, term_of_column = design(terms, block)
        columns = columns[..., :n_steps]
        self._adjust_future(columns, term_of_column, is_observed)

        low, high = coefficient_bounds(terms, term_of_column, sales.layout.effects.signs)
        is_signed = np.isfinite(low) | np.isfinite(high)
        from_covariates = self._covariate_variances(
            block, coefficients, term_of_column, is_signed, slice(n_past, n_steps)
        )
        # A pair with no values at all is averaged over all of its past steps.
        is_counted = is_observed | ~is_observed.any(axis=1, keepdims=True)
        factors = _factors(coefficients, columns, from_covariates.unknown, is_counted)

        # The level takes up a column's past average, so an error in a coefficient matters only as
        # far as the column differs from that average.
        shares = factors[:, :n_past] * is_counted / is_counted.sum(axis=1, keepdims=True)
        past_average = columns[..., :n_past] @ shares.astype(np.float32)[..., None]
        squared_contrasts = (columns[..., n_past:] - past_average) ** 2
        is_drift = np.array([term.kind == "drift" for term in terms])[term_of_column]
        error_variances = self.fitted.error_variances[rows] * ~is_drift
        variance = from_covariates.unlimited + np.einsum(
            "rf,rfh->rh", error_variances * ~is_signed, squared_contrasts
        )

        # A coefficient that its sign holds at 0 must not move any part of the forecast.
        signed_errors = np.minimum(error_variances, (_MOST_SIGNED_ERROR * coefficients) ** 2)
        signed_variance = from_covariates.signed + np.einsum(
            "rf,rfh->rh", signed_errors[:, is_signed], squared_contrasts[:, is_signed]
        )
        variance += signed_variance.clip(max=_MOST_SIGNED_VARIANCE)
        if self.scatter:
            lift = self._covariate_lift(coefficients, columns, term_of_column, is_counted)
            variance += self.scatter * squared_lift(lift)
        return EffectsOnMean(factors[:, :n_past], factors[:, n_past:], variance)

    def _adjust_future(
        self, columns: ndarray, term_of_column: ndarray, is_observed: ndarray
    ) -> None:
        """Damp the trend and zero the muted terms, in the future part of columns (R, F, T + H)."""
        n_past = is_observed.shape[1]
        future = columns[..., n_past:]
        for number, term in enumerate(self.prior.terms):
            in_term = term_of_column == number
            if term.kind == "drift":
                latest = columns[:, in_term, n_past - 1 : n_past]
                shares = _damping(is_observed.sum(axis=1), future.shape[2])[:, None]
                future[:, in_term] = latest + shares * (future[:, in_term] - latest)
            elif isinstance(term.candidate, str) and term.candidate in self.muted:
                future[:, in_term] = 0

    def _covariate_variances(
        self,
        block: SeriesBlock,
        coefficients: ndarray,
        term_of_column: ndarray,
        is_signed: ndarray,
        future: slice,
    ) -> _CovariateVariances:
        """Pass the uncertainty of the covariates at the future steps through their slopes."""
        unknown, unlimited, signed = np.zeros((3, len(coefficients), future.stop - future.start))
        for number, term in enumerate(self.prior.terms):
            if term.kind != "slope":
                continue
            in_term = term_of_column == number
            squared_slopes = coefficients[:, None, in_term] ** 2
            has_sign = is_signed[in_term, None]
            missing, extrapolated = _value_variances(block, list(term.arguments), future)
            unknown += (squared_slopes @ missing)[:, 0]
            unlimited += (squared_slopes @ (missing + extrapolated * ~has_sign))[:, 0]
            signed += (squared_slopes @ (extrapolated * has_sign))[:, 0]
        return _CovariateVariances(unknown, unlimited, signed)

    def _covariate_lift(
        self, coefficients: ndarray, columns: ndarray, term_of_column: ndarray, is_counted: ndarray
    ) -> ndarray:
        """Return how far (R, H) the covariates raise the log mean ahead above its past average."""
        n_past = is_counted.shape[1]
        is_covariate = np.array([isinstance(term.candidate, int) for term in self.prior.terms])
        slopes = (coefficients * is_covariate[term_of_column]).astype(np.float32)
        log_effect = (slopes[:, None] @ columns)[:, 0]
        usual = log_effect[:, :n_past].mean(axis=1, keepdims=True, where=is_counted)
        # The lift has the same limit as the mean.
        return np.asarray((log_effect[:, n_past:] - usual).clip(max=_LARGEST_RISE))


def _factors(
    coefficients: ndarray, columns: ndarray, unknown_variance: ndarray, is_counted: ndarray
) -> ndarray:
    """Return the factors (R, T + H) on the mean, which average 1 over the counted past steps."""
    n_past = is_counted.shape[1]
    logs = (coefficients[:, None].astype(np.float32) @ columns)[:, 0].astype(float)
    # An unknown covariate makes the factor lognormal, so that its mean exceeds its median.
    logs[:, n_past:] += unknown_variance / 2
    logs -= logs[:, :n_past].max(axis=1, keepdims=True, where=is_counted, initial=-np.inf)
    factors = np.exp(logs.clip(-2 * LARGEST_EFFECT, _LARGEST_RISE))
    factors /= factors[:, :n_past].mean(axis=1, keepdims=True, where=is_counted)
    return np.asarray(factors)


def _damping(n_observed: ndarray, horizon: int) -> ndarray:
    """Return the share (R, H) of a linear trend that a damped trend reaches at each lead.

    The slope decays exponentially, and the sooner the shorter the history is.
    """
    span = (_TREND_SPAN * (n_observed[:, None] - _STEPS_FOR_TREND)).clip(1e-3)
    leads = np.arange(1, horizon + 1)
    return np.asarray(-np.expm1(-leads / span) * span / leads)


def _value_variances(
    block: SeriesBlock, features: list[int], steps: slice
) -> tuple[ndarray, ndarray]:
    """Return two variances (R, features, H) of some standardised covariates at some steps.

    The first is of values that are missing. The second stands for the error of extrapolating a
    slope to values beyond the fitted range.
    """
    values, unknown_share = (array[:, features, steps] for array in block.standardised)
    moments = Moments(*(field[:, features] for field in block.moments))
    full_variance = np.where(block.is_flag[:, features], moments.mean * (1 - moments.mean), 1)
    missing = full_variance[..., None] * unknown_share
    extrapolated = (_EXTRAPOLATION_ERROR * beyond_range(moments, values)) ** 2
    return missing, extrapolated
