"""Choose the weights that a fit starts from: the shipped ones, a user's file, or none."""

import os
import warnings
from dataclasses import dataclass, replace

from skdelta.forecasting.fitting.transfer import are_equal
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.forecasting.settings.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.pipeline import Pipeline
from skdelta.persistence.weights import Weights, patch_length, shipped

# The refiner was trained on the shipped head, which the shipped weights of these models share.
_REFINED_MODELS = "delta-product", "tpa-lstm", "nonstationary"


@dataclass(frozen=True)
class WeightsFromFile:
    """Pretrained weights, with what a fit must know in order to use them."""

    weights: Weights
    name: str  # This is "shipped" or the path of the file. Users see it as ``weights_``.
    pipeline: Pipeline  # It says how the data must be prepared for these weights.

    @property
    def is_head_alone(self) -> bool:
        """Tell whether only the forecast head is pretrained, and not the network under it."""
        return self.weights.model == "head"

    def settings(self, layout: Layout) -> Settings:
        """Return the settings of a network that takes these weights, for this shape of window."""
        required = self.weights.settings
        settings = {name: value for name, value in required.items() if value is not None}
        if "patch_length" in required:
            settings["patch_length"] = patch_length(layout)
        return settings

    def load_into(self, network: Network, settings: Settings) -> None:
        """Copy the weights into a network that was built with these settings."""
        self.weights.load_into(network, settings.get("patch_length"))
        if isinstance(network, QuantileNetwork) and network.refiner is not None:
            shipped("refiner").load_into(network, patch_length=None)


def choose_start(
    parameters: SharedParameters, family: Family, schema: Schema
) -> WeightsFromFile | None:
    """Return the weights that the ``weights`` parameter asks for, or None to start from scratch.

    If the weights cannot be used with the other parameters, that is an error for a file that the
    user named. For the shipped weights it is only a warning.
    """
    if parameters.weights is None or (parameters.weights == "auto" and not family.pretrained):
        return None
    mismatch = family.reason_against_pretrained(parameters, schema)
    if parameters.weights != "auto":
        weights = Weights.load(parameters.weights)
        name = os.fspath(parameters.weights)
        mismatch = _mismatch_of_file(weights, parameters, family) or mismatch
        if mismatch:
            raise ValueError(
                f"The weights in {name} do not fit: {mismatch}. Change that, or set weights=None."
            )
    elif mismatch:
        warnings.warn(
            f"The shipped weights are not used, because {mismatch}. The network starts from "
            "scratch, which takes far more data. Pass weights=None if that is what you want.",
            stacklevel=2,
        )
        return None
    else:
        weights = shipped(family.pretrained[0])
        name = "shipped"
    pipeline = weights.pipeline
    if family.must_mix_columns(parameters, schema):
        # A fully pretrained network reads one column at a time, so only its head can be used.
        pipeline = replace(pipeline, pretrained_part="head")
    elif parameters.weights == "auto" and weights.model in _REFINED_MODELS:
        # The fit drops the refiner again, if the series' steps or season do not suit it.
        pipeline = replace(pipeline, refines=True)
    return WeightsFromFile(weights, name, pipeline)


def _mismatch_of_file(weights: Weights, parameters: SharedParameters, family: Family) -> str | None:
    """Return the reason why a file's weights do not suit this forecaster, or None if they do.

    The file decides the parameters that are at their defaults. A parameter that the user has set to
    some other value than the file's is reported, since it may be a mistake.
    """
    if weights.model not in family.pretrained:
        accepted = " or ".join(family.pretrained) or "none"
        return f"they are for --model {weights.model}, and this forecaster takes {accepted}"
    user_values = own_parameters(parameters)
    defaults = own_defaults(parameters)
    needed = []
    for name, required in sorted(weights.settings.items()):
        if required is None:
            continue
        user_value = user_values[name]
        if not (are_equal(user_value, required) or are_equal(user_value, defaults[name])):
            needed.append(f"{name}={required!r}")
    return f"they need {', '.join(needed)}" if needed else None
