"""A batch of rows as a detector reads them, and the alerts that they are part of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly import episodes, silences
from skdelta.anomaly.batches import Batch
from skdelta.anomaly.monitor import Reading, by_series
from skdelta.anomaly.stamps import as_numbers
from skdelta.anomaly.watch import Watch
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.flat import flat_keys
from skdelta.frames.schema import Rows, Schema

_MARGIN = 64  # known steps on each side of a batch that are scored at first, to follow an episode
_TIMES, _SIZES = ["start", "end", "peak"], ["value", "expected", "score"]


class Episode(NamedTuple):
    series: int
    column: int
    ticks: ndarray  # of its start, end and peak
    members: ndarray  # those three as rows of the batch; -1 for one that came in another call
    sizes: tuple[float, float, float]  # the value, the expected value and the score at the peak
    flagged: ndarray  # the rows of the batch that are over the threshold


@dataclass(frozen=True, eq=False)
class Scan:
    schema: Schema
    watch: Watch  # which holds the batch's rows too
    batch: Batch
    reading: Reading  # of the batch
    episodes: list[Episode]  # that some row of the batch falls in
    threshold: float
    min_steps: int

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        schema: Schema,
        watch: Watch,
        batch: Batch,
        threshold: float,
        min_steps: int,
    ) -> "Scan":
        readings = np.empty((len(Reading._fields), *batch.values.shape))
        is_replaced = _read_replaced(predictor, watch, batch, readings)
        lasting = []
        for series, span in by_series(batch.rows.series):
            own = np.arange(span.start, span.stop)
            ticks, margin, is_whole = batch.rows.ticks[own], _MARGIN, False
            while not is_whole:
                around, known = _read_around(watch, series, ticks, margin)
                kept = own[~is_replaced[own]]
                readings[:, kept] = known[:, batch.rows.ticks[kept] - around.ticks[0]]
                readings[:2, own] = np.where(np.isnan(batch.values[own]), np.nan, readings[:2, own])
                stretch = _Stretch(
                    np.append(ticks, around.ticks),
                    np.append(own, np.full(len(around.ticks), -1)),
                    np.vstack([batch.values[own], watch.monitor.history.take(*around)[0]]),
                    Reading(*np.hstack([readings[:, own], known])).ranked(threshold),
                )
                touched = list(stretch.episodes(series, threshold))
                is_whole = not any(_may_go_on(x, around, watch) for x in touched)
                margin *= 4
            lasting += [x for x in touched if x.ticks[1] - x.ticks[0] + 1 >= min_steps]
        reading = Reading(*readings).ranked(threshold)
        return cls(schema, watch, batch, reading, lasting, threshold, min_steps)

    def scores(self) -> pd.Series:
        """The highest in each row of the batch, by the position at which it was given."""
        scores = np.fmax.reduce(self.reading.scores, axis=1)
        by_position = pd.Series(scores, self.batch.order, name="scores")
        return by_position[self.batch.order >= 0].sort_index()

    def flagged(self) -> ndarray:
        """The sorted positions at which the episodes' rows were given."""
        rows = np.concatenate([np.zeros(0, int), *(x.flagged for x in self.episodes)])
        return np.setdiff1d(self.batch.order[rows], [-1])

    def alerts(self) -> pd.DataFrame:
        """A row for each episode and each silence, by its start."""
        table = pd.DataFrame(
            [*self._episode_alerts(), *self._gap_alerts(), *self._pause_alerts()],
            columns=["series", "column", *_TIMES, *_SIZES],
        )
        times = self.batch.index.get_level_values(-1).dtype
        table = table.astype(
            {"series": int, "column": int}
            | dict.fromkeys(_TIMES, times)
            | dict.fromkeys(_SIZES, float)
        ).sort_values(["start", "series", "column"], ignore_index=True)
        series = table.pop("series").to_numpy()
        keys = flat_keys(self.schema.index(np.append(series, 0), np.zeros(len(series) + 1, int)))
        table["column"] = self.schema.columns[table["column"]]
        return pd.concat([keys.iloc[:-1, :-1], table], axis=1)

    def _episode_alerts(self) -> Iterator[tuple]:
        given = self.batch.index.get_level_values(-1)
        for episode in self.episodes:
            known = self._stamps(episode.series, episode.ticks)
            stamps = [
                x if row < 0 else given[row] for x, row in zip(known, episode.members, strict=True)
            ]
            yield episode.series, episode.column, *stamps, *episode.sizes

    def _gap_alerts(self) -> Iterator[tuple]:
        """For steps with no value. The longer the stretch, the higher its score."""
        watch, monitor = self.watch, self.watch.monitor
        tracks = list(silences.tracks_of(monitor.history))
        for gap in silences.find_silences(watch.gaps, tracks, *self.batch.rows, watch.has_calendar):
            if (length := gap.last - gap.first + 1) >= self.min_steps:
                start, end = self._stamps(gap.series, np.array([gap.first, gap.last]))
                at_end = monitor.reading(Rows(np.array([gap.series]), np.array([gap.last])))
                sizes = np.nan, at_end.expected[0, gap.column], self.threshold + np.log1p(length)
                yield gap.series, gap.column, start, end, end, *sizes

    def _pause_alerts(self) -> Iterator[tuple]:
        """For a log's time with no row: from the last stamp before it, to the next or latest."""
        rule, known = self.watch.pauses, self.watch.stamps
        if rule is None or not self.batch.has_stamps:
            return
        stamps = known.stamps.sort_values()
        times, given = as_numbers(stamps), as_numbers(self.batch.index.get_level_values(-1))
        series = self.batch.rows.series
        for pause in silences.find_silences(rule, known.tracks(), series, given, in_step=True):
            start = stamps[times.searchsorted(pause.first, "right") - 1]
            end = stamps[times.searchsorted(pause.last)]
            score = self.threshold + np.log1p((pause.last - pause.first + 1) / pause.limit)
            for column in range(len(self.schema.columns)):
                yield pause.series, column, start, end, end, np.nan, np.nan, score

    def _stamps(self, series: int, ticks: ndarray) -> pd.Index:
        rows = Rows(np.full(len(ticks), series), ticks)
        if not self.batch.has_stamps:
            return self.schema.stamps(*rows)
        known = self.watch.stamps
        return (
            known.on_calendar(self.schema, rows) if self.watch.has_calendar else known.in_log(rows)
        )


