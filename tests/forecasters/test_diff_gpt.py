import pickle

import numpy as np
import pandas as pd
import pytest
from sktime.exceptions import NotFittedError

from skdelta import DiffGPTForecaster
from skdelta.features.tokens import framing
from tests.helpers import assert_close, noise, panel, tiny, wave, weights


@pytest.mark.parametrize("rows", [slice(300, 305), slice(300, None)])
def test_early_fitted_rows_are_scored_with_their_context(rows):
    y = wave(700)
    model = DiffGPTForecaster(max_steps=0).fit(y, fh=3)
    assert_close(model.anomaly_scores(y[rows]), model.anomaly_scores(y)[rows], 1e-3)


def test_gradient_checkpointing_changes_nothing():
    plain, saving = (
        tiny(DiffGPTForecaster, dropout=0.3, gradient_checkpointing=x).fit(wave(), fh=3)
        for x in (False, True)
    )
    assert_close(weights(saving), weights(plain), 1e-6)


@pytest.mark.parametrize("mix_columns", [True, False])
def test_each_column_has_its_own_order(mix_columns):
    y = pd.DataFrame({"flat": noise(80), "walk": noise(80).cumsum(), "line": np.arange(80.0)})
    y += 0.01 * noise(80, 3)
    options = {"mix_columns": mix_columns, "sp": 1, "max_steps": 0, "log_scale": False}
    medians = tiny(DiffGPTForecaster, order=[0, 1, 2], **options).fit(y, fh=2).predict()
    assert_close(medians, [[0, y["walk"].iloc[-1], 80], [0, y["walk"].iloc[-1], 81]], 0.4)


def test_samples_are_joint_paths():
    y = panel({key: noise(200, seed=seed).cumsum() for seed, key in enumerate("ab")})
    model = tiny(DiffGPTForecaster, sp=1, max_steps=0, n_samples=400).fit(y, fh=10)
    paths = model.predict_samples()
    assert paths.index.names == ["sample", "series", "time"]
    table = paths["y"].unstack(["series", "time"])
    assert table.shape == (400, 20)
    assert_close(table.median(), model.predict()["y"], 0.02)  # one draw in 400 to either side
    assert table["a", 208].corr(table["a", 209]) == pytest.approx(0.9**0.5, abs=0.03)
    assert abs(table["a", 209].corr(table["b", 209])) < 0.2
    assert len(model.predict_samples([2, 50], n_samples=3)) == 12


@pytest.mark.slow
def test_samples_keep_to_the_recalibrated_intervals():
    y = panel({"noise": noise(900), "walk": noise(900, seed=1).cumsum()})
    model = tiny(DiffGPTForecaster, sp=1, order=1, context_length=24, n_samples=100)
    model.fit(y.groupby(level=0).head(100), fh=10).update(y, update_params=False)
    paths = model.predict_samples()["y"].unstack("sample")
    widths = np.ptp(np.quantile(paths, [0.1, 0.9], axis=1, method="hazen"), axis=0)
    expected = np.diff(model.predict_interval(coverage=0.8)).ravel()
    np.testing.assert_allclose(widths, expected, rtol=0.05)


def test_the_same_paths_are_not_drawn_twice(monkeypatch):
    X, calls, decode = pd.DataFrame({"x": noise(70)}), [], framing.decode
    model = tiny(DiffGPTForecaster, calibrate=False).fit(wave(), X, fh=3)
    monkeypatch.setattr(framing, "decode", lambda *x: calls.append(1) or decode(*x))
    first = model.predict(X=X)
    model.predict_interval(X=X)
    assert len(calls) == 1
    assert (model.predict(X=X + 1) != first).all()
    assert model.update(wave(61)[60:], X, update_params=False).predict(X=X + 1).index[0] == 61
    assert len(calls) == 3


@pytest.mark.parametrize("change", [{"top_p": 0.6}, {"temperature": 0.0}, {"n_samples": 20}])
def test_new_sampling_forecasts_as_a_fit_with_it_would(change):
    fitted = tiny(DiffGPTForecaster).fit(wave(), fh=4)
    before = fitted.predict_interval()
    expected = tiny(DiffGPTForecaster, **change).fit(wave(), fh=4).predict_interval()
    assert not before.equals(expected)

    copy = fitted.with_sampling(**change)
    assert copy.get_params() == fitted.get_params() | change
    assert_close(copy.predict_interval(), expected, 0)
    assert_close(pickle.loads(pickle.dumps(copy)).predict_interval(), expected, 0)
    assert_close(fitted.predict_interval(), before, 0)

    setattr(fitted, *next(iter(change.items())))
    assert_close(fitted.predict_interval(), expected, 0)


def test_new_sampling_needs_a_fit_and_a_sound_value():
    with pytest.raises(NotFittedError):
        DiffGPTForecaster().with_sampling(top_p=0.9)
    with pytest.raises(ValueError, match="top_p must be"):
        tiny(DiffGPTForecaster).fit(wave(), fh=4).with_sampling(top_p=1.5)


def test_columns_that_are_mixed_start_from_the_shipped_weights():
    y = pd.DataFrame({"a": wave(96), "b": 3 * wave(99, seed=1)[3:].to_numpy()})
    model = DiffGPTForecaster(mix_columns=True, max_steps=20, random_state=0).fit(y[:90], fh=6)
    assert (model.weights_, model.network_.n_slots) == ("shipped", 2)
    assert ((model.predict() - y[90:]).abs().mean() < [0.5, 1.5]).all()
