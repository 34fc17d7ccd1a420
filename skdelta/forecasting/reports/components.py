"""Split a forecast's median into level, season, each effect and the rest."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy import ndarray

from skdelta.distribution.marginals import Marginals
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.predictive import predictive_distribution
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.covariates import Covariate
from skdelta.frames.schema import Rows
from skdelta.preprocessing.effects.terms import CYCLES, DATES, HOLIDAYS, SEASON, YEARLY
from skdelta.preprocessing.periods import profile
from skdelta.preprocessing.step import Places, apply, invert

_SEASONS = 8  # that the season's shape is averaged over
_SEASONAL = SEASON, CYCLES, YEARLY
_NAMED = {DATES: "calendar", HOLIDAYS: "holidays"}
Parts = dict[Hashable, ndarray]


def components(predictor: Predictor, forecast: Forecast) -> Parts:
    """Give each part (rows, D) of a forecast. A known row is forecast a step ahead."""
    ends, (series, ticks) = predictor.ends, forecast.rows
    is_fitted = series < len(ends.ticks)
    steps = ticks - ends.ticks[series * is_fitted] + 1
    pieces = []
    shape = len(ends.ticks), int(steps.max())
    has_all_steps = is_fitted.all() and steps.min() == 1 and len(steps) == shape[0] * shape[1]
    whole = (
        forecast.marginals.map(lambda x: x.reshape(*shape, *x.shape[1:])) if has_all_steps else None
    )
    if len(ahead := np.flatnonzero(is_fitted & (steps > 0))):
        parts = _split(predictor, forecast.context, ends, int(steps[ahead].max()), True, whole)
        pieces.append(
            (ahead, {name: x[series[ahead], steps[ahead] - 1] for name, x in parts.items()})
        )
    if len(known := np.flatnonzero(is_fitted & (steps < 1))):
        context, origins, has_begun = predictor.origins_of(Rows(series[known], ticks[known]))
        parts = _split(predictor, context, origins, 1, False, None)
        pieces.append((known[has_begun], {name: x[:, 0] for name, x in parts.items()}))
    medians = forecast.quantile(0.5)
    joined = {name: np.full(medians.shape, np.nan) for name in pieces[0][1]}
    for i, (name, values) in enumerate(joined.items()):
        values[~is_fitted] = medians[~is_fitted] * (i == 0)  # a new item is all level
        for rows, parts in pieces:
            values[rows] = parts[name]
    return joined


def _split(
    predictor: Predictor,
    context: SeriesState,
    origins: Rows,
    n_steps: int,
    is_future: bool,
    unmuted: Marginals | None,
) -> Parts:
    """Each part (B, H, D). An effect is the forecast less what it would be without it."""
    model, schema, ends = predictor.model, context.schema, predictor.ends

    @cache
    def marginals(*muted: str | int) -> Marginals:
        if unmuted is not None and not muted:
            return unmuted
        without = replace(context, preparation=context.preparation.muting(schema, muted))
        if is_future:
            columns = tuple(schema.covariates[x] for x in muted if isinstance(x, int))
            without = _neutral(without, ends, columns)
        return predictive_distribution(
            model, without, predictor.parameters, origins, n_steps
        ).marginals

    def median(*muted: str | int) -> ndarray:
        return marginals(*muted).quantile(0.5)

    limits = marginals().floor, marginals().ceiling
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


def _neutral(context: SeriesState, ends: Rows, covariates: tuple[Covariate, ...]) -> SeriesState:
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
    model: Model, context: SeriesState, origins: Rows, plain: ndarray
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

    units: list = [context.preparation.log, context.preparation.scale]
    at = Places(series)
    rest, time = apply(units, plain, at) - season, np.arange(n_steps) - (n_steps - 1) / 2
    slope = np.einsum("shd,h->sd", rest, time) / max(time @ time, 1)
    level = rest.mean(axis=1, keepdims=True) + slope[:, None] * time[:, None]
    restored = invert(
        [context.preparation.bounds, *units], np.stack([level, level + season], axis=-1), at
    )
    return restored[..., 0], restored[..., 1]
