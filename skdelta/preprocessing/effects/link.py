"""The scale on which a track's effects add up: its own, its log, or something between."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

SHIFTS = np.inf, 1.0, 0.15, 0.0  # in units; with none, effects multiply, and with infinite they add
_LARGEST = 12.0  # a factor of 160,000; more is overflow in the making
_ALMOST = 0.1  # a link whose curvature is this near to either extreme is taken to be that one


class Link(NamedTuple):
    """Both broadcast against the values. On any link, 0.1 is about a tenth of the usual level."""

    unit: ndarray
    shift: ndarray

    def to_link(self, values: ndarray) -> ndarray:
        adds, shift = np.isinf(self.shift), np.nan_to_num(self.shift, posinf=0)
        with np.errstate(all="ignore"):
            logs = (1 + shift) * np.log((values / self.unit + shift) / (1 + shift))
        return np.where(adds, values / self.unit, logs)

    def add(self, values: ndarray, effect: ndarray) -> ndarray:
        """The values with an effect on the link. It is defined for any value, and keeps order."""
        adds, shift = np.isinf(self.shift), np.nan_to_num(self.shift, posinf=0)
        rise = np.expm1(np.where(adds, 0, effect / (1 + shift)).clip(-_LARGEST, _LARGEST))
        return values + np.where(adds, effect * self.unit, rise * (values + shift * self.unit))


def average_shift(shifts: ndarray, log_likelihoods: ndarray) -> ndarray:
    """Average the links (R, n) by likelihood, through a curvature from 0 to 1 for the log."""
    chances = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    curvature = (chances / (1 + shifts)).sum(axis=1) / chances.sum(axis=1)
    shift = np.where(curvature < _ALMOST, np.inf, 1 / curvature.clip(_ALMOST) - 1)
    return np.where(curvature > 1 - _ALMOST / 2, 0.0, shift)
