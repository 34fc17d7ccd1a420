"""Put every series in its own units, in float64, before anything is cast to float32."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.panel import Panel

_LOG_EVIDENCE = 2.0  # log-likelihood by which the log scale must win
_LOG_GAIN = 0.002  # and the same for each point, so that long series do not switch on a trifle
_LOG_MARGIN = 4.0  # the log turns linear this factor beyond the data, so it is defined everywhere
_COVARIATE_LIMIT = 20.0


@dataclass(frozen=True, eq=False)
class Scales:
    """What ``fit`` measured of each series, from that series alone. (S, D) unless marked."""

    log_floor: ndarray  # the range in which the scale is logarithmic; NaN if nowhere
    log_ceiling: ndarray
    center: ndarray
    spread: ndarray
    typical_change: ndarray  # mean absolute seasonal difference, in units of spread
    non_negative: ndarray
    covariate_center: ndarray  # (S, C)
    covariate_spread: ndarray  # (S, C)
    wild_limit: ndarray  # see ``outliers``; in units of spread
    least_sale: ndarray  # of sparse demand, in the data's units; else 0

    @classmethod
    def measure(cls, panel: Panel, covariates: Sequence[Covariate], logged: ndarray) -> "Scales":
        """As for series with no season and nothing wild. ``measuring`` goes on from here."""
        low, high = (panel.reduce(f, panel.values) for f in (np.fmin, np.fmax))
        floor = np.where(logged, low / _LOG_MARGIN, np.nan)
        ceiling = np.where(logged, high * _LOG_MARGIN, np.nan)

        values = panel.values
        if logged.any():
            values = _log(values, panel.repeat(floor), panel.repeat(ceiling))
        center, spread = _moments(panel, values)
        varies = spread > 0
        spread = np.where(varies, spread, np.where(center != 0, np.abs(center), 1.0))

        pooled_center, pooled_spread, by_series = (
            per_feature(covariates, name).astype(float)
            for name in ("center", "spread", "scaled_by_series")
        )
        own_center, own_spread = _moments(panel, panel.covariates)
        own = (by_series > 0) & (own_spread > 0)
        return cls(
            floor,
            ceiling,
            center,
            spread,
            varies.astype(float),
            low >= 0,
            np.where(own, own_center, pooled_center),
            np.where(own, own_spread, np.where(pooled_spread > 0, pooled_spread, np.inf)),
            np.full(center.shape, np.inf),
            np.zeros(center.shape),
        )

    @classmethod
    def joined(cls, parts: Sequence["Scales"]) -> "Scales":
        return cls(*(np.vstack([getattr(x, f.name) for x in parts]) for f in fields(cls)))

    @cached_property
    def zero(self) -> ndarray:
        """Where 0 lies on each scale; NaN if that is logarithmic, or the series goes lower."""
        return np.where(
            np.isnan(self.log_floor) & self.non_negative, (0 - self.center) / self.spread, np.nan
        )

    def apply(self, panel: Panel) -> Panel:
        scaled = replace(
            panel,
            values=np.empty_like(panel.values),
            covariates=np.empty(panel.covariates.shape, np.float32),
        )
        for (first, part), (_, target) in zip(panel.parts(), scaled.parts(), strict=True):
            series = part.repeat(first + np.arange(part.n_series))
            target.values[:] = self.scale(part.values[:, None], series)[:, 0]
            covariates = (part.covariates - self.covariate_center[series]) / self.covariate_spread[
                series
            ]
            target.covariates[:] = covariates.clip(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
        return scaled

    def scale(self, values: ndarray, series: ndarray) -> ndarray:
        """Put (B, H, D), of the given (B,) series, on their scales."""
        if not np.isnan(floor := self.log_floor[series, None]).all():
            values = _log(values, floor, self.log_ceiling[series, None])
        return (values - self.center[series, None]) / self.spread[series, None]

    def restore(self, scaled: ndarray, series: ndarray) -> ndarray:
        """Take (B, H, D, Q), for the given (B,) series, back to the data's units."""
        spread, center, floor, ceiling = (
            x[series][:, None, :, None]
            for x in (self.spread, self.center, self.log_floor, self.log_ceiling)
        )
        values = scaled * spread + center
        if not np.isnan(floor).all():
            inner = values.clip(np.log(floor), np.log(ceiling))
            values = np.where(np.isnan(floor), values, np.exp(inner) * (1 + values - inner))
        if (least := self.least_sale[series][:, None, :, None]).any():
            values[np.abs(values) < least / 2] = 0  # nothing lies between no sale and the least
        return values


def _log(values: ndarray, floor: ndarray, ceiling: ndarray) -> ndarray:
    inner = values.clip(floor, ceiling)
    return np.where(np.isnan(floor), values, np.log(inner) + (values - inner) / inner)


def _moments(panel: Panel, per_row: ndarray) -> tuple[ndarray, ndarray]:
    """Mean and standard deviation by series, exact for a constant and safe from overflow."""
    low, high = (np.nan_to_num(panel.reduce(f, per_row)) for f in (np.fmin, np.fmax))
    extent = np.where(high > low, high - low, 1.0)
    unit = (per_row - panel.repeat(low)) / panel.repeat(extent)
    mean = panel.mean(unit)[0]
    unit -= panel.repeat(mean)
    return low + extent * mean, extent * np.sqrt(panel.mean(np.square(unit, out=unit))[0])


def can_log(panel: Panel) -> ndarray:
    low, high = (panel.reduce(f, panel.values) for f in (np.fmin, np.fmax))
    return (low > 0) & (high > low)


def prefers_log(panel: Panel, logs: ndarray, rest: ndarray, log_rest: ndarray, sp: int) -> ndarray:
    """Whether the seasonal differences of ``log_rest`` are the likelier under a Laplace law."""
    with np.errstate(all="ignore"):
        plain, count = panel.mean(np.abs(panel.changes(rest, sp)))
        relative = panel.mean(np.abs(panel.changes(log_rest, sp)))[0]
        gain = np.log(plain / relative) - panel.mean(logs - panel.changes(logs, sp) / 2)[0]
        return gain * count > _LOG_EVIDENCE + _LOG_GAIN * count
