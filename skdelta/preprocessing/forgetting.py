"""Hide from the network what it would wrongly repeat.

That is last year, for series that have not repeated it where others in the panel have, and any
one-off excursion that is well over.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.excursions import is_within
from skdelta.preprocessing.effects.step import CREDIBLE, Effects
from skdelta.preprocessing.effects.terms import YEARLY
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Forgetting:
    forgets: ndarray  # (S, D)
    n_kept: int  # of a window's past steps
    one_offs: ndarray | None = None  # (S, D, n, 2) the first tick of each, and the one after it

    @classmethod
    def of(cls, effects: Effects, layout: Layout, shape: tuple[int, ...]) -> "Forgetting":
        """For the effects of series and columns of that shape (S, D)."""
        has_no_year = effects.weights_of(YEARLY).reshape(shape) < CREDIBLE
        forgets = has_no_year & (layout.history_without_year is not None)
        n_kept = layout.context_length + (layout.history_without_year or 0)
        one_offs = effects.fitted.one_offs.reshape(*shape, -1, 2)
        return cls(forgets, n_kept, one_offs if np.diff(one_offs).any() else None)

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """In place."""
        if (forgets := at.of(self.forgets)).any():
            np.copyto(values[:, : max(at.n_past - self.n_kept, 0)], np.nan, where=forgets)
        if self.one_offs is not None and at.ticks is not None:
            spans, ticks = at.of(self.one_offs)[:, 0], at.ticks[:, None, : at.n_past]
            # A forecast from within an excursion, or soon after it, could not know that it ends.
            is_well_over = spans[..., 1:] + np.diff(spans) < ticks[..., -1:, None]
            is_hidden = is_within(spans * is_well_over, ticks)
            np.copyto(values[:, : at.n_past], np.nan, where=is_hidden.mT)
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values
