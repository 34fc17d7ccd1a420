"""``fit`` and ``update``, from frames to a model and its context."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasting.fitting.building import Start, new_model
from skdelta.forecasting.fitting.refreshing import FindStart, brought_up_to_date, may_sketch
from skdelta.forecasting.fitting.trainer import Trainer
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.layout import (
    choose_holidays,
    choose_layout,
    choose_pipeline,
    frequency,
    on_evidence,
)
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.arrivals import without_needless_zeros
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.suspect_rows import warn_of_partial_period
from skdelta.networks.base import Layout
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import NO_EFFECTS


def fit(
    given: SharedParameters,
    family: Family,
    schema: Schema,
    whole: Panel,
    fh: ForecastingHorizon | None,
    pretrained: Model | None,
    start: Start | None,
) -> Predictor:
    warn_of_partial_period(schema.grid, whole)
    pipeline = choose_pipeline(given, pretrained, start.pipeline if start else None)
    panel = from_launch(whole) if "launch" in pipeline.steps else whole
    asked = _furthest_step(fh, schema, panel)
    frozen = pretrained if given.max_steps == 0 else None
    holidays = choose_holidays(given, schema, whole, frozen)
    layout, periods = choose_layout(
        given, family, pipeline, schema, panel, asked, pretrained, holidays
    )

    shared = None if frozen is None else _effects_of(frozen, schema, layout)
    context = SeriesState.fit(
        schema, panel, layout, given.log_scale, shared, may_sketch(given, layout)
    )
    layout = layout if frozen else on_evidence(layout, given, context.preparation)
    source = context.select(context.preparation.network_series).source(layout)

    model = new_model(given, family, schema, source, pretrained, start)
    model = replace(
        model,
        periods=periods,
        effects=context.preparation.shared_effects,
        has_year=context.preparation.has_year,
    )
    if frozen is None:
        model = Trainer(given, family).fit(model, source)
    else:
        model = _calibrated_as(frozen, model, given.calibrate)
    return Predictor(model, replace(context, panel=whole), given)


def update(
    family: Family,
    find_start: FindStart,
    predictor: Predictor,
    y: pd.DataFrame,
    X: pd.DataFrame | None,
    trains: bool,
) -> Predictor:
    before = predictor.context.panel
    y, X = without_needless_zeros(predictor.context.schema, before.stops, y, X)
    if not len(y):
        return predictor
    context = predictor.context.merged(y, X, predictor.model.layout, predictor.parameters.log_scale)
    if context.panel.stops.max() > before.stops.max():
        warn_of_partial_period(context.schema.grid, context.panel)
    predictor = replace(predictor, context=context).recalibrated()
    predictor = brought_up_to_date(predictor, family, find_start)
    if not trains:
        return predictor.trimmed()
    context, given = predictor.context, predictor.parameters
    of_network = context.preparation.network_series
    source = context.select(of_network).source(predictor.model.layout)
    new_from = _first_news(before, context, y)[of_network]
    model = Trainer(given, family).fine_tune(predictor.model, source, new_from)
    # Rows that the weights have learnt would make the intervals look too wide.
    learnt_until = np.maximum(context.unscored_from, context.panel.stops)
    return Predictor(model, replace(context, unscored_from=learnt_until), given).trimmed()


def _furthest_step(fh: ForecastingHorizon | None, schema: Schema, panel: Panel) -> int:
    ends = Rows(np.arange(panel.n_series), panel.stops)
    return 0 if fh is None else max(int(steps_ahead(fh, schema, ends).max()), 0)


def _effects_of(frozen: Model, schema: Schema, layout: Layout) -> Any:
    """With the pretrained effects no series bears on another. None asks for a fit of new ones."""
    is_alike = frozen.frequency == frequency(schema) and frozen.layout.holidays == layout.holidays
    if is_alike and frozen.effects is not None:
        return frozen.effects
    is_asked_for = bool(schema.covariates) or layout.holidays is not None
    return None if is_asked_for and "effects" in layout.pipeline.steps else NO_EFFECTS


def _calibrated_as(pretrained: Model, model: Model, calibrates: bool) -> Model:
    if calibrates:
        model = replace(model, stretch=pretrained.stretch, tilt=pretrained.tilt)
    return replace(model, growth=pretrained.growth, dependence=pretrained.dependence)


def _first_news(before: Panel, context: SeriesState, y: pd.DataFrame) -> np.ndarray:
    """(S,) ticks. Backtests pass old rows again; only if nothing is new do those count as news."""
    given_from = context.panel.stops.copy()
    np.minimum.at(given_from, *context.schema.locate(y.index, "y"))
    unseen = given_from.copy()
    unseen[: before.n_series] = before.stops
    return unseen if (unseen < context.panel.stops).any() else given_from
