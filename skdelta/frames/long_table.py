"""Reading a long table's columns, and finding the rows that it lacks."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype

from skdelta.frames import text_dates
from skdelta.frames.grid import Grid
from skdelta.frames.inference import Stamps, infer_grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema, series_and_keys

_ROWS_SEARCHED = 20  # for a header under a title
_FEWEST_JITTERED = 12  # stamps, to show a calendar that they miss a little


def as_pandas(table: Any) -> pd.DataFrame:
    if type(table).__module__.startswith("polars"):
        table = table.lazy().collect()
        try:
            return table.to_pandas()
        except ImportError:  # which takes pyarrow
            return pd.DataFrame({name: table[name].to_list() for name in table.columns})
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The table must be a pandas or polars DataFrame; got {type(table)}.")
    named = [x for x in table.index.names if x is not None and x not in table.columns]
    return table.reset_index(named) if named else table


def find_columns(table: pd.DataFrame, *asked: Any) -> tuple[pd.DataFrame, list[list[Hashable]]]:
    """Each of the ``asked`` as a list. A header that differs in case or spaces is renamed."""
    lists = [[] if x is None else list(x) if isinstance(x, list | tuple) else [x] for x in asked]
    names = [name for some in lists for name in some]
    if len(set(names)) < len(names):
        raise ValueError(f"A column has two roles among {names}. Name each once.")
    for name in (x for x in names if x not in table.columns):
        alike = [x for x in table.columns if _plain(x) == _plain(name)]
        if len(alike) != 1:
            raise ValueError(f"The table has no column {name!r}. {_why_absent(table, name)}")
        table = table.rename(columns={alike[0]: name})
    return table, lists


def with_dates(table: pd.DataFrame, times: list[Hashable], date_format: str) -> pd.DataFrame:
    """With the time column read in a ``strftime`` format."""
    if len(times) != 1:
        raise ValueError(f"date_format is for one time column, but time names {times}.")
    column = table[times[0]]
    if column.dtype.kind == "M" or infer_dtype(column) in ("date", "datetime", "period"):
        return table
    text = column.convert_dtypes().astype("string").str.strip().replace("", pd.NA)
    dates = pd.Series(text_dates.parse(pd.Index(text), date_format), text.index)
    if dates.dt.tz is not None:  # so that summer's tables and winter's are in one zone
        dates = dates.dt.tz_convert("UTC")
    if (is_unread := dates.isna() & text.notna()).any():
        raise ValueError(
            f"Column {times[0]!r} of the table has {text[is_unread].iloc[0]!r}, which is no date "
            f"in date_format={date_format!r}. Correct the format or that row, or drop the row if "
            "it is a total."
        )
    table = table.copy(deep=False)
    table[times[0]] = dates
    return table


def lay_on_grid(index: pd.Index) -> tuple[pd.Index, ndarray]:
    """For a tidy index: every time from each series' first to the last of all, and its own rows."""
    series, keys = series_and_keys(index)
    codes, stamps = pd.factorize(index.get_level_values(-1), sort=True)
    if len(stamps) == 1:
        return index, np.arange(len(index))
    grid = _grid_of(stamps.rename(index.names[-1]))  # a name may say that numbers are dates
    schema = Schema(keys, tuple(index.names), pd.Index([]), grid, ())
    ticks = schema.grid.ticks(stamps)[codes]
    starts = ticks[np.flatnonzero(np.diff(series, prepend=-1))]
    schema.check_size(ticks.max() + 1 - starts, 10 * len(index))
    full = Panel.blank(starts, np.full_like(starts, ticks.max() + 1), 0, 0)
    return schema.index(*full.coordinates()), full.rows(series, ticks)[0]


def _grid_of(stamps: pd.Index) -> Grid:
    """Sales may be so rare that no calendar is full, and then their finest step serves."""
    as_one = Stamps(stamps, np.arange(len(stamps)), np.zeros(len(stamps), np.int64))
    try:
        grid = infer_grid(as_one)[0]
        misses = np.abs(grid.nearest(stamps)[1])
        # A few stray times lie near some grid by chance.
        if misses.max() <= grid.slack * (len(stamps) >= _FEWEST_JITTERED):
            return grid
    except ValueError:
        if (finest := _finest_step(stamps)) is None:
            raise
        return Grid(as_one.origin, finest)
    return grid if (finest := _finest_step(stamps)) is None else Grid(as_one.origin, finest)


def _finest_step(stamps: pd.Index) -> Any:
    """A step that holds all these stamps, unless they are the exact times of transactions."""
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.freq.n
    if not isinstance(stamps, pd.DatetimeIndex):
        return None
    if stamps.is_normalized:
        return pd.offsets.Day()
    minutes = np.asarray((stamps - stamps[0]) / pd.Timedelta(minutes=1))
    return next(
        (pd.offsets.Minute(n) for n in (60, 30, 15, 10, 5) if not (minutes % n).any()), None
    )


def _plain(name: Hashable) -> str:
    return str(name).strip("\ufeff\"' \t\xa0").casefold()


def _why_absent(table: pd.DataFrame, name: Hashable) -> str:
    for sign in ";\t|,":
        if any(_plain(name) in map(_plain, str(x).split(sign)) for x in table.columns):
            return f"Its header was not split: pass sep={sign!r} to read_csv."
    for _, row in table.head(_ROWS_SEARCHED).reset_index().iterrows():
        if _plain(name) in map(_plain, row):
            return "A title stands above its header: pass skiprows= to read_csv."
    return f"Its columns are {list(table.columns)}."
