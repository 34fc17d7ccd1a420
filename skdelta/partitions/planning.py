"""``forecast_partitions``: survey a Dask table, fit a sample of it, and share out the rest."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.plan import Share, common_end, ended_series, plan_table
from skdelta.frames.cleaning import check_unique_columns
from skdelta.frames.covariates import MAX_CATEGORIES
from skdelta.frames.flat import read_coverages
from skdelta.frames.long_table import find_columns
from skdelta.partitions.catalogue import Catalogue, keys_that_share_covariates
from skdelta.partitions.planner import Planner, future_rows, save
from skdelta.partitions.reading import (
    TableOptions,
    hash_rows,
    keys_of,
    pick_calendar_rows,
    pick_telling_rows,
    split_part,
)
from skdelta.rules import check, whole
from skdelta.tables import Columns

_PARTITION = "__partition"  # a column that says where each row is to go


def forecast_partitions(
    forecaster: NeuralForecaster,
    table: Any,
    *,
    time: Columns,
    target: Columns,
    series: Columns,
    fh: Any,
    absent: Literal["missing", "zero"] | None = None,
    stock_out: Hashable | None = None,
    date_format: str | None = None,
    coverage: float | Sequence[float] = 0.8,
    by: Columns | None = None,
    freq: str | None = None,
    sample_size: int = 300_000,
) -> Any:
    """Plan a long table that is too large for one process, on Dask's current scheduler.

    It does what ``split_table``, ``fit`` and ``predict_table`` do. The call reads the table three
    times, and learns what the series share from a sample of them. When the result is computed,
    each worker gathers some whole series and forecasts them. It needs ``skdelta[dask]``.

    Parameters
    ----------
    forecaster : any of the five forecasters
        A clone of it is fitted, so it is left as it is. Weights from ``pretrain`` are used.
    table : dask.dataframe.DataFrame
        A row for each series and time, in any order and any partition. The future rows hold the
        covariates that are known ahead.
    time, target, series, absent, stock_out, date_format
        As for ``split_table``.
    fh, coverage, freq
        As for ``predict_table``.
    by : list of names, optional
        As for ``predict_table``. One worker holds all the series of a total, so a total that is
        much larger than a partition is refused.
    sample_size : int, default=300_000
        Rows of history to learn from. The series are chosen by a hash of their keys, with a few
        more that show rare dates and categories.

    Returns
    -------
    dask.dataframe.DataFrame
        Lazy, with the columns of ``predict_table``. The series come in no particular order.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> shops = pd.concat({"a": y, "b": 2 * y}, names=["shop", "month"]).reset_index(name="units")
    >>> plan = forecast_partitions(
    ...     DeltaProductForecaster(), dd.from_pandas(shops, npartitions=2),
    ...     time="month", target="units", series="shop", fh=3,
    ... )
    >>> plan.compute().shape
    (6, 6)
    """
    dask = _import_dask()
    _check_inputs(dask, forecaster, table)
    check("sample_size", sample_size, Annotated[int, whole(1, 10**9)])
    coverages = read_coverages(coverage)
    table, options = _with_options(table, (series, time, target, stock_out), absent, date_format)
    groups = _read_by(by, table, options)

    # The first reading finds the dates and categories, and the second lists the series.
    pick = partial(pick_telling_rows, options=options, n_values=MAX_CATEGORIES + 1)
    telling_rows = _reduce(dask, table, pick)
    calendar_rows = pick_calendar_rows(telling_rows, options)
    catalogue = _list_series(dask, table, calendar_rows, options, groups or [])
    size = catalogue.partition_size(table.npartitions, sample_size)
    if groups is not None:
        _check_totals_fit(catalogue, groups, max(size, sample_size))

    # The third brings the sample here.
    hashes = catalogue.sample(sample_size, hash_rows(telling_rows[options.keys]))
    sample = table.map_partitions(_rows_of, options.keys, hashes, meta=table._meta).compute()
    y, X = split_part(sample, calendar_rows, options)
    fitted = forecaster.clone().fit(y, X, fh)
    schema = fitted._context.schema.including(catalogue.last_rows)
    end = common_end(schema, schema.locate(catalogue.last_rows, "table").ticks + 1)

    # The sample's new items are left to the partitions that they belong to.
    future = None if X is None else future_rows(y, X[keys_of(X).isin(keys_of(y).unique())])
    layout = _try_out(fitted, future, end, coverages, groups, freq)
    labels = options.keys if groups is None else groups
    layout = layout.astype(_plain_types(table._meta[labels]))
    quiet = replace(options, absent=absent or "missing")  # the sample has warned of absent rows
    planner = Planner(save(fitted), future, calendar_rows, quiet, end, coverages, groups, freq)

    if groups is None:
        groups = _keys_to_keep_together(catalogue, sample, options, size)
    gathered = _gather(dask, table, options.keys, catalogue, catalogue.partitions(groups, size))
    shared = dask.delayed(planner, traverse=False)
    parts = [shared.plan(part, layout) for part in gathered.to_delayed()]
    return dask.dataframe.from_delayed(parts, meta=layout, verify_meta=False)


def _import_dask() -> Any:
    try:
        import dask.dataframe
    except ImportError as error:
        raise ImportError(
            "forecast_partitions needs Dask. Install it with: pip install 'skdelta[dask]'"
        ) from error
    return dask


def _check_inputs(dask: Any, forecaster: Any, table: Any) -> None:
    if not isinstance(forecaster, NeuralForecaster):
        raise TypeError(
            "forecaster must be one of skdelta's forecasters, such as DeltaProductForecaster(); "
            f"got {forecaster!r}."
        )
    if not isinstance(table, dask.dataframe.DataFrame):
        raise TypeError(
            "The table must be a Dask DataFrame, as dask.dataframe.read_parquet gives; got "
            f"{type(table)}. For a table in memory, use split_table, fit and predict_table."
        )
    check_unique_columns(table._meta, "table")


def _with_options(
    table: Any, roles: tuple[Any, ...], absent: Any, date_format: str | None
) -> tuple[Any, TableOptions]:
    """Find the columns of each role, and give the keys a type that all partitions agree on."""
    if table.index.name is not None and table.index.name not in table.columns:
        table = table.reset_index()
    table, (keys, times, targets, stock_outs) = find_columns(table, *roles)
    if not keys:
        raise ValueError("series must name the columns that tell the table's series apart.")
    table = table.astype(_plain_types(table._meta[[*keys, *times]]))
    return table, TableOptions(keys, times, targets, stock_outs, absent, date_format)


def _plain_types(frame: pd.DataFrame) -> dict[Hashable, Any]:
    """Give each column's type, or that of its categories, which may differ from file to file."""
    return {
        name: dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        for name, dtype in frame.dtypes.items()
    }


