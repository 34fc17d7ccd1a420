"""Re-express the effects that format 3 learnt as terms of the current effects regression.

Format 3 added a linear regression on the covariates, and a table of the time of year, to each
scaled series. Where the effects multiplied, that series was a log. The saved rows may be too few to
fit the effects again, so the old coefficients are translated:

1. Rescale the slopes to the way that covariates are encoded now.
2. On simulated covariates, regress each old regressor on the new ones by least squares.
   This gives a matrix that maps old slopes to new coefficients.
3. Turn the table of the year into one term for each date.
4. Convert the coefficients from the units of the scaled series to those of the link function.

Shapes: R is the number of (series, column) pairs, C of covariate features, T of simulated rows, O
of old regressors, and F of new ones.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.ndimage import median_filter

from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects import backtest_errors
from skdelta.preprocessing.effects.fitting import FittedTerms, SharedTerms
from skdelta.preprocessing.effects.series import Moments, SeriesBlock
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import DATES, DRIFT, YEARLY, Term, by_candidate, design

# These are the effects as format 3 saved them. "straight" lists the covariate features that act
# linearly, and "bent" those that also act piecewise linearly. "by_phase" says whether the latter
# vary with the position in the season. "slopes" has the coefficients, and "table" the year.
Saved = dict[str, Any]

_N_SIMULATED_ROWS = 9600
_SIMULATED_LEVEL_STEPS = 48  # A simulated covariate keeps each level for this many steps.
# A covariate's effect may bend within this many standard deviations of its mean.
_BEND_RANGE = 5.0
# At most this many dates count as events. The others count as the yearly cycle.
_MAX_EVENT_DATES = 48
_MIN_EVENT_HEIGHT = 0.01  # An event stands out from the days around it by this, in scaled units.


def as_terms(series_state: SeriesState, layout: Layout, saved: Saved) -> Effects:
    """Return an ``Effects`` step that approximates the saved effects."""
    slopes, moments = _rescale_slopes(series_state, layout, saved)
    terms, term_of_column, old_to_new = _covariate_terms(series_state, layout.sp, moments, saved)
    scaled_coefficients = slopes @ old_to_new
    if saved["table"] is not None:
        year_terms, year_coefficients = _year_terms(saved["table"].reshape(len(slopes), -1))
        term_of_column = np.append(term_of_column, len(terms) + np.arange(len(year_terms)))
        terms = terms + year_terms
        scaled_coefficients = np.hstack([scaled_coefficients, year_coefficients])

    # A series that was a log gets the log link (a shift of 0), and any other the identity link.
    scale = series_state.preparation.scale
    is_log = series_state.preparation.log.is_used.ravel()
    link_shift = np.where(is_log, 0, np.inf)
    link_unit = np.hypot(scale.center, scale.spread).ravel()
    link_unit[is_log] = np.exp(scale.center.ravel()[is_log])
    to_link_units = scale.spread.ravel() / np.where(is_log, 1, link_unit)
    coefficients = scaled_coefficients * to_link_units[:, None]

    # Format 3 applied each effect in full, so a candidate with any coefficient gets a weight of 1.
    weights = by_candidate(terms, term_of_column, coefficients).any(axis=2).astype(float)
    weight_variances = np.zeros_like(weights)
    effect_sizes = np.zeros_like(weights)
    no_profile = coefficients[:, :0]
    fitted = FittedTerms(
        link_unit, link_shift, coefficients, weights, weight_variances, effect_sizes, no_profile
    )

    # The prior for a series that is added later is pooled from these coefficients.
    prior_mean = coefficients.mean(axis=0)
    prior_variance = coefficients.var(axis=0) + prior_mean**2 / len(coefficients) + 1e-8
    weight_prior = np.tile(backtest_errors.LIKELY, (weights.shape[1], 1))
    shared = SharedTerms(tuple(terms), prior_mean, prior_variance, weight_prior, ())
    return Effects(shared, fitted, moments)


def _rescale_slopes(
    series_state: SeriesState, layout: Layout, saved: Saved
) -> tuple[ndarray, Moments]:
    """Return the slopes (R, O) and the covariates' moments, for flags and categories of 0 or 1."""
    schema = series_state.schema
    preparation = series_state.preparation
    slopes = saved["slopes"].reshape(preparation.typical_change.size, -1).copy()
    center = preparation.covariate_scale.center.repeat(len(schema.columns), axis=0)
    spread = preparation.covariate_scale.spread.repeat(len(schema.columns), axis=0)
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        columns = np.flatnonzero(np.isin(saved["straight"], np.r_[features]))
        if covariate.categories is not None and len(columns):
            # The usual category becomes the reference, with an effect of 0.
            usual_category = covariate.reference_encoding(np.zeros(covariate.width))
            slopes[:, columns] -= slopes[:, columns[usual_category]]
        elif covariate.is_flag and len(columns):
            slopes[:, columns] *= covariate.rise / spread[:, features]
            center[:, features] = 0
            spread[:, features] = 1

    # The old slopes changed at -1, 0 and 1 standard deviations. The current knots lie half a
    # standard deviation from those, so the centre moves by that much to make them coincide.
    mean = np.zeros(center.shape)
    first_hinge = len(saved["straight"]) + len(saved["bent"])
    if slopes[:, first_hinge:].any():
        mean[:, saved["bent"]] = 0.5
    center = center - mean * np.nan_to_num(spread, posinf=0)

    # Format 3 did not measure the covariates' persistence or season, so they are given none.
    persistence = np.zeros_like(mean)
    unseasonal_share = np.ones_like(mean)
    period = 7 * layout.sp if 7 * layout.sp in layout.other_periods else layout.sp
    season = np.zeros((*center.shape, period), np.float32)
    low = mean - _BEND_RANGE
    high = mean + _BEND_RANGE
    return slopes, Moments(center, spread, mean, low, high, persistence, unseasonal_share, season)


