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
    early = np.concatenate([_before_launch(part, 0.0, 1) for _, part in panel.parts()])
    if not early.any():
        return panel
    values = np.where(early, np.nan, panel.values)
    ticks = np.where(np.isnan(values).all(axis=1), panel.stops.max(), panel.coordinates()[1])
    starts = np.where(panel.sum(early).any(axis=1), panel.reduce(np.minimum, ticks), panel.starts)
    return Panel(values, panel.covariates, panel.starts, panel.stops).crop(starts, panel.stops)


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
