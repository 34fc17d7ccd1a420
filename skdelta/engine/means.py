"""The mean of each forecast. Unlike medians, means add up."""

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from skdelta.effects.smoothing import Observed
from skdelta.engine.context import Context
from skdelta.engine.predictor import Forecast, Predictor
from skdelta.frames.schema import Rows
from skdelta.networks.base import LEVELS, MEDIAN, Layout
from skdelta.preprocessing.step import Places, apply, invert

_SCORES = np.linspace(-4, 4, 33)  # normal scores at which the quantiles are summed
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_RATES = 0.02, 0.05, 0.1, 0.2  # of smoothing; the usual range for intermittent demand
_SEASONS, _FEWEST_STEPS = 12, 48  # that a seasonal index is measured over
_OFTEN = 0.1  # a chance of 0 from which the lower quantiles are all 0, and so say little
_FEW_UNITS = 5.0  # a step; from there on, a Poisson count is seldom 0
_PRIOR_SALES = 100  # that speak for no drift; the total of so many is known to a tenth
_DRIFTS = 0.7, 1.0  # a rise may be that of launches, which does not go on
_SERIES_AT_ONCE = 2000


def means(predictor: Predictor, context: Context, forecast: Forecast) -> tuple[ndarray, ndarray]:
    """The means (rows, D), and which of them are of sparse demand.

    Where a value may well be 0, nine quantiles say too little of how often it is not. There the
    mean is the smoothed rate of demand, with its season and effects.
    """
    own = sum(
        w * forecast.quantile(level) for w, level in zip(_WEIGHTS, ndtr(_SCORES), strict=True)
    )
    (series, ticks), stops = forecast.rows, predictor.context.panel.stops
    is_slow = _sells_slowly(predictor.context)
    is_sparse = (context.preparation.bounds.least_sale > 0) | is_slow
    is_sparse = is_sparse[series] & (forecast.floor == 0) & (ticks >= stops[series])[:, None]
    found, wanted = np.array(own), np.flatnonzero(is_sparse.any(axis=1))
    may_be_zero = (forecast.quantile(_OFTEN) == 0) | is_slow[series]
    for part in np.unique(series[wanted] // _SERIES_AT_ONCE):
        rows = wanted[series[wanted] // _SERIES_AT_ONCE == part]
        rates, zeros = _rates(
            context, predictor.model.layout, stops, Rows(series[rows], ticks[rows])
        )
        is_sparse[rows] &= may_be_zero[rows] | (zeros > 2 * _OFTEN)
        found[rows] = np.where(is_sparse[rows], rates.clip(0, forecast.ceiling), found[rows])
    return found, is_sparse


def with_means(paths: ndarray, wanted: ndarray, is_sparse: ndarray, seed: int) -> ndarray:
    """Paths (P, ...), with those of sparse demand scaled to the wanted means.

    Where none has a sale, a few get one of about 1.
    """
    if not is_sparse.any():
        return paths
    some, target = paths[:, is_sparse], wanted[is_sparse]
    if (is_blank := ~some.any(axis=0) & (target > 0)).any():
        places = np.random.default_rng(seed).random((len(some), is_blank.sum())).argsort(axis=0)
        some[:, is_blank] = places < len(some) * target[is_blank]
    paths = paths.copy()
    paths[:, is_sparse] = some / np.maximum(some.mean(axis=0), 1e-300) * target
    return paths


def _sells_slowly(context: Context) -> ndarray:
    """(S, D): a few whole units at a time, and at times none."""
    panel, values = context.panel, context.panel.values
    is_count = (panel.sum(values % 1 > 0) == 0) & (panel.reduce(np.fmin, values) == 0)
    return np.asarray(is_count & (panel.mean(values)[0] < _FEW_UNITS))


def _rates(context: Context, layout: Layout, stops: ndarray, rows: Rows) -> tuple[ndarray, ndarray]:
    """(rows, D): the rate, and how often that step of the season has lately been 0."""
    series, which = np.unique(rows.series, return_inverse=True)
    steps, origins = rows.ticks - stops[rows.series], stops[series, None]
    effects = context.preparation.panel_steps(context.schema, context.panel, layout)[1:-2]
    ticks = origins + np.arange(-layout.n_kept, 0)
    sold = context.panel.take(series[:, None], ticks)[0]
    zeros = _by_season((sold == 0).mT.reshape(-1, sold.shape[1]) * 1.0, layout.sp).mean(axis=1)
    zeros = zeros.filled(0).reshape(len(series), -1, layout.sp)[which, :, steps % layout.sp]
    past = apply(effects, sold, Places(series, ticks))
    tracks, ahead = past.mT.reshape(-1, past.shape[1]), np.arange(steps.max() + 1)
    rates = (
        _level(tracks, len(ahead) // 2 + 1)[:, None]
        * _seasonal_index(tracks, layout.sp)[:, ahead % layout.sp]
    )
    flat = rates.reshape(len(series), -1, len(ahead)).mT[..., None].repeat(len(LEVELS), axis=3)
    return invert(effects, flat, Places(series, origins + ahead))[which, steps, :, MEDIAN], zeros


def _level(tracks: ndarray, lead: int) -> ndarray:
    """(R,): the mean of the smoothed levels, each weighed by how well it has forecast.

    Ranges of slow goods fade together, so it is corrected by how all have so far turned
    out, ``lead`` steps later.
    """
    observed = Observed(~np.isnan(tracks))
    packed, count = observed.pack(tracks[:, None]), observed.mask.sum(axis=1)
    levels = np.array([observed.levels(packed, np.full(len(tracks), rate)) for rate in _RATES])
    squares = np.array([(observed.errors(packed, x) ** 2).sum(axis=(1, 2)) for x in levels])
    weights = ((squares.min(axis=0) + 1e-12) / (squares + 1e-12)) ** (count / 2)
    level = np.einsum("kr,krt->rt", weights / weights.sum(axis=0), levels[:, :, 0])
    is_scored = observed.age[:, lead:] >= lead
    sold, expected = (x[is_scored].sum() for x in (packed[:, 0, lead:], level[:, :-lead]))
    n_sales = (packed[:, 0, lead:][is_scored] > 0).sum()
    drift = (
        (sold / expected) ** (n_sales / (n_sales + _PRIOR_SALES)) if min(sold, expected) > 0 else 1
    )
    return np.asarray(level[:, -1] * np.clip(drift, *_DRIFTS) * (np.nansum(tracks, axis=1) != 0))


def _seasonal_index(tracks: ndarray, sp: int) -> ndarray:
    """(R, sp), from the step after the last. It is drawn towards 1 as far as chance explains it."""
    seasons = _by_season(tracks, sp)
    by_phase, mean = seasons.mean(axis=1), seasons.mean(axis=(1, 2))[:, None]
    chance = (seasons.var(axis=1, ddof=1) / seasons.count(axis=1)).mean(axis=1)
    kept = (1 - chance / by_phase.var(axis=1, ddof=1)).clip(0)[:, None]
    return np.asarray((1 + kept * (by_phase / mean - 1)).filled(1))


def _by_season(tracks: ndarray, sp: int) -> np.ma.MaskedArray:
    """(R, seasons, sp): the latest ones."""
    latest = tracks[:, -max(_SEASONS * sp, _FEWEST_STEPS) :]
    padded = np.pad(latest, ((0, 0), (-latest.shape[1] % sp, 0)), constant_values=np.nan)
    return np.ma.masked_invalid(padded).reshape(len(tracks), -1, sp)
