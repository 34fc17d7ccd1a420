"""This module holds the layers that several networks share.

The first are standard: RMSNorm, a SwiGLU MLP, dropout and scaled dot-product attention. The rest
are a network's two ends. ``PatchEmbedding`` turns a batch into one token for each patch of
consecutive steps. ``StepFeatures`` and ``HorizonFeatures`` turn tokens back into the features of
each future step, which the quantile head reads.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention, silu

from skdelta.kernels.norm import rms_norm, rms_normalize
from skdelta.networks.base import (
    N_FEATURES,
    Layout,
    ValueBatch,
)
from skdelta.networks.inputs import CALENDAR
from skdelta.runtime import HAS_BFLOAT16

# An input needs this many numbers to gain from bfloat16. With fewer, the casts cost what they save.
_BFLOAT16_FROM = 32_768


def bfloat16_autocast(is_training: bool, n_numbers: int) -> torch.autocast:
    """Return a context in which the CPU multiplies matrices in bfloat16, if that is quicker.

    It only does so in training, so forecasts are never rounded in this way.
    """
    is_quicker = is_training and HAS_BFLOAT16 and n_numbers >= _BFLOAT16_FROM
    return torch.autocast("cpu", torch.bfloat16, enabled=is_quicker)


def zeroed(layer: nn.Linear) -> nn.Linear:
    """Set a layer's weights and bias to zero, and return the layer."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def split_heads(x: Tensor, n_heads: int) -> Tensor:
    """Split the width of (B, T, M) among the attention heads, as (B, A, T, M / A)."""
    return x.unflatten(-1, (n_heads, -1)).transpose(-3, -2)


def merge_heads(x: Tensor) -> Tensor:
    """Join the attention heads of (B, A, T, M / A) into (B, T, M)."""
    return x.transpose(-3, -2).flatten(-2)


