"""The recurrence on a CPU: numba loops behind a torch operator, which ``torch.compile`` traces."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

LANES = 16  # float32 values in one vector
SPAN = 8  # tokens between saved states: a replayed span then fits the first-level cache
_WORK_PER_THREAD = 8_000_000  # state entries written; below this a thread costs more than it saves


def fused(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    _check_shapes(query, key, value, beta, log_gate, state)
    width = value.shape[-1]
    if spare := -width % LANES:
        value, state = pad(value, (0, spare)), pad(state, (0, spare))
    output, final, _ = torch.ops.skdelta.delta_product(query, key, value, beta, log_gate, state)
    return (output[..., :width], final[..., :width]) if spare else (output, final)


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


def _run(loop: Callable[..., None], inputs: list[Tensor], outputs: tuple[Tensor, ...]) -> None:
    """Share the (batch, head) pairs among threads that end with the call, which is fork-safe."""
    arrays = [tensor.detach().contiguous().numpy() for tensor in (*inputs, *outputs)]
    key, value = inputs[1:3]
    n_pairs = key.shape[0] * key.shape[3]
    n_threads = min(torch.get_num_threads(), key.numel() * value.shape[-1] // _WORK_PER_THREAD)
    if n_threads <= 1:
        loop(0, n_pairs, *arrays)
        return
    edges = [n_pairs * i // n_threads for i in range(n_threads + 1)]
    with ThreadPoolExecutor(n_threads - 1) as pool:
        others = [pool.submit(loop, *edges[i : i + 2], *arrays) for i in range(1, n_threads)]
        loop(*edges[:2], *arrays)
        for other in others:
            other.result()


def _allocate_outputs(query: Tensor, key: Tensor, value: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
    (b, t, a, k), v = query.shape, value.shape[-1]
    shapes = (b, t, a, v), (b, a, k, v), (b, a, (t + SPAN - 1) // SPAN, k, v)
    return tuple(query.new_empty(shape) for shape in shapes)


def _allocate_gradients(*inputs: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_zeros(tensor.shape) for tensor in (*inputs[:5], inputs[-1]))


def _forward(*inputs: Tensor) -> tuple[Tensor, ...]:
    from skdelta.kernels import loops  # numba is slow to import

    outputs = _allocate_outputs(*inputs)
    _run(loops.forward, [*inputs[:4], inputs[4].exp(), inputs[5]], outputs)
    return outputs


def _backward(*inputs: Tensor) -> tuple[Tensor, ...]:
    from skdelta.kernels import loops

    gradients = _allocate_gradients(*inputs)
    _run(loops.backward, [*inputs[:4], inputs[4].exp(), *inputs[5:]], gradients)
    return gradients


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:5], output[2])


def _differentiate(ctx: Any, d_output: Tensor, d_final: Tensor, _: Tensor) -> tuple[Tensor, ...]:
    return torch.ops.skdelta.delta_product_backward(*ctx.saved_tensors, d_output, d_final)


def _register(name: str, arguments: str, n_outputs: int, run: Any, allocate: Any) -> None:
    inputs = ", ".join(f"Tensor {x}" for x in f"query key value beta log_gate {arguments}".split())
    torch.library.define(name, f"({inputs}) -> ({', '.join(['Tensor'] * n_outputs)})")
    torch.library.impl(name, "cpu", run)
    torch.library.register_fake(name, allocate)


_register("skdelta::delta_product", "state", 3, _forward, _allocate_outputs)
_register(
    "skdelta::delta_product_backward", "saved d_output d_final", 6, _backward, _allocate_gradients
)
torch.library.register_autograd("skdelta::delta_product", _differentiate, setup_context=_save)
