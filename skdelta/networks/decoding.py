"""Draw DiffGPT's future tokens, for many windows and paths at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import pad

from skdelta.kernels.operators import run_loop
from skdelta.kernels.sizes import CHOICE, LANES
from skdelta.networks.diff_gpt import (
    DOMAIN,
    LOGIT_CAP,
    DiffGPTNetwork,
    Prior,
    TokenBatch,
    attend_causally,
    turns,
)

FEW_PATHS = 8
_CACHE_SIZE = 12_000_000  # numbers in the caches of the paths that are decoded together
_PAIRINGS = 32  # of a step's draws with the paths so far, to choose from


@dataclass(frozen=True)
class Sampling:
    n_samples: int
    temperature: float  # 0 is greedy
    top_p: float
    seed: int
    balanced: bool = False  # whether the paths' running sums are spread evenly too

    def uniforms(self, n_draws: int) -> Tensor:
        """(n_draws, P): stratified, and in mirrored pairs, which steadies the quantiles.

        All windows use the same ones, so that no forecast depends on its batch.
        """
        if not self.temperature:
            return torch.full((n_draws, 1), 0.5)
        half = -(-self.n_samples // 2)
        noise = np.random.default_rng(self.seed).random((n_draws, 3, half))
        lower = (noise[:, 0].argsort(axis=1) + noise[:, 1]) / (2 * half)
        drawn = np.where(noise[:, 2] < 0.5, lower, 1 - lower)
        drawn = _balance(drawn) if self.balanced else drawn
        return torch.tensor(np.hstack([drawn, 1 - drawn], dtype=np.float32)[:, : self.n_samples])

    def draw(self, logits: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """A class for each row of logits, and where in its bin the draw fell, from -0.5 to 0.5."""
        if not self.temperature:
            return logits.argmax(dim=-1), logits.new_zeros(logits.shape[:-1])
        chances = (logits / self.temperature).softmax(dim=-1)
        if self.top_p < 1:
            ranked = chances.sort(dim=-1, descending=True).values
            n_before = (ranked.cumsum(dim=-1)[..., :-1] < self.top_p).sum(-1, keepdim=True)
            chances = chances * (chances >= ranked.gather(-1, n_before))
        below = chances.cumsum(dim=-1)
        aim = uniforms[:, None].clamp(min=1e-7) * below[..., -1:]
        picked = torch.searchsorted(below, aim)
        within = 0.5 - (below.gather(-1, picked) - aim) / chances.gather(-1, picked)
        return picked[..., 0], within[..., 0].clamp(-0.5, 0.5)


def _balance(uniforms: ndarray) -> ndarray:
    """Rotate each row, so that a random walk on these (n_draws, P / 2) draws has its true spread.

    Chance alone puts the width of 64 paths 15% out, and alike for every series.
    """
    n_pairs = uniforms.shape[1]
    rotations = (np.arange(n_pairs) + np.arange(min(_PAIRINGS, n_pairs))[:, None]) % n_pairs
    ideal = ndtri(0.5 + (np.arange(n_pairs) + 0.5) / (2 * n_pairs))
    walk, rows = np.zeros(n_pairs), []
    for n_steps, row in enumerate(uniforms, start=1):
        walks = walk + ndtri(row.clip(1e-7, 1 - 1e-7))[rotations]
        best = np.abs(np.sort(np.abs(walks)) - n_steps**0.5 * ideal).sum(axis=1).argmin()
        walk = walks[best]
        rows.append(row[rotations[best]])
    return np.stack(rows)


class Cache:
    """One block's keys and values: the context's once for each window, then each path's own."""

    def __init__(self, reach: int, n_paths: int, n_new: int) -> None:
        self.reach, self.shape, self.n_own = reach, (n_paths, min(n_new, reach)), 0

    def read_context(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        self.keys, self.values = key.contiguous(), value.contiguous()
        shape = *key.shape[:2], *self.shape, key.shape[-1]
        self.own_keys, self.own_values = key.new_empty(shape), key.new_empty(shape)
        return attend_causally(query, key, value, self.reach)

    def read_next(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """The arguments are (B, A, P, K): one new position of each path."""
        oldest = self.n_own % self.shape[1]
        self.own_keys[:, :, :, oldest], self.own_values[:, :, :, oldest] = key, value
        self.n_own += 1
        first = max(self.keys.shape[2] + self.n_own - self.reach, 0)
        keys, values = self.keys[:, :, first:], self.values[:, :, first:]
        own_keys, own_values = (x[:, :, :, : self.n_own] for x in (self.own_keys, self.own_values))

        query = query * query.shape[-1] ** -0.5
        scores = torch.cat([query @ keys.mT, (query[..., None, :] @ own_keys.mT)[..., 0, :]], -1)
        shared, own = scores.softmax(dim=-1).split([keys.shape[2], own_keys.shape[3]], dim=-1)
        return shared @ values + (own[..., None, :] @ own_values)[..., 0, :]


@torch.no_grad()
def decode(network: DiffGPTNetwork, batch: TokenBatch, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """The future's differences (B, H, D, P) in bins, and their mean variance (B, H, D, 1).

    The variance is for use with fewer than ``FEW_PATHS``, and may be 0 with more.
    """
    n_steps = batch.tokens.shape[1] - network.layout.context_length
    uniforms = sampling.uniforms(n_steps * network.layout.n_columns).to(network.device)
    if CHOICE.uses_loops and network.prior is not None and _fits_loop(network, sampling):
        bins = _decode_fused(network, network.prior, batch, uniforms).unflatten(1, (n_steps, -1))
        return bins, torch.zeros_like(bins[..., :1])
    per_token = 2 * len(network.blocks) * network.tokens.shape[1]
    per_path = per_token * min(n_steps * network.n_slots, network.reach)
    n_paths = min(max(_CACHE_SIZE // per_path, 1), uniforms.shape[1])
    n_windows = max(_CACHE_SIZE // (n_paths * per_path + per_token * network.reach), 1)

    parts = []
    for start in range(0, len(batch), n_windows):
        windows = batch.pick(slice(start, start + n_windows))
        groups = [_decode(network, windows, sampling, u) for u in uniforms.split(n_paths, dim=1)]
        parts.append(torch.cat(groups, dim=-1))
    bins, variance = torch.cat(parts, dim=1).unflatten(2, (n_steps, -1))
    return bins, variance.mean(dim=-1, keepdim=True)


def _decode(
    network: DiffGPTNetwork, batch: TokenBatch, sampling: Sampling, uniforms: Tensor
) -> Tensor:
    """(2, B, draws, P): differences, and variances."""
    known, n_paths = batch.tokens.flatten(1), uniforms.shape[1]
    origin = network.layout.context_length * network.n_slots
    caches = [Cache(network.reach, n_paths, known.shape[1] - origin) for _ in network.blocks]
    tokens, recalled, calendar, places = network.inputs(batch, origin)
    hidden = network(tokens, recalled, calendar, places, [cache.read_context for cache in caches])
    hidden, recalled, places = hidden[:, -1:], recalled[:, -1:], places[-1:]

    depth = int(network.lags.max()) + 1
    values = pad(network.values_of(known), (depth, 0))[:, origin:, None].repeat(1, 1, n_paths)
    classes = torch.arange(1 - network.zero, network.zero, device=known.device).float()
    powers = torch.stack([classes, classes**2], dim=1)
    draws: list[Tensor] = []
    for place in range(origin, known.shape[1]):
        if place % network.n_slots < network.layout.n_covariates:
            tokens = known[:, place, None].expand(-1, n_paths)
        else:
            logits = network.logits(hidden, recalled, places).expand(-1, n_paths, -1)
            picked, within = sampling.draw(logits, uniforms[len(draws)])
            mean, square = (logits.softmax(dim=-1) @ powers).unbind(dim=-1)
            draws.append(torch.stack([classes[picked] + within, (square - mean**2).clamp(min=0)]))
            tokens = picked + 1
            values[:, depth + place - origin] = classes[picked] * (DOMAIN / network.zero)
        if place + 1 < known.shape[1]:
            places = places + 1
            recalled = values[:, depth + place - origin - network.lags].mT
            calendar = network.calendar_at(batch, places)
            hidden = network(tokens, recalled, calendar, places, [c.read_next for c in caches])
    return torch.stack(draws, dim=2)


def _fits_loop(network: DiffGPTNetwork, sampling: Sampling) -> bool:
    tokens, head_size = network.tokens, network.head_size
    is_plain = sampling.temperature == 1 == sampling.top_p and sampling.n_samples >= FEW_PATHS
    has_sizes = not (tokens.shape[0] % 8 or tokens.shape[1] % 8 or head_size % 2)
    return is_plain and has_sizes and tokens.is_cpu and tokens.dtype == torch.float32


def _decode_fused(
    network: DiffGPTNetwork, prior: Prior, batch: TokenBatch, uniforms: Tensor
) -> Tensor:
    """(B, draws, P). Torch reads the context, and ``sampling_loops`` draws the paths."""
    tokens, origin = batch.tokens.flatten(1), network.layout.context_length * network.n_slots
    caches = [Cache(network.reach, 0, 0) for _ in network.blocks]
    hidden = network(*network.inputs(batch, origin), [cache.read_context for cache in caches])
    keys, values = (
        torch.stack([getattr(x, name) for x in caches], 1) for name in ("keys", "values")
    )

    places = torch.arange(origin, tokens.shape[1])
    known = network.slots[places % network.n_slots].expand(len(batch), -1, -1)
    if batch.calendar is not None:  # the last place is never read, and has no next step
        known = known + network.calendar(
            network.calendar_at(batch, places.clamp(max=places[-1] - 1))
        )
    token_values = network.values_of(torch.arange(len(network.tokens)))
    (n_draws, n_paths), uniforms = uniforms.shape, pad(uniforms, (0, -uniforms.shape[1] % LANES))
    inputs = (
        *(keys, values, torch.cat(turns(places - network.first, network.head_size), dim=1)),
        *(torch.cat([_packed(block) for block in network.blocks]), network.output.query),
        (network.tokens * prior.trust / LOGIT_CAP).T,
        *(0.25 * torch.cat([prior.shape.weight.flatten(), prior.shape.bias]), prior.linear),
        *(token_values, token_values.asinh(), network.lags.float(), tokens.float()),
        *(network.tokens, prior.embed.weight.T, known, hidden[:, -1], uniforms.clamp(min=1e-7)),
    )
    n_groups, drawn = uniforms.shape[1] // LANES, torch.empty(len(batch), *uniforms.shape)
    sizes = (
        *(len(caches), hidden.shape[2], keys.shape[2], len(network.tokens), len(network.lags)),
        *(network.n_slots, network.layout.n_covariates, origin, len(places), keys.shape[3]),
        *(network.reach, n_groups, n_draws),
    )
    n_items = len(batch) * n_groups
    run_loop(
        "sampling_loops.sample", n_items, tuple(map(int, sizes)), inputs, (drawn,), is_slow=True
    )
    return drawn[..., :n_paths]


def _packed(block: Any) -> Tensor:
    """A block's weights in the order that the loop reads them, each matrix by inputs."""
    attention, mlp = block.attention, block.mlp
    products = (
        [attention.query, attention.key, attention.value, attention.gate],
        [attention.output],
        [mlp.gate, mlp.up],
        [mlp.down],
    )
    matrices = (torch.cat([layer.weight for layer in layers]).T.flatten() for layers in products)
    return torch.cat([*matrices, block.attention_input.query, block.mlp_input.query])
