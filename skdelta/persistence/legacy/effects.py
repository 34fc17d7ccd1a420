"""What the covariates and the time of year add to each scaled series.

Effects are taken out of every window and put back into the forecast, so that any network has the
whole history's evidence, and last week's holiday is not repeated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.networks.base import Layout
from skdelta.persistence.legacy.pooling import PanelPrior, regress
from skdelta.persistence.legacy.year import SharedYear, Year, YearSlots
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.step import Places

_BENDS_FROM = 200  # rows
_MOST_BENT = 8
LONGEST_LAG = 24  # steps over which a covariate may go on acting
_HALF_LIFE = 200, 1500  # of a row's weight: the longer of these seasons and these rows
_SEASONS = 7  # on each side of a row, whose mean it is compared with


@dataclass(frozen=True, eq=False)
class Response:
    """The form of the covariates' effects, and what a panel's series agree on."""

    straight: ndarray  # which features are known ahead
    bent: ndarray  # which of them vary freely, and have the data for more than a slope
    sp: int
    by_phase: bool  # whether those slopes may change over the season
    prior: PanelPrior | None = None

    @classmethod
    def choose(cls, covariates: Sequence[Covariate], panel: Panel, sp: int) -> "Response":
        is_known = per_feature(covariates, "role") == "future"
        is_free = is_known & per_feature(covariates, "scaled_by_series").astype(bool)
        n_rows = len(panel.values)
        bent = np.flatnonzero(is_free)[:_MOST_BENT] if n_rows >= _BENDS_FROM else np.zeros(0, int)
        return cls(np.flatnonzero(is_known), bent, sp, sp >= 12 and n_rows >= 50 * sp)

    def terms(self, covariates: ndarray, first: int) -> ndarray:
        """(rows, F) for one series' covariates from its first tick. NaN counts as the mean."""
        straight, now = np.nan_to_num(covariates[:, self.straight]), covariates[:, self.bent]
        if not len(self.bent):
            return straight
        lately = _trailing_mean(now, LONGEST_LAG if self.by_phase else 3)
        both = np.hstack([np.nan_to_num(now), lately])
        hinges = [np.maximum(x, 0) for x in (both, both - 1, -1 - both)]
        terms = [straight, lately, *hinges]
        if self.by_phase:
            turn = np.exp(2j * np.pi * (first + np.arange(len(now))) / self.sp)[:, None]
            waves = turn.real, turn.imag, (turn**2).real, (turn**2).imag
            terms += [wave * x[:, : len(self.bent)] for wave in waves for x in (both, hinges[0])]
        return np.hstack(terms)

    def fit(self, panel: Panel) -> tuple[ndarray, "Response"]:
        """Slopes (S, D, F), and this response with its prior."""
        shape = panel.n_series, panel.values.shape[1], -1
        if not len(self.straight):
            return np.zeros((*shape[:2], 0)), self
        slopes, prior = regress(self._problems(panel), self.prior)
        return slopes.reshape(shape), replace(self, prior=prior)

    def explained(self, panel: Panel, slopes: ndarray) -> ndarray:
        """(rows, D)."""
        effect = np.zeros(panel.values.shape)
        if len(self.straight):
            for own, (rows, terms) in zip(slopes, self._by_series(panel), strict=True):
                effect[rows] = terms @ own.T
        return effect

    def is_unusual(self, panel: Panel) -> ndarray:
        """(rows,): where a covariate could be why a value stands out."""
        known = panel.covariates[:, self.straight]
        distances = np.abs(known - panel.repeat(panel.mean(known)[0]))
        return np.asarray((distances > 3 * panel.repeat(panel.mean(distances)[0])).any(axis=1))

    def _by_series(self, panel: Panel) -> Iterator[tuple[slice, ndarray]]:
        for offset, length, first in zip(panel.offsets, panel.lengths, panel.starts, strict=True):
            rows = np.s_[offset : offset + length]
            yield rows, self.terms(panel.covariates[rows], first)

    def _problems(self, panel: Panel) -> Iterator[tuple[ndarray, ndarray]]:
        for rows, terms in self._by_series(panel):
            ages = np.arange(len(terms))[::-1, None] / max(_HALF_LIFE[0] * self.sp, _HALF_LIFE[1])
            for column in panel.values[rows].T:
                both = _against_nearby_seasons(np.column_stack([terms, column]), self.sp)
                both *= np.sqrt(0.5**ages)
                yield both[:, :-1], both[:, -1]


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """What serves a series that was not among the fitted ones."""

    response: Response
    year: SharedYear | None


