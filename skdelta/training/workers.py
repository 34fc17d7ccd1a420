"""Run the training loop in this process, in a ``torchrun`` job, or in new worker processes.

Several processes train by data parallelism: each draws its own batches, and their gradients are
averaged. New workers communicate with their parent through files in a temporary folder:

- ``job`` holds the pickled network, batches and plan.
- ``meeting`` is the store through which ``torch.distributed`` connects the workers.
- ``outcome`` holds the result, which the leading worker writes.
- ``error-<rank>`` holds the exception of a worker that failed.
"""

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
from typing import NoReturn

import psutil
import torch

from skdelta.networks.base import Network
from skdelta.training import numa
from skdelta.training.loop import train
from skdelta.training.plan import Batches, Outcome, Plan
from skdelta.training.process_group import ProcessGroup

_WORKER_PROGRAM = "from skdelta.training.workers import work; work()"


def run_training(
    network: Network, batches: Batches, plan: Plan, n_workers: int | str, pin_node: int | None
) -> Outcome:
    """Train the network where the user's ``n_workers`` and ``pin_node`` ask.

    Under ``torchrun`` the job's own processes are used, and those two are ignored.
    """
    group = ProcessGroup.under_torchrun(network.device)
    if group is not None:
        return train(network.to(group.device), batches, plan, group)
    placements = _place(n_workers, pin_node)
    if len(placements) > 1:
        return _launch(network, batches, plan, placements)
    with numa.pinned(placements[0]):
        return train(network, batches, plan, ProcessGroup(network.device))


def _place(n_workers: int | str, pin_node: int | None) -> Sequence[set[int] | None]:
    """Return the cores of each worker, or None for one that is not pinned.

    ``n_workers`` is a number, or "numa" for one worker on each NUMA node.
    """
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
    """Start a worker for each placement, wait for them all, and return their outcome.

    Workers are fresh interpreters that never import the user's script, so the script needs no
    ``__main__`` guard. They are killed when this returns or raises.
    """
    device = network.device
    n_workers = len(placements)
    if device.type == "cuda" and n_workers > torch.cuda.device_count():
        raise ValueError(
            f"n_workers asks for {n_workers} GPUs, but {torch.cuda.device_count()} exist."
        )
    with tempfile.TemporaryDirectory(prefix="skdelta-") as name, ExitStack() as stack:
        folder = Path(name)
        with (folder / "job").open("wb") as file:
            pickle.dump((network.cpu(), batches, plan, device, placements), file)
        network.to(device)
        workers = []
        for rank, cores in enumerate(placements):
            n_threads = len(cores) if cores else max(torch.get_num_threads() // n_workers, 1)
            environment = {
                **_loopback_environment(),
                **os.environ,
                "OMP_NUM_THREADS": str(n_threads),
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            }
            command = [sys.executable, "-c", _WORKER_PROGRAM, name, str(rank), str(os.getpid())]
            worker = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment)
            stack.enter_context(worker)
            stack.callback(worker.kill)
            workers.append(worker)
        _wait(workers, folder)
        return pickle.loads((folder / "outcome").read_bytes())


def _wait(workers: list[subprocess.Popen[bytes]], folder: Path) -> None:
    """Return once all workers have finished, or raise as soon as one of them fails."""
    while True:
        exit_codes = [worker.poll() for worker in workers]  # A running worker gives None.
        if any(exit_codes):
            _raise_first_failure(exit_codes, folder)
        if None not in exit_codes:
            return
        time.sleep(0.05)


def _raise_first_failure(exit_codes: list[int | None], folder: Path) -> NoReturn:
    """Raise the failure that caused the others, since one failing worker makes the rest fail.

    A worker that died without reporting an error is the cause. Failing that, the earliest error is.
    """
    for rank, code in enumerate(exit_codes):
        if code and not (folder / f"error-{rank}").exists():
            raise RuntimeError(
                f"Training worker {rank} died with exit code {code}. If memory ran out, "
                "lower n_workers or batch_size; set checkpoint to resume after such a crash."
            )
    first_report = min(folder.glob("error-*"), key=lambda path: path.stat().st_mtime_ns)
    is_bad_input, message, trace = pickle.loads(first_report.read_bytes())
    error = ValueError(message) if is_bad_input else RuntimeError(f"A worker failed: {message}")
    error.add_note(trace)
    raise error


def work() -> None:
    """Run one worker process: load the job, train, report, and exit.

    The command line gives the shared folder, this worker's rank, and the parent's process id.
    """
    folder = Path(sys.argv[1])
    rank = int(sys.argv[2])
    parent_id = int(sys.argv[3])
    threading.Thread(target=_exit_with_parent, args=[parent_id], daemon=True).start()
    try:
        network, batches, plan, device, placements = pickle.loads((folder / "job").read_bytes())
        with numa.pinned(placements[rank]):
            # A file URL would not do, since torch leaves its percent escapes in the path.
            store = torch.distributed.FileStore(str(folder / "meeting"), len(placements))
            group = ProcessGroup.join(
                device, rank, store=store, rank=rank, world_size=len(placements)
            )
            outcome = train(network.to(group.device), batches, plan, group)
        if group.leads:
            (folder / "outcome").write_bytes(pickle.dumps(outcome))
        # This is a barrier, so that no worker disconnects while another is still receiving.
        group.sum(torch.zeros(()))
    except BaseException as error:
        # The report is renamed into place, so that the parent never reads half of it.
        report = isinstance(error, ValueError), str(error), traceback.format_exc()
        (folder / f"partial-{rank}").write_bytes(pickle.dumps(report))
        (folder / f"partial-{rank}").replace(folder / f"error-{rank}")
        os._exit(1)
    os._exit(0)


def _exit_with_parent(parent_id: int) -> None:
    """End this process once its parent has ended, for whatever reason.

    This polls, because waiting on standard input would make later imports hang on Windows.
    """
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent_id)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def _loopback_environment() -> dict[str, str]:
    """Return the variable that keeps the workers' traffic on this machine's loopback interface."""
    with suppress(OSError):
        for _, name in socket.if_nameindex():
            if name in ("lo", "lo0"):
                return {"GLOO_SOCKET_IFNAME": name}
    return {}
