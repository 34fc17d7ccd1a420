"""Adjust the width of each series' intervals by how well they covered the rows of updates.

This is quantile tracking (Angelopoulos, Candès and Tibshirani, 2023) on the log of each width.
After each whole horizon of new rows, called a round, the factor on each central interval becomes

    factor * exp(gain * (share of values missed - share that should be missed)).

Shapes follow ``networks/base.py``.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.distribution.calibration import COVERAGES, Hindcast, stretch
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState

_MAX_ROUNDS = 256  # An update scores at most so many, as earlier ones would be forgotten anyway.
_FACTOR_LIMITS = 0.25, 4.0
_GAIN = 0.012  # This is the gain for a horizon of one step. It grows with the horizon's root.
_MAX_GAIN = 0.12


def recalibrate(model: Model, state: SeriesState) -> SeriesState:
    """Score a forecast of each whole horizon of new rows, and adjust the widths after each.

    The horizons lie end to end, so it makes no difference how the rows are split among updates.
    """
    horizon = model.layout.prediction_length
    n_rounds = np.maximum(state.panel.stops - state.unscored_from, 0) // horizon
    if not n_rounds.any():
        return state
    scored_until = state.unscored_from + n_rounds * horizon

    # List the origins, oldest round first. The factors apply only to the network's intervals, so
    # the series that it does not forecast are skipped.
    network_series = state.preparation.network_series
    rounds_ago = np.arange(min(n_rounds.max(), _MAX_ROUNDS), 0, -1)
    rounds, series = np.nonzero(rounds_ago[:, None] <= n_rounds[network_series])
    ticks = scored_until[network_series[series]] - rounds_ago[rounds] * horizon

    factors = state.recalibration_factors.copy()
    source = state.select(network_series).source(model.layout)
    for part, windows in source.windows_from(series, ticks, horizon, hide=False):
        with model.kernels_for(len(series) * source.n_groups, horizon):
            quantiles, actual, is_floored = map(source.merge_groups, model.hindcast(windows))
        quantiles = stretch(quantiles, model.interval_factors(horizon))
        hindcast = Hindcast(quantiles, actual, is_floored)
        scores = hindcast.conformity_scores()
        miss_rates = hindcast.miss_rates()
        for current_round in np.unique(rounds[part]):
            is_current = rounds[part] == current_round
            scored = network_series[series[part][is_current]]
            factors[scored] = _adjusted(factors[scored], scores[is_current], miss_rates[is_current])
    return replace(state, recalibration_factors=factors, unscored_from=scored_until)


def _adjusted(factors: ndarray, scores: ndarray, miss_rates: ndarray) -> ndarray:
    """Return the factors (B, D, I) after one round.

    ``scores`` (B, H, D, I) are the factors that would just have covered each value, or NaN if it is
    missing. ``miss_rates`` (B, 1, D, I) are the shares of values that the intervals should miss.
    """
    horizon = scores.shape[1]
    is_missed = scores > factors[:, None]
    excess_misses = np.where(np.isnan(scores), 0, is_missed - miss_rates).mean(axis=1)
    miss_deviation = np.sqrt(COVERAGES * (1 - COVERAGES))
    gain = min(_GAIN * np.sqrt(horizon), _MAX_GAIN) / miss_deviation
    return (factors * np.exp(gain * excess_misses)).clip(*_FACTOR_LIMITS)
