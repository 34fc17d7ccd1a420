"""Find the effects that are plain in one noisy track, though the panel as a whole lacks them.

The panel's terms are chosen on a sample. Every track's errors are then searched for the terms that
were left out, by a score test, and for recurring dates. Both tests are strict enough that few
tracks among thousands pass by chance.

Shapes: R tracks, T steps, F columns of a design, and E events.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.special import bdtrc

from skdelta.effects.dates import NOWHERE, Dates
from skdelta.effects.poisson import PoissonRegression
from skdelta.effects.terms import DATES, HOLIDAYS, YEARLY, Term
from skdelta.effects.tracks import Tracks

_CLEAR = 28.0  # a squared z-score that hardly any track among thousands reaches by chance
_CLEAR_IN_HALF = 9.0  # likewise, in both the odd and the even years, for a yearly term
# An error counts for so many deviations at most, so an event must have stood out three times.
_LARGEST_ERROR = 3.5
_CHANCE_OF_EVENT = 1e-4  # that any event of a kind ranks as high by chance
_MOST_TRIALS = 12  # events that are put to the rank test, in one track


class OwnTerm(NamedTuple):
    track: int  # its row in the block
    term: Term
    evidence: float  # a squared z-score


def own_terms(
    regression: PoissonRegression, tracks: Tracks, unused: Sequence[Term], steps_in_year: int
) -> Iterator[OwnTerm]:
    """Yield those of the ``unused`` terms that would explain much of some track's errors."""
    if not unused:
        return
    dispersion = regression.dispersion()[:, None]
    is_odd_year = np.arange(tracks.ticks.shape[1])[::-1] // max(steps_in_year, 1) % 2 == 1
    # These are (4, R, T): the scores in the odd and in the even years, and their information.
    by_half = np.stack(
        [
            x * half
            for x in (regression.scores, regression.information)
            for half in (is_odd_year, ~is_odd_year)
        ]
    )
    totals = by_half.sum(axis=2, keepdims=True)
    for term in unused:
        columns = term.columns(tracks)
        sums, squares = _products(by_half, columns), _products(by_half[2:], columns**2)
        # The level has taken up a column's mean, so only its differences from that count.
        mean = sums[2:].sum(axis=0) / (totals[2:].sum(axis=0) + 1e-30)
        score = sums[:2] - mean * totals[:2]
        information = squares - 2 * mean * sums[2:] + mean**2 * totals[2:]
        # The share of the squares keeps a constant column from passing on rounding errors.
        information = dispersion * (information + 1e-3 * squares) + 1e-12
        n_columns = columns.shape[1]
        evidence = (score.sum(axis=0) ** 2 / information.sum(axis=0)).sum(axis=1)
        is_clear = evidence > _CLEAR + 2 * n_columns
        if term.candidate == YEARLY:
            odd, even = score / np.sqrt(information)
            stronger = np.maximum((odd**2).sum(axis=1), (even**2).sum(axis=1))
            is_clear &= (odd * even).sum(axis=1) > np.sqrt(_CLEAR_IN_HALF * stronger)
        for track in np.flatnonzero(is_clear):
            yield OwnTerm(int(track), term, float(evidence[track]))


def _products(rows: ndarray, columns: ndarray) -> ndarray:
    """Multiply rows (n, R, T) by columns (R, F, T) or (1, F, T), and sum over time."""
    if len(columns) == 1:
        return np.asarray(rows @ columns[0].T)
    return np.asarray(rows.swapaxes(0, 1) @ columns.mT).swapaxes(0, 1)


class _Events(NamedTuple):
    terms: list[Term]
    falls_on: sparse.csr_array  # (E, days)
    n_alike: ndarray  # (E,) how many events are of each one's kind
    day_of_stamp: ndarray


