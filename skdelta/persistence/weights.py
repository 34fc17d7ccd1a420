"""Read and write files of pretrained weights, and fit those weights to a user's network.

A file is an ``.npz`` of float16 arrays and one JSON description, so reading it runs no code.

One file serves windows of any shape. A network reads its window in patches of several steps, and
the layers into and out of the patches depend on the patch length. The file has those layers for
each of several lengths, and one copy of all the others. ``for_patch`` picks one length, and
``resized`` adapts any weight whose shape still differs from the network's.
"""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor, nn

from skdelta.features.names import FULL
from skdelta.features.pipelines import pretrained_pipeline
from skdelta.networks.base import MISSING_TOKEN, Layout
from skdelta.networks.inputs import Inputs
from skdelta.networks.pipeline import Pipeline
from skdelta.persistence.conversion.weights import convert_file

SHIPPED = Path(__file__).with_name("shipped")
PATCH_LENGTHS = 1, 2, 4, 7, 12, 24  # Each of these has its own input and output layers.
# One more set of layers, under this name, serves multiples of the longest of those lengths. It
# treats several neighbouring steps as one.
LONG = "long"
MAX_TOKENS = 48  # This many tokens on each side of the origin have weights of their own.

_FORMAT = 3  # Weights files are versioned separately from saved estimators.
_TARGET_N_TOKENS = 24  # The patch length is chosen to give a window about this many tokens.
# This is the cost of a patch that does not line up with the season, as a log ratio of lengths.
_MISALIGNMENT_PENALTY = 0.3

_PATCH_INPUT_WEIGHT = "embed.steps.weight"
# These weights have an axis over the past tokens, with the latest last. The value is that axis.
_PAST_TOKEN_AXIS = {"attention.filters.weight": 1, "delta.mlp.4.weight": 0}
# Axis 1 of these weights runs over the steps of the context.
_BY_PAST_STEP = "log_tau.collapse.weight", "delta.collapse.weight"


@dataclass(frozen=True, eq=False)
class Weights:
    """The contents of a weights file."""

    model: str  # The kind of network, such as "delta-product", or "head" for the head alone.
    settings: dict[str, Any]  # The forecaster's parameters that the weights were trained with.
    stages: list[dict[str, Any]]  # The pretraining runs that made the weights, in order.
    arrays: dict[str, Tensor]  # The weights by name. Those of one patch length are "length/name".
    weighs_effects: bool  # This is the field of that name in ``Pipeline``.

    @property
    def pipeline(self) -> Pipeline:
        """Return the preparation of the data that these weights were trained with."""
        pretrained_part: Literal["head", "network"] = "head" if self.model == "head" else "network"
        return pretrained_pipeline(pretrained_part, self.weighs_effects)

    def save(self, path: Path) -> None:
        """Write the file under a temporary name and rename it, so a crash corrupts nothing."""
        about = {
            "format": _FORMAT,
            "model": self.model,
            "settings": self.settings,
            "stages": self.stages,
            "weighs_effects": self.weighs_effects,
            "inputs": asdict(FULL),
        }
        arrays: dict[str, Any] = {
            name: tensor.cpu().half().numpy() for name, tensor in self.arrays.items()
        }
        temporary_path = path.with_name(f"{path.name}.partial")
        with temporary_path.open("wb") as file:
            np.savez_compressed(file, about=json.dumps(about), **arrays)
        temporary_path.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Weights":
        """Read a file of this or an earlier format, with its arrays as float32 tensors."""
        remedy = "Pass a file that `python -m skdelta.prior` wrote, or 'auto', or None."
        if not Path(path).is_file():
            raise ValueError(f"weights names {str(path)!r}, and there is no such file. {remedy}")
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                about = json.loads(str(saved["about"]))
                arrays = {name: saved[name].astype(np.float32) for name in saved if name != "about"}
            convert_file(about, arrays)
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            inputs = Inputs(**{kind: tuple(names) for kind, names in about.pop("inputs").items()})
            version = about.pop("format")
            weights = cls(**about, arrays=tensors)
        except (BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} does not hold skdelta weights. {remedy}") from error
        if version > _FORMAT:
            raise ValueError(f"{path} is from a newer skdelta. Upgrade skdelta to use it.")
        if inputs != FULL:
            raise ValueError(f"{path} was trained on other inputs than skdelta gives. {remedy}")
        return weights

    @torch.no_grad()
    def load_into(self, network: nn.Module, patch_length: int | None) -> None:
        """Copy the weights into the network's parameters of the same names.

        Inputs that pretraining never had, such as a user's covariates, start with weights of 0.
        """
        pretrained = for_patch(self.arrays, patch_length)
        if self.model != "head":
            # ``resized`` fills this empty matrix with zeros, for any number of covariates.
            pretrained["embed.covariates.weight"] = torch.zeros(0, 0)
        for name, parameter in network.named_parameters():
            if name in pretrained:
                parameter.copy_(resized(name, pretrained[name], parameter.shape))


