"""Bring the saved state of a forecaster up to the current format, a version at a time.

A record's new fields need nothing here if their defaults keep the old behaviour. Sizes are spelt
out, since they belong to a version and must not follow the networks'.
"""

from typing import Any

import numpy as np
from numpy import ndarray

State = dict[str, Any]


def upgraded(saved: State) -> State:
    for step in (_to_version_2, _to_version_3)[saved["format_version"] - 1 :]:
        saved = step(saved)
    return saved


def _to_version_2(saved: State) -> State:
    """Recalibration starts from the end of each series."""
    if (context := saved["context"]) is None:
        return saved
    stretch = np.ones((*context["scales"]["center"].shape, 4))
    added = {"stretch": stretch, "unscored_from": context["panel"]["stops"]}
    return saved | {"context": context | added}


def _to_version_3(saved: State) -> State:
    """Nothing is wild or sparse, and the networks' new inputs get weights of 0."""
    changed = {
        name: model | {"weights": _widened(model["weights"], model["layout"]["n_covariates"])}
        for name in ("model", "pretrained")
        if (model := saved[name]) is not None
    }
    if len(changed) == 2:
        changed["model"]["started_from"] = "pretrain"
    if (context := saved["context"]) is not None:
        shape = context["scales"]["center"].shape
        added = {"wild_limit": np.full(shape, np.inf), "least_sale": np.zeros(shape)}
        # A series of the greatest length that was kept may have had earlier rows.
        layout, starts, stops = (
            saved["model"]["layout"],
            *map(context["panel"].get, ("starts", "stops")),
        )
        length = layout["context_length"]
        is_cut = stops - starts >= length + layout["prediction_length"]
        recalls_from = np.where(is_cut, starts + length, np.iinfo(np.int64).min)
        changed["context"] = context | {
            "scales": context["scales"] | added,
            "recalls_from": recalls_from,
        }
    return saved | changed


def _widened(weights: dict[str, ndarray], n_covariates: int) -> dict[str, ndarray]:
    weights, n_references, n_lags, n_traits = dict(weights), 19, 6, 10
    for name in weights.keys() & {f"head.{x}.weight" for x in ("direct", "by_step", "mixed")}:
        weights[name] = np.insert(weights[name], [22] * n_references, 0, axis=0)
    for name in weights.keys() & {"prior.embed.weight", "prior.linear"}:
        weights[name] = np.pad(weights[name], ((0, 0), (0, n_lags)))
    if (hidden := weights.get("head.hidden.weight")) is not None:
        shapes = {
            "head.setting.weight": (len(hidden), n_traits),
            "head.known.weight": (len(hidden), 13 + 2 * n_covariates),
            "head.by_trait.weight": (len(weights["head.mixed.weight"]), n_traits),
        }
        weights["head.hidden.weight"] = np.pad(hidden, ((0, 0), (0, n_references)))
        weights |= {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    return weights