def _read_by(by: Any, table: Any, options: TableOptions) -> list[Hashable] | None:
    if by is None:
        return None
    names = list(dict.fromkeys(by if pd.api.types.is_list_like(by) else [by]))
    allowed = [*options.keys, *table.columns.drop(options.columns)]
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"by names {unknown}, but the keys and covariates are {allowed}.")
    return names


def _reduce(dask: Any, table: Any, pick: Any) -> pd.DataFrame:
    """Pick rows from each partition, and then from a few results at a time."""
    parts = [dask.delayed(pick)(part) for part in table.to_delayed()]
    join = dask.delayed(dask.dataframe.dispatch.concat)  # which joins the categories too
    while len(parts) > 1:
        parts = [dask.delayed(pick)(join(parts[i : i + 8])) for i in range(0, len(parts), 8)]
    return parts[0].compute()


def _list_series(
    dask: Any, table: Any, calendar_rows: pd.DataFrame, options: TableOptions, by: list[Hashable]
) -> Catalogue:
    if calendar_rows.empty:
        raise ValueError("The table is empty; it needs at least 1 row.")
    whole_series = table[list(dict.fromkeys([*options.columns, *by]))].shuffle(options.keys)
    of_part = partial(Catalogue.of_part, calendar_rows=calendar_rows, options=options, by=by)
    shared = dask.delayed(of_part, traverse=False)
    parts = dask.compute(*map(shared, whole_series.to_delayed()))
    return Catalogue.joined([part for part in parts if part is not None])


def _check_totals_fit(catalogue: Catalogue, by: list[Hashable], size: int) -> None:
    if not catalogue.fits_in_partition(by, size):
        raise ValueError(
            f"by={by} adds up series with {catalogue.group_sizes(by).max():,} rows in all, and a "
            f"partition holds {size:,}. A total's interval needs all its series on one worker. "
            "Choose a finer by, or leave it out and add up the plan's 'mean' column, since means "
            "add up. If a worker has the memory, raise sample_size to a third of those rows."
        )


def _rows_of(rows: pd.DataFrame, keys: list[Hashable], hashes: ndarray) -> pd.DataFrame:
    return rows[np.isin(hash_rows(rows[keys]), hashes)]


def _try_out(
    fitted: NeuralForecaster,
    X: pd.DataFrame | None,
    end: int | None,
    coverages: list[float],
    by: list[Hashable] | None,
    freq: str | None,
) -> pd.DataFrame:
    """Plan one series, so that a wrong request fails here, and give that plan's empty layout."""
    fh, X = fitted._as_request(None, X)
    predictor, schema = fitted._predictor, fitted._context.schema
    has_ended = ended_series(predictor, X, Share(end, np.ones(schema.n_series, bool)))
    if has_ended.any():
        warnings.warn(
            "The plan leaves out the series that seem to have ended: "
            f"{has_ended.sum():,} of the {len(has_ended):,} in the sample, such as "
            f"{schema.name(int(has_ended.argmax()))}. To plan one, give it rows up to the others' "
            "last date, and any future covariates.",
            stacklevel=3,
        )
    share = Share(end, np.arange(schema.n_series) == has_ended.argmin())
    return plan_table(predictor, fh, X, coverages, by, freq, share).iloc[:0]


def _keys_to_keep_together(
    catalogue: Catalogue, sample: pd.DataFrame, options: TableOptions, size: int
) -> list[Hashable]:
    """Choose which series share a worker: those that fill each other's gaps, or else close peers.

    A new item is forecast from its peers, and the closest share the key that has most values.
    """
    finest_first = sorted(options.keys, key=lambda key: -catalogue.labels[key].nunique())
    sharing = keys_that_share_covariates(sample, options) if len(options.keys) > 1 else []
    for key in sorted(finest_first, key=lambda key: key not in sharing):
        if catalogue.fits_in_partition([key], size):
            return [key]
    return options.keys


def _gather(
    dask: Any, table: Any, keys: list[Hashable], catalogue: Catalogue, partitions: ndarray
) -> Any:
    """Move every row to the partition (S,) that its series has been given."""
    routes = dask.delayed((catalogue.hashes, partitions), traverse=False)
    meta = table._meta.assign(**{_PARTITION: 0})
    routed = table.map_partitions(_with_partition, keys, routes, meta=meta)
    return routed.set_index(_PARTITION, divisions=list(range(partitions.max() + 2)))


def _with_partition(
    rows: pd.DataFrame, keys: list[Hashable], routes: tuple[ndarray, ndarray]
) -> pd.DataFrame:
    hashes, partitions = routes
    positions = hashes.searchsorted(hash_rows(rows[keys]))
    return rows.assign(**{_PARTITION: partitions.take(positions, mode="clip")})
