"""Fit the effects of a panel of any size, at a cost that is linear in its number of tracks.

A track is one target column of one series. A sample of the tracks chooses the regression's terms,
and each track is then fitted under the sample's prior. Its residuals are screened for an effect
that those terms miss. The clearest misfits choose further terms, and only the misfits are refitted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.preprocessing.effects.candidates import Offer
from skdelta.preprocessing.effects.fitting import Fitted, Settings, Shared, discover, fit_like
from skdelta.preprocessing.effects.screening import Misfit, misfits
from skdelta.preprocessing.effects.series import Moments, Tracks, TypicalVariation
from skdelta.preprocessing.effects.terms import YEARLY

CREDIBLE = 0.3  # a backtest weight well above the yearly effect's prior mean
_STEPS_TO_DISCOVER, _FEWEST_TRACKS, _MOST_TRACKS = 40_000, 4, 96  # in a sample
_STEPS_AT_ONCE = 50_000  # more would outgrow the processor's cache
ByTrack = TypeVar("ByTrack", Fitted, Moments, Misfit)


class PanelFit(NamedTuple):
    shared: Shared  # the panel's terms and prior
    fitted: Fitted  # each track's coefficients and weights
    moments: Moments  # of each track's covariates


@dataclass(frozen=True, eq=False)
class PanelFitter:
    read: Callable[[ndarray], tuple[Tracks, ndarray]]  # tracks and their values, by their numbers
    offer_for: Callable[[Tracks], Offer]  # the dates, periods and covariates that terms may use
    length: int  # of the tracks that ``read`` gives
    settings: Settings

    def fit(self, order: ndarray) -> PanelFit:
        """Fit all tracks, and return their results in the order of their numbers.

        ``order`` lists those numbers sorted by the tracks' data. The sample is spread evenly over
        it, so it does not depend on the series' names or on their order in the input.
        """
        positions = np.linspace(0, len(order) - 1, min(self._sample_size, len(order)))
        tracks, values = self.read(order[positions.round().astype(int)])
        variation = TypicalVariation.of(tracks)
        tracks = tracks.with_typical(variation)
        offer = self.offer_for(tracks)
        shared, fitted = discover(tracks, values, offer, self.settings)
        shared, moments = replace(shared, variation=variation), tracks.moments
        if len(values) < len(order):
            shared = shared.without(_unsupported_candidates(shared, fitted), tracks)
            fitted, moments, misfit = self._fit_and_screen(shared, order, offer)
            if misfit.z_score.any():
                shared, fitted = self._with_rare_terms(shared, fitted, order, misfit)
        return PanelFit(shared, _rows(fitted, order.argsort()), _rows(moments, order.argsort()))

    def fit_like(self, shared: Shared, numbers: ndarray) -> PanelFit:
        """Fit the numbered tracks independently of each other, with fixed terms and prior."""
        parts = [
            (fit_like(shared, tracks, values, self.settings)[0], tracks.moments)
            for tracks, values in self._blocks(shared, numbers)
        ]
        return PanelFit(shared, stacked([x for x, _ in parts]), stacked([x for _, x in parts]))

    @property
    def _sample_size(self) -> int:
        return int(np.clip(_STEPS_TO_DISCOVER // self.length, _FEWEST_TRACKS, _MOST_TRACKS))

    def _blocks(self, shared: Shared, numbers: ndarray) -> Iterator[tuple[Tracks, ndarray]]:
        for block in track_blocks(len(numbers), self.length):
            tracks, values = self.read(numbers[block])
            yield tracks.with_typical(shared.variation), values

    def _fit_and_screen(
        self, shared: Shared, numbers: ndarray, offer: Offer
    ) -> tuple[Fitted, Moments, Misfit]:
        """Do as ``fit_like`` does, and test each track's residuals for an omitted effect."""
        fits, moments, screens = [], [], []
        for tracks, values in self._blocks(shared, numbers):
            fitted, problem = fit_like(shared, tracks, values, self.settings)
            fits.append(fitted)
            moments.append(tracks.moments)
            screens.append(misfits(problem, self.offer_for(tracks)._replace(dates=offer.dates)))
        return stacked(fits), stacked(moments), stacked(screens)

    def _with_rare_terms(
        self, shared: Shared, fitted: Fitted, order: ndarray, misfit: Misfit
    ) -> tuple[Shared, Fitted]:
        """Add the terms that the misfits show, and fit those tracks again."""
        flagged = np.argsort(-misfit.z_score, kind="stable")[: np.count_nonzero(misfit.z_score)]
        # The sample takes the clearest misfit of each cause before a second one of any cause.
        rank_in_cause = pd.Series(flagged).groupby(misfit.cause[flagged]).cumcount().to_numpy()
        n_causes = min((rank_in_cause == 0).sum(), 4 * _FEWEST_TRACKS)
        sample = flagged[rank_in_cause.argsort(kind="stable")[: max(self._sample_size, n_causes)]]
        tracks, values = self.read(order[sample])
        tracks = tracks.with_typical(shared.variation)
        rare, sample_fit = discover(tracks, values, self.offer_for(tracks), self.settings)
        wider = shared.including(
            rare.without(_unsupported_candidates(rare, sample_fit), tracks), tracks
        )
        if wider.terms == shared.terms:
            return shared, fitted
        refitted = self.fit_like(wider, order[flagged]).fitted
        merged = []
        for old, new in zip(fitted, refitted, strict=True):
            # The new terms come last. Tracks that are not refitted get zeros for them.
            padding = [(0, 0), *((0, n) for n in np.subtract(new.shape, old.shape)[1:])]
            merged.append(np.pad(old, padding))
            merged[-1][flagged] = new
        return wider, Fitted(*merged)


def track_blocks(n_tracks: int, length: int) -> Iterator[ndarray]:
    """Split the tracks into blocks that are quick to work on, if each has ``length`` steps."""
    size = max(_STEPS_AT_ONCE // max(length, 1), 1)
    return (np.arange(first, min(first + size, n_tracks)) for first in range(0, n_tracks, size))


def stacked(parts: list[ByTrack]) -> ByTrack:
    """Join records whose fields have a row for each track."""
    return type(parts[0])(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _rows(record: ByTrack, rows: ndarray) -> ByTrack:
    return type(record)(*(field[rows] for field in record))


def _unsupported_candidates(shared: Shared, fitted: Fitted) -> list[str | int]:
    """List the costly candidates to which the backtest gave no real weight in any track.

    Only the yearly effect and the columns of X, whose names are integers, are worth dropping.
    """
    return [
        name
        for name, weight in zip(shared.candidates, fitted.weights.max(axis=0), strict=True)
        if (isinstance(name, int) and weight == 0) or (name == YEARLY and weight < CREDIBLE)
    ]
