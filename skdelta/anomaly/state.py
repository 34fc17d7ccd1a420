"""Hold all that a fitted detector knows of its series, and add batches of rows to it.

Alerts follow from this state alone, and the state is the same however the rows were cut into
batches. That is why a stream gives the same alerts as one call with all its rows.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly import silences
from skdelta.anomaly.batches import Batch, known_values
from skdelta.anomaly.monitor import Monitor
from skdelta.anomaly.silences import SilenceRule
from skdelta.anomaly.stamps import Stamps, as_numbers
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema

# A gap is an alert from this many times the second longest fitted one.
_GAP_MARGIN = 2
# The margin for a pause is wider, since rows at random times leave long pauses by chance.
_PAUSE_MARGIN = 3
# A series of a log needs this many fitted rows to show how often its rows come.
_MIN_ROWS_FOR_PACE = 10


@dataclass(frozen=True, eq=False)
class DetectorState:
    """The state of a fitted detector, apart from its forecaster and its threshold."""

    monitor: Monitor  # The recent values, from which scores are computed.
    stamps: Stamps  # The user's own time stamps of those values.
    has_calendar: bool  # If this is false the rows are a log, and ticks merely count them.
    gaps: SilenceRule  # The rule for ticks with no value.
    pauses: SilenceRule | None  # The rule for time with no row. Only a log has one.

    @classmethod
    def begin(
        cls, monitor: Monitor, fitted: Panel, stamps: Stamps, has_calendar: bool
    ) -> "DetectorState":
        """Create the state, and learn from the fitted rows which silences are usual."""
        pauses = None
        if not has_calendar and len(stamps.ticks):
            pauses = silences.fit_rule(stamps.arrivals(), _PAUSE_MARGIN)
            has_few_rows = np.bincount(stamps.series) < _MIN_ROWS_FOR_PACE
            pauses["limits"][has_few_rows] = pauses["limits"].max()
        gaps = silences.fit_rule(list(silences.arrivals_of(fitted)), _GAP_MARGIN)
        return cls(monitor, stamps, has_calendar, gaps, pauses)

    def as_attributes(self) -> dict[str, Any]:
        """Return the fields under the names that they have in a saved detector."""
        attributes = {f"_{field.name}": getattr(self, field.name) for field in fields(self)}
        stamps = {field.name: getattr(self.stamps, field.name) for field in fields(Stamps)}
        return attributes | {"_stamps": stamps}

    @classmethod
    def pop_from(cls, attributes: dict[str, Any]) -> "DetectorState":
        """Rebuild the state from a saved detector's attributes, and remove its entries there."""
        parts = {field.name: attributes.pop(f"_{field.name}") for field in fields(cls)}
        parts["stamps"] = Stamps(**parts["stamps"])
        return cls(**parts)

    def including(
        self, predictor: Predictor, schema: Schema, batch: Batch
    ) -> tuple["DetectorState", Batch]:
        """Return a copy that holds the batch's rows, and the batch with the ticks that they got.

        A row of a known time replaces that row and no other. A missing value replaces nothing.
        """
        history = self.monitor.history
        batch_stamps = batch.index.get_level_values(-1)
        pauses = self.pauses
        if self.has_calendar or not batch.has_stamps:
            rows, values, stamps = _latest_at_each_tick(batch, history)
            is_stored = np.asarray(stamps != schema.stamps(*rows))
        else:
            new = pd.DataFrame(batch.values, batch_stamps)
            ticks, rows, values, stamps = self.stamps.place(history, batch.rows.series, new)
            batch = batch._replace(rows=Rows(batch.rows.series, ticks))
            is_stored = np.ones(len(values), bool)
            if pauses is not None:
                pauses = silences.with_watched_times(pauses, as_numbers(batch_stamps))
        detector_state = replace(
            self,
            monitor=self.monitor.including(predictor.model, predictor.series_state, rows, values),
            stamps=self.stamps.including(rows, stamps, is_stored),
            gaps=silences.with_watched_times(self.gaps, batch.rows.ticks),
            pauses=pauses,
        )
        return detector_state, batch

    def trimmed(self) -> "DetectorState":
        """Return a copy without the oldest rows and their stamps, so that its size is bounded."""
        monitor = self.monitor.trimmed()
        return replace(self, monitor=monitor, stamps=self.stamps.within(monitor.history))


def _latest_at_each_tick(batch: Batch, history: Panel) -> tuple[Rows, ndarray, pd.Index]:
    """Reduce a batch to one row for each tick, and return those rows, their values and stamps.

    Each column takes the last value that the batch has for the tick, or else the history's.
    """
    is_last = ~pd.MultiIndex.from_arrays(batch.rows).duplicated("last")
    rows = Rows(batch.rows.series[is_last], batch.rows.ticks[is_last])
    values = pd.DataFrame(batch.values).groupby([*batch.rows]).ffill().to_numpy()[is_last]
    values = np.where(np.isnan(values), known_values(history, rows), values)
    return rows, values, batch.index.get_level_values(-1)[is_last]
