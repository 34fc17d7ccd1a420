"""The networks as pretraining holds them: one set of weights for every layout."""

from dataclasses import replace
from typing import Any, ClassVar, cast

import torch
from numpy.random import Generator
from torch import Tensor, nn

from skdelta.networks.base import LEVELS, N_FEATURES, Layout, Network, ValueBatch
from skdelta.networks.decoding import Sampling
from skdelta.networks.delta_product import DeltaProductNetwork
from skdelta.networks.diff_gpt import SPAN, DiffGPTNetwork
from skdelta.networks.head import QuantileHead
from skdelta.networks.layers import PatchEmbedding, StepFeatures
from skdelta.networks.recipes import PRETRAINED
from skdelta.persistence.weights import BY_PATCH, LONG, PATCH_LENGTHS, for_patch, patch_length
from skdelta.pretraining.batches import SyntheticBatch, SyntheticBatches
from skdelta.pretraining.tasks import MAX_HORIZON
from skdelta.tokens.framing import TokenFraming
from skdelta.windows.framing import Framing, ValueFraming

_ANY = Layout(1, 1, 1, 1, 0, (), (), PRETRAINED)
_PINBALL_PER_WIDTH = 0.066  # of a normal's 80% interval
_NARROWEST = 0.03  # units


class SharedNetwork(Network):
    settings: dict[str, Any]  # the forecaster's parameters that the weights are tied to
    max_horizon: ClassVar[int] = MAX_HORIZON
    covariate_share: ClassVar[float] = 0.1

    def batches(self, batch_size: int) -> SyntheticBatches:
        return SyntheticBatches(self.framing, batch_size, self.max_horizon, self.covariate_share)

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        return ValueFraming(layout, n_scored=24)

    def arrays(self) -> dict[str, Tensor]:
        """The weights themselves, named as in their file."""
        return dict(self.named_parameters())


class SharedHead(SharedNetwork):
    """The head that the other quantile networks share, with nothing under it."""

    def __init__(self) -> None:
        super().__init__()
        self.settings, self.head = {}, QuantileHead(_ANY)
        with torch.no_grad():  # so a new network's features change nothing until it has trained
            self.head.hidden.weight[:, :N_FEATURES] = 0

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        batch = _without_covariates(drawn)
        features = batch.reach.new_zeros(*batch.reach.shape, N_FEATURES)
        return _relative_loss(self.head(features, batch), batch, self.training)


class SharedDeltaProduct(SharedNetwork):
    def __init__(self, d_model: int = 64, n_layers: int = 2, n_heads: int = 4) -> None:
        super().__init__()
        tied: dict[str, Any] = {
            "d_model": d_model,
            "n_layers": n_layers,
            "n_heads": n_heads,
            "weaving": True,
            "n_householder": 2,
            "expand_v": 1.0,
            "conv_size": 4,
            "use_gate": True,
            "use_forget_gate": True,
            "allow_neg_eigval": True,
        }
        self.settings = tied | {"patch_length": None}
        self.network = DeltaProductNetwork(_ANY, patch_length=1, dropout=0, **tied)
        lengths = {str(n): n for n in PATCH_LENGTHS} | {LONG: PATCH_LENGTHS[-1]}
        self.ends = nn.ModuleDict({key: self._ends(_ANY, n) for key, n in lengths.items()})

    def arrays(self) -> dict[str, Tensor]:
        shared = {k: x for k, x in self.network.named_parameters() if k not in BY_PATCH}
        return shared | self._by_patch()

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        return _relative_loss(self.quantiles(drawn), _without_covariates(drawn), self.training)

    def quantiles(self, drawn: SyntheticBatch) -> Tensor:
        batch, length = _without_covariates(drawn), patch_length(drawn.layout)
        with torch.device("meta"):
            ends = self._ends(replace(drawn.layout, n_covariates=0), length)
        borrowed = for_patch(self._by_patch(), length) | {"embed.future": self.network.embed.future}
        for name, weights in borrowed.items():
            path, _, leaf = name.rpartition(".")
            delattr(owner := ends.get_submodule(path), leaf)
            setattr(owner, leaf, weights)
        return self.network.head(self.network.read(batch, ends.embed, ends.features), batch)

    def _ends(self, layout: Layout, length: int) -> Any:
        width = self.settings["d_model"]
        embed, features = PatchEmbedding(layout, length, width), StepFeatures(width, length, 1)
        return nn.ModuleDict({"embed": embed, "features": features})

    def _by_patch(self) -> dict[str, Tensor]:
        return {
            f"{k}/{x}": ends.get_parameter(x) for k, ends in self.ends.items() for x in BY_PATCH
        }


class SharedDiffGPT(SharedNetwork):
    max_horizon = 36  # each step is a token
    covariate_share = 0  # each covariate would need weights of its own

    def __init__(self, d_model: int = 32, n_layers: int = 2, n_heads: int = 2) -> None:
        super().__init__()
        tied = {"d_model": d_model, "n_layers": n_layers, "n_heads": n_heads, "vocab_size": 256}
        self.settings = tied | dict.fromkeys(["order", "sigma", "attention_span"])
        self.network = DiffGPTNetwork(
            _ANY, dropout=0, sigma=0.5, attention_span=SPAN, gradient_checkpointing=False, **tied
        )

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        order = int(layout.sp > 1 or rng.random() < 0.85)
        return TokenFraming(layout, 256, order, None, Sampling(1, 1, 1, 0))

    def arrays(self) -> dict[str, Tensor]:
        return dict(self.network.named_parameters())

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        self.network.lay_out(drawn.layout)
        # Not the context too: its bins were set with all of it in view.
        return self.network.mean_nll(cast(Any, drawn.batch), drawn.layout.prediction_length)


NETWORKS: dict[str, type[SharedNetwork]] = {
    "delta-product": SharedDeltaProduct,
    "head": SharedHead,
    "diff-gpt": SharedDiffGPT,
}


def _without_covariates(drawn: SyntheticBatch) -> ValueBatch:
    """They reach the weights as effects and baselines, so that any number of them serves."""
    batch = cast(ValueBatch, drawn.batch)
    return replace(batch, drivers=batch.drivers[..., :0])


def _relative_loss(quantiles: Tensor, batch: ValueBatch, is_training: bool) -> Tensor:
    """Each window's pinball loss against what its own intervals expect, so that all count alike.

    The widths depend on the past alone, so the best quantiles are still the true ones.
    """
    error, is_known = batch.target[..., None] - quantiles, batch.weight > 0
    pinball = (error * (quantiles.new_tensor(LEVELS) - (error < 0).float())).mean(dim=-1)
    widths = (quantiles[..., LEVELS.index(0.9)] - quantiles[..., LEVELS.index(0.1)]).detach()
    widths = widths.mean(dim=1, keepdim=True) + _NARROWEST
    if is_training:  # or the few windows with huge baselines would make most of the gradient
        widths = widths + 0.2 * batch.baselines.square().mean(dim=(1, 3)).sqrt()[:, None]
    # Or a few breaks, which nothing foretells, would rank the checkpoints.
    ratios = (pinball / (_PINBALL_PER_WIDTH * widths)).clamp(max=None if is_training else 30, min=0)
    return ((ratios + (widths / _NARROWEST).log()) * is_known).mean()
