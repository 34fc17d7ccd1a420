"""This module decides what kind each column of ``X`` is, and encodes it as numbers.

A numeric column stays one number. A categorical column is one-hot encoded, with an indicator for
each of its commonest categories. Each of the resulting numbers is called a feature, and C counts
them. A blank usually means "unknown" and becomes NaN. Where the history has many blanks, as in a
column that names the promotion if there is one, a blank means "none" instead.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype

from skdelta.frames.cleaning import as_floats, is_text, means_no, text_as_numbers
from skdelta.frames.panel import row_slices
from skdelta.frames.spreadsheets import warn_of_lookalikes
from skdelta.runtime import map_in_threads

MAX_CATEGORIES = 32  # Rarer categories than the commonest so many get no indicator.
# Most columns that are not static change within this many rows, which makes for a quick test.
_QUICK_TEST_ROWS = 10_000
# Blanks in a smaller share of the history are more likely lost values than a category.
_MIN_BLANK_SHARE = 0.05


@dataclass(frozen=True)
class Covariate:
    """One column of ``X``, with what is needed to encode it.

    Attributes
    ----------
    name : hashable
        The column's name.
    role : str
        "future" if it is known ahead, "past" if not, and "static" if it is fixed within a series.
    categories : tuple or None
        The categories that get an indicator, or None for a numeric column. The first is the
        reference category. A category of None stands for a blank.
    center, spread : float
        The mean and the standard deviation of a numeric column. The spread is 0 if the column
        never varied, so that nothing was learnt about it.
    off : float or None
        The lower value of a numeric column that has at most two values, and otherwise None.
    rise : float
        The difference between those two values.
    blank_is_zero : bool
        Whether a blank is read as 0, as in a flag that is either 1 or left empty.
    """

    name: Hashable
    role: str
    categories: tuple[Hashable, ...] | None
    center: float = 0.0
    spread: float = 1.0
    off: float | None = None
    rise: float = 1.0
    blank_is_zero: bool = False

    @classmethod
    def describe(
        cls, column: pd.Series, series: ndarray, is_past: bool, is_history: ndarray | None = None
    ) -> "Covariate":
        """Infer a column's role and encoding from its values.

        ``series`` (rows,) numbers the series of each row. ``is_past`` says that the user listed the
        column in ``past_covariates``. ``is_history`` (rows,) marks the rows that are not in the
        future: only their blanks can have a meaning, since later ones are values not yet known.
        """
        if is_history is None:
            is_history = np.ones(len(column), bool)
        is_blank = _is_blank(column)
        known_rows = ~is_blank if is_blank.any() else slice(None)  # A slice copies nothing.
        role = "past" if is_past else "future"
        blank_share = (is_blank & is_history).sum() / max(is_history.sum(), 1)
        if _is_static(column.iloc[known_rows], series[known_rows], series, is_history):
            role = "static"
            blank_share = 0.0  # Its blanks are filled from the series' other rows.
        has_many_blanks = blank_share >= _MIN_BLANK_SHARE

        if _holds_categories(column):
            categories = _ordered_categories(column[~is_blank])
            if has_many_blanks:
                categories = [None, *categories]
            elif len(categories) == 1 and isinstance(categories[0], str):
                role = "static"  # This happens when a table is filtered down to one department.
            return cls(column.name, role, tuple(categories[:MAX_CATEGORIES]))

        values = as_floats(column, "X")[known_rows]
        # In a column that is often blank and never 0, the blanks may stand for 0.
        if len(values) and has_many_blanks and values.all():
            has_one_value = np.ptp(values) == 0
            if has_one_value and (values[0] == 1 or blank_share > 0.5):
                flag = cls(column.name, role, None, blank_is_zero=True)
                return flag.measured(flag.encode(column))
            if not is_past:
                _warn_of_sparse_numbers(column.name, is_blank[is_history], series[is_history])
        return cls(column.name, role, None).measured(values)

    def measured(self, values: ndarray) -> "Covariate":
        """Return a copy with the statistics of these numbers. Categories have no statistics."""
        if self.categories is not None:
            return self
        is_missing = np.isnan(values)
        if is_missing.any():
            values = values[~is_missing]
        values = values.ravel()
        if not len(values):
            return replace(self, center=0.0, spread=0.0, off=None, rise=1.0)

        center = float(values.mean())
        lowest = float(values.min())
        highest = float(values.max())
        # Copies of a long column take longer to allocate than to read, so it is read in parts.
        parts = [values[rows] for rows in row_slices(len(values))]
        spread = 0.0
        if highest > lowest:
            squares = map_in_threads(lambda part: np.square(part - center).sum(), parts)
            spread = float(np.sqrt(sum(squares) / len(values)))
        has_two_values = all(((part == lowest) | (part == highest)).all() for part in parts)
        if has_two_values:
            return replace(self, center=center, spread=spread, off=lowest, rise=highest - lowest)
        return replace(self, center=center, spread=spread, off=None, rise=1.0)

    @property
    def width(self) -> int:
        """Return the number of features that encode the column."""
        return 1 if self.categories is None else len(self.categories)

    @property
    def is_flag(self) -> bool:
        """Return whether the column is numeric and has exactly two values."""
        return self.off is not None and self.rise > 0

    @property
    def scaled_by_series(self) -> bool:
        """Return whether the column is a changing quantity, which each series scales for itself."""
        return self.categories is None and self.role != "static" and self.off is None

    def reference_encoding(self, centers: ndarray) -> ndarray:
        """Return the reference encoding (rows, width), against which an effect is reported.

        That is "off" for a flag, the reference category for categories, and for any other number
        its series' mean, which is passed in ``centers`` (rows, width).
        """
        if self.categories is None:
            return centers if self.off is None else np.full_like(centers, self.off)
        is_boolean = all(isinstance(x, bool) for x in self.categories) and False in self.categories
        reference = self.categories.index(False) if is_boolean else 0
        return np.broadcast_to(np.arange(self.width) == reference, centers.shape)

    def encode(self, column: pd.Series) -> ndarray:
        """Encode a column as (rows, width), with NaN where it is unknown.

        A category that has no indicator is encoded as all zeros.
        """
        if self.categories is None:
            return self._encode_numbers(column)[:, None]
        is_unknown = column.isna().to_numpy()
        codes = pd.Index(self.categories, dtype=object).get_indexer(column.astype(object))
        if None in self.categories:
            # A column that was True or blank at fit may later say False for the same thing.
            is_new_false = (codes < 0) & column.astype(object).isin([False]).to_numpy()
            codes[_is_blank(column) | is_new_false] = self.categories.index(None)
            is_unknown = np.zeros_like(is_unknown)
        for unseen in column[codes < 0].dropna().unique()[:100]:
            for category in self.categories:
                warn_of_lookalikes([category, unseen], f"categories of {self.name!r}")
        indicators = codes[:, None] == np.arange(self.width)
        return np.where(is_unknown[:, None], np.nan, indicators)

    def _encode_numbers(self, column: pd.Series) -> ndarray:
        """Return a numeric column as floats (rows,)."""
        # A column that was empty at fit was taken for numbers, but may turn out to hold categories.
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


def per_feature(covariates: Sequence[Covariate], attribute: str) -> ndarray:
    """Return an attribute of each covariate, repeated for each of its features, as objects (C,)."""
    values = np.array([getattr(covariate, attribute) for covariate in covariates], dtype=object)
    return np.repeat(values, [covariate.width for covariate in covariates])


def encoded_signs(
    covariates: Sequence[Covariate], signs: Mapping[Hashable, int]
) -> tuple[int, ...]:
    """Convert the user's ``signs`` to one for each feature: 1, -1, or 0 for no constraint."""
    names = [covariate.name for covariate in covariates]
    if unknown := [name for name in signs if name not in names]:
        raise ValueError(
            f"signs names {unknown[0]!r}, which is not a column of X. The columns are {names}."
        )
    feature_signs: list[int] = []
    for covariate in covariates:
        sign = int(signs.get(covariate.name, 0))
        if covariate.categories is None or not sign:
            feature_signs += [sign] * covariate.width
        elif all(x is None or isinstance(x, bool | np.bool_) for x in covariate.categories):
            # The indicators of False and of a blank act in the opposite direction to that of True.
            feature_signs += [sign if is_on else -sign for is_on in covariate.categories]
        else:
            raise ValueError(
                f"signs names {covariate.name!r}, whose values are categories with no order. "
                "Give signs only for columns of numbers, or of True and False."
            )
    return tuple(feature_signs)


