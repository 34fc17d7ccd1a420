"""Rows of a log, whose stamps may repeat or keep to no calendar, placed so that each is read."""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.schema import Schema
from skdelta.frames.time_index import tidy_index

_MOST_REPEATED = 0.05  # of the rows
_LEAST_FILLED = 0.6  # of the calendar's slots


def in_time_order(log: pd.DataFrame, date_format: str | None) -> tuple[pd.DataFrame, ndarray]:
    """Sorted, with parsed stamps, and where each row was. Rows of one stamp keep their order."""
    labels = log.index.unique()
    tidy = tidy_index(pd.Series(np.arange(len(labels)), labels), "X", date_format)
    ranks = tidy.to_numpy().argsort()[labels.get_indexer(log.index)]
    order = ranks.argsort(kind="stable")
    return log.iloc[order].set_axis(tidy.index[ranks[order]]), order


def has_calendar(log: pd.DataFrame) -> bool:
    if (is_repeat := log.index.duplicated()).mean() > _MOST_REPEATED:
        return False
    try:
        rows = Schema.describe(log[~is_repeat], None, []).locate(log.index[~is_repeat], "X")
    except ValueError:
        return False
    spans = pd.Series(rows.ticks).groupby(rows.series).agg(np.ptp) + 1
    return bool(len(rows.ticks) >= _LEAST_FILLED * spans.sum())


def on_calendar(log: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Stamps that miss the calendar move to its nearest slot."""
    try:
        schema.locate(log.index.unique(), "X")
    except ValueError:
        return _stamped(log, schema.grid.stamps(schema.grid.nearest(_stamps(log))[0]))
    return log


def _stamps(log: pd.DataFrame) -> pd.Index:
    return log.index.get_level_values(-1)


def _stamped(log: pd.DataFrame, stamps: pd.Index) -> pd.DataFrame:
    keys = [log.index.get_level_values(i) for i in range(log.index.nlevels - 1)]
    index = pd.MultiIndex.from_arrays([*keys, stamps]) if keys else stamps
    return log.set_axis(index.set_names(log.index.names))
