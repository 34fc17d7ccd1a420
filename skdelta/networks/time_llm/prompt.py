"""This module writes the prompt, the text that the language model reads before the patches.

It has a part about the task, which all windows share, and a part with each window's statistics.
Every token costs time, so both are terse. For example:

    Forecast 12 steps from the last 48. min -1.4 max 2.1 median -0.1 trend up lags 1 12 2 11 13
"""

import numpy as np
from numpy import ndarray

N_LAGS = 5  # The prompt lists this many of the lags with the highest autocorrelation.


def task_text(description: str, context_length: int, horizon: int) -> str:
    """Write the part of the prompt that all windows share."""
    return f"{description} Forecast {horizon} steps from the last {context_length}.".lstrip()


def statistics_texts(windows: ndarray) -> list[str]:
    """Describe each standardised window (B, L) in words. NaN marks a missing value."""
    is_missing = np.isnan(windows)
    windows = np.where(is_missing.all(axis=1, keepdims=True), 0, windows.astype(np.float64))
    # The median that skips NaN is slower, so it is used only where it is needed.
    median = np.nanmedian(windows, axis=1) if is_missing.any() else np.median(windows, axis=1)
    summaries = np.stack([np.nanmin(windows, axis=1), np.nanmax(windows, axis=1), median], axis=1)
    summaries = summaries.round(1) + 0.0  # Adding 0 turns -0.0 into 0.0.
    centered = np.nan_to_num(windows - np.nanmean(windows, axis=1, keepdims=True))
    is_rising = centered @ np.linspace(-1, 1, windows.shape[1]) > 1e-3
    rows = zip(summaries, is_rising, strongest_lags(centered), strict=True)
    return [_statistics_text(summary, rises, lags) for summary, rises, lags in rows]


def longest_statistics_text(context_length: int) -> str:
    """Write the longest description that a window can have, to check that the prompt fits."""
    extreme = -round(context_length**0.5, 1)  # A standardised value can be no larger than this.
    return _statistics_text(np.full(3, extreme), False, np.full(N_LAGS, context_length // 2))


def strongest_lags(centered: ndarray) -> ndarray:
    """Return the lags (B, N_LAGS) with the highest autocorrelation in centred windows (B, L).

    Lags from 1 to half the window are compared. The FFT is padded, so the window does not wrap
    round.
    """
    length = centered.shape[1]
    autocovariances = np.fft.irfft(np.abs(np.fft.rfft(centered, 2 * length)) ** 2)
    correlations = autocovariances[:, 1 : length // 2 + 1] / np.maximum(
        autocovariances[:, :1], 1e-12
    )
    return 1 + np.argsort(-correlations.round(4), axis=1, kind="stable")[:, :N_LAGS]


def _statistics_text(summary: ndarray, rises: bool, lags: ndarray) -> str:
    low, high, median = summary
    trend = "up" if rises else "down"
    listed = " ".join(map(str, lags))
    return f" min {low:.1f} max {high:.1f} median {median:.1f} trend {trend} lags {listed}"
