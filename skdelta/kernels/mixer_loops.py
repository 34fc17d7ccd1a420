"""Compute DeltaProduct's token mixer and its gradients in compiled loops, for ``mixer.py``.

``operators.py`` describes the arguments. An item is one window. ``sizes`` holds T, N, A, K and V,
and then the number of taps in the convolution. A token's features in ``projected`` are three
"parts" side by side: its queries, its keys and its values.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels import recurrence_loops
from skdelta.kernels.simd import aligned_arrays, compiled, dot, inlined, load, sigmoid, splat, store
from skdelta.kernels.sizes import LANES, SPAN

_VALUES = 2  # This is the number of the last part, and the only one that is not normalised.


def allocate_workspace(sizes: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the temporary arrays for one window.

    They are: the three parts, their three gradients, the slope of SiLU at each feature, the inverse
    length of each query and key, and the workspace of the recurrence.
    """
    n_tokens, n_writes, n_heads, key_size, value_size, _ = sizes
    sizes_per_head = key_size, n_writes * key_size, n_writes * value_size
    part_lengths = [n_tokens * n_heads * size for size in sizes_per_head]
    n_queries_and_keys = n_tokens * n_heads * (1 + n_writes)
    arrays = aligned_arrays(*part_lengths, *part_lengths, sum(part_lengths), n_queries_and_keys)
    parts = arrays[:3]
    d_parts = arrays[3:6]
    slopes, inverse_lengths = arrays[6:]
    return parts, d_parts, slopes, inverse_lengths, recurrence_loops.allocate_workspace(sizes[:5])


@inlined
def _part_widths(sizes: tuple[int, ...]) -> tuple[int, int, int]:
    """Return how many features a token has in its queries, its keys and its values."""
    _, n_writes, n_heads, key_size, value_size, _ = sizes
    return n_heads * key_size, n_writes * n_heads * key_size, n_writes * n_heads * value_size


@compiled
def _activate(
    projected: ndarray, taps: ndarray, sizes: tuple[int, ...], workspace: tuple[Any, ...]
) -> None:
    """Fill the workspace with one window's queries, keys and values, and what backward needs."""
    n_tokens, _, _, key_size, _, n_taps = sizes
    parts, _, slopes, inverse_lengths, _ = workspace
    part_widths = _part_widths(sizes)
    width = part_widths[0] + part_widths[1] + part_widths[2]
    first_column = 0
    n_normalized = 0
    for part_number in range(3):
        part = parts[part_number]
        part_width = part_widths[part_number]

        # Convolve over time. The result is kept in ``slopes`` until the next loop replaces it.
        for t in range(n_tokens):
            for i in range(0, part_width, LANES):
                position = t * width + first_column + i
                convolved = splat(0.0)
                for lag in range(min(n_taps, t + 1)):
                    tap = load(taps, (n_taps - 1 - lag) * width + first_column + i)
                    convolved = convolved + tap * load(projected, position - lag * width)
                store(slopes, position, convolved)

        # Apply SiLU. In a loop of their own, the processor can overlap the exponentials.
        for t in range(n_tokens):
            for i in range(0, part_width, LANES):
                position = t * width + first_column + i
                convolved = load(slopes, position)
                gate = sigmoid(convolved)
                store(part, t * part_width + i, convolved * gate)
                store(slopes, position, gate + convolved * gate * (splat(1.0) - gate))
        first_column += part_width

        # Scale each query and key to unit length.
        if part_number != _VALUES:
            for start in range(0, n_tokens * part_width, key_size):
                squared_length = dot(part, start, part, start, key_size)
                inverse_length = np.float32(1) / np.sqrt(squared_length + np.float32(1e-8))
                for i in range(start, start + key_size, LANES):
                    store(part, i, splat(inverse_length) * load(part, i))
                inverse_lengths[n_normalized] = inverse_length
                n_normalized += 1


