"""Simple forecasts of a window, for the network to blend.

Seasonal naive is the baseline. Each reference is a way to depart from it: a smoother seasonal
shape, an older level, a drift, last week's pattern. The network says how far to follow each, so
one set of weights serves any period, context and horizon.

Arrays here hold one row for each window and column, R = B * D, with time last.
"""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.networks.base import Layout
from skdelta.windows.rows import fold, lagged_changes, recent, row_mean, smooth, zeroed

_SEASON_DECAYS = (0.5, 0.8, 0.97)
_MEDIAN_SEASONS = 5
FOLLOWING = 6, 8, 14  # the references that carry the last value on


def week_length(sp: int) -> int | None:
    """Steps in a week, if the period looks like a day."""
    return 7 * sp if sp % 24 == 0 else None


def seasonal_naive(past: ndarray, sp: int, horizon: int) -> ndarray:
    """(R, H): the position in the context of the latest value at each future step's phase.

    Where a phase was never observed, that of the latest value of all.
    """
    length = past.shape[1]
    positions = np.where(np.isnan(past), np.float32(-1), np.arange(length, dtype=np.float32))
    latest = fold(positions, sp, fill=-1).max(axis=1)
    latest = np.where(latest < 0, latest.max(axis=1, keepdims=True).clip(0), latest)
    return latest[:, np.arange(horizon) % sp].astype(np.int64)


