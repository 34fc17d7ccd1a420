"""A file of pretrained weights: plain arrays in an ``.npz``, which runs no code when read."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor, nn

from skdelta.networks.base import MISSING, Layout
from skdelta.networks.inputs import FULL, Inputs
from skdelta.networks.pipeline import Pipeline, pretrained_pipeline
from skdelta.persistence.conversion.weights import convert_file

SHIPPED = Path(__file__).with_name("shipped")
PATCH_LENGTHS = 1, 2, 4, 7, 12, 24  # each has its own way in and out of the blocks
LONG = "long"  # one more serves their longest's multiples, by taking steps a few at a time
MOST_TOKENS = 48  # on each side of the origin, that have weights of their own
_INWARD = "embed.steps.weight"
# Weights with an axis for the past tokens, the latest last; and with one for the context's steps
_BY_PAST_TOKEN = {"attention.filters.weight": 1, "delta.mlp.4.weight": 0}
_BY_PAST_STEP = "log_tau.collapse.weight", "delta.collapse.weight"
_FORMAT = 3
_N_TOKENS = 24


@dataclass(frozen=True, eq=False)
class Weights:
    model: str
    settings: dict[str, Any]  # the forecaster's parameters that they are tied to
    stages: list[dict[str, Any]]  # the runs that made them, in order
    arrays: dict[str, Tensor]  # those of one patch length are named "length/name"
    weighs_effects: bool  # see ``Pipeline``

    @property
    def pipeline(self) -> Pipeline:
        """The one that they were trained with."""
        return pretrained_pipeline(
            "head" if self.model == "head" else "network", self.weighs_effects
        )

    def save(self, path: Path) -> None:
        about = {"format": _FORMAT, "model": self.model, "settings": self.settings}
        arrays: dict[str, Any] = {k: x.cpu().half().numpy() for k, x in self.arrays.items()}
        about |= {"stages": self.stages, "weighs_effects": self.weighs_effects}
        partial = path.with_name(f"{path.name}.partial")
        with partial.open("wb") as file:
            np.savez_compressed(file, about=json.dumps(about | {"inputs": asdict(FULL)}), **arrays)
        partial.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Weights":
        remedy = "Pass a file that `python -m skdelta.prior` wrote, or 'auto', or None."
        if not Path(path).is_file():
            raise ValueError(f"weights names {str(path)!r}, and there is no such file. {remedy}")
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                about = json.loads(str(saved["about"]))
                arrays = {k: saved[k].astype(np.float32) for k in saved if k != "about"}
            convert_file(about, arrays)
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            inputs = Inputs(**{kind: tuple(names) for kind, names in about.pop("inputs").items()})
            version, weights = about.pop("format"), cls(**about, arrays=tensors)
        except (BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} does not hold skdelta weights. {remedy}") from error
        if version > _FORMAT:
            raise ValueError(f"{path} is from a newer skdelta. Upgrade skdelta to use it.")
        if inputs != FULL:
            raise ValueError(f"{path} was trained on other inputs than skdelta gives. {remedy}")
        return weights

    @torch.no_grad()
    def give_to(self, network: nn.Module, patch_length: int | None) -> None:
        """What the weights know nothing of, such as a user's covariates, starts with no effect."""
        given = for_patch(self.arrays, patch_length)
        if self.model != "head":
            given["embed.covariates.weight"] = torch.zeros(0, 0)
        for name, parameter in network.named_parameters():
            if name in given:
                parameter.copy_(resized(name, given[name], parameter.shape))


@cache
def shipped(model: str) -> Weights:
    return Weights.load(SHIPPED / f"{model}.npz")


def patch_length(layout: Layout) -> int:
    """The one that pretraining uses for such a window. Lining up with the season counts."""
    wanted = (layout.context_length + layout.prediction_length) / _N_TOKENS
    longest = PATCH_LENGTHS[-1]

    def misfit(n: int) -> float:
        return abs(math.log(n / wanted)) + 0.3 * bool(layout.sp % n and n % layout.sp)

    return min([*PATCH_LENGTHS, *range(2 * longest, int(2 * wanted) + 1, longest)], key=misfit)


def is_by_patch(name: str) -> bool:
    """Whether a weight's shape depends on the patch length."""
    return name.startswith("embed.steps.") or name.split(".")[-2:-1] == ["features"]


def for_patch(arrays: Mapping[str, Tensor], length: int | None) -> dict[str, Tensor]:
    """The weights for one patch length, under the network's own names."""
    named = {name: x for name, x in arrays.items() if "/" not in name}
    if length is None:
        return named
    nearest = min(PATCH_LENGTHS, key=lambda n: abs(math.log(n / length)))
    key = f"{LONG if length > PATCH_LENGTHS[-1] else nearest}/"
    for name in (x.removeprefix(key) for x in arrays if x.startswith(key)):
        named[name] = weights = arrays[key + name]
        if length != nearest and name != "embed.steps.bias":
            # Each step takes the weights of the one at its place in the trained patch.
            axis = int(name == _INWARD)
            steps = torch.arange(length, device=weights.device) * nearest // length
            by_step = weights.unflatten(axis, (nearest, -1)).index_select(axis, steps)
            named[name] = by_step.flatten(axis, axis + 1) / (length / nearest if axis else 1)
    return named


def resized(name: str, weights: Tensor, shape: torch.Size) -> Tensor:
    """For another window, vocabulary or number of inputs: resampled, cut or filled with zeros."""
    if name in _BY_PAST_STEP:
        n_bins, n_steps = weights.shape[1], shape[1]
        bins = torch.arange(n_steps, device=weights.device) * n_bins // n_steps
        return weights[:, bins] * (n_bins / n_steps) ** 0.5
    if name == "tokens" and shape[0] != len(weights):
        # Any vocabulary spans the same range, so a token takes the embedding of the nearest bin.
        nearest = torch.arange(shape[0], device=weights.device) * (len(weights) / shape[0])
        bins = nearest.round().long().clamp(1, len(weights) - 1)
        bins[MISSING] = MISSING
        weights = weights[bins]
    margins: list[int] = []
    for axis in reversed(range(weights.ndim)):
        lacking = shape[axis] - weights.shape[axis]
        margins += (lacking, 0) if _BY_PAST_TOKEN.get(name) == axis else (0, lacking)
    if not weights.numel():
        return weights.new_zeros(shape)
    return nn.functional.pad(weights, margins) if any(margins) else weights
