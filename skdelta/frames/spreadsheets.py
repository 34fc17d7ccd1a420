"""This module handles the usual faults of a frame that was read from a spreadsheet or a CSV file.

- Empty rows and columns are dropped.
- A ``y`` that still has its dates or keys in columns, or that was read with the wrong separator,
  is refused with the code that mends it.
- Labels that differ only in case or spaces get a warning, and keys that change type an error.
"""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from itertools import chain, combinations

import pandas as pd
from numpy import ndarray
from pandas.api.types import is_float_dtype, is_numeric_dtype

from skdelta.frames.remedies import Source
from skdelta.frames.time_index import Data, is_unlabelled
from skdelta.frames.time_labels import holds_dates

_LABELS_TO_TRY = 200  # This many labels of an index show whether it holds dates.
_MAX_INTEGER_CANDIDATES = 6  # Only this many integer columns are tried as keys.
_MAX_INTEGER_KEYS = 2  # At most this many of them are used together.


def without_blanks(data: Data) -> Data:
    """Drop the rows that are wholly empty, and the empty columns that have no name."""
    if isinstance(data, pd.DataFrame):
        unnamed = [name for name in data.columns if re.fullmatch(r"Unnamed: \d+|\s*", str(name))]
        empty = [name for name in unnamed if data[[name]].isna().all(axis=None)]
        if empty:
            data = data.drop(columns=empty)
    is_blank_row = is_blank(data)
    return data[~is_blank_row] if is_blank_row.any() else data


def is_blank(data: Data) -> ndarray:
    """Return a mask of the rows that have a missing label and no value."""
    has_no_label = is_unlabelled(data.index)
    if not has_no_label.any():
        return has_no_label
    return has_no_label & pd.DataFrame(data).isna().all(axis=1).to_numpy()


def check_not_long(y: pd.DataFrame, source: Source) -> None:
    """Raise if ``y`` has its dates, or the keys of its series, in columns and not in its index."""
    _check_separator(y)
    if y.columns.has_duplicates:
        return
    if y.index.nlevels == 1:
        times = y.index.get_level_values(-1)[:_LABELS_TO_TRY]
    else:
        times = y.index.levels[-1]

    def index_holds_dates() -> bool:
        return holds_dates(times.dropna().unique())

    # The index holds floats or text, as when index_col picked the wrong column of the file.
    if times.dtype.kind in "fOU" and not index_holds_dates() and (date_columns := _date_columns(y)):
        index_columns = _index_columns(y.reset_index(), date_columns[0])
        raise _long_table_error(y, source, f"y.reset_index().set_index({index_columns})")
    if y.index.nlevels > 1 or y.shape[1] < 2:
        return

    if not index_holds_dates():
        # The index only numbers the rows.
        if date_columns := _date_columns(y):
            index_columns = _index_columns(y, date_columns[0])
            raise _long_table_error(y, source, f"y.set_index({index_columns})")
    elif not y.index.is_unique:
        # The index holds the dates, but they repeat, perhaps once for each series.
        keys = _key_columns(y, _label_columns(y), pd.Series(y.index, y.index))
        if keys:
            time_last = [*range(1, len(keys) + 1), 0]
            code = f"y.set_index({keys}, append=True).reorder_levels({time_last})"
            raise _long_table_error(y, source, code)


def _long_table_error(y: pd.DataFrame, source: Source, remedy: str) -> TypeError:
    if source.X is not None and source.X.index.equals(y.index):
        remedy += "; X = X.set_axis(y.index)"
    return TypeError(
        "y is a long table, with dates or the names of its series in columns, not in the index, "
        f"where they are read as categorical or other values to forecast. Move them: y = {remedy}"
    )


def _check_separator(y: pd.DataFrame) -> None:
    """Raise if the header and the first row both hold a separator at which they were not split."""
    if not len(y) or y.shape[1] >= 2:
        return
    for name in (*y.index.names, *y.columns):
        match = re.search(r"[;\t|]", str(name))
        if match is None:
            continue
        separator = match[0]
        first_row = "".join(map(str, [y.index[0], *y.iloc[0]]))
        if separator in first_row:
            raise ValueError(
                f"The header {name!r} of y was not split into columns. Pass sep={separator!r} to "
                "read_csv, and decimal=',' if the numbers have decimal commas."
            )


