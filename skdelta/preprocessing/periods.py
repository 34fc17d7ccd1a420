"""Find a panel's seasonal periods, by testing the autocorrelation of the detrended series.

1. Take a sample of the series, and standardise it.
2. Test the periods that the index suggests, such as 24 and 168 for hours. These are called the
   natural periods. The first that is significant is the main period.
3. If none is, search the peaks of the autocorrelation function, with a stricter test.
4. Take seasonal differences, in which the main season cancels, and test those for further periods.

A period's strength is the autocorrelation at that lag, averaged over the sample, or 0 if that is
not significant. A ``sample`` is (R, T): one row for each series and column, with time last.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.ordering import order_by_content

# A sample of this size settles a period in a fraction of a second.
_MAX_SERIES, _MAX_POINTS = 256, 4096
_MAX_PERIOD = 400  # The longest period that is searched for. A year of days fits.
_N_PEAKS = 6  # This many peaks are tried, which covers a period and its first multiples.
_MIN_CORRELATION = 0.1  # A weaker season would not improve a forecast.
_MIN_UNNATURAL_CORRELATION = 0.35  # A period that the calendar does not suggest needs more.
_MAX_NEEDED_CORRELATION = 0.9  # A season this clear passes the test however short the series.
# These are the standard errors that a correlation must reach. The main natural period is a single
# test, whereas a search over many lags is many tests.
_Z_NATURAL, _Z_FURTHER, _Z_SEARCHED = 1.65, 3.0, 3.5
_DIVISOR_SHARE = 0.7  # A divisor with this share of its multiple's strength is the true period.
_LONG_WEEK = 50  # A week of more steps than this has several steps a day.
_DAYS_IN_WEEK = 5, 6, 7  # The lengths of a working week that are tried without dates.
_PEAK_TOLERANCE = 0.03  # The peak of a long, smooth period may be off by this share of it.
_FEWEST_TO_CLIP = 20  # With fewer points, the 5% tails hold no value.


def infer_periods(panel: Panel, natural: list[int]) -> tuple[int, ...]:
    """Return the main period, followed by any others that the data support.

    The main period is one of the ``natural`` periods if the data support it. Otherwise it is the
    one that a search finds, or 1 if there is none.
    """
    sample = _standardised_sample(panel, max(_MAX_POINTS, 8 * max(natural, default=0)))
    if not len(sample):
        return (1,)
    sp = next((period for period in natural if _strength(sample, period, z=_Z_NATURAL)), None)
    # Where a week has several steps a day, the day is the main period: it is the nearer baseline.
    if sp and sp == 7 * natural[0] and sp > _LONG_WEEK:
        return natural[0], sp
    if not sp:
        # Series that move together can share a chance peak, so going against the calendar takes a
        # strong correlation, and not just a significant one.
        min_strength = _MIN_UNNATURAL_CORRELATION if natural else _MIN_CORRELATION
        sp = _refine_period(sample, _search_period(sample, min_strength))
    if sp == 1 or sample.shape[1] < 3 * sp:
        return (sp,)
    return sp, *_further_periods(sample, sp, natural)


def _further_periods(sample: ndarray, sp: int, natural: list[int]) -> list[int]:
    """List the periods that are left in the sample once the main season is differenced away."""
    changes = sample[:, sp:] - sample[:, :-sp]
    strength = partial(_strength, changes, z=_Z_FURTHER)
    if natural:
        periods = [period for period in natural if period > sp and strength(period)]
    else:
        # Without dates, the main period may be a day, in a week of any number of working days.
        week_strengths = {n_days * sp: strength(n_days * sp) for n_days in _DAYS_IN_WEEK}
        best_week = max(week_strengths, key=week_strengths.__getitem__)
        periods = [best_week] if week_strengths[best_week] else []
    if periods:
        return periods
    searched = _search_period(changes, _MIN_UNNATURAL_CORRELATION)
    divides_main_period = sp % searched == 0
    return [searched] if searched > 2 and not divides_main_period else []


def _search_period(sample: ndarray, min_strength: float) -> int:
    """Return the period behind the strongest autocorrelation peak, or 1 if that is too weak."""
    sample = sample[:, -_MAX_POINTS:]
    strength = cache(partial(_strength, sample, z=_Z_SEARCHED))
    peaks = _autocorrelation_peaks(sample)
    strongest = max(peaks, key=strength, default=1)
    if not peaks or strength(strongest) < min_strength:
        return 1
    # A multiple of a period repeats as well as it does, or a little better. So the fractions of
    # the strongest peak are tried too, from the shortest up.
    divisors = {2, 3, 4, 5, 6, *(round(strongest / peak) for peak in peaks)}
    for divisor in sorted((n for n in divisors if 2 <= n <= strongest // 2), reverse=True):
        rounded_down = strongest // divisor
        rounded_up = -(-strongest // divisor)
        period = max(rounded_down, rounded_up, key=strength)
        if strength(period) > _DIVISOR_SHARE * strength(strongest):
            return period
    return strongest


def _refine_period(sample: ndarray, period: int) -> int:
    """Return the nearby period whose multiples repeat best, as there an error of a step adds up."""
    tolerance = int(_PEAK_TOLERANCE * period)
    candidates = period + np.arange(-tolerance, tolerance + 1)
    multiples = np.arange(1, sample.shape[1] // (2 * candidates[-1]) + 1)
    if len(candidates) == 1 or len(multiples) < 2:
        return period
    products = _lagged_products(_detrend(sample, period))
    n_pairs = np.maximum(sample.shape[1] - period - np.arange(len(products)), 1)
    autocovariance = products / n_pairs
    scores = autocovariance[candidates[:, None] * multiples].sum(axis=1)
    return int(candidates[scores.argmax()])


def _lagged_products(sample: ndarray) -> ndarray:
    """Sum ``x[t] * x[t - lag]`` over all rows and steps, for each lag from 0, by FFT."""
    power = np.abs(np.fft.rfft(np.nan_to_num(sample), 2 * sample.shape[1])) ** 2
    return np.fft.irfft(power.sum(axis=0))


def _standardised_sample(panel: Panel, length: int) -> ndarray:
    """Return the last ``length`` steps (R, T) of a sample of the series that vary, as z-scores."""
    # Picking by content makes the sample independent of the series' order and names.
    order = order_by_content(panel)
    picks = order[np.unique(np.linspace(0, len(order) - 1, _MAX_SERIES).astype(int))]
    series, column = np.divmod(picks[:, None], panel.values.shape[1])
    ticks = panel.stops[series] + np.arange(-min(length, panel.lengths.max()), 0)
    sample = panel.take(series, ticks, column)[0][..., 0]
    varies = np.fmax.reduce(sample, axis=1) > np.fmin.reduce(sample, axis=1)
    sample = sample[varies]
    # Extreme values are clipped, or one outlier would swamp the autocorrelation.
    if len(sample) and sample.shape[1] >= _FEWEST_TO_CLIP:
        low, high = np.nanquantile(sample, [0.05, 0.95], axis=1, keepdims=True)
        margin = np.where(high > low, (high - low) / 2, np.inf)
        sample = sample.clip(low - margin, high + margin)
    sample = sample - np.nanmean(sample, axis=1, keepdims=True)
    return sample / np.nanstd(sample, axis=1, keepdims=True)


def _autocorrelation_peaks(sample: ndarray) -> list[int]:
    """List the lags of the highest autocorrelation peaks, of the values and of their changes."""
    longest = min(_MAX_PERIOD, sample.shape[1] // 3)
    if longest < 2:
        return []
    lags = np.arange(2, longest + 1)
    peaks: set[int] = set()
    for signal in (_detrend(sample, longest), np.diff(sample)):
        products = _lagged_products(signal)
        is_peak = (products[lags] > products[lags - 1]) & (products[lags] >= products[lags + 1])
        peak_lags = lags[is_peak]
        peaks.update(peak_lags[np.argsort(-products[peak_lags])[:_N_PEAKS]].tolist())
    return sorted(peaks)


def _detrend(sample: ndarray, width: int) -> ndarray:
    """Subtract a centred moving average, which leaves (R, T - width + 1)."""

    def moving_sum(rows: ndarray) -> ndarray:
        cumulative = np.pad(rows.cumsum(1), ((0, 0), (1, 0)))
        return cumulative[:, width:] - cumulative[:, :-width]

    totals = moving_sum(np.nan_to_num(sample))
    counts = moving_sum(~np.isnan(sample))
    trend = totals / np.where(counts > width / 2, counts, np.nan)
    return sample[:, width // 2 : width // 2 + trend.shape[1]] - trend


def _without_drift(rows: ndarray, period: int, average: Callable = np.ma.mean) -> ndarray:
    """Subtract from rows (R, T) the straight line whose slope is their average seasonal change."""
    changes = np.ma.masked_invalid(rows[:, period:] - rows[:, :-period])
    drift = average(changes, axis=1).filled(0)
    return rows - drift[:, None] / period * np.arange(rows.shape[1])


def _strength(sample: ndarray, period: int, z: float) -> float:
    """Return the mean autocorrelation at lag ``period``, or 0 if under ``z`` standard errors."""
    fewest_pairs = max(period // 4, min(period + 2, 10))
    if sample.shape[1] < period + fewest_pairs:
        return 0.0
    later, earlier, is_paired = _detrended_pairs(sample, period)
    norms = np.sqrt((later**2).sum(1) * (earlier**2).sum(1))
    is_usable = norms > 1e-9
    if not is_usable.any():
        return 0.0
    correlation = float(((later * earlier).sum(1)[is_usable] / norms[is_usable]).mean())

    # Neighbouring steps are not independent evidence. Bartlett's formula for an AR(1) process
    # says how much that inflates the variance of the correlation.
    squared_lag_one = ((later[:, 1:] * later[:, :-1]).sum() / (later**2).sum()) ** 2
    inflation = min((1 + squared_lag_one) / (1.001 - squared_lag_one), period / 3 + 1)
    standard_error = np.sqrt(inflation / is_paired[is_usable].sum())
    needed = np.clip(z * standard_error, _MIN_CORRELATION, _MAX_NEEDED_CORRELATION)
    return correlation if correlation > needed else 0.0


def _detrended_pairs(sample: ndarray, period: int) -> tuple[ndarray, ndarray, ndarray]:
    """Pair each detrended value with the one a period earlier.

    This returns three arrays (R, pairs): the later values, the earlier ones, and flags for the
    pairs in which both were observed. The values of the other pairs are 0.
    """
    # A moving average would leave too little of a short sample, which loses a straight line
    # instead. Its slope is a median, because one excursion would give the mean a false drift, and
    # that makes two seasons look alike.
    is_short = sample.shape[1] < 2.5 * period + 2
    if is_short:
        detrended = _without_drift(sample, period, np.ma.median)
    else:
        detrended = _detrend(sample, period)
    detrended = detrended - np.nan_to_num(detrended).mean(axis=1, keepdims=True)
    is_paired = ~np.isnan(detrended[:, period:] * detrended[:, :-period])
    later = np.where(is_paired, detrended[:, period:], 0)
    earlier = np.where(is_paired, detrended[:, :-period], 0)
    if is_short:
        n_pairs = np.maximum(is_paired.sum(axis=1, keepdims=True), 1)
        later = is_paired * (later - later.sum(axis=1, keepdims=True) / n_pairs)
        earlier = is_paired * (earlier - earlier.sum(axis=1, keepdims=True) / n_pairs)
    return later, earlier, is_paired


def seasonal_profile(past: ndarray, period: int) -> ndarray:
    """Return the mean seasonal profile (B, period, D) of histories (B, T, D) around their trends.

    The profile is centred on 0, and its first phase is that of the step after the history.
    """
    rows = past.swapaxes(1, 2).reshape(-1, past.shape[1])
    if rows.shape[1] > period:
        rows = _without_drift(rows, period)
    rows = np.pad(rows, ((0, 0), (-rows.shape[1] % period, 0)), constant_values=np.nan)
    phase_means = np.ma.masked_invalid(rows).reshape(len(rows), -1, period).mean(axis=1)
    centred = (phase_means - phase_means.mean(axis=1, keepdims=True)).filled(0)
    return np.asarray(centred.reshape(len(past), -1, period).swapaxes(1, 2))
