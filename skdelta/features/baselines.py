"""Simple forecasts of a window, for the network to blend.

Each is an offset from seasonal naive: a smoother seasonal shape, an older level, a drift, last
week's pattern. The network says how far to follow each, so one set of weights serves any period,
context and horizon. A decay is the weight that an average keeps from one step or season to the
next; each name is tried at several, and the network picks.

Arrays here hold one row for each window and column, R = B * D, with time last.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.features.named import Features, each, stack
from skdelta.networks import inputs
from skdelta.networks.base import Layout
from skdelta.preprocessing.bounds import SPARSE_SHARE
from skdelta.preprocessing.rows import fold, lagged_changes, recent, row_mean, smooth, zeroed

_SEASON_DECAYS = {"fast": 0.5, "medium": 0.8, "slow": 0.97}
_RESIDUAL_DECAYS = {"last": 0.0, "recent": 0.7}
_LEVEL_DECAYS = {"last": 0.0, "fast": 0.5, "medium": 0.8, "slow": 0.93, "slowest": 0.98}
_SLOPE_DECAYS = {"fast": 0.5, "medium": 0.85, "slow": 0.96}
_DAMPINGS = 0.7, 0.92, 0.98  # of those slopes: the longer one has lasted, the longer it goes on
_SMOOTHINGS = {"narrow": 48, "wide": 12}  # parts of a season: half an hour of a day, and two hours
_MEDIAN_SEASONS = 5  # two odd ones do not move it
_LEVEL_STEPS, _MEDIAN_STEPS = 200, 256  # read at most; older ones would cost time for no weight
# In naive errors. Those that average the past are held short, lest they pull back to a level
# that is gone. Those that carry the last value or an effect on must be free to be exact.
_LARGEST = {
    inputs.CONTEXT_BASELINES: 1.5,
    inputs.HISTORY_BASELINES: 2.5,
    inputs.FINE_BASELINES + inputs.FITTED_BASELINES: 3.0,
    (*inputs.EFFECT_BASELINES, "leader"): 10.0,
    (*inputs.UNSHRUNK_BASELINES, *inputs.CYCLE_BASELINES, "outlier_excess", "zero"): 50.0,
}


def week_length(sp: int) -> int | None:
    """Steps in a week, if the period looks like a day."""
    return 7 * sp if sp % 24 == 0 else None


def from_context(past: ndarray, season: ndarray, sp: int, steps: ndarray) -> Features:
    """At the given future steps (W,).

    ``past`` (R, L) is measured from its last observed value, and ``season`` (R, sp) is seasonal
    naive over one season.
    """
    phase, seasons_ahead = steps % sp, (steps // sp + 1).astype(np.float32)
    naive, changes = season[:, phase], lagged_changes(past, sp)

    profiles = smooth(fold(past, sp), (*_SEASON_DECAYS.values(),), season[:, None])
    profiles = profiles - season[:, None]
    levels = profiles.mean(axis=2, keepdims=True)
    shapes, decays = profiles - levels, (*_RESIDUAL_DECAYS.values(),)
    drifts = recent(changes, (1 - 1 / (sp + 1), 1 - 1 / (3 * sp + 6), 1.0))
    drifts.append(smooth(fold(changes, sp), (0.6,))[:, 0, phase])
    found = {
        **each("season_shape_{}", _SEASON_DECAYS, shapes[:, :, phase].swapaxes(0, 1)),
        **each("season_level_{}", _SEASON_DECAYS, levels.swapaxes(0, 1)),
        **each("shape_residual_{}", _RESIDUAL_DECAYS, recent(-shapes[:, 1], decays)),
        **each("seasonal_change_{}", _RESIDUAL_DECAYS, recent(changes, decays)),
        **each(
            "drift_{}", ("short", "long", "all", "by_phase"), (x * seasons_ahead for x in drifts)
        ),
        "last_value": -naive,
        "recent_level": recent(past, (0.75,))[0] - naive,
        **_weekly(past, naive, sp, steps),
    }
    return found | {x: found[x.removeprefix("unshrunk_")] for x in inputs.UNSHRUNK_BASELINES}


def from_history(history: ndarray, season: ndarray, layout: Layout, steps: ndarray) -> Features:
    """Those that draw on the steps before the context too, and on the other periods."""
    sp, phase = layout.sp, steps % layout.sp
    naive, folded = season[:, phase], fold(history, sp)
    profile = smooth(folded, (1.0,), season[:, None])[:, 0]
    latest = folded[:, -_MEDIAN_SEASONS:, : steps[-1] + 1].swapaxes(1, 2)
    latest = np.sort(np.where(np.isnan(latest), season[:, : latest.shape[1], None], latest))
    found = dict.fromkeys(inputs.CYCLE_BASELINES, np.zeros_like(naive[:, :1])) | {
        "long_season": profile[:, phase] - naive,
        "long_mean": profile.mean(1)[:, None] - naive,
        "median_season": latest[:, phase, latest.shape[2] // 2] - naive,
        "slow_level": recent(history[:, -_LEVEL_STEPS:], (_LEVEL_DECAYS["slow"],))[0] - naive,
    }
    rest = (folded - profile[:, None]).reshape(len(history), -1)
    for i, period in enumerate(layout.other_periods, 1):
        # The steps to forecast, those that seasonal naive repeats, and the last one.
        wanted = np.concatenate([steps, phase - sp, [-1]]) % period
        needed, wanted = np.unique(wanted, return_inverse=True)
        cycles = smooth(fold(rest, period).take(needed, axis=2), (0.0, 0.9))
        last_cycle, usual = cycles.take(wanted, axis=2).swapaxes(0, 1)
        ahead, repeated, last = np.split(usual, [len(steps), -1], axis=1)
        found |= {
            f"period_{i}_cycle": ahead,
            f"period_{i}_cycle_since_naive": ahead - repeated,
            f"period_{i}_cycle_since_last": ahead - last,
            f"period_{i}_latest_cycle_offset": last_cycle[:, : len(steps)] - ahead,
        }
    return found


def to_zero(zero: ndarray, naive: ndarray, zero_share: ndarray) -> ndarray:
    """(R, W): a forecast of 0, which lies at ``zero`` (R, 1), for series that are often there."""
    return zeroed(zero - naive) * (zero_share > SPARSE_SHARE)


def fine(
    history: ndarray, rest: ndarray, season: ndarray, naive: ndarray, layout: Layout, steps: ndarray
) -> Features:
    """For pretrained weights, which have had the data to weigh more.

    ``rest`` (R, L) is the context without its ``season`` (R, sp).
    """
    sp, phase, leads = layout.sp, steps % layout.sp, (steps + 1).astype(np.float32)
    shape, levels = season[:, phase], recent(rest, (*_LEVEL_DECAYS.values(),))
    found = each("level_{}", _LEVEL_DECAYS, (level + shape - naive for level in levels))
    *slopes, drift = recent(lagged_changes(rest, 1), (*_SLOPE_DECAYS.values(), 1.0))
    damped = (((1 - kept ** (steps + 1)) / (1 - kept)).astype(np.float32) for kept in _DAMPINGS)
    smoothed = (_blurred(season, sp // n)[:, phase] - shape for n in _SMOOTHINGS.values())

    # Skewed and sparse series keep nearer to their median, or to their floor, than to their mean.
    ranked = np.sort(rest[:, -_MEDIAN_STEPS:])
    n_seen = (~np.isnan(ranked)).sum(axis=1, keepdims=True)
    median = zeroed(np.take_along_axis(ranked, n_seen // 2 * (n_seen > 1), axis=1))
    minimum = zeroed(np.fmin.reduce(history[:, -rest.shape[1] :], axis=1, keepdims=True))
    return found | {
        "last_with_slope": found["level_last"] + slopes[1] * leads,
        "level_with_drift": found["level_fast"] + drift * leads,
        "slope_without_season": slopes[1] * leads - naive,
        **each("damped_trend_{}", _SLOPE_DECAYS, map(np.multiply, slopes, damped)),
        **each("season_smoothing_{}", _SMOOTHINGS, smoothed),
        "median_level": median + shape - naive,
        "minimum": minimum - naive,
        "season": shape,
        **_long_cycle(history, naive, layout, steps),
    }


def regression(changes: ndarray, covariates: ndarray, moves: ndarray, sp: int) -> ndarray:
    """(B, W, D): the covariates' effect, by ridge regression within each window.

    ``changes`` (B, L, D) are the values' seasonal differences, ``covariates`` is (B, T, C), and
    ``moves`` (B, W, D, C) is their change since the value that seasonal naive repeats.
    """
    length, n_covariates = changes.shape[1], covariates.shape[2]
    if not n_covariates:
        return np.zeros((len(changes), 1, changes.shape[2]), np.float32)
    drivers = lagged_changes(covariates[:, :length], sp)
    drivers = np.nan_to_num(drivers) * ~np.isnan(changes).all(axis=2, keepdims=True)
    gram = (drivers.mT @ drivers).astype(np.float64) + np.eye(n_covariates)
    effects = np.linalg.solve(gram, drivers.mT @ np.nan_to_num(changes))  # (B, C, D)
    return (moves * effects.mT[:, None]).sum(axis=3).astype(np.float32)


def shrunk(found: Features, names: tuple[str, ...], per_unit: ndarray, room: ndarray) -> ndarray:
    """(R, W, names) in units. One far beyond naive's own error, ``room`` (R, W), is shrunk."""
    stacked = stack(found, names, *room.shape)
    stacked *= per_unit[..., None]
    size = np.abs(stacked).sum(axis=2, keepdims=True) / room.sum(axis=1)[:, None, None]
    return (stacked / np.maximum(size / _largest(names), 1).astype(np.float32)).swapaxes(1, 2)


