"""Devices and seeds."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_GLOBAL_GENERATOR = threading.RLock()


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
