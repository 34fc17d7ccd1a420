"""What each worker runs: add a partition's series to the sample's forecaster, and plan them."""

import pickle
import zlib
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.plan import Share, ended_series, plan_table
from skdelta.frames.exports import TableNote
from skdelta.partitions.catalogue import series_labels
from skdelta.partitions.reading import TableOptions, keys_of, split_part


@dataclass(frozen=True, eq=False)
class Planner:
    """All that a worker needs beside its partition. Its size does not depend on the table's.

    To ``update`` a partition's series are new ones. It reads them on the sample's calendar and
    with its categories, and fits each under the effects and the prior that the sample shared.
    """

    saved_forecaster: bytes  # fitted to the sample; each task loads a copy of its own
    sample_future: pd.DataFrame | None  # see ``future_rows``
    calendar_rows: pd.DataFrame
    options: TableOptions
    end: int | None  # the tick at which most of the table's series end, if there is one
    coverages: list[float]
    by: list[Hashable] | None
    freq: str | None

    def plan(self, rows: pd.DataFrame, layout: pd.DataFrame) -> pd.DataFrame:
        """Plan the series whose rows these are. ``layout`` has the result's columns and types."""
        rows = rows.dropna(how="all")
        if rows.empty:
            return layout
        y, X = split_part(rows, self.calendar_rows, self.options)
        forecaster = pickle.loads(zlib.decompress(self.saved_forecaster))
        _add_series(forecaster, y, X)
        labels = series_labels(rows, self.options.keys, self.by or [])
        own_keys = pd.MultiIndex.from_frame(labels[self.options.keys])
        fh, future = forecaster._as_request(None, self._with_sample_future(y, X, own_keys))

        predictor = forecaster._predictor
        is_wanted = _fitted_keys(forecaster).isin(own_keys)
        # A new item is forecast from the forecasts of its peers, which the sample helps to supply.
        has_new_items = is_wanted.sum() < len(own_keys)
        share = Share(self.end, is_wanted | has_new_items)
        if not (share.is_wanted & ~ended_series(predictor, future, share)).any():
            return layout
        plan = plan_table(predictor, fh, future, self.coverages, self.by, self.freq, share)
        plan = plan.astype(layout.dtypes.to_dict())
        names = self.options.keys if self.by is None else self.by
        if has_new_items and names:
            plan = plan[plan.set_index(names).index.isin(labels.set_index(names).index)]
        return plan.reset_index(drop=True)

    def _with_sample_future(
        self, y: pd.DataFrame, X: pd.DataFrame | None, own_keys: pd.MultiIndex
    ) -> pd.DataFrame | None:
        parts = [] if X is None else [future_rows(y, X)]
        if self.sample_future is not None:
            parts.append(self.sample_future[~keys_of(self.sample_future).isin(own_keys)])
        return pd.concat(parts) if parts else None


def save(forecaster: NeuralForecaster) -> bytes:
    return zlib.compress(pickle.dumps(forecaster), level=1)


def future_rows(y: pd.DataFrame, X: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of ``X`` that are not history, after each series' first known values.

    Totals go by columns of which the future rows may be blank, or be lacking altogether.
    """
    is_history = X.index.isin(y.index)
    history = X[is_history]
    by_series = history.groupby(level=list(range(X.index.nlevels - 1)), sort=False)
    firsts = by_series.first().set_axis(by_series.head(1).index)
    future = pd.concat([firsts, X[~is_history]])
    TableNote().attach(future)
    return future


def _add_series(forecaster: NeuralForecaster, y: pd.DataFrame, X: pd.DataFrame | None) -> None:
    """Take in the series that were not in the sample. Their zeros have been filled in already."""
    y = y[~keys_of(y).isin(_fitted_keys(forecaster))]
    if y.empty:
        return
    X = None if X is None else X[X.index.isin(y.index)]
    for frame in (y, X):
        TableNote("missing").attach(frame)
    forecaster.update(y, X, update_params=False)


def _fitted_keys(forecaster: NeuralForecaster) -> pd.MultiIndex:
    keys = forecaster._context.schema.keys
    assert keys is not None
    return pd.MultiIndex.from_frame(keys.to_frame())
