"""Fit all the preparation steps of a panel, and hold them together in one record.

The steps are fitted in the order in which they are applied, each to the output of those before it:
bounds, closures, effects, log, scale and outliers. The layout's pipeline says which are used. The
record also holds the demand model, and a few statistics of the prepared series.

A pair is one column of one series. Shapes: S series, and D columns.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import ndarray

from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import pairs_of
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.closures import Closures
from skdelta.preprocessing.demand.model import Demand
from skdelta.preprocessing.demand.noisy_sales import fit_demand
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.demand.survey import Survey, survey
from skdelta.preprocessing.effects.panels import CREDIBLE_WEIGHT
from skdelta.preprocessing.effects.reading import n_steps_read
from skdelta.preprocessing.effects.revising import (
    effects_of,
    with_moments,
    with_panel_elasticities,
    without_effects,
)
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import YEARLY
from skdelta.preprocessing.forgetting import Forgetting
from skdelta.preprocessing.growth import measure_growth
from skdelta.preprocessing.launch import Launch
from skdelta.preprocessing.leaders import NO_LEADER, find_leaders
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.short_series import with_borrowed_changes
from skdelta.preprocessing.step import Places, Step, apply_to_panel, joined, selected
from skdelta.runtime import map_in_threads

# Pass this as ``shared`` to say that the other series were fitted, and had no effects.
NO_EFFECTS = object()
# Scaled covariates are clipped to this many deviations, so that no stray value swamps a network.
_COVARIATE_LIMIT = 20.0


@dataclass(frozen=True, eq=False)
class Preparation:
    """Everything that ``fit`` measures of a panel's series, apart from the network's weights."""

    bounds: Bounds
    effects: Any  # This is an ``Effects``, or None.
    log: Log
    scale: Scale
    outliers: Outliers
    covariate_scale: Scale
    typical_change: ndarray  # (S, D) The mean absolute seasonal difference of prepared values.
    growth: ndarray  # (S, D, 2) How errors grow with the horizon; see ``measure_growth``.
    closures: Closures | None = None
    leaders: ndarray | None = None  # Which other column leads each; see ``find_leaders``.
    demand: Demand | None = None  # It is fitted by ``with_demand``.
    is_sketched: ndarray | None = None  # (S,) It is None if no series is; see ``sketching``.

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
        """Fit the steps that prepare every series for a network.

        Given the ``shared`` effects of other series, each of these series is fitted on its own.
        The ``closures`` are searched for, unless they are given.
        """
        pools = shared is None
        bounds = Bounds.fit(panel)
        if closures is None:
            closures = closures_for(schema, panel, layout, pools)
        if closures is not None and closures.conditions:
            panel = apply_to_panel([closures.over(schema, panel, layout)], panel, by_time=True)

        effects = None
        if "effects" in layout.pipeline.steps and shared is not NO_EFFECTS:
            effects = Effects.fit(schema, panel, layout, bool(log_scale), shared)
        if effects is not None:
            effects = with_panel_elasticities(effects, schema, panel, layout)
            if effects.candidates:
                panel = apply_to_panel([effects.over(schema, panel, layout)], panel, by_time=True)

        # The other steps pool nothing, so a part at a time gives the same in far less memory.
        parts = map_in_threads(
            lambda part: cls._fit_scales(schema, part, layout, log_scale, bounds),
            [part for _, part in panel.parts()],
        )
        fitted = cls.joined(parts, bounds=bounds, closures=closures, effects=effects)
        if not pools:
            return fitted
        return fitted._with_borrowed_changes(panel.sum(~np.isnan(panel.values)), layout.sp)

    @classmethod
    def _fit_scales(
        cls, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, bounds: Bounds
    ) -> Self:
        """Fit the steps that follow the effects, and measure the series that they leave."""
        sp = layout.sp
        repairs_outliers = "outliers" in layout.pipeline.steps
        clean = without_outliers(panel, sp) if repairs_outliers else panel
        log = Log.choose(clean, sp) if log_scale == "auto" else Log.fit(clean, bool(log_scale))
        scale = Scale.fit(apply_to_panel([log], clean))
        prepared = apply_to_panel([log, scale], panel)
        outliers = Outliers.fit(prepared, sp) if repairs_outliers else Outliers.none(prepared)
        prepared = outliers.masked(prepared)

        change, n_changes = prepared.mean(np.abs(prepared.changes(prepared.values, sp)))
        # With no seasonal difference to go by, a series that varies at all gets a change of 1.
        varies = clean.reduce(np.fmax, clean.values) > clean.reduce(np.fmin, clean.values)
        return cls(
            bounds=bounds,
            effects=None,
            log=log,
            scale=scale,
            outliers=outliers,
            covariate_scale=Scale.fit_covariates(panel, schema.covariates),
            typical_change=np.where(n_changes > 0, change, varies),
            growth=measure_growth(prepared, layout.prediction_length, sp),
            leaders=find_leaders(prepared, sp) if layout.pipeline.weighs_effects else None,
        )

    def _with_borrowed_changes(self, n_values: ndarray, sp: int) -> Self:
        """Give the panel's typical change to series with too few values (S, D) for their own."""
        change = with_borrowed_changes(self.typical_change, n_values - sp, self.log, self.scale)
        return replace(self, typical_change=change)

    def with_demand(
        self,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        series: ndarray | None = None,
        surveyed: Survey | None = None,
    ) -> Self:
        """Fit the demand model to the panel's noisy sales.

        If some sorted ``series`` are named, each of them is fitted on its own under the present
        prior, and the others stay as they are. Pass ``surveyed`` if their survey is at hand.
        """
        if not layout.pipeline.seasonal_framing:
            return self
        pools = series is None
        if series is None:
            series = np.arange(panel.n_series)
        sales = self.sales(schema, panel, layout)
        pairs = pairs_of(series, sales.n_columns)
        if surveyed is None:
            surveyed = survey(sales, pairs)

        # What the robust effects explain is not noise, so the noise is measured again without it.
        positions = np.flatnonzero(self.is_prepared[series])
        if self.effects is not None and self.effects.candidates and len(positions):
            part = self.select(series[positions])
            latest = panel.select(series[positions], layout.n_recent)
            steps = [x.over(schema, latest, layout) for x in (part.closures, part.effects) if x]
            adjusted = Sales(schema, apply_to_panel(steps, latest, by_time=True), layout, None)
            surveyed = surveyed.with_noise_of(pairs_of(positions, sales.n_columns), adjusted)
        demand = fit_demand(sales, pairs, surveyed, self.effects, self.demand, pools)
        return replace(self, demand=demand)

    # The next methods add, replace and select series.

    @classmethod
    def joined(cls, parts: list[Self], **whole: Any) -> Self:
        """Join the preparations of different series. The demand model is the first part's.

        The fields that cannot be joined row by row, ``effects`` and ``closures``, must be given
        for the ``whole``. Others may be.
        """
        whole |= {"demand": parts[0].demand, "is_sketched": None, "leaders": None}
        if any(part.is_sketched is not None for part in parts):
            whole["is_sketched"] = np.concatenate([~part.is_prepared for part in parts])
        if any(part.leaders is not None for part in parts):
            leaders = [
                np.full(part.zero.shape, NO_LEADER) if part.leaders is None else part.leaders
                for part in parts
            ]
            whole["leaders"] = np.concatenate(leaders)
        for field in fields(cls):
            if field.name not in whole:
                pieces = [getattr(part, field.name) for part in parts]
                is_array = isinstance(pieces[0], ndarray)
                whole[field.name] = np.concatenate(pieces) if is_array else joined(pieces)
        return cls(**whole)

    def including(
        self, schema: Schema, added: Panel, layout: Layout, log_scale: bool | str
    ) -> Self:
        """Fit the ``added`` series under the panel's shared effects, and put them after these."""
        new = self.fit(schema, added, layout, log_scale, self.shared_effects or NO_EFFECTS)
        # The present series count as long, so that their typical changes stay as they are.
        n_added_values = added.sum(~np.isnan(added.values))
        n_values = np.vstack([np.full(self.zero.shape, np.inf), n_added_values])
        return self._followed_by(new)._with_borrowed_changes(n_values, layout.sp)

    def with_series(self, series: ndarray, new: Self) -> Self:
        """Replace the preparation of some series. The demand model stays as it is."""
        return self._followed_by(new)._with_last_in_place_of(series)

    def with_series_refitted(
        self, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, series: ndarray
    ) -> Self:
        """Fit some sorted series again, each on its own under the panel's effects and prior."""
        longer = self.including(schema, panel.select(series), layout, log_scale)
        return longer._with_last_in_place_of(series).with_demand(schema, panel, layout, series)

    def select(self, series: ndarray) -> Self:
        """Keep some distinct series, which are numbered anew in that order."""
        pairs = pairs_of(series, self.typical_change.shape[1])
        step_names = "bounds", "log", "scale", "outliers", "covariate_scale"
        return replace(
            selected(self, series),
            **{name: selected(getattr(self, name), series) for name in step_names},
            effects=effects_of(self.effects, pairs) if self.effects else None,
            closures=self.closures.select(pairs) if self.closures else None,
            demand=self.demand.select(pairs) if self.demand else None,
        )

    def _followed_by(self, new: Self) -> Self:
        """Append the series of another preparation."""
        n_pairs = self.typical_change.size
        effects = self.effects
        if new.effects is not None:
            if effects is None:
                effects = without_effects(new.effects, n_pairs)
            effects = Effects.joined([effects, new.effects])
        closures = None
        if self.closures is not None and new.closures is not None:
            closures = self.closures.including(new.closures, n_pairs)
        return self.joined([self, new], effects=effects, closures=closures)

    def _with_last_in_place_of(self, series: ndarray) -> Self:
        """Move the series that were last appended into the places of some earlier ones."""
        n_series = len(self.typical_change) - len(series)
        order = np.arange(n_series)
        order[series] = n_series + np.arange(len(series))
        return replace(self.select(order), demand=self.demand)

    # The next methods give the steps that apply the preparation.

    def panel_steps(self, schema: Schema, panel: Panel, layout: Layout) -> list[Step]:
        """Return the steps that are applied to a whole panel, whose covariates they read."""
        steps: dict[str, Step] = {"bounds": self.bounds, "log": self.log, "scale": self.scale}
        if self.closures is not None:
            steps["closures"] = self.closures.over(schema, panel, layout)
        if self.effects is not None:
            steps["effects"] = self.effects.over(schema, panel, layout)
        return [steps[name] for name in layout.pipeline.steps if name in steps]

    def window_steps(self, layout: Layout) -> dict[str, Step]:
        """Return, by name, the later steps, which are applied to windows of the scaled panel."""
        steps: dict[str, Step] = {"launch": Launch(self.zero, layout.sp), "outliers": self.outliers}
        if self.effects is not None:
            steps["forgetting"] = Forgetting.of(self.effects, layout, self.zero.shape)
        return {name: steps[name] for name in layout.pipeline.steps if name in steps}

    def scaled(self, steps: list[Step], panel: Panel) -> Panel:
        """Return the panel after its ``panel_steps``, with its covariates scaled too."""
        scaled = apply_to_panel(steps, panel, self.depends_on_time)
        return _with_scaled_covariates(scaled, self.covariate_scale)

    def sales(self, schema: Schema, panel: Panel, layout: Layout) -> Sales:
        """Return the panel as the demand model reads it, with its closures."""
        closure_step = self.closures.over(schema, panel, layout) if self.closures else None
        return Sales(schema, panel, layout, closure_step)

    def muting(self, schema: Schema, muted: tuple[str | int, ...]) -> Self:
        """Leave some candidates out of the forecasts. The past is still prepared with them."""
        return replace(
            self,
            effects=replace(self.effects, muted=muted) if self.effects else None,
            closures=self.closures.muting(schema, muted) if self.closures else None,
            demand=replace(self.demand, muted=muted) if self.demand else None,
        )

    # The remaining methods answer questions about what was fitted.

    @property
    def is_prepared(self) -> ndarray:
        """Flag the series (S,) that were prepared in full, and not just sketched."""
        if self.is_sketched is None:
            return np.ones(len(self.typical_change), bool)
        return ~self.is_sketched

    @property
    def needs_network(self) -> ndarray:
        """Flag the series (S,) that the demand model does not forecast alone."""
        if self.demand is None:
            return np.ones(len(self.typical_change), bool)
        demand_weight = self.demand.demand_weights(np.arange(self.typical_change.size))
        return np.asarray((demand_weight.reshape(self.typical_change.shape) < 1).any(axis=1))

    @property
    def network_series(self) -> ndarray:
        """List the series to train and calibrate on: all, unless some were only sketched."""
        if self.is_sketched is None:
            return np.arange(len(self.typical_change))
        needed = np.flatnonzero(self.needs_network & self.is_prepared)
        return needed if len(needed) else np.flatnonzero(self.is_prepared)[:1]

    @cached_property
    def zero(self) -> ndarray:
        """Return the scaled value (S, D) of 0, or NaN on a log scale or if a series goes lower."""
        zero = (0 - self.scale.center) / self.scale.spread
        return np.where(self.bounds.non_negative & ~self.log.is_used, zero, np.nan)

    @property
    def shared_effects(self) -> Any:
        """Return the terms and the prior that the series' effects share, or None."""
        return self.effects.shared if self.effects else None

    @property
    def has_year(self) -> bool:
        """Tell whether any series has a credible yearly effect."""
        return self.effects is not None and self.effects.weights_of(YEARLY).max() > CREDIBLE_WEIGHT

    @property
    def candidates(self) -> list[str | int]:
        """List what the forecasts follow, beside each series' recent history."""
        parts = self.effects, self.closures, self.demand
        return [candidate for part in parts if part for candidate in part.candidates]

    @property
    def depends_on_time(self) -> bool:
        """Tell whether any of the ``panel_steps`` needs to know the ticks of the values."""
        has_closures = self.closures is not None and bool(self.closures.conditions)
        has_effects = self.effects is not None and bool(self.effects.candidates)
        return has_closures or has_effects

    @property
    def n_lags(self) -> int:
        """Return the number of rows before a window on which its effects may depend."""
        return 0 if self.effects is None else LONGEST_LAG

    def n_rows_to_refit(self, schema: Schema) -> int:
        """Return how many of each series' latest rows a new fit of the effects would read."""
        return n_steps_read(schema)

    def far_outside(self, schema: Schema, panel: Panel, rows: Rows) -> list:
        """List the columns of ``X`` that lie far outside their fitted range in some rows."""
        if self.effects is None:
            return []
        effects = self.effects
        if self.is_sketched is not None and self.demand is not None:
            # Only the demand model has measured the covariates of the sketched series.
            effects = with_moments(effects, self.demand.pairs, self.demand.moments)
        _, covariates = panel.take(*rows)
        return list(effects.far_outside(schema, rows.series, covariates))


def closures_for(schema: Schema, panel: Panel, layout: Layout, pools: bool) -> Closures | None:
    """Find the panel's closures, or return None if the pipeline has no such step."""
    if "closures" not in layout.pipeline.steps:
        return None
    return Closures.fit(schema, panel, layout, pools)


def _with_scaled_covariates(panel: Panel, scale: Scale) -> Panel:
    """Return the panel with its covariates scaled and clipped, in single precision."""
    scaled = replace(panel, covariates=np.empty(panel.covariates.shape, np.float32))
    for (first, part), (_, target) in zip(panel.parts(), scaled.parts(), strict=True):
        places = Places(part.repeat(first + np.arange(part.n_series)))
        covariates = scale.apply(part.covariates[:, None], places)[:, 0]
        target.covariates[:] = covariates.clip(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
    return scaled
