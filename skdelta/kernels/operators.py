"""Run compiled loops on tensors, as torch operators that autograd and ``torch.compile`` know."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

_WORK_PER_THREAD = 200_000  # numbers read; below this a thread costs more than it saves
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    """The call that runs a task on torch's own threads, where its build has one."""
    try:
        run = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    run.argtypes, run.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return run


_OPENMP, _OWNER = _find_openmp(), os.getpid()


def register(name: str, schema: str, run: Callable[..., Any], allocate: Callable[..., Any]) -> None:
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
    """Share the items of the loop ``module.function`` among threads, if they are work enough."""
    module, function = name.split(".")
    loops = import_module(f"skdelta.kernels.{module}")  # numba is slow to import
    arrays = tuple(map(_flat, inputs)), tuple(map(_flat, outputs))
    n_shares = n_items if is_slow else sum(map(len, arrays[0])) // _WORK_PER_THREAD
    n_threads = min(torch.get_num_threads(), n_shares, n_items)
    share = -(-n_items // max(n_threads, 1))
    loop, firsts, errors = getattr(loops, function), iter(range(0, n_items, share)), []

    def work(_: Any = None) -> None:
        try:
            for first in firsts:
                loop(first, min(first + share, n_items), sizes, *arrays, loops.scratch(sizes))
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    if n_threads <= 1:
        work()
    elif _OPENMP and os.getpid() == _OWNER:  # a forked child has lost those threads
        # torch's threads spin between its calls, so any others would fight them for the cores.
        _OPENMP(_Task(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            pool.map(work, range(n_threads))
    if errors:
        raise errors[0]


def _flat(tensor: Tensor) -> ndarray:
    tensor = tensor.detach().contiguous()
    return (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy().ravel()
