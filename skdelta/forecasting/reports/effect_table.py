"""The table behind ``effects_``: the size of each covariate's and holiday's effect on each series.

Each size is an average marginal effect. The regression's columns are worked out twice over the
series' latest year, with the covariate low and with it high, and the coefficients are applied to
the difference. So bends, lags and interactions all count, in one number.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.calendar import steps_in_year
from skdelta.frames.covariates import Covariate
from skdelta.frames.flat import flat_keys
from skdelta.frames.schema import Schema
from skdelta.preprocessing.demand.model import Demand, Sales
from skdelta.preprocessing.effects.fitting import modifiers
from skdelta.preprocessing.effects.link import Link
from skdelta.preprocessing.effects.panels import track_blocks
from skdelta.preprocessing.effects.series import Moments, Tracks
from skdelta.preprocessing.effects.step import Effects, latest_tracks
from skdelta.preprocessing.effects.terms import HOLIDAYS, Term, design
from skdelta.preprocessing.rows import row_mean

_YEARS_READ, _FEWEST_STEPS = 1.1, 120  # over a year, since two Easters can be 55 weeks apart
_LAGS, _LEADS = ("lags", "lately", "lately bends"), ("leads", "before")  # kinds of term
_SMALLEST_LISTED = 0.02  # share of the level, below which an after-effect gets no row
_HOLIDAY_PREFIX = "holiday: "

_KindFilter = Callable[[str], bool]
_Fields = dict[str, ndarray]  # a contrast's, with the cause's low and high values


class _Contrast(NamedTuple):
    """A series' expected value with a cause low and with it high. Each field is (R,)."""

    low: ndarray
    high: ndarray
    standard_error: ndarray  # of their difference
    multiplies: ndarray  # from 0, where the effect adds, to 1, where it is a factor


@dataclass(frozen=True, eq=False)
class _Regression:
    """One of the two effect models, for a block of R series with F columns."""

    terms: tuple[Term, ...]
    known: Tracks
    link: Link
    coefficients: ndarray  # (R, F), times the weight of each one's effect
    error_variances: ndarray  # (R, F)
    weight_errors: ndarray  # (R, F) what one standard error of that weight adds to each
    share: ndarray  # (R,) of the forecast

    @classmethod
    def robust(cls, effects: Effects, numbers: ndarray, known: Tracks) -> "_Regression":
        shared, fitted = effects.shared, effects.fitted
        known = replace(known, moments=Moments(*(x[numbers] for x in effects.moments)))
        if any(term.by_season for term in shared.terms):
            profile = fitted.profile[numbers]
            known = known.with_modifiers(modifiers(shared.profile_terms, profile, known))
        candidates = [shared.terms[i].candidate for i in design(shared.terms, known)[1]]
        is_of_candidate = np.array([[x == y for x in candidates] for y in shared.candidates], float)
        weights, weight_variances = (
            x[numbers] @ is_of_candidate.reshape(-1, len(candidates))
            for x in (fitted.weights, fitted.doubts)
        )
        coefficients = fitted.coefficients[numbers]
        return cls(
            tuple(shared.terms),
            known,
            Link(fitted.unit[numbers], fitted.shift[numbers]),
            weights * coefficients,
            weights**2 * fitted.error_variances[numbers],
            np.sqrt(weight_variances) * coefficients,
            np.ones(len(numbers)),
        )

    @classmethod
    def poisson(cls, demand: Demand, numbers: ndarray, known: Tracks) -> "_Regression":
        rows = demand.tracks.searchsorted(numbers).clip(max=len(demand.tracks) - 1)
        coefficients = demand.fitted.coefficients[rows]
        return cls(
            tuple(demand.prior.terms),
            replace(known, moments=Moments(*(x[rows] for x in demand.moments))),
            Link(np.ones(len(rows)), np.zeros(len(rows))),
            coefficients,
            demand.fitted.error_variances[rows],
            np.zeros_like(coefficients),
            demand.weights(numbers),
        )

    @cached_property
    def _design(self) -> tuple[ndarray, ndarray]:
        return design(self.terms, self.known)

    def effect(self) -> ndarray:
        """Give the sum (R, T) of all effects, on the link."""
        return np.asarray((self.coefficients[:, None] @ self._design[0])[:, 0])

    def of_covariate(
        self, feature: int, ends: tuple[ndarray, ndarray], level: ndarray, counts: _KindFilter
    ) -> _Contrast:
        """Hold one encoded covariate at each of two values (R,), around a mean ``level`` (R,).

        ``counts`` says which kinds of term take part.
        """
        columns, term_of_column = self._design
        numbers = [i for i, x in enumerate(self.terms) if feature in x.features and counts(x.kind)]
        is_read, changes = np.isin(term_of_column, numbers), np.zeros((2, *columns.shape[:2]))
        for change, value in zip(changes, ends if numbers else (), strict=False):
            covariates = self.known.covariates.copy()
            covariates[:, feature] = value[:, None]
            held = design(
                [self.terms[i] for i in numbers], replace(self.known, covariates=covariates)
            )
            change[:, is_read] = (held[0] - columns[:, is_read]).mean(axis=2)
        return self._contrast(changes[0], changes[1], level)

    def of_holiday(self, is_holiday: ndarray, level: ndarray) -> _Contrast:
        """Compare the steps (R, T) that hold a holiday with the same steps without it."""
        columns, term_of_column = self._design
        # A holiday on a fixed date may have been learnt as that date.
        is_read = np.array([x.candidate == HOLIDAYS or x.kind == "event" for x in self.terms])
        shares = is_holiday / is_holiday.sum(axis=1, keepdims=True).clip(1)
        on_holiday = (columns @ shares[..., None].astype(np.float32))[..., 0]
        change = on_holiday * is_read[term_of_column]
        return self._contrast(np.zeros_like(change), change, level)

    def _contrast(self, to_low: ndarray, to_high: ndarray, level: ndarray) -> _Contrast:
        """Apply the coefficients to two changes (R, F) of the columns from their usual values."""
        low, high = ((self.coefficients * x).sum(axis=1) for x in (to_low, to_high))
        difference = to_high - to_low
        variance = (self.error_variances * difference**2).sum(axis=1)
        variance += (self.weight_errors * difference).sum(axis=1) ** 2
        above, below = (self.link.add(level, high + x * np.sqrt(variance)) for x in (1, -1))
        at_low, at_high = (self.link.add(level, x) for x in (low, high))
        return _Contrast(at_low, at_high, (above - below) / 2, 1 / (1 + self.link.shift))


