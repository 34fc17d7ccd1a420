"""Quantiles of sums over series, whose errors go together as their past changes did."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import sparse

from skdelta.engine.distribution import quantile
from skdelta.engine.means import with_means
from skdelta.engine.predictor import Forecast, Predictor

_N_PATHS = 400  # puts the width of an 80% interval within about 5%
_N_TIMES = 200  # of the latest, at which the series are compared
_MOST_LAGS = 4  # since series may go together more in the long run than from step to step
_LARGEST_SCORE = 3.0  # so that one shared spike does not make all the dependence
_VALUES_AT_ONCE = 2_000_000


def total_quantiles(
    predictor: Predictor,
    forecast: Forecast,
    means: ndarray,
    is_sparse: ndarray,
    groups: ndarray,
    levels: Sequence[float],
) -> ndarray:
    """(groups, D, levels) of the sums of rows. Those of sparse demand are given their means.

    The copula is normal, with the series' sample correlation. It is drawn from through their
    standardised changes, so no matrix of all pairs is ever made. A row's group may be -1, for none.
    """
    series, ticks = forecast.rows
    stops, sp = predictor.context.panel.stops, predictor.model.layout.sp
    seasons = (ticks - np.append(stops, stops.max())[series.clip(max=len(stops))]).clip(0) // sp + 1
    doublings = np.log2(seasons).round().astype(int)
    doublings -= doublings % -(-(doublings.max() + 1) // _MOST_LAGS)
    n_columns, rng = forecast.floor.shape[1], np.random.default_rng(predictor.model.seed)
    totals = np.zeros((groups.max() + 1, n_columns * _N_PATHS))
    for doubling in np.unique(doublings):
        drawn = _levels(predictor, sp * 2**doubling, int(series.max()) + 1, rng)
        wanted = np.flatnonzero((doublings == doubling) & (groups >= 0))
        for rows in np.array_split(wanted, wanted.size * totals.shape[1] // _VALUES_AT_ONCE + 1):
            knots = np.broadcast_to(
                forecast.knots[rows, :, None],
                (len(rows), n_columns, _N_PATHS, forecast.knots.shape[2]),
            )
            paths = quantile(
                knots, forecast.floor[rows, :, None], forecast.ceiling, drawn[series[rows]]
            )
            by_path = np.moveaxis(paths, 2, 0)
            paths = np.moveaxis(with_means(by_path, means[rows], is_sparse[rows], rows.size), 0, 2)
            some, which = np.unique(groups[rows], return_inverse=True)
            adding = sparse.csr_array(
                (np.ones(len(rows)), (which, np.arange(len(rows)))), (len(some), len(rows))
            )
            totals[some] += adding @ paths.reshape(len(rows), totals.shape[1])
    return np.moveaxis(np.quantile(totals.reshape(-1, n_columns, _N_PATHS), levels, axis=2), 0, 2)


def _levels(predictor: Predictor, lag: int, n_series: int, rng: np.random.Generator) -> ndarray:
    """(S, D, P): each path's quantile level, evenly spread for every series."""
    context, layout = predictor.context.whole(), predictor.model.layout
    lag = min(lag, max(int(np.median(context.panel.lengths)) // (4 * layout.sp), 1) * layout.sp)
    stop, panel = context.panel.stops.max(), context.panel
    latest = panel.crop(
        np.full_like(panel.starts, stop - _N_TIMES - lag), np.full_like(panel.starts, stop)
    )
    steps = context.preparation.panel_steps(context.schema, latest, layout)
    values = (
        context.preparation.scaled(steps, latest)
        .values.reshape(panel.n_series, _N_TIMES + lag, -1)
        .mT
    )
    changes = np.ma.masked_invalid(values[..., lag:] - values[..., :-lag])
    changes = changes - changes.mean(axis=2, keepdims=True)
    scores = (
        (changes / changes.std(axis=2, keepdims=True))
        .filled(0)
        .clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    )
    # Orthonormal mixtures keep the sample correlation exactly.
    drawn = scores @ np.linalg.qr(rng.normal(size=(_N_PATHS, _N_TIMES)))[0].T
    drawn = (
        np.pad(drawn, ((0, n_series - len(drawn)), (0, 0), (0, 0)))
        if n_series > len(drawn)
        else drawn
    )
    is_blank = ~drawn.any(axis=2)  # too short to compare, and so taken to be independent
    drawn[is_blank] = rng.normal(size=(is_blank.sum(), _N_PATHS))
    return np.asarray((drawn.argsort(axis=2).argsort(axis=2) + 0.5) / _N_PATHS)
