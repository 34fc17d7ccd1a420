import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from skdelta.kernels import flash, operators, recurrence
from skdelta.kernels.recurrence import BACKENDS, choose_backend, delta_product
from tests.helpers.stepwise_recurrence import assert_matches_oracle, make_inputs, results

CASES = [
    *({"length": length} for length in (1, 63, 64, 65)),
    *({"length": 65, "log_gate": g, "beta": b} for g in (0, -50) for b in (1, 2)),
    *({"keys": k, "values": v} for k, v in [(1, 1), (7, 5), (17, 33), (32, 48)]),
    *({"steps": steps} for steps in (1, 3)),
]
fused = BACKENDS["fused"]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("backend", ["fused", "chunked"])
def test_outputs_states_and_gradients_match_the_oracle(backend, case):
    assert_matches_oracle(BACKENDS[backend], make_inputs(**case), 5e-5)


def test_the_device_chooses_the_back_end():
    assert choose_backend(torch.device("cpu"), torch.float32) == "fused"
    assert choose_backend(torch.device("cpu"), torch.float64) == "chunked"
    assert choose_backend(torch.device("mps"), torch.float32) == "chunked"


def test_the_fused_kernel_refuses_mismatched_shapes():
    *inputs, state = make_inputs()
    with pytest.raises(ValueError, match="shape"):
        delta_product(*inputs, state[:1])


def test_the_custom_operator_is_well_formed():
    inputs = tuple(x.requires_grad_() for x in make_inputs())
    report = torch.library.opcheck(torch.ops.skdelta.delta_product.default, inputs)
    assert set(report.values()) == {"SUCCESS"}


@pytest.fixture(params=["torch's threads", "threads of its own"])
def threaded(monkeypatch, request):
    monkeypatch.setattr(operators, "_WORK_PER_THREAD", 1)
    if request.param == "threads of its own":
        monkeypatch.setattr(operators, "_OPENMP", None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)


def test_threaded_calls_from_several_threads_agree(threaded):
    inputs = make_inputs(length=40)
    assert_matches_oracle(fused, inputs, 5e-5)
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: results(fused, inputs), range(6))
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


def _final_state_sum():
    return float(fused(*make_inputs())[1].sum())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_kernel_runs_after_a_fork(threaded):
    expected = _final_state_sum()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_final_state_sum).get(60) == expected


@pytest.mark.skipif(
    not (find_spec("fla") or os.environ.get("SKDELTA_CI")), reason="needs flash-linear-attention"
)
@pytest.mark.slow
def test_the_cuda_adapter_on_real_triton_kernels():
    # Triton reads the variable at import, hence a process of its own.
    run = subprocess.run(
        [sys.executable, "-m", "tests.helpers.flash_interpreted"],
        env={**os.environ, "TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("version", "key_size", "cause"),
    [("0.6.0", 16, "0.6.2 or later"), ("0.6.2", 512, "limit of 256"), ("0.6.2", 16, "going back")],
)
def test_cuda_falls_back_where_its_kernels_are_unusable(monkeypatch, version, key_size, cause):
    def fail(_):
        raise RuntimeError("going back")

    def fails_backward(*inputs):
        output, state = BACKENDS["chunked"](*inputs)
        output.register_hook(fail)
        return output, state

    is_usable = flash.is_usable.__wrapped__
    monkeypatch.setattr(recurrence, "_HAS_FLASH", True)
    monkeypatch.setattr(
        recurrence, "is_usable", lambda _, *sizes: is_usable(torch.device("cpu"), *sizes)
    )
    monkeypatch.setattr(flash, "version", lambda _: version)
    monkeypatch.setattr(flash, "flash", fails_backward)
    with pytest.warns(UserWarning, match=cause), torch.no_grad():
        assert (
            recurrence.choose_backend(torch.device("cuda"), torch.float32, 2, key_size, 16)
            == "chunked"
        )
    monkeypatch.setattr(flash, "version", lambda _: "0.6.10")
    monkeypatch.setattr(flash, "flash", BACKENDS["chunked"])
    assert recurrence.choose_backend(torch.device("cuda"), torch.float32, 2, 16, 16) == "flash"
