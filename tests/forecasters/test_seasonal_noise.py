"""Intervals follow noise whose size differs by weekday or by hour."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skdelta import DeltaProductForecaster

DAYS = pd.date_range("2021-03-03", periods=700)
HOURS = pd.date_range("2023-02-01", periods=2500, freq="h")
DAILY_WAVE = 30 * np.sin(2 * np.pi * HOURS.hour / 24)


def deviations(index, mean, noise, n_steps, **options):
    """The standard deviations that the 80% intervals of the last steps imply."""
    y = pd.Series(mean + noise * np.random.default_rng(5).normal(size=len(index)), index)
    model = DeltaProductForecaster(max_steps=0, **options).fit(y[:-n_steps], fh=n_steps)
    bounds = model.predict_quantiles(fh=range(1, n_steps + 1), alpha=[0.1, 0.9]).to_numpy()
    return np.diff(bounds)[:, 0] / (2 * norm.ppf(0.9))


@pytest.mark.parametrize(
    ("index", "mean", "is_noisy", "n_steps", "options"),
    [
        (DAYS, 200, DAYS.weekday > 4, 14, {}),
        (DAYS, 200, DAYS.weekday == 0, 21, {}),
        (DAYS, 200, DAYS.weekday > 4, 21, {"prediction_length": 7}),
        (DAYS, 200 + 40 * (DAYS.weekday > 4), DAYS.weekday > 4, 14, {}),
        (HOURS, 200, (HOURS.hour > 7) & (HOURS.hour < 19), 48, {}),
        (HOURS, 200 + DAILY_WAVE, HOURS.weekday > 4, 168, {}),
    ],
    ids=["weekends", "mondays", "rolled forward", "seasonal", "daytime", "weekend hours"],
)
def test_the_spread_follows_the_noise(index, mean, is_noisy, n_steps, options):
    implied = deviations(index, mean, np.where(is_noisy, 12, 3), n_steps, **options)
    assert 8 < implied[is_noisy[-n_steps:]].mean() < 17
    assert 2 < implied[~is_noisy[-n_steps:]].mean() < 4.8


def test_even_noise_gets_an_even_spread():
    implied = deviations(DAYS, 200, 5, 14)
    assert implied.max() < 1.25 * implied.min()
