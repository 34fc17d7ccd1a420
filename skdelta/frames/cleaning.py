"""Turn what users bring into tidy frames, or say what is wrong with it."""

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_complex_dtype, is_numeric_dtype

from skdelta.frames.misreads import check_no_total
from skdelta.frames.remedies import Source
from skdelta.frames.tables import check_not_long, without_blanks
from skdelta.frames.time_index import Data, series_codes, tidy_index

_YES = "true", "t", "yes", "y", "on", "x", "ja", "j", "oui", "si", "sí", "sim", "wahr", "vrai"
_NO = "", "false", "f", "no", "n", "off", "-", "nein", "nee", "non", "não", "falsch", "faux"


def is_flat(data: object) -> bool:
    """Whether this is a pandas object, and not sktime's kind that has a series in each cell."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iloc[0, 0], pd.Series))
    return isinstance(data, pd.Series)


def text_as_numbers(column: pd.Series, name: str) -> pd.Series | None:
    """A text column as numbers, or None if it holds categories. Raises if it holds both."""
    present = column[column.notna()].astype(str).str.strip()
    present = present[present != ""]
    numeric = pd.to_numeric(present, errors="coerce").notna()
    if numeric.all():
        return pd.to_numeric(
            column.astype(object).where(column.notna(), np.nan), errors="coerce"
        ).astype(np.float64)
    if present.str.fullmatch(r"[-+$€£(]*\s?[\d.,' ]*\d\s?[%)$€£]?").mean() <= 0.5:
        return None
    raise ValueError(
        f"Column {column.name!r} of {name} holds numbers as text, but "
        f"{present[~numeric].iloc[0]!r} at {present.index[(~numeric).argmax()]} does not read as "
        "one. Pass thousands=, decimal= or na_values= to read_csv, or use pd.to_numeric(..., "
        "errors='coerce'); for codes in X, use .astype('category')."
    )


def as_floats(column: pd.Series, name: str) -> ndarray:
    """A column as float64, with NaN for what is missing."""
    numbers = column
    if not is_numeric_dtype(column):
        numbers = text_as_numbers(column, name) if is_text(column) else None
    if numbers is None or is_complex_dtype(column):
        raise TypeError(
            f"Column {column.name!r} of {name} must hold real numbers, not categorical or other "
            f"values of type {column.dtype}. Drop it, or convert it with pd.to_numeric."
        )
    floats = (
        numbers.to_numpy()
        if numbers.dtype == np.float64
        else numbers.to_numpy(np.float64, na_value=np.nan)
    )
    if (infinite := np.isinf(floats)).any():
        raise ValueError(
            f"Column {column.name!r} of {name} is infinite at {column.index[infinite.argmax()]}. "
            f"Mark it as missing with {name}.replace([np.inf, -np.inf], np.nan)."
        )
    return floats


def as_flags(column: pd.Series) -> ndarray:
    """A column of booleans, numbers or words such as yes and no. A blank is False."""
    codes, values = pd.factorize(column)
    words = pd.Series([str(value).strip().casefold() for value in values], dtype=object)
    numbers = pd.to_numeric(words, errors="coerce")
    if (is_unknown := numbers.isna() & ~words.isin(_YES + _NO)).any():
        name, value = column.name, values[is_unknown.argmax()]
        raise ValueError(
            f"Column {name!r} of table must hold flags, such as True and False or yes and no, but "
            f"has {value!r}. If that is the value that marks a row: "
            f"table = table.assign(**{{{name!r}: table[{name!r}].isin([{value!r}])}})"
        )
    is_set = np.where(numbers.isna(), words.isin(_YES), numbers != 0)
    return np.append(is_set, False)[codes]


def is_text(column: pd.Series) -> bool:
    is_arrow_text = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "OU"
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype) or is_arrow_text


def check_unique_columns(frame: pd.DataFrame, name: str) -> None:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has more than one column named {repeated!r}. Rename them.")


def tidy_targets(y: Data, date_format: str | None = None, X: object = None) -> Data:
    """``y`` with a tidy index and float64 values. The remedy of an error mends ``X`` too."""
    source = Source.of_targets(y, X)
    y = without_blanks(y)
    if isinstance(y, pd.DataFrame):
        check_not_long(y, source)
    y = tidy_index(y, source, date_format)
    y = _as_numbers(y)
    if pd.api.types.is_integer_dtype(y.index.levels[-1] if y.index.nlevels > 1 else y.index):
        check_no_total(y, series_codes(y.index), source)
    return y


def _as_numbers(y: Data) -> Data:
    if isinstance(y, pd.Series):
        return pd.Series(as_floats(y, "y"), y.index, name=y.name, copy=False)
    check_unique_columns(y, "y")
    if not len(y.columns):
        raise ValueError("y has no columns; it needs at least 1.")
    columns = [as_floats(column, "y") for _, column in y.items()]
    values = columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)
    return pd.DataFrame(values, y.index, y.columns, copy=False)


def means_no(value: object) -> bool:
    """Tell whether a value is a word for a flag that is off."""
    return isinstance(value, str) and value.strip().lower() in _NO
