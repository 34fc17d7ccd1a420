"""Find the conditions under which a series is 0 more surely than chance would explain.

A condition is a kind, such as "weekday" or a flag of ``X``, and a code, such as 6 for Sunday. Its
evidence is the log of the odds against so many separate spells of zeros, given the share of zeros
at other times. Thousands of slow sellers are each tested on hundreds of dates, so where zeros are
ordinary the evidence must also outweigh the number of series that were open on that condition.

Shapes: R tracks (one column of one series each), and T steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from skdelta.frames.covariates import per_feature
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.amounts import count_units
from skdelta.preprocessing.blocks import STEPS_AT_ONCE
from skdelta.preprocessing.effects.dates import NOWHERE
from skdelta.preprocessing.effects.series import dates_at
from skdelta.runtime import map_in_threads

Kind = str | int  # a kind of date, or the number of a feature of X
N_CODES = 2**20  # more than any kind has

_MARGIN = 4.0  # log odds, beyond what the best of so many conditions gets by chance
_MARGIN_IF_OFTEN_ZERO = 2.5  # on top of that, for one series on its own
_OFTEN_ZERO = 0.02  # a share of the other rows, above which zeros are part of a series' noise
_OPEN_SHARE = 0.02  # of the usual rate of sales that a closure may have, as from a clerk's slip
_NO_OFFSET = 100  # the code of a holiday itself, so that the days before it are not negative


@dataclass(frozen=True, eq=False)
class Conditions:
    """What holds in a row, as a code for each kind; -1 where none does."""

    schema: Schema
    layout: Layout

    def kinds(self, ticks: ndarray) -> list[Kind]:
        """List the kinds that these sorted ticks can show, the surest first."""
        is_known = per_feature(self.schema.covariates, "role") == "future"
        is_flag = ~per_feature(self.schema.covariates, "scaled_by_series").astype(bool)
        kinds: list[Kind] = [*map(int, np.flatnonzero(is_known & is_flag))]
        if (dates := dates_at(self.schema.grid, ticks, self.layout.holidays)) is None:
            return kinds
        if dates.is_daily_or_finer and self.layout.reads_dates:
            kinds += ["weekday"]
        if self.layout.reads_dates and dates.step < 100:
            kinds += ["month"]
        if dates.is_daily_or_finer:
            kinds += [x for x in dates.named_days if x.startswith("holiday")]
            kinds += ["date", "Easter"] * self.layout.reads_dates
        return kinds

    def of_flag(self, feature: int, covariates: ndarray) -> ndarray:
        """Give a flag's codes (...) in rows of covariates (..., C)."""
        values = covariates[..., feature]
        return np.where(np.isnan(values), -1, values != (self._off_values[feature] or 0))

    def of_dates(self, kind: str, ticks: ndarray) -> ndarray:
        """Give the codes of a kind of date, in the shape of the ticks."""
        places, distinct = pd.factorize(ticks.ravel(), sort=True)
        if (dates := dates_at(self.schema.grid, distinct, self.layout.holidays)) is None:
            return np.full(ticks.shape, -1)
        if kind == "weekday":
            codes = dates.weekday
        elif kind == "month":
            codes = np.asarray(dates.stamps.month)
        else:
            codes = dates.codes(kind)[:, 0]
            codes = np.where(codes == NOWHERE, -1, codes + _NO_OFFSET)
        return np.asarray(codes[places].reshape(ticks.shape))

    @cached_property
    def _off_values(self) -> ndarray:
        return per_feature(self.schema.covariates, "off")


class _Findings(NamedTuple):
    """What a block of tracks shows of one kind."""

    kind: Kind
    keys: ndarray  # (n,) track * N_CODES + code, of the conditions that have enough evidence
    surplus: ndarray  # (n,) of that evidence; infinite if zeros are not ordinary in the track
    codes: ndarray  # all that occur
    n_open: ndarray  # for each of those, the tracks that have sold under it


