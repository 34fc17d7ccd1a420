"""This module converts the values of a user's frame to numbers, or says what is wrong with them.

``tidy_targets`` does all that ``y`` needs before it is read: it drops blank rows, tidies the index,
and converts the values to float64. The other functions work on one column. Their argument ``name``
is what error messages call the frame, such as "y", "X" or "table".
"""

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_complex_dtype, is_integer_dtype, is_numeric_dtype

from skdelta.frames.index_codes import series_codes, time_level
from skdelta.frames.misreads import check_no_total
from skdelta.frames.remedies import Source
from skdelta.frames.spreadsheets import check_not_long, without_blanks
from skdelta.frames.time_index import Data, tidy_index

_YES = "true", "t", "yes", "y", "on", "x", "ja", "j", "oui", "si", "sí", "sim", "wahr", "vrai"
_NO = "", "false", "f", "no", "n", "off", "-", "nein", "nee", "non", "não", "falsch", "faux"
# This matches a number as a spreadsheet shows it, such as "$1,200", "(35)" or "12 %".
_FORMATTED_NUMBER = r"[-+$€£(]*\s?[\d.,' ]*\d\s?[%)$€£]?"


def tidy_targets(y: Data, date_format: str | None = None, X: object = None) -> Data:
    """Return ``y`` with a tidy index and float64 values.

    ``X`` is passed only so that the code which an error message suggests can mend it too.
    """
    source = Source.of_targets(y, X)
    y = without_blanks(y)
    if isinstance(y, pd.DataFrame):
        check_not_long(y, source)
    y = tidy_index(y, source, date_format)
    y = _with_float_values(y)
    if is_integer_dtype(time_level(y.index)):
        check_no_total(y, series_codes(y.index), source)
    return y


def _with_float_values(y: Data) -> Data:
    """Convert the targets to float64. A single column that has that type is not copied."""
    if isinstance(y, pd.Series):
        return pd.Series(as_floats(y, "y"), y.index, name=y.name, copy=False)
    check_unique_columns(y, "y")
    if not len(y.columns):
        raise ValueError("y has no columns; it needs at least 1.")
    columns = [as_floats(column, "y") for _, column in y.items()]
    values = columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)
    return pd.DataFrame(values, y.index, y.columns, copy=False)


def is_flat(data: object) -> bool:
    """Return whether this is a pandas object, and not sktime's kind with a series in each cell."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iloc[0, 0], pd.Series))
    return isinstance(data, pd.Series)


def check_unique_columns(frame: pd.DataFrame, name: str) -> None:
    """Raise if two columns of the frame have the same name."""
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has more than one column named {repeated!r}. Rename them.")


def is_text(column: pd.Series) -> bool:
    """Return whether the column's type is one that can hold strings."""
    is_arrow_text = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "OU"
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype) or is_arrow_text


def text_as_numbers(column: pd.Series, name: str) -> pd.Series | None:
    """Convert a text column to float64, or return None if it holds categories.

    If most values look like numbers but some cannot be read as such, this raises an error.
    """
    text = column[column.notna()].astype(str).str.strip()
    text = text[text != ""]
    is_unread = pd.to_numeric(text, errors="coerce").isna()
    if not is_unread.any():
        objects = column.astype(object).where(column.notna(), np.nan)
        return pd.to_numeric(objects, errors="coerce").astype(np.float64)
    if text.str.fullmatch(_FORMATTED_NUMBER).mean() <= 0.5:
        return None
    raise ValueError(
        f"Column {column.name!r} of {name} holds numbers as text, but "
        f"{text[is_unread].iloc[0]!r} at {text.index[is_unread.argmax()]} does not read as "
        "one. Pass thousands=, decimal= or na_values= to read_csv, or use pd.to_numeric(..., "
        "errors='coerce'); for codes in X, use .astype('category')."
    )


def as_floats(column: pd.Series, name: str) -> ndarray:
    """Convert a column to float64, with NaN for what is missing. Infinite values are refused."""
    numbers = column
    if not is_numeric_dtype(column):
        numbers = text_as_numbers(column, name) if is_text(column) else None
    if numbers is None or is_complex_dtype(column):
        raise TypeError(
            f"Column {column.name!r} of {name} must hold real numbers, not categorical or other "
            f"values of type {column.dtype}. Drop it, or convert it with pd.to_numeric."
        )
    if numbers.dtype == np.float64:
        floats = numbers.to_numpy()  # Passing na_value would copy the column.
    else:
        floats = numbers.to_numpy(np.float64, na_value=np.nan)
    is_infinite = np.isinf(floats)
    if is_infinite.any():
        label = column.index[is_infinite.argmax()]
        raise ValueError(
            f"Column {column.name!r} of {name} is infinite at {label}. "
            f"Mark it as missing with {name}.replace([np.inf, -np.inf], np.nan)."
        )
    return floats


def as_flags(column: pd.Series) -> ndarray:
    """Convert booleans, numbers or words such as yes and no to booleans. A blank is False."""
    codes, values = pd.factorize(column)
    words = pd.Series([str(value).strip().casefold() for value in values], dtype=object)
    numbers = pd.to_numeric(words, errors="coerce")
    is_unknown = numbers.isna() & ~words.isin(_YES + _NO)
    if is_unknown.any():
        name = column.name
        value = values[is_unknown.argmax()]
        raise ValueError(
            f"Column {name!r} of table must hold flags, such as True and False or yes and no, but "
            f"has {value!r}. If that is the value that marks a row: "
            f"table = table.assign(**{{{name!r}: table[{name!r}].isin([{value!r}])}})"
        )
    is_true = np.where(numbers.isna(), words.isin(_YES), numbers != 0)
    return np.append(is_true, False)[codes]  # A missing value has the code -1.


def means_no(value: object) -> bool:
    """Return whether a value is a word for a flag that is off."""
    return isinstance(value, str) and value.strip().lower() in _NO
