"""Many series of unequal length in flat arrays, and windows cut from them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy import ndarray

from skdelta.runtime import map_in_threads

ROWS_AT_ONCE = 250_000  # so that what is worked out for each row never weighs much


@dataclass(frozen=True, eq=False)
class Panel:
    """Series laid end to end, one row a tick. NaN marks whatever is missing."""

    values: ndarray  # (rows, D)
    covariates: ndarray  # (rows, C)
    starts: ndarray  # (S,) each series' first tick
    stops: ndarray  # (S,) one past its last

    @classmethod
    def blank(cls, starts: ndarray, stops: ndarray, n_columns: int, n_covariates: int) -> "Panel":
        n_rows = int((stops - starts).sum())
        values, covariates = (np.full((n_rows, n), np.nan) for n in (n_columns, n_covariates))
        return cls(values, covariates, starts, stops)

    @classmethod
    def of_windows(cls, values: ndarray) -> "Panel":
        """Each window of (B, T, D) as a series."""
        rows, starts = values.reshape(-1, values.shape[2]), np.zeros(len(values), np.int64)
        return cls(rows, rows[:, :0], starts, starts + values.shape[1])

    @property
    def n_series(self) -> int:
        return len(self.starts)

    @cached_property
    def lengths(self) -> ndarray:
        return self.stops - self.starts

    @cached_property
    def offsets(self) -> ndarray:
        """Each series' first row."""
        return np.cumsum(self.lengths) - self.lengths

    def coordinates(self) -> tuple[ndarray, ndarray]:
        """The series and the tick of every row."""
        series = np.repeat(np.arange(self.n_series), self.lengths)
        return series, np.arange(len(series)) + (self.starts - self.offsets)[series]

    def rows(self, series: ndarray, ticks: ndarray) -> tuple[ndarray, ndarray]:
        """The row of each (series, tick), and whether the series reaches that tick."""
        rows = ticks - self.starts[series]
        inside = (rows >= 0) & (rows < self.lengths[series])
        rows += self.offsets[series]
        rows *= inside
        return rows, inside

    def take(
        self, series: ndarray, ticks: ndarray, column: ndarray | None = None
    ) -> tuple[ndarray, ndarray]:
        """Values, of all columns or of one each, and covariates; NaN outside the series."""
        rows, n_columns = ticks + (self.offsets[series] - self.starts[series]), self.values.shape[1]
        if column is None:
            values = self.values.take(rows, axis=0, mode="clip")
        else:
            values = self.values.take(rows * n_columns + column, mode="clip")[..., None]
        covariates = np.empty((*rows.shape, 0), self.covariates.dtype)
        if self.covariates.shape[1]:
            covariates = self.covariates.take(rows, axis=0, mode="clip")
        if (outside := (ticks < self.starts[series]) | (ticks >= self.stops[series])).any():
            for taken in (values, covariates):
                np.copyto(taken, np.nan, where=outside[..., None])
        return values, covariates

    def crop(self, starts: ndarray, stops: ndarray) -> "Panel":
        """A copy over other ticks, which may reach beyond the data."""
        n_rows = int((stops - starts).sum())
        arrays = (np.empty((n_rows, x.shape[1])) for x in (self.values, self.covariates))
        cropped = Panel(next(arrays), next(arrays), starts, stops)

        def fill(numbered_part: tuple[int, Panel]) -> None:
            first, target = numbered_part
            source = self._view(first, first + target.n_series)
            is_read, is_written = source._rows_within(target), target._rows_within(source)
            for name in ("values", "covariates"):
                getattr(target, name).fill(np.nan)
                _copy_rows(getattr(source, name), is_read, getattr(target, name), is_written)

        map_in_threads(fill, cropped.parts())
        return cropped

    def _rows_within(self, other: "Panel") -> ndarray:
        """Flag the rows whose ticks another panel of the same series also has."""
        firsts, stops = (x.clip(self.starts, self.stops) for x in (other.starts, other.stops))
        runs = np.column_stack([firsts - self.starts, stops - firsts, self.stops - stops])
        return np.tile([False, True, False], self.n_series).repeat(runs.ravel())

    def parts(self) -> Iterator[tuple[int, "Panel"]]:
        """Views of a bounded number of rows, each with the number of its first series."""
        firsts = np.unique(self.offsets // ROWS_AT_ONCE, return_index=True)[1]
        for first, stop in pairwise([*firsts, self.n_series]):
            yield first, self._view(first, stop)

    def _view(self, first: int, stop: int) -> "Panel":
        rows = np.s_[self.offsets[first] : self.offsets[stop - 1] + self.lengths[stop - 1]]
        starts, stops = self.starts[first:stop], self.stops[first:stop]
        return Panel(self.values[rows], self.covariates[rows], starts, stops)

    def select(self, series: ndarray, n_latest: int | None = None) -> "Panel":
        """A copy of some series in that order: all their rows, or the latest so many."""
        stops, lengths = self.stops[series], self.lengths[series].clip(max=n_latest)
        ends = self.offsets[series] + self.lengths[series]
        rows = (ends - lengths.cumsum()).repeat(lengths)
        rows += np.arange(len(rows))
        values, covariates = (x.take(rows, axis=0) for x in (self.values, self.covariates))
        return Panel(values, covariates, stops - lengths, stops)

    def lay(self, other: "Panel") -> None:
        """Write in place what another panel, of these series or the first few, has observed."""
        common = self._view(0, other.n_series)
        ours, theirs = common._rows_within(other), other._rows_within(common)
        for name in ("values", "covariates"):
            target = getattr(common, name)
            _copy_rows(getattr(other, name), theirs, target, ours, keeps_known=True)

    def joined(self, other: "Panel") -> "Panel":
        """These series, then the other's."""
        return Panel(
            *(np.concatenate([getattr(x, f.name) for x in (self, other)]) for f in fields(self))
        )

    def tail(self, length: int) -> "Panel":
        return self.crop(np.maximum(self.starts, self.stops - length), self.stops)

    def sum(self, per_row: ndarray) -> ndarray:
        """Totals by series."""
        return self.reduce(np.add, per_row)

    def reduce(self, function: np.ufunc, per_row: ndarray) -> ndarray:
        dtype = np.int64 if per_row.dtype == bool else None
        return function.reduceat(per_row, self.offsets, axis=0, dtype=dtype)

    def repeat(self, per_series: ndarray) -> ndarray:
        return np.repeat(per_series, self.lengths, axis=0)

    def changes(self, per_row: ndarray, lag: int) -> ndarray:
        """Each row less the one ``lag`` ticks earlier; NaN where the series had not begun."""
        changes = np.full(per_row.shape, np.nan)
        np.subtract(per_row[lag:], per_row[:-lag], out=changes[lag:])
        early = np.minimum(self.lengths, lag)
        firsts = np.repeat(self.offsets - (np.cumsum(early) - early), early)
        changes[firsts + np.arange(len(firsts))] = np.nan
        return changes

    def mean(self, per_row: ndarray) -> tuple[ndarray, ndarray]:
        """Means by series of what is not NaN (0 where all is), and how many values each had."""
        seen = ~np.isnan(per_row)
        counts = self.sum(seen)
        return self.sum(np.where(seen, per_row, 0)) / np.maximum(counts, 1), counts


def _copy_rows(
    source: ndarray,
    is_read: ndarray,
    target: ndarray,
    is_written: ndarray,
    keeps_known: bool = False,
) -> None:
    """Copy the flagged rows in order. If it ``keeps_known`` values, a NaN overwrites nothing."""
    if not (width := source.shape[1]):
        return
    # numpy copies whole runs at once only if the mask and the array are both flat.
    if width > 1:
        is_read, is_written = is_read.repeat(width), is_written.repeat(width)
    copied, flat_target = source.reshape(-1)[is_read], target.reshape(-1, copy=False)
    if keeps_known:
        overlay(flat_target, is_written, copied)
    else:
        flat_target[is_written] = copied


def overlay(target: ndarray, rows: ndarray, new: ndarray) -> None:
    """Write what is observed, and leave what is already there under a NaN."""
    missing = np.isnan(new)
    target[rows] = np.where(missing, target[rows], new) if missing.any() else new
