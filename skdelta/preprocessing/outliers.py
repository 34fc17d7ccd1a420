"""Find and repair additive outliers and level shifts, and tell the two apart.

1. Each series gets a limit: nine times its typical seasonal change, which is a trimmed mean of
   ``|y[t] - y[t - sp]|``.
2. A value whose seasonal change is past the limit is compared with several estimates of it, from
   nearby seasons and from its neighbours. It is an outlier if it lies past the limit from all of
   them, on the same side. It is repaired to their median.
3. A value that a later one agrees with is therefore no outlier, but a level shift. If one lasting
   shift is all that stands out in a window, the history before it is moved to the new level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_LIMIT = 9.0  # The limit, in typical changes. Laplace noise goes further once in 8,000 steps.
_TRIM = 5.0  # Changes over this many typical ones are left out of the trimmed mean.
# Large changes are normal for a series if their runs exceed both this share of its changes and
# this count.
_COMMON_SHARE, _COMMON_COUNT = 0.03, 6
# The limit is then this many times their mean size, so that only one far beyond the rest counts.
_LIMIT_IF_COMMON = 3.0
_FEWEST_CHANGES = 10  # Fewer changes say too little of what is typical.
# A shift must have lasted this many steps, and half a season. A shorter one may be a passing event.
_FEWEST_SINCE_SHIFT = 3
_ROUNDING_SHARE = 1e-9  # A change below this share of the mean change is rounding error.


class OutlierCells(NamedTuple):
    """The outliers of a panel. Each array has one element for each outlier."""

    rows: ndarray
    columns: ndarray
    excess: ndarray  # Subtracting this takes the outlier back to an ordinary value.


@dataclass(frozen=True, eq=False)
class Outliers:
    """The preparation step that repairs outliers and level shifts in the history of windows."""

    limit: ndarray  # (S, D) How far a value must lie from its estimates, or inf for no repairs.
    sp: int  # The lag of the seasonal changes.

    @classmethod
    def none(cls, panel: Panel) -> "Outliers":
        """Return a step that repairs nothing."""
        return cls(np.full((panel.n_series, panel.values.shape[1]), np.inf), 1)

    @classmethod
    def fit(cls, panel: Panel, sp: int) -> "Outliers":
        """Set each series' limit from its seasonal changes, so that a few outliers play no part."""
        sizes = np.abs(panel.changes(panel.values, sp))
        n_changes = panel.sum(~np.isnan(sizes))
        # Changes of 0 are left out, so that sparse demand is measured by the size of its sales.
        mean_size, _ = panel.mean(sizes)
        sizes[sizes <= _ROUNDING_SHARE * panel.repeat(mean_size)] = np.nan
        typical, n_nonzero = panel.mean(sizes)
        for _ in range(2):
            is_ordinary = sizes < _TRIM * panel.repeat(typical)
            typical = panel.mean(np.where(is_ordinary, sizes, np.nan))[0]

        is_large = sizes > _LIMIT * panel.repeat(typical)
        mean_large_size, _ = panel.mean(np.where(is_large, sizes, np.nan))
        n_large_runs = panel.sum(is_large & ~np.roll(is_large, 1, axis=0))
        are_common = n_large_runs > np.maximum(_COMMON_SHARE * n_changes, _COMMON_COUNT)
        limit = np.where(are_common, _LIMIT_IF_COMMON * mean_large_size, _LIMIT * typical)

        # An exactly repeating pattern has no change but the two around an outlier. A series that
        # rests at 0 is exempt, since there the one odd value is a sale.
        is_exact = (n_nonzero <= 2) & (panel.reduce(np.fmin, panel.values) != 0)
        limit = np.where(is_exact & (n_nonzero > 0), typical / 2, limit)
        has_evidence = (n_changes >= _FEWEST_CHANGES) & (n_nonzero > 0)
        return cls(np.where(has_evidence, limit, np.inf), sp)

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Repair outliers and a level shift in the history of windows (B, T, D), in place."""
        past = values[:, : places.n_past]
        limit = places.look_up(self.limit)[:, 0]
        changes = past[:, self.sp :] - past[:, : -self.sp]
        largest_change = np.fmax.reduce(np.abs(changes, out=changes), axis=1, initial=0)
        has_large_change = largest_change > limit  # (B, D)
        suspect_windows = np.flatnonzero(has_large_change.any(axis=1))
        if not len(suspect_windows):
            return values
        step_for_suspects = replace(self, limit=limit[suspect_windows])
        outliers = step_for_suspects.find(Panel.of_windows(past[suspect_windows]))
        windows, steps = np.divmod(outliers.rows, past.shape[1])
        past[suspect_windows[windows], steps, outliers.columns] -= outliers.excess
        for window, column in np.argwhere(has_large_change).tolist():
            _move_to_new_level(past[window, :, column], limit[window, column], self.sp)
        return values

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Return the forecast unchanged, since outliers are not forecast to return."""
        return values

    def masked(self, panel: Panel) -> Panel:
        """Return the panel with NaN in place of its outliers."""
        rows, columns, _ = self.find(panel)
        if not len(rows):
            return panel
        values = panel.values.copy()
        values[rows, columns] = np.nan
        return replace(panel, values=values)

    def find(self, panel: Panel) -> OutlierCells:
        """Find the values that lie past the limit, on one side, from all their estimates.

        The first value of a level shift is thus an outlier only until a second value confirms the
        shift. A run of several values counts too, once the series has come back.
        """
        sp = self.sp
        limits = panel.repeat(self.limit)
        changes = panel.changes(panel.values, sp)
        is_suspect = np.abs(changes) > limits
        # A value with nothing a season before it shows only in the change a season later.
        is_suspect[:-sp] |= is_suspect[sp:] & np.isnan(changes[:-sp])
        rows, columns = np.nonzero(is_suspect)
        if not len(rows):
            return OutlierCells(rows, columns, np.zeros(0))

        estimates = _estimates(panel, rows, columns, changes, sp)
        residuals = panel.values[rows, columns] - estimates  # (estimates, suspects)
        direction = np.sign(np.nansum(residuals, axis=0))
        smallest_residual = np.fmin.reduce(residuals * direction, axis=0)
        n_estimates = (~np.isnan(residuals)).sum(axis=0)
        is_outlier = (smallest_residual > limits[rows, columns]) & (n_estimates >= min(sp, 2))
        if is_outlier.any():
            excess = np.nanmedian(residuals[:, is_outlier], axis=0)
        else:
            excess = np.zeros(0, residuals.dtype)
        return OutlierCells(rows[is_outlier], columns[is_outlier], excess)


