"""Pictures of series, with matplotlib imported only when one is drawn."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

MOST_PLOTTED = 9  # series; a larger grid cannot be read
HISTORY, FORECAST, MARKED = "0.25", "C0", "C3"  # colours


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. In skdelta's checkout, run: pip install '.[plot]'"
        ) from error
    return plt


def panes(table: pd.DataFrame, keys: list, series: Any, ax: Any) -> Iterator[tuple[Any, dict]]:
    """Titled axes for each chosen series of a flat table, and that series' keys."""
    found = table[keys].drop_duplicates().to_dict("records") if keys else [{}]
    if series is not None:
        asked = series if isinstance(series, list) else [series]
        starts = [x if isinstance(x, tuple) else (x,) for x in asked]
        found = [x for start in starts for x in found if (*x.values(),)[: len(start)] == start]
        if not found:
            raise ValueError(f"series={series!r} names none of the series, whose keys are {keys}.")
    axes = _grid(min(len(found), MOST_PLOTTED)) if ax is None else np.ravel(ax)
    for axis, chosen in zip(axes, found, strict=False):
        axis.set_title(", ".join(map(str, chosen.values())), fontsize="medium")
        yield axis, chosen


def rows_of(table: pd.DataFrame, chosen: dict) -> pd.DataFrame:
    for name, value in chosen.items():
        table = table[table[name] == value]
    return table


def times(column: pd.Series) -> Any:
    """As matplotlib can place them."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return column.dt.total_seconds() if column.dtype.kind == "m" else column


def draw_forecast(axis: Any, rows: pd.DataFrame, time: Any) -> None:
    """The median, and a band for each pair of columns such as lower_80 and upper_80."""
    when = times(rows[time])
    for lower in (x for x in rows.columns if str(x).startswith("lower_")):
        share = lower.removeprefix("lower_")
        band = rows[lower], rows[f"upper_{share}"]
        label, alpha = f"{share}% interval", min(1.1 - float(share) / 100, 0.4)  # wider is paler
        axis.fill_between(when, *band, color=FORECAST, alpha=alpha, lw=0, label=label)
    axis.plot(when, rows["median"], color=FORECAST, marker="." * (len(rows) < 3), label="median")


def finish(axes: Sequence[Any]) -> Any:
    """One legend and short dates. Gives the axes, or the only one."""
    from matplotlib import dates

    entries: dict[str, Any] = {}
    for axis in axes:
        axis.grid(alpha=0.3)
        entries |= zip(*axis.get_legend_handles_labels()[::-1], strict=True)
        if isinstance(axis.xaxis.get_major_locator(), dates.AutoDateLocator):
            axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes[0].legend(entries.values(), entries, fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def _grid(n_panes: int) -> Sequence[Any]:
    n_columns = 1 + (n_panes > 2) + (n_panes > 6)
    n_rows = -(-n_panes // n_columns)
    size = 5 + 3.5 * n_columns, 1.5 + 2.2 * n_rows
    axes = pyplot().subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")[
        1
    ]
    for spare in axes.ravel()[n_panes:]:
        spare.remove()
    return list(axes.ravel()[:n_panes])
