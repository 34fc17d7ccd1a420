"""Look through a fit's residuals for further terms that are worth offering."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft

from skdelta.preprocessing.effects import candidates
from skdelta.preprocessing.effects.candidates import Offer
from skdelta.preprocessing.effects.cycles import find_repetition, is_among, refined_period
from skdelta.preprocessing.effects.dates import YEAR
from skdelta.preprocessing.effects.effect_regression import EffectRegression
from skdelta.preprocessing.effects.events import recurring_events
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.terms import CYCLES, Term, design, lagged
from skdelta.preprocessing.effects.weighting import is_sparse

_SHAPE_EVIDENCE = 4.0  # squared z-score at which a covariate is worth more than a slope
_LAG_EVIDENCE = 16.0  # the same for one lag or lead, of the dozens that are tried
_MISFIT_Z_SCORE = 6.0  # that no track among thousands reaches by chance, at any lag
_MOST_LAGS, _MOST_LEADS = 3, 2  # of one covariate
_MOST_WINDOWS, _MOST_PERIODS = 4, 4  # around holidays, and cycles, in a panel
_MOST_STEPS_FOR_LAGS = 50_000  # with more, only past covariates are worth the search
_LONG_PERIOD = 24  # steps
_CLIPPED = 5.0  # times the mean absolute error, so that one outlier cannot pass for an effect
# Days from one year's event to the next: a date, a weekday, and the four ways that Easter moves.
_YEAR_LAGS = 365, 366, 364, 371, 350, 357, 378, 385


class Misfit(NamedTuple):
    """The plainest thing that each track's terms fail to explain. Both fields are (R,)."""

    z_score: ndarray  # 0 if there is none
    cause: ndarray  # a number that tracks share if they seem to lack the same thing


def further_terms(problem: EffectRegression, offer: Offer, by_season: bool) -> list[Term]:
    residuals, events = problem.residuals(), []
    if offer.dates is not None and offer.reads_dates:
        events = recurring_events(offer.dates, _by_stamp(problem, residuals))
    errors, n_rows = problem.errors(residuals), int(problem.observed.mask.sum())
    terms = candidates.further_terms(offer, events, _ranked(problem, errors), n_rows, by_season)
    terms += _lags(problem, offer, errors)
    for leads in candidates.leads(offer):
        terms += _forward_selection(problem, errors, leads, _MOST_LEADS)
    windows = candidates.holiday_windows(offer)
    terms += _forward_selection(problem, errors, windows, _MOST_WINDOWS, must_recur=True)
    return terms


def cycle_terms(problem: EffectRegression, offer: Offer) -> list[Term]:
    """List the terms of any strong cycles that the calendar and the known periods lack."""
    periods = _periods(problem, offer) if offer.reads_dates else []
    return [term for period in periods for term in candidates.cycle(period)]


def misfits(problem: EffectRegression, offer: Offer) -> Misfit:
    """Test each track for a covariate, a cycle or a yearly pattern that is left in its residuals.

    The tests are rough, since they only say where the full search is worth its cost.
    """
    residuals = problem.residuals()
    z_scores = _covariate_z_scores(problem, offer, problem.errors(residuals)[:, 0])
    period_z_score, year_z_score, period = np.zeros((3, len(residuals)))
    if offer.reads_dates:
        step = offer.dates.step if offer.dates is not None else np.inf
        year_lags = [days / step for days in _YEAR_LAGS] * (step < YEAR / 40)
        period, period_z_score, year_z_score = find_repetition(
            problem.observed.unpack(residuals[:, 0]),
            problem.sp,
            _fitted_periods(problem),
            year_lags,
        )
    # Two large orders that chance puts a year apart are common among slow sellers.
    year_z_score = year_z_score * ~is_sparse(problem.values)
    z_scores = np.column_stack([z_scores, year_z_score, period_z_score])
    cause = z_scores.argmax(axis=1)
    length_class = np.round(4 * np.log2(period.clip(1))).astype(int)
    return Misfit(z_scores.max(axis=1), cause + length_class * (cause == z_scores.shape[1] - 1))


