"""This module has the passes that ``forecast_partitions`` makes over a whole Dask table.

The first three run at once, and each brings a small result to the calling process: the
representative rows, the catalogue of series, and the sample. The fourth is lazy. It is a shuffle
that moves every row to the partition that its series was given.

Dask is an optional dependency, so the module is passed in as the argument ``dask``.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.covariates import MAX_CATEGORIES
from skdelta.partitions.catalogue import Catalogue
from skdelta.partitions.reading import TableOptions, hash_rows, pick_representative_rows

_PARTITION = "__partition"  # This temporary column says where each row is to go.
_FAN_IN = 8  # Each task of a tree reduction joins this many results.


def find_representative_rows(dask: Any, table: Any, options: TableOptions) -> pd.DataFrame:
    """Collect a row for each date and for each covariate value, by a tree reduction."""
    pick = partial(pick_representative_rows, options=options, n_values=MAX_CATEGORIES + 1)
    concat = dask.delayed(dask.dataframe.dispatch.concat)  # This joins the categories too.
    parts = [dask.delayed(pick)(part) for part in table.to_delayed()]
    while len(parts) > 1:
        batches = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(pick)(concat(batch)) for batch in batches]
    return parts[0].compute()


def list_series(
    dask: Any, table: Any, calendar_rows: pd.DataFrame, options: TableOptions, by: list[Hashable]
) -> Catalogue:
    """Build the table's catalogue, by shuffling the columns that it needs into whole series."""
    if calendar_rows.empty:
        raise ValueError("The table is empty; it needs at least 1 row.")
    columns = list(dict.fromkeys([*options.columns, *by]))
    whole_series = table[columns].shuffle(options.keys)
    list_part = partial(Catalogue.of_part, calendar_rows=calendar_rows, options=options, by=by)
    # As one delayed object, the calendar rows are stored once and not in every task.
    delayed_list_part = dask.delayed(list_part, traverse=False)
    parts = dask.compute(*map(delayed_list_part, whole_series.to_delayed()))
    return Catalogue.joined([part for part in parts if part is not None])


def fetch_series(table: Any, keys: list[Hashable], hashes: ndarray) -> pd.DataFrame:
    """Collect all the rows of the series whose keys have these hashes."""
    return table.map_partitions(_rows_of_series, keys, hashes, meta=table._meta).compute()


def _rows_of_series(rows: pd.DataFrame, keys: list[Hashable], hashes: ndarray) -> pd.DataFrame:
    return rows[np.isin(hash_rows(rows[keys]), hashes)]


def repartition(
    dask: Any, table: Any, keys: list[Hashable], catalogue: Catalogue, partitions: ndarray
) -> Any:
    """Lazily move every row to its series' partition. ``partitions`` (S,) follows the catalogue."""
    routes = dask.delayed((catalogue.hashes, partitions), traverse=False)
    meta = table._meta.assign(**{_PARTITION: 0})
    routed = table.map_partitions(_with_partition, keys, routes, meta=meta)
    n_partitions = partitions.max() + 1
    return routed.set_index(_PARTITION, divisions=list(range(n_partitions + 1)))


def _with_partition(
    rows: pd.DataFrame, keys: list[Hashable], routes: tuple[ndarray, ndarray]
) -> pd.DataFrame:
    """Add a column with each row's partition, from the series' sorted hashes and partitions."""
    hashes, partitions = routes
    positions = hashes.searchsorted(hash_rows(rows[keys]))
    # A blank row is in no series, so its position may lie past the end. Any partition will do.
    return rows.assign(**{_PARTITION: partitions.take(positions, mode="clip")})
