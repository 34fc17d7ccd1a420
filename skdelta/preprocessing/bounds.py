"""Values that a series cannot take: below zero, below its last, or less than the smallest sale."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

SPARSE_SHARE = 0.2  # of zeros: more than a weekly closing day gives
_FEWEST_RISES = 20  # with no fall; a series that falls one step in six seldom gets so far


@dataclass(frozen=True, eq=False)
class Bounds:
    """The floor is applied to each quantile as it is asked for, so the tails keep their slope."""

    non_negative: ndarray  # (S, D)
    least_sale: ndarray  # (S, D) of sparse demand; else 0
    never_falls: ndarray  # (S, D) as a running total

    @classmethod
    def fit(cls, panel: Panel) -> "Bounds":
        return cls(panel.reduce(np.fmin, panel.values) >= 0, _least_sale(panel), _only_rises(panel))

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        if (rises := at.of(self.never_falls)[..., None]).any():
            values = np.where(rises, np.maximum.accumulate(values, axis=1), values)
        least = at.of(self.least_sale)[..., None]
        return np.where(np.abs(values) < least / 2, 0, values) if least.any() else values

    def updated(self, panel: Panel) -> "Bounds":
        """One negative value, or one fall, lifts that floor for good."""
        never_falls = self.never_falls
        if never_falls.any():
            never_falls = never_falls & (panel.sum(_steps(panel) < 0) == 0)
        return replace(
            self, non_negative=self.non_negative & ~_has_negative(panel), never_falls=never_falls
        )

    def hold_until(self, panel: Panel, series: ndarray, ticks: ndarray) -> ndarray:
        """(B, D): whether no value before each tick was negative."""
        holds = self.non_negative[series]
        if (self.non_negative & _has_negative(panel)).any():
            when = np.where(panel.values < 0, panel.coordinates()[1][:, None], np.inf)
            holds = holds & (panel.reduce(np.minimum, when)[series] >= ticks[:, None])
        return holds

    def reached(self, panel: Panel, series: ndarray, ticks: ndarray) -> ndarray:
        """(B, D): the last value before each tick, of series that had never fallen; else -inf."""
        if not self.never_falls.any():
            return np.full(self.never_falls[series].shape, -np.inf)
        falls = np.where(_steps(panel) < 0, panel.coordinates()[1][:, None], np.inf)
        holds = self.never_falls[series] & (
            panel.reduce(np.minimum, falls)[series] >= ticks[:, None]
        )
        last = replace(panel, values=_latest(panel)).take(series, ticks - 1)[0]
        return np.where(holds & ~np.isnan(last), last, -np.inf)


def _has_negative(panel: Panel) -> ndarray:
    return panel.reduce(np.fmin, panel.values) < 0


def _latest(panel: Panel) -> ndarray:
    """(rows, D): the last value that was known at each row."""
    known = pd.DataFrame(panel.values)
    if not known.isna().any(axis=None):
        return panel.values
    return known.groupby(panel.coordinates()[0]).ffill().to_numpy()


def _steps(panel: Panel) -> ndarray:
    return panel.changes(_latest(panel), 1)


def _only_rises(panel: Panel) -> ndarray:
    found = panel.sum(panel.changes(panel.values, 1) < 0) == 0
    if found.any():  # it may still fall over a gap
        steps = _steps(panel)
        found &= (panel.sum(steps < 0) == 0) & (panel.sum(steps > 0) >= _FEWEST_RISES)
    return found


def _least_sale(panel: Panel) -> ndarray:
    """The smallest value above 0 of series that are often 0 and never less, else 0."""
    values = panel.values
    is_sparse = panel.sum(values == 0) > SPARSE_SHARE * panel.sum(~np.isnan(values))
    if not is_sparse.any():
        return np.zeros(is_sparse.shape)
    least = np.nan_to_num(panel.reduce(np.fmin, np.where(values == 0, np.nan, values)))
    return least.clip(0) * is_sparse
