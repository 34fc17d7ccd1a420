"""Windows to a network's inputs, and its outputs back to the windows' units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.features import baselines, fitted, statistics
from skdelta.features.named import Features, stack
from skdelta.features.noise import noise_ahead
from skdelta.features.windows import Windows
from skdelta.networks.base import Batch, Layout, ValueBatch
from skdelta.networks.inputs import NOISE
from skdelta.preprocessing.innovations import filtered
from skdelta.preprocessing.rows import (
    by_row,
    by_window,
    lagged_changes,
    last_observed,
    row_mean,
    typical_size,
    zeroed,
)
from skdelta.preprocessing.seasons import Seasons
from skdelta.preprocessing.step import Places

_TINY = 1e-20  # keeps a constant's unit of 0 from dividing
_LARGEST_LEVEL = 50.0  # deviations of the series, so that one window cannot swamp a batch
_LARGEST_TARGET, _LARGEST_INPUT = 1e3, 1e5  # units; their squares stay well within float32
_LEAST_UNIT, _LEAST_DEVIATION = 1e-4, 0.1  # each as a share of the other, for exact patterns
_IMPORTANCE = 0.2, 5.0  # the range of a window's unit over its series', as the loss counts it
_ROOM = 1.5  # naive errors that count as one when pretrained weights' baselines are shrunk


class Framing(Protocol):
    """How a family of networks sees the data."""

    @property
    def draws_paths(self) -> bool:
        """Whether it forecasts step by step, so that it can stop early and is slow to repeat."""

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> Batch:
        """Inputs and targets. With a generator, a sample of the targets may serve."""

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        """(B, H, D, Q): quantiles at ``LEVELS``, in the units of the windows."""

    def seasonal_noise(self, network: Any, windows: Windows, n_steps: int) -> ndarray:
        """Give the factors (B, n_steps, D) by which the spread follows the noise's seasons."""


@dataclass(frozen=True)
class ValueFraming:
    """Standardise each window, and ask the network for the offset from seasonal naive."""

    layout: Layout
    n_scored: int = 64  # steps of a training window, at most
    draws_paths = False

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> ValueBatch:
        horizon = self.layout.prediction_length
        wanted = np.arange(horizon)
        if rng is not None and horizon > self.n_scored:  # neighbouring steps teach the same
            places = (np.arange(self.n_scored) + rng.random()) * horizon / self.n_scored
            wanted = places.astype(np.int64)
        return _Frame(self.layout, windows, wanted).batch()

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        frame = _Frame(self.layout, windows, np.arange(self.layout.prediction_length))
        return frame.restore(network.quantiles(frame.batch().to(network.device)).cpu().numpy())

    def seasonal_noise(self, network: Any, windows: Windows, n_steps: int) -> ndarray:
        layout, (n_windows, _, n_columns) = self.layout, windows.values.shape
        if not layout.pipeline.is_pretrained:
            return np.ones((n_windows, n_steps, n_columns))
        history = np.concatenate([windows.earlier, windows.values[:, : layout.context_length]], 1)
        recent = fitted.recent_steps(by_row(history), layout).astype(np.float32)
        logs = noise_ahead(filtered(recent, layout.sp, n_steps), recent, layout)
        weights = network.head.by_noise.detach().cpu().numpy()
        return by_window(np.exp(weights @ stack(logs, NOISE, len(recent), n_steps)), n_windows)


