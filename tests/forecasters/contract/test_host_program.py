"""Nothing that the program around a forecaster has set changes it."""

import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager

import pytest
import torch

from skdelta import DeltaProductForecaster, DiffGPTForecaster
from tests.helpers import assert_close, quick, wave


@contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "float64": float64,
    "inference": torch.inference_mode,
    "no gradients": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "another device": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_global_torch_settings_do_not_change_the_forecast(cls, mode):
    def run():
        model = pickle.loads(pickle.dumps(quick(cls, validation_size=None).fit(wave(), fh=3)))
        model.update(wave(64)[60:])
        return [*model.predict(), *model.predict_samples(n_samples=2)["y"]]

    expected = run()
    with MODES[mode]():
        medians = run()
    assert_close(medians, expected, 0)


@pytest.mark.parametrize(
    ("cls", "setting"),
    [
        (DeltaProductForecaster, {"seasonal_framing": False}),
        (DiffGPTForecaster, {"seasonal_framing": False}),
    ],
)
def test_a_setting_that_loses_the_shipped_weights_says_so_once(cls, setting):
    with pytest.warns(UserWarning, match=f"weights are not used.*{next(iter(setting))}") as caught:
        cls(max_steps=0, **setting).fit(wave(), fh=3).update(wave(200)).predict()
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        cls(max_steps=0, weights=None, **setting).fit(wave(), fh=3)


@pytest.mark.slow
def test_a_first_forecast_compiles_nothing():
    code = """
import sys, skdelta, sktime.datasets
for cls in skdelta.DeltaProductForecaster, skdelta.DiffGPTForecaster:
    cls().fit(sktime.datasets.load_airline(), fh=12).predict_interval()
print([name for name in sys.modules if name.endswith("_loops")])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
