"""Pictures of a forecast, and of its components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdelta import plotting
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.reports.repairs import repaired_values
from skdelta.frames.flat import flat_keys, long_table
from skdelta.frames.totals import group_series, history_table

_HORIZONS_SHOWN, _FEWEST_SHOWN = 5, 60  # of history: enough to see the season and the level
_MOST_LINES = 8  # series in a picture of components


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
    """Draw a plan of ``n_steps`` after the history, which is added up in the same way."""
    context = predictor.context.whole()
    schema = context.schema
    panel = context.panel.tail(n_shown or max(_HORIZONS_SHOWN * n_steps, _FEWEST_SHOWN))
    if is_by_row := by is None and freq is None:
        keys, values = flat_keys(schema.index(*panel.coordinates())), panel.values
    else:
        # A series that has ended must not add its own last rows, from long before the others'.
        first = panel.starts[panel.stops.argmax()] if by is not None else panel.starts.min()
        panel = panel.crop(np.clip(first, panel.starts, panel.stops), panel.stops)
        groups = group_series(schema, context.panel, X, by)
        keys, values = history_table(schema, panel, groups, freq, n_steps)
    history = long_table(keys, schema.columns, {"actual": values})
    *labels, time = keys.columns
    labels += ["column"] * (len(schema.columns) > 1)
    outliers, axes = repaired_values(predictor) if is_by_row else None, []
    for axis, chosen in plotting.panes(plan, labels, series, ax):
        known = plotting.rows_of(history, chosen)
        plotting.draw_history(axis, known, time, "history")
        plotting.draw_forecast(axis, plotting.rows_of(plan, chosen), time)
        if outliers is not None:
            repaired = plotting.rows_of(outliers[outliers[time].isin(known[time])], chosen)
            if len(repaired):
                when = plotting.times(repaired[time])
                axis.plot(when, repaired["value"], "x", color=plotting.MARKED, label="outlier")
                axis.plot(
                    when, repaired["replacement"], ".", color=plotting.MARKED, label="read as"
                )
        axes.append(axis)
    return plotting.finish(axes)


def plot_components(parts: pd.DataFrame, columns: Sequence, series: Any) -> Any:
    """Draw the forecast and then each of its ``parts``, with a line for each series and column."""
    keys = flat_keys(parts.index)
    *labels, time = keys.columns
    has_columns = parts.columns.nlevels > 1
    candidates = long_table(keys, pd.Index(columns), {})
    names = list(parts[columns[0]] if has_columns else parts)
    size = 8, 1.5 * len(names) + 2
    figure, axes = plotting.pyplot().subplots(
        len(names) + 1, sharex=True, figsize=size, layout="constrained"
    )
    lines = plotting.choose(candidates, labels + ["column"] * has_columns, series)[:_MOST_LINES]
    for chosen in lines:
        rows = plotting.rows_of(keys, {name: chosen[name] for name in labels})
        values = (parts[chosen["column"]] if has_columns else parts).to_numpy()[rows.index]
        for axis, part in zip(axes, [values.sum(axis=1), *values.T], strict=True):
            axis.plot(plotting.times(rows[time]), part, marker="." * (len(rows) < 40))
    # The parts that swing around 0 share a scale, so that a small one looks small.
    low, high = min(x.get_ylim()[0] for x in axes[2:]), max(x.get_ylim()[1] for x in axes[2:])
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
