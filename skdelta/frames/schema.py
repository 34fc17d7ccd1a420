"""The labels of the user's frames, and the way between those frames and a ``Panel``."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.cleaning import check_unique_columns
from skdelta.frames.covariates import Covariate, per_feature
from skdelta.frames.exports import TableNote, is_filled_zero
from skdelta.frames.grid import DAY, Grid
from skdelta.frames.inference import NoCalendarError, Stamps, infer_grid
from skdelta.frames.panel import ROWS_AT_ONCE, Panel, overlay
from skdelta.frames.price_lists import dates_periods, listing_period, ticks_within
from skdelta.frames.remedies import Source
from skdelta.frames.suspect_rows import check_stray_dates, warn_of_stray_slots
from skdelta.frames.tables import check_key_types, warn_of_lookalikes
from skdelta.frames.time_index import by_step, series_codes, series_runs
from skdelta.runtime import map_in_threads

MAX_ABSENT_ROWS = 5_000_000  # or ten for each row that is present, whichever is more


class Rows(NamedTuple):
    """Where the rows of a frame belong."""

    series: ndarray  # -1 for a series that the schema lacks
    ticks: ndarray


@dataclass(frozen=True, eq=False)
class Schema:
    keys: pd.Index | None  # a label for each series; None for a lone series
    index_names: tuple[Hashable, ...]
    columns: pd.Index
    grid: Grid
    covariates: tuple[Covariate, ...]
    anchors: ndarray | None = None  # (S,) how much later than the grid each series is dated
    latest: pd.Index | None = None  # the last stamp given, if it may be off its slot
    # (S,) from these ticks on, each 0 stands for an absent row; None unless absent rows are zeros
    filled_from: ndarray | None = None
    covariate_period: str | None = None  # for which a row of X holds, if that is several steps

    @classmethod
    def describe(
        cls,
        y: pd.DataFrame,
        X: pd.DataFrame | None,
        past_covariates: Sequence[Hashable],
        date_format: str | None = None,
        source: Source | None = None,
    ) -> "Schema":
        """``source`` is what the user passed, if that is more than this ``y`` and ``X``."""
        series, keys = series_and_keys(y.index)
        check_stray_dates(y.index)
        try:
            grid, anchors = infer_grid(Stamps(*_stamps_and_codes(y.index), series, y))
        except NoCalendarError as error:
            grouping = by_step(y.index.nlevels, error.step, date_format)
            remedy = (source or Source.of_targets(y, X)).averaging(y, grouping)
            raise ValueError(f"{error} Resample it: {remedy}") from None
        _check_names(keys)
        if anchors is None:
            warn_of_stray_slots(_stamps_and_codes(y.index)[0], grid)
        names = [] if X is None else list(X.columns)
        if unknown := [name for name in past_covariates if name not in names]:
            raise ValueError(f"past_covariates names {unknown}, but the columns of X are {names}.")
        schema = cls(
            keys, tuple(y.index.names), y.columns, grid, (), anchors, _latest(y.index, grid)
        )
        if TableNote.of(y).absent == "zero":
            ticks, firsts = schema.locate(y.index, "y").ticks, _firsts(series)
            is_listed_zero = (y.to_numpy() == 0).all(axis=1) & ~is_filled_zero(y)
            after_zeros = np.where(is_listed_zero, ticks + 1, ticks[firsts][series])
            schema = replace(schema, filled_from=np.maximum.reduceat(after_zeros, firsts))
        return schema._with_covariates(y, X, past_covariates) if X is not None and names else schema

    def _with_covariates(
        self, y: pd.DataFrame, X: pd.DataFrame, past_covariates: Sequence[Hashable]
    ) -> "Schema":
        check_unique_columns(X, "X")
        stamps, codes = _stamps_and_codes(X.index)
        target_stamps = _stamps_and_codes(y.index)[0]
        is_past_stamp = stamps.isin(target_stamps)
        # A month's figure that is not known ahead must not be read before the month is over.
        may_be_list = not past_covariates and 2 * is_past_stamp.sum() <= len(target_stamps)
        period = listing_period(stamps, self.grid) if may_be_list and self.anchors is None else None
        series, is_history = series_codes(X.index), (is_past_stamp | bool(period))[codes]
        covariates = tuple(
            Covariate.describe(column, series, name in past_covariates, is_history)
            for name, column in X.items()
        )
        return replace(self, covariates=covariates, covariate_period=period)

    @property
    def n_series(self) -> int:
        return 1 if self.keys is None else len(self.keys)

    @property
    def features(self) -> list[slice]:
        """Where each covariate's numbers lie among a panel's."""
        edges = accumulate((covariate.width for covariate in self.covariates), initial=0)
        return [slice(*pair) for pair in pairwise(edges)]

    def including(self, index: pd.Index) -> "Schema":
        """This schema, with any new series of the index at the end."""
        series, keys = self._keys_of(index, "y")
        schema = replace(self, latest=_latest(index, self.grid))
        if self.keys is None or keys is None or not (is_new := ~keys.isin(self.keys)).any():
            return schema
        _check_names(joined := self.keys.append(keys[is_new]))
        anchors = self.anchors
        if (
            anchors is None
            and (self.grid.spacing or DAY) > 6 * DAY
            and index.levels[-1].dtype.kind == "M"
        ):
            anchors = np.zeros(self.n_series, f"m8[{self.grid.origin.unit}]")
        if anchors is not None:
            firsts = index.get_level_values(-1)[_firsts(series)]
            late = pd.to_timedelta(self.grid.nearest(firsts[is_new])[1], "s")
            anchors = np.concatenate([anchors, late.to_numpy().astype(anchors.dtype)])
            anchors = anchors if anchors.any() else None
        return replace(schema, keys=joined, anchors=anchors)

    def locate(self, index: pd.Index, name: str) -> Rows:
        series, keys = self._keys_of(index, name)
        if self.keys is not None:
            series = self.keys.get_indexer(keys)[series]
        stamps, codes = _stamps_and_codes(index)
        if self.anchors is None:
            ticks = self.grid.ticks(stamps)[codes]
        else:
            ticks, known = np.zeros(len(series), np.int64), series >= 0
            ticks[known] = self.ticks(series[known], stamps[codes[known]])
        if self.grid.slack:
            shared = (np.diff(ticks) == 0) & (np.diff(series) == 0) & (series[1:] >= 0)
            if shared.any():
                raise ValueError(
                    f"{name} has two rows for one slot of its calendar ({self.grid}): "
                    f"{index[shared.argmax()]} and {index[shared.argmax() + 1]}. Drop one of them."
                )
        return Rows(series, ticks)

    def ticks(self, series: ndarray, stamps: pd.Index) -> ndarray:
        return self.grid.ticks(stamps, None if self.anchors is None else self.anchors[series])

    def stamps(self, series: ndarray, ticks: ndarray) -> pd.Index:
        return self.grid.stamps(ticks, None if self.anchors is None else self.anchors[series])

    def index(self, series: ndarray, ticks: ndarray, given: pd.Index | None = None) -> pd.Index:
        """The inverse of ``locate``. ``given`` are each series' stamps, in place of the nominal."""
        if self.keys is None:
            stamps = self.grid.stamps(ticks) if given is None else given
            return stamps.rename(self.index_names[0])
        if given is not None:
            codes, stamps = np.arange(len(ticks)) % len(given), given
        elif self.anchors is None:
            codes, distinct = pd.factorize(ticks, sort=True)
            stamps = self.grid.stamps(distinct)
        else:
            codes, stamps = pd.factorize(self.stamps(series, ticks), sort=True)
        keys = pd.MultiIndex.from_arrays([self.keys]) if self.keys.nlevels == 1 else self.keys
        return pd.MultiIndex(
            levels=[*keys.levels, stamps],
            codes=[*(level[series] for level in keys.codes), codes],
            names=self.index_names,
            verify_integrity=False,
        )

    def cutoff(self, stops: ndarray) -> pd.Index:
        """The latest time point of any series."""
        series = (
            np.flatnonzero(stops >= stops.max() - 1)
            if self.anchors is not None
            else np.array([stops.argmax()])
        )
        ends = self.stamps(series, stops[series] - 1)
        if self.latest is not None and self.grid.nearest(self.latest)[0] == stops.max() - 1:
            ends = self.latest
        return (ends if len(ends) == 1 else ends[[ends.argmax()]]).rename(self.index_names[-1])

    def describe_calendar(self) -> str:
        return str(self.grid) + ", with each series on dates of its own" * (
            self.anchors is not None
        )

    def name(self, series: int) -> str:
        return "the series" if self.keys is None else f"series {self.keys[[series]].tolist()[0]!r}"

    def read(self, y: pd.DataFrame, X: pd.DataFrame | None, past: Panel | None = None) -> Panel:
        """Lay ``y`` and ``X`` on the grid, over ``past`` if given, whose other rows all stay."""
        parts = self._parts(y)
        located = map_in_threads(lambda part: self.locate(part.index, "y"), parts)
        ends = [
            np.flatnonzero(np.diff(x.series, prepend=-2) | np.diff(x.series, append=-2))
            for x in located
        ]
        present, end_ticks = (
            np.concatenate([rows[field][at] for rows, at in zip(located, ends, strict=True)])
            for field in range(2)
        )
        starts = np.full(self.n_series, np.iinfo(np.int64).max)
        stops = np.full(self.n_series, np.iinfo(np.int64).min)
        if past is not None:
            starts[: past.n_series], stops[: past.n_series] = past.starts, past.stops
        np.minimum.at(starts, present, end_ticks)
        np.maximum.at(stops, present, end_ticks + 1)
        self.check_size(stops - starts, len(y) + (0 if past is None else len(past.values)))

        width = sum(covariate.width for covariate in self.covariates)
        panel = Panel.blank(starts, stops, len(self.columns), width)
        if past is not None:
            panel.lay(past)
        for part, rows in zip(parts, located, strict=True):
            overlay(panel.values, panel.rows(*rows)[0], part.to_numpy(np.float64))
        del located
        self._check_observed(panel, 0 if past is None else past.n_series)

        given = self.lay_covariates(panel, X)
        if (
            given is not None
            and not (covered := np.logical_or.reduceat(given, panel.offsets)[present]).all()
        ):
            raise ValueError(
                f"X has no row at the times of {self.name(present[covered.argmin()])} in y. "
                "Give X the index of y."
            )
        return panel

    def extend(self, panel: Panel, X: pd.DataFrame | None, wanted: Rows, spare: int) -> Panel:
        """The panel with the future's covariates, up to ``spare`` steps past the wanted rows.

        ``X`` must give the wanted rows themselves.
        """
        if not self.covariates:
            return panel
        stops = panel.stops.copy()
        np.maximum.at(stops, wanted.series, wanted.ticks + 1 + spare)
        longer = panel.crop(panel.starts, stops)
        if X is not None:
            X = self.rows_from(X, min(wanted.ticks.min(), panel.stops.min()))
        given = self.lay_covariates(longer, X, ("future",), after=panel.stops)
        if given is not None and (absent := ~given[longer.rows(*wanted)[0]]).any():
            first = self.index(wanted.series[absent][:1], wanted.ticks[absent][:1])[0]
            raise ValueError(
                f"X lacks {absent.sum()} of the future rows to forecast, first {first}. Add them, "
                "or list the columns that are not known ahead in past_covariates. If a value holds "
                "until the next one, reindex X to every time with method='ffill'. If that series "
                "has ended, predict_table leaves it out."
            )
        return longer

    def rows_from(self, X: pd.DataFrame, tick: int) -> pd.DataFrame:
        """Drop the rows of a large ``X`` that plainly precede a tick, to save locating them."""
        is_plain = self.anchors is None and self.covariate_period is None
        if len(X) <= ROWS_AT_ONCE or not is_plain or X.index.nlevels != len(self.index_names):
            return X
        stamps, codes = _stamps_and_codes(X.index)
        is_late = self.grid.ticks(stamps) >= tick
        return X[is_late[codes]] if is_late.any() and not is_late.all() else X

    def _parts(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        """Split a frame, so that what is worked out for each of its rows never weighs much."""
        # With slack, each row is checked against the one before it.
        if len(frame) <= ROWS_AT_ONCE or self.grid.slack or self.covariate_period:
            return [frame]
        return [frame.iloc[at : at + ROWS_AT_ONCE] for at in range(0, len(frame), ROWS_AT_ONCE)]

    def locate_covariates(self, index: pd.Index) -> tuple[Rows, ndarray]:
        """The rows that ``X`` gives, and the position in ``X`` of each. A list's rows repeat."""
        period, positions = self.covariate_period, np.arange(len(index))
        if period is None or not dates_periods(_stamps_and_codes(index)[0], period):
            return self.locate(index, "X"), positions
        stamps, codes = _stamps_and_codes(index)
        series, keys = self._keys_of(index, "X")
        if self.keys is not None:
            series = self.keys.get_indexer(keys)[series]
        starts, stops = ticks_within(stamps, period, self.grid)
        positions, ticks = Panel.blank(starts[codes], stops[codes], 0, 0).coordinates()
        return Rows(series[positions], ticks), positions

    def lay_covariates(
        self,
        panel: Panel,
        X: pd.DataFrame | None,
        roles: tuple[str, ...] = ("future", "past"),
        after: ndarray | None = None,
    ) -> ndarray | None:
        """Fill in covariates. Returns which rows ``X`` gave, or None if it need give none."""
        needed = [covariate.name for covariate in self.covariates if covariate.role in roles]
        if absent := [name for name in needed if X is None or name not in X.columns]:
            raise ValueError(
                f"X lacks the columns {absent}, which the model was fitted with. Pass them in X; "
                "only past_covariates may be left out of the future."
            )
        given = np.zeros(len(panel.values), dtype=bool)
        all_features = self.features

        def lay(part: pd.DataFrame) -> None:
            (series, ticks), positions = self.locate_covariates(part.index)
            places, inside = panel.rows(series, ticks)
            inside &= series >= 0
            given[places[inside]] = True
            if after is not None:
                inside &= ticks >= after[series]
            places, positions = places[inside], positions[inside]
            for covariate, features in zip(self.covariates, all_features, strict=True):
                if covariate.role in (*roles, "static") and covariate.name in part.columns:
                    column = part[covariate.name].iloc[positions]
                    overlay(panel.covariates[:, features], places, covariate.encode(column))

        if X is not None and self.covariates:
            # Text is left whole, since how it is read as numbers depends on all of its column.
            has_text = any(
                x.categories is None and x.name in X and X[x.name].dtype.kind not in "biuf"
                for x in self.covariates
            )
            map_in_threads(lay, [X] if has_text else self._parts(X))
        if (static := per_feature(self.covariates, "role") == "static").any():
            known = panel.covariates[:, static]
            constant = panel.repeat(panel.reduce(np.fmax, known))
            panel.covariates[:, static] = np.where(np.isnan(known), constant, known)
        return given if needed else None

    def _keys_of(self, index: pd.Index, name: str) -> tuple[ndarray, pd.Index | None]:
        if index.nlevels != len(self.index_names):
            raise ValueError(
                f"The index of {name} has {index.nlevels} levels, but the fitted y has "
                f"{len(self.index_names)}: {list(self.index_names)}. Give them the same levels."
            )
        series, keys = series_and_keys(index)
        if self.keys is not None and keys is not None:
            check_key_types(self.keys, keys, name)
        return series, keys

    def check_size(self, lengths: ndarray, n_present: int) -> None:
        limit = max(MAX_ABSENT_ROWS, 10 * n_present)
        if lengths.sum(dtype=float) - n_present > limit:
            raise ValueError(
                f"A gap in the time index stretches {self.name(int(lengths.argmax()))} over "
                f"{lengths.max():,} steps, past the limit of {limit:,} absent rows. "
                "Drop the stray stamps, or resample."
            )

    def _check_observed(self, panel: Panel, first_new: int) -> None:
        is_empty = np.logical_and.reduceat(np.isnan(panel.values), panel.offsets)
        for series, column in np.argwhere(is_empty[first_new:])[:1]:
            raise ValueError(
                f"Column {self.columns[column]!r} of {self.name(first_new + series)} has no "
                "observed value: it is all NaN. Drop it, or give it at least 1 value."
            )


def _firsts(series: ndarray) -> ndarray:
    return np.flatnonzero(np.append(True, series[1:] != series[:-1]))


def series_and_keys(index: pd.Index) -> tuple[ndarray, pd.Index | None]:
    return series_codes(index), series_keys(index)


def series_keys(index: pd.Index) -> pd.Index | None:
    """Give the label of each series of a tidy index, or None for a lone series."""
    return None if index.nlevels == 1 else index[series_runs(index)[0]].droplevel(-1)


def _stamps_and_codes(index: pd.Index) -> tuple[pd.Index, ndarray]:
    """The distinct stamps in use, and each row's place among them."""
    if index.nlevels == 1:
        return index, np.arange(len(index))
    stamps, codes = index.levels[-1], index.codes[-1]
    used = np.zeros(len(stamps), bool)
    used[codes] = True
    return (
        (stamps, codes)
        if used.all()
        else (stamps[used], (used.cumsum(dtype=codes.dtype) - 1)[codes])
    )


def _latest(index: pd.Index, grid: Grid) -> pd.Index | None:
    if not grid.slack:
        return None
    stamps = _stamps_and_codes(index)[0]
    return stamps[[stamps.argmax()]]


def _check_names(keys: pd.Index | None) -> None:
    for level in range(0 if keys is None else keys.nlevels):
        if (names := keys.unique(level)).dtype.kind in "OU":  # type: ignore[union-attr]
            warn_of_lookalikes(names, "series names")
