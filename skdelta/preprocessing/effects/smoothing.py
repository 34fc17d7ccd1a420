"""Plain recent history, the forecast that every candidate must improve on.

It is exponential smoothing, which is linear. So its errors on a series less its effects are its
errors on the series less those on each column, and a regression between the two finds the effects
that would have made past forecasts best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.signal import lfilter

RATES = 0.01, 0.04, 0.12, 0.3, 0.6, 1.0  # from a level that hardly moves to a random walk
_SETTLED = 1500  # steps, by which even the slowest level has forgotten its start


@dataclass(frozen=True, eq=False)
class Observed:
    """Which steps (R, T) have a value. Errors are of those steps alone, moved up to the end."""

    mask: ndarray

    @cached_property
    def order(self) -> ndarray | None:
        has_gaps = (self.mask[:, :-1] > self.mask[:, 1:]).any()
        return np.argsort(self.mask, axis=1, kind="stable") if has_gaps else None

    @cached_property
    def age(self) -> ndarray:
        """(R, T): how many values precede each packed one; below 0 where there is none."""
        return np.arange(self.mask.shape[1]) - (~self.mask).sum(axis=1, keepdims=True)

    def pack(self, rows: ndarray) -> ndarray:
        """(R, n, T), with the observed steps at the end and 0 before them."""
        if self.order is not None:
            rows = np.take_along_axis(rows, self.order[:, None], axis=2)
        return rows if self.mask.all() else np.where(self.age[:, None] >= 0, rows, 0)

    def unpack(self, packed: ndarray) -> ndarray:
        """(R, T), with NaN where there is no value."""
        rows = np.where(self.age >= 0, packed, np.nan)
        if self.order is not None:
            np.put_along_axis(rows, self.order, rows.copy(), axis=1)
        return rows

    def levels(self, packed: ndarray, rates: ndarray) -> ndarray:
        """(R, n, T): the smoothed level once each step is known."""
        if (rates == 1).all():
            return packed
        found = np.empty_like(packed)
        for rate in np.unique(rates):
            which = np.s_[:] if (rates == rate).all() else rates == rate
            gain, decay = np.array([rate], packed.dtype), np.array([1, rate - 1], packed.dtype)
            mass = (1 - (1 - rate) ** np.arange(1, _SETTLED + 1)).astype(packed.dtype)
            # The offset keeps long runs of 0 from decaying to subnormal numbers, which are slow.
            sums = lfilter(gain, decay, packed[which] + packed.dtype.type(1e-9))
            sums /= mass[self.age[which].clip(0, _SETTLED - 1)][:, None]
            if sums.shape == packed.shape:
                return sums
            found[which] = sums
        return found

    def errors(self, packed: ndarray, levels: ndarray, lead: int = 1) -> ndarray:
        """(R, n, T): of the forecasts from ``lead`` steps before; 0 where there was none."""
        errors = np.zeros_like(packed)
        np.subtract(packed[..., lead:], levels[..., :-lead], out=errors[..., lead:])
        return errors if self.mask.all() else errors * (self.age >= lead)[:, None]
