"""From a long table, with a row for each series and time, to ``y`` and ``X``."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from skdelta.frames.cleaning import as_flags, as_floats, check_unique_columns
from skdelta.frames.exports import GapFiller, TableNote
from skdelta.frames.long_table import (
    as_pandas,
    find_columns,
    lay_on_grid,
    with_dates,
)
from skdelta.frames.misreads import check_no_total
from skdelta.frames.remedies import TableSource
from skdelta.frames.schema import series_and_keys
from skdelta.frames.suspect_rows import check_stray_dates
from skdelta.frames.tables import without_blanks
from skdelta.frames.time_index import series_codes, tidy_index
from skdelta.rules import check

Columns = Hashable | Sequence[Hashable]
_MANY_ABSENT = 0.05  # of the rows; fewer are more likely lost than left out
_STRAY_BLANKS = 0.01  # of the rows with a sale


def split_table(
    table: Any,
    *,
    time: Columns,
    target: Columns,
    series: Columns | None = None,
    absent: Literal["missing", "zero"] | None = None,
    stock_out: Hashable | None = None,
    date_format: str | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Turn a long table into the ``y`` and ``X`` that every forecaster takes.

    Parameters
    ----------
    table : pandas or polars DataFrame
        A row for each series and time, in any order.
    time : column name, or several such as ``["year", "month"]``
    target : column name, or several
        What is to be forecast. Rows after its last known value are the future of ``X``.
    series : column name, or several, optional
        What tells the series apart.
    absent : "missing" or "zero", optional
        What it means when a series has no row at some time. With "zero", as in a till export,
        each series is filled from its first row to the table's last known time, and covariates
        come from the rows around. ``update`` goes on in the same way, so each night's export may
        be split alone. If it is not given, such rows are missing, with a warning if the table
        looks like an export.
    stock_out : column name, optional
        True, 1 or "yes" where sales were not demand. The target is then missing there.
    date_format : str, optional
        How the dates are written, as a ``strftime`` format such as ``"%d/%m/%Y"``. It is needed
        only if they can be read in two ways.

    Returns
    -------
    y : pandas.DataFrame
        The target, indexed by series and time.
    X : pandas.DataFrame or None
        All other columns, past and future. It serves ``fit`` and every ``predict`` method.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdelta import split_table
    >>> table = pd.DataFrame({"day": ["2024-03-01", "2024-03-02", "2024-03-04"], "units": 2})
    >>> split_table(table, time="day", target="units", absent="zero")[0]["units"].tolist()
    [2.0, 2.0, 0.0, 2.0]
    """
    check("absent", absent, Literal["missing", "zero"] | None)
    check("date_format", date_format, str | None)
    table = as_pandas(table)
    check_unique_columns(table, "table")
    table, (keys, times, targets, marks) = find_columns(table, series, time, target, stock_out)
    if date_format is not None:
        table = with_dates(table, times, date_format)
    rows = without_blanks(table.set_index([*keys, *times]))
    source = TableSource(index_columns=[*keys, *times], targets=targets)
    if len(rows) or absent != "zero":
        rows = tidy_index(rows, source)
    if len(rows) and rows.index.nlevels != len(keys) + 1:
        raise ValueError(
            f"The columns {[*keys, *times]} do not read as {len(keys)} keys and one time. Name "
            "several time columns year, month and so on, or join them with pd.to_datetime."
        )
    y = pd.DataFrame({name: as_floats(rows[name], "table") for name in targets}, rows.index)
    X = rows.drop(columns=[*targets, *marks])
    is_out = as_flags(rows[marks[0]]) if marks else np.zeros(len(y), bool)
    is_known = y.notna().any(axis=1).to_numpy() | is_out
    note = TableNote(absent, has_stock_outs=bool(is_out.any()))
    if absent == "zero" and not is_known.any():  # a night on which nothing sold
        note.attach(y := y.iloc[:0])
        return y, X if X.size else None

    is_past = _is_history(y.index, is_known)
    y = y.mask(np.broadcast_to(is_out[:, None], y.shape))[is_past]
    if pd.api.types.is_integer_dtype(y.index.get_level_values(-1)):
        check_no_total(y, series_codes(y.index), source)
    X = _without_telling_blanks(X, y, is_past)
    if absent == "zero":
        check_stray_dates(y.index, fills_zeros=True)
        y, X, note = _with_zeros(y, X, note)
    elif absent is None and (y.min() > 0).all():
        _warn_of_export(y)
    note.attach(y)
    note.attach(X)
    # With no columns, X still names the series that are yet to begin.
    has_new = len(keys) and series_codes(X.index).max() > series_codes(y.index).max()
    return y, X if X.shape[1] or has_new else None


