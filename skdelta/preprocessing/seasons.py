"""Subtract the seasonal naive forecast from each window's future.

The network then forecasts only the difference from seasonal naive. Unlike the other preparation
steps, this one is fitted to each window, and not to each series.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.rows import by_row, by_window, fold, zeroed
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Seasons:
    """The preparation step that holds the seasonal naive forecast of a batch of windows."""

    naive: ndarray  # (B, H, D) The seasonal naive forecast.
    sources: ndarray  # (B, H, D) The position in the context of the value that each step repeats.

    @classmethod
    def fit(cls, past: ndarray, sp: int, horizon: int) -> "Seasons":
        """Forecast ``horizon`` steps from contexts (B, L, D).

        Each step repeats the latest observed value at its phase of the season. If that phase has
        never been observed, it repeats the latest value of all. A blank context gives 0.
        """
        rows = by_row(past)
        # A missing value gets the position -1, so that a maximum picks the latest observed one.
        positions = np.where(np.isnan(rows), np.float32(-1), np.arange(past.shape[1], dtype="f4"))
        latest_by_phase = fold(positions, sp, fill=-1).max(axis=1)
        latest_of_all = latest_by_phase.max(axis=1, keepdims=True).clip(0)
        latest_by_phase = np.where(latest_by_phase < 0, latest_of_all, latest_by_phase)
        sources = latest_by_phase[:, np.arange(horizon) % sp].astype(np.int64)
        naive = zeroed(np.take_along_axis(rows, sources, axis=1))
        return cls(by_window(naive, len(past)), by_window(sources, len(past)))

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Subtract seasonal naive from future values (B, H, D)."""
        return values - self.naive[:, : values.shape[1]]

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Add seasonal naive back to quantiles (B, H, D, Q)."""
        return values + self.naive[:, : values.shape[1], :, None]
