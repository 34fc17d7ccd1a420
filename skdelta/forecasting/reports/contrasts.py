"""Measure the size of a covariate's or a holiday's effect, as a contrast of expected values.

The regression's design matrix is computed over a series' latest steps, about a year of them, with
the covariate held low and held high. Each is compared with the matrix as observed. The mean change
in the columns, times the coefficients, is an average effect on the link's scale, where effects add
up (``preprocessing/effects/link.py``). Adding that to the series' mean value gives an expected
value, and the two expected values are the contrast. For an additive link, their difference is the
average marginal effect of going from low to high.

So nonlinear terms, lags and interactions all count, in one number. The exception is a flag that is
known ahead: its effect on later steps is reported apart, and that on earlier steps is left out.

A series may have two effect models: the robust regression that precedes the network, and the demand
model's Poisson regression. Their contrasts are averaged as their forecasts are.

Here each column of a panel's series counts as a series. A "cause" is a covariate or a holiday, and
a "feature" is the position of an encoded covariate: a numeric column, or one category's indicator.
Shapes: R series, T steps, and F columns of the design matrix.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate
from skdelta.preprocessing.demand.model import Demand
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.effects.fitting import modifiers
from skdelta.preprocessing.effects.link import Link
from skdelta.preprocessing.effects.reading import latest_block
from skdelta.preprocessing.effects.series import Moments, SeriesBlock
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import HOLIDAYS, Term, design
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.rows import row_mean

# These kinds of term act after their cause: its lags, its trailing means, and curves of those.
_LAG_KINDS = "lags", "lately", "lately bends"
# These act before it: its later values, and the steps just before a flag switches.
_LEAD_KINDS = "leads", "before"
_SMALLEST_LISTED = 0.02  # A later effect that is below this share of the level is not reported.
_HOLIDAY_PREFIX = "holiday: "

_KindFilter = Callable[[str], bool]  # It says whether terms of a kind take part in a contrast.
# These are the fields of a ``_Contrast`` by name, with ``cause_low`` and ``cause_high``: the two
# values of the cause in the data's units. ``cause_high`` is NaN where there is nothing to report.
ContrastFields = dict[str, ndarray]


class _Contrast(NamedTuple):
    """A series' expected value with a cause held low and held high. Each field is (R,)."""

    low: ndarray
    high: ndarray
    standard_error: ndarray  # This is the standard error of their difference.
    multiplies: ndarray  # It runs from 0, where the effect adds, to 1, where it is a factor.


@dataclass(frozen=True, eq=False)
class _Design:
    """The design matrix of some terms over a block of series. It is built once, on first use."""

    terms: tuple[Term, ...]
    block: SeriesBlock

    @cached_property
    def _built(self) -> tuple[ndarray, ndarray]:
        return design(self.terms, self.block)

    @property
    def columns(self) -> ndarray:
        """The matrix (R, F, T) itself."""
        return self._built[0]

    @property
    def term_of_column(self) -> ndarray:
        """The position (F,) in ``terms`` of each column's term."""
        return self._built[1]


