"""The text in front of the patches. Every token costs time, so it is terse."""

import numpy as np
from numpy import ndarray

N_LAGS = 5


def task_text(description: str, context_length: int, horizon: int) -> str:
    """The part that all windows share."""
    return f"{description} Forecast {horizon} steps from the last {context_length}.".lstrip()


def statistics_texts(windows: ndarray) -> list[str]:
    """The part of each standardised window (B, L), in which NaN marks what is missing."""
    missing = np.isnan(windows)
    windows = np.where(missing.all(axis=1, keepdims=True), 0, windows.astype(np.float64))
    median = (np.nanmedian if missing.any() else np.median)(windows, axis=1)
    summaries = np.stack([np.nanmin(windows, axis=1), np.nanmax(windows, axis=1), median], axis=1)
    centered = np.nan_to_num(windows - np.nanmean(windows, axis=1, keepdims=True))
    slopes = centered @ np.linspace(-1, 1, windows.shape[1])
    return [
        _statistics_text(*row)
        for row in zip(
            summaries.round(1) + 0.0, slopes > 1e-3, strongest_lags(centered), strict=True
        )
    ]


def longest_statistics_text(context_length: int) -> str:
    extreme = -round(context_length**0.5, 1)  # a standardised value can be no larger
    return _statistics_text(np.full(3, extreme), False, np.full(N_LAGS, context_length // 2))


def strongest_lags(centered: ndarray) -> ndarray:
    """(B, N_LAGS) of highest autocorrelation, from 1 to half the window, with no wrapping round."""
    length = centered.shape[1]
    sums = np.fft.irfft(np.abs(np.fft.rfft(centered, 2 * length)) ** 2)
    correlations = sums[:, 1 : length // 2 + 1] / np.maximum(sums[:, :1], 1e-12)
    return 1 + np.argsort(-correlations.round(4), axis=1, kind="stable")[:, :N_LAGS]


def _statistics_text(summary: ndarray, rises: bool, lags: ndarray) -> str:
    low, high, median = summary
    trend, listed = "up" if rises else "down", " ".join(map(str, lags))
    return f" min {low:.1f} max {high:.1f} median {median:.1f} trend {trend} lags {listed}"