@dataclass(frozen=True, eq=False)
class Effects:
    response: Response
    slopes: ndarray  # (S, D, F)
    year: Year | None

    @classmethod
    def fit(
        cls,
        grid: Grid,
        whole: Panel,
        clean: Panel,
        layout: Layout,
        response: Response,
        shared: SharedEffects | None,
    ) -> tuple[Panel, "Effects | None"]:
        """What is left of the scaled panel without its effects, and those."""
        sp, rest, year = layout.sp, whole, None
        slopes, fitted = response.fit(clean)
        if len(response.straight):
            rest = replace(whole, values=whole.values - response.explained(whole, slopes))
            # An outlier that a covariate excused, and did not explain.
            hidden = np.isnan(without_outliers(rest, sp).values) & ~np.isnan(clean.values)
            if hidden.any():
                clean = replace(clean, values=np.where(hidden, np.nan, clean.values))
                slopes, fitted = response.fit(clean)
                rest = replace(whole, values=whole.values - response.explained(whole, slopes))
        if layout.year and (shared is None or shared.year is not None):
            series, ticks = rest.coordinates()
            slots, known = YearSlots.of(grid, ticks), None if shared is None else shared.year
            year = Year.learn(_with_recurring(rest, slots, sp), slots, sp, known)
            if year is not None:
                columns = np.arange(rest.values.shape[1])
                effect = year.at(series[:, None], ticks[:, None], columns, slots.flat[:, None])
                rest = replace(rest, values=rest.values - effect)
        return rest, cls(fitted, slopes, year) if year or len(response.straight) else None

    @property
    def shared(self) -> SharedEffects:
        return SharedEffects(self.response, None if self.year is None else self.year.shared)

    def over(self, grid: Grid, scaled: Panel, n_ahead: int) -> "EffectTable":
        driven, slots, first = None, None, int(scaled.starts.min())
        if self.year is not None:
            slots = YearSlots.of(grid, np.arange(first, scaled.stops.max() + n_ahead)).flat
        if self.slopes.any():
            effect = self.response.explained(scaled, self.slopes).astype(np.float32)
            driven = replace(scaled, values=effect, covariates=scaled.covariates[:, :0])
        return EffectTable(driven, self.year, slots, first, scaled.values.shape[1])

    def including(self, new: "Effects | None", panel: Panel) -> "Effects":
        """These effects, then those of the panel's series, which are new."""
        slopes = np.zeros((panel.n_series, *self.slopes.shape[1:])) if new is None else new.slopes
        year = self.year and self.year.including(None if new is None else new.year, panel)
        return Effects(self.response, np.concatenate([self.slopes, slopes]), year)

    def tail(self, length: int) -> "Effects":
        year = self.year and replace(self.year, hindsight=self.year.hindsight.tail(length))
        return replace(self, year=year)


@dataclass(frozen=True, eq=False)
class EffectTable:
    """The effects on one panel, whose covariates may reach into the future."""

    driven: Panel | None  # the covariates' effect in each row
    year: Year | None
    slots: ndarray | None  # of the year, for each tick from the first
    first: int
    n_columns: int

    def at(self, places: Places) -> ndarray:
        """(B, T, D)."""
        series, ticks, columns = places.series[:, None], np.asarray(places.ticks), places.columns
        every = np.arange(self.n_columns) if columns is None else columns[:, None]
        effect = np.zeros((*ticks.shape, every.shape[-1]), np.float32)
        if self.driven is not None:
            driven = self.driven.take(series, ticks, columns)[0]
            np.copyto(effect, driven, where=~np.isnan(driven))
        if self.year is not None and self.slots is not None:
            slots = self.slots.take(ticks - self.first, mode="clip")[..., None]
            effect += self.year.at(series[..., None], ticks[..., None], every, slots)
        return effect

    def seasonal(self, series: ndarray, ticks: ndarray) -> ndarray | float:
        """(B, T, D): the year's part, around its mean."""
        if self.year is None or self.slots is None:
            return 0.0
        slots, table = self.slots.take(ticks - self.first, mode="clip"), self.year.table[series].mT
        return np.take_along_axis(table, slots[..., None], axis=1) - table.mean(
            axis=1, keepdims=True
        )

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return values - self.at(at)

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values + self.at(at)[..., None]


def _with_recurring(panel: Panel, slots: YearSlots, sp: int) -> Panel:
    """Without outliers, but for those on the same day of several years, as a closed Christmas."""
    rows, columns, _ = Outliers.fit(panel, sp).find(panel)
    places = np.stack([panel.coordinates()[0][rows], columns, slots.flat[rows]])
    _, which, counts = np.unique(places, axis=1, return_inverse=True, return_counts=True)
    excused = np.zeros(len(panel.values), dtype=bool)
    excused[rows[counts[which] > 1]] = True
    return without_outliers(panel, sp, excused=excused)


def _against_nearby_seasons(rows: ndarray, sp: int) -> ndarray:
    """Each row less the mean at its phase nearby. That leaves out level, trend and season."""
    seen = ~np.isnan(rows[:, -1:])
    rows = np.where(seen, rows, 0)
    total, count = np.zeros_like(rows), np.zeros(seen.shape)
    for lag in range(sp, min(_SEASONS * sp + 1, len(rows)), sp):
        for here, there in ((np.s_[lag:], np.s_[:-lag]), (np.s_[:-lag], np.s_[lag:])):
            total[here] += rows[there]
            count[here] += seen[there]
    return rows - total / np.where(seen & (count > 0), count, np.nan)


def _trailing_mean(rows: ndarray, width: int) -> ndarray:
    seen = ~np.isnan(rows)
    total, count = (np.cumsum(x, axis=0, dtype=np.float64) for x in (np.where(seen, rows, 0), seen))
    for x in (total, count):
        x[width:] -= x[:-width].copy()
    return total / np.maximum(count, 1)
