"""Weights whose names or inputs have changed since they were saved."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from skdelta.networks.base import LEVELS, N_FEATURES
from skdelta.networks.inputs import EXTENDED, Inputs

_RENAMED = {
    "head.by_trait.weight": "head.by_statistic.weight",
    "head.by_cue.weight": "head.by_horizon.weight",
}


def renamed(weights: dict[str, Any]) -> dict[str, Any]:
    return {_RENAMED.get(name, name): x for name, x in weights.items()}


def upgraded_file(about: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict, dict]:
    """A file of pretrained weights in the current format. Format 1 had one set of inputs."""
    if about["format"] > 1:
        return about, arrays
    added = {"stages": about["legs"], "inputs": asdict(EXTENDED)}
    return {name: x for name, x in about.items() if name != "legs"} | added, renamed(arrays)


def with_more_inputs(arrays: dict[str, Tensor], old: Inputs, new: Inputs) -> dict[str, Tensor]:
    """To pretrain on. The head gets zeros for the new baselines; other new inputs come last."""
    n_old, n_added, arrays = (
        len(old.baselines),
        len(new.baselines) - len(old.baselines),
        dict(arrays),
    )

    def widen(name: str, axis: int, *places: int) -> None:
        first, *others = arrays[name].tensor_split(places, axis)
        zeros = first.new_zeros([n_added if i == axis else n for i, n in enumerate(first.shape)])
        arrays[name] = torch.cat([first, *(x for part in others for x in (zeros, part))], axis)

    if n_added:
        widen("head.hidden.weight", 1, N_FEATURES + n_old)
        for layer in ("direct", "by_step", "by_statistic", "mixed", "by_horizon"):
            widen(f"head.{layer}.weight", 0, 1 + n_old, 1 + 2 * n_old + len(LEVELS))
    return arrays
