"""Compute the DeltaProduct recurrence and its gradients in compiled loops, for ``fused.py``.

``recurrence.py`` defines the recurrence, and ``operators.py`` describes the arguments. An item is
one (window, head) pair. ``sizes`` holds T, N, A, K and V, and the gate is ``exp(log_gate)``.

The columns of a state never interact, so each state is processed in "tiles" of ``LANES`` columns.
One row of a tile is one vector. The key size is a multiple of ``LANES`` too, so that the loops over
rows unroll.

All arrays are flat. ``token`` indexes the flattened axes (B, T, A), and ``write`` the flattened
axes (B, T, N, A). A query thus begins at ``token * key_size``, and a key at ``write * key_size``.
"""

from typing import Any

from numpy import ndarray

from skdelta.kernels.simd import (
    aligned_arrays,
    compiled,
    inlined,
    load,
    load_splat,
    splat,
    store,
    sum_lanes,
    sum_rows,
)
from skdelta.kernels.sizes import LANES, SPAN


def allocate_workspace(sizes: tuple[int, ...]) -> tuple[ndarray, ...]:
    """Return the temporary arrays, which ``backward`` names. ``forward`` needs only one tile."""
    _, n_writes, _, key_size, _ = sizes
    writes_per_span = SPAN * n_writes
    n_vectors = (
        (writes_per_span + 1) * key_size,  # The tile before each write of a span, and at its end.
        writes_per_span,  # The error that each of those writes corrects.
        key_size,  # The gradient of one tile.
        LANES,  # A square of products for ``sum_rows``.
    )
    return aligned_arrays(*(n * LANES for n in n_vectors))


@inlined
def _copy_rows(
    source: ndarray,
    source_start: int,
    source_stride: int,
    target: ndarray,
    target_start: int,
    target_stride: int,
    n_rows: int,
) -> None:
    """Copy one vector from each row. A stride is the distance from one row to the next."""
    for i in range(n_rows):
        store(
            target, target_start + i * target_stride, load(source, source_start + i * source_stride)
        )


@inlined
def _recall(tiles: ndarray, tile_start: int, keys: ndarray, key_start: int, key_size: int) -> Any:
    """Return the vector S'k, for one tile S and one key or query k.

    There are four partial sums, so that each addition need not wait for the one before.
    """
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for block in range(0, key_size, LANES):
        for i in range(0, LANES, 4):
            entry = key_start + block + i
            row = tile_start + (block + i) * LANES
            sum0 = sum0 + load_splat(keys, entry) * load(tiles, row)
            sum1 = sum1 + load_splat(keys, entry + 1) * load(tiles, row + LANES)
            sum2 = sum2 + load_splat(keys, entry + 2) * load(tiles, row + 2 * LANES)
            sum3 = sum3 + load_splat(keys, entry + 3) * load(tiles, row + 3 * LANES)
    return (sum0 + sum1) + (sum2 + sum3)


@inlined
def _write(
    tiles: ndarray,
    source_start: int,
    target_start: int,
    decay: Any,
    keys: ndarray,
    key_start: int,
    key_size: int,
    change: Any,
) -> None:
    """Set the target tile to ``decay * S + k change'``, where S is the source tile."""
    for block in range(0, key_size, LANES):
        for i in range(LANES):
            row = (block + i) * LANES
            decayed = decay * load(tiles, source_start + row)
            store(
                tiles,
                target_start + row,
                decayed + load_splat(keys, key_start + block + i) * change,
            )


