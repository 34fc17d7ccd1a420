"""Cut windows from a scaled panel on demand, so that they are never all held at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import Calendar
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.step import EffectsAhead, EffectStep
from skdelta.preprocessing.leaders import N_READ, NO_LEADER
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.rows import by_row, by_window, row_mean
from skdelta.preprocessing.step import Places, Step, apply, invert

_STEPS_AT_ONCE = 75_000  # with more, the network's buffers cost time to allocate
_ROUNDING = 1e-6  # of float32 effects, on the series' scale
_NUDGE = 1e-3  # on the effects' link, to find its slope on the series' scale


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

    values: ndarray  # (B, T, D) float64, without the effects; the context is rid of outliers
    earlier: ndarray  # (B, extra_history, D) the values before those
    excess: ndarray  # (B, D) what was taken off the last value, as an outlier
    covariates: ndarray  # (B, T, C)
    calendar: ndarray | None  # (B, T, features)
    typical_change: ndarray  # (B, D)
    zero: ndarray  # (B, D) where 0 lies, for series that may stay there; else NaN
    columns: ndarray  # (B, D) which of the data's columns these are
    effects_ahead: EffectsAhead | None = None  # those that were taken off the whole panel
    leader: ndarray | None = None  # (B, steps, D) the history of the column that leads each

    def between(self, start: int, stop: int) -> "Windows":
        steps, ahead = np.s_[:, start:stop], self.effects_ahead
        if ahead is not None:
            ahead = ahead._replace(changes=ahead.changes[:, start:], doubt=ahead.doubt[:, start:])
        return replace(
            self,
            values=self.values[steps],
            earlier=np.concatenate([self.earlier, self.values[:, :start]], axis=1)[:, start:],
            excess=self.excess * (start == 0),
            covariates=self.covariates[steps],
            calendar=None if self.calendar is None else self.calendar[steps],
            effects_ahead=ahead,
            leader=None if start else self.leader,
        )

    def zero_share(self, length: int) -> ndarray:
        """(B, D): how often the first ``length`` values are 0, in series that never go lower."""
        past = self.values[:, :length]
        is_zero = np.abs(past - self.zero[:, None]) < _ROUNDING
        return is_zero.sum(axis=1) / np.maximum((~np.isnan(past)).sum(axis=1), 1)


@dataclass(frozen=True, eq=False)
class WindowSource:
    panel: Panel  # scaled
    preparation: Preparation
    panel_steps: list[Step]  # that the panel has been through
    steps: dict[str, Step]  # those that are left to apply to each window
    calendar: Calendar
    layout: Layout

    @classmethod
    def build(
        cls, panel: Panel, preparation: Preparation, schema: Schema, layout: Layout, n_steps: int
    ) -> "WindowSource":
        """For windows that may reach ``n_steps`` and then a horizon past the data."""
        first = int(panel.starts.min())
        stop = int(panel.stops.max()) + n_steps + layout.prediction_length
        calendar = Calendar.build(schema.grid, layout, first, stop)
        panel_steps = preparation.panel_steps(schema, panel, layout)
        scaled = preparation.scaled(panel_steps, panel)
        steps = preparation.window_steps(layout)
        return cls(scaled, preparation, panel_steps, steps, calendar, layout)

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
        """Cut windows with ``n_steps`` of future, hiding values from ``known_until`` (B, D) on."""
        layout, calendar = self.layout, self.calendar
        series, origin = origins.series[:, None], origins.tick[:, None]
        n_past = layout.extra_history + layout.context_length
        ticks = origin + np.arange(-n_past, n_steps)
        if calendar.clock is not None:  # so that a season earlier is the same time of day
            ticks -= calendar.clock_change(origin, ticks)
            np.minimum(ticks[:, :n_past], origin - 1, out=ticks[:, :n_past])
        columns = origins.column[:, None] + np.arange(layout.n_columns)
        which = columns if self.n_groups > 1 else None
        values, covariates = self.panel.take(series, ticks, which)
        if known_until is not None:
            np.copyto(values, np.nan, where=ticks[..., None] >= known_until[:, None])
        covariates[:, n_past:, list(layout.past_features)] = np.nan

        at = Places(origins.series, ticks, which, n_past)
        values, excess = self._prepared(values, at)
        if layout.covariate_gains:
            covariates *= np.array(layout.covariate_gains, np.float32)
        if any(layout.signs):  # a network could learn to act on these against their sign
            covariates *= np.array(layout.signs) == 0
        near, dates = np.s_[:, layout.extra_history :], None
        if calendar.table is not None:
            begun = ticks[near] >= self.panel.starts[series]
            dates = calendar.at(calendar.table, ticks[near]) * begun[..., None]
        return Windows(
            values=values[near],
            earlier=values[:, : layout.extra_history],
            excess=excess,
            covariates=covariates[near],
            calendar=dates,
            typical_change=self.preparation.typical_change[series, columns],
            zero=self.preparation.zero[series, columns],
            columns=columns,
            effects_ahead=self._effects_ahead(values[near], origins, which, n_steps),
            leader=self._leader(series, ticks[:, :n_past][:, -N_READ:], columns),
        )

    def _effects_ahead(
        self, values: ndarray, origins: Origins, columns: ndarray | None, n_steps: int
    ) -> EffectsAhead | None:
        """On the scale of the windows' values (B, T, D), at their recent level."""
        step = next((x for x in self.panel_steps if isinstance(x, EffectStep)), None)
        if not (
            step and step.effects.candidates and self.layout.pipeline.weighs_effects and n_steps
        ):
            return None
        at = Places(origins.series, origins.tick[:, None] + np.arange(n_steps), columns)
        recent = by_row(values[:, : self.layout.context_length][:, -max(self.layout.sp, 7) :])
        level = by_window(row_mean(recent), len(values))
        units: list[Step] = [self.preparation.log, self.preparation.scale]
        nudged = step.link(at).add(invert(units, level[..., None], at)[..., 0], np.array(_NUDGE))
        slope, found = (apply(units, nudged, at) - level) / _NUDGE, step.ahead(at)
        return found._replace(
            changes=found.changes * slope[..., None], doubt=found.doubt * abs(slope)
        )

    def _leader(self, series: ndarray, ticks: ndarray, columns: ndarray) -> ndarray | None:
        if self.preparation.leaders is None:
            return None
        leaders = self.preparation.leaders[series, columns]
        found = [self.panel.take(series, ticks, x[:, None].clip(0))[0] for x in leaders.T]
        return np.where(leaders[:, None] == NO_LEADER, np.nan, np.concatenate(found, axis=2))

    def _prepared(self, values: ndarray, at: Places) -> tuple[ndarray, ndarray]:
        """The values after each step, and what came off the last one as an outlier."""
        excess = np.zeros(values[:, 0].shape)
        for name, step in self.steps.items():
            last = values[:, at.n_past - 1].copy()
            values = step.apply(values, at)
            if name == "outliers":
                excess = np.nan_to_num(last - values[:, at.n_past - 1])
        return values, excess

    def restore(
        self,
        prepared: ndarray,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
    ) -> ndarray:
        """(B, n_steps, D, Q) in the data's units, from the windows' future at (series, tick)."""
        wanted = prepared[np.arange(len(prepared))[:, None], self.places(ticks, n_steps)]
        scaled = invert([*self.steps.values()], wanted, Places(series))
        at = Places(series, ticks[:, None] + np.arange(n_steps))
        return invert(self.panel_steps, scaled, at)

    def places(self, ticks: ndarray, n_steps: int) -> ndarray:
        """(B, n_steps): where in a window's future each step lies, by the local clock."""
        origins, steps = ticks[:, None], np.arange(n_steps)
        places = steps + self.calendar.clock_change(origins, origins + steps)
        return np.broadcast_to(places.clip(0), (len(ticks), n_steps))

    def ahead(
        self,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
        hide: bool = True,
        n_hidden: ndarray | None = None,
    ) -> Iterator[tuple[slice, Windows]]:
        """Windows of all columns from each (series, tick) on, a bounded part at a time.

        The last ``n_hidden`` (B, all columns) values before each origin are read as missing.
        """
        per_origin = (
            self.layout.context_length + self.layout.extra_history // 4 + n_steps
        ) * self.panel.values.shape[1]
        size = max(_STEPS_AT_ONCE // per_origin, 1)
        for start in range(0, len(series), size):
            part = slice(start, start + size)
            origins = self.origins(series[part], ticks[part])
            known_until = origins.tick[:, None] if hide else None
            if n_hidden is not None and n_hidden[part].any():
                known_until = origins.tick[:, None] - n_hidden[part].reshape(len(origins.tick), -1)
            yield part, self.cut(origins, n_steps, known_until)
