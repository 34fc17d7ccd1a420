"""The recurrence on CUDA, through flash-linear-attention's Triton kernels."""

import torch
from torch import Tensor


def flash(
    query: Tensor, key: Tensor, value: Tensor, beta: Tensor, log_gate: Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    from fla.ops.gated_delta_product import chunk_gated_delta_product

    # The kernels refuse float32. bfloat16 has the range for small gradients, where it exists.
    half = torch.bfloat16 if query.is_cuda and torch.cuda.is_bf16_supported() else torch.float16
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
