import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sktime.datasets import load_airline
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from skdelta import (
    DeltaProductForecaster,
    NonstationaryTransformerForecaster,
    TimeLLMForecaster,
    TPALSTMForecaster,
)
from skdelta.persistence import starting
from skdelta.persistence.weights import SHIPPED
from tests.helpers import (
    assert_close,
    backtest,
    capable,
    noise,
    panel,
    quick,
    r_squared,
    wave,
    weights,
)

PRETRAINED_WHOLE = DeltaProductForecaster, TPALSTMForecaster, NonstationaryTransformerForecaster


def test_one_short_series_is_forecast_well_with_no_training(cls):
    y = load_airline()
    model = capable(cls, max_steps=0 if cls is TimeLLMForecaster else None).fit(y[:-12], fh=12)
    assert (model.weights_, len(model.history_)) == ("shipped", 0)
    assert (model.predict() - y[-12:]).abs().mean() < 0.6 * y.diff(12)[-12:].abs().mean()


@pytest.mark.parametrize("kind", ["noise", "walk"])
@pytest.mark.slow
def test_zero_shot_intervals_cover(cls, kind):
    values = noise(150, 66).cumsum(axis=1) if kind == "walk" else noise(150, 66)
    model = capable(cls, max_steps=0, sp=1).fit(panel(values[:, :60]), fh=6)
    low, high = model.predict_interval(coverage=0.8).to_numpy().T
    truth = values[:, 60:].ravel()
    assert ((low <= truth) & (truth <= high)).mean() == pytest.approx(0.8, abs=0.07)


def test_what_does_not_fit_starts_from_scratch(cls):
    y = wave()
    model = capable(cls, weights=None, max_steps=0).fit(y, fh=6)
    assert model.weights_ is None
    assert_close(model.predict(), y[-6:], 0.1)
    assert capable(cls, seasonal_framing=False, max_steps=0).fit(y, fh=6).weights_ is None


def test_pretrain_goes_on_from_the_shipped_weights(cls):
    start = weights(capable(cls, sp=6, max_steps=0).fit(wave(), fh=3))
    model = capable(cls, sp=6, max_steps=2, batch_size=4, validation_size=0)
    model.pretrain(panel([wave(), wave(seed=1)]), fh=3)
    assert model.weights_ == "shipped"
    assert 0 < (weights(model) - start).abs().max() < 0.05
    assert model.fit(wave(), fh=3).weights_ == "pretrain"


def test_a_saved_forecaster_needs_no_shipped_weights(cls, monkeypatch):
    model = capable(cls).fit(wave(), fh=3)
    saved = pickle.dumps(model)
    monkeypatch.setattr(starting, "shipped", None)
    assert pickle.loads(saved).weights_ == "shipped"
    assert_close(pickle.loads(saved).predict(), model.predict(), 0)


@pytest.mark.parametrize("n_covariates", [1, 12])
def test_covariates_count_with_no_training(n_covariates):
    X = pd.DataFrame(noise(130, n_covariates))
    y = wave(130, seed=1) + 3 * X[0]
    model = DeltaProductForecaster(max_steps=0).fit(y[:120], X[:120], fh=10)
    assert model.weights_ == "shipped"
    assert (model.predict(X=X[120:]) - y[120:]).abs().mean() < 0.6


@pytest.mark.parametrize("length", [1, 2, 5, 3000])
@pytest.mark.parametrize("horizon", [1, 900])
def test_any_context_and_horizon(length, horizon):
    model = DeltaProductForecaster(max_steps=0).fit(wave(length), fh=horizon)
    quantiles = model.predict_quantiles(alpha=[0.1, 0.5, 0.9]).to_numpy()
    assert (np.diff(quantiles) >= 0).all()
    assert_close(quantiles[0, 1], 10, 6)


@pytest.mark.slow
def test_no_tensor_is_float64_which_some_devices_refuse(cls):
    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            made = function(*args, **(kwargs or {}))
            assert all(getattr(x, "dtype", 0) != torch.float64 for x in tree_leaves(made)), function
            return made

    model, y = quick(cls, validation_size=None), wave()
    # A language model's embeddings are summarised once, on the CPU; this keeps that summary.
    earlier = model.clone().fit(y, fh=3)
    with Refusing():
        assert model.fit(y, fh=3).update(y).predict_samples(n_samples=2).shape == (6, 1)
        for name in {"attention_weights", "destationary_factors"} & set(dir(earlier)):
            getattr(model, name)()
        if hasattr(model, "anomaly_scores"):
            model.anomaly_scores(y)


@pytest.mark.parametrize("cls", PRETRAINED_WHOLE)
@pytest.mark.slow
def test_a_leading_column_helps_with_no_training(cls):
    leader = pd.Series(noise(460))
    y = pd.DataFrame({"leader": leader, "other": noise(460, seed=1)})
    y["follower"] = 2 * leader.shift(4) + noise(460, seed=2) / 2
    model = cls(max_steps=0).fit(y[:400], fh=6)
    widths = np.diff(model.predict_interval(coverage=0.8)["follower"]).ravel()
    assert widths[:4].max() < 0.75 * widths[4:].min()
    medians = backtest(model, y, None, range(400, 460, 4), 4)
    assert r_squared(y["follower"][400:], medians[..., 2]) > 0.7
    assert r_squared(y["other"][400:], medians[..., 1]) > -0.2


def test_each_pretrained_network_affects_its_forecast():
    y = load_airline()
    head = TPALSTMForecaster(weights=SHIPPED / "head.npz").fit(y, fh=12).predict()
    for cls in PRETRAINED_WHOLE:
        model = cls().fit(y, fh=12)
        with_network = model.predict()
        model.network_.forward = lambda batch: torch.zeros(len(batch), batch.horizon, 1, 16)
        assert (model.predict() - with_network).abs().max() > 0.1
        assert (with_network - head).abs().max() > 0.1


@pytest.mark.parametrize("cls", PRETRAINED_WHOLE[1:])
def test_attention_is_shown_only_once_it_has_been_trained(cls):
    y = pd.DataFrame({"a": wave(), "b": wave(seed=1)})
    assert cls().fit(y, fh=3).attention_weights().notna().all(axis=None)
    model = cls(weights=None, max_steps=0).fit(y, fh=3)
    with pytest.warns(UserWarning, match="has not trained"):
        assert model.attention_weights().isna().all(axis=None)


@pytest.mark.parametrize("max_steps", [0, None])
def test_the_language_model_affects_the_forecast_on_little_data(max_steps):
    model = capable(TimeLLMForecaster, max_steps=max_steps).fit(wave(), fh=3)
    with_language_model = model.predict()
    model.network_._read = lambda patches, _: torch.zeros_like(patches)
    assert (model.predict() != with_language_model).all()


@pytest.mark.slow
@pytest.mark.parametrize("cls", PRETRAINED_WHOLE)
def test_fine_tuning_with_nothing_to_learn_stops_early_and_keeps_the_shipped_weights(cls):
    y = panel(noise(6, 300).cumsum(axis=1) / 3 + noise(6, 300, seed=1))
    tuned, shipped = (cls(max_steps=n, random_state=0).fit(y, fh=7) for n in (400, 0))
    assert tuned.history_["step"].max() < 100
    assert torch.equal(weights(tuned), weights(shipped))
