"""Fit a forecaster to its series, and update it with new rows.

Both functions return a ``Predictor``, the fitted state from which every forecast is made. Neither
changes its arguments, so a call that fails leaves the estimator as it was.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasting.fitting.building import new_model
from skdelta.forecasting.fitting.preparing import prepare_series
from skdelta.forecasting.fitting.refreshing import FindStart, refit_outdated_series
from skdelta.forecasting.fitting.trainer import Trainer
from skdelta.forecasting.fitting.transfer import StartingWeights
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.layout import (
    choose_holidays,
    choose_layout,
    choose_pipeline,
    frequency,
    without_needless_refiner,
    without_unproven_year,
)
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState, rows_to_fit
from skdelta.frames.arrivals import without_needless_zeros
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.suspect_rows import warn_of_partial_period
from skdelta.networks.base import Layout
from skdelta.preprocessing.preparation import NO_EFFECTS


def fit(
    parameters: SharedParameters,
    family: Family,
    schema: Schema,
    all_rows: Panel,
    fh: ForecastingHorizon | None,
    pretrained: Model | None,
    start: StartingWeights | None,
) -> Predictor:
    """Fit a model to the series in ``all_rows``, which ``schema`` labels.

    The network starts from ``pretrained``, the result of the user's own call to ``pretrain``, or
    from ``start``, a file of weights such as the shipped one. With neither it starts from scratch.
    """
    warn_of_partial_period(schema.grid, all_rows)
    # With max_steps=0, a pretrained model is applied as it is, with its effects and calibration.
    frozen = pretrained if parameters.max_steps == 0 else None

    # 1. Choose the preparation steps, the seasonal periods and the shape of a window.
    pipeline = choose_pipeline(parameters, pretrained, start.pipeline if start else None)
    panel = rows_to_fit(all_rows, pipeline)
    furthest_lead = _furthest_lead(fh, schema, panel)
    holidays = choose_holidays(parameters, schema, all_rows, frozen)
    layout, periods = choose_layout(
        parameters, family, pipeline, schema, panel, furthest_lead, pretrained, holidays
    )
    if pretrained is None:
        layout = without_needless_refiner(layout, schema)

    # 2. Fit the preparation. It shows whether the windows should include last year's values.
    shared_effects = None if frozen is None else _pretrained_effects(frozen, schema, layout)
    state = prepare_series(parameters, schema, panel, layout, shared_effects)
    preparation = state.preparation
    if frozen is None:
        layout = without_unproven_year(layout, parameters, preparation)

    # 3. Build the network, for the series that the demand model does not forecast alone.
    source = state.select(preparation.network_series).source(layout)
    model = new_model(parameters, family, schema, source, pretrained, start)
    model = replace(
        model, periods=periods, effects=preparation.shared_effects, has_year=preparation.has_year
    )

    # 4. Train it, and calibrate its intervals.
    if frozen is None:
        model = Trainer(parameters, family).fit(model, source)
    else:
        model = _with_calibration_of(frozen, model, parameters.calibrate)
    return Predictor(model, replace(state, panel=all_rows), parameters)


def update(
    family: Family,
    find_start: FindStart,
    predictor: Predictor,
    y: pd.DataFrame,
    X: pd.DataFrame | None,
    trains: bool,
) -> Predictor:
    """Return the predictor with the rows of ``y`` and ``X`` added, and fine-tuned if ``trains``.

    ``find_start`` loads the shipped weights, in case the network must be rebuilt for new windows.
    """
    old_stops = predictor.series_state.panel.stops
    y, X = without_needless_zeros(predictor.series_state.schema, old_stops, y, X)
    if not len(y):
        return predictor

    # 1. Add the new rows, and overwrite those that were corrected.
    state = predictor.series_state.merged(
        y, X, predictor.model.layout, predictor.parameters.log_scale
    )
    if state.panel.stops.max() > old_stops.max():
        warn_of_partial_period(state.schema.grid, state.panel)
    predictor = replace(predictor, series_state=state)

    # 2. Adjust the intervals' widths by how well they covered the new rows.
    predictor = predictor.recalibrated()

    # 3. Fit the preparation again where it is out of date.
    predictor = refit_outdated_series(predictor, family, find_start)

    # 4. Train on the new rows, if the user asks for that.
    if trains:
        first_new_ticks = _first_new_ticks(old_stops, predictor.series_state, y)
        predictor = _fine_tuned(predictor, family, first_new_ticks)
    return predictor.trimmed()


def _furthest_lead(fh: ForecastingHorizon | None, schema: Schema, panel: Panel) -> int:
    """Return the most steps ahead that ``fh`` asks of any series, or 0 if it asks for none."""
    if fh is None:
        return 0
    origins = Rows(np.arange(panel.n_series), panel.stops)
    return max(int(steps_ahead(fh, schema, origins).max()), 0)


def _pretrained_effects(frozen: Model, schema: Schema, layout: Layout) -> Any:
    """Return the shared effects for series that are forecast with a frozen model.

    They are the model's own if those apply, so that no series' forecast depends on another series.
    Otherwise they are None, which has new ones fitted, if the user gave covariates or holidays.
    """
    has_same_calendar = (
        frozen.frequency == frequency(schema)
        and frozen.layout.effects.holidays == layout.effects.holidays
    )
    if has_same_calendar and frozen.effects is not None:
        return frozen.effects
    wants_effects = bool(schema.covariates) or layout.effects.holidays is not None
    return None if wants_effects and "effects" in layout.pipeline.steps else NO_EFFECTS


def _with_calibration_of(pretrained: Model, model: Model, calibrates: bool) -> Model:
    """Copy to ``model`` what the pretrained model had measured of its own errors."""
    if calibrates:
        model = replace(
            model,
            conformal_factors=pretrained.conformal_factors,
            lead_exponent=pretrained.lead_exponent,
        )
    return replace(model, growth=pretrained.growth, dependence=pretrained.dependence)


def _first_new_ticks(old_stops: np.ndarray, state: SeriesState, y: pd.DataFrame) -> np.ndarray:
    """Return the first tick (S,) of each series that fine-tuning should treat as new.

    Backtests pass known rows again. Those count as new only if ``y`` has no other rows.
    """
    first_in_y = state.panel.stops.copy()
    np.minimum.at(first_in_y, *state.schema.locate(y.index, "y"))
    first_unseen = first_in_y.copy()
    first_unseen[: len(old_stops)] = old_stops
    return first_unseen if (first_unseen < state.panel.stops).any() else first_in_y


def _fine_tuned(predictor: Predictor, family: Family, first_new_ticks: np.ndarray) -> Predictor:
    """Train a copy of the network briefly, on the rows from ``first_new_ticks`` (S,) on."""
    state = predictor.series_state
    network_series = state.preparation.network_series
    source = state.select(network_series).source(predictor.model.layout)
    trainer = Trainer(predictor.parameters, family)
    model = trainer.fine_tune(predictor.model, source, first_new_ticks[network_series])
    # Recalibration must skip the rows that were trained on, or the intervals would look too wide.
    unscored_from = np.maximum(state.unscored_from, state.panel.stops)
    return Predictor(model, replace(state, unscored_from=unscored_from), predictor.parameters)