def own_events(regression: PoissonRegression, tracks: Tracks) -> Iterator[OwnTerm]:
    """Yield the dates, such as a pay day, on which some track has stood out each time."""
    if tracks.dates is None or not tracks.dates.kinds:
        return
    events = _all_events(tracks.dates)
    errors, is_observed = _daily_errors(regression, tracks, events.day_of_stamp)
    clipped = errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    clipped -= is_observed * clipped.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    is_same_days = (is_observed == is_observed[:, :1]).all()
    counts = events.falls_on @ is_observed[:, : 1 if is_same_days else None].astype(np.float32)
    evidence = (events.falls_on @ clipped) ** 2 / np.maximum(counts, 1)
    for track in np.flatnonzero(evidence.max(axis=0) > _CLEAR):
        is_left = is_observed[:, track].copy()
        for event in np.argsort(-evidence[:, track], kind="stable")[:_MOST_TRIALS]:
            days = events.falls_on.indices[slice(*events.falls_on.indptr[event : event + 2])]
            days = days[is_left[days]]  # a day is explained by one event only
            total = clipped[days, track].sum()
            if total**2 <= _CLEAR * len(days):
                continue
            signed = np.sign(total) * errors[:, track]
            if (
                _chance_of_ranks(signed[days], signed[is_left]) * events.n_alike[event]
                < _CHANCE_OF_EVENT
            ):
                is_left[days] = False
                yield OwnTerm(int(track), events.terms[event], float(evidence[event, track]))


def _chance_of_ranks(chosen: ndarray, errors: ndarray) -> float:
    """Give the chance that so many of some errors rank as high among all, whatever their law.

    It is the least binomial tail for any number of them over half, so one bulk order is not enough.
    """
    shares = 1 - np.sort(errors).searchsorted(np.sort(chosen)[::-1]) / len(errors)
    tails = bdtrc(np.arange(len(chosen)), len(chosen), shares)
    return float(tails[len(chosen) // 2 :].min())


def _daily_errors(
    regression: PoissonRegression, tracks: Tracks, day_of_stamp: ndarray
) -> tuple[ndarray, ndarray]:
    """Give each day's Pearson residual (days, R), of unit variance, and whether it has one."""
    n_tracks, n_days = len(regression.scores), int(day_of_stamp.max()) + 1
    scores, information = regression.scores, regression.information
    if not n_days == len(day_of_stamp) == scores.shape[1]:  # else each step is one of the days
        days = day_of_stamp[tracks.distinct_ticks.searchsorted(tracks.ticks)]
        cells = (np.arange(n_tracks)[:, None] * n_days + days).ravel()
        scores, information = (
            np.bincount(cells, x.ravel(), n_tracks * n_days).reshape(n_tracks, n_days)
            for x in (scores, information)
        )
    is_observed = information > 0
    errors = scores / np.sqrt(information + 1e-12) * is_observed
    variance = (errors**2).sum(axis=1) / np.maximum(is_observed.sum(axis=1), 1)
    errors = errors / np.sqrt(variance[:, None] + 1e-12)
    return errors.T.astype(np.float32, order="C"), is_observed.T


@lru_cache(maxsize=2)
def _all_events(dates: Dates) -> _Events:
    _, first_stamps, day_of_stamp = np.unique(dates.day, return_index=True, return_inverse=True)
    terms, matrices, n_alike = [], [], []
    for kind in dates.kinds:
        codes = dates.codes(kind)[first_stamps]
        days = np.nonzero(codes != NOWHERE)[0]
        distinct, event = np.unique(codes[codes != NOWHERE], return_inverse=True)
        shape = len(distinct), len(first_stamps)
        matrices.append(sparse.csr_array((np.ones(len(days), np.float32), (event, days)), shape))
        is_holiday = kind.startswith("holiday") or kind == "Black Friday"
        candidate = HOLIDAYS if is_holiday else DATES
        terms += [Term("event", (kind, code), candidate) for code in distinct.tolist()]
        n_alike += [len(distinct)] * len(distinct)
    return _Events(terms, sparse.vstack(matrices, format="csr"), np.array(n_alike), day_of_stamp)