@cache
def shipped(model: str) -> Weights:
    """Return the weights that ship with the package for this kind of network."""
    return Weights.load(SHIPPED / f"{model}.npz")


def patch_length(layout: Layout) -> int:
    """Return the patch length that pretraining uses for a window of this shape.

    It is the length that is nearest, on a log scale, to giving the target number of tokens. One
    that divides the seasonal period, or is a multiple of it, is preferred.
    """
    ideal_length = (layout.context_length + layout.prediction_length) / _TARGET_N_TOKENS
    longest = PATCH_LENGTHS[-1]
    multiples_of_longest = range(2 * longest, int(2 * ideal_length) + 1, longest)

    def cost(length: int) -> float:
        is_aligned = layout.sp % length == 0 or length % layout.sp == 0
        penalty = 0.0 if is_aligned else _MISALIGNMENT_PENALTY
        return abs(math.log(length / ideal_length)) + penalty

    return min([*PATCH_LENGTHS, *multiples_of_longest], key=cost)


def is_by_patch(name: str) -> bool:
    """Tell whether the shape of the weight with this name depends on the patch length."""
    is_input_layer = name.startswith("embed.steps.")
    is_output_layer = name.split(".")[-2:-1] == ["features"]
    return is_input_layer or is_output_layer


def for_patch(arrays: Mapping[str, Tensor], length: int | None) -> dict[str, Tensor]:
    """Return the weights for one patch length, under the names that the network uses.

    A length that was not trained borrows the layers of the nearest one that was. With a length of
    None, only the weights that do not depend on it are returned.
    """
    selected = {name: weights for name, weights in arrays.items() if "/" not in name}
    if length is None:
        return selected
    trained_length = min(PATCH_LENGTHS, key=lambda n: abs(math.log(n / length)))
    prefix = f"{LONG if length > PATCH_LENGTHS[-1] else trained_length}/"
    for saved_name, weights in arrays.items():
        if not saved_name.startswith(prefix):
            continue
        name = saved_name.removeprefix(prefix)
        if length != trained_length and name != "embed.steps.bias":
            weights = _stretched(name, weights, trained_length, length)
        selected[name] = weights
    return selected


def _stretched(name: str, weights: Tensor, trained_length: int, length: int) -> Tensor:
    """Resample a patch layer to another patch length, by nearest neighbour.

    Each step takes the weights of the step at the same relative position in the trained patch.
    """
    is_input_layer = name == _PATCH_INPUT_WEIGHT
    step_axis = 1 if is_input_layer else 0
    source_steps = torch.arange(length, device=weights.device) * trained_length // length
    by_step = weights.unflatten(step_axis, (trained_length, -1))
    resampled = by_step.index_select(step_axis, source_steps).flatten(step_axis, step_axis + 1)
    if is_input_layer:  # It sums over the steps, so more steps need smaller weights.
        return resampled / (length / trained_length)
    return resampled


def resized(name: str, weights: Tensor, shape: torch.Size) -> Tensor:
    """Adapt a weight to the shape that another window, vocabulary or number of inputs needs.

    Weights over the steps of the context, and token embeddings, are resampled. Any other axis is
    cut, or padded with zeros.
    """
    if name in _BY_PAST_STEP:
        n_bins = weights.shape[1]
        n_steps = shape[1]
        bins = torch.arange(n_steps, device=weights.device) * n_bins // n_steps
        return weights[:, bins] * (n_bins / n_steps) ** 0.5
    if name == "tokens" and shape[0] != len(weights):
        # Any vocabulary spans the same range, so a token takes the embedding of the nearest bin.
        positions = torch.arange(shape[0], device=weights.device) * (len(weights) / shape[0])
        bins = positions.round().long().clamp(1, len(weights) - 1)
        bins[MISSING_TOKEN] = MISSING_TOKEN
        weights = weights[bins]

    # torch's pad takes a pair of margins for each axis, last axis first. A negative margin cuts.
    margins: list[int] = []
    for axis in reversed(range(weights.ndim)):
        n_missing = shape[axis] - weights.shape[axis]
        if _PAST_TOKEN_AXIS.get(name) == axis:
            margins += (n_missing, 0)  # The latest token must stay last.
        else:
            margins += (0, n_missing)
    if not weights.numel():
        return weights.new_zeros(shape)
    return nn.functional.pad(weights, margins) if any(margins) else weights