def _ordered_categories(column: pd.Series) -> list[Hashable]:
    """List the categories of a column that has no blanks, with the commonest first."""
    counts = column.astype(object).value_counts(sort=False)
    warn_of_lookalikes(counts.index, f"categories of {column.name!r}")
    categories = counts.sort_values(ascending=False, kind="stable").index.tolist()
    # Effects are reported against the first category, which of "yes" and "no" should be "no".
    if len(categories) == 2 and means_no(categories[1]):
        categories.reverse()
    return categories


def _holds_categories(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or infer_dtype(column) == "boolean":
        return True
    return is_text(column) and text_as_numbers(column, "X") is None


def _is_blank(column: pd.Series) -> ndarray:
    """Return a mask of the values that are missing, or are text with nothing but spaces."""
    if not (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
        return np.asarray(column.isna())
    codes, values = pd.factorize(column)
    is_blank_value = [isinstance(value, str) and not value.strip() for value in values]
    return np.array([*is_blank_value, True])[codes]  # A missing value has the code -1.


def _is_static(
    known: pd.Series, known_series: ndarray, all_series: ndarray, is_history: ndarray
) -> bool:
    """Return whether a column differs between series, but never within one.

    ``known`` is the column without its blanks, and ``known_series`` numbers the series of those
    rows. ``all_series`` and ``is_history`` have an entry for every row.
    """
    values = known.to_numpy()
    first_values = values[:_QUICK_TEST_ROWS]
    continues_series = np.diff(known_series[:_QUICK_TEST_ROWS]) == 0
    if ((first_values[1:] != first_values[:-1]) & continues_series).any():
        return False

    # An attribute is given on most rows of a series, or once. A promotion comes now and then.
    n_series = known_series.max(initial=0) + 1
    n_known = np.bincount(known_series, minlength=n_series)
    n_rows = np.bincount(all_series[is_history], minlength=n_series)[:n_series]
    if n_known.max() > 1 and 2 * n_known.sum() < n_rows[n_known > 0].sum():
        return False

    series_values = np.empty(n_series, values.dtype)
    series_values[known_series] = values  # This keeps any one of each series' values.
    is_fixed_within_series = (values == series_values[known_series]).all()
    return bool(is_fixed_within_series and (values != values[:1]).any())


def _warn_of_sparse_numbers(name: Hashable, is_blank: ndarray, series: ndarray) -> None:
    """Warn of a numeric column that is mostly blank, since its blanks could mean two things.

    A discount may be blank for none, and a price may be listed only when it changes.
    """
    has_begun = pd.Series(~is_blank).groupby(series).cummax().to_numpy()
    n_gaps = (is_blank[1:] & ~is_blank[:-1] & (series[1:] == series[:-1])).sum()
    n_series = len(np.unique(series[~is_blank]))
    if n_gaps > 2 * n_series and is_blank[has_begun].mean() > 0.5:
        warnings.warn(
            f"Column {name!r} of X is mostly blank and never 0, and its blanks are read as "
            "unknown. If a blank means none, as for a discount, use fillna(0) on that column. If "
            "a value holds until the next, as in a price list, use ffill() within each series.",
            stacklevel=2,
        )
