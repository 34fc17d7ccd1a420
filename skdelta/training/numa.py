"""Find a machine's NUMA nodes, and keep a process on one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

NODES = Path("/sys/devices/system/node")


def can_pin() -> bool:
    return hasattr(os, "sched_setaffinity") and NODES.is_dir()


def numa_nodes() -> dict[int, set[int]]:
    """The cores of each node that this process may use."""
    allowed = os.sched_getaffinity(0)
    nodes = {
        int(path.parent.name.removeprefix("node")): _parse_cores(path.read_text("utf-8")) & allowed
        for path in NODES.glob("node[0-9]*/cpulist")
    }
    return {node: cores for node, cores in sorted(nodes.items()) if cores}


def _parse_cores(text: str) -> set[int]:
    """Read a list such as ``0-3,8``."""
    spans = (span.split("-") for span in text.strip().split(",") if span)
    return {core for span in spans for core in range(int(span[0]), int(span[-1]) + 1)}


def cores_of(node: int) -> set[int]:
    if not can_pin():
        raise ValueError("This platform cannot pin a process to a NUMA node. Set pin_node=None.")
    nodes = numa_nodes()
    if node not in nodes:
        raise ValueError(f"pin_node is {node}, but the usable NUMA nodes are {list(nodes)}.")
    return nodes[node]


@contextmanager
def pinned(cores: set[int] | None) -> Iterator[None]:
    if cores is None:
        yield
        return
    own, n_threads = os.sched_getaffinity(0), torch.get_num_threads()
    before = {}
    for thread in _threads():
        with suppress(ProcessLookupError):
            before[thread] = os.sched_getaffinity(thread)
            os.sched_setaffinity(thread, cores)
    torch.set_num_threads(min(n_threads, len(cores)))
    try:
        yield
    finally:
        torch.set_num_threads(n_threads)
        for thread in _threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread, before.get(thread, own))


def _threads() -> list[int]:
    """Affinity belongs to each thread, and torch's may already be running."""
    return [int(name) for name in os.listdir("/proc/self/task")]
