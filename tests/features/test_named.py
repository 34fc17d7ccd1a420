import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster, TPALSTMForecaster
from skdelta.features.names import FULL
from skdelta.persistence.weights import SHIPPED, Weights
from tests.helpers import assert_close

SAVED = Path(__file__).parents[1] / "saved"


def test_inputs_are_found_by_name():
    y = pd.Series(np.tile([10.0, 12, 17], 20) + 0.01 * np.arange(60))
    model = DeltaProductForecaster(max_steps=0, sp=3, log_scale=False).fit(y, fh=6)
    batch = next(model._predictor.current_batches())
    phase = batch.horizon_features[0, :, 0, FULL.horizon.index("phase")]
    assert_close(phase, np.array([1, 2, 3, 1, 2, 3]) / 3)
    # The unit is the change over a season, so the drift is one unit for each season ahead.
    drift = batch.baselines[0, :, 0, FULL.baselines.index("drift_all")]
    assert_close(drift, [1, 1, 1, 2, 2, 2], 0.05)


def test_weights_that_were_trained_on_other_inputs_are_refused(tmp_path):
    with np.load(SHIPPED / "head.npz") as file:
        saved = dict(file)
    about = json.loads(str(saved["about"]))
    assert about["inputs"]["baselines"] == list(FULL.baselines)
    about["inputs"]["baselines"].reverse()
    np.savez(tmp_path / "other.npz", **saved | {"about": json.dumps(about)})
    with pytest.raises(ValueError, match="trained on other inputs"):
        Weights.load(tmp_path / "other.npz")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("head-1.npz", [[10.0366, 10.4884], [11.9093, 12.5349], [16.8975, 17.5189]]),
        ("head-2.npz", [[10.1526, 10.5519], [12.1473, 12.6328], [16.9083, 17.4217]]),
    ],
)
def test_a_weights_file_of_an_earlier_release_forecasts_as_it_did(name, expected):
    """The figures are what the release that wrote each file gave with it."""
    y = pd.Series(np.tile([10.0, 12, 17], 20) + np.arange(60) ** 2 % 7 / 4)
    model = TPALSTMForecaster(weights=SAVED / name, max_steps=0, sp=3).fit(y, fh=3)
    assert_close(model.predict_quantiles(alpha=[0.1, 0.5]), expected, 1e-3)
