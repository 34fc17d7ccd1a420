"""A whole distribution through a few quantiles."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri
from skpro.distributions.base import BaseDistribution

from skdelta.networks.base import LEVELS

_SCORES = ndtri(LEVELS)
_NODES = np.linspace(-6, 6, 481)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def quantile(
    knots: ndarray, floor: ndarray | float, ceiling: float, level: ndarray | float
) -> ndarray:
    """The quantile at any level, from knots (..., Q) at ``LEVELS``.

    Linear in the normal score between knots and beyond them, so a normal comes out exactly, and
    each tail carries on at the slope of its outermost pair.
    """
    score = ndtri(np.clip(level, 1e-15, 1 - 1e-15))
    piece = (np.searchsorted(_SCORES, score, side="right") - 1).clip(0, len(LEVELS) - 2)
    start, slope = _line(knots, piece)
    return np.minimum(np.maximum(start + slope * (score - _SCORES[piece]), floor), ceiling)


def _line(knots: ndarray, piece: ndarray) -> tuple[ndarray, ndarray]:
    if piece.ndim:
        at = np.broadcast_to(piece, knots.shape[:-1])[..., None]
        low, high = (np.take_along_axis(knots, at + i, -1)[..., 0] for i in (0, 1))
    else:  # one piece for all, which is far quicker to take
        low, high = knots[..., piece], knots[..., piece + 1]
    return low, (high - low) / np.diff(_SCORES)[piece]


class QuantileDistribution(BaseDistribution):
    """The distribution of ``quantile``, with knots (rows, columns, Q) and floor (rows, columns).

    skpro's own quantile distributions have bounded tails or cannot hold tied quantiles.
    """

    ceiling = np.inf  # for those that were pickled with none

    _tags: ClassVar = {
        "capabilities:approx": ["mean", "var", "energy", "pdfnorm"],
        "capabilities:exact": ["pdf", "log_pdf", "cdf", "ppf"],
        "distr:measuretype": "mixed",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(
        self,
        knots: ndarray,
        floor: ndarray,
        index: Any = None,
        columns: Any = None,
        ceiling: float = np.inf,
    ) -> None:
        self.knots, self.floor, self.ceiling = knots, floor, ceiling
        super().__init__(index=index, columns=columns)

    def _subset_params(self, rowidx: Any, colidx: Any, coerce_scalar: bool = False) -> dict:
        rows, columns = (slice(None) if i is None else i for i in (rowidx, colidx))
        if coerce_scalar:
            knots, floor = self.knots[rows, columns], self.floor[rows, columns]
        else:
            knots, floor = self.knots[rows][:, columns], self.floor[rows][:, columns]
        return {"knots": knots, "floor": floor, "ceiling": self.ceiling}

    def _ppf(self, p: ndarray) -> ndarray:
        return quantile(self.knots, self.floor, self.ceiling, p)

    def _cdf(self, x: ndarray) -> ndarray:
        return np.select([x < self.floor, x >= self.ceiling], [0.0, 1.0], ndtr(self._score(x)[0]))

    def _log_pdf(self, x: ndarray) -> ndarray:
        score, slope = self._score(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * slope)
        return np.where((x < self.floor) | (x > self.ceiling) | (slope == 0), -np.inf, density)

    def _pdf(self, x: ndarray) -> ndarray:
        return np.exp(self._log_pdf(x))

    def _mean(self) -> ndarray:
        median = self._ppf(np.array(0.5))
        return median + sum(weight * (value - median) for weight, _, value in self._nodes())

    def _var(self) -> ndarray:
        mean = self._mean()
        return np.asarray(sum(weight * (value - mean) ** 2 for weight, _, value in self._nodes()))

    def _energy_x(self, x: ndarray) -> ndarray:
        return _by_row(sum(weight * np.abs(value - x) for weight, _, value in self._nodes()))

    def _energy_self(self) -> ndarray:
        return _by_row(sum(w * (4 * level - 2) * value for w, level, value in self._nodes()))

    def _nodes(self) -> Iterator[tuple[float, float, ndarray]]:
        """Weight, level and quantile, for integrals over the distribution."""
        for weight, level in zip(_WEIGHTS, ndtr(_NODES), strict=True):
            yield weight, level, self._ppf(level)

    def _score(self, x: ndarray) -> tuple[ndarray, ndarray]:
        piece = ((self.knots <= np.asarray(x)[..., None]).sum(-1) - 1).clip(0, len(LEVELS) - 2)
        start, slope = _line(self.knots, np.asarray(piece))
        with np.errstate(divide="ignore", invalid="ignore"):
            score = _SCORES[piece] + (x - start) / slope
        return np.where(np.isnan(score) & (x == start), np.inf, score), slope


def _by_row(energy: Any) -> ndarray:
    return np.sum(energy, axis=-1) if np.ndim(energy) else energy
