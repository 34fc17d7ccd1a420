"""Measure how far each value lies from the rolling medians of the values before it.

A one-step forecast adapts to an incident after its first value, and then sees nothing wrong. So
each value is compared with the medians of five ever longer windows, after taking off a seasonal
median if there is a period. Each absolute residual is divided by its own trailing 90th percentile,
the "usual residual", and the five ratios are combined into one distance.

In shapes, T counts the steps of a series' past, and W its last steps, which are to be scored.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.usual import USUAL_LEVEL, TrailingQuantiles

# These are the widths of the rolling medians. The shortest shows a spike, the longest a slow drift.
WINDOWS = 5, 20, 100, 500, 2000
# The longer windows weigh more, since their residuals stay large while an incident lasts.
_WINDOW_WEIGHTS = np.array([2, 2, 2, 3, 3]) / 12
# The largest ratio has this share of the distance, because in a random walk only the shortest
# window shows an incident.
_LARGEST_RATIO_SHARE = 0.3
# This window, of 500 steps, gives the expected value. It is too long for most incidents to move.
_EXPECTED = 3
# The usual residuals of the long windows are widened by at most this factor, which is about how
# much a random walk's residual grows over five times the steps.
_MAX_WANDERING = 2.0
# The seasonal value is the median of this many seasons. For a daily period, that is a whole week.
N_SEASONS = 7
# This share of a large one-step change is added to each usual residual, so that a blip in a quiet
# spell is no incident.
FLOOR_SHARE = 0.35
# A large one-step change is one at this quantile.
_LARGE_CHANGE_LEVEL = 0.97


class Comparison(NamedTuple):
    """A series compared with its rolling medians under one period. Every field is (W,)."""

    log_spread: ndarray  # The mean log usual residual, by which periods are compared.
    distance: ndarray  # How far the value lies from the medians, in usual residuals.
    expected: ndarray  # The seasonal value plus the 500-step median.
    spread: ndarray  # The usual residual around the expected value.


def compare_with_medians(
    y: pd.Series, period: int, usual: TrailingQuantiles, min_spread: ndarray
) -> Comparison:
    """Compare the values (T,) with their rolling medians. A period of 1 stands for no season.

    ``min_spread`` (W,) is added to every usual residual, which keeps them all positive.
    """
    season = _seasonal_median(y, period)
    adjusted = y - season
    medians = np.array([adjusted.rolling(width, 1).median().shift() for width in WINDOWS])
    residuals = np.abs(adjusted.to_numpy() - medians)
    spreads = usual.quantile(residuals, USUAL_LEVEL) + spread_floor(adjusted, usual) + min_spread
    # A series that wanders has shown few of its long swings, so later ones may be far larger.
    spreads[_EXPECTED:] *= (spreads[_EXPECTED:] / spreads[_EXPECTED - 1]).clip(1, _MAX_WANDERING)

    season = usual.scored(season)
    medians = usual.scored(medians)
    ratios = usual.scored(residuals) / spreads

    # An incident drags the short medians along, so a value that is back to normal lies far from
    # them. Where they have strayed much further than the value, the long one's ratio caps theirs.
    strayed = np.abs(medians - medians[_EXPECTED])[:_EXPECTED] / spreads[_EXPECTED]
    is_back = strayed > np.maximum(2 * ratios[_EXPECTED], 1)
    np.minimum(ratios[:_EXPECTED], ratios[_EXPECTED], out=ratios[:_EXPECTED], where=is_back)
    mean_ratio = _WINDOW_WEIGHTS @ ratios
    distance = (1 - _LARGEST_RATIO_SHARE) * mean_ratio + _LARGEST_RATIO_SHARE * ratios.max(axis=0)

    # An infinite spread keeps a period from being chosen where it has no earlier season to go by.
    log_spread = np.log(spreads[_EXPECTED - 1 :]).mean(axis=0)
    log_spread = np.nan_to_num(np.where(np.isfinite(season), log_spread, np.nan), nan=np.inf)
    return Comparison(log_spread, distance, season + medians[_EXPECTED], spreads[_EXPECTED])


def spread_floor(y: pd.Series, usual: TrailingQuantiles) -> ndarray:
    """Return the floor (W,) under the usual residuals of y (T,): a share of its large changes."""
    large_change = usual.quantile(y.diff().abs().to_numpy(), _LARGE_CHANGE_LEVEL)
    return np.asarray(FLOOR_SHARE * np.nan_to_num(large_change))


def _seasonal_median(y: pd.Series, period: int) -> ndarray:
    """Return for each value (T,) the median of the same phase in the seasons before it.

    With an even number of seasons, the middle one that is nearer to the value is taken. Their mean
    would repeat half of an earlier spike in the next season.
    """
    if period == 1:
        return np.zeros(len(y))
    # A long season is first smoothed over about a 48th of its length, which is half an hour a day.
    smoothed = y.rolling(2 * (period // 96) + 1, 1, center=True).median().to_numpy()
    positions = np.arange(len(y))[:, None] - period * np.arange(1, N_SEASONS + 1)
    earlier = np.sort(np.where(positions >= 0, smoothed[positions.clip(0)], np.nan))

    n_observed = (~np.isnan(earlier)).sum(axis=1, keepdims=True)
    middle_ranks = np.hstack([(n_observed - 1) // 2, n_observed // 2])
    low, high = np.take_along_axis(earlier, middle_ranks, axis=1).T
    values = y.to_numpy()
    return np.asarray(np.where(np.abs(values - low) < np.abs(values - high), low, high))
