"""Draw watched series, with the band that was expected of them and with their alerts."""

from typing import Any

import pandas as pd

from skdelta import plotting
from skdelta.anomaly.scan import Scan
from skdelta.frames.result_tables import flat_keys


def plot_alerts(scan: Scan, alerts: pd.DataFrame, series: Any, ax: Any) -> Any:
    """Draw one chart for each column of each chosen series, and return the axes.

    ``series`` and ``ax`` are the arguments of ``DiffGPTDetector.plot``.
    """
    row_labels = flat_keys(scan.batch.index)
    *keys, time = row_labels.columns
    columns = scan.schema.columns
    # The constant column lets a single series, which has no keys, reduce to one row too.
    distinct_series = row_labels[keys].assign(_=0).drop_duplicates()
    series_columns = distinct_series.merge(pd.Series(columns, name="column"), how="cross")

    axes = []
    for axis, chosen in plotting.panes(series_columns, [*keys, "column"], series, ax):
        # A name with dollar signs must not be read as a formula.
        axis.title.set_parse_math(False)
        series_rows = plotting.rows_of(row_labels, {name: chosen[name] for name in keys})
        cells = series_rows.index, columns.get_loc(chosen["column"])
        times = plotting.times(series_rows[time])
        axis.fill_between(
            times,
            scan.reading.lower[cells],
            scan.reading.upper[cells],
            color=plotting.FORECAST,
            alpha=0.25,
            lw=0,
            label="expected",
        )
        axis.plot(times, scan.batch.values[cells], color=plotting.HISTORY, lw=0.8, label="value")
        _mark_alerts(axis, plotting.rows_of(alerts, chosen))
        axes.append(axis)
    return plotting.finish(axes)


def _mark_alerts(axis: Any, alerts: pd.DataFrame) -> None:
    """Shade the span of each alert, and put a dot on its peak."""
    starts, ends, peaks = (plotting.times(alerts[name]) for name in ("start", "end", "peak"))
    for start, end in zip(starts, ends, strict=True):
        axis.axvspan(start, end, color=plotting.MARKED, alpha=0.25, label="alert")
    axis.plot(peaks, alerts["value"], ".", color=plotting.MARKED)
