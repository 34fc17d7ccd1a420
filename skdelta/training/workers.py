"""Run the training loop where the user asked: here, in a torchrun job, or in new processes."""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import torch

from skdelta.networks.base import Network
from skdelta.training import numa
from skdelta.training.loop import Batches, Outcome, Plan, train
from skdelta.training.process_group import ProcessGroup

_WORKER = "from skdelta.training.workers import work; work()"


def run_training(
    network: Network, batches: Batches, plan: Plan, n_workers: int | str, pin_node: int | None
) -> Outcome:
    if team := ProcessGroup.under_torchrun(network.device):
        return train(network.to(team.device), batches, plan, team)
    placements = _place(n_workers, pin_node)
    if len(placements) > 1:
        return _launch(network, batches, plan, placements)
    with numa.pinned(placements[0]):
        return train(network, batches, plan, ProcessGroup(network.device))


def _place(n_workers: int | str, pin_node: int | None) -> Sequence[set[int] | None]:
    """The cores of each worker, or None where it may roam."""
    if pin_node is not None:
        return [numa.cores_of(pin_node)]
    if not isinstance(n_workers, str):
        return [None] * n_workers
    if not numa.can_pin():
        warnings.warn(
            "This platform cannot pin to NUMA nodes: training in one process.", stacklevel=2
        )
        return [None]
    nodes = list(numa.numa_nodes().values())
    return nodes if len(nodes) > 1 else [None]


def _launch(
    network: Network, batches: Batches, plan: Plan, placements: Sequence[set[int] | None]
) -> Outcome:
    """Workers are fresh interpreters that never import the user's script, so it needs no guard."""
    device, size = network.device, len(placements)
    if device.type == "cuda" and size > torch.cuda.device_count():
        raise ValueError(f"n_workers asks for {size} GPUs, but {torch.cuda.device_count()} exist.")
    with tempfile.TemporaryDirectory(prefix="skdelta-") as name, ExitStack() as stack:
        folder = Path(name)
        with (folder / "job").open("wb") as file:
            pickle.dump((network.cpu(), batches, plan, device, placements), file)
        network.to(device)
        workers = []
        for rank, cores in enumerate(placements):
            n_threads = len(cores) if cores else max(torch.get_num_threads() // size, 1)
            environment = {
                **_loopback(),
                **os.environ,
                "OMP_NUM_THREADS": str(n_threads),
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            }
            command = [sys.executable, "-c", _WORKER, name, str(rank), str(os.getpid())]
            worker = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment)
            stack.enter_context(worker)
            stack.callback(worker.kill)
            workers.append(worker)
        _wait(workers, folder)
        return pickle.loads((folder / "outcome").read_bytes())


def _wait(workers: list[subprocess.Popen[bytes]], folder: Path) -> None:
    while not any(codes := [worker.poll() for worker in workers]) and None in codes:
        time.sleep(0.05)
    if not any(codes):
        return
    # One failure makes the others fail in turn. Report the cause: a death, else the first error.
    for rank, code in enumerate(codes):
        if code and not (folder / f"error-{rank}").exists():
            raise RuntimeError(
                f"Training worker {rank} died with exit code {code}. If memory ran out, "
                "lower n_workers or batch_size; set checkpoint to resume after such a crash."
            )
    first = min(folder.glob("error-*"), key=lambda path: path.stat().st_mtime_ns)
    is_bad_input, message, trace = pickle.loads(first.read_bytes())
    error = ValueError(message) if is_bad_input else RuntimeError(f"A worker failed: {message}")
    error.add_note(trace)
    raise error


def work() -> None:
    """A worker's whole life."""
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    threading.Thread(target=_end_with, args=[int(sys.argv[3])], daemon=True).start()
    try:
        network, batches, plan, device, placements = pickle.loads((folder / "job").read_bytes())
        with numa.pinned(placements[rank]):
            # Not a file URL, whose escapes torch leaves in the path.
            store = torch.distributed.FileStore(str(folder / "meeting"), len(placements))
            team = ProcessGroup.join(
                device, rank, store=store, rank=rank, world_size=len(placements)
            )
            outcome = train(network.to(team.device), batches, plan, team)
        if team.leads:
            (folder / "outcome").write_bytes(pickle.dumps(outcome))
        team.sum(torch.zeros(()))  # nobody hangs up on a peer that is still listening
    except BaseException as error:
        report = isinstance(error, ValueError), str(error), traceback.format_exc()
        (folder / f"partial-{rank}").write_bytes(pickle.dumps(report))
        (folder / f"partial-{rank}").replace(folder / f"error-{rank}")
        os._exit(1)
    os._exit(0)


def _end_with(parent: int) -> None:
    """However it ends. Waiting on standard input instead would hang later imports on Windows."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def _loopback() -> dict[str, str]:
    """Keep the workers' traffic on this machine, by whatever name its system has for that."""
    with suppress(OSError):
        for _, name in socket.if_nameindex():
            if name in ("lo", "lo0"):
                return {"GLOO_SOCKET_IFNAME": name}
    return {}
