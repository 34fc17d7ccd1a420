"""What is chosen when the user leaves it open."""

import math

import numpy as np
from numpy import ndarray

from skdelta.features.baselines import week_length
from skdelta.frames.calendar import natural_periods, steps_in_year
from skdelta.frames.grid import Grid
from skdelta.networks.base import Layout
from skdelta.networks.inputs import N_OTHER_PERIODS

_TOO_FEW = 20  # points, which a network would only learn by heart
_TOO_FEW_TO_TUNE = 500  # points, which say less than pretrained weights know
_HORIZONS, _SEASONS, _WEEKS = 4, 6, 4  # that a context spans
_SHORTEST_CONTEXT, _LONGEST_CONTEXT = 64, 4096  # enough for a level; more costs time for nothing
_MOST_FOR_WEEKS = 1500  # steps that the weeks may add: a fortnight of quarter hours
_LONGEST_SPANNED = 200  # a further period below this is in the context three times
_HISTORY_SEASONS, _HISTORY_STEPS = 24, 1300  # of the main period; older ones have drifted
_FEWEST_CYCLES, _MOST_CYCLES, _CYCLE_STEPS = 4, 6, 4100  # of any period, for a usable mean
_SHORT_CYCLES, _SHORT_CYCLE_STEPS = 12, 2100  # of a short one, more cost little: a quarter's weeks
_NOISE_STEPS = 200  # a short cycle gets as many seasons as the main one, to show its noise by phase
_LONGER_SERIES = 0.75  # the quantile of the lengths that a window may reach
_SHORTEST_HORIZON = 12  # a year of months


def prediction_length(sp: int, lengths: ndarray) -> int:
    return int(np.clip(lengths.max() // 4, 1, max(sp, _SHORTEST_HORIZON)))


def context_length(horizon: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Whole seasons: several horizons' worth, or four weeks, but no more than the data have."""
    sp = periods[0]
    weeks = min(_WEEKS * (week_length(sp) or 0), _MOST_FOR_WEEKS)
    wanted = max(_HORIZONS * horizon, _SEASONS * sp, _SHORTEST_CONTEXT, weeks)
    wanted = max([wanted, *(3 * period for period in periods[1:] if period < _LONGEST_SPANNED)])
    available = max(int(np.quantile(lengths, _LONGER_SERIES)), 2)
    return math.ceil(min(wanted, available, max(_LONGEST_CONTEXT, sp)) / sp) * sp


def extra_history(context_length: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Steps before the context, for the baselines to average many seasons over."""
    wanted = max(
        min(_HISTORY_SEASONS * periods[0], _HISTORY_STEPS),
        *(min(_MOST_CYCLES * x, max(_FEWEST_CYCLES * x, _CYCLE_STEPS)) for x in periods),
        *(min(_SHORT_CYCLES * x, _SHORT_CYCLE_STEPS) for x in periods),
        *(min(_HISTORY_SEASONS * x, _NOISE_STEPS) for x in periods),
    )
    return max(min(wanted, int(np.quantile(lengths, _LONGER_SERIES))) - context_length, 0)


def offered(
    grid: Grid | None, periods: tuple[int, ...], longest: int
) -> tuple[tuple[int, ...], int]:
    """Periods for the network to choose from, and a year to look for a pattern in, or 0.

    The calendar's own are offered whatever the evidence, so that no one guess decides.
    """
    sp, natural, year = periods[0], [], 0
    if grid is not None:
        natural, year = natural_periods(grid)[:3], steps_in_year(grid) or 0
    guessed = [] if natural else [week_length(sp) or sp]
    found = dict.fromkeys([*periods[1:], *(x for x in natural if sp % x), *guessed])
    others = tuple(x for x in found if x != sp and x < 0.9 * longest)[:N_OTHER_PERIODS]
    n_years = 1.1 if year < 400 else 2.1  # one earlier year of an hour of the day is mostly noise
    return others, year * (sp < 0.9 * year and longest > n_years * year)


def patch_length(layout: Layout, n_tokens: int) -> int:
    """A patch that gives about ``n_tokens`` and, where it can, lines up with the season."""
    wanted = (layout.context_length + layout.prediction_length) / n_tokens
    aligned = (n for n in range(1, int(2 * wanted) + 1) if not (layout.sp % n and n % layout.sp))
    nearest = min(aligned, key=lambda n: abs(math.log(n / wanted)), default=1)
    return nearest if nearest > wanted / 2 else math.ceil(wanted)


def max_steps(n_points: int, effort: float, is_pretrained: bool) -> int:
    """More data bears more training, with diminishing returns."""
    if n_points < (_TOO_FEW_TO_TUNE if is_pretrained else _TOO_FEW):
        return 0
    if is_pretrained:
        return int(effort * min(12 * n_points**0.35, 3000))
    return int(effort * np.clip(100 * n_points**0.25, 300, 3000))


def brief_steps(n_points: int) -> int:
    """For a network that is pretrained throughout. On little data its gain comes at once."""
    return int(0.8 * n_points**0.5)
