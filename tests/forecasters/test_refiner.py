"""The refiner revises the forecasts of hourly and finer series, under three of the networks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from skdelta import DeltaProductForecaster, NonstationaryTransformerForecaster, TPALSTMForecaster
from skdelta.networks.base import LEVELS
from skdelta.networks.refiner import Refiner
from skdelta.persistence.weights import shipped
from skdelta.pretraining.refining import PooledBatches
from tests.helpers import assert_close, noise, panel

REFINED = DeltaProductForecaster, TPALSTMForecaster, NonstationaryTransformerForecaster


def dated(values, freq="h"):
    return pd.Series(values, pd.date_range("2024-03-04", periods=len(values), freq=freq))


def daily_wave(n_steps=400, seed=0):
    return dated(50 + 9 * np.sin(np.arange(n_steps) * np.pi / 12) + noise(n_steps, seed=seed))


def quantiles(model):
    return model.predict_quantiles(alpha=[0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()


def has_shipped_refiner(model):
    own = dict(model.network_.named_parameters())
    return all(own[name].equal(weight) for name, weight in shipped("refiner").arrays.items())


@pytest.fixture(scope="module")
def batches():
    return PooledBatches(1, 1, n_validation=6).validation()


@pytest.mark.parametrize("spread", [0.1, 3])
def test_quantiles_never_cross_whatever_the_weights(batches, spread):
    torch.manual_seed(0)
    refiner = Refiner().eval().requires_grad_(False)
    refiner.output.weight.normal_(std=spread)
    for batch in batches:
        refined = refiner(batch.quantiles, batch)
        assert refined.shape == (*batch.target.shape, len(LEVELS))
        assert (refined.diff() >= -1e-5 * refined.abs().amax(dim=-1, keepdim=True)).all()


@pytest.mark.parametrize(
    ("freq", "parameters", "is_refined"),
    [
        ("h", {}, True),
        ("5min", {}, True),
        ("h", {"sp": 1}, True),
        ("h", {"sp": 6}, False),
        ("D", {}, False),
        ("h", {"weights": None}, False),
        (None, {}, True),
        (None, {"sp": 7}, False),
    ],
)
def test_only_steps_shorter_than_a_day_are_refined(freq, parameters, is_refined):
    values = daily_wave(120).to_numpy()
    y = dated(values, freq) if freq else pd.Series(values)
    model = DeltaProductForecaster(max_steps=0, **parameters).fit(y, fh=6)
    assert (model.network_.refiner is not None) == is_refined


def test_an_update_that_reveals_a_daily_period_gives_the_forecast_of_a_new_fit():
    y = daily_wave().reset_index(drop=True)
    model = DeltaProductForecaster(max_steps=0, calibrate=False).fit(y[:20], fh=6)
    assert model.network_.refiner is None
    model.update(y[20:], update_params=False)
    assert has_shipped_refiner(model)
    assert_close(quantiles(model), quantiles(model.clone().fit(y, fh=6)), 1e-3)


@pytest.mark.parametrize("cls", REFINED)
def test_a_refined_forecast_follows_the_unit_and_survives_saving(cls):
    y = pd.DataFrame({"a": daily_wave(), "b": daily_wave(seed=1)})
    model = cls(max_steps=0).fit(y, fh=30)
    forecast = quantiles(model)
    assert has_shipped_refiner(model)
    assert_close(quantiles(cls(max_steps=0).fit(1000 * y, fh=30)) / 1000, forecast, 0.01)
    assert_close(quantiles(pickle.loads(pickle.dumps(model))), forecast, 0)
    model.network_.refiner = None
    assert np.abs(quantiles(model) - forecast).max() > 0.02


@pytest.mark.parametrize(
    ("parameters", "is_tuned"),
    [({"max_steps": 4}, True), ({}, False), ({"n_layers": 1}, False)],
)
def test_the_refiner_is_tuned_only_when_the_whole_network_is(parameters, is_tuned):
    model = DeltaProductForecaster(validation_size=0, random_state=0, **parameters)
    model.fit(daily_wave(600), fh=6)
    assert len(model.history_) > 0
    assert has_shipped_refiner(model) != is_tuned
    assert np.isfinite(quantiles(model)).all()


@pytest.mark.parametrize("length", [1, 2, 30])
def test_short_flat_and_gappy_hours_get_a_sane_forecast(length):
    y = dated(np.full(length + 1, 7.0))
    y.iloc[1:-1:3] = np.nan
    model = DeltaProductForecaster(max_steps=0).fit(y, fh=800)
    assert np.isfinite(quantiles(model)).all()
    assert_close(model.predict(), np.full(800, 7.0), 0.1)


def test_the_shape_of_a_day_is_not_reported_as_a_trend():
    # The median day is brighter than the mean day, so the forecast's season is not the recent one.
    hours = np.arange(24 * 30 + 18)
    clearness = np.where(np.arange(31) % 4 == 1, 0.1, 1).repeat(24)[: len(hours)]
    y = dated(100 * np.maximum(-np.cos(hours * np.pi / 12), 0) * clearness)
    model = DeltaProductForecaster(max_steps=0, calendar=False).fit(y, fh=48)
    level, median = model.predict_components()["level"].to_numpy(), model.predict().to_numpy()
    assert_close(level[24] - level[0], median[24:].mean() - median[:24].mean(), 0.3)


def test_it_lowers_the_loss_on_solar_panels_under_changing_skies():
    rng, hours = np.random.default_rng(0), np.arange(24 * 31)
    sun = np.maximum(-np.cos(hours * np.pi / 12), 0)
    clearness = rng.choice([0.25, 0.6, 1, 1], (60, 31)).repeat(24, axis=1)
    output = 100 * sun * clearness * (1 + 0.05 * noise(60, len(hours)))
    model = DeltaProductForecaster(max_steps=0, non_negative=False, calibrate=False)
    model.fit(panel([dated(series[:-14]) for series in output]), fh=14)

    def pinball_loss():
        errors = output[:, -14:].reshape(-1, 1) - quantiles(model)
        return (errors * ([0.05, 0.25, 0.5, 0.75, 0.95] - (errors < 0))).mean()

    refined_loss = pinball_loss()
    model.network_.refiner = None
    assert refined_loss < 0.95 * pinball_loss()
