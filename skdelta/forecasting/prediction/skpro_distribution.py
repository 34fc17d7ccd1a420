"""Wrap a forecast's distributions as the skpro object that ``predict_proba`` returns.

The methods with a leading underscore are skpro's hooks. Most pass the work to ``Marginals``. The
energies are integrals over the quantile function, which are taken on a grid of normal scores.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray
from scipy.special import ndtr
from skpro.distributions.base import BaseDistribution

from skdelta.distribution.marginals import Marginals

_NORMAL_SCORES = np.linspace(-6, 6, 481)
_DENSITIES = np.exp(-(_NORMAL_SCORES**2) / 2)
_WEIGHTS = _DENSITIES / _DENSITIES.sum()


class QuantileDistribution(BaseDistribution):
    """A distribution for each row and column. The parameters are the fields of ``Marginals``.

    skpro's own quantile distributions would not serve, since they have bounded tails or cannot hold
    tied quantiles.
    """

    # These defaults serve distributions that were pickled before they had these attributes.
    ceiling: Any = np.inf
    zero_chance: Any = 0.0
    count_unit: Any = 0.0

    _tags: ClassVar = {
        "capabilities:approx": ["energy", "pdfnorm"],
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "pmf", "cdf", "ppf"],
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
        ceiling: ndarray | float = np.inf,
        zero_chance: ndarray | float = 0.0,
        count_unit: ndarray | float = 0.0,
    ) -> None:
        self.knots, self.floor, self.ceiling = knots, floor, ceiling
        self.zero_chance, self.count_unit = zero_chance, count_unit
        super().__init__(index=index, columns=columns)

    @property
    def _marginals(self) -> Marginals:
        return Marginals.of(self.knots, self.zero_chance, self.floor, self.ceiling, self.count_unit)

    def _subset_params(self, rowidx: Any, colidx: Any, coerce_scalar: bool = False) -> dict:
        """Return the constructor's arguments for some rows and columns, where None means all."""
        rows = slice(None) if rowidx is None else rowidx
        columns = slice(None) if colidx is None else colidx
        marginals = self._marginals
        return vars(marginals[rows, columns] if coerce_scalar else marginals[rows][:, columns])

    def _ppf(self, p: ndarray) -> ndarray:
        return self._marginals.quantile(p)

    def _cdf(self, x: ndarray) -> ndarray:
        return self._marginals.cdf(x)

    def _log_pdf(self, x: ndarray) -> ndarray:
        return self._marginals.log_density(x)

    def _pdf(self, x: ndarray) -> ndarray:
        return np.exp(self._log_pdf(x))

    def _pmf(self, x: ndarray) -> ndarray:
        return self._marginals.mass(x)

    def _mean(self) -> ndarray:
        return self._marginals.mean()

    def _var(self) -> ndarray:
        return self._marginals.variance()

    def _energy_x(self, x: ndarray) -> ndarray:
        """Return E|X - x|, summed over the columns."""
        return _sum_columns(sum(weight * np.abs(value - x) for weight, _, value in self._nodes()))

    def _energy_self(self) -> ndarray:
        """Return E|X - X'| for independent draws: the integral of (4 * level - 2) * quantile."""
        terms = (weight * (4 * level - 2) * value for weight, level, value in self._nodes())
        return _sum_columns(sum(terms))

    def _nodes(self) -> Iterator[tuple[float, float, ndarray]]:
        """Yield the weight, level and quantile of each node, for integrals."""
        for weight, level in zip(_WEIGHTS, ndtr(_NORMAL_SCORES), strict=True):
            yield weight, level, self._ppf(level)


def _sum_columns(energy: Any) -> ndarray:
    return np.sum(energy, axis=-1) if np.ndim(energy) else energy
