"""All that ``fit`` measures of the series, as the list of steps that a recipe names."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import Calendar
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.effects import Effects, Response, SharedEffects
from skdelta.preprocessing.growth import measure_growth
from skdelta.preprocessing.launch import Launch
from skdelta.preprocessing.log import Log, prefers_log
from skdelta.preprocessing.outliers import Outliers, without_outliers
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.step import Places, Step, apply, joined

_COVARIATE_LIMIT = 20.0  # deviations, so that one stray value cannot swamp a network


@dataclass(frozen=True, eq=False)
class Preparation:
    bounds: Bounds
    log: Log
    scale: Scale
    effects: Effects | None
    outliers: Outliers
    covariate_scale: Scale
    typical_change: ndarray  # (S, D) the mean absolute seasonal difference of prepared values
    growth: ndarray  # see ``measure_growth``

    @classmethod
    def fit(
        cls,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        log_scale: bool | str,
        shared: SharedEffects | None = None,
    ) -> "Preparation":
        """With ``shared``, no series bears on another."""
        covariates = schema.covariates if layout.recipe.has("effects") else ()
        response = shared.response if shared else Response.choose(covariates, panel, layout.sp)
        # Where nothing is pooled, a part at a time gives the same in far fewer bytes.
        is_pooled = len(response.straight) or layout.year
        parts = [panel] if is_pooled else [part for _, part in panel.parts()]
        fitted = [_fit(schema, part, layout, log_scale, response, shared) for part in parts]
        return _joined(fitted, fitted[0].effects)

    @property
    def units(self) -> list[Step]:
        """The steps that treat each value alone, and so are applied to a whole panel at once."""
        return [self.bounds, self.log, self.scale]

    def window_steps(self, scaled: Panel, calendar: Calendar, layout: Layout) -> dict[str, Step]:
        """The steps that follow those, for windows that are cut from the scaled panel."""
        steps: dict[str, Any] = {
            "launch": Launch(self.zero, layout.sp),
            "effects": self.effects and self.effects.over(scaled, calendar),
            "outliers": self.outliers,
        }
        return {name: steps[name] for name in layout.recipe.steps if steps.get(name)}

    def scaled(self, panel: Panel) -> Panel:
        return _scaled(panel, self.units, self.covariate_scale)

    @cached_property
    def zero(self) -> ndarray:
        """(S, D): where 0 lies on each scale; NaN on a log scale, or if a series goes lower."""
        zero = (0 - self.scale.center) / self.scale.spread
        return np.where(self.bounds.non_negative & ~self.log.is_used, zero, np.nan)

    def including(
        self, schema: Schema, added: Panel, layout: Layout, log_scale: bool | str
    ) -> "Preparation":
        """For these series, and then for the added ones."""
        if self.effects is None:
            new = Preparation.fit(schema, added, replace(layout, year=0), log_scale)
            return _joined([self, new], None)
        new = Preparation.fit(schema, added, layout, log_scale, self.effects.shared)
        return _joined([self, new], self.effects.including(new.effects, added))


def _fit(
    schema: Schema,
    panel: Panel,
    layout: Layout,
    log_scale: bool | str,
    response: Response,
    shared: SharedEffects | None,
) -> Preparation:
    sp, recipe = layout.sp, layout.recipe
    bounds, repairs = Bounds.fit(panel), recipe.has("outliers")
    clean = without_outliers(panel, sp, response.is_unusual(panel)) if repairs else panel
    bounds = replace(bounds, non_negative=clean.reduce(np.fmin, clean.values) >= 0)
    covariate_scale = Scale.fit_covariates(clean, schema.covariates)
    log = _choose_log(clean, covariate_scale, sp, log_scale, response)
    scale = Scale.fit(_scaled(clean, [log]))
    rest, effects = _scaled(clean, [log, scale], covariate_scale), None
    if recipe.has("effects"):
        whole = _scaled(panel, [log, scale], covariate_scale)
        rest, effects = Effects.fit(schema.grid, whole, rest, layout, response, shared)
    if repairs:
        outliers, rest = Outliers.fit(rest, sp), without_outliers(rest, sp)
    else:
        outliers = Outliers(np.full(scale.center.shape, np.inf), sp)
        bounds = replace(bounds, least_sale=0 * bounds.least_sale)
    change, count = rest.mean(np.abs(rest.changes(rest.values, sp)))
    varies = clean.reduce(np.fmax, clean.values) > clean.reduce(np.fmin, clean.values)
    typical_change = np.where(count > 0, change, varies)
    growth = measure_growth(rest, layout.prediction_length, sp)
    return Preparation(
        bounds, log, scale, effects, outliers, covariate_scale, typical_change, growth
    )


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
        scale = Scale.fit(_scaled(panel, [option]))
        scaled = _scaled(panel, [option, scale], covariate_scale)
        effect = response.explained(scaled, response.fit(scaled)[0])
        rests[i] = rests[i] - effect * panel.repeat(scale.spread)
    return Log.fit(panel, prefers_log(panel, logs, rests[0], rests[1], sp))


def _scaled(panel: Panel, steps: list[Step], covariate_scale: Scale | None = None) -> Panel:
    """The panel after some of ``Preparation.units``. With no scale for them, no covariates."""
    n_covariates = 0 if covariate_scale is None else panel.covariates.shape[1]
    covariates = np.empty((len(panel.values), n_covariates), np.float32)
    scaled = replace(panel, values=np.empty_like(panel.values), covariates=covariates)
    for (first, part), (_, target) in zip(panel.parts(), scaled.parts(), strict=True):
        at = Places(part.repeat(first + np.arange(part.n_series)))
        target.values[:] = apply(steps, part.values[:, None], at)[:, 0]
        if covariate_scale is not None:
            found = covariate_scale.apply(part.covariates[:, None], at)[:, 0]
            target.covariates[:] = found.clip(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
    return scaled


def _joined(parts: list[Preparation], effects: Effects | None) -> Preparation:
    found: dict[str, Any] = {"effects": effects}
    for name in (field.name for field in fields(Preparation) if field.name != "effects"):
        pieces = [getattr(part, name) for part in parts]
        found[name] = np.concatenate(pieces) if isinstance(pieces[0], ndarray) else joined(pieces)
    return Preparation(**found)
