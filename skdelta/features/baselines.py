"""This module computes the baselines: simple forecasts of a window, which the head blends.

The head adds a weighted sum of them to seasonal naive. Some are a whole forecast less seasonal
naive, such as an older level or last week's pattern. Others are one component to add to such a
forecast, such as a damped trend or a residual. Most are exponentially weighted means, over steps or
over seasons. The network says how far to follow each, so one set of weights serves any period,
context and horizon.

A decay is the weight that such a mean keeps from one step or season to the next: 0 gives the last
value, and 1 the plain mean. No decay is fitted. A baseline is offered at several instead.

Arrays have one row for each window and column, R = B * D, with time last. ``steps`` (W,) holds the
wanted future steps, in order and counted from 0, and ``naive`` (R, W) is seasonal naive at those. A
baseline is (R, W), or (R, 1) if it is the same at every step. The context has L steps. A phase is a
place in a period, with 0 for that of the first future step.

``fold`` reshapes rows to (R, seasons, period). ``smooth`` averages that over the seasons, giving
(R, decays, period), and its third argument stands in for a phase that was never observed.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.features.named import Features, name_each, stack
from skdelta.features.names import (
    CONTEXT_BASELINES,
    CYCLE_BASELINES,
    EFFECT_BASELINES,
    FINE_BASELINES,
    FITTED_BASELINES,
    HISTORY_BASELINES,
    UNSHRUNK_BASELINES,
)
from skdelta.networks.base import Layout
from skdelta.preprocessing.bounds import SPARSE_SHARE
from skdelta.preprocessing.rows import (
    exponential_means,
    fold,
    lagged_changes,
    row_mean,
    smooth,
    zeroed,
)

_SEASON_DECAYS = {"fast": 0.5, "medium": 0.8, "slow": 0.97}
_RESIDUAL_DECAYS = {"last": 0.0, "recent": 0.7}
_LEVEL_DECAYS = {"last": 0.0, "fast": 0.5, "medium": 0.8, "slow": 0.93, "slowest": 0.98}
_SLOPE_DECAYS = {"fast": 0.5, "medium": 0.85, "slow": 0.96}
# Each of those slopes has a damping factor. The longer a slope has lasted, the longer it goes on.
_DAMPINGS = 0.7, 0.92, 0.98
# A season is smoothed over ``sp // this + 1`` phases on either side. For a day, that is one step
# more than half an hour, or than two hours.
_SMOOTHINGS = {"narrow": 48, "wide": 12}
_MEDIAN_SEASONS = 5  # The median is of this many seasons, so that two odd ones do not move it.
# The slow level and the median level read at most this many steps. Older ones would cost time and
# have next to no weight.
_LEVEL_STEPS = 200
_MEDIAN_STEPS = 256
# These are the limits on a baseline's mean size, in errors of seasonal naive. Baselines that
# average the past have low limits, so that they cannot pull back to a level that is gone. Those
# that carry on the last value or an effect must be free to be exact. The table also covers the
# baselines that ``fitted.py`` and ``framing.py`` supply.
_SIZE_LIMITS = {
    CONTEXT_BASELINES: 1.5,
    HISTORY_BASELINES: 2.5,
    FINE_BASELINES + FITTED_BASELINES: 3.0,
    (*EFFECT_BASELINES, "leader"): 10.0,
    (*UNSHRUNK_BASELINES, *CYCLE_BASELINES, "outlier_excess", "zero"): 50.0,
}


def week_length(sp: int) -> int | None:
    """Return the steps in a week if the period looks like a day of hours or less, or else None."""
    return 7 * sp if sp % 24 == 0 else None


def from_context(past: ndarray, season: ndarray, sp: int, steps: ndarray) -> Features:
    """Compute the baselines that need only the context.

    ``past`` (R, L) is the context less its last observed value, and ``season`` (R, sp) is seasonal
    naive over one season.
    """
    phase = steps % sp
    seasons_ahead = (steps // sp + 1).astype(np.float32)
    naive = season[:, phase]
    changes = lagged_changes(past, sp)

    # Average the past seasons, and split their difference from the last into a level and a shape.
    mean_seasons = smooth(fold(past, sp), tuple(_SEASON_DECAYS.values()), season[:, None])
    differences = mean_seasons - season[:, None]  # (R, decays, sp)
    levels = differences.mean(axis=2, keepdims=True)
    shapes = differences - levels

    # These two say how far the latest steps lie from the usual shape, and from a season before.
    residual_decays = tuple(_RESIDUAL_DECAYS.values())
    shape_residuals = exponential_means(-shapes[:, 1], residual_decays)
    latest_changes = exponential_means(changes, residual_decays)

    # A drift is a mean change over one season: of about one season, of three, of all, or by phase.
    drifts_per_season = exponential_means(changes, (1 - 1 / (sp + 1), 1 - 1 / (3 * sp + 6), 1.0))
    drifts_per_season.append(smooth(fold(changes, sp), (0.6,))[:, 0, phase])
    drifts = [drift * seasons_ahead for drift in drifts_per_season]

    baselines = {
        **name_each("season_shape_{}", _SEASON_DECAYS, shapes[:, :, phase].swapaxes(0, 1)),
        **name_each("season_level_{}", _SEASON_DECAYS, levels.swapaxes(0, 1)),
        **name_each("shape_residual_{}", _RESIDUAL_DECAYS, shape_residuals),
        **name_each("seasonal_change_{}", _RESIDUAL_DECAYS, latest_changes),
        **name_each("drift_{}", ("short", "long", "all", "by_phase"), drifts),
        "last_value": -naive,  # The last value is 0, as ``past`` is measured from it.
        "recent_level": exponential_means(past, (0.75,))[0] - naive,
        **_weekly(past, naive, sp, steps),
    }
    for name in UNSHRUNK_BASELINES:  # These copies differ only in their higher limit on size.
        baselines[name] = baselines[name.removeprefix("unshrunk_")]
    return baselines


def from_history(history: ndarray, season: ndarray, layout: Layout, steps: ndarray) -> Features:
    """Compute the baselines that read the steps before the context too, or the other periods.

    ``history`` (R, extra_history + L) ends with the context, and ``season`` (R, sp) is seasonal
    naive over one season. Both are measured from the last observed value.
    """
    sp = layout.sp
    phase = steps % sp
    naive = season[:, phase]
    by_season = fold(history, sp)
    mean_season = smooth(by_season, (1.0,), season[:, None])[:, 0]

    # Sort each phase's latest values, with seasonal naive in place of the missing ones.
    latest = by_season[:, -_MEDIAN_SEASONS:, : steps[-1] + 1].swapaxes(1, 2)
    _, n_phases, n_seasons = latest.shape
    ranked = np.sort(np.where(np.isnan(latest), season[:, :n_phases, None], latest))
    slow_level = exponential_means(history[:, -_LEVEL_STEPS:], (_LEVEL_DECAYS["slow"],))[0]

    # The baselines of a period that the layout lacks stay at 0.
    baselines = dict.fromkeys(CYCLE_BASELINES, np.zeros_like(naive[:, :1]))
    baselines |= {
        "long_season": mean_season[:, phase] - naive,
        "long_mean": mean_season.mean(1)[:, None] - naive,
        "median_season": ranked[:, phase, n_seasons // 2] - naive,
        "slow_level": slow_level - naive,
    }
    adjusted = (by_season - mean_season[:, None]).reshape(len(history), -1)
    for number, period in enumerate(layout.other_periods, 1):
        baselines |= _other_period(adjusted, number, period, sp, steps)
    return baselines


def _other_period(adjusted: ndarray, number: int, period: int, sp: int, steps: ndarray) -> Features:
    """Compute the baselines of another period, from the seasonally adjusted history (R, T)."""
    # The cycle is needed at the wanted steps, at those that seasonal naive repeats, and at the last
    # past step. A long period is averaged at these phases alone, to save time.
    phases = np.concatenate([steps, steps % sp - sp, [-1]]) % period
    distinct_phases, positions = np.unique(phases, return_inverse=True)
    cycles = smooth(fold(adjusted, period).take(distinct_phases, axis=2), (0.0, 0.9))
    latest_cycle, usual_cycle = cycles.take(positions, axis=2).swapaxes(0, 1)
    ahead, at_repeated, at_last = np.split(usual_cycle, [len(steps), -1], axis=1)
    return {
        f"period_{number}_cycle": ahead,
        f"period_{number}_cycle_since_naive": ahead - at_repeated,
        f"period_{number}_cycle_since_last": ahead - at_last,
        f"period_{number}_latest_cycle_offset": latest_cycle[:, : len(steps)] - ahead,
    }


def to_zero(zero: ndarray, naive: ndarray, zero_share: ndarray) -> ndarray:
    """Return the offset (R, W) that makes the forecast 0, for the series that are often 0.

    ``zero`` (R, 1) is where the data's 0 lies on the scale of ``naive``, or NaN. ``zero_share`` (R,
    1) is the share of the context that lies there.
    """
    is_sparse = zero_share > SPARSE_SHARE
    return zeroed(zero - naive) * is_sparse


def fine(
    history: ndarray,
    adjusted: ndarray,
    seasonal_component: ndarray,
    naive: ndarray,
    layout: Layout,
    steps: ndarray,
) -> Features:
    """Compute the finer baselines, which only pretrained weights have had the data to weigh.

    ``history`` (R, extra_history + L) ends with the context. ``adjusted`` (R, L) is the context
    less its additive ``seasonal_component`` (R, sp). The levels are simple exponential smoothing of
    the adjusted values, with that component added back. The damped trends are terms to add to one.
    """
    sp = layout.sp
    phase = steps % sp
    leads = (steps + 1).astype(np.float32)
    season_ahead = seasonal_component[:, phase]

    levels = exponential_means(adjusted, tuple(_LEVEL_DECAYS.values()))
    level_offsets = [level + season_ahead - naive for level in levels]
    baselines = name_each("level_{}", _LEVEL_DECAYS, level_offsets)

    *slopes, drift = exponential_means(lagged_changes(adjusted, 1), (*_SLOPE_DECAYS.values(), 1.0))
    medium_trend = slopes[1] * leads
    damped_trends = []
    for slope, damping in zip(slopes, _DAMPINGS, strict=True):
        damped_leads = (1 - damping ** (steps + 1)) / (1 - damping)
        damped_trends.append(slope * damped_leads.astype(np.float32))

    smoothing_offsets = [
        _smooth_over_phases(seasonal_component, sp // n_parts)[:, phase] - season_ahead
        for n_parts in _SMOOTHINGS.values()
    ]

    # Skewed and sparse series keep nearer to their median, or to their floor, than to their mean.
    ranked = np.sort(adjusted[:, -_MEDIAN_STEPS:])  # NaN sorts last.
    n_observed = (~np.isnan(ranked)).sum(axis=1, keepdims=True)
    median = zeroed(np.take_along_axis(ranked, n_observed // 2, axis=1))
    context = history[:, -adjusted.shape[1] :]
    minimum = zeroed(np.fmin.reduce(context, axis=1, keepdims=True))
    return baselines | {
        "last_with_slope": baselines["level_last"] + medium_trend,
        "level_with_drift": baselines["level_fast"] + drift * leads,
        "slope_without_season": medium_trend - naive,
        **name_each("damped_trend_{}", _SLOPE_DECAYS, damped_trends),
        **name_each("season_smoothing_{}", _SMOOTHINGS, smoothing_offsets),
        "median_level": median + season_ahead - naive,
        "minimum": minimum - naive,
        "season": season_ahead,
        **_long_cycle(history, naive, layout, steps),
    }


def covariate_regression(
    changes: ndarray, covariates: ndarray, future_changes: ndarray, sp: int
) -> ndarray:
    """Forecast the covariates' effect (B, W, D), by ridge regression within each window.

    The values' seasonal differences ``changes`` (B, L, D) are regressed on those of ``covariates``
    (B, L + horizon, C), with a penalty of 1. ``future_changes`` (B, W, D, C) is each covariate's
    change since the step that seasonal naive repeats.
    """
    n_windows, length, n_columns = changes.shape
    n_covariates = covariates.shape[2]
    if not n_covariates:
        return np.zeros((n_windows, 1, n_columns), np.float32)
    is_observed = ~np.isnan(changes).all(axis=2, keepdims=True)
    design = np.nan_to_num(lagged_changes(covariates[:, :length], sp)) * is_observed
    penalised_gram = (design.mT @ design).astype(np.float64) + np.eye(n_covariates)
    coefficients = np.linalg.solve(penalised_gram, design.mT @ np.nan_to_num(changes))  # (B, C, D)
    return (future_changes * coefficients.mT[:, None]).sum(axis=3).astype(np.float32)


def stack_and_shrink(
    baselines: Features, names: tuple[str, ...], per_unit: ndarray, naive_error: ndarray
) -> ndarray:
    """Stack baselines as (R, W, names) in units, and scale down those that are too large.

    A window's unit is its mean absolute change over one season, and ``per_unit`` (R, 1) is 1 over
    that. ``naive_error`` (R, W) is the error to allow seasonal naive at each step, in units. A
    baseline's size is its mean absolute value divided by the mean of that error. If the size is
    beyond its limit, all the baseline's steps shrink by one factor.
    """
    stacked = stack(baselines, names, *naive_error.shape)  # (R, names, W)
    stacked *= per_unit[..., None]
    size = np.abs(stacked).sum(axis=2, keepdims=True) / naive_error.sum(axis=1)[:, None, None]
    divisor = np.maximum(size / _size_limits(names), 1).astype(np.float32)
    return (stacked / divisor).swapaxes(1, 2)


@cache
def _size_limits(names: Sequence[str]) -> ndarray:
    """Return the limit on the size of each named baseline, as (names, 1)."""
    by_name = {name: limit for group, limit in _SIZE_LIMITS.items() for name in group}
    return np.array([[by_name[name]] for name in names])


def _long_cycle(history: ndarray, naive: ndarray, layout: Layout, steps: ndarray) -> Features:
    """Forecast by the mean cycle of the first other period, or of ``sp`` if there is none.

    The cycle says what each step adds. Its latest residuals say where the level is now.
    """
    period = layout.other_periods[0] if layout.other_periods else layout.sp
    phase = steps % period
    mean = row_mean(history)
    cycle = smooth(fold(history - mean, period), (0.85,))[:, 0]
    n_latest = min(period, history.shape[1])
    residuals = history[:, -n_latest:] - mean - cycle[:, -n_latest:]
    mean_residuals = exponential_means(residuals, (0.5, 1 - 1 / (layout.sp + 6)))
    smoothed_cycle = _smooth_over_phases(cycle, period // 80)
    return {
        "long_cycle": mean + cycle[:, phase] - naive,
        "long_cycle_smoothing": smoothed_cycle[:, phase] - cycle[:, phase],
        **name_each("long_cycle_residual_{}", ("fast", "slow"), mean_residuals),
    }


def _smooth_over_phases(cycle: ndarray, radius: int) -> ndarray:
    """Take a circular moving average of (R, period), over ``radius + 1`` phases on each side."""
    return uniform_filter1d(cycle, 2 * radius + 3, axis=1, mode="wrap")


def _weekly(past: ndarray, naive: ndarray, sp: int, steps: ndarray) -> Features:
    """Compute the weekly baselines, or 0 unless ``sp`` is a day and ``past`` has eight days."""
    week = week_length(sp)
    if week is None or past.shape[1] < week + sp:
        names = "latest_week_offset", "usual_week", "usual_week_shifted", "week_residual"
        return dict.fromkeys(names, np.zeros_like(naive[:, :1]))
    weeks = smooth(fold(past, week)[:, :, steps % week], (0.0, 0.9), naive[:, None])
    latest_week, usual_week = weeks[:, 0], weeks[:, 1]
    # Compare the last day with the same weekday of earlier weeks.
    same_weekdays = fold(past[:, :-week], week)[:, :, -sp:]
    usual_day = smooth(same_weekdays, (0.9,), past[:, None, -sp:])[:, 0]
    residuals = np.nan_to_num(past[:, -sp:] - usual_day)
    return {
        "latest_week_offset": latest_week - usual_week,
        "usual_week": usual_week - naive,
        "usual_week_shifted": usual_week + residuals[:, steps % sp] - naive,
        "week_residual": exponential_means(residuals, (0.85,))[0],
    }
