"""Apply a Box-Cox transformation to positive series whose changes grow with their level.

A power of 0 is the log, and a power of 1 leaves the series as it is. ``Log.choose`` picks::

    power = 1 - P(log) * (1 - growth power)

``P(log)`` is the probability that the seasonal differences are steadier in logs, so the power lies
between 0 and 1 where the evidence does not settle that. The growth power is the one on which
steady growth is a straight line. It keeps linear growth off the log scale, where it would be
forecast to compound.

Unlike the plain Box-Cox transformation, this one goes on as a straight line well outside the range
of the data. It is therefore defined, and invertible, for every value.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray
from scipy.special import boxcox, expit, inv_boxcox, softmax

from skdelta.frames.panel import Panel
from skdelta.preprocessing.step import Places

_LOG_PENALTY = 2.0  # The log scale must win by this much log-likelihood: odds of about 7 to 1.
# It must also win by this much for each point, so that a long series does not switch on a trifle.
_LOG_PENALTY_PER_POINT = 0.002
_RANGE_MARGIN = 4.0  # The curve turns into a straight line this factor beyond the data.
_POWER_TOLERANCE = 0.2  # A power this near to 0 or 1 is rounded to it.
_GROWTH_POWERS = np.linspace(0, 1, 5)  # These powers are tried on the shape of the growth.
_GROWTH_POWER_PRIOR = np.array([0.92, 0.01, 0.01, 0.01, 0.05])  # Most growth compounds.
_N_BLOCKS = 8  # The shape of the growth is read from the means of this many blocks of seasons.
_FEWEST_BLOCKS = 3  # Fewer means cannot show whether the growth bends.


@dataclass(frozen=True, eq=False)
class Log:
    """The preparation step that holds each series' Box-Cox transformation."""

    floor: ndarray  # (S, D) The low end of the curved range, or NaN for an untransformed series.
    ceiling: ndarray  # (S, D) The high end of that range.
    power: ndarray = field(default_factory=lambda: np.zeros(()))  # (S, D) The Box-Cox power.

    def __post_init__(self) -> None:
        # One power, such as the default, is broadcast to all the series.
        object.__setattr__(self, "power", self.power + np.zeros(self.floor.shape))

    @classmethod
    def fit(cls, panel: Panel, wanted: ndarray | bool = True, power: ndarray | float = 0) -> "Log":
        """Transform by ``power`` the ``wanted`` series (S, D) that are positive and that vary."""
        minimum = panel.reduce(np.fmin, panel.values)
        maximum = panel.reduce(np.fmax, panel.values)
        is_used = wanted & (minimum > 0) & (maximum > minimum)
        floor = np.where(is_used, minimum / _RANGE_MARGIN, np.nan)
        ceiling = np.where(is_used, maximum * _RANGE_MARGIN, np.nan)
        return cls(floor, ceiling, is_used * np.asarray(power, float))

    @classmethod
    def choose(cls, panel: Panel, sp: int) -> "Log":
        """Give each series the power that its changes and the shape of its growth support."""
        plain_log = cls.fit(panel)
        if not plain_log.is_used.any():
            return plain_log
        power = 1 - support_for_log(panel, sp) * (1 - _power_of_growth(panel, sp))
        is_wanted = power < 1 - _POWER_TOLERANCE
        is_not_log = power > _POWER_TOLERANCE
        return cls.fit(panel, is_wanted, power * is_not_log)

    @property
    def is_used(self) -> ndarray:
        """Flag (S, D) the series that are transformed."""
        return ~np.isnan(self.floor)

    def apply(self, values: ndarray, places: Places) -> ndarray:
        """Transform values (B, T, D)."""
        floor = places.look_up(self.floor)
        if np.isnan(floor).all():
            return values
        curve = _BoxCox(floor, places.look_up(self.ceiling), places.look_up(self.power))
        clipped = values.clip(curve.floor, curve.ceiling)
        # What lies outside the range follows the tangent at its edge.
        transformed = curve.transform(clipped) + (values - clipped) * curve.slope(clipped)
        return np.where(np.isnan(floor), values, transformed)

    def invert(self, values: ndarray, places: Places) -> ndarray:
        """Undo the transformation on quantiles (B, T, D, Q)."""
        floor = places.look_up(self.floor)[..., None]
        if np.isnan(floor).all():
            return values
        curve = _BoxCox(
            floor, places.look_up(self.ceiling)[..., None], places.look_up(self.power)[..., None]
        )
        clipped = values.clip(curve.transform(curve.floor), curve.transform(curve.ceiling))
        restored = curve.inverse(clipped)
        restored = restored + (values - clipped) / curve.slope(restored)
        return np.where(np.isnan(floor), values, restored)


