import pickle

import pytest
import torch

from tests.helpers import assert_close, capable, panel, wave, weights

pytestmark = pytest.mark.gpu

Y = panel([wave(120, seed=seed) for seed in range(4)])
# The noise in Y has a deviation of 0.3. The CUDA kernel works in half precision, and a rounding
# error can send one of DiffGPT's paths to another token.
TOLERANCE = 0.1


def quantiles(model):
    return model.predict_quantiles(alpha=[0.1, 0.5, 0.9])


def test_the_starting_weights_forecast_as_on_the_cpu(cls, device):
    there, here = (capable(cls, max_steps=0, device=x).fit(Y, fh=6) for x in (device, "cpu"))
    assert there.network_.device.type == device.type
    assert_close(quantiles(there), quantiles(here), TOLERANCE)


@pytest.mark.parametrize(
    "changes", [{}, {"d_model": 16}, {"weights": None}], ids=["shipped", "changed", "scratch"]
)
def test_training_goes_as_on_the_cpu(cls, device, changes):
    # With no hold-out, no close decision to stop or to keep the weights can fall either way.
    options = {"max_steps": 6, "batch_size": 16, "validation_size": 0} | changes
    there, here = (capable(cls, device=x, **options).fit(Y, fh=6) for x in (device, "cpu"))
    start = capable(cls, **options | {"max_steps": 0, "device": "cpu"}).fit(Y, fh=6)
    assert not torch.equal(weights(there).cpu(), weights(start))
    losses = (x.history_["training_loss"].dropna().tolist() for x in (there, here))
    assert next(losses) == pytest.approx(next(losses), rel=0.05, abs=0.005)
    assert_close(there.predict(), here.predict(), 2 * TOLERANCE)


def test_a_default_fit_updates_and_pickles(cls, device):
    long = panel([wave(246, seed=seed) for seed in range(4)])
    model = capable(cls, device=device, dropout=0.1).fit(long.groupby(level=0).head(240), fh=6)
    assert_close(model.predict(), long.groupby(level=0).tail(6), 1.5)
    model.update(long.groupby(level=0).tail(6))
    assert model.predict_samples(n_samples=3).notna().all(axis=None)

    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.network_.device.type == device.type
    assert_close(quantiles(loaded), quantiles(model), 1e-3)
    model.device = "cpu"  # as a machine with no GPU would load it
    on_cpu = pickle.loads(pickle.dumps(model))
    assert on_cpu.network_.device.type == "cpu"
    assert_close(quantiles(on_cpu), quantiles(loaded), TOLERANCE)
