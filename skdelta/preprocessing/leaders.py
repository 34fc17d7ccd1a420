"""Which other column of ``y`` leads each one: its innovations return in theirs, steps later."""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.frames.panel import Panel
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.innovations import filtered
from skdelta.preprocessing.rows import by_row, row_mean, zeroed

NO_LEADER = -1
N_READ = 1024  # of the latest steps: enough to show a correlation of 0.15
_MARGIN = 8.0  # squared z-score, beyond what the best of so many columns and lags gets by chance
_LARGEST = 3.0  # deviations, so that two spikes a few steps apart are no evidence
_SLOW = 25  # steps, over which a mean shows what is left of a trend
_SLOW_BY_CHANCE = 2.5  # times the variance that such means of pure noise have
_NUMBERS_AT_ONCE = 500_000


def find_leaders(scaled: Panel, sp: int) -> ndarray | None:
    """(S, D): the number of each column's leader. None if no column has one."""
    n_columns, length = scaled.values.shape[1], min(int(scaled.lengths.max()), N_READ)
    if n_columns == 1 or not (n_lags := longest_lead(length)):
        return None
    found, size = [], max(_NUMBERS_AT_ONCE // (n_columns * max(length, n_columns)), 1)
    for first in range(0, scaled.n_series, size):
        series = np.arange(first, min(first + size, scaled.n_series))[:, None]
        values = scaled.take(series, scaled.stops[series] + np.arange(-length, 0))[0]
        rows = by_row(values).astype(np.float32)
        news = standardised(filtered(rows, sp, 1).innovations, ~np.isnan(rows))
        news = news.reshape(len(series), n_columns, length)
        scores = np.zeros((len(series), n_columns, n_columns), np.float32)
        for lag in range(1, n_lags + 1):
            later, earlier = news[..., lag:], news[..., :-lag].mT
            # The variance is of the products themselves, as columns are often stormy together.
            np.maximum(scores, (later @ earlier) ** 2 / (later**2 @ earlier**2 + 1), out=scores)
        scores *= 1 - np.eye(n_columns, dtype=np.float32)
        is_led = scores.max(axis=2) > 2 * np.log(n_lags * (n_columns - 1)) + _MARGIN
        found.append(np.where(is_led, scores.argmax(axis=2), NO_LEADER))
    leaders = np.concatenate(found)
    return leaders if (leaders != NO_LEADER).any() else None


def longest_lead(length: int) -> int:
    return min(LONGEST_LAG, length // 6)


def standardised(innovations: ndarray, is_seen: ndarray) -> ndarray:
    """(R, T) in deviations from the mean, which a trend moves. 0 where there was no value."""
    seen = np.where(is_seen, innovations, np.nan)
    centred = seen - row_mean(seen)
    centred = centred - _drift(centred)
    return zeroed(centred / (np.sqrt(row_mean(centred**2)) + 1e-12)).clip(-_LARGEST, _LARGEST)


def _drift(centred: ndarray) -> ndarray:
    """The slow part, as far as it is beyond chance. Two rows that drift agree at every lag."""
    # Clipped, or a few spikes would hide it.
    limit = _LARGEST * row_mean(np.abs(centred))
    slow = uniform_filter1d(zeroed(clipped := centred.clip(-limit, limit)), _SLOW, axis=1)
    chance = _SLOW_BY_CHANCE * row_mean(clipped**2) / _SLOW
    return slow * (1 - (chance / (row_mean(slow**2) + 1e-20)).clip(max=1) ** 4)
