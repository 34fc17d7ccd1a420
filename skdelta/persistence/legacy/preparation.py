"""How models of formats 1 to 3 prepare series: straight effects, added on the scaled series."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.networks.base import Layout
from skdelta.persistence.legacy.effects import LONGEST_LAG, Effects, Response
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.growth import measure_growth
from skdelta.preprocessing.log import Log, prefers_log
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.preparation import NO_EFFECTS, Preparation, with_scaled_covariates
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.step import Step, apply_to_panel


@dataclass(frozen=True, eq=False)
class LinearPreparation(Preparation):
    @classmethod
    def fit(
        cls, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str, shared: Any = None
    ) -> Self:
        if shared is NO_EFFECTS:
            layout, shared = replace(layout, year=0), None
        sp, adjusts = layout.sp, layout.recipe.has("linear effects")
        covariates = schema.covariates if adjusts else ()
        response = shared.response if shared else Response.choose(covariates, panel, sp)
        clean = (
            without_outliers(panel, sp, excused=response.is_unusual(panel)) if adjusts else panel
        )
        bounds = Bounds(
            clean.reduce(np.fmin, clean.values) >= 0,
            Bounds.fit(panel).least_sale * adjusts,
            np.zeros(clean.reduce(np.fmin, clean.values).shape, bool),
        )
        covariate_scale = Scale.fit_covariates(clean, schema.covariates)
        log = _choose_log(clean, covariate_scale, sp, log_scale, response)
        scale = Scale.fit(apply_to_panel([log], clean))
        rest, effects = _scaled(clean, [log, scale], covariate_scale), None
        outliers = Outliers.none(panel)
        if adjusts:
            whole = _scaled(panel, [log, scale], covariate_scale)
            rest, effects = Effects.fit(schema.grid, whole, rest, layout, response, shared)
            outliers = Outliers.fit(rest, sp)
            rest = outliers.masked(rest)
        change, count = rest.mean(np.abs(rest.changes(rest.values, sp)))
        varies = clean.reduce(np.fmax, clean.values) > clean.reduce(np.fmin, clean.values)
        typical_change = np.where(count > 0, change, varies)
        growth = measure_growth(rest, layout.prediction_length, sp)
        return cls(bounds, effects, log, scale, outliers, covariate_scale, typical_change, growth)

    def including(
        self, schema: Schema, added: Panel, layout: Layout, log_scale: bool | str
    ) -> Self:
        new = self.fit(schema, added, layout, log_scale, self.shared_effects or NO_EFFECTS)
        effects = self.effects and self.effects.including(new.effects, added)
        return self.joined([self, new], effects=effects, closures=None)

    def panel_steps(self, schema: Schema, panel: Panel, layout: Layout) -> list[Step]:
        return [self.bounds, self.log, self.scale]

    def window_steps(
        self, schema: Schema, scaled: Panel, layout: Layout, n_steps: int
    ) -> dict[str, Step]:
        steps = super().window_steps(schema, scaled, layout, n_steps)
        if self.effects is not None:
            steps["linear effects"] = self.effects.over(
                schema.grid, scaled, n_steps + layout.prediction_length
            )
        return {name: steps[name] for name in layout.recipe.steps if name in steps}

    @property
    def has_year(self) -> bool:
        return self.effects is not None and self.effects.year is not None

    @property
    def n_lags(self) -> int:
        return LONGEST_LAG * (self.effects is not None)

    def far_outside(self, schema: Schema, panel: Panel, rows: Rows) -> list:
        return []

    @property
    def candidates(self) -> list[str | int]:
        return []

    def muting(self, schema: Schema, muted: tuple[str | int, ...]) -> Self:
        return self

    def n_rows_to_refit(self, schema: Schema) -> int:
        return 0

    def tail(self, length: int) -> Self:
        return replace(self, effects=self.effects and self.effects.tail(length))

    @property
    def depends_on_time(self) -> bool:
        return False


def _choose_log(
    panel: Panel, covariate_scale: Scale, sp: int, log_scale: bool | str, response: Response
) -> Log:
    """The two scales are compared on what the covariates leave unexplained."""
    log = Log.fit(panel, bool(log_scale))
    if log_scale != "auto" or not log.is_used.any():
        return log
    with np.errstate(all="ignore"):
        logs = np.log(panel.values)
    rests = [panel.values, logs]
    for i, option in enumerate((Log.fit(panel, False), log) if len(response.straight) else ()):
        scale = Scale.fit(apply_to_panel([option], panel))
        scaled = _scaled(panel, [option, scale], covariate_scale)
        effect = response.explained(scaled, response.fit(scaled)[0])
        rests[i] = rests[i] - effect * panel.repeat(scale.spread)
    return Log.fit(panel, prefers_log(panel, logs, rests[0], rests[1], sp))


def _scaled(panel: Panel, steps: list[Step], covariate_scale: Scale) -> Panel:
    return with_scaled_covariates(apply_to_panel(steps, panel), covariate_scale)
