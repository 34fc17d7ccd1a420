"""Bring the weights of earlier releases to today's names and inputs.

Sizes and positions are spelt out, since they belong to a format and must not follow the networks'.
The head's outputs are, in order: a shift, a blend weight for each baseline, a width and 8 gaps. A
pretrained head adds a logit for each baseline, and a gate.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.networks.inputs import FULL

Arrays = dict[str, ndarray]

_OUTPUT_LAYERS = [
    f"head.{name}.weight" for name in ("direct", "by_step", "by_statistic", "mixed", "by_horizon")
]
_STATISTICS_LAYERS = "head.setting.weight", "head.by_statistic.weight", "setting.weight"
_N_FEATURES = 16  # that the hidden layer reads before the baselines
_CONSTANT_CURVE = 4.0  # the first input of ``head.by_step``, which makes that column a bias
_NEVER_CHOSEN = -20.0  # a logit whose share of the softmax lies far below float32 rounding


def weights_for_format_3(weights: Arrays, n_covariates: int) -> Arrays:
    """The new baselines, lags and statistics get weights of 0."""
    weights, n_baselines, n_lags, n_statistics = dict(weights), 19, 6, 10
    for name in weights.keys() & _OUTPUT_LAYERS:
        weights[name] = np.insert(weights[name], [22] * n_baselines, 0, axis=0)
    for name in weights.keys() & {"prior.embed.weight", "prior.linear"}:
        weights[name] = _with_zero_columns(weights[name], n_lags)
    if (hidden := weights.get("head.hidden.weight")) is not None:
        shapes = {
            "head.setting.weight": (len(hidden), n_statistics),
            "head.known.weight": (len(hidden), 13 + 2 * n_covariates),
            "head.by_trait.weight": (len(weights["head.mixed.weight"]), n_statistics),
        }
        weights["head.hidden.weight"] = _with_zero_columns(hidden, n_baselines)
        weights |= {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    return weights


def weights_for_format_4(weights: Arrays) -> Arrays:
    new_names = {
        "head.by_trait.weight": "head.by_statistic.weight",
        "head.by_cue.weight": "head.by_horizon.weight",
    }
    return {new_names.get(name, name): array for name, array in weights.items()}


def weights_for_format_5(weights: Arrays) -> Arrays:
    """Without the inputs that never varied. The network computes what it did before."""
    if "head.direct.weight" not in weights:  # DiffGPT reads tokens alone
        return weights
    if "head.by_horizon.weight" not in weights:
        return _without_baselines(weights, [24, 25])
    if not _reads_effects(weights):
        weights = _with_fitted_inputs(weights)
    # A baseline that was always 0 is seasonal naive, so its logit now counts for that.
    unused, first_logit = [24, 25, 26], 78
    naive_logits = [first_logit + baseline for baseline in unused]
    weights = _without_effect_size(weights)
    for name in _OUTPUT_LAYERS:
        others = np.delete(weights[name], naive_logits, axis=0)
        weights[name] = np.insert(others, [first_logit] * 3, weights[name][naive_logits], axis=0)
    return _without_baselines(weights, unused)


def converted_file(about: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The description and the arrays of a weights file. These files have formats of their own."""
    if about["format"] < 2:
        about["stages"], arrays = about.pop("legs"), weights_for_format_4(arrays)
    if about["format"] < 3:
        about |= {"weighs_effects": _reads_effects(arrays), "inputs": asdict(FULL)}
        arrays = weights_for_format_5(arrays)
    return about, arrays


def _reads_effects(weights: Arrays) -> bool:
    """Whether this is a pretrained head of 68 baselines, and not of the 60 that came before."""
    return len(weights.get("head.direct.weight", ())) == 147


def _with_fitted_inputs(weights: Arrays) -> Arrays:
    """A head of 60 baselines ignores the further 8, and 6 statistics and 4 horizon features."""
    weights = dict(weights)
    for name in _OUTPUT_LAYERS:
        weights[name] = np.insert(weights[name], [61] * 8 + [130] * 8, 0, axis=0)
    weights["head.by_step.weight"][138:146, 0] = _NEVER_CHOSEN / _CONSTANT_CURVE
    weights["head.hidden.weight"] = np.insert(weights["head.hidden.weight"], [76] * 8, 0, axis=1)
    for name in ("head.hidden.weight", "head.by_horizon.weight"):
        weights[name] = _with_zero_columns(weights[name], 4)
    for name in weights.keys() & _STATISTICS_LAYERS:
        weights[name] = _with_zero_columns(weights[name], 6)
    return weights


def _without_effect_size(weights: Arrays) -> Arrays:
    """That statistic was a constant, so what it added to each layer goes into a bias."""
    weights, column, constant = dict(weights), 27, np.float32(0.5 * np.log(0.05))
    added = {}
    for name in weights.keys() & _STATISTICS_LAYERS:
        added[name] = constant * weights[name][:, column]
        weights[name] = np.delete(weights[name], column, axis=1)
    weights["head.hidden.bias"] = weights["head.hidden.bias"] + added["head.setting.weight"]
    weights["head.by_step.weight"] = by_step = weights["head.by_step.weight"].copy()
    by_step[:, 0] += added["head.by_statistic.weight"] / _CONSTANT_CURVE
    if "setting.weight" in added:  # DeltaProduct's; a weights file has a bias for each patch length
        for name in [name for name in weights if name.endswith("embed.steps.bias")]:
            weights[name] = weights[name] + added["setting.weight"]
    return weights


def _without_baselines(weights: Arrays, baselines: list[int]) -> Arrays:
    weights, positions = dict(weights), np.array(baselines)
    for name in weights.keys() & _OUTPUT_LAYERS:
        weights[name] = np.delete(weights[name], 1 + positions, axis=0)
    if (hidden := weights.get("head.hidden.weight")) is not None:
        weights["head.hidden.weight"] = np.delete(hidden, _N_FEATURES + positions, axis=1)
    return weights


def _with_zero_columns(matrix: ndarray, n_columns: int) -> ndarray:
    return np.pad(matrix, ((0, 0), (0, n_columns)))
