"""Split a forecast's median into parts that add up to it, by ablation.

- The effect of a covariate, of the calendar or of the holidays is the median less the median that
  is forecast with that one effect switched off.
- The level is a straight line, on the prepared scale, through the forecast with all effects off and
  the recent seasonal pattern removed.
- The season is that pattern, plus the fitted seasonal effects.
- The rest is whatever remains, which includes the interactions of the other parts.

Shapes follow ``networks/base.py``, with B the number of origins.
"""

from collections.abc import Collection, Hashable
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
from skdelta.frames.labels import Rows
from skdelta.preprocessing.effects.terms import CYCLES, DATES, HOLIDAYS, SEASON, YEARLY
from skdelta.preprocessing.periods import seasonal_profile
from skdelta.preprocessing.step import Places, apply, invert

_N_SEASONS = 8  # The seasonal pattern is averaged over this many of the latest seasons.
_SEASONAL_EFFECTS = SEASON, CYCLES, YEARLY
_DATE_EFFECT_NAMES = {DATES: "calendar", HOLIDAYS: "holidays"}
Parts = dict[Hashable, ndarray]  # The values of each part by its name, with the level first.


def components(predictor: Predictor, forecast: Forecast) -> Parts:
    """Return each part (rows, D) of a forecast. A known row is forecast one step ahead."""
    ends = predictor.ends
    n_series = len(ends.ticks)
    series, ticks = forecast.rows
    is_fitted = series < n_series
    leads = ticks - ends.ticks[np.where(is_fitted, series, 0)] + 1
    pieces: list[tuple[ndarray, Parts]] = []  # Each has some rows, and their parts.

    future = np.flatnonzero(is_fitted & (leads > 0))
    if len(future):
        n_steps = int(leads[future].max())
        # A forecast that has every lead of every series need not be computed again.
        full = None
        if is_fitted.all() and leads.min() == 1 and len(leads) == n_series * n_steps:
            full = forecast.marginals.map(lambda x: x.reshape(n_series, n_steps, *x.shape[1:]))
        parts = _split(predictor, forecast.state, ends, n_steps, is_future=True, full=full)
        entries = series[future], leads[future] - 1
        pieces.append((future, {name: values[entries] for name, values in parts.items()}))

    known = np.flatnonzero(is_fitted & (leads < 1))
    if len(known):
        state, origins, has_begun = predictor.in_sample_origins(Rows(series[known], ticks[known]))
        parts = _split(predictor, state, origins, 1, is_future=False, full=None)
        pieces.append((known[has_begun], {name: values[:, 0] for name, values in parts.items()}))

    medians = forecast.quantile(0.5)
    joined = {name: np.full(medians.shape, np.nan) for name in pieces[0][1]}
    for i, (name, values) in enumerate(joined.items()):
        is_level = i == 0
        values[~is_fitted] = medians[~is_fitted] if is_level else 0  # A new item is all level.
        for rows, parts in pieces:
            values[rows] = parts[name]
    return joined


def _split(
    predictor: Predictor,
    state: SeriesState,
    origins: Rows,
    n_steps: int,
    is_future: bool,
    full: Marginals | None,
) -> Parts:
    """Return each part (B, H, D) of the forecast of ``n_steps`` from the origins.

    ``full`` is that forecast, with all effects on, if the caller has it already.
    """
    model, schema = predictor.model, state.schema

    # An effect goes by its name, or for a covariate by its position in the schema.
    @cache
    def forecast_without(*effects: str | int) -> Marginals:
        if full is not None and not effects:
            return full
        ablated = replace(state, preparation=state.preparation.muting(schema, effects))
        if is_future:  # The network reads the covariates too, so they must not vary for it either.
            covariates = tuple(schema.covariates[i] for i in effects if isinstance(i, int))
            ablated = _with_usual_covariates(ablated, predictor.ends, covariates)
        predictive = predictive_distribution(model, ablated, predictor.parameters, origins, n_steps)
        return predictive.marginals

    def median_without(*effects: str | int) -> ndarray:
        return forecast_without(*effects).quantile(0.5)

    in_use = list(state.preparation.candidates)
    if model.layout.effects.holidays is not None:
        in_use.append(HOLIDAYS)
    varying = [i for i, covariate in enumerate(schema.covariates) if covariate.role != "static"]
    dated = [effect for effect in _DATE_EFFECT_NAMES if effect in in_use]
    seasonal = [effect for effect in _SEASONAL_EFFECTS if effect in in_use]

    complete = forecast_without()
    median = complete.quantile(0.5)
    no_effects = median_without(*varying, *dated, *seasonal)
    covariate_parts = {
        covariate.name: median - (median_without(i) if i in varying else median)
        for i, covariate in enumerate(schema.covariates)
    }
    level, with_season = _level_and_season(model, state, origins, no_effects)
    level = level.clip(complete.floor, complete.ceiling)
    with_season = with_season.clip(complete.floor, complete.ceiling)
    season = with_season - level + median_without(*varying, *dated) - no_effects

    parts: Parts = {
        _unused_name("level", covariate_parts): level,
        _unused_name("season", covariate_parts): season,
    }
    for effect in dated:
        name = _unused_name(_DATE_EFFECT_NAMES[effect], covariate_parts)
        parts[name] = median - median_without(effect)
    parts |= covariate_parts
    parts[_unused_name("rest", covariate_parts)] = median - sum(parts.values())
    return parts


