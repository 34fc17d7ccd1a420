"""Gated DeltaProduct (Siems et al. 2025) with TempoPFN's state weaving."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from skdelta.kernels.mixer import mix
from skdelta.kernels.norm import rms_normalize
from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    Dropout,
    GatedMLP,
    PatchEmbedding,
    RMSNorm,
    StepFeatures,
    bfloat16_autocast,
)


class ShortConvolution(nn.Module):
    """The taps of a causal depthwise convolution over time, which the kernel applies."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(size, width).uniform_(-(size**-0.5), size**-0.5))


class NoConvolution(nn.Module):
    """One fixed tap of 1, with which the kernel passes each token on as it is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight: Tensor
        self.register_buffer("weight", torch.ones(1, width), persistent=False)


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
        use_short_conv: bool = True,
    ) -> None:
        super().__init__()
        key_size = d_model // n_heads
        value_size = max(round(key_size * expand_v), 1)
        self.writes = n_householder, n_heads
        width = d_model + n_householder * (d_model + n_heads * value_size)
        self.max_beta = 2.0 if allow_neg_eigval else 1.0

        self.project = nn.Linear(d_model, width, bias=False)
        self.convolve = (
            ShortConvolution(width, conv_size) if use_short_conv else NoConvolution(width)
        )
        self.beta = nn.Linear(d_model, n_householder * n_heads, bias=False)
        self.forget = ForgetGate(d_model, n_heads) if use_forget_gate else None
        self.gate = nn.Linear(d_model, n_heads * value_size, bias=False) if use_gate else None
        self.norm = RMSNorm(value_size)
        self.output = nn.Linear(n_heads * value_size, d_model, bias=False)

    def forward(self, x: Tensor, state: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """(B, T, M) and a state (B, A, K, V) to the same two, from the ``first`` token on."""
        beta = self.max_beta * self.beta(x).to(state.dtype).sigmoid().unflatten(-1, self.writes)
        log_gate = torch.zeros_like(beta[:, :, 0]) if self.forget is None else self.forget(x)
        read, state = mix(self.project(x), self.convolve.weight, beta, log_gate, state)
        read = self.norm(_from(first, read)).flatten(2)
        if self.gate is not None:
            read = read * silu(self.gate(_from(first, x)))
        return self.output(read), state


def _from(first: int, tokens: Tensor) -> Tensor:
    """Even a slice of everything costs a copy in the backward pass."""
    return tokens[:, first:] if first else tokens


class ForgetGate(nn.Module):
    """The log of how much of its state each head keeps. Heads start with varied decays."""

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

    def forward(self, x: Tensor, woven: Tensor | None, first: int) -> tuple[Tensor, Tensor]:
        """The tokens from the ``first`` on, and the final state."""
        state = self.initial_state.expand(len(x), -1, -1, -1)
        state = state if woven is None else state + woven
        mixed, state = self.mixer(self.mixer_norm(x), state, first)
        x = _from(first, x) + self.mixer_dropout(mixed)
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
        use_short_conv: bool = True,
    ) -> None:
        super().__init__(layout)
        options = n_householder, expand_v, conv_size, use_gate, use_forget_gate, allow_neg_eigval
        self.weaving = weaving
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        self.blocks = nn.ModuleList(
            Block(GatedDeltaProduct(d_model, n_heads, *options, use_short_conv), d_model, dropout)
            for _ in range(n_layers)
        )
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)
        self.setting = None
        if layout.pipeline.is_pretrained:
            self.setting = nn.Linear(len(layout.inputs.statistics), d_model, bias=False)

    def mix(self, tokens: Tensor, n_wanted: int) -> Tensor:
        """Run the blocks over (B, T, M), and return the last ``n_wanted`` tokens."""
        state = None
        for block in self.blocks:
            first = tokens.shape[1] - n_wanted if block is self.blocks[-1] else 0
            tokens, state = block(tokens, state if self.weaving else None, first)
        return tokens

    def forward(self, batch: ValueBatch) -> Tensor:
        embed = self.embed
        n_numbers = len(batch) * (embed.n_past + embed.n_future) * len(embed.future)
        with bfloat16_autocast(self.training, n_numbers):  # but for the state and the residuals
            tokens = torch.cat(embed(batch), dim=1)
            if self.setting is not None:
                tokens = tokens + self.setting(batch.statistics)
            tokens = self.mix(tokens, embed.n_future)
            unpacked = self.features.unpack(rms_normalize(tokens), batch.horizon)
        return unpacked.to(tokens.dtype)
