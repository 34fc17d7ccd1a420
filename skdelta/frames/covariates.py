"""The columns of ``X`` as numbers: what kind each is, and how it is encoded."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype

from skdelta.frames.cleaning import as_floats, is_text, text_as_numbers
from skdelta.frames.tables import warn_of_lookalikes

MAX_CATEGORIES = 32


@dataclass(frozen=True)
class Covariate:
    """One column of ``X``."""

    name: Hashable
    role: str  # "future" if known ahead, "past" if not, "static" if fixed within each series
    categories: tuple[Hashable, ...] | None  # None for numbers
    center: float = 0.0
    spread: float = 1.0  # 0 if the column never varied, so that nothing was learnt about it
    off: float | None = None  # the lower of its two values, if it has no others
    rise: float = 1.0  # from that to the other

    @classmethod
    def describe(cls, column: pd.Series, series: ndarray, is_past: bool) -> "Covariate":
        """Read a column's kind off its values. ``series`` numbers the series of each row."""
        role = "static" if _is_static(column, series) else "past" if is_past else "future"
        if _holds_categories(column):
            counts = column.astype(object).value_counts(sort=False)
            warn_of_lookalikes(counts.index, f"categories of {column.name!r}")
            commonest = counts.sort_values(ascending=False, kind="stable").index[:MAX_CATEGORIES]
            return cls(column.name, role, tuple(commonest.tolist()))
        values = as_floats(column, "X")
        values = values[~np.isnan(values)]
        if not len(values):
            return cls(column.name, role, None, 0.0, 0.0)
        center, spread = float(values.mean()), float((values - values[0]).std())
        is_flag = bool(((values == values.min()) | (values == values.max())).all())
        if not is_flag:
            return cls(column.name, role, None, center, spread)
        return cls(
            column.name, role, None, center, spread, float(values.min()), float(np.ptp(values))
        )

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)

    @property
    def is_flag(self) -> bool:
        return self.off is not None and self.rise > 0

    @property
    def scaled_by_series(self) -> bool:
        return self.categories is None and self.role != "static" and self.off is None

    def usual(self, centers: ndarray) -> ndarray:
        """The encoding against which its effect is told, given its series' mean (rows, width)."""
        if self.categories is None:
            return centers if self.off is None else np.full_like(centers, self.off)
        is_boolean = all(isinstance(x, bool) for x in self.categories) and False in self.categories
        which = self.categories.index(False) if is_boolean else 0  # the commonest
        return np.broadcast_to(np.arange(self.width) == which, centers.shape)

    def encode(self, column: pd.Series) -> ndarray:
        """(rows, width): a number, or one indicator a category, all 0 for an unseen one."""
        if self.categories is None:
            return as_floats(column, "X")[:, None]
        codes = pd.Index(self.categories, dtype=object).get_indexer(column.astype(object))
        for unseen in column[codes < 0].dropna().unique()[:100]:
            for known in self.categories:
                warn_of_lookalikes([known, unseen], f"categories of {self.name!r}")
        indicators = codes[:, None] == np.arange(self.width)
        return np.where(column.isna().to_numpy()[:, None], np.nan, indicators)


def _is_static(column: pd.Series, series: ndarray) -> bool:
    """Whether it differs between series, and never within one."""
    is_known = column.notna().to_numpy()
    values, series = column[is_known].to_numpy(), series[is_known]
    of_series = np.empty(series.max(initial=0) + 1, values.dtype)
    of_series[series] = values  # any one of each series' values
    return bool((values == of_series[series]).all() and (values != values[:1]).any())


def _holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or infer_dtype(column) == "boolean":
        return True
    return is_text(column) and text_as_numbers(column, "X") is None


def per_feature(covariates: Sequence[Covariate], attribute: str) -> ndarray:
    """(C,): an attribute of each covariate, repeated for each number that encodes it."""
    values = np.array([getattr(covariate, attribute) for covariate in covariates], dtype=object)
    return np.repeat(values, [covariate.width for covariate in covariates])
