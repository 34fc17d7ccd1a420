"""The recurrence's kernel, beside the plain forms that the tests compare it with."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from examples.benchmarks.options import Options, Rows
from examples.benchmarks.scoring import median_time
from skdelta.kernels.recurrence import BACKENDS
from tests.helpers.stepwise_recurrence import make_inputs, step_by_step

_GPU_LENGTHS = 32, 384, 1536, 3072  # the first is about what a default forecaster reads


def kernel(_: Options) -> Rows:
    """Forward plus backward at batch 32, with 4 heads of size 16 and 2 Householder steps."""
    cases = [(name, 384) for name in ("fused", "chunked", "step by step")]
    fused = 0.0
    for name, length in [*cases, ("fused", 768), ("fused", 1536), ("fused", 3072)]:
        inputs = [x.requires_grad_() for x in make_inputs(32, length, 2, 4)]
        run = partial(_forward_and_backward, BACKENDS.get(name, step_by_step), inputs)
        seconds = median_time(run, 21 if name == "fused" else 7)
        fused = fused or seconds
        yield (
            f"{name}, {length} tokens",
            {"ms": 1e3 * seconds, "ratio": seconds / fused, "MB kept": run() / 1e6},
        )


def gpu_kernel(_: Options, device: str = "cuda", batch: int = 32) -> Rows:
    """The same work on a GPU: flash-linear-attention's kernel, beside the chunked one."""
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
    """Returns the bytes kept between the two."""
    kept = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        outputs = function(*inputs)
    torch.autograd.grad(outputs, inputs, [x.detach() for x in outputs])
    if inputs[0].is_cuda:  # its kernels run on after the call has returned
        torch.cuda.synchronize()
    return sum(kept.values())


PARTS = {"kernel": kernel, "gpu_kernel": gpu_kernel}
