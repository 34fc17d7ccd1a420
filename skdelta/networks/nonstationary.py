"""The Non-stationary Transformer (Liu et al. 2022)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, scaled_dot_product_attention

from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    Dropout,
    PatchEmbedding,
    StepFeatures,
    merge_heads,
    split_heads,
    zeroed,
)

_MAX_LOG_TAU = 3.0


class Factors(NamedTuple):
    """What standardising took out of a window."""

    tau: Tensor | None = None  # (B,)
    delta: Tensor | None = None  # (B, keys)


def destationary_attention(
    query: Tensor, key: Tensor, value: Tensor, factors: Factors, causal: bool = False
) -> Tensor:
    """softmax((tau QK' + delta) / sqrt(K)) V, on (B, A, T, K)."""
    tau, delta = factors
    query = query if tau is None else query * tau[:, None, None, None]
    bias = None if delta is None else delta[:, None, None] / math.sqrt(query.shape[-1])
    return scaled_dot_product_attention(query, key, value, bias, is_causal=causal)


class Attention(nn.Module):
    """With its residual connection and norm."""

    def __init__(self, d_model: int, n_heads: int, dropout: float, causal: bool = False) -> None:
        super().__init__()
        self.n_heads, self.causal = n_heads, causal
        self.query, self.key, self.value, self.output = (
            nn.Linear(d_model, d_model) for _ in range(4)
        )
        self.dropout, self.norm = Dropout(dropout), nn.LayerNorm(d_model)

    def forward(self, x: Tensor, memory: Tensor, factors: Factors) -> Tensor:
        parts = self.query(x), self.key(memory), self.value(memory)
        query, key, value = (split_heads(part, self.n_heads) for part in parts)
        attended = destationary_attention(query, key, value, factors, self.causal)
        return self.norm(x + self.dropout(self.output(merge_heads(attended))))


class FeedForward(nn.Module):
    def __init__(self, d_model: int, dropout: float) -> None:
        super().__init__()
        self.up, self.down = nn.Linear(d_model, 2 * d_model), nn.Linear(2 * d_model, d_model)
        self.dropout, self.norm = Dropout(dropout), nn.LayerNorm(d_model)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x + self.dropout(self.down(gelu(self.up(x)))))


class EncoderLayer(nn.Module):
    def __init__(self, d_model: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        self.attention = Attention(d_model, n_heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, factors: Factors) -> Tensor:
        return self.feed_forward(self.attention(x, x, factors))


class DecoderLayer(nn.Module):
    def __init__(self, d_model: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        self.own = Attention(d_model, n_heads, dropout, causal=True)
        self.cross = Attention(d_model, n_heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, memory: Tensor, factors: Factors) -> Tensor:
        x = self.own(x, x, Factors(factors.tau))
        return self.feed_forward(self.cross(x, memory, factors))


class Projector(nn.Module):
    """A convolution over the columns that collapses time, joined with a statistic; then an MLP."""

    def __init__(self, layout: Layout, width: int, n_outputs: int) -> None:
        super().__init__()
        self.collapse = nn.Linear(layout.context_length, 3, bias=False)
        self.gain = layout.context_length**-0.5  # or its many weights would outrun the others
        self.mlp = nn.Sequential(
            nn.Linear(2 * layout.n_columns, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            zeroed(nn.Linear(width, n_outputs, bias=False)),
        )

    def forward(self, window: Tensor, statistic: Tensor) -> Tensor:
        left, own, right = self.collapse(self.gain * window.mT).unbind(dim=-1)
        collapsed = left.roll(1, dims=1) + own + right.roll(-1, dims=1)
        return self.mlp(torch.cat([collapsed, statistic[:, 0]], dim=1))


class NonstationaryNetwork(QuantileNetwork):
    def __init__(
        self,
        layout: Layout,
        *,
        d_model: int,
        n_layers: int,
        n_decoder_layers: int,
        n_heads: int,
        patch_length: int,
        dropout: float,
        label_length: int | None,
        destationary: bool,
    ) -> None:
        super().__init__(layout)
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        label_length = layout.context_length // 2 if label_length is None else label_length
        self.first_label = max(self.embed.n_past - math.ceil(label_length / patch_length), 0)
        sizes = d_model, n_heads, dropout
        self.encoder = nn.ModuleList(EncoderLayer(*sizes) for _ in range(n_layers))
        self.decoder = nn.ModuleList(DecoderLayer(*sizes) for _ in range(n_decoder_layers))
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)
        self.destationary = destationary
        if destationary:
            self.log_tau = Projector(layout, d_model, 1)
            self.delta = Projector(layout, d_model, self.embed.n_past)

    def factors(self, batch: ValueBatch) -> Factors:
        if not self.destationary:
            return Factors()
        window = batch.steps[:, : batch.context_length, :, 0] * batch.deviation + batch.mean
        log_tau = self.log_tau(window, batch.deviation)[:, 0]
        tau = torch.exp(_MAX_LOG_TAU * torch.tanh(log_tau / _MAX_LOG_TAU))
        return Factors(tau, self.delta(window, batch.mean))

    def forward(self, batch: ValueBatch) -> Tensor:
        tokens, factors = torch.cat(self.embed(batch), dim=1), self.factors(batch)
        tokens = tokens + _sinusoids(tokens.shape[1], tokens.shape[2], tokens.device)
        memory, x = tokens[:, : self.embed.n_past], tokens[:, self.first_label :]
        for layer in self.encoder:
            memory = layer(memory, factors)
        for layer in self.decoder:
            x = layer(x, memory, factors)
        return self.features.unpack(x[:, -self.embed.n_future :], batch.horizon)


def _sinusoids(length: int, width: int, device: torch.device) -> Tensor:
    feature = torch.arange(width, device=device)
    angles = torch.arange(length, device=device)[:, None] * 1e4 ** -(feature // 2 * 2 / width)
    return torch.sin(angles + feature % 2 * math.pi / 2)
