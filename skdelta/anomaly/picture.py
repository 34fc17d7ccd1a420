"""A series, the band that was expected of it, and its alerts."""

from typing import Any

import pandas as pd

from skdelta import plotting
from skdelta.anomaly.scan import Scan
from skdelta.frames.flat import flat_keys


def plot_alerts(scan: Scan, alerts: pd.DataFrame, series: Any, ax: Any) -> Any:
    rows, columns, axes = flat_keys(scan.batch.index), scan.schema.columns, []
    *keys, time = rows.columns
    tracks = (
        rows[keys]
        .assign(_=0)
        .drop_duplicates()
        .merge(pd.Series(columns, name="column"), how="cross")
    )
    for axis, chosen in plotting.panes(tracks, [*keys, "column"], series, ax):
        axis.title.set_parse_math(False)  # a name with dollar signs is not a formula
        own = plotting.rows_of(rows, {name: chosen[name] for name in keys})
        at, when = (own.index, columns.get_loc(chosen["column"])), plotting.times(own[time])
        axis.fill_between(
            when,
            scan.reading.lower[at],
            scan.reading.upper[at],
            color=plotting.FORECAST,
            alpha=0.25,
            lw=0,
            label="expected",
        )
        axis.plot(when, scan.batch.values[at], color=plotting.HISTORY, lw=0.8, label="value")
        raised = plotting.rows_of(alerts, chosen)
        start, end, peak = (plotting.times(raised[name]) for name in ("start", "end", "peak"))
        for span in zip(start, end, strict=True):
            axis.axvspan(*span, color=plotting.MARKED, alpha=0.25, label="alert")
        axis.plot(peak, raised["value"], ".", color=plotting.MARKED)
        axes.append(axis)
    return plotting.finish(axes)
