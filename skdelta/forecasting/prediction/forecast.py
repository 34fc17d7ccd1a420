"""Hold a forecast as one distribution for each row, and draw joint sample paths from it.

Paths are drawn by inverse transform sampling. A Gaussian copula (``paths.py``) gives correlated
uniform levels, and each row's quantile function turns its levels into values. The quantiles of a
total are those of the summed paths. Shapes follow ``networks/base.py``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from skdelta.distribution.marginals import Marginals
from skdelta.forecasting.prediction.paths import estimate_copula
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.labels import Rows
from skdelta.frames.schema import Schema

PATHS_FOR_TOTALS = 500  # So many paths give the width of an 80% interval to within about 4%.
MOST_SAMPLED_VALUES = 200_000_000  # A frame of so many values takes about 4 GB with its index.


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast of some rows of B series, one series after another, with new items last."""

    model: Model
    state: SeriesState  # The fitted series, with the future's covariates.
    schema: Schema  # The state's schema, with any new items added.
    rows: Rows  # The series and tick of each row.
    marginals: Marginals  # (rows, D)
    steps: ndarray  # (W,) How far ahead the wanted rows lie, for the series that end last.
    positions: ndarray  # (rows,) The position of each row in ``steps``.
    demand_weight: ndarray  # (B, D) See ``Predictive``. It is 1 for a new item.
    level_share: ndarray  # (B, D) See ``Predictive``.
    stamps: pd.Index | None = None  # (W,) The user's own times, if they may be off the calendar.

    @cached_property
    def index(self) -> pd.Index:
        """The pandas index of the rows."""
        series, ticks = self.rows
        is_fitted = series < self.state.panel.n_series
        index = self.state.schema.index(series[is_fitted], ticks[is_fitted], self.stamps)
        if is_fitted.all():
            return index
        return index.append(self.schema.index(series[~is_fitted], ticks[~is_fitted]))

    def quantile(self, level: float) -> ndarray:
        """Return the quantile (rows, D) at one level."""
        return self.marginals.quantile(level)

    def paths(self, n_paths: int) -> ndarray:
        """Draw paths (P, rows, D) that are joint across series, columns and steps."""
        n_values = n_paths * self.marginals.floor.size
        if n_values > MOST_SAMPLED_VALUES:
            raise ValueError(
                f"The paths would hold {n_values:,} values, past the limit of "
                f"{MOST_SAMPLED_VALUES:,}. Lower n_samples, or get totals from predict_table."
            )
        paths = np.empty((n_paths, *self.marginals.floor.shape))
        for rows, columns, values in self._draws(n_paths):
            paths[:, rows, columns] = values.T
        return paths

    def total_quantiles(self, totals: ndarray, n_totals: int, levels: Sequence[float]) -> ndarray:
        """Return the quantiles (totals, D, levels) of sums of rows, from the summed paths.

        ``totals`` (rows, D) numbers the total that each value belongs to, with -1 for none.
        """
        n_columns = totals.shape[1]
        sums = np.zeros((n_totals * n_columns, PATHS_FOR_TOTALS))
        for rows, columns, values in self._draws(PATHS_FOR_TOTALS):
            total_of_value = totals[rows, columns]
            counted = np.flatnonzero(total_of_value >= 0)
            sum_of_value = (total_of_value * n_columns + columns)[counted]
            affected_sums, position = np.unique(sum_of_value, return_inverse=True)
            membership = sparse.csr_array(
                (np.ones(len(counted)), (position, counted)), (len(affected_sums), len(rows))
            )
            sums[affected_sums] += membership @ values
        # Each quantile is one of the sums, so that totals of counts are whole numbers too.
        quantiles = np.quantile(sums, levels, axis=1, method="inverted_cdf", overwrite_input=True)
        return np.asarray(quantiles.T.reshape(n_totals, n_columns, len(levels)))

    def _draws(self, n_paths: int) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
        """Yield the paths in parts, in order of time, so that they are never all in memory.

        Each part is n rows (n,), a column for each (n,), and the values drawn for those (n, P).
        """
        series, series_of_row = np.unique(self.rows.series, return_inverse=True)
        n_columns = len(self.schema.columns)
        row_at = np.full((len(series), len(self.steps)), -1)  # -1 marks a step that is not wanted.
        row_at[series_of_row, self.positions] = np.arange(len(series_of_row))

        # A running total must not fall along any path, so its highest value so far is kept.
        never_falls = self.state.preparation.bounds.never_falls
        n_new_items = self.schema.n_series - len(never_falls)
        never_falls = np.pad(never_falls, ((0, n_new_items), (0, 0)))
        running_totals = np.flatnonzero(never_falls[series])
        highest_so_far = np.full((len(running_totals), n_paths), -np.inf)

        copula = estimate_copula(
            self.model, self.state, series, self.demand_weight, self.level_share
        )
        for position, part, levels in copula.uniforms(self.steps, n_paths):
            pairs = np.arange(part.start, part.start + len(levels))  # Each is series * D + column.
            rows = row_at[pairs // n_columns, position]
            is_wanted = rows >= 0
            pairs, levels, rows = pairs[is_wanted], levels[is_wanted], rows[is_wanted]
            columns = pairs % n_columns
            values = self.marginals[rows, columns].quantiles(levels)

            is_running_total = np.isin(pairs, running_totals)
            if is_running_total.any():
                places = running_totals.searchsorted(pairs[is_running_total])
                values[is_running_total] = np.maximum(
                    values[is_running_total], highest_so_far[places]
                )
                highest_so_far[places] = values[is_running_total]
            yield rows, columns, values
