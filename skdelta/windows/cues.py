"""Statistics that tell pretrained weights what kind of series a window is from.

Weights that are fitted to the data know that already. All is in the window's units, with one row
for each window and column.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.networks.base import N_OTHER_PERIODS, Layout
from skdelta.windows.references import finer_references
from skdelta.windows.rows import fold, lagged_changes, recent, row_mean, smooth, zeroed

_LAGS = 2 ** np.arange(10)
_SEASONS_APART = 2, 4, 8, 16
_MOST_PAIRS = 96  # that a change over one lag is averaged from


class Cues(NamedTuple):
    past: list[ndarray]  # each (R, L)
    traits: ndarray  # (R, traits)
    ahead: ndarray  # (R, W, N_CUES)
    references: list[ndarray]  # each (R, W) or (R, 1)
    growth: ndarray  # (R, H) the baseline's typical error at each step


def read_cues(
    history: ndarray,  # the memory and the context
    baseline: ndarray,  # (R, W)
    reach: ndarray,  # (R, H)
    effect: ndarray,
    layout: Layout,
    steps: ndarray,  # (W,)
) -> Cues:
    sp, past = layout.sp, history[:, -layout.context_length :]
    rest, season = _without_season(past, sp)
    rises, changes = lagged_changes(rest, 1), lagged_changes(past, sp)
    low, high = (zeroed(f.reduce(past, axis=1, keepdims=True)) for f in (np.fmin, np.fmax))
    n_seen = (~np.isnan(history)).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    middle, moves, phase = row_mean(past), _moves(rest, _LAGS), steps % sp
    others = [*layout.other_periods, *[sp] * N_OTHER_PERIODS][:N_OTHER_PERIODS]
    shape = sp, *others, layout.prediction_length, layout.context_length

    growth = _growth(history, sp, reach, n_seen)
    traits = [
        moves,
        _moves(history, [*(n * sp for n in _SEASONS_APART), *others]),
        _log(row_mean(np.abs(season))),
        _log(row_mean(np.abs(np.diff(effect[:, -200:])))),
        *(np.arcsinh(2 * row_mean(x)) for x in (changes, changes[:, -max(sp, 4) :])),
        *_manner(past, rises, low),
        (middle - low) / (high - low + 1e-3),
        _log(n_seen) - 2,
        _log(n_seen / sp) - 1,
        np.tile(_log(np.array(shape, np.float32)) - 1, (len(past), 1)),
    ]
    place = np.log2(steps + 1).clip(max=len(_LAGS) - 1)
    by_step = [
        *(_log(smooth(fold(np.abs(x), sp), (0.9,), 1)[:, 0, phase]) for x in (changes, rises)),
        _log((baseline - low).clip(0)),
        _log((high - baseline).clip(0)),
        _log((season[:, phase] + middle - low).clip(0) / (middle - low + 1e-3)),
        moves @ (1 - np.abs(place - np.arange(len(_LAGS))[:, None])).clip(0).astype(np.float32),
        _log(growth[:, steps]),
        _log((steps + 1) / n_seen),
        _log(steps + 1) - 1,
        _log(steps // sp + 1),
        (phase + 1) / sp,
    ]
    ahead = np.empty((len(by_step), *baseline.shape), np.float32)
    for i, cue in enumerate(by_step):
        ahead[i] = cue
    level = zeroed(rest - recent(rest[:, -16:], (0.7,))[0])
    return Cues(
        [np.arcsinh(level), np.log1p(zeroed(np.abs(rises)))],
        np.hstack(traits),
        ahead.transpose(1, 2, 0),
        finer_references(history, rest, season, baseline, layout, steps),
        growth,
    )


def _without_season(past: ndarray, sp: int) -> tuple[ndarray, ndarray]:
    """What is left, and the season (R, sp). It is summed from steps, so no trend gets into it."""
    if sp == 1:
        return past, np.zeros_like(past[:, :1])
    rises = smooth(fold(lagged_changes(past, 1), sp), (0.9,))[:, 0]
    season = (rises - rises.mean(axis=1, keepdims=True)).cumsum(axis=1)
    season -= season.mean(axis=1, keepdims=True)
    return past - season[:, np.arange(-past.shape[1], 0) % sp], season


def _growth(history: ndarray, sp: int, reach: ndarray, n_seen: ndarray) -> ndarray:
    """As the changes over so many seasons have been; a random walk's where few were seen."""
    lags = sp * 2 ** np.arange(int(np.log2(reach.max())) + 2)
    powers = (2 * np.diff(_moves(history, lags)) / np.log(2)).clip(0, 1)
    evidence = (n_seen / lags[1:] - 1).clip(0)
    powers = ((evidence * powers + 1) / (evidence + 2)).astype(np.float32)
    doublings, found = np.log2(reach, dtype=np.float32), np.zeros(reach.shape, np.float32)
    for i, power in enumerate(powers.T):
        found += power[:, None] * (doublings - i).clip(0, 1)
    return np.exp2(found)


def _moves(rows: ndarray, lags: ndarray | list[int]) -> ndarray:
    """(R, lags): the log of the mean change over each. One too long to see repeats the last."""
    found, length = np.zeros((len(rows), len(lags) + 1), np.float32), rows.shape[1]
    for i, lag in enumerate(lags):
        found[:, i + 1] = found[:, i]
        if lag < length:
            some = np.s_[:, :: -((length - lag) // _MOST_PAIRS | 1)]
            sizes = np.abs(rows[:, lag:][some] - rows[:, :-lag][some])
            is_seen = ~np.isnan(sizes).all(axis=1)
            found[is_seen, i + 1] = _log(row_mean(sizes))[is_seen, 0]
    return found[:, 1:]


def _manner(past: ndarray, rises: ndarray, low: ndarray) -> list[ndarray]:
    """How lopsided and how uneven the steps are, and how often a value repeats or is the least."""
    past, rises = past[:, -200:], rises[:, -200:]
    rises = rises - row_mean(rises)
    seen, size = (~np.isnan(past)).sum(axis=1, keepdims=True) + 1, row_mean(np.abs(rises)) + 1e-3
    ties = np.abs(np.diff(past)) < 1e-4, past < low + 1e-4
    return [
        2 * row_mean(np.sign(rises)),
        _log(row_mean(np.square(rises / size))),
        *(2 * x.sum(axis=1, keepdims=True) / seen for x in ties),
    ]


def _log(sizes: ndarray) -> ndarray:
    return 0.5 * np.log(sizes + 0.05).clip(max=9)
