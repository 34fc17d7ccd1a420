"""Measure the series anew, once updates have added enough to them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skdelta.forecasting.fitting.building import Start, with_layout
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.layout import choose_layout, on_evidence
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import NO_EFFECTS

FindStart = Callable[[Schema], Start | None]
_OUTGROWN = 2  # times the context that tuned weights read, before they are given a longer one


def may_sketch(given: SharedParameters, layout: Layout) -> bool:
    """Whether the network has no use for the series that the demand model forecasts alone.

    It has if it is to learn from them, or if it gives their likelihood, as DiffGPT does.
    """
    return bool(given.non_negative) and layout.pipeline.weighs_effects and not given.max_steps


def brought_up_to_date(predictor: Predictor, family: Family, find_start: FindStart) -> Predictor:
    """Measure again what new rows have outdated: the whole panel, or just some of its series."""
    context, log_scale = predictor.context, predictor.parameters.log_scale
    reopened = context.reopened(predictor.model.layout)
    if context.is_stale(context.panel.stops) or (len(reopened) and not context.are_few(reopened)):
        predictor = refreshed(predictor, family, find_start)
        context = predictor.context
    else:
        context = context.with_series_refitted(reopened, predictor.model.layout, log_scale)
    context = context.with_young_series_measured(predictor.model.layout, log_scale)
    return replace(predictor, context=context)


def refreshed(predictor: Predictor, family: Family, find_start: FindStart) -> Predictor:
    """With the periods, effects and scales that a new fit would find. Nothing is trained."""
    model, given, before = predictor.model, predictor.parameters, predictor.context.whole()
    old, schema, whole = model.layout, before.schema, before.panel
    panel = from_launch(whole) if "launch" in old.pipeline.steps else whole
    if (
        panel.sum(~np.isnan(panel.values)) == 0
    ).any():  # a series was taken back to before it began
        return predictor

    layout, periods, start, shared = old, model.periods, None, None
    if model.started_from == "pretrain" and given.max_steps == 0:  # no series bears on another
        shared = model.effects or NO_EFFECTS
    else:
        start = _start(model, schema, find_start)
        if start is not None:
            schema = _with_measured_covariates(schema, panel)
        layout, periods = choose_layout(
            given, family, old.pipeline, schema, panel, old.prediction_length, None, old.holidays
        )
    has_outgrown = layout.context_length >= _OUTGROWN * old.context_length
    if start is None and (model.is_tuned or model.started_from):
        layout = _for_kept_weights(old, layout, family)
        periods = periods if layout.sp != old.sp else model.periods
    context = SeriesState.fit(
        schema, panel, layout, given.log_scale, shared, may_sketch(given, layout)
    )
    preparation = context.preparation
    if start is not None or layout.other_periods != old.other_periods:
        layout = on_evidence(layout, given, preparation)

    has_outgrown |= layout.n_kept >= _OUTGROWN * old.n_kept
    has_outgrown |= start is not None and layout.context_length != old.context_length
    has_effects = any(x.depends_on_time for x in (preparation, before.preparation))
    has_effects |= any(x.is_sketched is not None for x in (preparation, before.preparation))
    has_same_periods = (layout.sp, periods) == (old.sp, model.periods)
    if has_same_periods and not (has_effects or has_outgrown or before.is_corrected):
        # With nothing found, forecasts stay the same however the rows are split among updates.
        kept = replace(predictor.context.preparation, demand=preparation.demand)
        context = replace(predictor.context, preparation=kept, prepared_on=context.prepared_on)
        return replace(predictor, context=context)
    if replace(layout, year=old.year) != old:
        model = with_layout(given, family, model, layout, start)
    found = {"effects": preparation.shared_effects, "has_year": preparation.has_year}
    context = replace(context, panel=whole, recalls_from=before.recalls_from)
    if layout.sp == old.sp:  # else the old errors say nothing of the new
        context = replace(context, stretch=before.stretch, unscored_from=before.unscored_from)
    return Predictor(replace(model, layout=layout, periods=periods, **found), context, given)


def _with_measured_covariates(schema: Schema, panel: Panel) -> Schema:
    """A column that was constant or empty at first may since have become a flag or a price."""
    covariates = tuple(
        covariate.measured(panel.covariates[:, features])
        for covariate, features in zip(schema.covariates, schema.features, strict=True)
    )
    return replace(schema, covariates=covariates)


def _start(model: Model, schema: Schema, find_start: FindStart) -> Start | None:
    """Shipped weights that were never tuned can be laid out for any window."""
    return find_start(schema) if model.started_from == "shipped" and not model.is_tuned else None


def _for_kept_weights(old: Layout, new: Layout, family: Family) -> Layout:
    """Weights that have learnt these windows keep them, unless they have come to fit badly."""
    is_outgrown = family.any_length and new.context_length >= _OUTGROWN * old.context_length
    if not (old.pipeline.is_pretrained and (is_outgrown or new.sp != old.sp)):
        return replace(old, year=new.year)
    length = new.context_length if family.any_length else old.context_length
    return replace(
        new,
        context_length=length,
        extra_history=max(new.extra_history + new.context_length - length, 0),
        cycles=old.cycles,
        covariate_gains=old.covariate_gains,
    )
