"""Devices, memory and seeds."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_GLOBAL_GENERATOR = threading.RLock()
# Elsewhere bfloat16 products are emulated, and slower than float32's.
HAS_BFLOAT16: bool = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def resolve_device(device: str | torch.device) -> torch.device:
    # Apple's GPU is slower than its CPU on networks this small, so it must be asked for.
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} is not available here. Use 'auto' or 'cpu'."
        ) from error
    return torch.device(device)


def resolve_seed(random_state: int | np.random.RandomState | np.random.Generator | None) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Borrow torch's global generator, which layers draw their first weights from."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def keep_freed_memory() -> None:
    """glibc returns a step's buffers to the system, and the next step faults them in again.

    It keeps twice the largest block that it has seen freed, up to 32 MB. So show it one.
    """
    np.empty(2**25 - 2**16, np.uint8)
