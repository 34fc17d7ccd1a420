"""This module draws DiffGPT's future tokens, for many windows and sample paths at once.

It is autoregressive (ancestral) sampling with a key-value cache. The context is read once for each
window. Each path then draws a token, reads it, and goes on to the next position. Covariates are not
drawn, since their tokens are given.

Tokens are drawn by inverse transform sampling. The uniform numbers are stratified and antithetic,
so that a few paths give steady quantiles. Where it can, a compiled loop
(``kernels.sampling_loops``) draws the same paths as the plain torch code here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import pad

from skdelta.kernels.operators import run_loop
from skdelta.kernels.sizes import LANES, LOOP_SWITCH
from skdelta.networks.diff_gpt import (
    DOMAIN,
    LOGIT_CAP,
    DiffGPTNetwork,
    StudentTPrior,
    TokenBatch,
    attend_causally,
    rotary_cos_sin,
)

FEW_PATHS = 8  # With fewer paths than this, the caller takes the spread from the token variances.
_CACHE_SIZE = 12_000_000  # The most numbers in the caches of the paths that are decoded together.
_N_ROTATIONS = 32  # The ways of assigning a step's draws to the paths that ``_balance`` tries.


@dataclass(frozen=True)
class Sampling:
    """The settings by which tokens are drawn."""

    n_samples: int  # P, the number of paths.
    temperature: float  # The logits are divided by this. At 0 the likeliest token is taken.
    top_p: float  # Nucleus sampling keeps the likeliest tokens that add up to this probability.
    seed: int
    balanced: bool = False  # Whether the paths' running sums are spread evenly too.

    def uniforms(self, n_draws: int) -> Tensor:
        """Draw uniform numbers (n_draws, P), stratified and in antithetic pairs u and 1 - u.

        All windows use the same numbers, so that no forecast depends on its batch. Greedy decoding
        has one path, whatever P is.
        """
        if not self.temperature:
            return torch.full((n_draws, 1), 0.5)
        n_pairs = (self.n_samples + 1) // 2
        noise = np.random.default_rng(self.seed).random((n_draws, 3, n_pairs))
        strata = noise[:, 0].argsort(axis=1)
        below_half = (strata + noise[:, 1]) / (2 * n_pairs)
        first_of_pair = np.where(noise[:, 2] < 0.5, below_half, 1 - below_half)
        if self.balanced:
            first_of_pair = _balance(first_of_pair)
        uniforms = np.hstack([first_of_pair, 1 - first_of_pair], dtype=np.float32)
        return torch.tensor(uniforms[:, : self.n_samples])

    def draw(self, logits: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Draw a class from each row of logits (..., P, classes), given uniforms (P,).

        Return the classes (..., P), and where each draw fell within its bin, from -0.5 to 0.5.
        """
        if not self.temperature:
            return logits.argmax(dim=-1), logits.new_zeros(logits.shape[:-1])
        probabilities = (logits / self.temperature).softmax(dim=-1)
        if self.top_p < 1:
            ranked = probabilities.sort(dim=-1, descending=True).values
            last_kept = (ranked.cumsum(dim=-1)[..., :-1] < self.top_p).sum(-1, keepdim=True)
            is_kept = probabilities >= ranked.gather(-1, last_kept)
            probabilities = probabilities * is_kept
        cumulative = probabilities.cumsum(dim=-1)
        level = uniforms[:, None].clamp(min=1e-7) * cumulative[..., -1:]
        classes = torch.searchsorted(cumulative, level)
        share_above = (cumulative.gather(-1, classes) - level) / probabilities.gather(-1, classes)
        within_bin = 0.5 - share_above
        return classes[..., 0], within_bin[..., 0].clamp(-0.5, 0.5)


def _balance(uniforms: ndarray) -> ndarray:
    """Rotate each row of uniforms (n_draws, P / 2), so that random walks get their true spread.

    By chance alone, the width of 64 paths would be about 15% out, and in the same direction for
    every series. So the rows are taken in turn as the steps of Gaussian random walks, and each gets
    the rotation that leaves the walks' distances from zero closest to their expected quantiles.
    """
    n_pairs = uniforms.shape[1]
    rotations = (np.arange(n_pairs) + np.arange(min(_N_ROTATIONS, n_pairs))[:, None]) % n_pairs
    half_normal_quantiles = ndtri(0.5 + (np.arange(n_pairs) + 0.5) / (2 * n_pairs))
    walks = np.zeros(n_pairs)
    rows = []
    for n_steps, row in enumerate(uniforms, start=1):
        candidates = walks + ndtri(row.clip(1e-7, 1 - 1e-7))[rotations]
        misfit = np.abs(np.sort(np.abs(candidates)) - n_steps**0.5 * half_normal_quantiles)
        best = misfit.sum(axis=1).argmin()
        walks = candidates[best]
        rows.append(row[rotations[best]])
    return np.stack(rows)


