"""Choose lengths, periods and numbers of training steps that the user has left open.

These are rules of thumb. Throughout, ``periods`` are the seasonal periods with the main one first,
and ``lengths`` (S,) are the numbers of rows of the series.
"""

import math

import numpy as np
from numpy import ndarray

from skdelta.features.baselines import week_length
from skdelta.frames.calendar import natural_periods, steps_in_year
from skdelta.frames.grid import Grid
from skdelta.networks.base import Layout
from skdelta.networks.inputs import N_OTHER_PERIODS

_SHORTEST_HORIZON = 12  # This is a year of months.
_LENGTH_QUANTILE = 0.75  # A window is no longer than this quantile of the series' lengths.

# The context spans at least this many horizons, main seasons and weeks.
_CONTEXT_HORIZONS = 4
_CONTEXT_SEASONS = 6
_CONTEXT_WEEKS = 4
_MOST_STEPS_FOR_WEEKS = 1500  # The weeks may ask for no more: a fortnight of quarter hours.
_LONGEST_SPANNED_PERIOD = 200  # A further period below this fits into the context three times.
_SHORTEST_CONTEXT = 64  # This many steps are enough to show the level.
_LONGEST_CONTEXT = 4096  # More steps cost time and gain nothing.

# The history covers this many main seasons, within this many steps. Older seasons have drifted.
_HISTORY_SEASONS = 24
_HISTORY_STEPS = 1300
# For a usable mean, it covers four cycles of any period, and up to six within this many steps.
_FEWEST_CYCLES = 4
_MOST_CYCLES = 6
_CYCLE_STEPS = 4100
# More cycles of a short period cost little, so it covers a quarter's weeks within this many steps.
_SHORT_CYCLES = 12
_SHORT_CYCLE_STEPS = 2100
# Within this many steps, a period gets as many cycles as the main one, to show its noise by phase.
_NOISE_STEPS = 200

_TOO_FEW_TO_TRAIN = 20  # A network would only memorise fewer values than this.
_TOO_FEW_TO_TUNE = 500  # Fewer values than this add nothing to pretrained weights.


def prediction_length(sp: int, lengths: ndarray) -> int:
    """Return a season or 12 steps, whichever is more, within a quarter of the longest series."""
    return int(np.clip(lengths.max() // 4, 1, max(sp, _SHORTEST_HORIZON)))


def context_length(horizon: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Return whole seasons that span several horizons, seasons and weeks, if the data allow."""
    sp = periods[0]
    wanted = max(
        _SHORTEST_CONTEXT,
        _CONTEXT_HORIZONS * horizon,
        _CONTEXT_SEASONS * sp,
        min(_CONTEXT_WEEKS * (week_length(sp) or 0), _MOST_STEPS_FOR_WEEKS),
        *(3 * period for period in periods[1:] if period < _LONGEST_SPANNED_PERIOD),
    )
    available = max(int(np.quantile(lengths, _LENGTH_QUANTILE)), 2)
    length = min(wanted, available, max(_LONGEST_CONTEXT, sp))
    return math.ceil(length / sp) * sp


def extra_history(context_length: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Return the steps to keep before the context, for the baselines to average seasons over."""
    wanted = min(_HISTORY_SEASONS * periods[0], _HISTORY_STEPS)
    for period in periods:
        for_mean = min(_MOST_CYCLES * period, max(_FEWEST_CYCLES * period, _CYCLE_STEPS))
        for_short_period = min(_SHORT_CYCLES * period, _SHORT_CYCLE_STEPS)
        for_noise = min(_HISTORY_SEASONS * period, _NOISE_STEPS)
        wanted = max(wanted, for_mean, for_short_period, for_noise)
    available = int(np.quantile(lengths, _LENGTH_QUANTILE))
    return max(min(wanted, available) - context_length, 0)


def further_periods_and_year(
    grid: Grid | None, periods: tuple[int, ...], longest: int
) -> tuple[tuple[int, ...], int]:
    """Return the further periods that the network may follow, and the steps in a year.

    The calendar's periods are included whatever the evidence, so that one wrong guess costs little.
    The year is 0 if no yearly pattern is to be looked for, either because the main period covers it
    or because the ``longest`` series is too short.
    """
    sp = periods[0]
    calendar_periods = [] if grid is None else natural_periods(grid)[:3]
    candidates = [*periods[1:], *(period for period in calendar_periods if sp % period != 0)]
    if not calendar_periods:
        candidates.append(week_length(sp) or sp)
    usable = [x for x in dict.fromkeys(candidates) if x != sp and x < 0.9 * longest]

    year = 0 if grid is None else steps_in_year(grid) or 0
    # With steps shorter than a day, a single earlier year is mostly noise.
    n_years_needed = 1.1 if year < 400 else 2.1
    can_fit_year = sp < 0.9 * year and longest > n_years_needed * year
    return tuple(usable[:N_OTHER_PERIODS]), year if can_fit_year else 0


def patch_length(layout: Layout, n_tokens: int) -> int:
    """Return a patch length that gives about ``n_tokens`` patches.

    It is a divisor or a multiple of the main period, if there is one within a factor of two.
    """
    wanted = (layout.context_length + layout.prediction_length) / n_tokens
    aligned = (n for n in range(1, int(2 * wanted) + 1) if layout.sp % n == 0 or n % layout.sp == 0)
    nearest = min(aligned, key=lambda n: abs(math.log(n / wanted)), default=1)
    return nearest if nearest > wanted / 2 else math.ceil(wanted)


def max_steps(n_points: int, effort: float, is_pretrained: bool) -> int:
    """Return a number of training steps that grows slowly with the number of values.

    ``effort`` is the family's multiplier.
    """
    if n_points < (_TOO_FEW_TO_TUNE if is_pretrained else _TOO_FEW_TO_TRAIN):
        return 0
    if is_pretrained:
        return int(effort * min(12 * n_points**0.35, 3000))
    return int(effort * np.clip(100 * n_points**0.25, 300, 3000))


def brief_steps(n_points: int) -> int:
    """Return the most steps for a fully pretrained network, which on little data gains at once."""
    return int(0.8 * n_points**0.5)
