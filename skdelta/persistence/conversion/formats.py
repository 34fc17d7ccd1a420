"""Bring an estimator's saved state up to the current format.

This changes the plain dicts of a file in place, before any record is built from them. A new field
of a record needs nothing here if its default is right for older files.
"""

from typing import Any

import numpy as np

from skdelta.persistence.conversion import weights

State = dict[str, Any]

_UNIT_STEPS = "bounds", "log", "scale"
_ALL_STEPS = "bounds", "closures", "effects", "log", "scale", "forgetting", "launch", "outliers"
# Format 4 named a recipe. These are the ones that it gave to the models of formats 1 to 3.
_EARLY_RECIPES = "paper, linear", "seasons only", "scratch, linear", "pretrained, linear"


def convert(saved: State) -> None:
    """Convert a forecaster's state. Each format changed its models, its context, or both."""
    version, context = saved["format_version"], saved["context"]
    if context is not None:
        if version < 3:
            _context_to_3(context, saved)
        if version < 4:
            _context_to_4(context, saved["model"]["layout"]["sp"])
        if version < 5:
            _context_to_5(context, saved)
    for model in filter(None, (saved["model"], saved["pretrained"])):
        if version < 3:
            weights.to_format_3(model["weights"], model["layout"]["n_covariates"])
        if version < 5:
            _model_to_5(model, saved["parameters"])


def convert_detector(saved: State) -> None:
    """Convert a detector's state. Its monitor goes, if that gave another score than today's."""
    attributes = saved["attributes"]
    if saved["format_version"] < 4:
        attributes |= {"min_duration": 1, "direction": "both"}
        attributes.pop("_watch", None)
    if attributes.get("_monitor", {}).get("__kind__") in ("median monitor", "token monitor"):
        del attributes["_monitor"]


def _context_to_3(context: State, saved: State) -> None:
    """Nothing is an outlier or sparse. Format 1's recalibration starts from each series' end."""
    shape, panel = context["scales"]["center"].shape, context["panel"]
    context.setdefault("stretch", np.ones((*shape, 4)))
    context.setdefault("unscored_from", panel["stops"])
    context["scales"] |= {"wild_limit": np.full(shape, np.inf), "least_sale": np.zeros(shape)}
    # A series of the greatest length that was kept may have had earlier rows.
    layout = saved["model"]["layout"]
    full_from = panel["starts"] + layout["context_length"]
    is_cut = panel["stops"] >= full_from + layout["prediction_length"]
    context["recalls_from"] = np.where(is_cut, full_from, np.iinfo(np.int64).min)
    if saved["pretrained"] is not None:
        saved["model"]["started_from"] = "pretrain"


def _context_to_4(context: State, sp: int) -> None:
    """The scales become steps."""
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


def _context_to_5(context: State, saved: State) -> None:
    """The effects of format 3 are set aside, to become terms."""
    preparation, panel = context["preparation"], context["panel"]
    preparation["outliers"].pop("finds_runs", None)
    if context.get("prepared_on") is None:
        context["prepared_on"] = np.column_stack([panel["starts"], panel["stops"]])
    if preparation["__kind__"] == "linear preparation":
        if (effects := preparation["effects"]) is not None:
            form = {name: effects["response"][name] for name in ("straight", "bent", "by_phase")}
            table = effects["year"] and effects["year"]["table"]
            saved["linear_effects"] = form | {"slopes": effects["slopes"], "table": table}
        preparation |= {"__kind__": "preparation", "effects": None}
        _add_rises(context["schema"]["covariates"])


def _model_to_5(model: State, parameters: State) -> None:
    """The recipe, or the three flags that came before it, become a pipeline."""
    layout = model["layout"]
    if (recipe := layout.pop("recipe", None)) is None:
        flags = [layout.pop(flag, False) for flag in ("seasonal_framing", "adjusted", "cued")]
        recipe, layout["extra_history"] = _EARLY_RECIPES[sum(flags)], layout.pop("memory", 0)
        model["has_year"] = (model.get("effects") or {}).get("year") is not None
    # The networks of formats 1 and 2 learnt the covariates' effects themselves, so a step that
    # took the effects out and put them back would count them twice.
    has_all_steps = recipe.startswith(("scratch", "pretrained"))
    is_delta_product_or_diff_gpt = model["weights"].keys() & {"setting.weight", "tokens"}
    part = "network" if recipe == "pretrained network" or is_delta_product_or_diff_gpt else "head"
    layout["pipeline"] = {
        "__kind__": "pipeline",
        "steps": _ALL_STEPS if has_all_steps else _UNIT_STEPS,
        "seasonal_framing": not recipe.startswith("paper"),
        "follows_local_clock": has_all_steps,
        "pretrained_part": part if recipe.startswith("pretrained") else None,
        "weighs_effects": recipe in ("pretrained head", "pretrained network"),
    }
    if recipe in _EARLY_RECIPES:
        has_no_season = parameters["sp"] is not None and layout["sp"] == 1
        layout["reads_dates"] = bool(parameters["calendar"]) and not has_no_season
        # They did not record whether they had trained. An update must never replace their weights.
        model |= {"effects": None, "is_tuned": True}
        _add_rises(model["covariates"])
    weights.to_format_5(model["weights"])


def _add_rises(covariates: tuple[State, ...]) -> None:
    """The gap between a flag's two values follows from the lower one, the mean and the spread."""
    for flag in (x for x in covariates if x.get("off") is not None and x["spread"] > 0):
        mean_rise = flag["center"] - flag["off"]
        flag["rise"] = mean_rise + flag["spread"] ** 2 / mean_rise
