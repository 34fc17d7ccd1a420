"""This module splits a long table, with a row for each series and time, into ``y`` and ``X``.

``split_table`` takes these steps, with the help of the files in ``frames/``:

1. Move the keys and the time into a tidy index.
2. Blank the target where the item was out of stock, since sales there were not demand.
3. Cut ``y`` off at the last known target. Later rows stay in ``X``, as its future.
4. With ``absent="zero"``, add a row of 0 for each time that a series lacks, and impute the
   covariates of those rows.
5. Attach a ``TableNote`` to both frames, so that ``update`` knows what was filled in.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from skdelta.frames.cleaning import as_flags, as_floats, check_unique_columns
from skdelta.frames.exports import TableNote
from skdelta.frames.gap_filling import GapFiller
from skdelta.frames.index_codes import first_rows, series_and_keys, series_codes
from skdelta.frames.long_table import as_pandas, complete_index, find_columns, with_dates
from skdelta.frames.misreads import check_no_total
from skdelta.frames.remedies import TableSource
from skdelta.frames.spreadsheets import without_blanks
from skdelta.frames.suspect_rows import check_stray_dates
from skdelta.frames.time_index import tidy_index
from skdelta.rules import check

Columns = Hashable | Sequence[Hashable]

# If a smaller share of the rows are absent, they were more likely lost than left out on purpose.
_MIN_ABSENT_SHARE = 0.05
# A column counts as present on every row with a sale if it is blank on at most this share of them.
_MAX_BLANK_SHARE = 0.01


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
    table, roles = find_columns(table, series, time, target, stock_out)
    keys, times, targets, stock_outs = roles
    if date_format is not None:
        table = with_dates(table, times, date_format)

    source = TableSource(index_columns=[*keys, *times], targets=targets)
    rows = without_blanks(table.set_index(source.index_columns))
    if len(rows) or absent != "zero":  # An export may be empty, if nothing was sold.
        rows = tidy_index(rows, source)
    if len(rows) and rows.index.nlevels != len(keys) + 1:
        raise ValueError(
            f"The columns {[*keys, *times]} do not read as {len(keys)} keys and one time. Name "
            "several time columns year, month and so on, or join them with pd.to_datetime."
        )

    y = pd.DataFrame({name: as_floats(rows[name], "table") for name in targets}, rows.index)
    X = rows.drop(columns=[*targets, *stock_outs])
    is_stock_out = as_flags(rows[stock_outs[0]]) if stock_outs else np.zeros(len(y), bool)
    is_known = y.notna().any(axis=1).to_numpy() | is_stock_out
    note = TableNote(absent, has_stock_outs=bool(is_stock_out.any()))
    if absent == "zero" and not is_known.any():  # This is a delivery in which nothing was sold.
        y = y.iloc[:0]
        note.attach(y)
        return y, X if X.size else None

    is_history = _is_history(y.index, is_known)
    y = y.mask(np.broadcast_to(is_stock_out[:, None], y.shape))[is_history]
    if pd.api.types.is_integer_dtype(y.index.get_level_values(-1)):
        check_no_total(y, series_codes(y.index), source)
    X = _without_leaking_blanks(X, y, is_history)
    if absent == "zero":
        check_stray_dates(y.index, fills_zeros=True)
        y, X, note = _with_zeros(y, X, note)
    elif absent is None and (y.min() > 0).all():
        _warn_of_export(y)
    note.attach(y)
    note.attach(X)

    # Even with no columns, X is needed to name the series that are yet to begin.
    has_new_items = bool(keys) and series_codes(X.index).max() > series_codes(y.index).max()
    return y, X if X.shape[1] or has_new_items else None


def _is_history(index: pd.Index, is_known: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that belong in ``y``, given those whose target is known.

    The history of a series usually runs to the table's last known time, so that blank targets
    before then are missing values, and not its future.
    """
    if not is_known.any():
        raise ValueError("The target has no value in any row. Name the column to forecast.")
    series = series_codes(index)
    time_ranks = pd.factorize(index.get_level_values(-1), sort=True)[0]
    firsts = first_rows(series)
    last_known = np.maximum.reduceat(np.where(is_known, time_ranks, -1), firsts)
    last_row = np.maximum.reduceat(time_ranks, firsts)
    table_end = last_known.max()

    # Where the table has future rows, a series that stops short of them has a future of its own:
    # its rows after its last known target. A new item, with no known target, has no history.
    table_has_future = last_row.max() > table_end
    has_earlier_future = (last_row <= table_end) & table_has_future
    is_new_item = last_known < 0
    history_ends = np.where(has_earlier_future | is_new_item, last_known, table_end)
    return np.asarray(time_ranks <= history_ends[series])