def references(past: ndarray, naive: ndarray, sp: int, steps: ndarray) -> list[ndarray]:
    """Departures from the baseline at the given future steps, each (R, W) or (R, 1).

    ``past`` (R, L) is measured from its last observed value, and ``naive`` (R, sp) is the
    baseline over one season.
    """
    phase, seasons_ahead = steps % sp, (steps // sp + 1).astype(np.float32)
    baseline = naive[:, phase]

    profiles = smooth(fold(past, sp), _SEASON_DECAYS, naive[:, None]) - naive[:, None]
    levels = profiles.mean(axis=2, keepdims=True)
    shapes = profiles - levels
    found = [*shapes[:, :, phase].swapaxes(0, 1), *levels.swapaxes(0, 1)]

    # How the last steps stand against the usual shape, and against a season earlier.
    found += recent(-shapes[:, 1], (0.0, 0.7))
    changes = lagged_changes(past, sp)
    found += recent(changes, (0.0, 0.7))

    drifts = recent(changes, (1 - 1 / (sp + 1), 1 - 1 / (3 * sp + 6), 1.0))
    drifts.append(smooth(fold(changes, sp), (0.6,))[:, 0, phase])
    found += [drift * seasons_ahead for drift in drifts]

    # For series that do not keep to the season.
    found += [-baseline, recent(past, (0.75,))[0] - baseline]
    return found + _weekly(past, baseline, sp, steps)


def long_views(history: ndarray, naive: ndarray, layout: Layout, steps: ndarray) -> list[ndarray]:
    """Departures that draw on the memory as well as the context, and on the other periods."""
    sp, phase = layout.sp, steps % layout.sp
    baseline, folded = naive[:, phase], fold(history, sp)
    profile = smooth(folded, (1.0,), naive[:, None])[:, 0]
    seasons = folded[:, -_MEDIAN_SEASONS:, : steps[-1] + 1].swapaxes(1, 2)
    seasons = np.sort(np.where(np.isnan(seasons), naive[:, : seasons.shape[1], None], seasons))
    median, flat = seasons[:, phase, seasons.shape[2] // 2], recent(history[:, -200:], (0.93,))[0]
    found = [x - baseline for x in (profile[:, phase], profile.mean(1)[:, None], median, flat)]

    rest = (folded - profile[:, None]).reshape(len(history), -1)
    for period in layout.other_periods:
        # The steps to forecast, those that the baseline repeats, and the last one.
        wanted = np.concatenate([steps, phase - sp, [-1]]) % period
        needed, wanted = np.unique(wanted, return_inverse=True)
        cycles = smooth(fold(rest, period).take(needed, axis=2), (0.0, 0.9))
        latest, usual = cycles.take(wanted, axis=2).swapaxes(0, 1)
        ahead, repeated, last = np.split(usual, [len(steps), -1], axis=1)
        found += [ahead, ahead - repeated, ahead - last, latest[:, : len(steps)] - ahead]
    return found


def finer_references(
    history: ndarray,
    rest: ndarray,
    season: ndarray,
    baseline: ndarray,
    layout: Layout,
    steps: ndarray,
) -> list[ndarray]:
    """For pretrained weights, which have had the data to weigh more.

    ``rest`` (R, L) is the context without its ``season`` (R, sp).
    """
    sp, phase = layout.sp, steps % layout.sp
    shape = season[:, phase]
    found = [level + shape - baseline for level in recent(rest, (0.0, 0.5, 0.8, 0.93, 0.98))]
    *slopes, drift = recent(lagged_changes(rest, 1), (0.5, 0.85, 0.96, 1.0))
    climbs = [slope * (steps + 1).astype(np.float32) for slope in (slopes[1], drift)]
    found += [found[0] + climbs[0], found[1] + climbs[1], climbs[0] - baseline]
    for slope, kept in zip(slopes, (0.7, 0.92, 0.98), strict=True):
        found.append(slope * ((1 - kept ** (steps + 1)) / (1 - kept)).astype(np.float32))
    found += [_blurred(season, sp // n)[:, phase] - shape for n in (48, 12)]

    # Skewed and sparse series keep nearer to their median, or to their floor, than to their mean.
    ranked = np.sort(rest[:, -256:])
    n_seen = (~np.isnan(ranked)).sum(axis=1, keepdims=True)
    median = zeroed(np.take_along_axis(ranked, n_seen // 2 * (n_seen > 1), axis=1))
    floor = zeroed(np.fmin.reduce(history[:, -rest.shape[1] :], axis=1, keepdims=True))
    found += [median + shape - baseline, floor - baseline, shape]

    # The latest seasons say where the level is, and the other period what each step adds to it.
    period = layout.other_periods[0] if layout.other_periods else sp
    middle = row_mean(history)
    cycle = smooth(fold(history - middle, period), (0.85,))[:, 0]
    lately = history[:, -min(period, history.shape[1]) :]
    offsets = lately - middle - cycle[:, -lately.shape[1] :]
    ahead = middle + cycle[:, steps % period] - baseline
    blur = _blurred(cycle, period // 80)[:, steps % period] - cycle[:, steps % period]
    return [*found, ahead, blur, *recent(offsets, (0.5, 1 - 1 / (sp + 6)))]


def regression(changes: ndarray, covariates: ndarray, moves: ndarray, sp: int) -> ndarray:
    """(B, W, D): the covariates' effect, by ridge regression within each window.

    ``changes`` (B, L, D) are the values' seasonal differences, ``covariates`` is (B, T, C), and
    ``moves`` (B, W, D, C) is their change since the value that the baseline repeats.
    """
    length, n_covariates = changes.shape[1], covariates.shape[2]
    drivers = lagged_changes(covariates[:, :length], sp)
    drivers = np.nan_to_num(drivers) * ~np.isnan(changes).all(axis=2, keepdims=True)
    gram = (drivers.mT @ drivers).astype(np.float64) + np.eye(n_covariates)
    effects = np.linalg.solve(gram, drivers.mT @ np.nan_to_num(changes))  # (B, C, D)
    return (moves * effects.mT[:, None]).sum(axis=3).astype(np.float32)


def _blurred(cycle: ndarray, radius: int) -> ndarray:
    """(R, period), averaged over neighbouring phases."""
    return uniform_filter1d(cycle, 2 * radius + 3, axis=1, mode="wrap")


def _weekly(past: ndarray, baseline: ndarray, sp: int, steps: ndarray) -> list[ndarray]:
    week = week_length(sp)
    if week is None or past.shape[1] < week + sp:
        return [np.zeros_like(baseline)] * 4
    weeks = smooth(fold(past, week)[:, :, steps % week], (0.0, 0.9), baseline[:, None])
    # The last day against the same weekday of earlier weeks.
    usual = smooth(fold(past[:, :-week], week)[:, :, -sp:], (0.9,), past[:, None, -sp:])[:, 0]
    surprise = np.nan_to_num(past[:, -sp:] - usual)
    return [
        weeks[:, 0] - weeks[:, 1],
        weeks[:, 1] - baseline,
        weeks[:, 1] + surprise[:, steps % sp] - baseline,
        recent(surprise, (0.85,))[0],
    ]
