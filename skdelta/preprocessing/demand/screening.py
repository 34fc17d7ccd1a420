"""Search the errors of a Poisson regression for terms that it lacks, by score tests.

A score test (or Lagrange multiplier test) needs no new fit. The evidence for a column is the
squared z-score ``sum(scores * column)**2 / sum(information * column**2)``, over the dispersion.
The column is first centred, since the level takes up its mean.

The *sample* is the few series of a panel from which the terms and the prior of all are chosen.
``shared_terms`` tests it as a whole, for what comes before a promotion or a closure, or around a
moving holiday. ``individual_terms`` tests each series on its own, for those terms and for the ones
that the sample left out. It is strict enough that few series among thousands pass by chance.

A *family* here is a set of rival terms, such as those that read one covariate different numbers of
steps ahead. Only the best of a family is taken at a time.

One unusual year could pass for a yearly effect. So a term that acts once a year must also *recur*:
it must show in both halves of the data, the odd and the even years, counted back from the end.

Shapes: R series, T steps, and F columns of some terms.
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
# A term recurs in one series if the weaker half's z-score is over this share of the whole z-score.
# It recurs in the sample if each half's score is over this share of half the whole score.
_WEAKER_HALF = 0.4
# Blocks with the same ticks share one ``Dates``, so the columns that depend on dates alone are kept
# under it, for each tuple of terms.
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

    # The families whose columns all series share are tested together, in one matrix product.
    shared = [family for family in families if _is_shared(family, block)]
    groups = [[family] for family in families if not _is_shared(family, block)]
    for group in filter(None, [shared, *groups]):
        terms = tuple(term for family in group for term in family)
        family_ends = np.cumsum([len(family) for family in group])
        evidence = _clear_evidence(terms, block, weights, dispersion)
        for row in np.flatnonzero(evidence.any(axis=1)):
            by_family = np.split(evidence[row], family_ends[:-1])
            for family, of_family in zip(group, by_family, strict=True):
                if of_family.any():
                    best = int(of_family.argmax())
                    yield IndividualTerm(int(row), family[best], float(of_family[best]))


def _clear_evidence(
    terms: tuple[Term, ...], block: SeriesBlock, weights: ndarray, dispersion: ndarray
) -> ndarray:
    """Return the squared z-score (R, terms) of each term that passes the test, and 0 elsewhere.

    A term's is the sum of its columns', as if they were uncorrelated. ``weights`` (4, R, T) is as
    in ``_scores_by_half``, and ``dispersion`` is (R, 1).
    """
    columns, sizes = _columns(terms, block)
    score, information = _scores_by_half(weights, columns)
    information = dispersion * information + 1e-12
    by_column = score.sum(axis=0) ** 2 / information.sum(axis=0)
    z_odd, z_even = score / np.sqrt(information)
    # Each of these is summed over the columns of each term, and is (R, terms).
    evidence, odd_evidence, even_evidence, agreement = np.add.reduceat(
        [by_column, z_odd**2, z_even**2, z_odd * z_even], sizes.cumsum() - sizes, axis=2
    )
    stronger_evidence = np.maximum(odd_evidence, even_evidence)
    # For one column, this asks that the halves agree in sign, and that the weaker one's z-score is
    # over ``_WEAKER_HALF`` of the whole. The dot product extends that to several columns.
    recurs = agreement > _WEAKER_HALF * np.sqrt(evidence * stronger_evidence)
    must_recur = np.array([_must_recur(term) for term in terms])
    # By chance, each column adds about 1 to the evidence. Twice that is allowed for.
    is_clear = (evidence > CLEAR_EVIDENCE + 2 * sizes) & (recurs | ~must_recur)
    return np.where(is_clear, evidence, 0)


def _scores_by_half(weights: ndarray, columns: ndarray) -> tuple[ndarray, ndarray]:
    """Return the score and the information (2, R, F) of columns, in the odd and the even years.

    ``weights`` (4, R, T) holds the steps' scores in the odd and in the even years, and then their
    information likewise.
    """
    sums = _products(weights, columns)
    score_sums, information_sums = sums[:2], sums[2:]
    totals = weights.sum(axis=2, keepdims=True)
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


def _is_shared(terms: tuple[Term, ...], block: SeriesBlock) -> bool:
    """Tell whether the terms have the same columns in all series of the block."""
    # The demand model has no terms that vary by season, so only covariates can set series apart.
    return block.have_same_ticks and not any(term.features for term in terms)


def _columns(terms: tuple[Term, ...], block: SeriesBlock) -> tuple[ndarray, ndarray]:
    """Return the columns of some terms, and how many of them each term has.

    The columns are (R, F, T), or (1, F, T) if they are the same for all series.
    """
    is_shared = _is_shared(terms, block)
    cache = _SHARED_COLUMNS.setdefault(block.dates, {}) if block.dates and is_shared else {}
    if terms not in cache:
        parts = [term.columns(block) for term in terms]
        cache[terms] = np.hstack(parts), np.array([part.shape[1] for part in parts])
    return cache[terms]


def _products(weights: ndarray, columns: ndarray) -> ndarray:
    """Sum weights (n, R, T) times columns (R, F, T) or (1, F, T) over time, giving (n, R, F)."""
    if len(columns) == 1:
        return np.asarray(weights @ columns[0].T)
    return np.asarray(weights.swapaxes(0, 1) @ columns.mT).swapaxes(0, 1)
