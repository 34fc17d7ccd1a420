"""Find the seasonal period from the index and the data."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel

_MAX_SERIES = 256
_MAX_POINTS = 4096
_MAX_PERIOD = 400
_MIN_CORRELATION = 0.1


def infer_period(panel: Panel, grid: Grid) -> int:
    """The index's natural period if the data bear it out, else the data's own, else 1."""
    tracks = _sample(panel)
    if not len(tracks):
        return 1
    for period in _natural_periods(grid):
        if _strength(tracks, period, z=1.65) > 0:
            return period
    strength = cache(partial(_strength, tracks, z=3.5))
    peaks = _peaks(tracks)
    strongest = max(peaks, key=strength, default=1)
    if not peaks or not strength(strongest):
        return 1
    # Multiples of a period repeat as well as it does, or a little better.
    parts = {2, 3, 4, 5, 6, *(round(strongest / peak) for peak in peaks)}
    for n in sorted((n for n in parts if 2 <= n <= strongest // 2), reverse=True):
        period = max(strongest // n, -(-strongest // n), key=strength)
        if strength(period) > 0.7 * strength(strongest):
            return period
    return strongest


def _natural_periods(grid: Grid) -> list[int]:
    if (spacing := grid.spacing) is None:
        return []
    counts = [pd.Timedelta(days=days) / spacing for days in (1, 7, 365.25)]
    counts += [pd.Timedelta(seconds=seconds) / spacing for seconds in (3600, 60)]
    return [round(count) for count in counts if 1.9 < count < 1500]


def _sample(panel: Panel) -> ndarray:
    """(R, T): the standardised ends of some of the series and columns."""
    n_columns = panel.values.shape[1]
    picks = np.unique(np.linspace(0, panel.n_series * n_columns - 1, _MAX_SERIES).astype(int))
    series, column = np.divmod(picks[:, None], n_columns)
    ticks = panel.stops[series] + np.arange(-min(_MAX_POINTS, panel.lengths.max()), 0)
    tracks = panel.take(series, ticks, column)[0][..., 0]
    tracks = tracks[np.fmax.reduce(tracks, axis=1) > np.fmin.reduce(tracks, axis=1)]
    tracks = tracks - np.nanmean(tracks, axis=1, keepdims=True)
    return tracks / np.nanstd(tracks, axis=1, keepdims=True)


def _peaks(tracks: ndarray) -> list[int]:
    """Lags at which the series, or their steps, resemble themselves most."""
    longest = min(_MAX_PERIOD, tracks.shape[1] // 3)
    if longest < 2:
        return []
    found: set[int] = set()
    for signal in (_detrend(tracks, longest), np.diff(tracks)):
        power = np.abs(np.fft.rfft(np.nan_to_num(signal), 2 * tracks.shape[1])) ** 2
        alike = np.fft.irfft(power.sum(axis=0))
        lags = np.arange(2, longest + 1)
        lags = lags[(alike[lags] > alike[lags - 1]) & (alike[lags] >= alike[lags + 1])]
        found.update(lags[np.argsort(-alike[lags])[:6]].tolist())
    return sorted(found)


def _detrend(tracks: ndarray, width: int) -> ndarray:
    """Subtract a centred moving average."""
    seen = ~np.isnan(tracks)
    total, count = (np.pad(x.cumsum(1), ((0, 0), (1, 0))) for x in (np.nan_to_num(tracks), seen))
    total, count = (x[:, width:] - x[:, :-width] for x in (total, count))
    trend = total / np.where(count > width / 2, count, np.nan)
    return tracks[:, width // 2 : width // 2 + trend.shape[1]] - trend


def _strength(tracks: ndarray, period: int, z: float) -> float:
    """Mean correlation with a period earlier, or 0 unless it is ``z`` standard errors up."""
    if tracks.shape[1] < 2 * period + 2:
        return 0.0
    wiggle = _detrend(tracks, period)
    wiggle = wiggle - np.nan_to_num(wiggle).mean(axis=1, keepdims=True)
    paired = ~np.isnan(wiggle[:, period:] * wiggle[:, :-period])
    now, before = (np.where(paired, x, 0) for x in (wiggle[:, period:], wiggle[:, :-period]))
    size = np.sqrt((now**2).sum(1) * (before**2).sum(1))
    usable = size > 1e-9
    if not usable.any():
        return 0.0
    correlation = float(((now * before).sum(1)[usable] / size[usable]).mean())
    # Neighbouring steps are not independent evidence.
    smooth = ((now[:, 1:] * now[:, :-1]).sum() / (now**2).sum()) ** 2
    error = np.sqrt(min((1 + smooth) / (1.001 - smooth), period / 3 + 1) / paired[usable].sum())
    return correlation if correlation > max(_MIN_CORRELATION, min(z * error, 0.9)) else 0.0