class _Frame:
    """Some windows, each measured from its last value, with a row for each window and column."""

    def __init__(self, layout: Layout, windows: Windows, wanted: ndarray) -> None:
        self.layout, self.windows, self.wanted = layout, windows, wanted
        length, horizon, sp = layout.context_length, layout.prediction_length, layout.sp
        self.is_seasonal, self.at = layout.pipeline.seasonal_framing, Places(np.arange(0))

        rows = by_row(windows.values)
        self.anchor = last_observed(rows[:, :length])
        rows = (rows - self.anchor).astype(np.float32)
        self.past, self.future = rows[:, :length], rows[:, length:]
        self.has_context = ~np.isnan(self.past).all(axis=1, keepdims=True)
        self.mean, self.changes = row_mean(self.past), lagged_changes(self.past, sp)
        self.typical = windows.typical_change.reshape(-1, 1)
        self.zero_share = windows.zero_share(length).reshape(-1, 1)

        deviation = np.sqrt(row_mean(np.square(self.past - self.mean)))
        unit = typical_size(self.changes, self.typical) + _LEAST_UNIT * deviation
        unit = np.where(self.has_context, unit, self.typical > 0).astype(np.float32)
        self.deviation = np.maximum(deviation, _LEAST_DEVIATION * unit)
        self.unit = unit if self.is_seasonal else self.deviation
        self.per_unit = 1 / (self.unit + _TINY)

        self.seasons = Seasons.fit(self._by_window(self.past), sp, max(horizon, sp))
        if not self.is_seasonal:  # the papers' networks start from the mean
            flat = np.broadcast_to(self._by_window(self.mean), self.seasons.naive.shape)
            self.seasons = Seasons(flat, self.seasons.sources)
        self.naive, self.sources = by_row(self.seasons.naive), by_row(self.seasons.sources)

    def restore(self, offsets: ndarray) -> ndarray:
        """The network's quantiles (B, H, D, Q) in the units of the windows."""
        unit, anchor = (self._by_window(x)[..., None] for x in (self.unit, self.anchor))
        return anchor + self.seasons.invert((unit * offsets).astype(np.float64), self.at)

    def batch(self) -> ValueBatch:
        inputs, windows, wanted = self.layout.inputs, self.windows, self.wanted
        n_rows, more, reach, room = len(self.past), self.extended, self.age, self.age
        if more is not None:
            reach, room = more.naive_error**2, _ROOM * more.naive_error
        offsets = baselines.shrunk(
            self._baselines(), inputs.baselines, self.per_unit, room[:, wanted]
        )
        described = stack(self._statistics(), inputs.statistics, n_rows, 1)
        ahead = more and stack(more.horizon, inputs.horizon, n_rows, len(wanted)).swapaxes(1, 2)
        noise = more and stack(more.horizon, NOISE, n_rows, len(wanted)).swapaxes(1, 2)
        known_ahead = windows.covariates[:, self.layout.context_length + wanted]
        level = (self.anchor + self.mean).clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)
        target, weight = self._target()
        return ValueBatch(
            steps=self._tensor(self._steps()),
            covariates=torch.from_numpy(_with_flags(windows.covariates)),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
            mean=self._tensor(level),
            deviation=self._tensor(self.deviation.clip(max=_LARGEST_LEVEL)),
            statistics=_tensor(described.reshape(len(windows.values), -1, described.shape[1])),
            reach=self._tensor(reach),
            ahead=torch.from_numpy(wanted).repeat(len(windows.values), 1),
            baselines=self._tensor(offsets),
            horizon_features=None if ahead is None else self._tensor(ahead),
            drivers=_tensor(np.concatenate([zeroed(known_ahead), self.moves[:, :, 0]], axis=2)),
            target=self._tensor(target),
            weight=self._tensor(weight),
            noise=None if noise is None else self._tensor(noise),
        )

    @cached_property
    def history(self) -> ndarray:
        earlier = (by_row(self.windows.earlier) - self.anchor).astype(np.float32)
        return np.hstack([earlier, self.past])

    @cached_property
    def age(self) -> ndarray:
        """(R, H): in seasons, of the value that each step repeats."""
        if not self.is_seasonal:
            return np.ones_like(self.future)
        places = self.layout.context_length + np.arange(horizon := self.future.shape[1])
        seasons = (places - self.sources[:, :horizon]) / self.layout.sp
        return np.maximum(seasons, 1) ** self.has_context

    @cached_property
    def moves(self) -> ndarray:
        """(B, W, D, C): each covariate's change since that value."""
        covariates = self.windows.covariates
        repeated = np.arange(len(covariates))[:, None, None], self.seasons.sources[:, self.wanted]
        ahead = covariates[:, self.layout.context_length + self.wanted]
        return zeroed(ahead[:, :, None] - covariates[repeated])

    @cached_property
    def extended(self) -> statistics.Extended | None:
        if not self.layout.pipeline.is_pretrained:
            return None
        history, naive = (
            (x * self.per_unit).clip(-_LARGEST_INPUT, _LARGEST_INPUT)
            for x in (self.history, self.naive[:, self.wanted])
        )
        described = statistics.extended(history, naive, self.age, self.layout, self.wanted)
        leader = None if self.windows.leader is None else by_row(self.windows.leader).astype("f4")
        return described.including(
            fitted.to_history(history, leader, naive, self.layout, self.wanted),
            fitted.effects(self.windows.effects_ahead, self.per_unit, self.wanted),
        )

    def _baselines(self) -> Features:
        layout, windows, wanted, sp = self.layout, self.windows, self.wanted, self.layout.sp
        if not self.is_seasonal:
            return dict.fromkeys(layout.inputs.baselines, 0 * self.unit)
        season, naive = self.naive[:, :sp], self.anchor + self.naive[:, wanted]
        changes = self._by_window(self.changes)
        driven = baselines.regression(changes, windows.covariates, self.moves, sp)
        return {
            **baselines.from_context(self.past, season, sp, wanted),
            **baselines.from_history(self.history, season, layout, wanted),
            "outlier_excess": windows.excess.reshape(-1, 1),
            "zero": baselines.to_zero(windows.zero.reshape(-1, 1), naive, self.zero_share),
            "covariate_regression": by_row(driven),
            **{
                k: self.unit * x
                for k, x in (self.extended.baselines if self.extended else {}).items()
            },
        }

    def _statistics(self) -> Features:
        found = statistics.sizes(
            self.past, self.changes, self.deviation, self.typical, self.per_unit
        )
        found["zero_share"] = self.zero_share
        return found | (self.extended.statistics if self.extended else {})

    def _steps(self) -> ndarray:
        """(R, T, inputs). Of the future only the value is given, as seasonal naive has it."""
        names, length, horizon = self.layout.inputs.steps, self.past.shape[1], self.future.shape[1]
        per_deviation = 1 / (self.deviation + _TINY)
        found = {
            "value": zeroed((self.past - self.mean) * per_deviation),
            "is_missing": np.isnan(self.past),
            **(self.extended.steps if self.extended else {}),
        }
        if self.is_seasonal:
            found["seasonal_change"] = np.arcsinh(zeroed(self.changes * self.per_unit))
            if week := baselines.week_length(self.layout.sp):
                weekly = lagged_changes(self.past, week) * self.per_unit
                found["weekly_change"] = np.arcsinh(zeroed(weekly))
        steps = np.zeros((len(self.past), length + horizon, len(names)), np.float32)
        for name, values in found.items():
            steps[:, :length, names.index(name)] = values
        steps[:, length:, names.index("value")] = (
            self.naive[:, :horizon] - self.mean
        ) * per_deviation
        return steps

    def _target(self) -> tuple[ndarray, ndarray]:
        """The truth's offsets in units, and their weights in the loss. Both are (R, W)."""
        offsets = by_row(self.seasons.apply(self._by_window(self.future), self.at))[:, self.wanted]
        is_known = np.isfinite(offsets) & self.has_context & (self.unit > 0)
        # Halfway between counting errors in the window's units and in the whole series' units.
        importance = np.sqrt((self.unit / (self.typical + _TINY)).clip(*_IMPORTANCE))
        target = zeroed(offsets * self.per_unit).clip(-_LARGEST_TARGET, _LARGEST_TARGET)
        return target, is_known * importance

    def _by_window(self, rows: ndarray) -> ndarray:
        return by_window(rows, len(self.windows.values))

    def _tensor(self, rows: ndarray) -> Tensor:
        return _tensor(self._by_window(rows))


def _tensor(array: ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32))


def _with_flags(covariates: ndarray) -> ndarray:
    """(B, T, 2C): the values, then whether each is missing."""
    return np.concatenate([zeroed(covariates), np.isnan(covariates)], axis=2)
