"""Compute what an older format did not save, or saved in another form.

This runs after the records have been rebuilt, so it can use the package's own fitting code on the
rows that the file holds.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from skdelta.anomaly.monitor import Monitor
from skdelta.anomaly.stamps import Stamps
from skdelta.anomaly.state import DetectorState
from skdelta.anomaly.threshold import find_threshold
from skdelta.frames.labels import Rows
from skdelta.persistence.conversion.linear_effects import as_terms


def complete_forecaster(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state with effects in the current form, and with a demand model.

    Formats 1 to 4 had no demand model, so it is fitted here.
    """
    model = state["model"]
    series_state = state["context"]
    if state["format_version"] >= 5 or series_state is None:
        return state
    preparation = series_state.preparation
    if "linear_effects" in state:
        effects = as_terms(series_state, model.layout, state.pop("linear_effects"))
        model = replace(model, effects=effects.shared)
        preparation = replace(preparation, effects=effects)
    # A pretrained forecaster that may not train learns nothing across its series, so the demand
    # model of each series is then fitted by itself.
    is_frozen = model.started_from == "pretrain" and state["parameters"]["max_steps"] == 0
    fitted_separately = np.arange(series_state.panel.n_series) if is_frozen else None
    preparation = preparation.with_demand(
        series_state.schema, series_state.panel, model.layout, fitted_separately
    )
    return state | {"model": model, "context": replace(series_state, preparation=preparation)}


def complete_detector(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a detector's attributes with a current monitor and a complete ``DetectorState``.

    If the monitor is new, the saved rows are scored again, so that the threshold is on the scale of
    the new scores.
    """
    is_unfitted = "forecaster_" not in attributes
    is_current = "_gaps" in attributes
    if is_unfitted or is_current:
        return attributes
    if "_monitor" not in attributes:
        forecaster = attributes["forecaster_"]
        model = forecaster._model
        series_state = forecaster._series_state.with_older_rows()
        rows = Rows(*series_state.panel.coordinates())
        monitor = Monitor.begin(model, series_state, attributes["direction"])
        reading, attributes["_monitor"] = monitor.score(model, series_state, rows)
        scores = np.where(np.isnan(series_state.panel.values), np.nan, reading.scores)
        row_scores = np.fmax.reduce(scores, 1)  # A row scores as its highest column does.
        attributes["threshold_"] = find_threshold(
            row_scores, rows.series, attributes["threshold"], attributes["contamination"]
        )

    # Up to format 4 no time stamps were kept, and the rule for data gaps had only its limits.
    monitor = attributes["_monitor"]
    has_calendar = attributes.pop("_ends", None) is None
    detector_state = DetectorState.begin(monitor, monitor.history, Stamps.none(), has_calendar)
    limits = attributes.pop("_gap_limits", None)
    if limits is not None:
        detector_state.gaps["limits"] = limits
    if attributes.pop("_silent_since", None) is not None:
        detector_state.gaps["watched_from"] = detector_state.gaps["fitted_until"]
    return attributes | detector_state.as_attributes()
