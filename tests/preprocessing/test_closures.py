"""Closures are found where they are, and not where slow sellers happened not to sell."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from skdelta.frames.schema import Schema
from skdelta.networks.pipeline import EffectSettings
from skdelta.preprocessing.closures import Closures
from skdelta.preprocessing.effects.holidays import read_holidays
from skdelta.preprocessing.step import Places
from tests.helpers import panel

LAYOUT = SimpleNamespace(
    effects=EffectSettings(holidays=read_holidays("US", range(2020, 2024)), reads_dates=True)
)


def closed_days(sold, days):
    y = panel([pd.Series(row, days, name="y", dtype=float).dropna() for row in sold])
    rows = (schema := Schema.describe(y, None, [])).read(y, None)
    ticks = np.tile(schema.grid.ticks(days), (len(sold), 1))
    step = Closures.fit(schema, rows, LAYOUT).over(schema, rows, LAYOUT)
    return step.is_closed(Places(np.arange(len(sold)), ticks))[..., 0]


@pytest.mark.parametrize("n_days", [400, 800, 1200])
def test_slow_sellers_get_no_closures_by_chance(n_days):
    rng, days = np.random.default_rng(n_days), pd.date_range("2020-03-01", periods=n_days)
    rate = np.geomspace(0.02, 9, 400)[:, None] * np.where(days.weekday == 6, 0.6, 1)
    assert not closed_days(rng.poisson(rate), days).any()


def test_true_closures_are_found_among_open_shops_and_series_of_other_lengths():
    rng, days = np.random.default_rng(0), pd.date_range("2020-03-01", periods=1200)
    is_shut = np.zeros((90, len(days)), bool)
    is_shut[0], is_shut[1] = days.weekday == 6, days.strftime("%m%d") == "0815"
    is_shut[40:] = days.strftime("%m%d") == "1225"
    sold = rng.poisson(np.r_[0.4, 80, np.full(88, 4)][:, None] * ~is_shut).astype(float)
    sold[2:9, :500], sold[0, -40:] = np.nan, np.nan
    np.testing.assert_array_equal(closed_days(sold, days), is_shut)
