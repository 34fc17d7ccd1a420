"""Split a forecast's median into level, season, each effect and the rest."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy import ndarray

from skdelta.effects.terms import CYCLES, DATES, HOLIDAYS, SEASON, YEARLY
from skdelta.engine.context import Context
from skdelta.engine.model import Model
from skdelta.engine.predictor import Predictor
from skdelta.frames.covariates import Covariate
from skdelta.frames.schema import Rows
from skdelta.networks.base import MEDIAN
from skdelta.preprocessing.periods import profile
from skdelta.preprocessing.step import AddedEffect, Places, apply, invert

_SEASONS = 8  # that the season's shape is averaged over
_SEASONAL = SEASON, CYCLES, YEARLY
_NAMED = {DATES: "calendar", HOLIDAYS: "holidays"}
Parts = dict[Hashable, ndarray]


def components(predictor: Predictor, context: Context, steps: ndarray, rows: Rows) -> Parts:
    """Each part (rows, D), for what ``look_ahead`` gives. A known row is forecast a step ahead."""
    ends = predictor.ends
    is_ahead, found = steps.ravel() > 0, []
    if is_ahead.any():
        parts = _split(predictor, context, ends, int(steps.max()), is_future=True)
        wanted = rows.series[is_ahead], steps.ravel()[is_ahead] - 1
        found.append((is_ahead, {name: x[wanted] for name, x in parts.items()}))
    if not is_ahead.all():
        context, origins, has_begun = predictor.origins_of(Rows(*(x[~is_ahead] for x in rows)))
        parts = _split(predictor, context, origins, 1, is_future=False)
        where = np.flatnonzero(~is_ahead)[has_begun]
        found.append((where, {name: x[:, 0] for name, x in parts.items()}))
    shape = len(rows.ticks), len(context.schema.columns)
    joined = {name: np.full(shape, np.nan) for name in found[0][1]}
    for where, parts in found:
        for name, values in parts.items():
            joined[name][where] = values
    return joined


def _split(
    predictor: Predictor, context: Context, origins: Rows, n_steps: int, is_future: bool
) -> Parts:
    """Each part (B, H, D). An effect is the forecast less what it would be without it."""
    model, schema, ends = predictor.model, context.schema, predictor.ends
    floor = predictor.future_floor(ends) if is_future else predictor.floor(ends)[origins.series]
    limits = floor[:, None], predictor.ceiling

    @cache
    def median(*muted: str | int) -> ndarray:
        without = replace(context, preparation=context.preparation.muting(schema, muted))
        if is_future:
            columns = tuple(schema.covariates[x] for x in muted if isinstance(x, int))
            without = _neutral(without, ends, columns)
        return model.forecast(without, *origins, n_steps)[..., MEDIAN].clip(*limits)

    in_use = context.preparation.candidates + [HOLIDAYS] * (model.layout.holidays is not None)
    varying = [i for i, x in enumerate(schema.covariates) if x.role != "static"]
    dated, seasonal = ([x for x in some if x in in_use] for some in (_NAMED, _SEASONAL))
    whole, plain = median(), median(*varying, *dated, *seasonal)
    effects = {
        x.name: whole - (median(i) if i in varying else whole)
        for i, x in enumerate(schema.covariates)
    }
    level, with_season = (
        x.clip(*limits) for x in _level_and_season(model, context, origins, plain)
    )

    def own(name: str) -> str:
        return own(f"{name}_") if name in effects else name

    season = with_season - level + median(*varying, *dated) - plain
    parts: Parts = {own("level"): level, own("season"): season}
    parts |= {own(_NAMED[x]): whole - median(x) for x in dated} | effects
    return parts | {own("rest"): whole - sum(parts.values())}


def _neutral(context: Context, ends: Rows, covariates: tuple[Covariate, ...]) -> Context:
    """With those covariates at their usual values: in the future, or for past ones throughout."""
    panel, centers = context.panel, context.preparation.covariate_scale.center
    values, is_future = panel.covariates.copy(), panel.coordinates()[1] >= panel.repeat(ends.ticks)
    # A past covariate that has been taken out of the history must stay in it.
    is_taken_out = context.preparation.candidates
    for i, covariate in enumerate(context.schema.covariates):
        if covariate in covariates:
            columns = context.schema.features[i]
            usual = covariate.usual(panel.repeat(centers[:, columns]))
            is_set = is_future | (covariate.role == "past" and i not in is_taken_out)
            values[is_set, columns] = usual[is_set]
    return replace(context, panel=replace(panel, covariates=values))


def _level_and_season(
    model: Model, context: Context, origins: Rows, plain: ndarray
) -> tuple[ndarray, ndarray]:
    """A line through the forecast (B, H, D) less the past's seasons, and that line with them."""
    (series, ticks), n_steps = origins, plain.shape[1]
    source, season = context.source(model.layout, n_steps), np.zeros(plain.shape)
    places = source.places(ticks, n_steps)
    for part, windows in source.ahead(series, ticks, 0):
        past = source.merge_groups(np.concatenate([windows.earlier, windows.values], axis=1))
        for period in (x for x in (model.layout.sp, *model.periods) if x > 1):
            shape = profile(past[:, -_SEASONS * period :], period)
            season[part] += np.take_along_axis(shape, places[part, :, None] % period, axis=1)
            past = past - shape[:, np.arange(-past.shape[1], 0) % period]
    for step in source.steps.values():
        if isinstance(step, AddedEffect):
            season += step.seasonal(series, ticks[:, None] + np.arange(n_steps))

    units: list = [context.preparation.log, context.preparation.scale]
    at = Places(series)
    rest, time = apply(units, plain, at) - season, np.arange(n_steps) - (n_steps - 1) / 2
    slope = np.einsum("shd,h->sd", rest, time) / max(time @ time, 1)
    level = rest.mean(axis=1, keepdims=True) + slope[:, None] * time[:, None]
    restored = invert(
        [context.preparation.bounds, *units], np.stack([level, level + season], axis=-1), at
    )
    return restored[..., 0], restored[..., 1]
