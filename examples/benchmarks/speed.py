"""Time the kernel of the DeltaProduct recurrence, beside its plain torch forms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from examples.benchmarks.options import Options, Rows
from examples.benchmarks.scoring import median_time
from skdelta.kernels.recurrence import BACKENDS
from tests.helpers.stepwise_recurrence import make_inputs, step_by_step

_GPU_LENGTHS = 32, 384, 1536, 3072  # The first is about what a default forecaster reads.


def kernel(_: Options) -> Rows:
    """Time a forward and backward pass: batch 32, 4 heads of size 16, 2 Householder steps."""
    cases = [(name, 384) for name in ("fused", "chunked", "step by step")]
    first_seconds = None  # The ratios are to the first case.
    for name, length in [*cases, ("fused", 768), ("fused", 1536), ("fused", 3072)]:
        inputs = [x.requires_grad_() for x in make_inputs(32, length, 2, 4)]
        run = partial(_forward_and_backward, BACKENDS.get(name, step_by_step), inputs)
        seconds = median_time(run, 21 if name == "fused" else 7)
        if first_seconds is None:
            first_seconds = seconds
        yield (
            f"{name}, {length} tokens",
            {"ms": 1e3 * seconds, "ratio": seconds / first_seconds, "MB kept": run() / 1e6},
        )


def gpu_kernel(_: Options, device: str = "cuda", batch: int = 32) -> Rows:
    """Time the same work on a GPU, in flash-linear-attention's kernel and in the chunked one."""
    if device == "cuda" and not torch.cuda.is_available():
        raise RuntimeError("gpu_kernel needs a CUDA GPU, and the extra: pip install '.[cuda]'")
    for length in _GPU_LENGTHS:
        inputs = [x.to(device).requires_grad_() for x in make_inputs(batch, length, 2, 4)]
        chunked, flash = (
            median_time(partial(_forward_and_backward, BACKENDS[name], inputs), 7)
            for name in ("chunked", "flash")
        )
        times = {"chunked, ms": 1e3 * chunked, "flash, ms": 1e3 * flash}
        yield f"{length} tokens", times | {"ratio": chunked / flash}


def _forward_and_backward(function: Callable[..., Any], inputs: list[torch.Tensor]) -> int:
    """Run both passes, and return the bytes that were saved for the backward one."""
    kept = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        outputs = function(*inputs)
    torch.autograd.grad(outputs, inputs, [x.detach() for x in outputs])
    if inputs[0].is_cuda:  # CUDA kernels run on after the call has returned.
        torch.cuda.synchronize()
    return sum(kept.values())


PARTS = {"kernel": kernel, "gpu_kernel": gpu_kernel}
