"""In-sample forecasts, residuals, components and paths."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.forecasting.residual_booster import ResidualBoostingForecaster
from sktime.transformations.detrend import Detrender

from skdelta import TPALSTMForecaster
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SAVED_IN_SAMPLE
from tests.helpers import assert_close, capable, noise, panel, quick, replay, wave


@pytest.mark.slow
def test_an_in_sample_forecast_is_that_of_the_rows_before_it(cls):
    y = wave(200)
    model = quick(cls, context_length=18, calibrate=False).fit(y[:150], fh=3)
    model.update(y[150:], update_params=False)
    intervals = model.predict_interval([-180, -20, 0, 2])
    assert intervals.index.tolist() == [19, 179, 199, 201]
    assert_close(intervals.loc[201], model.predict_interval([2]).loc[201], 1e-9)
    residuals = model.predict_residuals()
    for row in (199, 179, 19):
        replay(model, y[:row])
        assert_close(intervals.loc[row], model.predict_interval([1]).loc[row])
        assert_close(residuals[row], y[row] - model.predict([1])[row])


@pytest.mark.slow
def test_residuals_of_a_panel_and_of_later_rows(cls):
    y = panel({"a": wave(66), "b": 5 * wave(50, seed=1)})
    model = quick(cls).fit(y.drop([("a", t) for t in range(60, 66)]), fh=3)
    residuals = model.predict_residuals(y)
    assert residuals.index.equals(y.index)
    assert np.isfinite(residuals).all(axis=None)
    assert_close(residuals.loc["a"][60:], y.loc["a"][60:] - model.predict(6).loc["a"])


@pytest.mark.slow
def test_a_loaded_forecaster_keeps_a_bounded_history(cls):
    model = quick(cls).fit(wave(2000), fh=3)
    loaded = pickle.loads(pickle.dumps(model))
    assert_close(loaded.predict_residuals(), model.predict_residuals()[-SAVED_IN_SAMPLE:])
    with pytest.raises(ValueError, match="loaded.*730 rows.*fit again"):
        loaded.predict([-SAVED_IN_SAMPLE])


@pytest.mark.parametrize("method", ReconcilerForecaster.METHOD_LIST)
@pytest.mark.slow
def test_every_method_of_reconciling(method):
    keys = [("a", "x"), ("a", "y"), ("b", "z"), ("b", "w")]
    months = pd.period_range("2001-01", periods=60, freq="M")
    frames = {key: wave(60, months, seed).to_frame() for seed, key in enumerate(keys)}
    y = pd.concat(frames, names=["region", "shop", "time"])
    medians = ReconcilerForecaster(quick(TPALSTMForecaster), method).fit(y, fh=[1, 2]).predict()
    assert_close(medians.loc["__total", "__total"], sum(medians.loc[key] for key in keys), 1e-4)
    if method != "td_share":  # whose total is sktime's own affair
        assert_close(medians.loc["__total", "__total"]["y"], 4 * wave(62)[60:], 5)


@pytest.mark.slow
def test_detrending_and_boosting(cls):
    y, naive = wave(), NaiveForecaster("mean")
    boosted = ResidualBoostingForecaster(quick(cls), naive).fit(y, fh=[1, 2, 3]).predict()
    model = quick(cls).fit(y, fh=3)
    assert_close(boosted, model.predict() + model.predict_residuals().mean())
    detrender = Detrender(quick(cls))
    assert_close(detrender.fit_transform(y), quick(cls).fit(y).predict_residuals())
    assert_close(TransformedTargetForecaster([detrender, naive]).fit(y, fh=3).predict(), boosted, 1)


@pytest.mark.slow
def test_known_effects_are_recovered(cls):
    rng, steps = np.random.default_rng(0), np.arange(514)
    X = pd.DataFrame(
        {
            "price": rng.uniform(1, 3, 514),
            "offer": rng.random(514) < 0.2,
            "idle": rng.normal(size=514),
        }
    )
    truth = pd.DataFrame(
        {
            "level": 100 + 0.02 * steps - 8 * X["price"][:500].mean(),
            "season": 10 * np.sin(2 * np.pi * steps / 7),
            "price": -8 * (X["price"] - X["price"][:500].mean()),
            "offer": 15.0 * X["offer"],
        }
    )
    y = (truth.sum(axis=1) + 0.5 * noise(514, seed=1)).rename("y")
    model = capable(cls, max_steps=10).fit(y[:500], X[:500], fh=14)
    components = model.predict_components(X=X[500:])
    assert list(components) == ["level", "season", "price", "offer", "idle", "rest"]
    assert_close(components.sum(axis=1), model.predict(X=X[500:]), 1e-9)
    for name, part in truth[500:].items():
        assert (components[name] - part).abs().sum() < 0.15 * part.abs().sum(), name
    assert components["idle"].abs().mean() < 0.3


@pytest.mark.parametrize("role", ["known", "past", "static", "category"])
@pytest.mark.slow
def test_every_method_takes_every_role_of_covariate(cls, role):
    y = panel({key: pd.DataFrame({"u": wave(63), "v": -wave(63)}) for key in "ab"})
    values = {"static": np.repeat([1.0, 2], 63), "category": np.resize(["p", "q"], 126)}
    X = pd.DataFrame({"level": values.get(role, noise(126))}, y.index)
    past, later = y.groupby(level=0).head(60), y.groupby(level=0).tail(3)
    model = quick(cls, past_covariates=["level"] * (role == "past")).fit(past, X, fh=3)
    ahead = None if role in ("past", "static") else X.loc[later.index]
    median = model.predict(X=ahead)
    assert_close(model.predict_quantiles(X=ahead, alpha=0.5), median, 1e-9)
    assert_close(model.predict_proba(X=ahead).quantile(0.5), median, 1e-9)
    assert (model.predict_var(X=ahead) > 0).all(axis=None)
    assert (np.diff(model.predict_interval(X=ahead))[:, ::2] > 0).all()
    assert_close(
        model.predict_samples(X=ahead, n_samples=99).groupby(level=[1, 2]).median(), median, 1
    )
    assert_close(model.predict_residuals(later, ahead), later - median, 1e-9)
    assert np.isfinite(model.predict_residuals(past, X)).all(axis=None)
    parts = model.predict_components(X=ahead)
    assert list(parts["u"]) == ["level_", "season", "level", "rest"]
    assert_close(parts.T.groupby(level=0).sum().T, median, 1e-9)
    figure = model.plot_components(X=ahead)
    assert [len(axis.lines) for axis in figure.axes] == [4] * 5
    assert_close(figure.axes[0].lines[0].get_ydata(), median.loc["a", "u"], 1e-9)
    plt.close(figure)


def test_components_take_few_forecasts(monkeypatch):
    X, calls, forecast = pd.DataFrame(noise(63, 10)), [], Model.forecast
    model = quick(TPALSTMForecaster).fit(wave(), X, fh=3)
    monkeypatch.setattr(Model, "forecast", lambda *x: calls.append(1) or forecast(*x))
    model.predict_components(X=X)
    assert len(calls) == 12


@pytest.mark.parametrize("kind", ["noise", "random walks"])
@pytest.mark.slow
def test_paths_keep_the_quantiles_and_cover_a_total(cls, kind):
    values = noise(150, 90)
    values = values.cumsum(axis=1) if kind == "random walks" else values
    model = capable(cls, max_steps=60).fit(panel(values[:, :80]), fh=10)
    paths = model.predict_samples(n_samples=200).to_numpy().reshape(200, 150, 10)
    widths = np.ptp(np.quantile(paths, [0.1, 0.9], axis=0), axis=0).ravel()
    assert_close((widths / np.diff(model.predict_interval(coverage=0.8)).ravel()).mean(), 1, 0.05)
    law = norm(10 * values[:, 79], np.sqrt(385)) if kind == "random walks" else norm(0, np.sqrt(10))
    low, high = law.cdf(np.quantile(paths.sum(axis=2), [0.1, 0.9], axis=0))
    assert_close((high - low).mean(), 0.8, 0.05)


@pytest.mark.slow
def test_paths_repeat_and_keep_to_the_bounds(cls):
    model = quick(cls, bounds=(9, 11)).fit(wave(), fh=6)
    paths = model.predict_samples()
    assert paths.equals(model.predict_samples())
    assert (paths.min(axis=None), paths.max(axis=None)) == (9, 11)
