"""Split a forecast's median into level, season, each covariate and the rest."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine.context import Context
from skdelta.engine.predictor import Predictor
from skdelta.frames.covariates import Covariate
from skdelta.frames.schema import Rows
from skdelta.networks.base import MEDIAN
from skdelta.preprocessing.periods import profile
from skdelta.preprocessing.step import Places, apply, invert
from skdelta.windows.cutting import WindowSource

_SEASONS = 8  # that the season's shape is averaged over


def components(
    predictor: Predictor, fh: ForecastingHorizon, X: pd.DataFrame | None
) -> tuple[dict[Hashable, ndarray], Rows]:
    """Each part (rows, D), and those rows."""
    model, ends = predictor.model, predictor.ends
    context, steps, rows = predictor.look_ahead(ends, fh, X)
    if steps.min() < 1:
        raise ValueError("Components are of the future alone. Ask for steps from 1 on.")
    n_steps, floor = int(steps.max()), predictor.floor(ends)[:, None]

    def median(without: tuple[Covariate, ...]) -> ndarray:
        knots = model.forecast(_neutral(context, ends, without), *ends, n_steps)
        return knots[..., MEDIAN].clip(floor, predictor.ceiling)

    covariates = context.schema.covariates
    varying = tuple(x for x in covariates if x.role != "static")
    whole = median(())
    effects = {x.name: whole - (median((x,)) if x in varying else whole) for x in covariates}
    plain = median(varying) if varying else whole
    level, with_season = (
        x.clip(floor, predictor.ceiling) for x in _level_and_season(predictor, context, plain)
    )

    def own(name: str) -> str:
        return own(f"{name}_") if name in effects else name

    parts = {own("level"): level, own("season"): with_season - level} | effects
    parts[own("rest")] = whole - sum(parts.values())
    wanted = np.arange(len(steps))[:, None], steps - 1
    return {name: x[wanted].reshape(-1, x.shape[2]) for name, x in parts.items()}, rows


def _neutral(context: Context, ends: Rows, covariates: tuple[Covariate, ...]) -> Context:
    """With those covariates at their usual values: in the future, or for past ones throughout."""
    panel, start = context.panel, 0
    values, is_future = panel.covariates.copy(), panel.coordinates()[1] >= panel.repeat(ends.ticks)
    for covariate in context.schema.covariates:
        columns = np.s_[start : (start := start + covariate.width)]
        if covariate in covariates:
            usual = covariate.usual(
                panel.repeat(context.preparation.covariate_scale.center[:, columns])
            )
            is_set = is_future | (covariate.role == "past")
            values[is_set, columns] = usual[is_set]
    return replace(context, panel=replace(panel, covariates=values))


def _level_and_season(
    predictor: Predictor, context: Context, plain: ndarray
) -> tuple[ndarray, ndarray]:
    """A line through the forecast (S, H, D) less the past's seasons, and that line with them."""
    model, (series, ticks), n_steps = predictor.model, predictor.ends, plain.shape[1]
    source, season = context.source(model.layout, n_steps), np.zeros(plain.shape)
    places = source.places(ticks, n_steps)
    for part, windows in source.ahead(series, ticks, 0):
        past = source.merge_groups(np.concatenate([windows.earlier, windows.values], axis=1))
        for period in (x for x in (model.layout.sp, *model.periods) if x > 1):
            shape = profile(past[:, -_SEASONS * period :], period)
            season[part] += np.take_along_axis(shape, places[part, :, None] % period, axis=1)
            past = past - shape[:, np.arange(-past.shape[1], 0) % period]
    season += _year(source, ticks, n_steps)

    units, at = context.preparation.units, Places(series)
    rest, time = apply(units, plain, at) - season, np.arange(n_steps) - (n_steps - 1) / 2
    slope = np.einsum("shd,h->sd", rest, time) / max(time @ time, 1)
    level = rest.mean(axis=1, keepdims=True) + slope[:, None] * time[:, None]
    restored = invert(units, np.stack([level, level + season], axis=-1), at)
    return restored[..., 0], restored[..., 1]


def _year(source: WindowSource, ticks: ndarray, n_steps: int) -> ndarray | float:
    effects = source.preparation.effects
    if effects is None or effects.year is None or source.calendar.year_slots is None:
        return 0.0
    slots = source.calendar.at(source.calendar.year_slots, ticks[:, None] + np.arange(n_steps))
    table = effects.year.table.swapaxes(1, 2)
    return np.take_along_axis(table, slots[..., None], axis=1) - table.mean(axis=1, keepdims=True)
