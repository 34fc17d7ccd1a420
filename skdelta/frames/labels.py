"""This module converts between the rows of a pandas index and (series, tick) pairs.

The rest of the package addresses a row by two integers: the number of its series, and its tick on
the time grid. ``Labels`` remembers the keys, names and grid of the fitted ``y``, so that any later
frame can be located in those terms, and results can be labelled as the user labelled the data.
"""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid
from skdelta.frames.index_codes import (
    distinct_stamps,
    first_rows,
    series_and_keys,
    stamps_and_codes,
)
from skdelta.frames.spreadsheets import check_key_types, warn_of_lookalike_keys


class Rows(NamedTuple):
    """A list of rows, each addressed by its series and its tick."""

    series: ndarray  # (rows,) The series' number, or -1 for a series that was not fitted.
    ticks: ndarray  # (rows,) The position on the time grid.


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of the fitted ``y``: its series, its columns and its time grid.

    Attributes
    ----------
    keys : pandas.Index or None
        The key of each series, or None if ``y`` is a single series with no key.
    index_names : tuple
        The names of the index levels. Time is the last.
    columns : pandas.Index
        The names of the target columns.
    grid : Grid
        The calendar that all the series share.
    anchors : (S,) timedelta64, or None
        How much later than the grid each series is dated, as when one weekly series is dated on
        Mondays and another on Wednesdays. It is None if all series have the grid's own dates.
    latest : pandas.Index or None
        The last stamp that the user passed. It is kept only if stamps may miss their slots, since
        the grid cannot then reproduce it.
    """

    keys: pd.Index | None
    index_names: tuple[Hashable, ...]
    columns: pd.Index
    grid: Grid
    _: KW_ONLY
    anchors: ndarray | None = None
    latest: pd.Index | None = None

    @property
    def n_series(self) -> int:
        return 1 if self.keys is None else len(self.keys)

    def including(self, index: pd.Index) -> Self:
        """Return a copy that has the new series of a tidy index after the known ones."""
        series, keys = self._checked_series_and_keys(index, "y")
        updated = replace(self, latest=latest_stamp(index, self.grid))
        if self.keys is None or keys is None:
            return updated
        is_new = ~keys.isin(self.keys)
        if not is_new.any():
            return updated
        all_keys = self.keys.append(keys[is_new])
        warn_of_lookalike_keys(all_keys)
        anchors = self._anchors_with_new_series(index, series, is_new)
        return replace(updated, keys=all_keys, anchors=anchors)

    def _anchors_with_new_series(
        self, index: pd.Index, series: ndarray, is_new: ndarray
    ) -> ndarray | None:
        """Append an anchor for each new series: the distance of its first stamp from the grid."""
        anchors = self.anchors
        if anchors is None:
            # With steps of a week or more, a new series may be the first with dates of its own.
            has_long_steps = (self.grid.spacing or DAY) > 6 * DAY
            if not (has_long_steps and index.levels[-1].dtype.kind == "M"):
                return None
            anchors = np.zeros(self.n_series, f"m8[{self.grid.origin.unit}]")
        first_stamps = index.get_level_values(-1)[first_rows(series)]
        seconds_late = self.grid.nearest(first_stamps[is_new])[1]
        new_anchors = pd.to_timedelta(seconds_late, "s").to_numpy().astype(anchors.dtype)
        anchors = np.concatenate([anchors, new_anchors])
        return anchors if anchors.any() else None

    def locate(self, index: pd.Index, name: str) -> Rows:
        """Return the series and the tick of each row of a tidy index.

        A stamp that is not on the grid raises an error, in which the frame is called ``name``.
        """
        series = self.series_of(index, name)
        stamps, codes = stamps_and_codes(index)
        if self.anchors is None:
            ticks = self.grid.ticks(stamps)[codes]
        else:
            # An unknown series has no anchor, so its rows are left at tick 0.
            is_known = series >= 0
            ticks = np.zeros(len(series), np.int64)
            ticks[is_known] = self.ticks(series[is_known], stamps[codes[is_known]])
        rows = Rows(series, ticks)
        if self.grid.slack:
            self._check_one_row_per_slot(rows, index, name)
        return rows

    def series_of(self, index: pd.Index, name: str) -> ndarray:
        """Return the number of each row's series (rows,), or -1 for a series that is unknown."""
        series, keys = self._checked_series_and_keys(index, name)
        if self.keys is None:
            return series
        return self.keys.get_indexer(keys)[series]

    def ticks(self, series: ndarray, stamps: pd.Index) -> ndarray:
        """Convert stamps (rows,) to ticks, allowing for the anchor of each one's series."""
        return self.grid.ticks(stamps, self._anchors_of(series))

    def stamps(self, series: ndarray, ticks: ndarray) -> pd.Index:
        """Convert ticks (rows,) to stamps, allowing for the anchor of each one's series."""
        return self.grid.stamps(ticks, self._anchors_of(series))

    def index(
        self, series: ndarray, ticks: ndarray, true_stamps: pd.Index | None = None
    ) -> pd.Index:
        """Build the pandas index of the rows (series, ticks). This is the inverse of ``locate``.

        If ``true_stamps`` is passed, each series in turn gets those stamps instead of the grid's.
        """
        if self.keys is None:
            stamps = self.grid.stamps(ticks) if true_stamps is None else true_stamps
            return stamps.rename(self.index_names[0])

        if true_stamps is not None:
            stamps = true_stamps
            stamp_codes = np.arange(len(ticks)) % len(true_stamps)
        elif self.anchors is None:
            stamp_codes, distinct_ticks = pd.factorize(ticks, sort=True)
            stamps = self.grid.stamps(distinct_ticks)
        else:
            stamp_codes, stamps = pd.factorize(self.stamps(series, ticks), sort=True)
        keys = pd.MultiIndex.from_arrays([self.keys]) if self.keys.nlevels == 1 else self.keys
        key_codes = [level_codes[series] for level_codes in keys.codes]
        return pd.MultiIndex(
            levels=[*keys.levels, stamps],
            codes=[*key_codes, stamp_codes],
            names=self.index_names,
            verify_integrity=False,
        )

    def cutoff(self, stops: ndarray) -> pd.Index:
        """Return the latest stamp of any series, as an index of length 1.

        ``stops`` (S,) is one past the last tick of each series.
        """
        if self.anchors is None:
            candidates = np.array([stops.argmax()])
        else:
            # A series that ends one tick sooner may still have the latest date, by its anchor.
            candidates = np.flatnonzero(stops >= stops.max() - 1)
        last_stamps = self.stamps(candidates, stops[candidates] - 1)
        if self.latest is not None and self.grid.nearest(self.latest)[0] == stops.max() - 1:
            last_stamps = self.latest
        if len(last_stamps) > 1:
            last_stamps = last_stamps[[last_stamps.argmax()]]
        return last_stamps.rename(self.index_names[-1])

    def describe_calendar(self) -> str:
        """Describe the time grid in words, for a message or a summary."""
        if self.anchors is None:
            return str(self.grid)
        return f"{self.grid}, with each series on dates of its own"

    def name(self, series: int) -> str:
        """Return the words by which a message refers to the series with this number."""
        if self.keys is None:
            return "the series"
        key = self.keys[[series]].tolist()[0]  # tolist gives Python types, which print plainly.
        return f"series {key!r}"

    def _anchors_of(self, series: ndarray) -> ndarray | None:
        return None if self.anchors is None else self.anchors[series]

    def _checked_series_and_keys(
        self, index: pd.Index, name: str
    ) -> tuple[ndarray, pd.Index | None]:
        """Number the series of an index, after checking that it is labelled as the fitted y is."""
        if index.nlevels != len(self.index_names):
            raise ValueError(
                f"The index of {name} has {index.nlevels} levels, but the fitted y has "
                f"{len(self.index_names)}: {list(self.index_names)}. Give them the same levels."
            )
        series, keys = series_and_keys(index)
        if self.keys is not None and keys is not None:
            check_key_types(self.keys, keys, name)
        return series, keys

    def _check_one_row_per_slot(self, rows: Rows, index: pd.Index, name: str) -> None:
        """Raise if two different stamps of one series were rounded to the same slot."""
        series, ticks = rows
        shares_slot = (np.diff(ticks) == 0) & (np.diff(series) == 0) & (series[1:] >= 0)
        if shares_slot.any():
            row = shares_slot.argmax()
            raise ValueError(
                f"{name} has two rows for one slot of its calendar ({self.grid}): "
                f"{index[row]} and {index[row + 1]}. Drop one of them."
            )


def latest_stamp(index: pd.Index, grid: Grid) -> pd.Index | None:
    """Return the last stamp of a tidy index if stamps may miss their slots, and otherwise None."""
    if not grid.slack:
        return None
    stamps = distinct_stamps(index)
    return stamps[[stamps.argmax()]]
