"""The rows of one call to a detector, put in order."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames import logs
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.time_index import series_codes


class Batch(NamedTuple):
    """Sorted by series and time. Rows of one stamp keep their order."""

    index: pd.Index  # the user's own keys and stamps
    order: ndarray  # where each row was given; -1 for a zero that stands for an absent row
    rows: Rows
    values: ndarray  # (rows, D)
    has_stamps: bool  # an array has none

    def with_absent_zeros(self, schema: Schema, history: Panel, is_filled: ndarray) -> "Batch":
        """For an export that leaves out its zeros: each known series goes on to the latest row.

        ``is_filled`` marks the zeros that ``split_table`` put in, which give way to known values.
        """
        known = known_values(history, self.rows)
        values = np.where(is_filled[:, None] & ~np.isnan(known), known, self.values)
        stops = np.maximum(history.stops, self.rows.ticks.max() + 1)
        schema.check_size(stops - history.stops, len(values))
        series, ticks = Panel.blank(history.stops, stops, 0, 0).coordinates()
        is_absent = ~pd.MultiIndex.from_arrays([series, ticks]).isin(
            pd.MultiIndex.from_arrays(self.rows)
        )
        absent, n_absent = Rows(series[is_absent], ticks[is_absent]), is_absent.sum()
        if not n_absent:
            return self._replace(values=values)
        series, ticks = np.hstack([self.rows, absent])
        by_time = np.lexsort((ticks, series))
        return self._replace(
            index=self.index.append(schema.index(*absent))[by_time],
            order=np.append(self.order, np.full(n_absent, -1))[by_time],
            rows=Rows(series[by_time], ticks[by_time]),
            values=np.pad(values, ((0, n_absent), (0, 0)))[by_time],
        )


def known_values(history: Panel, rows: Rows) -> ndarray:
    """(rows, D), with NaN where the history has no such row or no such series."""
    values = np.full((len(rows.ticks), history.values.shape[1]), np.nan)
    is_known = rows.series < history.n_series
    values[is_known] = history.take(rows.series[is_known], rows.ticks[is_known])[0]
    return values


def in_time_order(log: pd.DataFrame, date_format: str | None) -> tuple[pd.DataFrame, ndarray]:
    """Later rows may come in any order, so theirs is no sign that the dates were misread."""
    stamps = log.index.get_level_values(-1)
    by_time = stamps.argsort(kind="stable") if stamps.dtype.kind == "M" else np.arange(len(log))
    frame, order = logs.in_time_order(log.iloc[by_time], date_format)
    return frame, by_time[order]


def counted(log: pd.DataFrame) -> pd.DataFrame:
    """With a count of each series' rows in place of their stamps."""
    counts = pd.Index(log.groupby(series_codes(log.index)).cumcount().to_numpy())
    keys = [log.index.get_level_values(i) for i in range(log.index.nlevels - 1)]
    index = pd.MultiIndex.from_arrays([*keys, counts]) if keys else counts
    return log.set_axis(index.set_names(log.index.names))
