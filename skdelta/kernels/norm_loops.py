"""Compute RMS normalisation and its gradients in compiled loops, for ``norm.py``.

``operators.py`` describes the arguments. An item is one window, and ``sizes`` holds the number of
rows in a window and their width.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels.simd import compiled, dot, inlined, load, splat, store, sum_lanes
from skdelta.kernels.sizes import LANES


def allocate_workspace(_: tuple[int, ...]) -> None:
    """Return nothing, since these loops need no temporary arrays."""


@inlined
def _inverse_rms(x: ndarray, start: int, width: int) -> Any:
    """Return one over the root mean square of the row that begins at ``start``."""
    mean_square = dot(x, start, x, start, width) / np.float32(width)
    return np.float32(1) / np.sqrt(mean_square + np.float32(1e-6))


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    _: None,
) -> None:
    """Normalise each row, and multiply it by the weight."""
    n_rows, width = sizes
    x, weight = inputs
    output = outputs[0]
    for start in range(first * n_rows * width, stop * n_rows * width, width):
        scale = splat(_inverse_rms(x, start, width))
        for i in range(0, width, LANES):
            store(output, start + i, scale * load(x, start + i) * load(weight, i))


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    _: None,
) -> None:
    """Compute the gradient of each row, and add up each window's gradient of the weight.

    With ``s`` the inverse RMS of a row ``x``, and ``g = d_output * weight``:

        d_x = s * (g - x * s**2 * mean(g * x))
        d_weight += s * x * d_output
    """
    n_rows, width = sizes
    x, weight, d_output = inputs
    d_x, d_weight = outputs
    for window in range(first, stop):
        for start in range(window * n_rows * width, (window + 1) * n_rows * width, width):
            scale = _inverse_rms(x, start, width)
            projection = splat(0.0)
            for i in range(0, width, LANES):
                product = splat(scale) * load(x, start + i) * load(d_output, start + i)
                projection = projection + product * load(weight, i)
                store(d_weight, window * width + i, load(d_weight, window * width + i) + product)
            correction = splat(sum_lanes(projection) * scale / np.float32(width))
            for i in range(0, width, LANES):
                d_scaled = load(d_output, start + i) * load(weight, i) - correction * load(
                    x, start + i
                )
                store(d_x, start + i, splat(scale) * d_scaled)
