"""Sizes that the compiled loops and their callers agree on, and when the loops pay."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

LANES = 16  # float32 values in one vector
SPAN = 8  # tokens between saved states: a replayed span then fits the first-level cache


class _Choice(threading.local):
    uses_loops = True


CHOICE = _Choice()


@contextmanager
def loops_if(is_much_work: bool) -> Iterator[None]:
    """Compiling the loops takes seconds, which only much work earns back. Else torch serves."""
    before, CHOICE.uses_loops = CHOICE.uses_loops, is_much_work
    try:
        yield
    finally:
        CHOICE.uses_loops = before


def fits_loops(x: Tensor, weight: Tensor, *widths: int) -> bool:
    """Whether a layer's input and weights are of a type and size that its loop takes."""
    has_types = x.dtype in (torch.float32, torch.bfloat16) and weight.dtype == torch.float32
    is_shaped = x.numel() > 0 and x.shape[-1] == weight.shape[-1]
    if not CHOICE.uses_loops:
        return False
    return x.is_cpu and has_types and is_shaped and not any(width % LANES for width in widths)
