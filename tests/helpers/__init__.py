"""Build small forecasters and small data for the tests."""

import numpy as np
import pandas as pd
import torch
from sktime.split import ExpandingWindowSplitter

import skdelta
from skdelta.frames.panel import Panel

ESTIMATORS = [name for name in skdelta.__all__ if name[0].isupper()]
FORECASTERS = [getattr(skdelta, name) for name in skdelta.__all__ if name.endswith("Forecaster")]


def tiny(forecaster_class, **changes):
    """Return a forecaster that fits quickly, but in which every layer affects the forecast."""
    fixed = {"max_steps": 3, "validation_size": 0, "random_state": 0}
    return forecaster_class(**(forecaster_class.get_test_params()[0] | fixed | changes))


def capable(forecaster_class, **changes):
    """Return a forecaster with the defaults, except for a backbone that needs no download."""
    backbone = {
        k: x for k, x in forecaster_class.get_test_params()[1].items() if k in ("llm", "d_ff")
    }
    return forecaster_class(**(backbone | {"random_state": 0} | changes))


def quick(forecaster_class, **changes):
    """Return a forecaster that starts from the shipped weights and trains for a few steps."""
    fixed = {"max_steps": 3, "batch_size": 4, "validation_size": 0}
    return capable(forecaster_class, **(fixed | changes))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def wave(length=60, index=None, seed=0):
    """Return a noisy sine wave with a period of 6 steps."""
    values = 10 + 3 * np.sin(np.arange(length) * np.pi / 3) + 0.3 * noise(length, seed=seed)
    return pd.Series(values, index, name="y")


def panel(series):
    """Stack a list or a dict of series into one frame with a (series, time) index."""
    series = series if isinstance(series, dict) else dict(enumerate(series))
    frames = {
        key: pd.DataFrame(pd.Series(y, name="y") if y.ndim == 1 else y) for key, y in series.items()
    }
    return pd.concat(frames, names=["series", "time"])


def weights(forecaster):
    """Return a copy of the network's weights as one flat vector."""
    return torch.nn.utils.parameters_to_vector(forecaster.network_.parameters()).detach().clone()


def assert_close(actual, expected, tolerance=1e-4):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def r_squared(truth, forecast):
    truth, forecast = np.ravel(truth), np.ravel(forecast)
    return 1 - ((truth - forecast) ** 2).mean() / truth.var()


def backtest(forecaster, y, X, origins, horizon, ahead=None):
    """Update and forecast at each origin in turn. Return an array (origins, horizon, ...)."""
    forecasts, last = [], origins[0] - 1
    for origin in origins:
        forecaster.update(
            y[last:origin], None if X is None else X[last:origin], update_params=False
        )
        future = None if ahead is None else ahead[origin : origin + horizon]
        forecasts.append(forecaster.predict(range(1, horizon + 1), future).to_numpy())
        last = origin
    return np.stack(forecasts)


def replay(forecaster, window, X=None):
    """Move the forecaster to the end of one backtest window, which may lie in its past."""

    class OneWindow(ExpandingWindowSplitter):
        def split(self, y):
            yield np.arange(len(y)), np.arange(0)

    forecaster.update_predict(window, OneWindow(), X, update_params=False, reset_forecaster=False)
    return forecaster


def rows_of(*series):
    """Return a ``Panel`` of these series, which have one column and the same length."""
    return Panel.of_windows(np.array(series, dtype=float)[..., None])
