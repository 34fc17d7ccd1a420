"""Bring the saved state of a forecaster up to the current format, a version at a time.

A record's new fields need nothing here if their defaults keep the old behaviour. Sizes are spelt
out, since they belong to a version and must not follow the networks'.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.persistence.legacy.weight_names import renamed

State = dict[str, Any]


def upgraded(saved: State) -> State:
    for step in (_to_version_2, _to_version_3, _to_version_4)[saved["format_version"] - 1 :]:
        saved = step(saved)
    return saved


def upgraded_detector(saved: State) -> State:
    attributes = dict(saved["attributes"])
    if saved["format_version"] < 4:
        attributes |= {"min_duration": 1, "direction": "both"}
        if (monitor := attributes.pop("_watch", None)) is not None:
            attributes["_monitor"] = monitor | {"__kind__": "median monitor"}
        elif "forecaster_" in attributes:
            attributes["_monitor"] = {"__kind__": "token monitor"}
    return saved | {"attributes": attributes}


def _to_version_2(saved: State) -> State:
    """Recalibration starts from the end of each series."""
    if (context := saved["context"]) is None:
        return saved
    stretch = np.ones((*context["scales"]["center"].shape, 4))
    added = {"stretch": stretch, "unscored_from": context["panel"]["stops"]}
    return saved | {"context": context | added}


def _to_version_3(saved: State) -> State:
    """Nothing is an outlier or sparse, and the networks' new inputs get weights of 0."""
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


def _to_version_4(saved: State) -> State:
    """Flags become a recipe, and scales become steps."""
    changed = {
        name: model
        | {
            "layout": _with_recipe(model["layout"]),
            "weights": renamed(model["weights"]),
            "has_year": (model.get("effects") or {}).get("year") is not None,
        }
        for name in ("model", "pretrained")
        if (model := saved[name]) is not None
    }
    if saved["context"] is not None:
        changed["context"] = _with_steps(saved["context"], saved["model"]["layout"]["sp"])
    return _with_panel_priors(saved | changed)


def _with_recipe(layout: State) -> State:
    layout = dict(layout)
    flags = [layout.pop(name, False) for name in ("seasonal_framing", "adjusted", "cued")]
    recipe = ("paper, linear", "seasons only", "scratch, linear", "pretrained, linear")[sum(flags)]
    extra_history = layout.pop("memory", 0)
    return layout | {"recipe": recipe, "extra_history": extra_history}


def _with_steps(context: State, sp: int) -> State:
    context = dict(context)
    scales = context.pop("scales")

    def record(kind: str, **fields: str) -> State:
        return {"__kind__": kind} | {new: scales[old] for new, old in fields.items()}

    context["preparation"] = record("linear preparation", typical_change="typical_change") | {
        "bounds": record("bounds", non_negative="non_negative", least_sale="least_sale")
        | {"never_falls": np.zeros(scales["center"].shape, bool)},
        "log": record("log", floor="log_floor", ceiling="log_ceiling"),
        "scale": record("scale", center="center", spread="spread"),
        "effects": context.pop("effects", None),
        "outliers": record("outliers", limit="wild_limit") | {"sp": sp},
        "covariate_scale": record("scale", center="covariate_center", spread="covariate_spread"),
        "growth": context.pop("growth"),
    }
    return context


def _with_panel_priors(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_with_panel_priors, value))
    if type(value) is not dict:
        return value
    value = {key: _with_panel_priors(item) for key, item in value.items()}
    if value.get("__kind__") == "response":
        value["prior"] = value.pop("consensus", None)
    return value | {"__kind__": "panel prior"} if value.get("__kind__") == "consensus" else value


def _widened(weights: dict[str, ndarray], n_covariates: int) -> dict[str, ndarray]:
    weights, n_baselines, n_lags, n_statistics = dict(weights), 19, 6, 10
    for name in weights.keys() & {f"head.{x}.weight" for x in ("direct", "by_step", "mixed")}:
        weights[name] = np.insert(weights[name], [22] * n_baselines, 0, axis=0)
    for name in weights.keys() & {"prior.embed.weight", "prior.linear"}:
        weights[name] = np.pad(weights[name], ((0, 0), (0, n_lags)))
    if (hidden := weights.get("head.hidden.weight")) is not None:
        shapes = {
            "head.setting.weight": (len(hidden), n_statistics),
            "head.known.weight": (len(hidden), 13 + 2 * n_covariates),
            "head.by_trait.weight": (len(weights["head.mixed.weight"]), n_statistics),
        }
        weights["head.hidden.weight"] = np.pad(hidden, ((0, 0), (0, n_baselines)))
        weights |= {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    return weights