@inlined
def _accumulate(target: ndarray, start: int, vector: Any, is_first: bool) -> None:
    """Add a vector to the target. The first one is stored, since the target starts undefined."""
    store(target, start, vector if is_first else vector + load(target, start))


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    workspace: tuple[ndarray, ...],
) -> None:
    """Run the recurrence, and save the state before each span of tokens for the backward pass."""
    n_tokens, n_writes, n_heads, key_size, value_size = sizes
    query, key, value, beta, gate, state = inputs
    output, final, saved = outputs
    tile = workspace[0]
    n_spans = (n_tokens + SPAN - 1) // SPAN
    for pair in range(first, stop):
        window, head = divmod(pair, n_heads)
        for column in range(0, value_size, LANES):
            state_start = pair * key_size * value_size + column
            _copy_rows(state, state_start, value_size, tile, 0, LANES, key_size)
            for t in range(n_tokens):
                if t % SPAN == 0:
                    saved_start = (pair * n_spans + t // SPAN) * key_size * value_size + column
                    _copy_rows(tile, 0, LANES, saved, saved_start, value_size, key_size)
                token = (window * n_tokens + t) * n_heads + head
                for n in range(n_writes):
                    write = ((window * n_tokens + t) * n_writes + n) * n_heads + head
                    # The token's forgetting is folded into its first write.
                    decay = load_splat(gate, token) if n == 0 else splat(1.0)
                    recalled = decay * _recall(tile, 0, key, write * key_size, key_size)
                    rate = load_splat(beta, write)
                    error = load(value, write * value_size + column) - recalled
                    _write(tile, 0, 0, decay, key, write * key_size, key_size, rate * error)
                read = _recall(tile, 0, query, token * key_size, key_size)
                store(output, token * value_size + column, splat(key_size**-0.5) * read)
            _copy_rows(tile, 0, LANES, final, state_start, value_size, key_size)


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    workspace: tuple[ndarray, ...],
) -> None:
    """Backpropagate through time, one span at a time from the end, by gradient checkpointing.

    The states within a span are recomputed from the saved one. They cannot be found by running the
    recurrence in reverse, since a write at beta = 1 and forgetting at a gate of 0 both lose
    information. The gradients of the query, key, beta and gate are sums over the tiles.
    """
    n_tokens, n_writes, n_heads, key_size, value_size = sizes
    query, key, value, beta, gate, saved, d_output, d_final = inputs
    d_query, d_key, d_value, d_beta, d_log_gate, d_state = outputs
    tiles, errors, d_tile, products = workspace
    n_spans = (n_tokens + SPAN - 1) // SPAN
    tile_size = key_size * LANES
    for pair in range(first, stop):
        window, head = divmod(pair, n_heads)
        for column in range(0, value_size, LANES):
            is_first_tile = column == 0
            state_start = pair * key_size * value_size + column
            _copy_rows(d_final, state_start, value_size, d_tile, 0, LANES, key_size)
            for span in range(n_spans - 1, -1, -1):
                span_start = span * SPAN
                span_stop = min((span + 1) * SPAN, n_tokens)

                # Replay the span forward, and keep the tile and the error of every write.
                saved_start = (pair * n_spans + span) * key_size * value_size + column
                _copy_rows(saved, saved_start, value_size, tiles, 0, LANES, key_size)
                for t in range(span_start, span_stop):
                    token = (window * n_tokens + t) * n_heads + head
                    for n in range(n_writes):
                        write = ((window * n_tokens + t) * n_writes + n) * n_heads + head
                        key_start = write * key_size
                        write_in_span = (t - span_start) * n_writes + n
                        before = write_in_span * tile_size
                        decay = load_splat(gate, token) if n == 0 else splat(1.0)
                        recalled = decay * _recall(tiles, before, key, key_start, key_size)
                        error = load(value, write * value_size + column) - recalled
                        change = load_splat(beta, write) * error
                        after = before + tile_size
                        _write(tiles, before, after, decay, key, key_start, key_size, change)
                        store(errors, write_in_span * LANES, error)

                for t in range(span_stop - 1, span_start - 1, -1):
                    # Go back through the read: d_query = S d_read, and d_S gains q d_read'.
                    token = (window * n_tokens + t) * n_heads + head
                    query_start = token * key_size
                    d_read = splat(key_size**-0.5) * load(d_output, token * value_size + column)
                    after = (t - span_start + 1) * n_writes * tile_size
                    for block in range(0, key_size, LANES):
                        for i in range(LANES):
                            row = after + (block + i) * LANES
                            store(products, i * LANES, load(tiles, row) * d_read)
                        _accumulate(d_query, query_start + block, sum_rows(products), is_first_tile)
                    _write(d_tile, 0, 0, splat(1.0), query, query_start, key_size, d_read)

                    # Go back through each write, S = decayed + k change', in which
                    # change = beta * error and error = v - decayed' k.
                    for n in range(n_writes - 1, -1, -1):
                        write = ((window * n_tokens + t) * n_writes + n) * n_heads + head
                        key_start = write * key_size
                        write_in_span = (t - span_start) * n_writes + n
                        decay = load_splat(gate, token) if n == 0 else splat(1.0)
                        error = load(errors, write_in_span * LANES)
                        rate = load_splat(beta, write)
                        d_change = _recall(d_tile, 0, key, key_start, key_size)
                        change = rate * error
                        d_error = rate * d_change
                        d_log_decay = splat(0.0)
                        d_rate = sum_lanes(d_change * error)
                        d_beta[write] = d_rate + (0 if is_first_tile else d_beta[write])
                        store(d_value, write * value_size + column, d_error)
                        for block in range(0, key_size, LANES):
                            for i in range(LANES):
                                row = (block + i) * LANES
                                decayed = decay * load(tiles, write_in_span * tile_size + row)
                                d_row = load(d_tile, row)
                                store(products, i * LANES, d_row * change - decayed * d_error)
                                d_decayed = d_row - load_splat(key, key_start + block + i) * d_error
                                d_log_decay = d_log_decay + d_decayed * decayed
                                store(d_tile, row, decay * d_decayed)
                            _accumulate(d_key, key_start + block, sum_rows(products), is_first_tile)
                        if n == 0:
                            earlier_tiles = 0 if is_first_tile else d_log_gate[token]
                            d_log_gate[token] = sum_lanes(d_log_decay) + earlier_tiles
            _copy_rows(d_tile, 0, LANES, d_state, state_start, value_size, key_size)
