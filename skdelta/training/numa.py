"""Find a Linux machine's NUMA nodes, and pin a process to the cores of one.

A NUMA node is a group of cores with its own memory. Training that stays on one node avoids the
slower reads of another node's memory.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

NODES = Path("/sys/devices/system/node")


def can_pin() -> bool:
    """Tell whether this platform lists its nodes and lets a process choose its cores."""
    return hasattr(os, "sched_setaffinity") and NODES.is_dir()


def numa_nodes() -> dict[int, set[int]]:
    """Map each node's number to those of its cores that this process may use, if there are any."""
    allowed = os.sched_getaffinity(0)
    nodes = {}
    for path in NODES.glob("node[0-9]*/cpulist"):
        node = int(path.parent.name.removeprefix("node"))
        nodes[node] = _parse_cores(path.read_text("utf-8")) & allowed
    return {node: cores for node, cores in sorted(nodes.items()) if cores}


def _parse_cores(text: str) -> set[int]:
    """Return the core numbers in a list such as ``0-3,8``."""
    cores: set[int] = set()
    for span in text.strip().split(","):
        if span:
            ends = span.split("-")
            cores.update(range(int(ends[0]), int(ends[-1]) + 1))
    return cores


def cores_of(node: int) -> set[int]:
    """Return the usable cores of the node that the user named in ``pin_node``."""
    if not can_pin():
        raise ValueError("This platform cannot pin a process to a NUMA node. Set pin_node=None.")
    nodes = numa_nodes()
    if node not in nodes:
        raise ValueError(f"pin_node is {node}, but the usable NUMA nodes are {list(nodes)}.")
    return nodes[node]


@contextmanager
def pinned(cores: set[int] | None) -> Iterator[None]:
    """Run all threads of this process on these cores until exit. None pins nothing."""
    if cores is None:
        yield
        return
    default_cores = os.sched_getaffinity(0)  # Threads that start meanwhile get these on exit.
    n_threads = torch.get_num_threads()
    previous_cores = {}
    for thread in _thread_ids():
        with suppress(ProcessLookupError):
            previous_cores[thread] = os.sched_getaffinity(thread)
            os.sched_setaffinity(thread, cores)
    torch.set_num_threads(min(n_threads, len(cores)))
    try:
        yield
    finally:
        torch.set_num_threads(n_threads)
        for thread in _thread_ids():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread, previous_cores.get(thread, default_cores))


def _thread_ids() -> list[int]:
    """List this process's threads. Each has its own affinity, and torch's may be running."""
    return [int(name) for name in os.listdir("/proc/self/task")]
