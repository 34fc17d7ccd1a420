"""Compute means, differences and exponential smoothing over many rows at once, skipping NaN.

Most functions here take rows (R, T), with time last. ``by_row`` makes them from windows (B, T, D),
with one row for each window and column, and ``by_window`` goes back.
"""

from functools import lru_cache

import numpy as np
from numpy import ndarray

# A window's typical change is shrunk towards its series' usual change, so that a flat window still
# has a unit. The usual change counts as this share of the window's changes, plus this many more.
_PRIOR_SHARE, _PRIOR_COUNT = 0.05, 2


def row_mean(rows: ndarray) -> ndarray:
    """Average the observed values along axis 1, which is kept. A blank row gives 0."""
    count = rows.shape[1] - np.isnan(rows).sum(axis=1, keepdims=True, dtype=np.float32)
    return zeroed(rows).sum(axis=1, keepdims=True) / np.maximum(count, 1)


def zeroed(array: ndarray) -> ndarray:
    """Replace NaN by 0. An array with no NaN is returned itself, and not copied."""
    is_missing = np.isnan(array)
    return np.where(is_missing, 0, array) if is_missing.any() else array


def lagged_changes(past: ndarray, lag: int) -> ndarray:
    """Return ``x[t] - x[t - lag]`` along axis 1, with NaN for the first ``lag`` steps."""
    changes = np.full_like(past, np.nan)
    np.subtract(past[:, lag:], past[:, :-lag], out=changes[:, lag:])
    return changes


def fold(past: ndarray, period: int, fill: float = np.nan) -> ndarray:
    """Reshape rows (R, T) to (R, seasons, period), padding the start with ``fill``.

    The last step ends the last season, so phase 0 is that of the first step to be forecast.
    """
    n_padding = -past.shape[1] % period
    if n_padding:
        padding = np.full((len(past), n_padding), fill, past.dtype)
        past = np.concatenate([padding, past], axis=1)
    return past.reshape(len(past), -1, period)


def exponential_means(past: ndarray, decays: tuple[float, ...]) -> list[ndarray]:
    """Return one exponentially weighted mean (R, 1) of the rows (R, T) for each decay."""
    return list(smooth(past[:, :, None], decays).swapaxes(0, 1))


@np.errstate(invalid="ignore")  # Some BLAS builds raise that flag on sound input.
def smooth(folded: ndarray, decays: tuple[float, ...], default: ndarray | float = 0.0) -> ndarray:
    """Average (R, seasons, period) over the seasons with each decay, giving (R, decays, period).

    A season's weight is the decay to the power of its age. A phase that has never been observed
    gets the ``default``.
    """
    weights = _exponential_weights(folded.shape[1], decays)
    is_missing = np.isnan(folded)
    if not is_missing.any():
        return weights @ folded
    observed_weight = weights @ (~is_missing).astype(np.float32)
    weighted_sums = weights @ np.where(is_missing, np.float32(0), folded)
    means = weighted_sums / np.maximum(observed_weight, 1e-30)
    return np.where(observed_weight > 0, means, default)


@lru_cache(maxsize=256)
def _exponential_weights(length: int, decays: tuple[float, ...]) -> ndarray:
    """Return weights (decays, length) that add up to 1, with the newest last."""
    ages = np.arange(length)[::-1]
    # The floor lets old values stand in when all recent ones are missing.
    weights = np.array(decays)[:, None] ** ages + 1e-12
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def by_row(windows: ndarray) -> ndarray:
    """Reshape windows (B, T, D) to rows (B * D, T)."""
    return windows.swapaxes(1, 2).reshape(len(windows) * windows.shape[2], windows.shape[1])


def by_window(rows: ndarray, n_windows: int) -> ndarray:
    """Reshape rows (B * D, T, ...) to windows (B, T, D, ...)."""
    return rows.reshape(n_windows, -1, *rows.shape[1:]).swapaxes(1, 2)


def last_observed(past: ndarray) -> ndarray:
    """Return the last observed value along axis 1, or 0 (a scaled series' mean) if it has none."""
    latest_step = past.shape[1] - 1 - np.isnan(past[:, ::-1]).argmin(axis=1, keepdims=True)
    return zeroed(np.take_along_axis(past, latest_step, axis=1))


def typical_size(changes: ndarray, usual: ndarray) -> ndarray:
    """Return the mean absolute change along axis 1, shrunk a little towards the ``usual`` one."""
    count = changes.shape[1] - np.isnan(changes).sum(axis=1, keepdims=True)
    total = zeroed(np.abs(changes)).sum(axis=1, keepdims=True)
    prior_count = _PRIOR_SHARE * count + _PRIOR_COUNT
    return (total + prior_count * usual) / (count + prior_count)
