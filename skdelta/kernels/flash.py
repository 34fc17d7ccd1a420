"""Compute the DeltaProduct recurrence on CUDA, with flash-linear-attention's Triton kernels.

``recurrence.py`` defines the recurrence and the shapes.
"""

import re
import warnings
from functools import cache
from importlib.metadata import version

import torch
from torch import Tensor

_MIN_VERSION = 0, 6, 2
_MAX_KEY_SIZE = 256


def flash(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the outputs and the final state, computed in 16 bits and cast to the query's dtype."""
    from fla.ops.gated_delta_product import chunk_gated_delta_product

    # The kernels refuse float32. bfloat16 is preferred, since it has the range for small gradients.
    has_bfloat16 = query.is_cuda and torch.cuda.is_bf16_supported(including_emulation=False)
    half_dtype = torch.bfloat16 if has_bfloat16 else torch.float16
    output, final_state = chunk_gated_delta_product(
        q=query.to(half_dtype),
        k=key.flatten(1, 2).to(half_dtype),
        v=value.flatten(1, 2).to(half_dtype),
        g=log_gate.float(),
        beta=beta.flatten(1, 2).to(half_dtype),
        num_householder=key.shape[2],
        initial_state=state.float().contiguous(),
        output_final_state=True,
    )
    return output.to(query.dtype), final_state.to(query.dtype)


@cache
def is_usable(device: torch.device, n_householder: int, key_size: int, value_size: int) -> bool:
    """Tell whether the kernels work for these sizes on this device, and warn once if not.

    The trial includes a backward pass, since some GPUs and Triton versions fail only there.
    """
    try:
        installed = version("flash-linear-attention")
        version_numbers = tuple(map(int, re.findall(r"\d+", installed)[:3]))
        if version_numbers < _MIN_VERSION:
            raise ValueError(f"it is version {installed}; install 0.6.2 or later")
        if key_size > _MAX_KEY_SIZE:
            raise ValueError(f"d_model / n_heads is {key_size}, past its limit of {_MAX_KEY_SIZE}")
        _run_trial(device, n_householder, key_size, value_size)
    except Exception as error:  # Triton's and CUDA's errors have no narrower common base.
        warnings.warn(
            f"flash-linear-attention cannot serve here: {error}. Using the chunked back end.",
            stacklevel=2,
        )
        return False
    return True


@torch.inference_mode(False)
@torch.enable_grad()
def _run_trial(device: torch.device, n_writes: int, key_size: int, value_size: int) -> None:
    """Run the kernels forward and backward on zeros, for one window and one head."""
    n_tokens = 65  # This is just more than one of the kernels' chunks.
    shapes = (
        (n_tokens, 1, key_size),  # query
        (n_tokens, n_writes, 1, key_size),  # key
        (n_tokens, n_writes, 1, value_size),  # value
        (n_tokens, n_writes, 1),  # beta
        (n_tokens, 1),  # log_gate
        (1, key_size, value_size),  # state
    )
    inputs = [torch.zeros(1, *shape, device=device, requires_grad=True) for shape in shapes]
    output, state = flash(*inputs)
    torch.autograd.grad(output.sum() + state.sum(), inputs)
