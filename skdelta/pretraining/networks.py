"""This module wraps each network so that one set of weights can train on every layout.

A forecaster's network is built for one layout, but in pretraining the layout changes with each
batch. So a ``SharedNetwork`` holds the weights for the largest window, with an embedding and a
read-out for each patch length. For each batch it builds a network of the right shape, and runs it
with the matching slices of those weights.
"""

from dataclasses import replace
from typing import Any, ClassVar, cast

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.func import functional_call

from skdelta.features.framing import Framing, ValueFraming
from skdelta.features.pipelines import pretrained_pipeline
from skdelta.features.tokens.framing import TokenFraming
from skdelta.forecasters.delta_product import DeltaProductForecaster
from skdelta.forecasters.nonstationary import NonstationaryTransformerForecaster
from skdelta.forecasters.tpa_lstm import TPALSTMForecaster
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import own_parameters
from skdelta.networks.base import LEVELS, N_FEATURES, Layout, Network, ValueBatch
from skdelta.networks.decoding import Sampling
from skdelta.networks.diff_gpt import DEFAULT_ATTENTION_SPAN, DiffGPTNetwork
from skdelta.networks.head import QuantileHead
from skdelta.networks.pipeline import Pipeline
from skdelta.persistence.weights import (
    LONG,
    MAX_TOKENS,
    PATCH_LENGTHS,
    for_patch,
    is_by_patch,
    patch_length,
    resized,
)
from skdelta.pretraining.batches import SyntheticBatch, SyntheticBatches
from skdelta.pretraining.tasks import MAX_HORIZON
from skdelta.runtime import seeded

PIPELINE = pretrained_pipeline("network", weighs_effects=True)
# With patches of one step, this layout has the most tokens that any window can have.
_LARGEST = Layout(
    context_length=MAX_TOKENS,
    prediction_length=MAX_TOKENS,
    sp=1,
    n_columns=1,
    n_covariates=0,
    past_covariates=(),
    calendar_cycles=(),
    pipeline=PIPELINE,
)
_PINBALL_PER_WIDTH = 0.066  # A normal's mean pinball loss over the width of its 80% interval.
_NARROWEST = 0.03  # This many units are added to each width, so that it is never 0.
# TPA-LSTM's autoregression is off, since a weight for each step and lag fits no other window.
_LEFT_TO_FINE_TUNING = {"ar_length": 0}


class SharedNetwork(Network):
    """A base class for the networks in pretraining, which also say what batches they need."""

    settings: dict[str, Any]  # The forecaster's parameters that the weights are tied to.
    pipeline: ClassVar[Pipeline] = PIPELINE
    max_horizon: ClassVar[int] = MAX_HORIZON
    covariate_share: ClassVar[float] = 0.1  # The share of the tasks that have covariates.

    def batches(self, batch_size: int, max_steps: int = 1) -> Any:
        """Return the source of this network's synthetic batches, for a run of ``max_steps``."""
        return SyntheticBatches(
            self.pipeline, self.framing, batch_size, self.max_horizon, self.covariate_share
        )

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        """Return the framing for one batch's layout."""
        return ValueFraming(layout, n_scored=16)

    def arrays(self) -> dict[str, Tensor]:
        """Return the weights themselves, not copies, under the names that their file uses."""
        return dict(self.named_parameters())


class SharedHead(SharedNetwork):
    """The head that the quantile networks share, with nothing under it."""

    def __init__(self) -> None:
        super().__init__()
        self.settings = {}
        self.head = QuantileHead(_LARGEST)
        # These start at zero, so that a new network's features change nothing until it has trained.
        with torch.no_grad():
            self.head.hidden.weight[:, :N_FEATURES] = 0

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        return _relative_loss(self.quantiles(drawn), cast(ValueBatch, drawn.batch), self.training)

    def quantiles(self, drawn: SyntheticBatch) -> Tensor:
        """Forecast the quantiles (B, W, D, Q) of a batch, as offsets in units.

        Covariates reach the weights only as effects and baselines, so that any number of them can
        be served.
        """
        batch = cast(ValueBatch, drawn.batch)
        batch = replace(batch, future_covariates=batch.future_covariates[..., :0])
        return self.head(self.features(batch, replace(drawn.layout, n_covariates=0)), batch)

    def features(self, batch: ValueBatch, layout: Layout) -> Tensor:
        """Return the features (B, H, D, E) that the head reads, which are zero with no network."""
        return batch.error_variance.new_zeros(*batch.error_variance.shape, N_FEATURES)


