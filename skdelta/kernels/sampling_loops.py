"""DiffGPT's decoder as one compiled loop, with a path in each lane.

A weight is then one number for sixteen paths, so nothing but products is left of a layer. A row
here is one feature of all sixteen. The plain twin is in ``networks/decoding.py``.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels.simd import (
    aligned,
    clamp,
    compiled,
    exp,
    inlined,
    is_less,
    load,
    sigmoid,
    splat,
    spread,
    sqrt,
    store,
)
from skdelta.kernels.sizes import LANES


def scratch(sizes: tuple[int, ...]) -> tuple[ndarray, ...]:
    n_layers, width, _, n_tokens, n_lags, _, _, _, n_places, _, reach, _, _ = sizes
    cache = n_layers * min(n_places, reach) * width
    rows = (
        (n_layers + 2) * width,
        width,
        4 * width,
        max(reach, n_tokens, n_layers + 2),
        cache,
        cache,
    )
    return aligned(*(n * LANES for n in (*rows, n_lags, n_lags, n_places, n_places, 2)))


@inlined
def _row(rows: ndarray, i: int) -> Any:
    return load(rows, i * LANES)


@inlined
def _set(rows: ndarray, i: int, vector: Any) -> None:
    store(rows, i * LANES, vector)


@compiled
def _multiply(weights: ndarray, x: ndarray, out: ndarray, n_out: int, n_in: int) -> None:
    """Eight rows at a time, so that no sum waits for its last addition."""
    for i in range(0, n_out, 8):
        a = b = c = d = e = f = g = h = splat(0.0)
        for j in range(n_in):
            given, at = _row(x, j), j * n_out + i
            a, b = a + spread(weights, at) * given, b + spread(weights, at + 1) * given
            c, d = c + spread(weights, at + 2) * given, d + spread(weights, at + 3) * given
            e, f = e + spread(weights, at + 4) * given, f + spread(weights, at + 5) * given
            g, h = g + spread(weights, at + 6) * given, h + spread(weights, at + 7) * given
        for k, vector in enumerate((a, b, c, d, e, f, g, h)):
            _set(out, i + k, vector)


@inlined
def _weighted(weights: ndarray, x: ndarray, n: int) -> Any:
    total = splat(0.0)
    for i in range(n):
        total = total + spread(weights, i) * _row(x, i)
    return total


@inlined
def _inverse_rms(x: ndarray, n: int) -> Any:
    squares = splat(0.0)
    for i in range(n):
        squares = squares + _row(x, i) * _row(x, i)
    return splat(1.0) / sqrt(squares / splat(n) + splat(1e-6))


@inlined
def _normalize(x: ndarray, n: int) -> None:
    scale = _inverse_rms(x, n)
    for i in range(n):
        _set(x, i, scale * _row(x, i))


@compiled
def _mix(
    query: ndarray, sources: ndarray, n: int, width: int, out: ndarray, shares: ndarray
) -> None:
    """The attention residual over the first ``n`` sources."""
    largest, total = splat(-np.inf), splat(0.0)
    for s in range(n):
        source = sources[s * width * LANES :]
        _set(shares, s, _weighted(query, source, width) * _inverse_rms(source, width))
        largest = clamp(_row(shares, s), largest, splat(np.inf))
    for s in range(n):
        _set(shares, s, exp(_row(shares, s) - largest))
        total = total + _row(shares, s)
    for i in range(width):
        mixed = splat(0.0)
        for s in range(n):
            mixed = mixed + _row(shares, s) * _row(sources, s * width + i)
        _set(out, i, mixed / total)
    _normalize(out, width)


@compiled
def _attend(
    x: ndarray,
    shared: tuple[ndarray, ndarray],
    own: tuple[ndarray, ndarray],
    counts: tuple[int, int, int],
    size: int,
    scores: ndarray,
) -> None:
    """One head's query in ``x`` becomes its output. Norms keep the scores small."""
    (first, n_context, n_own), total, scale = counts, splat(0.0), splat(size**-0.5)
    for t in range(first, n_context):
        _set(scores, t - first, exp(scale * _weighted(shared[0][t * size :], x, size)))
    n_shared = max(n_context - first, 0)
    for t in range(n_own):
        score = splat(0.0)
        for i in range(size):
            score = score + _row(x, i) * _row(own[0], t * size + i)
        _set(scores, n_shared + t, exp(scale * score))
    for t in range(n_shared + n_own):
        total = total + _row(scores, t)
    for i in range(size):
        a = b = splat(0.0)
        for t in range(n_shared):
            a = a + _row(scores, t) * spread(shared[1], (first + t) * size + i)
        for t in range(n_own):
            b = b + _row(scores, n_shared + t) * _row(own[1], t * size + i)
        _set(x, i, (a + b) / total)


