"""Fit the periods and the preparation again, once updates have made them out of date.

The aim is that many updates give about the same forecast as one fit to the same rows. No network is
trained here. Shipped weights that were never fine-tuned can be rebuilt for any layout, so they get
the one that a new fit would choose. Other weights keep their layout for as long as it serves.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skdelta.forecasting.fitting.building import with_layout
from skdelta.forecasting.fitting.preparing import prepare_series
from skdelta.forecasting.fitting.transfer import StartingWeights
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.layout import (
    choose_layout,
    without_needless_refiner,
    without_unproven_year,
)
from skdelta.forecasting.state.series import SeriesState, rows_to_fit
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.preparation import NO_EFFECTS, Preparation

FindStart = Callable[
    [Schema], StartingWeights | None
]  # It loads the starting weights that suit a schema.
_OUTGROWN = 2  # A window is too short once a new fit would choose one this many times as long.


def refit_outdated_series(predictor: Predictor, family: Family, find_start: FindStart) -> Predictor:
    """Fit the preparation again for the whole panel if that is due, or else for single series."""
    state = predictor.series_state
    log_scale = predictor.parameters.log_scale
    reopened = state.reopened_series(predictor.model.layout)
    have_many_reopened = len(reopened) > 0 and not state.can_refit_separately(reopened)
    if state.is_stale(state.panel.stops) or have_many_reopened:
        predictor = refreshed(predictor, family, find_start)
        state = predictor.series_state
    else:
        state = state.with_series_refitted(reopened, predictor.model.layout, log_scale)
    state = state.with_young_series_refitted(predictor.model.layout, log_scale)
    return replace(predictor, series_state=state)


def refreshed(predictor: Predictor, family: Family, find_start: FindStart) -> Predictor:
    """Return the predictor with the periods, effects and scales that a new fit would find."""
    model, parameters = predictor.model, predictor.parameters
    old_layout = model.layout
    old_state = predictor.series_state.with_older_rows()
    schema = old_state.schema
    panel = rows_to_fit(old_state.panel, old_layout.pipeline)
    n_observed = panel.sum(~np.isnan(panel.values))
    if (n_observed == 0).any():  # A series was rewound to before its first value.
        return predictor

    # 1. Choose the layout.
    start = None
    if model.started_from == "shipped" and not model.is_tuned:
        start = find_start(schema)
    if start is not None:
        schema = _with_measured_covariates(schema, panel)
    if model.started_from == "pretrain" and parameters.max_steps == 0:
        # A frozen model keeps its layout and effects, so that no series depends on another.
        layout, periods = old_layout, model.periods
        shared_effects = model.effects or NO_EFFECTS
    else:
        layout, periods = _layout_of_new_fit(predictor, family, schema, panel)
        shared_effects = None
    if start is not None and layout.sp != old_layout.sp:
        # Whether the refiner applies depends on the main period.
        pipeline = replace(layout.pipeline, refines=start.pipeline.refines)
        layout = without_needless_refiner(replace(layout, pipeline=pipeline), schema)
    is_context_outgrown = layout.context_length >= _OUTGROWN * old_layout.context_length
    if start is None and (model.is_tuned or model.started_from):
        layout = _layout_for_kept_weights(old_layout, layout, family)
        if layout.sp == old_layout.sp:
            periods = model.periods

    # 2. Fit the preparation.
    state = prepare_series(parameters, schema, panel, layout, shared_effects)
    preparation = state.preparation
    if start is not None or layout.other_periods != old_layout.other_periods:
        layout = without_unproven_year(layout, parameters, preparation)

    # 3. If nothing important has changed, keep the old fit. Forecasts then stay the same however
    # the rows are split among updates.
    has_new_periods = (layout.sp, periods) != (old_layout.sp, model.periods)
    needs_new_windows = (
        is_context_outgrown
        or layout.n_kept >= _OUTGROWN * old_layout.n_kept
        or (start is not None and layout.context_length != old_layout.context_length)
    )
    has_effects = _needs_renewing(preparation) or _needs_renewing(old_state.preparation)
    if not (has_new_periods or needs_new_windows or has_effects or old_state.is_corrected):
        return _with_demand_model_of(state, predictor)

    # 4. Otherwise adopt the new one. The network does not depend on ``effects.year``.
    if _with_year_of(old_layout, layout) != old_layout:
        model = with_layout(parameters, family, model, layout, start)
    model = replace(
        model,
        layout=layout,
        periods=periods,
        effects=preparation.shared_effects,
        has_year=preparation.has_year,
    )
    state = replace(state, panel=old_state.panel, in_sample_from=old_state.in_sample_from)
    if layout.sp == old_layout.sp:  # With another period, the old errors say nothing of the new.
        state = replace(
            state,
            recalibration_factors=old_state.recalibration_factors,
            unscored_from=old_state.unscored_from,
        )
    return Predictor(model, state, parameters)


def _with_measured_covariates(schema: Schema, panel: Panel) -> Schema:
    """Describe the covariates again. One that was constant or empty may now be a flag or price."""
    covariates = tuple(
        covariate.measured(panel.covariates[:, features])
        for covariate, features in zip(schema.covariates, schema.features, strict=True)
    )
    return replace(schema, covariates=covariates)


def _layout_of_new_fit(
    predictor: Predictor, family: Family, schema: Schema, panel: Panel
) -> tuple[Layout, tuple[int, ...]]:
    """Choose a layout and further periods anew, with the same pipeline, horizon and holidays."""
    old = predictor.model.layout
    return choose_layout(
        predictor.parameters,
        family,
        old.pipeline,
        schema,
        panel,
        furthest_lead=old.prediction_length,
        pretrained=None,
        holidays=old.effects.holidays,
    )


def _layout_for_kept_weights(old: Layout, new: Layout, family: Family) -> Layout:
    """Return the layout for weights that cannot be loaded afresh.

    They keep the old one, unless they began as pretrained weights and the context has become far
    too short or the main period has changed.
    """
    is_outgrown = family.any_length and new.context_length >= _OUTGROWN * old.context_length
    if not (old.pipeline.is_pretrained and (is_outgrown or new.sp != old.sp)):
        return _with_year_of(new, old)
    context_length = new.context_length if family.any_length else old.context_length
    return replace(
        new,
        context_length=context_length,
        extra_history=max(new.extra_history + new.context_length - context_length, 0),
        calendar_cycles=old.calendar_cycles,
        covariate_gains=old.covariate_gains,
    )


def _with_year_of(source: Layout, layout: Layout) -> Layout:
    """Return ``layout`` with the length of the year that ``source`` has."""
    return replace(layout, effects=replace(layout.effects, year=source.effects.year))


def _needs_renewing(preparation: Preparation) -> bool:
    """Return whether a preparation has steps that vary with time, or has skipped any series."""
    return bool(preparation.depends_on_time) or preparation.is_sketched is not None


def _with_demand_model_of(refitted: SeriesState, predictor: Predictor) -> Predictor:
    """Take only the demand model from a refitted state, and count the preparation as up to date."""
    preparation = replace(predictor.series_state.preparation, demand=refitted.preparation.demand)
    state = replace(
        predictor.series_state, preparation=preparation, prepared_on=refitted.prepared_on
    )
    return replace(predictor, series_state=state)
