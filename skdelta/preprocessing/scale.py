"""Standardise each series by its own mean and standard deviation.

This is done in float64, before anything is cast to float32, so that a series with a large level
and small changes keeps its precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Scale:
    """The preparation step that computes ``(value - center) / spread``."""

    center: ndarray  # (S, D) for the targets, or (S, C) for the covariates.
    spread: ndarray  # The same shape, and always positive.

    @classmethod
    def fit(cls, panel: Panel) -> "Scale":
        """Fit the targets' scales. A constant series is divided by its own size, or 0 by 1."""
        center, spread = _mean_and_deviation(panel, panel.values)
        spread_if_constant = np.where(center != 0, np.abs(center), 1.0)
        return cls(center, np.where(spread > 0, spread, spread_if_constant))

    @classmethod
    def fit_covariates(cls, panel: Panel, covariates: Sequence[Covariate]) -> "Scale":
        """Fit the covariates' scales.

        Flags, static columns and covariates that are constant within a series take one scale that
        is pooled over the panel. A covariate that never varied at all gets an infinite spread, so
        that it always scales to 0.
        """
        pooled_center = per_feature(covariates, "center").astype(float)
        pooled_spread = per_feature(covariates, "spread").astype(float)
        is_scaled_by_series = per_feature(covariates, "scaled_by_series").astype(float) > 0
        center, spread = _mean_and_deviation(panel, panel.covariates)
        has_own_scale = is_scaled_by_series & (spread > 0)
        return cls(
            np.where(has_own_scale, center, pooled_center),
            np.where(has_own_scale, spread, np.where(pooled_spread > 0, pooled_spread, np.inf)),
        )

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Standardise values (B, T, D)."""
        return (values - places.look_up(self.center)) / places.look_up(self.spread)

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Undo the standardisation on quantiles (B, T, D, Q)."""
        return (
            values * places.look_up(self.spread)[..., None] + places.look_up(self.center)[..., None]
        )


def _mean_and_deviation(panel: Panel, per_row: ndarray) -> tuple[ndarray, ndarray]:
    """Return each series' mean and standard deviation (S, columns) of values (rows, columns).

    The values are first mapped to [0, 1]. That makes the result exact for a constant, and keeps
    the squares of huge values from overflowing.
    """
    minimum = np.nan_to_num(panel.reduce(np.fmin, per_row))
    maximum = np.nan_to_num(panel.reduce(np.fmax, per_row))
    extent = np.where(maximum > minimum, maximum - minimum, 1.0)
    normalised = (per_row - panel.repeat(minimum)) / panel.repeat(extent)
    mean, _ = panel.mean(normalised)
    normalised -= panel.repeat(mean)
    variance, _ = panel.mean(np.square(normalised, out=normalised))
    return minimum + extent * mean, extent * np.sqrt(variance)
