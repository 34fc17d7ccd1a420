"""Which weights a fit starts from."""

import os
import warnings
from dataclasses import dataclass, replace

from skdelta.forecasting.fitting.transfer import are_equal
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.forecasting.settings.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.pipeline import Pipeline
from skdelta.persistence.weights import Weights, patch_length, shipped


@dataclass(frozen=True)
class StartingWeights:
    weights: Weights
    name: str
    pipeline: Pipeline

    @property
    def is_head_alone(self) -> bool:
        return self.weights.model == "head"

    def settings(self, layout: Layout) -> Settings:
        tied = self.weights.settings
        chosen = {"patch_length": patch_length(layout)} if "patch_length" in tied else {}
        return {name: x for name, x in tied.items() if x is not None} | chosen

    def give_to(self, network: Network, settings: Settings) -> None:
        self.weights.give_to(network, settings.get("patch_length"))


def choose_start(given: SharedParameters, family: Family, schema: Schema) -> StartingWeights | None:
    """The shipped weights, the user's file, or None for a fit from scratch."""
    if given.weights is None or (given.weights == "auto" and not family.pretrained):
        return None
    misfit = family.misfit(given, schema)
    if given.weights != "auto":
        weights, name = Weights.load(given.weights), os.fspath(given.weights)
        if misfit := _misfit_of_file(weights, given, family) or misfit:
            raise ValueError(
                f"The weights in {name} do not fit: {misfit}. Change that, or set weights=None."
            )
    elif misfit:
        warnings.warn(
            f"The shipped weights are not used, because {misfit}. The network starts from scratch, "
            "which takes far more data. Pass weights=None if that is what you want.",
            stacklevel=2,
        )
        return None
    else:
        weights, name = shipped(family.pretrained[0]), "shipped"
    pipeline = weights.pipeline
    if family.must_mix_columns(given, schema):
        # A network that is pretrained throughout would be shown one column at a time.
        pipeline = replace(pipeline, pretrained_part="head")
    return StartingWeights(weights, name, pipeline)


def _misfit_of_file(weights: Weights, given: SharedParameters, family: Family) -> str | None:
    """A file sets the parameters that are at their defaults. Any other value may be a slip."""
    if weights.model not in family.pretrained:
        taken = " or ".join(family.pretrained) or "none"
        return f"they are for --model {weights.model}, and this forecaster takes {taken}"
    own, defaults = own_parameters(given), own_defaults(given)
    needed = [
        f"{name}={value!r}"
        for name, value in sorted(weights.settings.items())
        if not (value is None or any(are_equal(own[name], x) for x in (value, defaults[name])))
    ]
    return f"they need {', '.join(needed)}" if needed else None
