"""Conformal calibration: stretch each central interval until it covers the hold-out."""

import numpy as np
from numpy import ndarray

from skdelta.networks.base import LEVELS, MEDIAN

COVERAGES = 2 * np.array(LEVELS[MEDIAN + 1 :]) - 1  # from the narrowest interval outwards
_LIMITS = 0.1, 20.0
NO_STRETCH = np.ones(MEDIAN)


def needed_stretch(quantiles: ndarray, truth: ndarray) -> ndarray:
    """(..., I): the factor that takes each interval just to the truth; NaN if none can."""
    median = quantiles[..., MEDIAN, None]
    error, offsets = truth[..., None] - median, quantiles - median
    sides = np.where(error > 0, offsets[..., MEDIAN + 1 :], -offsets[..., MEDIAN - 1 :: -1])
    has_width = quantiles[..., -1:] - quantiles[..., :1] > 1e-12
    return np.where(has_width, np.abs(error) / np.maximum(sides, 1e-12), np.nan)


def fit_stretch(quantiles: ndarray, truth: ndarray, n_points: int) -> ndarray:
    """One factor for each interval, from forecasts (..., Q) of the truth (...).

    Overlapping windows repeat evidence, so ``n_points`` counts the distinct values held out.
    """
    needed = needed_stretch(quantiles, truth)
    needed = needed[~np.isnan(needed).any(axis=-1)]
    if not len(needed):
        return NO_STRETCH

    n_points = min(n_points, len(needed))
    factors: list[float] = []
    for scores, level in zip(needed.T, COVERAGES * (n_points + 1) / n_points, strict=True):
        factor = float(np.quantile(scores, min(level, 1)))
        # With too few points to see this far into the tails, follow the interval inside.
        factors.append(max([factor, *factors[-1:]]) if level > 1 else factor)
    # A handful of lucky points is weak evidence for narrowing.
    clipped = np.clip(factors, *_LIMITS)
    return np.where(clipped < 1, clipped ** (n_points / (n_points + 50)), clipped)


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


def stretch_paths(paths: ndarray, factors: ndarray) -> ndarray:
    """The same for sampled paths (..., P), each by the interval on whose edge it lies."""
    median = np.median(paths, axis=-1, keepdims=True)
    edges = np.abs((2 * np.arange(paths.shape[-1]) + 1) / paths.shape[-1] - 1)
    by_rank = factors @ np.array([np.interp(edges, COVERAGES, one) for one in np.eye(MEDIAN)])
    ranks = paths.argsort(axis=-1).argsort(axis=-1)
    return median + (paths - median) * np.take_along_axis(by_rank, ranks, axis=-1)
