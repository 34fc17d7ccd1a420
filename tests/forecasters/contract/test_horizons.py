import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.transformations.adapt import TabularToSeriesAdaptor

from tests.helpers import assert_close, quick, wave

MONTHS = pd.period_range("2001-01", periods=80, freq="M")


@pytest.mark.parametrize("fh", [[2, 5], [1], [7], [3, 14]], ids=str)
@pytest.mark.slow
def test_any_steps_are_rows_of_the_full_forecast(cls, fh):
    model = quick(cls).fit(wave(), fh=6)
    full = model.predict_interval(range(1, 20))
    pd.testing.assert_frame_equal(model.predict_interval(fh), full.iloc[[step - 1 for step in fh]])


def test_an_absolute_horizon_inside_a_pipeline(cls):
    steps = [TabularToSeriesAdaptor(StandardScaler()), quick(cls, prediction_length=6)]
    pipeline = TransformedTargetForecaster(steps).fit(wave(60, MONTHS[:60]))
    medians = pipeline.predict(ForecastingHorizon(MONTHS[[61, 64]], is_relative=False))
    assert medians.index.equals(MONTHS[[61, 64]])
    assert_close(medians, pipeline.predict(range(1, 7)).iloc[[1, 4]], 0)


def test_what_was_chosen_can_be_read(cls):
    model = quick(cls, validation_size=None).fit(wave(), fh=[2, 5])
    assert (model.prediction_length_, model.sp_) == (5, 6)
    assert 6 <= model.context_length_ <= 60
    assert list(model.history_) == ["step", "training_loss", "validation_loss"]
    assert quick(cls).fit(wave()).prediction_length_ % 6 == 0


def test_a_vast_horizon_is_refused(cls):
    for fh in (10**9, [10**9]):
        with pytest.raises(ValueError, match="fh.*limit"):
            quick(cls).fit(wave(), fh=fh)
