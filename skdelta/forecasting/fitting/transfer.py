"""Carry pretrained weights over to a network whose hyperparameters the user has changed.

Weights are matched by name. One that has the same shape is copied whole, and of one with another
shape the overlap is copied. New entries of a matrix start small, so that they disturb the rest
little. The network then learns to imitate the unchanged one (see ``distillation.py``).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from skdelta.forecasting.settings.family import Family, Settings
from skdelta.forecasting.settings.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.networks.base import Layout, Network
from skdelta.networks.distillation import HeadAlone
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.pipeline import Pipeline

_NEW_WEIGHT_SIZE = 0.3  # New weights start at this share of their size in a fit from scratch.
# This is the standard deviation of the first weights by which a head reads an untrained network.
_FEATURE_WEIGHT_STD = 0.003
_CAUSAL_KERNEL = "convolve.weight"  # Its first axis is time, so its last rows are the ones to keep.


class StartingWeights(Protocol):
    """Pretrained weights, loaded from a file, from which a fit starts."""

    @property
    def name(self) -> str:
        """The name that the estimator reports as ``weights_``."""

    @property
    def pipeline(self) -> Pipeline:
        """The preparation pipeline that the weights were trained with."""

    @property
    def is_head_alone(self) -> bool:
        """Whether only the head is pretrained, and not the network that feeds it."""

    def settings(self, layout: Layout) -> Settings:
        """Give the hyperparameters that the weights were trained with, for this layout."""

    def load_into(self, network: Network, settings: Settings) -> None:
        """Load the weights into a network that was built with these settings."""


def inherited_settings(
    start: StartingWeights, parameters: SharedParameters, layout: Layout
) -> Settings:
    """Give the pretrained value of each hyperparameter that the user has left at its default."""
    chosen = own_parameters(parameters)
    defaults = own_defaults(parameters)
    return {
        name: value
        for name, value in start.settings(layout).items()
        if are_equal(chosen[name], defaults[name])
    }


def start_from(
    start: StartingWeights,
    network: Network,
    parameters: SharedParameters,
    family: Family,
    layout: Layout,
    settings: Settings,
) -> Network | None:
    """Copy into the network, in place, every pretrained weight that fits it.

    Returns the frozen, unchanged network for it to imitate, or None if it is that network already.
    A network that reads several columns at once counts as changed, as the teacher reads only one.
    """
    if start.is_head_alone and parameters.max_steps == 0 and parameters.weights != "auto":
        start.load_into(network, settings)  # The user wants the forecast of that very file.
        return None
    if start.is_head_alone:
        return _start_under_head(start, network, layout, settings)

    shared = {name: settings[name] for name in family.shared_with_teacher}
    original = family.resolved(own_defaults(parameters) | start.settings(layout) | shared, layout)
    requested = family.resolved(settings, layout)
    if layout.n_columns == 1 and all(
        are_equal(requested[name], value) for name, value in original.items()
    ):
        start.load_into(network, settings)
        return None

    def load_frozen(settings: Settings) -> Network:
        built = family.network(replace(layout, n_columns=1), settings)
        start.load_into(built, settings)
        return built.eval().requires_grad_(False)

    # The teacher is imitated, and the donor supplies the weights.
    teacher = donor = load_frozen(original)
    if settings.get("patch_length") != original.get("patch_length"):
        # The file has weights for patches of each length, which fit better than the teacher's.
        donor = load_frozen(original | {"patch_length": settings["patch_length"]})
    _copy_what_fits(family.weights_for(network, donor), network)
    return teacher


def are_equal(first: Any, second: Any) -> bool:
    """Compare two values of a hyperparameter. A list such as [2, 2] equals the scalar 2."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second)
    if np.ndim(first) and np.ndim(second):
        return np.array_equal(first, second)
    return bool(np.all(np.asarray(first, dtype=object) == second))


@torch.no_grad()
def _start_under_head(
    start: StartingWeights, network: Network, layout: Layout, settings: Settings
) -> Network | None:
    """Load a pretrained head onto an untrained network, and return the head alone as the teacher.

    Its weights on the network's features are 0, so no gradient would reach the network. They are
    set to small random values. Returns None if there is no network under a quantile head.
    """
    start.load_into(network, settings)
    if not isinstance(network, QuantileNetwork) or isinstance(network, HeadAlone):
        return None
    teacher = HeadAlone(layout)
    start.load_into(teacher, settings)
    network.head.direct.weight.normal_(std=_FEATURE_WEIGHT_STD)
    return teacher.eval().requires_grad_(False)


@torch.no_grad()
def _copy_what_fits(weights: Mapping[str, Tensor], network: nn.Module) -> None:
    """Scale down the network's initial matrices, and overwrite what ``weights`` overlaps."""
    for name, parameter in network.named_parameters():
        if parameter.ndim > 1:  # A vector may be the scale of a norm, which must stay near 1.
            parameter.mul_(_NEW_WEIGHT_SIZE)
        weight = weights.get(name)
        if weight is None:
            continue
        overlap = [slice(min(sizes)) for sizes in zip(weight.shape, parameter.shape, strict=True)]
        if name.endswith(_CAUSAL_KERNEL):
            overlap[0] = slice(-overlap[0].stop, None)
        parameter[tuple(overlap)] = weight[tuple(overlap)]
