"""Put every series in its own units, in float64, before anything is cast to float32."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Scale:
    center: ndarray  # (S, D)
    spread: ndarray  # (S, D)

    @classmethod
    def fit(cls, panel: Panel) -> "Scale":
        """A constant is measured in its own size."""
        center, spread = _moments(panel, panel.values)
        return cls(center, np.where(spread > 0, spread, np.where(center != 0, np.abs(center), 1.0)))

    @classmethod
    def fit_covariates(cls, panel: Panel, covariates: Sequence[Covariate]) -> "Scale":
        """Flags and static columns share one scale over the panel. One that never varied is 0."""
        pooled_center, pooled_spread, by_series = (
            per_feature(covariates, name).astype(float)
            for name in ("center", "spread", "scaled_by_series")
        )
        center, spread = _moments(panel, panel.covariates)
        is_own = (by_series > 0) & (spread > 0)
        return cls(
            np.where(is_own, center, pooled_center),
            np.where(is_own, spread, np.where(pooled_spread > 0, pooled_spread, np.inf)),
        )

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return (values - at.of(self.center)) / at.of(self.spread)

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values * at.of(self.spread)[..., None] + at.of(self.center)[..., None]


def _moments(panel: Panel, per_row: ndarray) -> tuple[ndarray, ndarray]:
    """Mean and standard deviation by series, exact for a constant and safe from overflow."""
    low, high = (np.nan_to_num(panel.reduce(f, per_row)) for f in (np.fmin, np.fmax))
    extent = np.where(high > low, high - low, 1.0)
    unit = (per_row - panel.repeat(low)) / panel.repeat(extent)
    mean = panel.mean(unit)[0]
    unit -= panel.repeat(mean)
    return low + extent * mean, extent * np.sqrt(panel.mean(np.square(unit, out=unit))[0])
