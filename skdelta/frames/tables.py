"""What spreadsheets and long tables bring along with the data."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from itertools import combinations

import pandas as pd
from numpy import ndarray
from pandas.api.types import is_float_dtype, is_numeric_dtype

from skdelta.frames.remedies import Source
from skdelta.frames.time_index import Data, holds_dates, is_unlabelled


def without_blanks(data: Data) -> Data:
    """Without wholly empty rows, and empty columns that have no name."""
    if isinstance(data, pd.DataFrame):
        unnamed = [x for x in data.columns if re.fullmatch(r"Unnamed: \d+|\s*", str(x))]
        if empty := [x for x in unnamed if data[[x]].isna().all(axis=None)]:
            data = data.drop(columns=empty)
    return data[~blank] if (blank := is_blank(data)).any() else data


def is_blank(data: Data) -> ndarray:
    """Which rows have neither a whole label nor any value."""
    if not (unlabelled := is_unlabelled(data.index)).any():
        return unlabelled
    return unlabelled & pd.DataFrame(data).isna().all(axis=1).to_numpy()


def check_not_long(y: pd.DataFrame, source: Source) -> None:
    """A frame with its dates, or the names of its series, among the columns."""
    _check_separator(y)
    if y.columns.has_duplicates:
        return
    last = y.index.get_level_values(-1)[:200] if y.index.nlevels == 1 else y.index.levels[-1]
    if last.dtype.kind in "fOU" and not holds_dates(last.dropna().unique()) and _dated(y):
        # Something else took the index's place.
        flat = y.reset_index()
        keys = _keys(flat, [x for x in _labels(flat) if x != _dated(y)[0]], flat[_dated(y)[0]])
        raise _long_table(y, source, f"y.reset_index().set_index({[*keys, _dated(y)[0]]})")
    if y.index.nlevels > 1 or y.shape[1] < 2:
        return
    if not holds_dates(last.dropna().unique()):
        for dates in _dated(y)[:1]:
            keys = _keys(y, [x for x in _labels(y) if x != dates], y[dates])
            raise _long_table(y, source, f"y.set_index({[*keys, dates]})")
    elif not y.index.is_unique and (keys := _keys(y, _labels(y), pd.Series(y.index, y.index))):
        order = [*range(1, len(keys) + 1), 0]
        raise _long_table(y, source, f"y.set_index({keys}, append=True).reorder_levels({order})")


def _long_table(y: pd.DataFrame, source: Source, remedy: str) -> TypeError:
    if source.X is not None and source.X.index.equals(y.index):
        remedy += "; X = X.set_axis(y.index)"
    return TypeError(
        "y is a long table, with dates or the names of its series in columns, not in the index, "
        f"where they are read as categorical or other values to forecast. Move them: y = {remedy}"
    )


def _check_separator(y: pd.DataFrame) -> None:
    """Read with the wrong one, a file's whole header is one name."""
    for name in (*y.index.names, *y.columns[:1]) if len(y) else ():
        sign = re.search(r"[;\t|]", str(name))
        if y.shape[1] < 2 and sign and sign[0] in "".join(map(str, [y.index[0], *y.iloc[0]])):
            raise ValueError(
                f"The header {name!r} of y was not split into columns. Pass sep={sign[0]!r} to "
                "read_csv, and decimal=',' if the numbers have decimal commas."
            )


def _labels(y: pd.DataFrame) -> list[Hashable]:
    return [x for x in y.columns if not is_float_dtype(y[x])]


def _dated(y: pd.DataFrame) -> list[Hashable]:
    return [x for x in _labels(y) if holds_dates(pd.Index(y[x].dropna().unique()))]


def _keys(y: pd.DataFrame, labels: list[Hashable], dates: pd.Series) -> list[Hashable]:
    """The columns of text, and the fewest of whole numbers, that tell each date's rows apart."""
    words = [x for x in labels if not is_numeric_dtype(y[x]) and not _is_numeric_text(y[x])]
    numbers = sorted((x for x in labels if is_numeric_dtype(y[x])), key=lambda x: y[x].nunique())[
        :6
    ]
    for extra in (x for n in range(3) for x in combinations(numbers, n)):
        keys = [x for x in y.columns if x in (*words, *extra)]
        is_unique = not pd.MultiIndex.from_arrays([*(y[x] for x in keys), dates]).has_duplicates
        # Values may tell rows apart too, but they do not come back date after date.
        if (
            is_unique
            and len(keys) < y.shape[1] - 1 + (dates.name not in y)
            and all(3 * y[x].nunique() <= len(y) for x in extra)
        ):
            return keys
    return words


def _is_numeric_text(column: pd.Series) -> bool:
    return bool(column.head(50).astype(str).str.fullmatch(r"[-+$€£ ]*[\d.,' ]+").mean() > 0.5)


def warn_of_lookalikes(labels: Iterable[Hashable], what: str) -> None:
    seen: dict[str, str] = {}
    for label in (x for x in labels if isinstance(x, str)):
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).strip().casefold(), label)
        if twin != label:
            shown = [
                ascii(x) if twin.strip().lower() != label.strip().lower() else repr(x)
                for x in (twin, label)
            ]
            warnings.warn(
                f"The {what} {shown[0]} and {shown[1]} differ only in case, outer spaces or "
                "Unicode form, and are kept apart. If they are one, spell them alike.",
                stacklevel=2,
            )
            return


def check_key_types(known: pd.Index, keys: pd.Index, name: str) -> None:
    """Refuse numbers for keys that are known as text, or the reverse, as ``read_csv`` may give."""
    for level in range(known.nlevels):
        old, new = known.unique(level), keys.unique(level)
        if (old.inferred_type == "string") == (new.inferred_type == "string"):
            continue
        text, numbers = (old, new) if old.inferred_type == "string" else (new, old)
        if len(twins := text[pd.to_numeric(text, errors="coerce").isin(numbers)]):
            raise ValueError(
                f"The key {known.names[level]!r} is text in one of {name} and the fitted y, and a "
                f"number in the other, so {twins[0]!r} would be two series. Give it one type in "
                f"every table, as with pd.read_csv(..., dtype={{{known.names[level]!r}: str}})."
            )
