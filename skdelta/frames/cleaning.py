"""Turn what users bring into tidy frames, or say what is wrong with it."""

from typing import TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype, is_complex_dtype, is_integer_dtype, is_numeric_dtype

Data = TypeVar("Data", pd.Series, pd.DataFrame)
_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex


def is_flat(data: object) -> bool:
    """Whether this is a pandas object, and not sktime's kind that has a series in each cell."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iloc[0, 0], pd.Series))
    return isinstance(data, pd.Series)


def series_codes(index: pd.Index) -> ndarray:
    """Number each row's series, in order of first appearance."""
    codes = np.zeros(len(index), dtype=np.int64)
    for level in range(index.nlevels - 1):
        codes = pd.factorize(codes * len(index.levels[level]) + index.codes[level])[0]
    return codes


def tidy_index(data: Data, name: str) -> Data:
    """Parse the stamps, and sort by series and time."""
    index = data.index
    if not len(index):
        raise ValueError(f"{name} is empty; it needs at least 1 row.")
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        index = index.get_level_values(0)
    if isinstance(index, pd.MultiIndex):
        if any(codes.min() < 0 for codes in index.codes):
            raise ValueError(f"The index of {name} has missing labels. Drop or fill those rows.")
        stamps = _parse_stamps(index.levels[-1], name)
        if stamps is not index.levels[-1]:
            index = index.set_levels(stamps, level=-1)
        ranks = np.argsort(stamps.argsort())[index.codes[-1]]
    else:
        index = _parse_stamps(index, name)
        if index.hasnans:
            raise ValueError(
                f"The index of {name} has missing stamps. Use {name}[{name}.index.notna()]."
            )
        if index.is_monotonic_increasing and index.is_unique:
            return data if index is data.index else data.set_axis(index)
        ranks = pd.factorize(index, sort=True)[0]
    if index is not data.index:
        data = data.set_axis(index)

    places = series_codes(index) * (int(ranks.max()) + 1) + ranks
    if (places[1:] > places[:-1]).all():
        return data
    if index.has_duplicates:
        levels = list(range(index.nlevels)) if index.nlevels > 1 else 0
        raise ValueError(
            f"{name} has repeated (duplicate) time stamps, first {index[index.duplicated()][0]}. "
            f"Combine them, as in {name}.groupby(level={levels}).mean()."
        )
    return data.iloc[np.argsort(places)]


def _parse_stamps(stamps: pd.Index, name: str) -> pd.Index:
    if isinstance(stamps, _TIME_INDEXES) or stamps.dtype == np.int64:
        return stamps
    if is_integer_dtype(stamps):
        return stamps.astype(np.int64)
    if infer_dtype(stamps) in ("string", "date", "datetime"):
        try:  # any other format could have day and month either way round
            return pd.DatetimeIndex(pd.to_datetime(stamps, format="ISO8601"))
        except ValueError:
            pass
    raise TypeError(
        f"The time index of {name} has type {stamps.dtype}, with {stamps[0]!r} first. It must hold "
        f"dates, periods or integers: use pd.to_datetime({name}.index, format=...). "
        "In a panel, time is the last level of the index."
    )


def text_as_numbers(column: pd.Series, name: str) -> pd.Series | None:
    """A text column as numbers, or None if it holds categories. Raises if it holds both."""
    present = column[column.notna()].astype(str).str.strip()
    present = present[present != ""]
    numeric = pd.to_numeric(present, errors="coerce").notna()
    if numeric.all():
        return pd.to_numeric(column.astype(object), errors="coerce").astype(np.float64)
    if present.str.fullmatch(r"[-+$€£(]*\s?[\d.,' ]*\d\s?[%)$€£]?").mean() <= 0.5:
        return None
    raise ValueError(
        f"Column {column.name!r} of {name} holds numbers as text, but {present[~numeric].iloc[0]!r}"
        " does not read as one. Pass thousands=, decimal= or na_values= to read_csv, or use "
        "pd.to_numeric(..., errors='coerce'); for codes in X, use .astype('category')."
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
    floats = numbers.to_numpy(np.float64, na_value=np.nan)
    if (infinite := np.isinf(floats)).any():
        raise ValueError(
            f"Column {column.name!r} of {name} is infinite at {column.index[infinite.argmax()]}. "
            f"Mark it as missing with {name}.replace([np.inf, -np.inf], np.nan)."
        )
    return floats


def is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def check_unique_columns(frame: pd.DataFrame, name: str) -> None:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{name} has more than one column named {repeated!r}. Rename them.")


def tidy_targets(y: Data) -> Data:
    """``y`` with a tidy index and float64 values."""
    y = tidy_index(y, "y")
    if isinstance(y, pd.Series):
        return pd.Series(as_floats(y, "y"), y.index, name=y.name, copy=False)
    check_unique_columns(y, "y")
    if not len(y.columns):
        raise ValueError("y has no columns; it needs at least 1.")
    values = np.stack([as_floats(column, "y") for _, column in y.items()], axis=1)
    return pd.DataFrame(values, y.index, y.columns, copy=False)
