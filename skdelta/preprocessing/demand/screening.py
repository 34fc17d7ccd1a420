"""Search the errors of a Poisson regression for terms that it lacks, by score tests.

A score test (or Lagrange multiplier test) needs no new fit. The evidence for a column is the
squared z-score ``sum(scores * column)**2 / sum(information * column**2)``, over the dispersion.

``shared_terms`` tests the sample as a whole, for what comes before a promotion, a closure or a
holiday. ``individual_terms`` tests each series on its own, for those terms and for the ones that
the sample left out. It is strict enough that few series among thousands pass by chance.

Terms come in families, such as the leads of one flag, of which only the best is taken at a time.

Shapes: R series, T steps, and F columns of a family of terms.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.effects.dates import Dates
from skdelta.preprocessing.effects.series import SeriesBlock
from skdelta.preprocessing.effects.terms import YEARLY, Term

Families = Sequence[tuple[Term, ...]]

# Hardly any series among thousands reaches this squared z-score by chance.
CLEAR_EVIDENCE = 28.0
# The sample as a whole is tested only once, so it needs less.
_CLEAR_EVIDENCE_IN_PANEL = 16.0
# A term that must recur needs this share of its z-score in both the odd and the even years.
_WEAKER_HALF = 0.4
# One block after another has the same dates, so the columns that depend on dates alone are kept.
_SHARED_COLUMNS: WeakKeyDictionary[Dates, dict] = WeakKeyDictionary()


class IndividualTerm(NamedTuple):
    """A term that one series shows and its regression lacks."""

    series: int
    term: Term
    evidence: float  # This is a squared z-score.


def shared_terms(
    regression: PoissonRegression, block: SeriesBlock, families: Families, steps_in_year: int
) -> list[Term]:
    """List each family's best term, if it would clearly explain the series' pooled errors.

    Each of the terms must have one column.
    """
    dispersion = regression.dispersion()[:, None]
    scores = regression.scores / dispersion
    information = regression.information / dispersion
    total_information = information.sum(axis=1, keepdims=True) + 1e-30
    time_of_step = block.distinct_ticks.searchsorted(block.ticks).ravel()
    years_ago = (block.distinct_ticks[-1] - block.distinct_ticks) // max(steps_in_year, 1)

    def evidence_for(term: Term) -> float:
        column = term.columns(block)[:, 0]
        column = column - (column * information).sum(axis=1, keepdims=True) / total_information
        score_by_time = np.bincount(time_of_step, (scores * column).ravel())
        score = score_by_time.sum()
        if _must_recur(term):
            share_by_half = np.bincount(years_ago % 2, score_by_time, 2) / (score + 1e-30)
            if share_by_half.min() <= _WEAKER_HALF / 2:
                return 0.0
        # Series may move together, so the variance is also measured on their sum at each time.
        variance = max((information * column**2).sum(), score_by_time @ score_by_time) + 1e-12
        return float(score**2 / variance)

    best_terms = []
    for family in families:
        evidence = np.array([evidence_for(term) for term in family])
        if evidence.max() > _CLEAR_EVIDENCE_IN_PANEL:
            best_terms.append(family[int(evidence.argmax())])
    return best_terms


def individual_terms(
    regression: PoissonRegression, block: SeriesBlock, families: Families, steps_in_year: int
) -> Iterator[IndividualTerm]:
    """Yield each family's best term for any series whose errors it would clearly explain."""
    dispersion = regression.dispersion()[:, None]
    is_odd_year = np.arange(block.ticks.shape[1])[::-1] // max(steps_in_year, 1) % 2 == 1
    in_half = np.stack([is_odd_year, ~is_odd_year])[:, None]
    weights = np.concatenate([regression.scores * in_half, regression.information * in_half])
    totals = weights.sum(axis=2, keepdims=True)

    for family in families:
        columns, sizes = _family_columns(family, block)
        score, information = _scores_by_half(weights, totals, columns)
        information = dispersion * information + 1e-12
        by_column = score.sum(axis=0) ** 2 / information.sum(axis=0)
        z_odd, z_even = score / np.sqrt(information)
        # Each of these is summed over the columns of each term, and is (R, terms).
        evidence, odd_evidence, even_evidence, agreement = np.add.reduceat(
            [by_column, z_odd**2, z_even**2, z_odd * z_even], sizes.cumsum() - sizes, axis=2
        )
        stronger_evidence = np.maximum(odd_evidence, even_evidence)
        recurs = agreement > _WEAKER_HALF * np.sqrt(evidence * stronger_evidence)
        must_recur = np.array([_must_recur(term) for term in family])
        is_clear = (evidence > CLEAR_EVIDENCE + 2 * sizes) & (recurs | ~must_recur)
        for row in np.flatnonzero(is_clear.any(axis=1)):
            best = int((evidence[row] * is_clear[row]).argmax())
            yield IndividualTerm(int(row), family[best], float(evidence[row, best]))


def _scores_by_half(weights: ndarray, totals: ndarray, columns: ndarray) -> tuple[ndarray, ndarray]:
    """Return the score and the information (2, R, F) of columns, in the odd and the even years.

    ``weights`` (4, R, T) holds the steps' scores in the odd and in the even years, and then their
    information likewise. ``totals`` (4, R, 1) holds its sums over time.
    """
    sums = _products(weights, columns)
    score_sums, information_sums = sums[:2], sums[2:]
    total_score, total_information = totals[:2], totals[2:]
    squares = _products(weights[2:], columns**2)
    # The level has taken up a column's mean, so only its differences from that mean count.
    mean = information_sums.sum(axis=0) / (total_information.sum(axis=0) + 1e-30)
    score = score_sums - mean * total_score
    information = squares - 2 * mean * information_sums + mean**2 * total_information
    # The added share of the squares keeps a constant column from passing on rounding errors.
    return score, information + 1e-3 * squares


def _must_recur(term: Term) -> bool:
    """Tell whether a term acts once a year, so that one unusual year could be mistaken for it."""
    return term.candidate == YEARLY or term.kind in ("around holiday", "days off")


def _family_columns(family: tuple[Term, ...], block: SeriesBlock) -> tuple[ndarray, ndarray]:
    """Return a family's columns, and how many of them each term has.

    The columns are (R, F, T), or (1, F, T) if they are the same for all series.
    """
    is_shared = block.have_same_ticks and not any(term.features for term in family)
    cache = _SHARED_COLUMNS.setdefault(block.dates, {}) if block.dates and is_shared else {}
    if family not in cache:
        parts = [term.columns(block) for term in family]
        cache[family] = np.hstack(parts), np.array([part.shape[1] for part in parts])
    return cache[family]


def _products(weights: ndarray, columns: ndarray) -> ndarray:
    """Sum weights (n, R, T) times columns (R, F, T) or (1, F, T) over time, giving (n, R, F)."""
    if len(columns) == 1:
        return np.asarray(weights @ columns[0].T)
    return np.asarray(weights.swapaxes(0, 1) @ columns.mT).swapaxes(0, 1)