def _covariate_terms(
    series_state: SeriesState, sp: int, moments: Moments, saved: Saved
) -> tuple[list[Term], ndarray, ndarray]:
    """Return the new terms, the term (F,) of each regressor, and the matrix (O, F) from old to new.

    The matrix is fitted on simulated covariates, since a file's latest rows need not span the
    range that the slopes were learnt on.
    """
    schema = series_state.schema
    mean_length = 24 if saved["by_phase"] else 3  # Format 3's trailing mean had this many steps.
    terms = _equivalent_terms(schema, mean_length, saved)

    ticks = series_state.panel.stops.max() + np.arange(-_N_SIMULATED_ROWS, 0)
    covariates = _simulate_covariates(moments.center.shape[1])
    # The simulated covariates are standardised already, and stand for a single series.
    first_moments = Moments(*(field[:1] for field in moments))
    standard = first_moments._replace(
        center=-first_moments.mean, spread=np.ones_like(first_moments.mean)
    )
    block = SeriesBlock(ticks[None], covariates.T[None], standard, schema.grid, None)
    (new_regressors,), term_of_column = design(terms, block)
    new_regressors[0] = 1  # The drift is not an effect, so its place is used for an intercept.
    old_regressors = _old_regressors(covariates, ticks, sp, mean_length, saved)

    solution = np.linalg.lstsq(new_regressors.T.astype(float), old_regressors)[0]
    solution[0] = 0  # The intercept is discarded.
    return terms, term_of_column, np.where(np.abs(solution) < 1e-6, 0, solution).T


def _equivalent_terms(schema: Schema, mean_length: int, saved: Saved) -> list[Term]:
    """List the current terms that can express the old regressors, with the drift first."""
    is_intraday = (schema.grid.spacing or pd.Timedelta.max) < pd.Timedelta(days=1)
    trailing_kinds = ["lately", "lately bends"]
    if saved["by_phase"] and is_intraday:
        trailing_kinds.append("by hour")

    terms = [Term("drift", (), DRIFT)]
    for column, span in enumerate(schema.features):
        features = tuple(np.r_[span].tolist())
        if features[0] in saved["straight"]:
            terms.append(Term("slope", features, column))
        if features[0] in saved["bent"]:
            terms.append(Term("bends", features, column))
            # The old trailing mean included the step itself, and the current one ends before it.
            terms += [Term(kind, (*features, mean_length - 1), column) for kind in trailing_kinds]
    return terms


def _simulate_covariates(n_features: int) -> ndarray:
    """Return covariates (T, C) of variance 1: a level that changes now and then, plus noise."""
    levels, noise = np.random.default_rng(0).normal(size=(2, _N_SIMULATED_ROWS, n_features))
    level_of_row = np.arange(_N_SIMULATED_ROWS) // _SIMULATED_LEVEL_STEPS
    return 0.6 * levels[level_of_row] + 0.8 * noise


def _old_regressors(
    covariates: ndarray, ticks: ndarray, sp: int, mean_length: int, saved: Saved
) -> ndarray:
    """Return the regressors (T, O) that the saved slopes multiply, for scaled covariates (T, C)."""
    linear = covariates[:, saved["straight"]]
    current = covariates[:, saved["bent"]]
    trailing_mean = pd.DataFrame(current).rolling(mean_length, 1).mean().to_numpy(float)
    both = np.hstack([current, trailing_mean])
    hinges = [np.maximum(both, 0), np.maximum(both - 1, 0), np.maximum(-1 - both, 0)]

    # The current value and its positive part interact with the first two seasonal harmonics.
    interactions = []
    if saved["by_phase"]:
        first_harmonic = np.exp(2j * np.pi * ticks / sp)[:, None]
        for harmonic in (first_harmonic, first_harmonic**2):
            for wave in (harmonic.real, harmonic.imag):
                interactions += [wave * current, wave * np.maximum(current, 0)]
    return np.hstack([linear, trailing_mean, *hinges, *interactions])


def _year_terms(table: ndarray) -> tuple[list[Term], ndarray]:
    """Return a term for each of the 366 dates, and their coefficients (R, 366).

    Each row of ``table`` has either 52 weeks, or 366 days for each time of day. A date that stands
    out from a 15-day running median is labelled an event, and any other as part of the year.
    """
    days = np.arange(366)
    is_weekly = table.shape[1] == 52
    if is_weekly:
        table = table[:, np.minimum(days // 7, 51)]
    by_day = table.reshape(len(table), -1, 366).mean(axis=1)

    heights = np.abs(by_day - median_filter(by_day, (1, 15), mode="wrap")).max(axis=0)
    threshold = max(_MIN_EVENT_HEIGHT, np.sort(heights)[-_MAX_EVENT_DATES - 1])
    is_event = np.zeros(366, bool) if is_weekly else heights > threshold
    # A date's code is its month and day, such as 1225. The year 2000 has all 366 of them.
    codes = pd.date_range("2000-01-01", periods=366).strftime("%m%d").astype(int).tolist()
    terms = [
        Term("event", ("date", codes[day]), DATES if is_event[day] else YEARLY) for day in days
    ]
    return terms, by_day