def without_outliers(panel: Panel, sp: int) -> Panel:
    """Fit the limits to a panel, and return it with NaN in place of its outliers."""
    return Outliers.fit(panel, sp).masked(panel)


def _estimates(panel: Panel, rows: ndarray, columns: ndarray, changes: ndarray, sp: int) -> ndarray:
    """Estimate each suspect value from other values, giving (estimates, suspects).

    Three estimates are the values one and two seasons earlier, and one season later. A seasonal
    series has two more: the neighbour on each side, plus last season's step from there to here.
    An estimate is NaN if a value that it needs is missing.
    """
    series = np.searchsorted(panel.offsets, rows, side="right") - 1
    ticks = rows - panel.offsets[series] + panel.starts[series]

    def value_at(offset: int | ndarray) -> ndarray:
        values, _ = panel.take(series, ticks + offset, columns)
        return values[:, 0]

    estimates = [value_at(-sp), value_at(-2 * sp), value_at(sp)]
    if sp > 1:
        for neighbour in _neighbour_offsets(rows, columns, changes, sp):
            estimates.append(value_at(neighbour) + value_at(-sp) - value_at(neighbour - sp))
    return np.array(estimates)


def _neighbour_offsets(rows: ndarray, columns: ndarray, changes: ndarray, sp: int) -> ndarray:
    """Return the offsets (2, suspects) from each suspect to its neighbours before and after.

    Consecutive suspects whose ``changes`` (rows, D) have one sign form a run. If the run has ended
    within a season, the neighbours are the values just outside it. Otherwise they are at -1 and 1.
    """
    order = np.lexsort((rows, columns))
    # The columns are laid end to end with a gap, so that no run goes on into the next column.
    positions = (rows + columns * (len(changes) + 1))[order]
    signs = np.sign(changes[rows, columns])[order]
    begins_run = np.append(True, (np.diff(positions) > 1) | (signs[1:] != signs[:-1]))
    run = begins_run.cumsum() - 1
    place_in_run = np.arange(len(positions)) - np.flatnonzero(begins_run)[run]
    run_length = np.bincount(run)[run]
    offset_before = -place_in_run - 1
    offset_after = run_length - place_in_run

    # A run that goes on to the end of the data may be a new level.
    row_after = rows[order] + offset_after
    change_after = changes[row_after.clip(max=len(changes) - 1), columns[order]]
    has_ended = ~np.isnan(change_after) & (row_after < len(changes))
    is_short_run = (run_length < sp) & has_ended
    offsets = np.empty((2, len(rows)), np.int64)
    offsets[:, order] = np.where(is_short_run, [offset_before, offset_after], [[-1], [1]])
    return offsets


def _move_to_new_level(past: ndarray, limit: float, sp: int) -> None:
    """Move the earlier part of a history (T,) to the level after a shift, in place.

    This is done only if one lasting shift is all that stands out. A network that has not been
    trained on such a break would otherwise expect the old level back.
    """
    changes = past[sp:] - past[:-sp]
    large_steps = np.flatnonzero(np.abs(changes) > limit)
    # One level shift gives large seasonal changes for one season, and no longer.
    if not len(large_steps) or large_steps[-1] - large_steps[0] >= sp:
        return
    first_large = large_steps[0]
    if len(changes) - first_large < max(_FEWEST_SINCE_SHIFT, sp // 2):
        return
    shift_step = first_large + sp
    changes_across_shift = changes[first_large:shift_step]
    shift = np.nanmedian(changes_across_shift)

    # The shift must be about equal at every phase of the season, and the level must have held.
    since_shift = past[shift_step:]
    drift = since_shift - np.resize(since_shift[:sp], len(since_shift))
    departures = np.abs(np.append(changes_across_shift - shift, drift))
    is_clean_shift = not (departures > abs(shift) / 2).any()
    if first_large >= sp and is_clean_shift:
        past[:shift_step] += shift
