"""Some rows as a detector has read them, and the alerts among them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly import episodes
from skdelta.anomaly.monitor import Reading
from skdelta.frames.flat import flat_keys
from skdelta.frames.schema import Rows, Schema

_COLUMNS = ["column", "start", "end", "peak", "value", "expected", "score"]


@dataclass(frozen=True, eq=False)
class Scan:
    """In order of series and time."""

    schema: Schema
    index: pd.Index  # the user's own keys and stamps
    order: ndarray  # where each row was given
    rows: Rows
    values: ndarray  # (rows, D)
    reading: Reading

    def as_given(self, per_row: ndarray) -> ndarray:
        found = np.empty_like(per_row)
        found[self.order] = per_row
        return found

    def tracks(self) -> Iterator[tuple[int, int, ndarray]]:
        """Each series and column, and its rows."""
        series = self.rows.series
        for rows in np.split(np.arange(len(series)), np.flatnonzero(np.diff(series)) + 1):
            for column in range(self.values.shape[1]):
                yield int(series[rows[0]]), column, rows

    def episodes(self, threshold: float, min_steps: int) -> Iterator[tuple[int, ndarray]]:
        """The column of each, and its rows that are over the threshold."""
        for _, column, rows in self.tracks():
            scores, ticks = self.reading.scores[rows, column], self.rows.ticks[rows]
            for found in episodes.above(scores, ticks, threshold, min_steps):
                yield column, rows[found]

    def gaps(self, since: ndarray | None = None) -> Iterator[tuple[int, ndarray, ndarray, ndarray]]:
        """For each track: its column and rows, and the starts and lengths of its missing stretches.

        ``since`` (S, D) is the tick after each one's last value so far, if those rows count too.
        """
        for series, column, rows in self.tracks():
            ticks = self.rows.ticks[rows]
            is_continued = since is not None and series < len(since)
            first = min(since[series, column], ticks[0]) if is_continued else ticks[0]  # type: ignore[index]
            known = ticks[~np.isnan(self.values[rows, column])]
            yield column, rows, *episodes.gaps(known, first, ticks[-1] + 1)

    def alerts(self, threshold: float, min_steps: int) -> pd.DataFrame:
        stamps, reading, found = self.index.get_level_values(-1), self.reading, []
        for column, rows in self.episodes(threshold, min_steps):
            peak = rows[reading.scores[rows, column].argmax()]
            sizes = (x[peak, column] for x in (self.values, reading.expected, reading.scores))
            found.append((peak, column, *stamps[[rows[0], rows[-1], peak]], *sizes))
        return self._table(found)

    def gap_alerts(
        self, threshold: float, limits: ndarray, since: ndarray | None, has_calendar: bool
    ) -> pd.DataFrame:
        """For stretches of at least ``limits`` (S, D) missing steps. The longer, the higher."""
        stamps, found = self.index.get_level_values(-1), []
        for column, rows, starts, lengths in self.gaps(since):
            series = self.rows.series[rows[:1]].repeat(2)
            limit = (
                limits[series[0], column] if series[0] < len(limits) else limits[:, column].max()
            )
            for start, length in zip(
                starts[lengths >= limit], lengths[lengths >= limit], strict=True
            ):
                ticks = np.array([start, start + length - 1])
                near = rows[self.rows.ticks[rows].searchsorted(ticks).clip(max=len(rows) - 1)]
                first, last = self.schema.stamps(series, ticks) if has_calendar else stamps[near]
                sizes = np.nan, self.reading.expected[near[1], column], threshold + np.log1p(length)
                found.append((rows[0], column, first, last, last, *sizes))
        return self._table(found)

    def _table(self, found: list[tuple]) -> pd.DataFrame:
        """Each alert is one of its series' rows, its column's number, and the rest of its cells."""
        table, times = (
            pd.DataFrame(found, columns=["row", *_COLUMNS]),
            self.index.get_level_values(-1),
        )
        table = table.astype(
            {"row": int, "column": int}
            | dict.fromkeys(_COLUMNS[1:4], times.dtype)
            | dict.fromkeys(_COLUMNS[4:], float)
        )
        keys = flat_keys(self.index[table.pop("row").to_numpy()]).iloc[:, :-1]
        return pd.concat([keys, table.assign(column=self.schema.columns[table["column"]])], axis=1)
