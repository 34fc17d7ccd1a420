"""Join, read and compare a history that is stored as several panels.

To keep updates cheap, a ``SeriesState`` holds its latest rows in one panel and sets older rows
aside in others. Here ``parts`` are such panels, oldest first. They may overlap, and then the later
part has the current value. Series are only ever added, so the last part has all of them.
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel, overlay

# Values that differ by less than this share are equal. So a value that was rounded on its way
# through a text file does not count as a correction.
_RELATIVE_TOLERANCE = 1e-12


def earliest_starts(parts: tuple[Panel, ...]) -> ndarray:
    """Return each series' first tick (S,) in any of the parts."""
    starts = parts[-1].starts.copy()
    for part in parts:
        starts[: part.n_series] = np.minimum(starts[: part.n_series], part.starts)
    return starts


def join_parts(parts: tuple[Panel, ...], starts: ndarray, stops: ndarray) -> Panel:
    """Join the parts into one panel, in which the series run from ``starts`` to ``stops`` (S,)."""
    n_columns = parts[0].values.shape[1]
    n_covariates = parts[0].covariates.shape[1]
    panel = Panel.blank(starts, stops, n_columns, n_covariates)
    for part in parts:
        panel.write_observed(part)
    return panel


def join_parts_of_series(parts: tuple[Panel, ...], series: ndarray) -> Panel:
    """Return a panel with every row of the chosen series, and only the last row of each other.

    The series keep their numbers, and the cost is in proportion to the chosen series' rows.
    """
    latest = parts[-1]
    starts = latest.stops - 1
    starts[series] = earliest_starts(parts)[series]
    panel = latest.crop(starts, latest.stops)

    positions, ticks = Panel.blank(starts[series], panel.stops[series], 0, 0).coordinates()
    series_of_row = series[positions]
    for part in parts:
        rows = np.flatnonzero(series_of_row < part.n_series)
        sources, is_in_part = part.rows(series_of_row[rows], ticks[rows])
        sources = sources[is_in_part]
        rows = rows[is_in_part]
        targets = panel.rows(series_of_row[rows], ticks[rows])[0]
        overlay(panel.values, targets, part.values[sources])
        overlay(panel.covariates, targets, part.covariates[sources])
    return panel


def changed_series(old: Panel, new: Panel, starts: ndarray, stops: ndarray) -> ndarray:
    """List the series whose values or covariates differ between two panels.

    Only the ticks from ``starts`` to ``stops`` are compared, which have an entry for each series of
    ``old``. Any further series of ``new`` are ignored.
    """
    added_starts = new.starts[old.n_series :]
    old = old.crop(starts, stops)
    new = new.crop(np.append(starts, added_starts), np.append(stops, added_starts))

    changed_rows = []
    for before, after in ((old.values, new.values), (old.covariates, new.covariates)):
        rows, columns = np.nonzero(before != after)
        is_same = np.isclose(
            before[rows, columns],
            after[rows, columns],
            rtol=_RELATIVE_TOLERANCE,
            atol=0,
            equal_nan=True,
        )
        changed_rows.append(rows[~is_same])
    series_of_row = old.lengths.cumsum().searchsorted(np.concatenate(changed_rows), side="right")
    return np.unique(series_of_row)
