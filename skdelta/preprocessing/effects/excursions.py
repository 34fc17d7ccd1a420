"""Find the weeks in which a series did something large that it did in no other year.

A stuck sensor or a lockdown would otherwise be fitted as part of the year, and forecast again. The
caller treats these *one-offs* as missing. They are found by rules, on weekly medians:

1. An excursion is a run of weeks far from the running median of a year, after which the series
   comes back.
2. If other years have data at that time of year, it is a one-off unless they repeat it.
3. If none has, it is taken for a season, unless it was brief, the values stood still, or it doubled
   or halved the series, abruptly or by very many standard deviations. Around Christmas more is
   needed to call it a one-off.

Shapes: R series and T steps.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from skdelta.preprocessing.effects.dates import YEAR

_LARGE = 4.0  # robust standard deviations of a series' weeks around their running median
_HUGE = 8.0  # such deviations, which no gradual season reaches
_DOUBLING = 0.7  # about log(2): on the link's scale, twice or half the usual level
_EDGE_SHARE = 0.25  # share of its peak at which a run ends
_RETURN_SHARE = 0.6  # share of its way out that a series must come back
_RECURRENCE = 0.35  # share of a run's size at which another year counts as repeating it
_LEAST_OVERLAP = 0.15  # share of a run's sum of squares that another year must have data for
_MOST_WEEKS_MOVED = 5  # by which a recurrence may be early or late, as Easter is
_ABRUPT_SHARE = 0.7  # share of the peak that is gained or lost within two weeks
MOST_ONE_OFFS = 2  # of about one size; a series with more is of a kind that has such swings
_LONGEST_TAIL = 10  # weeks of margin on either side of a gradual excursion
_MOST_RUNS = 12  # that are looked at in one series, the largest first
_BRIEF_WEEKS = 3  # an event this short may well fall in other weeks next year
_CHRISTMAS = 358.5  # its day of the year


class _Run(NamedTuple):
    """Consecutive weeks that lie far to one side of the running median."""

    first: int  # its first week
    stop: int  # the week after its last
    peak: float  # its largest deviation, with the sign


class _Weeks(NamedTuple):
    """The weekly statistics of one series."""

    deviations: ndarray  # from the running median
    robust_std: float  # their robust standard deviation
    unchanged_share: ndarray  # the share of the values that equal the one before
    day_of_year: ndarray  # of the middle of each week


def one_off_excursions(values: ndarray, levels: ndarray, days: ndarray) -> ndarray:
    """Return the span of steps [first, stop) of each one-off excursion (R, MOST_ONE_OFFS, 2).

    ``levels`` are the ``values`` (R, T) on the link's scale, less all fitted effects but the trend
    and the yearly one. ``days`` (R, T) gives each step's time in days since 1970. A span includes a
    margin around its run, and an unused one is (0, 0).
    """
    n_series, n_steps = levels.shape
    days_per_step = float(days[0, -1] - days[0, 0]) / (n_steps - 1)
    week_length = max(round(7 / days_per_step), 1)  # in steps
    weeks_per_year = YEAR / (week_length * days_per_step)
    n_skipped = n_steps % week_length  # at the start, so that the last week ends at the last step
    spans = np.zeros((n_series, MOST_ONE_OFFS, 2), np.int64)
    if n_steps // week_length <= weeks_per_year + 1:
        return spans
    weekly = _median(levels[:, n_skipped:].reshape(n_series, -1, week_length))
    weekly = _without_trend(weekly, round(weeks_per_year))
    deviations = weekly - _running_median(weekly, round(weeks_per_year))
    robust_std = 1.48 * _median(np.abs(deviations)) + 1e-4  # from the median absolute deviation
    has_large_week = (np.abs(deviations) > _LARGE * robust_std[:, None]).any(axis=1)
    for row in np.flatnonzero(has_large_week):
        day_of_year = days[row, n_skipped + week_length // 2 :: week_length] % YEAR
        is_unchanged = np.diff(values[row], prepend=np.nan) == 0
        unchanged_share = is_unchanged[n_skipped:].reshape(-1, week_length).mean(axis=1)
        series = _Weeks(deviations[row], robust_std[row], unchanged_share, day_of_year)
        runs = _large_runs(deviations[row], robust_std[row])
        excursions = [run for run in runs if _comes_back(weekly[row], run)]
        for i, run in enumerate(_one_offs(excursions, series, weeks_per_year)):
            spans[row, i] = n_skipped + week_length * _with_margin(deviations[row], run)
    return spans


def is_within(spans: ndarray, steps: ndarray) -> ndarray:
    """Flag the steps (..., T) that lie in any of the spans (..., n, 2)."""
    steps = steps[..., None, :]
    return np.asarray(((spans[..., :1] <= steps) & (steps < spans[..., 1:])).any(axis=-2))


def _with_margin(deviations: ndarray, run: _Run) -> ndarray:
    """Return the first week of a run and the week after its last, each moved out by a margin."""
    # An abrupt edge may begin in the week before. A gradual one has a long, low tail.
    is_abrupt = _edge_steepness(deviations, run) > _ABRUPT_SHARE
    before, after = np.where(is_abrupt, 1, min(2 * (run.stop - run.first), _LONGEST_TAIL))
    # The margin must not hide the latest weeks, from which the forecast takes its level.
    latest_stop = max(run.stop, len(deviations) - _LONGEST_TAIL)
    return np.clip([run.first - before, run.stop + after], 0, latest_stop)


def _one_offs(runs: list[_Run], series: _Weeks, weeks_per_year: float) -> list[_Run]:
    """Keep the largest runs that do not recur, or none if the series has many of that size."""
    one_offs = []
    for run in runs:
        recurrence, has_other_year = _recurrence(series.deviations, run, weeks_per_year)
        if recurrence < _RECURRENCE and (has_other_year or _is_unlike_a_season(series, run)):
            one_offs.append(run)
    n_of_similar_size = sum(abs(run.peak) > abs(one_offs[0].peak) / 2 for run in one_offs)
    return one_offs[:MOST_ONE_OFFS] if n_of_similar_size <= MOST_ONE_OFFS else []


def _large_runs(deviations: ndarray, robust_std: float) -> list[_Run]:
    """List the large runs, the largest first, of which both the start and the end were seen."""
    is_known = ~np.isnan(deviations)
    unvisited = np.nan_to_num(deviations)
    runs = []
    for _ in range(_MOST_RUNS):
        peak_week = int(np.abs(unvisited).argmax())
        peak = float(unvisited[peak_week])
        if abs(peak) <= _LARGE * robust_std:
            break
        edge_height = max(2 * robust_std, _EDGE_SHARE * abs(peak))
        is_outside = is_known & (np.sign(peak) * deviations < edge_height)
        weeks_before = np.flatnonzero(is_outside[:peak_week])
        weeks_after = peak_week + np.flatnonzero(is_outside[peak_week:])
        first = int(weeks_before[-1]) + 1 if len(weeks_before) else 0
        stop = int(weeks_after[0]) if len(weeks_after) else len(deviations)
        if len(weeks_before) and len(weeks_after):
            runs.append(_Run(first, stop, peak))
        unvisited[max(first - 1, 0) : stop + 1] = 0
    return runs


def _comes_back(weekly: ndarray, run: _Run) -> bool:
    """Tell whether the series came back. Near either end, a lasting shift also gives a run."""
    inside = weekly[run.first : run.stop]
    outside = weekly[[run.first - 1, run.stop]]
    # These are the heights of the peak above the week before the run and the week after it.
    heights = np.nanmax(inside / run.peak) - outside / run.peak
    return bool(heights.min() > _RETURN_SHARE * heights.max())


def _edge_steepness(deviations: ndarray, run: _Run) -> ndarray:
    """Return the shares of a run's peak gained in its first two weeks and lost in its last two."""
    heights = np.nan_to_num(deviations) / run.peak
    inside = heights[run.first : run.stop]
    return np.array([inside[:2].max(), inside[-2:].max()]) - heights[[run.first - 1, run.stop]]


