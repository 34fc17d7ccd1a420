"""Group the scores above a threshold into episodes, each of which becomes one alert."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.anomaly.monitor import Reading

# Rows above the threshold belong to one episode if they are at most this many steps apart.
MAX_STEPS_APART = 12


class Episode(NamedTuple):
    """A run of high scores in one column of one series."""

    series: int
    column: int
    ticks: ndarray  # (3,) The ticks of its start, its end and its peak.
    batch_rows: ndarray  # (3,) The same as rows of the batch, or -1 for a row from another call.
    at_peak: tuple[float, float, float]  # The value, the expected value and the score at the peak.
    flagged: ndarray  # The rows of the batch that are in it and above the threshold.

    @property
    def n_steps(self) -> int:
        """Count the steps from the start to the end, both included."""
        start, end, _ = self.ticks
        return int(end - start + 1)


class ScoredRows(NamedTuple):
    """One series' rows of a batch, followed by the rows of its history in and around their span."""

    ticks: ndarray  # (rows,) The tick of each row.
    batch_rows: ndarray  # (rows,) Its place in the batch, or -1 for a row of the history.
    values: ndarray  # (rows, D) Its values.
    reading: Reading  # Its scores and expected values.

    def episodes(self, series: int, threshold: float) -> Iterator[Episode]:
        """Yield the episodes that some row of the batch falls in, however short they are."""
        by_time = self.ticks.argsort(kind="stable")
        batch_ticks = self.ticks[self.batch_rows >= 0]
        for column, scores in enumerate(self.reading.scores.T):
            for run in _runs_above(scores[by_time], self.ticks[by_time], threshold):
                rows = by_time[run]
                start, end = self.ticks[rows[[0, -1]]]
                if batch_ticks.searchsorted(end, "right") > batch_ticks.searchsorted(start):
                    yield self._episode(series, column, rows)

    def _episode(self, series: int, column: int, rows: ndarray) -> Episode:
        """Describe the episode that consists of these rows, which are in order of time."""
        scores = self.reading.scores[:, column]
        peak = rows[scores[rows].argmax()]
        start_end_peak = np.array([rows[0], rows[-1], peak])
        batch_rows = self.batch_rows[rows]
        return Episode(
            series,
            column,
            ticks=self.ticks[start_end_peak],
            batch_rows=self.batch_rows[start_end_peak],
            at_peak=(self.values[peak, column], self.reading.expected[peak, column], scores[peak]),
            flagged=batch_rows[batch_rows >= 0],
        )


def _runs_above(scores: ndarray, ticks: ndarray, threshold: float) -> list[ndarray]:
    """Return the positions above the threshold, split by episode. The ticks must be sorted."""
    positions = np.flatnonzero(scores > threshold)
    run_starts = np.flatnonzero(np.diff(ticks[positions]) > MAX_STEPS_APART) + 1
    return [run for run in np.split(positions, run_starts) if len(run)]
