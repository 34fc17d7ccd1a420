"""Hold the user's series as a forecaster knows them: their labels, values and preparation.

A ``SeriesState`` is never changed in place. Its methods return a new one with rows added, with the
series rewound, or with the preparation of some series fitted again.

A series runs from its start tick up to, but not including, its stop tick. ``log_scale`` is the
forecaster's parameter of that name, which any new fit of a preparation needs.

Shapes: S series, D columns, and I central intervals, one for each quantile below the median.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.features.windows import WindowSource
from skdelta.forecasting.state import history
from skdelta.frames.arrivals import absent_means_zero, with_absent_rows
from skdelta.frames.exports import TableNote
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.suspect_rows import check_jump
from skdelta.networks.base import MEDIAN, Layout
from skdelta.networks.pipeline import Pipeline
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.launch import from_launch
from skdelta.preprocessing.preparation import Preparation

SAVED_IN_SAMPLE = 730  # A loaded forecaster can forecast this many known rows: two years of days.
# The preparation is fitted again once the rows have grown by this share. Each row is then part of
# about ten fits, however the rows arrive.
_STALE_SHARE = 0.1
_MOST_PARTS = 64  # Beyond this many panels of older rows, all but the first are joined into one.
_MANY_SERIES = 200  # From this many series on, a few changed ones are refitted without the rest.
_EARLIEST_TICK = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class SeriesState:
    """The series that a forecaster has been given, with all that was fitted to each of them."""

    schema: Schema  # The labels of the series and columns, and the time grid.
    panel: Panel  # The latest rows, in the data's units.
    preparation: Preparation
    # (S, D, I) The factors on the model's intervals that updates have learnt.
    recalibration_factors: ndarray
    # (S,) The first tick that neither those factors nor the network's weights have been fitted to.
    unscored_from: ndarray
    prepared_on: ndarray  # (S, 2) The start and stop ticks of the rows the preparation was fit to.
    # The rows that were trimmed off ``panel``, which most updates need not copy; see ``history``.
    older: tuple[Panel, ...] = ()
    # (S,) If saving dropped early rows: the first tick that still has a full context before it.
    in_sample_from: ndarray | None = None

    @classmethod
    def initial(cls, schema: Schema, panel: Panel, preparation: Preparation) -> "SeriesState":
        """Return the state of series to which ``preparation`` has just been fitted."""
        return cls(schema, panel, preparation, _unit_factors(panel), panel.stops, _spans(panel))

    # Reading the state

    @property
    def cutoff(self) -> pd.Index:
        """The latest time point of any series."""
        return self.schema.cutoff(self.panel.stops)

    def source(self, layout: Layout, n_steps: int = 0) -> WindowSource:
        """Prepare the series for a network, so that windows with ``n_steps`` ahead can be cut."""
        return WindowSource.build(self.panel, self.preparation, self.schema, layout, n_steps)

    def sales(self, layout: Layout) -> Sales:
        """Return the series as the demand model reads them."""
        return self.preparation.sales(self.schema, self.panel, layout)

    def select(self, series: ndarray) -> "SeriesState":
        """Keep the given sorted, distinct series. They are renumbered, except in the schema.

        A subset is only for cutting windows from: it has no ``older`` and no ``in_sample_from``.
        """
        if len(series) == self.panel.n_series:
            return self
        return SeriesState(
            self.schema,
            self.panel.select(series),
            self.preparation.select(series),
            self.recalibration_factors[series],
            self.unscored_from[series],
            self.prepared_on[series],
        )

    # Adding and removing rows

    def merged(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Add the new rows of ``y`` and ``X``, and overwrite those that they correct.

        A missing value leaves a known one as it is, unless its row stands for a stock-out.

        If a few series of a large panel were corrected, their preparation is fitted again. After
        any other correction, ``prepared_on`` is emptied. That makes the whole preparation stale,
        and the caller then fits it again.
        """
        schema = self.schema.including(y.index)
        rows = schema.locate(y.index, "y")
        fills_zeros = absent_means_zero(schema, y)
        is_stock_out = y.isna().all(axis=1).to_numpy() & TableNote.of(y).has_stock_outs
        known = self.with_older_rows() if self._changes_older_rows(rows, X, is_stock_out) else self

        panel = schema.read(y, X, past=known.panel)
        check_jump(schema.grid, known.panel, y.index, rows.ticks, fills_zeros)
        panel.values[panel.rows(*rows)[0][is_stock_out]] = np.nan
        corrected = known._corrected_series(panel)
        if fills_zeros:
            schema, panel = with_absent_rows(schema, known.panel, known.is_cut, panel, y, X)

        state = known._with_panel(schema, panel, layout, log_scale)
        if len(corrected) and not state.can_refit_separately(corrected):
            empty_spans = state.prepared_on[:, [0, 0]]
            return replace(state, prepared_on=empty_spans)
        return state.with_series_refitted(corrected, layout, log_scale)

    def ending_with(
        self, y: pd.DataFrame, X: pd.DataFrame | None, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Add the rows of ``y`` and drop any later ones, in order to score or replay those rows."""
        # ``panel`` has only the context of the future, so a past row needs the older rows too.
        has_past_rows = _precede(self.schema.locate(y.index, "y"), self.panel.stops).any()
        known = self.with_older_rows() if has_past_rows else self
        known = known._ending_at(self._stops_in(y.index))
        schema = self.schema.including(y.index)
        panel = schema.read(y, X, past=known.panel)
        return known._with_panel(schema, panel, layout, log_scale)

    def rewound(self, index: pd.Index) -> "SeriesState":
        """Drop whatever follows each series' last row in the index, as a backtest needs."""
        stops = self._stops_in(index)
        if (stops < self.panel.stops).any():
            return self.with_older_rows()._ending_at(stops)
        return self

    def _stops_in(self, index: pd.Index) -> ndarray:
        """Return the stop ticks (S,), moved back for series that end earlier in a sorted index."""
        series, ticks = self.schema.locate(index, "y")
        is_last_row = np.append(series[1:] != series[:-1], True) & (series >= 0)
        stops = self.panel.stops.copy()
        np.minimum.at(stops, series[is_last_row], ticks[is_last_row] + 1)
        return stops

    def _ending_at(self, stops: ndarray) -> "SeriesState":
        """Cut the series at ``stops`` (S,). A recalibration that saw any later row is reset."""
        if (stops == self.panel.stops).all():
            return self
        loses_scored_rows = stops < np.minimum(self.unscored_from, self.panel.stops)
        return replace(
            self,
            panel=self.panel.crop(np.minimum(self.panel.starts, stops - 1), stops),
            recalibration_factors=np.where(
                loses_scored_rows[:, None, None], 1.0, self.recalibration_factors
            ),
        )

    def _changes_older_rows(
        self, rows: Rows, X: pd.DataFrame | None, is_stock_out: ndarray
    ) -> bool:
        """Return whether these rows of ``y``, or those of ``X``, may change any in ``older``."""
        if not self.older:
            return False
        if _precede(rows, self.panel.starts).any():
            return True
        # The older parts overlap the panel, so their values would fill in a newly missing one.
        if (_precede(rows, self.panel.stops) & is_stock_out).any():
            return True
        if X is None or not self.schema.covariates:
            return False
        covariate_rows = self.schema.locate_covariates(X.index)[0]
        return bool(_precede(covariate_rows, self.panel.starts).any())

    def _corrected_series(self, new: Panel) -> ndarray:
        """List the series in which ``new`` changes rows that the preparation was fitted to."""
        # Rows before a series' start are a correction too, unless saving dropped its first rows.
        starts = np.where(self.is_cut, self.panel.starts, new.starts[: self.panel.n_series])
        stops = np.minimum(self.panel.stops, self.prepared_on[:, 1]).clip(starts)
        return history.changed_series(self.panel, new, starts, stops)

    def _with_panel(
        self, schema: Schema, panel: Panel, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Replace the panel. Known series keep their preparation, and new ones get theirs."""
        n_known = self.panel.n_series
        if panel.n_series == n_known:
            return replace(self, schema=schema, panel=panel)
        new_series = np.arange(n_known, panel.n_series)
        added = rows_to_fit(panel.select(new_series), layout.pipeline)
        preparation = self.preparation.including(schema, added, layout, log_scale)
        return replace(
            self,
            schema=schema,
            panel=panel,
            preparation=preparation.with_demand(schema, panel, layout, new_series),
            recalibration_factors=np.concatenate(
                [self.recalibration_factors, _unit_factors(added)]
            ),
            prepared_on=np.vstack([self.prepared_on, _spans(added)]),
            unscored_from=np.concatenate([self.unscored_from, added.stops]),
        )

    # Keeping the preparation up to date

    @property
    def is_corrected(self) -> bool:
        """Whether ``merged`` has emptied ``prepared_on``, because fitted rows were corrected."""
        return not np.diff(self.prepared_on).any()

    def is_stale(self, stops: ndarray) -> ndarray:
        """Return whether the preparation is due a new fit once the series reach ``stops``.

        ``stops`` is (..., S), and the result has its leading shape.
        """
        fitted_starts, fitted_stops = self.prepared_on.T
        most_rows = self.preparation.n_rows_to_refit(self.schema) or SAVED_IN_SAMPLE
        n_fitted = np.minimum(fitted_stops - fitted_starts, most_rows).sum()
        n_new = (stops - fitted_stops).clip(0).sum(axis=-1)
        return np.asarray(n_new > _STALE_SHARE * n_fitted)

    def can_refit_separately(self, series: ndarray) -> bool:
        """Return whether these series are too few to change what a large panel has pooled."""
        n_series = self.panel.n_series
        return n_series >= _MANY_SERIES and len(series) <= _STALE_SHARE * n_series

    def reopened_series(self, layout: Layout) -> ndarray:
        """List the series with a new value at a time when they were thought to be closed."""
        closures = self.preparation.closures
        if closures is None:
            return np.zeros(0, np.int64)
        step = closures.over(self.schema, self.panel, layout)
        return step.reopened_since(self.prepared_on[:, 1])

    def with_series_refitted(
        self, series: ndarray, layout: Layout, log_scale: bool | str
    ) -> "SeriesState":
        """Fit the preparation of the given sorted series again, on all their rows."""
        if not len(series):
            return self
        panel = rows_to_fit(self.history_of(series), layout.pipeline)
        preparation = self.preparation.with_series_refitted(
            self.schema, panel, layout, log_scale, series
        )
        prepared_on = self.prepared_on.copy()
        prepared_on[series] = _spans(panel)[series]
        return replace(self, preparation=preparation, prepared_on=prepared_on)

    def with_young_series_refitted(self, layout: Layout, log_scale: bool | str) -> "SeriesState":
        """Fit the demand model again to short series that have grown by over half since their fit.

        A new item's first few rows say little, and the whole panel is seldom fitted again. This fit
        does not move ``prepared_on``, so each update repeats it until the preparation is refitted.
        """
        fitted_starts, fitted_stops = self.prepared_on.T
        n_fitted = fitted_stops - fitted_starts
        n_new = self.panel.stops - fitted_stops
        young = np.flatnonzero((n_new > n_fitted / 2) & (n_fitted < layout.n_recent))
        if not len(young):
            return self
        preparation = self.preparation.with_demand(self.schema, self.panel, layout, young)
        # A series that the demand model forecast alone may now need preparing for the network.
        unprepared = np.flatnonzero(preparation.needs_network & ~preparation.is_prepared)
        state = replace(self, preparation=preparation)
        return state.with_series_refitted(unprepared, layout, log_scale)

    # Storing a long history

    def trimmed(self, layout: Layout) -> "SeriesState":
        """Move the rows that a forecast of the future does not read from ``panel`` to ``older``."""
        # A row that breaks a bound, as a negative value does, must count before it is set aside.
        bounds = self.preparation.bounds.updated(self.panel)
        state = replace(self, preparation=replace(self.preparation, bounds=bounds))
        n_kept = self._n_rows_to_forecast(layout)
        if self.panel.lengths.max() <= n_kept:
            return state

        latest = self.panel.tail(n_kept)
        # The first part is nearly all of a long history, so cropping it is not worth a copy.
        dropped = self.panel.crop(self.panel.starts, latest.starts) if self.older else self.panel
        older = (*self.older, dropped)
        if len(older) > _MOST_PARTS:
            starts = history.earliest_starts(older[1:])
            older = older[0], history.join_parts(older[1:], starts, dropped.stops.clip(starts))
        return replace(state, panel=latest, older=older)

    def with_older_rows(self) -> "SeriesState":
        """Return the state with all its older rows moved back into ``panel``."""
        if not self.older:
            return self
        parts = (*self.older, self.panel)
        panel = history.join_parts(parts, history.earliest_starts(parts), self.panel.stops)
        return replace(self, panel=panel, older=())

    def history_of(self, series: ndarray) -> Panel:
        """Return a panel with every row of the given series, and the last row of each other."""
        return history.join_parts_of_series((*self.older, self.panel), series)

    def for_saving(self, layout: Layout) -> "SeriesState":
        """Return the state to save: enough rows to refit effects and to forecast recent rows."""
        whole = self.with_older_rows()
        n_saved = max(
            self._n_rows_to_forecast(layout) + SAVED_IN_SAMPLE,
            self.preparation.n_rows_to_refit(self.schema),
        )
        is_too_long = whole.panel.lengths > n_saved
        if not is_too_long.any():
            return whole
        first_ticks = np.where(
            is_too_long, whole.panel.stops - SAVED_IN_SAMPLE, self.first_in_sample_ticks()
        )
        return replace(whole, panel=whole.panel.tail(n_saved), in_sample_from=first_ticks)

    def first_in_sample_ticks(self) -> ndarray:
        """Return the tick (S,) before which saving has ruled out in-sample forecasts.

        It is the lowest integer for a series that has all its rows.
        """
        ticks = np.full(self.panel.n_series, _EARLIEST_TICK)
        if self.in_sample_from is not None:
            ticks[: len(self.in_sample_from)] = self.in_sample_from
        return ticks

    @property
    def is_cut(self) -> ndarray:
        """Whether saving dropped the first rows of each series (S,)."""
        return self.first_in_sample_ticks() > _EARLIEST_TICK

    def _n_rows_to_forecast(self, layout: Layout) -> int:
        """Return how many of a series' latest rows a forecast reads."""
        return max(layout.n_kept + self.preparation.n_lags, layout.n_recent)


def rows_to_fit(panel: Panel, pipeline: Pipeline) -> Panel:
    """Drop the leading zeros of the series that were launched late, if the pipeline does that."""
    return from_launch(panel) if "launch" in pipeline.steps else panel


def _precede(rows: Rows, limits: ndarray) -> ndarray:
    """Flag the rows that lie before their series' tick in ``limits`` (S,). New series have none."""
    is_known = (rows.series >= 0) & (rows.series < len(limits))
    return is_known & (rows.ticks < limits.take(rows.series, mode="clip"))


def _spans(panel: Panel) -> ndarray:
    """Return each series' start and stop ticks (S, 2)."""
    return np.column_stack([panel.starts, panel.stops])


def _unit_factors(panel: Panel) -> ndarray:
    """Return factors (S, D, I) that leave every interval as it is."""
    return np.ones((panel.n_series, panel.values.shape[1], MEDIAN))
