"""Work out, from an unpacked state, what its format lacked or saved in another form."""

from dataclasses import replace
from typing import Any

import numpy as np

from skdelta.anomaly.monitor import Monitor
from skdelta.anomaly.stamps import Stamps
from skdelta.anomaly.threshold import find_threshold
from skdelta.anomaly.watch import Watch
from skdelta.frames.schema import Rows
from skdelta.persistence.conversion.linear_effects import as_terms


def completed(state: dict[str, Any]) -> dict[str, Any]:
    """A forecaster's state with today's effects, and the demand model that formats 1 to 4 lack."""
    model, context = state["model"], state["context"]
    if state["format_version"] >= 5 or context is None:
        return state
    preparation = context.preparation
    if "linear_effects" in state:
        effects = as_terms(context, model.layout, state.pop("linear_effects"))
        model = replace(model, effects=effects.shared)
        preparation = replace(preparation, effects=effects)
    is_frozen = model.started_from == "pretrain" and state["parameters"]["max_steps"] == 0
    one_by_one = np.arange(context.panel.n_series) if is_frozen else None
    preparation = preparation.with_demand(context.schema, context.panel, model.layout, one_by_one)
    return state | {"model": model, "context": replace(context, preparation=preparation)}


def completed_detector(attributes: dict[str, Any]) -> dict[str, Any]:
    """A detector's attributes with today's score, a threshold on its scale, and a whole watch."""
    if "forecaster_" not in attributes or "_gaps" in attributes:
        return attributes
    if "_monitor" not in attributes:
        forecaster = attributes["forecaster_"]
        model, context = forecaster._model, forecaster._context.whole()
        rows = Rows(*context.panel.coordinates())
        monitor = Monitor.begin(model, context, attributes["direction"])
        reading, attributes["_monitor"] = monitor.score(model, context, rows)
        scores = np.where(np.isnan(context.panel.values), np.nan, reading.scores)
        options = attributes["threshold"], attributes["contamination"]
        attributes["threshold_"] = find_threshold(np.fmax.reduce(scores, 1), rows.series, *options)
    # Up to format 4 no stamps were kept, and a rule for silences was its limits alone.
    monitor, has_calendar = attributes["_monitor"], attributes.pop("_ends", None) is None
    watch = Watch.begin(monitor, monitor.history, Stamps.none(), has_calendar)
    if (limits := attributes.pop("_gap_limits", None)) is not None:
        watch.gaps["limits"] = limits
    if attributes.pop("_silent_since", None) is not None:
        watch.gaps["watched_from"] = watch.gaps["fitted_until"]
    return attributes | watch.as_attributes()
