"""Score one batch of rows, and report the alerts that those rows are part of.

An alert is one of three things: an episode of high scores (``episodes``), a gap of steps with no
value, or, in a log with no calendar, a pause with no row (both in ``silences``). An episode may
have begun in an earlier call, so the history around the batch is scored too, as far as it goes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly import silences
from skdelta.anomaly.batches import Batch
from skdelta.anomaly.episodes import MAX_STEPS_APART, Episode, ScoredRows
from skdelta.anomaly.monitor import Reading, by_series
from skdelta.anomaly.stamps import as_numbers
from skdelta.anomaly.state import DetectorState
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.result_tables import flat_keys
from skdelta.frames.schema import Schema

# At first this many steps of the history are scored on each side of a batch. The margin grows for
# as long as an episode reaches its edge.
_FIRST_MARGIN = 64
_TIME_COLUMNS = ["start", "end", "peak"]
_PEAK_COLUMNS = ["value", "expected", "score"]


@dataclass(frozen=True, eq=False)
class Scan:
    """The scores of one batch, and the episodes that its rows fall in."""

    schema: Schema  # The labels of the series, including any that are new in the batch.
    detector_state: DetectorState  # The detector's state, with the batch's rows added.
    batch: Batch
    reading: Reading  # The reported scores and the expected values of the batch's rows.
    episodes: list[Episode]  # The episodes that last long enough to be alerts.
    threshold: float
    min_steps: int  # The shortest episode or gap that is an alert.

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        schema: Schema,
        detector_state: DetectorState,
        batch: Batch,
        threshold: float,
        min_steps: int,
    ) -> "Scan":
        """Score a batch whose rows have already been added to the ``detector_state``."""
        # This array holds the fields of the batch's reading, and is filled in place.
        fields = np.empty((len(Reading._fields), *batch.values.shape))
        is_superseded = _score_superseded(predictor, detector_state, batch, fields)
        episodes = []
        for series, span in by_series(batch.rows.series):
            batch_rows = np.arange(span.start, span.stop)
            episodes += _scan_series(
                detector_state, batch, series, batch_rows, is_superseded, fields, threshold
            )
        long_episodes = [episode for episode in episodes if episode.n_steps >= min_steps]
        reading = Reading(*fields).with_reported_scores(threshold)
        return cls(schema, detector_state, batch, reading, long_episodes, threshold, min_steps)

    def scores(self) -> pd.Series:
        """Return each row's highest score over its columns, by its position in the user's data."""
        scores = np.fmax.reduce(self.reading.scores, axis=1)
        by_position = pd.Series(scores, self.batch.positions, name="scores")
        return by_position[self.batch.positions >= 0].sort_index()

    def flagged(self) -> ndarray:
        """Return the sorted positions, in the user's data, of the episodes' flagged rows."""
        rows = np.concatenate([np.zeros(0, int), *(episode.flagged for episode in self.episodes)])
        return np.setdiff1d(self.batch.positions[rows], [-1])

    def alerts(self) -> pd.DataFrame:
        """Return the table of ``DiffGPTDetector.alerts``, sorted by the start of each alert."""
        table = pd.DataFrame(
            [*self._episode_alerts(), *self._gap_alerts(), *self._pause_alerts()],
            columns=["series", "column", *_TIME_COLUMNS, *_PEAK_COLUMNS],
        )
        # The types are set explicitly, so that an empty table has the same ones.
        time_dtype = self.batch.index.get_level_values(-1).dtype
        table = table.astype(
            {"series": int, "column": int}
            | dict.fromkeys(_TIME_COLUMNS, time_dtype)
            | dict.fromkeys(_PEAK_COLUMNS, float)
        )
        table = table.sort_values(["start", "series", "column"], ignore_index=True)

        # The numbers of series and columns are replaced with their labels. One spare row keeps the
        # index from being empty, and is dropped again together with the column of times.
        series = np.append(table.pop("series").to_numpy(), 0)
        keys = flat_keys(self.schema.index(series, np.zeros(len(series), int))).iloc[:-1, :-1]
        table["column"] = self.schema.columns[table["column"]]
        return pd.concat([keys, table], axis=1)

    def _episode_alerts(self) -> Iterator[tuple]:
        """Yield a row of the table for each episode."""
        batch_stamps = self.batch.index.get_level_values(-1)
        for episode in self.episodes:
            known_stamps = self._stamps(episode.series, episode.ticks)
            stamps = [
                known_stamp if row < 0 else batch_stamps[row]
                for known_stamp, row in zip(known_stamps, episode.batch_rows, strict=True)
            ]
            yield episode.series, episode.column, *stamps, *episode.at_peak

    def _gap_alerts(self) -> Iterator[tuple]:
        """Yield a row of the table for each run of steps with no value. Longer ones score more."""
        monitor = self.detector_state.monitor
        arrivals = list(silences.arrivals_of(monitor.history))
        gaps = silences.find_silences(
            self.detector_state.gaps,
            arrivals,
            *self.batch.rows,
            share_clock=self.detector_state.has_calendar,
        )
        for gap in gaps:
            length = gap.last - gap.first + 1
            if length < self.min_steps:
                continue
            start, end = self._stamps(gap.series, np.array([gap.first, gap.last]))
            last_row = Rows(np.array([gap.series]), np.array([gap.last]))
            expected = monitor.reading(last_row).expected[0, gap.column]
            score = self.threshold + np.log1p(length)
            yield gap.series, gap.column, start, end, end, np.nan, expected, score

    def _pause_alerts(self) -> Iterator[tuple]:
        """Yield a row of the table for each column of each pause in a log.

        A pause runs from the last stamp before it to the next, or to the latest of any series.
        """
        rule = self.detector_state.pauses
        if rule is None or not self.batch.has_stamps:
            return
        stamps = self.detector_state.stamps.stamps.sort_values()
        times = as_numbers(stamps)
        batch_times = as_numbers(self.batch.index.get_level_values(-1))
        pauses = silences.find_silences(
            rule,
            self.detector_state.stamps.arrivals(),
            self.batch.rows.series,
            batch_times,
            share_clock=True,
        )
        for pause in pauses:
            start = stamps[times.searchsorted(pause.first, "right") - 1]
            end = stamps[times.searchsorted(pause.last)]
            score = self.threshold + np.log1p((pause.last - pause.first + 1) / pause.limit)
            for column in range(len(self.schema.columns)):
                yield pause.series, column, start, end, end, np.nan, np.nan, score

    def _stamps(self, series: int, ticks: ndarray) -> pd.Index:
        """Return the time stamps by which the user knows these ticks of a series."""
        rows = Rows(np.full(len(ticks), series), ticks)
        if not self.batch.has_stamps:
            return self.schema.stamps(*rows)
        if self.detector_state.has_calendar:
            return self.detector_state.stamps.on_calendar(self.schema, rows)
        return self.detector_state.stamps.in_log(rows)


def _scan_series(
    detector_state: DetectorState,
    batch: Batch,
    series: int,
    batch_rows: ndarray,
    is_superseded: ndarray,
    fields: ndarray,
    threshold: float,
) -> list[Episode]:
    """Score one series' ``batch_rows`` into ``fields``, and return the episodes that they fall in.

    ``fields`` (5, rows, D) is the reading of the whole batch, which already holds the rows that are
    marked in ``is_superseded``.
    """
    history = detector_state.monitor.history
    ticks = batch.rows.ticks[batch_rows]
    values = batch.values[batch_rows]
    kept_rows = batch_rows[~is_superseded[batch_rows]]
    margin = _FIRST_MARGIN
    while True:
        around = _rows_around(history, series, ticks, margin)
        fields_around = np.array(detector_state.monitor.reading(around))
        fields[:, kept_rows] = fields_around[:, batch.rows.ticks[kept_rows] - around.ticks[0]]
        # A missing value gets neither kind of score, even if the history has a value at its tick.
        fields[:2, batch_rows] = np.where(np.isnan(values), np.nan, fields[:2, batch_rows])

        reading = Reading(*np.hstack([fields[:, batch_rows], fields_around]))
        scored = ScoredRows(
            ticks=np.append(ticks, around.ticks),
            batch_rows=np.append(batch_rows, np.full(len(around.ticks), -1)),
            values=np.vstack([values, history.take(*around)[0]]),
            reading=reading.with_reported_scores(threshold),
        )
        episodes = list(scored.episodes(series, threshold))
        if not any(_may_extend_beyond(episode, around, history) for episode in episodes):
            return episodes
        margin *= 4


def _rows_around(history: Panel, series: int, ticks: ndarray, margin: int) -> Rows:
    """Return the rows of the history within ``margin`` steps of the span of these sorted ticks."""
    first = max(ticks[0] - margin, history.starts[series])
    stop = min(ticks[-1] + 1 + margin, history.stops[series])
    return Rows(np.full(stop - first, series), np.arange(first, stop))


def _may_extend_beyond(episode: Episode, scored: Rows, history: Panel) -> bool:
    """Say whether rows of the history outside the scored ones could belong to the episode."""
    start, end, _ = episode.ticks
    first, last = scored.ticks[[0, -1]]
    may_start_earlier = start - first < MAX_STEPS_APART and first > history.starts[episode.series]
    may_end_later = last - end < MAX_STEPS_APART and last + 1 < history.stops[episode.series]
    return bool(may_start_earlier or may_end_later)


def _score_superseded(
    predictor: Predictor, detector_state: DetectorState, batch: Batch, fields: ndarray
) -> ndarray:
    """Score the rows that a later row of the same stamp has replaced in the history.

    Their readings are written into ``fields`` (5, rows, D). Return a mask (rows,) of them.
    """
    series, ticks = batch.rows
    kept_values = detector_state.monitor.history.take(series, ticks)[0]
    is_superseded = ((batch.values != kept_values) & ~np.isnan(batch.values)).any(axis=1)
    superseded = np.flatnonzero(is_superseded)

    # Only one row of each series can be tried at a time, so this takes several passes.
    pass_of_row = pd.Series(superseded).groupby(series[superseded]).cumcount().to_numpy()
    for pass_number in np.unique(pass_of_row):
        rows = superseded[pass_of_row == pass_number]
        fields[:, rows] = detector_state.monitor.reading_if(
            predictor.model,
            predictor.series_state,
            Rows(series[rows], ticks[rows]),
            batch.values[rows],
        )
    return is_superseded