def _label_columns(y: pd.DataFrame) -> list[Hashable]:
    """List the columns that might hold keys or dates, which are all but the floats."""
    return [name for name in y.columns if not is_float_dtype(y[name])]


def _date_columns(y: pd.DataFrame) -> list[Hashable]:
    return [name for name in _label_columns(y) if holds_dates(pd.Index(y[name].dropna().unique()))]


def _index_columns(y: pd.DataFrame, date_column: Hashable) -> list[Hashable]:
    """List the columns that should be the index: the likely keys, and then the dates."""
    candidates = [name for name in _label_columns(y) if name != date_column]
    return [*_key_columns(y, candidates, y[date_column]), date_column]


def _key_columns(y: pd.DataFrame, candidates: list[Hashable], dates: pd.Series) -> list[Hashable]:
    """Guess the keys: every text column, and the fewest integer ones that make the rows unique."""
    text_columns = [
        name
        for name in candidates
        if not is_numeric_dtype(y[name]) and not _is_numeric_text(y[name])
    ]
    integer_columns = [name for name in candidates if is_numeric_dtype(y[name])]
    integer_columns.sort(key=lambda name: y[name].nunique())
    integer_columns = integer_columns[:_MAX_INTEGER_CANDIDATES]
    n_other_columns = y.shape[1] - 1 if dates.name in y else y.shape[1]

    sizes = range(_MAX_INTEGER_KEYS + 1)
    for integer_keys in chain.from_iterable(combinations(integer_columns, n) for n in sizes):
        keys = [name for name in y.columns if name in (*text_columns, *integer_keys)]
        index = pd.MultiIndex.from_arrays([*(y[name] for name in keys), dates])
        leaves_a_target = len(keys) < n_other_columns
        # Values may tell rows apart too, but they do not come back date after date, as keys do.
        keys_recur = all(3 * y[name].nunique() <= len(y) for name in integer_keys)
        if not index.has_duplicates and leaves_a_target and keys_recur:
            return keys
    return text_columns


def _is_numeric_text(column: pd.Series) -> bool:
    """Return whether most of the first values are numbers, perhaps with a currency sign."""
    return bool(column.head(50).astype(str).str.fullmatch(r"[-+$€£ ]*[\d.,' ]+").mean() > 0.5)


def warn_of_lookalikes(labels: Iterable[Hashable], what: str) -> None:
    """Warn of the first two labels that differ only in case, outer spaces or Unicode form.

    ``what`` is the message's name for the labels, such as "series names".
    """
    first_spellings: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        normal_form = unicodedata.normalize("NFKC", label).strip().casefold()
        earlier = first_spellings.setdefault(normal_form, label)
        if earlier == label:
            continue
        # Two Unicode forms look alike on the screen, so they are shown with escapes.
        differs_in_form = earlier.strip().lower() != label.strip().lower()
        show = ascii if differs_in_form else repr
        warnings.warn(
            f"The {what} {show(earlier)} and {show(label)} differ only in case, outer spaces or "
            "Unicode form, and are kept apart. If they are one, spell them alike.",
            stacklevel=2,
        )
        return


def warn_of_lookalike_keys(keys: pd.Index | None) -> None:
    """Warn if two keys of the series, in any level, look like two spellings of one."""
    if keys is None:
        return
    for level in range(keys.nlevels):
        labels = keys.unique(level)
        if labels.dtype.kind in "OU":
            warn_of_lookalikes(labels, "series names")


def check_key_types(known: pd.Index, keys: pd.Index, name: str) -> None:
    """Raise if a key is text in the ``known`` keys and a number in the new ones, or the reverse.

    ``read_csv`` infers the type anew for each file, so 12 and "12" would become two series.
    """
    for level in range(known.nlevels):
        old_labels = known.unique(level)
        new_labels = keys.unique(level)
        was_text = old_labels.inferred_type == "string"
        is_text = new_labels.inferred_type == "string"
        if was_text == is_text:
            continue
        text, numbers = (old_labels, new_labels) if was_text else (new_labels, old_labels)
        in_both = text[pd.to_numeric(text, errors="coerce").isin(numbers)]
        if len(in_both):
            raise ValueError(
                f"The key {known.names[level]!r} is text in one of {name} and the fitted y, and a "
                f"number in the other, so {in_both[0]!r} would be two series. Give it one type in "
                f"every table, as with pd.read_csv(..., dtype={{{known.names[level]!r}: str}})."
            )
