"""Find the conditions under which a series is 0 more consistently than chance would explain.

A condition is a kind and a code, such as "weekday" and 6 for Sunday. A kind is the name of a kind
of date, or the number of a flag among the covariates, whose codes are 0 and 1 (see ``conditions``).
A sale is any observed value but 0.

Only the (series, column) pairs whose lowest value is 0 and that have a sale are searched. In each
of them, each condition is put to a significance test:

1. The pair must have next to no sales under the condition, and have been 0 the last time.
2. Its evidence is ``-n_spells * log(zero_chance)``. A spell is one unbroken run of the condition,
   and two are needed. ``zero_chance`` is the pair's share of zeros, with Laplace smoothing, in the
   unexplained rows outside all the conditions of this kind that look closed.
3. The evidence must exceed the log of the number of conditions tested (a Bonferroni correction),
   by a margin.
4. Thousands of slow sellers are each tested on hundreds of dates. So where zeros are ordinary, the
   evidence must also outweigh the prior odds against a closure, ``(n_open + 1) / n_closed``. Those
   count the searched pairs that sold under the condition, and the ones that passed step 3 for it.

The kinds are tested in turn, each on the rows that the earlier kinds have left unexplained. A
condition explains its rows once it passes step 3, even if step 4 then rejects it.

Shapes: R pairs, T steps, K distinct codes of one kind, and n conditions of single pairs.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.amounts import count_units
from skdelta.preprocessing.blocks import STEPS_AT_ONCE
from skdelta.preprocessing.conditions import N_CODES, Conditions, Kind
from skdelta.runtime import map_in_threads

# The evidence must exceed by these log odds what the best of so many conditions gets by chance.
_MARGIN = 4.0
# A pair in which zeros are ordinary needs this much more, before the other pairs are considered.
_MARGIN_IF_OFTEN_ZERO = 2.5
# Zeros are ordinary in a pair if they are more than this share of its other rows.
_OFTEN_ZERO = 0.02
# A closure may have this share of the usual rate of sales, as from a clerk's slip.
_OPEN_SHARE = 0.02


class _Findings(NamedTuple):
    """What a block of pairs shows for one kind of condition."""

    keys: ndarray  # (n,) The conditions with enough evidence, as ``pair * N_CODES + code``.
    surplus: ndarray  # (n,) Their evidence beyond what is needed; infinite if zeros are rare.
    codes: ndarray  # (K,) All the codes that occur.
    n_open: ndarray  # (K,) The number of pairs that have sold under each of those.


class _Codes(NamedTuple):
    """The codes of one kind in a block."""

    by_step: ndarray  # (1, T) for a kind of date, and (R, T) for a flag. -1 is no code.
    distinct: ndarray  # (K,)
    steps_of_code: sparse.csr_array | None  # (K, T) It is 1 where a date's code holds.


class _Counts(NamedTuple):
    """Numbers of rows under each code and in each pair. Each field is (K, R)."""

    observed: ndarray
    sales: ndarray
    unexplained: ndarray
    unexplained_zeros: ndarray


def find_closures(schema: Schema, panel: Panel, layout: Layout, pools: bool) -> dict[Kind, ndarray]:
    """Return the sorted keys of the closures of each kind that has any.

    A key is ``pair * N_CODES + code``, where a pair's number is ``series * n_columns + column``. If
    ``pools`` is false, the prior odds are even, so that no series influences another's result.
    """
    lowest = panel.reduce(np.fmin, panel.values).ravel()
    highest = panel.reduce(np.fmax, panel.values).ravel()
    blocks = _blocks(panel, np.flatnonzero((lowest == 0) & (highest > 0)))
    conditions = Conditions(schema, layout)
    # One block after another has the same dates, so the latest blocks' codes are cached.
    date_codes = lru_cache(maxsize=128)(partial(_date_codes, conditions))
    results = map_in_threads(partial(_search_block, conditions, date_codes, panel), blocks)

    closures = {}
    for kind in dict.fromkeys(kind for result in results for kind in result):
        parts = [result[kind] for result in results if kind in result]
        findings = _Findings(*map(np.concatenate, zip(*parts, strict=True)))
        if not len(findings.keys):
            continue
        odds_against = _prior_odds_against(findings) if pools else 1.0
        is_closed = findings.surplus > _MARGIN_IF_OFTEN_ZERO + np.log(odds_against)
        if is_closed.any():
            closures[kind] = np.sort(findings.keys[is_closed])
    return closures


def _prior_odds_against(findings: _Findings) -> ndarray:
    """Return the odds (n,) against each closure, from the panel: shops tend to close together."""
    codes = findings.keys % N_CODES
    n_open = np.bincount(findings.codes, findings.n_open)[codes]
    n_closed = np.bincount(codes)[codes]
    return np.asarray((n_open + 1) / n_closed)


def _blocks(panel: Panel, pairs: ndarray) -> Iterator[ndarray]:
    """Group pairs that cover about the same times, so that a block can share one row of dates."""
    series = pairs // panel.values.shape[1]
    order = np.lexsort((panel.starts[series], panel.stops[series]))
    starts = panel.starts[series[order]].tolist()
    stops = panel.stops[series[order]].tolist()
    first = 0
    earliest = np.inf
    for position, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        earliest = min(earliest, start)
        n_values = (position - first + 1) * (stop - earliest)
        if position > first and n_values > 2 * STEPS_AT_ONCE:
            yield pairs[order[first:position]]
            first = position
            earliest = start
    if len(pairs):
        yield pairs[order[first:]]


def _date_codes(conditions: Conditions, kind: str, start: int, stop: int) -> _Codes:
    """Return the codes of a kind of date, at the ticks from ``start`` up to ``stop``."""
    by_step = conditions.date_codes(kind, np.arange(start, stop)[None])
    steps = np.flatnonzero(by_step[0] >= 0)
    distinct, code_numbers = np.unique(by_step[0, steps], return_inverse=True)
    ones = np.ones(len(steps), np.float32)
    shape = len(distinct), by_step.shape[1]
    return _Codes(by_step, distinct, sparse.csr_array((ones, (code_numbers, steps)), shape))


def _search_block(
    conditions: Conditions, date_codes: Callable[..., _Codes], panel: Panel, pairs: ndarray
) -> dict[Kind, _Findings]:
    """Test each kind of condition in turn, in some pairs (R,)."""
    series, column = np.divmod(pairs, panel.values.shape[1])
    start = int(panel.starts[series].min())
    stop = int(panel.stops[series].max())
    ticks = np.arange(start, stop)
    values, covariates = panel.take(series[:, None], ticks[None], column[:, None])
    tally = _Tally(values[..., 0])
    by_kind = {}
    for kind in conditions.kinds(ticks):
        if isinstance(kind, int):
            codes = _Codes(conditions.flag_codes(kind, covariates), np.arange(2), None)
        else:
            codes = date_codes(kind, start, stop)
        by_kind[kind] = _test_kind(tally, codes, pairs)

    # The zeros that looked ordinary beside one kind may be closures of a later kind, as when a
    # place is shut for some whole months and a part of the next.
    seldom_zero = np.flatnonzero(tally.n_unexplained_zeros <= _OFTEN_ZERO * tally.n_unexplained)
    certain_pairs = pairs[seldom_zero[~tally.sells_singly(seldom_zero)]]
    for findings in by_kind.values():
        findings.surplus[np.isin(findings.keys // N_CODES, certain_pairs)] = np.inf
    return by_kind


def _test_kind(tally: "_Tally", codes: _Codes, pairs: ndarray) -> _Findings:
    """Test the codes of one kind, and mark the rows that its closures explain."""
    counts = tally.counts(codes)
    n_observed_elsewhere = np.maximum(tally.n_observed - counts.observed, 1)
    sale_rate_elsewhere = (tally.n_sales - counts.sales) / n_observed_elsewhere
    is_open = counts.sales > _OPEN_SHARE * sale_rate_elsewhere * counts.observed
    looks_closed = ~is_open & (counts.unexplained >= 2)

    n_other_zeros = tally.n_unexplained_zeros - (counts.unexplained_zeros * looks_closed).sum(0)
    n_other_rows = tally.n_unexplained - (counts.unexplained * looks_closed).sum(0)
    log_zero_chance = np.log((n_other_zeros + 1) / (n_other_rows + 2))
    n_tests = np.maximum((counts.observed > 0).sum(axis=0), 1)
    needed = np.log(n_tests) + _MARGIN

    # A spell has one row at least, so most conditions can be ruled out without counting spells.
    could_pass = looks_closed & (-counts.unexplained * log_zero_chance > needed)
    code_numbers, suspects = np.nonzero(could_pass)
    n_open = is_open.sum(axis=1)
    if not len(suspects):
        return _Findings(np.zeros(0, np.int64), np.zeros(0), codes.distinct, n_open)
    suspect_codes = codes.distinct[code_numbers]
    by_step = codes.by_step if len(codes.by_step) == 1 else codes.by_step[suspects]
    applies = by_step == suspect_codes[:, None]
    n_spells, was_zero_last_time = tally.spells(suspects, applies)
    surplus = -n_spells * log_zero_chance[suspects] - needed[suspects]
    is_closed = was_zero_last_time & (n_spells >= 2) & (surplus > 0)

    closed = suspects[is_closed]
    is_often_zero = n_other_zeros > _OFTEN_ZERO * n_other_rows
    has_ordinary_zeros = is_often_zero[closed] | tally.sells_singly(closed)
    tally.explain(closed, applies[is_closed])
    return _Findings(
        keys=pairs[closed] * N_CODES + suspect_codes[is_closed],
        surplus=np.where(has_ordinary_zeros, surplus[is_closed], np.inf),
        codes=codes.distinct,
        n_open=n_open,
    )


class _Tally:
    """The values (R, T) of a block, and a record of the rows that no closure has explained yet.

    Its methods take ``members``, which are positions in the block and may be repeated.
    """

    def __init__(self, values: ndarray) -> None:
        is_observed = ~np.isnan(values)
        is_zero = values == 0
        self.values = values
        self.is_unexplained = is_observed
        self.n_observed = is_observed.sum(axis=1)
        self.n_unexplained = self.n_observed.copy()
        self.n_unexplained_zeros = is_zero.sum(axis=1)
        self.n_sales = self.n_observed - self.n_unexplained_zeros
        # These are (T, 4, R), with a flag for each field of ``_Counts``. Time comes first, so that
        # one product with a sparse matrix of dates adds up all four for all pairs.
        self.flags = np.empty((values.shape[1], 4, len(values)), np.float32)
        for field, flags in enumerate([is_observed, is_observed & ~is_zero, is_observed, is_zero]):
            self.flags[:, field] = flags.T

    def counts(self, codes: _Codes) -> _Counts:
        """Count each pair's rows under each of the codes."""
        if codes.steps_of_code is None:
            states = [np.equal(codes.by_step.T, x).astype(np.float32) for x in codes.distinct]
            by_state = [np.einsum("tkr,tr->kr", self.flags, state) for state in states]
            return _Counts(*np.stack(by_state, axis=1))
        n_steps, n_fields, n_pairs = self.flags.shape
        counts = codes.steps_of_code @ self.flags.reshape(n_steps, -1)
        return _Counts(*counts.reshape(len(codes.distinct), n_fields, n_pairs).swapaxes(0, 1))

    def spells(self, members: ndarray, applies: ndarray) -> tuple[ndarray, ndarray]:
        """Count the unexplained spells (n,) of conditions that apply at the flagged steps (n, T).

        Also flag the conditions (n,) whose latest value was 0.
        """
        values = self.values[members]
        is_observed = ~np.isnan(values)
        conditions, steps = np.nonzero(applies & is_observed)
        # Only a row that was observed, and under another code, separates two spells.
        n_other_rows = (~applies & is_observed).cumsum(axis=1, dtype=np.int32)[conditions, steps]
        is_first = np.diff(conditions, prepend=-1) != 0
        begins_spell = is_first | (np.diff(n_other_rows, prepend=-1) != 0)
        begins_spell &= self.is_unexplained[members[conditions], steps]
        is_last = np.roll(is_first, -1)
        was_zero_last_time = values[conditions[is_last], steps[is_last]] == 0
        return np.bincount(conditions[begins_spell], minlength=len(members)), was_zero_last_time

    def sells_singly(self, members: ndarray) -> ndarray:
        """Flag the members (n,) that are small counts and have sold as little as one item or pack.

        A 0 is no surprise in those. Other members have a unit of 0, so they are never flagged.
        """
        if not len(members):
            return np.zeros(0, bool)
        distinct, positions = np.unique(members, return_inverse=True)
        values = self.values[distinct]
        least_sale = values.min(axis=1, where=values > 0, initial=np.inf)
        return np.asarray(least_sale < 1.5 * count_units(values))[positions]

    def explain(self, members: ndarray, applies: ndarray) -> None:
        """Mark as explained the rows of closures that apply at the flagged steps (n, T)."""
        conditions, steps = np.nonzero(applies)
        members = members[conditions]
        was_unexplained, was_unexplained_zero = self.flags[steps, 2:, members].astype(int).T
        np.subtract.at(self.n_unexplained, members, was_unexplained)
        np.subtract.at(self.n_unexplained_zeros, members, was_unexplained_zero)
        self.is_unexplained[members, steps] = False
        self.flags[steps, 2:, members] = 0
