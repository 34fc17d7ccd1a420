"""Which weights a fit starts from."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdelta.engine.family import Family, Settings
from skdelta.engine.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.pipeline import Pipeline
from skdelta.persistence.weights import Weights, patch_length, shipped


@dataclass(frozen=True)
class StartingWeights:
    weights: Weights
    name: str

    @property
    def pipeline(self) -> Pipeline:
        return self.weights.pipeline

    def settings(self, layout: Layout) -> Settings:
        tied = self.weights.settings
        chosen = {"patch_length": patch_length(layout)} if "patch_length" in tied else {}
        return {name: x for name, x in tied.items() if x is not None} | chosen

    def give_to(self, network: Network, settings: Settings) -> None:
        self.weights.give_to(network, settings.get("patch_length"))


def choose_start(given: SharedParameters, family: Family, schema: Schema) -> StartingWeights | None:
    """Shipped weights serve only where they fit. A file sets what was left at its default."""
    if given.weights is None or (given.weights == "auto" and not family.pretrained):
        return None
    misfit = family.misfit(given, schema)
    if given.weights == "auto":
        return _shipped(given, family, misfit)
    weights, own = Weights.load(given.weights), own_parameters(given)
    if weights.model not in family.pretrained:
        taken = " or ".join(family.pretrained) or "none"
        misfit = f"they are for --model {weights.model}, and this forecaster takes {taken}"
    elif clashes := _differing(own, weights.settings) & _differing(own, own_defaults(given)):
        misfit = _needs(weights, clashes)
    if misfit:
        raise ValueError(
            f"The weights in {given.weights} do not fit: {misfit}. "
            "Change that, or set weights=None."
        )
    return StartingWeights(weights, os.fspath(given.weights))


def _shipped(given: SharedParameters, family: Family, misfit: str | None) -> StartingWeights | None:
    """The family's first choice or, with a warning, what is left."""
    first, *others = family.pretrained
    changed = _differing(own_parameters(given), shipped(first).settings)
    if not (misfit or changed):
        return StartingWeights(shipped(first), "shipped")
    if others and not misfit:
        warnings.warn(
            f"Of the shipped weights only the head's are used, because for the network "
            f"{_needs(shipped(first), changed)}. It starts from scratch, and adds nothing to the "
            "head's forecast until it has trained.",
            stacklevel=2,
        )
        return StartingWeights(shipped(others[0]), "shipped")
    warnings.warn(
        f"The shipped weights are not used, because {misfit or _needs(shipped(first), changed)}. "
        "The network starts from scratch, which takes far more data. Pass weights=None if that is "
        "what you want.",
        stacklevel=2,
    )
    return None


def _needs(weights: Weights, names: set[str]) -> str:
    return "they need " + ", ".join(f"{x}={weights.settings[x]!r}" for x in sorted(names))


def _differing(given: dict[str, Any], other: dict[str, Any]) -> set[str]:
    return {name for name, x in other.items() if not np.array_equal(given[name], x)}
