"""This module computes the summary statistics that tell a network what kind of series it reads.

Most are mean absolute changes over some lag, like the points of a variogram: they are flat for
noise and grow for a random walk. Others describe the season, the drift and the distribution of the
steps. Sizes are given as logs, so that every input lies within a few units of zero.

Arrays have R rows, one for each window and column, with time last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.features import baselines
from skdelta.features.named import FeatureGroups, Features, name_each
from skdelta.features.names import LAGS, RECENT_SPANS, SEASON_LAGS
from skdelta.networks.base import Layout
from skdelta.networks.inputs import N_OTHER_PERIODS
from skdelta.preprocessing.rows import (
    exponential_means,
    fold,
    lagged_changes,
    row_mean,
    smooth,
    zeroed,
)

# The mean change over one lag is taken from about this many pairs, for a precision of a tenth.
_MOST_PAIRS = 96
_LATEST = 200  # The distribution of the steps is described from this many of the latest.
_TIE = 1e-4  # Values this many units apart count as equal. Float32 rounding is smaller.
_SMALL = 1e-3  # This many units are added to a size that may be 0, before dividing by it.


class PretrainedFeatures(NamedTuple):
    """The further features that pretrained weights read, all in the window's units."""

    steps: Features  # These describe each step of the context, as (R, L).
    baselines: Features  # These are simple forecasts (R, W), as offsets from seasonal naive.
    statistics: Features  # These describe a whole window, as (R, 1).
    horizon: Features  # These describe each wanted step, as (R, W).
    naive_error: ndarray  # (R, H) The expected size of seasonal naive's error at each step.

    def including(self, groups: FeatureGroups) -> "PretrainedFeatures":
        """Return these features together with some more."""
        return self._replace(
            baselines=self.baselines | groups.baselines,
            statistics=self.statistics | groups.statistics,
            horizon=self.horizon | groups.horizon,
        )


def change_sizes(
    past: ndarray, changes: ndarray, deviation: ndarray, series_change: ndarray, per_unit: ndarray
) -> Features:
    """Measure the changes over a season and over a step, lately and overall, as logs (R, 1).

    ``past`` (R, L) is the context and ``changes`` its seasonal differences. The other three are (R,
    1): the context's standard deviation, the whole series' typical change, and the factor that
    converts to units.
    """
    seasonal = np.abs(changes[:, -max(RECENT_SPANS) :])
    stepwise = np.abs(lagged_changes(past, 1))
    sizes = {
        "step_change": row_mean(stepwise),
        "deviation": deviation,
        "series_change": series_change,
    }
    for span in RECENT_SPANS:
        sizes[f"seasonal_change_last_{span}"] = row_mean(seasonal[:, -span:])
        sizes[f"step_change_last_{span}"] = row_mean(stepwise[:, -span:])
    in_units = np.hstack(list(sizes.values())) * per_unit
    logs = 0.5 * np.log(in_units + 0.1).clip(max=3)
    return name_each("{}", sizes, logs.T[..., None])


