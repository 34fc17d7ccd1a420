"""Treat the zeros before a product's launch as missing values, since they are not demand.

A series counts as launched late if it begins with a run of zeros and then sells steadily.
``from_launch`` drops such zeros from a panel in ``fit``. The ``Launch`` step masks them in
windows, because an update may bring the first sales of a series that was all zeros until then.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_FEWEST_SALES = 4  # Fewer sales since the launch may be sparse demand.
# The leading zeros must last a season, held within these limits, so that no closing days explain
# them.
_FEWEST_ZEROS, _MOST_ZEROS_NEEDED = 6, 24
# Up to this share of the values since the launch may be 0, as a shop may close at weekends.
_MOST_LATER_ZEROS = 1 / 3


@dataclass(frozen=True, eq=False)
class Launch:
    """The preparation step that masks the zeros before a launch in windows."""

    zero: ndarray  # (S, D) Where 0 lies on each scale, or NaN if it is logged or goes negative.
    sp: int  # The main seasonal period.

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Mask the history of windows (B, T, D) in place, and return them."""
        past = values[:, : places.n_past]
        zero = places.look_up(self.zero)[:, 0]
        if np.isnan(zero).all():
            return values
        first_observed_step = np.isnan(past).argmin(axis=1, keepdims=True)
        first_values = np.take_along_axis(past, first_observed_step, axis=1)[:, 0]
        begins_at_zero = (first_values == zero).any(axis=1)
        if begins_at_zero.any():
            windows = past[begins_at_zero]
            panel = Panel.of_windows(windows)
            is_early = _is_before_launch(panel, panel.repeat(zero[begins_at_zero]), self.sp)
            past[begins_at_zero] = np.where(is_early.reshape(windows.shape), np.nan, windows)
        return values

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Return the forecast unchanged, since only the history was masked."""
        return values


def from_launch(panel: Panel) -> Panel:
    """Return the panel with each series starting at its launch.

    A series of several columns starts at the earliest of their launches, and the leading zeros of
    its other columns become NaN.
    """
    candidates = _series_without_early_sales(panel)
    if not len(candidates):
        return panel
    starts = panel.starts.copy()
    early_zeros = []  # Each part of the panel adds their series, ticks and columns.
    for first, part in panel.select(candidates).parts():
        series = candidates[first : first + part.n_series]
        series_in_part, ticks = part.coordinates()
        is_early = _is_before_launch(part, 0.0, 1)
        is_blank_row = (is_early | np.isnan(part.values)).all(axis=1)
        launches = part.reduce(np.minimum, np.where(is_blank_row, part.stops.max(), ticks))
        starts[series] = np.where(part.sum(is_early).any(axis=1), launches, part.starts)
        rows, columns = np.nonzero(is_early)
        early_zeros.append((series[series_in_part[rows]], ticks[rows], columns))
    series, ticks, columns = map(np.concatenate, zip(*early_zeros, strict=True))
    if not len(series):
        return panel
    launched = panel.crop(starts, panel.stops)
    # Early zeros survive the crop where another column was launched sooner.
    rows, is_kept = launched.rows(series, ticks)
    launched.values[rows[is_kept], columns[is_kept]] = np.nan
    return launched


def _series_without_early_sales(panel: Panel) -> ndarray:
    """List the series in which a column starts with no sale, as only they can have a launch."""
    first_ticks = panel.starts[:, None] + np.arange(_FEWEST_ZEROS)
    first_values, _ = panel.take(np.arange(panel.n_series)[:, None], first_ticks)
    has_early_sale = np.nan_to_num(first_values).any(axis=1)  # (S, D)
    return np.flatnonzero(~has_early_sale.all(axis=1))


def _is_before_launch(panel: Panel, zero: ndarray | float, sp: int) -> ndarray:
    """Flag (rows, D) the leading zeros of the series that then sell steadily.

    ``zero`` is the value that stands for no sale: one number, or one for each row and column.
    """
    values = panel.values
    is_zero = values == zero
    if not is_zero.any():
        return is_zero
    row_numbers = np.arange(len(values))[:, None]
    is_sale = ~is_zero & ~np.isnan(values)
    first_sale_row = panel.reduce(np.minimum, np.where(is_sale, row_numbers, len(values)))
    is_leading_zero = is_zero & (row_numbers < panel.repeat(first_sale_row))

    n_leading_zeros = panel.sum(is_leading_zero)
    n_later_zeros = panel.sum(is_zero) - n_leading_zeros
    n_sales = panel.sum(is_sale)
    has_launch = (
        (n_sales >= _FEWEST_SALES)
        & (n_leading_zeros >= np.clip(sp, _FEWEST_ZEROS, _MOST_ZEROS_NEEDED))
        & (n_later_zeros <= _MOST_LATER_ZEROS * (n_sales + n_later_zeros))
    )
    return is_leading_zero & panel.repeat(has_launch)
