"""Times at which a series is always 0: a weekday, a season, a holiday, a flag's value.

They say nothing of demand, so they are read as missing, and they are forecast as exactly 0.
``closure_search`` finds them. A track is one column of one series.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import blocks_by_origin
from skdelta.preprocessing.closure_search import N_CODES, Conditions, Kind, find_closures
from skdelta.preprocessing.effects.terms import DATES, HOLIDAYS
from skdelta.preprocessing.step import Places
from skdelta.runtime import map_in_threads


@dataclass(frozen=True, eq=False)
class Closures:
    conditions: dict[Kind, ndarray]  # for each kind, the keys: track * N_CODES + code
    muted: tuple[Kind, ...] = ()  # kinds that are not forecast as 0

    @classmethod
    def fit(cls, schema: Schema, panel: Panel, layout: Layout, pools: bool = True) -> "Closures":
        """Find each series' closures. Unless it ``pools``, no series bears on another."""
        return cls(find_closures(schema, panel, layout, pools))

    def including(self, new: "Closures", n_tracks: int) -> "Closures":
        """These, of so many tracks, and then those of new series."""
        none, kinds = np.zeros(0, np.int64), {**self.conditions, **new.conditions}
        later = {kind: new.conditions.get(kind, none) + n_tracks * N_CODES for kind in kinds}
        return Closures({x: np.append(self.conditions.get(x, none), later[x]) for x in kinds})

    def select(self, tracks: ndarray) -> "Closures":
        """The closures of some distinct tracks, which are numbered anew in that order."""
        numbers, conditions = pd.Index(tracks), {}
        for kind, keys in self.conditions.items():
            places = numbers.get_indexer(keys // N_CODES)
            if (is_kept := places >= 0).any():
                conditions[kind] = (places * N_CODES + keys % N_CODES)[is_kept]
        return replace(self, conditions=conditions)

    @cached_property
    def tables(self) -> dict[Kind, tuple[ndarray, ndarray, ndarray]]:
        """For each kind, its sorted tracks and codes, and whether each pair of them is closed."""
        tables = {}
        for kind, keys in self.conditions.items():
            tracks, rows = np.unique(keys // N_CODES, return_inverse=True)
            codes, columns = np.unique(keys % N_CODES, return_inverse=True)
            is_closed = np.zeros((len(tracks), len(codes)), bool)
            is_closed[rows, columns] = True
            tables[kind] = tracks, codes, is_closed
        return tables

    @property
    def candidates(self) -> list[str | int]:
        return [_candidate(kind) for kind in self.conditions if isinstance(kind, str)]

    def muting(self, schema: Schema, candidates: tuple[str | int, ...]) -> "Closures":
        columns = np.repeat(np.arange(len(schema.covariates)), [x.width for x in schema.covariates])
        owners = {x: _candidate(x) if isinstance(x, str) else columns[x] for x in self.conditions}
        return replace(self, muted=tuple(x for x in owners if owners[x] in candidates))

    def over(self, schema: Schema, panel: Panel, layout: Layout) -> "ClosureStep":
        return ClosureStep(self, panel, Conditions(schema, layout))


@dataclass(frozen=True, eq=False)
class ClosureStep:
    closures: Closures
    panel: Panel
    conditions: Conditions

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return np.where(self.at(at), np.nan, values) if self.closures.conditions else values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return (
            np.where(self.at(at, self.closures.muted)[..., None], 0, values)
            if self.closures.conditions
            else values
        )

    def reopened_since(self, first_ticks: ndarray) -> ndarray:
        """List the series that had a value at their latest closure from these ticks (S,) on."""
        panel, n_columns = self.panel, self.panel.values.shape[1]
        if not self.closures.conditions:
            return np.zeros(0, np.int64)
        tracks = np.concatenate([tracks for tracks, _, _ in self.closures.tables.values()])
        n_new = panel.stops - np.maximum(first_ticks, panel.starts)
        series = np.intersect1d(tracks // n_columns, np.flatnonzero(n_new > 0))
        if not len(series):
            return series
        steps_back = np.arange(n_new[series].max())

        def reopened(block: ndarray) -> ndarray:
            ticks = panel.stops[block, None] - 1 - steps_back
            values = panel.take(block[:, None], ticks)[0]
            is_closed = self.at(Places(block, ticks)) & ~np.isnan(values)
            is_closed &= (steps_back < n_new[block, None])[..., None]
            latest = np.take_along_axis(values, is_closed.argmax(axis=1, keepdims=True), axis=1)
            return np.asarray(block[(is_closed & (latest != 0)).any(axis=(1, 2))])

        blocks = blocks_by_origin(panel.stops[series], len(steps_back))
        return np.sort(np.concatenate(map_in_threads(reopened, (series[x] for x in blocks))))

    def at(self, at: Places, muted: tuple = ()) -> ndarray:
        """(B, T, D): whether each is closed."""
        ticks, n_columns = np.asarray(at.ticks), self.panel.values.shape[1]
        columns = np.arange(n_columns) if at.columns is None else at.columns
        tracks = at.series[:, None] * n_columns + columns
        is_closed, covariates = np.zeros((*tracks.shape, ticks.shape[1]), bool), None
        shared_ticks = ticks[:1] if (ticks == ticks[:1]).all() else ticks
        for kind, (closed_tracks, closed_codes, table) in self.closures.tables.items():
            rows = _positions(closed_tracks, tracks)
            windows, columns = np.nonzero(rows >= 0)
            if kind in muted or not len(windows):
                continue
            if isinstance(kind, str):
                codes = self.conditions.of_dates(kind, shared_ticks)
            else:
                if covariates is None:
                    covariates = self.panel.take(at.series[:, None], ticks)[1]
                codes = self.conditions.of_flag(kind, covariates)
            places = _positions(closed_codes, codes)
            # The added last column is for the codes at which no track is closed.
            of_tracks = np.pad(table[rows[windows, columns]], ((0, 0), (0, 1)))
            if len(places) == 1:
                is_closed[windows, columns] |= of_tracks[:, places[0]]
            else:
                is_closed[windows, columns] |= np.take_along_axis(of_tracks, places[windows], 1)
        return is_closed.mT


def _positions(known: ndarray, wanted: ndarray) -> ndarray:
    """Find the wanted numbers among the sorted known ones, with -1 for any that is not."""
    places = known.searchsorted(wanted).clip(max=len(known) - 1)
    return np.where(known[places] == wanted, places, -1)


def _candidate(kind: str) -> str:
    return HOLIDAYS if kind.startswith("holiday") else DATES
