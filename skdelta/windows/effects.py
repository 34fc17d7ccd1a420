"""What the covariates and the time of year add to each scaled series.

Effects are taken out of every window and put back into the forecast, so that any network has the
whole history's evidence, and last week's holiday is not repeated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.panel import Panel
from skdelta.windows.pooling import Consensus, regress
from skdelta.windows.year import SharedYear, Year

_BENDS_FROM = 200  # rows
_SEASONS = 3  # on each side of a row, whose mean it is compared with


@dataclass(frozen=True, eq=False)
class Response:
    """The form of the covariates' effects, and what a panel's series agree on."""

    straight: ndarray  # which features are known ahead
    bent: ndarray  # which of them may change slope at their mean and a deviation to each side
    consensus: Consensus | None = None

    @classmethod
    def choose(cls, covariates: Sequence[Covariate], n_rows: int) -> "Response":
        is_known = per_feature(covariates, "role") == "future"
        bends = is_known & per_feature(covariates, "scaled_by_series").astype(bool)
        return cls(np.flatnonzero(is_known), np.flatnonzero(bends & (n_rows >= _BENDS_FROM)))

    def terms(self, covariates: ndarray) -> ndarray:
        """(..., C) to (..., F). A missing value counts as the mean."""
        features = np.moveaxis(np.where(np.isnan(covariates), 0, covariates), -1, 0)
        bent = features[self.bent]  # numpy is slow along a short last axis
        hinges = (np.maximum(x, 0) for x in (bent, bent - 1, -1 - bent))
        return np.moveaxis(np.concatenate([features[self.straight], *hinges]), 0, -1)

    def fit(self, panel: Panel, sp: int) -> tuple[ndarray, "Response"]:
        """Slopes (S, D, F), and this response with its consensus."""
        shape = panel.n_series, panel.values.shape[1], -1
        if not len(self.straight):
            return np.zeros((*shape[:2], 0)), self
        slopes, consensus = regress(self._problems(panel, sp), self.consensus)
        return slopes.reshape(shape), replace(self, consensus=consensus)

    def explained(self, panel: Panel, slopes: ndarray) -> ndarray:
        """(rows, D)."""
        effect = np.zeros(panel.values.shape)
        for offset, length, own in zip(panel.offsets, panel.lengths, slopes, strict=True):
            rows = np.s_[offset : offset + length]
            effect[rows] = self.terms(panel.covariates[rows]) @ own.T
        return effect

    def is_unusual(self, panel: Panel) -> ndarray:
        """(rows,): where a covariate could be why a value stands out."""
        known = panel.covariates[:, self.straight]
        distances = np.abs(known - panel.repeat(panel.mean(known)[0]))
        return np.asarray((distances > 3 * panel.repeat(panel.mean(distances)[0])).any(axis=1))

    def _problems(self, panel: Panel, sp: int) -> Iterator[tuple[ndarray, ndarray]]:
        for offset, length in zip(panel.offsets, panel.lengths, strict=True):
            terms = self.terms(panel.covariates[offset : offset + length])
            for column in panel.values[offset : offset + length].T:
                both = _against_nearby_seasons(np.column_stack([terms, column]), sp)
                yield both[:, :-1], both[:, -1]


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """What serves a series that was not among the fitted ones."""

    response: Response
    year: SharedYear | None


@dataclass(frozen=True, eq=False)
class Effects:
    response: Response
    slopes: ndarray  # (S, D, F)
    year: Year | None

    @property
    def shared(self) -> SharedEffects:
        return SharedEffects(self.response, None if self.year is None else self.year.shared)

    def at(
        self, series: ndarray, ticks: ndarray, columns: ndarray, covariates: ndarray, slots: ndarray
    ) -> ndarray:
        """(B, T, D) for series (B, 1), ticks and slots of the year (B, T), and columns (B, D)."""
        effect = self.response.terms(covariates) @ self.slopes[series, columns].mT
        if self.year is not None:
            ticks, slots = ticks[..., None], slots[..., None]
            effect += self.year.at(series[..., None], ticks, columns[:, None], slots)
        return effect

    def including(self, new: "Effects | None", panel: Panel) -> "Effects":
        """These effects, then those of the panel's series, which are new."""
        slopes = np.zeros((panel.n_series, *self.slopes.shape[1:])) if new is None else new.slopes
        year = self.year and self.year.including(None if new is None else new.year, panel)
        return Effects(self.response, np.concatenate([self.slopes, slopes]), year)

    def tail(self, length: int) -> "Effects":
        year = self.year and replace(self.year, hindsight=self.year.hindsight.tail(length))
        return replace(self, year=year)


def _against_nearby_seasons(rows: ndarray, sp: int) -> ndarray:
    """Each row less the mean at its phase nearby. That leaves out level, trend and season."""
    seen = ~np.isnan(rows[:, -1:])
    rows = np.where(seen, rows, 0)
    total, count = np.zeros_like(rows), np.zeros(seen.shape)
    for lag in range(sp, min(_SEASONS * sp + 1, len(rows)), sp):
        for here, there in ((np.s_[lag:], np.s_[:-lag]), (np.s_[:-lag], np.s_[lag:])):
            total[here] += rows[there]
            count[here] += seen[there]
    return rows - total / np.where(seen & (count > 0), count, np.nan)
