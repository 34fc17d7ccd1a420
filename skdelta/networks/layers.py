"""Layers that several networks share."""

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

_BFLOAT16_FROM = 32_768  # numbers in an input; with fewer, the casts cost what they save


def bfloat16_autocast(is_training: bool, n_numbers: int) -> torch.autocast:
    """Products in bfloat16, where that is quicker. Forecasts are never rounded so."""
    pays = is_training and HAS_BFLOAT16 and n_numbers >= _BFLOAT16_FROM
    return torch.autocast("cpu", torch.bfloat16, enabled=pays)


def zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def split_heads(x: Tensor, n_heads: int) -> Tensor:
    """(B, T, M) to (B, A, T, M / A)."""
    return x.unflatten(-1, (n_heads, -1)).transpose(-3, -2)


def merge_heads(x: Tensor) -> Tensor:
    return x.transpose(-3, -2).flatten(-2)


class RMSNorm(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return rms_norm(x, self.weight)


class GatedMLP(nn.Module):
    """SwiGLU, with its inputs clamped if a limit is given."""

    def __init__(self, width: int, hidden: int, limit: float | None = None) -> None:
        super().__init__()
        self.gate = nn.Linear(width, hidden, bias=False)
        self.up = nn.Linear(width, hidden, bias=False)
        self.down = nn.Linear(hidden, width, bias=False)
        self.limit = limit

    def forward(self, x: Tensor) -> Tensor:
        gate, up = self.gate(x), self.up(x)
        if self.limit is not None:
            gate, up = gate.clamp(max=self.limit), up.clamp(-self.limit, self.limit)
        return self.down(silu(gate) * up)


class Dropout(nn.Module):
    """Dropout whose mask follows from ``seed``, which the training loop sets at each step.

    torch's own draws from the global generator, which threads share and users own.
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
    generator = torch.Generator(like.device).manual_seed(int(seed))
    return like.new_empty(like.shape).uniform_(generator=generator).ge_(rate).div_(1 - rate)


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
    """softmax(scale QK' + bias) V on (B, A, T, K), fused unless the weights are to be dropped."""
    if dropout is None or not (dropout.training and dropout.rate):
        return scaled_dot_product_attention(query, key, value, bias, is_causal=causal, scale=scale)
    every_key = torch.eye(key.shape[2], device=key.device).expand(*key.shape[:2], -1, -1)
    return dropout(attend(query, key, every_key, None, bias, causal, scale)) @ value


class PatchEmbedding(nn.Module):
    """One token for each patch of steps. The context's last patch ends at the origin."""

    def __init__(
        self, layout: Layout, patch_length: int, width: int, stride: int | None = None
    ) -> None:
        super().__init__()
        self.patch_length, self.stride = patch_length, stride or patch_length
        self.n_past = max(math.ceil((layout.context_length - patch_length) / self.stride), 0) + 1
        self.n_future = math.ceil(layout.prediction_length / patch_length)
        before = (self.n_past - 1) * self.stride + patch_length - layout.context_length
        self.padding = 0, 0, before, -layout.prediction_length % patch_length

        self.steps = nn.Linear(patch_length * layout.n_columns * len(layout.inputs.steps), width)
        self.future = nn.Parameter(0.5 * torch.randn(width))
        self.calendar = zeroed(nn.Linear(len(CALENDAR), width, bias=False))
        self.covariates = None
        if layout.n_covariates:
            self.covariates = nn.Linear(patch_length * 2 * layout.n_covariates, width, bias=False)

    def forward(self, batch: ValueBatch) -> tuple[Tensor, Tensor]:
        """Tokens (B, T, M) for the context, and for the future."""
        tokens = self.steps(self._patches(batch.steps.flatten(2)).flatten(2))
        if self.covariates is not None:
            tokens = tokens + self.covariates(self._patches(batch.covariates).flatten(2))
        if batch.calendar is not None:
            tokens = tokens + self.calendar(self._patches(batch.calendar).mean(2))
        return tokens[:, : self.n_past], tokens[:, self.n_past :] + self.future

    def _patches(self, x: Tensor) -> Tensor:
        """(B, T, F) to (B, patches, patch_length, F)."""
        x, size = pad(x, self.padding), self.patch_length
        if self.stride == size:
            return x.unflatten(1, (-1, size))
        past, future = x.tensor_split([-self.n_future * size], dim=1)
        return torch.cat([past.unfold(1, size, self.stride), future.unfold(1, size, size)], 1).mT


class StepFeatures(nn.Linear):
    """Tokens (B, T, M), each covering ``n_steps``, to features (B, H, D, E)."""

    def __init__(self, width: int, n_steps: int, n_columns: int) -> None:
        super().__init__(width, n_steps * n_columns * N_FEATURES)
        self.step_shape = n_columns, N_FEATURES

    def unpack(self, tokens: Tensor, horizon: int) -> Tensor:
        return self(tokens).reshape(len(tokens), -1, *self.step_shape)[:, :horizon]


class HorizonFeatures(nn.Module):
    """One summary (B, width) of the past, and the future's tokens, to features (B, H, D, E)."""

    def __init__(self, width: int, embed: PatchEmbedding, layout: Layout) -> None:
        super().__init__()
        d_model, self.horizon = len(embed.future), layout.prediction_length
        self.spread = nn.Linear(width, embed.n_future * d_model)
        self.mlp = GatedMLP(d_model, d_model)
        self.features = StepFeatures(d_model, embed.patch_length, layout.n_columns)

    def forward(self, summary: Tensor, future: Tensor) -> Tensor:
        tokens = future + self.spread(summary).view_as(future)
        tokens = tokens + self.mlp(rms_normalize(tokens))
        return self.features.unpack(rms_normalize(tokens), self.horizon)
