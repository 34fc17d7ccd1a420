"""What a detector keeps of each series, and its scores of new rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from skdelta.anomaly import evidence
from skdelta.anomaly.likelihood import value_nll
from skdelta.engine.context import Context
from skdelta.engine.model import Model
from skdelta.frames.calendar import natural_periods
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows

SIGNS = {"both": 0, "up": 1, "down": -1}
_UNBENT, _BEND = 0.7, 3.0  # share of the threshold up to which a score is left as it is; in scores


class Reading(NamedTuple):
    """Each is (rows, D)."""

    scores: ndarray
    lingering: ndarray
    expected: ndarray
    spread: ndarray

    def ranked(self, threshold: float) -> "Reading":
        """With scores that rank an incident's aftermath above calm rows, but do not flag it."""
        bend = _UNBENT * threshold
        excess = (self.lingering - bend).clip(0)
        below = np.minimum(self.lingering, bend) + (threshold - bend) * excess / (excess + _BEND)
        found = np.where(self.scores > threshold, np.maximum(self.scores, self.lingering), below)
        return self._replace(
            scores=np.where(np.isnan(self.lingering + self.scores), self.scores, found)
        )


class AnyMonitor(Protocol):
    def score(self, model: Model, context: Context, rows: Rows) -> tuple[Reading, "AnyMonitor"]:
        """For the context's last rows; and the monitor once it has seen them."""


@dataclass(frozen=True, eq=False)
class Monitor:
    history: Panel  # the values, with each one's negative log-likelihood as a covariate
    fitted_until: ndarray  # (S,) ticks
    periods: tuple[int, ...]
    sign: int

    @classmethod
    def begin(cls, model: Model, context: Context, direction: str) -> "Monitor":
        """With the day and the week, which later rows may show although the fitted ones are few."""
        natural = natural_periods(context.schema.grid)[:2] if model.layout.reads_dates else []
        periods = tuple(dict.fromkeys([model.layout.sp, *model.periods, *natural]))
        panel, n_columns = context.panel, context.panel.values.shape[1]
        blank = Panel.blank(panel.starts, panel.starts + 1, n_columns, n_columns)
        return cls(blank, panel.stops, periods, SIGNS[direction])

    def score(self, model: Model, context: Context, rows: Rows) -> tuple[Reading, "Monitor"]:
        panel, n_columns = context.panel, context.panel.values.shape[1]
        starts = panel.starts.copy()
        starts[: self.history.n_series] = np.minimum(
            starts[: self.history.n_series], self.history.starts
        )
        history = Panel.blank(starts, panel.stops, n_columns, n_columns)
        history.lay(self.history)
        places = history.rows(*rows)[0]
        history.values[places] = panel.take(*rows)[0]
        history.covariates[places] = value_nll(model, context, rows)

        found = np.full((len(Reading._fields), *history.values.shape), np.nan)
        for series, first in zip(*np.unique(rows.series, return_index=True), strict=True):
            stop, start = history.offsets[series] + history.lengths[series], int(starts[series])
            span, n_wanted = np.s_[history.offsets[series] : stop], stop - places[first]
            n_fitted = self.fitted_until[series] - start if series < len(self.fitted_until) else 0
            for column in range(n_columns):
                past = evidence.Past(
                    history.values[span, column], history.covariates[span, column], start, n_fitted
                )
                found[:, stop - n_wanted : stop, column] = evidence.weigh(
                    past, self.periods, self.sign, n_wanted
                )
        kept = history.tail(evidence.reach(self.periods))
        return Reading(*found[:, places]), replace(self, history=kept)
