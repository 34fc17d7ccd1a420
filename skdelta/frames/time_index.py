"""This module makes any index tidy: keys first, parsed time stamps last, sorted and unique.

``tidy_index`` is the one way in for every frame that a user passes. It takes four steps:

1. Refuse missing labels.
2. Join time that is spread over several levels, such as year and month, into one.
3. Convert the time labels to dates, periods, durations or integers; see ``time_labels``.
4. Sort the rows by series and time, and refuse duplicates. Series keep their order of appearance.

Each error ends with a line of code that mends the user's frame; see ``remedies``.
"""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_integer_dtype

from skdelta.frames import misreads
from skdelta.frames.index_codes import series_codes, series_runs, time_level
from skdelta.frames.remedies import Source, with_time_labels
from skdelta.frames.repeats import repeated_rows_error
from skdelta.frames.time_labels import TIME_INDEXES, are_text, holds_dates, parse_stamps

Data = TypeVar("Data", pd.Series, pd.DataFrame)

# Swapped days and months show in any series, so only this many rows are searched for them.
_ROWS_TO_CHECK = 100_000
# An integer level with one of these words in its name counts steps in time.
_TIME_WORDS = "time", "step", "age", "hour", "period", "horizon", "lag", "day", "week", "month", "t"
# These are numpy's dtype kinds for floats, objects and text, whose labels may need parsing.
_PARSED_KINDS = "fOU"


def tidy_index(data: Data, source: Source | str, date_format: str | None = None) -> Data:
    """Return the data with parsed stamps, sorted by series and time.

    ``source`` describes what the user passed, for error messages, and may be just its name.
    ``date_format`` is tried before any other. Data that are tidy already are not copied.
    """
    if isinstance(source, str):
        source = Source(source)
    index: pd.Index = data.index
    if not len(index):
        raise ValueError(f"{source.name} is empty; it needs at least 1 row.")
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        index = index.get_level_values(0)
    _check_labelled(data, index, source)
    if isinstance(index, pd.MultiIndex) and not isinstance(index.levels[-1], TIME_INDEXES):
        index = misreads.with_one_time_level(index, source)

    # Dates that are parsed here are parsed with care. Those that the user parsed may be swapped.
    may_be_swapped = not are_text(time_level(index))
    if isinstance(index, pd.MultiIndex):
        index = _with_parsed_time_level(index, source, date_format)
    else:
        index = parse_stamps(index, source, 1, date_format)[0]
    if index is not data.index:
        data = data.set_axis(index)

    is_sorted = _is_sorted_and_unique(index)
    if may_be_swapped:
        # The order of the rows is evidence of a swap only if they are not sorted.
        _check_not_swapped(time_level(index) if is_sorted else index, source, index.nlevels)
    if is_sorted:
        return data
    if index.has_duplicates:
        raise repeated_rows_error(data, source)
    time_ranks = _time_ranks(index)
    sort_keys = series_codes(index) * (int(time_ranks.max()) + 1) + time_ranks
    return data.iloc[np.argsort(sort_keys)]


def is_unlabelled(index: pd.Index) -> ndarray:
    """Return a mask of the rows that have a missing label in any level."""
    if isinstance(index, pd.MultiIndex):
        return np.logical_or.reduce([codes < 0 for codes in index.codes])
    return np.asarray(index.isna())


def date_format_of(index: pd.Index) -> str | None:
    """Return the format in which ``tidy_index`` parses this index, or None if it parses nothing.

    ``fit`` remembers it, since the few dates of a later frame might be read in two ways.
    """
    source = Source("y")
    if isinstance(index, pd.MultiIndex):
        if index.levels[-1].dtype.kind not in _PARSED_KINDS:
            return None
        if misreads.with_one_time_level(index, source) is not index:
            return None
        index = index.remove_unused_levels().levels[-1]
    if index.dtype.kind not in _PARSED_KINDS:
        return None
    return parse_stamps(index, source, 1, None)[1]


