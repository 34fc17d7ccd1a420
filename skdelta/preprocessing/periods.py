"""Find the seasonal periods from the index and the data."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.ordering import order_by_content

_MAX_SERIES, _MAX_POINTS = 256, 4096  # a sample that settles a period in a fraction of a second
_MAX_PERIOD = 400  # that is searched for: a year of days fits
_N_PEAKS = 6  # lags that are tried: a period and its first multiples
_MIN_CORRELATION = 0.1  # a weaker season would not improve a forecast
_MIN_ODD_CORRELATION = 0.35  # a period that the calendar does not suggest needs more
_MAX_NEEDED_CORRELATION = 0.9  # so that a clear season passes however short the series
# Standard errors. The main natural period is one test; a search over many lags is many.
_Z_NATURAL, _Z_FURTHER, _Z_SEARCHED = 1.65, 3.0, 3.5
_DIVISOR_SHARE = 0.7  # of a multiple's strength, at which the shorter period is the true one
_LONG_WEEK = 50  # steps; more means several a day
_DAYS_IN_WEEK = 5, 6, 7
_BLUR = 0.03  # share of a long, smooth period by which the lag that repeats best may be off
_FEWEST_TO_CLIP = 20  # points, below which the 5% tails hold no value


def infer_periods(panel: Panel, natural: list[int]) -> tuple[int, ...]:
    """The main period, and then any others that the data bear out.

    The main one is a natural period if the data bear it out, else the data's own, else 1.
    """
    tracks = _sample(panel, max(_MAX_POINTS, 8 * max(natural, default=0)))
    if not len(tracks):
        return (1,)
    # Against the calendar's word, chance likeness among series that move together is no evidence.
    sp = next((period for period in natural if _strength(tracks, period, z=_Z_NATURAL)), None)
    # A week holds days, and a day is the nearer baseline.
    if sp and sp == 7 * natural[0] > _LONG_WEEK:
        return natural[0], sp
    least = _MIN_ODD_CORRELATION if natural else _MIN_CORRELATION
    sp = sp or _sharpened(tracks, _own_period(tracks, least))
    if sp == 1 or tracks.shape[1] < 3 * sp:
        return (sp,)
    changes = tracks[:, sp:] - tracks[:, :-sp]  # in which the main season cancels
    others = [
        period for period in natural if period > sp and _strength(changes, period, z=_Z_FURTHER)
    ]
    if not natural:  # the main period may be a day, of a week of any number of working days
        weeks = {n * sp: _strength(changes, n * sp, z=_Z_FURTHER) for n in _DAYS_IN_WEEK}
        others = [max(weeks, key=weeks.__getitem__)] * any(weeks.values())
    if not others and (own := _own_period(changes, _MIN_ODD_CORRELATION)) > 2 and sp % own:
        others = [own]
    return sp, *others


def _own_period(tracks: ndarray, least: float) -> int:
    tracks = tracks[:, -_MAX_POINTS:]
    strength = cache(partial(_strength, tracks, z=_Z_SEARCHED))
    peaks = _peaks(tracks)
    strongest = max(peaks, key=strength, default=1)
    if not peaks or strength(strongest) < least:
        return 1
    # Multiples of a period repeat as well as it does, or a little better.
    parts = {2, 3, 4, 5, 6, *(round(strongest / peak) for peak in peaks)}
    for n in sorted((n for n in parts if 2 <= n <= strongest // 2), reverse=True):
        period = max(strongest // n, -(-strongest // n), key=strength)
        if strength(period) > _DIVISOR_SHARE * strength(strongest):
            return period
    return strongest


def _sharpened(tracks: ndarray, period: int) -> int:
    """The nearby period whose multiples repeat best, since there an error of a step adds up."""
    near = period + np.arange(-int(_BLUR * period), int(_BLUR * period) + 1)
    multiples = np.arange(1, tracks.shape[1] // (2 * near[-1]) + 1)
    if len(near) == 1 or len(multiples) < 2:
        return period
    alike = _autocovariance(_detrend(tracks, period))
    alike = alike / np.maximum(tracks.shape[1] - period - np.arange(len(alike)), 1)
    return int(near[alike[near[:, None] * multiples].sum(axis=1).argmax()])


def _autocovariance(tracks: ndarray) -> ndarray:
    """Summed over the tracks and the pairs of steps, for each lag."""
    power = np.abs(np.fft.rfft(np.nan_to_num(tracks), 2 * tracks.shape[1])) ** 2
    return np.fft.irfft(power.sum(axis=0))


def _sample(panel: Panel, length: int) -> ndarray:
    """(R, T): the standardised ends of some of the series and columns."""
    n_columns = panel.values.shape[1]
    order = order_by_content(panel)
    picks = order[np.unique(np.linspace(0, len(order) - 1, _MAX_SERIES).astype(int))]
    series, column = np.divmod(picks[:, None], n_columns)
    ticks = panel.stops[series] + np.arange(-min(length, panel.lengths.max()), 0)
    tracks = panel.take(series, ticks, column)[0][..., 0]
    tracks = tracks[np.fmax.reduce(tracks, axis=1) > np.fmin.reduce(tracks, axis=1)]
    if len(tracks) and tracks.shape[1] >= _FEWEST_TO_CLIP:  # or an outlier would drown the likeness
        low, high = np.nanquantile(tracks, [0.05, 0.95], axis=1, keepdims=True)
        margin = np.where(high > low, (high - low) / 2, np.inf)
        tracks = tracks.clip(low - margin, high + margin)
    tracks = tracks - np.nanmean(tracks, axis=1, keepdims=True)
    return tracks / np.nanstd(tracks, axis=1, keepdims=True)


def _peaks(tracks: ndarray) -> list[int]:
    """Lags at which the series, or their steps, resemble themselves most."""
    longest = min(_MAX_PERIOD, tracks.shape[1] // 3)
    if longest < 2:
        return []
    found: set[int] = set()
    for signal in (_detrend(tracks, longest), np.diff(tracks)):
        alike, lags = _autocovariance(signal), np.arange(2, longest + 1)
        lags = lags[(alike[lags] > alike[lags - 1]) & (alike[lags] >= alike[lags + 1])]
        found.update(lags[np.argsort(-alike[lags])[:_N_PEAKS]].tolist())
    return sorted(found)


def _detrend(tracks: ndarray, width: int) -> ndarray:
    """Subtract a centred moving average."""
    seen = ~np.isnan(tracks)
    total, count = (np.pad(x.cumsum(1), ((0, 0), (1, 0))) for x in (np.nan_to_num(tracks), seen))
    total, count = (x[:, width:] - x[:, :-width] for x in (total, count))
    trend = total / np.where(count > width / 2, count, np.nan)
    return tracks[:, width // 2 : width // 2 + trend.shape[1]] - trend


def _without_drift(tracks: ndarray, period: int, average: Callable = np.ma.mean) -> ndarray:
    changes = np.ma.masked_invalid(tracks[:, period:] - tracks[:, :-period])
    drift = average(changes, axis=1).filled(0)
    return tracks - drift[:, None] / period * np.arange(tracks.shape[1])


def _strength(tracks: ndarray, period: int, z: float) -> float:
    """Mean correlation with a period earlier, or 0 unless it is ``z`` standard errors up."""
    if tracks.shape[1] < period + max(period // 4, min(period + 2, 10)):
        return 0.0
    is_brief = tracks.shape[1] < 2.5 * period + 2  # a moving average would leave too little
    # A false drift, which one excursion would give the mean, makes two seasons look alike.
    wiggle = _without_drift(tracks, period, np.ma.median) if is_brief else _detrend(tracks, period)
    wiggle = wiggle - np.nan_to_num(wiggle).mean(axis=1, keepdims=True)
    paired = ~np.isnan(wiggle[:, period:] * wiggle[:, :-period])
    now, before = (np.where(paired, x, 0) for x in (wiggle[:, period:], wiggle[:, :-period]))
    if is_brief:
        count = np.maximum(paired.sum(axis=1, keepdims=True), 1)
        now, before = (paired * (x - x.sum(axis=1, keepdims=True) / count) for x in (now, before))
    size = np.sqrt((now**2).sum(1) * (before**2).sum(1))
    usable = size > 1e-9
    if not usable.any():
        return 0.0
    correlation = float(((now * before).sum(1)[usable] / size[usable]).mean())
    # Neighbouring steps are not independent evidence.
    smooth = ((now[:, 1:] * now[:, :-1]).sum() / (now**2).sum()) ** 2
    error = np.sqrt(min((1 + smooth) / (1.001 - smooth), period / 3 + 1) / paired[usable].sum())
    needed = np.clip(z * error, _MIN_CORRELATION, _MAX_NEEDED_CORRELATION)
    return correlation if correlation > needed else 0.0


def profile(past: ndarray, period: int) -> ndarray:
    """(B, period, D): the mean season of (B, T, D) around its trend, from the step after it on."""
    tracks = past.swapaxes(1, 2).reshape(-1, past.shape[1])
    if tracks.shape[1] > period:
        tracks = _without_drift(tracks, period)
    tracks = np.pad(tracks, ((0, 0), (-tracks.shape[1] % period, 0)), constant_values=np.nan)
    means = np.ma.masked_invalid(tracks).reshape(len(tracks), -1, period).mean(axis=1)
    shape = (means - means.mean(axis=1, keepdims=True)).filled(0)
    return np.asarray(shape.reshape(len(past), -1, period).swapaxes(1, 2))
