"""Draw series and forecasts from flat tables, for all of the package's ``plot`` methods.

A caller gets one pane for each series from ``panes``, draws on it, and then calls ``finish``.
``keys`` are the names of the columns that identify a series. matplotlib is optional, so it is
imported only when a picture is drawn.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

MAX_PANES = 9  # A grid of more series than this cannot be read.
# These are matplotlib's colours for the actual values, the forecast, and highlighted points.
HISTORY = "0.25"
FORECAST = "C0"
MARKED = "C3"


def pyplot() -> Any:
    """Import and return ``matplotlib.pyplot``, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. In skdelta's checkout, run: pip install '.[plot]'"
        ) from error
    return plt


def choose(table: pd.DataFrame, keys: list, series: Any) -> list[dict]:
    """Return the key values of each series in the table that the user's ``series`` selects.

    None selects all. Otherwise ``series`` is a label, a tuple of labels, or a list of either. A
    label or a tuple selects every series whose key values begin with it.
    """
    all_series = table[keys].drop_duplicates().to_dict("records") if keys else [{}]
    if series is None:
        return all_series
    requests = series if isinstance(series, list) else [series]
    chosen = []
    for request in requests:
        prefix = request if isinstance(request, tuple) else (request,)
        for key_values in all_series:
            if tuple(key_values.values())[: len(prefix)] == prefix:
                chosen.append(key_values)
    if not chosen:
        raise ValueError(f"series={series!r} names none of the series, whose keys are {keys}.")
    return chosen


def panes(table: pd.DataFrame, keys: list, series: Any, ax: Any) -> Iterator[tuple[Any, dict]]:
    """Yield titled axes for each chosen series of a flat table, with its key values."""
    chosen = choose(table, keys, series)
    axes = _grid(min(len(chosen), MAX_PANES)) if ax is None else np.ravel(ax)
    for axis, key_values in zip(axes, chosen, strict=False):
        # matplotlib would read what stands between two dollar signs as a formula.
        axis.set_title(title(key_values), fontsize="medium", parse_math=False)
        yield axis, key_values


def title(keys: dict) -> str:
    """Join a series' key values into a title."""
    return ", ".join(map(str, keys.values()))


def rows_of(table: pd.DataFrame, chosen: dict) -> pd.DataFrame:
    """Return the rows that have these key values. A missing key matches missing keys."""
    for name, value in chosen.items():
        matches = table[name].isna() if pd.isna(value) else table[name] == value
        table = table[matches]
    return table


def times(column: pd.Series) -> Any:
    """Convert periods to timestamps and durations to seconds, which matplotlib can plot."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    is_duration = column.dtype.kind == "m"
    return column.dt.total_seconds() if is_duration else column


def draw_history(axis: Any, rows: pd.DataFrame, time: Any, label: str) -> None:
    """Draw the column "actual" against the column ``time``, with markers if it is short."""
    marker = "." if len(rows) < 20 else ""
    axis.plot(times(rows[time]), rows["actual"], color=HISTORY, lw=1, marker=marker, label=label)


def draw_forecast(axis: Any, rows: pd.DataFrame, time: Any) -> None:
    """Draw the median, and a band for each pair of columns such as lower_80 and upper_80."""
    positions = times(rows[time])
    lower_columns = [name for name in rows.columns if str(name).startswith("lower_")]
    for lower_column in lower_columns:
        percent = lower_column.removeprefix("lower_")
        band = rows[lower_column], rows[f"upper_{percent}"]
        label = f"{percent}% interval"
        opacity = min(1.1 - float(percent) / 100, 0.4)  # A wider band is paler.
        if len(rows) > 1:
            axis.fill_between(positions, *band, color=FORECAST, alpha=opacity, lw=0, label=label)
        else:  # A band at a single time would have no width.
            axis.vlines(positions, *band, color=FORECAST, alpha=opacity, lw=8, label=label)

    marker = "." if len(rows) < 3 else ""
    axis.plot(positions, rows["median"], color=FORECAST, marker=marker, label="median")
    # The mean is shown only if it is far from the median, as it is for slow sellers.
    if not np.allclose(rows["mean"], rows["median"], rtol=0.2):
        axis.plot(positions, rows["mean"], "--", color=FORECAST, marker=marker, label="mean")


def finish(axes: Sequence[Any]) -> Any:
    """Add grids, short date labels and one legend. Return an array of the axes, or the only one."""
    from matplotlib import dates

    handle_by_label: dict[str, Any] = {}
    for axis in axes:
        axis.grid(alpha=0.3)
        handles, labels = axis.get_legend_handles_labels()
        handle_by_label.update(zip(labels, handles, strict=True))
        if isinstance(axis.xaxis.get_major_locator(), dates.AutoDateLocator):
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            axis.xaxis.set_major_locator(locator)
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes[0].legend(handle_by_label.values(), handle_by_label.keys(), fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def _grid(n_panes: int) -> Sequence[Any]:
    """Make a figure with this many panes in up to three columns, and return their axes."""
    if n_panes <= 2:
        n_columns = 1
    elif n_panes <= 6:
        n_columns = 2
    else:
        n_columns = 3
    n_rows = math.ceil(n_panes / n_columns)
    inches = 5 + 3.5 * n_columns, 1.5 + 2.2 * n_rows
    _, grid = pyplot().subplots(
        n_rows, n_columns, figsize=inches, squeeze=False, layout="constrained"
    )
    axes = grid.ravel()
    for spare in axes[n_panes:]:
        spare.remove()
    return list(axes[:n_panes])
