"""The networks as pretraining holds them: one set of weights for every layout."""

from dataclasses import replace
from typing import Any, ClassVar, cast

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.func import functional_call

from skdelta.features.framing import Framing, ValueFraming
from skdelta.features.tokens.framing import TokenFraming
from skdelta.forecasters.delta_product import DeltaProductForecaster
from skdelta.forecasters.nonstationary import NonstationaryTransformerForecaster
from skdelta.forecasters.tpa_lstm import TPALSTMForecaster
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import own_parameters
from skdelta.networks.base import LEVELS, N_FEATURES, Layout, Network, ValueBatch
from skdelta.networks.decoding import Sampling
from skdelta.networks.diff_gpt import SPAN, DiffGPTNetwork
from skdelta.networks.head import QuantileHead
from skdelta.networks.pipeline import Pipeline, pretrained_pipeline
from skdelta.persistence.weights import (
    LONG,
    MOST_TOKENS,
    PATCH_LENGTHS,
    for_patch,
    is_by_patch,
    patch_length,
    resized,
)
from skdelta.pretraining.batches import SyntheticBatch, SyntheticBatches
from skdelta.pretraining.tasks import MAX_HORIZON
from skdelta.runtime import seeded

_PIPELINE = pretrained_pipeline("network", weighs_effects=True)
_LARGEST = Layout(MOST_TOKENS, MOST_TOKENS, 1, 1, 0, (), (), _PIPELINE)
_PINBALL_PER_WIDTH = 0.066  # of a normal's 80% interval
_NARROWEST = 0.03  # units
_LEFT_TO_FINE_TUNING = {"ar_length": 0}  # a weight for each step and lag fits no other window


class SharedNetwork(Network):
    settings: dict[str, Any]  # the forecaster's parameters that the weights are tied to
    pipeline: ClassVar[Pipeline] = _PIPELINE
    max_horizon: ClassVar[int] = MAX_HORIZON
    covariate_share: ClassVar[float] = 0.1

    def batches(self, batch_size: int) -> SyntheticBatches:
        return SyntheticBatches(
            self.pipeline, self.framing, batch_size, self.max_horizon, self.covariate_share
        )

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        return ValueFraming(layout, n_scored=16)

    def arrays(self) -> dict[str, Tensor]:
        """The weights themselves, named as in their file."""
        return dict(self.named_parameters())


class SharedHead(SharedNetwork):
    """The head that the quantile networks share, with nothing under it."""

    def __init__(self) -> None:
        super().__init__()
        self.settings, self.head = {}, QuantileHead(_LARGEST)
        with torch.no_grad():  # so a new network's features change nothing until it has trained
            self.head.hidden.weight[:, :N_FEATURES] = 0

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        return _relative_loss(self.quantiles(drawn), cast(ValueBatch, drawn.batch), self.training)

    def quantiles(self, drawn: SyntheticBatch) -> Tensor:
        """Covariates reach the weights as effects and baselines, so that any number serves."""
        batch = cast(ValueBatch, drawn.batch)
        batch = replace(batch, future_covariates=batch.future_covariates[..., :0])
        return self.head(self.features(batch, replace(drawn.layout, n_covariates=0)), batch)

    def features(self, batch: ValueBatch, layout: Layout) -> Tensor:
        return batch.error_variance.new_zeros(*batch.error_variance.shape, N_FEATURES)


