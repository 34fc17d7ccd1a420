"""This module measures periodic heteroscedasticity: noise whose size follows the seasons.

The absolute innovations of an autoregression are averaged by phase, and the averages are shrunk
towards no pattern by empirical Bayes. A phase is a place in the period, such as an hour of the day.
Arrays have R rows, one for each window and column, and T past or H future steps.
"""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.features.named import Features
from skdelta.networks.base import Layout
from skdelta.networks.inputs import NOISE
from skdelta.preprocessing.innovations import LinearFilterFit, convolved
from skdelta.preprocessing.rows import fold, row_mean

_FEWEST_SEASONS = 4  # A phase's noise is measured only if it has been observed this many times.
# Sizes are clipped at this many times their mean, so one outlier cannot make a phase look noisy.
_LARGEST_SIZE = 8.0
_NO_NOISE = 1e-3  # Innovations below this many of the window's units are taken for rounding.
_PHASES_APART = 40  # A period with this many steps or more is smoothed over neighbouring phases.
# Only the variance between phases beyond this many times the sampling variance counts as a pattern.
_CHANCE = 2.0


def noise_ahead(fitted: LinearFilterFit, history: ndarray, layout: Layout) -> Features:
    """Give the log of the factor (R, H) by which seasonal noise scales each forecast error.

    The factor is the error's standard deviation over what it would be with a constant variance.
    ``fitted`` is the autoregression of ``history`` (R, T). One feature is for the main season, and
    one for the other periods together. Both are 0 where the noise shows no pattern.
    """
    sizes = np.where(np.isnan(history), np.nan, np.abs(fitted.innovations))
    sizes = _relative(_relative(sizes).clip(max=_LARGEST_SIZE))
    past = np.arange(-history.shape[1], 0)
    future = np.arange(fitted.response.shape[1])
    squared_response = np.square(fitted.response)
    log_factors = {name: np.zeros_like(squared_response) for name in NOISE}
    for period in (layout.sp, *sorted(layout.other_periods)):
        if period > 1 and _FEWEST_SEASONS * period <= len(past):
            profile = _profile(sizes, period)
            # Divide this pattern out, so that the next period does not count it again.
            sizes = sizes / profile[:, past % period]
            # An error some steps ahead sums the shocks up to it, weighted by the impulse response.
            variance = convolved(np.square(profile[:, future % period]), squared_response)
            variance_ratio = (variance / squared_response.cumsum(axis=1)).clip(1e-3)
            name = "noise_by_season" if period == layout.sp else "noise_by_other_periods"
            log_factors[name] += 0.5 * np.log(variance_ratio)
    return log_factors


def _relative(sizes: ndarray) -> ndarray:
    """Scale each row to a mean of 1. One with no noise at all becomes 1 throughout."""
    return (sizes + _NO_NOISE) / (row_mean(sizes) + _NO_NOISE)


def _profile(sizes: ndarray, period: int) -> ndarray:
    """Average sizes (R, T), whose mean is 1, by phase (R, period), and shrink that towards 1."""
    by_season = fold(sizes, period)
    width = 2 * (period // _PHASES_APART) + 1
    is_seen = ~np.isnan(by_season)
    # Seasons are compared after the smoothing, so that one volatile spell is not taken for a
    # pattern.
    smoothed = uniform_filter1d(np.where(is_seen, by_season, 1), width, axis=2, mode="wrap")
    counts = is_seen.sum(axis=1, dtype=np.float32)
    is_measured = counts >= _FEWEST_SEASONS
    means = np.where(is_measured, (smoothed * is_seen).sum(axis=1) / counts.clip(1), 1)

    # Split the variance between the phases' means into sampling variance and a true pattern.
    squares = (np.square(smoothed - means[:, None]) * is_seen).sum(axis=(1, 2))[:, None]
    within_phase_variance = squares / (counts - 1).clip(0).sum(axis=1, keepdims=True).clip(1)
    sampling_variance = within_phase_variance / counts.clip(1)
    excess = np.square(means - 1) - _CHANCE * sampling_variance
    signal_variance = (excess * is_measured).mean(axis=1, keepdims=True).clip(0)
    signal_share = signal_variance / (signal_variance + sampling_variance + 1e-6)
    return np.asarray(1 + signal_share * (means - 1)).clip(0.05)
