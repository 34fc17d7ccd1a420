"""Find what still repeats in a regression's residuals: a cycle of any length, or the year.

The residuals are looked at on several time scales, through the change from one block of steps to
the next (a Haar wavelet). That removes a wandering level, and averages the noise away. A cycle
shows as a peak in the autocorrelation of those changes. Its period is then refined on the
periodogram, by summing the power at its harmonics.

Shapes: R series and T steps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft
from scipy.ndimage import maximum_filter1d

MOST_HARMONICS = 48  # enough for a peak of one day in a quarter
_FEWEST_CYCLES = 3  # that must fit into the history
_FEWEST_BLOCKS = 12  # that must fit into the history for a time scale to be searched
_LEAST_CORRELATION = 0.5  # of a cycle, at its period
_LEAST_CORRELATION_AT_TWO_CYCLES = 0.3
_YEAR_Z_SCORE = 4.5  # that the autocorrelation at a year needs
_CYCLE_Z_SCORE = 5.0  # a cycle needs more, as hundreds of lags are tried
_DIVISOR_SHARE = 0.75  # of the best correlation, at which a shorter lag is the true period
_SAME_PERIOD = 0.03  # the relative difference within which two periods count as one
_N_CLIPPED = 3  # of the largest changes, so that one outlier cannot drown a cycle
_OVERSAMPLING = 16  # of the spectrum from which a period is refined


class Repetition(NamedTuple):
    """What repeats in the residuals of some series. Each field is (R,)."""

    period: ndarray  # in steps, to about a block; 0 if there is no strong cycle
    period_z_score: ndarray  # of the autocorrelation at that period
    year_z_score: ndarray  # 0 unless the residuals clearly resemble those of a year before


class _Correlogram(NamedTuple):
    """The autocorrelations of the changes on one time scale."""

    stride: int  # steps from one lag to the next
    correlations: ndarray  # (R, lags)
    z_scores: ndarray  # (R, lags); 0 until the first negative correlation: that is only smoothness


def find_repetition(
    residuals: ndarray, sp: int, known_periods: Sequence[float], year_lags: Sequence[float] = ()
) -> Repetition:
    """Search residuals (R, T), NaN where missing, for cycles other than the known ones.

    ``year_lags`` are the numbers of steps after which a yearly event may recur. Each series gets
    the period with the highest z-score on any time scale.
    """
    rows = np.arange(len(residuals))
    period, period_z_score, year_z_score = np.zeros((3, len(residuals)))
    for stride, correlations, z_scores in _correlograms(residuals, sp):
        lags = _shortest_strong_lags(correlations, z_scores)
        is_new = ~is_among(lags * stride, known_periods, stride / 2)
        z_score = z_scores[rows, lags] * is_new
        period = np.where(z_score > period_z_score, lags * stride, period)
        period_z_score = np.maximum(z_score, period_z_score)
        lags_of_year = np.round(np.array(year_lags) / stride).astype(int)
        lags_of_year = lags_of_year[lags_of_year < z_scores.shape[1]]
        year_z_score = np.maximum(year_z_score, z_scores[:, lags_of_year].max(axis=1, initial=0))
    return Repetition(period, period_z_score, year_z_score * (year_z_score > _YEAR_Z_SCORE))


def refined_period(errors: ndarray, rough_period: float) -> float:
    """Find the local_maximum period whose harmonics hold most of the power of one-step errors (T,).

    Over many cycles a fraction of a step adds up. A whole number is preferred if it does as well.
    """
    n_steps = len(errors)
    n_padded = fft.next_fast_len(_OVERSAMPLING * n_steps, real=True)
    power = np.abs(fft.rfft(errors - errors.mean(), n_padded)) ** 2
    harmonics = np.arange(1, int(np.clip(rough_period / 2.5, 1, MOST_HARMONICS)) + 1)
    n_tried = int(np.clip(4 * len(harmonics) * n_steps / rough_period, 100, 20_000))
    periods = rough_period * np.linspace(0.85, 1.15, n_tried)

    def harmonic_power(periods: ndarray) -> ndarray:
        bins = n_padded * harmonics / periods[:, None]
        return np.asarray(np.interp(bins, np.arange(len(power)), power, right=0).sum(axis=1))

    best = float(periods[harmonic_power(periods).argmax()])
    power_at_best, power_at_whole = harmonic_power(np.array([best, round(best)]))
    return round(best) if power_at_whole > 0.97 * power_at_best else round(best, 4)


def is_among(periods: ndarray | float, others: Sequence[float], slack: float = 0.0) -> ndarray:
    """Tell whether each period is about one of the others, or within ``slack`` steps of one."""
    gaps = np.abs(np.asarray(periods)[..., None] - others)
    return np.asarray((gaps <= np.maximum(_SAME_PERIOD * np.array(others), slack)).any(axis=-1))


def _shortest_strong_lags(correlations: ndarray, z_scores: ndarray) -> ndarray:
    """Return each series' first lag at which it repeats about as well as at any, or 0."""
    n_lags = correlations.shape[1] // _FEWEST_CYCLES + 1
    local_maximum = maximum_filter1d(correlations, 3, axis=1)
    is_peak = ((correlations == local_maximum) & (z_scores > _CYCLE_Z_SCORE))[:, :n_lags]
    # A true cycle also shows at twice its lag.
    is_peak &= local_maximum[:, ::2][:, :n_lags] > _LEAST_CORRELATION_AT_TWO_CYCLES
    peaks = correlations[:, :n_lags] * is_peak
    # A period that is no whole number of lags repeats best at one of its multiples.
    best = peaks.max(axis=1, keepdims=True)
    is_strong = (best > _LEAST_CORRELATION) & (peaks >= _DIVISOR_SHARE * best)
    return np.asarray(is_strong.argmax(axis=1))


