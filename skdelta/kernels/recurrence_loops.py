"""The fused kernel's compiled loops.

The columns of a state never meet, so each head is walked in tiles of ``LANES`` columns, and a
row of a tile is one vector. Keys come padded to a multiple of ``LANES`` too, so that loops over
rows unroll. Arrays are flat, and each call works on the (batch, head) pairs ``first`` to ``stop``.
"""

from typing import Any

from numpy import ndarray

from skdelta.kernels.simd import (
    aligned,
    compiled,
    inlined,
    load,
    row_totals,
    splat,
    spread,
    store,
    total,
)
from skdelta.kernels.sizes import LANES, SPAN


def scratch(sizes: tuple[int, ...]) -> tuple[ndarray, ...]:
    """Room for a span's tiles, its errors, a tile's gradient and a square of products."""
    _, n_writes, _, n_keys, _ = sizes
    rows = (SPAN * n_writes + 1) * n_keys, SPAN * n_writes, n_keys, LANES
    return aligned(*(n * LANES for n in rows))


@inlined
def _copy(source: ndarray, at: int, by: int, target: ndarray, to: int, step: int, n: int) -> None:
    for i in range(n):
        store(target, to + i * step, load(source, at + i * by))


@inlined
def _recall(tiles: ndarray, at: int, keys: ndarray, start: int, n_keys: int) -> Any:
    """S'k, summed in four chains so that each addition need not wait for the last."""
    a = b = c = d = splat(0.0)
    for block in range(0, n_keys, LANES):
        for i in range(0, LANES, 4):
            key, row = start + block + i, at + (block + i) * LANES
            a = a + spread(keys, key) * load(tiles, row)
            b = b + spread(keys, key + 1) * load(tiles, row + LANES)
            c = c + spread(keys, key + 2) * load(tiles, row + 2 * LANES)
            d = d + spread(keys, key + 3) * load(tiles, row + 3 * LANES)
    return (a + b) + (c + d)


@inlined
def _write(
    tiles: ndarray, at: int, to: int, keep: Any, keys: ndarray, start: int, n_keys: int, new: Any
) -> None:
    """From the tile ``at`` to the tile ``to``: S <- keep S + k new'."""
    for block in range(0, n_keys, LANES):
        for i in range(LANES):
            row = (block + i) * LANES
            kept = keep * load(tiles, at + row)
            store(tiles, to + row, kept + spread(keys, start + block + i) * new)


@inlined
def _add(target: ndarray, at: int, vector: Any, is_first: bool) -> None:
    store(target, at, vector if is_first else vector + load(target, at))


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> None:
    """Run the recurrence, saving every SPAN-th state."""
    n_tokens, n_writes, n_heads, n_keys, width = sizes
    query, key, value, beta, gate, state = inputs
    output, final, saved = outputs
    tile, n_spans = room[0], (n_tokens + SPAN - 1) // SPAN
    for pair in range(first, stop):
        b, a = divmod(pair, n_heads)
        for column in range(0, width, LANES):
            _copy(state, pair * n_keys * width + column, width, tile, 0, LANES, n_keys)
            for t in range(n_tokens):
                if t % SPAN == 0:
                    slot = (pair * n_spans + t // SPAN) * n_keys * width + column
                    _copy(tile, 0, LANES, saved, slot, width, n_keys)
                token = (b * n_tokens + t) * n_heads + a
                for n in range(n_writes):
                    row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                    keep = spread(gate, token) if n == 0 else splat(1.0)
                    recalled = keep * _recall(tile, 0, key, row * n_keys, n_keys)
                    change = spread(beta, row) * (load(value, row * width + column) - recalled)
                    _write(tile, 0, 0, keep, key, row * n_keys, n_keys, change)
                read = _recall(tile, 0, query, token * n_keys, n_keys)
                store(output, token * width + column, splat(n_keys**-0.5) * read)
            _copy(tile, 0, LANES, final, pair * n_keys * width + column, width, n_keys)


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> None:
    """Find the gradients span by span from the end, replaying each span from its saved state.

    A write cannot be undone at beta = 1, nor forgetting at a gate of 0, hence the replay.
    """
    n_tokens, n_writes, n_heads, n_keys, width = sizes
    query, key, value, beta, gate, saved, d_output, d_final = inputs
    d_query, d_key, d_value, d_beta, d_log_gate, d_state = outputs
    tiles, errors, d_tile, products = room
    n_spans, size = (n_tokens + SPAN - 1) // SPAN, n_keys * LANES
    for pair in range(first, stop):
        b, a = divmod(pair, n_heads)
        for column in range(0, width, LANES):
            _copy(d_final, pair * n_keys * width + column, width, d_tile, 0, LANES, n_keys)
            for span in range(n_spans - 1, -1, -1):
                start, end = span * SPAN, min((span + 1) * SPAN, n_tokens)
                slot = (pair * n_spans + span) * n_keys * width + column
                _copy(saved, slot, width, tiles, 0, LANES, n_keys)
                for t in range(start, end):
                    token = (b * n_tokens + t) * n_heads + a
                    for n in range(n_writes):
                        row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                        w = (t - start) * n_writes + n
                        keep = spread(gate, token) if n == 0 else splat(1.0)
                        recalled = keep * _recall(tiles, w * size, key, row * n_keys, n_keys)
                        error = load(value, row * width + column) - recalled
                        change, at = spread(beta, row) * error, w * size
                        _write(tiles, at, at + size, keep, key, row * n_keys, n_keys, change)
                        store(errors, w * LANES, error)

                for t in range(end - 1, start - 1, -1):
                    token = (b * n_tokens + t) * n_heads + a
                    d_read = splat(n_keys**-0.5) * load(d_output, token * width + column)
                    after = (t - start + 1) * n_writes * size
                    for block in range(0, n_keys, LANES):
                        for i in range(LANES):
                            at = after + (block + i) * LANES
                            store(products, i * LANES, load(tiles, at) * d_read)
                        _add(d_query, token * n_keys + block, row_totals(products), column == 0)
                    _write(d_tile, 0, 0, splat(1.0), query, token * n_keys, n_keys, d_read)

                    for n in range(n_writes - 1, -1, -1):
                        row = ((b * n_tokens + t) * n_writes + n) * n_heads + a
                        w = (t - start) * n_writes + n
                        keep = spread(gate, token) if n == 0 else splat(1.0)
                        error, rate = load(errors, w * LANES), spread(beta, row)
                        d_change = _recall(d_tile, 0, key, row * n_keys, n_keys)
                        change, d_new, d_keep = rate * error, rate * d_change, splat(0.0)
                        d_beta[row] = total(d_change * error) + (d_beta[row] if column else 0)
                        store(d_value, row * width + column, d_new)
                        for block in range(0, n_keys, LANES):
                            for i in range(LANES):
                                at = (block + i) * LANES
                                kept, d_row = keep * load(tiles, w * size + at), load(d_tile, at)
                                store(products, i * LANES, d_row * change - kept * d_new)
                                d_kept = d_row - spread(key, row * n_keys + block + i) * d_new
                                d_keep = d_keep + d_kept * kept
                                store(d_tile, at, keep * d_kept)
                            _add(d_key, row * n_keys + block, row_totals(products), column == 0)
                        if n == 0:
                            d_log_gate[token] = total(d_keep) + (d_log_gate[token] if column else 0)
            _copy(d_tile, 0, LANES, d_state, pair * n_keys * width + column, width, n_keys)
