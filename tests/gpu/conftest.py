"""These tests need a CUDA GPU: ``pytest -m gpu -n 0``.

``SKDELTA_TEST_DEVICE=cpu`` runs their bodies on another device, which checks the tests themselves.
"""

import os

import pytest
import torch


@pytest.fixture
def device():
    if name := os.environ.get("SKDELTA_TEST_DEVICE"):
        return torch.device(name)
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    return torch.device("cuda")