def for_pretrained(
    history: ndarray, naive: ndarray, age: ndarray, layout: Layout, steps: ndarray
) -> PretrainedFeatures:
    """Compute the further features that pretrained weights read, but for the fitted ones.

    ``history`` (R, extra_history + L) ends with the context. ``naive`` (R, W) is seasonal naive at
    the wanted ``steps`` (W,), and ``age`` (R, H) is the age in seasons of the value that it
    repeats.
    """
    sp = layout.sp
    past = history[:, -layout.context_length :]
    adjusted, season = _seasonal_decomposition(past, sp)
    step_changes = lagged_changes(adjusted, 1)
    seasonal_changes = lagged_changes(past, sp)
    changes_by_lag = _log_mean_changes(adjusted, LAGS)
    mean = row_mean(past)
    low = zeroed(np.fmin.reduce(past, axis=1, keepdims=True))
    high = zeroed(np.fmax.reduce(past, axis=1, keepdims=True))
    # One is added, so that the count can divide.
    n_observed = (~np.isnan(history)).sum(axis=1, keepdims=True, dtype=np.float32) + 1

    statistics = {
        **name_each("change_over_{}_steps", LAGS, changes_by_lag.T[..., None]),
        **_period_statistics(history, layout),
        "season_size": log_size(row_mean(np.abs(season))),
        "drift": np.arcsinh(2 * row_mean(seasonal_changes)),
        "recent_drift": np.arcsinh(2 * row_mean(seasonal_changes[:, -max(sp, 4) :])),
        **_distribution_statistics(past, step_changes, low),
        "mean_position": (mean - low) / (high - low + _SMALL),
        "n_observed": log_size(n_observed) - 2,
        "n_seasons": log_size(n_observed / sp) - 1,
    }

    phase = steps % sp
    leads = steps + 1
    naive_error = _naive_error(history, sp, age, n_observed)
    height_above_low = (season[:, phase] + mean - low).clip(0)
    horizon = {
        "seasonal_change_at_phase": _log_size_by_phase(seasonal_changes, sp, phase),
        "step_change_at_phase": _log_size_by_phase(step_changes, sp, phase),
        "naive_over_minimum": log_size((naive - low).clip(0)),
        "naive_under_maximum": log_size((high - naive).clip(0)),
        "season_height": log_size(height_above_low / (mean - low + _SMALL)),
        "change_over_lead": changes_by_lag @ _interpolation_between_lags(leads),
        "naive_error": log_size(naive_error[:, steps]),
        "lead_over_history": log_size(leads / n_observed),
        "lead": log_size(leads) - 1,
        "seasons_ahead": log_size(steps // sp + 1),
        "phase": (phase + 1) / sp,
    }

    latest_level = exponential_means(adjusted[:, -16:], (0.7,))[0]
    by_step = {
        "level": np.arcsinh(zeroed(adjusted - latest_level)),
        "step_size": np.log1p(zeroed(np.abs(step_changes))),
    }
    offsets = baselines.fine(history, adjusted, season, naive, layout, steps)
    return PretrainedFeatures(by_step, offsets, statistics, horizon, naive_error)


def _period_statistics(history: ndarray, layout: Layout) -> Features:
    """Describe the layout's lengths, and the changes over several seasons and the other periods."""
    sp = layout.sp
    # The main period stands in for any other that the layout lacks.
    other_periods = [*layout.other_periods, *[sp] * N_OTHER_PERIODS][:N_OTHER_PERIODS]
    periods = {f"period_{number}": period for number, period in enumerate(other_periods, 1)}
    lags = {f"{n_seasons}_seasons": n_seasons * sp for n_seasons in SEASON_LAGS} | periods
    changes = _log_mean_changes(history, list(lags.values()))
    lengths = {
        "sp": sp,
        **periods,
        "prediction_length": layout.prediction_length,
        "context_length": layout.context_length,
    }
    log_lengths = log_size(np.array(list(lengths.values()), np.float32)) - 1
    return {
        **name_each("change_over_{}", lags, changes.T[..., None]),
        **name_each("{}", lengths, log_lengths),
    }


def _log_size_by_phase(changes: ndarray, sp: int, phase: ndarray) -> ndarray:
    """Average the sizes of changes (R, L) at each ``phase`` (W,), and return the logs (R, W)."""
    by_phase = smooth(fold(np.abs(changes), sp), (0.9,), 1)
    return log_size(by_phase[:, 0, phase])


def _interpolation_between_lags(leads: ndarray) -> ndarray:
    """Return weights (LAGS, W) that interpolate from ``LAGS`` to each lead, linearly in its log."""
    position = np.log2(leads).clip(max=len(LAGS) - 1)
    distance = np.abs(position - np.arange(len(LAGS))[:, None])
    return (1 - distance).clip(0).astype(np.float32)


def _seasonal_decomposition(past: ndarray, sp: int) -> tuple[ndarray, ndarray]:
    """Split the context into seasonally adjusted values (R, L) and an additive season (R, sp).

    The season is the running sum of the mean step at each phase, less the mean of all steps, so
    that no trend gets into it.
    """
    if sp == 1:
        return past, np.zeros_like(past[:, :1])
    mean_steps = smooth(fold(lagged_changes(past, 1), sp), (0.9,))[:, 0]
    season = (mean_steps - mean_steps.mean(axis=1, keepdims=True)).cumsum(axis=1)
    season -= season.mean(axis=1, keepdims=True)
    past_phases = np.arange(-past.shape[1], 0) % sp
    return past - season[:, past_phases], season


def _naive_error(history: ndarray, sp: int, age: ndarray, n_observed: ndarray) -> ndarray:
    """Estimate the size (R, H) of seasonal naive's error, as a multiple of that one season ahead.

    The error grows as a power of ``age`` (R, H), the age in seasons of the repeated value. For each
    doubling of the age, the power is measured from the history's changes over those numbers of
    seasons. Where few were observed, it is shrunk towards a random walk's power of 1/2.
    """
    lags = sp * 2 ** np.arange(int(np.log2(age.max())) + 2)
    # The factor of 2 undoes the 0.5 in ``log_size``.
    powers = (2 * np.diff(_log_mean_changes(history, lags)) / np.log(2)).clip(0, 1)
    n_independent_changes = (n_observed / lags[1:] - 1).clip(0)
    powers = (n_independent_changes * powers + 1) / (n_independent_changes + 2)
    n_doublings = np.log2(age, dtype=np.float32)
    log2_error = np.zeros(age.shape, np.float32)
    for doubling, power in enumerate(powers.astype(np.float32).T):
        log2_error += power[:, None] * (n_doublings - doubling).clip(0, 1)
    return np.exp2(log2_error)


def _log_mean_changes(rows: ndarray, lags: ndarray | Sequence[int]) -> ndarray:
    """Return the ``log_size`` of the mean absolute change of rows (R, T) over each lag, (R, lags).

    A lag over which no change was observed repeats the result of the lag before it.
    """
    n_rows, length = rows.shape
    logs = np.zeros((n_rows, len(lags) + 1), np.float32)  # The first column is the default, 0.
    for column, lag in enumerate(lags, 1):
        logs[:, column] = logs[:, column - 1]
        if lag < length:
            # Thin the pairs, from the latest back. The stride is odd, as most periods are even.
            stride = (length - lag) // _MOST_PAIRS | 1
            later = rows[:, lag:][:, ::-stride]
            earlier = rows[:, :-lag][:, ::-stride]
            sizes = np.abs(later - earlier)
            is_observed = ~np.isnan(sizes).all(axis=1)
            logs[is_observed, column] = log_size(row_mean(sizes))[is_observed, 0]
    return logs[:, 1:]


def _distribution_statistics(past: ndarray, step_changes: ndarray, low: ndarray) -> Features:
    """Measure the latest steps' skew and tails, and how often a value repeats or is the minimum.

    ``past`` and ``step_changes`` are (R, L), and ``low`` (R, 1) is the context's minimum.
    """
    past = past[:, -_LATEST:]
    step_changes = step_changes[:, -_LATEST:]
    centred = step_changes - row_mean(step_changes)
    mean_size = row_mean(np.abs(centred)) + _SMALL
    n_observed = (~np.isnan(past)).sum(axis=1, keepdims=True) + 1
    n_repeated = (np.abs(np.diff(past)) < _TIE).sum(axis=1, keepdims=True)
    n_at_minimum = (past < low + _TIE).sum(axis=1, keepdims=True)
    return {
        # These are robust stand-ins for the third and fourth moments.
        "step_skew": 2 * row_mean(np.sign(centred)),
        "step_kurtosis": log_size(row_mean(np.square(centred / mean_size))),
        "repeated_share": 2 * n_repeated / n_observed,
        "minimum_share": 2 * n_at_minimum / n_observed,
    }


def log_size(sizes: ndarray) -> ndarray:
    """Compress sizes from 0 to thousands into the range of -1.5 to 4.5, by a scaled log."""
    return 0.5 * np.log(sizes + 0.05).clip(max=9)
