"""All that ``fit`` measures of the series, for the steps that a pipeline lists."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import ndarray

from skdelta.effects.terms import YEARLY
from skdelta.effects.tracks import LONGEST_LAG
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.closures import Closures
from skdelta.preprocessing.demand import Demand, Sales, fit_demand
from skdelta.preprocessing.effects import CREDIBLE, Effects, n_steps_read
from skdelta.preprocessing.forgetting import Forgetting
from skdelta.preprocessing.growth import measure_growth
from skdelta.preprocessing.launch import Launch
from skdelta.preprocessing.leaders import NO_LEADER, find_leaders
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.step import Places, Step, apply_to_panel, joined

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

    @classmethod
    def fit(
        cls, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, shared: Any = None
    ) -> Self:
        """With the ``shared`` effects of other series, none of these bears on another."""
        bounds, closures, effects = Bounds.fit(panel), None, None
        if "closures" in layout.pipeline.steps:
            closures = Closures.fit(schema, panel, layout)
            if closures.conditions:
                panel = apply_to_panel([closures.over(schema, panel, layout)], panel, by_time=True)
        if "effects" in layout.pipeline.steps and shared is not NO_EFFECTS:
            effects = Effects.fit(schema, panel, layout, bool(log_scale), shared)
            if effects is not None and effects.candidates:
                panel = apply_to_panel([effects.over(schema, panel, layout)], panel, by_time=True)
        # The rest pools nothing, so a part at a time gives the same in far fewer bytes.
        parts = [
            cls._fit_scales(schema, part, layout, log_scale, bounds) for _, part in panel.parts()
        ]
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
        effects = self.effects and Effects.joined([self.effects, new.effects])
        closures = (
            self.closures
            and new.closures
            and self.closures.including(new.closures, self.typical_change.size)
        )
        counts = np.vstack([np.full(self.zero.shape, np.inf), added.sum(~np.isnan(added.values))])
        return self.joined([self, new], effects=effects, closures=closures)._lending(
            counts, layout.sp
        )

    def sales(self, schema: Schema, panel: Panel, layout: Layout) -> Sales:
        """Give the panel as the demand model reads it, with its closures."""
        closed = self.closures.over(schema, panel, layout) if self.closures else None
        return Sales(schema, panel, layout, closed)

    def with_demand(
        self, schema: Schema, panel: Panel, layout: Layout, series: ndarray | None = None
    ) -> Self:
        """Fit the demand model to the panel's noisy sales.

        If only some ``series`` are named, each is fitted on its own, under the prior that the
        others have given, and the others stay as they are.
        """
        if not layout.pipeline.seasonal_framing:
            return self
        adjusted = panel.tail(layout.n_recent)
        if self.depends_on_time:
            steps = [x.over(schema, adjusted, layout) for x in (self.closures, self.effects) if x]
            adjusted = apply_to_panel(steps, adjusted, by_time=True)
        sales = self.sales(schema, panel, layout)
        return replace(self, demand=fit_demand(sales, adjusted, self.effects, series, self.demand))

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
        if layout.history_without_year is not None and self.effects is not None:
            forgets = self.effects.weights_of(YEARLY).reshape(self.zero.shape) < CREDIBLE
            n_kept = layout.context_length + layout.history_without_year
            steps["forgetting"] = Forgetting(forgets, n_kept)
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
        return self.effects.far_outside(schema, rows.series, panel.take(*rows)[1])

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


def _with_scaled_covariates(panel: Panel, scale: Scale) -> Panel:
    scaled = replace(panel, covariates=np.empty(panel.covariates.shape, np.float32))
    for (first, part), (_, target) in zip(panel.parts(), scaled.parts(), strict=True):
        at = Places(part.repeat(first + np.arange(part.n_series)))
        found = scale.apply(part.covariates[:, None], at)[:, 0]
        target.covariates[:] = found.clip(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
    return scaled
