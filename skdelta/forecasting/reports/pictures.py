"""Draw the pictures of ``plot`` and ``plot_components``, with the helpers in ``plotting.py``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdelta import plotting
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.reports.repairs import repaired_values
from skdelta.frames.groups import group_series
from skdelta.frames.result_tables import flat_keys, long_table
from skdelta.frames.totals import history_table

# By default the history shown is this many horizons, and at least this many steps. That is enough
# to see the season and the level.
_HORIZONS_SHOWN = 5
_FEWEST_SHOWN = 60
_MOST_LINES = 8  # A picture of components shows at most this many series.
_MARKERS_BELOW = 40  # A line with fewer points than this gets a marker at each.


def plot_plan(
    predictor: Predictor,
    plan: pd.DataFrame,
    X: pd.DataFrame | None,
    n_steps: int,
    by: Any,
    freq: str | None,
    series: Any,
    n_shown: int | None,
    ax: Any,
) -> Any:
    """Draw a plan of ``n_steps`` after ``n_shown`` steps of history, added up in the same way."""
    state = predictor.series_state.with_older_rows()
    schema = state.schema
    panel = state.panel.tail(n_shown or max(_HORIZONS_SHOWN * n_steps, _FEWEST_SHOWN))
    outliers = None
    if by is None and freq is None:
        keys = flat_keys(schema.index(*panel.coordinates()))
        values = panel.values
        outliers = repaired_values(predictor)
    else:
        # A series that has ended must not add its own last rows, from long before the others'.
        first = panel.starts[panel.stops.argmax()] if by is not None else panel.starts.min()
        panel = panel.crop(np.clip(first, panel.starts, panel.stops), panel.stops)
        groups = group_series(schema, state.panel, X, by)
        keys, values = history_table(schema, panel, groups, freq, n_steps)
    history = long_table(keys, schema.columns, {"actual": values})
    *labels, time = keys.columns
    if len(schema.columns) > 1:
        labels.append("column")

    axes = []
    for axis, chosen in plotting.panes(plan, labels, series, ax):
        shown = plotting.rows_of(history, chosen)
        plotting.draw_history(axis, shown, time, "history")
        plotting.draw_forecast(axis, plotting.rows_of(plan, chosen), time)
        if outliers is not None:
            in_view = outliers[outliers[time].isin(shown[time])]
            _mark_outliers(axis, plotting.rows_of(in_view, chosen), time)
        axes.append(axis)
    return plotting.finish(axes)


def _mark_outliers(axis: Any, outliers: pd.DataFrame, time: Any) -> None:
    """Mark each outlier, and the value that is read in its place."""
    if len(outliers):
        times = plotting.times(outliers[time])
        axis.plot(times, outliers["value"], "x", color=plotting.MARKED, label="outlier")
        axis.plot(times, outliers["replacement"], ".", color=plotting.MARKED, label="read as")


def plot_components(parts: pd.DataFrame, columns: Sequence, series: Any) -> Any:
    """Draw the forecast and then each of its ``parts``, with a line for each series and column."""
    keys = flat_keys(parts.index)
    *labels, time = keys.columns
    has_columns = parts.columns.nlevels > 1
    names = list(parts[columns[0]] if has_columns else parts)
    figure, axes = plotting.pyplot().subplots(
        len(names) + 1, sharex=True, figsize=(8, 1.5 * len(names) + 2), layout="constrained"
    )

    candidates = long_table(keys, pd.Index(columns), {})
    line_labels = [*labels, "column"] if has_columns else labels
    lines = plotting.choose(candidates, line_labels, series)[:_MOST_LINES]
    for chosen in lines:
        rows = plotting.rows_of(keys, {name: chosen[name] for name in labels})
        column_parts = parts[chosen["column"]] if has_columns else parts
        values = column_parts.to_numpy()[rows.index]
        marker = "." if len(rows) < _MARKERS_BELOW else ""
        for axis, part in zip(axes, [values.sum(axis=1), *values.T], strict=True):
            axis.plot(plotting.times(rows[time]), part, marker=marker)

    # The level shares the forecast's scale. The other parts, which swing around 0, share another,
    # so that a small one looks small.
    low = min(axis.get_ylim()[0] for axis in axes[2:])
    high = max(axis.get_ylim()[1] for axis in axes[2:])
    for i, (axis, name) in enumerate(zip(axes, ["forecast", *names], strict=True)):
        axis.set_ylabel(str(name), parse_math=False)
        axis.set_ylim((low, high) if i > 1 else axes[0].get_ylim())
        axis.grid(alpha=0.3)
    if len(lines) > 1:
        titles = [plotting.title(chosen) for chosen in lines]
        legend = figure.legend(axes[0].lines, titles, loc="outside upper center", ncols=4)
        for text in legend.get_texts():
            text.set_parse_math(False)
    figure.autofmt_xdate()
    return figure
