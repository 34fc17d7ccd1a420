"""Compute simple exponential smoothing, the forecast that every candidate must improve on.

Smoothing is linear. So its errors on a series less its effects equal its errors on the series less
its errors on each regression column. A regression between the two sets of errors therefore finds
the effects that would have made past forecasts best.

Missing steps are skipped. To do that for many series at once, arrays are *packed*: each series'
observed steps are moved to the end of its row, in order, with zeros before them.

Shapes: R series, T steps, and n arrays that are smoothed for each series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

RATES = 0.01, 0.04, 0.12, 0.3, 0.6, 1.0  # from a level that hardly moves to a random walk
_SETTLING_STEPS = 1500  # after these, even the slowest level no longer depends on its start


@dataclass(frozen=True, eq=False)
class Observed:
    """The steps at which some series have a value, with methods that smooth over just those."""

    mask: ndarray  # (R, T) True where there is a value

    @cached_property
    def order(self) -> ndarray | None:
        """Return the permutation (R, T) that packs the steps, or None if they are packed as is."""
        has_gaps = (self.mask[:, :-1] > self.mask[:, 1:]).any()
        return np.argsort(self.mask, axis=1, kind="stable") if has_gaps else None

    @cached_property
    def n_earlier(self) -> ndarray:
        """Count the values (R, T) before each packed step. The count is negative in the padding."""
        n_missing = (~self.mask).sum(axis=1, keepdims=True)
        return np.arange(self.mask.shape[1]) - n_missing

    def pack(self, rows: ndarray) -> ndarray:
        """Move the observed steps of rows (R, n, T) to the end, and put zeros before them."""
        if self.order is not None:
            rows = np.take_along_axis(rows, self.order[:, None], axis=2)
        return rows if self.mask.all() else np.where(self.n_earlier[:, None] >= 0, rows, 0)

    def unpack(self, packed: ndarray) -> ndarray:
        """Move packed values (R, T) back to their steps, with NaN at the missing ones."""
        rows = np.where(self.n_earlier >= 0, packed, np.nan)
        if self.order is not None:
            np.put_along_axis(rows, self.order, rows.copy(), axis=1)
        return rows

    def levels(self, packed: ndarray, rates: ndarray) -> ndarray:
        """Return the smoothed level (R, n, T) after each step, for smoothing rates (R,).

        The level is the exponentially weighted mean of the values so far, so it needs no start.
        """
        if (rates == 1).all():
            return packed
        levels = np.empty_like(packed)
        for rate in np.unique(rates):
            rows = np.s_[:] if (rates == rate).all() else rates == rate
            numerator = np.array([rate], packed.dtype)
            denominator = np.array([1, rate - 1], packed.dtype)
            # The offset keeps long runs of 0 from decaying to subnormal numbers, which are slow.
            smoothed = lfilter(numerator, denominator, packed[rows] + packed.dtype.type(1e-9))
            total_weight = 1 - (1 - rate) ** np.arange(1, _SETTLING_STEPS + 1)
            n_earlier = self.n_earlier[rows].clip(0, _SETTLING_STEPS - 1)
            smoothed /= total_weight.astype(packed.dtype)[n_earlier][:, None]
            if smoothed.shape == packed.shape:
                return smoothed
            levels[rows] = smoothed
        return levels

    def errors(self, packed: ndarray, levels: ndarray, lead: int = 1) -> ndarray:
        """Return the errors (R, n, T) of forecasting each value by the level ``lead`` steps before.

        The error is 0 where there was no earlier level to forecast from.
        """
        errors = np.zeros_like(packed)
        np.subtract(packed[..., lead:], levels[..., :-lead], out=errors[..., lead:])
        return errors if self.mask.all() else errors * (self.n_earlier >= lead)[:, None]
