"""What is chosen when the user leaves it open."""

import math

import numpy as np
from numpy import ndarray

from skdelta.networks.base import Layout
from skdelta.windows.references import week_length

_TOO_FEW = 20  # points, which a network would only learn by heart
_HORIZONS, _SEASONS, _WEEKS = 4, 6, 4  # that a context spans
_REMEMBERED = 24  # seasons


def prediction_length(sp: int, lengths: ndarray) -> int:
    return int(np.clip(lengths.max() // 4, 1, max(sp, 12)))


def context_length(horizon: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Whole seasons: several horizons' worth, or four weeks, but no more than the data have."""
    sp = periods[0]
    wanted = max(_HORIZONS * horizon, _SEASONS * sp, 64, min(_WEEKS * (week_length(sp) or 0), 1500))
    wanted = max([wanted, *(3 * period for period in periods[1:] if period < 200)])
    available = max(int(np.quantile(lengths, 0.75)), 2)
    return math.ceil(min(wanted, available, max(4096, sp)) / sp) * sp


def memory(context_length: int, periods: tuple[int, ...], lengths: ndarray) -> int:
    """Steps before the context, for the references to average many seasons over."""
    wanted = max(
        min(_REMEMBERED * periods[0], 1300), *(min(6 * x, max(4 * x, 4100)) for x in periods)
    )
    return max(min(wanted, int(np.quantile(lengths, 0.75))) - context_length, 0)


def patch_length(layout: Layout, n_tokens: int) -> int:
    """A patch that gives about ``n_tokens`` and, where it can, lines up with the season."""
    wanted = (layout.context_length + layout.prediction_length) / n_tokens
    aligned = (n for n in range(1, int(2 * wanted) + 1) if not (layout.sp % n and n % layout.sp))
    nearest = min(aligned, key=lambda n: abs(math.log(n / wanted)), default=1)
    return nearest if nearest > wanted / 2 else math.ceil(wanted)


def max_steps(n_points: int, effort: float) -> int:
    """More data bears more training, with diminishing returns."""
    if n_points < _TOO_FEW:
        return 0
    return int(effort * np.clip(100 * n_points**0.25, 300, 3000))
