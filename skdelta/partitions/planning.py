"""This module has ``forecast_partitions``, which forecasts a Dask table in parts.

1. Scan the table for its dates and categories, and then for a catalogue of its series.
2. Fetch a random sample of whole series, and fit the forecaster to it in this process.
3. Forecast one series of the sample, so that a wrong request fails before any worker starts.
4. Return a lazy table. Computing it shuffles the rows into partitions of whole series, and runs
   ``Planner.plan`` on each.

What the series share is estimated from the sample, so the result is close to that of one process,
and equal to it only if the sample holds the whole table.
"""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.plan import WorkerShare, common_end, ended_series, plan_table
from skdelta.frames.cleaning import check_unique_columns
from skdelta.frames.groups import names_in_by
from skdelta.frames.long_table import find_columns
from skdelta.frames.result_tables import read_coverages
from skdelta.partitions import scanning
from skdelta.partitions.catalogue import Catalogue, keys_that_share_covariates
from skdelta.partitions.planner import Planner, future_rows, save
from skdelta.partitions.reading import (
    TableOptions,
    hash_rows,
    keys_of,
    pick_calendar_rows,
    split_part,
)
from skdelta.rules import check, whole
from skdelta.tables import Columns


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
    by_names = _read_by(by, table, options)

    # The first pass finds the dates and categories, and the second lists the series.
    representative_rows = scanning.find_representative_rows(dask, table, options)
    calendar_rows = pick_calendar_rows(representative_rows, options)
    catalogue = scanning.list_series(dask, table, calendar_rows, options, by_names or [])
    partition_size = catalogue.partition_size(table.npartitions, sample_size)
    if by_names is not None:
        _check_totals_fit(catalogue, by_names, max(partition_size, sample_size))

    # The third pass fetches the sample, to which the forecaster is fitted.
    sample_hashes = catalogue.sample(sample_size, hash_rows(representative_rows[options.keys]))
    sample = scanning.fetch_series(table, options.keys, sample_hashes)
    y, X = split_part(sample, calendar_rows, options)
    fitted = forecaster.clone().fit(y, X, fh)
    end = _common_end_of_table(fitted, catalogue)

    sample_future = None
    if X is not None:
        # The sample's new items are left to the partitions that they belong to.
        has_history = keys_of(X).isin(keys_of(y).unique())
        sample_future = future_rows(y, X[has_history])
    empty_plan = _trial_plan(fitted, sample_future, end, coverages, by_names, freq).iloc[:0]
    label_columns = options.keys if by_names is None else by_names
    empty_plan = empty_plan.astype(_plain_types(table._meta[label_columns]))
    planner = Planner(
        saved_forecaster=save(fitted),
        sample_future=sample_future,
        calendar_rows=calendar_rows,
        # The sample has warned of absent rows, so the workers need not.
        options=replace(options, absent=absent or "missing"),
        end=end,
        coverages=coverages,
        by=by_names,
        freq=freq,
    )

    # Series that agree on these columns go to one worker.
    grouping = by_names
    if grouping is None:
        grouping = _keys_to_keep_together(catalogue, sample, options, partition_size)
    partitions = catalogue.partitions(grouping, partition_size)
    whole_series = scanning.repartition(dask, table, options.keys, catalogue, partitions)
    delayed_planner = dask.delayed(planner, traverse=False)
    plans = [delayed_planner.plan(part, empty_plan) for part in whole_series.to_delayed()]
    return dask.dataframe.from_delayed(plans, meta=empty_plan, verify_meta=False)


def _import_dask() -> Any:
    """Import Dask only when it is needed, since it is an optional dependency."""
    try:
        import dask.dataframe
    except ImportError as error:
        raise ImportError(
            "forecast_partitions needs Dask. Install it with: pip install 'skdelta[dask]'"
        ) from error
    return dask


def _check_inputs(dask: Any, forecaster: Any, table: Any) -> None:
    """Raise unless the forecaster is one of skdelta's, and the table is a Dask DataFrame."""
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
    """Return each column's type, or that of its categories, which may differ from file to file."""
    return {
        name: dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        for name, dtype in frame.dtypes.items()
    }


def _read_by(by: Any, table: Any, options: TableOptions) -> list[Hashable] | None:
    """Check that ``by`` names keys or covariates, and return it as a list."""
    if by is None:
        return None
    names = names_in_by(by)
    allowed = [*options.keys, *table.columns.drop(options.columns)]
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"by names {unknown}, but the keys and covariates are {allowed}.")
    return names


def _check_totals_fit(catalogue: Catalogue, by: list[Hashable], size: int) -> None:
    """Raise if the series of some total are too many for one worker to hold."""
    if not catalogue.fits_in_partition(by, size):
        raise ValueError(
            f"by={by} adds up series with {catalogue.group_sizes(by).max():,} rows in all, and a "
            f"partition holds {size:,}. A total's interval needs all its series on one worker. "
            "Choose a finer by, or leave it out and add up the plan's 'mean' column, since means "
            "add up. If a worker has the memory, raise sample_size to a third of those rows."
        )


def _common_end_of_table(fitted: NeuralForecaster, catalogue: Catalogue) -> int | None:
    """Return the tick at which most of the whole table's series end, on the sample's grid."""
    schema = fitted._series_state.schema.including(catalogue.last_rows)
    stops = schema.locate(catalogue.last_rows, "table").ticks + 1
    return common_end(schema, stops)


def _trial_plan(
    fitted: NeuralForecaster,
    X: pd.DataFrame | None,
    end: int | None,
    coverages: list[float],
    by: list[Hashable] | None,
    freq: str | None,
) -> pd.DataFrame:
    """Forecast one series of the sample, so that a wrong request fails here and not in a worker.

    This also warns of the sample's series that have ended.
    """
    fh, X = fitted._as_request(None, X)
    predictor = fitted._predictor
    schema = fitted._series_state.schema
    has_ended = ended_series(predictor, X, WorkerShare(end, np.ones(schema.n_series, bool)))
    if has_ended.any():
        warnings.warn(
            "The plan leaves out the series that seem to have ended: "
            f"{has_ended.sum():,} of the {len(has_ended):,} in the sample, such as "
            f"{schema.name(int(has_ended.argmax()))}. To plan one, give it rows up to the others' "
            "last date, and any future covariates.",
            stacklevel=3,
        )
    is_first_current = np.arange(schema.n_series) == has_ended.argmin()
    return plan_table(predictor, fh, X, coverages, by, freq, WorkerShare(end, is_first_current))


def _keys_to_keep_together(
    catalogue: Catalogue, sample: pd.DataFrame, options: TableOptions, size: int
) -> list[Hashable]:
    """Choose a key whose series go to one worker, or return all the keys if none has room.

    The first choice is a key whose series fill each other's gaps in a covariate. The next is the
    key with the most values, since it groups the closest peers, from which a new item is forecast.
    """
    finest_first = sorted(options.keys, key=lambda key: -catalogue.labels[key].nunique())
    sharing_keys = keys_that_share_covariates(sample, options) if len(options.keys) > 1 else []
    sharing_first = sorted(finest_first, key=lambda key: key not in sharing_keys)
    for key in sharing_first:
        if catalogue.fits_in_partition([key], size):
            return [key]
    return options.keys
