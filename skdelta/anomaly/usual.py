"""Measure what is usual for a series, as trailing quantiles of any quantity.

The detector judges each residual, change or run against a quantile of the same quantity over the
steps before it. For speed, that quantile is computed once for each block of steps. The blocks are
aligned to the ticks, so that a step gets the same result in whatever batch it arrives.

In shapes, T counts the steps of a series' past, and W its last steps, which are to be scored.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

# A quantity is usual up to this quantile, which incidents in a few percent of the rows do not move.
USUAL_LEVEL = 0.9
# Quantiles are taken over this many steps, so a lasting change is usual after a tenth of them.
REFERENCE_STEPS = 6000
# One computed quantile serves a block of this many steps.
BLOCK_STEPS = 48


class Past(NamedTuple):
    """One column of one series, up to the last step that is to be scored."""

    values: ndarray  # (T,) The values, with NaN where one is missing.
    nll: ndarray  # (T,) The negative log-likelihood of each value under the network.
    first_tick: int  # The tick of the first value.
    # This many steps at the start were in the fitted data. They are judged against each other, and
    # each later step against the steps before it.
    n_fitted: int


class TrailingQuantiles:
    """Quantiles over the reference period of each of the last ``n_steps`` steps of a series.

    Attributes
    ----------
    first_step : int
        The position in the past of the first step to be scored.
    reference_stops : ndarray
        For each block of steps, the position just after its reference period.
    block_of_step : ndarray of shape (W,)
        The block that each scored step belongs to.
    """

    def __init__(self, past: Past, n_steps: int) -> None:
        steps = np.arange(len(past.values))[-n_steps:]
        block_starts = steps - (past.first_tick + steps) % BLOCK_STEPS
        # At the start of a series there is no whole block to go by, so each step stands alone.
        stops = np.where(block_starts < BLOCK_STEPS, steps, block_starts)
        stops = stops.clip(min(past.n_fitted, len(past.values)))
        self.first_step = steps[0]
        self.reference_stops, self.block_of_step = np.unique(stops, return_inverse=True)

    def scored(self, rows: ndarray) -> ndarray:
        """Cut an array (..., T) down to the steps (..., W) that are to be scored."""
        return rows[..., self.first_step :]

    def quantile(self, quantity: ndarray, level: float | ndarray) -> ndarray:
        """Return the nearest-rank quantile of a quantity over each scored step's reference period.

        A quantity (T,) at one level gives (W,). N quantities (N, T) at one level, or one quantity
        at N levels, give (N, W). The result is NaN where the period holds no value.
        """
        rows = np.atleast_2d(quantity)
        by_block = []
        for stop in self.reference_stops:
            # Sorting puts NaN last, so the ranks count the observed values only.
            ordered = np.sort(rows[:, max(stop - REFERENCE_STEPS, 0) : max(stop, 1)])
            n_observed = ordered.shape[1] - np.isnan(ordered).sum(axis=1)
            ranks = (np.reshape(level, (-1, 1)) * (n_observed - 1)).round().astype(int)
            by_block.append(ordered[np.arange(len(rows)), ranks].ravel())
        by_step = np.array(by_block)[self.block_of_step].T
        return by_step if quantity.ndim > 1 or np.ndim(level) else by_step[0]
