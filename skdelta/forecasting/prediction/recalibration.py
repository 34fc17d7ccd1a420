"""Keep each series' intervals honest as ``update`` brings new rows.

This is quantile tracking (Angelopoulos, Candès and Tibshirani, 2023) on the log of each width.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.distribution.calibration import COVERAGES, Hindcast, stretch
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState

_MAX_ROUNDS = 256  # in one update; earlier ones would have been forgotten by its end
_LIMITS = 0.25, 4.0
_GAIN, _MAX_GAIN = 0.012, 0.12  # for a horizon of one step, and for any


def recalibrate(model: Model, context: SeriesState) -> SeriesState:
    """Score a forecast of each whole horizon of new rows, and adjust the widths after each.

    The horizons lie end to end, so it makes no difference how the rows are split among updates.
    """
    horizon = model.layout.prediction_length
    n_rounds = np.maximum(context.panel.stops - context.unscored_from, 0) // horizon
    if not n_rounds.any():
        return context
    scored_until = context.unscored_from + n_rounds * horizon
    rounds_ago = np.arange(min(n_rounds.max(), _MAX_ROUNDS), 0, -1)
    # The widths are the network's, so the series that it does not forecast have no use for them.
    of_network = context.preparation.network_series
    rounds, series = np.nonzero(rounds_ago[:, None] <= n_rounds[of_network])
    ticks = scored_until[of_network[series]] - rounds_ago[rounds] * horizon

    factors, source = context.stretch.copy(), context.select(of_network).source(model.layout)
    for part, windows in source.ahead(series, ticks, horizon, hide=False):
        with model.kernels_for(len(series) * source.n_groups, horizon):
            quantiles, *rest = map(source.merge_groups, model.hindcast(windows))
        hindcast = Hindcast(stretch(quantiles, model.factors(horizon)), *rest)
        needed, allowed = hindcast.needed(), hindcast.allowed()
        for current in np.unique(rounds[part]):
            now = rounds[part] == current
            which = of_network[series[part][now]]
            factors[which] = _track(factors[which], needed[now], allowed[now])
    return replace(context, stretch=factors, unscored_from=scored_until)


def _track(factors: ndarray, needed: ndarray, allowed: ndarray) -> ndarray:
    """Widen the intervals (B, D, I) that missed more than their share of (B, H, D, I) values."""
    horizon = needed.shape[1]
    excess = np.where(np.isnan(needed), 0, (needed > factors[:, None]) - allowed)
    gain = min(_GAIN * np.sqrt(horizon), _MAX_GAIN) / np.sqrt(COVERAGES * (1 - COVERAGES))
    return (factors * np.exp(gain * excess.mean(axis=1))).clip(*_LIMITS)
