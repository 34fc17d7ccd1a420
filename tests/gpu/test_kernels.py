import os

import pytest

from skdelta.kernels.recurrence import BACKENDS, choose_backend
from tests.helpers.flash_interpreted import CASES, patch_for_the_interpreter
from tests.helpers.stepwise_recurrence import assert_matches_oracle, make_inputs

pytestmark = [
    pytest.mark.gpu,
    # Warnings are errors here, and the interpreter's numpy gives one for entries that are masked.
    pytest.mark.filterwarnings("ignore:::(fla|triton).*"),
]


def on(device, backend):
    """The back end as a function of CPU tensors, so that gradients come back to the oracle's."""
    return lambda *inputs: [x.cpu() for x in BACKENDS[backend](*(x.to(device) for x in inputs))]


@pytest.fixture
def flash(device):
    pytest.importorskip("fla", reason="needs flash-linear-attention: pip install '.[cuda]'")
    if device.type != "cuda":
        if not os.environ.get("TRITON_INTERPRET"):
            pytest.skip("with no GPU, the kernel needs TRITON_INTERPRET=1")
        patch_for_the_interpreter()
    return on(device, "flash")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_chunked_kernel_matches_the_plain_recurrence(device, case):
    assert_matches_oracle(on(device, "chunked"), make_inputs(**case), 1e-3)


# Each new size of head is compiled and tuned anew, which would take minutes.
@pytest.mark.parametrize("case", [CASES[0], CASES[-1], {"length": 200}], ids=str)
def test_the_flash_kernel_matches_the_plain_recurrence(flash, case):
    """In outputs, final state and gradients. On a GPU it works in bfloat16, with 8 bits."""
    assert_matches_oracle(flash, make_inputs(batch=1, heads=4, **case), 5e-2)


def test_the_flash_kernel_is_chosen_on_cuda_alone(flash, device):
    query = make_inputs()[0]
    assert (choose_backend(device, query.dtype, 2, 16, 16) == "flash") == (device.type == "cuda")
