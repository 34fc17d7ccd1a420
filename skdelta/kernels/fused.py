"""The recurrence on a CPU: numba loops behind a torch operator, which ``torch.compile`` traces."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from skdelta.kernels.operators import register, run_loop
from skdelta.kernels.sizes import LANES, SPAN


def fused(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    _check_shapes(query, key, value, beta, log_gate, state)
    n_keys, width = state.shape[-2:]
    more_keys, more_width = -n_keys % LANES, -width % LANES
    if more_keys or more_width:
        query = pad(query * (1 + more_keys / n_keys) ** 0.5, (0, more_keys))
        key, value = pad(key, (0, more_keys)), pad(value, (0, more_width))
        state = pad(state, (0, more_width, 0, more_keys))
    output, final, _ = torch.ops.skdelta.delta_product(query, key, value, beta, log_gate, state)
    if more_keys or more_width:
        return output[..., :width], final[..., :n_keys, :width]
    return output, final


def _check_shapes(*inputs: Tensor) -> None:
    """The loops do not check bounds, so a wrong shape or type must stop here."""
    (b, t, n, a, k), v = inputs[1].shape, inputs[2].shape[-1]
    wanted = [(b, t, a, k), (b, t, n, a, k), (b, t, n, a, v), (b, t, n, a), (b, t, a), (b, a, k, v)]
    for tensor, shape in zip(inputs, wanted, strict=True):
        if tensor.shape != shape or tensor.dtype != torch.float32:
            raise ValueError(
                f"The fused kernel needs float32 of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)}."
            )


def _run(name: str, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> None:
    key, value = inputs[1:3]
    inputs = *inputs[:4], inputs[4].exp(), *inputs[5:]
    sizes = *key.shape[1:], value.shape[-1]
    run_loop(f"recurrence_loops.{name}", len(key) * key.shape[3], sizes, inputs, outputs)


def _allocate_outputs(query: Tensor, key: Tensor, value: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
    (b, t, a, k), v = query.shape, value.shape[-1]
    shapes = (b, t, a, v), (b, a, k, v), (b, a, (t + SPAN - 1) // SPAN, k, v)
    return tuple(query.new_empty(shape) for shape in shapes)


def _allocate_gradients(*inputs: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in (*inputs[:5], inputs[-1]))


def _forward(*inputs: Tensor) -> tuple[Tensor, ...]:
    outputs = _allocate_outputs(*inputs)
    _run("forward", inputs, outputs)
    return outputs


def _backward(*inputs: Tensor) -> tuple[Tensor, ...]:
    gradients = _allocate_gradients(*inputs)
    _run("backward", inputs, gradients)
    return gradients


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:5], output[2])
    ctx.set_materialize_grads(False)  # zeros for the saved states would go unread


def _differentiate(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor, ...]:
    *inputs, saved = ctx.saved_tensors
    d_output, d_final = (
        torch.zeros_like(like) if gradient is None else gradient
        for gradient, like in zip(gradients, (inputs[2][:, :, 0], saved[:, :, 0]), strict=False)
    )
    return torch.ops.skdelta.delta_product_backward(*inputs, saved, d_output, d_final)


_INPUTS = "Tensor query, Tensor key, Tensor value, Tensor beta, Tensor log_gate"
register(
    "delta_product",
    f"({_INPUTS}, Tensor state) -> (Tensor, Tensor, Tensor)",
    _forward,
    _allocate_outputs,
)
register(
    "delta_product_backward",
    f"({_INPUTS}, Tensor saved, Tensor d_output, Tensor d_final) -> ({', '.join(['Tensor'] * 6)})",
    _backward,
    _allocate_gradients,
)
torch.library.register_autograd("skdelta::delta_product", _differentiate, setup_context=_save)
