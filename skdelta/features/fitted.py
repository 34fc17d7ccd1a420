"""This module computes the features that come from models fitted to a window's own history.

Only pretrained weights read them. Each forecast comes with a measure of how well it fitted, so that
the head can judge how far to follow it. There are four:

- An autoregression, which ``preprocessing.innovations`` fits in the frequency domain.
- Analogues, a k-nearest-neighbours forecast from the past stretches most like the latest one.
- A leading column, by the cross-correlation of the two columns' innovations (prewhitening).
- The effects of dates and covariates, which the preparation has already fitted.

Arrays have R rows, one for each window and column. Values are in the window's units, and baselines
are offsets from seasonal naive.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft

from skdelta.features.named import FeatureGroups, name_each
from skdelta.features.noise import noise_ahead
from skdelta.features.statistics import log_size
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.prediction import EFFECTS
from skdelta.preprocessing.effects.step import EffectsAhead
from skdelta.preprocessing.innovations import LinearFilterFit, convolved, fit_linear_filter
from skdelta.preprocessing.leaders import N_LEADER_STEPS, longest_lead, standardise_innovations
from skdelta.preprocessing.rows import by_row, row_mean, zeroed

_N_ANALOGUES = 8  # This many stretches are averaged. Further ones would be unlike the present one.
# This many steps are searched for analogues. Older ones cost time, and the series has changed
# since.
_MOST_SEARCHED = 3000
_SHORTEST_MATCH = 8  # Stretches are compared over at least this many steps, history permitting.
# The oldest stretch's distance is raised by this share, and later ones' by less.
_AGE_PENALTY = 0.3
_LAG_EVIDENCE = 9.0  # At this squared z-score, the coefficient of a leader's lag is halved.


class _Analogues(NamedTuple):
    """The forecast from the past stretches that are most like the latest one."""

    mean: ndarray  # (R, W) The weighted mean of what followed them.
    shifted: ndarray  # (R, W) That mean, moved from their level to the present one.
    distance: ndarray  # (R, 1) How far the nearest one is from the latest stretch.
    scatter: ndarray  # (R, W) The mean absolute deviation of what followed them.


def from_history(
    history: ndarray, leader: ndarray | None, naive: ndarray, layout: Layout, steps: ndarray
) -> FeatureGroups:
    """Fit the autoregression, the analogues and the leader, and describe the wanted steps (W,).

    ``history`` is (R, T) and ``naive`` is (R, W). ``leader`` holds the history of the column that
    leads each row, with NaN for a row that has none.
    """
    recent = recent_steps(history, layout)
    autoregression = fit_linear_filter(recent, layout.sp, layout.prediction_length)
    squared_innovations = np.where(np.isnan(recent), np.nan, autoregression.innovations**2)
    innovation_size = np.sqrt(row_mean(squared_innovations))
    # This is the standard deviation (R, H) of the forecast error, for innovations of size 1.
    error_growth = np.sqrt(np.square(autoregression.response).cumsum(axis=1))

    leader_effect, explained_variance = _leader_forecast(autoregression, recent, leader, layout.sp)
    unexplained_share = (1 - explained_variance / error_growth**2).clip(0.01, 1)
    analogues = _analogues(history[:, -_MOST_SEARCHED:], layout, steps)
    noise = noise_ahead(autoregression, recent, layout)
    return FeatureGroups(
        baselines={
            "autoregression": autoregression.forecast[:, steps] - naive,
            "analogues": zeroed(analogues.mean - naive),
            "analogues_shifted": zeroed(analogues.shifted - naive),
            "leader": (innovation_size * leader_effect)[:, steps],
        },
        statistics={
            "innovation_size": log_size(innovation_size),
            "analogue_distance": log_size(analogues.distance),
        },
        horizon={
            "autoregression_error": log_size((innovation_size * error_growth)[:, steps]),
            "analogue_scatter": log_size(analogues.scatter),
            **{name: log_factors[:, steps] for name, log_factors in noise.items()},
            # This is the log of the factor by which the leader narrows the intervals.
            "left_by_leader": 0.5 * np.log(unexplained_share)[:, steps],
        },
    )


def recent_steps(history: ndarray, layout: Layout) -> ndarray:
    """Give the part of the history (R, T) that the autoregression is fitted to."""
    return history[:, -max(N_LEADER_STEPS, 3 * layout.sp) :]


def from_effects(effects: EffectsAhead | None, per_unit: ndarray, steps: ndarray) -> FeatureGroups:
    """Describe the fitted effects to the head, so that it can shrink the uncertain ones.

    The effects are added back in full after the network's forecast. The head is shown each kind's
    coming change as a baseline, with its weight and the standard error of their sum, so it can take
    a part back. ``per_unit`` (R, 1) converts to the window's units.
    """
    n_rows = len(per_unit)
    if effects is None:
        zeros = np.zeros((len(EFFECTS), n_rows, 1))
        changes, weights, standard_error = list(zeros), zeros, zeros[0]
    else:
        by_kind = np.moveaxis(effects.changes, -1, 0)
        changes = [by_row(change[:, steps]) * per_unit for change in by_kind]
        weights = effects.weights.reshape(n_rows, -1).T[..., None]
        standard_error = by_row(effects.standard_error[:, steps]) * per_unit
    return FeatureGroups(
        baselines=name_each("effect_of_{}", EFFECTS, changes),
        statistics=name_each("weight_of_{}", EFFECTS, weights),
        horizon={"effect_doubt": np.log1p(2 * standard_error).clip(max=5)},
    )


def _leader_forecast(
    autoregression: LinearFilterFit, history: ndarray, leader: ndarray | None, sp: int
) -> tuple[ndarray, ndarray]:
    """Forecast what a leader's latest innovations will add, and the variance that they explain.

    ``autoregression`` was fitted to ``history`` (R, T). Both results are (R, H), for innovations
    with a standard deviation of 1.
    """
    response = autoregression.response
    length = 0 if leader is None else min(history.shape[1], leader.shape[1])
    n_lags = longest_lead(length)
    if leader is None or not n_lags:
        return 0 * response, 0 * response
    leader = leader[:, -length:]
    is_observed = ~np.isnan(history[:, -length:])
    leader_is_observed = ~np.isnan(leader)
    leader_innovations = standardise_innovations(
        fit_linear_filter(leader, sp, 1).innovations, leader_is_observed
    )
    innovations = standardise_innovations(autoregression.innovations[:, -length:], is_observed)

    # Both are about white, so the regression coefficient of each lag is its cross-correlation.
    n_pairs = (is_observed & leader_is_observed).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    slopes = _cross_correlation(innovations, leader_innovations, n_lags + 1)[:, 1:] / n_pairs
    squared_z_scores = n_pairs * slopes**2 + 1e-6
    slopes *= 1 / (1 + np.square(_LAG_EVIDENCE / squared_z_scores))

    # At a lead of h steps, only the lags of h and more have been observed.
    latest_first = leader_innovations[:, : -n_lags - 1 : -1]
    expected_innovations = _cross_correlation(slopes, latest_first, n_lags)
    explained_variance = np.square(slopes)[:, ::-1].cumsum(axis=1)[:, ::-1]
    # The impulse response carries each future innovation on to the later steps.
    return convolved(expected_innovations, response), convolved(explained_variance, response**2)


def _analogues(history: ndarray, layout: Layout, steps: ndarray) -> _Analogues:
    """Forecast the wanted steps (W,) from the nearest neighbours of the latest stretch.

    The candidates are the stretches of ``history`` (R, T) that a whole horizon follows. If there
    are over three seasons of them, only those at the latest stretch's phase are compared.
    """
    n_rows, length = history.shape
    horizon, sp = layout.prediction_length, layout.sp
    width = min(max(horizon, min(sp, 48), _SHORTEST_MATCH), length // 4)
    ends = np.arange(length - horizon, width - 1, -1)  # Each is the step after a candidate.
    if len(ends) > 3 * sp:
        ends = ends[(length - ends) % sp == 0]
    if width < 2 or len(ends) < 2:
        missing = np.full((n_rows, 1), np.nan, np.float32)
        return _Analogues(missing, missing, zeroed(missing), zeroed(missing))

    history_mean = row_mean(history)
    centred = zeroed(history - history_mean)
    distances, level_gaps = _squared_distances(centred, ends, width)
    distances *= (1 + _AGE_PENALTY * (length - ends) / length).astype(np.float32)
    distances[np.isnan(history[:, ends - 1])] = 1e12  # This rules out stretches that end in a gap.
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : _N_ANALOGUES + 1]
    distances = np.take_along_axis(distances, nearest, axis=1)
    level_gaps = np.take_along_axis(level_gaps, nearest, axis=1)

    weights = np.square(distances[:, :1] / distances)
    if len(ends) > _N_ANALOGUES:
        # The furthest neighbour gets no weight, so a tie with the next cannot make the mean jump.
        weights = weights - weights[:, -1:]
    weights = weights + 1e-6
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]  # (R, 1, neighbours)

    rows = np.arange(n_rows)[:, None, None]
    continuations = centred[rows, ends[nearest][..., None] + steps]  # (R, neighbours, W)
    centred_mean = (weights @ continuations)[:, 0]
    scatter = (weights @ np.abs(continuations - centred_mean[:, None]))[:, 0]
    shift = (weights @ level_gaps[..., None])[:, 0]
    mean = history_mean + centred_mean
    return _Analogues(mean, mean + shift, np.sqrt(distances[:, :1]), scatter)


def _squared_distances(values: ndarray, ends: ndarray, width: int) -> tuple[ndarray, ndarray]:
    """Compare the last ``width`` steps of ``values`` (R, T) with those before each of ``ends``.

    Return the weighted mean squared differences, and by how much the latest stretch's level is
    higher. Both are (R, ends). Later steps weigh more, and a difference in level counts by half.
    """
    weights = np.exp(np.linspace(-2, 0, width, dtype=np.float32))[None]
    weights /= weights.sum()
    latest = values[:, -width:]

    def sum_by_stretch(rows: ndarray, kernel: ndarray) -> ndarray:
        return _cross_correlation(rows, kernel, values.shape[1])[:, ends - width]

    level_gaps = latest @ weights.T - sum_by_stretch(values, weights)
    # The square (a - b)^2 is expanded, so that the FFT sums each term for all stretches at once.
    past_squares = sum_by_stretch(values**2, weights)
    products = sum_by_stretch(values, latest * weights)
    latest_squares = latest**2 @ weights.T
    distances = past_squares - 2 * products + latest_squares - 0.5 * level_gaps**2
    return distances.clip(1e-3), level_gaps


def _cross_correlation(later: ndarray, earlier: ndarray, n_lags: int) -> ndarray:
    """Sum ``later[t + lag] * earlier[t]`` over t for each lag from 0, by FFT, as (R, n_lags)."""
    size = fft.next_fast_len(later.shape[1] + earlier.shape[1], real=True)
    return fft.irfft(fft.rfft(later, size) * fft.rfft(earlier, size).conj(), size)[:, :n_lags]
