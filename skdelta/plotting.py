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


def choose(table: pd.DataFrame, keys: list, series: Any) -> list[dict]:
    """List the keys of the series of a flat table that ``series`` names, or of all of them."""
    everyone = table[keys].drop_duplicates().to_dict("records") if keys else [{}]
    if series is None:
        return everyone
    asked = series if isinstance(series, list) else [series]
    starts = [x if isinstance(x, tuple) else (x,) for x in asked]
    chosen = [x for start in starts for x in everyone if (*x.values(),)[: len(start)] == start]
    if not chosen:
        raise ValueError(f"series={series!r} names none of the series, whose keys are {keys}.")
    return chosen


def panes(table: pd.DataFrame, keys: list, series: Any, ax: Any) -> Iterator[tuple[Any, dict]]:
    """Yield titled axes for each chosen series of a flat table, with that series' keys."""
    chosen = choose(table, keys, series)
    axes = _grid(min(len(chosen), MOST_PLOTTED)) if ax is None else np.ravel(ax)
    for axis, its_keys in zip(axes, chosen, strict=False):
        # matplotlib would read what stands between two dollar signs as a formula.
        axis.set_title(title(its_keys), fontsize="medium", parse_math=False)
        yield axis, its_keys


def title(keys: dict) -> str:
    return ", ".join(map(str, keys.values()))


def rows_of(table: pd.DataFrame, chosen: dict) -> pd.DataFrame:
    for name, value in chosen.items():
        table = table[table[name].isna() if pd.isna(value) else table[name] == value]
    return table


def times(column: pd.Series) -> Any:
    """As matplotlib can place them."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return column.dt.total_seconds() if column.dtype.kind == "m" else column


def draw_history(axis: Any, rows: pd.DataFrame, time: Any, label: str) -> None:
    marker = "." * (len(rows) < 20)
    axis.plot(times(rows[time]), rows["actual"], color=HISTORY, lw=1, marker=marker, label=label)


def draw_forecast(axis: Any, rows: pd.DataFrame, time: Any) -> None:
    """Draw the median, and a band for each pair of columns such as lower_80 and upper_80."""
    when, marker = times(rows[time]), "." * (len(rows) < 3)
    for lower in (x for x in rows.columns if str(x).startswith("lower_")):
        share = lower.removeprefix("lower_")
        band = rows[lower], rows[f"upper_{share}"]
        label, alpha = f"{share}% interval", min(1.1 - float(share) / 100, 0.4)  # wider is paler
        if len(rows) > 1:
            axis.fill_between(when, *band, color=FORECAST, alpha=alpha, lw=0, label=label)
        else:  # a band of one time would have no width
            axis.vlines(when, *band, color=FORECAST, alpha=alpha, lw=8, label=label)
    axis.plot(when, rows["median"], color=FORECAST, marker=marker, label="median")
    if not np.allclose(rows["mean"], rows["median"], rtol=0.2):  # as for slow sellers
        axis.plot(when, rows["mean"], "--", color=FORECAST, marker=marker, label="mean")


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
