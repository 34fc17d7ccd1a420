"""Bring an estimator's saved state up to the current format.

This changes the plain dicts of a file in place, before any record is built from them. A new field
of a record needs nothing here if its default is right for older files.

The strings here are keys of the saved dicts, so they keep the names that each format used. The
saved "context" is a ``SeriesState``.
"""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from skdelta.features.names import BASIC, FULL
from skdelta.persistence.conversion import weights

State = dict[str, Any]

# These are the preparation steps of format 5: those that only change the units, and all of them.
_UNIT_STEPS = "bounds", "log", "scale"
_ALL_STEPS = "bounds", "closures", "effects", "log", "scale", "forgetting", "launch", "outliers"
# Format 4 described the preparation by the name of a "recipe". It gave these names to the models
# of formats 1 to 3, according to how many of three flags were set.
_EARLY_RECIPES = "paper, linear", "seasons only", "scratch, linear", "pretrained, linear"
# Format 6 renamed these fields, which are listed by the tag of their record. A model has no tag.
_RENAMED_IN_6 = {
    "context": {"stretch": "recalibration_factors", "recalls_from": "in_sample_from"},
    "demand": {"tracks": "pairs"},
    "demand fit": {"weight": "demand_weight"},
    "fitted terms": {"doubts": "weight_variances"},
    "layout": {"past_features": "past_covariates", "cycles": "calendar_cycles"},
    "model": {"stretch": "conformal_factors", "tilt": "lead_exponent"},
    "shared terms": {"beliefs": "weight_probabilities"},
}
# Format 6 moved these fields of a layout into a record of their own.
_EFFECT_SETTINGS = "holidays", "holidays_code", "reads_dates", "signs", "year"


def convert_forecaster(saved: State) -> None:
    """Convert a forecaster's series state and its models, through each later format in turn."""
    version = saved["format_version"]
    series_state = saved["context"]
    if series_state is not None:
        if version < 3:
            _series_state_to_3(series_state, saved)
        if version < 4:
            _series_state_to_4(series_state, saved["model"]["layout"]["sp"])
        if version < 5:
            _series_state_to_5(series_state, saved)
    for model in filter(None, (saved["model"], saved["pretrained"])):
        if version < 3:
            weights.to_format_3(model["weights"], model["layout"]["n_covariates"])
        if version < 5:
            _model_to_5(model, saved["parameters"])
        if version < 6:
            _model_to_6(model)
    if version < 6:
        for record in _records_in([series_state, saved["model"], saved["pretrained"]]):
            _rename_fields(record, record["__kind__"])


def convert_detector(saved: State) -> None:
    """Convert a detector's state, and drop its monitor if that computed an obsolete score.

    ``refitting.complete_detector`` then builds a new monitor.
    """
    attributes = saved["attributes"]
    if saved["format_version"] < 4:
        attributes |= {"min_duration": 1, "direction": "both"}
        attributes.pop("_watch", None)
    if attributes.get("_monitor", {}).get("__kind__") in ("median monitor", "token monitor"):
        del attributes["_monitor"]


def _series_state_to_3(series_state: State, saved: State) -> None:
    """Add the fields that format 3 introduced, with values that leave the forecast unchanged.

    No value counts as an outlier, and no series as sparse. Format 1 had no recalibration, so that
    starts from the end of each series.
    """
    shape = series_state["scales"]["center"].shape
    panel = series_state["panel"]
    series_state.setdefault("stretch", np.ones((*shape, 4)))
    series_state.setdefault("unscored_from", panel["stops"])
    series_state["scales"] |= {"wild_limit": np.full(shape, np.inf), "least_sale": np.zeros(shape)}
    # A series that has the greatest length that was saved may have lost its earlier rows.
    layout = saved["model"]["layout"]
    first_full_context = panel["starts"] + layout["context_length"]
    may_be_truncated = panel["stops"] >= first_full_context + layout["prediction_length"]
    series_state["recalls_from"] = np.where(
        may_be_truncated, first_full_context, np.iinfo(np.int64).min
    )
    if saved["pretrained"] is not None:
        saved["model"]["started_from"] = "pretrain"


