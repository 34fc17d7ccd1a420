"""What a detector keeps of each series, and its scores of new rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.anomaly import evidence
from skdelta.anomaly.likelihood import value_nll
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.calendar import natural_periods
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows

SIGNS = {"both": 0, "up": 1, "down": -1}
_UNBENT, _BEND = 0.7, 3.0  # share of the threshold up to which a score is left as it is; in scores
_REVISED_STEPS = 2000  # kept beyond what a new score needs, to score earlier rows again exactly


class Reading(NamedTuple):
    """Each is (rows, D)."""

    scores: ndarray
    lingering: ndarray
    expected: ndarray
    lower: ndarray
    upper: ndarray

    def ranked(self, threshold: float) -> "Reading":
        """With scores that rank an incident's aftermath above calm rows, but do not flag it."""
        bend = _UNBENT * threshold
        excess = (self.lingering - bend).clip(0)
        below = np.minimum(self.lingering, bend) + (threshold - bend) * excess / (excess + _BEND)
        found = np.where(self.scores > threshold, np.maximum(self.scores, self.lingering), below)
        return self._replace(
            scores=np.where(np.isnan(self.lingering + self.scores), self.scores, found)
        )


@dataclass(frozen=True, eq=False)
class Monitor:
    """Scores follow from the history alone, so they do not depend on how its rows arrived."""

    history: Panel  # the values, with each one's negative log-likelihood as a covariate
    fitted_until: ndarray  # (S,) ticks
    periods: tuple[int, ...]
    sign: int

    @classmethod
    def begin(cls, model: Model, context: SeriesState, direction: str) -> "Monitor":
        """With the day and the week, which later rows may show although the fitted ones are few."""
        natural = natural_periods(context.schema.grid)[:2] if model.layout.reads_dates else []
        periods = tuple(dict.fromkeys([model.layout.sp, *model.periods, *natural]))
        panel, n_columns = context.panel, context.panel.values.shape[1]
        blank = Panel.blank(panel.starts, panel.starts + 1, n_columns, n_columns)
        return cls(blank, panel.stops, periods, SIGNS[direction])

    def score(self, model: Model, context: SeriesState, rows: Rows) -> tuple[Reading, "Monitor"]:
        """The reading of some rows of the context, and the monitor once it has seen them."""
        monitor = self.including(model, context, rows, context.panel.take(*rows)[0])
        return monitor.reading(rows), monitor.trimmed()

    def including(
        self, model: Model, context: SeriesState, rows: Rows, values: ndarray
    ) -> "Monitor":
        """With these values in these rows, which may be new or old. All other rows stay."""
        history = self._extended(context, rows)
        places = history.rows(*rows)[0]
        before = history.values[places]
        has_changed = ((before != values) & ~(np.isnan(before) & np.isnan(values))).any(axis=1)
        history.values[places] = values

        # A value's likelihood is out of date if the network reads a changed row to find it.
        series, ticks = history.coordinates()
        latest_change = np.full(len(ticks), -1)
        latest_change[places[has_changed]] = places[has_changed]
        latest_change = np.maximum.accumulate(latest_change)
        is_stale = latest_change >= history.offsets[series]
        is_stale &= np.arange(len(ticks)) - latest_change <= _lookback(model, context)
        history.covariates[is_stale] = np.nan
        is_stale &= ~np.isnan(history.values).all(axis=1)
        self._judge(model, context, history, Rows(series[is_stale], ticks[is_stale]))
        return replace(self, history=history)

    def reading_if(
        self, model: Model, context: SeriesState, rows: Rows, values: ndarray
    ) -> Reading:
        """The reading of at most one known row of each series, had it held other values."""
        history = self.history.crop(self.history.starts, self.history.stops)
        history.values[history.rows(*rows)[0]] = values
        self._judge(model, context, history, rows)
        return replace(self, history=history).reading(rows)

    def reading(self, rows: Rows) -> Reading:
        """For rows in order of series. Those past a series' end have an expected value only."""
        readings = np.full((len(Reading._fields), len(rows.ticks), self.n_columns), np.nan)
        for series, own in by_series(rows.series):
            ticks = rows.ticks[own]
            first, stop = ticks.min(), ticks.max() + 1
            for column, past in enumerate(self._pasts(series, first, stop)):
                n_wanted = past.first_tick + len(past.values) - first
                weighed = evidence.weigh(past, self.periods, self.sign, n_wanted)
                readings[:, own, column] = np.array(weighed)[:, ticks - first]
        readings[:2, np.isnan(self.history.take(*rows)[0])] = np.nan
        return Reading(*readings)

    def trimmed(self) -> "Monitor":
        n_kept = evidence.reach(self.periods) + _REVISED_STEPS
        return replace(self, history=self.history.tail(n_kept))

    @property
    def n_columns(self) -> int:
        return self.history.values.shape[1]

    def _extended(self, context: SeriesState, rows: Rows) -> Panel:
        """A copy of the history with room for these rows."""
        known, limits = self.history, np.iinfo(np.int64)
        n_new = max(rows.series.max() + 1 - known.n_series, 0)
        starts = np.append(known.starts, np.full(n_new, limits.max))
        stops = np.append(known.stops, np.full(n_new, limits.min))
        np.minimum.at(starts, rows.series, rows.ticks)
        np.maximum.at(stops, rows.series, rows.ticks + 1)
        context.schema.check_size(stops - starts, len(known.values) + len(rows.ticks))
        history = Panel.blank(starts, stops, self.n_columns, self.n_columns)
        history.lay(known)
        return history

    def _judge(self, model: Model, context: SeriesState, history: Panel, rows: Rows) -> None:
        """Write the network's negative log-likelihood of these rows into the history.

        A series that came after the fit has none: its scale would be that of its first batch.
        """
        is_fitted = rows.series < len(self.fitted_until)
        if not is_fitted.any():
            return
        rows = Rows(rows.series[is_fitted], rows.ticks[is_fitted])
        stops = history.stops[: context.panel.n_series]
        firsts = stops - 1
        np.minimum.at(firsts, rows.series, rows.ticks - _lookback(model, context))
        recent = history.crop(np.maximum(firsts, history.starts[: len(stops)]), stops)
        context = replace(context, panel=replace(recent, covariates=recent.covariates[:, :0]))
        history.covariates[history.rows(*rows)[0]] = value_nll(model, context, rows)

    def _pasts(self, series: int, first: int, stop: int) -> Iterator[evidence.Past]:
        """For each column, all that the scores from tick ``first`` up to ``stop`` depend on."""
        start = max(int(self.history.starts[series]), first - evidence.reach(self.periods))
        fitted_until = self.fitted_until[series] if series < len(self.fitted_until) else start
        ticks = np.arange(start, max(stop, fitted_until))
        values, nll = self.history.take(np.full(len(ticks), series), ticks)
        # Fitted rows are judged together with the later ones, unless those have been forgotten.
        if stop < fitted_until and np.isnan(values[stop - start :]).mean() > 0.5:
            values, nll = values[: stop - start], nll[: stop - start]
        for column in range(self.n_columns):
            yield evidence.Past(values[:, column], nll[:, column], start, fitted_until - start)


def by_series(series: ndarray) -> Iterator[tuple[int, slice]]:
    """Each series among rows that are grouped by series, and where its rows lie."""
    edges = np.flatnonzero(np.diff(series, prepend=-1, append=-1))
    for first, stop in pairwise(edges):
        yield int(series[first]), slice(first, stop)


def _lookback(model: Model, context: SeriesState) -> int:
    """Rows before a value that its likelihood may depend on."""
    return model.layout.n_kept + context.preparation.n_lags
