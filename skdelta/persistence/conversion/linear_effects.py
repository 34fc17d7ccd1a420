"""Turn the effects that format 3 learnt into today's terms.

It added a regression on the covariates and a table of the year to each scaled series, and that
series was a log where the effects multiplied. The saved rows may be too few to fit them again.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.ndimage import median_filter

from skdelta.forecasting.state.series import SeriesState
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects import backtest_errors as record
from skdelta.preprocessing.effects.fitting import Fitted, Shared
from skdelta.preprocessing.effects.series import Moments, Tracks
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import DATES, DRIFT, YEARLY, Term, by_candidate, design

# As format 3 had them: the features that act linearly ("straight"), piecewise linearly ("bent") and
# by their place in the season ("by_phase"), their "slopes", and the year's "table".
Saved = dict[str, Any]

_N_MADE_UP = 9600  # rows
_RANGE = 5.0  # deviations from its mean, within which a covariate's effect may bend
_MOST_DATES = 48  # that count as events, and not as the year's cycle


def as_terms(context: SeriesState, layout: Layout, saved: Saved) -> Effects:
    """Today's ``Effects`` for the ``saved`` ones."""
    slopes, moments = _in_todays_units(context, layout, saved)
    terms, owners, matrix = _of_covariates(context, layout.sp, moments, saved)
    scaled = slopes @ matrix
    if saved["table"] is not None:
        year_terms, of_year = _of_year(saved["table"].reshape(len(scaled), -1))
        owners = np.append(owners, len(terms) + np.arange(len(year_terms)))
        terms, scaled = terms + year_terms, np.hstack([scaled, of_year])

    scale, is_log = context.preparation.scale, context.preparation.log.is_used.ravel()
    unit = np.hypot(scale.center, scale.spread).ravel()
    unit[is_log] = np.exp(scale.center.ravel()[is_log])
    coefficients = scaled * (scale.spread.ravel() / np.where(is_log, 1, unit))[:, None]
    weights = by_candidate(terms, owners, coefficients).any(axis=2).astype(float)
    shift, no_profile = np.where(is_log, 0, np.inf), coefficients[:, :0]
    fitted = Fitted(unit, shift, coefficients, weights, 0 * weights, 0 * weights, no_profile)
    mean, beliefs = coefficients.mean(axis=0), np.tile(record.LIKELY, (weights.shape[1], 1))
    variance = coefficients.var(axis=0) + mean**2 / len(coefficients) + 1e-8
    return Effects(Shared(tuple(terms), mean, variance, beliefs, ()), fitted, moments)


def _in_todays_units(context: SeriesState, layout: Layout, saved: Saved) -> tuple[ndarray, Moments]:
    """The slopes (R, F) and the covariates' scales, now that a flag or a category is 0 or 1."""
    schema, scale = context.schema, context.preparation.covariate_scale
    slopes = saved["slopes"].reshape(context.preparation.typical_change.size, -1).copy()
    center, spread = (x.repeat(len(schema.columns), axis=0) for x in (scale.center, scale.spread))
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        own = np.flatnonzero(np.isin(saved["straight"], np.r_[features]))
        if covariate.categories is not None and len(own):
            slopes[:, own] -= slopes[:, own[covariate.usual(np.zeros(covariate.width))]]
        elif covariate.is_flag and len(own):
            slopes[:, own] *= covariate.rise / spread[:, features]
            center[:, features], spread[:, features] = 0, 1
    # Slopes changed at -1, 0 and 1 deviations. Today's knots lie half a deviation from those.
    mean = np.zeros(center.shape)
    if slopes[:, len(saved["straight"]) + len(saved["bent"]) :].any():
        mean[:, saved["bent"]] = 0.5
    center, zeros = center - mean * np.nan_to_num(spread, posinf=0), 0 * mean
    period = 7 * layout.sp if 7 * layout.sp in layout.other_periods else layout.sp
    season = np.zeros((*center.shape, period), np.float32)
    limits = mean - _RANGE, mean + _RANGE
    return slopes, Moments(center, spread, mean, *limits, zeros, zeros + 1, season)


