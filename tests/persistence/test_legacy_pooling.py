import numpy as np

from skdelta.persistence.legacy.pooling import regress
from tests.helpers import assert_close, noise


def test_strong_effects_are_those_of_least_squares_and_idle_ones_vanish():
    X = noise(300, 8)
    y = X[:, :2] @ [3, -1] + 0.5 * noise(300, seed=1)
    (found,), _ = regress([(X, y)], None)
    assert_close(found[:2], np.linalg.lstsq(X[:, :2], y)[0], 0.01)
    assert (found[2:] == 0).sum() >= 5


def test_series_are_pooled_as_far_as_they_agree():
    X, own = noise(200, 12, 2), 2 * noise(200, seed=2)
    y = X[..., 0] + own[:, None] * X[..., 1] + noise(200, 12, seed=1)
    found, prior = regress(zip(X, y, strict=True), None)
    assert_close(found[:, 0], 1, 0.15)
    assert np.abs(found[:, 1] - own).mean() < 0.35
    alone, among = (regress(zip(X[:n], y[:n], strict=True), prior)[0] for n in (1, 9))
    assert_close(alone[0], among[0], 1e-12)
