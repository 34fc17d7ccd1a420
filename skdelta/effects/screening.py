"""Look through what a first fit leaves, for further terms that are worth offering."""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.effects import candidates
from skdelta.effects.candidates import Offer
from skdelta.effects.events import recurring_events
from skdelta.effects.problem import Problem
from skdelta.effects.terms import CYCLES, Term, lagged
from skdelta.effects.tracks import LONGEST_LAG

_SHAPE_EVIDENCE = 4.0  # squared z-score at which a covariate is worth more than a slope
_LAG_EVIDENCE = 16.0  # the same for one lag, of the dozens that are tried
_MOST_LAGS, _MOST_PERIODS = 3, 3  # of one covariate; of a panel
_MOST_STEPS_FOR_LAGS = 50_000  # with more, only past covariates are worth the search
_LONGEST_OWN_PERIOD = 60  # steps; a longer one needs a search between whole numbers
_PERIOD_SHARE, _PERIOD_EVIDENCE = 0.25, 30.0  # of the errors' squares; its chi-square


def further_terms(problem: Problem, offer: Offer, by_season: bool) -> list[Term]:
    residuals, events = problem.residuals(), []
    if offer.dates is not None and offer.reads_dates:
        events = recurring_events(offer.dates, _by_stamp(problem, residuals))
    errors, n_rows = problem.errors(residuals), int(problem.observed.mask.sum())
    found = candidates.further_terms(offer, events, _ranked(problem, errors), n_rows, by_season)
    found += _lags(problem, offer, errors)
    if len(errors) > 1 and offer.reads_dates:
        found += [candidates.period(x, CYCLES) for x in _own_periods(problem, offer, residuals)]
    return found


def _by_stamp(problem: Problem, packed: ndarray) -> ndarray:
    tracks, rows = problem.tracks, problem.observed.unpack(packed[:, 0])
    found = np.full((len(rows), len(tracks.distinct_ticks)), np.nan)
    np.put_along_axis(found, tracks.distinct_ticks.searchsorted(tracks.ticks), rows, axis=1)
    return found


def _scores(problem: Problem, errors: ndarray, columns: ndarray) -> ndarray:
    """(n,): the squared z-score of each column (R, n, T), beyond chance, over all tracks."""
    filtered, trust = problem.errors(problem.observed.pack(columns)), problem.trust[:, None]
    weighted = filtered * trust
    squares = (weighted * errors).sum(axis=2) ** 2 / ((weighted * filtered).sum(axis=2) + 1e-9)
    noise = (trust * errors**2).sum(axis=2) / (trust.sum(axis=2) + 1e-9)
    return np.asarray((squares / (noise + 1e-12) - 1).sum(axis=0) / np.sqrt(len(errors)))


def _ranked(problem: Problem, errors: ndarray) -> list[int]:
    """The known columns of X in which a slope or a bend explains something, the best first."""
    found = {}
    for term in (x for x in problem.terms if isinstance(x.candidate, int)):
        own, values = problem.of_terms(term), term.columns(problem.tracks)
        left = errors + problem.coefficients[:, None, own] @ problem.filtered[:, own]
        found[int(term.candidate)] = _scores(problem, left, np.hstack([values, abs(values)])).max()
    ranked = sorted(found, key=found.__getitem__, reverse=True)
    return [column for column in ranked if found[column] > _SHAPE_EVIDENCE]


def _lags(problem: Problem, offer: Offer, errors: ndarray) -> list[Term]:
    """Those at which covariates foretell what is left. A past one acts through these alone."""
    found = []
    for column, features in enumerate(offer.groups):
        is_past = offer.is_past[column]
        lags = np.arange(1 if is_past else 2, min(LONGEST_LAG, errors.shape[2] // 4) + 1)
        if 0 < len(features) <= 2 and len(lags) and (is_past or errors.size < _MOST_STEPS_FOR_LAGS):
            values = problem.tracks.within_range[:, features[-1]]
            scores = _scores(problem, errors, np.stack([lagged(values, n) for n in lags], axis=1))
            best = [i for i in np.argsort(-scores)[:_MOST_LAGS] if scores[i] > _LAG_EVIDENCE]
            found += [Term("lags", (features[-1], int(lags[i])), column) for i in best]
    return found


def _own_periods(problem: Problem, offer: Offer, residuals: ndarray) -> list[int]:
    """Those of single tracks, which the panel's evidence as a whole does not show."""
    errors = np.nan_to_num(problem.observed.unpack(problem.missed(residuals, 1)[:, 0]))
    lengths = np.arange(2, min(errors.shape[1] // 8, _LONGEST_OWN_PERIOD) + 1)
    if not len(lengths):
        return []
    waves = np.exp(2j * np.pi * np.arange(errors.shape[1])[:, None] / lengths)
    squares = 2 * np.abs(errors @ waves) ** 2 / ((errors**2).sum(axis=1, keepdims=True) + 1e-12)
    is_clear = squares > np.maximum(_PERIOD_SHARE * problem.n_errors[:, None], _PERIOD_EVIDENCE)
    counts = pd.Series(lengths[squares.argmax(axis=1)][is_clear.any(axis=1)]).value_counts()
    return [x for x in counts.index[:_MOST_PERIODS].tolist() if x not in offer.periods]
