"""Fit the effects of a panel of any size, at a cost that is linear in its number of tracks.

A sample of the tracks chooses the terms, and each track is then fitted under the sample's prior.
Its residuals are screened for what those terms lack. If some tracks plainly lack something, the
clearest of them choose further terms, with which all of them are fitted again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.effects.candidates import Offer
from skdelta.effects.fitting import Fitted, Settings, Shared, discover, fit_like
from skdelta.effects.screening import Misfit, misfits
from skdelta.effects.terms import YEARLY
from skdelta.effects.tracks import Moments, Tracks, TypicalVariation

CREDIBLE = 0.3  # a weight well above what a year gets with no record
_STEPS_TO_DISCOVER, _FEWEST_TRACKS, _MOST_TRACKS = 40_000, 4, 96  # in a sample
_STEPS_AT_ONCE = 50_000  # more would outgrow the processor's cache
ByTrack = TypeVar("ByTrack", Fitted, Moments, Misfit)


class PanelFit(NamedTuple):
    shared: Shared
    fitted: Fitted
    moments: Moments


@dataclass(frozen=True, eq=False)
class PanelFitter:
    read: Callable[[ndarray], tuple[Tracks, ndarray]]  # tracks and their values, by their numbers
    offer_for: Callable[[Tracks], Offer]
    length: int  # of the tracks that ``read`` gives
    settings: Settings

    def fit(self, order: ndarray) -> PanelFit:
        """Fit all tracks. ``order`` lists their numbers in an order that their content decides."""
        positions = np.linspace(0, len(order) - 1, min(self._sample_size, len(order)))
        tracks, values = self.read(order[positions.round().astype(int)])
        variation = TypicalVariation.of(tracks)
        tracks = tracks.with_typical(variation)
        offer = self.offer_for(tracks)
        shared, fitted = discover(tracks, values, offer, self.settings)
        shared, moments = replace(shared, variation=variation), tracks.moments
        if len(values) < len(order):
            shared = shared.without(_not_borne_out(shared, fitted), tracks)
            fitted, moments, misfit = self._fit_and_screen(shared, order, offer)
            if misfit.z_score.any():
                shared, fitted = self._with_rare_terms(shared, fitted, order, misfit)
        return PanelFit(shared, _rows(fitted, order.argsort()), _rows(moments, order.argsort()))

    def fit_like(self, shared: Shared, numbers: ndarray) -> PanelFit:
        """Fit some tracks under a prior, so that none bears on another."""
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
        lacking = np.argsort(-misfit.z_score, kind="stable")[: np.count_nonzero(misfit.z_score)]
        # Each cause gets its clearest track before any gets a second one.
        turns = pd.Series(lacking).groupby(misfit.cause[lacking]).cumcount().to_numpy()
        n_causes = min((turns == 0).sum(), 4 * _FEWEST_TRACKS)
        sample = lacking[turns.argsort(kind="stable")[: max(self._sample_size, n_causes)]]
        tracks, values = self.read(order[sample])
        tracks = tracks.with_typical(shared.variation)
        rare, of_sample = discover(tracks, values, self.offer_for(tracks), self.settings)
        wider = shared.including(rare.without(_not_borne_out(rare, of_sample), tracks), tracks)
        if wider.terms == shared.terms:
            return shared, fitted
        refitted = self.fit_like(wider, order[lacking]).fitted
        merged = []
        for old, new in zip(fitted, refitted, strict=True):
            # The new terms come last, and the other tracks follow none of them.
            margins = [(0, 0), *((0, n) for n in np.subtract(new.shape, old.shape)[1:])]
            merged.append(np.pad(old, margins))
            merged[-1][lacking] = new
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


def _not_borne_out(shared: Shared, fitted: Fitted) -> list[str | int]:
    """List the year and the columns of X if no track follows them. They are most of the cost."""
    return [
        name
        for name, weight in zip(shared.candidates, fitted.weights.max(axis=0), strict=True)
        if (isinstance(name, int) and weight == 0) or (name == YEARLY and weight < CREDIBLE)
    ]
