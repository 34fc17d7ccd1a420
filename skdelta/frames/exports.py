"""Exports that leave out the rows with no sale, and what ``split_table`` notes about them."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

_ATTRIBUTE = "skdelta"
_CHANCE_OF_SHARING = 1e-3  # series share a covariate if they agree more often than this allows


class TableNote(NamedTuple):
    """How a frame was made from a table, which ``update`` cannot tell from its values.

    It travels in ``DataFrame.attrs`` as plain text and lists, so it survives slicing and Parquet.
    """

    absent: str | None = None  # as given to ``split_table``
    row_hashes: str | None = None  # of the labels that the table listed; None if it listed all
    filled_columns: Sequence[str] = ()  # the covariates that were filled in on the other rows
    has_stock_outs: bool = False  # whether a missing target may stand for a stock-out

    @classmethod
    def of(cls, frame: Any) -> "TableNote":
        return cls(**getattr(frame, "attrs", {}).get(_ATTRIBUTE, {}))

    def attach(self, frame: pd.DataFrame | None) -> None:
        """In place of any earlier note. One that says nothing is left off."""
        if frame is not None:
            others = {name: value for name, value in frame.attrs.items() if name != _ATTRIBUTE}
            frame.attrs = others if self == TableNote() else {**others, _ATTRIBUTE: self._asdict()}

    def listing(self, index: pd.Index) -> "TableNote":
        """Note that the table had these rows, and no others."""
        return self._replace(row_hashes=b64encode(_hashes(index).tobytes()).decode())

    def is_listed(self, index: pd.Index) -> ndarray:
        """Which of these rows the table had."""
        if self.row_hashes is None:
            return np.ones(len(index), bool)
        listed = np.frombuffer(b64decode(self.row_hashes), "<u8")
        return np.asarray(pd.Index(_hashes(index)).isin(listed))


def is_filled_zero(y: pd.DataFrame) -> ndarray:
    """Which rows of ``y`` only stand for a row that its table lacked."""
    is_filled = ~TableNote.of(y).is_listed(y.index)
    return is_filled & (y.to_numpy() == 0).all(axis=1) if is_filled.any() else is_filled


def _hashes(index: pd.Index) -> ndarray:
    if isinstance(index, pd.MultiIndex):
        index = index.set_levels(_in_one_unit(index.levels[-1]), level=-1, verify_integrity=False)
    return np.asarray(pd.util.hash_pandas_object(_in_one_unit(index), index=False), "<u8")


def _in_one_unit(stamps: pd.Index) -> pd.Index:
    """Write dates in one way, since files change their resolution and users add a time zone."""
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    elif isinstance(stamps, pd.DatetimeIndex):
        stamps = stamps.tz_localize(None)
    return stamps.as_unit("us") if getattr(stamps, "unit", None) in ("s", "ms", "ns") else stamps


class Donors(NamedTuple):
    """For each row, those that may lend it a covariate. A row that has one is its own donor."""

    before: ndarray
    after: ndarray
    chosen: ndarray


class GapFiller(NamedTuple):
    """Fills the covariates of rows with no sale, so that they say nothing about the target.

    Missing values would mark those rows. A value that is carried forward would change only on days
    with a sale. So between two sales the value changes on a day that is drawn uniformly, as the
    true one may have. Where series agree at every time that they share, as on the weather or on one
    item's price in all stores, they fill each other's gaps.
    """

    series: ndarray  # (rows,) sorted by series and time
    ticks: ndarray  # (rows,)
    draws: ndarray  # (rows,) uniform, and fixed by the date, so that all deliveries agree
    keys: pd.Index | None

    @classmethod
    def of(cls, index: pd.Index, series: ndarray, keys: pd.Index | None) -> "GapFiller":
        ticks, stamps = pd.factorize(index.get_level_values(-1), sort=True)
        return cls(series, ticks, (_hashes(stamps) % 1024 / 1024)[ticks], keys)

    def donors(self, codes: ndarray, is_gap: ndarray) -> Donors:
        """``codes`` (rows,) number the distinct values of one covariate."""
        donors = Donors(*np.tile(np.arange(len(codes)), (3, 1)))
        known, gaps = np.flatnonzero(~is_gap), np.flatnonzero(is_gap)
        if not (len(known) and len(gaps)):
            return donors
        groups = _sharing_groups(codes[known], self.series[known], self.ticks[known], self.keys)
        groups = groups[self.series]
        places = groups * (self.ticks.max() + 1) + self.ticks
        known = known[np.argsort(places[known], kind="stable")]
        following = np.searchsorted(places[known], places[gaps])
        before, after = known[(following - 1).clip(0)], known[following.clip(max=len(known) - 1)]
        has_before = (following > 0) & (groups[before] == groups[gaps])
        has_after = (following < len(known)) & (groups[after] == groups[gaps])
        before = np.where(has_before, before, np.where(has_after, after, gaps))
        after = np.where(has_after, after, before)
        elapsed, distance = (places[rows] - places[before] for rows in (gaps, after))
        donors.before[gaps], donors.after[gaps] = before, after
        donors.chosen[gaps] = np.where(elapsed > self.draws[after] * distance, after, before)
        return donors


def _sharing_groups(
    values: ndarray, series: ndarray, ticks: ndarray, keys: pd.Index | None
) -> ndarray:
    """(S,): the widest groups of series that never disagree on a value that varies over time."""
    each_alone = np.arange(1 if keys is None else len(keys))
    varies = ((values[1:] != values[:-1]) & (series[1:] == series[:-1])).any()
    if keys is None or not varies:
        return each_alone
    agrees_by_chance = ((np.unique(values, return_counts=True)[1] / len(values)) ** 2).sum()
    by_key = [pd.factorize(keys.get_level_values(level))[0] for level in range(keys.nlevels)]
    for groups in (np.zeros_like(each_alone), *sorted(by_key, key=np.max)):
        cells, distinct = pd.factorize(groups[series] * (np.ptp(ticks) + 1) + ticks)
        of_cell = np.empty(len(distinct), values.dtype)
        of_cell[cells] = values  # any one of the values in each cell
        if (
            agrees_by_chance ** (len(cells) - len(distinct)) < _CHANCE_OF_SHARING
            and (of_cell[cells] == values).all()
        ):
            return groups
    return each_alone
