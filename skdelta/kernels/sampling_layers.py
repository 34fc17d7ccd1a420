"""Compute DiffGPT's layers for one new token of sixteen sample paths, for ``sampling_loops.py``.

Each path has one lane of a vector. A "row" of an array is one vector: one feature of all sixteen
paths. A weight is the same for all paths, so a layer needs only products of a row with a number,
and no sums across lanes. The layers are those of ``networks/diff_gpt.py``.

numba caches compiled code by the date of that code's own file alone, so touch
``sampling_loops.py`` after changing this one.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels.simd import (
    clamp,
    compiled,
    exp,
    inlined,
    load,
    load_splat,
    sigmoid,
    splat,
    sqrt,
    store,
)
from skdelta.kernels.sizes import LANES


@inlined
def get_row(rows: ndarray, i: int) -> Any:
    return load(rows, i * LANES)


@inlined
def set_row(rows: ndarray, i: int, vector: Any) -> None:
    store(rows, i * LANES, vector)


@compiled
def linear(weights: ndarray, x: ndarray, out: ndarray, n_out: int, n_in: int) -> None:
    """Set ``out`` to the product of ``x`` with a flat matrix of shape (n_in, n_out).

    Eight outputs are summed at a time, so that no addition has to wait for the one before.
    """
    for i in range(0, n_out, 8):
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(0.0)
        for j in range(n_in):
            feature = get_row(x, j)
            start = j * n_out + i
            sum0 = sum0 + load_splat(weights, start) * feature
            sum1 = sum1 + load_splat(weights, start + 1) * feature
            sum2 = sum2 + load_splat(weights, start + 2) * feature
            sum3 = sum3 + load_splat(weights, start + 3) * feature
            sum4 = sum4 + load_splat(weights, start + 4) * feature
            sum5 = sum5 + load_splat(weights, start + 5) * feature
            sum6 = sum6 + load_splat(weights, start + 6) * feature
            sum7 = sum7 + load_splat(weights, start + 7) * feature
        for k, vector in enumerate((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)):
            set_row(out, i + k, vector)


@inlined
def weighted_sum(weights: ndarray, x: ndarray, n_rows: int) -> Any:
    """Return each path's dot product of the first rows of ``x`` with the shared weights."""
    total = splat(0.0)
    for i in range(n_rows):
        total = total + load_splat(weights, i) * get_row(x, i)
    return total


@inlined
def _inverse_rms(x: ndarray, n_rows: int) -> Any:
    """Return one over each path's root mean square of the first rows."""
    squares = splat(0.0)
    for i in range(n_rows):
        squares = squares + get_row(x, i) * get_row(x, i)
    return splat(1.0) / sqrt(squares / splat(n_rows) + splat(1e-6))


@inlined
def rms_normalize(x: ndarray, n_rows: int) -> None:
    """Divide the first rows in place by each path's root mean square."""
    scale = _inverse_rms(x, n_rows)
    for i in range(n_rows):
        set_row(x, i, scale * get_row(x, i))


@inlined
def rotate(x: ndarray, rotations: ndarray, position: int, head_size: int) -> None:
    """Apply the rotary position embedding to one head's query or key, in place.

    For each position, ``rotations`` has half a head of cosines and then half a head of sines.
    """
    half = head_size // 2
    for i in range(half):
        cos = load_splat(rotations, position * head_size + i)
        sin = load_splat(rotations, position * head_size + half + i)
        first = get_row(x, i)
        second = get_row(x, half + i)
        set_row(x, i, first * cos - second * sin)
        set_row(x, half + i, first * sin + second * cos)


@inlined
def swiglu(x: ndarray, n_hidden: int) -> None:
    """Replace the first ``n_hidden`` rows by their clamped SiLU, times the next ``n_hidden``."""
    for i in range(n_hidden):
        gate = clamp(get_row(x, i), splat(-np.inf), splat(7.0))
        up = clamp(get_row(x, n_hidden + i), splat(-7.0), splat(7.0))
        set_row(x, i, gate * sigmoid(gate) * up)


@compiled
def attention_residual(
    query: ndarray, sources: ndarray, n_sources: int, width: int, out: ndarray, shares: ndarray
) -> None:
    """Set ``out`` to a softmax-weighted mean of the first sources, and normalise it.

    The sources are the token's embedding and the outputs of the blocks so far. Each is scored by
    the product of a learnt query with the normalised source. ``shares`` is temporary space.
    """
    largest = splat(-np.inf)
    total = splat(0.0)
    for s in range(n_sources):
        source = sources[s * width * LANES :]
        set_row(shares, s, weighted_sum(query, source, width) * _inverse_rms(source, width))
        largest = clamp(get_row(shares, s), largest, splat(np.inf))  # This is a running maximum.
    for s in range(n_sources):
        set_row(shares, s, exp(get_row(shares, s) - largest))
        total = total + get_row(shares, s)
    for i in range(width):
        mixed = splat(0.0)
        for s in range(n_sources):
            mixed = mixed + get_row(shares, s) * get_row(sources, s * width + i)
        set_row(out, i, mixed / total)
    rms_normalize(out, width)


@compiled
def attend(
    x: ndarray,
    context_cache: tuple[ndarray, ndarray],
    path_cache: tuple[ndarray, ndarray],
    counts: tuple[int, int, int],
    head_size: int,
    scores: ndarray,
) -> None:
    """Replace one head's query in ``x`` by the output of its softmax attention.

    Each cache is a pair of keys and values. The context's has plain numbers, which all paths share,
    and the paths' has rows. ``counts`` holds the first context position within the attention span,
    the context's length, and the number of positions in the paths' cache. Queries and keys are
    normalised, so the scores are small and the softmax need not subtract their maximum.
    """
    context_keys, context_values = context_cache
    path_keys, path_values = path_cache
    first_visible, n_context, n_path = counts
    total = splat(0.0)
    scale = splat(head_size**-0.5)
    for t in range(first_visible, n_context):
        score = weighted_sum(context_keys[t * head_size :], x, head_size)
        set_row(scores, t - first_visible, exp(scale * score))
    n_visible = max(n_context - first_visible, 0)
    for t in range(n_path):
        score = splat(0.0)
        for i in range(head_size):
            score = score + get_row(x, i) * get_row(path_keys, t * head_size + i)
        set_row(scores, n_visible + t, exp(scale * score))
    for t in range(n_visible + n_path):
        total = total + get_row(scores, t)

    for i in range(head_size):
        from_context = from_path = splat(0.0)
        for t in range(n_visible):
            entry = (first_visible + t) * head_size + i
            from_context = from_context + get_row(scores, t) * load_splat(context_values, entry)
        for t in range(n_path):
            entry = t * head_size + i
            from_path = from_path + get_row(scores, n_visible + t) * get_row(path_values, entry)
        set_row(x, i, (from_context + from_path) / total)
