"""A file of pretrained weights: plain arrays in an ``.npz``, which runs no code when read."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor, nn

from skdelta.networks.base import Layout
from skdelta.networks.inputs import EXTENDED
from skdelta.persistence.legacy.weight_names import upgraded_file

SHIPPED = Path(__file__).with_name("shipped")
PATCH_LENGTHS = 1, 2, 4, 7, 12, 24  # each has its own way in and out of the blocks
LONG = "long"  # one more serves their longest's multiples, by taking steps a few at a time
BY_PATCH = "embed.steps.weight", "embed.steps.bias", "features.weight", "features.bias"
_FORMAT = 2
_N_TOKENS = 24


@dataclass(frozen=True, eq=False)
class Weights:
    model: str
    settings: dict[str, Any]  # the forecaster's parameters that they are tied to
    stages: list[dict[str, Any]]  # the runs that made them, in order
    arrays: dict[str, Tensor]  # those of one patch length are named "length/name"
    inputs: dict[str, Any] = field(default_factory=lambda: asdict(EXTENDED))  # trained with these

    def save(self, path: Path) -> None:
        about = {"format": _FORMAT, "model": self.model, "settings": self.settings}
        arrays: dict[str, Any] = {k: x.cpu().half().numpy() for k, x in self.arrays.items()}
        history = {"stages": self.stages, "inputs": self.inputs}
        partial = path.with_name(f"{path.name}.partial")
        with partial.open("wb") as file:
            np.savez_compressed(file, about=json.dumps(about | history), **arrays)
        partial.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Weights":
        remedy = "Pass a file that `python -m skdelta.prior` wrote, or 'auto', or None."
        if not Path(path).is_file():
            raise ValueError(f"weights names {str(path)!r}, and there is no such file. {remedy}")
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                about = json.loads(str(saved["about"]))
                arrays = {k: torch.tensor(saved[k]).float() for k in saved if k != "about"}
            about, arrays = upgraded_file(about, arrays)
            version, weights = about.pop("format"), cls(**about, arrays=arrays)
        except (BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} does not hold skdelta weights. {remedy}") from error
        if version > _FORMAT:
            raise ValueError(f"{path} is from a newer skdelta. Upgrade skdelta to use it.")
        if {kind: tuple(names) for kind, names in weights.inputs.items()} != asdict(EXTENDED):
            raise ValueError(f"{path} was trained on other inputs than skdelta gives. {remedy}")
        return weights

    @torch.no_grad()
    def give_to(self, network: nn.Module, patch_length: int | None) -> None:
        """What the weights know nothing of, such as a user's covariates, starts with no effect."""
        given = {name: x for name, x in self.arrays.items() if "/" not in name}
        if len(given) < len(self.arrays) and patch_length:
            given |= for_patch(self.arrays, patch_length)
            given["embed.covariates.weight"] = torch.zeros(0, 0)
        for name, parameter in network.named_parameters():
            if name in given:
                parameter.zero_()[tuple(map(slice, given[name].shape))] = given[name]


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


def for_patch(arrays: Mapping[str, Tensor], length: int) -> dict[str, Tensor]:
    """The weights that depend on the patch length, under the network's own names."""
    if length in PATCH_LENGTHS:
        return {name: arrays[f"{length}/{name}"] for name in BY_PATCH}
    inward, bias, *outward = (arrays[f"{LONG}/{name}"] for name in BY_PATCH)
    n_bins, n_each = PATCH_LENGTHS[-1], length // PATCH_LENGTHS[-1]

    def spread(x: Tensor, axis: int) -> Tensor:
        by_bin = x.unflatten(axis, (n_bins, -1))
        return by_bin.repeat_interleave(n_each, dim=axis).flatten(axis, axis + 1)

    found = spread(inward, 1) / n_each, bias, *(spread(x, 0) for x in outward)
    return dict(zip(BY_PATCH, found, strict=True))
