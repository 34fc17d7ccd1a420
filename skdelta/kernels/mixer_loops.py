"""The fused mixer's compiled loops. Each call works on the windows ``first`` to ``stop``."""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels import recurrence_loops
from skdelta.kernels.simd import aligned, compiled, dot, inlined, load, sigmoid, splat, store
from skdelta.kernels.sizes import LANES, SPAN


def scratch(sizes: tuple[int, ...]) -> tuple[Any, ...]:
    """One window's queries, keys and values, their gradients, SiLU's slopes and inverse lengths."""
    n_tokens, n_writes, n_heads, n_keys, n_values, _ = sizes
    widths = [n_tokens * n_heads * n for n in (n_keys, n_writes * n_keys, n_writes * n_values)]
    room = aligned(*widths, *widths, sum(widths), n_tokens * n_heads * (1 + n_writes))
    return room[:3], room[3:6], *room[6:], recurrence_loops.scratch(sizes[:5])


@inlined
def _widths(sizes: tuple[int, ...]) -> tuple[int, int, int]:
    _, n_writes, n_heads, n_keys, n_values, _ = sizes
    return n_heads * n_keys, n_writes * n_heads * n_keys, n_writes * n_heads * n_values


@compiled
def _activate(x: ndarray, taps: ndarray, sizes: tuple[int, ...], room: tuple[Any, ...]) -> None:
    """Fill the scratch with a window's queries, keys and values."""
    n_tokens, _, _, n_keys, _, size = sizes
    parts, _, slopes, scales, _ = room
    widths, start, head = _widths(sizes), 0, 0
    width = widths[0] + widths[1] + widths[2]
    for which in range(3):
        part, n = parts[which], widths[which]
        for t in range(n_tokens):
            for i in range(0, n, LANES):
                at, mixed = t * width + start + i, splat(0.0)
                for lag in range(min(size, t + 1)):
                    tap = load(taps, (size - 1 - lag) * width + start + i)
                    mixed = mixed + tap * load(x, at - lag * width)
                store(slopes, at, mixed)
        for t in range(n_tokens):  # apart from the sums, so that the exponentials overlap
            for i in range(0, n, LANES):
                mixed = load(slopes, t * width + start + i)
                gate = sigmoid(mixed)
                store(part, t * n + i, mixed * gate)
                store(slopes, t * width + start + i, gate + mixed * gate * (splat(1.0) - gate))
        start += n
        for at in range(0, n_tokens * n if which < 2 else 0, n_keys):
            scale = np.float32(1) / np.sqrt(dot(part, at, part, at, n_keys) + np.float32(1e-8))
            for i in range(at, at + n_keys, LANES):
                store(part, i, splat(scale) * load(part, i))
            scales[head] = scale
            head += 1


@compiled
def _deactivate(
    x: ndarray,
    taps: ndarray,
    d_x: ndarray,
    d_taps: ndarray,
    sizes: tuple[int, ...],
    room: tuple[Any, ...],
) -> None:
    """From the gradients in the scratch to those of a window's projections and the taps."""
    n_tokens, _, _, n_keys, _, size = sizes
    parts, d_parts, d_mixed, scales, _ = room  # which holds the slopes at first
    widths, start, head = _widths(sizes), 0, 0
    width = widths[0] + widths[1] + widths[2]
    for which in range(3):
        part, d_part, n = parts[which], d_parts[which], widths[which]
        for at in range(0, n_tokens * n if which < 2 else 0, n_keys):
            along, scale = splat(dot(part, at, d_part, at, n_keys)), splat(scales[head])
            for i in range(at, at + n_keys, LANES):
                store(d_part, i, scale * (load(d_part, i) - along * load(part, i)))
            head += 1
        for t in range(n_tokens):
            for i in range(0, n, LANES):
                at = t * width + start + i
                store(d_mixed, at, load(d_mixed, at) * load(d_part, t * n + i))
        start += n

    for column in range(0, width, LANES):
        for lag in range(size):
            d_tap = splat(0.0)
            for t in range(lag, n_tokens):
                at = t * width + column
                d_tap = d_tap + load(x, at - lag * width) * load(d_mixed, at)
            store(d_taps, (size - 1 - lag) * width + column, d_tap)
    for t in range(n_tokens):
        for column in range(0, width, LANES):
            d_given = splat(0.0)
            for lag in range(min(size, n_tokens - t)):
                tap = load(taps, (size - 1 - lag) * width + column)
                d_given = d_given + tap * load(d_mixed, (t + lag) * width + column)
            store(d_x, t * width + column, d_given)


@inlined
def _strides(sizes: tuple[int, ...], taps: ndarray) -> tuple[int, ...]:
    """Numbers that a window has in the projections, beta, gate, output, a state, saved states."""
    n_tokens, n_writes, n_heads, n_keys, n_values, size = sizes
    gates, state = n_tokens * n_heads, n_heads * n_keys * n_values
    saved = state * ((n_tokens + SPAN - 1) // SPAN)
    return n_tokens * (len(taps) // size), gates * n_writes, gates, gates * n_values, state, saved


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    room: tuple[Any, ...],
) -> None:
    (x, taps, beta, gate, state), (output, final, saved) = inputs, outputs
    n_x, n_beta, n_gate, n_output, n_state, n_saved = _strides(sizes, taps)
    for w in range(first, stop):
        _activate(x[w * n_x :], taps, sizes, room)
        given = room[0] + (beta[w * n_beta :], gate[w * n_gate :], state[w * n_state :])
        wanted = output[w * n_output :], final[w * n_state :], saved[w * n_saved :]
        recurrence_loops.forward(0, sizes[2], sizes[:5], given, wanted, room[4])


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    room: tuple[Any, ...],
) -> None:
    """The activations are worked out again, which costs less than keeping them."""
    x, taps, beta, gate, saved, d_output, d_final = inputs
    d_x, d_taps, d_beta, d_log_gate, d_state = outputs
    n_x, n_beta, n_gate, n_output, n_state, n_saved = _strides(sizes, taps)
    for w in range(first, stop):
        _activate(x[w * n_x :], taps, sizes, room)
        kept = beta[w * n_beta :], gate[w * n_gate :], saved[w * n_saved :]
        given = room[0] + kept + (d_output[w * n_output :], d_final[w * n_state :])
        d_rest = d_beta[w * n_beta :], d_log_gate[w * n_gate :], d_state[w * n_state :]
        recurrence_loops.backward(0, sizes[2], sizes[:5], given, room[1] + d_rest, room[4])
        _deactivate(x[w * n_x :], taps, d_x[w * n_x :], d_taps[w * len(taps) :], sizes, room)
