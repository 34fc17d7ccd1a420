"""Tell outliers from news: an outlier stands apart from its neighbours and from its season."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_LIMIT = 9.0  # typical changes; Laplace noise goes further once in 8,000 steps
_TRIM = 5.0  # typical changes, past which a change does not count towards the typical one
_COMMON_SHARE, _COMMON_COUNT = 0.03, 6  # with more changes past the limit, they are its nature
_LIMIT_IF_COMMON = 3.0  # times their mean size, so that only one far beyond the others counts
_FEWEST_CHANGES = 10  # fewer say too little of what is typical
_FEWEST_SINCE_BREAK = 3  # steps, or half a season: fewer may be a passing event
_ROUNDING = 1e-9  # of the mean change


class Found(NamedTuple):
    rows: ndarray
    columns: ndarray
    excess: ndarray  # what takes each back to an ordinary value


@dataclass(frozen=True, eq=False)
class Outliers:
    limit: ndarray  # (S, D) how far a value must stand out
    sp: int

    @classmethod
    def none(cls, panel: Panel) -> "Outliers":
        return cls(np.full((panel.n_series, panel.values.shape[1]), np.inf), 1)

    @classmethod
    def fit(cls, panel: Panel, sp: int) -> "Outliers":
        """A few outliers do not move the limit."""
        sizes = np.abs(panel.changes(panel.values, sp))
        n_changes = panel.sum(~np.isnan(sizes))
        # Sparse demand is measured by the size of its sales.
        sizes[sizes <= _ROUNDING * panel.repeat(panel.mean(sizes)[0])] = np.nan
        typical, n_moves = panel.mean(sizes)
        for _ in range(2):
            typical = panel.mean(np.where(sizes < _TRIM * panel.repeat(typical), sizes, np.nan))[0]
        is_beyond = sizes > _LIMIT * panel.repeat(typical)
        beyond = panel.mean(np.where(is_beyond, sizes, np.nan))[0]
        n_beyond = panel.sum(is_beyond & ~np.roll(is_beyond, 1, axis=0))  # a run counts once
        are_common = n_beyond > np.maximum(_COMMON_SHARE * n_changes, _COMMON_COUNT)
        limit = np.where(are_common, _LIMIT_IF_COMMON * beyond, _LIMIT * typical)
        # An exact pattern has no change but the two around an outlier.
        is_exact = (n_moves <= 2) & (panel.reduce(np.fmin, panel.values) != 0)
        limit = np.where(is_exact & (n_moves > 0), typical / 2, limit)
        limit = np.where((n_changes >= _FEWEST_CHANGES) & (n_moves > 0), limit, np.inf)
        return cls(limit, sp)

    def apply(self, values: ndarray, at: Places) -> ndarray:
        """Take outliers and a level break out of each window's history, in place."""
        past, limit, sp = values[:, : at.n_past], at.of(self.limit)[:, 0], self.sp
        changes = past[:, sp:] - past[:, :-sp]
        largest = np.fmax.reduce(np.abs(changes, out=changes), axis=1, initial=0)
        if len(suspects := np.flatnonzero((largest > limit).any(axis=1))):
            found = replace(self, limit=limit[suspects]).find(Panel.of_windows(past[suspects]))
            windows, steps = np.divmod(found.rows, past.shape[1])
            past[suspects[windows], steps, found.columns] -= found.excess
            for i, column in np.argwhere(largest > limit).tolist():
                _close_break(past[i, :, column], limit[i, column], sp)
        return values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        """Outliers are not forecast to return."""
        return values

    def masked(self, panel: Panel) -> Panel:
        """The panel with NaN in place of its outliers."""
        rows, columns, _ = self.find(panel)
        if not len(rows):
            return panel
        values = panel.values.copy()
        values[rows, columns] = np.nan
        return replace(panel, values=values)

    def find(self, panel: Panel) -> Found:
        """Values that lie past the limit, on one side, from all that they can be compared with.

        So a shift in level is an outlier only until a second value bears it out. Several
        values in a row count too, once the series is back.
        """
        values, limits, sp = panel.values, panel.repeat(self.limit), self.sp
        changes = panel.changes(values, sp)
        is_large = np.abs(changes) > limits
        # With nothing a season before it, a value shows by the change that follows.
        is_large[:-sp] |= is_large[sp:] & np.isnan(changes[:-sp])
        rows, columns = np.nonzero(is_large)
        if not len(rows):
            return Found(rows, columns, np.zeros(0))
        series = np.searchsorted(panel.offsets, rows, side="right") - 1
        ticks = rows - panel.offsets[series] + panel.starts[series]

        def at(lag: int | ndarray) -> ndarray:
            return panel.take(series, ticks + lag, columns)[0][:, 0]

        expected = [at(-sp), at(-2 * sp), at(sp)]
        if sp > 1:
            before, after = _sides(rows, columns, changes, sp)
            expected += [at(side) + at(-sp) - at(side - sp) for side in (before, after)]
        gaps = values[rows, columns] - np.array(expected)
        least = np.fmin.reduce(gaps * np.sign(np.nansum(gaps, axis=0)), axis=0)
        is_out = (least > limits[rows, columns]) & ((~np.isnan(gaps)).sum(axis=0) >= min(sp, 2))
        excess = np.nanmedian(gaps[:, is_out], axis=0) if is_out.any() else least[:0]
        return Found(rows[is_out], columns[is_out], excess)


def without_outliers(panel: Panel, sp: int) -> Panel:
    return Outliers.fit(panel, sp).masked(panel)


def _sides(rows: ndarray, columns: ndarray, changes: ndarray, sp: int) -> tuple[ndarray, ndarray]:
    """For each large change, the steps to either side of its run, if that is under a season."""
    order = np.lexsort((rows, columns))
    keys = (rows + columns * (len(changes) + 1))[order]
    signs = np.sign(changes[rows, columns])[order]
    begins = np.append(True, (np.diff(keys) > 1) | (signs[1:] != signs[:-1]))
    run, firsts = begins.cumsum() - 1, np.flatnonzero(begins)
    place, length = np.arange(len(keys)) - firsts[run], np.bincount(run)[run]
    # One that goes on to the end may be a new level.
    has_ended = ~np.isnan(
        changes[(rows[order] + length - place).clip(max=len(changes) - 1), columns[order]]
    )
    has_ended &= rows[order] + length - place < len(changes)
    is_short = (length < sp) & has_ended
    sides = np.empty((2, len(rows)), np.int64)
    sides[:, order] = np.where(is_short, [-place - 1, length - place], [[-1], [1]])
    return sides[0], sides[1]


def _close_break(past: ndarray, limit: float, sp: int) -> None:
    """If one lasting shift is all that stands out in (T,), move what came before to the new level.

    A network that has seen no break would otherwise expect the old level back.
    """
    changes = past[sp:] - past[:-sp]
    large = np.flatnonzero(np.abs(changes) > limit)
    if not len(large) or large[-1] - large[0] >= sp:
        return
    if len(changes) - large[0] < max(_FEWEST_SINCE_BREAK, sp // 2):
        return
    run, since = changes[large[0] :][:sp], past[large[0] + sp :]
    shift = np.nanmedian(run)
    drift = since - np.resize(since[:sp], len(since))
    if large[0] >= sp and not (np.abs(np.append(run - shift, drift)) > abs(shift) / 2).any():
        past[: large[0] + sp] += shift