def find_closures(schema: Schema, panel: Panel, layout: Layout, pools: bool) -> dict[Kind, ndarray]:
    """Give the keys of each kind's closures. Unless it ``pools``, no series bears on another."""
    lowest, highest = (panel.reduce(f, panel.values).ravel() for f in (np.fmin, np.fmax))
    blocks = _blocks(panel, np.flatnonzero((lowest == 0) & (highest > 0)))
    by_kind: dict[Kind, list[_Findings]] = {}
    for of_block in map_in_threads(partial(_search, Conditions(schema, layout), panel), blocks):
        for findings in of_block:
            by_kind.setdefault(findings.kind, []).append(findings)

    closures = {}
    for kind, parts in by_kind.items():
        keys, surplus, codes, n_open = map(np.concatenate, list(zip(*parts, strict=True))[1:])
        if not len(keys):
            continue
        # A closure is as likely as the other series make it: shops tend to close together.
        odds_against = 1.0
        if pools:
            own_codes = keys % N_CODES
            n_open_others = np.bincount(codes, n_open)[own_codes]
            odds_against = (n_open_others + 1) / np.bincount(own_codes)[own_codes]
        if (is_closed := surplus > _MARGIN_IF_OFTEN_ZERO + np.log(odds_against)).any():
            closures[kind] = np.sort(keys[is_closed])
    return closures


def _blocks(panel: Panel, tracks: ndarray) -> Iterator[ndarray]:
    """Group tracks that cover about the same times, so that they can share one row of dates."""
    series = tracks // panel.values.shape[1]
    order = np.lexsort((panel.starts[series], panel.stops[series]))
    starts, stops = panel.starts[series[order]].tolist(), panel.stops[series[order]].tolist()
    first, earliest = 0, np.inf
    for place, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        earliest = min(earliest, start)
        if place > first and (place - first + 1) * (stop - earliest) > 2 * STEPS_AT_ONCE:
            yield tracks[order[first:place]]
            first, earliest = place, start
    if len(tracks):
        yield tracks[order[first:]]


