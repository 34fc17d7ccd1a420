"""The predictive distribution of a forecast's rows, as the skpro object of ``predict_proba``."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray
from scipy.special import ndtr
from skpro.distributions.base import BaseDistribution

from skdelta.distribution.marginals import Marginals

_NODES = np.linspace(-6, 6, 481)  # normal scores, at which energies are integrated
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class QuantileDistribution(BaseDistribution):
    """A distribution for each row and column. The parameters are the fields of ``Marginals``.

    skpro's own quantile distributions have bounded tails or cannot hold tied quantiles.
    """

    # For distributions that were pickled without them.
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
        rows, columns = (slice(None) if i is None else i for i in (rowidx, colidx))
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
        return _by_row(sum(weight * np.abs(value - x) for weight, _, value in self._nodes()))

    def _energy_self(self) -> ndarray:
        return _by_row(sum(w * (4 * level - 2) * value for w, level, value in self._nodes()))

    def _nodes(self) -> Iterator[tuple[float, float, ndarray]]:
        """Yield the weight, level and quantile of each node, for integrals."""
        for weight, level in zip(_WEIGHTS, ndtr(_NODES), strict=True):
            yield weight, level, self._ppf(level)


def _by_row(energy: Any) -> ndarray:
    return np.sum(energy, axis=-1) if np.ndim(energy) else energy
