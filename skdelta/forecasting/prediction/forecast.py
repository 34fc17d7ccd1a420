"""A forecast: the distribution of each row, and the sampler that joins the rows into paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from skdelta.distribution.marginals import Marginals
from skdelta.forecasting.prediction.paths import measure_copula
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.schema import Rows, Schema

PATHS_FOR_TOTALS = 500  # put the width of an 80% interval within about 4%
MOST_SAMPLED_VALUES = 200_000_000  # in a frame of paths, which with its index takes about 4 GB


@dataclass(frozen=True, eq=False)
class Forecast:
    """Its rows are those of B series, one series after another. New items come last."""

    model: Model
    context: SeriesState  # with the future's covariates
    schema: Schema  # the context's, with any new items
    rows: Rows
    marginals: Marginals  # (rows, D)
    steps: ndarray  # (W,) how far ahead the wanted rows lie, for the series that end last
    positions: ndarray  # (rows,) which of those each row is
    level_weight: ndarray  # (B, D); see ``measure_copula``
    level_share: ndarray  # (B, D)
    stamps: pd.Index | None = None  # (W,) as the user gave them, if they may be off the calendar

    @cached_property
    def index(self) -> pd.Index:
        is_fitted = self.rows.series < self.context.panel.n_series
        index = self.context.schema.index(
            self.rows.series[is_fitted], self.rows.ticks[is_fitted], self.stamps
        )
        if is_fitted.all():
            return index
        return index.append(self.schema.index(*(x[~is_fitted] for x in self.rows)))

    def quantile(self, level: float) -> ndarray:
        return self.marginals.quantile(level)

    def paths(self, n_paths: int) -> ndarray:
        """Draw paths (P, rows, D) that are joint across series, columns and steps."""
        shape = self.marginals.floor.shape
        if (n_values := n_paths * self.marginals.floor.size) > MOST_SAMPLED_VALUES:
            raise ValueError(
                f"The paths would hold {n_values:,} values, past the limit of "
                f"{MOST_SAMPLED_VALUES:,}. Lower n_samples, or get totals from predict_table."
            )
        paths = np.empty((n_paths, *shape))
        for rows, columns, values in self._draws(n_paths):
            paths[:, rows, columns] = values.T
        return paths

    def total_quantiles(self, totals: ndarray, n_totals: int, levels: Sequence[float]) -> ndarray:
        """Give the quantiles (totals, D, levels) of sums of rows, from the summed paths.

        ``totals`` (rows, D) numbers the total that each value belongs to, with -1 for none.
        """
        n_columns = totals.shape[1]
        sums = np.zeros((n_totals * n_columns, PATHS_FOR_TOTALS))
        for rows, columns, values in self._draws(PATHS_FOR_TOTALS):
            counted = np.flatnonzero(totals[rows, columns] >= 0)
            cells = (totals[rows, columns] * n_columns + columns)[counted]
            distinct, place = np.unique(cells, return_inverse=True)
            shape = len(distinct), len(rows)
            sums[distinct] += (
                sparse.csr_array((np.ones(len(cells)), (place, counted)), shape) @ values
            )
        # Each quantile is one of the sums, so that totals of counts are whole numbers too.
        quantiles = np.quantile(sums, levels, axis=1, method="inverted_cdf", overwrite_input=True)
        return np.asarray(quantiles.T.reshape(n_totals, n_columns, len(levels)))

    def _draws(self, n_paths: int) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
        """Yield the paths a part at a time: rows (n,), their columns (n,) and values (n, P)."""
        series, which = np.unique(self.rows.series, return_inverse=True)
        n_columns = len(self.schema.columns)
        row_at = np.full((len(series), len(self.steps)), -1)
        row_at[which, self.positions] = np.arange(len(which))
        never_falls = self.context.preparation.bounds.never_falls
        never_falls = np.pad(never_falls, ((0, self.schema.n_series - len(never_falls)), (0, 0)))
        rising = np.flatnonzero(never_falls[series])
        reached = np.full((len(rising), n_paths), -np.inf)  # by each running total on each path

        copula = measure_copula(
            self.model, self.context, series, self.level_weight, self.level_share
        )
        for position, part, levels in copula.uniforms(self.steps, n_paths):
            tracks = np.arange(part.start, part.start + len(levels))
            rows = row_at[tracks // n_columns, position]
            tracks, levels, rows = (x[rows >= 0] for x in (tracks, levels, rows))
            values = self.marginals[rows, tracks % n_columns].quantiles(levels)
            if (rises := np.isin(tracks, rising)).any():
                places = rising.searchsorted(tracks[rises])
                values[rises] = reached[places] = np.maximum(values[rises], reached[places])
            yield rows, tracks % n_columns, values
