"""This module orders the rows of an event log, for the anomaly detector.

Unlike a forecaster's data, a log may repeat a stamp or keep to no calendar, and yet every row must
get a score. So a log is sorted without refusing duplicates. If it is regular enough it is put on a
grid, and otherwise the detector just counts its rows.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.schema import Schema
from skdelta.frames.time_index import tidy_index

_MAX_REPEATED_SHARE = 0.05  # A log has a calendar if at most this share of its rows are repeats.
_MIN_FILL = 0.6  # Its rows must also fill this share of the calendar's slots.


def in_time_order(log: pd.DataFrame, date_format: str | None) -> tuple[pd.DataFrame, ndarray]:
    """Parse the stamps of a log and sort it. Rows with the same stamp keep their order.

    Returns the sorted log, and the position that each of its rows had in the original.
    """
    # tidy_index refuses duplicates, so it sorts the distinct labels, and the rows follow those.
    labels = log.index.unique()
    sorted_labels = tidy_index(pd.Series(np.arange(len(labels)), labels), "X", date_format)
    label_ranks = sorted_labels.to_numpy().argsort()
    row_ranks = label_ranks[labels.get_indexer(log.index)]
    order = row_ranks.argsort(kind="stable")
    return log.iloc[order].set_axis(sorted_labels.index[row_ranks[order]]), order


def has_calendar(log: pd.DataFrame) -> bool:
    """Return whether a sorted log has few repeated stamps, and fills most slots of some grid."""
    is_repeat = log.index.duplicated()
    if is_repeat.mean() > _MAX_REPEATED_SHARE:
        return False
    distinct_rows = log[~is_repeat]
    try:
        rows = Schema.describe(distinct_rows, None, []).locate(distinct_rows.index, "X")
    except ValueError:
        return False
    n_slots = pd.Series(rows.ticks).groupby(rows.series).agg(np.ptp) + 1
    return bool(len(rows.ticks) >= _MIN_FILL * n_slots.sum())


def on_calendar(log: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Return the log as it is if it fits the grid, or else with each stamp at its nearest slot."""
    try:
        schema.locate(log.index.unique(), "X")
    except ValueError:
        ticks = schema.grid.nearest(log.index.get_level_values(-1))[0]
        return _with_stamps(log, schema.grid.stamps(ticks))
    return log


def _with_stamps(log: pd.DataFrame, stamps: pd.Index) -> pd.DataFrame:
    keys = [log.index.get_level_values(level) for level in range(log.index.nlevels - 1)]
    index = pd.MultiIndex.from_arrays([*keys, stamps]) if keys else stamps
    return log.set_axis(index.set_names(log.index.names))
