"""Bring an estimator's saved state up to the current format, a version at a time.

This works on the plain dicts of a file, before any record is built from them. A new field of a
record needs nothing here if its default is right for older files.
"""

from typing import Any

import numpy as np

from skdelta.persistence.conversion.weights import (
    weights_for_format_3,
    weights_for_format_4,
    weights_for_format_5,
)

State = dict[str, Any]

_UNIT_STEPS = "bounds", "log", "scale"
_ALL_STEPS = "bounds", "closures", "effects", "log", "scale", "forgetting", "launch", "outliers"
# Format 4 named a recipe. These are the ones that it gave to the models of formats 1 to 3.
_EARLY_RECIPES = "paper, linear", "seasons only", "scratch, linear", "pretrained, linear"


def converted(saved: State) -> State:
    """A forecaster's state in the current format."""
    conversions = _to_format_2, _to_format_3, _to_format_4, _to_format_5
    for convert in conversions[saved["format_version"] - 1 :]:
        saved = convert(saved)
    return saved


def converted_detector(saved: State) -> State:
    """A detector's state, without its monitor if that gave another score than today's."""
    attributes = dict(saved["attributes"])
    if saved["format_version"] < 4:
        attributes |= {"min_duration": 1, "direction": "both"}
        attributes.pop("_watch", None)
    if attributes.get("_monitor", {}).get("__kind__") in ("median monitor", "token monitor"):
        del attributes["_monitor"]
    return saved | {"attributes": attributes}


def _models(saved: State) -> dict[str, State]:
    return {name: saved[name] for name in ("model", "pretrained") if saved[name] is not None}


def _to_format_2(saved: State) -> State:
    """Recalibration starts from the end of each series."""
    if (context := saved["context"]) is None:
        return saved
    stretch = np.ones((*context["scales"]["center"].shape, 4))
    added = {"stretch": stretch, "unscored_from": context["panel"]["stops"]}
    return saved | {"context": context | added}


def _to_format_3(saved: State) -> State:
    """Nothing is an outlier or sparse, and the networks ignore their new inputs."""
    changed = {}
    for name, model in _models(saved).items():
        weights = weights_for_format_3(model["weights"], model["layout"]["n_covariates"])
        changed[name] = model | {"weights": weights}
    if len(changed) == 2:
        changed["model"]["started_from"] = "pretrain"
    if (context := saved["context"]) is not None:
        shape, panel = context["scales"]["center"].shape, context["panel"]
        added = {"wild_limit": np.full(shape, np.inf), "least_sale": np.zeros(shape)}
        # A series of the greatest length that was kept may have had earlier rows.
        layout = saved["model"]["layout"]
        length = layout["context_length"]
        is_cut = panel["stops"] - panel["starts"] >= length + layout["prediction_length"]
        recalls_from = np.where(is_cut, panel["starts"] + length, np.iinfo(np.int64).min)
        scales = context["scales"] | added
        changed["context"] = context | {"scales": scales, "recalls_from": recalls_from}
    return saved | changed


def _to_format_4(saved: State) -> State:
    """The layout's flags become a recipe, and the scales become steps."""
    changed = {}
    for name, model in _models(saved).items():
        layout = dict(model["layout"])
        flags = [layout.pop(flag, False) for flag in ("seasonal_framing", "adjusted", "cued")]
        layout |= {"recipe": _EARLY_RECIPES[sum(flags)], "extra_history": layout.pop("memory", 0)}
        changed[name] = model | {
            "layout": layout,
            "weights": weights_for_format_4(model["weights"]),
            "has_year": (model.get("effects") or {}).get("year") is not None,
        }
    if saved["context"] is not None:
        changed["context"] = _with_steps(saved["context"], saved["model"]["layout"]["sp"])
    return saved | changed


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


def _to_format_5(saved: State) -> State:
    """The recipe becomes a pipeline. The effects of format 3 are set aside, to become terms."""
    changed: State = {
        name: _with_pipeline(model, saved["parameters"]) for name, model in _models(saved).items()
    }
    if (context := saved["context"]) is not None:
        preparation, panel = dict(context["preparation"]), context["panel"]
        preparation["outliers"] = dict(preparation["outliers"])
        preparation["outliers"].pop("finds_runs", None)
        if preparation["__kind__"] == "linear preparation":
            if (effects := preparation["effects"]) is not None:
                changed["linear_effects"] = {
                    **{
                        name: effects["response"][name] for name in ("straight", "bent", "by_phase")
                    },
                    "slopes": effects["slopes"],
                    "table": effects["year"] and effects["year"]["table"],
                }
            preparation |= {"__kind__": "preparation", "effects": None}
            context = context | {"schema": _with_flags(context["schema"])}
        changed["context"] = context | {"preparation": preparation}
        if context.get("prepared_on") is None:
            changed["context"]["prepared_on"] = np.column_stack([panel["starts"], panel["stops"]])
    return saved | changed


def _with_pipeline(model: State, parameters: State) -> State:
    layout, weights = dict(model["layout"]), model["weights"]
    recipe = layout.pop("recipe")
    # The networks of formats 1 and 2 learnt the covariates' effects themselves, so a step that
    # took the effects out and put them back would count them twice.
    has_all_steps = recipe.startswith(("scratch", "pretrained"))
    pretrained_part = None
    if recipe.startswith("pretrained"):
        is_delta_product, is_diff_gpt = "setting.weight" in weights, "tokens" in weights
        is_whole = recipe == "pretrained network" or is_delta_product or is_diff_gpt
        pretrained_part = "network" if is_whole else "head"
    layout["pipeline"] = {
        "__kind__": "pipeline",
        "steps": _ALL_STEPS if has_all_steps else _UNIT_STEPS,
        "seasonal_framing": not recipe.startswith("paper"),
        "follows_local_clock": has_all_steps,
        "pretrained_part": pretrained_part,
        "weighs_effects": recipe in ("pretrained head", "pretrained network"),
    }
    if recipe in _EARLY_RECIPES:
        has_no_season = parameters["sp"] is not None and layout["sp"] == 1
        layout["reads_dates"] = bool(parameters["calendar"]) and not has_no_season
        # They did not record whether they had trained. An update must never replace their weights.
        model = _with_flags(model) | {"effects": None, "is_tuned": True}
    return model | {"layout": layout, "weights": weights_for_format_5(weights)}


def _with_flags(record: State) -> State:
    """The gap between a flag's two values follows from the lower one, the mean and the spread."""
    covariates = [dict(covariate) for covariate in record["covariates"]]
    for flag in (x for x in covariates if x.get("off") is not None and x["spread"] > 0):
        mean_rise = flag["center"] - flag["off"]
        flag["rise"] = mean_rise + flag["spread"] ** 2 / mean_rise
    return record | {"covariates": tuple(covariates)}
