"""DiffGPT: a causal transformer over MASH tokens.

A step has N slots, its covariates and then its targets, and a sequence is its steps' slots in
order. Each position holds one token and predicts the next.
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
    MISSING,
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

DOMAIN = 12.0  # of a window's own bins, in typical changes
SPAN = 24  # steps of the context that attention reads, unless the user says
_SEASONS_RECALLED = 7
LOGIT_CAP = 15.0

# Queries, keys and values (B, A, T, K) to the attention's output
Attend = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class TokenBatch(Batch):
    tokens: Tensor  # (B, T, N)
    scored: Tensor  # (B, T, D) whether a target's token is a real difference
    calendar: Tensor | None  # (B, T, features)


def turns(positions: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    half = head_size // 2
    rates = 1e4 ** -(torch.arange(half, device=positions.device) / max(half, 1))
    angles = positions[:, None] * rates
    return angles.cos(), angles.sin()


def rotate(x: Tensor, positions: Tensor) -> Tensor:
    """Rotary positions, on pairs of features. An odd one out stays as it is."""
    half = x.shape[-1] // 2
    cos, sin = turns(positions, x.shape[-1])
    a, b, rest = x.split([half, half, x.shape[-1] % 2], dim=-1)
    return torch.cat([a * cos - b * sin, a * sin + b * cos, rest], dim=-1)


def attend_causally(query: Tensor, key: Tensor, value: Tensor, reach: int) -> Tensor:
    """Each position sees itself and those before, ``reach`` in all."""
    if (length := query.shape[2]) <= reach:
        return scaled_dot_product_attention(query, key, value, is_causal=True)
    band = query.new_ones(length, length, dtype=torch.bool).tril().triu(1 - reach)
    return scaled_dot_product_attention(query, key, value, band)


class GatedAttention(nn.Module):
    def __init__(self, d_model: int, n_heads: int) -> None:
        super().__init__()
        self.n_heads = n_heads
        self.query, self.key, self.value, self.gate, self.output = (
            nn.Linear(d_model, d_model, bias=False) for _ in range(5)
        )

    def forward(self, x: Tensor, positions: Tensor, attend: Attend) -> Tensor:
        query, key, value = (
            split_heads(f(x), self.n_heads) for f in (self.query, self.key, self.value)
        )
        query, key = (rotate(rms_normalize(y), positions) for y in (query, key))
        return self.output(merge_heads(attend(query, key, value)) * self.gate(x).sigmoid())


class AttentionResidual(nn.Module):
    """A softmax mix of earlier outputs, in place of their sum, and then a norm."""

    def __init__(self, d_model: int) -> None:
        super().__init__()
        self.query = nn.Parameter(torch.zeros(d_model))

    def forward(self, sources: Sequence[Tensor]) -> Tensor:
        if len(sources) == 1:
            return rms_normalize(sources[0])
        weights = torch.stack([rms_normalize(x) @ self.query for x in sources]).softmax(dim=0)
        mixed = weights[0, ..., None] * sources[0]
        for weight, source in zip(weights[1:], sources[1:], strict=True):
            mixed = mixed.addcmul(weight[..., None], source)
        return rms_normalize(mixed)


class Block(nn.Module):
    def __init__(self, d_model: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        self.attention, self.mlp = (
            GatedAttention(d_model, n_heads),
            GatedMLP(d_model, 2 * d_model, 7),
        )
        self.attention_input, self.mlp_input = (
            AttentionResidual(d_model),
            AttentionResidual(d_model),
        )
        self.attention_dropout, self.mlp_dropout = Dropout(dropout), Dropout(dropout)

    def forward(self, earlier: Sequence[Tensor], positions: Tensor, attend: Attend) -> Tensor:
        attended = self.attention(self.attention_input(earlier), positions, attend)
        running = self.attention_dropout(attended)
        return running + self.mlp_dropout(self.mlp(self.mlp_input([*earlier, running])))


class Prior(nn.Module):
    """A bell over the bins, which the tied logits then reshape.

    It starts as a seasonal random walk, and its centre is linear in the recalled values, so a
    few steps on little data already give a sound model.
    """

    def __init__(self, d_model: int, n_slots: int, n_recalled: int, bins: Tensor) -> None:
        super().__init__()
        self.embed = nn.Linear(n_recalled, d_model, bias=False)
        self.linear = nn.Parameter(torch.zeros(n_slots, n_recalled))
        self.shape = zeroed(nn.Linear(d_model, 2))
        self.trust = nn.Parameter(torch.zeros(d_model))
        self.bins: Tensor
        self.register_buffer("bins", bins, persistent=False)

    def forward(self, hidden: Tensor, recalled: Tensor, slots: Tensor) -> Tensor:
        shift, log_sharpness = (0.25 * self.shape(hidden)).split(1, dim=-1)
        center = shift + (recalled * self.linear[slots]).sum(-1, keepdim=True)
        distance = (self.bins - center) * log_sharpness.clamp(-4, 4).exp()
        return -3 * torch.log1p(0.2 * distance.square())  # Student's t, 5 degrees of freedom


class DiffGPTNetwork(Network):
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
        self.sigma, self.checkpoints = sigma, gradient_checkpointing
        self.n_slots, self.zero = layout.n_covariates + layout.n_columns, vocab_size // 2
        self.head_size, self.attention_span = d_model // n_heads, attention_span

        self.tokens = nn.Parameter(0.05 * torch.randn(vocab_size, d_model))
        self.slots = nn.Parameter(0.05 * torch.randn(self.n_slots, d_model))
        self.calendar = zeroed(nn.Linear(len(CALENDAR), d_model, bias=False))
        self.blocks = nn.ModuleList(Block(d_model, n_heads, dropout) for _ in range(n_layers))
        self.output = AttentionResidual(d_model)

        self.lags: Tensor  # how many positions back each recalled value lies
        self.register_buffer("lags", None, persistent=False)
        self.lay_out(layout)
        self.prior = None
        if layout.pipeline.seasonal_framing:
            bins = self.values_of(torch.arange(1, vocab_size))
            self.prior = Prior(d_model, self.n_slots, len(self.lags), bins)

    def lay_out(self, layout: Layout) -> None:
        """No weight depends on the lengths or the periods."""
        self.layout, span = layout, min(self.attention_span, layout.context_length)
        self.first = (layout.context_length - span) * self.n_slots  # where the sequence begins
        self.reach = (span + layout.prediction_length) * self.n_slots
        self.lags = _recall_lags(self.n_slots, layout).to(self.device)

    def values_of(self, tokens: Tensor) -> Tensor:
        return (tokens - self.zero) * (tokens != MISSING) * (DOMAIN / self.zero)

    def inputs(self, batch: TokenBatch, stop: int) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """For each position up to ``stop``: token, recalled values, calendar and place."""
        tokens = batch.tokens.flatten(1)
        places = torch.arange(self.first, stop, device=tokens.device)
        back = (places[:, None] - self.lags + 1).clamp(min=0)
        recalled = pad(self.values_of(tokens), (1, 0))[:, back]
        return tokens[:, places], recalled, self.calendar_at(batch, places), places

    def calendar_at(self, batch: TokenBatch, places: Tensor) -> Tensor | None:
        return None if batch.calendar is None else batch.calendar[:, (places + 1) // self.n_slots]

    def forward(
        self,
        tokens: Tensor,  # (B, T)
        recalled: Tensor,  # (B, T, lags)
        calendar: Tensor | None,
        places: Tensor,  # (T,), or (1,) if T counts paths at one place
        attends: Sequence[Attend] | None = None,  # one for each block
    ) -> Tensor:
        """Hidden states (B, T, M)."""
        x = nn.functional.embedding(tokens, self.tokens) + self.slots[places % self.n_slots]
        if calendar is not None:
            x = x + self.calendar(calendar)
        if self.prior is not None:
            x = x + self.prior.embed(recalled.asinh())
        outputs, positions = [x], places - self.first
        attends = attends or [partial(attend_causally, reach=self.reach)] * len(self.blocks)
        for block, attend in zip(self.blocks, attends, strict=True):
            run: Callable[..., Tensor] = block
            if self.checkpoints and self.training:
                run = partial(checkpoint, block, use_reentrant=False, preserve_rng_state=False)
            outputs.append(run(tuple(outputs), positions, attend))
        return self.output(outputs)

    def logits(self, hidden: Tensor, recalled: Tensor, places: Tensor) -> Tensor:
        """(B, T, V - 1) for the next token, which is never the missing one."""
        trusted = hidden if self.prior is None else hidden * self.prior.trust
        logits = LOGIT_CAP * torch.tanh(trusted @ (self.tokens[1:].T / LOGIT_CAP))
        if self.prior is None:
            return logits
        return logits + self.prior(hidden, recalled, places % self.n_slots)

    def judge(self, batch: TokenBatch, n_steps: int) -> tuple[Tensor, Tensor]:
        """Logits (B, n_steps, D, V - 1) for the last steps' targets, and their true classes."""
        stop = batch.tokens.shape[1] * self.n_slots - 1
        tokens, recalled, calendar, places = self.inputs(batch, stop)
        hidden = self(tokens, recalled, calendar, places)
        n_columns = self.layout.n_columns
        wanted = torch.arange(
            len(places) - n_steps * self.n_slots, len(places), device=places.device
        )
        wanted = wanted.view(n_steps, -1)[:, -n_columns:].flatten()
        logits = self.logits(hidden[:, wanted], recalled[:, wanted], places[wanted])
        truth = (batch.tokens[:, -n_steps:, -n_columns:] - 1).clamp(min=0)
        return logits.unflatten(1, (n_steps, n_columns)), truth

    def nll(self, batch: TokenBatch, n_steps: int, sigma: float = 0.0) -> Tensor:
        """(B, n_steps, D): the cross-entropy of the last steps' targets."""
        return soft_cross_entropy(*self.judge(batch, n_steps), sigma)

    def loss(self, batch: TokenBatch) -> Tensor:
        # The context is more to learn from, but in validation it is not held out.
        n_steps = self.reach // self.n_slots - 1 if self.training else self.layout.prediction_length
        return self.mean_nll(batch, n_steps)

    def mean_nll(self, batch: TokenBatch, n_steps: int) -> Tensor:
        return (self.nll(batch, n_steps, self.sigma) * batch.scored[:, -n_steps:]).mean()


