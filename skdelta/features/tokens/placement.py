"""Lay the rows of a tokenizer's input on a time grid, so that differences follow the order of time.

The user's rows may be shuffled, skip steps, or belong to several series. They are copied into a
``Panel``, and the way back to the user's order is kept.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.time_index import tidy_index


@dataclass(frozen=True, eq=False)
class Placed:
    """A frame's values on a time grid, with NaN at the steps that the frame skips."""

    schema: Schema | None  # The grid. If the index tells no time it is None, and rows are steps.
    coordinates: Rows  # The series and the tick of each of the frame's rows, in the schema.
    panel: Panel  # The values, for those series alone that the frame has.
    series: ndarray  # The schema's number for each series of the panel.
    rows: ndarray  # The panel's row for each of the frame's rows.

    @classmethod
    def on_own_grid(cls, frame: pd.DataFrame, has_index: bool) -> "Placed":
        """Place a frame on the grid that its index shows, or else take its rows as steps."""
        if has_index:
            try:
                return cls.on(Schema.describe(tidy_index(frame, "X"), None, ()), frame)
            except (TypeError, ValueError):
                # The rows of a panel cannot be taken for the steps of one series.
                if frame.index.nlevels > 1:
                    raise
        return cls.on(None, frame)

    @classmethod
    def on(cls, schema: Schema | None, frame: pd.DataFrame, first_tick: int = 0) -> "Placed":
        """Place a frame on a schema's grid. With no schema, its rows follow from ``first_tick``."""
        steps = np.arange(len(frame))
        coordinates = Rows(np.zeros(len(frame), np.int64), first_tick + steps)
        if schema is None:
            panel = as_one_series(frame, first_tick)
            return cls(None, coordinates, panel, coordinates.series[:1], steps)

        # The index is sorted to be located, and the results go back to the frame's own order.
        order = tidy_index(pd.Series(steps, frame.index), "X")
        coordinates.series[order], coordinates.ticks[order] = schema.locate(order.index, "X")
        panel_series, series = pd.factorize(coordinates.series, sort=True)
        ticks_by_series = pd.Series(coordinates.ticks).groupby(panel_series)
        starts = ticks_by_series.min().to_numpy()
        stops = ticks_by_series.max().to_numpy() + 1
        schema.check_size(stops - starts, len(frame))

        panel = Panel.blank(starts, stops, frame.shape[1], 0)
        rows = panel.rows(panel_series, coordinates.ticks)[0]
        panel.values[rows] = frame.to_numpy()
        return cls(schema, coordinates, panel, series, rows)

    def align_starts(self, starts: pd.DataFrame) -> ndarray:
        """Lay a frame of start values out like the values (rows, D) of this panel of tokens."""
        placed = Placed.on(self.schema, starts)
        rows, is_inside = self.panel.rows(*placed.coordinates)
        has_value = starts.notna().any(axis=1).to_numpy()
        if (has_value & ~is_inside).any() or (placed.series < 0).any():
            raise ValueError("The tokens cannot be anchored: they lack rows of the start values.")
        values = np.full_like(self.panel.values, np.nan)
        values[rows[is_inside]] = starts.to_numpy()[is_inside]
        return values


def as_one_series(frame: pd.DataFrame, first_tick: int = 0) -> Panel:
    """Take a frame's rows as consecutive steps of one series, whatever its index says."""
    values = frame.to_numpy()
    starts = np.array([first_tick])
    return Panel(values, values[:, :0], starts, starts + len(values))
