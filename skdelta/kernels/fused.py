"""Compute the DeltaProduct recurrence on a CPU, with the numba loops in ``recurrence_loops.py``.

The loops are registered as a torch operator with its own backward pass, so that autograd and
``torch.compile`` can use them. ``recurrence.py`` defines the recurrence and the shapes.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from skdelta.kernels.operators import register, run_loop
from skdelta.kernels.sizes import LANES, count_spans


def fused(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, T, A, V) and the final state (B, A, K, V)."""
    _check_shapes(query, key, value, beta, log_gate, state)
    # The loops work on whole vectors, so keys and values are padded with zeros to fill them.
    key_size, value_size = state.shape[-2:]
    key_padding = -key_size % LANES
    value_padding = -value_size % LANES
    is_padded = key_padding > 0 or value_padding > 0
    if is_padded:
        # The loop divides by the root of the padded key size, and this factor makes up for that.
        query = pad(query * (1 + key_padding / key_size) ** 0.5, (0, key_padding))
        key = pad(key, (0, key_padding))
        value = pad(value, (0, value_padding))
        state = pad(state, (0, value_padding, 0, key_padding))
    output, final, _ = torch.ops.skdelta.delta_product(query, key, value, beta, log_gate, state)
    if is_padded:
        return output[..., :value_size], final[..., :key_size, :value_size]
    return output, final


def _check_shapes(*inputs: Tensor) -> None:
    """Refuse inputs of the wrong shape or dtype, since the loops do not check their bounds."""
    key, value = inputs[1:3]
    n_windows, n_tokens, n_writes, n_heads, key_size = key.shape
    value_size = value.shape[-1]
    expected_shapes = [
        (n_windows, n_tokens, n_heads, key_size),  # query
        (n_windows, n_tokens, n_writes, n_heads, key_size),  # key
        (n_windows, n_tokens, n_writes, n_heads, value_size),  # value
        (n_windows, n_tokens, n_writes, n_heads),  # beta
        (n_windows, n_tokens, n_heads),  # log_gate
        (n_windows, n_heads, key_size, value_size),  # state
    ]
    for tensor, shape in zip(inputs, expected_shapes, strict=True):
        if tensor.shape != shape or tensor.dtype != torch.float32:
            raise ValueError(
                f"The fused kernel needs float32 of shape {shape}, "
                f"not {tensor.dtype} of shape {tuple(tensor.shape)}."
            )


def _run(name: str, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> None:
    """Fill the outputs by the loop "forward" or "backward", over all (window, head) pairs."""
    query, key, value, beta, log_gate, *others = inputs
    n_windows, n_tokens, n_writes, n_heads, key_size = key.shape
    sizes = n_tokens, n_writes, n_heads, key_size, value.shape[-1]
    loop_inputs = query, key, value, beta, log_gate.exp(), *others
    run_loop(f"recurrence_loops.{name}", n_windows * n_heads, sizes, loop_inputs, outputs)


def _allocate_outputs(query: Tensor, key: Tensor, value: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
    """Return empty tensors for the outputs, the final state, and the state before each span."""
    n_windows, n_tokens, n_heads, key_size = query.shape
    value_size = value.shape[-1]
    return (
        query.new_empty(n_windows, n_tokens, n_heads, value_size),
        query.new_empty(n_windows, n_heads, key_size, value_size),
        query.new_empty(n_windows, n_heads, count_spans(n_tokens), key_size, value_size),
    )


def _allocate_gradients(*inputs: Tensor) -> tuple[Tensor, ...]:
    """Return an empty gradient for each input of the forward pass."""
    *token_inputs, _saved, _d_output, d_final = inputs
    # The first state is not among these inputs, but the final one's gradient has its shape.
    return tuple(tensor.new_empty(tensor.shape) for tensor in (*token_inputs, d_final))


def _forward(*inputs: Tensor) -> tuple[Tensor, ...]:
    outputs = _allocate_outputs(*inputs)
    _run("forward", inputs, outputs)
    return outputs


def _backward(*inputs: Tensor) -> tuple[Tensor, ...]:
    gradients = _allocate_gradients(*inputs)
    _run("backward", inputs, gradients)
    return gradients


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    """Keep what the backward pass needs: the inputs, and the states that the loop saved."""
    ctx.save_for_backward(*inputs[:5], output[2])
    # Otherwise torch would allocate a gradient of zeros for the saved states, which nothing reads.
    ctx.set_materialize_grads(False)


def _differentiate(
    ctx: Any, d_output: Tensor | None, d_final: Tensor | None, _: None
) -> tuple[Tensor, ...]:
    """Return the gradients of the inputs. An output that was not used has a gradient of None."""
    *inputs, saved = ctx.saved_tensors
    if d_output is None:
        value = inputs[2]
        d_output = torch.zeros_like(value[:, :, 0])
    if d_final is None:
        d_final = torch.zeros_like(saved[:, :, 0])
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