class SharedQuantileNetwork(SharedHead):
    """It holds weights for the largest window, and lends a part of them to each batch's network."""

    forecaster: ClassVar[type]

    def __init__(self, **sizes: int) -> None:
        super().__init__()
        self.family: Family = self.forecaster._family  # type: ignore[attr-defined]
        self.own = own_parameters(self.forecaster())
        if unknown := sizes.keys() - self.own.keys():
            raise ValueError(f"This model has no {', '.join(unknown)}. Leave that out.")
        self.own |= sizes
        free = *self.family.adjustable, *_LEFT_TO_FINE_TUNING
        self.settings = {name: x for name, x in self.own.items() if name not in free}
        found = {k: x for k, x in self._weights(_LARGEST, 1).items() if not is_by_patch(k)}
        for key, length in [
            *zip(PATCH_LENGTHS, PATCH_LENGTHS, strict=True),
            (LONG, PATCH_LENGTHS[-1]),
        ]:
            by_patch = self._weights(_LARGEST, length).items()
            found |= {f"{key}/{name}": x for name, x in by_patch if is_by_patch(name)}
        self.names, self.weights = list(found), nn.ParameterList(found.values())

    def arrays(self) -> dict[str, Tensor]:
        head = dict(self.head.named_parameters("head"))
        return head | dict(zip(self.names, self.weights, strict=True))

    def features(self, batch: ValueBatch, layout: Layout) -> Tensor:
        length = patch_length(layout)
        with seeded(0):  # its own first weights are not used
            network = self._network(layout, length).train(self.training)
        held = for_patch(self.arrays(), length)
        lent = {k: resized(k, held[k], x.shape) for k, x in network.named_parameters()}
        return functional_call(network, lent, batch)

    def _network(self, layout: Layout, length: int) -> nn.Module:
        """Without its head."""
        changed = {k: x for k, x in _LEFT_TO_FINE_TUNING.items() if k in self.own}
        network = self.family.network(layout, self.own | changed | {"patch_length": length})
        del network.head
        return network

    def _weights(self, layout: Layout, length: int) -> dict[str, Tensor]:
        return dict(self._network(layout, length).named_parameters())


class SharedDeltaProduct(SharedQuantileNetwork):
    forecaster = DeltaProductForecaster


class SharedTPALSTM(SharedQuantileNetwork):
    forecaster = TPALSTMForecaster


class SharedNonstationary(SharedQuantileNetwork):
    forecaster = NonstationaryTransformerForecaster


class Together(SharedNetwork):
    """Several networks that learn from the same batches, which are then drawn once."""

    def __init__(self, members: dict[str, SharedNetwork]) -> None:
        super().__init__()
        self.members = nn.ModuleDict(members)

    def batches(self, batch_size: int) -> SyntheticBatches:
        return cast(SharedNetwork, next(iter(self.members.values()))).batches(batch_size)

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        return torch.stack([cast(Network, x).loss(drawn) for x in self.members.values()]).mean()


class SharedDiffGPT(SharedNetwork):
    pipeline = pretrained_pipeline("network", weighs_effects=False)
    max_horizon = 36  # each step is a token
    covariate_share = 0  # each covariate would need weights of its own

    def __init__(self, d_model: int = 32, n_layers: int = 2, n_heads: int = 2) -> None:
        super().__init__()
        tied = {"d_model": d_model, "n_layers": n_layers, "n_heads": n_heads, "vocab_size": 256}
        self.settings = tied | dict.fromkeys(["order", "sigma", "attention_span"])
        self.network = DiffGPTNetwork(
            replace(_LARGEST, context_length=1, prediction_length=1, pipeline=self.pipeline),
            dropout=0,
            sigma=0.5,
            attention_span=SPAN,
            gradient_checkpointing=False,
            **tied,
        )

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        order = int(layout.sp > 1 or rng.random() < 0.85)
        return TokenFraming(layout, 256, order, None, Sampling(1, 1, 1, 0))

    def arrays(self) -> dict[str, Tensor]:
        return dict(self.network.named_parameters())

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        self.network.set_layout(drawn.layout)
        # Not the context too: its bins were set with all of it in view.
        return self.network.mean_nll(cast(Any, drawn.batch), drawn.layout.prediction_length)


NETWORKS: dict[str, type[SharedNetwork]] = {
    "delta-product": SharedDeltaProduct,
    "tpa-lstm": SharedTPALSTM,
    "nonstationary": SharedNonstationary,
    "head": SharedHead,
    "diff-gpt": SharedDiffGPT,
}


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
