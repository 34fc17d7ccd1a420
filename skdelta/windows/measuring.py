"""Measure each series at ``fit``: its scale, its effects, and what is wild for it."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import YearSlots
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.windows.effects import Effects, Response, SharedEffects
from skdelta.windows.growth import measure_growth
from skdelta.windows.outliers import find_wild, wild_limit
from skdelta.windows.scaling import Scales, can_log, prefers_log
from skdelta.windows.year import Year

_SPARSE = 0.2  # share of zeros


def measure(
    schema: Schema,
    panel: Panel,
    layout: Layout,
    log_scale: bool | str,
    shared: SharedEffects | None,
) -> tuple[Scales, Effects | None, ndarray]:
    """Scales, effects if there are any, and growth. With ``shared``, each series stands alone."""
    sp, covariates = layout.sp, schema.covariates if layout.adjusted else ()
    response = shared.response if shared else Response.choose(covariates, panel, sp)
    if not (len(response.straight) or layout.year) and len(parts := list(panel.parts())) > 1:
        # Nothing is pooled, so a part at a time gives the same in far less memory.
        scales, _, growth = zip(
            *(_measure(schema, x, layout, log_scale, response, shared) for _, x in parts),
            strict=True,
        )
        return Scales.joined(scales), None, np.concatenate(growth)
    return _measure(schema, panel, layout, log_scale, response, shared)


def _measure(
    schema: Schema,
    panel: Panel,
    layout: Layout,
    log_scale: bool | str,
    response: Response,
    shared: SharedEffects | None,
) -> tuple[Scales, Effects | None, ndarray]:
    sp = layout.sp
    tame = _tamed(panel, sp, response.is_unusual(panel)) if layout.adjusted else panel
    scales = Scales.measure(tame, schema.covariates, _logged(schema, tame, sp, log_scale, response))
    rest, effects = scales.apply(tame), None
    if layout.adjusted:
        rest, effects = _explain(schema, scales.apply(panel), rest, layout, response, shared)
        scales = replace(scales, wild_limit=wild_limit(rest, sp), least_sale=_least_sale(panel))
        rest = _tamed(rest, sp)
    change, count = rest.mean(np.abs(rest.changes(rest.values, sp)))
    scales = replace(scales, typical_change=np.where(count > 0, change, scales.typical_change))
    return scales, effects, measure_growth(rest, layout.prediction_length, sp)


def _tamed(panel: Panel, sp: int, excused: ndarray | None = None) -> Panel:
    """With NaN for wild values, but in the excused rows."""
    rows, columns, _ = find_wild(panel, wild_limit(panel, sp), sp)
    if excused is not None:
        rows, columns = rows[~excused[rows]], columns[~excused[rows]]
    if not len(rows):
        return panel
    values = panel.values.copy()
    values[rows, columns] = np.nan
    return replace(panel, values=values)


def _logged(
    schema: Schema, panel: Panel, sp: int, log_scale: bool | str, response: Response
) -> ndarray:
    """(S, D). The two scales are compared on what the covariates leave unexplained."""
    logged = can_log(panel) & bool(log_scale)
    if log_scale != "auto" or not logged.any():
        return logged
    with np.errstate(all="ignore"):
        plain, logs = panel.values, np.log(panel.values)
    rests = [plain, logs]
    for i, where in enumerate((np.zeros_like(logged), logged) if len(response.straight) else ()):
        scales = Scales.measure(panel, schema.covariates, where)
        scaled = scales.apply(panel)
        effect = response.explained(scaled, response.fit(scaled)[0])
        rests[i] = rests[i] - effect * panel.repeat(scales.spread)
    return logged & prefers_log(panel, logs, rests[0], rests[1], sp)


def _explain(
    schema: Schema,
    whole: Panel,
    tame: Panel,
    layout: Layout,
    response: Response,
    shared: SharedEffects | None,
) -> tuple[Panel, Effects | None]:
    """What is left of the scaled panel without its effects, and those."""
    sp, rest, year = layout.sp, whole, None
    slopes, fitted = response.fit(tame)
    if len(response.straight):
        rest = replace(whole, values=whole.values - response.explained(whole, slopes))
        # A wild value that a covariate excused, and did not explain.
        if (hidden := np.isnan(_tamed(rest, sp).values) & ~np.isnan(tame.values)).any():
            slopes, fitted = response.fit(
                replace(tame, values=np.where(hidden, np.nan, tame.values))
            )
            rest = replace(whole, values=whole.values - response.explained(whole, slopes))
    if layout.year and (shared is None or shared.year is not None):
        series, ticks = rest.coordinates()
        slots, known = YearSlots.of(schema.grid, ticks), None if shared is None else shared.year
        year = Year.learn(_with_recurring(rest, slots, sp), slots, sp, known)
        if year is not None:
            columns = np.arange(rest.values.shape[1])
            effect = year.at(series[:, None], ticks[:, None], columns, slots.flat[:, None])
            rest = replace(rest, values=rest.values - effect)
    return rest, Effects(fitted, slopes, year) if year or len(response.straight) else None


def _with_recurring(panel: Panel, slots: YearSlots, sp: int) -> Panel:
    """Tamed, but for what is wild on the same day of several years, as a closed Christmas is."""
    rows, columns, _ = find_wild(panel, wild_limit(panel, sp), sp)
    places = np.stack([panel.coordinates()[0][rows], columns, slots.flat[rows]])
    _, which, counts = np.unique(places, axis=1, return_inverse=True, return_counts=True)
    excused = np.zeros(len(panel.values), dtype=bool)
    excused[rows[counts[which] > 1]] = True
    return _tamed(panel, sp, excused)


def _least_sale(panel: Panel) -> ndarray:
    """(S, D): the smallest value above 0 of series that are often 0 and never less, else 0."""
    values = panel.values
    is_sparse = panel.sum(values == 0) > _SPARSE * panel.sum(~np.isnan(values))
    if not is_sparse.any():
        return np.zeros(is_sparse.shape)
    least = np.nan_to_num(panel.reduce(np.fmin, np.where(values == 0, np.nan, values)))
    return least.clip(0) * is_sparse
