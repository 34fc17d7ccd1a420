"""Zeros before a product's launch are not demand, and are read as missing."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_FEWEST_SALES = 4  # since a launch; fewer may be sparse demand
_FEWEST_ZEROS = 6, 24  # before it: a season's worth within these, which no closing days explain
_MOST_LATER_ZEROS = 1 / 3  # share since the launch: a shop may close at weekends


@dataclass(frozen=True, eq=False)
class Launch:
    """For windows. ``from_launch`` drops such zeros at ``fit``, but an update may bring more."""

    zero: ndarray  # (S, D) where 0 lies on each scale; NaN if a series cannot stay there
    sp: int

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """In place."""
        past, zero = values[:, : at.n_past], at.of(self.zero)[:, 0]
        if np.isnan(zero).all():
            return values
        firsts = np.take_along_axis(past, np.isnan(past).argmin(axis=1, keepdims=True), axis=1)
        if (begins := (firsts[:, 0] == zero).any(axis=1)).any():
            some = past[begins]
            panel = Panel.of_windows(some)
            early = _before_launch(panel, panel.repeat(zero[begins]), self.sp)
            past[begins] = np.where(early.reshape(some.shape), np.nan, some)
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return values


def from_launch(panel: Panel) -> Panel:
    """The panel without the zeros before each launch."""
    # Only a series whose first few rows hold no sale can have been launched later.
    first_ticks = panel.starts[:, None] + np.arange(_FEWEST_ZEROS[0])
    first_values = panel.take(np.arange(panel.n_series)[:, None], first_ticks)[0]
    suspects = np.flatnonzero(~np.nan_to_num(first_values).any(axis=1).all(axis=1))
    if not len(suspects):
        return panel
    starts, early_rows = panel.starts.copy(), []
    for first, part in panel.select(suspects).parts():
        series, (places, ticks) = suspects[first : first + part.n_series], part.coordinates()
        early = _before_launch(part, 0.0, 1)
        is_blank = (early | np.isnan(part.values)).all(axis=1)
        launches = part.reduce(np.minimum, np.where(is_blank, part.stops.max(), ticks))
        starts[series] = np.where(part.sum(early).any(axis=1), launches, part.starts)
        rows, columns = np.nonzero(early)
        early_rows.append((series[places[rows]], ticks[rows], columns))
    series, ticks, columns = map(np.concatenate, zip(*early_rows, strict=True))
    if not len(series):
        return panel
    launched = panel.crop(starts, panel.stops)
    rows, inside = launched.rows(series, ticks)  # another column may have been launched earlier
    launched.values[rows[inside], columns[inside]] = np.nan
    return launched


def _before_launch(panel: Panel, zero: ndarray | float, sp: int) -> ndarray:
    """(rows, D): the first zeros of series that then sell steadily. ``zero`` is by row."""
    if not (is_zero := panel.values == zero).any():
        return is_zero
    values, places = panel.values, np.arange(len(panel.values))[:, None]
    sells = ~is_zero & ~np.isnan(values)
    launch = panel.reduce(np.minimum, np.where(sells, places, len(values)))
    early = is_zero & (places < panel.repeat(launch))
    n_early, n_sales = panel.sum(early), panel.sum(sells)
    n_later_zeros = panel.sum(is_zero) - n_early
    launched = (n_sales >= _FEWEST_SALES) & (n_early >= np.clip(sp, *_FEWEST_ZEROS))
    launched &= n_later_zeros <= _MOST_LATER_ZEROS * (n_sales + n_later_zeros)
    return early & panel.repeat(launched)