@cache
def _largest(names: Sequence[str]) -> ndarray:
    by_name = {name: limit for group, limit in _LARGEST.items() for name in group}
    return np.array([[by_name[name]] for name in names])


def _long_cycle(history: ndarray, naive: ndarray, layout: Layout, steps: ndarray) -> Features:
    """The latest seasons say where the level is, and the other period what each step adds."""
    period = layout.other_periods[0] if layout.other_periods else layout.sp
    middle, phase = row_mean(history), steps % period
    cycle = smooth(fold(history - middle, period), (0.85,))[:, 0]
    lately = history[:, -min(period, history.shape[1]) :]
    residuals = recent(
        lately - middle - cycle[:, -lately.shape[1] :], (0.5, 1 - 1 / (layout.sp + 6))
    )
    return {
        "long_cycle": middle + cycle[:, phase] - naive,
        "long_cycle_smoothing": _blurred(cycle, period // 80)[:, phase] - cycle[:, phase],
        **each("long_cycle_residual_{}", ("fast", "slow"), residuals),
    }


def _blurred(cycle: ndarray, radius: int) -> ndarray:
    """(R, period), averaged over neighbouring phases."""
    return uniform_filter1d(cycle, 2 * radius + 3, axis=1, mode="wrap")


def _weekly(past: ndarray, naive: ndarray, sp: int, steps: ndarray) -> Features:
    week = week_length(sp)
    if week is None or past.shape[1] < week + sp:
        names = "latest_week_offset", "usual_week", "usual_week_shifted", "week_residual"
        return dict.fromkeys(names, np.zeros_like(naive[:, :1]))
    weeks = smooth(fold(past, week)[:, :, steps % week], (0.0, 0.9), naive[:, None])
    # The last day against the same weekday of earlier weeks.
    usual = smooth(fold(past[:, :-week], week)[:, :, -sp:], (0.9,), past[:, None, -sp:])[:, 0]
    residuals = np.nan_to_num(past[:, -sp:] - usual)
    return {
        "latest_week_offset": weeks[:, 0] - weeks[:, 1],
        "usual_week": weeks[:, 1] - naive,
        "usual_week_shifted": weeks[:, 1] + residuals[:, steps % sp] - naive,
        "week_residual": recent(residuals, (0.85,))[0],
    }
