"""Conformal calibration: stretch each central interval until it covers the hold-out."""

import numpy as np
from numpy import ndarray

from skdelta.networks.base import LEVELS, MEDIAN

_COVERAGES = 2 * np.array(LEVELS[MEDIAN + 1 :]) - 1  # from the narrowest interval outwards
_LIMITS = 0.1, 20.0
NO_STRETCH = np.ones(MEDIAN)


def fit_stretch(quantiles: ndarray, truth: ndarray, n_points: int) -> ndarray:
    """One factor for each interval, from forecasts (..., Q) of the truth (...).

    Overlapping windows repeat evidence, so ``n_points`` counts the distinct values held out.
    """
    median = quantiles[..., MEDIAN]
    usable = ~np.isnan(truth) & (quantiles[..., -1] - quantiles[..., 0] > 1e-12)
    if not usable.any():
        return NO_STRETCH
    error, offsets = (truth - median)[usable, None], (quantiles - median[..., None])[usable]
    sides = np.where(error > 0, offsets[:, MEDIAN + 1 :], -offsets[:, MEDIAN - 1 :: -1])
    needed = np.abs(error) / np.maximum(sides, 1e-12)

    n_points = min(n_points, len(needed))
    factors: list[float] = []
    for scores, level in zip(needed.T, _COVERAGES * (n_points + 1) / n_points, strict=True):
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
    levels = (paths.argsort(axis=-1).argsort(axis=-1) + 0.5) / paths.shape[-1]
    return median + (paths - median) * np.interp(np.abs(2 * levels - 1), _COVERAGES, factors)
