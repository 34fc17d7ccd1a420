import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skdelta.anomaly.counts import EventModel
from tests.anomaly.helpers import quick

STAMPS = pd.date_range("2025-02-03", periods=1600, freq="30min")
IS_DAY = (STAMPS.hour >= 9) & (STAMPS.hour < 17)
EVENTS = {
    "very rare": lambda rng: rng.poisson(0.008, len(STAMPS)),
    "rare": lambda rng: rng.poisson(0.03, len(STAMPS)),
    "now and then": lambda rng: rng.poisson(0.15, len(STAMPS)),
    "by day": lambda rng: rng.poisson(np.where(IS_DAY, 0.3, 0.01)),
    "yes or no": lambda rng: rng.random(len(STAMPS)) < 0.04,
    "in groups": lambda rng: rng.negative_binomial(0.06, 0.6, len(STAMPS)),
}


@pytest.mark.parametrize("kind", EVENTS)
@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1 / 30)])
def test_clean_counts_are_quiet_and_a_burst_is_an_alert(kind, seed, unit):
    y = pd.Series(EVENTS[kind](np.random.default_rng(seed)), STAMPS, float)
    y.iloc[1550:1558] = 1 if kind == "yes or no" else [2, 4, 3, 1, 5, 2, 3, 4]
    y *= unit
    alerts = quick().fit(y[:700]).alerts(y[700:])
    is_burst = alerts["peak"].between(STAMPS[1550], STAMPS[1557])
    assert is_burst.sum() == 1
    assert (~is_burst).sum() <= 1


def test_a_burst_in_the_fitted_rows_does_not_hide_the_next():
    y = pd.Series(EVENTS["rare"](np.random.default_rng(2)), STAMPS, float)[:900]
    y.iloc[300:320], y.iloc[850] = 40, 9
    assert quick().fit(y[:700]).alerts(y[700:])["peak"].tolist() == [STAMPS[850]]


@pytest.mark.parametrize("count", [2, 3, 6])
def test_on_a_long_past_the_surprise_is_that_of_a_poisson_distribution(count):
    past = np.tile(np.append(np.zeros(49), 1), 400)  # a rate of 0.02
    values = np.append(past, [*np.zeros(70), count])
    surprise = EventModel.fit(past, [1]).surprise(values, np.array([len(values) - 1]), 0)
    assert surprise == pytest.approx(-stats.poisson.logsf(count - 1, 0.02), rel=0.01)


@pytest.mark.parametrize("event", [0.37, 500.0, -1.0])
def test_amounts_and_signed_values_are_not_taken_for_counts(event):
    past = np.zeros(300)
    past[::20] = event + np.arange(15) * event / 500
    assert EventModel.fit(past, [1]) is None


@pytest.mark.parametrize(("rate", "shift"), [(0.05, 0), (1.5, 0), (1.5, -1)])
def test_the_band_goes_below_zero_only_if_the_series_does(rate, shift):
    y = pd.Series(np.random.default_rng(0).poisson(rate, 400) + shift, STAMPS[:400], float)
    (band,) = quick().fit(y[:300]).plot(y[300:]).collections
    edges = band.get_paths()[0].vertices[:, 1]
    plt.close("all")
    assert edges.min() < 0 if shift else edges.min() == 0
    assert edges.max() >= 1
