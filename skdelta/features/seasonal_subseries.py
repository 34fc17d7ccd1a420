"""This module describes a window's latest seasons, one by one, for ``networks.refiner``.

The history is folded into a table with a row for each season and a column for each phase, as in a
seasonal subseries plot. The last row ends at the origin, so each earlier row ends at an "earlier
origin" of the same phase, and what followed that origin is a candidate forecast: an analogue.

The table is split into the profile, which is the mean of each column, and the residuals. The
features say how each season's residuals ran and how like the latest season they were, so that the
refiner can judge which analogues to follow.

Values are measured from the window's last observed value, in its unit, which is its mean absolute
change over one season. There are R windows of one column each, T steps of history, K analogues,
P phases in a season, Q quantile levels, and W wanted steps, which count from 0 at the origin.
"""

from functools import lru_cache
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.networks.base import LEVELS, Layout, RefinerInputs, ValueBatch
from skdelta.networks.refiner import N_ANALOGUES
from skdelta.preprocessing.rows import lagged_changes, zeroed

_N_SEASONS = N_ANALOGUES + 1  # The latest season has not been followed by anything yet.
_HOURS_IN_DAY = 24
_DAYS_IN_WEEK = 7
_LEAST_RESIDUAL = 0.05  # These are added to the two scales, which are 0 for an exact pattern.
_LEAST_CHANGE = 0.01
_N_SEGMENTS = 6  # A season's shape is described by the means of this many parts of it.
# The latest steps are averaged in bins with these edges, counted back from the origin.
_AGE_EDGES = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
_FEWEST_FOR_RANGE = 1024  # The range of values is measured on this many steps, or three seasons.
_LEAD_DECAY_RATES = np.array([1, 1 / 4, 1 / 16], np.float32)
# The refiner is pretrained without effects and covariates, so it cannot learn to read their
# features. Those that give the window's sizes would let it memorise the synthetic tasks.
_UNREAD_PREFIXES = "effect_", "weight_of_", "covariate_"
_UNREAD_NAMES = (
    "sp",
    "period_1",
    "period_2",
    "prediction_length",
    "context_length",
    "lead_over_history",
    "series_change",
)


def refiner_inputs(
    history: ndarray, naive: ndarray, batch: ValueBatch, layout: Layout
) -> RefinerInputs:
    """Compute all that the refiner reads of the windows in a batch, which have one column each.

    ``history`` (R, T) holds their past values, and ``naive`` (R, W) seasonal naive's forecast of
    the wanted steps. Some of the head's own features are taken from the batch.

    The analogues, the profile, the phase quantiles and the last value are returned as offsets from
    seasonal naive, like the head's quantiles. The range stays measured from the last value, so
    that one copy of it serves every step.
    """
    steps = batch.wanted_steps[0].numpy()
    statistics = batch.statistics[:, 0].numpy()
    baselines, horizon_features, noise = (
        cast(Tensor, by_step)[:, :, 0].numpy()
        for by_step in (batch.baselines, batch.horizon_features, batch.noise)
    )
    table = _SeasonTable(history, _season_length(layout.sp, history.shape[1]))
    seasons, level_gaps = table.describe_seasons()
    analogues, smoothed_analogues = table.analogues(steps)
    value_range = _value_range(history[:, -max(_FEWEST_FOR_RANGE, 3 * layout.sp) :])

    lead_curves = np.exp(-steps[:, None] * _LEAD_DECAY_RATES)
    lead_curves = np.broadcast_to(lead_curves, (len(history), *lead_curves.shape))
    names = layout.inputs
    window = [_readable(statistics, names.statistics), table.describe_latest_steps()]
    # ``noise`` holds the logs of the factors by which seasonal noise scales each step's error.
    horizon = [_readable(horizon_features, names.horizon), 2 * noise, lead_curves]
    to_offsets = -naive[..., None]
    arrays = {
        "window": np.concatenate(window, axis=1),
        "horizon": np.concatenate(horizon, axis=2),
        "baselines": _readable(baselines, names.baselines),
        "seasons": seasons,
        "level_gaps": level_gaps,
        "analogues": analogues + to_offsets,
        "smoothed_analogues": smoothed_analogues + to_offsets,
        "profile": table.profile[:, steps % table.period, None] + to_offsets,
        "phase_quantiles": table.phase_quantiles(steps) + to_offsets,
        "value_range": value_range[:, None],
        "last_value": to_offsets,
        "residual_size": table.residual_size[..., None],
    }
    tensors = {
        name: torch.from_numpy(np.ascontiguousarray(array, np.float32))
        for name, array in arrays.items()
    }
    return RefinerInputs(**tensors)


