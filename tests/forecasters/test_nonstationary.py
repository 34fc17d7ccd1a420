from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import NonstationaryTransformerForecaster as Forecaster
from skdelta.networks import nonstationary
from skdelta.networks.layers import Dropout
from skdelta.networks.nonstationary import Factors, destationary_attention
from tests.helpers import assert_close, panel, tiny, wave


def test_destationary_attention_on_a_worked_example():
    key, value = torch.tensor([0.5, 0.1, 0.2, 0.8]).view(1, 1, 4, 1), torch.eye(4)[None, None]
    factors = Factors(torch.tensor([2.0]), torch.tensor([[0.3, 0.1, -0.1, 0.5]]))
    weights = destationary_attention(torch.ones(1, 1, 1, 1), key, value, factors)
    assert_close(weights.ravel(), [0.2524, 0.0929, 0.0929, 0.5618])


@pytest.mark.parametrize("causal", [False, True])
def test_attention_and_its_gradients_match_einsum(causal):
    shapes = [(2, 3, 5, 4)] * 3 + [(2,), (2, 5)]
    inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    query, key, value, tau, delta = inputs
    logits = torch.einsum("b,baqe,bake->baqk", tau, query, key)
    logits = logits + (torch.full((5, 5), -torch.inf).triu(1) if causal else delta[:, None, None])
    expected = torch.einsum("baqk,bakv->baqv", (logits / 2).softmax(dim=-1), value)
    attended = destationary_attention(
        query, key, value, Factors(tau, None if causal else delta), causal
    )
    torch.testing.assert_close(attended, expected)
    gradients = (
        torch.autograd.grad(x.square().sum(), inputs[: 5 - causal]) for x in (attended, expected)
    )
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("factors", "tau", "delta"),
    [(True, True, True), (False, False, False), ("tau", True, False), ("delta", False, True)],
)
def test_tau_and_delta_go_where_the_paper_puts_them(monkeypatch, factors, tau, delta):
    model, calls = tiny(Forecaster, destationary=factors).fit(wave(), fh=3), []

    def spy(query, key, value, factors, causal, *_):
        calls.append((factors.tau is not None, factors.delta is not None, causal))
        return query

    monkeypatch.setattr(nonstationary, "destationary_attention", spy)
    model.predict()
    assert calls == [(tau, delta, False), (tau, False, True), (tau, delta, False)]


def test_a_factor_that_is_left_out_is_shown_as_neutral():
    (tau, no_delta), (no_tau, delta) = (
        tiny(Forecaster, destationary=x).fit(wave(), fh=3).destationary_factors()
        for x in ("tau", "delta")
    )
    assert (no_tau == 1).all(axis=None) and (no_delta == 0).all(axis=None)
    assert (tau != 1).all(axis=None) and (delta != 0).all(axis=None)


def test_the_decoder_is_causal():
    model = tiny(Forecaster, patch_length=1).fit(wave(), fh=5)
    batch = next(model._predictor.current_batches())
    steps = batch.steps.clone()
    steps[:, -2] += 1
    moved = (model.network_(replace(batch, steps=steps)) - model.network_(batch)).abs()
    assert (moved.amax(dim=(0, 2, 3)) > 0).tolist() == [False, False, False, True, True]


def test_huge_inputs_stay_finite():
    model = tiny(Forecaster, max_steps=20, learning_rate=0.1, log_scale=False).fit(wave(), fh=3)
    model.update(1e9 * wave(120)[60:], update_params=False)
    assert_close(model.predict() / 1e9, 10, 9)
    assert all(np.isfinite(x).all(axis=None) for x in model.destationary_factors())


def test_tau_and_delta_are_labelled():
    days = pd.date_range("2021-01-01", periods=60)
    y = panel({"a": wave(60, days), "b": wave(50, days[:50], seed=1)})
    tau, delta = (
        tiny(Forecaster, context_length=12, patch_length=4).fit(y, fh=3).destationary_factors()
    )
    assert list(tau.index) == [("a", days[59]), ("b", days[49])]
    assert (tau["tau"] > 0).all()
    assert list(delta.loc["b"].index) == list(days[[41, 45, 49]])
    assert delta["delta"].nunique() == 6
    with pytest.raises(ValueError, match="destationary=True"):
        tiny(Forecaster, destationary=False).fit(y, fh=3).destationary_factors()


def test_the_scale_applies_to_delta_too():
    key, value = torch.tensor([0.5, 0.1]).view(1, 1, 2, 1), torch.eye(2)[None, None]
    factors = Factors(torch.tensor([2.0]), torch.tensor([[0.3, 0.1]]))
    weights = destationary_attention(torch.ones(1, 1, 1, 1), key, value, factors, scale=3)
    assert_close(weights.ravel(), torch.tensor([3.9, 0.9]).softmax(0))


def test_attention_dropout_drops_whole_weights_and_only_in_training():
    dropout, ones, value = Dropout(0.5), torch.ones(1, 1, 40, 2), torch.eye(40)[None, None]
    weights = destationary_attention(ones, ones, value, Factors(), dropout=dropout)
    assert_close(weights.unique(), [0, 2 / 40])
    assert_close(
        destationary_attention(ones, ones, value, Factors(), dropout=dropout.eval()), 1 / 40
    )


def test_attention_weights_with_heads_of_any_size():
    options = {"key_size": 3, "value_size": 5, "attention_scale": 2.0, "attention_dropout": 0.1}
    model = tiny(Forecaster, context_length=12, patch_length=4, n_layers=2, **options)
    weights = model.fit(panel([wave(), wave(seed=1)]), fh=3).attention_weights()
    attention = model.network_.encoder[0].attention
    assert (attention.key.out_features, attention.value.out_features) == (6, 10)
    assert weights.index.equals(model.destationary_factors()[1].index)
    assert weights.shape == (6, 12)
    assert_close(weights.T.groupby(["layer", "head"]).sum(), 1)
    assert (weights.nunique() == 6).all()
