"""Apple's GPU is not here to test on, so ask torch's own table of operations what it has."""

from importlib.resources import files

import pytest
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from skdelta.kernels.sizes import LOOP_SWITCH
from skdelta.training import rotation
from tests.helpers import quick, wave


def exists_on_mps(text):
    """For each operation in a table written as torch's is: whether it can leave the CPU for MPS."""
    entries = {x["func"].split("(")[0]: x for x in yaml.load(text, yaml.CSafeLoader)}

    def exists(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        backends = " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])
        return "CPU" not in backends or "MPS" in backends or "Composite" in backends

    return {name: exists(entry) for name, entry in entries.items()}


def test_an_operation_with_no_kernel_for_mps_is_told_from_the_others():
    text = """
    - {func: "ported(Tensor x)", dispatch: {"CPU, CUDA": a, MPS: b}}
    - {func: "unported.out(Tensor x)", dispatch: {"CPU, CUDA": a}}
    - {func: "unported(Tensor x)", structured_delegate: unported.out}
    - {func: "with_fallback(Tensor x)", dispatch: {CPU: a, CompositeExplicitAutograd: b}}
    - {func: "made_of_others(Tensor x)"}
    """
    lacking = {name for name, exists in exists_on_mps(text).items() if not exists}
    assert lacking == {"unported", "unported.out"}


@pytest.fixture(scope="module")
def lacking_on_mps():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    operations = exists_on_mps(text)
    # Which ones are lacking changes with each release. If none is, the table was misread.
    assert operations["mm"]
    assert not all(operations.values())
    return {name for name, exists in operations.items() if not exists}


@pytest.mark.slow
def test_every_operation_exists_on_mps(cls, lacking_on_mps, monkeypatch):
    seen = set()

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            seen.add(operation.name().removeprefix("aten::"))
            return operation(*arguments, **options or {})

    monkeypatch.setattr(type(LOOP_SWITCH), "uses_loops", False)  # as on any device but the CPU
    # ``_axes`` moves its matrix to the CPU, whatever the device.
    monkeypatch.setattr(
        rotation, "_eigenvectors", lambda moment: moment.new_ones(len(moment)).diag()
    )
    quick(cls).fit(wave(), fh=3)  # a backbone's embeddings are summarised once, on the CPU
    with Record():
        quick(cls, validation_size=None).fit(wave(), fh=3).predict_samples()
    assert "mm" in seen  # so the operations were recorded, and under the table's names
    # torch picks these by device, so another has its own.
    assert {x for x in seen & lacking_on_mps if "cpu" not in x and "mkldnn" not in x} == set()
