"""The gated DeltaProduct recurrence: one function and its back ends.

Shapes: B batch, T tokens, N Householder steps a token, A heads, K key size, V value size.
"""

from collections.abc import Callable
from importlib.util import find_spec

import torch
from torch import Tensor

from skdelta.kernels.chunked import chunked
from skdelta.kernels.flash import flash, serves
from skdelta.kernels.fused import fused
from skdelta.kernels.sizes import CHOICE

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

    Each token forgets, S <- exp(g) S; writes N times, S <- S + beta k (v - S'k)'; and reads
    S'q / sqrt(K).
    """
    run = BACKENDS[
        backend or choose_backend(query.device, query.dtype, key.shape[2], *state.shape[2:])
    ]
    return run(query, key, value, beta, log_gate, state)


def choose_backend(device: torch.device, dtype: torch.dtype, *sizes: int) -> str:
    """``sizes`` are N, K and V."""
    if device.type == "cpu" and dtype == torch.float32 and CHOICE.uses_loops:
        return "fused"
    return "flash" if device.type == "cuda" and _HAS_FLASH and serves(device, *sizes) else "chunked"
