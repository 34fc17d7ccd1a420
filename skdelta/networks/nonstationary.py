"""This network is the Non-stationary Transformer (Liu et al. 2022), over patches of steps.

Standardising each window makes it easier to forecast, but removes its level and scale, which may
matter. De-stationary attention puts them back as two learnt factors:

    attention = softmax(scale * (tau * QK' + delta)) V

Two small MLPs, the projectors, compute tau and delta from the window before standardisation and
from its standard deviation and mean. The rest is an encoder-decoder transformer. The decoder reads
the last ``label_length`` steps of the context and then the future's tokens, in one pass.
"""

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

_MAX_LOG_TAU = 3.0  # The log of tau is softly capped at this size.


class Factors(NamedTuple):
    """The de-stationary factors of some windows. One that is None is left out of the attention."""

    tau: Tensor | None = None  # (B,) This multiplies the attention scores.
    delta: Tensor | None = None  # (B, keys) This is added to each key's score.


class AttentionSettings(NamedTuple):
    """The settings that all the attention layers share."""

    n_heads: int
    key_size: int
    value_size: int
    scale: float | None  # This multiplies the scores. None means 1 / sqrt(key_size).
    dropout: float  # The rate of dropout on the attention weights.


def destationary_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    factors: Factors,
    causal: bool = False,
    scale: float | None = None,
    dropout: Dropout | None = None,
) -> Tensor:
    """Compute softmax(scale (tau QK' + delta)) V on tensors of shape (B, A, T, K).

    The default scale is 1 / sqrt(K).
    """
    tau, delta = factors
    scale = scale or query.shape[-1] ** -0.5
    if tau is not None:
        query = query * tau[:, None, None, None]
    bias = None if delta is None else scale * delta[:, None, None]
    return attend(query, key, value, dropout, bias, causal, scale)


class Attention(nn.Module):
    """Multi-head de-stationary attention, followed by its residual connection and layer norm."""

    def __init__(
        self, d_model: int, heads: AttentionSettings, dropout: float, causal: bool = False
    ) -> None:
        super().__init__()
        self.heads = heads
        self.causal = causal
        self.query = nn.Linear(d_model, heads.n_heads * heads.key_size)
        self.key = nn.Linear(d_model, heads.n_heads * heads.key_size)
        self.value = nn.Linear(d_model, heads.n_heads * heads.value_size)
        self.output = nn.Linear(heads.n_heads * heads.value_size, d_model)
        self.weight_dropout = Dropout(heads.dropout)
        self.dropout = Dropout(dropout)
        self.norm = nn.LayerNorm(d_model)

    def forward(self, x: Tensor, encoded: Tensor, factors: Factors) -> Tensor:
        """Let the tokens ``x`` (B, T, M) attend to ``encoded``, which may be ``x`` itself."""
        value = split_heads(self.value(encoded), self.heads.n_heads)
        attended = self._attend(x, encoded, value, factors)
        return self.norm(x + self.dropout(self.output(merge_heads(attended))))

    def weights(self, x: Tensor, factors: Factors) -> Tensor:
        """Return the weights (B, A, T, T) with which the tokens attend to each other."""
        # With the identity matrix as its values, attention returns its own weights.
        identity = torch.eye(x.shape[1], device=x.device)
        return self._attend(x, x, identity.expand(len(x), self.heads.n_heads, -1, -1), factors)

    def _attend(self, x: Tensor, encoded: Tensor, value: Tensor, factors: Factors) -> Tensor:
        """Average ``value`` (B, A, keys, V) by the attention of ``x`` on ``encoded``."""
        query = split_heads(self.query(x), self.heads.n_heads)
        key = split_heads(self.key(encoded), self.heads.n_heads)
        return destationary_attention(
            query, key, value, factors, self.causal, self.heads.scale, self.weight_dropout
        )


class FeedForward(nn.Module):
    """A GELU MLP, followed by its residual connection and layer norm."""

    def __init__(self, d_model: int, dropout: float) -> None:
        super().__init__()
        self.up = nn.Linear(d_model, 2 * d_model)
        self.down = nn.Linear(2 * d_model, d_model)
        self.dropout = Dropout(dropout)
        self.norm = nn.LayerNorm(d_model)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x + self.dropout(self.down(gelu(self.up(x)))))


class EncoderLayer(nn.Module):
    """A layer of self-attention over the context, and an MLP."""

    def __init__(self, d_model: int, heads: AttentionSettings, dropout: float) -> None:
        super().__init__()
        self.attention = Attention(d_model, heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, factors: Factors) -> Tensor:
        return self.feed_forward(self.attention(x, x, factors))


class DecoderLayer(nn.Module):
    """A layer of causal self-attention (``own``), attention to the encoder, and an MLP."""

    def __init__(self, d_model: int, heads: AttentionSettings, dropout: float) -> None:
        super().__init__()
        self.own = Attention(d_model, heads, dropout, causal=True)
        self.cross = Attention(d_model, heads, dropout)
        self.feed_forward = FeedForward(d_model, dropout)

    def forward(self, x: Tensor, encoded: Tensor, factors: Factors) -> Tensor:
        # delta has one number for each of the encoder's tokens, so self-attention takes only tau.
        x = self.own(x, x, Factors(factors.tau))
        return self.feed_forward(self.cross(x, encoded, factors))