def _check_labelled(data: pd.Series | pd.DataFrame, index: pd.Index, source: Source) -> None:
    """Raise if a row has a missing label, as a spreadsheet's totals and notes often do."""
    has_no_label = is_unlabelled(index)
    if has_no_label.any():
        row = has_no_label.argmax()
        remedy = source.remedy("{0}[{0}.index.to_frame().notna().all(axis=1).to_numpy()]".format)
        raise ValueError(
            f"The index of {source.name} has missing labels, first in row {row}, "
            f"which holds {np.ravel(data.iloc[row]).tolist()}. If such rows are "
            f"totals or notes, drop them: {remedy}"
        )


def _with_parsed_time_level(
    index: pd.MultiIndex, source: Source, date_format: str | None
) -> pd.MultiIndex:
    """Parse the last level of a panel's index, reading each distinct label only once."""
    if not isinstance(index.levels[-1], TIME_INDEXES):
        if index.levels[-1].dtype != np.int64:
            index = index.remove_unused_levels()  # A dropped row's label need not be a date.
        _check_time_is_last(index, source)
    stamps = parse_stamps(index.levels[-1], source, index.nlevels, date_format)[0]
    if stamps is index.levels[-1]:
        return index
    # Two labels may spell one date, and a level must hold each value once.
    stamp_of_label, stamps = pd.factorize(stamps)
    levels = [*index.levels[:-1], stamps]
    codes = [*index.codes[:-1], stamp_of_label[index.codes[-1]]]
    return pd.MultiIndex(levels, codes, names=index.names)


def _time_ranks(index: pd.Index) -> ndarray:
    """Return the rank of each row's stamp (rows,) among the distinct stamps."""
    if not isinstance(index, pd.MultiIndex):
        return pd.factorize(index, sort=True)[0]
    codes = index.codes[-1]
    level_ranks = np.argsort(index.levels[-1].argsort())
    return level_ranks.astype(codes.dtype)[codes]


def _is_sorted_and_unique(index: pd.Index) -> bool:
    """Return whether each series' rows lie together, in strictly increasing time."""
    if not isinstance(index, pd.MultiIndex):
        return index.is_monotonic_increasing and index.is_unique
    time_ranks = _time_ranks(index)
    is_in_order = time_ranks[1:] > time_ranks[:-1]
    # Where the series changes, time may go back, but the series must not have come before.
    run_starts, run_series = series_runs(index)
    is_in_order[run_starts[1:] - 1] = run_series[1:] > run_series[:-1]
    return bool(is_in_order.all())


def _check_not_swapped(index: pd.Index, source: Source, n_levels: int) -> None:
    """Raise if the dates look as if they were parsed with the day and the month swapped."""
    if len(index) > _ROWS_TO_CHECK:
        index = index[:_ROWS_TO_CHECK]
    swapping_code = (
        "pd.DatetimeIndex([x.replace(day=x.month, month=x.day) if x.day < 13 else x "
        "for x in {0}], name={0}.name)"
    )
    remedy = source.remedy(with_time_labels(n_levels, swapping_code.format))
    misreads.check_not_swapped(index.get_level_values(-1), series_codes(index), source.name, remedy)


def _check_time_is_last(index: pd.MultiIndex, source: Source) -> None:
    """Raise if an earlier level holds dates, and the last level does not look like time."""
    last_level = index.levels[-1]
    date_levels = [
        number
        for number, labels in enumerate(index.levels[:-1])
        if len(labels) > 1 and holds_dates(labels)
    ]
    if not date_levels or holds_dates(last_level):
        return
    if is_integer_dtype(last_level) and _is_time_name(last_level.name):
        return  # These are cohorts, which are named by a date and count their own steps.
    remedy = source.remedy(lambda name: f"{name}.swaplevel({date_levels[0]}, -1)")
    raise ValueError(
        f"In a panel, time is the last level of the index, but {source.name} has dates in level "
        f"{date_levels[0]} and {last_level[:3].tolist()} in the last. If that last level does "
        f"count steps in time, name it 'step'. Otherwise swap them: {remedy}"
    )


def _is_time_name(name: Hashable) -> bool:
    words = str(name).lower().replace("_", " ").split()
    return any(word.removesuffix("s") in _TIME_WORDS for word in words)
