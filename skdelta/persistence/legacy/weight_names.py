"""Weights whose names have changed since they were saved."""

from dataclasses import asdict
from typing import Any

from skdelta.networks.inputs import EXTENDED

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
