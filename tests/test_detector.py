import numpy as np
import pandas as pd
import pytest

from skdelta import DiffGPTDetector, DiffGPTForecaster
from tests.helpers import assert_close, tiny, wave


@pytest.fixture(scope="module")
def spiked():
    y = wave(900)
    y[[650, 777]] += [6, -6]
    return y


def test_anomaly_scores_find_spikes(spiked):
    model = DiffGPTForecaster(max_steps=60, random_state=0).fit(spiked[:600])
    y = spiked.mask(spiked.index == 700)
    scores = model.anomaly_scores(y)["y"]
    assert list(scores.index[scores.isna()]) == [*range(6), 700]
    assert {650, 777} <= set(scores.nlargest(4).index)
    assert model.anomaly_scores(y[600:650]).notna().all(axis=None)


def test_a_score_is_minus_the_log_of_a_probability():
    model = tiny(DiffGPTForecaster, vocab_size=8, seasonal_framing=False, log_scale=False)
    y = pd.Series(np.tile([0.0, 3, 1, 2], 10))  # bins of 1
    model.set_params(non_negative=False).fit(y, fh=1)
    scores = [
        model.anomaly_scores(pd.Series([2.0 + step], [40])).iloc[0, 0] for step in range(-3, 4)
    ]
    assert np.exp(-np.array(scores)).sum() == pytest.approx(1, abs=1e-5)


def test_the_detector_flags_the_highest_scores(spiked):
    detector = DiffGPTDetector(DiffGPTForecaster(max_steps=60), contamination=0.005, random_state=0)
    scores = detector.fit(spiked[:600]).transform_scores(spiked[600:])
    assert_close(scores, detector.forecaster_.anomaly_scores(spiked[600:]).iloc[:, 0], 0)
    flagged = detector.predict(spiked[600:])["ilocs"]
    assert {50, 177} <= set(flagged)
    assert len(flagged) < 15
    assert 1 <= len(detector.predict(spiked[:600])) <= 3
