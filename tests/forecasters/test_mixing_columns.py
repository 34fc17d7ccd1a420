import pandas as pd
import pytest

from skdelta import DiffGPTForecaster, NonstationaryTransformerForecaster, TPALSTMForecaster
from tests.helpers import backtest, noise, r_squared


@pytest.mark.parametrize(
    "model",
    [
        NonstationaryTransformerForecaster(),
        TPALSTMForecaster(),
        DiffGPTForecaster(mix_columns=True),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_follower_is_forecast_from_its_leader(model):
    leader = pd.Series(noise(890))
    y = pd.DataFrame({"leader": leader, "follower": leader.shift(3)})
    model.set_params(random_state=0, max_steps=200).fit(y[:800], fh=3)
    forecasts = backtest(model, y, None, range(800, 890, 3), 3)
    assert r_squared(y["follower"][800:], forecasts[..., 1]) > 0.8
    assert r_squared(y["leader"][800:], forecasts[..., 0]) < 0.2
