"""Remember the user's own time stamps for the rows that a detector knows.

The detector works in ticks, but reports alerts by the user's stamps, and must recognise a row that
is sent again. On a calendar, a tick gives its stamp, so only stamps off their slot are stored.
In a log, whose stamps keep to no calendar, ticks merely count the rows, so every stamp is stored. A
late row is then inserted in order of time, which moves the rows after it to later ticks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.monitor import by_series
from skdelta.anomaly.silences import Arrivals
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema

# If more than this share of a log's rows repeat a stamp, a repeat is a new event, not a correction.
_FREQUENT_REPEAT_SHARE = 0.05


class Placement(NamedTuple):
    """The place of a log's new rows, and all that must be written to put them there."""

    ticks: ndarray  # The ticks of the new rows.
    written: Rows  # The new rows, and the known rows after them, which move to later ticks.
    values: ndarray  # (written rows, D) The values to write.
    stamps: pd.Index  # The stamps of the written rows.


@dataclass(frozen=True, eq=False)
class Stamps:
    """A table of stored time stamps, as three columns that are sorted by series and tick."""

    series: ndarray
    ticks: ndarray
    stamps: pd.Index

    @classmethod
    def none(cls) -> "Stamps":
        """Return an empty table."""
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), pd.Index([], np.int64))

    def including(self, rows: Rows, stamps: pd.Index, is_stored: ndarray) -> "Stamps":
        """Return a copy in which these distinct rows have new stamps.

        Their old stamps are dropped, and the new ones are kept where ``is_stored`` is true.
        """
        is_kept = ~self._row_labels.isin(pd.MultiIndex.from_arrays(rows))
        series = np.append(self.series[is_kept], rows.series[is_stored])
        ticks = np.append(self.ticks[is_kept], rows.ticks[is_stored])
        all_stamps = _concatenate(self.stamps[is_kept], stamps[is_stored])
        order = np.lexsort((ticks, series))
        return Stamps(series[order], ticks[order], all_stamps[order])

    def within(self, history: Panel) -> "Stamps":
        """Return a copy with only the rows that the history still holds."""
        is_kept = history.rows(self.series, self.ticks)[1]
        return Stamps(self.series[is_kept], self.ticks[is_kept], self.stamps[is_kept])

    def on_calendar(self, schema: Schema, rows: Rows) -> pd.Index:
        """Return each row's stored stamp if it has one, and otherwise that of its calendar slot."""
        candidates = _concatenate(self.stamps, schema.stamps(*rows))
        stored_positions = self._row_labels.get_indexer(pd.MultiIndex.from_arrays(rows))
        slot_positions = len(self.ticks) + np.arange(len(stored_positions))
        return candidates[np.where(stored_positions < 0, slot_positions, stored_positions)]

    def in_log(self, rows: Rows) -> pd.Index:
        """Return each row's stamp in a log. A row with none, as from an array, gets the next's."""
        positions = np.empty(len(rows.ticks), np.int64)
        for series, wanted in by_series(rows.series):
            stored = self._rows_of(series)
            at_or_after = stored.start + self.ticks[stored].searchsorted(rows.ticks[wanted])
            positions[wanted] = at_or_after.clip(max=stored.stop - 1)
        return self.stamps[positions]

    def arrivals(self) -> list[Arrivals]:
        """Return the times at which each series of a log had a row."""
        times = as_numbers(self.stamps)
        return [
            Arrivals(series, 0, times[rows], int(times[rows][0]), int(times[rows][-1]) + 1)
            for series, rows in by_series(self.series)
        ]

    def place(self, history: Panel, series: ndarray, new: pd.DataFrame) -> Placement:
        """Insert a log's new rows among the known ones, in order of time.

        ``new`` is indexed by its stamps, and ``series`` gives the series of each of its rows. A row
        is identified by its stamp and its repeat number among the rows of that stamp, so a row that
        is sent again replaces itself. A further row of a known stamp is another event only in a log
        whose stamps often repeat.
        """
        ticks = np.empty(len(new), np.int64)
        written_rows = []
        tails = []
        for number, rows in by_series(series):
            ticks[rows], first_tick, tail = self._merge(history, number, new.iloc[rows])
            written_rows.append([np.full(len(tail), number), first_tick + np.arange(len(tail))])
            tails.append(tail)
        table = pd.concat(tails)
        return Placement(ticks, Rows(*np.hstack(written_rows)), table.to_numpy(), table.index)

    def _merge(
        self, history: Panel, series: int, new: pd.DataFrame
    ) -> tuple[ndarray, int, pd.DataFrame]:
        """Merge the sorted new rows of one series with its known rows.

        The tail of the merged series runs from the first new row to the end. Return the ticks of
        the new rows, the first tick of the tail, and the tail as a frame indexed by its stamps.
        """
        stored = self._rows_of(series)
        known_ticks = self.ticks[stored]
        known_stamps = self.stamps[stored]
        known_times = as_numbers(known_stamps)
        new_stamps = _in_zone_of(self.stamps, new.index)
        new_times = as_numbers(new_stamps)

        # Where stamps often repeat, new rows at the latest known stamp follow the known ones.
        extends_last_stamp = (
            self._repeats_are_events and len(known_times) > 0 and new_times[0] == known_times[-1]
        )
        n_before = known_times.searchsorted(new_times[0], "right" if extends_last_stamp else "left")

        repeats = _repeat_numbers(new_times)
        if not self._repeats_are_events:
            # A surplus row of a stamp corrects the last row of that stamp.
            n_up_to = known_times.searchsorted(new_times, "right")
            n_same_stamp = n_up_to - known_times.searchsorted(new_times)
            repeats = np.minimum(repeats, (n_same_stamp - 1).clip(0))
        new = new.set_axis(pd.MultiIndex.from_arrays([new_stamps, repeats]))
        tail = new.groupby(level=[0, 1]).last()

        if n_before == len(known_ticks):
            first_tick = history.stops[series] if series < history.n_series else 0
        else:
            # Rows from before the earliest known one were trimmed away, and get their ticks back.
            n_trimmed = (as_numbers(tail.index.get_level_values(0)) < known_times[0]).sum()
            first_tick = max(known_ticks[n_before] - n_trimmed, 0)
            later_labels = pd.MultiIndex.from_arrays(
                [known_stamps[n_before:], _repeat_numbers(known_times[n_before:])]
            )
            later_values = history.take(self.series[stored][n_before:], known_ticks[n_before:])[0]
            tail = tail.combine_first(pd.DataFrame(later_values, later_labels)).sort_index()
        return first_tick + tail.index.get_indexer(new.index), first_tick, tail.droplevel(1)

    @cached_property
    def _repeats_are_events(self) -> bool:
        """Say whether stamps repeat so often that a repeat is a new event, not a correction."""
        is_repeat = (np.diff(as_numbers(self.stamps)) == 0) & (np.diff(self.series) == 0)
        return bool(is_repeat.sum() > _FREQUENT_REPEAT_SHARE * len(is_repeat))

    def _rows_of(self, series: int) -> slice:
        return slice(*self.series.searchsorted([series, series + 1]))

    @property
    def _row_labels(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.series, self.ticks])


def as_numbers(stamps: pd.Index) -> ndarray:
    """Convert stamps to whole numbers in the same order. Times become microseconds."""
    stamps = stamps.as_unit("us") if hasattr(stamps, "as_unit") else stamps
    return np.asarray(getattr(stamps, "asi8", stamps), np.int64)


def _repeat_numbers(times: ndarray) -> ndarray:
    """Count, for each of the sorted times, the equal times that come before it."""
    return np.arange(len(times)) - times.searchsorted(times)


def _in_zone_of(known: pd.Index, stamps: pd.Index) -> pd.Index:
    """Convert stamps to the time zone of the known ones, if both have a zone."""
    have_zones = all(getattr(index, "tz", None) is not None for index in (known, stamps))
    return stamps.tz_convert(known.tz) if have_zones else stamps


def _concatenate(first: pd.Index, second: pd.Index) -> pd.Index:
    """Join two sets of stamps. An empty one is left out, so that it cannot change the type."""
    if not len(first):
        return second
    if not len(second):
        return first
    return first.append(_in_zone_of(first, second))