@dataclass(frozen=True, eq=False)
class _Block:
    """The latest steps of some series, with the models that forecast them."""

    known: Tracks
    values: ndarray  # (R, T), missing where closed
    is_closed: ndarray  # (R, T)
    regressions: list[_Regression]

    @classmethod
    def of(cls, predictor: Predictor, sales: Sales, numbers: ndarray, length: int) -> "_Block":
        known, values = latest_tracks(sales.schema, sales.panel, sales.layout, numbers, length)
        preparation, regressions = predictor.context.preparation, []
        if preparation.effects is not None:
            regressions.append(_Regression.robust(preparation.effects, numbers, known))
        if preparation.demand is not None:
            poisson = _Regression.poisson(preparation.demand, numbers, known)
            regressions = [*(replace(x, share=1 - poisson.share) for x in regressions), poisson]
        is_closed = sales.is_closed(numbers, known.ticks)
        return cls(known, np.where(is_closed, np.nan, values), is_closed, regressions)

    @cached_property
    def level(self) -> ndarray:
        return row_mean(self.values)[:, 0]

    @cached_property
    def noise_variance(self) -> ndarray:
        """Measure the noise's variance (R,) from the changes that the effects leave unexplained."""
        rest = self.values.copy()
        for regression in self.regressions:
            link, effect = Link(*(x[:, None] for x in regression.link)), regression.effect()
            without = link.add(self.values, effect.mean(axis=1, keepdims=True) - effect)
            rest += regression.share[:, None] * (without - self.values)
        return row_mean(np.diff(rest) ** 2)[:, 0] / 2

    def covariate(
        self, name: Hashable, covariate: Covariate, feature: int
    ) -> Iterator[tuple[Hashable, _Fields]]:
        """Measure the effect of one encoded covariate. A flag's after-effect is listed apart."""
        is_flag = covariate.is_flag or covariate.categories is not None
        low, high = ends = self._ends(feature, is_flag)
        if covariate.is_flag:
            low, high = (covariate.off + covariate.rise * x for x in ends)
        causes, in_units = self.known.covariates[:, feature], {"cause_low": low, "cause_high": high}

        def contrast(counts: _KindFilter) -> _Contrast:
            each = [x.of_covariate(feature, ends, self.level, counts) for x in self.regressions]
            return self._averaged(each, causes, ends[1] - ends[0])

        if not is_flag or covariate.role == "past":
            yield name, contrast(lambda kind: True)._asdict() | in_units
            return
        at_once = contrast(lambda kind: kind not in _LAGS + _LEADS)
        yield name, self._with_closures(at_once, causes == 0, causes == 1)._asdict() | in_units
        terms = [term for regression in self.regressions for term in regression.terms]
        if any(feature in term.features and term.kind in _LAGS for term in terms):
            later = contrast(lambda kind: kind in _LAGS)
            is_listed = np.abs(later.high - later.low) > _SMALLEST_LISTED * np.abs(self.level)
            listed = in_units | {"cause_high": np.where(is_listed, high, np.nan)}
            yield f"{name}, later steps", later._asdict() | listed

    def holidays(self) -> Iterator[tuple[str, _Fields]]:
        """Measure the effect of each holiday. It is missing for a series that has not met it."""
        if (dates := self.known.dates) is None:
            return
        for name, days in dates.named_days.items():
            if not name.startswith(_HOLIDAY_PREFIX):
                continue
            is_holiday = self.known.spread_out([dates.count(days)])[:, 0] > 0
            is_holiday = np.broadcast_to(is_holiday, self.values.shape)
            contrasts = [x.of_holiday(is_holiday, self.level) for x in self.regressions]
            contrast = self._averaged(contrasts, is_holiday.astype(float), np.ones(len(is_holiday)))
            contrast = self._with_closures(contrast, ~is_holiday, is_holiday)
            has_met = np.where(is_holiday.any(axis=1), 1.0, np.nan)
            ends = {"cause_low": 0 * has_met, "cause_high": has_met}
            yield name.removeprefix(_HOLIDAY_PREFIX), contrast._asdict() | ends

    def _ends(self, feature: int, is_flag: bool) -> tuple[ndarray, ndarray]:
        """Give off and on or, for a number, a standard deviation either side of its mean."""
        if is_flag:
            return np.zeros(len(self.values)), np.ones(len(self.values))
        ends = self._within_range(self.known.moments, feature)
        for regression in self.regressions:  # it may have borrowed the range of the other series
            fitted_ends = self._within_range(regression.known.moments, feature)
            ends = np.where(regression.share > 0, fitted_ends, ends)
        return ends[0], ends[1]

    @staticmethod
    def _within_range(moments: Moments, feature: int) -> ndarray:
        center, spread, mean, low, high = (field[:, feature] for field in moments[:5])
        standardised = np.array([mean - 1, mean + 1]).clip(low, high)
        return np.asarray(center + np.nan_to_num(spread, posinf=0) * standardised)

    def _averaged(self, contrasts: list[_Contrast], causes: ndarray, span: ndarray) -> _Contrast:
        """Average the models' contrasts as their forecasts are averaged.

        An effect that they left out gets the standard error of a plain regression on its
        ``causes`` (R, T), across the ``span`` (R,) between low and high.
        """
        level = self.level
        total = np.array([level, level, 0 * level, 0 * level])
        for regression, contrast in zip(self.regressions, contrasts, strict=True):
            total += regression.share * (np.array(contrast) - [level, level, 0 * level, 0 * level])
        squares = np.nansum((causes - row_mean(causes)) ** 2 * ~np.isnan(self.values), axis=1)
        plain_error = span * np.sqrt(self.noise_variance / np.where(squares > 0, squares, np.nan))
        averaged = _Contrast(*total)
        error = np.where(averaged.standard_error > 0, averaged.standard_error, plain_error)
        return averaged._replace(standard_error=error)

    def _with_closures(self, contrast: _Contrast, is_off: ndarray, is_on: ndarray) -> _Contrast:
        """A series that is closed at all the steps (R, T) with a flag off, or on, is 0 there."""
        closed_off, closed_on = (
            x.any(axis=1) & self.is_closed.all(axis=1, where=x) for x in (is_off, is_on)
        )
        is_exact = closed_off | closed_on
        return _Contrast(
            np.where(closed_off, 0, contrast.low),
            np.where(closed_on, 0, contrast.high),
            np.where(is_exact, 0, contrast.standard_error),
            np.where(is_exact, ~closed_off, contrast.multiplies),
        )