class RMSNorm(nn.Module):
    """A layer that divides each token by its root mean square, and applies a learnt scale."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return rms_norm(x, self.weight)


class GatedMLP(nn.Module):
    """A SwiGLU feed-forward layer, ``down(silu(gate(x)) * up(x))``.

    If ``limit`` is given, the two hidden activations are clamped to it before they are multiplied.
    """

    def __init__(self, width: int, hidden: int, limit: float | None = None) -> None:
        super().__init__()
        self.gate = nn.Linear(width, hidden, bias=False)
        self.up = nn.Linear(width, hidden, bias=False)
        self.down = nn.Linear(hidden, width, bias=False)
        self.limit = limit

    def forward(self, x: Tensor) -> Tensor:
        gate, up = self.gate(x), self.up(x)
        if self.limit is not None:
            gate = gate.clamp(max=self.limit)
            up = up.clamp(-self.limit, self.limit)
        return self.down(silu(gate) * up)


class Dropout(nn.Module):
    """Dropout whose mask follows from ``seed``, which the training loop sets at each step.

    torch's own dropout draws from the global generator. Threads share that generator, and a fit
    must not disturb the user's random numbers.
    """

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.seed = torch.zeros((), dtype=torch.int64)

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and self.rate):
            return x
        return x * torch.ops.skdelta.dropout_mask(x.detach(), self.seed, self.rate)


def _dropout_mask(like: Tensor, seed: Tensor, rate: float) -> Tensor:
    """Draw a mask that is 0 with probability ``rate``, and otherwise 1 / (1 - rate)."""
    generator = torch.Generator(like.device).manual_seed(int(seed))
    uniforms = like.new_empty(like.shape).uniform_(generator=generator)
    return uniforms.ge_(rate).div_(1 - rate)


# The mask is a custom operator, so that torch.compile need not trace the generator.
torch.library.define("skdelta::dropout_mask", "(Tensor like, Tensor seed, float rate) -> Tensor")
torch.library.impl("skdelta::dropout_mask", "default", _dropout_mask)
torch.library.register_fake("skdelta::dropout_mask", lambda like, *_: like.new_empty(like.shape))


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    dropout: Dropout | None = None,
    bias: Tensor | None = None,
    causal: bool = False,
    scale: float | None = None,
) -> Tensor:
    """Compute the attention softmax(scale QK' + bias) V on tensors of shape (B, A, T, K)."""
    if dropout is None or not (dropout.training and dropout.rate):
        return scaled_dot_product_attention(query, key, value, bias, is_causal=causal, scale=scale)
    # The fused kernel does not return its weights, so they are read by attending to the identity.
    identity = torch.eye(key.shape[2], device=key.device).expand(*key.shape[:2], -1, -1)
    weights = attend(query, key, identity, None, bias, causal, scale)
    return dropout(weights) @ value


class PatchEmbedding(nn.Module):
    """A layer that embeds each patch of consecutive steps as one token.

    The context's last patch ends at the origin, and the future's first patch starts there. The
    context's patches start ``stride`` steps apart, so they may overlap. The future's never do.
    """

    def __init__(
        self, layout: Layout, patch_length: int, width: int, stride: int | None = None
    ) -> None:
        super().__init__()
        self.patch_length = patch_length
        self.stride = stride or patch_length
        n_strides = max(math.ceil((layout.context_length - patch_length) / self.stride), 0)
        self.n_past = n_strides + 1  # The number of tokens for the context.
        self.n_future = math.ceil(layout.prediction_length / patch_length)
        # The window is padded with zeros at both ends to fill whole patches.
        n_before = n_strides * self.stride + patch_length - layout.context_length
        n_after = -layout.prediction_length % patch_length
        self.padding = 0, 0, n_before, n_after

        self.steps = nn.Linear(patch_length * layout.n_columns * len(layout.inputs.steps), width)
        self.future = nn.Parameter(0.5 * torch.randn(width))  # This marks the future's tokens.
        self.calendar = zeroed(nn.Linear(len(CALENDAR), width, bias=False))
        self.covariates = None
        if layout.n_covariates:
            self.covariates = nn.Linear(patch_length * 2 * layout.n_covariates, width, bias=False)

    def forward(self, batch: ValueBatch) -> tuple[Tensor, Tensor]:
        """Return the context's tokens (B, n_past, M) and the future's (B, n_future, M)."""
        tokens = self.steps(self._patches(batch.steps.flatten(2)).flatten(2))
        if self.covariates is not None:
            tokens = tokens + self.covariates(self._patches(batch.covariates).flatten(2))
        if batch.calendar is not None:
            tokens = tokens + self.calendar(self._patches(batch.calendar).mean(2))
        return tokens[:, : self.n_past], tokens[:, self.n_past :] + self.future

    def _patches(self, x: Tensor) -> Tensor:
        """Cut features (B, T, F) into patches (B, n_past + n_future, patch_length, F)."""
        x = pad(x, self.padding)
        size = self.patch_length
        if self.stride == size:
            return x.unflatten(1, (-1, size))
        past, future = x.tensor_split([-self.n_future * size], dim=1)
        past_patches = past.unfold(1, size, self.stride)
        future_patches = future.unfold(1, size, size)
        return torch.cat([past_patches, future_patches], dim=1).mT


class StepFeatures(nn.Linear):
    """A linear layer that maps each token to features for the ``n_steps`` steps of its patch."""

    def __init__(self, width: int, n_steps: int, n_columns: int) -> None:
        super().__init__(width, n_steps * n_columns * N_FEATURES)
        self.step_shape = n_columns, N_FEATURES

    def unpack(self, tokens: Tensor, horizon: int) -> Tensor:
        """Map the future's tokens (B, T, M) to features (B, H, D, E), without the padding."""
        return self(tokens).reshape(len(tokens), -1, *self.step_shape)[:, :horizon]


class HorizonFeatures(nn.Module):
    """A decoder for networks that sum up the past in one vector.

    It adds a linear map of that summary to each of the future's tokens, and applies an MLP.
    """

    def __init__(self, width: int, embed: PatchEmbedding, layout: Layout) -> None:
        super().__init__()
        d_model = len(embed.future)
        self.horizon = layout.prediction_length
        self.spread = nn.Linear(width, embed.n_future * d_model)
        self.mlp = GatedMLP(d_model, d_model)
        self.features = StepFeatures(d_model, embed.patch_length, layout.n_columns)

    def forward(self, summary: Tensor, future: Tensor) -> Tensor:
        """Map a summary (B, width) and the future's tokens (B, T, M) to features (B, H, D, E)."""
        tokens = future + self.spread(summary).view_as(future)
        tokens = tokens + self.mlp(rms_normalize(tokens))
        return self.features.unpack(rms_normalize(tokens), self.horizon)
