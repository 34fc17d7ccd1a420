"""Search the residuals of a first fit for further terms that are worth fitting.

There are too many possible terms to fit them all. So lags and curves of covariates are ranked by a
score test on the residuals, and leads and windows around holidays are picked by forward selection.
Recurring days come from ``events``, and cycles from ``cycles``. What is listed here must still
show enough evidence in the next fit.

A column's *score* is its squared z-score less the 1 that chance gives, summed over the series and
divided by the root of their number.

Shapes: R series, T packed steps and n columns. ``errors`` (R, 1, T) are always the whitened
one-step errors of the residuals.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import fft

from skdelta.preprocessing.effects import candidates
from skdelta.preprocessing.effects.candidates import BlockFacts
from skdelta.preprocessing.effects.cycles import find_repetition, is_among, refined_period
from skdelta.preprocessing.effects.dates import YEAR
from skdelta.preprocessing.effects.effect_regression import EffectRegression, least_squares
from skdelta.preprocessing.effects.events import recurring_events
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.terms import CYCLES, Term, design, lagged

_SHAPE_SCORE = 4.0  # above which a covariate is offered more than a slope
_SELECTION_SCORE = 16.0  # that one lag, lead or window needs, since dozens are tried
_MOST_LAGS = 3  # of one covariate
_MOST_LEADS = 2  # of one covariate
_MOST_WINDOWS = 4  # around holidays, in a panel
_MOST_PERIODS = 4  # of further cycles, in a panel
_MOST_SERIES_REFINED = 16  # whose rough periods are refined, the clearest first
_MOST_STEPS_FOR_LAGS = 50_000  # with more, only past covariates are worth the search
_LONG_PERIOD = 24  # steps; a longer period that was read off the data is checked again


def further_terms(regression: EffectRegression, facts: BlockFacts, by_season: bool) -> list[Term]:
    """List the terms to add to a first fit. With ``by_season``, some may vary by the season."""
    residuals = regression.residuals()
    events = []
    if facts.dates is not None and facts.reads_dates:
        events = recurring_events(facts.dates, _by_distinct_tick(regression, residuals))
    errors = regression.whitened_errors(residuals)
    ranked = _ranked_covariates(regression, errors)
    n_values = int(regression.observed.mask.sum())
    terms = candidates.further_terms(facts, events, ranked, n_values, by_season)
    terms += _lag_terms(regression, facts, errors)
    for leads in candidates.leads(facts):
        terms += _forward_selection(regression, errors, leads, _MOST_LEADS)
    windows = candidates.holiday_windows(facts)
    terms += _forward_selection(regression, errors, windows, _MOST_WINDOWS, must_recur=True)
    return terms


def cycle_terms(regression: EffectRegression, facts: BlockFacts) -> list[Term]:
    """List the terms of any strong cycles that the calendar and the known periods lack."""
    periods = _new_periods(regression, facts) if facts.reads_dates else []
    return [term for period in periods for term in candidates.cycle(period)]


def fitted_periods(regression: EffectRegression) -> list[float]:
    """List the periods, in steps, that the terms or the network already follow."""
    dates = regression.block.dates
    days_of_kind = {"day": 1, "week": 7, "year": YEAR}
    periods = [float(regression.sp)]
    for term in regression.terms:
        if term.kind in ("period", "cycle"):
            periods.append(term.arguments[0])
        elif term.kind in days_of_kind and dates is not None:
            periods.append(days_of_kind[term.kind] / dates.step)
    return periods


def _by_distinct_tick(regression: EffectRegression, packed: ndarray) -> ndarray:
    """Align packed values (R, 1, T) on the block's distinct ticks, with NaN where there is none."""
    block = regression.block
    values = regression.observed.unpack(packed[:, 0])
    aligned = np.full((len(values), len(block.distinct_ticks)), np.nan)
    np.put_along_axis(aligned, block.distinct_ticks.searchsorted(block.ticks), values, axis=1)
    return aligned


