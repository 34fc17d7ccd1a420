"""Define the link function: the scale on which the effects on a series add up.

The links are shifted logarithms. With z the value divided by the series' ``unit``::

    link(z) = (1 + shift) * log((z + shift) / (1 + shift))

A shift of 0 gives the logarithm, on which effects multiply. An infinite shift gives z itself, on
which they add. Every link has a slope of 1 at z = 1, so an effect of 0.1 is about a tenth of the
usual level on any of them. A link's *curvature* is 1 / (1 + shift), which runs from 0 to 1.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

SHIFTS = np.inf, 1.0, 0.15, 0.0  # the links that are tried, from additive to multiplicative
_LARGEST_LOG_FACTOR = 12.0  # a factor of 160,000; effects are clipped to it to prevent overflow
# A curvature this near to 0, or half as near to 1, is rounded to that extreme.
_CURVATURE_TOLERANCE = 0.1


class Link(NamedTuple):
    """The link functions of some series. Both fields broadcast against the values."""

    unit: ndarray  # the usual level, in the data's units
    shift: ndarray  # in multiples of the unit

    def to_link(self, values: ndarray) -> ndarray:
        """Transform values from the data's units to the link's scale."""
        is_additive = np.isinf(self.shift)
        shift = np.nan_to_num(self.shift, posinf=0)
        with np.errstate(all="ignore"):
            logs = (1 + shift) * np.log((values / self.unit + shift) / (1 + shift))
        return np.where(is_additive, values / self.unit, logs)

    def add(self, values: ndarray, effect: ndarray) -> ndarray:
        """Add an effect on the link's scale to values, and return them in the data's units.

        Unlike ``to_link`` this is defined for any value. It keeps the values' order.
        """
        is_additive = np.isinf(self.shift)
        shift = np.nan_to_num(self.shift, posinf=0)
        log_factor = np.where(is_additive, 0, effect / (1 + shift))
        growth = np.expm1(log_factor.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))
        change = np.where(is_additive, effect * self.unit, growth * (values + shift * self.unit))
        return values + change


def average_shift(shifts: ndarray, log_likelihoods: ndarray) -> ndarray:
    """Average n links for each of R series, weighted by likelihood, and return the shifts (R,).

    Both arguments are (R, n). The curvatures are averaged, since a shift may be infinite.
    """
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    curvature = (likelihoods / (1 + shifts)).sum(axis=1) / likelihoods.sum(axis=1)
    shift = 1 / curvature.clip(_CURVATURE_TOLERANCE) - 1
    shift = np.where(curvature < _CURVATURE_TOLERANCE, np.inf, shift)
    return np.where(curvature > 1 - _CURVATURE_TOLERANCE / 2, 0.0, shift)
