"""Bring the weights of earlier releases to today's names and inputs, in place.

Sizes and positions are spelt out, since they belong to a format and must not follow the networks'.
The head's outputs are, in order: a shift, a blend weight for each baseline, a width and 8 gaps. A
pretrained head adds a logit for each baseline, and a gate. Its hidden layer reads 16 features, the
baselines, and a pretrained head's features of the horizon.
"""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.networks.inputs import FULL

Arrays = dict[str, ndarray]

_OUTPUTS = [
    f"head.{x}.weight" for x in ("direct", "by_step", "by_statistic", "mixed", "by_horizon")
]
_STATISTICS = "head.setting.weight", "head.by_statistic.weight", "setting.weight"
_HIDDEN = "head.hidden.weight"
_CONSTANT_CURVE = 4.0  # the first input of ``head.by_step``, which makes that column a bias
_NEVER_CHOSEN = -20.0  # a logit whose share of the softmax lies far below float32 rounding


def to_format_3(weights: Arrays, n_covariates: int) -> None:
    """The 19 new baselines, 6 lags and 10 statistics get weights of 0."""
    for name in weights.keys() & _OUTPUTS:
        weights[name] = np.insert(weights[name], [22] * 19, 0, axis=0)
    _add_inputs(weights, ["prior.embed.weight", "prior.linear"], 6)
    _add_inputs(weights, [_HIDDEN], 19)
    if _HIDDEN in weights:
        n_outputs, width = weights["head.mixed.weight"].shape
        weights["head.setting.weight"] = np.zeros((width, 10), np.float32)
        weights["head.known.weight"] = np.zeros((width, 13 + 2 * n_covariates), np.float32)
        weights["head.by_statistic.weight"] = np.zeros((n_outputs, 10), np.float32)


def to_format_5(weights: Arrays) -> None:
    """Drop inputs that never varied, and ignore new ones. The network computes what it did."""
    for old, new in (("by_trait", "by_statistic"), ("by_cue", "by_horizon")):  # before format 4
        if f"head.{old}.weight" in weights:
            weights[f"head.{new}.weight"] = weights.pop(f"head.{old}.weight")
    outputs, unused_inputs = np.r_[:25, 27:50], [40, 41]  # all but baselines 24 and 25
    if "head.by_horizon.weight" in weights:
        if not _reads_effects(weights):
            _add_fitted_inputs(weights)
        _drop_effect_size(weights)
        weights["head.by_noise"] = np.zeros(2, np.float32)
        # It loses baseline 26 too. A baseline that was always 0 is seasonal naive, so the three
        # logits move to the front, where they count for that.
        outputs, unused_inputs = np.r_[:25, 28:78, 102:105, 78:102, 105:147], [40, 41, 42]
    for name in weights.keys() & _OUTPUTS:
        weights[name] = weights[name][outputs]
    if _HIDDEN in weights:
        weights[_HIDDEN] = np.delete(weights[_HIDDEN], unused_inputs, axis=1)


def convert_file(about: dict[str, Any], arrays: Arrays) -> None:
    """Convert the description and the arrays of a weights file, which has formats of its own."""
    if about["format"] < 2:
        about["stages"] = about.pop("legs")
    if about["format"] < 3:
        about |= {"weighs_effects": _reads_effects(arrays), "inputs": asdict(FULL)}
        to_format_5(arrays)


def _reads_effects(weights: Arrays) -> bool:
    """Whether this is a pretrained head of 68 baselines, and not of the 60 that came before."""
    return len(weights.get("head.direct.weight", ())) == 147


def _add_fitted_inputs(weights: Arrays) -> None:
    """A head of 60 baselines ignores the further 8, and 6 statistics and 4 horizon features."""
    for name in _OUTPUTS:
        weights[name] = np.insert(weights[name], [61] * 8 + [130] * 8, 0, axis=0)
    weights["head.by_step.weight"][138:146, 0] = _NEVER_CHOSEN / _CONSTANT_CURVE
    weights[_HIDDEN] = np.insert(weights[_HIDDEN], [76] * 8, 0, axis=1)
    _add_inputs(weights, [_HIDDEN, "head.by_horizon.weight"], 4)
    _add_inputs(weights, _STATISTICS, 6)


def _drop_effect_size(weights: Arrays) -> None:
    """That statistic was a constant, so what it added to each layer goes into a bias."""
    column, constant, added = 27, np.float32(0.5 * np.log(0.05)), {}
    for name in weights.keys() & _STATISTICS:
        added[name] = constant * weights[name][:, column]
        weights[name] = np.delete(weights[name], column, axis=1)
    weights["head.hidden.bias"] = weights["head.hidden.bias"] + added["head.setting.weight"]
    weights["head.by_step.weight"] = by_step = weights["head.by_step.weight"].copy()
    by_step[:, 0] += added["head.by_statistic.weight"] / _CONSTANT_CURVE
    if "setting.weight" in added:  # DeltaProduct's; a weights file has a bias for each patch length
        for name in [name for name in weights if name.endswith("embed.steps.bias")]:
            weights[name] = weights[name] + added["setting.weight"]


def _add_inputs(weights: Arrays, layers: Iterable[str], n_inputs: int) -> None:
    for name in weights.keys() & layers:
        weights[name] = np.pad(weights[name], ((0, 0), (0, n_inputs)))
