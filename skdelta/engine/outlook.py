"""One request for a forecast, and all that can be made of it."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine.components import components
from skdelta.engine.means import means, with_means
from skdelta.engine.new_items import NewItems
from skdelta.engine.paths import draw_paths
from skdelta.engine.predictor import Forecast, Predictor
from skdelta.engine.totals import total_quantiles
from skdelta.frames.flat import flat_keys, interval_columns
from skdelta.frames.horizon import true_stamps

_TOTAL = "__total"  # sktime's key for a series that is the sum of others


class Outlook:
    """Its rows are the fitted series', and then those of any new items in ``X``."""

    def __init__(
        self, predictor: Predictor, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> None:
        self.predictor, self.fh = predictor, fh
        self.context, self.steps, self.rows = predictor.look_ahead(predictor.ends, fh, X)
        self.new = NewItems.find(predictor.context, X, self.rows)

    @cached_property
    def index(self) -> pd.Index:
        schema = self.context.schema
        index = schema.index(*self.rows, true_stamps(self.fh, schema))
        return index if self.new is None else index.append(self.new.schema.index(*self.new.rows))

    @cached_property
    def forecast(self) -> Forecast:
        return self._fitted if self.new is None else self.new.added_to(self._fitted)

    @property
    def means(self) -> ndarray:
        return self._means[0] if self.new is None else self.new.with_means(self._means[0])

    def paths(self, n_paths: int) -> ndarray:
        """(P, rows, D)."""
        paths = draw_paths(self.predictor, self.context, self.steps, lambda: self._fitted, n_paths)
        if self.context.preparation.bounds.least_sale.any():
            paths = with_means(paths, *self._means, self.predictor.model.seed)
            paths = paths.clip(max=self.predictor.ceiling)
        return paths if self.new is None else self.new.with_paths(paths)

    def components(self) -> dict[Hashable, ndarray]:
        parts = components(self.predictor, self.context, self.steps, self.rows)
        if self.new is None:
            return parts
        medians = self.forecast.quantile(0.5)[len(self.rows.ticks) :]  # a new item is all level
        return {k: np.vstack([x, medians * (i == 0)]) for i, (k, x) in enumerate(parts.items())}

    def table(self, coverages: Sequence[float], by: Sequence[Hashable] | None) -> pd.DataFrame:
        keys, named = flat_keys(self.index), {"median": 0.5} | interval_columns(coverages)
        if by is None or set(by) == set(keys.columns[:-1]):
            found, mean = (
                np.stack([*map(self.forecast.quantile, named.values())], axis=2),
                self.means,
            )
        else:
            keys, groups = _grouped(keys, list(by), self.rows.series)
            is_sparse = np.pad(self._means[1], ((0, len(groups) - len(self.rows.ticks)), (0, 0)))
            found = total_quantiles(
                self.predictor, self.forecast, self.means, is_sparse, groups, [*named.values()]
            )
            mean = pd.DataFrame(self.means).groupby(groups).sum(min_count=1).loc[0:].to_numpy()
        columns = self.context.schema.columns
        if len(columns) > 1:
            keys = keys.loc[keys.index.repeat(len(columns))].reset_index(drop=True)
            keys["column"] = np.tile(columns, len(found))
        values = pd.DataFrame(found.reshape(len(keys), -1), columns=list(named))
        values.insert(1, "mean", mean.ravel())
        return pd.concat([keys, values], axis=1)

    @cached_property
    def _fitted(self) -> Forecast:
        return self.predictor.forecast_at(self.predictor.ends, self.context, self.steps, self.rows)

    @cached_property
    def _means(self) -> tuple[ndarray, ndarray]:
        return means(self.predictor, self.context, self._fitted)


def _grouped(
    keys: pd.DataFrame, by: list[Hashable], fitted: ndarray
) -> tuple[pd.DataFrame, ndarray]:
    """The keys and time of each total, and the total of each row; -1 for one that is a total."""
    *names, time = keys.columns
    if unknown := [name for name in by if name not in names]:
        raise ValueError(f"by names {unknown}, but the series' keys are {names}. by=[] sums all.")
    is_part = np.ones(len(keys), bool)
    for name in names:
        is_part &= ~keys[name].isin([_TOTAL]).to_numpy()
    grouped, groups = keys[is_part].groupby([*by, time], observed=True), np.full(len(keys), -1)
    groups[is_part], sizes = grouped.ngroup(), grouped.size()
    # A new item may join a total, but each fitted series must be in it at every time.
    parts = keys[: len(fitted)].assign(_=0)[is_part[: len(fitted)]]
    counts = parts.groupby(["_", *by, time], observed=True).size()
    n_times = counts.groupby(level=list(range(len(by) + 1)) if by else 0, observed=True).transform(
        "size"
    )
    if (is_short := n_times > len(fitted) // (fitted.max() + 1)).any():
        raise ValueError(
            f"The series end at different times, so the total {is_short.idxmax()[1:]} would lack "
            "some of them. Ask for dates, with ForecastingHorizon(dates, is_relative=False), or "
            "give every series rows up to one time, as split_table does with absent='zero'."
        )
    return sizes.index.to_frame(index=False), groups
