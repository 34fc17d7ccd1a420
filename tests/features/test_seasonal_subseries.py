"""The refiner's table of seasons is compared with plain loops over the history."""

import numpy as np
import pytest

from skdelta.features.seasonal_subseries import _SeasonTable
from skdelta.networks.base import LEVELS
from skdelta.networks.refiner import N_ANALOGUES
from tests.helpers import assert_close, noise


def history_with_gaps(n_steps):
    history = noise(3, n_steps).astype(np.float32)
    history[noise(3, n_steps, seed=1) > 1] = np.nan
    return history


@pytest.mark.parametrize(("period", "n_steps"), [(24, 900), (24, 100), (5, 146), (1, 40)])
def test_an_analogue_is_what_followed_an_earlier_origin_by_the_same_lead(period, n_steps):
    history, steps = history_with_gaps(n_steps), np.array([0, 1, period, 3 * period + 2])
    analogues, smoothed = _SeasonTable(history, period).analogues(steps)
    assert np.isfinite(smoothed).all()
    for number, step in enumerate(steps):
        for age in range(1, N_ANALOGUES + 1):
            position = n_steps - age * period + step
            expected = history[:, position] if 0 <= position < n_steps else np.full(3, np.nan)
            np.testing.assert_array_equal(analogues[:, number, -age], expected)


def test_a_lead_beyond_all_the_seasons_has_the_latest_value_of_its_phase():
    history = noise(1, 200).astype(np.float32)
    analogues, _ = _SeasonTable(history, 4).analogues(np.array([4 * 40 + 1]))
    assert analogues[~np.isnan(analogues)].tolist() == [history[0, -3]]


def test_the_profile_and_the_quantiles_are_those_of_each_phase():
    history, steps = history_with_gaps(200), np.array([0, 4, 7])
    table = _SeasonTable(history, 6)
    quantiles = table.phase_quantiles(steps)
    for number, step in enumerate(steps):
        same_phase = history[:, -6 * (N_ANALOGUES + 1) + step % 6 :: 6]
        expected = np.nanquantile(same_phase, LEVELS, axis=1, method="nearest").T
        assert_close(quantiles[:, number], expected, 0)
        assert_close(table.profile[:, step % 6], np.nanmean(same_phase, axis=1), 1e-3)


def test_a_level_gap_moves_an_earlier_season_to_the_present_level():
    history = np.tile(np.sin(np.arange(24)), 29).astype(np.float32)[None]
    history[:, -24:] += 2
    _, level_gaps = _SeasonTable(history, 24).describe_seasons()
    assert_close(level_gaps, np.full((1, N_ANALOGUES, 4), 2), 1e-3)
