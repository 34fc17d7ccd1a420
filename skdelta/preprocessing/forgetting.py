"""Hide last year from series that have not repeated it, where others in the panel have."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Forgetting:
    forgets: ndarray  # (S, D)
    n_kept: int  # of a window's past steps

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """In place."""
        np.copyto(values[:, : max(at.n_past - self.n_kept, 0)], np.nan, where=at.of(self.forgets))
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values