def _with_zeros(
    y: pd.DataFrame, X: pd.DataFrame, note: TableNote
) -> tuple[pd.DataFrame, pd.DataFrame, TableNote]:
    """Add the absent rows to ``y`` and ``X``, and note which rows the table itself had."""
    note = note._replace(filled_columns=[str(name) for name in X.columns])
    index, listed_rows = complete_index(y.index)
    if len(index) == len(y):
        return y, X, note
    values = np.zeros((len(index), y.shape[1]))
    values[listed_rows] = y.to_numpy()
    note = note.listing(X.index)
    if X.shape[1]:
        # Gaps are filled only from the history, so that a planned price cannot change the past.
        positions = X.index.get_indexer(index)
        is_absent = positions < 0
        history = X.iloc[positions].set_axis(index)  # Its absent rows hold placeholders for now.
        history = _with_gaps_filled(history, dict.fromkeys(X.columns, is_absent))
        X = tidy_index(pd.concat([X, history[is_absent]]), "table")
    return pd.DataFrame(values, index, y.columns), X, note


def _without_leaking_blanks(
    X: pd.DataFrame, y: pd.DataFrame, is_history: np.ndarray
) -> pd.DataFrame:
    """Fill the columns that are blank just where nothing sold, since that gives the target away.

    Such columns arise when an export is joined to a full calendar.
    """
    is_zero = (y == 0).all(axis=1).to_numpy()
    has_sale = (y.fillna(0) != 0).any(axis=1).to_numpy()
    if not (is_zero.any() and has_sale.any()):
        return X
    gaps = {}
    for name, column in X.items():
        is_blank = column.isna().to_numpy()[is_history]
        if is_blank[has_sale].mean() <= _MAX_BLANK_SHARE and is_blank[is_zero].mean() > 0.5:
            gaps[name] = is_blank
    if not gaps:
        return X
    history = _with_gaps_filled(X[is_history], gaps)
    return pd.concat([history, X[~is_history]]).reindex(X.index)


def _with_gaps_filled(X: pd.DataFrame, gaps: dict[Hashable, np.ndarray]) -> pd.DataFrame:
    """Return a copy in which each named column's gaps (rows,) are taken from the rows around."""
    filler = GapFiller.of(X.index, *series_and_keys(X.index))
    X = X.copy()
    for name, is_gap in gaps.items():
        donors = filler.donors(pd.factorize(X[name])[0], is_gap).chosen
        X[name] = X[name].iloc[donors].set_axis(X.index)
    return X


def _warn_of_export(y: pd.DataFrame) -> None:
    """Warn if a table with only positive targets lacks many rows, as a sales export does."""
    try:
        n_absent = len(complete_index(y.index)[0]) - len(y)
    except ValueError:  # ``fit`` will say what is wrong with the times.
        return
    if n_absent > _MIN_ABSENT_SHARE * len(y):
        warnings.warn(
            f"The table has no row for {n_absent:,} times of its series, and no target of 0, as in "
            "an export of sales. If an absent row means no sale, pass absent='zero'. They are "
            "read as missing, and absent='missing' says that this is right.",
            stacklevel=3,
        )