def soft_cross_entropy(logits: Tensor, truth: Tensor, sigma: float) -> Tensor:
    """Against a discrete Gaussian around the true bin."""
    log_probabilities, n_bins = logits.log_softmax(dim=-1), logits.shape[-1]
    radius = min(int(6 * sigma), n_bins)  # beyond which the weights vanish in float32
    offsets = torch.arange(-radius, radius + 1, device=truth.device)
    near = truth[..., None] + offsets
    weights = torch.exp(-0.5 * (offsets / (sigma or 1)) ** 2) * ((near >= 0) & (near < n_bins))
    picked = log_probabilities.gather(-1, near.clamp(0, n_bins - 1))
    return -(weights * picked).sum(-1) / weights.sum(-1)


def _recall_lags(n_slots: int, layout: Layout) -> Tensor:
    """The latest positions; then this slot and the next one, a season or another period ago."""
    seasons = layout.sp * n_slots * torch.arange(1, _SEASONS_RECALLED + 1)
    periods = [*layout.other_periods, *[layout.sp] * N_OTHER_PERIODS][:N_OTHER_PERIODS]
    others = n_slots * torch.tensor(periods)
    latest = torch.arange(min(4 * n_slots, 256))
    return torch.cat([latest, seasons, seasons - 1, others, others - 1, 2 * others - 1])
