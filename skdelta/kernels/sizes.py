"""Define the sizes that the compiled loops share with their callers, and when loops are used."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

LANES = 16  # One SIMD vector holds this many float32 values.
# The forward pass saves the recurrent state once in this many tokens. The states of one such span,
# which the backward pass recomputes, then fit in the first-level cache.
SPAN = 8


class _LoopSwitch(threading.local):
    """A switch, separate for each thread, between the compiled loops and plain torch."""

    uses_loops = True


LOOP_SWITCH = _LoopSwitch()


@contextmanager
def loops_if(is_much_work: bool) -> Iterator[None]:
    """Use the compiled loops within this block only if there is much work to do.

    Compiling them takes seconds, so a small job finishes sooner in plain torch.
    """
    previous = LOOP_SWITCH.uses_loops
    LOOP_SWITCH.uses_loops = is_much_work
    try:
        yield
    finally:
        LOOP_SWITCH.uses_loops = previous


def fits_loops(x: Tensor, weight: Tensor, *widths: int) -> bool:
    """Tell whether a compiled loop can take this input and these weights.

    Each of the ``widths`` must be a whole number of vectors.
    """
    if not LOOP_SWITCH.uses_loops:
        return False
    has_types = x.dtype in (torch.float32, torch.bfloat16) and weight.dtype == torch.float32
    has_shape = x.numel() > 0 and x.shape[-1] == weight.shape[-1]
    fills_vectors = all(width % LANES == 0 for width in widths)
    return x.is_cpu and has_types and has_shape and fills_vectors


def count_spans(n_tokens: int) -> int:
    """Return the number of states that the forward pass saves for this many tokens."""
    return (n_tokens + SPAN - 1) // SPAN
