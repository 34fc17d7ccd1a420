import numpy as np
import pandas as pd
import pytest

from skdelta import DiffGPTForecaster
from tests.helpers import assert_close, backtest, capable, noise, panel, quick, r_squared, wave


def trained(cls, **changes):
    """With covariates DiffGPT starts from nothing, and the others from the shipped weights."""
    return capable(cls, max_steps=200 if cls is DiffGPTForecaster else 20, **changes)


@pytest.fixture
def X():
    return pd.DataFrame(noise(66, 2), columns=["price", "rain"])


def test_columns_are_matched_by_name(cls, X):
    model = quick(cls).fit(wave(), X[:60], fh=3)
    expected = model.predict(X=X[60:63])
    assert_close(model.predict(X=X[60:63][["rain", "price"]]), expected, 0)
    assert_close(model.predict(X=X), expected, 0)
    assert (model.predict(X=X[60:63] + 1) != expected).all()


@pytest.mark.slow
def test_errors_name_the_missing_covariates(cls, X):
    model = quick(cls).fit(wave(), X[:60], fh=3)
    with pytest.raises(ValueError, match="lacks the columns.*rain"):
        model.predict(X=X[["price"]])
    with pytest.raises(ValueError, match="lacks the columns.*price"):
        model.predict()
    with pytest.raises(ValueError, match="lacks 1 of the future rows.*62"):
        model.predict(X=X[60:62])
    with pytest.raises(ValueError, match="past_covariates names.*snow"):
        quick(cls, past_covariates=["snow"]).fit(wave(), X[:60], fh=3)


def test_covariates_may_start_late(cls, X):
    y = wave(66) + 4 * X["price"]
    X.iloc[:20] = np.nan
    assert r_squared(y[60:], quick(cls).fit(y[:60], X[:60], fh=6).predict(X=X)) > 0.6


def test_twin_covariates_beside_a_series_that_repeats_exactly(cls):
    y, x = pd.Series(np.sin(np.arange(303) * np.pi / 3)), noise(303)
    X = pd.DataFrame({"x": x, "twin": x})
    assert_close(quick(cls, sp=6, max_steps=0).fit(y[:300], X, fh=3).predict(X=X), y[300:], 0.01)


def test_x_may_cover_only_the_wanted_steps(cls, X):
    model = quick(cls).fit(wave(), X[:60], fh=[2, 5])
    wanted = X.loc[[61, 64]]
    assert_close(model.predict(X=wanted), model.predict(X=wanted.reindex(range(60, 65))), 0)


@pytest.mark.slow
def test_the_forecast_follows_a_known_future(cls):
    X = pd.DataFrame({"x": noise(700)})
    y = 3 * X["x"]
    model = trained(cls).fit(y[:600], X[:600], fh=5)
    assert r_squared(y[600:], backtest(model, y, X, range(600, 700, 5), 5, ahead=X)) > 0.9


@pytest.mark.slow
def test_the_forecast_follows_a_past_covariate_and_reads_no_future(cls):
    X = pd.DataFrame({"x": noise(690)})
    y = X["x"].shift(3).rename("y")
    model = trained(cls, past_covariates=["x"]).fit(y[:600], X[:600], fh=3)
    assert_close(model.predict(X=100 + X[600:]), model.predict(), 0)
    assert r_squared(y[600:], backtest(model, y, X, range(600, 690, 3), 3)) > 0.8


@pytest.mark.slow
def test_categories_and_booleans_are_used(cls):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"event": rng.choice(["none", "fair"], 660), "shut": rng.random(660) < 0.3})
    y = 20 + 5.0 * (X["event"] == "fair") - 4.0 * X["shut"] + 0.2 * noise(660)
    model = trained(cls).fit(y[:600], X[:600], fh=4)
    assert_close(model.predict(X=X[600:].assign(event="never seen")), 20, 10)
    assert r_squared(y[600:], backtest(model, y, X, range(600, 660, 4), 4, ahead=X)) > 0.8


@pytest.mark.slow
def test_a_constant_of_each_series_is_used(cls):
    """Only the constant tells which way a series is about to step: its context is too short."""
    slopes = np.tile([-1.0, 1.0], 20)
    y = panel([slope * np.arange(30) + 0.1 * noise(30, seed=i) for i, slope in enumerate(slopes)])
    X = pd.DataFrame({"kind": np.where(slopes > 0, "up", "down").repeat(30)}, y.index)
    model = capable(cls, max_steps=200, patience=20, context_length=1, sp=1).fit(y, X, fh=2)
    last = y.groupby(level=0).last().to_numpy()
    assert_close(model.predict([1]).to_numpy() - last, slopes[:, None], 0.5)
