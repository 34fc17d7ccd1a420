"""Any list of preparation steps is undone by inverting it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skdelta import DeltaProductForecaster
from skdelta.frames.panel import Panel
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.forgetting import Forgetting
from skdelta.preprocessing.launch import Launch
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.scale import Scale
from skdelta.preprocessing.seasons import Seasons
from skdelta.preprocessing.step import Places, apply, invert
from tests.helpers import assert_close, noise

N_PAST = 30
FITS = {
    "bounds": Bounds.fit,
    "forgetting": lambda _: Forgetting(np.eye(3, 2, dtype=bool), 20),
    "launch": lambda _: Launch(np.zeros((3, 2)), 4),
    "log": Log.fit,
    "outliers": lambda panel: Outliers.fit(panel, 4),
    "scale": Scale.fit,
    "seasons": lambda panel: Seasons.fit(panel.values.reshape(3, -1, 2), 4, 40),
}


@given(st.lists(st.sampled_from(list(FITS)), min_size=1), st.integers(0, 999), st.integers(-9, 9))
def test_invert_undoes_apply_on_the_future(names, seed, power):
    values = 10.0**power * np.exp(noise(3, 40, 2, seed=seed))
    values[:, -2:] *= [[1e3], [1e-3]]  # far outside what was fitted
    places = Places(np.arange(3), n_past=N_PAST)
    steps, fitted = [], values.copy()
    for name in names:
        steps.append(FITS[name](Panel.of_windows(fitted[:, :N_PAST])))
        fitted = steps[-1].apply(fitted, places)
    restored = invert(steps, apply(steps, values.copy(), places)[..., None], places)[..., 0]
    np.testing.assert_allclose(restored[:, N_PAST:], values[:, N_PAST:], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_window_s_future_is_restored_to_the_data(seed):
    days = pd.date_range("2020", periods=900)
    X = pd.DataFrame({"price": noise(900, seed=seed)}, days)
    y = np.exp(X["price"] / 2 + np.sin(days.dayofyear / 58) + noise(900, seed=9) / 50)
    model = DeltaProductForecaster(max_steps=0).fit(y, X, fh=5)
    source = model._series_state.source(model._model.layout)
    series, ticks = np.array([0]), source.panel.stops - 5
    windows = source.cut(source.origins(series, ticks), 5)
    assert model._series_state.preparation.candidates
    quantiles = windows.values[:, -5:, :, None].repeat(9, axis=3)
    assert_close(source.restore(quantiles, series, ticks, 5)[0, :, 0, 4], y[-5:])
