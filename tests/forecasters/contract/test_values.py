import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, capable, noise, panel, quick, wave

ALPHA = [0.1, 0.5, 0.9]


def quantiles(cls, y, **changes):
    return quick(cls, **changes).fit(y, fh=3).predict_quantiles(alpha=ALPHA).to_numpy()


@pytest.mark.parametrize("dtype", ["int64", "float32", "Int64", "Float64"])
def test_any_numeric_type_gives_the_float64_result(cls, dtype):
    y = (10 * wave()).round()
    medians = quick(cls).fit(y.astype(dtype), fh=3).predict()
    pd.testing.assert_series_equal(medians, quick(cls).fit(y, fh=3).predict())


@pytest.mark.parametrize("gap", [np.s_[:9], np.s_[25:34], np.s_[-4:], np.s_[-30:]], ids=str)
@pytest.mark.slow
def test_missing_values_are_not_read_as_zero(cls, gap):
    y = wave() + 1000
    y.iloc[gap] = np.nan
    assert_close(quantiles(cls, y, context_length=12)[:, 1], 1010, 8)


def test_bad_values_are_named(cls):
    y = panel({key: pd.DataFrame({"a": wave(), "b": wave()}) for key in ("north", "south")})
    infinite, empty = y.copy(), y.copy()
    infinite.loc[("south", 7), "b"] = np.inf
    empty.loc["south", "b"] = np.nan
    for bad in (infinite, empty):
        with pytest.raises(ValueError, match="'b'.*south"):
            quick(cls).fit(bad, fh=1)


@pytest.mark.parametrize("length", [1, 2, 10, 39])
def test_short_series_get_a_sensible_forecast(cls, length):
    y = 20 * length + wave(length + 3)
    model = capable(cls).fit(y[:length], fh=3)
    if length > 12:  # two seasons show the wave
        assert_close(model.predict(), y[length:], 1)
    else:
        assert_close(model.predict(), y[:length].mean(), 2 * np.ptp(y[:length]) + 0.1)
    assert np.isfinite(model.predict_interval()).all(axis=None)


def test_one_very_short_series_does_not_stop_a_panel(cls):
    medians = quick(cls, validation_size=None).fit(panel([wave(), wave(1) + 90]), fh=3).predict()
    assert_close(medians.loc[1], 100, 6)  # it borrows the others' spread


@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_a_constant_stays_constant(cls, constant):
    assert_close(quantiles(cls, pd.Series(np.full(50, constant))), constant, 1e-9)


@pytest.mark.slow
def test_spikes_and_counts_keep_the_size_of_the_data(cls):
    counts = np.random.default_rng(0).poisson(0.3, 80) * 3.0
    for y in (np.append(np.zeros(50), 100.0), counts):
        predicted_quantiles = quantiles(cls, pd.Series(y), validation_size=None)
        assert predicted_quantiles.min() >= 0
        assert predicted_quantiles.max() <= 3 * y.max()


@pytest.mark.parametrize(("a", "b"), [(1e6, 0), (1e-6, 0), (1, 1e9), (2, -50)])
@pytest.mark.slow
def test_forecasts_follow_the_units(cls, a, b):
    plain = {"log_scale": False, "non_negative": False} if b else {}
    # The optimiser's first steps amplify rounding, to a few hundredths of the noise.
    for max_steps, tolerance in {0: 0.001, 3: 0.03}.items():
        predicted_quantiles, expected = (
            quantiles(cls, y, max_steps=max_steps, **plain) for y in (a * wave() + b, wave())
        )
        assert_close((predicted_quantiles - b) / a, expected, tolerance)


@pytest.mark.slow
def test_non_negative_turns_off(cls):
    y = pd.Series(np.linspace(30, 1, 60) + 0.2 * noise(60))
    models = (quick(cls, non_negative=x, log_scale=False).fit(y, fh=12) for x in (True, False))
    lowest = [model.predict_quantiles(alpha=0.01).min(axis=None) for model in models]
    assert lowest[0] == 0 > lowest[1]


def test_the_log_scale_widens_upwards(cls):
    y = pd.Series(np.exp(np.linspace(0, 4, 80) + 0.2 * noise(80)))
    skews = []
    for log_scale in ("auto", False):
        low, median, high = quantiles(cls, y, max_steps=0, sp=1, weights=None, log_scale=log_scale)[
            0
        ]
        skews.append((high - median) / (median - low))
    assert skews[0] > 1.15 > skews[1]
