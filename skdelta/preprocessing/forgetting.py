"""Mask the parts of a window's history that the network would wrongly repeat.

Two parts are set to NaN:

* Last year, for a series with no yearly pattern. All series in a panel share one window length,
  which reaches back a year if any of them has such a pattern.
* A one-off excursion (see ``effects/excursions.py``), once it has been over for longer than it
  lasted.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.excursions import is_within
from skdelta.preprocessing.effects.panels import CREDIBLE_WEIGHT
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import YEARLY
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Forgetting:
    """The preparation step that masks last year and one-off excursions in windows."""

    hides_last_year: ndarray  # (S, D) True for the series with no yearly pattern.
    n_kept: int  # How many of a window's latest past steps those series keep.
    # (S, D, excursions, 2) Each excursion's first tick and the tick after its last, if any.
    one_offs: ndarray | None = None

    @classmethod
    def of(cls, effects: Effects, layout: Layout, shape: tuple[int, ...]) -> "Forgetting":
        """Build the step from the fitted effects of a panel whose ``shape`` is (S, D)."""
        has_no_yearly_pattern = effects.weights_of(YEARLY).reshape(shape) < CREDIBLE_WEIGHT
        window_holds_a_year = layout.history_without_year is not None
        n_kept = layout.context_length + (layout.history_without_year or 0)
        one_offs = effects.fitted.one_offs.reshape(*shape, -1, 2)
        has_one_offs = np.diff(one_offs).any()  # Unused slots have a length of 0.
        hides_last_year = has_no_yearly_pattern & window_holds_a_year
        return cls(hides_last_year, n_kept, one_offs if has_one_offs else None)

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Mask the history of windows (B, T, D) in place, and return them."""
        n_past = places.n_past
        hides_last_year = places.look_up(self.hides_last_year)
        if hides_last_year.any():
            n_hidden = max(n_past - self.n_kept, 0)
            np.copyto(values[:, :n_hidden], np.nan, where=hides_last_year)
        if self.one_offs is not None and places.ticks is not None:
            spans = places.look_up(self.one_offs)[:, 0]  # (B, D, excursions, 2)
            past_ticks = places.ticks[:, None, :n_past]  # (B, 1, n_past)
            ends = spans[..., 1:]
            lengths = np.diff(spans)
            # A forecast from within an excursion, or soon after it, could not know that it ends.
            is_well_over = ends + lengths < past_ticks[..., -1:, None]
            is_hidden = is_within(np.where(is_well_over, spans, 0), past_ticks)
            np.copyto(values[:, :n_past], np.nan, where=is_hidden.mT)
        return values

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Return the forecast unchanged, since only the history was masked."""
        return values