@dataclass(frozen=True, eq=False)
class _Regression:
    """One of the two fitted effect models, for a block of series."""

    design: _Design
    link: Link
    coefficients: ndarray  # (R, F) Each is multiplied by the weight that its effect earned.
    error_variances: ndarray  # (R, F) The variance of each coefficient.
    weight_errors: ndarray  # (R, F) What one standard error of that weight adds to a coefficient.
    share: ndarray  # (R,) This model's share of the forecast.

    @classmethod
    def robust(cls, effects: Effects, series: ndarray, block: SeriesBlock) -> "_Regression":
        """Take the given series (R,) from the regression that precedes the network."""
        shared, fitted = effects.shared, effects.fitted
        block = replace(block, moments=Moments(*(field[series] for field in effects.moments)))
        if any(term.by_season for term in shared.terms):
            profile = fitted.profile[series]
            block = block.with_modifiers(modifiers(shared.profile_terms, profile, block))
        matrix = _Design(tuple(shared.terms), block)

        # A weight belongs to a candidate effect, and applies to all the columns of its terms.
        column_candidates = [shared.terms[i].candidate for i in matrix.term_of_column]
        membership = np.zeros((len(shared.candidates), len(column_candidates)))
        for i, candidate in enumerate(shared.candidates):
            membership[i] = [x == candidate for x in column_candidates]
        weights = fitted.weights[series] @ membership
        weight_variances = fitted.weight_variances[series] @ membership

        coefficients = fitted.coefficients[series]
        return cls(
            design=matrix,
            link=Link(fitted.unit[series], fitted.shift[series]),
            coefficients=weights * coefficients,
            error_variances=weights**2 * fitted.error_variances[series],
            weight_errors=np.sqrt(weight_variances) * coefficients,
            share=np.ones(len(series)),
        )

    @classmethod
    def poisson(cls, demand: Demand, series: ndarray, block: SeriesBlock) -> "_Regression":
        """Take the given series (R,) from the demand model. Any that it lacks get a share of 0."""
        rows = demand.pairs.searchsorted(series).clip(max=len(demand.pairs) - 1)
        block = replace(block, moments=Moments(*(field[rows] for field in demand.moments)))
        coefficients = demand.fitted.coefficients[rows]
        log_link = Link(np.ones(len(rows)), np.zeros(len(rows)))
        return cls(
            design=_Design(tuple(demand.prior.terms), block),
            link=log_link,
            coefficients=coefficients,
            error_variances=demand.fitted.error_variances[rows],
            weight_errors=np.zeros_like(coefficients),
            share=demand.demand_weights(series),
        )

    def total_effect(self) -> ndarray:
        """Return the sum (R, T) of all effects, on the link's scale."""
        return np.asarray((self.coefficients[:, None] @ self.design.columns)[:, 0])

    def of_covariate(
        self, feature: int, ends: tuple[ndarray, ndarray], level: ndarray, includes: _KindFilter
    ) -> _Contrast:
        """Hold one encoded covariate at each of two values (R,), around a mean ``level`` (R,)."""
        columns, block = self.design.columns, self.design.block
        term_numbers = [
            i
            for i, term in enumerate(self.design.terms)
            if feature in term.features and includes(term.kind)
        ]
        terms = [self.design.terms[i] for i in term_numbers]
        is_affected = np.isin(self.design.term_of_column, term_numbers)

        def mean_change_at(value: ndarray) -> ndarray:
            change = np.zeros(columns.shape[:2])
            if terms:
                covariates = block.covariates.copy()
                covariates[:, feature] = value[:, None]
                held_columns = design(terms, replace(block, covariates=covariates))[0]
                change[:, is_affected] = (held_columns - columns[:, is_affected]).mean(axis=2)
            return change

        return self._contrast(mean_change_at(ends[0]), mean_change_at(ends[1]), level)

    def of_holiday(self, is_holiday: ndarray, level: ndarray) -> _Contrast:
        """Compare the mean ``level`` (R,) with that level plus a holiday's effect.

        The effect is that of the holiday terms, averaged over the steps ``is_holiday`` (R, T).
        """
        # A holiday on a fixed date may have been learnt as an event on that date.
        is_holiday_term = np.array(
            [term.candidate == HOLIDAYS or term.kind == "event" for term in self.design.terms]
        )
        step_weights = is_holiday / is_holiday.sum(axis=1, keepdims=True).clip(1)
        mean_on_holiday = (self.design.columns @ step_weights[..., None].astype(np.float32))[..., 0]
        change = mean_on_holiday * is_holiday_term[self.design.term_of_column]
        return self._contrast(np.zeros_like(change), change, level)

    def _contrast(self, to_low: ndarray, to_high: ndarray, level: ndarray) -> _Contrast:
        """Apply the coefficients to two changes (R, F) of the columns from their usual values."""
        low_effect = (self.coefficients * to_low).sum(axis=1)
        high_effect = (self.coefficients * to_high).sum(axis=1)
        difference = to_high - to_low
        # The coefficients' errors are taken as independent. An error in a weight moves all its
        # columns together, so those errors are summed before they are squared.
        variance = (self.error_variances * difference**2).sum(axis=1)
        variance += (self.weight_errors * difference).sum(axis=1) ** 2
        # The standard error is carried from the link's scale by going one error either way.
        above = self.link.add(level, high_effect + np.sqrt(variance))
        below = self.link.add(level, high_effect - np.sqrt(variance))
        return _Contrast(
            low=self.link.add(level, low_effect),
            high=self.link.add(level, high_effect),
            standard_error=(above - below) / 2,
            multiplies=1 / (1 + self.link.shift),
        )


