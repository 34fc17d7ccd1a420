"""The user's series as a forecaster holds them: labels, values and preparation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.arrivals import absent_means_zero, with_absent_rows
from skdelta.frames.exports import TableNote
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.suspect_rows import check_jump
from skdelta.networks.base import MEDIAN, Layout
from skdelta.preprocessing.demand import Sales
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import Preparation
from skdelta.windows.cutting import WindowSource

SAVED_IN_SAMPLE = 730  # rows: two years of days
_STALE_SHARE = 0.1  # of new rows. Each row is then part of about ten fits, however they arrive
_ROUNDING = 1e-12  # relative; a value that went through a text file is not a correction
_MOST_PARTS = 64  # of older rows, before they are joined into one


@dataclass(frozen=True, eq=False)
class Context:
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
    ) -> "Context":
        preparation = Preparation.fit(schema, panel, layout, log_scale, shared)
        # With the effects of other series, none of these may bear on another.
        one_by_one = None if shared is None else np.arange(panel.n_series)
        preparation = preparation.with_demand(schema, panel, layout, one_by_one)
        return cls(schema, panel, preparation, _no_stretch(panel), panel.stops, _spans(panel))

    def merged(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "Context":
        """With new rows added and corrected ones replaced. No other row changes."""
        schema = self.schema.including(y.index)
        rows, fills_zeros = schema.locate(y.index, "y"), absent_means_zero(schema, y)
        is_stock_out = y.isna().all(axis=1).to_numpy() & TableNote.of(y).has_stock_outs
        known = self.whole() if self._needs_older(rows, X, is_stock_out) else self
        panel = schema.read(y, X, past=known.panel)
        check_jump(schema.grid, known.panel, y.index, rows.ticks, fills_zeros)
        panel.values[panel.rows(*rows)[0][is_stock_out]] = np.nan
        is_corrected = known._is_corrected_in(panel)
        if fills_zeros:
            schema, panel = with_absent_rows(schema, known.panel, known.is_cut, panel, y, X)
        context = known._with_panel(schema, panel, layout, log_scale)
        if is_corrected:
            return replace(context, prepared_on=context.prepared_on[:, [0, 0]])
        return context

    def updated(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "Context":
        """As of the last rows of ``y``, to score or replay them: later rows are dropped."""
        known, schema = self._ending_at(self._stops_in(y.index)), self.schema.including(y.index)
        return known._with_panel(schema, schema.read(y, X, past=known.panel), layout, log_scale)

    def rewound(self, index: pd.Index) -> "Context":
        """Without what follows each series' last row in the index, for a backtest's window."""
        stops = self._stops_in(index)
        return self.whole()._ending_at(stops) if (stops < self.panel.stops).any() else self

    def _stops_in(self, index: pd.Index) -> ndarray:
        series, ticks = self.schema.locate(index, "y")
        is_last = np.append(series[1:] != series[:-1], True) & (series >= 0)
        stops = self.panel.stops.copy()
        np.minimum.at(stops, series[is_last], ticks[is_last] + 1)
        return stops

    def _ending_at(self, stops: ndarray) -> "Context":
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

    def _is_corrected_in(self, panel: Panel) -> bool:
        """Whether that panel differs from this one where the preparation was fitted."""
        starts = np.where(self.is_cut, self.panel.starts, panel.starts[: self.panel.n_series])
        stops = np.minimum(self.panel.stops, self.prepared_on[:, 1]).clip(starts)
        series, ticks = Panel.blank(starts, stops, 0, 0).coordinates()
        return not all(
            np.allclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)
            for old, new in zip(
                self.panel.take(series, ticks), panel.take(series, ticks), strict=True
            )
        )

    def _with_panel(
        self, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str
    ) -> "Context":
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

    def trimmed(self, layout: Layout) -> "Context":
        preparation = replace(self.preparation, bounds=self.preparation.bounds.updated(self.panel))
        context, n_kept = replace(self, preparation=preparation), self._n_kept(layout)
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

    def with_young_series_measured(self, layout: Layout) -> "Context":
        """Fit the demand model again to series that have grown much since they were measured.

        A new item's first few rows say little, and a whole panel is measured again but seldom.
        """
        first, stop = self.prepared_on.T
        is_young = (self.panel.stops - stop > (stop - first) / 2) & (stop - first < layout.n_recent)
        if not is_young.any():
            return self
        young = np.flatnonzero(is_young)
        return replace(
            self, preparation=self.preparation.with_demand(self.schema, self.panel, layout, young)
        )

    def source(self, layout: Layout, n_steps: int = 0) -> WindowSource:
        return WindowSource.build(self.panel, self.preparation, self.schema, layout, n_steps)

    @property
    def cutoff(self) -> pd.Index:
        """The latest time point of any series."""
        return self.schema.cutoff(self.panel.stops)


def _spans(panel: Panel) -> ndarray:
    return np.column_stack([panel.starts, panel.stops])


def _no_stretch(panel: Panel) -> ndarray:
    return np.ones((panel.n_series, panel.values.shape[1], MEDIAN))