def _is_history(index: pd.Index, is_known: np.ndarray) -> np.ndarray:
    """Up to the table's last known time, or a series' own if all its rows end before that."""
    if not is_known.any():
        raise ValueError("The target has no value in any row. Name the column to forecast.")
    series, times = series_codes(index), pd.factorize(index.get_level_values(-1), sort=True)[0]
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    last_known = np.maximum.reduceat(np.where(is_known, times, -1), firsts)
    last_row, end = np.maximum.reduceat(times, firsts), last_known.max()
    has_own_future = (last_row <= end) & (last_row.max() > end)
    return np.asarray(times <= np.where(has_own_future | (last_known < 0), last_known, end)[series])


def _with_zeros(
    y: pd.DataFrame, X: pd.DataFrame, note: TableNote
) -> tuple[pd.DataFrame, pd.DataFrame, TableNote]:
    """With a row for every time, and a note of the rows that the table itself had."""
    note = note._replace(filled_columns=[str(name) for name in X.columns])
    index, places = lay_on_grid(y.index)
    if len(index) == len(y):
        return y, X, note
    values = np.zeros((len(index), y.shape[1]))
    values[places] = y.to_numpy()
    note = note.listing(X.index)
    if X.shape[1]:
        # Only the history fills its gaps, so that a planned price cannot change the past.
        positions = X.index.get_indexer(index)
        is_absent = positions < 0
        history = X.iloc[positions].set_axis(index)
        history = _filled(history, dict.fromkeys(X.columns, is_absent))
        X = tidy_index(pd.concat([X, history[is_absent]]), "table")
    return pd.DataFrame(values, index, y.columns), X, note


def _without_telling_blanks(X: pd.DataFrame, y: pd.DataFrame, is_past: np.ndarray) -> pd.DataFrame:
    """Fill columns that are blank just where nothing sold, as in an export joined to a calendar."""
    is_zero, has_sold = (y == 0).all(axis=1).to_numpy(), (y.fillna(0) != 0).any(axis=1).to_numpy()
    if not (is_zero.any() and has_sold.any()):
        return X
    blanks = {name: column.isna().to_numpy()[is_past] for name, column in X.items()}
    gaps = {
        name: is_blank
        for name, is_blank in blanks.items()
        if is_blank[has_sold].mean() <= _STRAY_BLANKS and is_blank[is_zero].mean() > 0.5
    }
    if not gaps:
        return X
    return pd.concat([_filled(X[is_past], gaps), X[~is_past]]).reindex(X.index)


def _filled(X: pd.DataFrame, gaps: dict[Hashable, np.ndarray]) -> pd.DataFrame:
    """With the gaps of each named column taken from the rows on either side."""
    filler, X = GapFiller.of(X.index, *series_and_keys(X.index)), X.copy()
    for name, is_gap in gaps.items():
        donors = filler.donors(pd.factorize(X[name])[0], is_gap).chosen
        X[name] = X[name].iloc[donors].set_axis(X.index)
    return X


def _warn_of_export(y: pd.DataFrame) -> None:
    try:
        n_absent = len(lay_on_grid(y.index)[0]) - len(y)
    except ValueError:  # ``fit`` will say what is wrong with the times
        return
    if n_absent > _MANY_ABSENT * len(y):
        warnings.warn(
            f"The table has no row for {n_absent:,} times of its series, and no target of 0, as in "
            "an export of sales. If an absent row means no sale, pass absent='zero'. They are "
            "read as missing, and absent='missing' says that this is right.",
            stacklevel=3,
        )
