"""The norm's compiled loops. Each call works on the windows ``first`` to ``stop``."""

from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.kernels.simd import compiled, dot, inlined, load, splat, store, total
from skdelta.kernels.sizes import LANES


def scratch(_: tuple[int, ...]) -> None:
    """These need none."""


@inlined
def _scale(x: ndarray, at: int, width: int) -> Any:
    return np.float32(1) / np.sqrt(dot(x, at, x, at, width) / np.float32(width) + np.float32(1e-6))


@compiled
def forward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    _: None,
) -> None:
    (n_rows, width), (x, weight) = sizes, inputs
    for at in range(first * n_rows * width, stop * n_rows * width, width):
        scale = splat(_scale(x, at, width))
        for i in range(0, width, LANES):
            store(outputs[0], at + i, scale * load(x, at + i) * load(weight, i))


@compiled
def backward(
    first: int,
    stop: int,
    sizes: tuple[int, ...],
    inputs: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
    _: None,
) -> None:
    (n_rows, width), (x, weight, d_output), (d_x, d_weight) = sizes, inputs, outputs
    for window in range(first, stop):
        for at in range(window * n_rows * width, (window + 1) * n_rows * width, width):
            scale, along = _scale(x, at, width), splat(0.0)
            for i in range(0, width, LANES):
                product = splat(scale) * load(x, at + i) * load(d_output, at + i)
                along = along + product * load(weight, i)
                store(d_weight, window * width + i, load(d_weight, window * width + i) + product)
            pull = splat(total(along) * scale / np.float32(width))
            for i in range(0, width, LANES):
                d_scaled = load(d_output, at + i) * load(weight, i) - pull * load(x, at + i)
                store(d_x, at + i, splat(scale) * d_scaled)