def _recurrence(deviations: ndarray, run: _Run, weeks_per_year: float) -> tuple[float, bool]:
    """Measure how far the run recurs in other years, and tell whether any has data at that time.

    The measure is the largest slope of another year's deviations on the run's, over small shifts
    in time: 1 for a full repeat, and 0 for none.
    """
    shape = np.nan_to_num(deviations[run.first : run.stop])
    years = np.arange(1, len(deviations) // weeks_per_year + 2)
    lags = np.round(np.concatenate([years, -years]) * weeks_per_year).astype(int)
    shifts = np.arange(-_MOST_WEEKS_MOVED, _MOST_WEEKS_MOVED + 1)
    weeks = (lags[:, None] + shifts)[..., None] + np.arange(run.first, run.stop)
    is_inside = (weeks >= 0) & (weeks < len(deviations))
    other_years = np.where(is_inside, deviations.take(weeks, mode="clip"), np.nan)
    # For each year and shift, this is the part of the run's sum of squares that has data there.
    overlap = ~np.isnan(other_years) @ shape**2
    is_comparable = overlap > _LEAST_OVERLAP * (shape @ shape)
    slopes = is_comparable * (np.nan_to_num(other_years) @ shape) / (overlap + 1e-30)
    unshifted_overlap = overlap[:, _MOST_WEEKS_MOVED]
    return float(slopes.max()), bool((unshifted_overlap > shape @ shape / 2).any())


def _is_unlike_a_season(series: _Weeks, run: _Run) -> bool:
    """Judge a run by its shape alone, for when no other year has data to compare it with."""
    is_abrupt = _edge_steepness(series.deviations, run) > _ABRUPT_SHARE
    unchanged_in_run = series.unchanged_share[run.first : run.stop].mean()
    stood_still = unchanged_in_run > series.unchanged_share.mean() + 0.5
    is_long = run.stop - run.first > _BRIEF_WEEKS
    has_doubled = abs(run.peak) > _DOUBLING
    days = series.day_of_year[run.first - 1 : run.stop + 1]
    is_at_christmas = ((days - _CHRISTMAS + 4) % YEAR < 8).any()  # within four days of it
    if is_at_christmas:
        # This is the one season that may double sales, and end overnight.
        return bool(is_long and (stood_still or (is_abrupt.all() and has_doubled)))
    is_extreme = is_abrupt.any() or abs(run.peak) > _HUGE * series.robust_std
    return bool(stood_still or not is_long or (is_extreme and has_doubled))


def _without_trend(weekly: ndarray, n_weeks: int) -> ndarray:
    """Subtract the median growth over a year, which would bias a running median at either end."""
    slope = np.nan_to_num(_median(weekly[:, n_weeks:] - weekly[:, :-n_weeks])) / n_weeks
    # With little more than a year, an excursion may be most of the evidence for the trend.
    slope *= (~np.isnan(weekly)).sum(axis=1) > 1.5 * n_weeks
    return np.asarray(weekly - slope[:, None] * np.arange(weekly.shape[1]))


def _running_median(weekly: ndarray, n_weeks: int) -> ndarray:
    """Return the centred running median of weekly values (R, weeks), over about ``n_weeks``."""
    padded = np.pad(weekly, ((0, 0), (n_weeks // 2,) * 2), constant_values=np.nan)
    return _median(sliding_window_view(padded, n_weeks // 2 * 2 + 1, axis=1))


def _median(values: ndarray) -> ndarray:
    """Take the median of the last axis, skipping NaN. On short axes ``np.nanmedian`` is slow."""
    ordered = np.sort(values)
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1).clip(0) // 2, count // 2], axis=-1)
    return np.asarray(np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1))
