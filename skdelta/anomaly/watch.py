"""All that a detector knows of its series, and how a batch of rows is added to that."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from skdelta.anomaly import silences
from skdelta.anomaly.batches import Batch, known_values
from skdelta.anomaly.monitor import Monitor
from skdelta.anomaly.silences import SilenceRule
from skdelta.anomaly.stamps import Stamps, as_numbers
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema

# Times the second longest fitted silence. Rows at random times leave longer ones by chance.
_GAP_MARGIN, _PAUSE_MARGIN = 2, 3
_FEWEST_ROWS = 10


@dataclass(frozen=True, eq=False)
class Watch:
    """Alerts follow from this alone, and it is the same however the rows arrived."""

    monitor: Monitor
    stamps: Stamps
    has_calendar: bool  # otherwise the rows are a log, and its ticks merely count them
    gaps: SilenceRule  # for ticks with no value
    pauses: SilenceRule | None  # for a log's time with no row

    @classmethod
    def begin(cls, monitor: Monitor, fitted: Panel, stamps: Stamps, has_calendar: bool) -> "Watch":
        """Learn from the fitted rows which silences are usual."""
        pauses = None
        if not has_calendar and len(stamps.ticks):
            pauses = silences.fit_rule(stamps.tracks(), _PAUSE_MARGIN)
            # A series with a row or two has not shown its pace.
            pauses["limits"][np.bincount(stamps.series) < _FEWEST_ROWS] = pauses["limits"].max()
        gaps = silences.fit_rule(list(silences.tracks_of(fitted)), _GAP_MARGIN)
        return cls(monitor, stamps, has_calendar, gaps, pauses)

    def as_attributes(self) -> dict[str, Any]:
        """As a saved detector holds it."""
        attributes = {f"_{field.name}": getattr(self, field.name) for field in fields(self)}
        stamps = {field.name: getattr(self.stamps, field.name) for field in fields(Stamps)}
        return attributes | {"_stamps": stamps}

    @classmethod
    def taken_from(cls, attributes: dict[str, Any]) -> "Watch":
        """The inverse of ``as_attributes``, which takes them out of the dictionary."""
        parts = {field.name: attributes.pop(f"_{field.name}") for field in fields(cls)}
        parts["stamps"] = Stamps(**parts["stamps"])
        return cls(**parts)

    def including(
        self, predictor: Predictor, schema: Schema, batch: Batch
    ) -> tuple["Watch", Batch]:
        """With the batch's rows; and the batch with the ticks that they got.

        A row of a known time replaces that row and nothing else, but not by a missing value.
        """
        history, pauses = self.monitor.history, self.pauses
        given_stamps = batch.index.get_level_values(-1)
        if self.has_calendar or not batch.has_stamps:
            is_last = ~pd.MultiIndex.from_arrays(batch.rows).duplicated("last")
            rows = Rows(*(x[is_last] for x in batch.rows))
            values = pd.DataFrame(batch.values).groupby([*batch.rows]).ffill().to_numpy()[is_last]
            values = np.where(np.isnan(values), known_values(history, rows), values)
            own_stamps = given_stamps[is_last]
            is_listed = np.asarray(own_stamps != schema.stamps(*rows))
        else:
            new = pd.DataFrame(batch.values, given_stamps)
            ticks, rows, values, own_stamps = self.stamps.place(history, batch.rows.series, new)
            batch = batch._replace(rows=Rows(batch.rows.series, ticks))
            is_listed = np.ones(len(values), bool)
            pauses = pauses and silences.watching(pauses, as_numbers(given_stamps))
        watch = replace(
            self,
            monitor=self.monitor.including(predictor.model, predictor.context, rows, values),
            stamps=self.stamps.including(rows, own_stamps, is_listed),
            gaps=silences.watching(self.gaps, batch.rows.ticks),
            pauses=pauses,
        )
        return watch, batch

    def trimmed(self) -> "Watch":
        monitor = self.monitor.trimmed()
        return replace(self, monitor=monitor, stamps=self.stamps.within(monitor.history))
