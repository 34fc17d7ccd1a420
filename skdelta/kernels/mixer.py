"""The short convolution, SiLU, unit queries and keys, and the recurrence, as one operator.

Fused, it works a window at a time, so queries, keys and values never leave the cache.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from skdelta.kernels.operators import register, run_loop
from skdelta.kernels.recurrence import delta_product
from skdelta.kernels.sizes import SPAN, fits_loops


def mix(
    projected: Tensor,  # (B, T, W): queries, keys and values side by side
    taps: Tensor,  # (size, W), the latest last
    beta: Tensor,  # (B, T, N, A)
    log_gate: Tensor,  # (B, T, A)
    state: Tensor,  # (B, A, K, V)
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, T, A, V) and the final state."""
    if not fits_loops(projected, taps, *state.shape[2:]):
        return plain_mix(projected, taps, beta, log_gate, state)
    (b, t, n, a), (k, v) = beta.shape, state.shape[2:]
    wanted = (b, t, a * (k + n * k + n * v)), (b, t, a), (b, a, k, v)
    if (projected.shape, log_gate.shape, state.shape) != wanted:  # the loops do not check bounds
        raise ValueError(f"The projections, the gate and the state must have the shapes {wanted}.")
    return torch.ops.skdelta.mix(projected, taps, beta.float(), log_gate.float(), state.float())[:2]


def plain_mix(
    projected: Tensor, taps: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    (_, t, n, a), (k, v) = beta.shape, state.shape[2:]
    padded = pad(projected, (0, 0, len(taps) - 1, 0))
    mixed = taps[0] * padded[:, :t]
    for lag in range(1, len(taps)):
        mixed = mixed.addcmul(taps[lag], padded[:, lag : lag + t])
    query, key, value = silu(mixed).split([a * k, n * a * k, n * a * v], dim=-1)
    query, key = _unit(query.unflatten(-1, (a, k))), _unit(key.unflatten(-1, (n, a, k)))
    return delta_product(query, key, value.unflatten(-1, (n, a, v)), beta, log_gate, state)


def _unit(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-8)


def _allocate_outputs(*inputs: Tensor) -> tuple[Tensor, ...]:
    t, (b, a, k, v) = inputs[0].shape[1], inputs[4].shape
    shapes = (b, t, a, v), (b, a, k, v), (b, a, (t + SPAN - 1) // SPAN, k, v)
    return tuple(inputs[4].new_empty(shape) for shape in shapes)


def _allocate_gradients(projected: Tensor, taps: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
    """Each window has its own for the taps, so that their sum is the same on any threads."""
    d_taps = taps.new_empty(len(projected), *taps.shape)
    others = (x.new_empty(x.shape) for x in (*rest[:2], rest[-1]))
    return projected.new_empty(projected.shape), d_taps, *others


def _run(name: str, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    _, taps, beta, log_gate, *states = inputs
    sizes = *beta.shape[1:], *states[-1].shape[2:], len(taps)
    inputs = *inputs[:3], log_gate.exp(), *states
    run_loop(f"mixer_loops.{name}", len(beta), sizes, inputs, outputs)
    return outputs


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:4], output[2])
    ctx.set_materialize_grads(False)  # zeros for the saved states would go unread


def _differentiate(ctx: Any, d_output: Tensor | None, d_final: Tensor | None, _: None) -> tuple:
    *inputs, saved = ctx.saved_tensors
    if d_output is None:
        d_output = saved.new_zeros(*inputs[3].shape, saved.shape[-1])
    if d_final is None:
        d_final = torch.zeros_like(saved[:, :, 0])
    d_projected, d_taps, *rest = torch.ops.skdelta.mix_backward(*inputs, saved, d_output, d_final)
    return d_projected, d_taps.sum(0), *rest


_INPUTS = "Tensor projected, Tensor taps, Tensor beta, Tensor log_gate"
register(
    "mix",
    f"({_INPUTS}, Tensor state) -> (Tensor, Tensor, Tensor)",
    lambda *inputs: _run("forward", inputs, _allocate_outputs(*inputs)),
    _allocate_outputs,
)
register(
    "mix_backward",
    f"({_INPUTS}, Tensor saved, Tensor d_output, Tensor d_final) -> ({', '.join(['Tensor'] * 5)})",
    lambda *inputs: _run("backward", inputs, _allocate_gradients(*inputs)),
    _allocate_gradients,
)
torch.library.register_autograd("skdelta::mix", _differentiate, setup_context=_save)