class _Stretch(NamedTuple):
    """One series' rows of a batch, and then its known rows around them."""

    ticks: ndarray
    members: ndarray  # rows of the batch; -1 for the known rows
    values: ndarray
    reading: Reading

    def episodes(self, series: int, threshold: float) -> Iterator[Episode]:
        """Those that a row of the batch falls in, however short."""
        order, given = self.ticks.argsort(kind="stable"), self.ticks[self.members >= 0]
        for column, scores in enumerate(self.reading.scores.T):
            for places in episodes.above(scores[order], self.ticks[order], threshold):
                rows = order[places]
                peak = rows[scores[rows].argmax()]
                marks, members = np.array([rows[0], rows[-1], peak]), self.members[rows]
                start, end = self.ticks[marks[:2]]
                if given.searchsorted(end, "right") > given.searchsorted(start):
                    expected = self.reading.expected[peak, column]
                    sizes = self.values[peak, column], expected, scores[peak]
                    yield Episode(
                        series,
                        column,
                        self.ticks[marks],
                        self.members[marks],
                        sizes,
                        members[members >= 0],
                    )


def _read_around(watch: Watch, series: int, ticks: ndarray, margin: int) -> tuple[Rows, ndarray]:
    """The known rows within ``margin`` steps of the span of these ticks, and their reading."""
    history = watch.monitor.history
    first = max(ticks[0] - margin, history.starts[series])
    stop = min(ticks[-1] + 1 + margin, history.stops[series])
    rows = Rows(np.full(stop - first, series), np.arange(first, stop))
    return rows, np.array(watch.monitor.reading(rows))


def _may_go_on(episode: Episode, scored: Rows, watch: Watch) -> bool:
    """Whether it comes so near an end of the scored rows that rows beyond may be part of it."""
    history, (start, end, _) = watch.monitor.history, episode.ticks
    first, last = scored.ticks[[0, -1]]
    return bool(
        (start - first < episodes.PAUSE and first > history.starts[episode.series])
        or (last - end < episodes.PAUSE and last + 1 < history.stops[episode.series])
    )


def _read_replaced(predictor: Predictor, watch: Watch, batch: Batch, readings: ndarray) -> ndarray:
    """Write the readings of the rows that a later one of the same stamp replaced, and mark them."""
    series, ticks = batch.rows
    final = watch.monitor.history.take(series, ticks)[0]
    is_replaced = ((batch.values != final) & ~np.isnan(batch.values)).any(axis=1)
    replaced = np.flatnonzero(is_replaced)
    turns = pd.Series(replaced).groupby(series[replaced]).cumcount().to_numpy()
    for turn in np.unique(turns):
        own = replaced[turns == turn]
        readings[:, own] = watch.monitor.reading_if(
            predictor.model, predictor.context, Rows(series[own], ticks[own]), batch.values[own]
        )
    return is_replaced
