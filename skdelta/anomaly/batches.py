"""Put the rows of one call to a detector in order, and remember where each came from."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames import logs
from skdelta.frames.index_codes import series_codes
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema


class Batch(NamedTuple):
    """The rows of one call, sorted by series and time. Rows of one stamp keep their order."""

    index: pd.Index  # The user's own keys and stamps.
    # (rows,) Each row's position in the user's data, or -1 for the zero of an absent row.
    positions: ndarray
    rows: Rows  # Each row's series and tick.
    values: ndarray  # (rows, D) Each row's values.
    has_stamps: bool  # This is false if the user passed an array.

    def with_absent_zeros(self, schema: Schema, history: Panel, is_filled: ndarray) -> "Batch":
        """Add the zeros that an export leaves out, up to the latest row, for each known series.

        ``is_filled`` (rows,) marks the zeros that ``split_table`` has put in. They are not real
        observations, so any value that the history has for those rows is kept instead.
        """
        known = known_values(history, self.rows)
        values = np.where(is_filled[:, None] & ~np.isnan(known), known, self.values)

        stops = np.maximum(history.stops, self.rows.ticks.max() + 1)
        schema.check_size(stops - history.stops, len(values))
        expected = Rows(*Panel.blank(history.stops, stops, 0, 0).coordinates())
        is_absent = ~pd.MultiIndex.from_arrays(expected).isin(pd.MultiIndex.from_arrays(self.rows))
        n_absent = is_absent.sum()
        if not n_absent:
            return self._replace(values=values)

        absent = Rows(expected.series[is_absent], expected.ticks[is_absent])
        series, ticks = np.hstack([self.rows, absent])
        by_time = np.lexsort((ticks, series))
        return self._replace(
            index=self.index.append(schema.index(*absent))[by_time],
            positions=np.append(self.positions, np.full(n_absent, -1))[by_time],
            rows=Rows(series[by_time], ticks[by_time]),
            values=np.pad(values, ((0, n_absent), (0, 0)))[by_time],
        )


def known_values(history: Panel, rows: Rows) -> ndarray:
    """Look up values (rows, D) in the history, with NaN where it lacks the row or the series."""
    values = np.full((len(rows.ticks), history.values.shape[1]), np.nan)
    is_known = rows.series < history.n_series
    values[is_known] = history.take(rows.series[is_known], rows.ticks[is_known])[0]
    return values


def in_time_order(frame: pd.DataFrame, date_format: str | None) -> tuple[pd.DataFrame, ndarray]:
    """Sort a frame by series and time. Return it, and each row's position before the sort."""
    # ``logs.in_time_order`` takes dates that are out of order as a sign that they were misread.
    # Rows that come after the fit may be in any order, so their dates are sorted beforehand.
    stamps = frame.index.get_level_values(-1)
    has_dates = stamps.dtype.kind == "M"
    by_time = stamps.argsort(kind="stable") if has_dates else np.arange(len(frame))
    sorted_frame, order = logs.in_time_order(frame.iloc[by_time], date_format)
    return sorted_frame, by_time[order]


def with_row_numbers(log: pd.DataFrame) -> pd.DataFrame:
    """Replace the stamps of a sorted log with 0, 1, 2 and so on, within each series."""
    numbers = pd.Index(log.groupby(series_codes(log.index)).cumcount().to_numpy())
    keys = [log.index.get_level_values(level) for level in range(log.index.nlevels - 1)]
    index = pd.MultiIndex.from_arrays([*keys, numbers]) if keys else numbers
    return log.set_axis(index.set_names(log.index.names))
