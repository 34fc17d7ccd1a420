"""This module cuts sliding windows from a prepared panel, and restores their forecasts.

A window is the history before an origin, and some steps from the origin on. Windows are cut on
demand, so they are never all held at once.

Some preparation steps, such as the effects and the scaling, are applied once to the whole panel.
Others, such as the repair of outliers, are applied to each window as it is cut.
``WindowSource.restore`` inverts both kinds.
"""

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
from skdelta.preprocessing.leaders import N_LEADER_STEPS, NO_LEADER
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.rows import by_row, by_window, row_mean
from skdelta.preprocessing.step import Places, Step, apply, invert

# About this many steps are cut at a time. With more, the network's buffers cost time to allocate.
_STEPS_AT_ONCE = 75_000
# A scaled value this close to zero counts as zero, since the float32 effects leave some rounding.
_ROUNDING = 1e-6
_FINITE_DIFFERENCE = 1e-3  # The step on the effects' link scale by which a slope is measured.


class Origins(NamedTuple):
    """The points at which windows are cut. Each field is (B,)."""

    series: ndarray  # The number of the series in the panel.
    tick: ndarray  # The first step to forecast.
    column: ndarray  # The column, for networks that read one at a time. Otherwise it is 0.

    def pick(self, selection: slice | ndarray) -> "Origins":
        """Return the origins that a slice, a mask or some positions select."""
        return Origins(*(field[selection] for field in self))

    def split(self, size: int) -> list["Origins"]:
        """Split the origins into consecutive parts of at most ``size``."""
        return [self.pick(slice(start, start + size)) for start in range(0, len(self.tick), size)]


@dataclass(frozen=True, eq=False)
class Windows:
    """Prepared windows, each L steps of context and then the future, with NaN where unknown."""

    # (B, T, D) The scaled float64 values, without the effects. The context's outliers are repaired.
    values: ndarray
    earlier: ndarray  # (B, extra_history, D) The values before those.
    outlier_excess: ndarray  # (B, D) What the repair of outliers took off the context's last value.
    covariates: ndarray  # (B, T, C)
    calendar: ndarray | None  # (B, T, features) Cosines and sines of the calendar's cycles.
    typical_change: ndarray  # (B, D) That of the whole series.
    # (B, D) The scaled value of 0, for series that may stay there, and otherwise NaN.
    zero: ndarray
    columns: ndarray  # (B, D) Which of the data's columns these are.
    effects_ahead: EffectsAhead | None = None  # What the removed effects will do after the origin.
    leader: ndarray | None = None  # (B, steps, D) The history of the column that leads each one.

    def between(self, start: int, stop: int) -> "Windows":
        """Return steps ``start`` to ``stop`` of the windows, to forecast from a later origin.

        The last value's outlier and the leader's history belong to the first origin, so they are
        dropped if ``start`` is above 0.
        """
        steps = np.s_[:, start:stop]
        is_first_origin = start == 0
        effects = self.effects_ahead
        if effects is not None:
            effects = effects._replace(
                changes=effects.changes[:, start:], standard_error=effects.standard_error[:, start:]
            )
        return replace(
            self,
            values=self.values[steps],
            earlier=np.concatenate([self.earlier, self.values[:, :start]], axis=1)[:, start:],
            outlier_excess=self.outlier_excess * is_first_origin,
            covariates=self.covariates[steps],
            calendar=None if self.calendar is None else self.calendar[steps],
            effects_ahead=effects,
            leader=self.leader if is_first_origin else None,
        )

    def zero_share(self, length: int) -> ndarray:
        """Return the share (B, D) of zeros in the first ``length`` values, where 0 is the floor."""
        past = self.values[:, :length]
        is_zero = np.abs(past - self.zero[:, None]) < _ROUNDING
        return is_zero.sum(axis=1) / np.maximum((~np.isnan(past)).sum(axis=1), 1)