def _of_covariates(
    context: SeriesState, sp: int, moments: Moments, saved: Saved
) -> tuple[list[Term], ndarray, ndarray]:
    """Terms, the term of each of their columns, and the matrix from old slopes to coefficients.

    The matrix is a least-squares fit on made-up covariates, since a file's latest rows need not
    span the range that the slopes were learnt on.
    """
    schema, width = context.schema, 24 if saved["by_phase"] else 3
    is_intraday = (schema.grid.spacing or pd.Timedelta.max) < pd.Timedelta(days=1)
    terms = [Term("drift", (), DRIFT)]
    for column, span in enumerate(schema.features):
        features = tuple(np.r_[span].tolist())
        if features[0] in saved["straight"]:
            terms.append(Term("slope", features, column))
        if features[0] in saved["bent"]:
            # The old trailing mean included the step itself, and today's ends just before it.
            kinds = ["lately", "lately bends"] + ["by hour"] * (saved["by_phase"] and is_intraday)
            terms.append(Term("bends", features, column))
            terms += [Term(kind, (*features, width - 1), column) for kind in kinds]

    ticks = context.panel.stops.max() + np.arange(-_N_MADE_UP, 0)
    level, noise = np.random.default_rng(0).normal(size=(2, _N_MADE_UP, moments.center.shape[1]))
    rows = 0.6 * level[np.arange(_N_MADE_UP) // 48] + 0.8 * noise  # with a variance of 1
    first = Moments(*(x[:1] for x in moments))
    standard = first._replace(center=-first.mean, spread=np.ones_like(first.mean))
    tracks = Tracks(ticks[None], rows.T[None], standard, schema.grid, None)
    (columns,), owners = design(terms, tracks)
    columns[0] = 1  # the drift is no effect, so its place serves for an intercept
    old_columns = _old_columns(rows, ticks, sp, width, saved)
    matrix = np.linalg.lstsq(columns.T.astype(float), old_columns)[0]
    matrix[0] = 0
    return terms, owners, np.where(np.abs(matrix) < 1e-6, 0, matrix).T


def _old_columns(rows: ndarray, ticks: ndarray, sp: int, width: int, saved: Saved) -> ndarray:
    """(T, F): what the saved slopes multiply, for scaled covariates (T, C)."""
    straight, now = rows[:, saved["straight"]], rows[:, saved["bent"]]
    lately = pd.DataFrame(now).rolling(width, 1).mean().to_numpy(float)
    both = np.hstack([now, lately])
    hinges = [np.maximum(x, 0) for x in (both, both - 1, -1 - both)]
    turn = np.exp(2j * np.pi * ticks / sp)[:, None]
    waves = (turn.real, turn.imag, (turn**2).real, (turn**2).imag) if saved["by_phase"] else ()
    by_phase = [wave * x[:, : now.shape[1]] for wave in waves for x in (both, hinges[0])]
    return np.hstack([straight, lately, *hinges, *by_phase])


def _of_year(table: ndarray) -> tuple[list[Term], ndarray]:
    """A term for each date, from tables (R, slots) of 52 weeks, or of 366 days for each hour."""
    is_weekly, days = table.shape[1] == 52, np.arange(366)
    by_hour = table[:, np.minimum(days // 7, 51)] if is_weekly else table
    table = by_hour.reshape(len(table), -1, 366).mean(axis=1)
    heights = np.abs(table - median_filter(table, (1, 15), mode="wrap")).max(axis=0)
    is_event = (heights > max(0.01, np.sort(heights)[-_MOST_DATES - 1])) & (not is_weekly)
    codes = pd.date_range("2000-01-01", periods=366).strftime("%m%d").astype(int).tolist()
    return [
        Term("event", ("date", codes[i]), DATES if is_event[i] else YEARLY) for i in days
    ], table
