"""Gated DeltaProduct (Siems et al. 2025) with TempoPFN's state weaving."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu, softplus

from skdelta.kernels import delta_product
from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    Dropout,
    GatedMLP,
    PatchEmbedding,
    RMSNorm,
    StepFeatures,
    rms_normalize,
)


class ShortConvolution(nn.Module):
    """A causal depthwise convolution over time, then SiLU."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, width).uniform_(-(size**-0.5), size**-0.5))

    def forward(self, x: Tensor) -> Tensor:
        size = len(self.weight)
        image = pad(x, (0, 0, size - 1, 0)).mT[:, :, None]  # channels last, as oneDNN likes
        mixed = torch.conv2d(image, self.weight.T[:, None, None], groups=x.shape[-1])
        return silu(mixed[:, :, 0].mT)


class GatedDeltaProduct(nn.Module):
    def __init__(
        self,
        d_model: int,
        n_heads: int,
        n_householder: int,
        expand_v: float,
        conv_size: int,
        use_gate: bool,
        use_forget_gate: bool,
        allow_neg_eigval: bool,
    ) -> None:
        super().__init__()
        key_size = d_model // n_heads
        value_size = max(round(key_size * expand_v), 1)
        self.writes = n_householder, n_heads
        self.sizes = [d_model, n_householder * d_model, n_householder * n_heads * value_size]
        self.max_beta = 2.0 if allow_neg_eigval else 1.0

        self.project = nn.Linear(d_model, sum(self.sizes), bias=False)
        self.convolve = ShortConvolution(sum(self.sizes), conv_size)
        self.beta = nn.Linear(d_model, n_householder * n_heads, bias=False)
        self.forget = ForgetGate(d_model, n_heads) if use_forget_gate else None
        self.gate = nn.Linear(d_model, n_heads * value_size, bias=False) if use_gate else None
        self.norm = RMSNorm(value_size)
        self.output = nn.Linear(n_heads * value_size, d_model, bias=False)

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """(B, T, M) and a state (B, A, K, V) to the same two."""
        query, key, value = self.convolve(self.project(x)).split(self.sizes, dim=-1)
        query = _unit(query.unflatten(-1, (self.writes[1], -1)))
        key = _unit(key.unflatten(-1, (*self.writes, -1)))
        value = value.unflatten(-1, (*self.writes, -1))
        beta = self.max_beta * self.beta(x).sigmoid().unflatten(-1, self.writes)
        log_gate = x.new_zeros(query.shape[:3]) if self.forget is None else self.forget(x)

        read, state = delta_product(query, key, value, beta, log_gate, state)
        read = self.norm(read).flatten(2)
        return self.output(read if self.gate is None else read * silu(self.gate(x))), state


def _unit(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-8)


class ForgetGate(nn.Module):
    """The log of how much of its state each head keeps. Heads start with varied memories."""

    def __init__(self, d_model: int, n_heads: int) -> None:
        super().__init__()
        self.project = nn.Linear(d_model, n_heads)
        self.log_rate = nn.Parameter(torch.zeros(n_heads))
        with torch.no_grad():
            self.project.bias.copy_(torch.linspace(math.log(0.01), math.log(0.5), n_heads))

    def forward(self, x: Tensor) -> Tensor:
        return -self.log_rate.exp() * softplus(self.project(x))


class Block(nn.Module):
    def __init__(self, mixer: GatedDeltaProduct, d_model: int, dropout: float) -> None:
        super().__init__()
        n_heads, value_size = mixer.writes[1], len(mixer.norm.weight)
        key_size = d_model // n_heads
        self.initial_state = nn.Parameter(torch.randn(n_heads, key_size, value_size) / key_size)
        self.mixer, self.mlp = mixer, GatedMLP(d_model, 2 * d_model)
        self.mixer_norm, self.mlp_norm = RMSNorm(d_model), RMSNorm(d_model)
        self.mixer_dropout, self.mlp_dropout = Dropout(dropout), Dropout(dropout)

    def forward(self, x: Tensor, woven: Tensor | None, n_wanted: int) -> tuple[Tensor, Tensor]:
        """The last ``n_wanted`` tokens, and the final state."""
        state = self.initial_state.expand(len(x), -1, -1, -1)
        mixed, state = self.mixer(self.mixer_norm(x), state if woven is None else state + woven)
        x = x[:, -n_wanted:] + self.mixer_dropout(mixed[:, -n_wanted:])
        return x + self.mlp_dropout(self.mlp(self.mlp_norm(x))), state


class DeltaProductNetwork(QuantileNetwork):
    """Reads the history and then a slot for each future patch, in one pass."""

    def __init__(
        self,
        layout: Layout,
        *,
        d_model: int,
        n_layers: int,
        n_heads: int,
        patch_length: int,
        dropout: float,
        weaving: bool,
        n_householder: int,
        expand_v: float,
        conv_size: int,
        use_gate: bool,
        use_forget_gate: bool,
        allow_neg_eigval: bool,
    ) -> None:
        super().__init__(layout)
        options = n_householder, expand_v, conv_size, use_gate, use_forget_gate, allow_neg_eigval
        self.weaving = weaving
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        self.blocks = nn.ModuleList(
            Block(GatedDeltaProduct(d_model, n_heads, *options), d_model, dropout)
            for _ in range(n_layers)
        )
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)

    def mix(self, tokens: Tensor, n_wanted: int) -> Tensor:
        """Run the blocks over (B, T, M), and return the last ``n_wanted`` tokens."""
        state = None
        for block in self.blocks:
            n_kept = n_wanted if block is self.blocks[-1] else tokens.shape[1]
            tokens, state = block(tokens, state if self.weaving else None, n_kept)
        return tokens

    def forward(self, batch: ValueBatch) -> Tensor:
        past, future = self.embed(batch)
        tokens = self.mix(torch.cat([past, future], dim=1), future.shape[1])
        return self.features.unpack(rms_normalize(tokens), batch.horizon)
