"""A grid over a model's own parameters compares those parameters, and nothing else."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import (
    DeltaProductForecaster,
    DiffGPTForecaster,
    NonstationaryTransformerForecaster,
    TimeLLMForecaster,
    TPALSTMForecaster,
)
from skdelta.forecasting.settings.parameters import own_defaults
from skdelta.networks.time_llm.tiny_backbones import tiny_backbone
from tests.helpers import FORECASTERS, assert_close, capable, noise, panel, tiny, wave, weights

HORIZON = 6
MONTHS = pd.period_range("2001-01", periods=84 + HORIZON, freq="M")
SEASON = 8 * np.sin(np.arange(len(MONTHS)) * np.pi / 6) + 0.4 * np.arange(len(MONTHS))
SERIES = pd.DataFrame(100 + SEASON[:, None] + noise(len(MONTHS), 2), MONTHS, ["a", "b"])
HISTORY, FUTURE = SERIES[:-HORIZON], SERIES[-HORIZON:]

# A value other than the default for each parameter that is not a flag. Flags are flipped.
OTHER_VALUES = {
    "d_model": 48,
    "n_layers": 3,
    "n_decoder_layers": 2,
    "n_heads": 8,
    "patch_length": 3,
    "dropout": 0.3,
    "n_householder": 1,
    "expand_v": 2.0,
    "conv_size": 2,
    "n_filters": 5,
    "filter_size": 2,
    "ar_length": 3,
    "label_length": 8,
    "attention_dropout": 0.3,
    "attention_scale": 1.0,
    "key_size": 6,
    "value_size": 20,
    "vocab_size": 128,
    "order": 0,
    "sigma": 3.0,
    "attention_span": 8,
    "n_samples": 40,
    "temperature": 0.8,
    "top_p": 0.9,
    "llm_layers": 1,
    "llm_dtype": "bfloat16",
    "description": "Monthly orders.",
    "d_ff": 4,
    "n_prototypes": 30,
    "stride": 1,
}
CANNOT_MATTER = {"gradient_checkpointing"}  # it trades time for memory
EVERY_OWN_PARAMETER = [
    pytest.param(cls, name, id=f"{cls.__name__.removesuffix('Forecaster')}-{name}")
    for cls in FORECASTERS
    for name in own_defaults(cls())
]


def changed(cls, name):
    if name == "llm":
        return {name: tiny_backbone("gpt2")}
    default = own_defaults(cls())[name]
    return {name: not default if isinstance(default, bool) else OTHER_VALUES[name]}


@cache
def fitted(cls, **parameters):
    """No test changes what it gets from here."""
    with warnings.catch_warnings(action="error"):
        return capable(cls, batch_size=8, **parameters).fit(HISTORY, fh=HORIZON)


def quantiles(model):
    return model.predict_quantiles(alpha=[0.1, 0.5, 0.9]).to_numpy()


def error(model):
    return (model.predict() - FUTURE).abs().mean(axis=None)


@pytest.mark.parametrize(("cls", "name"), EVERY_OWN_PARAMETER)
@pytest.mark.slow
def test_a_changed_parameter_keeps_what_fits_and_changes_the_forecast(cls, name):
    shipped, start = (fitted(cls, max_steps=0, **x) for x in ({}, changed(cls, name)))
    assert (start.weights_, len(start.history_)) == ("shipped", 0)
    theirs, ours = (dict(x.network_.named_parameters()) for x in (shipped, start))
    fitting = [k for k in theirs.keys() & ours.keys() if theirs[k].shape == ours[k].shape]
    if cls is TimeLLMForecaster:  # only its head is pretrained, and that never read a network
        fitting = [k for k in fitting if k.startswith("head.") and k != "head.direct.weight"]
    if name == "patch_length":  # there are other weights for each length
        fitting = [k for k in fitting if not k.startswith("embed.steps.")]
    assert fitting
    assert [k for k in fitting if not torch.equal(theirs[k], ours[k])] == []

    # Any change sets off training, which would tell the two apart even if the network ignored the
    # parameter. So both get a change, and train on the same batches.
    both = {"max_steps": 3, "dropout": 0.05}
    usual, other = (fitted(cls, **(both | x)) for x in ({}, changed(cls, name)))
    assert np.array_equal(quantiles(usual), quantiles(other)) == (name in CANNOT_MATTER)
    assert other.history_["step"].max() <= 3


@pytest.mark.slow
def test_a_network_of_another_size_trains_on_little_data_and_loses_little(cls):
    usual, other = fitted(cls, max_steps=0), fitted(cls, d_model=24)
    start = fitted(cls, d_model=24, max_steps=0)
    assert other.history_["step"].max() > 0
    assert not torch.equal(weights(other), weights(start))
    seasonal_naive = np.abs(FUTURE.to_numpy() - HISTORY[-12:-6].to_numpy()).mean()
    assert error(other) < min(1.3 * error(usual), 0.4 * seasonal_naive)


@pytest.mark.slow
def test_training_brings_a_changed_network_nearer_to_the_shipped_one():
    shipped = quantiles(fitted(DeltaProductForecaster, max_steps=0))
    before, after = (
        np.abs(quantiles(fitted(DeltaProductForecaster, d_model=24, **x)) - shipped).mean()
        for x in ({"max_steps": 0}, {})
    )
    assert after < 0.6 * before


def test_candidates_that_both_differ_from_the_default_do_not_tie():
    grid = [{"n_filters": n, "filter_size": size} for n in (4, 64) for size in (1, 3)]
    assert len({error(fitted(TPALSTMForecaster, max_steps=2, **x)) for x in grid}) == 4


@pytest.mark.parametrize("seasonal_framing", [True, False])
def test_from_scratch_the_network_affects_the_forecast_even_if_it_gains_nothing(seasonal_framing):
    y = pd.Series(noise(60, seed=3))
    options = {"weights": None, "seasonal_framing": seasonal_framing, "validation_size": 10}
    # At such a rate no evaluation is better than the first.
    models = [
        tiny(TPALSTMForecaster, n_filters=n, learning_rate=0.5, **options).fit(y, fh=3)
        for n in (2, 3)
    ]
    assert [x.history_["validation_loss"].idxmin() for x in models] == [0, 0]
    assert (models[0].predict() != models[1].predict()).all()


def automatic_values(model):
    """What each None stood for, worked out from the fitted network."""
    network = model.network_
    if isinstance(model, DiffGPTForecaster):
        return {"order": [1, 1], "sigma": 0.5, "attention_span": 24}
    values = {"patch_length": network.embed.patch_length}
    if isinstance(model, NonstationaryTransformerForecaster):
        values |= {"label_length": model.context_length_ // 2, "attention_scale": 1 / 4}
        values |= {"key_size": 16, "value_size": 16}
    if isinstance(model, TimeLLMForecaster):
        values |= {"stride": network.embed.stride, "key_size": model.d_model // model.n_heads}
    return values


@pytest.mark.slow
def test_spelling_out_the_automatic_values_changes_nothing(cls):
    usual = fitted(cls, max_steps=4)
    resolved = automatic_values(usual)
    assert resolved.keys() == {k for k, x in own_defaults(usual).items() if x is None}
    explicit = usual.clone().set_params(**resolved).fit(HISTORY, fh=HORIZON)
    assert_close(quantiles(explicit), quantiles(usual), 0)


def test_spelling_out_what_pretrain_chose_keeps_its_weights():
    model = tiny(NonstationaryTransformerForecaster).pretrain(panel([wave(), wave(seed=1)]), fh=3)
    chosen = {"patch_length": model.network_.embed.patch_length, "key_size": 4}
    assert model.set_params(**chosen).fit(wave(), fh=3).weights_ == "pretrain"
    with pytest.raises(ValueError, match="cannot be kept.*key_size"):
        model.set_params(key_size=5).fit(wave(), fh=3)


def test_a_patch_length_that_was_given_outlasts_a_longer_history():
    model = DeltaProductForecaster(patch_length=1, max_steps=0).fit(wave(20), fh=3)
    model.update(wave(200)[20:], update_params=False)
    assert model.context_length_ > 40
    assert model.network_.embed.patch_length == 1


def test_the_published_form_is_the_network_alone(cls):
    backbone = {k: x for k, x in cls.get_test_params()[0].items() if k in ("llm", "d_ff")}
    model = cls.from_paper(max_steps=0, random_state=0, **backbone)
    assert type(model) is cls and not model.is_fitted
    y = wave()
    untrained = model.fit(y, fh=HORIZON).predict()
    assert model.weights_ is None
    assert untrained.std() < 0.2 * y.std() or cls is DiffGPTForecaster  # no seasonal baseline
    trained = model.set_params(max_steps=3, batch_size=4).fit(y, fh=HORIZON).predict()
    assert (trained != untrained).any()


def test_overrides_take_the_place_of_the_paper_s_values():
    model = TimeLLMForecaster.from_paper(stride=4, log_scale=True)
    assert (model.patch_length, model.stride, model.log_scale) == (16, 4, True)
    with pytest.raises(TypeError, match="strides"):
        TimeLLMForecaster.from_paper(strides=4)