@dataclass(frozen=True, eq=False)
class WindowSource:
    """A prepared panel from which windows can be cut at any origin."""

    panel: Panel  # It has been through the panel steps, so it is scaled.
    preparation: Preparation
    panel_steps: list[Step]  # The steps that the panel has been through.
    steps: dict[str, Step]  # The steps that are left to apply to each window.
    calendar: Calendar
    layout: Layout

    @classmethod
    def build(
        cls, panel: Panel, preparation: Preparation, schema: Schema, layout: Layout, n_steps: int
    ) -> "WindowSource":
        """Prepare a panel for windows that end up to ``n_steps`` plus a horizon past the data."""
        first = int(panel.starts.min())
        stop = int(panel.stops.max()) + n_steps + layout.prediction_length
        calendar = Calendar.build(schema.grid, layout, first, stop)
        panel_steps = preparation.panel_steps(schema, panel, layout)
        scaled = preparation.scaled(panel_steps, panel)
        steps = preparation.window_steps(layout)
        return cls(scaled, preparation, panel_steps, steps, calendar, layout)

    @property
    def n_groups(self) -> int:
        """Count the windows that are needed to cover all columns at one origin."""
        return self.panel.values.shape[1] // self.layout.n_columns

    def origins(self, series: ndarray, ticks: ndarray) -> Origins:
        """Return one origin for each group of columns at each pair of series and tick."""
        n_groups = self.n_groups
        return Origins(
            series.repeat(n_groups),
            ticks.repeat(n_groups),
            np.tile(np.arange(n_groups), len(series)),
        )

    def merge_groups(self, per_window: ndarray) -> ndarray:
        """Join each origin's groups, from (B * groups, H, D, ...) to (B, H, groups * D, ...)."""
        _, n_steps, _, *rest = per_window.shape
        grouped = per_window.reshape(-1, self.n_groups, *per_window.shape[1:])
        return grouped.swapaxes(1, 2).reshape(len(grouped), n_steps, -1, *rest)

    def cut(self, origins: Origins, n_steps: int, known_until: ndarray | None = None) -> Windows:
        """Cut and prepare the windows at some origins, each with ``n_steps`` of future.

        If ``known_until`` (B, D) is given, the values from those ticks on are hidden as NaN.
        """
        layout, calendar = self.layout, self.calendar
        series = origins.series[:, None]
        origin = origins.tick[:, None]
        n_past = layout.extra_history + layout.context_length
        ticks = origin + np.arange(-n_past, n_steps)
        if calendar.clock is not None:
            # Follow daylight saving, so that a season earlier is the same local time of day. The
            # history must still end before the origin.
            ticks -= calendar.clock_change(origin, ticks)
            np.minimum(ticks[:, :n_past], origin - 1, out=ticks[:, :n_past])

        columns = origins.column[:, None] + np.arange(layout.n_columns)
        selected_columns = columns if self.n_groups > 1 else None  # None selects all of them.
        values, covariates = self.panel.take(series, ticks, selected_columns)
        if known_until is not None:
            np.copyto(values, np.nan, where=ticks[..., None] >= known_until[:, None])
        places = Places(origins.series, ticks, selected_columns, n_past)
        values, outlier_excess = self._apply_window_steps(values, places)

        covariates[:, n_past:, list(layout.past_covariates)] = np.nan
        if layout.covariate_gains:
            covariates *= np.array(layout.covariate_gains, np.float32)
        if any(layout.effects.signs):
            # A covariate with a sign is hidden, as a network could learn to act against the sign.
            is_unconstrained = np.array(layout.effects.signs) == 0
            covariates *= is_unconstrained

        from_context = np.s_[:, layout.extra_history :]
        dates = None
        if calendar.table is not None:
            has_begun = ticks[from_context] >= self.panel.starts[series]
            dates = calendar.at(calendar.table, ticks[from_context]) * has_begun[..., None]
        return Windows(
            values=values[from_context],
            earlier=values[:, : layout.extra_history],
            outlier_excess=outlier_excess,
            covariates=covariates[from_context],
            calendar=dates,
            typical_change=self.preparation.typical_change[series, columns],
            zero=self.preparation.zero[series, columns],
            columns=columns,
            effects_ahead=self._effects_ahead(
                values[from_context], origins, selected_columns, n_steps
            ),
            leader=self._leader(series, ticks[:, :n_past][:, -N_LEADER_STEPS:], columns),
        )

    def _effects_ahead(
        self, values: ndarray, origins: Origins, columns: ndarray | None, n_steps: int
    ) -> EffectsAhead | None:
        """Return the coming effects on the scale of the values (B, T, D), if the head reads them.

        Effects are fitted on the scale of their link function. They are converted linearly, by the
        slope between the two scales at each window's recent level.
        """
        effect_step = next(
            (step for step in self.panel_steps if isinstance(step, EffectStep)), None
        )
        if effect_step is None or not effect_step.effects.candidates:
            return None
        if not self.layout.pipeline.weighs_effects or not n_steps:
            return None
        places = Places(origins.series, origins.tick[:, None] + np.arange(n_steps), columns)
        context = values[:, : self.layout.context_length]
        recent = by_row(context[:, -max(self.layout.sp, 7) :])
        level = by_window(row_mean(recent), len(values))

        scaling: list[Step] = [self.preparation.log, self.preparation.scale]
        unscaled_level = invert(scaling, level[..., None], places)[..., 0]
        raised_level = effect_step.link(places).add(unscaled_level, np.array(_FINITE_DIFFERENCE))
        slope = (apply(scaling, raised_level, places) - level) / _FINITE_DIFFERENCE
        effects = effect_step.ahead(places)
        return effects._replace(
            changes=effects.changes * slope[..., None],
            standard_error=effects.standard_error * abs(slope),
        )

    def _leader(self, series: ndarray, ticks: ndarray, columns: ndarray) -> ndarray | None:
        """Return the values (B, T, D) of each column's leader at ``ticks``, or NaN for none."""
        if self.preparation.leaders is None:
            return None
        leaders = self.preparation.leaders[series, columns]
        # A column with no leader reads column 0, which is masked afterwards.
        by_column = [
            self.panel.take(series, ticks, leader[:, None].clip(0))[0] for leader in leaders.T
        ]
        return np.where(leaders[:, None] == NO_LEADER, np.nan, np.concatenate(by_column, axis=2))

    def _apply_window_steps(self, values: ndarray, places: Places) -> tuple[ndarray, ndarray]:
        """Return the prepared values (B, T, D), and the last one's excess (B, D) as an outlier."""
        excess = np.zeros(values[:, 0].shape)
        for name, step in self.steps.items():
            last = values[:, places.n_past - 1].copy()
            values = step.apply(values, places)
            if name == "outliers":
                excess = np.nan_to_num(last - values[:, places.n_past - 1])
        return values, excess

    def restore(
        self,
        prepared: ndarray,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
    ) -> ndarray:
        """Convert quantiles (B, H, D, Q) of the windows' future to the data's own units.

        The windows' origins are ``series`` and ``ticks``, both (B,). The result is (B, n_steps, D,
        Q).
        """
        wanted = prepared[np.arange(len(prepared))[:, None], self.clock_positions(ticks, n_steps)]
        scaled = invert([*self.steps.values()], wanted, Places(series))
        places = Places(series, ticks[:, None] + np.arange(n_steps))
        return invert(self.panel_steps, scaled, places)

    def clock_positions(self, ticks: ndarray, n_steps: int) -> ndarray:
        """Return where (B, n_steps) each step lies in the future of the windows at ``ticks``.

        Windows follow the local clock, so positions shift after a change to or from daylight
        saving.
        """
        origins = ticks[:, None]
        steps = np.arange(n_steps)
        places = steps + self.calendar.clock_change(origins, origins + steps)
        return np.broadcast_to(places.clip(0), (len(ticks), n_steps))

    def windows_from(
        self,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
        hide: bool = True,
        n_hidden: ndarray | None = None,
    ) -> Iterator[tuple[slice, Windows]]:
        """Cut the windows of all columns at each pair of series and tick, a part at a time.

        Each part comes with the slice of ``series`` that it covers. With ``hide``, the values from
        the origin on are NaN. So are the last ``n_hidden`` (B, all columns) values before it.
        """
        # The network does not read the extra history, so a step of it costs about a quarter as
        # much.
        per_column = self.layout.context_length + self.layout.extra_history // 4 + n_steps
        per_origin = per_column * self.panel.values.shape[1]
        size = max(_STEPS_AT_ONCE // per_origin, 1)
        for start in range(0, len(series), size):
            part = slice(start, start + size)
            origins = self.origins(series[part], ticks[part])
            known_until = origins.tick[:, None] if hide else None
            if n_hidden is not None and n_hidden[part].any():
                known_until = origins.tick[:, None] - n_hidden[part].reshape(len(origins.tick), -1)
            yield part, self.cut(origins, n_steps, known_until)
