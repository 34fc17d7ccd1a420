"""Keep the recent history of each watched series, and score rows of it.

The history holds each value together with its negative log-likelihood under the network, which is
costly and is therefore computed only when a row, or one shortly before it, changes. Everything else
in a score is recomputed from the history (``evidence``), so scores do not depend on how the rows
were cut into batches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.anomaly import evidence
from skdelta.anomaly.likelihood import value_nll
from skdelta.anomaly.usual import Past
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.calendar import natural_periods
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel

# This maps the detector's ``direction`` to the sign of the residuals that count, with 0 for both.
SIGNS = {"both": 0, "up": 1, "down": -1}
# A lingering score is reported as it is up to this share of the threshold, and compressed above it.
_UNCOMPRESSED_SHARE = 0.7
# A score that lies this far above that point is reported as halfway from there to the threshold.
_HALFWAY_EXCESS = 3.0
# This many steps are kept beyond what a new score needs, so that earlier rows can be scored again
# with exactly the same result.
_REVISABLE_STEPS = 2000


class Reading(NamedTuple):
    """The fields of ``evidence.Evidence`` for several rows and columns. Each is (rows, D)."""

    scores: ndarray
    lingering: ndarray
    expected: ndarray
    lower: ndarray
    upper: ndarray

    def with_reported_scores(self, threshold: float) -> "Reading":
        """Merge the lingering scores into the scores, without changing which rows are flagged.

        A flagged row gets the larger of the two. Any other row gets its lingering score, compressed
        to stay below the threshold. So the rows after an incident rank above calm rows.
        """
        knee = _UNCOMPRESSED_SHARE * threshold
        excess = (self.lingering - knee).clip(0)
        compressed_excess = (threshold - knee) * excess / (excess + _HALFWAY_EXCESS)
        if_unflagged = np.minimum(self.lingering, knee) + compressed_excess
        if_flagged = np.maximum(self.scores, self.lingering)
        reported = np.where(self.scores > threshold, if_flagged, if_unflagged)
        is_missing = np.isnan(self.lingering + self.scores)
        return self._replace(scores=np.where(is_missing, self.scores, reported))


@dataclass(frozen=True, eq=False)
class Monitor:
    """The history of the watched series, and the settings with which it is scored."""

    history: Panel  # The values. Its covariates hold each value's negative log-likelihood.
    fitted_until: ndarray  # (S,) The tick just after each fitted series' last fitted row.
    periods: tuple[int, ...]  # The seasonal periods that a score may use.
    sign: int  # The side of the expected value that is watched, as in ``SIGNS``.

    @classmethod
    def begin(cls, model: Model, state: SeriesState, direction: str) -> "Monitor":
        """Create a monitor for the fitted series, with no values in its history yet."""
        # The calendar's first two periods, such as the day and the week, are always included.
        # Later rows may show them even if the fitted rows were too few to.
        natural = natural_periods(state.schema.grid)[:2] if model.layout.effects.reads_dates else []
        periods = tuple(dict.fromkeys([model.layout.sp, *model.periods, *natural]))
        panel = state.panel
        n_columns = panel.values.shape[1]
        empty_history = Panel.blank(panel.starts, panel.starts + 1, n_columns, n_columns)
        return cls(empty_history, panel.stops, periods, SIGNS[direction])

    def score(self, model: Model, state: SeriesState, rows: Rows) -> tuple[Reading, "Monitor"]:
        """Score some rows of the state's panel. Return their reading, and a monitor with them."""
        monitor = self.including(model, state, rows, state.panel.take(*rows)[0])
        return monitor.reading(rows), monitor.trimmed()

    def including(self, model: Model, state: SeriesState, rows: Rows, values: ndarray) -> "Monitor":
        """Return a copy with the values (rows, D) written into these rows, whether new or old."""
        history = self._extended_history(state, rows)
        positions = history.rows(*rows)[0]
        old_values = history.values[positions]
        stays_missing = np.isnan(old_values) & np.isnan(values)
        has_changed = ((old_values != values) & ~stays_missing).any(axis=1)
        history.values[positions] = values

        # A value's likelihood is out of date if the network reads a changed row to compute it.
        # That is a row of the same series, within the network's lookback.
        series, ticks = history.coordinates()
        latest_change = np.full(len(ticks), -1)
        latest_change[positions[has_changed]] = positions[has_changed]
        latest_change = np.maximum.accumulate(latest_change)
        is_stale = latest_change >= history.offsets[series]
        is_stale &= np.arange(len(ticks)) - latest_change <= _network_lookback(model, state)
        history.covariates[is_stale] = np.nan

        needs_nll = is_stale & ~np.isnan(history.values).all(axis=1)
        self._write_nll(model, state, history, Rows(series[needs_nll], ticks[needs_nll]))
        return replace(self, history=history)

    def reading_if(self, model: Model, state: SeriesState, rows: Rows, values: ndarray) -> Reading:
        """Score known rows, at most one of each series, as if they held these values (rows, D)."""
        history_copy = self.history.crop(self.history.starts, self.history.stops)
        history_copy.values[history_copy.rows(*rows)[0]] = values
        self._write_nll(model, state, history_copy, rows)
        return replace(self, history=history_copy).reading(rows)

    def reading(self, rows: Rows) -> Reading:
        """Score rows of the history, which must be grouped by series.

        A row with no value, such as one past the end of its series, has an expected value and a
        band but no score.
        """
        fields = np.full((len(Reading._fields), len(rows.ticks), self.n_columns), np.nan)
        for series, series_rows in by_series(rows.series):
            ticks = rows.ticks[series_rows]
            first = ticks.min()
            for column, past in enumerate(self._pasts(series, first, ticks.max() + 1)):
                n_steps = past.first_tick + len(past.values) - first
                latest = evidence.score_latest(past, self.periods, self.sign, n_steps)
                fields[:, series_rows, column] = np.array(latest)[:, ticks - first]

        reading = Reading(*fields)
        is_missing = np.isnan(self.history.take(*rows)[0])
        reading.scores[is_missing] = np.nan
        reading.lingering[is_missing] = np.nan
        return reading

    def trimmed(self) -> "Monitor":
        """Return a copy without the oldest rows, which no new or revised score depends on."""
        n_kept = evidence.lookback(self.periods) + _REVISABLE_STEPS
        return replace(self, history=self.history.tail(n_kept))

    @property
    def n_columns(self) -> int:
        return self.history.values.shape[1]

    def _extended_history(self, state: SeriesState, rows: Rows) -> Panel:
        """Return a copy of the history with room for these rows, which may be of new series."""
        known = self.history
        n_new_series = max(rows.series.max() + 1 - known.n_series, 0)
        starts = np.append(known.starts, np.full(n_new_series, np.iinfo(np.int64).max))
        stops = np.append(known.stops, np.full(n_new_series, np.iinfo(np.int64).min))
        np.minimum.at(starts, rows.series, rows.ticks)
        np.maximum.at(stops, rows.series, rows.ticks + 1)
        state.schema.check_size(stops - starts, len(known.values) + len(rows.ticks))
        history = Panel.blank(starts, stops, self.n_columns, self.n_columns)
        history.write_observed(known)
        return history

    def _write_nll(self, model: Model, state: SeriesState, history: Panel, rows: Rows) -> None:
        """Write the network's negative log-likelihood of these rows into ``history``, in place.

        A series that first appeared after the fit gets none. Its scale would be that of its first
        batch, so its scores would depend on how its rows were batched.
        """
        is_fitted = rows.series < len(self.fitted_until)
        if not is_fitted.any():
            return
        rows = Rows(rows.series[is_fitted], rows.ticks[is_fitted])

        # Only the steps that the network reads for these rows are prepared for it.
        n_series = state.panel.n_series
        stops = history.stops[:n_series]
        starts = stops - 1
        np.minimum.at(starts, rows.series, rows.ticks - _network_lookback(model, state))
        recent = history.crop(np.maximum(starts, history.starts[: len(stops)]), stops)
        values_only = replace(recent, covariates=recent.covariates[:, :0])
        nll = value_nll(model, replace(state, panel=values_only), rows)
        history.covariates[history.rows(*rows)[0]] = nll

    def _pasts(self, series: int, first: int, stop: int) -> Iterator[Past]:
        """Yield for each column all that the scores from tick ``first`` up to ``stop`` need."""
        start = max(int(self.history.starts[series]), first - evidence.lookback(self.periods))
        fitted_until = self.fitted_until[series] if series < len(self.fitted_until) else start
        ticks = np.arange(start, max(stop, fitted_until))
        values, nll = self.history.take(np.full(len(ticks), series), ticks)

        # A fitted row is judged against all the fitted rows, later ones included, unless the
        # history no longer holds most of those.
        n_steps = stop - start
        if stop < fitted_until and np.isnan(values[n_steps:]).mean() > 0.5:
            values = values[:n_steps]
            nll = nll[:n_steps]
        for column in range(self.n_columns):
            yield Past(values[:, column], nll[:, column], start, fitted_until - start)


def by_series(series: ndarray) -> Iterator[tuple[int, slice]]:
    """Yield each series' number and the slice of its rows, from numbers that are grouped."""
    edges = np.flatnonzero(np.diff(series, prepend=-1, append=-1))
    for first, stop in pairwise(edges):
        yield int(series[first]), slice(first, stop)


def _network_lookback(model: Model, state: SeriesState) -> int:
    """Return the number of steps before a value that its likelihood may depend on."""
    return model.layout.n_kept + state.preparation.n_lags
