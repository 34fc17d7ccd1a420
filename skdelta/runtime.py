"""Devices, threads, allocation, seeds, and the host program's torch settings."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

Block = TypeVar("Block")
Result = TypeVar("Result")

_MOST_THREADS = 8  # more would only queue for Python's interpreter lock
_IS_IN_POOL = ContextVar("is_in_pool", default=False)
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


class _Float32:
    """torch has one default dtype for all threads, so the last to leave puts the host's back."""

    lock, n_inside, hosts = threading.Lock(), 0, torch.float32

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.hosts = torch.get_default_dtype()
            self.n_inside += 1
            if self.hosts != torch.float32:
                torch.set_default_dtype(torch.float32)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside and self.hosts != torch.float32:
                torch.set_default_dtype(self.hosts)


_FLOAT32 = _Float32()


@contextmanager
def torch_defaults() -> Iterator[None]:
    """torch as it starts up, whatever dtype, device or mode the host program has set."""
    with ExitStack() as stack:
        for setting in (_FLOAT32, torch.inference_mode(False), torch.enable_grad()):
            stack.enter_context(setting)  # type: ignore[arg-type]
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


class _OneBlasThread:
    """BLAS has one pool for all threads, so the last to leave gives it back its size."""

    lock, n_inside = threading.Lock(), 0

    @cached_property
    def pools(self) -> Any:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.limit = self.pools.limit(limits=1, user_api="blas")
            self.n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside:
                self.limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def map_in_threads(function: Callable[[Block], Result], blocks: Iterable[Block]) -> list[Result]:
    """Apply a numpy function to each block, on as many threads as torch has been given.

    Each block is worked on by one thread alone, so the results do not depend on their number.
    """
    blocks = list(blocks)
    if len(blocks) < 2 or _IS_IN_POOL.get():
        return [function(block) for block in blocks]
    keep_freed_memory()
    n_threads = min(torch.get_num_threads(), len(blocks), _MOST_THREADS)
    settings = copy_context()  # such as numpy's handling of floating-point errors
    settings.run(_IS_IN_POOL.set, True)

    def run(block: Block) -> Result:
        return settings.copy().run(function, block)

    with _ONE_BLAS_THREAD:
        if n_threads == 1:
            return [run(block) for block in blocks]
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(run, blocks))


def keep_freed_memory() -> None:
    """glibc returns a step's buffers to the system, and the next step faults them in again.

    It keeps twice the largest block that it has seen freed, up to 32 MB. So show it one.
    """
    np.empty(2**25 - 2**16, np.uint8)
