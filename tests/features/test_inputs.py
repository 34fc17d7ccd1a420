"""A network is given nothing that is the same for all series."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from skdelta.features.names import BASIC, FULL
from tests.helpers import noise


def ordinary_series():
    """Each as y, X and the parameters of its forecaster."""
    days, hours = pd.date_range("2018", periods=1460), pd.date_range("2020", periods=900, freq="h")
    X = pd.DataFrame({"price": noise(len(days) + 14)}, pd.date_range("2018", periods=1474))
    of_dates = 2 * (days.weekday > 4) + 4 * np.sin(days.dayofyear / 58.1) + 6 * (days.day == 5)
    yield 30 + np.asarray(of_dates) - 2 * X["price"][:1460] + noise(1460, seed=1), X, {}

    load = 20 + 5 * np.sin(hours.hour / 3.82) + 4 * (hours.weekday < 5) + noise(900, seed=2)
    load = pd.Series(load, hours)
    load.iloc[-30], load.iloc[-1] = np.nan, 500
    yield load, None, {"sp": (24, 168, 84)}

    yield pd.Series(np.random.default_rng(3).poisson(0.4, 90).astype(float)), None, {}

    leader = pd.Series(noise(300, seed=4))
    yield pd.DataFrame({"leader": leader, "follower": leader.shift(3)})[3:], None, {}


@pytest.mark.parametrize(("weights", "inputs"), [("auto", FULL), (None, BASIC)])
def test_each_input_varies_on_some_ordinary_series(weights, inputs):
    values = defaultdict(list)
    for horizon, (y, X, parameters) in zip((14, 48, 5, 3), ordinary_series(), strict=True):
        model = DeltaProductForecaster(weights=weights, max_steps=0, calibrate=False, **parameters)
        predictor = model.fit(y, X, fh=range(1, horizon + 1))._predictor
        state = predictor.forecast(model.fh, X).state
        _, windows = next(
            state.source(predictor.model.layout).windows_from(*predictor.ends, horizon)
        )
        batch = predictor.model.framing.batch(windows)
        tensors = batch.steps, batch.baselines, batch.statistics, batch.horizon_features
        for (kind, names), tensor in zip(vars(inputs).items(), tensors, strict=True):
            assert len(names) == (0 if tensor is None else tensor.shape[-1])
            for position, name in enumerate(names):
                values[kind, name].append(tensor[..., position].flatten().numpy())
    assert [name for name, parts in values.items() if np.ptp(np.hstack(parts)) < 1e-3] == []