def _scores(regression: EffectRegression, errors: ndarray, columns: ndarray) -> ndarray:
    """Return the score (n,) with which each of the unpacked columns (R, n, T) explains errors."""
    regressors = regression.whitened_errors(regression.observed.pack(columns))
    sample_weight = regression.sample_weight[:, None]
    weighted = regressors * sample_weight
    # The floor keeps the rounding errors of a constant column from passing for a signal.
    regressor_squares = (weighted * regressors).sum(axis=2) + 1e-3
    explained = (weighted * errors).sum(axis=2) ** 2 / regressor_squares
    noise_variance = (sample_weight * errors**2).sum(axis=2) / (sample_weight.sum(axis=2) + 1e-9)
    squared_z_scores = explained / (noise_variance + 1e-12)
    return np.asarray((squared_z_scores - 1).sum(axis=0) / np.sqrt(len(errors)))


def _ranked_covariates(regression: EffectRegression, errors: ndarray) -> list[int]:
    """List the fitted columns of X whose slope or V shape explains something, the best first."""
    scores = {}
    for term in regression.terms:
        if not isinstance(term.candidate, int):
            continue
        columns = regression.columns_of(term)
        explained = regression.coefficients[:, None, columns] @ regression.column_errors[:, columns]
        values = term.columns(regression.block)
        shapes = np.hstack([values, abs(values)]) if len(columns) <= 2 else values
        # The term's own fit is added back, so that it is judged on its whole effect.
        scores[term.candidate] = _scores(regression, errors + explained, shapes).max()
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    return [column for column in ranked if scores[column] > _SHAPE_SCORE]


