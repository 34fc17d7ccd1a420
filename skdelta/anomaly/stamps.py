"""The user's own stamps of known rows, by which a later call names them and finds them again."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.monitor import by_series
from skdelta.anomaly.silences import Track
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema

_OFTEN = 0.05  # share of a log's rows that repeat a stamp, above which a repeat is a new event


class Placement(NamedTuple):
    """Where a log's new rows belong, and all that must be written to put them there."""

    ticks: ndarray  # of the new rows
    written: Rows  # those, and the known rows that follow them, which move on
    values: ndarray
    stamps: pd.Index


@dataclass(frozen=True, eq=False)
class Stamps:
    """Sorted by series and tick. On a calendar, only the rows that miss their slot are listed."""

    series: ndarray
    ticks: ndarray
    stamps: pd.Index

    @classmethod
    def none(cls) -> "Stamps":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), pd.Index([], np.int64))

    def including(self, rows: Rows, stamps: pd.Index, is_listed: ndarray) -> "Stamps":
        """With these rows' stamps in place of any that they had; they must not repeat."""
        stays = ~self._labels.isin(pd.MultiIndex.from_arrays(rows))
        series = np.append(self.series[stays], rows.series[is_listed])
        ticks = np.append(self.ticks[stays], rows.ticks[is_listed])
        order = np.lexsort((ticks, series))
        return Stamps(
            series[order], ticks[order], _join(self.stamps[stays], stamps[is_listed])[order]
        )

    def within(self, history: Panel) -> "Stamps":
        is_kept = history.rows(self.series, self.ticks)[1]
        return Stamps(self.series[is_kept], self.ticks[is_kept], self.stamps[is_kept])

    def on_calendar(self, schema: Schema, rows: Rows) -> pd.Index:
        """Each row's own stamp if it is listed, and otherwise its slot's."""
        places = self._labels.get_indexer(pd.MultiIndex.from_arrays(rows))
        places = np.where(places < 0, len(self.ticks) + np.arange(len(places)), places)
        return _join(self.stamps, schema.stamps(*rows))[places]

    def in_log(self, rows: Rows) -> pd.Index:
        """Each row's stamp. A row that has none, as from an array, gets the next one's."""
        places = np.empty(len(rows.ticks), np.int64)
        for number, wanted in by_series(rows.series):
            own = self._of(number)
            later = own.start + self.ticks[own].searchsorted(rows.ticks[wanted])
            places[wanted] = later.clip(max=own.stop - 1)
        return self.stamps[places]

    def tracks(self) -> list[Track]:
        """When each series of a log sent a row."""
        times = as_numbers(self.stamps)
        return [
            Track(number, 0, times[own], int(times[own][0]), int(times[own][-1]) + 1)
            for number, own in by_series(self.series)
        ]

    def place(self, history: Panel, series: ndarray, new: pd.DataFrame) -> Placement:
        """Count a log's new rows in among the known ones, in order of time.

        ``new`` is indexed by its stamps. A row is known by its stamp and by its turn among the rows
        of that stamp, so one that is sent again replaces itself. Only in a log whose stamps often
        repeat is a further row of a stamp another event.
        """
        ticks, written, merged = np.empty(len(new), np.int64), [], []
        for number, rows in by_series(series):
            ticks[rows], first_tick, tail = self._merge(history, number, new.iloc[rows])
            written.append([np.full(len(tail), number), first_tick + np.arange(len(tail))])
            merged.append(tail)
        table = pd.concat(merged)
        return Placement(ticks, Rows(*np.hstack(written)), table.to_numpy(), table.index)

    def _merge(
        self, history: Panel, series: int, new: pd.DataFrame
    ) -> tuple[ndarray, int, pd.DataFrame]:
        """The new rows' ticks; and the series from the first of them on, with its first tick."""
        own, new = self._of(series), new.set_axis(_in_zone_of(self.stamps, new.index))
        ticks, stamps = self.ticks[own], self.stamps[own]
        times, new_times = as_numbers(stamps), as_numbers(new.index)
        goes_on = self._repeat_often and len(times) and new_times[0] == times[-1]
        n_before = times.searchsorted(new_times[0], "right" if goes_on else "left")

        turns = _turns(new_times)
        if not self._repeat_often:
            n_known = times.searchsorted(new_times, "right") - times.searchsorted(new_times)
            turns = np.minimum(turns, (n_known - 1).clip(0))
        new = new.set_axis(pd.MultiIndex.from_arrays([new.index, turns]))
        tail = new.groupby(level=[0, 1]).last()
        if n_before == len(ticks):
            first = history.stops[series] if series < history.n_series else 0
        else:
            # Rows from before the earliest known one were forgotten, and get their ticks back.
            n_forgotten = (as_numbers(tail.index.get_level_values(0)) < times[0]).sum()
            first = max(ticks[n_before] - n_forgotten, 0)
            labels = pd.MultiIndex.from_arrays([stamps[n_before:], _turns(times[n_before:])])
            later = history.take(self.series[own][n_before:], ticks[n_before:])[0]
            tail = tail.combine_first(pd.DataFrame(later, labels)).sort_index()
        return first + tail.index.get_indexer(new.index), first, tail.droplevel(1)

    @cached_property
    def _repeat_often(self) -> bool:
        is_repeat = (np.diff(as_numbers(self.stamps)) == 0) & (np.diff(self.series) == 0)
        return bool(is_repeat.sum() > _OFTEN * len(is_repeat))

    def _of(self, series: int) -> slice:
        return slice(*self.series.searchsorted([series, series + 1]))

    @property
    def _labels(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.series, self.ticks])


def as_numbers(stamps: pd.Index) -> ndarray:
    """Whole numbers in the stamps' order: microseconds, if they are times."""
    stamps = stamps.as_unit("us") if hasattr(stamps, "as_unit") else stamps
    return np.asarray(getattr(stamps, "asi8", stamps), np.int64)


def _turns(times: ndarray) -> ndarray:
    """For sorted times: how many rows of the same time precede each."""
    return np.arange(len(times)) - times.searchsorted(times)


def _in_zone_of(known: pd.Index, stamps: pd.Index) -> pd.Index:
    have_zones = all(getattr(x, "tz", None) is not None for x in (known, stamps))
    return stamps.tz_convert(known.tz) if have_zones else stamps


def _join(first: pd.Index, second: pd.Index) -> pd.Index:
    if not len(first) or not len(second):
        return max(second, first, key=len)
    return first.append(_in_zone_of(first, second))