@compiled
def _read(
    window: int,
    step: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> None:
    """From the embedding, which is the first source, to the hidden state."""
    n_layers, width, n_heads, _, _, _, _, _, n_places, n_context, reach, _, _ = sizes
    keys, values, turns, blocks, last_query = inputs[:5]
    sources, x, wide, scores, own_keys, own_values = room[:6]
    size, n_kept, area = width // n_heads, min(n_places, reach), width * width
    counts = max(n_context + step + 1 - reach, 0), n_context, min(step + 1, n_kept)
    for layer in range(n_layers):
        weights, running = (
            blocks[layer * (11 * area + 2 * width) :],
            sources[(layer + 1) * width * LANES :],
        )
        _mix(weights[11 * area :], sources, layer + 1, width, x, scores)
        _multiply(weights, x, wide, 4 * width, width)  # queries, keys, values and gates
        for head in range(n_heads):
            for part in (wide[head * size * LANES :], wide[(width + head * size) * LANES :]):
                _normalize(part, size)
                for i in range(size // 2):
                    cos, sin = (
                        spread(turns, step * size + i),
                        spread(turns, step * size + size // 2 + i),
                    )
                    a, b = _row(part, i), _row(part, size // 2 + i)
                    _set(part, i, a * cos - b * sin)
                    _set(part, size // 2 + i, a * sin + b * cos)
            at = (layer * n_heads + head) * n_kept * size * LANES
            own = own_keys[at:], own_values[at:]
            for i in range(size):
                _set(own[0], step % n_kept * size + i, _row(wide, width + head * size + i))
                _set(own[1], step % n_kept * size + i, _row(wide, 2 * width + head * size + i))
            at = ((window * n_layers + layer) * n_heads + head) * n_context * size
            _attend(
                wide[head * size * LANES :], (keys[at:], values[at:]), own, counts, size, scores
            )
        for i in range(width):
            _set(x, i, _row(wide, i) * sigmoid(_row(wide, 3 * width + i)))
        _multiply(weights[4 * area :], x, running, width, width)

        _mix(weights[11 * area + width :], sources, layer + 2, width, x, scores)
        _multiply(weights[5 * area :], x, wide, 4 * width, width)
        for i in range(2 * width):
            gate = clamp(_row(wide, i), splat(-np.inf), splat(7.0))
            up = clamp(_row(wide, 2 * width + i), splat(-7.0), splat(7.0))
            _set(wide, i, gate * sigmoid(gate) * up)
        _multiply(weights[9 * area :], wide, x, width, 2 * width)
        for i in range(width):
            _set(running, i, _row(running, i) + _row(x, i))
    _mix(last_query, sources, n_layers + 1, width, x, scores)


@compiled
def _draw(
    slot: int,
    uniforms: Any,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> Any:
    """Each path's token, in the last rows of the scratch, and its draw in bins."""
    _, width, _, n_tokens, n_lags = sizes[:5]
    readout, shape, linear, token_values = inputs[5:9]
    x, chances, recalled, picked = room[1], room[3], room[6], room[10]
    _multiply(readout, x, chances, n_tokens, width)
    center = (
        _weighted(shape, x, width)
        + spread(shape, 2 * width)
        + _weighted(linear[slot * n_lags :], recalled, n_lags)
    )
    log_sharpness = _weighted(shape[width:], x, width) + spread(shape, 2 * width + 1)
    sharpness, total = exp(clamp(log_sharpness, splat(-4.0), splat(4.0))), splat(0.0)
    for token in range(1, n_tokens):
        capped = splat(30.0) * sigmoid(splat(2.0) * _row(chances, token)) - splat(15.0)
        distance = (spread(token_values, token) - center) * sharpness
        bell = splat(1.0) + splat(0.2) * distance * distance
        _set(chances, token, exp(capped) / (bell * bell * bell))
        total = total + _row(chances, token)
    aim, so_far, below, n_below = uniforms * total, splat(0.0), splat(0.0), splat(1.0)
    for token in range(1, n_tokens - 1):
        so_far = so_far + _row(chances, token)
        is_below = is_less(so_far, aim)
        below, n_below = below + is_below * _row(chances, token), n_below + is_below
    _set(picked, 0, n_below)
    for lane in range(LANES):
        picked[LANES + lane] = chances[int(picked[lane]) * LANES + lane]
    within = clamp((aim - below) / _row(picked, 1), splat(0.0), splat(1.0))
    return n_below + within - splat(n_tokens // 2 + 0.5)


@inlined
def _recall(
    window: int,
    step: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> None:
    """The values at each lag before that step, and their inverse hyperbolic sines."""
    n_lags, origin, n_places = sizes[4], sizes[7], sizes[8]
    token_values, squashed, lags, tokens = inputs[8], inputs[9], inputs[10], inputs[11]
    for i in range(n_lags):
        back = step - int(lags[i])
        if back >= 0:
            _set(room[6], i, _row(room[8], back))
            _set(room[7], i, _row(room[9], back))
        else:
            token = (
                int(tokens[window * (origin + n_places) + origin + back])
                if origin + back >= 0
                else 0
            )
            _set(room[6], i, spread(token_values, token))
            _set(room[7], i, spread(squashed, token))


@compiled
def sample(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    room: tuple[ndarray, ...],
) -> None:
    """An item is sixteen paths of one window."""
    _, width, _, _, n_lags, n_slots, n_known, origin, n_places, _, _, n_groups, n_draws = sizes
    token_values, squashed, _, tokens, embeddings, embed_recalled, known, hidden, uniforms = inputs[
        8:
    ]
    sources, x, picked = room[0], room[1], room[10]
    for item in range(first, stop):
        (window, group), draw = divmod(item, n_groups), 0
        for i in range(width):
            _set(x, i, spread(hidden, window * width + i))
        _recall(window, -1, sizes, inputs, room)
        for step in range(n_places):
            if step % n_slots < n_known:
                _set(picked, 0, spread(tokens, window * (origin + n_places) + origin + step))
            else:
                slot, chance = (
                    (step + n_slots - 1) % n_slots,
                    _row(uniforms, draw * n_groups + group),
                )
                _set(
                    outputs[0],
                    (window * n_draws + draw) * n_groups + group,
                    _draw(slot, chance, sizes, inputs, room),
                )
                draw += 1
            if step + 1 == n_places:
                break
            for lane in range(LANES):
                room[8][step * LANES + lane] = token_values[int(picked[lane])]
                room[9][step * LANES + lane] = squashed[int(picked[lane])]
            _recall(window, step, sizes, inputs, room)
            _multiply(embed_recalled, room[7], sources, width, n_lags)
            for i in range(width):
                _set(
                    sources,
                    i,
                    _row(sources, i) + spread(known, (window * n_places + step) * width + i),
                )
            for lane in range(LANES):
                for i in range(width):
                    sources[i * LANES + lane] += embeddings[int(picked[lane]) * width + i]
            _read(window, step, sizes, inputs, room)
