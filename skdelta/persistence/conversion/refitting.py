"""Estimate again, from the rows that a file holds, what it saved in a form that has gone."""

from dataclasses import replace
from typing import Any

import numpy as np

from skdelta.anomaly.episodes import choose_threshold
from skdelta.anomaly.monitor import Monitor
from skdelta.frames.schema import Rows

_ROUNDING = 1e-4  # by which a score may differ in another batch


def with_demand_model(state: dict[str, Any]) -> dict[str, Any]:
    """Add to a forecaster's unpacked state the demand model, which formats 1 to 4 lack."""
    model, context = state["model"], state["context"]
    is_frozen = model.started_from == "pretrain" and state["parameters"]["max_steps"] == 0
    one_by_one = np.arange(context.panel.n_series) if is_frozen else None
    preparation = context.preparation.with_demand(
        context.schema, context.panel, model.layout, one_by_one
    )
    return state | {"context": replace(context, preparation=preparation)}


def with_new_monitor(attributes: dict[str, Any]) -> dict[str, Any]:
    """A fitted detector's attributes, with today's score and a threshold on that score's scale."""
    model, context = attributes["forecaster_"]._model, attributes["forecaster_"]._context.whole()
    rows = Rows(*context.panel.coordinates())
    monitor = Monitor.begin(model, context, attributes["direction"])
    reading, monitor = monitor.score(model, context, rows)
    scores = np.fmax.reduce(
        np.where(np.isnan(context.panel.values), np.nan, reading.scores), axis=1
    )
    if attributes["threshold"] is not None:
        threshold = attributes["threshold"]
    elif attributes["contamination"] is None:
        threshold = choose_threshold(scores, rows.series)
    else:
        level = 1 - attributes["contamination"]
        threshold = float(np.nanquantile(scores, level, method="higher")) + _ROUNDING
    return attributes | {"_monitor": monitor, "threshold_": threshold}
