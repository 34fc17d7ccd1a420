"""This module stores many series of unequal length in flat arrays, as a ragged array.

The series lie end to end, with one row for each tick and no gaps. The row of a series at a tick is

    row = offsets[series] + tick - starts[series]

A ``Panel`` has no labels; the ``Schema`` has those. In shapes, "rows" is the total length of all
the series, and C counts the covariates after they have been encoded as numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy import ndarray

from skdelta.runtime import map_in_threads

# Large tables are processed in parts of this many rows, so that temporary arrays stay small.
ROWS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Panel:
    """Several series laid end to end, with one row a tick and NaN for whatever is missing."""

    values: ndarray  # (rows, D) The targets.
    covariates: ndarray  # (rows, C) The encoded covariates.
    starts: ndarray  # (S,) The first tick of each series.
    stops: ndarray  # (S,) One past the last tick of each series.

    @classmethod
    def blank(cls, starts: ndarray, stops: ndarray, n_columns: int, n_covariates: int) -> "Panel":
        """Return a panel over these ticks in which everything is NaN."""
        n_rows = int((stops - starts).sum())
        values = np.empty((n_rows, n_columns))
        covariates = np.empty((n_rows, n_covariates))

        # The first write to new memory is slow, so it is worth spreading over threads.
        def fill(rows: slice) -> None:
            values[rows] = np.nan
            covariates[rows] = np.nan

        map_in_threads(fill, row_slices(n_rows))
        return cls(values, covariates, starts, stops)

    @classmethod
    def of_windows(cls, values: ndarray) -> "Panel":
        """Return a panel in which each window of (B, T, D) is a series that starts at tick 0."""
        n_windows, length, n_columns = values.shape
        rows = values.reshape(-1, n_columns)
        starts = np.zeros(n_windows, np.int64)
        return cls(rows, rows[:, :0], starts, starts + length)

    @property
    def n_series(self) -> int:
        return len(self.starts)

    @cached_property
    def lengths(self) -> ndarray:
        """Return the number of rows of each series (S,)."""
        return self.stops - self.starts

    @cached_property
    def offsets(self) -> ndarray:
        """Return the first row of each series (S,)."""
        return np.cumsum(self.lengths) - self.lengths

    def coordinates(self) -> tuple[ndarray, ndarray]:
        """Return the series (rows,) and the tick (rows,) of every row."""
        return tick_ranges(self.starts, self.stops)

    def rows(self, series: ndarray, ticks: ndarray) -> tuple[ndarray, ndarray]:
        """Return the row of each (series, tick), and a mask of those that lie inside the series.

        A tick outside its series gets row 0, so that the result is always safe to index with.
        """
        rows = ticks - self.starts[series]
        is_inside = (rows >= 0) & (rows < self.lengths[series])
        rows += self.offsets[series]
        rows *= is_inside
        return rows, is_inside

    def take(
        self, series: ndarray, ticks: ndarray, column: ndarray | None = None
    ) -> tuple[ndarray, ndarray]:
        """Look up the values (..., D) and covariates (..., C), with NaN outside the series.

        ``series`` and ``ticks`` broadcast together: (B, 1) and (B, T) cut B windows. If ``column``
        is passed, it picks one target column for each lookup, and the values are (..., 1).
        """
        rows = ticks + (self.offsets[series] - self.starts[series])
        if column is None:
            values = self.values.take(rows, axis=0, mode="clip")
        else:
            n_columns = self.values.shape[1]
            values = self.values.take(rows * n_columns + column, mode="clip")[..., None]
        if self.covariates.shape[1]:
            covariates = self.covariates.take(rows, axis=0, mode="clip")
        else:
            covariates = np.empty((*rows.shape, 0), self.covariates.dtype)

        # A tick outside its series has read another series' row, which is now blanked.
        is_outside = (ticks < self.starts[series]) | (ticks >= self.stops[series])
        if is_outside.any():
            np.copyto(values, np.nan, where=is_outside[..., None])
            np.copyto(covariates, np.nan, where=is_outside[..., None])
        return values, covariates

    def crop(self, starts: ndarray, stops: ndarray) -> "Panel":
        """Return a copy with other starts and stops (S,). Ticks beyond the data hold NaN."""
        n_rows = int((stops - starts).sum())
        values = np.empty((n_rows, self.values.shape[1]))
        covariates = np.empty((n_rows, self.covariates.shape[1]))
        cropped = Panel(values, covariates, starts, stops)

        def fill_part(numbered_part: tuple[int, Panel]) -> None:
            first_series, target = numbered_part
            source = self._view(first_series, first_series + target.n_series)
            is_read = source._rows_within(target)
            is_written = target._rows_within(source)
            target.values.fill(np.nan)
            _copy_rows(source.values, is_read, target.values, is_written)
            target.covariates.fill(np.nan)
            _copy_rows(source.covariates, is_read, target.covariates, is_written)

        map_in_threads(fill_part, cropped.parts())
        return cropped

    def _rows_within(self, other: "Panel") -> ndarray:
        """Return a mask (rows,) of the rows that another panel of the same series also has."""
        overlap_starts = other.starts.clip(self.starts, self.stops)
        overlap_stops = other.stops.clip(self.starts, self.stops)
        # Each series has three runs of rows: before the overlap, in it, and after it.
        run_lengths = np.column_stack(
            [
                overlap_starts - self.starts,
                overlap_stops - overlap_starts,
                self.stops - overlap_stops,
            ]
        )
        return np.tile([False, True, False], self.n_series).repeat(run_lengths.ravel())

    def parts(self) -> Iterator[tuple[int, "Panel"]]:
        """Split the panel into views of whole series, of about ``ROWS_AT_ONCE`` rows each.

        Yields the number of each view's first series, and the view.
        """
        first_series = np.unique(self.offsets // ROWS_AT_ONCE, return_index=True)[1]
        for first, stop in pairwise([*first_series, self.n_series]):
            yield first, self._view(first, stop)

    def _view(self, first: int, stop: int) -> "Panel":
        """Return the series from ``first`` up to ``stop``, sharing this panel's memory."""
        rows = slice(self.offsets[first], self.offsets[stop - 1] + self.lengths[stop - 1])
        return Panel(
            self.values[rows],
            self.covariates[rows],
            self.starts[first:stop],
            self.stops[first:stop],
        )

    def select(self, series: ndarray, n_latest: int | None = None) -> "Panel":
        """Return a copy of these series in this order, with at most their ``n_latest`` rows."""
        stops = self.stops[series]
        lengths = self.lengths[series].clip(max=n_latest)
        # The rows of one series all move by the same distance, which is that of its end.
        old_ends = self.offsets[series] + self.lengths[series]
        new_ends = lengths.cumsum()
        rows = (old_ends - new_ends).repeat(lengths)
        rows += np.arange(len(rows))
        values = self.values.take(rows, axis=0)
        covariates = self.covariates.take(rows, axis=0)
        return Panel(values, covariates, stops - lengths, stops)

    def write_observed(self, other: "Panel") -> None:
        """Overwrite this panel in place with what another has observed at the same ticks.

        The other panel holds the same series, or the first few of them. Its NaNs change nothing.
        """
        target = self._view(0, other.n_series)
        is_read = other._rows_within(target)
        is_written = target._rows_within(other)
        _copy_rows(other.values, is_read, target.values, is_written, skip_nan=True)
        _copy_rows(other.covariates, is_read, target.covariates, is_written, skip_nan=True)

    def joined(self, other: "Panel") -> "Panel":
        """Return a panel of these series followed by those of the other."""
        return Panel(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.covariates, other.covariates]),
            np.concatenate([self.starts, other.starts]),
            np.concatenate([self.stops, other.stops]),
        )

    def tail(self, length: int) -> "Panel":
        """Return a copy with at most the last ``length`` rows of each series."""
        return self.crop(np.maximum(self.starts, self.stops - length), self.stops)

    def sum(self, per_row: ndarray) -> ndarray:
        """Add up an array (rows, ...) within each series, giving (S, ...)."""
        return self.reduce(np.add, per_row)

    def reduce(self, function: np.ufunc, per_row: ndarray) -> ndarray:
        """Reduce an array (rows, ...) within each series to (S, ...). Booleans count as 0 or 1."""
        dtype = np.int64 if per_row.dtype == bool else None
        return function.reduceat(per_row, self.offsets, axis=0, dtype=dtype)

    def repeat(self, per_series: ndarray) -> ndarray:
        """Repeat an array (S, ...) for every row of each series, giving (rows, ...)."""
        return np.repeat(per_series, self.lengths, axis=0)

    def changes(self, per_row: ndarray, lag: int) -> ndarray:
        """Difference an array (rows, ...) at ``lag``. Each series' first ``lag`` rows are NaN."""
        changes = np.full(per_row.shape, np.nan)
        np.subtract(per_row[lag:], per_row[:-lag], out=changes[lag:])
        # The first rows of a series were differenced against the series before it.
        n_early = np.minimum(self.lengths, lag)
        early_offsets = np.cumsum(n_early) - n_early
        early_rows = np.repeat(self.offsets - early_offsets, n_early)
        early_rows += np.arange(len(early_rows))
        changes[early_rows] = np.nan
        return changes

    def mean(self, per_row: ndarray) -> tuple[ndarray, ndarray]:
        """Average an array (rows, ...) within each series, ignoring NaN.

        Returns the means (S, ...), which are 0 where nothing is observed, and the counts (S, ...).
        """
        is_observed = ~np.isnan(per_row)
        counts = self.sum(is_observed)
        totals = self.sum(np.where(is_observed, per_row, 0))
        return totals / np.maximum(counts, 1), counts


