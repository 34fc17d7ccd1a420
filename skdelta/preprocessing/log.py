"""A log scale, for positive series whose changes grow with their level."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_EVIDENCE = 2.0  # log-likelihood by which the log scale must win: odds of about 7 to 1
_GAIN = 0.002  # and the same for each point, so that long series do not switch on a trifle
_MARGIN = 4.0  # the log turns linear this factor beyond the data, so it is defined everywhere


@dataclass(frozen=True, eq=False)
class Log:
    """The range (S, D) in which each scale is logarithmic; NaN if nowhere."""

    floor: ndarray
    ceiling: ndarray

    @classmethod
    def fit(cls, panel: Panel, wanted: ndarray | bool = True) -> "Log":
        """For the ``wanted`` series (S, D), if they are positive and vary."""
        low, high = (panel.reduce(f, panel.values) for f in (np.fmin, np.fmax))
        is_used = wanted & (low > 0) & (high > low)
        return cls(
            np.where(is_used, low / _MARGIN, np.nan), np.where(is_used, high * _MARGIN, np.nan)
        )

    @classmethod
    def choose(cls, panel: Panel, sp: int) -> "Log":
        """For the series whose changes are steadier on it."""
        if not (log := cls.fit(panel)).is_used.any():
            return log
        with np.errstate(all="ignore"):
            logs = np.log(panel.values)
        return cls.fit(panel, prefers_log(panel, logs, sp))

    @property
    def is_used(self) -> ndarray:
        return ~np.isnan(self.floor)

    def apply(self, values: ndarray, at: Places) -> ndarray:
        if np.isnan(floor := at.of(self.floor)).all():
            return values
        inner = values.clip(floor, at.of(self.ceiling))
        return np.where(np.isnan(floor), values, np.log(inner) + (values - inner) / inner)

    def invert(self, values: ndarray, at: Places) -> ndarray:
        if np.isnan(floor := at.of(self.floor)[..., None]).all():
            return values
        inner = values.clip(np.log(floor), np.log(at.of(self.ceiling)[..., None]))
        return np.where(np.isnan(floor), values, np.exp(inner) * (1 + values - inner))


def prefers_log(panel: Panel, logs: ndarray, sp: int) -> ndarray:
    """Whether the seasonal differences of the logs are the likelier under a Laplace law."""
    with np.errstate(all="ignore"):
        plain, count = panel.mean(np.abs(panel.changes(panel.values, sp)))
        relative = panel.mean(np.abs(panel.changes(logs, sp)))[0]
        gain = np.log(plain / relative) - panel.mean(logs - panel.changes(logs, sp) / 2)[0]
        return gain * count > _EVIDENCE + _GAIN * count
