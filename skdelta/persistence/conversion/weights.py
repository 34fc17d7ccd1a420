"""Rename and reshape the weights of earlier releases in place, so they compute what they did.

New inputs and outputs get weights of 0, and those that no longer exist are deleted. Sizes and
positions are written out as numbers, since they belong to a format and must not change when the
networks do.

The head's outputs (the rows of its matrices) are, in order: a shift, a blend weight for each
baseline, a width, and 8 gaps between quantiles. A pretrained head adds a logit for each baseline,
and a gate. The head's hidden layer reads (in its columns) the network's 16 features, then the
baselines, and then a pretrained head's features of the horizon.
"""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.features.names import FULL

Arrays = dict[str, ndarray]

# Each of these has a row for each of the head's outputs.
_OUTPUT_LAYERS = [
    "head.direct.weight",
    "head.by_step.weight",
    "head.by_statistic.weight",
    "head.mixed.weight",
    "head.by_horizon.weight",
]
# Each of these has a column for each of the window's statistics.
_STATISTIC_LAYERS = "head.setting.weight", "head.by_statistic.weight", "setting.weight"
_HIDDEN_LAYER = "head.hidden.weight"
# The first input of ``head.by_step`` always has this value, so that column acts as a bias.
_CONSTANT_INPUT = 4.0
# With this logit, a baseline's share of the softmax lies far below float32 rounding.
_NEVER_CHOSEN = -20.0


def to_format_3(weights: Arrays, n_covariates: int) -> None:
    """Add weights of 0 for the 19 baselines, 6 lags and 10 statistics that format 3 introduced."""
    for name in weights.keys() & _OUTPUT_LAYERS:
        weights[name] = np.insert(weights[name], [22] * 19, 0, axis=0)
    _add_inputs(weights, ["prior.embed.weight", "prior.linear"], 6)
    _add_inputs(weights, [_HIDDEN_LAYER], 19)
    if _HIDDEN_LAYER in weights:
        n_outputs, width = weights["head.mixed.weight"].shape
        weights["head.setting.weight"] = np.zeros((width, 10), np.float32)
        weights["head.known.weight"] = np.zeros((width, 13 + 2 * n_covariates), np.float32)
        weights["head.by_statistic.weight"] = np.zeros((n_outputs, 10), np.float32)


def to_format_5(weights: Arrays) -> None:
    """Delete the weights of inputs that never varied, and add weights of 0 for new inputs."""
    # These two layers had other names before format 4.
    for old, new in (("by_trait", "by_statistic"), ("by_cue", "by_horizon")):
        if f"head.{old}.weight" in weights:
            weights[f"head.{new}.weight"] = weights.pop(f"head.{old}.weight")

    # Every head loses baselines 24 and 25.
    kept_outputs = np.r_[:25, 27:50]
    unused_inputs = [40, 41]
    is_pretrained_head = "head.by_horizon.weight" in weights
    if is_pretrained_head:
        if not _reads_effects(weights):
            _add_fitted_inputs(weights)
        _drop_effect_size(weights)
        weights["head.by_noise"] = np.zeros(2, np.float32)
        # A pretrained head loses baseline 26 too. A baseline is an offset from seasonal naive, so
        # one that was always 0 equals seasonal naive. The logits of those three (rows 102 to 104)
        # therefore move to the front of the logits, where they count for seasonal naive.
        kept_outputs = np.r_[:25, 28:78, 102:105, 78:102, 105:147]
        unused_inputs = [40, 41, 42]
    for name in weights.keys() & _OUTPUT_LAYERS:
        weights[name] = weights[name][kept_outputs]
    if _HIDDEN_LAYER in weights:
        weights[_HIDDEN_LAYER] = np.delete(weights[_HIDDEN_LAYER], unused_inputs, axis=1)


def convert_file(about: dict[str, Any], arrays: Arrays) -> None:
    """Convert the description and the arrays of a weights file, which has its own versions."""
    if about["format"] < 2:
        about["stages"] = about.pop("legs")
    if about["format"] < 3:
        about |= {"weighs_effects": _reads_effects(arrays), "inputs": asdict(FULL)}
        to_format_5(arrays)


def _reads_effects(weights: Arrays) -> bool:
    """Tell whether this is a pretrained head of 68 baselines, and not the earlier one of 60."""
    return len(weights.get("head.direct.weight", ())) == 147


def _add_fitted_inputs(weights: Arrays) -> None:
    """Extend a head of 60 baselines to ignore 8 more, 6 new statistics and 4 horizon features."""
    for name in _OUTPUT_LAYERS:  # Each new baseline has a blend weight and a logit.
        weights[name] = np.insert(weights[name], [61] * 8 + [130] * 8, 0, axis=0)
    # A logit of 0 would still win a share of the softmax, so the new ones get a very low bias.
    weights["head.by_step.weight"][138:146, 0] = _NEVER_CHOSEN / _CONSTANT_INPUT
    weights[_HIDDEN_LAYER] = np.insert(weights[_HIDDEN_LAYER], [76] * 8, 0, axis=1)
    _add_inputs(weights, [_HIDDEN_LAYER, "head.by_horizon.weight"], 4)
    _add_inputs(weights, _STATISTIC_LAYERS, 6)


def _drop_effect_size(weights: Arrays) -> None:
    """Delete the statistic for the size of the effects, which was always the same constant.

    What it contributed to each layer is added to a bias instead.
    """
    column = 27
    constant = np.float32(0.5 * np.log(0.05))
    added = {}
    for name in weights.keys() & _STATISTIC_LAYERS:
        added[name] = constant * weights[name][:, column]
        weights[name] = np.delete(weights[name], column, axis=1)
    weights["head.hidden.bias"] = weights["head.hidden.bias"] + added["head.setting.weight"]
    by_step = weights["head.by_step.weight"].copy()
    by_step[:, 0] += added["head.by_statistic.weight"] / _CONSTANT_INPUT
    weights["head.by_step.weight"] = by_step
    # Only DeltaProduct has this layer. A weights file has its bias once for each patch length.
    if "setting.weight" in added:
        for name in [name for name in weights if name.endswith("embed.steps.bias")]:
            weights[name] = weights[name] + added["setting.weight"]


def _add_inputs(weights: Arrays, layers: Iterable[str], n_inputs: int) -> None:
    """Append this many columns of zeros to those of the layers that exist."""
    for name in weights.keys() & layers:
        weights[name] = np.pad(weights[name], ((0, 0), (0, n_inputs)))