def effect_table(predictor: Predictor) -> pd.DataFrame:
    """List each series' effects, with the estimate, its standard error and its unit."""
    context, layout = predictor.context.whole(), predictor.model.layout
    schema, panel = context.schema, context.panel
    sales, n_columns = context.preparation.sales(schema, panel, layout), len(schema.columns)
    n_steps = max(_YEARS_READ * (steps_in_year(schema.grid) or 0), _FEWEST_STEPS)
    length = int(np.clip(panel.lengths.max(), 2, n_steps))
    encoded = list(_encoded(schema)) if "effects" in layout.pipeline.steps else []

    measured: dict[tuple[Hashable, int | None], list[pd.DataFrame]] = {}
    for numbers in track_blocks(panel.n_series * n_columns, length):
        block = _Block.of(predictor, sales, numbers, length)
        effects = {
            (effect, feature): fields
            for name, covariate, feature in encoded
            for effect, fields in block.covariate(name, covariate, feature)
        }
        for key, fields in (effects | {(k, None): x for k, x in block.holidays()}).items():
            measured.setdefault(key, []).append(pd.DataFrame(fields, numbers))

    parts = [pd.DataFrame({"effect": [], "estimate": [], "standard_error": [], "unit": []})]
    for (name, feature), blocks in measured.items():
        contrasts = pd.concat(blocks).dropna(subset="cause_high")
        is_positive = feature is not None and not (panel.covariates[:, feature] <= 0).any()
        if len(contrasts):
            parts.append(_in_units(name, contrasts, is_positive))
    table = pd.concat(parts[1:] or parts).sort_index(kind="stable")
    series, columns = np.divmod(table.index.to_numpy(int), n_columns)
    # At least one row, so that the keys have their types.
    series = np.append(series, 0)
    keys = flat_keys(schema.index(series, panel.starts[series])).iloc[:-1, :-1]
    if n_columns > 1:
        keys = keys.assign(column=schema.columns[columns])
    return pd.concat([keys, table.reset_index(drop=True)], axis=1)


