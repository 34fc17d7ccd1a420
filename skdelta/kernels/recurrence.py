"""Compute the Gated DeltaProduct recurrence, with the fastest back end that the device allows.

Each head has a state matrix S, of shape (K, V), which maps keys to values. Each token does this:

    S <- exp(g) S                      forget, by the log gate g
    S <- S + beta k (v - S'k)'         write, N times, each with its own k, v and beta
    output = S'q / sqrt(K)             read, with the query q

A write is the delta rule: one step of gradient descent, at the rate beta, on the error with which S
recalls v from k. For a unit key, it multiplies S by a generalised Householder matrix.

The back ends agree up to rounding: ``fused`` is numba on a CPU, ``flash`` is Triton on CUDA, and
``chunked`` is plain torch on any device.

Shapes: B batch, T tokens, N writes for each token, A heads, K key size, V value size.
"""

from collections.abc import Callable
from importlib.util import find_spec

import torch
from torch import Tensor

from skdelta.kernels.chunked import chunked
from skdelta.kernels.flash import flash, is_usable
from skdelta.kernels.fused import fused
from skdelta.kernels.sizes import LOOP_SWITCH

Backend = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
BACKENDS: dict[str, Backend] = {"fused": fused, "chunked": chunked, "flash": flash}
_HAS_FLASH = find_spec("fla") is not None and find_spec("triton") is not None


def delta_product(
    query: Tensor,  # (B, T, A, K)
    key: Tensor,  # (B, T, N, A, K)
    value: Tensor,  # (B, T, N, A, V)
    beta: Tensor,  # (B, T, N, A)
    log_gate: Tensor,  # (B, T, A)
    state: Tensor,  # (B, A, K, V)
    backend: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the outputs (B, T, A, V) and the final state (B, A, K, V).

    ``backend`` names one of ``BACKENDS``. By default it is chosen from the device and the dtype.
    """
    if not backend:
        n_writes = key.shape[2]
        backend = choose_backend(query.device, query.dtype, n_writes, *state.shape[2:])
    return BACKENDS[backend](query, key, value, beta, log_gate, state)


def choose_backend(device: torch.device, dtype: torch.dtype, *sizes: int) -> str:
    """Return the name of the fastest back end that works here. ``sizes`` are N, K and V."""
    if device.type == "cpu" and dtype == torch.float32 and LOOP_SWITCH.uses_loops:
        return "fused"
    if device.type == "cuda" and _HAS_FLASH and is_usable(device, *sizes):
        return "flash"
    return "chunked"
