"""Run the compiled loops on tensors, in several threads, as torch operators.

Every loop has the same signature:

    loop(first, stop, sizes, inputs, outputs, workspace)

It handles the independent items ``first`` to ``stop - 1``, such as the windows of a batch.
``sizes`` is a tuple of integers. ``inputs`` and ``outputs`` are tuples of flat arrays, and the loop
writes into the latter. A loop cannot allocate, so ``allocate_workspace(sizes)`` in its module gives
each call its temporary arrays.
"""

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

# A thread must read at least this many numbers, or it costs more than it saves.
_WORK_PER_THREAD = 200_000
# This is the C type of a function that OpenMP can run.
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    """Return the C function that runs a task on torch's OpenMP threads, or None without one."""
    try:
        run = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    run.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    run.restype = None
    return run


_OPENMP = _find_openmp()
_IMPORTING_PROCESS = os.getpid()


def register(name: str, schema: str, run: Callable[..., Any], allocate: Callable[..., Any]) -> None:
    """Define the CPU operator ``torch.ops.skdelta.<name>``.

    ``run`` computes it. ``allocate`` returns empty outputs, from which ``torch.compile`` learns
    their shapes.
    """
    torch.library.define(f"skdelta::{name}", schema)
    torch.library.impl(f"skdelta::{name}", "cpu", run)
    torch.library.register_fake(f"skdelta::{name}", allocate)


def run_loop(
    name: str,
    n_items: int,
    sizes: tuple[int, ...],
    inputs: tuple[Tensor, ...],
    outputs: tuple[Tensor, ...],
    is_slow: bool = False,
) -> None:
    """Run the loop ``"module.function"`` on all items, in as many threads as the work justifies.

    The work is judged by the size of the inputs, unless ``is_slow`` says that even one item is
    worth a thread. The outputs must be contiguous, since they are filled in place.
    """
    module_name, function_name = name.split(".")
    # The import waits until now, because numba is slow to import.
    module = import_module(f"skdelta.kernels.{module_name}")
    loop = getattr(module, function_name)
    input_arrays = tuple(map(_as_flat_array, inputs))
    output_arrays = tuple(map(_as_flat_array, outputs))

    n_useful_threads = n_items if is_slow else sum(map(len, input_arrays)) // _WORK_PER_THREAD
    n_threads = min(torch.get_num_threads(), n_useful_threads, n_items)
    items_per_thread = math.ceil(n_items / max(n_threads, 1))
    # All threads draw from this one iterator, so each range of items is taken exactly once.
    first_items = iter(range(0, n_items, items_per_thread))
    errors = []

    def work(_: Any = None) -> None:
        try:
            for first in first_items:
                stop = min(first + items_per_thread, n_items)
                workspace = module.allocate_workspace(sizes)
                loop(first, stop, sizes, input_arrays, output_arrays, workspace)
        except BaseException as error:  # An exception cannot pass through OpenMP's C code.
            errors.append(error)

    if n_threads <= 1:
        work()
    elif _OPENMP and os.getpid() == _IMPORTING_PROCESS:  # A forked child has no OpenMP threads.
        # torch's threads busy-wait between its calls, so other threads would compete with them.
        _OPENMP(_Task(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            pool.map(work, range(n_threads))
    if errors:
        raise errors[0]


def _as_flat_array(tensor: Tensor) -> ndarray:
    """Return a flat numpy array, which shares the memory of a contiguous tensor."""
    tensor = tensor.detach().contiguous()
    if tensor.dtype == torch.bfloat16:  # numpy has no bfloat16, so the bits are passed as int16.
        tensor = tensor.view(torch.int16)
    return tensor.numpy().ravel()
