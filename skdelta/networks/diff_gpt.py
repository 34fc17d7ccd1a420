"""DiffGPT is a causal transformer that predicts the next token of a quantised series.

A token is the bin in which a difference of the series falls (see ``features.tokens``). Each time
step has N slots, one for each covariate and then one for each target column. A sequence lists the
slots step by step, so position p is slot p % N of step p // N. Each position holds one token and
predicts the next.

The transformer has rotary position embeddings, gated sliding-window attention and an output layer
that is tied to the embeddings. With seasonal framing, each position also reads the values at some
fixed lags, such as a season ago, and its logits start from a Student's t distribution that is
centred on a linear autoregression of those.

Token 0 marks a missing value and is never predicted, so there are V - 1 classes, and class c is
token c + 1. ``decoding`` draws sample paths from the network.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

from skdelta.kernels.norm import rms_normalize
from skdelta.networks.base import (
    MISSING_TOKEN,
    Batch,
    Layout,
    Network,
)
from skdelta.networks.inputs import CALENDAR, N_OTHER_PERIODS
from skdelta.networks.layers import (
    Dropout,
    GatedMLP,
    merge_heads,
    split_heads,
    zeroed,
)

DOMAIN = 12.0  # A window's bins cover this many of its typical changes on either side of zero.
DEFAULT_ATTENTION_SPAN = (
    24  # Attention reads this many steps of the context, unless the user sets another span.
)
_N_SEASON_LAGS = 7  # Each position reads the values at its phase in this many past seasons.
LOGIT_CAP = 15.0  # The transformer's logits are softly capped at this size.

# This is a function from queries, keys and values (B, A, T, K) to the attention's output.
Attend = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class TokenBatch(Batch):
    """Windows that have been quantised into tokens."""

    tokens: Tensor  # (B, T, N) The token in each slot of each step.
    # (B, T, D) Whether a target's token is a real difference, and so is in the loss.
    is_scored: Tensor
    calendar: Tensor | None  # (B, T, features) Cosines and sines of the calendar's cycles.


def rotary_cos_sin(positions: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    """Return the cosines and sines (T, K / 2) of the rotary embedding at positions (T,)."""
    half = head_size // 2
    rates = 1e4 ** -(torch.arange(half, device=positions.device) / max(half, 1))
    angles = positions[:, None] * rates
    return angles.cos(), angles.sin()


def rotate(x: Tensor, positions: Tensor) -> Tensor:
    """Apply the rotary position embedding to (B, A, T, K), by rotating pairs of features.

    If K is odd, the last feature stays as it is.
    """
    half = x.shape[-1] // 2
    cos, sin = rotary_cos_sin(positions, x.shape[-1])
    first, second, rest = x.split([half, half, x.shape[-1] % 2], dim=-1)
    return torch.cat([first * cos - second * sin, first * sin + second * cos, rest], dim=-1)


def attend_causally(query: Tensor, key: Tensor, value: Tensor, attention_window: int) -> Tensor:
    """Let each position attend to the latest ``attention_window`` ones, itself included."""
    length = query.shape[2]
    if length <= attention_window:
        return scaled_dot_product_attention(query, key, value, is_causal=True)
    band = query.new_ones(length, length, dtype=torch.bool).tril().triu(1 - attention_window)
    return scaled_dot_product_attention(query, key, value, band)


class GatedAttention(nn.Module):
    """Self-attention with normalised queries and keys, and a sigmoid gate on its output."""

    def __init__(self, d_model: int, n_heads: int) -> None:
        super().__init__()
        self.n_heads = n_heads
        self.query, self.key, self.value, self.gate, self.output = (
            nn.Linear(d_model, d_model, bias=False) for _ in range(5)
        )

    def forward(self, x: Tensor, positions: Tensor, attend: Attend) -> Tensor:
        """Mix tokens (B, T, M). The caller's ``attend`` applies the mask, and may hold a cache."""
        query = split_heads(self.query(x), self.n_heads)
        key = split_heads(self.key(x), self.n_heads)
        value = split_heads(self.value(x), self.n_heads)
        query = rotate(rms_normalize(query), positions)
        key = rotate(rms_normalize(key), positions)
        attended = merge_heads(attend(query, key, value))
        return self.output(attended * self.gate(x).sigmoid())


