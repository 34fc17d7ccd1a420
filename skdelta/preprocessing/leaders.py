"""Find, for each column of ``y``, the other column that is its best leading indicator.

The method is the cross-correlation of prewhitened series. Each column is reduced to its
innovations (see ``innovations.py``), so that trends, seasons and autocorrelation cannot pass for a
lead. For every pair of columns and every lag, the cross-product of their innovations gives a
squared z-score. A column has a leader if its best score is far beyond the best that so many pairs
and lags would give by chance.
"""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.frames.panel import Panel
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.innovations import fit_linear_filter
from skdelta.preprocessing.rows import by_row, row_mean, zeroed

NO_LEADER = -1
N_LEADER_STEPS = (
    1024  # This many of the latest steps are read, enough to show a correlation of 0.15.
)
_MARGIN = 8.0  # A leader's squared z-score must exceed the best expected by chance by this much.
# Innovations are clipped at this many deviations, so that two nearby spikes are no evidence.
_CLIP_DEVIATIONS = 3.0
_DRIFT_STEPS = 25  # A moving average of this many steps shows what is left of a trend.
# Such an average is drift if its variance is over this many times what pure noise would give it.
_DRIFT_VARIANCE_RATIO = 2.5
_NUMBERS_AT_ONCE = 500_000  # Series are scored in blocks of about this size, to bound the memory.


def find_leaders(scaled: Panel, sp: int) -> ndarray | None:
    """Return the number (S, D) of each column's leader, or ``NO_LEADER``.

    The result is None if no column of any series has a leader.
    """
    n_columns = scaled.values.shape[1]
    length = min(int(scaled.lengths.max()), N_LEADER_STEPS)
    n_lags = longest_lead(length)
    if n_columns == 1 or not n_lags:
        return None
    # The largest of n squared standard normal values is about 2 log(n).
    threshold = 2 * np.log(n_lags * (n_columns - 1)) + _MARGIN
    block_size = max(_NUMBERS_AT_ONCE // (n_columns * max(length, n_columns)), 1)
    leaders_by_block = []
    for first in range(0, scaled.n_series, block_size):
        series = np.arange(first, min(first + block_size, scaled.n_series))[:, None]
        values, _ = scaled.take(series, scaled.stops[series] + np.arange(-length, 0))
        rows = by_row(values).astype(np.float32)
        innovations = standardise_innovations(
            fit_linear_filter(rows, sp, 1).innovations, ~np.isnan(rows)
        )
        scores = _lead_scores(innovations.reshape(len(series), n_columns, length), n_lags)
        has_leader = scores.max(axis=2) > threshold
        leaders_by_block.append(np.where(has_leader, scores.argmax(axis=2), NO_LEADER))
    leaders = np.concatenate(leaders_by_block)
    return leaders if (leaders != NO_LEADER).any() else None


def _lead_scores(innovations: ndarray, n_lags: int) -> ndarray:
    """Score every pair of columns from their standardised innovations (S, D, T).

    Element [s, i, j] of the result (S, D, D) is the largest squared z-score, over the lags, for
    column j leading column i. The diagonal is 0.
    """
    n_series, n_columns, _ = innovations.shape
    scores = np.zeros((n_series, n_columns, n_columns), np.float32)
    for lag in range(1, n_lags + 1):
        later = innovations[..., lag:]
        earlier = innovations[..., :-lag].mT
        # The variance is that of the products themselves, as columns are often volatile together.
        variance = later**2 @ earlier**2 + 1
        np.maximum(scores, (later @ earlier) ** 2 / variance, out=scores)
    scores *= 1 - np.eye(n_columns, dtype=np.float32)
    return scores


def longest_lead(length: int) -> int:
    """Return the longest lag that is searched in a history of that many steps."""
    return min(LONGEST_LAG, length // 6)


def standardise_innovations(innovations: ndarray, is_seen: ndarray) -> ndarray:
    """Turn innovations (R, T) into clipped z-scores, with 0 where the value was not observed.

    A trend gives the innovations a mean and a slow drift, so both are removed first.
    """
    observed = np.where(is_seen, innovations, np.nan)
    centred = observed - row_mean(observed)
    centred = centred - _drift(centred)
    deviation = np.sqrt(row_mean(centred**2))
    return zeroed(centred / (deviation + 1e-12)).clip(-_CLIP_DEVIATIONS, _CLIP_DEVIATIONS)


def _drift(centred: ndarray) -> ndarray:
    """Return the moving average (R, T) of centred rows, shrunk to 0 where noise explains it.

    Two rows that both drift would otherwise be correlated at every lag.
    """
    # Without clipping, a few spikes would inflate the noise variance and hide the drift.
    limit = _CLIP_DEVIATIONS * row_mean(np.abs(centred))
    clipped = centred.clip(-limit, limit)
    moving_average = uniform_filter1d(zeroed(clipped), _DRIFT_STEPS, axis=1)
    chance_variance = _DRIFT_VARIANCE_RATIO * row_mean(clipped**2) / _DRIFT_STEPS
    chance_share = (chance_variance / (row_mean(moving_average**2) + 1e-20)).clip(max=1)
    return moving_average * (1 - chance_share**4)
