"""Search the errors of a Poisson regression for effects that its terms lack.

The panel's terms are chosen on a sample, whose errors are searched as a whole for what comes before
a promotion, a closure or a holiday. Then every track's errors are searched on their own, for those
terms and the ones that were left out, and for recurring dates. These tests are strict enough that
few tracks among thousands pass by chance. Terms are put to a score test, and dates to a rank test.

Terms come in families, such as the leads of one flag, of which only the best is taken at a time.

Shapes: R tracks, T steps, F columns of a design, and E events.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.special import bdtrc

from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.effects.dates import Dates
from skdelta.preprocessing.effects.events import list_events
from skdelta.preprocessing.effects.series import Tracks
from skdelta.preprocessing.effects.terms import DATES, HOLIDAYS, YEARLY, Term

_CLEAR = 28.0  # a squared z-score that hardly any track among thousands reaches by chance
_CLEAR_IN_PANEL = 16.0  # the same for the sample as a whole, which is tested once
_WEAKER_HALF = 0.4  # of the z-score, that a term must have in both the odd and the even years
# An error counts for so many deviations at most, so an event must have stood out three times.
_LARGEST_ERROR = 3.5
_CHANCE_OF_EVENT = 1e-4  # that any event of a kind ranks as high by chance
_MOST_TRIALS = 12  # events that are put to the rank test, in one track
# One block of tracks after another has the same dates.
_SHARED_COLUMNS: WeakKeyDictionary[Dates, dict] = WeakKeyDictionary()
Families = Sequence[tuple[Term, ...]]


class OwnTerm(NamedTuple):
    track: int  # its row in the block
    term: Term
    evidence: float  # a squared z-score


def shared_terms(
    regression: PoissonRegression, tracks: Tracks, families: Families, steps_in_year: int
) -> list[Term]:
    """List each family's best term, if the tracks agree that it would explain their errors."""
    dispersion, picked = regression.dispersion()[:, None], []
    scores, information = regression.scores / dispersion, regression.information / dispersion
    stamps = tracks.distinct_ticks.searchsorted(tracks.ticks).ravel()
    years = (tracks.distinct_ticks[-1] - tracks.distinct_ticks) // max(steps_in_year, 1)
    for family in families:
        evidence = np.zeros(len(family))
        for number, term in enumerate(family):
            column = term.columns(tracks)[:, 0]
            total = information.sum(axis=1, keepdims=True) + 1e-30
            column = column - (column * information).sum(axis=1, keepdims=True) / total
            # Tracks may move together, so the variance is also measured on their sum at each time.
            by_time = np.bincount(stamps, (scores * column).ravel())
            variance = max((information * column**2).sum(), by_time @ by_time) + 1e-12
            evidence[number] = by_time.sum() ** 2 / variance
            if _must_recur(term):
                by_half = np.bincount(years % 2, by_time, 2) / (by_time.sum() + 1e-30)
                evidence[number] *= by_half.min() > _WEAKER_HALF / 2
        if evidence.max() > _CLEAR_IN_PANEL:
            picked.append(family[int(evidence.argmax())])
    return picked


def own_terms(
    regression: PoissonRegression, tracks: Tracks, families: Families, steps_in_year: int
) -> Iterator[OwnTerm]:
    """Yield each family's best term for any track in which it would explain much of the errors."""
    dispersion = regression.dispersion()[:, None]
    is_odd_year = np.arange(tracks.ticks.shape[1])[::-1] // max(steps_in_year, 1) % 2 == 1
    # These are (4, R, T): the scores in the odd and in the even years, and their information.
    by_half = np.stack([regression.scores, regression.information])[:, None]
    by_half = (by_half * np.stack([is_odd_year, ~is_odd_year])[:, None]).reshape(
        4, *tracks.ticks.shape
    )
    totals = by_half.sum(axis=2, keepdims=True)
    for family in families:
        columns, sizes = _columns(family, tracks)
        sums, squares = _products(by_half, columns), _products(by_half[2:], columns**2)
        # The level has taken up a column's mean, so only its differences from that count.
        mean = sums[2:].sum(axis=0) / (totals[2:].sum(axis=0) + 1e-30)
        score = sums[:2] - mean * totals[:2]
        information = squares - 2 * mean * sums[2:] + mean**2 * totals[2:]
        # The share of the squares keeps a constant column from passing on rounding errors.
        information = dispersion * (information + 1e-3 * squares) + 1e-12
        whole, (odd, even) = (
            score.sum(axis=0) ** 2 / information.sum(axis=0),
            score / np.sqrt(information),
        )
        evidence, of_odd, of_even, agreement = np.add.reduceat(
            [whole, odd**2, even**2, odd * even], sizes.cumsum() - sizes, axis=2
        )
        recurs = agreement > _WEAKER_HALF * np.sqrt(evidence * np.maximum(of_odd, of_even))
        is_clear = (evidence > _CLEAR + 2 * sizes) & (recurs | [not _must_recur(x) for x in family])
        for track in np.flatnonzero(is_clear.any(axis=1)):
            best = int((evidence[track] * is_clear[track]).argmax())
            yield OwnTerm(int(track), family[best], float(evidence[track, best]))


def _must_recur(term: Term) -> bool:
    """What happened in one year only must not be forecast again."""
    return term.candidate == YEARLY or term.kind in ("around holiday", "days off")


def _columns(family: tuple[Term, ...], tracks: Tracks) -> tuple[ndarray, ndarray]:
    """Give the columns (R, F, T), or (1, F, T) if all tracks share them, and the terms' sizes."""
    is_shared = tracks.have_same_ticks and not any(term.features for term in family)
    known = _SHARED_COLUMNS.setdefault(tracks.dates, {}) if tracks.dates and is_shared else {}
    if family not in known:
        parts = [term.columns(tracks) for term in family]
        known[family] = np.hstack(parts), np.array([part.shape[1] for part in parts])
    return known[family]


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
    events, falls_on, n_alike = list_events(dates, first_stamps)
    terms = []
    for kind, code in events:
        is_holiday = kind.startswith("holiday") or kind == "Black Friday"
        terms.append(Term("event", (kind, code), HOLIDAYS if is_holiday else DATES))
    return _Events(terms, falls_on.astype(np.float32), n_alike, day_of_stamp)
