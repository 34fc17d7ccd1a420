"""The recurrence on a CPU: numba loops behind a torch operator, which ``torch.compile`` traces."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from skdelta.kernels.sizes import LANES, SPAN

_WORK_PER_THREAD = 8_000_000  # state entries written; below this a thread costs more than it saves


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
    return output[..., :width], final[..., :n_keys, :width]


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
    """Share the batch among threads that end with the call, which is fork-safe."""
    from skdelta.kernels import recurrence_loops as loops  # numba is slow to import

    key, value = inputs[1:3]
    n_pairs, sizes = len(key) * key.shape[3], (*key.shape[1:], value.shape[-1])
    given, wanted = (
        [x.detach().contiguous().numpy().ravel() for x in xs] for xs in (inputs, outputs)
    )
    given[4] = np.exp(given[4])
    n_threads = min(torch.get_num_threads(), key.numel() * value.shape[-1] // _WORK_PER_THREAD)
    # Small shares, taken as threads come free: torch's own threads may still hold a core.
    share = max(n_pairs // (8 * n_threads) if n_threads > 1 else n_pairs, 1)
    firsts = iter(range(0, n_pairs, share))

    def work() -> None:
        loop, room = getattr(loops, name), loops.scratch(sizes[1], sizes[3])
        for first in firsts:
            loop(first, min(first + share, n_pairs), sizes, tuple(given), tuple(wanted), room)

    with ThreadPoolExecutor(max(n_threads - 1, 1)) as pool:
        others = [pool.submit(work) for _ in range(n_threads - 1)]
        work()
        for other in others:
            other.result()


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
