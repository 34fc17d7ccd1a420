"""The columns of ``X`` as numbers: what kind each is, and how it is encoded."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype

from skdelta.frames.cleaning import as_floats, is_text, means_no, text_as_numbers
from skdelta.frames.panel import ROWS_AT_ONCE
from skdelta.frames.tables import warn_of_lookalikes

MAX_CATEGORIES = 32
_ROWS_TO_GLANCE = 10_000  # in which most columns that are not static have changed already
_BLANK_SHARE = 0.05  # of the history; fewer blanks are more likely lost values than a category


@dataclass(frozen=True)
class Covariate:
    """One column of ``X``."""

    name: Hashable
    role: str  # "future" if known ahead, "past" if not, "static" if fixed within each series
    categories: tuple[Hashable, ...] | None  # None for numbers. Among them, None is a blank
    center: float = 0.0
    spread: float = 1.0  # 0 if the column never varied, so that nothing was learnt about it
    off: float | None = None  # the lower of its two values, if it has no others
    rise: float = 1.0  # from that to the other

    blank_is_zero: bool = False  # as in a flag that is either 1 or left empty

    @classmethod
    def describe(
        cls, column: pd.Series, series: ndarray, is_past: bool, is_history: ndarray | None = None
    ) -> "Covariate":
        """Read a column's kind off its values. ``series`` numbers the series of each row.

        Only the blanks of the history can have a meaning. Later ones are values not yet known.
        """
        is_blank = _is_blank(column)
        is_history = np.ones(len(column), bool) if is_history is None else is_history
        blank_share = (is_blank & is_history).sum() / max(is_history.sum(), 1)
        role = "past" if is_past else "future"
        known = ~is_blank if is_blank.any() else np.s_[:]  # a slice copies nothing
        if _is_static(column.iloc[known], series[known], series, is_history):
            role, blank_share = "static", 0.0
        if _holds_categories(column):
            counts = column[~is_blank].astype(object).value_counts(sort=False)
            warn_of_lookalikes(counts.index, f"categories of {column.name!r}")
            commonest = counts.sort_values(ascending=False, kind="stable").index.tolist()
            if len(commonest) == 2 and means_no(commonest[1]):  # effects are told from the first
                commonest.reverse()
            blank = [None] if blank_share >= _BLANK_SHARE else []
            if not blank and len(commonest) == 1 and isinstance(commonest[0], str):
                role = "static"  # as after filtering a table down to one department
            return cls(column.name, role, tuple([*blank, *commonest][:MAX_CATEGORIES]))
        values = as_floats(column, "X")[known]
        if len(values) and blank_share >= _BLANK_SHARE and values.all():
            if np.ptp(values) == 0 and (values[0] == 1 or blank_share > 0.5):
                flag = cls(column.name, role, None, blank_is_zero=True)
                return flag.measured(flag.encode(column))
            if not is_past:
                _warn_of_sparse_numbers(column.name, is_blank[is_history], series[is_history])
        return cls(column.name, role, None).measured(values)

    def measured(self, values: ndarray) -> "Covariate":
        """With the mean, spread and range of these numbers. Categories stay as they are."""
        if self.categories is not None:
            return self
        if (is_missing := np.isnan(values)).any():
            values = values[~is_missing]
        values = values.ravel()
        if not len(values):
            return replace(self, center=0.0, spread=0.0, off=None, rise=1.0)
        center = float(values.mean())
        # A part at a time, since copies of a long column take longer to allocate than to add up.
        parts = [values[at : at + ROWS_AT_ONCE] for at in range(0, len(values), ROWS_AT_ONCE)]
        squares = sum(np.square(part - center).sum() for part in parts)
        lowest, highest = float(values.min()), float(values.max())
        spread = float(np.sqrt(squares / len(values))) if highest > lowest else 0.0
        is_flag = bool(((values == lowest) | (values == highest)).all())
        off, rise = (lowest, highest - lowest) if is_flag else (None, 1.0)
        return replace(self, center=center, spread=spread, off=off, rise=rise)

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
        which = self.categories.index(False) if is_boolean else 0  # a blank, or the commonest
        return np.broadcast_to(np.arange(self.width) == which, centers.shape)

    def encode(self, column: pd.Series) -> ndarray:
        """(rows, width): a number, or one indicator a category, all 0 for an unseen one."""
        if self.categories is None:
            return self._numbers(column)[:, None]
        is_missing = column.isna().to_numpy()
        codes = pd.Index(self.categories, dtype=object).get_indexer(column.astype(object))
        if None in self.categories:
            is_off = (codes < 0) & column.astype(object).isin([False]).to_numpy()
            codes[_is_blank(column) | is_off] = self.categories.index(None)
            is_missing = np.zeros_like(is_missing)
        for unseen in column[codes < 0].dropna().unique()[:100]:
            for known in self.categories:
                warn_of_lookalikes([known, unseen], f"categories of {self.name!r}")
        indicators = codes[:, None] == np.arange(self.width)
        return np.where(is_missing[:, None], np.nan, indicators)

    def _numbers(self, column: pd.Series) -> ndarray:
        was_empty = self.spread == 0 and self.off is None
        if was_empty and _holds_categories(column):
            if column.notna().any():
                warnings.warn(
                    f"Column {self.name!r} of X was empty when the model was fitted, so its "
                    "categories are ignored. Fit again once the history has some.",
                    stacklevel=2,
                )
            return np.full(len(column), np.nan)
        numbers = as_floats(column, "X")
        return np.nan_to_num(numbers) if self.blank_is_zero else numbers


def _is_blank(column: pd.Series) -> ndarray:
    """Which values are missing, or text with nothing but spaces."""
    if not (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
        return np.asarray(column.isna())
    codes, values = pd.factorize(column)
    return np.array([isinstance(x, str) and not x.strip() for x in values] + [True])[codes]


def _is_static(known: pd.Series, series: ndarray, all_series: ndarray, is_history: ndarray) -> bool:
    """Whether it differs between series, and never within one. ``known`` has no blanks."""
    values, n_series = known.to_numpy(), series.max(initial=0) + 1
    first_rows = np.s_[:_ROWS_TO_GLANCE]
    if (
        (values[first_rows][1:] != values[first_rows][:-1]) & (np.diff(series[first_rows]) == 0)
    ).any():
        return False
    of_series = np.empty(n_series, values.dtype)
    of_series[series] = values  # any one of each series' values
    # An attribute is given on most rows of a series, or once. A promotion comes now and then.
    n_known = np.bincount(series, minlength=n_series)
    n_rows = np.bincount(all_series[is_history], minlength=n_series)[:n_series]
    if n_known.max() > 1 and 2 * n_known.sum() < n_rows[n_known > 0].sum():
        return False
    return bool((values == of_series[series]).all() and (values != values[:1]).any())


def _warn_of_sparse_numbers(name: Hashable, is_blank: ndarray, series: ndarray) -> None:
    """Discounts that are blank for none look like prices that are listed only when they change."""
    has_begun = pd.Series(~is_blank).groupby(series).cummax().to_numpy()
    n_gaps = (is_blank[1:] & ~is_blank[:-1] & (series[1:] == series[:-1])).sum()
    if n_gaps > 2 * len(np.unique(series[~is_blank])) and is_blank[has_begun].mean() > 0.5:
        warnings.warn(
            f"Column {name!r} of X is mostly blank and never 0, and its blanks are read as "
            "unknown. If a blank means none, as for a discount, use fillna(0) on that column. If "
            "a value holds until the next, as in a price list, use ffill() within each series.",
            stacklevel=2,
        )


def _holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or infer_dtype(column) == "boolean":
        return True
    return is_text(column) and text_as_numbers(column, "X") is None


def per_feature(covariates: Sequence[Covariate], attribute: str) -> ndarray:
    """(C,): an attribute of each covariate, repeated for each number that encodes it."""
    values = np.array([getattr(covariate, attribute) for covariate in covariates], dtype=object)
    return np.repeat(values, [covariate.width for covariate in covariates])


def encoded_signs(
    covariates: Sequence[Covariate], signs: Mapping[Hashable, int]
) -> tuple[int, ...]:
    """Give the direction in which each encoded number may act: 1, -1, or 0 for either."""
    names = [covariate.name for covariate in covariates]
    if unknown := [name for name in signs if name not in names]:
        raise ValueError(
            f"signs names {unknown[0]!r}, which is not a column of X. The columns are {names}."
        )
    encoded: list[int] = []
    for covariate in covariates:
        sign = int(signs.get(covariate.name, 0))
        if covariate.categories is None or not sign:
            encoded += [sign] * covariate.width
        elif all(x is None or isinstance(x, bool | np.bool_) for x in covariate.categories):
            encoded += [sign if is_on else -sign for is_on in covariate.categories]
        else:
            raise ValueError(
                f"signs names {covariate.name!r}, whose values are categories with no order. "
                "Give signs only for columns of numbers, or of True and False."
            )
    return tuple(encoded)
