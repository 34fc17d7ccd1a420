"""Keep forecasts away from values that a series cannot take.

Three constraints are read from each series' history:

* A series that has never been negative stays at or above 0.
* A running total, which has risen often and never fallen, does not fall.
* Sparse demand is either 0 or at least half of its smallest sale.

``Bounds.invert`` applies the last two along the forecast. The lower limits (0, or a running
total's latest value) are only reported here. The predictive distribution applies them to each
quantile as it is asked for, because clipping the network's quantiles first would change the slope
at which the tails are extrapolated.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

# Demand is sparse if more than this share of it is 0, which is more than a weekly closing day.
SPARSE_SHARE = 0.2
# A running total must have risen this often with no fall. A series that falls one step in six
# seldom gets so far by chance.
_FEWEST_RISES = 20


@dataclass(frozen=True, eq=False)
class Bounds:
    """The preparation step that holds each series' constraints."""

    non_negative: ndarray  # (S, D) True if no value has been negative.
    least_sale: ndarray  # (S, D) The smallest positive value of sparse demand, and otherwise 0.
    never_falls: ndarray  # (S, D) True for a running total.

    @classmethod
    def fit(cls, panel: Panel) -> "Bounds":
        """Read the constraints from the history of each series and column."""
        minimum = panel.reduce(np.fmin, panel.values)
        return cls(minimum >= 0, _smallest_sale(panel), _is_running_total(panel))

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Return the history unchanged, since the constraints act on forecasts only."""
        return values

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Keep quantiles (B, T, D, Q) of running totals from falling, and round tiny sales to 0."""
        never_falls = places.look_up(self.never_falls)[..., None]
        if never_falls.any():
            values = np.where(never_falls, np.maximum.accumulate(values, axis=1), values)
        smallest_sale = places.look_up(self.least_sale)[..., None]
        if not smallest_sale.any():
            return values
        return np.where(np.abs(values) < smallest_sale / 2, 0, values)

    def updated(self, panel: Panel) -> "Bounds":
        """Drop for good each constraint that new data break, by one negative value or one fall."""
        never_falls = self.never_falls
        if never_falls.any():
            n_falls = panel.sum(_changes_across_gaps(panel) < 0)
            never_falls = never_falls & (n_falls == 0)
        non_negative = self.non_negative & ~_has_negative(panel)
        return replace(self, non_negative=non_negative, never_falls=never_falls)

    def is_non_negative_before(self, panel: Panel, series: ndarray, ticks: ndarray) -> ndarray:
        """Flag (B, D) the series (B,) that were still non-negative before their origins (B,)."""
        is_non_negative = self.non_negative[series]
        if (self.non_negative & _has_negative(panel)).any():
            first_negative = _first_tick(panel, panel.values < 0)[series]
            is_non_negative = is_non_negative & (first_negative >= ticks[:, None])
        return is_non_negative

    def running_total_floor(self, panel: Panel, series: ndarray, ticks: ndarray) -> ndarray:
        """Return the lower limit (B, D) of running totals for forecasts from origins (B,).

        The limit is the last value before the origin. It is -inf for a series that is not a
        running total, or that had already fallen by then.
        """
        if not self.never_falls.any():
            return np.full(self.never_falls[series].shape, -np.inf)
        first_fall = _first_tick(panel, _changes_across_gaps(panel) < 0)[series]
        has_not_fallen = self.never_falls[series] & (first_fall >= ticks[:, None])
        filled = replace(panel, values=_forward_filled(panel))
        last_value, _ = filled.take(series, ticks - 1)
        return np.where(has_not_fallen & ~np.isnan(last_value), last_value, -np.inf)


def _has_negative(panel: Panel) -> ndarray:
    """Flag (S, D) the series that have a negative value."""
    return panel.reduce(np.fmin, panel.values) < 0


def _first_tick(panel: Panel, flags: ndarray) -> ndarray:
    """Return the tick (S, D) of each series' first flag in (rows, D), or inf if it has none."""
    _, ticks = panel.coordinates()
    return panel.reduce(np.minimum, np.where(flags, ticks[:, None], np.inf))


def _forward_filled(panel: Panel) -> ndarray:
    """Return the values (rows, D), with each gap filled by the series' last value before it."""
    values = pd.DataFrame(panel.values)
    if not values.isna().any(axis=None):
        return panel.values
    series_of_row, _ = panel.coordinates()
    return values.groupby(series_of_row).ffill().to_numpy()


def _changes_across_gaps(panel: Panel) -> ndarray:
    """Return each value's change (rows, D) from the last observed value before it."""
    return panel.changes(_forward_filled(panel), 1)


def _is_running_total(panel: Panel) -> ndarray:
    """Flag (S, D) the series that have risen often and have never fallen."""
    is_total = panel.sum(panel.changes(panel.values, 1) < 0) == 0
    # That cheap test rules out most series. The others may still fall across a gap.
    if is_total.any():
        changes = _changes_across_gaps(panel)
        is_total &= (panel.sum(changes < 0) == 0) & (panel.sum(changes > 0) >= _FEWEST_RISES)
    return is_total


def _smallest_sale(panel: Panel) -> ndarray:
    """Return the smallest positive value (S, D) of sparse, non-negative series, and else 0."""
    values = panel.values
    is_sparse = panel.sum(values == 0) > SPARSE_SHARE * panel.sum(~np.isnan(values))
    if not is_sparse.any():
        return np.zeros(is_sparse.shape)
    smallest_nonzero = panel.reduce(np.fmin, np.where(values == 0, np.nan, values))
    return np.where(is_sparse, np.nan_to_num(smallest_nonzero).clip(0), 0.0)
