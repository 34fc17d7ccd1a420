"""From a long table, with a row for each series and time, to ``y`` and ``X``."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from skdelta.frames.cleaning import as_floats, check_unique_columns
from skdelta.frames.long_table import as_pandas, find_columns, lay_on_grid, repeated_rows
from skdelta.frames.misreads import check_no_total
from skdelta.frames.tables import without_blanks
from skdelta.frames.time_index import series_codes, tidy_index
from skdelta.rules import check

Columns = Hashable | Sequence[Hashable]
_MANY_ABSENT = 0.05  # of the rows; fewer are more likely lost than left out


def split_table(
    table: Any,
    *,
    time: Columns,
    target: Columns,
    series: Columns | None = None,
    absent: Literal["missing", "zero"] | None = None,
    stock_out: Hashable | None = None,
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
        each series is filled from its first row to the table's last known time. If it is not
        given, such rows are missing, with a warning if the table looks like an export.
    stock_out : column name, optional
        True where sales were not demand. The target is then missing there.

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
    table = as_pandas(table)
    check_unique_columns(table, "table")
    table, (keys, times, targets, marks) = find_columns(table, series, time, target, stock_out)
    rows = _indexed(without_blanks(table.set_index([*keys, *times])), keys, times, targets)
    y = pd.DataFrame({name: as_floats(rows[name], "table") for name in targets}, rows.index)
    X = rows.drop(columns=[*targets, *marks])
    is_out = np.zeros(len(y), bool)
    if marks:
        is_out = np.nan_to_num(as_floats(rows[marks[0]].replace({True: 1, False: 0}), "table")) != 0

    is_past = _is_history(y.index, y.notna().any(axis=1).to_numpy() | is_out)
    y = y.mask(np.broadcast_to(is_out[:, None], y.shape))[is_past]
    if pd.api.types.is_integer_dtype(y.index.get_level_values(-1)):
        check_no_total(y, series_codes(y.index))
    if absent == "zero":
        y, X = _with_zeros(y, X)
    elif absent is None and (y.min() > 0).all():
        _warn_of_export(y)
    # With no columns, X still names the series that are yet to begin.
    has_new = len(keys) and series_codes(X.index).max() > series_codes(y.index).max()
    return y, X if X.shape[1] or has_new else None


def _indexed(rows: pd.DataFrame, keys: list, times: list, targets: list) -> pd.DataFrame:
    """In order, with the time as dates. Messages speak of the table."""
    if not len(rows):
        raise ValueError("The table is empty; it needs at least 1 row.")
    if not rows.index.is_unique and not rows.index.to_frame().isna().any(axis=None):
        raise repeated_rows(rows, [*keys, *times], targets)
    try:
        tidy = tidy_index(rows, "table")
    except ValueError as error:
        code = f": table = table.set_index({[*keys, *times]}); table = "
        lines = (x.replace(": table = ", code) for x in str(error).splitlines())
        raise ValueError(
            "\n".join(x + "; table = table.reset_index()" * (code in x) for x in lines)
        ) from None
    if tidy.index.nlevels != len(keys) + 1:
        raise ValueError(
            f"The columns {[*keys, *times]} do not read as {len(keys)} keys and one time. Name "
            "several time columns year, month and so on, or join them with pd.to_datetime."
        )
    return tidy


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


def _with_zeros(y: pd.DataFrame, X: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    index, places = lay_on_grid(y.index)
    if len(index) == len(y):
        return y, X
    values = np.zeros((len(index), y.shape[1]))
    values[places] = y.to_numpy()
    if X.shape[1]:
        added = np.ones(len(index), bool)
        added[places] = False
        X = tidy_index(pd.concat([X, _covariates_at(index[added], X)]), "table")
    return pd.DataFrame(values, index, y.columns), X


def _covariates_at(index: pd.Index, X: pd.DataFrame) -> pd.DataFrame:
    """For absent rows: a column that is fixed for each series, or for each time, is known."""
    found = X.iloc[:0].reindex(index[~index.isin(X.index)])
    keys = list(range(index.nlevels - 1))
    for levels in (keys, [len(keys)]) if keys else ():
        groups = X.groupby(level=levels if len(levels) > 1 else levels[0], observed=True)
        fixed = X.columns[groups.nunique().max() <= 1]
        others = [x for x in range(index.nlevels) if x not in levels]
        known = groups.first()[fixed].reindex(found.index.droplevel(others)).set_axis(found.index)
        found[fixed] = known.where(known.notna(), found[fixed])
    return found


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
