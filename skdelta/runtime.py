"""Manage what is global to the process: devices, seeds, torch's settings, threads and memory.

The program that calls this package (the host) may have its own settings, and may fit several
forecasters in threads. So whatever is changed here is put back afterwards.
"""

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

# More threads than this would only queue for Python's interpreter lock.
_MOST_THREADS = 8
# This is true inside ``map_in_threads``, so that a nested call starts no further threads.
_IS_IN_POOL = ContextVar("is_in_pool", default=False)
# This lock is held by the thread that is using torch's global random generator.
_GLOBAL_GENERATOR = threading.RLock()
# On other processors bfloat16 products are emulated, and are slower than those of float32.
HAS_BFLOAT16: bool = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def resolve_device(device: str | torch.device) -> torch.device:
    """Turn the ``device`` parameter into a torch device, and check that it can be used."""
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
    """Draw one integer seed from a ``random_state`` parameter of any of the usual types."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator, from which layers draw their weights, and then restore it."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class _Float32:
    """A context in which torch's default dtype is float32.

    There is one default for all threads, so the last thread to leave restores the host's.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_inside = 0
        self.host_dtype = torch.float32

    def __enter__(self) -> None:
        with self.lock:
            if not self.n_inside:
                self.host_dtype = torch.get_default_dtype()
            self.n_inside += 1
            if self.host_dtype != torch.float32:
                torch.set_default_dtype(torch.float32)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.n_inside -= 1
            if not self.n_inside and self.host_dtype != torch.float32:
                torch.set_default_dtype(self.host_dtype)


_FLOAT32 = _Float32()


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Run with torch's initial settings, whatever dtype, device or mode the host has chosen."""
    with ExitStack() as stack:
        for setting in (_FLOAT32, torch.inference_mode(False), torch.enable_grad()):
            stack.enter_context(setting)  # type: ignore[arg-type]
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


class _OneBlasThread:
    """A context in which BLAS uses one thread, so that it does not compete with our threads.

    There is one BLAS pool for all threads, so the last thread to leave restores its size.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_inside = 0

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


ONE_BLAS_THREAD = _OneBlasThread()


def map_in_threads(function: Callable[[Block], Result], blocks: Iterable[Block]) -> list[Result]:
    """Apply a numpy function to each block, on as many threads as torch has been given.

    Each block is worked on by one thread alone, so the results do not depend on their number.
    """
    blocks = list(blocks)
    if len(blocks) < 2 or _IS_IN_POOL.get():
        return [function(block) for block in blocks]
    keep_freed_memory()
    n_threads = min(torch.get_num_threads(), len(blocks), _MOST_THREADS)
    # The threads inherit the caller's settings, such as numpy's handling of floating-point errors.
    settings = copy_context()
    settings.run(_IS_IN_POOL.set, True)

    def run(block: Block) -> Result:
        return settings.copy().run(function, block)

    with ONE_BLAS_THREAD:
        if n_threads == 1:
            return [run(block) for block in blocks]
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(run, blocks))


def keep_freed_memory() -> None:
    """Make glibc's allocator keep freed buffers for reuse, instead of returning them at once.

    Otherwise each block of work pays for page faults on the memory that the last one freed. glibc
    keeps up to twice the largest buffer that it has seen freed, if that is under 32 MB. So this
    allocates and frees one of just under that size.
    """
    np.empty(2**25 - 2**16, np.uint8)
