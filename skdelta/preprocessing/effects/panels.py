"""Fit the effects of a panel of any size, at a cost that is linear in its number of series.

1. A sample of the series chooses the regression's terms and their prior. A small panel is its own
   sample, and is then done.
2. Each series is fitted under that prior, and its residuals are tested for an omitted effect.
3. The clearest misfits choose further terms, and only the misfits are fitted again.

A series is one target column of one of the panel's series, numbered as in ``reading``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import consecutive_blocks
from skdelta.preprocessing.effects.candidates import BlockFacts
from skdelta.preprocessing.effects.fitting import (
    FitSettings,
    FittedTerms,
    SharedTerms,
    discover,
    fit_like,
)
from skdelta.preprocessing.effects.misfits import Misfit, find_misfits
from skdelta.preprocessing.effects.reading import facts_of, latest_block, n_steps_read
from skdelta.preprocessing.effects.series import Moments, SeriesBlock, TypicalVariation
from skdelta.preprocessing.effects.terms import YEARLY
from skdelta.preprocessing.ordering import order_by_content

CREDIBLE_WEIGHT = 0.3  # a backtest weight well above the yearly effect's prior mean
_SHORTEST_HISTORY = 8  # steps that the longest series needs for terms to be chosen
# The sample has about this many steps in all, within these limits on its number of series.
_STEPS_IN_SAMPLE = 40_000
_SMALLEST_SAMPLE = 4
_LARGEST_SAMPLE = 96
_MOST_CAUSES = 16  # of misfit, for which the sample is enlarged to hold a series of each

BySeries = TypeVar("BySeries", FittedTerms, Moments, Misfit)


class PanelFit(NamedTuple):
    """The result of fitting a panel."""

    shared: SharedTerms  # the panel's terms and prior
    fitted: FittedTerms  # each series' coefficients and weights
    moments: Moments  # of each series' covariates


def fit_panel(
    schema: Schema, panel: Panel, layout: Layout, may_multiply: bool, shared: SharedTerms | None
) -> PanelFit | None:
    """Fit the effects of all series, or return None if there is too little to fit them to.

    With ``shared``, the terms and the prior are fixed, so that no series affects another's fit.
    """
    length = min(n_steps_read(schema), int(panel.lengths.max()))
    if length < _SHORTEST_HISTORY and shared is None:
        return None
    settings = FitSettings(layout.sp, layout.prediction_length, may_multiply, layout.effects.signs)
    fitter = _PanelFitter(schema, panel, layout, max(length, 2), settings)
    if shared is not None:
        return fitter.fit_like(shared, np.arange(panel.n_series * panel.values.shape[1]))
    return fitter.fit(order_by_content(panel))


@dataclass(frozen=True, eq=False)
class _PanelFitter:
    """A panel that is read and fitted a block of series at a time."""

    schema: Schema
    panel: Panel
    layout: Layout
    length: int  # the number of each series' latest steps that are read
    settings: FitSettings

    def fit(self, order: ndarray) -> PanelFit:
        """Fit all series, and return their results in the order of their numbers.

        ``order`` lists those numbers sorted by the series' data. The sample is spread evenly over
        it, so it does not depend on the series' names or on their order in the input.
        """
        positions = np.linspace(0, len(order) - 1, min(self._sample_size, len(order)))
        block, values = self._read(order[positions.round().astype(int)])
        variation = TypicalVariation.of(block)
        block = block.with_typical(variation)
        facts = self._facts_of(block)
        shared, fitted = discover(block, values, facts, self.settings)
        shared = replace(shared, variation=variation)
        moments = block.moments
        if len(values) < len(order):
            shared = shared.without(_unsupported_candidates(shared, fitted), block)
            fitted, moments, misfit = self._fit_and_screen(shared, order, facts)
            if misfit.z_score.any():
                shared, fitted = self._with_rare_terms(shared, fitted, order, misfit)
        by_number = order.argsort()
        return PanelFit(shared, take_rows(fitted, by_number), take_rows(moments, by_number))

    def fit_like(self, shared: SharedTerms, numbers: ndarray) -> PanelFit:
        """Fit the numbered series independently of each other, with fixed terms and prior."""
        fits, moments = [], []
        for block, values in self._blocks(shared, numbers):
            fits.append(fit_like(shared, block, values, self.settings)[0])
            moments.append(block.moments)
        return PanelFit(shared, stacked(fits), stacked(moments))

    @property
    def _sample_size(self) -> int:
        return int(np.clip(_STEPS_IN_SAMPLE // self.length, _SMALLEST_SAMPLE, _LARGEST_SAMPLE))

    def _read(self, numbers: ndarray) -> tuple[SeriesBlock, ndarray]:
        return latest_block(self.schema, self.panel, self.layout, numbers, self.length)

    def _facts_of(self, block: SeriesBlock) -> BlockFacts:
        return facts_of(self.schema, self.layout, block)

    def _blocks(
        self, shared: SharedTerms, numbers: ndarray
    ) -> Iterator[tuple[SeriesBlock, ndarray]]:
        """Yield the numbered series a block at a time, each block with its values."""
        for positions in consecutive_blocks(len(numbers), self.length):
            block, values = self._read(numbers[positions])
            yield block.with_typical(shared.variation), values

    def _fit_and_screen(
        self, shared: SharedTerms, numbers: ndarray, facts: BlockFacts
    ) -> tuple[FittedTerms, Moments, Misfit]:
        """Fit as ``fit_like`` does, and test each series' residuals for an omitted effect."""
        fits, moments, misfits = [], [], []
        for block, values in self._blocks(shared, numbers):
            fitted, regression = fit_like(shared, block, values, self.settings)
            fits.append(fitted)
            moments.append(block.moments)
            block_facts = self._facts_of(block)._replace(dates=facts.dates)
            misfits.append(find_misfits(regression, block_facts))
        return stacked(fits), stacked(moments), stacked(misfits)

    def _with_rare_terms(
        self, shared: SharedTerms, fitted: FittedTerms, order: ndarray, misfit: Misfit
    ) -> tuple[SharedTerms, FittedTerms]:
        """Add the terms that the misfits show, and fit those series again.

        The rows of ``fitted`` and ``misfit`` are the series whose numbers ``order`` lists.
        """
        flagged = np.argsort(-misfit.z_score, kind="stable")[: np.count_nonzero(misfit.z_score)]
        # The sample takes the clearest misfit of each cause before a second one of any cause.
        rank_in_cause = pd.Series(flagged).groupby(misfit.cause[flagged]).cumcount().to_numpy()
        n_causes = min((rank_in_cause == 0).sum(), _MOST_CAUSES)
        sample = flagged[rank_in_cause.argsort(kind="stable")[: max(self._sample_size, n_causes)]]

        block, values = self._read(order[sample])
        block = block.with_typical(shared.variation)
        rare, sample_fit = discover(block, values, self._facts_of(block), self.settings)
        rare = rare.without(_unsupported_candidates(rare, sample_fit), block)
        wider = shared.including(rare, block)
        if wider.terms == shared.terms:
            return shared, fitted
        refitted = self.fit_like(wider, order[flagged]).fitted
        return wider, _with_refitted_rows(fitted, flagged, refitted)


