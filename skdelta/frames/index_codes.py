"""This module numbers the series and the time stamps of a pandas index.

The last level of an index is time, and any levels before it are the keys of the series. The
functions work on the integer codes of a MultiIndex, so that they never compare millions of labels.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.panel import row_slices
from skdelta.runtime import map_in_threads


def series_codes(index: pd.Index, dtype: type = np.int64) -> ndarray:
    """Return the series of each row (rows,), numbered in order of first appearance."""
    run_starts, run_series = series_runs(index)
    run_lengths = np.diff(run_starts, append=len(index))
    return run_series.astype(dtype).repeat(run_lengths)


def series_runs(index: pd.Index) -> tuple[ndarray, ndarray]:
    """Split the index into runs of consecutive rows that belong to one series.

    Returns the first row of each run, and the number of its series. A tidy index has one run for
    each series.
    """
    key_codes = index.codes[:-1] if index.nlevels > 1 else []
    starts_run = np.zeros(len(index), dtype=bool)
    starts_run[:1] = True
    for level_codes in key_codes:
        starts_run[1:] |= level_codes[1:] != level_codes[:-1]
    run_starts = np.flatnonzero(starts_run)

    # Combine the levels one at a time, and renumber after each so that the codes cannot overflow.
    run_series = np.zeros(len(run_starts), dtype=np.int64)
    for level_codes in key_codes:
        run_codes = level_codes[run_starts]
        n_codes = int(run_codes.max()) + 2  # This allows for -1, the code of a missing label.
        run_series = pd.factorize(run_series * n_codes + run_codes)[0]
    return run_starts, run_series


def series_keys(index: pd.Index) -> pd.Index | None:
    """Return the key of each series of a tidy index, or None for a single series with no key."""
    if index.nlevels == 1:
        return None
    run_starts = series_runs(index)[0]
    return index[run_starts].droplevel(-1)


def series_and_keys(index: pd.Index) -> tuple[ndarray, pd.Index | None]:
    """Return the series number of each row of a tidy index, and the key of each series."""
    return series_codes(index), series_keys(index)


def first_rows(series: ndarray) -> ndarray:
    """Return the first row of each series (S,), given the sorted series numbers (rows,)."""
    return np.flatnonzero(np.append(True, series[1:] != series[:-1]))


def stamps_and_codes(index: pd.Index) -> tuple[pd.Index, ndarray]:
    """Return the distinct stamps of a tidy index, and each row's position among them (rows,)."""
    if index.nlevels == 1:
        return index, np.arange(len(index))
    stamps = index.levels[-1]
    codes = index.codes[-1]
    is_used = _used_stamps(index)
    n_used = np.count_nonzero(is_used)
    if is_used[:n_used].all():  # No code changes, as in the first part of a longer table.
        return (stamps if is_used.all() else stamps[is_used]), codes
    new_codes = is_used.cumsum(dtype=codes.dtype) - 1
    return stamps[is_used], new_codes[codes]


def distinct_stamps(index: pd.Index) -> pd.Index:
    """Return the distinct stamps of a tidy index."""
    if index.nlevels == 1:
        return index
    is_used = _used_stamps(index)
    return index.levels[-1] if is_used.all() else index.levels[-1][is_used]


def _used_stamps(index: pd.MultiIndex) -> ndarray:
    """Flag the labels of the time level that some row has.

    A slice of a MultiIndex keeps all the labels of the original, whether it uses them or not.
    """
    codes = index.codes[-1]
    is_used = np.zeros(len(index.levels[-1]), bool)

    def mark(rows: slice) -> None:
        # Each part has its own flags, since threads that write to one array slow each other down.
        in_part = np.zeros_like(is_used)
        in_part[codes[rows].astype(np.intp)] = True
        is_used[np.flatnonzero(in_part & ~is_used)] = True

    map_in_threads(mark, row_slices(len(codes)))
    return is_used


def flags_by_row(by_stamp: ndarray, codes: ndarray) -> ndarray:
    """Return ``by_stamp[codes]``, which is the flag (rows,) of each row's stamp."""
    flagged = np.flatnonzero(by_stamp)
    # The flagged stamps mostly form one span, and comparing is far quicker than looking up.
    if len(flagged) and flagged[-1] - flagged[0] + 1 == len(flagged):
        return np.asarray((codes >= int(flagged[0])) & (codes <= int(flagged[-1])))
    return np.asarray(by_stamp[codes])


def time_level(index: pd.Index) -> pd.Index:
    """Return the labels of the time level, which is a cheap way to look at their type."""
    return index.levels[-1] if index.nlevels > 1 else index
