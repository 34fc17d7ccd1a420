"""Averages and differences that skip NaN, on one row for each window and column, time last."""

from functools import lru_cache

import numpy as np
from numpy import ndarray

# A series' usual change counts as so many of a window's own, so a flat window still has a unit.
_USUAL_SHARE, _USUAL_COUNT = 0.05, 2


def row_mean(rows: ndarray) -> ndarray:
    count = rows.shape[1] - np.isnan(rows).sum(axis=1, keepdims=True, dtype=np.float32)
    return zeroed(rows).sum(axis=1, keepdims=True) / np.maximum(count, 1)


def zeroed(array: ndarray) -> ndarray:
    missing = np.isnan(array)
    return np.where(missing, 0, array) if missing.any() else array


def lagged_changes(past: ndarray, lag: int) -> ndarray:
    changes = np.full_like(past, np.nan)
    np.subtract(past[:, lag:], past[:, :-lag], out=changes[:, lag:])
    return changes


def fold(past: ndarray, period: int, fill: float = np.nan) -> ndarray:
    """(R, seasons, period), with the last step at the end of the last season."""
    if spare := -past.shape[1] % period:
        past = np.concatenate([np.full((len(past), spare), fill, past.dtype), past], axis=1)
    return past.reshape(len(past), -1, period)


def recent(past: ndarray, decays: tuple[float, ...]) -> list[ndarray]:
    """One (R, 1) average for each decay."""
    return list(smooth(past[:, :, None], decays).swapaxes(0, 1))


@np.errstate(invalid="ignore")  # some BLAS builds raise that flag on sound input
def smooth(folded: ndarray, decays: tuple[float, ...], default: ndarray | float = 0.0) -> ndarray:
    """(R, decays, period): exponentially weighted means over the seasons, skipping NaN."""
    weights, missing = _weights(folded.shape[1], decays), np.isnan(folded)
    if not missing.any():
        return weights @ folded
    mass = weights @ (~missing).astype(np.float32)
    means = weights @ np.where(missing, np.float32(0), folded) / np.maximum(mass, 1e-30)
    return np.where(mass > 0, means, default)


@lru_cache(maxsize=256)
def _weights(length: int, decays: tuple[float, ...]) -> ndarray:
    # The floor lets old values stand in when all recent ones are missing.
    weights = np.array(decays)[:, None] ** np.arange(length)[::-1] + 1e-12
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def by_row(windows: ndarray) -> ndarray:
    """(B, T, D) to (R, T)."""
    return windows.swapaxes(1, 2).reshape(len(windows) * windows.shape[2], windows.shape[1])


def by_window(rows: ndarray, n_windows: int) -> ndarray:
    return rows.reshape(n_windows, -1, *rows.shape[1:]).swapaxes(1, 2)


def last_observed(past: ndarray) -> ndarray:
    """The latest value along the second axis, or the series' centre, 0, if there is none."""
    latest = past.shape[1] - 1 - np.isnan(past[:, ::-1]).argmin(axis=1, keepdims=True)
    return zeroed(np.take_along_axis(past, latest, axis=1))


def typical_size(changes: ndarray, usual: ndarray) -> ndarray:
    """Mean absolute change along the second axis, drawn a little towards the series' usual."""
    count = changes.shape[1] - np.isnan(changes).sum(axis=1, keepdims=True)
    prior = _USUAL_SHARE * count + _USUAL_COUNT
    return (zeroed(np.abs(changes)).sum(axis=1, keepdims=True) + prior * usual) / (count + prior)