def stacked(parts: list[BySeries]) -> BySeries:
    """Join records whose fields have a row for each series."""
    return type(parts[0])(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def take_rows(record: BySeries, rows: ndarray) -> BySeries:
    """Select some rows of a record whose fields have a row for each series."""
    return type(record)(*(field[rows] for field in record))


def _with_refitted_rows(fitted: FittedTerms, rows: ndarray, refitted: FittedTerms) -> FittedTerms:
    """Replace some rows by a fit with more terms. These come last, and are 0 in the other rows."""
    fields = []
    for old, new in zip(fitted, refitted, strict=True):
        n_added = np.subtract(new.shape, old.shape)[1:]
        field = np.pad(old, [(0, 0), *((0, n) for n in n_added)])
        field[rows] = new
        fields.append(field)
    return FittedTerms(*fields)


def _unsupported_candidates(shared: SharedTerms, fitted: FittedTerms) -> list[str | int]:
    """List the costly candidates to which the backtest gave no real weight in any series.

    Only the yearly effect and the columns of X, whose names are integers, are worth dropping.
    """
    return [
        name
        for name, weight in zip(shared.candidates, fitted.weights.max(axis=0), strict=True)
        if (isinstance(name, int) and weight == 0) or (name == YEARLY and weight < CREDIBLE_WEIGHT)
    ]