class SharedQuantileNetwork(SharedHead):
    """A network and its head. Each batch uses a part of the weights for the largest window."""

    forecaster: ClassVar[type]

    def __init__(self, **sizes: int) -> None:
        super().__init__()
        self.family: Family = self.forecaster._family  # type: ignore[attr-defined]
        self.model_parameters = own_parameters(self.forecaster())
        if unknown := sizes.keys() - self.model_parameters.keys():
            raise ValueError(f"This model has no {', '.join(unknown)}. Leave that out.")
        self.model_parameters |= sizes
        untied = *self.family.adjustable, *_LEFT_TO_FINE_TUNING
        self.settings = {
            name: value for name, value in self.model_parameters.items() if name not in untied
        }

        # Most weights serve every patch length. The others have a copy for each, and one more for
        # all the longer patches.
        weights = {
            name: weight
            for name, weight in self._new_weights(_LARGEST, 1).items()
            if not is_by_patch(name)
        }
        patch_lengths = [(str(length), length) for length in PATCH_LENGTHS]
        patch_lengths.append((str(LONG), PATCH_LENGTHS[-1]))
        for prefix, length in patch_lengths:
            for name, weight in self._new_weights(_LARGEST, length).items():
                if is_by_patch(name):
                    weights[f"{prefix}/{name}"] = weight
        self.names = list(weights)
        self.weights = nn.ParameterList(weights.values())

    def arrays(self) -> dict[str, Tensor]:
        head = dict(self.head.named_parameters("head"))
        return head | dict(zip(self.names, self.weights, strict=True))

    def features(self, batch: ValueBatch, layout: Layout) -> Tensor:
        """Build a network for this layout, and run it with the shared weights."""
        length = patch_length(layout)
        with seeded(0):  # Its own initial weights are not used, so their seed does not matter.
            network = self._network(layout, length).train(self.training)
        shared = for_patch(self.arrays(), length)
        fitted_to_shape = {
            name: resized(name, shared[name], weight.shape)
            for name, weight in network.named_parameters()
        }
        return functional_call(network, fitted_to_shape, batch)

    def _network(self, layout: Layout, length: int) -> nn.Module:
        """Build the network for a layout and a patch length, without its head."""
        changed = {
            name: value
            for name, value in _LEFT_TO_FINE_TUNING.items()
            if name in self.model_parameters
        }
        network = self.family.network(
            layout, self.model_parameters | changed | {"patch_length": length}
        )
        del network.head
        return network

    def _new_weights(self, layout: Layout, length: int) -> dict[str, Tensor]:
        """Draw the initial weights of the network for a layout and a patch length."""
        return dict(self._network(layout, length).named_parameters())


class SharedDeltaProduct(SharedQuantileNetwork):
    forecaster = DeltaProductForecaster


class SharedTPALSTM(SharedQuantileNetwork):
    forecaster = TPALSTMForecaster


class SharedNonstationary(SharedQuantileNetwork):
    forecaster = NonstationaryTransformerForecaster


class Together(SharedNetwork):
    """Several networks that learn from the same batches, so that each batch is drawn only once."""

    def __init__(self, members: dict[str, SharedNetwork]) -> None:
        super().__init__()
        self.members = nn.ModuleDict(members)

    def batches(self, batch_size: int, max_steps: int = 1) -> Any:
        first_member = cast(SharedNetwork, next(iter(self.members.values())))
        return first_member.batches(batch_size, max_steps)

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        return torch.stack(
            [cast(Network, member).loss(drawn) for member in self.members.values()]
        ).mean()


class SharedDiffGPT(SharedNetwork):
    """DiffGPT, none of whose weights depends on the layout."""

    pipeline = pretrained_pipeline("network", weighs_effects=False)
    max_horizon = 36  # Each step is a token, so long horizons are costly.
    covariate_share = 0  # Each covariate would need weights of its own.

    def __init__(self, d_model: int = 32, n_layers: int = 2, n_heads: int = 2) -> None:
        super().__init__()
        tied = {"d_model": d_model, "n_layers": n_layers, "n_heads": n_heads, "vocab_size": 256}
        self.settings = tied | dict.fromkeys(["order", "sigma", "attention_span"])
        self.network = DiffGPTNetwork(
            replace(_LARGEST, context_length=1, prediction_length=1, pipeline=self.pipeline),
            dropout=0,
            sigma=0.5,
            attention_span=DEFAULT_ATTENTION_SPAN,
            gradient_checkpointing=False,
            **tied,
        )

    @staticmethod
    def framing(layout: Layout, rng: Generator) -> Framing:
        """Return a framing of differences, or for some windows with no season, of levels."""
        order = int(layout.sp > 1 or rng.random() < 0.85)
        return TokenFraming(
            layout, 256, order, None, Sampling(n_samples=1, temperature=1, top_p=1, seed=0)
        )

    def arrays(self) -> dict[str, Tensor]:
        return dict(self.network.named_parameters())

    def loss(self, drawn: SyntheticBatch) -> Tensor:
        self.network.set_layout(drawn.layout)
        # Only the horizon is scored, since the bins were set with the whole context in view.
        return self.network.mean_nll(cast(Any, drawn.batch), drawn.layout.prediction_length)


def _relative_loss(quantiles: Tensor, batch: ValueBatch, is_training: bool) -> Tensor:
    """Return the pinball loss of quantiles (B, W, D, Q), relative to each window's own intervals.

    Each window's loss is divided by what its 80% width leads one to expect, so that all windows
    count alike. The widths depend on the past alone, so the best quantiles are still the true ones.
    The log of the width is added, so that wide intervals cannot lower the reported loss.
    """
    widths = mean_widths(quantiles)
    if is_training:
        # Without this, the few windows with huge baselines would make most of the gradient.
        widths = widths + 0.2 * batch.baselines.square().mean(dim=(1, 3)).sqrt()[:, None]
    # Validation caps the ratios, or a few unforeseeable breaks would decide the best checkpoint.
    largest_ratio = None if is_training else 30
    ratios = relative_pinball(quantiles, batch.target, widths).clamp(min=0, max=largest_ratio)
    is_known = batch.weight > 0
    return ((ratios + (widths / _NARROWEST).log()) * is_known).mean()


def mean_widths(quantiles: Tensor) -> Tensor:
    """Average the 80% widths of quantiles (B, W, ..., Q) over the steps, giving (B, 1, ...)."""
    widths = (quantiles[..., LEVELS.index(0.9)] - quantiles[..., LEVELS.index(0.1)]).detach()
    return widths.mean(dim=1, keepdim=True) + _NARROWEST


def relative_pinball(quantiles: Tensor, target: Tensor, widths: Tensor) -> Tensor:
    """Return each target's pinball loss over that of a calibrated normal with these 80% widths."""
    error = target[..., None] - quantiles
    pinball = (error * (quantiles.new_tensor(LEVELS) - (error < 0).float())).mean(dim=-1)
    return pinball / (_PINBALL_PER_WIDTH * widths)
