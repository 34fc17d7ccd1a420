"""Read a part of a long table as ``split_table`` would read it within the whole.

``split_table`` takes the date format, the calendar and the last known date from all rows. So each
part is read together with the calendar rows: one row of the table for each of its dates.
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
    stock_outs: list[Hashable]  # one column, or none
    absent: Literal["missing", "zero"] | None
    date_format: str | None

    @property
    def columns(self) -> list[Hashable]:
        """All but the covariates."""
        return [*self.keys, *self.times, *self.targets, *self.stock_outs]


def hash_rows(frame: pd.DataFrame) -> ndarray:
    """Number each row by its values, alike in every process and in an order that looks random."""
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def keys_of(frame: pd.DataFrame) -> pd.MultiIndex:
    """Give the keys of each row of a ``y`` or an ``X``."""
    index = frame.index
    return pd.MultiIndex(index.levels[:-1], index.codes[:-1], verify_integrity=False)


def pick_telling_rows(rows: pd.DataFrame, options: TableOptions, n_values: int) -> pd.DataFrame:
    """Keep the calendar rows, and a row for each of up to ``n_values`` values of each covariate.

    Among equal rows, that of the series with the lowest hash is kept. So picking from parts and
    then from their results gives the same series as picking from the whole, in any order.
    """
    rows = _in_hash_order(rows, options)
    is_kept = _is_calendar_row(rows, options)
    for name in rows.columns.drop(options.columns):
        is_kept[np.flatnonzero(~rows[name].duplicated())[:n_values]] = True
    return rows[is_kept]


def pick_calendar_rows(rows: pd.DataFrame, options: TableOptions) -> pd.DataFrame:
    """Keep one row for each date: one with a known target, if there is any."""
    rows = _in_hash_order(rows, options)
    return rows[_is_calendar_row(rows, options)]


def split_part(
    rows: pd.DataFrame, calendar_rows: pd.DataFrame, options: TableOptions
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Give the ``y`` and ``X`` of some whole series, in the order of their keys."""
    own_keys = pd.MultiIndex.from_frame(rows[options.keys].drop_duplicates())
    is_borrowed = ~pd.MultiIndex.from_frame(calendar_rows[options.keys]).isin(own_keys)
    table = pd.concat([rows, calendar_rows.loc[is_borrowed, rows.columns]], ignore_index=True)
    # Joining undoes a categorical type whose categories differ, and codes would pass for amounts.
    table = table.astype(dict.fromkeys(rows.select_dtypes("category"), "category"))
    y, X = split_table(
        table.sort_values(options.keys, kind="stable"),
        time=options.times,
        target=options.targets,
        series=options.keys,
        absent=options.absent,
        stock_out=next(iter(options.stock_outs), None),
        date_format=options.date_format,
    )
    return y[keys_of(y).isin(own_keys)], None if X is None else X[keys_of(X).isin(own_keys)]


def _in_hash_order(rows: pd.DataFrame, options: TableOptions) -> pd.DataFrame:
    rows = rows.dropna(subset=[*options.keys, *options.times])
    return rows.iloc[hash_rows(rows[options.keys]).argsort(kind="stable")]


def _is_calendar_row(rows: pd.DataFrame, options: TableOptions) -> ndarray:
    is_known = np.zeros(len(rows), bool)
    for _, target in rows[options.targets].items():
        has_number = target.astype(str).str.contains(r"\d") if is_text(target) else True
        is_known |= (target.notna() & has_number).to_numpy(bool)
    for name in options.stock_outs:
        is_known |= as_flags(rows[name])
    known_first = np.argsort(~is_known, kind="stable")
    is_calendar_row = np.empty(len(rows), bool)
    is_calendar_row[known_first] = ~rows[options.times].iloc[known_first].duplicated()
    return is_calendar_row
