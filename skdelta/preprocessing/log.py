"""A log scale, for positive series whose changes grow with their level.

It is a Box-Cox transformation, with a power of 0 for the log and 1 for the series as it is. Where
the evidence does not settle which is right, the power lies between them. Growth that is plainly
straight raises the power too, since on a log scale it would be forecast to compound.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from scipy.special import boxcox, expit, inv_boxcox, softmax

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_EVIDENCE = 2.0  # log-likelihood by which the log scale must win: odds of about 7 to 1
_GAIN = 0.002  # and the same for each point, so that long series do not switch on a trifle
_MARGIN = 4.0  # the log turns linear this factor beyond the data, so it is defined everywhere
_ALMOST = 0.2  # a power this near to 0 or 1 is taken to be that
_POWERS, _POWER_PRIOR = np.linspace(0, 1, 5), np.array([0.92, 0.01, 0.01, 0.01, 0.05])
_N_BLOCKS, _FEWEST_BLOCKS = 8, 3  # of whole seasons, whose means show the shape of the growth


@dataclass(frozen=True, eq=False)
class Log:
    """The range (S, D) in which each scale is curved, or NaN if nowhere, and its power."""

    floor: ndarray
    ceiling: ndarray
    power: ndarray = field(default_factory=lambda: np.zeros(()))

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", self.power + np.zeros(self.floor.shape))

    @classmethod
    def fit(cls, panel: Panel, wanted: ndarray | bool = True, power: ndarray | float = 0) -> "Log":
        """For the ``wanted`` series (S, D), if they are positive and vary."""
        low, high = (panel.reduce(f, panel.values) for f in (np.fmin, np.fmax))
        is_used = wanted & (low > 0) & (high > low)
        floor, ceiling = (np.where(is_used, x, np.nan) for x in (low / _MARGIN, high * _MARGIN))
        return cls(floor, ceiling, is_used * np.asarray(power, float))

    @classmethod
    def choose(cls, panel: Panel, sp: int) -> "Log":
        """Give each series the power that its changes and the shape of its growth support."""
        if not (log := cls.fit(panel)).is_used.any():
            return log
        support = support_for_log(panel, sp)
        power = 1 - support * (1 - _power_of_growth(panel, sp))
        return cls.fit(panel, power < 1 - _ALMOST, power * (power > _ALMOST))

    @property
    def is_used(self) -> ndarray:
        return ~np.isnan(self.floor)

    def apply(self, values: ndarray, at: Places) -> ndarray:
        if np.isnan(floor := at.of(self.floor)).all():
            return values
        curve = _Curve(floor, at.of(self.ceiling), at.of(self.power))
        inner = values.clip(curve.floor, curve.ceiling)
        curved = curve.at(inner) + (values - inner) * curve.slope(inner)
        return np.where(np.isnan(floor), values, curved)

    def invert(self, values: ndarray, at: Places) -> ndarray:
        if np.isnan(floor := at.of(self.floor)[..., None]).all():
            return values
        curve = _Curve(floor, at.of(self.ceiling)[..., None], at.of(self.power)[..., None])
        inner = values.clip(curve.at(curve.floor), curve.at(curve.ceiling))
        restored = curve.inverse(inner)
        restored = restored + (values - inner) / curve.slope(restored)
        return np.where(np.isnan(floor), values, restored)


@dataclass(frozen=True, eq=False)
class _Curve:
    """A power that touches the log in the middle of the range, so changes are still relative."""

    floor: ndarray
    ceiling: ndarray
    power: ndarray

    @property
    def middle(self) -> ndarray:
        return np.asarray(np.sqrt(self.floor) * np.sqrt(self.ceiling))

    # Where the power is 0 the plain log serves, so that no rounding depends on the other series.
    def at(self, values: ndarray) -> ndarray:
        logs = np.log(values)
        if not self.power.any():
            return np.asarray(logs)
        powers = boxcox(values / self.middle, self.power) + np.log(self.middle)
        return np.where(self.power == 0, logs, powers)

    def inverse(self, curved: ndarray) -> ndarray:
        values = np.exp(curved)
        if not self.power.any():
            return np.asarray(values)
        roots = self.middle * inv_boxcox(curved - np.log(self.middle), self.power)
        return np.where(self.power == 0, values, roots)

    def slope(self, values: ndarray) -> ndarray:
        if not self.power.any():
            return 1 / values
        return np.asarray(np.exp(self.power * np.log(values / self.middle)) / values)


def support_for_log(panel: Panel, sp: int) -> ndarray:
    """Give the chance (S, D) that the seasonal differences are steadier in logs than as they are.

    It compares their likelihoods under a Laplace law, and is 0 for a series that is not positive.
    """
    with np.errstate(all="ignore"):
        logs = np.log(panel.values)
        log_changes = panel.changes(logs, sp)
        plain, count = panel.mean(np.abs(panel.changes(panel.values, sp)))
        relative = panel.mean(np.abs(log_changes))[0]
        gain = np.log(plain / relative) - panel.mean(logs - log_changes / 2)[0]
        return np.nan_to_num(expit((gain - _GAIN) * count - _EVIDENCE))


def _power_of_growth(panel: Panel, sp: int) -> ndarray:
    """Estimate the power (S, D) on which steady growth is straight, or 0 without such growth."""
    means = _block_means(panel, sp)
    with np.errstate(all="ignore"):
        means = means / means[:, -1:]
        rises = np.diff(boxcox(means, _POWERS[:, None, None, None]), axis=2)
        # Dividing by the transformation's mean slope makes the powers comparable.
        mean_log = np.ma.masked_invalid(np.log(means)).mean(axis=1).filled(0)
        spreads = np.ma.masked_invalid(rises).std(axis=2).filled(1)
        spreads = spreads * np.exp((1 - _POWERS[:, None, None]) * mean_log)
    n_rises = np.isfinite(rises[0]).sum(axis=1)
    log_likelihoods = -(n_rises - 1) * np.log(spreads + 1e-9)
    chances = softmax(log_likelihoods + np.log(_POWER_PRIOR)[:, None, None], axis=0)
    is_steady = ((rises[0] > 0).sum(axis=1) == n_rises) & (n_rises + 1 >= _FEWEST_BLOCKS)
    return np.where(is_steady, np.einsum("p,psd->sd", _POWERS, chances), 0)


def _block_means(panel: Panel, sp: int) -> ndarray:
    """Average the latest blocks (S, blocks, D) of whole seasons. One that is too early is NaN."""
    widths = sp * np.maximum(panel.lengths // (sp * _N_BLOCKS), 1)
    firsts = panel.lengths[:, None] - widths[:, None] * np.arange(_N_BLOCKS, 0, -1)
    # Each series' first edge gathers the rows before its blocks.
    edges = (panel.offsets[:, None] + np.pad(firsts.clip(0), ((0, 0), (1, 0)))).ravel()
    is_seen = ~np.isnan(panel.values)
    totals, counts = (
        np.add.reduceat(x, edges, dtype=float).reshape(panel.n_series, _N_BLOCKS + 1, -1)[:, 1:]
        for x in (np.where(is_seen, panel.values, 0), is_seen)
    )
    is_usable = (firsts >= 0)[..., None] & (counts > widths[:, None, None] / 2)
    return np.asarray(totals / np.where(is_usable, counts, np.nan))
