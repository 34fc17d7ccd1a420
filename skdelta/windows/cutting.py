"""Cut windows from a scaled panel on demand, so that they are never all in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import Calendar
from skdelta.frames.panel import Panel
from skdelta.networks.base import Layout

_STEPS_AT_ONCE = 75_000  # with more, the network's buffers cost time to allocate


class Origins(NamedTuple):
    """Where windows are cut. Each field is (B,)."""

    series: ndarray
    tick: ndarray  # the first step to forecast
    column: ndarray  # which one, for networks that read a column at a time

    def pick(self, which: slice | ndarray) -> "Origins":
        return Origins(*(field[which] for field in self))

    def split(self, size: int) -> list["Origins"]:
        return [self.pick(slice(at, at + size)) for at in range(0, len(self.tick), size)]


@dataclass(frozen=True, eq=False)
class Windows:
    """L steps of context and then the future, with NaN for what is unknown."""

    values: ndarray  # (B, T, D) float64
    covariates: ndarray  # (B, T, C)
    calendar: ndarray | None  # (B, T, features)
    typical_change: ndarray  # (B, D)
    columns: ndarray  # (B, D) which of the data's columns these are

    def between(self, start: int, stop: int) -> "Windows":
        steps = np.s_[:, start:stop]
        calendar = None if self.calendar is None else self.calendar[steps]
        return replace(
            self, values=self.values[steps], covariates=self.covariates[steps], calendar=calendar
        )


@dataclass(frozen=True, eq=False)
class WindowSource:
    panel: Panel  # scaled
    typical_change: ndarray  # (S, D)
    calendar: Calendar | None
    layout: Layout

    @property
    def n_groups(self) -> int:
        """Windows needed to cover all columns at one origin."""
        return self.panel.values.shape[1] // self.layout.n_columns

    def origins(self, series: ndarray, ticks: ndarray) -> Origins:
        """One origin for each group of columns at each (series, tick)."""
        n = self.n_groups
        return Origins(series.repeat(n), ticks.repeat(n), np.tile(np.arange(n), len(series)))

    def merge_groups(self, per_window: ndarray) -> ndarray:
        """Undo ``origins``: (B * groups, H, D, ...) to (B, H, groups * D, ...)."""
        _, n_steps, _, *rest = per_window.shape
        grouped = per_window.reshape(-1, self.n_groups, *per_window.shape[1:])
        return grouped.swapaxes(1, 2).reshape(len(grouped), n_steps, -1, *rest)

    def cut(self, origins: Origins, n_steps: int, known_until: ndarray | None = None) -> Windows:
        """Windows with ``n_steps`` of future. Values from ``known_until`` (B,) on are hidden."""
        length = self.layout.context_length
        series = origins.series[:, None]
        ticks = origins.tick[:, None] + np.arange(-length, n_steps)
        column = None if self.n_groups == 1 else origins.column[:, None]
        values, covariates = self.panel.take(series, ticks, column)
        if known_until is not None:
            values[:, length:][ticks[:, length:] >= known_until[:, None]] = np.nan
        covariates[:, length:, list(self.layout.past_features)] = np.nan

        calendar = None
        if self.calendar is not None:
            begun = ticks >= self.panel.starts[series]
            calendar = self.calendar.at(ticks) * begun[..., None]
        columns = origins.column[:, None] + np.arange(self.layout.n_columns)
        return Windows(values, covariates, calendar, self.typical_change[series, columns], columns)

    def ahead(
        self, series: ndarray, ticks: ndarray, n_steps: int, hide: bool = True
    ) -> Iterator[tuple[slice, Windows]]:
        """Windows of all columns from each (series, tick) on, a bounded part at a time."""
        per_origin = (self.layout.context_length + n_steps) * self.panel.values.shape[1]
        size = max(_STEPS_AT_ONCE // per_origin, 1)
        for start in range(0, len(series), size):
            part = slice(start, start + size)
            origins = self.origins(series[part], ticks[part])
            yield part, self.cut(origins, n_steps, origins.tick if hide else None)