def row_slices(n_rows: int) -> list[slice]:
    """Split so many rows into consecutive slices of at most ``ROWS_AT_ONCE``."""
    return [slice(first, first + ROWS_AT_ONCE) for first in range(0, n_rows, ROWS_AT_ONCE)]


def tick_ranges(starts: ndarray, stops: ndarray) -> tuple[ndarray, ndarray]:
    """Concatenate the ranges from each start up to its stop.

    Returns the number of the range that each element belongs to, and the element's tick.
    """
    lengths = stops - starts
    offsets = np.cumsum(lengths) - lengths
    range_numbers = np.repeat(np.arange(len(starts)), lengths)
    return range_numbers, np.arange(len(range_numbers)) + (starts - offsets)[range_numbers]


def _copy_rows(
    source: ndarray,
    is_read: ndarray,
    target: ndarray,
    is_written: ndarray,
    skip_nan: bool = False,
) -> None:
    """Copy ``source[is_read]`` to ``target[is_written]``, without its NaNs if ``skip_nan``."""
    width = source.shape[1]
    if not width:
        return
    # numpy copies whole runs at once only if the mask and the array are both flat.
    if width > 1:
        is_read = is_read.repeat(width)
        is_written = is_written.repeat(width)
    copied = source.reshape(-1)[is_read]
    flat_target = target.reshape(-1, copy=False)
    if skip_nan:
        overlay(flat_target, is_written, copied)
    else:
        flat_target[is_written] = copied


def overlay(target: ndarray, rows: ndarray, new: ndarray) -> None:
    """Assign ``target[rows] = new``, but keep the old value wherever the new one is NaN."""
    is_missing = np.isnan(new)
    target[rows] = np.where(is_missing, target[rows], new) if is_missing.any() else new
