"""This module has what each worker runs: it forecasts the series of one partition.

1. Split the partition's rows into ``y`` and ``X``.
2. Load a copy of the forecaster that was fitted to the sample.
3. Add the partition's series to it with ``update``. That reads them on the sample's calendar and
   with its categories, and fits each under the pooled effects and the prior of the sample.
4. Make the plan for the partition's series only.
"""

import pickle
import zlib
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.plan import WorkerShare, ended_series, plan_table
from skdelta.frames.exports import TableNote
from skdelta.partitions.catalogue import series_labels
from skdelta.partitions.reading import TableOptions, keys_of, split_part


@dataclass(frozen=True, eq=False)
class Planner:
    """All that a worker needs besides its partition. Its size does not depend on the table's."""

    saved_forecaster: bytes  # The forecaster of the sample. Each task loads a copy of its own.
    sample_future: pd.DataFrame | None  # The sample's future covariates; see ``future_rows``.
    calendar_rows: pd.DataFrame  # One row of the whole table for each of its dates.
    options: TableOptions
    end: int | None  # The tick at which most of the table's series end, if there is one.
    coverages: list[float]  # This and the next two are the arguments of ``predict_table``.
    by: list[Hashable] | None
    freq: str | None

    def plan(self, rows: pd.DataFrame, empty_plan: pd.DataFrame) -> pd.DataFrame:
        """Forecast the series in ``rows``. ``empty_plan`` has the result's columns and types."""
        rows = rows.dropna(how="all")
        if rows.empty:
            return empty_plan
        y, X = split_part(rows, self.calendar_rows, self.options)
        forecaster = pickle.loads(zlib.decompress(self.saved_forecaster))
        _add_series(forecaster, y, X)
        labels = series_labels(rows, self.options.keys, self.by or [])
        partition_keys = pd.MultiIndex.from_frame(labels[self.options.keys])
        future = self._with_sample_future(y, X, partition_keys)
        fh, future = forecaster._as_request(None, future)

        predictor = forecaster._predictor
        is_in_partition = _fitted_keys(forecaster).isin(partition_keys)
        # A new item is forecast from the forecasts of its peers, which the sample helps to supply.
        # So if there is one, the sample is forecast too, and its rows are dropped afterwards.
        has_new_items = is_in_partition.sum() < len(partition_keys)
        is_wanted = is_in_partition | has_new_items
        share = WorkerShare(self.end, is_wanted)
        if not (is_wanted & ~ended_series(predictor, future, share)).any():
            return empty_plan

        plan = plan_table(predictor, fh, future, self.coverages, self.by, self.freq, share)
        plan = plan.astype(empty_plan.dtypes.to_dict())
        names = self.options.keys if self.by is None else self.by
        if has_new_items and names:
            partition_labels = labels.set_index(names).index
            plan = plan[plan.set_index(names).index.isin(partition_labels)]
        return plan.reset_index(drop=True)

    def _with_sample_future(
        self, y: pd.DataFrame, X: pd.DataFrame | None, partition_keys: pd.MultiIndex
    ) -> pd.DataFrame | None:
        """Join the future covariates of the partition's series and of the sample's other series."""
        parts = [] if X is None else [future_rows(y, X)]
        if self.sample_future is not None:
            parts.append(self.sample_future[~keys_of(self.sample_future).isin(partition_keys)])
        return pd.concat(parts) if parts else None


def save(forecaster: NeuralForecaster) -> bytes:
    """Pickle and compress a forecaster, so that it can be sent to the workers."""
    return zlib.compress(pickle.dumps(forecaster), level=1)


def future_rows(y: pd.DataFrame, X: pd.DataFrame) -> pd.DataFrame:
    """Return the future rows of ``X``, and one row of history for each series.

    That row has the series' first known value in each column. It is needed because ``by`` may name
    a column that is blank in the future rows, and a series may have no future rows at all.
    """
    is_history = X.index.isin(y.index)
    history = X[is_history]
    by_series = history.groupby(level=list(range(X.index.nlevels - 1)), sort=False)
    first_values = by_series.first().set_axis(by_series.head(1).index)
    future = pd.concat([first_values, X[~is_history]])
    TableNote().attach(future)  # This removes the note of which rows the export listed.
    return future


def _add_series(forecaster: NeuralForecaster, y: pd.DataFrame, X: pd.DataFrame | None) -> None:
    """Add to the forecaster those series that were not in the sample."""
    y = y[~keys_of(y).isin(_fitted_keys(forecaster))]
    if y.empty:
        return
    if X is not None:
        X = X[X.index.isin(y.index)]
    # Their zeros have been filled in already, so ``update`` must not fill in any more.
    for frame in (y, X):
        TableNote("missing").attach(frame)
    forecaster.update(y, X, update_params=False)


def _fitted_keys(forecaster: NeuralForecaster) -> pd.MultiIndex:
    """Return the keys of the forecaster's series, as a MultiIndex even if there is one level."""
    keys = forecaster._series_state.schema.keys
    assert keys is not None
    return pd.MultiIndex.from_frame(keys.to_frame())