def _encoded(schema: Schema) -> Iterator[tuple[Hashable, Covariate, int]]:
    """Name and number each encoded covariate that can change within a series.

    A category is compared with the usual one, which therefore has no row.
    """
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.role == "static":
            continue
        if covariate.categories is None:
            yield covariate.name, covariate, features.start
            continue
        is_usual = covariate.usual(np.zeros(covariate.width))
        for i, category in enumerate(covariate.categories):
            if not is_usual[i]:
                is_boolean = isinstance(category, bool | np.bool_)
                name = covariate.name if is_boolean else f"{covariate.name}={category}"
                yield name, covariate, features.start + i


def _in_units(name: Hashable, contrasts: pd.DataFrame, is_positive: bool) -> pd.DataFrame:
    """Express one effect's contrasts in one unit for all series: the one that suits the most."""
    multiplies = contrasts["multiplies"].mean() > 0.5
    is_price = "price" in str(name).lower()
    is_flag = (contrasts["cause_low"] == 0).all() and (contrasts["cause_high"] == 1).all()
    low, high, error = (contrasts[x] for x in ("low", "high", "standard_error"))
    if is_positive and (multiplies or (is_price and (low >= 0).all())):
        unit, span = "elasticity", np.log(contrasts["cause_high"] / contrasts["cause_low"])
        low, high = (x.where(x > 0) for x in (low, high))
        estimate, error = np.log(high / low) / span, error / high / span
    elif is_flag and multiplies:
        unit, estimate, error = "factor", high / low, error / low
    else:
        unit, span = "per unit", contrasts["cause_high"] - contrasts["cause_low"]
        estimate, error = (high - low) / span, error / span
    table = pd.DataFrame({"estimate": estimate, "standard_error": error, "unit": unit})
    table.insert(0, "effect", [name] * len(table))
    return table.dropna()  # where a column never varied, nothing is known
