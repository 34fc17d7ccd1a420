"""This module describes the user's ``y`` and ``X`` at ``fit``, and reads frames into a ``Panel``.

1. ``Schema.describe`` looks at the frames once. It infers the time grid, lists the series, and
   decides how each covariate is encoded.
2. ``Schema.read`` copies ``y`` and ``X`` into a panel, at ``fit`` and at every ``update``.
3. ``Schema.extend`` lengthens a panel with the future rows of ``X``, at ``predict``.

The conversion between an index and (series, tick) pairs is inherited from ``labels.Labels``. All
frames must already be tidy; see ``time_index``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.cleaning import check_unique_columns
from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.exports import TableNote, is_filled_zero
from skdelta.frames.grid import Grid
from skdelta.frames.index_codes import (
    distinct_stamps,
    first_rows,
    flags_by_row,
    series_codes,
    series_keys,
    series_runs,
    stamps_and_codes,
)
from skdelta.frames.inference import NoCalendarError, Stamps, infer_grid
from skdelta.frames.labels import Labels, Rows, latest_stamp
from skdelta.frames.panel import ROWS_AT_ONCE, Panel, overlay, row_slices, tick_ranges
from skdelta.frames.price_lists import are_whole_periods, listing_period, ticks_within
from skdelta.frames.remedies import Source, grouped_by_step
from skdelta.frames.spreadsheets import warn_of_lookalike_keys
from skdelta.frames.suspect_rows import check_stray_dates, warn_of_stray_slots
from skdelta.runtime import map_in_threads

# Gaps may add this many rows to a panel, or ten for each row that is present if that is more.
MAX_ABSENT_ROWS = 5_000_000


@dataclass(frozen=True, eq=False)
class Schema(Labels):
    """All that is needed to read frames like the fitted ones: their labels and their covariates.

    Attributes
    ----------
    covariates : tuple of Covariate
        The role and the encoding of each column of ``X``.
    filled_from : (S,) or None
        From this tick on, every 0 of a series stands for a row that its table lacked. It is None
        unless the table was split with ``absent="zero"``.
    covariate_period : str or None
        The pandas period, such as "M", for which a row of ``X`` holds if that spans several steps.
    """

    covariates: tuple[Covariate, ...]
    filled_from: ndarray | None = None
    covariate_period: str | None = None

    @classmethod
    def describe(
        cls,
        y: pd.DataFrame,
        X: pd.DataFrame | None,
        past_covariates: Sequence[Hashable],
        date_format: str | None = None,
        source: Source | None = None,
    ) -> "Schema":
        """Infer the schema of ``y`` and ``X``.

        ``date_format`` and ``source`` only serve error messages. They say how the user wrote the
        dates, and what the user passed if that is more than this ``y`` and ``X``.
        """
        keys = series_keys(y.index)
        series = series_codes(y.index, np.int32)  # This halves the memory for a long table.
        check_stray_dates(y.index)
        grid, anchors = _infer_grid_or_explain(y, X, series, date_format, source)
        warn_of_lookalike_keys(keys)
        if anchors is None:
            warn_of_stray_slots(distinct_stamps(y.index), grid)

        names = [] if X is None else list(X.columns)
        if unknown := [name for name in past_covariates if name not in names]:
            raise ValueError(f"past_covariates names {unknown}, but the columns of X are {names}.")

        latest = latest_stamp(y.index, grid)
        schema = cls(
            keys, tuple(y.index.names), y.columns, grid, (), anchors=anchors, latest=latest
        )
        if TableNote.of(y).absent == "zero":
            schema = replace(schema, filled_from=schema._ticks_after_listed_zeros(y, series))
        if X is None or not names:
            return schema
        return schema._with_covariates(y, X, past_covariates)

    def _ticks_after_listed_zeros(self, y: pd.DataFrame, series: ndarray) -> ndarray:
        """Return the tick (S,) after each series' last 0 that its table listed, or its first."""
        ticks = self.locate(y.index, "y").ticks
        firsts = first_rows(series)
        is_listed_zero = (y.to_numpy() == 0).all(axis=1) & ~is_filled_zero(y)
        candidates = np.where(is_listed_zero, ticks + 1, ticks[firsts][series])
        return np.maximum.reduceat(candidates, firsts)

    def _with_covariates(
        self, y: pd.DataFrame, X: pd.DataFrame, past_covariates: Sequence[Hashable]
    ) -> "Schema":
        """Return a copy that describes the columns of ``X``."""
        check_unique_columns(X, "X")
        stamps, codes = stamps_and_codes(X.index)
        target_stamps = distinct_stamps(y.index)
        is_target_stamp = stamps.isin(target_stamps)

        # An X with far fewer stamps than y may be a list with a row for each week or month. Past
        # covariates rule that out, since a month's figure must not be read before it is over.
        has_few_stamps = 2 * is_target_stamp.sum() <= len(target_stamps)
        period = None
        if has_few_stamps and not past_covariates and self.anchors is None:
            period = listing_period(stamps, self.grid)

        series = series_codes(X.index, np.int32)
        is_history = flags_by_row(is_target_stamp | (period is not None), codes)
        covariates = tuple(
            Covariate.describe(column, series, name in past_covariates, is_history)
            for name, column in X.items()
        )
        return replace(self, covariates=covariates, covariate_period=period)

    @property
    def features(self) -> list[slice]:
        """Return, for each covariate, the columns of ``Panel.covariates`` that encode it."""
        edges = accumulate((covariate.width for covariate in self.covariates), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def read(self, y: pd.DataFrame, X: pd.DataFrame | None, past: Panel | None = None) -> Panel:
        """Copy ``y`` and ``X`` into a new panel, with NaN at the ticks that they lack.

        If ``past`` is passed, the panel starts as a copy of it, and what is observed in ``y`` and
        ``X`` is written over that.
        """
        panel, series_in_y = self._read_targets(y, past)
        self._check_observed(panel, first_new=0 if past is None else past.n_series)

        is_in_X = self.write_covariates(panel, X)
        if is_in_X is not None:
            has_covariates = np.logical_or.reduceat(is_in_X, panel.offsets)[series_in_y]
            if not has_covariates.all():
                name = self.name(series_in_y[has_covariates.argmin()])
                raise ValueError(
                    f"X has no row at the times of {name} in y. Give X the index of y."
                )
        return panel

    def _read_targets(self, y: pd.DataFrame, past: Panel | None) -> tuple[Panel, ndarray]:
        """Return a new panel with ``y`` written over ``past``, and the series that ``y`` has."""
        parts = self._parts(y)
        # Of a large frame, only the rows that bound each series are located at first. Holding the
        # places of all its rows would take as much memory as the panel.
        located = self.locate(y.index if len(parts) == 1 else _first_and_last_rows(y.index), "y")
        starts, stops = self._spans(located, past)
        n_past_rows = 0 if past is None else len(past.values)
        self.check_size(stops - starts, len(y) + n_past_rows)

        n_features = sum(covariate.width for covariate in self.covariates)
        panel = Panel.blank(starts, stops, len(self.columns), n_features)
        if past is not None:
            panel.write_observed(past)

        def write_part(part: pd.DataFrame) -> None:
            rows = located if len(parts) == 1 else self.locate(part.index, "y")
            overlay(panel.values, panel.rows(*rows)[0], part.to_numpy(np.float64))

        map_in_threads(write_part, parts)
        return panel, pd.unique(located.series)

    def _spans(self, rows: Rows, past: Panel | None) -> tuple[ndarray, ndarray]:
        """Return the starts and stops (S,) of a panel that just covers these rows and ``past``."""
        starts = np.full(self.n_series, np.iinfo(np.int64).max)
        stops = np.full(self.n_series, np.iinfo(np.int64).min)
        if past is not None:
            starts[: past.n_series] = past.starts
            stops[: past.n_series] = past.stops
        np.minimum.at(starts, rows.series, rows.ticks)
        np.maximum.at(stops, rows.series, rows.ticks + 1)
        return starts, stops

    def extend(self, panel: Panel, X: pd.DataFrame | None, wanted: Rows, spare: int) -> Panel:
        """Return a longer panel that also holds the future values of the known covariates.

        It ends ``spare`` steps after the ``wanted`` rows, which are those to be forecast. ``X``
        must have the wanted rows, but may lack the spare ones.
        """
        if not self.covariates:
            return panel
        stops = panel.stops.copy()
        np.maximum.at(stops, wanted.series, wanted.ticks + 1 + spare)
        extended = panel.crop(panel.starts, stops)
        if X is not None:
            X = self.rows_from(X, min(wanted.ticks.min(), panel.stops.min()))
        is_in_X = self.write_covariates(extended, X, ("future",), after=panel.stops)
        if is_in_X is None:
            return extended

        is_absent = ~is_in_X[extended.rows(*wanted)[0]]
        if is_absent.any():
            first = self.index(wanted.series[is_absent][:1], wanted.ticks[is_absent][:1])[0]
            raise ValueError(
                f"X lacks {is_absent.sum()} of the future rows to forecast, first {first}. Add "
                "them, or list the columns that are not known ahead in past_covariates. If a value "
                "holds until the next one, reindex X to every time with method='ffill'. If that "
                "series has ended, predict_table leaves it out."
            )
        return extended

    def rows_from(self, X: pd.DataFrame, tick: int) -> pd.DataFrame:
        """Drop the rows of a large ``X`` that precede a tick, to save the time of locating them.

        This is only a shortcut. Where it would not be simple, ``X`` is returned whole.
        """
        is_simple = self.anchors is None and self.covariate_period is None
        if len(X) <= ROWS_AT_ONCE or not is_simple or X.index.nlevels != len(self.index_names):
            return X
        stamps, codes = stamps_and_codes(X.index)
        is_kept = self.grid.ticks(stamps) >= tick
        if is_kept.all() or not is_kept.any():
            return X
        return X.take(np.flatnonzero(flags_by_row(is_kept, codes)))

    def locate_covariates(self, index: pd.Index) -> tuple[Rows, ndarray]:
        """Return the rows for which the index of ``X`` has values, and the position of each in it.

        A row of a weekly or monthly list holds for all the steps of its period, so its position
        then comes several times.
        """
        period = self.covariate_period
        if period is None or not are_whole_periods(distinct_stamps(index), period):
            return self.locate(index, "X"), np.arange(len(index))
        stamps, codes = stamps_and_codes(index)
        series = self.series_of(index, "X")
        starts, stops = ticks_within(stamps, period, self.grid)
        positions, ticks = tick_ranges(starts[codes], stops[codes])
        return Rows(series[positions], ticks), positions

    def write_covariates(
        self,
        panel: Panel,
        X: pd.DataFrame | None,
        roles: tuple[str, ...] = ("future", "past"),
        after: ndarray | None = None,
    ) -> ndarray | None:
        """Encode the columns of ``X``, and write them into ``panel.covariates`` in place.

        ``X`` must have the covariates whose role is among ``roles``, and may have the static ones.
        If ``after`` (S,) is passed, the rows of each series before that tick are left as they are.

        Returns a mask (rows,) of the panel's rows that ``X`` has, or None if no column is required.
        """
        required = [covariate.name for covariate in self.covariates if covariate.role in roles]
        if absent := [name for name in required if X is None or name not in X.columns]:
            raise ValueError(
                f"X lacks the columns {absent}, which the model was fitted with. Pass them in X; "
                "only past_covariates may be left out of the future."
            )
        is_in_X = np.zeros(len(panel.values), dtype=bool)
        all_features = self.features

        def write_part(part: pd.DataFrame) -> None:
            (series, ticks), positions = self.locate_covariates(part.index)
            panel_rows, is_written = panel.rows(series, ticks)
            is_written &= series >= 0
            is_in_X[panel_rows[is_written]] = True
            if after is not None:
                is_written &= ticks >= after[series]
            # Picking rows is slow, and needless where each row of the part is written once.
            if self.covariate_period is not None or not is_written.all():
                panel_rows = panel_rows[is_written]
                part = part.iloc[positions[is_written]]
            for covariate, features in zip(self.covariates, all_features, strict=True):
                if covariate.role in (*roles, "static") and covariate.name in part.columns:
                    encoded = covariate.encode(part[covariate.name])
                    overlay(panel.covariates[:, features], panel_rows, encoded)

        if X is not None and self.covariates:
            # Text is left whole, since how it is read as numbers depends on all of its column.
            parts = [X] if self._has_numbers_as_text(X) else self._parts(X)
            map_in_threads(write_part, parts)
        self._fill_static_covariates(panel)
        return is_in_X if required else None

    def _has_numbers_as_text(self, X: pd.DataFrame) -> bool:
        """Return whether a numeric covariate comes in a column whose type is not numeric."""
        numeric_names = [x.name for x in self.covariates if x.categories is None]
        return any(name in X and X[name].dtype.kind not in "biuf" for name in numeric_names)

    def _fill_static_covariates(self, panel: Panel) -> None:
        """Copy each series' value of a static covariate to the rows that lack it, in place."""
        is_static = per_feature(self.covariates, "role") == "static"
        if is_static.any():
            values = panel.covariates[:, is_static]
            series_values = panel.repeat(panel.reduce(np.fmax, values))  # fmax ignores NaN.
            panel.covariates[:, is_static] = np.where(np.isnan(values), series_values, values)

    def _parts(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        """Split a large frame by rows, so that the temporary arrays of each part stay small."""
        # With slack, each row is checked against the one before it, so the frame stays whole.
        if len(frame) <= ROWS_AT_ONCE or self.grid.slack or self.covariate_period:
            return [frame]
        return [frame.iloc[rows] for rows in row_slices(len(frame))]

    def check_size(self, lengths: ndarray, n_present: int) -> None:
        """Raise if series of these lengths (S,) would hold far more rows than the data have."""
        limit = max(MAX_ABSENT_ROWS, 10 * n_present)
        if lengths.sum(dtype=float) - n_present > limit:
            raise ValueError(
                f"A gap in the time index stretches {self.name(int(lengths.argmax()))} over "
                f"{lengths.max():,} steps, past the limit of {limit:,} absent rows. "
                "Drop the stray stamps, or resample."
            )

    def _check_observed(self, panel: Panel, first_new: int) -> None:
        """Raise if a series from number ``first_new`` on has a column that is all NaN."""
        is_empty = np.logical_and.reduceat(np.isnan(panel.values), panel.offsets)[first_new:]
        if is_empty.any():
            series, column = np.argwhere(is_empty)[0]
            raise ValueError(
                f"Column {self.columns[column]!r} of {self.name(first_new + series)} has no "
                "observed value: it is all NaN. Drop it, or give it at least 1 value."
            )


def _infer_grid_or_explain(
    y: pd.DataFrame,
    X: pd.DataFrame | None,
    series: ndarray,
    date_format: str | None,
    source: Source | None,
) -> tuple[Grid, ndarray | None]:
    """Return the grid and anchors of ``y``, or raise an error with the code that resamples it."""
    stamps, codes = stamps_and_codes(y.index)
    try:
        return infer_grid(Stamps(stamps, codes, series, y))
    except NoCalendarError as error:
        if source is None:
            source = Source.of_targets(y, X)
        grouping = grouped_by_step(y.index.nlevels, error.step, date_format)
        remedy = source.averaging(y, grouping)
        raise ValueError(f"{error} Resample it: {remedy}") from None


def _first_and_last_rows(index: pd.Index) -> pd.Index:
    """Keep the first and the last row of each series of a tidy index, which bound its ticks."""
    firsts, _ = series_runs(index)
    lasts = np.append(firsts[1:], len(index)) - 1
    return index[np.union1d(firsts, lasts)]