def _season_length(sp: int, n_steps: int) -> int:
    """Return ``sp`` or, for series with no season, a spacing of origins that fits the history."""
    if sp > 1:
        return sp
    return int(np.clip(n_steps // (_N_SEASONS + 3), 1, _HOURS_IN_DAY))


def _readable(features: ndarray, names: tuple[str, ...]) -> ndarray:
    """Keep, along the last axis, the features that the refiner is meant to read."""
    is_read = [not (name.startswith(_UNREAD_PREFIXES) or name in _UNREAD_NAMES) for name in names]
    return features[..., is_read]


class _SeasonTable:
    """The latest K + 1 seasons of each row, split into a profile and residuals."""

    def __init__(self, history: ndarray, period: int) -> None:
        self.period = period
        self.values = _latest(history, _N_SEASONS * period).reshape(-1, _N_SEASONS, period)
        self.is_observed = ~np.isnan(self.values)  # (R, K + 1, P), like the values.
        self.n_by_phase = self.is_observed.sum(axis=1, dtype=np.float32)  # (R, P)
        n_observed = self.n_by_phase.sum(axis=1, keepdims=True).clip(min=1)

        # A phase that was never observed takes the overall mean, through a very weak prior.
        sums_by_phase = zeroed(self.values).sum(axis=1)
        mean = sums_by_phase.sum(axis=1, keepdims=True) / n_observed
        self.profile = (sums_by_phase + 0.01 * mean) / (self.n_by_phase + 0.01)  # (R, P)

        # A missing value has a residual of 0, so it is filled by the profile.
        self.residuals = zeroed(self.values - self.profile[:, None])
        self.filled = _unfolded(self.residuals + self.profile[:, None])  # (R, (K + 1) * P)
        self.residual_changes = _changes(_unfolded(self.residuals))
        # These two mean absolute values are (R, 1).
        self.residual_size = _total(np.abs(self.residuals)) / n_observed + _LEAST_RESIDUAL
        self.change_size = _total(np.abs(self.residual_changes)) / n_observed + _LEAST_CHANGE

    def describe_seasons(self) -> tuple[ndarray, ndarray]:
        """Return the features (R, K + 1, features) of each season, and the level gaps (R, K, 4).

        A level gap is the residuals' level at the origin less that at an earlier origin, at one of
        four time scales. Adding it moves that origin's analogue to the present level.
        """
        towards_end, by_segment = _season_weights(self.period)
        residual_size = self.residual_size[..., None]
        end_levels = self.residuals @ towards_end
        level_gaps = end_levels[:, -1:] - end_levels
        levels = np.concatenate([end_levels, self.residuals @ by_segment, level_gaps], axis=2)
        # Sizes are averaged only at the longer time scales.
        distance_from_latest = np.abs(self.residuals[:, -1:] - self.residuals) @ towards_end[:, 1:]
        spread = np.abs(self.residuals) @ towards_end[:, 3:]
        roughness = np.abs(self.residual_changes).reshape(self.values.shape) @ towards_end[:, 2:]
        missing_share = 1 - self.is_observed.mean(axis=2, dtype=np.float32, keepdims=True)

        # If the season is a day, an age that is a multiple of seven means the same weekday.
        age = np.arange(_N_SEASONS)[::-1]
        weekday = age % _DAYS_IN_WEEK
        adjacent_weekday = 1.0 * (weekday == 1) - 1.0 * (weekday == _DAYS_IN_WEEK - 1)
        position = np.column_stack(
            [np.log1p(age) - 2, 2 * (weekday == 0), adjacent_weekday, 2 * (age < 2)]
        ).astype(np.float32)
        features = [
            np.arcsinh(levels / residual_size),
            _log_size(distance_from_latest / residual_size),
            _log_size(spread / residual_size),
            _log_size(roughness / self.change_size[..., None]),
            missing_share,
            np.broadcast_to(position, (len(levels), *position.shape)),
        ]
        return np.concatenate(features, axis=2), level_gaps[:, :-1]

    def describe_latest_steps(self) -> ndarray:
        """Return features (R, features) of the latest 64 steps, in bins that widen with age."""
        n_steps = _AGE_EDGES[-1]
        age = np.arange(n_steps)[::-1, None]
        is_in_bin = (age >= _AGE_EDGES[:-1]) & (age < _AGE_EDGES[1:])
        bin_means = (is_in_bin / is_in_bin.sum(axis=0)).astype(np.float32)

        residuals = zeroed(_latest(_unfolded(self.residuals), n_steps))
        residual_changes = zeroed(_latest(self.residual_changes, n_steps)) / self.change_size
        value_changes = _changes(zeroed(_latest(self.filled, n_steps)))
        value_change_size = np.abs(value_changes).mean(axis=1, keepdims=True) + _LEAST_CHANGE
        value_changes /= value_change_size
        features = [
            np.arcsinh(residuals @ bin_means / self.residual_size),
            np.arcsinh(residual_changes @ bin_means),
            np.arcsinh(value_changes @ bin_means),
            _log_size(np.abs(residual_changes) @ bin_means),
            _log_size(np.abs(value_changes) @ bin_means),
            _log_size(np.hstack([self.residual_size, self.change_size, value_change_size])),
        ]
        return np.concatenate(features, axis=1)

    def analogues(self, steps: ndarray) -> tuple[ndarray, ndarray]:
        """Return what followed each earlier origin by these steps (W,), as two arrays (R, W, K).

        The first holds the values, with NaN for those that are missing or not yet known. Analogue k
        of a step is at position (k + 1) * P + step of the unfolded table. The second holds their
        centred moving averages, over max(P // 24, 1) steps on each side, which is an hour if the
        season is a day. It has no NaN, since the profile fills the gaps.
        """
        period = self.period
        n_steps = _N_SEASONS * period
        phases = steps % period
        positions = period * np.arange(1, _N_SEASONS) + steps[:, None]  # (W, K)
        is_past = positions < n_steps
        # The latest value of the phase stands in for the future. It counts for the oldest origin
        # alone, so that a lead beyond all K seasons still has one analogue.
        positions = np.where(is_past, positions, n_steps - period + phases[:, None])
        is_past[:, 0] = True
        analogues = np.where(is_past, _unfolded(self.values)[:, positions], np.nan)

        # The residuals are smoothed apart from the profile, which unlike them wraps around.
        radius = max(period // _HOURS_IN_DAY, 1)
        running_sums = np.pad(_unfolded(self.residuals).cumsum(axis=1), ((0, 0), (1, 0)))
        starts = (positions - radius).clip(min=0)
        stops = (positions + radius + 1).clip(max=n_steps)
        widths = (stops - starts).astype(np.float32)
        smoothed_residuals = (running_sums[:, stops] - running_sums[:, starts]) / widths
        nearby_phases = (phases[:, None] + np.arange(-radius, radius + 1)) % period
        smoothed_profile = self.profile[:, nearby_phases].mean(axis=2, keepdims=True)
        return analogues, smoothed_profile + smoothed_residuals

    def phase_quantiles(self, steps: ndarray) -> ndarray:
        """Return the empirical quantiles (R, W, Q) of the values at the phase of each step (W,)."""
        phases, phase_of_step = np.unique(steps % self.period, return_inverse=True)
        quantiles = _empirical_quantiles(self.values[:, :, phases].swapaxes(1, 2), LEVELS)
        quantiles = np.where(np.isnan(quantiles), self.profile[:, phases, None], quantiles)
        return quantiles[:, phase_of_step]


@lru_cache(maxsize=32)
def _season_weights(period: int) -> tuple[ndarray, ndarray]:
    """Return two matrices whose columns average a season's values, (P, 4) and (P, segments).

    The first has exponential weights that favour the season's end. Its four time scales are the
    last step alone, a step or two, about an eighth of the season, and about the whole season. The
    second has triangular weights, spaced evenly over the season from its end back to its start.
    """
    age = np.arange(period)[::-1, None]
    time_scales = np.array([0.01, 1.5, max(period / 8, 4), period + 4])
    exponential = np.exp(-age / time_scales)
    place_among_segments = (age + 0.5) / period * _N_SEGMENTS - 0.5
    triangular = (1 - np.abs(place_among_segments - np.arange(_N_SEGMENTS))).clip(min=1e-4)
    return (
        (exponential / exponential.sum(axis=0)).astype(np.float32),
        (triangular / triangular.sum(axis=0)).astype(np.float32),
    )


def _value_range(rows: ndarray) -> ndarray:
    """Return each row's minimum, quantiles and maximum, as (R, Q + 2). A blank row gives 0."""
    return zeroed(_empirical_quantiles(rows, (0, *LEVELS, 1)))


def _empirical_quantiles(values: ndarray, levels: tuple[float, ...]) -> ndarray:
    """Return the quantiles (..., levels) of the values (..., n), skipping NaN.

    Each is an observed value, with no interpolation. This equals ``np.nanquantile`` with
    ``method="nearest"``, which is far slower because it loops over the rows.
    """
    n_observed = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    ranks = np.rint(np.array(levels) * (n_observed - 1).clip(min=0)).astype(np.int64)
    return np.take_along_axis(np.sort(values, axis=-1), ranks, axis=-1)  # NaN sorts last.


def _latest(rows: ndarray, n_steps: int) -> ndarray:
    """Return the last ``n_steps`` of the rows (R, T), with NaN before their start."""
    n_lacking = max(n_steps - rows.shape[1], 0)
    return np.pad(rows[:, -n_steps:], ((0, 0), (n_lacking, 0)), constant_values=np.nan)


def _unfolded(table: ndarray) -> ndarray:
    return table.reshape(len(table), -1)


def _total(array: ndarray) -> ndarray:
    """Sum each row's entries, giving (R, 1)."""
    return _unfolded(array).sum(axis=1, keepdims=True)


def _changes(rows: ndarray) -> ndarray:
    """Return the first differences of the rows (R, T), with 0 for the first step."""
    return zeroed(lagged_changes(rows, 1))


def _log_size(size: ndarray) -> ndarray:
    """Put a size on a log scale on which 0 gives about -2, 1 about 0, and 50 about 2."""
    return 0.5 * np.log(size + 0.03)
