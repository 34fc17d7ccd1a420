"""All that ``fit`` measures of the series, for the steps that a pipeline lists."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import tracks_of
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.closures import Closures
from skdelta.preprocessing.demand.model import Demand, Sales
from skdelta.preprocessing.demand.noisy_sales import (
    Survey,
    fit_demand,
    survey,
)
from skdelta.preprocessing.effects.revising import (
    effects_of,
    with_moments,
    with_panel_elasticities,
    without_effects,
)
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.step import CREDIBLE, Effects, n_steps_read
from skdelta.preprocessing.effects.terms import YEARLY
from skdelta.preprocessing.forgetting import Forgetting
from skdelta.preprocessing.growth import measure_growth
from skdelta.preprocessing.launch import Launch
from skdelta.preprocessing.leaders import NO_LEADER, find_leaders
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.step import Places, Step, apply_to_panel, joined, selected
from skdelta.runtime import map_in_threads

NO_EFFECTS = object()  # as ``shared``: the other series had none
_UNSETTLED = 1.5  # times the others' changes: a new series may be unlike them
_ENOUGH_CHANGES = 6  # over a season, to know their size within about a third
_COVARIATE_LIMIT = 20.0  # deviations, so that one stray value cannot swamp a network


@dataclass(frozen=True, eq=False)
class Preparation:
    bounds: Bounds
    effects: Any  # an ``Effects``, or None
    log: Log
    scale: Scale
    outliers: Outliers
    covariate_scale: Scale
    typical_change: ndarray  # (S, D) the mean absolute seasonal difference of prepared values
    growth: ndarray  # see ``measure_growth``
    closures: Closures | None = None
    leaders: ndarray | None = None  # see ``find_leaders``
    demand: Demand | None = None  # see ``with_demand``
    is_sketched: ndarray | None = None  # (S,), or None if no series is; see ``sketching``

    @classmethod
    def fit(
        cls,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        log_scale: bool | str,
        shared: Any = None,
        closures: Closures | None = None,
    ) -> Self:
        """Prepare every series for a network. Its closures are found, unless they are given.

        With the ``shared`` effects of other series, none of these bears on another.
        """
        bounds, effects = Bounds.fit(panel), None
        closures = closures or closures_for(schema, panel, layout, pools=shared is None)
        if closures is not None and closures.conditions:
            panel = apply_to_panel([closures.over(schema, panel, layout)], panel, by_time=True)
        if "effects" in layout.pipeline.steps and shared is not NO_EFFECTS:
            effects = Effects.fit(schema, panel, layout, bool(log_scale), shared)
            effects = effects and with_panel_elasticities(effects, schema, panel, layout)
            if effects is not None and effects.candidates:
                panel = apply_to_panel([effects.over(schema, panel, layout)], panel, by_time=True)
        # The rest pools nothing, so a part at a time gives the same in far fewer bytes.
        parts = map_in_threads(
            lambda part: cls._fit_scales(schema, part[1], layout, log_scale, bounds), panel.parts()
        )
        fitted = cls.joined(parts, bounds=bounds, closures=closures, effects=effects)
        return (
            fitted
            if shared is not None
            else fitted._lending(panel.sum(~np.isnan(panel.values)), layout.sp)
        )

    @classmethod
    def _fit_scales(
        cls, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, bounds: Bounds
    ) -> Self:
        sp, repairs = layout.sp, "outliers" in layout.pipeline.steps
        clean = without_outliers(panel, sp) if repairs else panel
        log = Log.choose(clean, sp) if log_scale == "auto" else Log.fit(clean, bool(log_scale))
        scale = Scale.fit(apply_to_panel([log], clean))
        rest = apply_to_panel([log, scale], panel)
        outliers = Outliers.fit(rest, sp) if repairs else Outliers.none(rest)
        rest = outliers.masked(rest)
        change, count = rest.mean(np.abs(rest.changes(rest.values, sp)))
        varies = clean.reduce(np.fmax, clean.values) > clean.reduce(np.fmin, clean.values)
        covariate_scale = Scale.fit_covariates(panel, schema.covariates)
        growth = measure_growth(rest, layout.prediction_length, sp)
        typical_change = np.where(count > 0, change, varies)
        leaders = find_leaders(rest, sp) if layout.pipeline.weighs_effects else None
        found = log, scale, outliers, covariate_scale, typical_change, growth
        return cls(bounds, None, *found, leaders=leaders)

    @classmethod
    def joined(cls, parts: list[Self], **whole: Any) -> Self:
        """For the series of all parts. ``whole`` gives the fields that are not simply joined."""
        whole["leaders"], whole["demand"] = None, parts[0].demand
        whole["is_sketched"] = None
        if any(part.is_sketched is not None for part in parts):
            whole["is_sketched"] = np.concatenate([~part.is_prepared for part in parts])
        if any(part.leaders is not None for part in parts):
            whole["leaders"] = np.concatenate(
                [
                    np.full(x.zero.shape, NO_LEADER) if x.leaders is None else x.leaders
                    for x in parts
                ]
            )
        for name in (field.name for field in fields(cls) if field.name not in whole):
            pieces = [getattr(part, name) for part in parts]
            whole[name] = (
                np.concatenate(pieces) if isinstance(pieces[0], ndarray) else joined(pieces)
            )
        return cls(**whole)

    def including(
        self, schema: Schema, added: Panel, layout: Layout, log_scale: bool | str
    ) -> Self:
        """For these series, and then for the added ones."""
        new = self.fit(schema, added, layout, log_scale, self.shared_effects or NO_EFFECTS)
        counts = np.vstack([np.full(self.zero.shape, np.inf), added.sum(~np.isnan(added.values))])
        return self._followed_by(new)._lending(counts, layout.sp)

    def _followed_by(self, new: Self) -> Self:
        n_tracks, effects = self.typical_change.size, self.effects
        if new.effects is not None:
            effects = Effects.joined(
                [effects or without_effects(new.effects, n_tracks), new.effects]
            )
        closures = (
            self.closures and new.closures and self.closures.including(new.closures, n_tracks)
        )
        return self.joined([self, new], effects=effects, closures=closures)

    def select(self, series: ndarray) -> Self:
        """Keep some distinct series, which are numbered anew."""
        tracks = tracks_of(series, self.typical_change.shape[1])
        steps = "bounds", "log", "scale", "outliers", "covariate_scale"
        return replace(
            selected(self, series),
            **{name: selected(getattr(self, name), series) for name in steps},
            effects=self.effects and effects_of(self.effects, tracks),
            closures=self.closures and self.closures.select(tracks),
            demand=self.demand and self.demand.select(tracks),
        )

    def with_series(self, series: ndarray, new: Self) -> Self:
        """Replace the preparation of some series. The demand model stays as it is."""
        return self._followed_by(new)._with_last_in_place_of(series)

    def with_series_refitted(
        self, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, series: ndarray
    ) -> Self:
        """Measure some sorted series anew, each on its own, under what the panel has shown."""
        longer = self.including(schema, panel.select(series), layout, log_scale)
        return longer._with_last_in_place_of(series).with_demand(schema, panel, layout, series)

    def _with_last_in_place_of(self, series: ndarray) -> Self:
        order = np.arange(n_series := len(self.typical_change) - len(series))
        order[series] = n_series + np.arange(len(series))
        return replace(self.select(order), demand=self.demand)

    @property
    def is_prepared(self) -> ndarray:
        """Flag (S,) the series that were prepared in full, and not just sketched."""
        sketched = self.is_sketched
        return np.ones(len(self.typical_change), bool) if sketched is None else ~sketched

    @property
    def needs_network(self) -> ndarray:
        """Flag (S,) the series that the demand model does not forecast alone."""
        if self.demand is None:
            return np.ones(len(self.typical_change), bool)
        weights = self.demand.weights(np.arange(self.typical_change.size))
        return np.asarray((weights.reshape(self.typical_change.shape) < 1).any(axis=1))

    @property
    def network_series(self) -> ndarray:
        """List the series to train and calibrate on: all, unless some were only sketched."""
        if self.is_sketched is None:
            return np.arange(len(self.typical_change))
        needed = np.flatnonzero(self.needs_network & self.is_prepared)
        return needed if len(needed) else np.flatnonzero(self.is_prepared)[:1]

    def sales(self, schema: Schema, panel: Panel, layout: Layout) -> Sales:
        """Give the panel as the demand model reads it, with its closures."""
        closed = self.closures.over(schema, panel, layout) if self.closures else None
        return Sales(schema, panel, layout, closed)

    def with_demand(
        self,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        series: ndarray | None = None,
        surveyed: Survey | None = None,
    ) -> Self:
        """Fit the demand model to the panel's noisy sales.

        If only some sorted ``series`` are named, each is fitted on its own, under the prior that
        the others have given, and the others stay as they are. They may be ``surveyed`` already.
        """
        if not layout.pipeline.seasonal_framing:
            return self
        pools, series = series is None, np.arange(panel.n_series) if series is None else series
        sales, n_columns = self.sales(schema, panel, layout), panel.values.shape[1]
        surveyed = surveyed or survey(sales, tracks_of(series, n_columns))
        # What the robust effects explain is no noise.
        places = np.flatnonzero(self.is_prepared[series])
        if self.effects is not None and self.effects.candidates and len(places):
            part, latest = (
                self.select(series[places]),
                panel.select(series[places], layout.n_recent),
            )
            steps = [x.over(schema, latest, layout) for x in (part.closures, part.effects) if x]
            adjusted = Sales(schema, apply_to_panel(steps, latest, by_time=True), layout, None)
            surveyed = surveyed.with_noise_of(tracks_of(places, n_columns), adjusted)
        tracks = tracks_of(series, n_columns)
        demand = fit_demand(sales, tracks, surveyed, self.effects, self.demand, pools)
        return replace(self, demand=demand)

    def _lending(self, counts: ndarray, sp: int) -> Self:
        """Series with too few values (S, D) to show how they vary take that from the others."""
        n_own = (counts - sp).clip(0, _ENOUGH_CHANGES)
        is_lender = n_own == _ENOUGH_CHANGES
        if is_lender.all() or not is_lender.any(axis=0).all():
            return self
        level = np.where(self.log.is_used, 1, np.abs(self.scale.center))
        change = np.ma.masked_array(self.typical_change * self.scale.spread, ~is_lender)
        relative = np.ma.median(change / level, axis=0).filled(0)
        absolute = np.ma.median(np.ma.masked_where(self.log.is_used, change), axis=0).filled(0)
        lent = (
            _UNSETTLED
            * np.where(level * relative > 0, level * relative, absolute)
            / self.scale.spread
        )
        share = n_own / _ENOUGH_CHANGES
        return replace(self, typical_change=share * self.typical_change + (1 - share) * lent)

    def panel_steps(self, schema: Schema, panel: Panel, layout: Layout) -> list[Step]:
        """The steps that are applied to a whole panel at once, whose covariates they read."""
        steps: dict[str, Step] = {"bounds": self.bounds, "log": self.log, "scale": self.scale}
        if self.closures is not None:
            steps["closures"] = self.closures.over(schema, panel, layout)
        if self.effects is not None:
            steps["effects"] = self.effects.over(schema, panel, layout)
        return [steps[name] for name in layout.pipeline.steps if name in steps]

    def window_steps(self, layout: Layout) -> dict[str, Step]:
        """The steps that follow those, for windows that are cut from the scaled panel."""
        steps: dict[str, Step] = {"launch": Launch(self.zero, layout.sp), "outliers": self.outliers}
        if self.effects is not None:
            steps["forgetting"] = Forgetting.of(self.effects, layout, self.zero.shape)
        return {name: steps[name] for name in layout.pipeline.steps if name in steps}

    def scaled(self, steps: list[Step], panel: Panel) -> Panel:
        """The panel after its ``panel_steps``, with its covariates scaled too."""
        scaled = apply_to_panel(steps, panel, self.depends_on_time)
        return _with_scaled_covariates(scaled, self.covariate_scale)

    @cached_property
    def zero(self) -> ndarray:
        """(S, D): where 0 lies on each scale; NaN on a log scale, or if a series goes lower."""
        zero = (0 - self.scale.center) / self.scale.spread
        return np.where(self.bounds.non_negative & ~self.log.is_used, zero, np.nan)

    @property
    def shared_effects(self) -> Any:
        return self.effects and self.effects.shared

    @property
    def has_year(self) -> bool:
        return self.effects is not None and self.effects.weights_of(YEARLY).max() > CREDIBLE

    @property
    def n_lags(self) -> int:
        """Rows before a window that its effects depend on."""
        return LONGEST_LAG * (self.effects is not None)

    def far_outside(self, schema: Schema, panel: Panel, rows: Rows) -> list:
        """The columns of X that are unlike anything fitted, in some of those rows."""
        if self.effects is None:
            return []
        effects = self.effects
        if self.is_sketched is not None and self.demand is not None:  # it has measured those
            effects = with_moments(effects, self.demand.tracks, self.demand.moments)
        return list(effects.far_outside(schema, rows.series, panel.take(*rows)[1]))

    @property
    def candidates(self) -> list[str | int]:
        """What the forecasts follow, beside each series' recent history."""
        closed = self.closures.candidates if self.closures else []
        of_demand = self.demand.candidates if self.demand else []
        return [*(self.effects.candidates if self.effects else []), *closed, *of_demand]

    def muting(self, schema: Schema, muted: tuple[str | int, ...]) -> Self:
        """With the future rid of some candidates. The past is prepared as ever."""
        effects = self.effects and replace(self.effects, muted=muted)
        closures = self.closures and self.closures.muting(schema, muted)
        demand = self.demand and replace(self.demand, muted=muted)
        return replace(self, effects=effects, closures=closures, demand=demand)

    def n_rows_to_refit(self, schema: Schema) -> int:
        return n_steps_read(schema)

    @property
    def depends_on_time(self) -> bool:
        has_closures = self.closures is not None and bool(self.closures.conditions)
        return has_closures or (self.effects is not None and bool(self.effects.candidates))


def closures_for(schema: Schema, panel: Panel, layout: Layout, pools: bool) -> Closures | None:
    if "closures" not in layout.pipeline.steps:
        return None
    return Closures.fit(schema, panel, layout, pools)


def _with_scaled_covariates(panel: Panel, scale: Scale) -> Panel:
    scaled = replace(panel, covariates=np.empty(panel.covariates.shape, np.float32))
    for (first, part), (_, target) in zip(panel.parts(), scaled.parts(), strict=True):
        at = Places(part.repeat(first + np.arange(part.n_series)))
        found = scale.apply(part.covariates[:, None], at)[:, 0]
        target.covariates[:] = found.clip(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
    return scaled
