"""Hide the times at which a series is always 0, and forecast them as exactly 0.

A closure is a weekday, a month, a date, a holiday or a flag's value at which a series is always 0.
Such zeros say nothing about demand, so they are read as missing. ``closure_search`` finds them.

A pair is one column of one series, and its number is ``series * n_columns + column``.

Shapes: S series in the panel, B windows, T steps, D columns, and Q quantiles.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import blocks_by_origin
from skdelta.preprocessing.closure_search import find_closures
from skdelta.preprocessing.conditions import N_CODES, Conditions, Kind
from skdelta.preprocessing.effects.terms import DATES, HOLIDAYS
from skdelta.preprocessing.step import Places
from skdelta.runtime import map_in_threads


class ClosureTable(NamedTuple):
    """The closures of one kind, in a form that is quick to look up."""

    pairs: ndarray  # The sorted numbers of the pairs that have any.
    codes: ndarray  # The sorted codes at which any pair is closed.
    is_closed: ndarray  # (pairs, codes)


@dataclass(frozen=True, eq=False)
class Closures:
    """The closures of a panel's series."""

    conditions: dict[Kind, ndarray]  # Each kind's closures, as keys ``pair * N_CODES + code``.
    muted: tuple[Kind, ...] = ()  # These kinds are still hidden, but are not forecast as 0.

    @classmethod
    def fit(cls, schema: Schema, panel: Panel, layout: Layout, pools: bool = True) -> "Closures":
        """Find each series' closures. If ``pools`` is false, no series influences another."""
        return cls(find_closures(schema, panel, layout, pools))

    def including(self, new: "Closures", n_pairs: int) -> "Closures":
        """Add the closures of new series, which are numbered after the ``n_pairs`` pairs here."""
        no_keys = np.zeros(0, np.int64)
        conditions = {}
        for kind in self.conditions | new.conditions:
            new_keys = new.conditions.get(kind, no_keys) + n_pairs * N_CODES
            conditions[kind] = np.append(self.conditions.get(kind, no_keys), new_keys)
        return Closures(conditions)

    def select(self, pairs: ndarray) -> "Closures":
        """Keep the closures of some distinct pairs, which are numbered anew in that order."""
        index = pd.Index(pairs)
        conditions = {}
        for kind, keys in self.conditions.items():
            new_numbers = index.get_indexer(keys // N_CODES)
            is_kept = new_numbers >= 0
            if is_kept.any():
                conditions[kind] = (new_numbers * N_CODES + keys % N_CODES)[is_kept]
        return replace(self, conditions=conditions)

    @cached_property
    def tables(self) -> dict[Kind, ClosureTable]:
        """Arrange the closures of each kind as a table of pairs by codes."""
        tables = {}
        for kind, keys in self.conditions.items():
            pairs, rows = np.unique(keys // N_CODES, return_inverse=True)
            codes, columns = np.unique(keys % N_CODES, return_inverse=True)
            is_closed = np.zeros((len(pairs), len(codes)), bool)
            is_closed[rows, columns] = True
            tables[kind] = ClosureTable(pairs, codes, is_closed)
        return tables

    @property
    def candidates(self) -> list[str | int]:
        """List the candidate, dates or holidays, to which each kind of closed date belongs."""
        return [_date_candidate(kind) for kind in self.conditions if isinstance(kind, str)]

    def muting(self, schema: Schema, candidates: tuple[str | int, ...]) -> "Closures":
        """Mute the kinds that belong to some candidates: dates, holidays, or columns of ``X``."""
        widths = [covariate.width for covariate in schema.covariates]
        covariate_of_feature = np.repeat(np.arange(len(widths)), widths)

        def candidate_of(kind: Kind) -> str | int:
            return _date_candidate(kind) if isinstance(kind, str) else covariate_of_feature[kind]

        muted = tuple(kind for kind in self.conditions if candidate_of(kind) in candidates)
        return replace(self, muted=muted)

    def over(self, schema: Schema, panel: Panel, layout: Layout) -> "ClosureStep":
        """Return the step that applies these closures, reading its flags from the panel."""
        return ClosureStep(self, panel, Conditions(schema, layout))


@dataclass(frozen=True, eq=False)
class ClosureStep:
    """The preparation step that hides closures in the history and restores them in a forecast."""

    closures: Closures
    panel: Panel
    conditions: Conditions

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Replace the values (B, T, D) at closures by NaN."""
        if not self.closures.conditions:
            return values
        return np.where(self.is_closed(places), np.nan, values)

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Set the quantiles (B, T, D, Q) at closures to 0, unless their kind is muted."""
        if not self.closures.conditions:
            return values
        return np.where(self.is_closed(places, self.closures.muted)[..., None], 0, values)

    def is_closed(self, places: Places, muted: tuple[Kind, ...] = ()) -> ndarray:
        """Flag the values (B, T, D) that fall on a closure of a kind that is not ``muted``."""
        ticks = np.asarray(places.ticks)
        n_columns = self.panel.values.shape[1]
        all_columns = np.arange(n_columns) if places.columns is None else places.columns
        pairs = places.series[:, None] * n_columns + all_columns
        # Where all windows have the same ticks, their dates are looked up only once.
        shared_ticks = ticks[:1] if (ticks == ticks[:1]).all() else ticks
        covariates = None
        is_closed = np.zeros((*pairs.shape, ticks.shape[1]), bool)
        for kind, table in self.closures.tables.items():
            table_rows = _positions(table.pairs, pairs)
            windows, columns = np.nonzero(table_rows >= 0)
            if kind in muted or not len(windows):
                continue
            if isinstance(kind, str):
                codes = self.conditions.date_codes(kind, shared_ticks)
            else:
                if covariates is None:
                    _, covariates = self.panel.take(places.series[:, None], ticks)
                codes = self.conditions.flag_codes(kind, covariates)
            table_columns = _positions(table.codes, codes)
            # A code at which no pair is closed has position -1, and so reads the added column.
            by_code = np.pad(table.is_closed[table_rows[windows, columns]], ((0, 0), (0, 1)))
            if len(table_columns) == 1:
                by_step = by_code[:, table_columns[0]]
            else:
                by_step = np.take_along_axis(by_code, table_columns[windows], axis=1)
            is_closed[windows, columns] |= by_step
        return is_closed.mT

    def reopened_since(self, first_ticks: ndarray) -> ndarray:
        """List the series that were not 0 at their latest closure from ``first_ticks`` (S,) on."""
        if not self.closures.conditions:
            return np.zeros(0, np.int64)
        panel = self.panel
        pairs = np.concatenate([table.pairs for table in self.closures.tables.values()])
        n_new = panel.stops - np.maximum(first_ticks, panel.starts)
        series = np.intersect1d(pairs // panel.values.shape[1], np.flatnonzero(n_new > 0))
        if not len(series):
            return series
        steps_back = np.arange(n_new[series].max())

        def reopened(block: ndarray) -> ndarray:
            # Time runs backwards here, so the first closure found is the latest.
            ticks = panel.stops[block, None] - 1 - steps_back
            values, _ = panel.take(block[:, None], ticks)
            is_closed = self.is_closed(Places(block, ticks)) & ~np.isnan(values)
            is_closed &= (steps_back < n_new[block, None])[..., None]
            latest = np.take_along_axis(values, is_closed.argmax(axis=1, keepdims=True), axis=1)
            return np.asarray(block[(is_closed & (latest != 0)).any(axis=(1, 2))])

        blocks = [series[rows] for rows in blocks_by_origin(panel.stops[series], len(steps_back))]
        return np.sort(np.concatenate(map_in_threads(reopened, blocks)))


def _positions(known: ndarray, wanted: ndarray) -> ndarray:
    """Find the wanted numbers among the sorted known ones, with -1 for any that is not there."""
    positions = known.searchsorted(wanted).clip(max=len(known) - 1)
    return np.where(known[positions] == wanted, positions, -1)


def _date_candidate(kind: str) -> str:
    return HOLIDAYS if kind.startswith("holiday") else DATES