def _unused_name(name: str, taken: Collection[Hashable]) -> str:
    """Append underscores to a part's name until it differs from every covariate's."""
    while name in taken:
        name += "_"
    return name


def _with_usual_covariates(
    state: SeriesState, ends: Rows, covariates: tuple[Covariate, ...]
) -> SeriesState:
    """Set the covariates to their usual values from ``ends`` on, or for past ones throughout."""
    panel = state.panel
    centers = state.preparation.covariate_scale.center
    values = panel.covariates.copy()
    is_future = panel.coordinates()[1] >= panel.repeat(ends.ticks)
    fitted_effects = state.preparation.candidates
    for i, covariate in enumerate(state.schema.covariates):
        if covariate in covariates:
            features = state.schema.features[i]
            usual = covariate.reference_encoding(panel.repeat(centers[:, features]))
            # A past covariate with a fitted effect keeps its history, so that the effect can still
            # be taken out of the series.
            is_replaced = is_future | (covariate.role == "past" and i not in fitted_effects)
            values[is_replaced, features] = usual[is_replaced]
    return replace(state, panel=replace(panel, covariates=values))


def _level_and_season(
    model: Model, state: SeriesState, origins: Rows, forecast: ndarray
) -> tuple[ndarray, ndarray]:
    """Fit a line to a forecast (B, H, D) less the recent seasonal pattern.

    Returns the line, and the line with the pattern added, both (B, H, D) in the data's units.
    """
    n_steps = forecast.shape[1]
    season = _seasonal_pattern(model, state, origins, forecast.shape)
    scaling_steps: list = [state.preparation.log, state.preparation.scale]
    places = Places(origins.series)

    adjusted = apply(scaling_steps, forecast, places) - season
    time = np.arange(n_steps) - (n_steps - 1) / 2
    sp = model.layout.sp
    if 1 < sp < n_steps:
        # The forecast's own season differs a little from the recent pattern. Least squares would
        # take that difference for a trend, whereas it cancels in the changes over one season.
        slope = (adjusted[:, sp:] - adjusted[:, :-sp]).mean(axis=1) / sp
    else:
        slope = np.einsum("shd,h->sd", adjusted, time) / max(time @ time, 1)
    level = adjusted.mean(axis=1, keepdims=True) + slope[:, None] * time[:, None]

    both = np.stack([level, level + season], axis=-1)
    restored = invert([state.preparation.bounds, *scaling_steps], both, places)
    return restored[..., 0], restored[..., 1]


def _seasonal_pattern(
    model: Model, state: SeriesState, origins: Rows, shape: tuple[int, ...]
) -> ndarray:
    """Carry the prepared history's seasonal profiles forward, and return their sum (B, H, D).

    Each period's profile is measured on what the periods before it have left.
    """
    n_steps = shape[1]
    source = state.source(model.layout, n_steps)
    steps_by_clock = source.clock_positions(origins.ticks, n_steps)
    periods = [period for period in (model.layout.sp, *model.periods) if period > 1]
    season = np.zeros(shape)
    for part, windows in source.windows_from(origins.series, origins.ticks, 0):
        past = source.merge_groups(np.concatenate([windows.earlier, windows.values], axis=1))
        for period in periods:
            pattern = seasonal_profile(past[:, -_N_SEASONS * period :], period)
            phases = steps_by_clock[part, :, None] % period
            season[part] += np.take_along_axis(pattern, phases, axis=1)
            past = past - pattern[:, np.arange(-past.shape[1], 0) % period]
    return season
