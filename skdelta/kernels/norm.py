"""Apply RMS normalisation with a learnt scale: ``x / sqrt(mean(x**2) + 1e-6) * weight``.

On a CPU, the loops in ``norm_loops.py`` do this in one pass over the memory, forward and backward.
"""

from typing import Any

import torch
from torch import Tensor

from skdelta.kernels.operators import register, run_loop
from skdelta.kernels.sizes import fits_loops


def rms_norm(x: Tensor, weight: Tensor) -> Tensor:
    """Normalise ``x`` (B, ..., M) over its last axis, and scale it by ``weight`` (M,).

    Under bfloat16 autocast the loop returns bfloat16, which is what the next matrix product takes.
    """
    if not fits_loops(x, weight, len(weight)):
        return rms_normalize(x) * weight
    is_bfloat16 = (
        torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") == torch.bfloat16
    )
    return torch.ops.skdelta.rms_norm(x, weight, torch.bfloat16 if is_bfloat16 else x.dtype)


def rms_normalize(x: Tensor) -> Tensor:
    """Divide by the root mean square over the last axis, with no learnt scale."""
    return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + 1e-6)


def _allocate_output(x: Tensor, _: Tensor, dtype: torch.dtype) -> Tensor:
    return x.new_empty(x.shape, dtype=dtype)


def _allocate_gradients(x: Tensor, weight: Tensor, _: Tensor) -> tuple[Tensor, ...]:
    """Return room for the gradient of ``x``, and zeros for each window's gradient of the weight."""
    return x.new_empty(x.shape), weight.new_zeros(len(x), len(weight))


def _run(name: str, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> None:
    """Fill the outputs by the loop "forward" or "backward", over all windows."""
    x, weight = inputs[:2]
    width = len(weight)
    rows_per_window = x[0].numel() // width
    run_loop(f"norm_loops.{name}", len(x), (rows_per_window, width), inputs, outputs)


def _forward(x: Tensor, weight: Tensor, dtype: torch.dtype) -> Tensor:
    output = _allocate_output(x, weight, dtype)
    _run("forward", (x, weight), (output,))
    return output


def _backward(*inputs: Tensor) -> tuple[Tensor, ...]:
    gradients = _allocate_gradients(*inputs)
    _run("backward", inputs, gradients)
    return gradients


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    """Keep the input and the weight for the backward pass."""
    ctx.save_for_backward(*inputs[:2])


def _differentiate(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
    """Return the gradients of the input and the weight. The dtype argument has none."""
    d_x, d_weight = torch.ops.skdelta.rms_norm_backward(*ctx.saved_tensors, d_output)
    return d_x, d_weight.sum(0), None


register(
    "rms_norm", "(Tensor x, Tensor weight, ScalarType dtype) -> Tensor", _forward, _allocate_output
)
register(
    "rms_norm_backward",
    "(Tensor x, Tensor weight, Tensor d_output) -> (Tensor, Tensor)",
    _backward,
    _allocate_gradients,
)
torch.library.register_autograd("skdelta::rms_norm", _differentiate, setup_context=_save)