def _lag_terms(regression: EffectRegression, facts: BlockFacts, errors: ndarray) -> list[Term]:
    """List the lags at which covariates explain the errors. A past one acts through these alone."""
    longest_lag = min(LONGEST_LAG, errors.shape[2] // 4)
    terms = []
    for column, features in enumerate(facts.features_of_column):
        is_past = facts.is_past[column]
        # The first lag of a covariate that is known ahead is offered with its curves.
        lags = np.arange(1 if is_past else 2, longest_lag + 1)
        is_worth_searching = is_past or errors.size < _MOST_STEPS_FOR_LAGS
        if 0 < len(features) <= 2 and len(lags) and is_worth_searching:
            values = regression.block.within_range[:, features[-1]]
            scores = _scores(regression, errors, np.stack([lagged(values, n) for n in lags], 1))
            best = [i for i in np.argsort(-scores)[:_MOST_LAGS] if scores[i] > _SELECTION_SCORE]
            terms += [Term("lags", (features[-1], int(lags[i])), column) for i in best]
    return terms


def _forward_selection(
    regression: EffectRegression,
    errors: ndarray,
    terms: Sequence[Term],
    max_terms: int,
    must_recur: bool = False,
) -> list[Term]:
    """Pick terms of one column, each for what it adds to the fitted ones and those picked before.

    If a term ``must_recur``, its evidence is limited by the weaker of the odd and the even years.
    """
    if not terms:
        return []
    columns = regression.observed.pack(design(terms, regression.block)[0])
    # Outliers may be these terms' events, so they count for more than they did in the fit.
    root_weight = np.sqrt(np.sqrt(regression.sample_weight * regression.recency_weight))[:, None]
    fitted = regression.column_errors * root_weight
    # The errors and the offered columns are views of one array, so each projection updates both.
    both = np.hstack([errors, regression.whitened_errors(columns)]) * root_weight
    residuals = both[:, :1]
    offered = both[:, 1:]
    # This floor keeps a column that the others nearly reproduce from being picked for its rest.
    squares_floor = 1e-3 * (offered**2).sum(axis=2) + 1e-9
    both -= least_squares(both, fitted) @ fitted

    n_spare = np.maximum(regression.n_errors - fitted.shape[1], 1)[:, None]
    noise_variance = (residuals**2).sum(axis=2) / n_spare
    noise_variance = np.maximum(noise_variance, _placebo_variance(residuals, offered))
    is_odd_year = _is_odd_year(regression, columns) if must_recur else None

    picked: list[Term] = []
    for _ in range(max_terms):
        squares = (offered**2).sum(axis=2) + squares_floor
        products = (offered * residuals).sum(axis=2)
        if is_odd_year is not None:
            in_odd_years = (offered * residuals * is_odd_year).sum(axis=2)
            in_even_years = products - in_odd_years
            sign = np.sign(products)
            weaker = np.minimum(sign * in_odd_years, sign * in_even_years)
            products = np.minimum(np.abs(products), 4 * weaker.clip(0))
        squared_z_scores = products**2 / (squares * noise_variance)
        scores = (squared_z_scores - 1).sum(axis=0) / np.sqrt(len(errors))
        best = int(scores.argmax())
        if scores[best] < _SELECTION_SCORE:
            break
        picked.append(terms[best])
        direction = offered[:, best, None] / np.sqrt(squares[:, best, None, None])
        both -= (both @ direction.mT) * direction
    return picked


def _placebo_variance(errors: ndarray, columns: ndarray) -> ndarray:
    """Estimate the noise variance (R, n) for each column, from its fit when it is moved in time.

    Autocorrelated errors let a wide window fit by chance far better than their size suggests.
    """
    n_padded = fft.next_fast_len(errors.shape[2], real=True)
    cross_spectrum = fft.rfft(errors, n_padded) * fft.rfft(columns, n_padded).conj()
    # Up to 200 circular shifts are used. Their median size gives a robust standard deviation.
    products = fft.irfft(cross_spectrum, n_padded)[..., :: n_padded // 200 + 1]
    robust_std = np.median(np.abs(products), axis=2) / 0.675
    return np.asarray(robust_std**2 / ((columns**2).sum(axis=2) + 1e-9) + 1e-12)


def _is_odd_year(regression: EffectRegression, columns: ndarray) -> ndarray:
    """Flag every other year (R, n, T), such that no occurrence of a packed column is cut in two."""
    days = regression.observed.pack(regression.block.days[:, None])
    first_steps = (columns != 0).argmax(axis=2)
    first_days = np.take_along_axis(days, first_steps[:, None], axis=2).mT
    return np.asarray((days - first_days + 0.4 * YEAR) // YEAR % 2 == 1)


def _new_periods(regression: EffectRegression, facts: BlockFacts) -> list[float]:
    """List the strong cycles of single series that no term follows yet, the clearest first."""
    # A long period that was read off the data may be out by a step, which adds up over the cycles.
    # So its effect is put back into the residuals, where a better period can be found.
    inexact_terms = [
        term
        for term in regression.terms
        if term.kind == "period" and term.candidate == CYCLES and term.arguments[0] > _LONG_PERIOD
    ]
    inexact_periods = [term.arguments[0] for term in inexact_terms]
    columns = regression.columns_of(*inexact_terms)
    residuals = regression.residuals()
    residuals += regression.coefficients[:, None, columns] @ regression.columns[:, columns]

    known = [period for period in fitted_periods(regression) if period not in inexact_periods]
    if facts.dates is not None:
        # Months and years are left to the events and the yearly terms.
        known += [days / facts.dates.step for days in (YEAR / 12, YEAR)]
    unpack = regression.observed.unpack
    rough_periods, z_scores, _ = find_repetition(unpack(residuals[:, 0]), regression.sp, known)
    errors = np.nan_to_num(unpack(regression.whitened_errors(residuals)[:, 0]))

    n_refined = min(np.count_nonzero(z_scores), _MOST_SERIES_REFINED)
    periods: list[float] = []
    for series in np.argsort(-z_scores, kind="stable")[:n_refined]:
        period = refined_period(errors[series], rough_periods[series])
        # Two periods are the same if they stay in step over the whole history.
        is_new = all(abs(1 / period - 1 / other) * facts.n_steps > 0.1 for other in periods)
        if is_new and period not in inexact_periods and not is_among(period, known):
            periods.append(period)
    return periods[:_MOST_PERIODS]
