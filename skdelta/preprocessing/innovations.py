"""A linear filter fitted to each row, and the innovations that drive it. Rows are (R, T).

The filter comes from the cepstrum, the transform of the log spectrum (Bloomfield 1973). Its terms
all have the same chance variation, so the weak ones can be shrunk away, and any echo or cycle is
found with no search for an order.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from skdelta.preprocessing.rows import fold, lagged_changes, row_mean, smooth, zeroed

_SEASON_DECAY = 0.97  # a season that changes faster is left to the filter
_FEWEST_SEASONS = 3  # with fewer, the mean season would be the row itself
_CHANCE = 2.0  # over the number of values: the square of a term that is kept at a quarter
_NEAR = 8  # steps; shorter echoes are likelier, and need less evidence
_TAPER = 0.05  # share of the row at each end, so that its edges add no false frequencies


class Filtered(NamedTuple):
    innovations: ndarray  # (R, T) what each value's past did not foretell
    forecast: ndarray  # (R, H)
    response: ndarray  # (R, H) to an innovation of 1, from its own step on


def filtered(rows: ndarray, sp: int, horizon: int) -> Filtered:
    n_seen = (~np.isnan(rows)).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    rest, usual = _without_usual(rows, sp, horizon)
    # A first-order term comes off beforehand, since a walk's spectrum is too steep to measure.
    kept = (rest[:, 1:] * rest[:, :-1]).sum(axis=1, keepdims=True)
    kept = (kept / (np.square(rest[:, :-1]).sum(axis=1, keepdims=True) + 1e-12)).clip(0, 1)
    changes = rest - kept * np.hstack([rest[:, :1], rest[:, :-1]])
    length = rows.shape[1]
    size = 2 * fft.next_fast_len(max(length, horizon) + 1, real=True)
    gain = _gain(changes, n_seen, sp, size)
    innovations = fft.irfft(fft.rfft(changes, size) / gain, size)[:, :length]
    ahead = fft.irfft(fft.rfft(innovations, size) * gain, size)[:, length : length + horizon]
    fading = np.exp((np.log(kept + 1e-9) * np.arange(horizon, dtype=np.float32)).clip(-25, 0))
    forecast = usual + rest[:, -1:] * kept * fading + convolved(ahead, fading)
    return Filtered(innovations, forecast, convolved(fft.irfft(gain, size)[:, :horizon], fading))


def convolved(first: ndarray, second: ndarray) -> ndarray:
    """As many steps as the second has."""
    size = fft.next_fast_len(first.shape[1] + second.shape[1], real=True)
    return fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)[:, : second.shape[1]]


def _without_usual(rows: ndarray, sp: int, horizon: int) -> tuple[ndarray, ndarray]:
    """The rows less their mean and season, with 0 where missing, and those two ahead."""
    mean = row_mean(rows)
    if sp == 1 or rows.shape[1] < _FEWEST_SEASONS * sp:
        return zeroed(rows - mean), mean
    # Left in, a trend would make the season a sawtooth.
    changes = smooth(fold(lagged_changes(rows, sp), sp), (_SEASON_DECAY,))[:, 0]
    trend = row_mean(changes) * np.arange(-rows.shape[1], 0, dtype=np.float32) / sp
    flat = rows - trend
    season = smooth(fold(flat - row_mean(flat), sp), (_SEASON_DECAY,))[:, 0]
    season -= season.mean(axis=1, keepdims=True)
    before, ahead = (np.arange(*span) % sp for span in ((-rows.shape[1], 0), (horizon,)))
    return zeroed(rows - mean - season[:, before]), mean + season[:, ahead]


def _gain(rows: ndarray, n_seen: ndarray, sp: int, size: int) -> ndarray:
    """(R, frequencies): the causal filter that turns white noise into such rows."""
    steps = np.arange(length := rows.shape[1], dtype=np.float32)
    taper = (np.minimum(steps + 1, length - steps) / (_TAPER * length + 1)).clip(max=1)
    spectrum = fft.rfft(rows * taper, size)
    power = uniform_filter1d(spectrum.real**2 + spectrum.imag**2, 3, axis=1, mode="mirror")
    power = np.abs(power) + 1e-5 * power.mean(axis=1, keepdims=True) + 1e-20
    cepstrum = fft.irfft(np.log(power), size)[:, : size // 2]
    lags = np.arange(size // 2, dtype=np.float32)
    is_searched = (lags % sp > 0) | (sp == 1)
    needed = (lags / _NEAR).clip(max=1) * (1 + 0.5 * np.log1p(lags / _NEAR) * is_searched)
    cepstrum *= np.square(cepstrum**2 / (cepstrum**2 + _CHANCE * needed / n_seen + 1e-12))
    cepstrum[:, 0] = 0
    return np.exp(fft.rfft(cepstrum, size))
