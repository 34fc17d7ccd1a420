"""The user's series as a forecaster holds them: labels, values and preparation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.features.windows import WindowSource
from skdelta.frames.arrivals import absent_means_zero, with_absent_rows
from skdelta.frames.exports import TableNote
from skdelta.frames.panel import Panel, overlay
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.suspect_rows import check_jump
from skdelta.networks.base import MEDIAN, Layout
from skdelta.preprocessing.demand.model import Sales
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.sketching import prepare_with_demand

SAVED_IN_SAMPLE = 730  # rows: two years of days
_STALE_SHARE = 0.1  # of new rows. Each row is then part of about ten fits, however they arrive
_ROUNDING = 1e-12  # relative; a value that went through a text file is not a correction
_MOST_PARTS = 64  # of older rows, before the later ones are joined into one
_MANY_SERIES = 200  # from which a few that have changed are measured again on their own


@dataclass(frozen=True, eq=False)
class SeriesState:
    schema: Schema
    panel: Panel  # in the data's units
    preparation: Preparation
    stretch: ndarray  # (S, D, I) factors on the model's intervals, learnt from updates
    unscored_from: ndarray  # (S,) neither these factors nor the weights have seen this tick
    prepared_on: ndarray  # (S, 2) the ticks that the preparation was fitted to
    # Only in-sample forecasts read these, so they stay out of the way of updates.
    older: tuple[Panel, ...] = ()  # rows that were trimmed off; later parts hold the later news
    recalls_from: ndarray | None = None  # (S,) saving dropped what precedes these ticks' context

    @classmethod
    def fit(
        cls,
        schema: Schema,
        panel: Panel,
        layout: Layout,
        log_scale: bool | str,
        shared: Any = None,
        may_sketch: bool = False,
    ) -> "SeriesState":
        preparation = prepare_with_demand(schema, panel, layout, log_scale, shared, may_sketch)
        return cls(schema, panel, preparation, _no_stretch(panel), panel.stops, _spans(panel))

    def merged(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """With new rows added and corrected ones replaced. No other row changes."""
        schema = self.schema.including(y.index)
        rows, fills_zeros = schema.locate(y.index, "y"), absent_means_zero(schema, y)
        is_stock_out = y.isna().all(axis=1).to_numpy() & TableNote.of(y).has_stock_outs
        known = self.whole() if self._needs_older(rows, X, is_stock_out) else self
        panel = schema.read(y, X, past=known.panel)
        check_jump(schema.grid, known.panel, y.index, rows.ticks, fills_zeros)
        panel.values[panel.rows(*rows)[0][is_stock_out]] = np.nan
        corrected = known._corrected_in(panel)
        if fills_zeros:
            schema, panel = with_absent_rows(schema, known.panel, known.is_cut, panel, y, X)
        context = known._with_panel(schema, panel, layout, log_scale)
        if len(corrected) and not context.are_few(corrected):
            return replace(context, prepared_on=context.prepared_on[:, [0, 0]])
        return context.with_series_refitted(corrected, layout, log_scale)

    def are_few(self, series: ndarray) -> bool:
        """Whether these are so small a part of a large panel that what it shares cannot change."""
        n_series = self.panel.n_series
        return n_series >= _MANY_SERIES and len(series) <= _STALE_SHARE * n_series

    def with_series_refitted(
        self, series: ndarray, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Measure some sorted series anew, on all their rows, and leave the others as they are."""
        if not len(series):
            return self
        panel = self.history_of(series)
        panel = from_launch(panel) if "launch" in layout.pipeline.steps else panel
        preparation = self.preparation.with_series_refitted(
            self.schema, panel, layout, log_scale, series
        )
        prepared_on = self.prepared_on.copy()
        prepared_on[series] = _spans(panel)[series]
        return replace(self, preparation=preparation, prepared_on=prepared_on)

    def reopened(self, layout: Layout) -> ndarray:
        """List the series that have lately had a value at a time when they were thought closed."""
        if (closures := self.preparation.closures) is None:
            return np.zeros(0, np.int64)
        step = closures.over(self.schema, self.panel, layout)
        return step.reopened_since(self.prepared_on[:, 1])

    def updated(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """As of the last rows of ``y``, to score or replay them: later rows are dropped."""
        known, schema = self._ending_at(self._stops_in(y.index)), self.schema.including(y.index)
        return known._with_panel(schema, schema.read(y, X, past=known.panel), layout, log_scale)

    def rewound(self, index: pd.Index) -> "SeriesState":
        """Without what follows each series' last row in the index, for a backtest's window."""
        stops = self._stops_in(index)
        return self.whole()._ending_at(stops) if (stops < self.panel.stops).any() else self

    def _stops_in(self, index: pd.Index) -> ndarray:
        series, ticks = self.schema.locate(index, "y")
        is_last = np.append(series[1:] != series[:-1], True) & (series >= 0)
        stops = self.panel.stops.copy()
        np.minimum.at(stops, series[is_last], ticks[is_last] + 1)
        return stops

    def _ending_at(self, stops: ndarray) -> "SeriesState":
        if (stops == self.panel.stops).all():
            return self
        # A series that is rewound must forget how its later rows turned out.
        forgets = stops < np.minimum(self.unscored_from, self.panel.stops)
        return replace(
            self,
            panel=self.panel.crop(np.minimum(self.panel.starts, stops - 1), stops),
            stretch=np.where(forgets[:, None, None], 1.0, self.stretch),
        )

    def _needs_older(self, rows: Rows, X: pd.DataFrame | None, is_stock_out: ndarray) -> bool:
        """Whether these rows of ``y``, or those of ``X``, may change any that were trimmed off."""
        if not self.older:
            return False

        def precede(rows: Rows, limits: ndarray) -> ndarray:
            is_known = (rows.series >= 0) & (rows.series < len(limits))
            return is_known & (rows.ticks < limits.take(rows.series, mode="clip"))

        # The older parts overlap the panel, and their values would show through a new NaN.
        if (
            precede(rows, self.panel.starts) | precede(rows, self.panel.stops) & is_stock_out
        ).any():
            return True
        if X is None or not self.schema.covariates:
            return False
        return bool(precede(self.schema.locate_covariates(X.index)[0], self.panel.starts).any())

    def _corrected_in(self, panel: Panel) -> ndarray:
        """List the series in which that panel differs from this one, where they were prepared."""
        n_known = self.panel.n_series
        starts = np.where(self.is_cut, self.panel.starts, panel.starts[:n_known])
        stops = np.minimum(self.panel.stops, self.prepared_on[:, 1]).clip(starts)
        old = self.panel.crop(starts, stops)
        new = panel.crop(*(np.append(x, panel.starts[n_known:]) for x in (starts, stops)))
        changed = []
        for before, after in ((old.values, new.values), (old.covariates, new.covariates)):
            rows, columns = np.nonzero(before != after)
            before, after = before[rows, columns], after[rows, columns]
            changed.append(rows[~np.isclose(before, after, rtol=_ROUNDING, atol=0, equal_nan=True)])
        return np.unique(old.lengths.cumsum().searchsorted(np.concatenate(changed), side="right"))

    def _with_panel(
        self, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Known series keep their scales; new ones are measured."""
        n_known = self.panel.n_series
        if panel.n_series == n_known:
            return replace(self, schema=schema, panel=panel)
        new_series = np.arange(n_known, panel.n_series)
        added = panel.select(new_series)
        added = from_launch(added) if "launch" in layout.pipeline.steps else added
        preparation = self.preparation.including(schema, added, layout, log_scale)
        return replace(
            self,
            schema=schema,
            panel=panel,
            preparation=preparation.with_demand(schema, panel, layout, new_series),
            stretch=np.concatenate([self.stretch, _no_stretch(added)]),
            prepared_on=np.vstack([self.prepared_on, _spans(added)]),
            unscored_from=np.concatenate([self.unscored_from, added.stops]),
        )

    @property
    def is_corrected(self) -> bool:
        """Whether rows that the preparation was fitted to have changed. That empties its spans."""
        return not np.diff(self.prepared_on).any()

    @property
    def is_cut(self) -> ndarray:
        """(S,): whether saving dropped the first rows of a series."""
        return self.recalled() > np.iinfo(np.int64).min

    def is_stale(self, stops: ndarray) -> ndarray:
        """Whether the preparation should be fitted again, once the series end at (..., S)."""
        first, stop = self.prepared_on.T
        n_read = np.minimum(
            stop - first, self.preparation.n_rows_to_refit(self.schema) or SAVED_IN_SAMPLE
        )
        return np.asarray((stops - stop).clip(0).sum(axis=-1) > _STALE_SHARE * n_read.sum())

    def trimmed(self, layout: Layout) -> "SeriesState":
        preparation = replace(self.preparation, bounds=self.preparation.bounds.updated(self.panel))
        context, n_kept = replace(self, preparation=preparation), self._n_kept(layout)
        if self.panel.lengths.max() <= n_kept:
            return context
        latest = self.panel.tail(n_kept)
        # The first part is nearly all of a long history, which is not worth copying.
        dropped = self.panel.crop(self.panel.starts, latest.starts) if self.older else self.panel
        older = (*self.older, dropped)
        if len(older) > _MOST_PARTS:
            starts = _earliest_starts(older[1:])
            older = older[0], _laid_together(older[1:], starts, dropped.stops.clip(starts))
        return replace(context, panel=latest, older=older)

    def whole(self) -> "SeriesState":
        """With all the rows that it still has."""
        if not self.older:
            return self
        parts = *self.older, self.panel
        panel = _laid_together(parts, _earliest_starts(parts), self.panel.stops)
        return replace(self, panel=panel, older=())

    def history_of(self, series: ndarray) -> Panel:
        """Give a panel with all the rows that it has of some series, and one row of each other."""
        parts, starts = (*self.older, self.panel), self.panel.stops - 1
        starts[series] = _earliest_starts(parts)[series]
        panel = self.panel.crop(starts, self.panel.stops)
        places, ticks = Panel.blank(starts[series], panel.stops[series], 0, 0).coordinates()
        owners = series[places]
        for part in parts:
            rows = np.flatnonzero(owners < part.n_series)
            sources, inside = part.rows(owners[rows], ticks[rows])
            targets = panel.rows(owners[rows[inside]], ticks[rows[inside]])[0]
            overlay(panel.values, targets, part.values[sources[inside]])
            overlay(panel.covariates, targets, part.covariates[sources[inside]])
        return panel

    def select(self, series: ndarray) -> "SeriesState":
        """Keep some sorted, distinct series, which are numbered anew. The schema is not."""
        if len(series) == self.panel.n_series:
            return self
        return SeriesState(
            self.schema,
            self.panel.select(series),
            self.preparation.select(series),
            self.stretch[series],
            self.unscored_from[series],
            self.prepared_on[series],
        )

    def bounded(self, layout: Layout) -> "SeriesState":
        """What is saved: enough to refit the effects, and to forecast the latest known rows."""
        whole, length = self.whole(), self._n_kept(layout) + SAVED_IN_SAMPLE
        length = max(length, self.preparation.n_rows_to_refit(self.schema))
        if not (is_cut := whole.panel.lengths > length).any():
            return whole
        recalls_from = np.where(is_cut, whole.panel.stops - SAVED_IN_SAMPLE, self.recalled())
        return replace(whole, panel=whole.panel.tail(length), recalls_from=recalls_from)

    def recalled(self) -> ndarray:
        """(S,): the first tick that an in-sample forecast can be made of."""
        ticks = np.full(self.panel.n_series, np.iinfo(np.int64).min)
        if self.recalls_from is not None:
            ticks[: len(self.recalls_from)] = self.recalls_from
        return ticks

    def _n_kept(self, layout: Layout) -> int:
        return max(layout.n_kept + self.preparation.n_lags, layout.n_recent)

    def sales(self, layout: Layout) -> Sales:
        return self.preparation.sales(self.schema, self.panel, layout)

    def with_young_series_measured(self, layout: Layout, log_scale: bool | str) -> "SeriesState":
        """Fit the demand model again to series that have grown much since they were measured.

        A new item's first few rows say little, and a whole panel is measured again but seldom.
        """
        first, stop = self.prepared_on.T
        is_young = (self.panel.stops - stop > (stop - first) / 2) & (stop - first < layout.n_recent)
        if not is_young.any():
            return self
        young = np.flatnonzero(is_young)
        preparation = self.preparation.with_demand(self.schema, self.panel, layout, young)
        # A series that was only sketched may now turn out to need the network.
        needed = np.flatnonzero(preparation.needs_network & ~preparation.is_prepared)
        context = replace(self, preparation=preparation)
        return context.with_series_refitted(needed, layout, log_scale)

    def source(self, layout: Layout, n_steps: int = 0) -> WindowSource:
        return WindowSource.build(self.panel, self.preparation, self.schema, layout, n_steps)

    @property
    def cutoff(self) -> pd.Index:
        """The latest time point of any series."""
        return self.schema.cutoff(self.panel.stops)


def _earliest_starts(parts: tuple[Panel, ...]) -> ndarray:
    """Give each series' first tick in any of the parts, of which the last has all the series."""
    starts = parts[-1].starts.copy()
    for part in parts:
        starts[: part.n_series] = np.minimum(starts[: part.n_series], part.starts)
    return starts


def _laid_together(parts: tuple[Panel, ...], starts: ndarray, stops: ndarray) -> Panel:
    panel = Panel.blank(starts, stops, parts[0].values.shape[1], parts[0].covariates.shape[1])
    for part in parts:
        panel.lay(part)
    return panel


def _spans(panel: Panel) -> ndarray:
    return np.column_stack([panel.starts, panel.stops])


def _no_stretch(panel: Panel) -> ndarray:
    return np.ones((panel.n_series, panel.values.shape[1], MEDIAN))
