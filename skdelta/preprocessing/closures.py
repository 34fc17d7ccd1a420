"""Times at which a series is always 0: a weekday, a season, a holiday, a flag's value.

They say nothing of demand, so they are read as missing, and they are forecast as exactly 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.effects.dates import NOWHERE, Dates
from skdelta.effects.terms import DATES, HOLIDAYS
from skdelta.frames.covariates import per_feature
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.step import Places, apply_to_panel

_MARGIN = 4.0  # log odds, beyond what the best of so many conditions gets by chance
_OPEN_SHARE = 0.02  # of a condition's rows that may have a value, as from a clerk's slip
_CODES = 2**20  # more than any kind has


@dataclass(frozen=True, eq=False)
class Closures:
    conditions: dict[str | int, ndarray]  # for each kind, or feature of X: track * _CODES + code
    muted: tuple[str | int, ...] = ()  # kinds that are not forecast as 0

    @classmethod
    def fit(cls, schema: Schema, panel: Panel, layout: Layout) -> "Closures":
        found: dict[str | int, list[ndarray]] = {}
        for first, part in panel.parts():
            for kind, keys in _find(schema, part, layout):
                found.setdefault(kind, []).append(keys + first * part.values.shape[1] * _CODES)
        return cls({kind: np.concatenate(parts) for kind, parts in found.items()})

    def including(self, new: "Closures", n_tracks: int) -> "Closures":
        """These, of so many tracks, and then those of new series."""
        none, kinds = np.zeros(0, np.int64), {**self.conditions, **new.conditions}
        later = {kind: new.conditions.get(kind, none) + n_tracks * _CODES for kind in kinds}
        return Closures({x: np.append(self.conditions.get(x, none), later[x]) for x in kinds})

    @property
    def candidates(self) -> list[str | int]:
        return [_candidate(kind) for kind in self.conditions if isinstance(kind, str)]

    def muting(self, schema: Schema, candidates: tuple[str | int, ...]) -> "Closures":
        columns = np.repeat(np.arange(len(schema.covariates)), [x.width for x in schema.covariates])
        owners = {x: _candidate(x) if isinstance(x, str) else columns[x] for x in self.conditions}
        return replace(self, muted=tuple(x for x in owners if owners[x] in candidates))

    def over(self, schema: Schema, panel: Panel, layout: Layout) -> "ClosureStep":
        return ClosureStep(self, schema, panel, layout)


@dataclass(frozen=True, eq=False)
class ClosureStep:
    closures: Closures
    schema: Schema
    panel: Panel
    layout: Layout

    def apply(self, values: ndarray, at: Places) -> ndarray:
        return np.where(self.at(at), np.nan, values) if self.closures.conditions else values

    def invert(self, values: ndarray, at: Places) -> ndarray:
        return (
            np.where(self.at(at, self.closures.muted)[..., None], 0, values)
            if self.closures.conditions
            else values
        )

    @property
    def has_reopened(self) -> bool:
        """Whether some series had a value at the latest time when it should have been closed."""
        if not self.closures.conditions:
            return False
        panel = self.panel
        is_closed = np.isnan(apply_to_panel([self], panel, True).values) & ~np.isnan(panel.values)
        latest = panel.reduce(
            np.maximum, np.where(is_closed, np.arange(len(is_closed))[:, None], -1)
        )
        return bool(np.take_along_axis(panel.values, latest, axis=0)[latest >= 0].any())

    def at(self, at: Places, muted: tuple = ()) -> ndarray:
        """(B, T, D): whether each is closed."""
        ticks, n_columns = np.asarray(at.ticks), self.panel.values.shape[1]
        columns = np.arange(n_columns) if at.columns is None else at.columns[:, None]
        tracks = at.series[:, None, None] * n_columns + columns
        covariates = self.panel.take(at.series[:, None], ticks)[1].reshape(ticks.size, -1)
        conditions = _Conditions(self.schema, self.layout, ticks.ravel(), covariates)
        is_closed = np.zeros((*ticks.shape, tracks.shape[2]), bool)
        for kind, keys in self.closures.conditions.items():
            if kind in muted:
                continue
            codes = conditions.codes(kind).reshape(*ticks.shape, 1)
            is_closed |= np.isin(tracks * _CODES + codes, keys) & (codes >= 0)
        return is_closed


class _Conditions:
    """What holds in each of some rows, as a code for each kind; -1 where none does."""

    def __init__(self, schema: Schema, layout: Layout, ticks: ndarray, covariates: ndarray) -> None:
        self.schema, self.layout, self.covariates = schema, layout, covariates
        self.which, distinct = pd.factorize(ticks, sort=True)
        self.dates = Dates.of(schema.grid, distinct, layout.holidays)

    @property
    def kinds(self) -> list[str | int]:
        """The surest first."""
        known = per_feature(self.schema.covariates, "role") == "future"
        is_flag = ~per_feature(self.schema.covariates, "scaled_by_series").astype(bool)
        found: list[str | int] = [*map(int, np.flatnonzero(known & is_flag))]
        if (dates := self.dates) is None:
            return found
        if dates.is_daily_or_finer and self.layout.reads_dates:
            found += ["weekday"]
        if self.layout.reads_dates and dates.step < 100:
            found += ["month"]
        if dates.is_daily_or_finer:
            found += [x for x in dates.named_days if x.startswith("holiday")]
            found += ["date", "Easter"] * self.layout.reads_dates
        return found

    def codes(self, kind: str | int) -> ndarray:
        if isinstance(kind, int):
            covariate = per_feature(self.schema.covariates, "off")[kind] or 0
            values = self.covariates[:, kind]
            return np.where(np.isnan(values), -1, values != covariate)
        if (dates := self.dates) is None:
            return np.full(len(self.which), -1)
        if kind == "weekday":
            return dates.weekday[self.which]
        if kind == "month":
            return np.asarray(dates.stamps.month)[self.which]
        codes = dates.codes(kind)[:, 0]
        return np.where(codes == NOWHERE, -1, codes + 100)[self.which]  # offsets may be negative


def _candidate(kind: str) -> str:
    return HOLIDAYS if kind.startswith("holiday") else DATES


def _find(schema: Schema, panel: Panel, layout: Layout) -> Iterator[tuple[str | int, ndarray]]:
    """A condition counts if so many separate spells of zeros would not come by chance."""
    is_shut = (panel.reduce(np.fmin, panel.values) == 0) & (panel.reduce(np.fmax, panel.values) > 0)
    if not is_shut.any():
        return
    series, ticks = panel.coordinates()
    conditions, n_columns = _Conditions(schema, layout, ticks, panel.covariates), is_shut.shape[1]
    columns, rows = np.nonzero((panel.repeat(is_shut) & ~np.isnan(panel.values)).T)
    tracks, is_zero = series[rows] * n_columns + columns, panel.values[rows, columns] == 0
    is_left = np.ones(len(rows), bool)
    for kind in conditions.kinds:
        codes = conditions.codes(kind)[rows]
        cells, keys = pd.factorize(tracks * _CODES + codes % _CODES)
        owners, count = keys // _CODES, np.bincount(cells)
        is_closed = np.bincount(cells, ~is_zero) <= _OPEN_SHARE * count
        is_closed &= is_zero[len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]]  # still
        is_closed &= keys % _CODES != _CODES - 1
        is_other = is_left & ~is_closed[cells]
        chance = (np.bincount(tracks, is_other & is_zero) + 1) / (np.bincount(tracks, is_other) + 2)
        spells = np.bincount(cells, is_left & (np.diff(cells, prepend=-1) != 0))
        needed = np.log(np.bincount(owners)[owners]) + _MARGIN
        is_closed &= (spells >= 2) & (-spells * np.log(chance[owners]) > needed)
        if is_closed.any():
            is_left &= ~is_closed[cells]
            yield kind, keys[is_closed]
