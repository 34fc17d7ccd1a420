"""The user's series as a forecaster holds them: labels, scales and values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import MEDIAN, Layout
from skdelta.windows.cutting import WindowSource
from skdelta.windows.effects import MEMORY, Effects, SharedEffects
from skdelta.windows.measuring import measure
from skdelta.windows.outliers import from_launch
from skdelta.windows.scaling import Scales

SAVED_IN_SAMPLE = 730  # rows
_MOST_PARTS = 64


@dataclass(frozen=True, eq=False)
class Context:
    schema: Schema
    panel: Panel  # in the data's units
    scales: Scales
    growth: ndarray  # see ``measure_growth``
    stretch: ndarray  # (S, D, I) factors on the model's intervals, learnt from updates
    unscored_from: ndarray  # (S,) neither these factors nor the weights have seen this tick
    effects: Effects | None = None
    # Only in-sample forecasts read these, so they stay out of the way of updates.
    older: tuple[Panel, ...] = ()  # rows that were trimmed off; later parts hold the later news
    recalls_from: ndarray | None = (
        None  # (S,) saving has dropped what precedes these ticks' context
    )

    @classmethod
    def measure(
        cls,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        log_scale: bool | str,
        shared: SharedEffects | None = None,
    ) -> "Context":
        scales, effects, growth = measure(schema, panel, layout, log_scale, shared)
        stretch = np.ones((*scales.center.shape, MEDIAN))
        return cls(schema, panel, scales, growth, stretch, panel.stops, effects)

    def updated(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "Context":
        """With new rows. Known series keep their scales; new ones are measured."""
        schema = self.schema.including(y.index)
        panel = schema.read(y, X, past=self.panel)
        # A series that is taken back must forget how its later rows turned out.
        n_known = self.panel.n_series
        taken_back = panel.stops[:n_known] < np.minimum(self.unscored_from, self.panel.stops)
        known = replace(self, stretch=np.where(taken_back[:, None, None], 1.0, self.stretch))
        if panel.n_series == n_known:
            return replace(known, schema=schema, panel=panel)
        added = panel.select(np.arange(n_known, panel.n_series))
        added = from_launch(added) if layout.adjusted else added
        if (effects := self.effects) is None:
            new = Context.measure(schema, added, replace(layout, year=0), log_scale)
        else:
            new = Context.measure(schema, added, layout, log_scale, effects.shared)
            effects = effects.including(new.effects, added)
        by_series: dict[str, Any] = {
            name: np.concatenate([getattr(known, name), getattr(new, name)])
            for name in ("growth", "stretch", "unscored_from")
        }
        scales = Scales.joined([self.scales, new.scales])
        return replace(
            self, schema=schema, panel=panel, scales=scales, effects=effects, **by_series
        )

    def trimmed(self, layout: Layout) -> "Context":
        scales = replace(self.scales, non_negative=self.scales.non_negative & ~self._negative())
        context, n_kept = replace(self, scales=scales), self._n_kept(layout)
        if self.panel.lengths.max() <= n_kept:
            return context
        older = (
            (*self.older, self.panel) if len(self.older) < _MOST_PARTS else (self.whole().panel,)
        )
        return replace(context, panel=self.panel.tail(n_kept), older=older)

    def whole(self) -> "Context":
        """With all the rows that it still has."""
        if not self.older:
            return self
        starts = self.panel.starts.copy()
        for part in self.older:
            starts[: part.n_series] = np.minimum(starts[: part.n_series], part.starts)
        panel = Panel.blank(
            starts, self.panel.stops, self.panel.values.shape[1], self.panel.covariates.shape[1]
        )
        for part in (*self.older, self.panel):
            panel.lay(part)
        return replace(self, panel=panel, older=())

    def bounded(self, layout: Layout) -> "Context":
        """What is saved: enough for in-sample forecasts of each series' latest rows."""
        whole, length = self.whole(), self._n_kept(layout) + SAVED_IN_SAMPLE
        if not (is_cut := whole.panel.lengths > length).any():
            return whole
        recalls_from = np.where(is_cut, whole.panel.stops - SAVED_IN_SAMPLE, self.recalled())
        effects = self.effects and self.effects.tail(length)
        return replace(
            whole, panel=whole.panel.tail(length), effects=effects, recalls_from=recalls_from
        )

    def recalled(self) -> ndarray:
        """(S,): the first tick that an in-sample forecast can be made of."""
        ticks = np.full(self.panel.n_series, np.iinfo(np.int64).min)
        if self.recalls_from is not None:
            ticks[: len(self.recalls_from)] = self.recalls_from
        return ticks

    def _n_kept(self, layout: Layout) -> int:
        return layout.n_kept + MEMORY * (self.effects is not None)

    def stays_non_negative(self, series: ndarray, ticks: ndarray) -> ndarray:
        """(B, D): whether no value before each tick was negative."""
        clean = self.scales.non_negative[series]
        if (self._negative() & self.scales.non_negative).any():
            when = np.where(self.panel.values < 0, self.panel.coordinates()[1][:, None], np.inf)
            clean = clean & (self.panel.reduce(np.minimum, when)[series] >= ticks[:, None])
        return clean

    def source(self, layout: Layout, n_steps: int = 0) -> WindowSource:
        grid = self.schema.grid
        return WindowSource.build(self.panel, self.scales, self.effects, grid, layout, n_steps)

    @property
    def shared_effects(self) -> SharedEffects | None:
        return None if self.effects is None else self.effects.shared

    @property
    def cutoff(self) -> pd.Index:
        """The latest time point of any series."""
        return self.schema.cutoff(self.panel.stops)

    def _negative(self) -> ndarray:
        return self.panel.reduce(np.fmin, self.panel.values) < 0
