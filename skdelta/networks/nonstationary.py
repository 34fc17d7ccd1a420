"""The Non-stationary Transformer (Liu et al. 2022)."""

import math
from typing import Literal, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.networks.layers import (
    Dropout,
    PatchEmbedding,
    StepFeatures,
    attend,
    merge_heads,
    split_heads,
    zeroed,
)

_MAX_LOG_TAU = 3.0


class Factors(NamedTuple):
    """What standardising took out of a window."""

    tau: Tensor | None = None  # (B,)
    delta: Tensor | None = None  # (B, keys)


class Heads(NamedTuple):
    """How every attention layer is set up."""

    n_heads: int
    key_size: int
    value_size: int
    scale: float | None
    dropout: float


def destationary_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    factors: Factors,
    causal: bool = False,
    scale: float | None = None,
    dropout: Dropout | None = None,
) -> Tensor:
    """softmax(scale (tau QK' + delta)) V, on (B, A, T, K). The usual scale is 1 / sqrt(K)."""
    (tau, delta), scale = factors, scale or query.shape[-1] ** -0.5
    query = query if tau is None else query * tau[:, None, None, None]
    bias = None if delta is None else scale * delta[:, None, None]
    return attend(query, key, value, dropout, bias, causal, scale)


class Attention(nn.Module):
    """With its residual connection and norm."""

    def __init__(self, d_model: int, heads: Heads, dropout: float, causal: bool = False) -> None:
        super().__init__()
        self.heads, self.causal = heads, causal
        self.query, self.key = (
            nn.Linear(d_model, heads.n_heads * heads.key_size) for _ in range(2)
        )
        self.value = nn.Linear(d_model, heads.n_heads * heads.value_size)
        self.output = nn.Linear(heads.n_heads * heads.value_size, d_model)
        self.weight_dropout = Dropout(heads.dropout)
        self.dropout, self.norm = Dropout(dropout), nn.LayerNorm(d_model)

    def forward(self, x: Tensor, encoded: Tensor, factors: Factors) -> Tensor:
        attended = self._mix(
            x, encoded, split_heads(self.value(encoded), self.heads.n_heads), factors
        )
        return self.norm(x + self.dropout(self.output(merge_heads(attended))))

    def weights(self, x: Tensor, factors: Factors) -> Tensor:
        """(B, A, T, T), of the tokens on each other."""
        every_key = torch.eye(x.shape[1], device=x.device).expand(
            len(x), self.heads.n_heads, -1, -1
        )
        return self._mix(x, x, every_key, factors)

    def _mix(self, x: Tensor, encoded: Tensor, value: Tensor, factors: Factors) -> Tensor:
        query, key = (
            split_heads(y, self.heads.n_heads) for y in (self.query(x), self.key(encoded))
        )
        options = self.causal, self.heads.scale, self.weight_dropout
        return destationary_attention(query, key, value, factors, *options)


class FeedForward(nn.Module):
    def __init__(self, d_model: int, dropout: float) -> None:
        super().__init__()
        self.up, self.down = nn.Linear(d_model, 2 * d_model), nn.Linear(2 * d_model, d_model)
        self.dropout, self.norm = Dropout(dropout), nn.LayerNorm(d_model)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x + self.dropout(self.down(gelu(self.up(x)))))


class EncoderLayer(nn.Module):
    def __init__(self, d_model: int, heads: Heads, dropout: float) -> None:
        super().__init__()
        self.attention = Attention(d_model, heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, factors: Factors) -> Tensor:
        return self.feed_forward(self.attention(x, x, factors))


class DecoderLayer(nn.Module):
    def __init__(self, d_model: int, heads: Heads, dropout: float) -> None:
        super().__init__()
        self.own = Attention(d_model, heads, dropout, causal=True)
        self.cross = Attention(d_model, heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, encoded: Tensor, factors: Factors) -> Tensor:
        x = self.own(x, x, Factors(factors.tau))
        return self.feed_forward(self.cross(x, encoded, factors))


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
        destationary: bool | Literal["tau", "delta"],
        attention_dropout: float = 0.0,
        attention_scale: float | None = None,
        key_size: int | None = None,
        value_size: int | None = None,
    ) -> None:
        super().__init__(layout)
        self.embed = PatchEmbedding(layout, patch_length, d_model)
        label_length = layout.context_length // 2 if label_length is None else label_length
        self.first_label = max(self.embed.n_past - math.ceil(label_length / patch_length), 0)
        key_size, value_size = (size or d_model // n_heads for size in (key_size, value_size))
        heads = Heads(n_heads, key_size, value_size, attention_scale, attention_dropout)
        sizes = d_model, heads, dropout
        self.encoder = nn.ModuleList(EncoderLayer(*sizes) for _ in range(n_layers))
        self.decoder = nn.ModuleList(DecoderLayer(*sizes) for _ in range(n_decoder_layers))
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)
        # Weights for windows of any length must know a token by its place from the origin.
        self.first_place = -self.embed.n_past * (layout.pipeline.pretrained_part == "network")
        has_tau, has_delta = (destationary in (True, name) for name in ("tau", "delta"))
        self.log_tau = Projector(layout, d_model, 1) if has_tau else None
        self.delta = Projector(layout, d_model, self.embed.n_past) if has_delta else None

    def factors(self, batch: ValueBatch) -> Factors:
        window = batch.steps[:, : batch.context_length, :, 0] * batch.deviation + batch.mean
        tau = None
        if self.log_tau is not None:
            log_tau = self.log_tau(window, batch.deviation)[:, 0]
            tau = torch.exp(_MAX_LOG_TAU * torch.tanh(log_tau / _MAX_LOG_TAU))
        return Factors(tau, None if self.delta is None else self.delta(window, batch.mean))

    def attention_weights(self, batch: ValueBatch) -> Tensor:
        """(B, layers, A, T, T) of the encoder."""
        encoded, factors, found = (
            self._tokens(batch)[:, : self.embed.n_past],
            self.factors(batch),
            [],
        )
        for layer in self.encoder:
            found.append(cast(EncoderLayer, layer).attention.weights(encoded, factors))
            encoded = layer(encoded, factors)
        return torch.stack(found, dim=1)

    def _tokens(self, batch: ValueBatch) -> Tensor:
        tokens = torch.cat(self.embed(batch), dim=1)
        places = self.first_place + torch.arange(tokens.shape[1], device=tokens.device)
        return tokens + _sinusoids(places, tokens.shape[2])

    def forward(self, batch: ValueBatch) -> Tensor:
        tokens, factors = self._tokens(batch), self.factors(batch)
        encoded, x = tokens[:, : self.embed.n_past], tokens[:, self.first_label :]
        for layer in self.encoder:
            encoded = layer(encoded, factors)
        for layer in self.decoder:
            x = layer(x, encoded, factors)
        return self.features.unpack(x[:, -self.embed.n_future :], batch.horizon)


def _sinusoids(places: Tensor, width: int) -> Tensor:
    feature = torch.arange(width, device=places.device)
    angles = places[:, None] * 1e4 ** -(feature // 2 * 2 / width)
    return torch.sin(angles + feature % 2 * math.pi / 2)
