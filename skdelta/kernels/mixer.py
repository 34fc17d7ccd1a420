"""Compute DeltaProduct's token mixer, from the projected tokens to the recurrence's outputs.

1. A short causal convolution runs over time, separately for each feature.
2. SiLU is applied, and the features are split into queries, keys and values.
3. Each query and key is scaled to unit length.
4. The recurrence runs; ``recurrence.py`` defines it and the shapes.

On a CPU these are one operator (``mixer_loops.py``). It works on one window at a time, so the
queries, keys and values never leave the cache. W is their total width, A * (K + N * K + N * V).
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from skdelta.kernels.operators import register, run_loop
from skdelta.kernels.recurrence import delta_product
from skdelta.kernels.sizes import count_spans, fits_loops


def mix(
    projected: Tensor,  # (B, T, W) These are the queries, keys and values side by side.
    taps: Tensor,  # (taps, W) These are the convolution's weights, with the latest token's last.
    beta: Tensor,  # (B, T, N, A)
    log_gate: Tensor,  # (B, T, A)
    state: Tensor,  # (B, A, K, V)
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, T, A, V) and the final state."""
    if not fits_loops(projected, taps, *state.shape[2:]):
        return plain_mix(projected, taps, beta, log_gate, state)
    n_windows, n_tokens, n_writes, n_heads = beta.shape
    key_size, value_size = state.shape[2:]
    width = n_heads * (key_size + n_writes * key_size + n_writes * value_size)
    expected = (
        (n_windows, n_tokens, width),
        (n_windows, n_tokens, n_heads),
        (n_windows, n_heads, key_size, value_size),
    )
    # The loops do not check their bounds, so a wrong shape must be caught here.
    if (projected.shape, log_gate.shape, state.shape) != expected:
        raise ValueError(
            f"The projections, the gate and the state must have the shapes {expected}."
        )
    output, final, _ = torch.ops.skdelta.mix(
        projected, taps, beta.float(), log_gate.float(), state.float()
    )
    return output, final


def plain_mix(
    projected: Tensor, taps: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute the same as ``mix``, one step at a time in torch."""
    _, n_tokens, n_writes, n_heads = beta.shape
    key_size, value_size = state.shape[2:]
    padded = pad(projected, (0, 0, len(taps) - 1, 0))
    convolved = taps[0] * padded[:, :n_tokens]
    for tap in range(1, len(taps)):
        convolved = convolved.addcmul(taps[tap], padded[:, tap : tap + n_tokens])

    widths = [n_heads * key_size, n_writes * n_heads * key_size, n_writes * n_heads * value_size]
    query, key, value = silu(convolved).split(widths, dim=-1)
    query = _to_unit_length(query.unflatten(-1, (n_heads, key_size)))
    key = _to_unit_length(key.unflatten(-1, (n_writes, n_heads, key_size)))
    value = value.unflatten(-1, (n_writes, n_heads, value_size))
    return delta_product(query, key, value, beta, log_gate, state)


def _to_unit_length(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-8)


def _allocate_outputs(*inputs: Tensor) -> tuple[Tensor, ...]:
    """Return empty tensors for the outputs, the final state, and the state before each span."""
    projected, *_, state = inputs
    n_tokens = projected.shape[1]
    n_windows, n_heads, key_size, value_size = state.shape
    return (
        state.new_empty(n_windows, n_tokens, n_heads, value_size),
        state.new_empty(n_windows, n_heads, key_size, value_size),
        state.new_empty(n_windows, n_heads, count_spans(n_tokens), key_size, value_size),
    )


def _allocate_gradients(*inputs: Tensor) -> tuple[Tensor, ...]:
    """Return an empty gradient for each input of the forward pass.

    The taps get one for each window, so that their sum does not depend on the number of threads.
    """
    projected, taps, beta, log_gate, _saved, _d_output, d_final = inputs
    return (
        projected.new_empty(projected.shape),
        taps.new_empty(len(projected), *taps.shape),
        beta.new_empty(beta.shape),
        log_gate.new_empty(log_gate.shape),
        d_final.new_empty(d_final.shape),
    )


def _run(name: str, inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Fill the outputs by the loop "forward" or "backward", over all windows, and return them."""
    projected, taps, beta, log_gate, *others = inputs
    n_windows, n_tokens, n_writes, n_heads = beta.shape
    key_size, value_size = others[-1].shape[2:]  # The last input is a state, or a state's gradient.
    sizes = n_tokens, n_writes, n_heads, key_size, value_size, len(taps)
    loop_inputs = projected, taps, beta, log_gate.exp(), *others
    run_loop(f"mixer_loops.{name}", n_windows, sizes, loop_inputs, outputs)
    return outputs


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
    """Keep what the backward pass needs: the inputs, and the states that the loop saved."""
    ctx.save_for_backward(*inputs[:4], output[2])
    # Otherwise torch would allocate a gradient of zeros for the saved states, which nothing reads.
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, d_output: Tensor | None, d_final: Tensor | None, _: None) -> tuple:
    """Return the gradients of the inputs. An output that was not used has a gradient of None."""
    *inputs, saved = ctx.saved_tensors
    if d_output is None:
        log_gate = inputs[3]
        d_output = saved.new_zeros(*log_gate.shape, saved.shape[-1])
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