@dataclass(frozen=True, eq=False)
class EffectMeasurer:
    """The latest steps of a block of series, with the effect models that forecast them."""

    block: SeriesBlock
    values: ndarray  # (R, T) They are missing where the series is closed.
    is_closed: ndarray  # (R, T)
    regressions: list[_Regression]

    @classmethod
    def of(
        cls, preparation: Preparation, sales: Sales, series: ndarray, n_steps: int
    ) -> "EffectMeasurer":
        """Gather the last ``n_steps`` and the fitted models of the given series (R,)."""
        block, values = latest_block(sales.schema, sales.panel, sales.layout, series, n_steps)
        regressions = []
        if preparation.effects is not None:
            regressions.append(_Regression.robust(preparation.effects, series, block))
        if preparation.demand is not None:
            poisson = _Regression.poisson(preparation.demand, series, block)
            regressions = [replace(robust, share=1 - poisson.share) for robust in regressions]
            regressions.append(poisson)
        is_closed = sales.is_closed(series, block.ticks)
        return cls(block, np.where(is_closed, np.nan, values), is_closed, regressions)

    def covariate(
        self, name: Hashable, covariate: Covariate, feature: int
    ) -> Iterator[tuple[Hashable, ContrastFields]]:
        """Yield the effect of one encoded covariate.

        A flag or a category that is known ahead gets its effect on the same step, and a second
        entry for its effect on later steps if a model has lags of it.
        """
        is_flag = covariate.is_flag or covariate.categories is not None
        ends = self._low_and_high(feature, is_flag)
        low, high = ends
        if covariate.is_flag:
            # A flag is encoded as 0 and 1, and is reported at the two values that the data have.
            low = covariate.off + covariate.rise * low
            high = covariate.off + covariate.rise * high
        cause = {"cause_low": low, "cause_high": high}
        observed = self.block.covariates[:, feature]

        def contrast(includes: _KindFilter) -> _Contrast:
            contrasts = [
                regression.of_covariate(feature, ends, self._level, includes)
                for regression in self.regressions
            ]
            return self._averaged(contrasts, observed, ends[1] - ends[0])

        if not is_flag or covariate.role == "past":
            yield name, contrast(lambda kind: True)._asdict() | cause
            return

        immediate = contrast(lambda kind: kind not in _LAG_KINDS + _LEAD_KINDS)
        immediate = self._with_closures(immediate, observed == 0, observed == 1)
        yield name, immediate._asdict() | cause

        terms = [term for regression in self.regressions for term in regression.design.terms]
        if any(feature in term.features and term.kind in _LAG_KINDS for term in terms):
            later = contrast(lambda kind: kind in _LAG_KINDS)
            is_listed = np.abs(later.high - later.low) > _SMALLEST_LISTED * np.abs(self._level)
            listed_cause = cause | {"cause_high": np.where(is_listed, high, np.nan)}
            yield f"{name}, later steps", later._asdict() | listed_cause

    def holidays(self) -> Iterator[tuple[str, ContrastFields]]:
        """Yield the effect of each holiday. It is missing for a series whose steps include none."""
        dates = self.block.dates
        if dates is None:
            return
        for name, days in dates.named_days.items():
            if not name.startswith(_HOLIDAY_PREFIX):
                continue
            is_holiday = self.block.at_steps([dates.count(days)])[:, 0] > 0
            is_holiday = np.broadcast_to(is_holiday, self.values.shape)
            contrasts = [x.of_holiday(is_holiday, self._level) for x in self.regressions]
            contrast = self._averaged(contrasts, is_holiday.astype(float), np.ones(len(is_holiday)))
            contrast = self._with_closures(contrast, ~is_holiday, is_holiday)
            has_holiday = is_holiday.any(axis=1)
            cause = {
                "cause_low": np.where(has_holiday, 0.0, np.nan),
                "cause_high": np.where(has_holiday, 1.0, np.nan),
            }
            yield name.removeprefix(_HOLIDAY_PREFIX), contrast._asdict() | cause

    @cached_property
    def _level(self) -> ndarray:
        """The mean value (R,) of each series."""
        return row_mean(self.values)[:, 0]

    @cached_property
    def _noise_variance(self) -> ndarray:
        """The noise's variance (R,), from the one-step changes that the effects do not explain."""
        unexplained = self.values.copy()
        for regression in self.regressions:
            link = Link(*(field[:, None] for field in regression.link))
            effect = regression.total_effect()
            at_mean_effect = link.add(self.values, effect.mean(axis=1, keepdims=True) - effect)
            unexplained += regression.share[:, None] * (at_mean_effect - self.values)
        return row_mean(np.diff(unexplained) ** 2)[:, 0] / 2

    def _low_and_high(self, feature: int, is_flag: bool) -> tuple[ndarray, ndarray]:
        """Return the two values (R,) at which to hold a covariate. For a flag they are 0 and 1."""
        if is_flag:
            return np.zeros(len(self.values)), np.ones(len(self.values))
        ends = _one_deviation_either_way(self.block.moments, feature)
        # A fitted model's range comes first, since a series whose covariate has hardly varied
        # may have been fitted with the panel's range.
        for regression in self.regressions:
            fitted_ends = _one_deviation_either_way(regression.design.block.moments, feature)
            ends = np.where(regression.share > 0, fitted_ends, ends)
        return ends[0], ends[1]

    def _averaged(self, contrasts: list[_Contrast], causes: ndarray, span: ndarray) -> _Contrast:
        """Average the models' contrasts as their forecasts are averaged.

        An effect that they left out gets the standard error of a simple regression on its
        ``causes`` (R, T), across the ``span`` (R,) between low and high.
        """
        level = self._level
        no_effect = np.array([level, level, 0 * level, 0 * level])
        total = no_effect.copy()
        for regression, contrast in zip(self.regressions, contrasts, strict=True):
            total += regression.share * (np.array(contrast) - no_effect)
        averaged = _Contrast(*total)

        is_observed = ~np.isnan(self.values)
        sum_of_squares = np.nansum((causes - row_mean(causes)) ** 2 * is_observed, axis=1)
        sum_of_squares = np.where(sum_of_squares > 0, sum_of_squares, np.nan)
        simple_error = span * np.sqrt(self._noise_variance / sum_of_squares)
        error = np.where(averaged.standard_error > 0, averaged.standard_error, simple_error)
        return averaged._replace(standard_error=error)

    def _with_closures(self, contrast: _Contrast, is_off: ndarray, is_on: ndarray) -> _Contrast:
        """Report a flag that closes or opens a series as an exact effect.

        ``high`` becomes 0 if the series is closed at every step (R, T) at which the flag is on, and
        ``low`` does if it is closed whenever the flag is off. The regressions cannot show this,
        since they are not fitted to closed steps.
        """
        is_closed_when_off = is_off.any(axis=1) & self.is_closed.all(axis=1, where=is_off)
        is_closed_when_on = is_on.any(axis=1) & self.is_closed.all(axis=1, where=is_on)
        is_exact = is_closed_when_off | is_closed_when_on
        return _Contrast(
            low=np.where(is_closed_when_off, 0, contrast.low),
            high=np.where(is_closed_when_on, 0, contrast.high),
            standard_error=np.where(is_exact, 0, contrast.standard_error),
            # Closing is a factor of 0, but opening cannot be written as a factor.
            multiplies=np.where(is_exact, ~is_closed_when_off, contrast.multiplies),
        )


def _one_deviation_either_way(moments: Moments, feature: int) -> ndarray:
    """Return a covariate's mean less and plus a standard deviation (2, R), within its range."""
    # ``mean``, ``low`` and ``high`` are standardised, and the result is in the data's units.
    center, spread, mean, low, high = (field[:, feature] for field in moments[:5])
    standardised = np.array([mean - 1, mean + 1]).clip(low, high)
    return np.asarray(center + np.nan_to_num(spread, posinf=0) * standardised)
