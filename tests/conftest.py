import os

import pytest
import torch
from hypothesis import settings

from tests.helpers import FORECASTERS

os.environ["MPLBACKEND"] = "Agg"
# pytest runs one worker a core; child processes inherit the limit.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=FORECASTERS, ids=lambda x: x.__name__.removesuffix("Forecaster"))
def cls(request):
    """Each exported forecaster class."""
    return request.param