def _covariate_z_scores(problem: EffectRegression, offer: Offer, errors: ndarray) -> ndarray:
    """Give the z-score (R, columns of X) of the lag or shape that best explains errors (R, T)."""
    z_scores = np.zeros((len(errors), len(offer.groups)))
    limit = _CLIPPED * np.abs(errors).sum(axis=1) / np.maximum(problem.n_errors, 1)
    errors = errors.clip(-limit[:, None], limit[:, None]).astype(np.float32)
    noise = (errors**2).sum(axis=1) / np.maximum(problem.n_errors, 1)
    n_padded = fft.next_fast_len(errors.shape[1] + LONGEST_LAG, real=True)
    for column, features in enumerate(offer.groups):
        if not features:
            continue
        values = problem.tracks.within_range[:, features]
        if len(features) == 1 and not offer.is_flag[features[0]]:
            values = np.hstack([values, np.abs(values)])
        changes = problem.errors(problem.observed.pack(values))
        if len(features) > 2:
            products = changes @ errors[..., None]
        else:
            spectrum = fft.rfft(errors, n_padded)[:, None] * fft.rfft(changes, n_padded).conj()
            lags = np.arange(1 if offer.is_past[column] else -LONGEST_LAG, LONGEST_LAG + 1)
            products = fft.irfft(spectrum, n_padded).take(lags, axis=2, mode="wrap")
        variances = noise[:, None] * (changes**2).sum(axis=2) + 1e-12
        z_scores[:, column] = (np.abs(products).max(axis=2) / np.sqrt(variances)).max(axis=1)
    return z_scores * (z_scores > _MISFIT_Z_SCORE)


def _by_stamp(problem: EffectRegression, packed: ndarray) -> ndarray:
    tracks, rows = problem.tracks, problem.observed.unpack(packed[:, 0])
    by_stamp = np.full((len(rows), len(tracks.distinct_ticks)), np.nan)
    np.put_along_axis(by_stamp, tracks.distinct_ticks.searchsorted(tracks.ticks), rows, axis=1)
    return by_stamp


def _scores(problem: EffectRegression, errors: ndarray, columns: ndarray) -> ndarray:
    """(n,): the squared z-score of each column (R, n, T), beyond chance, over all tracks."""
    filtered, trust = problem.errors(problem.observed.pack(columns)), problem.trust[:, None]
    weighted = filtered * trust
    # The floor keeps the rounding errors of a constant column from passing for a signal.
    squares = (weighted * errors).sum(axis=2) ** 2 / ((weighted * filtered).sum(axis=2) + 1e-3)
    noise = (trust * errors**2).sum(axis=2) / (trust.sum(axis=2) + 1e-9)
    return np.asarray((squares / (noise + 1e-12) - 1).sum(axis=0) / np.sqrt(len(errors)))


def _ranked(problem: EffectRegression, errors: ndarray) -> list[int]:
    """The known columns of X in which a slope or a bend explains something, the best first."""
    scores = {}
    for term in (x for x in problem.terms if isinstance(x.candidate, int)):
        columns, values = problem.of_terms(term), term.columns(problem.tracks)
        without = errors + problem.coefficients[:, None, columns] @ problem.filtered[:, columns]
        shapes = np.hstack([values, abs(values)]) if len(columns) <= 2 else values
        scores[int(term.candidate)] = _scores(problem, without, shapes).max()
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    return [column for column in ranked if scores[column] > _SHAPE_EVIDENCE]


