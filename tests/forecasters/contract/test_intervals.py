import numpy as np
import pytest

from tests.helpers import assert_close, capable, noise, panel, quick, wave


def test_quantiles_never_cross(cls):
    model = quick(cls, max_steps=1, learning_rate=0.5, validation_size=None).fit(wave() - 10, fh=4)
    quantiles = model.predict_quantiles(range(1, 10), alpha=list(np.arange(1, 100) / 100))
    assert (np.diff(quantiles) >= 0).all()


def test_each_level_is_under_its_own_name(cls):
    model = quick(cls).fit(wave(), fh=4)
    quantiles = model.predict_quantiles(alpha=[0.975, 0.013])
    for level in (0.975, 0.013):
        assert_close(quantiles["y", level], model.predict_quantiles(alpha=level).iloc[:, 0], 0)
    assert (quantiles["y", 0.013] < model.predict()).all()
    assert (model.predict() < quantiles["y", 0.975]).all()


def test_tails_go_on_beyond_the_trained_levels(cls):
    quantiles = quick(cls).fit(wave(), fh=4).predict_quantiles(alpha=[0.995, 0.9999, 0.999999])
    assert (np.diff(quantiles) > 0).all()


@pytest.mark.slow
def test_all_predict_methods_describe_one_distribution(cls):
    model = quick(cls).fit(wave(), fh=4)
    distribution, quantiles = (
        model.predict_proba(),
        model.predict_quantiles(alpha=[0.05, 0.5, 0.95]),
    )
    assert_close(distribution.quantile([0.05, 0.5, 0.95]), quantiles, 1e-9)
    assert_close(model.predict(), quantiles["y", 0.5], 1e-9)
    assert_close(model.predict_interval(coverage=0.9), quantiles.iloc[:, [0, 2]], 1e-9)
    assert_close(distribution.cdf(quantiles["y", 0.95].to_frame("y")), 0.95, 1e-9)
    dense = model.predict_quantiles(alpha=list((np.arange(1000) + 0.5) / 1000))
    np.testing.assert_allclose(model.predict_var()["y"], dense.var(axis=1), rtol=0.03)


@pytest.mark.parametrize("kind", ["noise", "random walks"])
@pytest.mark.slow
def test_intervals_cover_within_and_beyond_the_trained_horizon(cls, kind):
    values = noise(250, 135)
    values = values.cumsum(axis=1) if kind == "random walks" else values
    model = capable(cls, max_steps=10).fit(panel(values[:, :120]), fh=5)
    low, high = model.predict_interval(range(1, 16), coverage=0.9).to_numpy().T.reshape(2, 250, 15)
    inside = (low <= values[:, 120:]) & (values[:, 120:] <= high)
    assert 0.85 <= inside[:, :5].mean() <= 0.95
    assert 0.85 <= inside[:, 5:].mean() <= 0.95
    assert (np.diff((high - low).mean(axis=0)[4:]) > 0).all()