def _series_state_to_4(series_state: State, sp: int) -> None:
    """Split the single record of scales into one record for each preparation step."""
    scales = series_state.pop("scales")

    def record_from_scales(kind: str, **old_names: str) -> State:
        """Return a tagged record. Each keyword is a new field, and names the old one to copy."""
        return {"__kind__": kind} | {new: scales[old] for new, old in old_names.items()}

    bounds = record_from_scales("bounds", non_negative="non_negative", least_sale="least_sale")
    bounds["never_falls"] = np.zeros(scales["center"].shape, bool)
    outliers = record_from_scales("outliers", limit="wild_limit")
    outliers["sp"] = sp
    series_state["preparation"] = {
        "__kind__": "linear preparation",
        "typical_change": scales["typical_change"],
        "bounds": bounds,
        "log": record_from_scales("log", floor="log_floor", ceiling="log_ceiling"),
        "scale": record_from_scales("scale", center="center", spread="spread"),
        "effects": series_state.pop("effects", None),
        "outliers": outliers,
        "covariate_scale": record_from_scales(
            "scale", center="covariate_center", spread="covariate_spread"
        ),
        "growth": series_state.pop("growth"),
    }


def _series_state_to_5(series_state: State, saved: State) -> None:
    """Update the preparation, and set any effects of format 3 aside for ``linear_effects.py``."""
    preparation = series_state["preparation"]
    panel = series_state["panel"]
    preparation["outliers"].pop("finds_runs", None)
    if series_state.get("prepared_on") is None:
        series_state["prepared_on"] = np.column_stack([panel["starts"], panel["stops"]])
    if preparation["__kind__"] == "linear preparation":
        effects = preparation["effects"]
        if effects is not None:
            form = {name: effects["response"][name] for name in ("straight", "bent", "by_phase")}
            table = None if effects["year"] is None else effects["year"]["table"]
            saved["linear_effects"] = form | {"slopes": effects["slopes"], "table": table}
        preparation |= {"__kind__": "preparation", "effects": None}
        _add_flag_rises(series_state["schema"]["covariates"])


def _model_to_5(model: State, parameters: State) -> None:
    """Replace the recipe, or the three flags that came before it, by a pipeline."""
    layout = model["layout"]
    recipe = layout.pop("recipe", None)
    if recipe is None:
        flags = [layout.pop(flag, False) for flag in ("seasonal_framing", "adjusted", "cued")]
        n_flags_set = sum(flags)
        recipe = _EARLY_RECIPES[n_flags_set]
        layout["extra_history"] = layout.pop("memory", 0)
        model["has_year"] = (model.get("effects") or {}).get("year") is not None
    # The networks of formats 1 and 2 learnt the covariates' effects themselves, so a step that
    # took the effects out and put them back would count them twice.
    has_all_steps = recipe.startswith(("scratch", "pretrained"))
    # Only these two networks had pretrained weights below the head, and only they have these names.
    is_delta_product_or_diff_gpt = not {"setting.weight", "tokens"}.isdisjoint(model["weights"])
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
        # These formats did not record whether the network had trained. It is assumed that it had,
        # so that an update never replaces its weights.
        model |= {"effects": None, "is_tuned": True}
        _add_flag_rises(model["covariates"])
    weights.to_format_5(model["weights"])


def _add_flag_rises(covariates: tuple[State, ...]) -> None:
    """Give each two-valued covariate its "rise": the gap between its lower and upper values.

    If a share ``p`` of its values are the upper one, its mean lies ``p * rise`` above the lower one
    and its variance is ``p * (1 - p) * rise**2``. Those two equations give the rise.
    """
    for covariate in covariates:
        is_flag = covariate.get("off") is not None
        if is_flag and covariate["spread"] > 0:
            mean_above_off = covariate["center"] - covariate["off"]
            covariate["rise"] = mean_above_off + covariate["spread"] ** 2 / mean_above_off


def _model_to_6(model: State) -> None:
    """Rename a model's own fields, gather its effects' settings, and record its inputs' names."""
    _rename_fields(model, "model")
    layout = model["layout"]
    effect_settings = {name: layout.pop(name) for name in _EFFECT_SETTINGS if name in layout}
    layout["effects"] = {"__kind__": "effect settings", **effect_settings}
    pipeline = layout["pipeline"]
    inputs = BASIC if pipeline["pretrained_part"] is None else FULL
    pipeline["inputs"] = {"__kind__": "inputs", **asdict(inputs)}


def _rename_fields(record: State, kind: str) -> None:
    """Give a record's fields their names of format 6. An early format may lack some of them."""
    for old, new in _RENAMED_IN_6.get(kind, {}).items():
        if old in record:
            record[new] = record.pop(old)


def _records_in(value: Any) -> Iterator[State]:
    """Yield every tagged dict within nested dicts, lists and tuples, the innermost first."""
    if type(value) in (dict, list, tuple):
        for part in value.values() if type(value) is dict else value:
            yield from _records_in(part)
    if type(value) is dict and "__kind__" in value:
        yield value
