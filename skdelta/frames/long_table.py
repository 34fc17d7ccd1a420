"""This module finds the columns of a long table, and the rows that it lacks, for ``split_table``.

A long table has a row for each series and time, with the keys and the time in ordinary columns.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype

from skdelta.frames import text_dates
from skdelta.frames.grid import Grid
from skdelta.frames.index_codes import first_rows, series_and_keys
from skdelta.frames.inference import infer_grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.stamps import Stamps

_HEADER_SEARCH_ROWS = 20  # This many rows are searched for a header that lies under a title.
_MIN_JITTERED_STAMPS = 12  # It takes this many stamps to show a grid that they miss by a little.


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert a pandas or polars table to pandas, with any named index levels as columns."""
    if type(table).__module__.startswith("polars"):
        table = table.lazy().collect()
        try:
            return table.to_pandas()
        except ImportError:  # to_pandas needs pyarrow, which may not be installed.
            return pd.DataFrame({name: table[name].to_list() for name in table.columns})
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The table must be a pandas or polars DataFrame; got {type(table)}.")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(levels) if levels else table


def find_columns(table: pd.DataFrame, *roles: Any) -> tuple[pd.DataFrame, list[list[Hashable]]]:
    """Check that the table has the columns of each role, which is None, a name or several names.

    Returns the table, and each role as a list. A column whose header differs from the requested
    name only in case, quotes or outer spaces is renamed to it.
    """
    role_lists = [_as_list(role) for role in roles]
    names = [name for role in role_lists for name in role]
    if len(set(names)) < len(names):
        raise ValueError(f"A column has two roles among {names}. Name each once.")
    for name in names:
        if name in table.columns:
            continue
        matches = [header for header in table.columns if _normalised(header) == _normalised(name)]
        if len(matches) != 1:
            raise ValueError(f"The table has no column {name!r}. {_why_absent(table, name)}")
        table = table.rename(columns={matches[0]: name})
    return table, role_lists


def _as_list(role: Any) -> list[Hashable]:
    if role is None:
        return []
    return list(role) if isinstance(role, list | tuple) else [role]


def _normalised(name: Hashable) -> str:
    """Return a header in lower case, without a byte order mark, quotes or outer spaces."""
    return str(name).strip("\ufeff\"' \t\xa0").casefold()


def _why_absent(table: pd.DataFrame, name: Hashable) -> str:
    """Return a sentence on why the table may lack this column, or else one that lists them all."""
    wanted = _normalised(name)
    for separator in ";\t|,":
        for header in table.columns:
            if wanted in map(_normalised, str(header).split(separator)):
                return f"Its header was not split: pass sep={separator!r} to read_csv."
    for _, row in table.head(_HEADER_SEARCH_ROWS).reset_index().iterrows():
        if wanted in map(_normalised, row):
            return "A title stands above its header: pass skiprows= to read_csv."
    return f"Its columns are {list(table.columns)}."


def with_dates(table: pd.DataFrame, times: list[Hashable], date_format: str) -> pd.DataFrame:
    """Return the table with its one time column parsed in a ``strftime`` format."""
    if len(times) != 1:
        raise ValueError(f"date_format is for one time column, but time names {times}.")
    name = times[0]
    column = table[name]
    if column.dtype.kind == "M" or infer_dtype(column) in ("date", "datetime", "period"):
        return table
    # convert_dtypes turns 20240301.0 into an integer, so that its text has no decimal point.
    text = column.convert_dtypes().astype("string").str.strip().replace("", pd.NA)
    dates = pd.Series(text_dates.parse(pd.Index(text), date_format), text.index)
    if dates.dt.tz is not None:  # In UTC, summer's tables and winter's are in one zone.
        dates = dates.dt.tz_convert("UTC")
    is_unread = dates.isna() & text.notna()
    if is_unread.any():
        raise ValueError(
            f"Column {name!r} of the table has {text[is_unread].iloc[0]!r}, which is no date "
            f"in date_format={date_format!r}. Correct the format or that row, or drop the row if "
            "it is a total."
        )
    table = table.copy(deep=False)
    table[name] = dates
    return table


def complete_index(index: pd.Index) -> tuple[pd.Index, ndarray]:
    """Add to a tidy index every time from each series' first to the last of all the series.

    Returns the complete index, and the position in it of each of the original rows.
    """
    series, keys = series_and_keys(index)
    codes, stamps = pd.factorize(index.get_level_values(-1), sort=True)
    if len(stamps) == 1:
        return index, np.arange(len(index))
    grid = _grid_of_sales(stamps.rename(index.names[-1]))  # A name may say that numbers are dates.
    schema = Schema(keys, tuple(index.names), pd.Index([]), grid, ())
    ticks = grid.ticks(stamps)[codes]
    starts = ticks[first_rows(series)]
    stops = np.full_like(starts, ticks.max() + 1)
    # An export may lack most of its rows, so it is allowed ten times the usual gaps.
    schema.check_size(stops - starts, 10 * len(index))
    complete = Panel.blank(starts, stops, 0, 0)
    return schema.index(*complete.coordinates()), complete.rows(series, ticks)[0]


def _grid_of_sales(stamps: pd.Index) -> Grid:
    """Infer the grid of the sorted, distinct stamps of all the series together.

    Sales may be so rare that they fill no calendar. A round step that holds them all then serves.
    """
    as_one_series = Stamps.of_one_series(stamps)
    try:
        grid = infer_grid(as_one_series)[0]
        largest_miss = np.abs(grid.nearest(stamps)[1]).max()
    except ValueError:
        round_step = _round_step(stamps)
        if round_step is None:
            raise
        return Grid(as_one_series.origin, round_step)

    # A few stray times lie near some grid by chance, so they must fit it exactly.
    allowed_miss = grid.slack if len(stamps) >= _MIN_JITTERED_STAMPS else 0.0
    if largest_miss <= allowed_miss:
        return grid
    round_step = _round_step(stamps)
    return grid if round_step is None else Grid(as_one_series.origin, round_step)


def _round_step(stamps: pd.Index) -> Any:
    """Return a round step that holds all the stamps, or None, as for the times of transactions."""
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.freq.n
    if not isinstance(stamps, pd.DatetimeIndex):
        return None
    if stamps.is_normalized:
        return pd.offsets.Day()
    minutes = np.asarray((stamps - stamps[0]) / pd.Timedelta(minutes=1))
    for n_minutes in (60, 30, 15, 10, 5):
        if not (minutes % n_minutes).any():
            return pd.offsets.Minute(n_minutes)
    return None
