"""Several processes, compiling and checkpoints: the training loop at scale."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import psutil
import pytest
import torch
from dask.distributed import Client, LocalCluster
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter

from skdelta import DeltaProductForecaster, DiffGPTForecaster, TimeLLMForecaster
from skdelta.forecasting.fitting import trainer
from skdelta.training import numa, workers
from skdelta.training.checkpoint import Checkpoint
from tests.helpers import assert_close, tiny, wave, weights

needs_pinning = pytest.mark.skipif(not numa.can_pin(), reason="cannot pin here")
# Compiled kernels, tokens and a frozen backbone. The other networks bring nothing more to the loop.
each_kind = pytest.mark.parametrize(
    "cls", [DeltaProductForecaster, DiffGPTForecaster, TimeLLMForecaster]
)
FIT = """
import os, pickle, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start with it ignored
model, y = pickle.load(open("job", "rb"))
model.fit(y, fh=3)
pickle.dump(model, open("rank" + os.environ.get("RANK", ""), "wb"))
"""


def exhaustive(*cases):
    return [pytest.param(case, marks=pytest.mark.exhaustive) for case in cases]


@dataclass
class JoinedBatches:
    """What two workers would draw at each step, as one batch."""

    batches: object
    seed: int
    step: int = -1

    def training(self, _, with_hold_out, batch_seed):
        self.step += 1
        generators = (np.random.default_rng([self.seed, self.step, rank]) for rank in range(2))
        first, second = (self.batches.training(rng, with_hold_out) for rng in generators)
        names = [name for name, x in vars(first).items() if x is not None]
        return replace(first, **{k: torch.cat([vars(first)[k], vars(second)[k]]) for k in names})

    def validation(self):
        return self.batches.validation()


def write_job(folder, model):
    (folder / "job").write_bytes(pickle.dumps((model, wave())))
    (folder / "fit.py").write_text(FIT, "utf-8")


def running_workers(parent=None):
    children = psutil.Process(parent).children()
    return [x for x in children if x.status() != "zombie" and "import work" in str(x.cmdline())]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


@pytest.mark.parametrize(
    "cls", [DeltaProductForecaster, *exhaustive(DiffGPTForecaster, TimeLLMForecaster)]
)
@pytest.mark.slow
def test_two_workers_step_as_one_does_on_the_joined_batch(cls, tmp_path, monkeypatch):
    (folder := tmp_path / "Zoë's files").mkdir()  # where they meet may have any name
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    model = tiny(cls, n_workers=2, max_steps=4).fit(wave(), fh=3)
    assert running_workers() == []
    assert_close(pickle.loads(pickle.dumps(model)).predict(), model.predict(), 0)

    def joined(network, batches, plan, *_):
        return workers.run_training(network, JoinedBatches(batches, plan.seed), plan, 1, None)

    alone = tiny(cls, max_steps=4).fit(wave(), fh=3)
    monkeypatch.setattr(trainer, "run_training", joined)
    expected = tiny(cls, max_steps=4).fit(wave(), fh=3)
    assert_close(model.history_["training_loss"][1:], expected.history_["training_loss"][1:], 1e-5)
    assert_close(model.predict(), expected.predict())
    assert (weights(model) - weights(expected)).abs().mean() < 1e-5
    assert (weights(model) - weights(alone)).abs().mean() > 1e-4


@pytest.mark.slow
def test_under_torchrun_all_ranks_stop_together_with_the_same_weights(tmp_path):
    options = {"random_state": None, "validation_size": None, "max_steps": 10**5, "max_time": 2}
    write_job(tmp_path, tiny(DeltaProductForecaster, **options))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command = [*torchrun, "--master-addr=127.0.0.1", f"--master-port={port}", "fit.py"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    first, second = (pickle.loads((tmp_path / f"rank{i}").read_bytes()) for i in range(2))
    assert torch.equal(weights(first), weights(second))
    assert first.history_.equals(second.history_)
    assert_close(first.predict_interval(), second.predict_interval(), 0)


@pytest.fixture
def two_hosts():
    """Network namespaces joined by a virtual cable, at 10.77.0.1 and 10.77.0.2."""
    hosts = [f"skdelta{os.getpid()}{x}" for x in "ab"]

    def ip(command):
        subprocess.run(["ip", *command.split()], check=True, capture_output=True)

    try:
        try:
            for host in hosts:
                ip(f"netns add {host}")
            ip(f"link add cable netns {hosts[0]} type veth peer name cable netns {hosts[1]}")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("cannot make network namespaces")
        for number, host in enumerate(hosts, 1):
            for command in (
                f"addr add 10.77.0.{number}/24 dev cable",
                "link set cable up",
                "link set lo up",
            ):
                ip(f"-n {host} {command}")
        yield hosts
    finally:
        for host in hosts:
            with suppress(OSError, subprocess.CalledProcessError):
                ip(f"netns delete {host}")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_hosts_end_with_the_same_weights(two_hosts, tmp_path):
    model = tiny(DeltaProductForecaster, max_steps=20)
    write_job(tmp_path, model)
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=10.77.0.1",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "cable"}
    with ExitStack() as stack:
        jobs = []
        for rank, host in enumerate(two_hosts):
            host_options = [f"--node-rank={rank}", f"--local-addr=10.77.0.{rank + 1}", "fit.py"]
            command = ["ip", "netns", "exec", host, *torchrun, *host_options]
            jobs.append(
                stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            )
            stack.callback(jobs[-1].terminate)
        assert [job.wait(200) for job in jobs] == [0, 0]
    first, second = (pickle.loads((tmp_path / f"rank{i}").read_bytes()) for i in range(2))
    assert torch.equal(weights(first), weights(second))
    assert not torch.equal(weights(first), weights(model.fit(wave(), fh=3)))


@pytest.mark.parametrize("event", ["death", *exhaustive("interrupt", "parent's death")])
@pytest.mark.slow
def test_a_dead_worker_or_an_interrupt_leaves_no_process(tmp_path, event):
    checkpoint = tmp_path / "progress"
    write_job(
        tmp_path, tiny(DeltaProductForecaster, n_workers=2, max_steps=2000, checkpoint=checkpoint)
    )
    with subprocess.Popen(
        [sys.executable, "fit.py"], cwd=tmp_path, stderr=subprocess.PIPE
    ) as parent:
        wait_for(checkpoint.exists)
        children = running_workers(parent.pid)
        victim = children[1] if event == "death" else parent
        victim.send_signal(signal.SIGINT if event == "interrupt" else signal.SIGKILL)
        errors = parent.communicate(timeout=60)[1].decode()  # the workers share that pipe
    if event == "parent's death":
        assert checkpoint.exists()  # they did not train on to the end
        return
    assert ("worker 1 died" if event == "death" else "KeyboardInterrupt") in errors
    assert [child.is_running() for child in children] == [False, False]


@pytest.fixture
def topology(tmp_path, monkeypatch):
    def make(*core_lists):
        for node, cores in enumerate(core_lists):
            (tmp_path / f"node{node}").mkdir()
            (tmp_path / f"node{node}" / "cpulist").write_text(f"{cores}\n", "utf-8")
        monkeypatch.setattr(numa, "NODES", tmp_path)

    return make


@needs_pinning
def test_numa_nodes_are_read_from_the_topology(topology, monkeypatch):
    topology("0-3,8", "4-7", "", "9")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(1, 9)))
    assert numa.numa_nodes() == {0: {1, 2, 3, 8}, 1: {4, 5, 6, 7}}
    assert workers._place("numa", None) == [{1, 2, 3, 8}, {4, 5, 6, 7}]
    with pytest.raises(ValueError, match=r"pin_node is 3.*\[0, 1\]"):
        tiny(DeltaProductForecaster, pin_node=3).fit(wave(), fh=3)


@needs_pinning
@pytest.mark.parametrize("pinning", [{"pin_node": 0}, {"n_workers": "numa"}], ids=str)
def test_one_node_stays_in_this_process(topology, monkeypatch, pinning):
    before, during, train = os.sched_getaffinity(0), [], workers.train
    topology(min(before))
    monkeypatch.setattr(
        workers, "train", lambda *x: during.append(os.sched_getaffinity(0)) or train(*x)
    )
    tiny(DeltaProductForecaster, **pinning).fit(wave(), fh=3)
    assert during == [{min(before)} if "pin_node" in pinning else before]
    assert os.sched_getaffinity(0) == before


@needs_pinning
@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_nodes_get_a_worker_each(topology):
    cores = os.sched_getaffinity(0)
    topology(min(cores), max(cores))
    model = tiny(DeltaProductForecaster, n_workers="numa", max_steps=100)
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(model.fit, wave(), fh=3)
        wait_for(
            lambda: (
                sorted(x.cpu_affinity() for x in running_workers()) == [[min(cores)], [max(cores)]]
            )
        )
        assert_close(fit.result().predict(), wave(63)[60:], 2)


def test_a_platform_that_cannot_pin_says_so(monkeypatch):
    monkeypatch.delattr(os, "sched_setaffinity", raising=False)
    with pytest.raises(ValueError, match="cannot pin"):
        tiny(DeltaProductForecaster, pin_node=0).fit(wave(), fh=3)
    with pytest.warns(UserWarning, match="cannot pin"):
        tiny(DeltaProductForecaster, n_workers="numa").fit(wave(), fh=3)


@pytest.mark.slow
def test_compiled_training_matches_eager(cls, monkeypatch):
    # Generating C++ takes minutes, so it is left to the benchmark. Tracing is where we can fail.
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    eager, compiled = (tiny(cls, compile=x) for x in (False, True))
    compiled.fit(wave(), fh=3)
    assert_close(
        pickle.loads(pickle.dumps(compiled)).predict(), eager.fit(wave(), fh=3).predict(), 1e-3
    )


@pytest.mark.parametrize("n_saves", [2, 5], ids=["while training", "while refitting"])
@each_kind
@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_weights(cls, tmp_path, monkeypatch, n_saves):
    options = {"max_steps": 60, "validation_size": None, "dropout": 0.1, "patience": 99}
    options["weights"] = None  # so that training gains enough to go on to a refit
    model, save, saves = tiny(cls, checkpoint=tmp_path / "progress", **options), Checkpoint.save, []

    def save_and_crash(checkpoint, state):
        save(checkpoint, state)
        saves.append(state["progress"]["step"])
        if len(saves) == n_saves + 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_crash)
    with pytest.raises(KeyboardInterrupt):
        model.fit(wave(), fh=3)
    for other, y in (
        (model.clone(), wave(seed=1)),
        (model.clone().set_params(dropout=0.2), wave()),
    ):
        with pytest.raises(ValueError, match="other data or settings"):
            other.fit(y, fh=3)
    assert torch.equal(
        weights(model.fit(wave(), fh=3)), weights(tiny(cls, **options).fit(wave(), fh=3))
    )
    assert saves == sorted(set(saves))
    assert list(tmp_path.iterdir()) == []


def test_a_checkpoint_of_an_earlier_release_is_refused(tmp_path):
    path = tmp_path / "progress"
    torch.save({"fingerprint": "same", "state": {"progress": {"reach": 1.0}}}, path)
    with pytest.raises(ValueError, match="another version of skdelta"):
        Checkpoint(path, "same").load()


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    model = tiny(DeltaProductForecaster, max_steps=150, checkpoint=tmp_path / "progress")
    write_job(tmp_path, model)
    with subprocess.Popen([sys.executable, "fit.py"], cwd=tmp_path) as process:
        wait_for(model.checkpoint.exists)
        process.kill()
    assert model.checkpoint.exists()
    expected = model.clone().set_params(checkpoint=None).fit(wave(), fh=3)
    assert torch.equal(weights(model.fit(wave(), fh=3)), weights(expected))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_dask_scores_equal_serial_ones():
    cv, model = ExpandingWindowSplitter([1, 2, 3], 45, 6), tiny(DeltaProductForecaster)

    def scores(backend):
        grid = {"learning_rate": [1e-3, 3e-2]}
        search = ForecastingGridSearchCV(model, cv, grid, backend=backend).fit(wave(), fh=3)
        folds = evaluate(model, cv, wave(), backend=backend, error_score="raise")
        return [*search.cv_results_.filter(like="mean_test").iloc[:, 0], *folds.iloc[:, 0]]

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        dask_scores = scores("dask")
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 5
    assert_close(dask_scores, scores(None), 1e-7)
