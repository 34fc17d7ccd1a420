"""Statistics of a window, with one row for each window and column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.features import baselines
from skdelta.features.named import Described, Features, each
from skdelta.networks.base import Layout
from skdelta.networks.inputs import LAGS, N_OTHER_PERIODS, RECENT_SPANS, SEASON_LAGS
from skdelta.preprocessing.rows import fold, lagged_changes, recent, row_mean, smooth, zeroed

_MOST_PAIRS = 96  # that a change over one lag is averaged from: a tenth's precision
_LATEST = 200  # steps that show a series' present manner
_TIE = 1e-4  # units; float32 rounding lies below it
_SMALL = 1e-3  # units, added to sizes that may be 0 before dividing by them


class Extended(NamedTuple):
    """What tells pretrained weights the kind of series. All is in the window's units."""

    steps: Features  # of the context
    baselines: Features
    statistics: Features
    horizon: Features
    naive_error: ndarray  # (R, H) the typical one at each step

    def including(self, *others: Described) -> "Extended":
        found = self
        for more in others:
            found = found._replace(
                baselines=found.baselines | more.baselines,
                statistics=found.statistics | more.statistics,
                horizon=found.horizon | more.horizon,
            )
        return found


def sizes(
    past: ndarray, changes: ndarray, deviation: ndarray, typical: ndarray, per_unit: ndarray
) -> Features:
    """How large the changes over a season and over a step have been, lately and in all."""
    seasonal, stepwise = np.abs(changes[:, -max(RECENT_SPANS) :]), np.abs(lagged_changes(past, 1))
    found = {"step_change": row_mean(stepwise), "deviation": deviation, "series_change": typical}
    for n in RECENT_SPANS:
        found[f"seasonal_change_last_{n}"] = row_mean(seasonal[:, -n:])
        found[f"step_change_last_{n}"] = row_mean(stepwise[:, -n:])
    logs = 0.5 * np.log(np.hstack([*found.values()]) * per_unit + 0.1).clip(max=3)
    return each("{}", found, logs.T[..., None])


def extended(
    history: ndarray,  # the context, and the steps before it
    naive: ndarray,  # (R, W)
    reach: ndarray,  # (R, H) the age in seasons of the value that it repeats
    layout: Layout,
    steps: ndarray,  # (W,)
) -> Extended:
    sp, past = layout.sp, history[:, -layout.context_length :]
    rest, season = _without_season(past, sp)
    rises, changes = lagged_changes(rest, 1), lagged_changes(past, sp)
    low, high = (zeroed(f.reduce(past, axis=1, keepdims=True)) for f in (np.fmin, np.fmax))
    n_seen = (~np.isnan(history)).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    middle, moves, phase = row_mean(past), _moves(rest, LAGS), steps % sp
    others = [*layout.other_periods, *[sp] * N_OTHER_PERIODS][:N_OTHER_PERIODS]
    periods = each("period_{}", range(1, N_OTHER_PERIODS + 1), np.array(others))
    lengths = {"sp": sp, **periods}
    lengths |= {name: getattr(layout, name) for name in ("prediction_length", "context_length")}
    spans = [*(f"{n}_seasons" for n in SEASON_LAGS), *periods]
    far_moves = _moves(history, [*(n * sp for n in SEASON_LAGS), *others])

    statistics = {
        **each("change_over_{}_steps", LAGS, moves.T[..., None]),
        **each("change_over_{}", spans, far_moves.T[..., None]),
        "season_size": log_size(row_mean(np.abs(season))),
        "drift": np.arcsinh(2 * row_mean(changes)),
        "recent_drift": np.arcsinh(2 * row_mean(changes[:, -max(sp, 4) :])),
        **_manner(past, rises, low),
        "mean_position": (middle - low) / (high - low + _SMALL),
        "n_observed": log_size(n_seen) - 2,
        "n_seasons": log_size(n_seen / sp) - 1,
        **each("{}", lengths, log_size(np.array([*lengths.values()], np.float32)) - 1),
    }

    def at_phase(differences: ndarray) -> ndarray:
        return log_size(smooth(fold(np.abs(differences), sp), (0.9,), 1)[:, 0, phase])

    naive_error = _growth(history, sp, reach, n_seen)
    place = np.log2(steps + 1).clip(max=len(LAGS) - 1)
    between_lags = (1 - np.abs(place - np.arange(len(LAGS))[:, None])).clip(0).astype(np.float32)
    horizon = {
        "seasonal_change_at_phase": at_phase(changes),
        "step_change_at_phase": at_phase(rises),
        "naive_over_minimum": log_size((naive - low).clip(0)),
        "naive_under_maximum": log_size((high - naive).clip(0)),
        "season_height": log_size(
            (season[:, phase] + middle - low).clip(0) / (middle - low + _SMALL)
        ),
        "change_over_lead": moves @ between_lags,
        "naive_error": log_size(naive_error[:, steps]),
        "lead_over_history": log_size((steps + 1) / n_seen),
        "lead": log_size(steps + 1) - 1,
        "seasons_ahead": log_size(steps // sp + 1),
        "phase": (phase + 1) / sp,
    }
    level = zeroed(rest - recent(rest[:, -16:], (0.7,))[0])
    by_step = {"level": np.arcsinh(level), "step_size": np.log1p(zeroed(np.abs(rises)))}
    offsets = baselines.fine(history, rest, season, naive, layout, steps)
    return Extended(by_step, offsets, statistics, horizon, naive_error)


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


def _moves(rows: ndarray, lags: ndarray | Sequence[int]) -> ndarray:
    """(R, lags): the log of the mean change over each. One too long to see repeats the last."""
    found, length = np.zeros((len(rows), len(lags) + 1), np.float32), rows.shape[1]
    for i, lag in enumerate(lags):
        found[:, i + 1] = found[:, i]
        if lag < length:
            some = np.s_[:, :: -((length - lag) // _MOST_PAIRS | 1)]
            sizes = np.abs(rows[:, lag:][some] - rows[:, :-lag][some])
            is_seen = ~np.isnan(sizes).all(axis=1)
            found[is_seen, i + 1] = log_size(row_mean(sizes))[is_seen, 0]
    return found[:, 1:]


def _manner(past: ndarray, rises: ndarray, low: ndarray) -> Features:
    """How lopsided and how uneven the steps are, and how often a value repeats or is the least."""
    past, rises = past[:, -_LATEST:], rises[:, -_LATEST:]
    rises = rises - row_mean(rises)
    n_seen = (~np.isnan(past)).sum(axis=1, keepdims=True) + 1
    size = row_mean(np.abs(rises)) + _SMALL
    return {
        "step_skew": 2 * row_mean(np.sign(rises)),
        "step_kurtosis": log_size(row_mean(np.square(rises / size))),
        "repeated_share": 2 * (np.abs(np.diff(past)) < _TIE).sum(axis=1, keepdims=True) / n_seen,
        "minimum_share": 2 * (past < low + _TIE).sum(axis=1, keepdims=True) / n_seen,
    }


def log_size(sizes: ndarray) -> ndarray:
    """Sizes from 0 to thousands, within the few units that a network reads well."""
    return 0.5 * np.log(sizes + 0.05).clip(max=9)