@dataclass(frozen=True, eq=False)
class _BoxCox:
    """A Box-Cox curve that is tangent to the log in the middle of its range.

    Changes on it are therefore still roughly relative changes, whatever the power. A series whose
    power is 0 always takes the plain log, so that its rounding does not depend on other series.
    """

    floor: ndarray
    ceiling: ndarray
    power: ndarray

    @property
    def middle(self) -> ndarray:
        """Return the geometric mean of the two ends of the range."""
        return np.asarray(np.sqrt(self.floor) * np.sqrt(self.ceiling))

    def transform(self, values: ndarray) -> ndarray:
        logs = np.log(values)
        if not self.power.any():
            return np.asarray(logs)
        powers = boxcox(values / self.middle, self.power) + np.log(self.middle)
        return np.where(self.power == 0, logs, powers)

    def inverse(self, transformed: ndarray) -> ndarray:
        exponentials = np.exp(transformed)
        if not self.power.any():
            return np.asarray(exponentials)
        roots = self.middle * inv_boxcox(transformed - np.log(self.middle), self.power)
        return np.where(self.power == 0, exponentials, roots)

    def slope(self, values: ndarray) -> ndarray:
        """Return the derivative of the transformation at those values."""
        if not self.power.any():
            return 1 / values
        return np.asarray(np.exp(self.power * np.log(values / self.middle)) / values)


def support_for_log(panel: Panel, sp: int) -> ndarray:
    """Return the probability (S, D) that the seasonal differences are steadier in logs.

    It comes from the likelihood ratio of two Laplace distributions, one for the differences of the
    values and one for those of their logs. It is 0 for a series that is not positive.
    """
    with np.errstate(all="ignore"):
        logs = np.log(panel.values)
        log_changes = panel.changes(logs, sp)
        plain_scale, n_changes = panel.mean(np.abs(panel.changes(panel.values, sp)))
        log_scale, _ = panel.mean(np.abs(log_changes))
        # The Jacobian of the log is taken midway between the two values of each difference.
        mean_log_level, _ = panel.mean(logs - log_changes / 2)
        gain_per_point = np.log(plain_scale / log_scale) - mean_log_level
        log_odds = (gain_per_point - _LOG_PENALTY_PER_POINT) * n_changes - _LOG_PENALTY
        return np.nan_to_num(expit(log_odds))


def _power_of_growth(panel: Panel, sp: int) -> ndarray:
    """Estimate the power (S, D) on which steady growth is straight, or 0 without such growth.

    Growth is steady if every block's mean is above the one before. A power is the likelier, the
    more equal it makes those rises, and the estimate is the posterior mean of the powers tried.
    """
    means = _block_means(panel, sp)
    with np.errstate(all="ignore"):
        means = means / means[:, -1:]
        transformed = boxcox(means, _GROWTH_POWERS[:, None, None, None])  # (powers, S, blocks, D)
        rises = np.diff(transformed, axis=2)
        spreads = np.ma.masked_invalid(rises).std(axis=2).filled(1)
        # Dividing by the transformation's mean slope makes the powers comparable.
        mean_log = np.ma.masked_invalid(np.log(means)).mean(axis=1).filled(0)
        spreads = spreads * np.exp((1 - _GROWTH_POWERS[:, None, None]) * mean_log)
    n_rises = np.isfinite(rises[0]).sum(axis=1)
    log_likelihoods = -(n_rises - 1) * np.log(spreads + 1e-9)
    posterior = softmax(log_likelihoods + np.log(_GROWTH_POWER_PRIOR)[:, None, None], axis=0)
    is_steady = ((rises[0] > 0).sum(axis=1) == n_rises) & (n_rises + 1 >= _FEWEST_BLOCKS)
    return np.where(is_steady, np.einsum("p,psd->sd", _GROWTH_POWERS, posterior), 0)


def _block_means(panel: Panel, sp: int) -> ndarray:
    """Average each series over its latest blocks of whole seasons, giving (S, blocks, D).

    A block is NaN if it begins before the series does, or if half of its values are missing.
    """
    widths = sp * np.maximum(panel.lengths // (sp * _N_BLOCKS), 1)
    block_starts = panel.lengths[:, None] - widths[:, None] * np.arange(_N_BLOCKS, 0, -1)
    # ``reduceat`` sums from each edge to the next, so each series gets an extra first block that
    # gathers its earlier rows. That block is dropped.
    edges = (panel.offsets[:, None] + np.pad(block_starts.clip(0), ((0, 0), (1, 0)))).ravel()

    def sum_blocks(per_row: ndarray) -> ndarray:
        sums = np.add.reduceat(per_row, edges, dtype=float)
        return sums.reshape(panel.n_series, _N_BLOCKS + 1, -1)[:, 1:]

    is_observed = ~np.isnan(panel.values)
    totals = sum_blocks(np.where(is_observed, panel.values, 0))
    counts = sum_blocks(is_observed)
    is_usable = (block_starts >= 0)[..., None] & (counts > widths[:, None, None] / 2)
    return np.asarray(totals / np.where(is_usable, counts, np.nan))
