"""Values that a series cannot take: below zero, or between no sale and the smallest sale."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

SPARSE_SHARE = 0.2  # of zeros: more than a weekly closing day gives


@dataclass(frozen=True, eq=False)
class Bounds:
    """The floor is applied to each quantile as it is asked for, so the tails keep their slope."""

    non_negative: ndarray  # (S, D)
    least_sale: ndarray  # (S, D) of sparse demand; else 0

    @classmethod
    def fit(cls, panel: Panel) -> "Bounds":
        return cls(panel.reduce(np.fmin, panel.values) >= 0, _least_sale(panel))

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        least = at.of(self.least_sale)[..., None]
        return np.where(np.abs(values) < least / 2, 0, values) if least.any() else values

    def updated(self, panel: Panel) -> "Bounds":
        """One negative value lifts the floor for good."""
        has_negative = panel.reduce(np.fmin, panel.values) < 0
        return replace(self, non_negative=self.non_negative & ~has_negative)

    def hold_until(self, panel: Panel, series: ndarray, ticks: ndarray) -> ndarray:
        """(B, D): whether no value before each tick was negative."""
        holds = self.non_negative[series]
        if (self.updated(panel).non_negative != self.non_negative).any():
            when = np.where(panel.values < 0, panel.coordinates()[1][:, None], np.inf)
            holds = holds & (panel.reduce(np.minimum, when)[series] >= ticks[:, None])
        return holds


def _least_sale(panel: Panel) -> ndarray:
    """The smallest value above 0 of series that are often 0 and never less, else 0."""
    values = panel.values
    is_sparse = panel.sum(values == 0) > SPARSE_SHARE * panel.sum(~np.isnan(values))
    if not is_sparse.any():
        return np.zeros(is_sparse.shape)
    least = np.nan_to_num(panel.reduce(np.fmin, np.where(values == 0, np.nan, values)))
    return least.clip(0) * is_sparse