class AttentionResidual(nn.Module):
    """A residual connection that takes a softmax-weighted mean of earlier outputs."""

    def __init__(self, d_model: int) -> None:
        super().__init__()
        self.query = nn.Parameter(torch.zeros(d_model))

    def forward(self, sources: Sequence[Tensor]) -> Tensor:
        """Mix outputs (B, T, M) by how well each matches a learnt query, and normalise the mix."""
        if len(sources) == 1:
            return rms_normalize(sources[0])
        weights = torch.stack([rms_normalize(x) @ self.query for x in sources]).softmax(dim=0)
        mixed = weights[0, ..., None] * sources[0]
        for weight, source in zip(weights[1:], sources[1:], strict=True):
            mixed = mixed.addcmul(weight[..., None], source)
        return rms_normalize(mixed)


class Block(nn.Module):
    """A transformer block of attention and an MLP, each of which reads an attention residual."""

    def __init__(self, d_model: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        self.attention = GatedAttention(d_model, n_heads)
        self.mlp = GatedMLP(d_model, 2 * d_model, limit=7)
        self.attention_input = AttentionResidual(d_model)
        self.mlp_input = AttentionResidual(d_model)
        self.attention_dropout = Dropout(dropout)
        self.mlp_dropout = Dropout(dropout)

    def forward(self, earlier: Sequence[Tensor], positions: Tensor, attend: Attend) -> Tensor:
        """Return this block's output (B, T, M), given the embeddings and all earlier outputs."""
        attended = self.attention(self.attention_input(earlier), positions, attend)
        attended = self.attention_dropout(attended)
        return attended + self.mlp_dropout(self.mlp(self.mlp_input([*earlier, attended])))


class StudentTPrior(nn.Module):
    """A Student's t distribution over the bins, to which the transformer's logits are added.

    It starts as a seasonal random walk, and its centre is linear in the lagged values, so a few
    training steps on little data already give a sound model.
    """

    def __init__(self, d_model: int, n_slots: int, n_lags: int, bins: Tensor) -> None:
        super().__init__()
        self.embed = nn.Linear(n_lags, d_model, bias=False)  # It shows the lags to the transformer.
        self.linear = nn.Parameter(torch.zeros(n_slots, n_lags))  # These are the centre's weights.
        self.shape = zeroed(nn.Linear(d_model, 2))  # It gives a shift and the log of 1 / scale.
        # This scales the hidden state before it makes logits, so that these start at zero.
        self.trust = nn.Parameter(torch.zeros(d_model))
        self.bins: Tensor  # (V - 1,) The difference that each class stands for.
        self.register_buffer("bins", bins, persistent=False)

    def forward(self, hidden: Tensor, lagged: Tensor, slots: Tensor) -> Tensor:
        """Return unnormalised log densities (B, T, V - 1), with 5 degrees of freedom.

        ``hidden`` is (B, T, M), ``lagged`` is (B, T, lags), and ``slots`` (T,) gives each
        position's slot.
        """
        shift, log_sharpness = (0.25 * self.shape(hidden)).split(1, dim=-1)
        center = shift + (lagged * self.linear[slots]).sum(-1, keepdim=True)
        distance = (self.bins - center) * log_sharpness.clamp(-4, 4).exp()
        return -3 * torch.log1p(0.2 * distance.square())


class DiffGPTNetwork(Network):
    """The transformer over tokens. ``DiffGPTForecaster`` documents the parameters."""

    def __init__(
        self,
        layout: Layout,
        *,
        d_model: int,
        n_layers: int,
        n_heads: int,
        dropout: float,
        vocab_size: int,
        sigma: float,
        attention_span: int,
        gradient_checkpointing: bool,
    ) -> None:
        super().__init__()
        self.sigma = sigma  # The standard deviation of the label smoothing, in bins.
        self.gradient_checkpointing = gradient_checkpointing
        self.n_slots = layout.n_covariates + layout.n_columns
        self.zero_token = vocab_size // 2  # The token for a difference of zero.
        self.head_size = d_model // n_heads
        self.attention_span = attention_span

        self.tokens = nn.Parameter(0.05 * torch.randn(vocab_size, d_model))
        self.slots = nn.Parameter(0.05 * torch.randn(self.n_slots, d_model))
        self.calendar = zeroed(nn.Linear(len(CALENDAR), d_model, bias=False))
        self.blocks = nn.ModuleList(Block(d_model, n_heads, dropout) for _ in range(n_layers))
        self.output = AttentionResidual(d_model)

        self.lags: Tensor  # How many positions back each lagged value lies.
        self.register_buffer("lags", None, persistent=False)
        self.set_layout(layout)
        self.prior = None
        if layout.pipeline.seasonal_framing:
            bins = self.values_of(torch.arange(1, vocab_size))
            self.prior = StudentTPrior(d_model, self.n_slots, len(self.lags), bins)

    def set_layout(self, layout: Layout) -> None:
        """Adapt the network to a layout. No weight depends on the lengths or on the periods."""
        self.layout = layout
        span = min(self.attention_span, layout.context_length)
        # The transformer starts at this position. Earlier ones are read only as lagged values.
        self.first_position = (layout.context_length - span) * self.n_slots
        # A position attends to this many positions at most.
        self.attention_window = (span + layout.prediction_length) * self.n_slots
        self.lags = _lags(self.n_slots, layout).to(self.device)

    @property
    def n_predicted_steps(self) -> int:
        """Count the steps of a window that are predicted: all that are attended but the first."""
        return self.attention_window // self.n_slots - 1

    def values_of(self, tokens: Tensor) -> Tensor:
        """Return the difference that each token stands for, in typical changes, or 0 if missing."""
        is_observed = tokens != MISSING_TOKEN
        return (tokens - self.zero_token) * is_observed * (DOMAIN / self.zero_token)

    def inputs(self, batch: TokenBatch, stop: int) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """Return the first four arguments of ``forward``, for the positions before ``stop``."""
        tokens = batch.tokens.flatten(1)
        positions = torch.arange(self.first_position, stop, device=tokens.device)
        # A zero is put in front of the values, and lags from before the window's start read it.
        padded_values = pad(self.values_of(tokens), (1, 0))
        lag_positions = (positions[:, None] - self.lags + 1).clamp(min=0)
        lagged = padded_values[:, lag_positions]
        return tokens[:, positions], lagged, self.calendar_at(batch, positions), positions

    def calendar_at(self, batch: TokenBatch, positions: Tensor) -> Tensor | None:
        """Return the calendar (B, T, features) of the step that each position predicts."""
        return (
            None if batch.calendar is None else batch.calendar[:, (positions + 1) // self.n_slots]
        )

    def forward(
        self,
        tokens: Tensor,  # (B, T)
        lagged: Tensor,  # (B, T, lags)
        calendar: Tensor | None,
        positions: Tensor,  # (T,), or (1,) if the T tokens are paths at one position
        attends: Sequence[Attend] | None = None,
    ) -> Tensor:
        """Return the hidden state (B, T, M) at each position.

        The decoder passes ``attends``, one for each block, so that attention reads from its caches.
        """
        x = nn.functional.embedding(tokens, self.tokens) + self.slots[positions % self.n_slots]
        if calendar is not None:
            x = x + self.calendar(calendar)
        if self.prior is not None:
            x = x + self.prior.embed(lagged.asinh())
        outputs = [x]
        rotary_positions = positions - self.first_position
        if not attends:
            attends = [partial(attend_causally, attention_window=self.attention_window)] * len(
                self.blocks
            )
        for block, attend in zip(self.blocks, attends, strict=True):
            run: Callable[..., Tensor] = block
            if self.gradient_checkpointing and self.training:
                run = partial(checkpoint, block, use_reentrant=False, preserve_rng_state=False)
            outputs.append(run(tuple(outputs), rotary_positions, attend))
        return self.output(outputs)

    def logits(self, hidden: Tensor, lagged: Tensor, positions: Tensor) -> Tensor:
        """Return the logits (B, T, V - 1) of the next token, which is never the missing one."""
        scaled = hidden if self.prior is None else hidden * self.prior.trust
        logits = LOGIT_CAP * torch.tanh(scaled @ (self.tokens[1:].T / LOGIT_CAP))
        if self.prior is None:
            return logits
        return logits + self.prior(hidden, lagged, positions % self.n_slots)

    def teacher_forced_logits(self, batch: TokenBatch, n_steps: int) -> tuple[Tensor, Tensor]:
        """Predict each target of the last ``n_steps`` steps from the true tokens before it.

        This is teacher forcing. Return the logits (B, n_steps, D, V - 1) and the true classes (B,
        n_steps, D).
        """
        stop = batch.tokens.shape[1] * self.n_slots - 1  # The last token has nothing to predict.
        tokens, lagged, calendar, positions = self.inputs(batch, stop)
        hidden = self(tokens, lagged, calendar, positions)

        # Of the outputs that predict those steps, keep the ones that predict a target column.
        n_columns = self.layout.n_columns
        n_outputs = len(positions)
        wanted = torch.arange(
            n_outputs - n_steps * self.n_slots, n_outputs, device=positions.device
        )
        wanted = wanted.view(n_steps, -1)[:, -n_columns:].flatten()
        logits = self.logits(hidden[:, wanted], lagged[:, wanted], positions[wanted])
        truth = (batch.tokens[:, -n_steps:, -n_columns:] - 1).clamp(min=0)
        return logits.unflatten(1, (n_steps, n_columns)), truth

    def nll(self, batch: TokenBatch, n_steps: int, sigma: float = 0.0) -> Tensor:
        """Return the cross-entropy (B, n_steps, D) of each target in the last steps."""
        return soft_cross_entropy(*self.teacher_forced_logits(batch, n_steps), sigma)

    def loss(self, batch: TokenBatch) -> Tensor:
        """Return the mean cross-entropy of the horizon, and in training of the context too."""
        # The context is more to learn from, but it is not held out, so validation skips it.
        n_steps = self.n_predicted_steps if self.training else self.layout.prediction_length
        return self.mean_nll(batch, n_steps)

    def mean_nll(self, batch: TokenBatch, n_steps: int) -> Tensor:
        """Average the smoothed cross-entropy of the last steps, with 0 for unscored tokens."""
        return (self.nll(batch, n_steps, self.sigma) * batch.is_scored[:, -n_steps:]).mean()


def soft_cross_entropy(logits: Tensor, truth: Tensor, sigma: float) -> Tensor:
    """Return the cross-entropy of logits (..., classes) with Gaussian label smoothing.

    The target is a discrete Gaussian around the true class (...), with a standard deviation of
    ``sigma`` bins. A ``sigma`` of 0 gives the ordinary cross-entropy.
    """
    log_probabilities = logits.log_softmax(dim=-1)
    n_bins = logits.shape[-1]
    radius = min(int(6 * sigma), n_bins)  # Beyond this, the weights vanish in float32.
    offsets = torch.arange(-radius, radius + 1, device=truth.device)
    neighbours = truth[..., None] + offsets
    is_in_range = (neighbours >= 0) & (neighbours < n_bins)
    weights = torch.exp(-0.5 * (offsets / (sigma or 1)) ** 2) * is_in_range
    at_neighbours = log_probabilities.gather(-1, neighbours.clamp(0, n_bins - 1))
    return -(weights * at_neighbours).sum(-1) / weights.sum(-1)


def _lags(n_slots: int, layout: Layout) -> Tensor:
    """List how many positions back each lagged value lies.

    First come the latest positions. Then come this slot and the slot to be predicted, whole seasons
    or other periods ago.
    """
    seasons = layout.sp * n_slots * torch.arange(1, _N_SEASON_LAGS + 1)
    periods = [*layout.other_periods, *[layout.sp] * N_OTHER_PERIODS][:N_OTHER_PERIODS]
    others = n_slots * torch.tensor(periods)
    latest = torch.arange(min(4 * n_slots, 256))
    return torch.cat([latest, seasons, seasons - 1, others, others - 1, 2 * others - 1])
