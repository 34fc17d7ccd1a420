"""Take the seasonal naive forecast off each window's future, so that a network adds to it."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.rows import by_row, by_window, fold, zeroed
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Seasons:
    """Fitted to each window, and not to each series. Both are (B, H, D)."""

    naive: ndarray
    sources: ndarray  # the place in the context of the value that each step repeats

    @classmethod
    def fit(cls, past: ndarray, sp: int, horizon: int) -> "Seasons":
        """Each step repeats the latest value at its phase or, with none, the latest of all."""
        rows = by_row(past)
        places = np.where(np.isnan(rows), np.float32(-1), np.arange(past.shape[1], dtype="f4"))
        latest = fold(places, sp, fill=-1).max(axis=1)
        latest = np.where(latest < 0, latest.max(axis=1, keepdims=True).clip(0), latest)
        sources = latest[:, np.arange(horizon) % sp].astype(np.int64)
        naive = zeroed(np.take_along_axis(rows, sources, axis=1))
        return cls(by_window(naive, len(past)), by_window(sources, len(past)))

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return values - self.naive[:, : values.shape[1]]

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values + self.naive[:, : values.shape[1], :, None]
