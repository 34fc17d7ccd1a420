"""Estimate again, from the rows that a file holds, what it saved in a form that has gone."""

from dataclasses import replace
from typing import Any

import numpy as np

from skdelta.anomaly.episodes import choose_threshold
from skdelta.anomaly.monitor import Monitor
from skdelta.frames.schema import Rows
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import Preparation

_ROUNDING = 1e-4  # by which a score may differ in another batch


def with_new_preparation(state: dict[str, Any]) -> dict[str, Any]:
    """A forecaster's unpacked state, with its preparation fitted again from its stored rows."""
    model, context, parameters = state["model"], state["context"], state["parameters"]
    layout, old = model.layout, context.preparation
    panel = from_launch(context.panel) if "launch" in layout.pipeline.steps else context.panel
    keeps_pretrained_effects = model.started_from == "pretrain" and parameters["max_steps"] == 0
    shared = model.effects if keeps_pretrained_effects else None
    new = Preparation.fit(context.schema, panel, layout, parameters["log_scale"], shared)
    # The bounds know of rows that the file lacks, and the network learnt on this covariate scale.
    new = replace(new, bounds=old.bounds, covariate_scale=old.covariate_scale)
    return state | {
        "model": replace(model, effects=new.shared_effects, has_year=new.has_year),
        "context": replace(context, preparation=new),
    }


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