def _correlograms(residuals: ndarray, sp: int) -> Iterator[_Correlogram]:
    """Yield, for each block width, the autocorrelations of the changes between block means."""
    is_known = ~np.isnan(residuals)
    running_totals = _running_sums(np.where(is_known, residuals, 0))
    running_counts = _running_sums(is_known)
    # Blocks of whole seasons hide what is left of the season.
    widths = {1, 4, sp, 4 * sp, 16 * sp}
    if sp < 4:
        widths.add(64)
    for width in sorted(widths):
        if _FEWEST_BLOCKS * width <= residuals.shape[1]:
            stride = max(width // 3, 1)
            totals = running_totals[:, width:] - running_totals[:, :-width]
            counts = running_counts[:, width:] - running_counts[:, :-width]
            means = totals / np.where(counts > width / 2, counts, np.nan)
            changes = means[:, width::stride] - means[:, :-width:stride]
            yield _Correlogram(stride, *_autocorrelations(changes.astype(np.float32)))


def _running_sums(values: ndarray) -> ndarray:
    """Return the sums (R, T + 1) of the first 0 to T of the values (R, T)."""
    return np.pad(values.cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))


def _autocorrelations(changes: ndarray) -> tuple[ndarray, ndarray]:
    """Return the correlation (R, T) at each lag of changes (R, T), and its z-score.

    The z-score is Fisher's transform, with a number of independent values after Bartlett's formula.
    """
    n_steps = changes.shape[1]
    is_known = ~np.isnan(changes)
    n_known = is_known.sum(axis=1, keepdims=True, dtype=np.float32)
    changes = np.where(is_known, changes, 0)
    limit = np.partition(np.abs(changes), -_N_CLIPPED - 1)[:, -_N_CLIPPED - 1, None]
    changes = changes.clip(-limit, limit)
    changes -= is_known * changes.sum(axis=1, keepdims=True) / n_known.clip(1)
    n_padded = fft.next_fast_len(2 * n_steps, real=True)
    products = fft.irfft(np.abs(fft.rfft(changes, n_padded)) ** 2, n_padded)[:, :n_steps]
    # At each lag, these are the sums of squares of the two stretches that overlap.
    head_squares = (changes**2).cumsum(axis=1)[:, ::-1]
    tail_squares = (changes[:, ::-1] ** 2).cumsum(axis=1)[:, ::-1]
    norms = np.sqrt(head_squares * tail_squares) + 1e-3 * head_squares[:, :1] + 1e-20
    correlations = products / norms

    is_past_first_lobe = np.logical_or.accumulate(correlations < 0, axis=1)
    # Neighbouring changes are correlated, so they count as fewer independent ones.
    inflation = 2 * (correlations**2 * ~is_past_first_lobe).sum(axis=1, keepdims=True) - 0.5
    n_independent = (n_known - np.arange(n_steps, dtype=np.float32)) / inflation.clip(1)
    z_scores = np.arctanh(correlations.clip(0, 0.995)) * np.sqrt((n_independent - 3).clip(0))
    return correlations, z_scores * is_past_first_lobe
