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
from skdelta.persistence.weights import Weights, patch_length, shipped


@dataclass(frozen=True)
class StartingWeights:
    weights: Weights
    name: str

    def settings(self, layout: Layout) -> Settings:
        tied = self.weights.settings
        chosen = {"patch_length": patch_length(layout)} if "patch_length" in tied else {}
        return {name: x for name, x in tied.items() if x is not None} | chosen

    def give_to(self, network: Network, settings: Settings) -> None:
        self.weights.give_to(network, settings.get("patch_length"))


def choose_start(given: SharedParameters, family: Family, schema: Schema) -> StartingWeights | None:
    """Shipped weights serve only where they fit. A file sets what was left at its default."""
    asked, part, own = given.weights, family.pretrained_part, own_parameters(given)
    misfit = family.misfit(given, schema)
    if asked is None:
        return None
    if asked == "auto":
        if part is None:
            return None
        settings = shipped(part).settings
        if changed := sorted(_differing(own, settings)):
            misfit = "they need " + ", ".join(f"{x}={settings[x]!r}" for x in changed)
        if misfit:
            warnings.warn(
                f"The shipped weights are not used, because {misfit}. The network starts from "
                "scratch, which takes far more data. Pass weights=None if that is what you want.",
                stacklevel=2,
            )
            return None
        return StartingWeights(shipped(part), "shipped")
    weights = Weights.load(asked)
    given_own = _differing(own, own_defaults(given))
    if weights.model != part:
        misfit = f"they are for --model {weights.model}, and this forecaster takes {part or 'none'}"
    elif clashes := sorted(_differing(own, weights.settings) & given_own):
        misfit = "they need " + ", ".join(f"{x}={weights.settings[x]!r}" for x in clashes)
    if misfit:
        raise ValueError(
            f"The weights in {asked} do not fit: {misfit}. Change that, or set weights=None."
        )
    return StartingWeights(weights, os.fspath(asked))


def _differing(given: dict[str, Any], other: dict[str, Any]) -> set[str]:
    return {name for name, x in other.items() if not np.array_equal(given[name], x)}