def _lags(problem: EffectRegression, offer: Offer, errors: ndarray) -> list[Term]:
    """Those at which covariates foretell what is left. A past one acts through these alone."""
    terms = []
    for column, features in enumerate(offer.groups):
        is_past = offer.is_past[column]
        lags = np.arange(1 if is_past else 2, min(LONGEST_LAG, errors.shape[2] // 4) + 1)
        is_affordable = is_past or errors.size < _MOST_STEPS_FOR_LAGS
        if 0 < len(features) <= 2 and len(lags) and is_affordable:
            values = problem.tracks.within_range[:, features[-1]]
            scores = _scores(problem, errors, np.stack([lagged(values, n) for n in lags], axis=1))
            best = [i for i in np.argsort(-scores)[:_MOST_LAGS] if scores[i] > _LAG_EVIDENCE]
            terms += [Term("lags", (features[-1], int(lags[i])), column) for i in best]
    return terms


def _forward_selection(
    problem: EffectRegression,
    errors: ndarray,
    terms: Sequence[Term],
    n_most: int,
    must_recur: bool = False,
) -> list[Term]:
    """Pick terms of one column, each for what it adds to the fitted ones and those picked before.

    If a term ``must_recur``, its evidence is that of the odd or the even years, whichever is less.
    """
    if not terms:
        return []
    columns = problem.observed.pack(design(terms, problem.tracks)[0])
    # Outliers may be these terms' events, so they count for more than they did in the fit.
    root = np.sqrt(np.sqrt(problem.trust * problem.recency))[:, None]
    fitted, both = problem.filtered * root, np.hstack([errors, problem.errors(columns)]) * root
    least_squares = 1e-3 * (both[:, 1:] ** 2).sum(axis=2) + 1e-9
    both -= problem.regress(both, fitted) @ fitted
    remaining, offered = both[:, :1], both[:, 1:]
    is_odd_year = _is_odd_year(problem, columns) if must_recur else None
    noise = (remaining**2).sum(axis=2) / np.maximum(problem.n_errors - fitted.shape[1], 1)[:, None]
    noise = np.maximum(noise, _placebo_noise(remaining, offered))

    picked: list[Term] = []
    for _ in range(n_most):
        squares = (offered**2).sum(axis=2) + least_squares
        products = (offered * remaining).sum(axis=2)
        if is_odd_year is not None:
            of_odd = (offered * remaining * is_odd_year).sum(axis=2)
            weaker = np.minimum(*(np.sign(products) * x for x in (of_odd, products - of_odd)))
            products = np.minimum(np.abs(products), 4 * weaker.clip(0))
        scores = (products**2 / (squares * noise) - 1).sum(axis=0) / np.sqrt(len(errors))
        if scores[best := int(scores.argmax())] < _LAG_EVIDENCE:
            break
        picked.append(terms[best])
        direction = offered[:, best, None] / np.sqrt(squares[:, best, None, None])
        both -= (both @ direction.mT) * direction
    return picked


def _placebo_noise(errors: ndarray, columns: ndarray) -> ndarray:
    """Estimate the noise (R, n) that each column meets, from its fit when it is moved in time.

    Errors that run together let a wide window fit by chance far better than their size suggests.
    """
    n_padded = fft.next_fast_len(errors.shape[2], real=True)
    products = fft.irfft(fft.rfft(errors, n_padded) * fft.rfft(columns, n_padded).conj(), n_padded)
    typical = np.median(np.abs(products[..., :: n_padded // 200 + 1]), axis=2) / 0.675
    return np.asarray(typical**2 / ((columns**2).sum(axis=2) + 1e-9) + 1e-12)


def _is_odd_year(problem: EffectRegression, columns: ndarray) -> ndarray:
    """Split packed steps (R, n, T) by year, such that no occurrence of a column is cut in two."""
    days = problem.observed.pack(problem.tracks.days[:, None])
    first_days = np.take_along_axis(days, (columns != 0).argmax(axis=2)[:, None], axis=2).mT
    return np.asarray((days - first_days + 0.4 * YEAR) // YEAR % 2 == 1)


def _fitted_periods(problem: EffectRegression) -> list[float]:
    """List the periods, in steps, that the terms or the network already follow."""
    dates, periods = problem.tracks.dates, [float(problem.sp)]
    days_of = {"day": 1, "week": 7, "year": YEAR}
    for term in problem.terms:
        if term.kind in ("period", "cycle"):
            periods.append(term.arguments[0])
        elif term.kind in days_of and dates is not None:
            periods.append(days_of[term.kind] / dates.step)
    return periods


def _periods(problem: EffectRegression, offer: Offer) -> list[float]:
    """List the strong cycles of single tracks that no term follows yet, the clearest first."""
    # A long period that was read off the data may be out by a step, which adds up over the cycles.
    rough_terms = [
        term
        for term in problem.terms
        if (term.kind, term.candidate) == ("period", CYCLES) and term.arguments[0] > _LONG_PERIOD
    ]
    rough_periods, columns = [x.arguments[0] for x in rough_terms], problem.of_terms(*rough_terms)
    residuals = problem.residuals()
    residuals += problem.coefficients[:, None, columns] @ problem.columns[:, columns]
    known = [period for period in _fitted_periods(problem) if period not in rough_periods]
    if offer.dates is not None:  # the events and the year's terms follow these
        known += [days / offer.dates.step for days in (YEAR / 12, YEAR)]
    levels = problem.observed.unpack(residuals[:, 0])
    rough, z_scores, _ = find_repetition(levels, problem.sp, known)
    errors = np.nan_to_num(problem.observed.unpack(problem.errors(residuals)[:, 0]))
    periods: list[float] = []
    for row in np.argsort(-z_scores, kind="stable")[: np.count_nonzero(z_scores)][
        : 4 * _MOST_PERIODS
    ]:
        period = refined_period(errors[row], rough[row])
        # Two periods are the same if they stay in step over the whole history.
        is_new = all(abs(1 / period - 1 / x) * offer.n_steps > 0.1 for x in periods)
        if is_new and period not in rough_periods and not is_among(period, known):
            periods.append(period)
    return periods[:_MOST_PERIODS]
