import json

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from skdelta.networks.inputs import EXTENDED
from skdelta.persistence.weights import SHIPPED, Weights
from tests.helpers import assert_close


def test_inputs_are_found_by_name():
    y = pd.Series(np.tile([10.0, 12, 17], 20) + 0.01 * np.arange(60))
    model = DeltaProductForecaster(max_steps=0, sp=3, log_scale=False).fit(y, fh=6)
    batch = next(model._predictor.current_batches())
    phase = batch.horizon_features[0, :, 0, EXTENDED.horizon.index("phase")]
    assert_close(phase, np.array([1, 2, 3, 1, 2, 3]) / 3)
    # The unit is the change over a season, so the drift is one unit for each season ahead.
    drift = batch.baselines[0, :, 0, EXTENDED.baselines.index("drift_all")]
    assert_close(drift, [1, 1, 1, 2, 2, 2], 0.05)


def test_weights_that_were_trained_on_other_inputs_are_refused(tmp_path):
    with np.load(SHIPPED / "head.npz") as file:
        saved = dict(file)
    about = json.loads(str(saved["about"]))
    assert about["inputs"]["baselines"] == list(EXTENDED.baselines)
    about["inputs"]["baselines"].reverse()
    np.savez(tmp_path / "other.npz", **saved | {"about": json.dumps(about)})
    with pytest.raises(ValueError, match="trained on other inputs"):
        Weights.load(tmp_path / "other.npz")


def test_a_weights_file_of_format_1_loads(tmp_path):
    with np.load(SHIPPED / "head.npz") as file:
        saved = {
            k.replace("by_statistic", "by_trait").replace("by_horizon", "by_cue"): file[k]
            for k in file
        }
    about = {"format": 1, "model": "head", "settings": {}, "legs": [{"seed": 3}]}
    np.savez(tmp_path / "old.npz", **saved | {"about": json.dumps(about)})
    old = Weights.load(tmp_path / "old.npz")
    assert old.stages == [{"seed": 3}]
    assert old.arrays.keys() == Weights.load(SHIPPED / "head.npz").arrays.keys()
