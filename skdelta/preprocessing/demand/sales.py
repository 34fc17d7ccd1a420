"""Read a panel's values, dates and covariates in the form that the demand model needs.

A pair is one column of one series, and its number is ``series * n_columns + column``.

Shapes: R pairs, T past steps, H steps ahead, S series, and C encoded covariates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.closures import ClosureStep
from skdelta.preprocessing.effects.reading import encoded_covariates, latest_block
from skdelta.preprocessing.effects.series import Moments, SeriesBlock
from skdelta.preprocessing.step import Places


@dataclass(frozen=True, eq=False)
class Sales:
    """A panel in the data's units, with the times at which its series are closed."""

    schema: Schema
    panel: Panel
    layout: Layout
    closures: ClosureStep | None

    @property
    def n_columns(self) -> int:
        return len(self.schema.columns)

    def ends(self, pairs: ndarray) -> ndarray:
        """Return the tick (R,) after the last row of each pair."""
        return np.asarray(self.panel.stops[pairs // self.n_columns])

    def values_at(self, pairs: ndarray, ticks: ndarray) -> ndarray:
        """Return the values (R, T) of pairs (R,) at ticks (R, T), including those at closures."""
        series, column = np.divmod(pairs[:, None], self.n_columns)
        values, _ = self._without_covariates.take(series, ticks, column)
        return values[..., 0]

    def values_before(self, pairs: ndarray, origins: ndarray, length: int) -> ndarray:
        """Return the ``length`` values (R, T) before each pair's origin, with NaN at closures."""
        ticks = origins[:, None] + np.arange(-length, 0)
        values = self.values_at(pairs, ticks)
        values[self.is_closed(pairs, ticks)] = np.nan
        return values

    def is_closed(self, pairs: ndarray, ticks: ndarray, is_future: bool = False) -> ndarray:
        """Flag the ticks (R, T) at which pairs (R,) are closed.

        In the future, the kinds of closure that have been muted do not count.
        """
        if self.closures is None or not self.closures.closures.conditions:
            return np.zeros(ticks.shape, bool)
        series, column = np.divmod(pairs, self.n_columns)
        muted = self.closures.closures.muted if is_future else ()
        return self.closures.is_closed(Places(series, ticks, column[:, None]), muted)[..., 0]

    def latest_block(self, pairs: ndarray, length: int) -> SeriesBlock:
        """Return the dates and covariates of the pairs' latest steps, with moments taken there."""
        block, _ = latest_block(self.schema, self.panel, self.layout, pairs, length)
        return block

    def block_at(
        self, pairs: ndarray, ticks: ndarray, n_past: int, moments: Moments
    ) -> SeriesBlock:
        """Return the dates and covariates at ticks (R, T + H), as known after ``n_past`` of them.

        The covariates will be standardised by the ``moments``.
        """
        _, covariates = self.panel.take(pairs[:, None] // self.n_columns, ticks)
        covariates[:, n_past:, list(self.layout.past_covariates)] = np.nan
        covariates = encoded_covariates(self.schema, covariates)
        return SeriesBlock(
            ticks, covariates, moments, self.schema.grid, self.layout.effects.holidays
        )

    @cached_property
    def varying_covariates(self) -> ndarray:
        """Flag (S, C) the encoded covariates that vary within each series."""
        lowest = self.panel.reduce(np.fmin, self.panel.covariates)
        highest = self.panel.reduce(np.fmax, self.panel.covariates)
        return np.asarray(highest > lowest)

    @cached_property
    def _without_covariates(self) -> Panel:
        return replace(self.panel, covariates=self.panel.covariates[:, :0])
