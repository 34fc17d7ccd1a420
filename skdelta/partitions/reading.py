"""This module reads a part of a long table as ``split_table`` would read it within the whole.

``split_table`` takes the date format, the calendar and the last known date from all rows. So each
part is read together with the *calendar rows*: one row of the table for each of its dates. Those
that belong to other series are dropped again afterwards.

The *representative rows* are the calendar rows, and a row for each value of each covariate. They
show which series the sample needs in order to see every date and category.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.cleaning import as_flags, is_text
from skdelta.tables import split_table


@dataclass(frozen=True)
class TableOptions:
    """The arguments of ``split_table``, with each role's columns as a list."""

    keys: list[Hashable]
    times: list[Hashable]
    targets: list[Hashable]
    stock_outs: list[Hashable]  # This holds one column, or none.
    absent: Literal["missing", "zero"] | None
    date_format: str | None

    @property
    def columns(self) -> list[Hashable]:
        """Return the names of all the columns that are not covariates."""
        return [*self.keys, *self.times, *self.targets, *self.stock_outs]


def hash_rows(frame: pd.DataFrame) -> ndarray:
    """Hash each row to a uint64, which is the same in every process and is pseudo-random."""
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def keys_of(frame: pd.DataFrame) -> pd.MultiIndex:
    """Return the keys of each row of a ``y`` or an ``X``."""
    index = frame.index
    return pd.MultiIndex(index.levels[:-1], index.codes[:-1], verify_integrity=False)


def pick_representative_rows(
    rows: pd.DataFrame, options: TableOptions, n_values: int
) -> pd.DataFrame:
    """Keep the calendar rows, and a row for each of up to ``n_values`` values of each covariate.

    Among equal rows, that of the series with the lowest hash is kept. So picking from parts and
    then from their results gives the same series as picking from the whole, in any order.
    """
    rows = _in_hash_order(rows, options)
    is_kept = _is_calendar_row(rows, options)
    for name in rows.columns.drop(options.columns):
        first_occurrences = np.flatnonzero(~rows[name].duplicated())
        is_kept[first_occurrences[:n_values]] = True
    return rows[is_kept]


def pick_calendar_rows(rows: pd.DataFrame, options: TableOptions) -> pd.DataFrame:
    """Keep one row for each date: one with a known target, if there is any."""
    rows = _in_hash_order(rows, options)
    return rows[_is_calendar_row(rows, options)]


def split_part(
    rows: pd.DataFrame, calendar_rows: pd.DataFrame, options: TableOptions
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Split the rows of some whole series into ``y`` and ``X``, sorted by their keys."""
    part_keys = pd.MultiIndex.from_frame(rows[options.keys].drop_duplicates())
    is_borrowed = ~pd.MultiIndex.from_frame(calendar_rows[options.keys]).isin(part_keys)
    table = pd.concat([rows, calendar_rows.loc[is_borrowed, rows.columns]], ignore_index=True)
    # Joining undoes a categorical type whose categories differ, and codes would pass for amounts.
    table = table.astype(dict.fromkeys(rows.select_dtypes("category"), "category"))
    y, X = split_table(
        table.sort_values(options.keys, kind="stable"),
        time=options.times,
        target=options.targets,
        series=options.keys,
        absent=options.absent,
        stock_out=options.stock_outs[0] if options.stock_outs else None,
        date_format=options.date_format,
    )
    y = y[keys_of(y).isin(part_keys)]
    if X is not None:
        X = X[keys_of(X).isin(part_keys)]
    return y, X


def _in_hash_order(rows: pd.DataFrame, options: TableOptions) -> pd.DataFrame:
    """Sort the rows by the hash of their keys, and drop those that lack a key or a time."""
    rows = rows.dropna(subset=[*options.keys, *options.times])
    return rows.iloc[hash_rows(rows[options.keys]).argsort(kind="stable")]


def _is_calendar_row(rows: pd.DataFrame, options: TableOptions) -> ndarray:
    """Mark the first row of each date that has a known target, or else its first row of all."""
    known_first = np.argsort(~_has_known_target(rows, options), kind="stable")
    is_calendar_row = np.empty(len(rows), bool)
    is_calendar_row[known_first] = ~rows[options.times].iloc[known_first].duplicated()
    return is_calendar_row


def _has_known_target(rows: pd.DataFrame, options: TableOptions) -> ndarray:
    """Mark the rows that ``split_table`` counts as known: those with a number or a stock-out."""
    is_known = np.zeros(len(rows), bool)
    for _, target in rows[options.targets].items():
        has_number = target.notna()
        if is_text(target):
            has_number = has_number & target.astype(str).str.contains(r"\d")
        is_known |= has_number.to_numpy(bool)
    for name in options.stock_outs:
        is_known |= as_flags(rows[name])
    return is_known
