"""Add the next part of an export to the known rows, as if the whole table had been split anew.

``split_table`` sees one night's rows. It cannot know of the items that did not sell, nor of the
nights in between, so their zeros are filled in here.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.exports import GapFiller, TableNote, is_filled_zero
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema


def absent_means_zero(schema: Schema, y: pd.DataFrame) -> bool:
    """As the new rows' table said, or else as the fitted one did."""
    absent = TableNote.of(y).absent
    return absent == "zero" or (absent is None and schema.filled_from is not None)


def without_needless_zeros(
    schema: Schema, stops: ndarray, y: pd.DataFrame, X: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Drop the rows that ``split_table`` filled in where the fitted series know better.

    Those lie between a corrected row and today's, or on days that the calendar skips.
    """
    is_needless = _is_needless(schema, stops, y.index, is_filled_zero(y))
    if X is not None and schema.covariates:
        is_filled = ~TableNote.of(X).is_listed(X.index)
        if is_filled.any():
            is_filled &= ~X.index.isin(y.index[~is_needless])
            X = X[~_is_needless(schema, stops, X.index, is_filled)]
    return y[~is_needless] if is_needless.any() else y, X


def _is_needless(schema: Schema, stops: ndarray, index: pd.Index, is_filled: ndarray) -> ndarray:
    is_needless = np.zeros(len(index), bool)
    if is_filled.any():
        filled = index[is_filled]
        series = np.zeros(len(filled), np.int64)
        if schema.keys is not None:
            series = schema.keys.get_indexer(filled.droplevel(-1))
        ticks, misses = schema.grid.nearest(filled.get_level_values(-1))
        is_needless[is_filled] = (misses != 0) | ((series >= 0) & (ticks < stops[series]))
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

    ``merged`` is the ``known`` panel with ``y`` and ``X`` laid over it. ``is_cut`` marks the
    known series whose first rows were dropped, so that what precedes them is not absent.
    """
    rows, stops = schema.locate(y.index, "y"), np.full_like(merged.stops, merged.stops.max())
    if TableNote.of(y).absent == "zero":
        # split_table ends all series together, so one that ends sooner was cut on purpose.
        ends = _ends(rows, merged.n_series)
        ends_early = np.isin(np.arange(merged.n_series), rows.series) & (ends < ends.max())
        stops[ends_early] = merged.stops[ends_early]
    schema.check_size(stops - merged.starts, len(merged.values))
    panel = merged.crop(merged.starts, stops)
    series, ticks = panel.coordinates()
    is_new = ~_is_among(panel, Rows(*known.coordinates()))
    unknown_until = np.where(is_cut, known.starts, merged.starts[: known.n_series])
    is_new &= ticks >= np.append(unknown_until, merged.starts[known.n_series :])[series]
    panel.values[is_new & ~_is_among(panel, rows)] = 0

    is_zero = (panel.values == 0).all(axis=1)
    is_listed = _is_among(panel, rows, ~is_filled_zero(y))
    filled_from = panel.starts.copy()
    earlier = known.stops if schema.filled_from is None else schema.filled_from[: known.n_series]
    filled_from[: len(earlier)] = earlier
    if X is not None and schema.covariates:
        schema.lay_covariates(panel, X, after=merged.stops)
        note, (covariate_rows, positions) = TableNote.of(X), schema.locate_covariates(X.index)
        has_covariates = _is_among(panel, covariate_rows)
        is_listed |= _is_among(panel, covariate_rows, note.is_listed(X.index)[positions])
        # A series' first row stands in for the sales before it that the context does not hold.
        was_filled = is_zero & (ticks >= filled_from[series]) & (ticks > panel.starts[series])
        filler = GapFiller.of(schema.index(series, ticks), series, schema.keys)
        for covariate, features in zip(schema.covariates, schema.features, strict=True):
            is_gap = is_new & ~has_covariates
            if str(covariate.name) in note.filled_columns:
                is_gap = (is_new | was_filled) & ~is_listed
            encoded = panel.covariates[:, features]
            codes = pd.factorize(encoded @ np.arange(1, covariate.width + 1))[0]
            before, after, chosen = filler.donors(codes, is_gap)
            # An old gap changes only if one of the new rows borders on it.
            changes = is_gap & (is_new | is_listed[before] | is_listed[after])
            encoded[changes] = encoded[chosen[changes]]
    np.maximum.at(filled_from, series[is_listed & is_zero], ticks[is_listed & is_zero] + 1)
    return replace(schema, filled_from=filled_from), panel


def _ends(rows: Rows, n_series: int) -> ndarray:
    ends = np.full(n_series, rows.ticks.min())
    np.maximum.at(ends, *rows)
    return ends


def _is_among(panel: Panel, rows: Rows, is_wanted: ndarray | bool = True) -> ndarray:
    """Which rows of the panel are among the wanted ``rows``."""
    places, inside = panel.rows(*rows)
    is_among = np.zeros(len(panel.values), bool)
    is_among[places[inside & (rows.series >= 0) & is_wanted]] = True
    return is_among