class Projector(nn.Module):
    """The network that computes one de-stationary factor from a window and one of its statistics.

    A circular convolution over the columns, three wide, reduces the steps to one number for each
    column. An MLP reads those and the statistic. Its output starts at zero, which gives ordinary
    attention.
    """

    def __init__(self, layout: Layout, width: int, n_outputs: int) -> None:
        super().__init__()
        self.collapse = nn.Linear(layout.context_length, 3, bias=False)
        # Without this gain, the convolution's many weights would change its output too quickly.
        self.gain = layout.context_length**-0.5
        self.mlp = nn.Sequential(
            nn.Linear(2 * layout.n_columns, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            zeroed(nn.Linear(width, n_outputs, bias=False)),
        )

    def forward(self, window: Tensor, statistic: Tensor) -> Tensor:
        """Map the context (B, L, D) and a statistic (B, 1, D) to a factor (B, n_outputs)."""
        left, centre, right = self.collapse(self.gain * window.mT).unbind(dim=-1)
        collapsed = left.roll(1, dims=1) + centre + right.roll(-1, dims=1)
        return self.mlp(torch.cat([collapsed, statistic[:, 0]], dim=1))


class NonstationaryNetwork(QuantileNetwork):
    """The encoder and decoder. ``NonstationaryTransformerForecaster`` documents the parameters."""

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
        # The decoder starts at this token.
        self.first_label = max(self.embed.n_past - math.ceil(label_length / patch_length), 0)
        key_size = key_size or d_model // n_heads
        value_size = value_size or d_model // n_heads
        heads = AttentionSettings(n_heads, key_size, value_size, attention_scale, attention_dropout)
        sizes = d_model, heads, dropout
        self.encoder = nn.ModuleList(EncoderLayer(*sizes) for _ in range(n_layers))
        self.decoder = nn.ModuleList(DecoderLayer(*sizes) for _ in range(n_decoder_layers))
        self.features = StepFeatures(d_model, patch_length, layout.n_columns)
        # Pretrained weights serve windows of any length, so they count positions from the origin.
        counts_from_origin = layout.pipeline.pretrained_part == "network"
        self.first_position = -self.embed.n_past if counts_from_origin else 0
        has_tau = destationary in (True, "tau")
        has_delta = destationary in (True, "delta")
        self.log_tau = Projector(layout, d_model, 1) if has_tau else None
        self.delta = Projector(layout, d_model, self.embed.n_past) if has_delta else None

    def factors(self, batch: ValueBatch) -> Factors:
        """Compute tau and delta from each window's context, with its standardisation undone."""
        standardised = batch.steps[:, : batch.context_length, :, 0]  # The first input is the value.
        window = standardised * batch.deviation + batch.mean
        tau = None
        if self.log_tau is not None:
            log_tau = self.log_tau(window, batch.deviation)[:, 0]
            tau = torch.exp(_MAX_LOG_TAU * torch.tanh(log_tau / _MAX_LOG_TAU))
        delta = None if self.delta is None else self.delta(window, batch.mean)
        return Factors(tau, delta)

    def attention_weights(self, batch: ValueBatch) -> Tensor:
        """Return the encoder's attention weights, as (B, layers, A, T, T)."""
        encoded = self._tokens(batch)[:, : self.embed.n_past]
        factors = self.factors(batch)
        by_layer = []
        for layer in self.encoder:
            by_layer.append(cast(EncoderLayer, layer).attention.weights(encoded, factors))
            encoded = layer(encoded, factors)
        return torch.stack(by_layer, dim=1)

    def _tokens(self, batch: ValueBatch) -> Tensor:
        """Embed the patches of the context and the future with their positions, as (B, T, M)."""
        tokens = torch.cat(self.embed(batch), dim=1)
        positions = self.first_position + torch.arange(tokens.shape[1], device=tokens.device)
        return tokens + _sinusoids(positions, tokens.shape[2])

    def forward(self, batch: ValueBatch) -> Tensor:
        """Return the features (B, H, D, E) of each future step."""
        tokens = self._tokens(batch)
        factors = self.factors(batch)
        encoded = tokens[:, : self.embed.n_past]
        decoded = tokens[:, self.first_label :]
        for layer in self.encoder:
            encoded = layer(encoded, factors)
        for layer in self.decoder:
            decoded = layer(decoded, encoded, factors)
        return self.features.unpack(decoded[:, -self.embed.n_future :], batch.horizon)


def _sinusoids(positions: Tensor, width: int) -> Tensor:
    """Return the sinusoidal encoding (T, width) of positions (T,). Sines and cosines alternate."""
    feature = torch.arange(width, device=positions.device)
    angles = positions[:, None] * 1e4 ** -(feature // 2 * 2 / width)
    return torch.sin(angles + feature % 2 * math.pi / 2)
