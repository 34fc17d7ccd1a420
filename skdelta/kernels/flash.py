"""The recurrence on CUDA, through flash-linear-attention's Triton kernels."""

import re
import warnings
from functools import cache
from importlib.metadata import version

import torch
from torch import Tensor

_LEAST_VERSION = 0, 6, 2
_LARGEST_HEAD = 256


def flash(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    from fla.ops.gated_delta_product import chunk_gated_delta_product

    # The kernels refuse float32. bfloat16 has the range for small gradients, where it exists.
    is_native = query.is_cuda and torch.cuda.is_bf16_supported(including_emulation=False)
    half = torch.bfloat16 if is_native else torch.float16
    output, final_state = chunk_gated_delta_product(
        q=query.to(half),
        k=key.flatten(1, 2).to(half),
        v=value.flatten(1, 2).to(half),
        g=log_gate.float(),
        beta=beta.flatten(1, 2).to(half),
        num_householder=key.shape[2],
        initial_state=state.float().contiguous(),
        output_final_state=True,
    )
    return output.to(query.dtype), final_state.to(query.dtype)


@cache
def serves(device: torch.device, n_householder: int, key_size: int, value_size: int) -> bool:
    """Whether a trial runs both ways. Some GPUs and Triton versions fail only going backward."""
    try:
        installed = version("flash-linear-attention")
        if tuple(map(int, re.findall(r"\d+", installed)[:3])) < _LEAST_VERSION:
            raise ValueError(f"it is version {installed}; install 0.6.2 or later")
        if key_size > _LARGEST_HEAD:
            raise ValueError(f"d_model / n_heads is {key_size}, past its limit of {_LARGEST_HEAD}")
        _try(device, n_householder, key_size, value_size)
    except Exception as error:  # Triton's and CUDA's have no common base
        warnings.warn(
            f"flash-linear-attention cannot serve here: {error}. Using the chunked back end.",
            stacklevel=2,
        )
        return False
    return True


@torch.inference_mode(False)
@torch.enable_grad()
def _try(device: torch.device, n: int, k: int, v: int) -> None:
    shapes = (65, 1, k), (65, n, 1, k), (65, n, 1, v), (65, n, 1), (65, 1), (1, k, v)
    inputs = [torch.zeros(1, *shape, device=device, requires_grad=True) for shape in shapes]
    output, state = flash(*inputs)
    torch.autograd.grad(output.sum() + state.sum(), inputs)
