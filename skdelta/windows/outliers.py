"""Tell wild values from news: a wild one stands apart from its neighbours and from its season."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel

_WILD = 9.0  # typical changes
_TRIM = 5.0
_COMMON = 0.03  # with this share of its changes so large, they are a series' nature
_FEWEST_CHANGES = 10
_LEAST_LAUNCHED = 4  # values since a launch, before it counts as one
_MOST_ZEROS = 1 / 3  # of those: a shop may close at weekends


class Wild(NamedTuple):
    rows: ndarray
    columns: ndarray
    excess: ndarray  # what takes each back to an ordinary value


def wild_limit(panel: Panel, sp: int) -> ndarray:
    """(S, D): how far a value must stand out. A few wild values do not move this."""
    sizes = np.abs(panel.changes(panel.values, sp))
    n_changes = panel.sum(~np.isnan(sizes))
    # Sparse demand is measured by the size of its sales.
    sizes[sizes <= 1e-9 * panel.repeat(panel.mean(sizes)[0])] = np.nan
    typical, n_moves = panel.mean(sizes)
    for _ in range(2):
        typical = panel.mean(np.where(sizes < _TRIM * panel.repeat(typical), sizes, np.nan))[0]
    beyond, n_beyond = panel.mean(np.where(sizes > _WILD * panel.repeat(typical), sizes, np.nan))
    limit = np.where(n_beyond > np.maximum(_COMMON * n_changes, 6), 3 * beyond, _WILD * typical)
    # An exact pattern has no change but the two around a wild value.
    is_exact = (n_moves <= 2) & (panel.reduce(np.fmin, panel.values) != 0)
    limit = np.where(is_exact & (n_moves > 0), typical / 2, limit)
    return np.where((n_changes >= _FEWEST_CHANGES) & (n_moves > 0), limit, np.inf)


def find_wild(panel: Panel, limit: ndarray, sp: int) -> Wild:
    """Values that lie past the limit, on one side, from all that they can be compared with.

    So a shift in level is wild only until a second value bears it out.
    """
    values, limits = panel.values, panel.repeat(limit)
    changes = panel.changes(values, sp)
    is_large = np.abs(changes) > limits
    # With nothing a season before it, a value shows by the change that follows.
    is_large[:-sp] |= is_large[sp:] & np.isnan(changes[:-sp])
    rows, columns = np.nonzero(is_large)
    if not len(rows):
        return Wild(rows, columns, np.zeros(0))
    series = np.searchsorted(panel.offsets, rows, side="right") - 1
    ticks = rows - panel.offsets[series] + panel.starts[series]

    def at(lag: int) -> ndarray:
        return panel.take(series, ticks + lag, columns)[0][:, 0]

    expected = [at(-sp), at(-2 * sp), at(sp)]
    if sp > 1:
        expected += [at(side) + at(-sp) - at(side - sp) for side in (-1, 1)]
    gaps = values[rows, columns] - np.array(expected)
    least = np.fmin.reduce(gaps * np.sign(np.nansum(gaps, axis=0)), axis=0)
    wild = (least > limits[rows, columns]) & ((~np.isnan(gaps)).sum(axis=0) >= min(sp, 2))
    excess = np.nanmedian(gaps[:, wild], axis=0) if wild.any() else least[:0]
    return Wild(rows[wild], columns[wild], excess)


def level_break(past: ndarray, limit: float, sp: int) -> None:
    """If one lasting shift is all that stands out in (T,), move what came before to the new level.

    A network that has seen no break would otherwise expect the old level back.
    """
    changes = past[sp:] - past[:-sp]
    large = np.flatnonzero(np.abs(changes) > limit)
    if not len(large) or large[-1] - large[0] >= sp or len(changes) - large[0] < max(3, sp // 2):
        return
    run, since = changes[large[0] :][:sp], past[large[0] + sp :]
    shift = np.nanmedian(run)
    drift = since - np.resize(since[:sp], len(since))
    if large[0] >= sp and not (np.abs(np.append(run - shift, drift)) > abs(shift) / 2).any():
        past[: large[0] + sp] += shift


def before_launch(panel: Panel, zero: ndarray | float, sp: int) -> ndarray:
    """(rows, D): the first zeros of series that then sell steadily. ``zero`` is by row."""
    if not (is_zero := panel.values == zero).any():
        return is_zero
    values, places = panel.values, np.arange(len(panel.values))[:, None]
    sells = ~is_zero & ~np.isnan(values)
    launch = panel.reduce(np.minimum, np.where(sells, places, len(values)))
    early = is_zero & (places < panel.repeat(launch))
    n_early, n_sales = panel.sum(early), panel.sum(sells)
    n_later_zeros = panel.sum(is_zero) - n_early
    launched = (n_sales >= _LEAST_LAUNCHED) & (n_early >= max(min(sp, 24), 6))
    launched &= n_later_zeros <= _MOST_ZEROS * (n_sales + n_later_zeros)
    return early & panel.repeat(launched)


def from_launch(panel: Panel) -> Panel:
    """The panel without the zeros before each launch."""
    early = np.concatenate([before_launch(part, 0.0, 1) for _, part in panel.parts()])
    if not early.any():
        return panel
    values = np.where(early, np.nan, panel.values)
    ticks = np.where(np.isnan(values).all(axis=1), panel.stops.max(), panel.coordinates()[1])
    starts = np.where(panel.sum(early).any(axis=1), panel.reduce(np.minimum, ticks), panel.starts)
    return Panel(values, panel.covariates, panel.starts, panel.stops).crop(starts, panel.stops)
