"""Apple's GPU is not here to test on, so ask torch's own table of operations what it has."""

from importlib.resources import files

import pytest
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from skdelta.kernels.sizes import CHOICE
from skdelta.training import rotation
from tests.helpers import quick, wave


@pytest.fixture(scope="module")
def lacking_on_mps():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = {x["func"].split("(")[0]: x for x in yaml.load(text, yaml.CSafeLoader)}

    def backends(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        return " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])

    found = {name: backends(entry) for name, entry in entries.items()}
    return {
        name for name, x in found.items() if "CPU" in x and not ("MPS" in x or "Composite" in x)
    }


@pytest.mark.slow
def test_every_operation_exists_on_mps(cls, lacking_on_mps, monkeypatch):
    seen = set()

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            seen.add(operation.name().removeprefix("aten::"))
            return operation(*arguments, **options or {})

    monkeypatch.setattr(type(CHOICE), "uses_loops", False)  # as on any device but the CPU
    monkeypatch.setattr(rotation, "_axes", lambda moment: moment.new_ones(len(moment)).diag())
    quick(cls).fit(wave(), fh=3)  # a backbone's embeddings are summarised once, on the CPU
    with Record():
        quick(cls, validation_size=None).fit(wave(), fh=3).predict_samples()
    assert "_linalg_eigh" in lacking_on_mps  # which ``_axes`` runs on the CPU
    # torch picks these by device, so another has its own.
    assert {x for x in seen & lacking_on_mps if "cpu" not in x and "mkldnn" not in x} == set()