class Cache:
    """The key-value cache of one block.

    The context's keys and values (B, A, T, K) are held once for each window. Those of later
    positions differ by path, and are held in a ring buffer (B, A, P, capacity, K).
    """

    def __init__(self, attention_window: int, n_paths: int, n_new: int) -> None:
        self.attention_window = attention_window
        self.n_paths = n_paths
        self.capacity = min(n_new, attention_window)
        self.n_read = 0  # The positions after the context that have been read.

    def read_context(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Attend within the context (B, A, T, K), and keep its keys and values."""
        self.keys, self.values = key.contiguous(), value.contiguous()
        shape = *key.shape[:2], self.n_paths, self.capacity, key.shape[-1]
        self.path_keys, self.path_values = key.new_empty(shape), key.new_empty(shape)
        return attend_causally(query, key, value, self.attention_window)

    def read_next(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Attend from one new position of each path (B, A, P, K), and keep its keys and values."""
        oldest = self.n_read % self.capacity
        self.path_keys[:, :, :, oldest] = key
        self.path_values[:, :, :, oldest] = value
        self.n_read += 1

        first_visible = max(self.keys.shape[2] + self.n_read - self.attention_window, 0)
        context_keys = self.keys[:, :, first_visible:]
        context_values = self.values[:, :, first_visible:]
        path_keys = self.path_keys[:, :, :, : self.n_read]
        path_values = self.path_values[:, :, :, : self.n_read]

        query = query * query.shape[-1] ** -0.5
        context_scores = query @ context_keys.mT
        path_scores = (query[..., None, :] @ path_keys.mT)[..., 0, :]
        weights = torch.cat([context_scores, path_scores], dim=-1).softmax(dim=-1)
        on_context, on_path = weights.split([context_keys.shape[2], path_keys.shape[3]], dim=-1)
        return on_context @ context_values + (on_path[..., None, :] @ path_values)[..., 0, :]


@torch.no_grad()
def decode(network: DiffGPTNetwork, batch: TokenBatch, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """Draw the future's differences (B, H, D, P), measured in bins.

    Also return the variance of each token's distribution, averaged over the paths, as (B, H, D, 1).
    It is for use with fewer than ``FEW_PATHS`` paths, and may be 0 with more.
    """
    n_steps = batch.tokens.shape[1] - network.layout.context_length
    uniforms = sampling.uniforms(n_steps * network.layout.n_columns).to(network.device)
    if (
        LOOP_SWITCH.uses_loops
        and network.prior is not None
        and _can_use_compiled_loop(network, sampling)
    ):
        bins = _decode_fused(network, network.prior, batch, uniforms).unflatten(1, (n_steps, -1))
        return bins, torch.zeros_like(bins[..., :1])

    # Windows and paths are decoded in groups whose caches fit within ``_CACHE_SIZE``.
    per_token = 2 * len(network.blocks) * network.tokens.shape[1]
    per_path = per_token * min(n_steps * network.n_slots, network.attention_window)
    n_paths = min(max(_CACHE_SIZE // per_path, 1), uniforms.shape[1])
    n_windows = max(_CACHE_SIZE // (n_paths * per_path + per_token * network.attention_window), 1)

    parts = []
    for start in range(0, len(batch), n_windows):
        windows = batch.pick(slice(start, start + n_windows))
        groups = [
            _decode(network, windows, sampling, group) for group in uniforms.split(n_paths, dim=1)
        ]
        parts.append(torch.cat(groups, dim=-1))
    bins, variance = torch.cat(parts, dim=1).unflatten(2, (n_steps, -1))
    return bins, variance.mean(dim=-1, keepdim=True)


def _decode(
    network: DiffGPTNetwork, batch: TokenBatch, sampling: Sampling, uniforms: Tensor
) -> Tensor:
    """Draw paths with torch alone, from uniforms (draws, P).

    Return the differences and the variances, stacked as (2, B, draws, P).
    """
    window_tokens = batch.tokens.flatten(1)
    n_positions = window_tokens.shape[1]
    n_paths = uniforms.shape[1]
    origin = network.layout.context_length * network.n_slots

    # Read the context, and keep what its last position says of the next token.
    caches = [
        Cache(network.attention_window, n_paths, n_positions - origin) for _ in network.blocks
    ]
    tokens, lagged, calendar, positions = network.inputs(batch, origin)
    hidden = network(tokens, lagged, calendar, positions, [cache.read_context for cache in caches])
    hidden, lagged, positions = hidden[:, -1:], lagged[:, -1:], positions[-1:]

    # Each path has its own values to read lags from. They begin ``lookback`` before the origin.
    lookback = int(network.lags.max()) + 1
    values = pad(network.values_of(window_tokens), (lookback, 0))[:, origin:, None]
    values = values.repeat(1, 1, n_paths)
    bins = torch.arange(
        1 - network.zero_token, network.zero_token, device=window_tokens.device
    ).float()
    bins_and_squares = torch.stack([bins, bins**2], dim=1)
    draws: list[Tensor] = []
    for position in range(origin, n_positions):
        value_index = lookback + position - origin
        is_covariate = position % network.n_slots < network.layout.n_covariates
        if is_covariate:
            tokens = window_tokens[:, position, None].expand(-1, n_paths)
        else:
            logits = network.logits(hidden, lagged, positions).expand(-1, n_paths, -1)
            classes, within_bin = sampling.draw(logits, uniforms[len(draws)])
            mean, mean_square = (logits.softmax(dim=-1) @ bins_and_squares).unbind(dim=-1)
            variance = (mean_square - mean**2).clamp(min=0)
            draws.append(torch.stack([bins[classes] + within_bin, variance]))
            tokens = classes + 1
            values[:, value_index] = bins[classes] * (DOMAIN / network.zero_token)
        if position + 1 < n_positions:
            positions = positions + 1
            lagged = values[:, value_index - network.lags].mT
            calendar = network.calendar_at(batch, positions)
            attends = [cache.read_next for cache in caches]
            hidden = network(tokens, lagged, calendar, positions, attends)
    return torch.stack(draws, dim=2)


def _can_use_compiled_loop(network: DiffGPTNetwork, sampling: Sampling) -> bool:
    """Say whether the compiled loop supports this network and this way of sampling."""
    embeddings = network.tokens
    vocab_size, d_model = embeddings.shape
    is_plain = sampling.temperature == 1 == sampling.top_p and sampling.n_samples >= FEW_PATHS
    has_round_sizes = vocab_size % 8 == 0 and d_model % 8 == 0 and network.head_size % 2 == 0
    return is_plain and has_round_sizes and embeddings.is_cpu and embeddings.dtype == torch.float32


def _decode_fused(
    network: DiffGPTNetwork, prior: StudentTPrior, batch: TokenBatch, uniforms: Tensor
) -> Tensor:
    """Draw differences (B, draws, P) in the compiled loop, after torch has read the context."""
    tokens = batch.tokens.flatten(1)
    origin = network.layout.context_length * network.n_slots
    caches = [Cache(network.attention_window, 0, 0) for _ in network.blocks]
    hidden = network(*network.inputs(batch, origin), [cache.read_context for cache in caches])
    keys = torch.stack([cache.keys for cache in caches], dim=1)  # (B, blocks, A, T, K)
    values = torch.stack([cache.values for cache in caches], dim=1)

    # The slot's and the calendar's embeddings do not depend on the draws.
    positions = torch.arange(origin, tokens.shape[1])
    known_embeddings = network.slots[positions % network.n_slots].expand(len(batch), -1, -1)
    if batch.calendar is not None:
        # The last position is never read, and has no next step whose calendar it could take.
        calendar = network.calendar_at(batch, positions.clamp(max=positions[-1] - 1))
        known_embeddings = known_embeddings + network.calendar(calendar)
    rotations = rotary_cos_sin(positions - network.first_position, network.head_size)
    token_values = network.values_of(torch.arange(len(network.tokens)))

    # The loop draws ``LANES`` paths at a time, so the paths are padded to whole groups.
    n_draws, n_paths = uniforms.shape
    uniforms = pad(uniforms, (0, -n_paths % LANES))
    n_groups = uniforms.shape[1] // LANES

    # Both tuples are in the order in which ``kernels.sampling_loops.sample`` reads them.
    inputs = (
        keys,
        values,
        torch.cat(rotations, dim=1),
        torch.cat([_packed_weights(block) for block in network.blocks]),
        network.output.query,
        (network.tokens * prior.trust / LOGIT_CAP).T,  # The output layer.
        0.25 * torch.cat([prior.shape.weight.flatten(), prior.shape.bias]),
        prior.linear,
        token_values,
        token_values.asinh(),
        network.lags.float(),
        tokens.float(),
        network.tokens,
        prior.embed.weight.T,
        known_embeddings,
        hidden[:, -1],
        uniforms.clamp(min=1e-7),
    )
    sizes = (
        len(network.blocks),
        hidden.shape[2],  # M
        keys.shape[2],  # A
        len(network.tokens),  # V
        len(network.lags),
        network.n_slots,
        network.layout.n_covariates,
        origin,
        len(positions),
        keys.shape[3],  # The context's cached positions.
        network.attention_window,
        n_groups,
        n_draws,
    )
    differences = torch.empty(len(batch), *uniforms.shape)
    n_items = len(batch) * n_groups
    run_loop(
        "sampling_loops.sample",
        n_items,
        tuple(map(int, sizes)),
        inputs,
        (differences,),
        is_slow=True,
    )
    return differences[..., :n_paths]


def _packed_weights(block: Any) -> Tensor:
    """Flatten a block's weights in the order in which the loop reads them.

    Layers that read the same input are joined into one matrix, of shape (inputs, outputs).
    """
    attention, mlp = block.attention, block.mlp
    products = (
        [attention.query, attention.key, attention.value, attention.gate],
        [attention.output],
        [mlp.gate, mlp.up],
        [mlp.down],
    )
    matrices = (torch.cat([layer.weight for layer in layers]).T.flatten() for layers in products)
    return torch.cat([*matrices, block.attention_input.query, block.mlp_input.query])