@compiled
def _activate_backward(
    projected: ndarray,
    taps: ndarray,
    d_projected: ndarray,
    d_taps: ndarray,
    sizes: tuple[int, ...],
    workspace: tuple[Any, ...],
) -> None:
    """Backpropagate from the parts' gradients in the workspace to the projections and the taps."""
    n_tokens, _, _, key_size, _, n_taps = sizes
    # ``d_convolved`` holds the slopes of SiLU at first, and is multiplied in place.
    parts, d_parts, d_convolved, inverse_lengths, _ = workspace
    part_widths = _part_widths(sizes)
    width = part_widths[0] + part_widths[1] + part_widths[2]
    first_column = 0
    n_normalized = 0
    for part_number in range(3):
        part = parts[part_number]
        d_part = d_parts[part_number]
        part_width = part_widths[part_number]

        # Go back through the scaling, which removes the gradient's component along the vector.
        if part_number != _VALUES:
            for start in range(0, n_tokens * part_width, key_size):
                component = splat(dot(part, start, d_part, start, key_size))
                inverse_length = splat(inverse_lengths[n_normalized])
                for i in range(start, start + key_size, LANES):
                    orthogonal = load(d_part, i) - component * load(part, i)
                    store(d_part, i, inverse_length * orthogonal)
                n_normalized += 1

        # Go back through SiLU.
        for t in range(n_tokens):
            for i in range(0, part_width, LANES):
                position = t * width + first_column + i
                slope = load(d_convolved, position)
                store(d_convolved, position, slope * load(d_part, t * part_width + i))
        first_column += part_width

    # Go back through the convolution, first to its taps and then to its input.
    for column in range(0, width, LANES):
        for lag in range(n_taps):
            d_tap = splat(0.0)
            for t in range(lag, n_tokens):
                position = t * width + column
                lagged = load(projected, position - lag * width)
                d_tap = d_tap + lagged * load(d_convolved, position)
            store(d_taps, (n_taps - 1 - lag) * width + column, d_tap)
    for t in range(n_tokens):
        for column in range(0, width, LANES):
            d_input = splat(0.0)
            for lag in range(min(n_taps, n_tokens - t)):
                tap = load(taps, (n_taps - 1 - lag) * width + column)
                d_input = d_input + tap * load(d_convolved, (t + lag) * width + column)
            store(d_projected, t * width + column, d_input)


@inlined
def _window_strides(sizes: tuple[int, ...], taps: ndarray) -> tuple[int, ...]:
    """Return how many numbers one window takes up in each of six flat arrays."""
    n_tokens, n_writes, n_heads, key_size, value_size, n_taps = sizes
    n_projected = n_tokens * (len(taps) // n_taps)
    n_gate = n_tokens * n_heads
    n_beta = n_gate * n_writes
    n_output = n_gate * value_size
    n_state = n_heads * key_size * value_size
    n_saved = n_state * ((n_tokens + SPAN - 1) // SPAN)
    return n_projected, n_beta, n_gate, n_output, n_state, n_saved


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    workspace: tuple[Any, ...],
) -> None:
    """Compute each window's queries, keys and values, and run the recurrence on all its heads."""
    projected, taps, beta, gate, state = inputs
    output, final, saved = outputs
    parts, _, _, _, recurrence_workspace = workspace
    n_heads = sizes[2]
    n_projected, n_beta, n_gate, n_output, n_state, n_saved = _window_strides(sizes, taps)
    for window in range(first, stop):
        _activate(projected[window * n_projected :], taps, sizes, workspace)
        other_inputs = beta[window * n_beta :], gate[window * n_gate :], state[window * n_state :]
        window_outputs = (
            output[window * n_output :],
            final[window * n_state :],
            saved[window * n_saved :],
        )
        recurrence_loops.forward(
            0, n_heads, sizes[:5], parts + other_inputs, window_outputs, recurrence_workspace
        )


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    workspace: tuple[Any, ...],
) -> None:
    """Backpropagate through each window's recurrence, and then through its activations.

    The queries, keys and values are computed again, which costs less than keeping them.
    """
    projected, taps, beta, gate, saved, d_output, d_final = inputs
    d_projected, d_taps, d_beta, d_log_gate, d_state = outputs
    parts, d_parts, _, _, recurrence_workspace = workspace
    n_heads = sizes[2]
    n_projected, n_beta, n_gate, n_output, n_state, n_saved = _window_strides(sizes, taps)
    for window in range(first, stop):
        window_projected = projected[window * n_projected :]
        _activate(window_projected, taps, sizes, workspace)
        other_inputs = (
            beta[window * n_beta :],
            gate[window * n_gate :],
            saved[window * n_saved :],
            d_output[window * n_output :],
            d_final[window * n_state :],
        )
        d_others = (
            d_beta[window * n_beta :],
            d_log_gate[window * n_gate :],
            d_state[window * n_state :],
        )
        recurrence_loops.backward(
            0, n_heads, sizes[:5], parts + other_inputs, d_parts + d_others, recurrence_workspace
        )
        window_d_projected = d_projected[window * n_projected :]
        window_d_taps = d_taps[window * len(taps) :]
        _activate_backward(
            window_projected, taps, window_d_projected, window_d_taps, sizes, workspace
        )
