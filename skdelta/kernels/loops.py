"""The fused kernel's compiled loops.

The columns of a state never meet, so each head is walked in tiles of ``LANES`` columns, and a
row of a tile is one vector. ``load`` and ``store`` take flat positions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray

from skdelta.kernels.fused import LANES, SPAN
from skdelta.kernels.lanes import load, splat, store, total


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(function)


@numba.njit(inline="always")
def _copy(source: ndarray, at: int, stride: int, target: ndarray, to: int, step: int, n: int) -> None:
    for i in range(n):
        store(target, to + i * step, load(source, at + i * stride))


@numba.njit(inline="always")
def _recall(tiles: ndarray, at: int, keys: ndarray, row: int, n_keys: int) -> Any:
    """S'k, summed in two chains so that each addition need not wait for the last."""
    even = odd = splat(0.0)
    for i in range(0, n_keys - 1, 2):
        even = even + splat(keys[row, np.uintp(i)]) * load(tiles, at + i * LANES)
        odd = odd + splat(keys[row, np.uintp(i + 1)]) * load(tiles, at + (i + 1) * LANES)
    if n_keys % 2:
        even = even + splat(keys[row, n_keys - 1]) * load(tiles, at + (n_keys - 1) * LANES)
    return even + odd


@numba.njit(inline="always")
def _write(
    tiles: ndarray, at: int, to: int, keep: Any, keys: ndarray, row: int, value: Any, beta: Any
) -> Any:
    """Forget and write once, from the tile ``at`` to the tile ``to``. Returns v - S'k."""
    n_keys = keys.shape[1]
    error = value - keep * _recall(tiles, at, keys, row, n_keys)
    change = beta * error
    for i in range(n_keys):
        kept = keep * load(tiles, at + i * LANES)
        store(tiles, to + i * LANES, kept + splat(keys[row, np.uintp(i)]) * change)
    return error


@_compiled
def forward(
    first: int,
    stop: int,
    query: ndarray,
    key: ndarray,
    value: ndarray,
    beta: ndarray,
    gate: ndarray,
    state: ndarray,
    output: ndarray,
    final: ndarray,
    saved: ndarray,
) -> None:
    """Run the (batch, head) pairs from ``first`` to ``stop``, saving every SPAN-th state."""
    _, n_tokens, n_writes, n_heads, n_keys = key.shape
    width, n_spans = value.shape[-1], saved.shape[2]
    queries, keys = query.reshape(-1, n_keys), key.reshape(-1, n_keys)
    tile = np.empty(n_keys * LANES, np.float32)
    read_scale = splat(n_keys**-0.5)
    for pair in range(first, stop):
        b, a = divmod(pair, n_heads)
        for column in range(0, width, LANES):
            _copy(state, pair * n_keys * width + column, width, tile, 0, LANES, n_keys)
            for t in range(n_tokens):
                if t % SPAN == 0:
                    slot = (pair * n_spans + t // SPAN) * n_keys * width + column
                    _copy(tile, 0, LANES, saved, slot, width, n_keys)
                for n in range(n_writes):
                    row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                    keep = splat(gate[b, t, a] if n == 0 else 1.0)
                    new = load(value, row * width + column)
                    _write(tile, 0, 0, keep, keys, row, new, splat(beta[b, t, n, a]))
                row = (b * n_tokens + t) * n_heads + a
                read = _recall(tile, 0, queries, row, n_keys)
                store(output, row * width + column, read_scale * read)
            _copy(tile, 0, LANES, final, pair * n_keys * width + column, width, n_keys)


@_compiled
def backward(
    first: int,
    stop: int,
    query: ndarray,
    key: ndarray,
    value: ndarray,
    beta: ndarray,
    gate: ndarray,
    saved: ndarray,
    d_output: ndarray,
    d_final: ndarray,
    d_query: ndarray,
    d_key: ndarray,
    d_value: ndarray,
    d_beta: ndarray,
    d_log_gate: ndarray,
    d_state: ndarray,
) -> None:
    """Add up the gradients span by span from the end, replaying each from its saved state.

    A write cannot be undone at beta = 1, nor forgetting at a gate of 0, hence the replay.
    """
    _, n_tokens, n_writes, n_heads, n_keys = key.shape
    width, n_spans, size = value.shape[-1], saved.shape[2], n_keys * LANES
    queries, keys = query.reshape(-1, n_keys), key.reshape(-1, n_keys)
    d_queries, d_keys = d_query.reshape(-1, n_keys), d_key.reshape(-1, n_keys)
    tiles = np.empty((SPAN * n_writes + 1) * size, np.float32)
    errors = np.empty(SPAN * n_writes * LANES, np.float32)
    d_tile = np.empty(size, np.float32)
    read_scale = splat(n_keys**-0.5)
    for pair in range(first, stop):
        b, a = divmod(pair, n_heads)
        for column in range(0, width, LANES):
            _copy(d_final, pair * n_keys * width + column, width, d_tile, 0, LANES, n_keys)
            for span in range(n_spans - 1, -1, -1):
                start, end = span * SPAN, min((span + 1) * SPAN, n_tokens)
                slot = (pair * n_spans + span) * n_keys * width + column
                _copy(saved, slot, width, tiles, 0, LANES, n_keys)
                for t in range(start, end):
                    for n in range(n_writes):
                        row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                        w = (t - start) * n_writes + n
                        keep = splat(gate[b, t, a] if n == 0 else 1.0)
                        new, rate = load(value, row * width + column), splat(beta[b, t, n, a])
                        error = _write(tiles, w * size, (w + 1) * size, keep, keys, row, new, rate)
                        store(errors, w * LANES, error)

                for t in range(end - 1, start - 1, -1):
                    row = (b * n_tokens + t) * n_heads + a
                    d_read = read_scale * load(d_output, row * width + column)
                    after = (t - start + 1) * n_writes * size
                    for i in range(n_keys):
                        at, j = i * LANES, np.uintp(i)
                        d_queries[row, j] += total(load(tiles, after + at) * d_read)
                        store(d_tile, at, load(d_tile, at) + splat(queries[row, j]) * d_read)

                    for n in range(n_writes - 1, -1, -1):
                        row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                        w = (t - start) * n_writes + n
                        keep = splat(gate[b, t, a] if n == 0 else 1.0)
                        error, rate = load(errors, w * LANES), splat(beta[b, t, n, a])
                        d_change = _recall(d_tile, 0, keys, row, n_keys)
                        change, d_new, d_keep = rate * error, rate * d_change, splat(0.0)
                        d_beta[b, t, n, a] += total(d_change * error)
                        store(d_value, row * width + column, d_new)
                        for i in range(n_keys):
                            at, j = i * LANES, np.uintp(i)
                            kept, d_row = keep * load(tiles, w * size + at), load(d_tile, at)
                            d_keys[row, j] += total(d_row * change - kept * d_new)
                            d_kept = d_row - splat(keys[row, j]) * d_new
                            d_keep = d_keep + d_kept * kept
                            store(d_tile, at, keep * d_kept)
                        if n == 0:
                            d_log_gate[b, t, a] += total(d_keep)
            _copy(d_tile, 0, LANES, d_state, pair * n_keys * width + column, width, n_keys)
