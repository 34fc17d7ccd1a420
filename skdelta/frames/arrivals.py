"""This module adds the next part of a sales export as if the whole table had been split anew.

With ``absent="zero"``, a row that an export lacks means that nothing was sold. At ``update``,
``split_table`` sees only the new part, such as one night's rows. That has two consequences:

- It may fill in zeros that are wrong, over rows that are known already. ``without_needless_zeros``
  drops those.
- It cannot know of the items that did not sell, nor of the nights in between. ``with_absent_rows``
  fills in their zeros and their covariates.

A *listed* row is one that the export itself had, and a *filled* row is one that it lacked.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.exports import TableNote, is_filled_zero
from skdelta.frames.gap_filling import GapFiller
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema


def absent_means_zero(schema: Schema, y: pd.DataFrame) -> bool:
    """Return whether absent rows are zeros, as the new table says, or else the fitted one did."""
    absent = TableNote.of(y).absent
    if absent is None:
        return schema.filled_from is not None
    return absent == "zero"


def without_needless_zeros(
    schema: Schema, stops: ndarray, y: pd.DataFrame, X: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Drop the rows that ``split_table`` filled in, where the fitted series show them to be wrong.

    Those lie between a corrected row and today's, or on days that the calendar skips. ``stops``
    (S,) is one past the last known tick of each series.
    """
    is_needless = _is_needless(schema, stops, y.index, is_filled_zero(y))
    if X is not None and schema.covariates:
        is_filled = ~TableNote.of(X).is_listed(X.index)
        if is_filled.any():
            is_filled &= ~X.index.isin(y.index[~is_needless])  # Kept targets keep their covariates.
            X = X[~_is_needless(schema, stops, X.index, is_filled)]
    if is_needless.any():
        y = y[~is_needless]
    return y, X


def _is_needless(schema: Schema, stops: ndarray, index: pd.Index, is_filled: ndarray) -> ndarray:
    """Mark the filled rows that are off the grid, or before the end of a known series."""
    is_needless = np.zeros(len(index), bool)
    if not is_filled.any():
        return is_needless
    filled_index = index[is_filled]
    if schema.keys is None:
        series = np.zeros(len(filled_index), np.int64)
    else:
        series = schema.keys.get_indexer(filled_index.droplevel(-1))
    ticks, misses = schema.grid.nearest(filled_index.get_level_values(-1))
    is_already_known = (series >= 0) & (ticks < stops[series])
    is_needless[is_filled] = (misses != 0) | is_already_known
    return is_needless


def with_absent_rows(
    schema: Schema,
    known: Panel,
    is_cut: ndarray,
    merged: Panel,
    y: pd.DataFrame,
    X: pd.DataFrame | None,
) -> tuple[Schema, Panel]:
    """Bring every series up to the latest time with zeros, and fill in their covariates.

    ``merged`` is the ``known`` panel with the new ``y`` and ``X`` written over it. ``is_cut`` marks
    the known series whose first rows were dropped to save memory, so that what precedes them is
    not absent. Returns the schema with a new ``filled_from``, and the filled panel.
    """
    y_rows = schema.locate(y.index, "y")
    stops = _stops_after_filling(merged, y, y_rows)
    schema.check_size(stops - merged.starts, len(merged.values))
    panel = merged.crop(merged.starts, stops)
    series, ticks = panel.coordinates()

    # A row is new if it was not known, unless it may be one of those that were dropped.
    first_new_ticks = merged.starts.copy()
    first_new_ticks[: known.n_series] = np.where(
        is_cut, known.starts, merged.starts[: known.n_series]
    )
    is_new = ~_row_mask(panel, Rows(*known.coordinates())) & (ticks >= first_new_ticks[series])
    panel.values[is_new & ~_row_mask(panel, y_rows)] = 0

    is_zero = (panel.values == 0).all(axis=1)
    is_listed = _row_mask(panel, y_rows, ~is_filled_zero(y))
    filled_from = _previous_filled_from(schema, known, panel)
    if X is not None and schema.covariates:
        schema.write_covariates(panel, X, after=merged.stops)
        note = TableNote.of(X)
        X_rows, positions = schema.locate_covariates(X.index)
        is_listed |= _row_mask(panel, X_rows, note.is_listed(X.index)[positions])
        # A series' first row stands in for the sales before it, which are no longer held.
        was_filled = is_zero & (ticks >= filled_from[series]) & (ticks > panel.starts[series])
        is_not_in_X = is_new & ~_row_mask(panel, X_rows)
        # What split_table filled in from the new rows alone is filled again, from all the rows.
        is_refilled = (is_new | was_filled) & ~is_listed

        filler = GapFiller.of(schema.index(series, ticks), series, schema.keys)
        for covariate, features in zip(schema.covariates, schema.features, strict=True):
            is_gap = is_refilled if str(covariate.name) in note.filled_columns else is_not_in_X
            _fill_gaps(panel.covariates[:, features], filler, is_gap, is_new, is_listed)

    is_listed_zero = is_listed & is_zero
    np.maximum.at(filled_from, series[is_listed_zero], ticks[is_listed_zero] + 1)
    return replace(schema, filled_from=filled_from), panel


def _stops_after_filling(merged: Panel, y: pd.DataFrame, y_rows: Rows) -> ndarray:
    """Return the tick (S,) up to which each series is filled, which is mostly the latest of all."""
    stops = np.full_like(merged.stops, merged.stops.max())
    if TableNote.of(y).absent == "zero":
        # split_table ends all series together, so one that ends sooner was cut on purpose.
        last_ticks = np.full(merged.n_series, y_rows.ticks.min())
        np.maximum.at(last_ticks, y_rows.series, y_rows.ticks)
        is_in_y = np.isin(np.arange(merged.n_series), y_rows.series)
        ends_early = is_in_y & (last_ticks < last_ticks.max())
        stops[ends_early] = merged.stops[ends_early]
    return stops


def _previous_filled_from(schema: Schema, known: Panel, panel: Panel) -> ndarray:
    """Return ``Schema.filled_from`` (S,) as it stood before this update, for all of the series."""
    filled_from = panel.starts.copy()
    # If the schema has no such record, then none of the known zeros was filled in.
    previous = known.stops if schema.filled_from is None else schema.filled_from[: known.n_series]
    filled_from[: len(previous)] = previous
    return filled_from


def _fill_gaps(
    encoded: ndarray, filler: GapFiller, is_gap: ndarray, is_new: ndarray, is_listed: ndarray
) -> None:
    """Fill the gaps of one encoded covariate (rows, width) in place. The masks are (rows,)."""
    # This product turns a category's indicators into one number, and leaves a number as it is.
    values = encoded @ np.arange(1, encoded.shape[1] + 1)
    donors = filler.donors(pd.factorize(values)[0], is_gap)
    # An old gap changes only if one of the new rows borders on it.
    is_changed = is_gap & (is_new | is_listed[donors.before] | is_listed[donors.after])
    encoded[is_changed] = encoded[donors.chosen[is_changed]]


def _row_mask(panel: Panel, rows: Rows, where: ndarray | bool = True) -> ndarray:
    """Return a mask over the panel that marks these ``rows``, or only those ``where`` is True."""
    panel_rows, is_inside = panel.rows(*rows)
    mask = np.zeros(len(panel.values), bool)
    mask[panel_rows[is_inside & (rows.series >= 0) & where]] = True
    return mask
