"""Conformal calibration: stretch each central interval until it covers the hold-out."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.networks.base import LEVELS, MEDIAN

COVERAGES = 2 * np.array(LEVELS[MEDIAN + 1 :]) - 1  # from the narrowest interval outwards
_LIMITS = 0.1, 20.0
NO_STRETCH = np.ones(MEDIAN)
_BREAK = 15.0  # times the usual error
_HEAVIEST_TAILS = np.array([1, 1.6, 2.5, 4])  # the most stretch, beside the innermost interval's
_MOST_WORSENING = 2.5  # of the hold-out, against the windows before it
_TILT_TRIALS = 20  # independent forecasts at which half of a measured tilt is believed


class Hindcast(NamedTuple):
    quantiles: ndarray  # (B, H, D, Q)
    truth: ndarray  # (B, H, D)
    is_floored: ndarray  # (B, 1, D) so often 0 that an interval can miss above it alone

    def needed(self) -> ndarray:
        """(B, H, D, I): the factor that takes each interval just to the truth; NaN if none can."""
        quantiles, median = self.quantiles, self.quantiles[..., MEDIAN, None]
        error, offsets = self.truth[..., None] - median, quantiles - median
        error = np.where(self.is_floored[..., None], error.clip(0), error)
        sides = np.where(error > 0, offsets[..., MEDIAN + 1 :], -offsets[..., MEDIAN - 1 :: -1])
        has_width = quantiles[..., -1:] - quantiles[..., :1] > 1e-12
        return np.where(has_width, np.abs(error) / np.maximum(sides, 1e-12), np.nan)

    def allowed(self) -> ndarray:
        """(B, 1, D, I): the share of values that each interval should miss."""
        return (1 - COVERAGES) / (1 + self.is_floored[..., None])


def calibrate(
    held_out: Hindcast, series: ndarray, before: Hindcast, n_points: int
) -> tuple[ndarray, float]:
    """A factor for each interval, and the tilt, from windows of the given (B,) series.

    Overlapping windows repeat evidence, so ``n_points`` counts the distinct values held out.
    Windows from before the hold-out tell a break in it from errors that are always large.
    """
    needed, allowed = _without_break(held_out.needed(), series), held_out.allowed().mean((0, 1, 2))
    horizon = needed.shape[1]
    tilt = _tilt(needed[..., 1], 1 - allowed[1]) * n_points / (n_points + _TILT_TRIALS * horizon)
    factors = fit_stretch(needed / tilted(tilt, horizon, horizon), allowed, n_points)
    usual = fit_stretch(before.needed(), allowed, n_points)[0]
    inner = max(min(factors[0], _MOST_WORSENING * max(usual, 1)), 1)
    return np.minimum(factors, inner * _HEAVIEST_TAILS), tilt


def fit_stretch(needed: ndarray, allowed: ndarray, n_points: int) -> ndarray:
    needed = needed[~np.isnan(needed).any(axis=-1)]
    if not len(needed):
        return NO_STRETCH

    n_points = min(n_points, len(needed))
    factors: list[float] = []
    for scores, level in zip(needed.T, (1 - allowed) * (n_points + 1) / n_points, strict=True):
        factor = float(np.quantile(scores, min(level, 1)))
        # With too few points to see this far into the tails, follow the interval inside.
        factors.append(max([factor, *factors[-1:]]) if level > 1 else factor)
    # A handful of lucky points is weak evidence for narrowing.
    clipped = np.clip(factors, *_LIMITS)
    return np.where(clipped < 1, clipped ** (n_points / (n_points + 50)), clipped)


def tilted(tilt: float, horizon: int, n_steps: int) -> ndarray:
    """(n_steps, 1, 1): 1 around the middle of the horizon, and level beyond its end."""
    steps = np.arange(1, n_steps + 1).clip(max=horizon)
    return (2 * steps / (horizon + 1))[:, None, None] ** tilt


def _without_break(needed: ndarray, series: ndarray) -> ndarray:
    """Leave out the one worst error, if it is gross, from all the windows that meet it."""
    scores = np.nan_to_num(needed[..., 0])
    peaks, usual = scores.max(axis=(1, 2)), max(float(np.median(scores)), 1)
    if peaks[worst := peaks.argmax()] < _BREAK * usual:
        return needed
    is_near = np.abs(np.arange(len(peaks)) - worst) <= 2 * needed.shape[1]  # they are in order
    is_near &= series == series[worst]
    if (peaks[~is_near] >= _BREAK * usual).sum() > 0.01 * len(peaks):
        return needed  # they are the rule here
    is_part = is_near[:, None, None] & (scores > _BREAK / 2 * usual)
    return np.where(is_part[..., None], np.nan, needed)


def _tilt(needed: ndarray, level: float) -> float:
    """The power of the step by which the factor for (B, H, D) grows."""
    edges = np.unique(np.geomspace(1, needed.shape[1] + 1, 5).round().astype(int)) - 1
    parts = [x[~np.isnan(x)] for x in np.split(needed, edges[1:-1], axis=1)]
    if len(parts) < 2 or not all(map(len, parts)):
        return 0.0
    factors = np.clip([np.quantile(part, level) for part in parts], *_LIMITS)
    middles = [x.mean() for x in np.split(np.log(np.arange(1, edges[-1] + 1)), edges[1:-1])]
    slope = np.polyfit(middles, np.log(factors), 1)[0]
    return float(np.clip(slope, -0.6, 0.6))


def transfer_stretch(factors: ndarray, before: ndarray, after: ndarray) -> ndarray:
    """Factors that make the quantiles ``after`` as wide as ``factors`` made those ``before``."""
    old, new = (
        (x[..., MEDIAN + 1 :] - x[..., MEDIAN - 1 :: -1]).reshape(-1, MEDIAN)
        for x in (before, after)
    )
    usable = (old > 1e-12).all(axis=1) & (new > 1e-12).all(axis=1)
    return factors * np.median(old[usable] / new[usable], axis=0) if usable.any() else factors


def stretch(quantiles: ndarray, factors: ndarray) -> ndarray:
    """Scale the distances from the median, and keep them in order."""
    median = quantiles[..., MEDIAN, None]
    above = np.maximum.accumulate((quantiles[..., MEDIAN + 1 :] - median) * factors, axis=-1)
    below = np.maximum.accumulate((median - quantiles[..., MEDIAN - 1 :: -1]) * factors, axis=-1)
    return np.concatenate([median - below[..., ::-1].clip(0), median, median + above.clip(0)], -1)