def _search(conditions: Conditions, panel: Panel, tracks: ndarray) -> list[_Findings]:
    """Test each kind in turn, on the rows that the kinds before it have left unexplained."""
    series, column = np.divmod(tracks, panel.values.shape[1])
    ticks = np.arange(panel.starts[series].min(), panel.stops[series].max())
    values, covariates = panel.take(series[:, None], ticks[None], column[:, None])
    rows, findings = _Rows(values[..., 0]), []
    for kind in conditions.kinds(ticks):
        if isinstance(kind, int):
            codes = conditions.of_flag(kind, covariates)
        else:
            codes = conditions.of_dates(kind, ticks[None])
        distinct, (n_observed, n_sales, n_left, n_zeros_left) = rows.counts(codes)
        other_sales = (rows.n_sales - n_sales) / np.maximum(rows.n_observed - n_observed, 1)
        is_open = n_sales > _OPEN_SHARE * other_sales * n_observed
        is_shut = ~is_open & (n_left >= 2)
        n_other_zeros, n_others = (
            total - (count * is_shut).sum(axis=0)
            for total, count in zip(rows.totals_left, (n_zeros_left, n_left), strict=True)
        )
        zero_chance = (n_other_zeros + 1) / (n_others + 2)
        needed = np.log(np.maximum((n_observed > 0).sum(axis=0), 1)) + _MARGIN
        # A spell has one row at least, so most conditions can be ruled out by their rows alone.
        places, suspects = np.nonzero(is_shut & (-n_left * np.log(zero_chance) > needed))

        applies = (codes if len(codes) == 1 else codes[suspects]) == distinct[places, None]
        n_spells, is_still_shut = rows.spells(suspects, applies)
        surplus = -n_spells * np.log(zero_chance[suspects]) - needed[suspects]
        is_closed = is_still_shut & (n_spells >= 2) & (surplus > 0)
        closed, surplus = suspects[is_closed], surplus[is_closed]
        is_often_zero = (n_other_zeros > _OFTEN_ZERO * n_others)[closed] | rows.sell_singly(closed)
        rows.explain(closed, applies[is_closed])
        keys = tracks[closed] * N_CODES + distinct[places[is_closed]]
        surplus = np.where(is_often_zero, surplus, np.inf)
        findings.append(_Findings(kind, keys, surplus, distinct, is_open.sum(axis=1)))

    # The zeros that looked ordinary beside one kind may be closures of a later kind, as when a
    # place is shut for some whole months and a part of the next.
    n_zeros_left, n_left = rows.totals_left
    seldom_zero = np.flatnonzero(n_zeros_left <= _OFTEN_ZERO * n_left)
    sure_tracks = tracks[seldom_zero[~rows.sell_singly(seldom_zero)]]
    for of_kind in findings:
        of_kind.surplus[np.isin(of_kind.keys // N_CODES, sure_tracks)] = np.inf
    return findings


class _Rows:
    """The values (R, T) of a block, and which of them no closure has explained yet."""

    def __init__(self, values: ndarray) -> None:
        self.values, is_observed, is_zero = values, ~np.isnan(values), values == 0
        # Time comes first, so that a sparse matrix of dates adds up all four for all tracks.
        self.flags = np.empty((values.shape[1], 4, len(values)), np.float32)
        for place, flags in enumerate([is_observed, is_observed & ~is_zero, is_observed, is_zero]):
            self.flags[:, place] = flags.T
        self.is_left = is_observed
        self.n_observed, n_zeros = is_observed.sum(axis=1), is_zero.sum(axis=1)
        self.n_sales = self.n_observed - n_zeros
        self.totals_left = np.array([n_zeros, self.n_observed])

    def counts(self, codes: ndarray) -> tuple[ndarray, ndarray]:
        """Count the rows under each of the codes (1, T), or of a flag's codes (R, T).

        This gives the n distinct codes, and counts (4, n, R) of the rows that are observed, that
        have a sale, that are left unexplained, and that are left and 0.
        """
        if len(codes) > 1:
            applies = [np.equal(codes.T, code).astype(np.float32) for code in (0, 1)]
            return np.arange(2), np.stack(
                [np.einsum("tkr,tr->kr", self.flags, x) for x in applies], 1
            )
        steps = np.flatnonzero(codes[0] >= 0)
        distinct, places = np.unique(codes[0, steps], return_inverse=True)
        shape = len(distinct), codes.shape[1]
        applies = sparse.csr_array((np.ones(len(steps), np.float32), (places, steps)), shape)
        counts = applies @ self.flags.reshape(len(self.flags), -1)
        return distinct, counts.reshape(len(distinct), 4, len(self.values)).swapaxes(0, 1)

    def spells(self, tracks: ndarray, applies: ndarray) -> tuple[ndarray, ndarray]:
        """Count the separate spells of conditions (n, T), and say if each was 0 the last time."""
        values = self.values[tracks]
        conditions, steps = np.nonzero(applies & ~np.isnan(values))
        # Only a row that was observed, and under another code, parts two spells.
        n_between = (~applies & ~np.isnan(values)).cumsum(axis=1, dtype=np.int32)[conditions, steps]
        is_first = np.diff(conditions, prepend=-1) != 0
        begins = is_first | (np.diff(n_between, prepend=-1) != 0)
        begins &= self.is_left[tracks[conditions], steps]
        is_last = np.roll(is_first, -1)
        is_still_shut = values[conditions[is_last], steps[is_last]] == 0
        return np.bincount(conditions[begins], minlength=len(tracks)), is_still_shut

    def sell_singly(self, tracks: ndarray) -> ndarray:
        """Flag the small counts that have been as low as one unit, so that 0 is no surprise."""
        distinct, places = np.unique(tracks, return_inverse=True)
        values = self.values[distinct]
        least = values.min(axis=1, where=values > 0, initial=np.inf)
        return np.asarray(least < 1.5 * count_units(values))[places]

    def explain(self, tracks: ndarray, applies: ndarray) -> None:
        """Set aside the rows of closures (n, T)."""
        conditions, steps = np.nonzero(applies)
        tracks = tracks[conditions]
        np.subtract.at(self.totals_left[0], tracks, self.flags[steps, 3, tracks].astype(int))
        np.subtract.at(self.totals_left[1], tracks, self.is_left[tracks, steps].astype(int))
        self.is_left[tracks, steps] = False
        self.flags[steps, 2:, tracks] = 0
