"""A framing turns windows into a network's inputs, and its outputs back into forecasts.

``Framing`` is the interface. ``ValueFraming`` serves the networks that forecast quantiles, and
``tokens.framing`` serves DiffGPT. ``ValueFraming`` normalises each window on its own (instance
normalisation), in these steps:

1. The last observed value, the anchor, is subtracted from the window.
2. The window's unit is its mean absolute change over one season, as in the MASE.
3. The target is (future - seasonal naive) / unit, and the baselines are on that scale too.
4. A forecast is anchor + seasonal naive + unit * the network's quantiles.

Without seasonal framing, the context's mean and standard deviation take the places of seasonal
naive and the unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.features import baselines, fitted, statistics
from skdelta.features.named import Features, stack
from skdelta.features.noise import noise_ahead
from skdelta.features.seasonal_subseries import refiner_inputs
from skdelta.features.windows import Windows
from skdelta.networks.base import Batch, Layout, ValueBatch
from skdelta.networks.inputs import NOISE
from skdelta.preprocessing.innovations import fit_linear_filter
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

_TINY = 1e-20  # This is added to a divisor, since a constant window has a unit of 0.
# A window's mean and deviation are clipped at this many standard deviations of its series, so that
# one window cannot dominate a batch.
_LARGEST_LEVEL = 50.0
# Targets and inputs are clipped at these numbers of units, so their squares stay within float32.
_LARGEST_TARGET = 1e3
_LARGEST_INPUT = 1e5
# For an exact pattern the unit or the deviation could be 0. So this share of the deviation is added
# to the unit, and the deviation is at least this share of the unit.
_LEAST_UNIT = 1e-4
_LEAST_DEVIATION = 0.1
# A window's weight in the loss follows its unit over its series' typical change, within this range.
_UNIT_RATIO_RANGE = 0.2, 5.0
_PRETRAINED_SIZE_LIMIT = 1.5  # Baselines may be this many times larger for pretrained weights.


class Framing(Protocol):
    """The way in which a family of networks reads windows and returns forecasts."""

    @property
    def draws_paths(self) -> bool:
        """Say whether it forecasts step by step, so that it can stop early but is slow."""

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> Batch:
        """Build the inputs and targets. Given a generator, it may keep only a sample of steps."""

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        """Forecast the quantiles (B, H, D, Q) at ``LEVELS``, on the scale of the windows."""

    def seasonal_noise(self, network: Any, windows: Windows, n_steps: int) -> ndarray:
        """Give the factors (B, n_steps, D) by which the spread follows the noise's seasons."""


@dataclass(frozen=True)
class ValueFraming:
    """The framing that standardises each window, and asks for the offset from seasonal naive."""

    layout: Layout
    n_scored: int = 64  # At most this many steps of a training window are in the loss.
    draws_paths = False

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> ValueBatch:
        """Build the inputs and targets. Given a generator, a long horizon is only sampled."""
        if rng is None:
            wanted_steps = np.arange(self.layout.prediction_length)
        else:
            wanted_steps = self.scored_steps(rng)
        return _FramedWindows(self.layout, windows, wanted_steps).batch()

    def scored_steps(self, rng: np.random.Generator) -> ndarray:
        """Choose the steps (W,) of a training window that are in the loss."""
        horizon = self.layout.prediction_length
        if horizon <= self.n_scored:
            return np.arange(horizon)
        # Neighbouring steps teach much the same, so an evenly spaced sample of them will do.
        spaced = (np.arange(self.n_scored) + rng.random()) * horizon / self.n_scored
        return spaced.astype(np.int64)

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        """Forecast the quantiles (B, H, D, Q) at ``LEVELS``, on the scale of the windows."""
        framed = _FramedWindows(self.layout, windows, np.arange(self.layout.prediction_length))
        offsets = network.quantiles(framed.batch().to(network.device))
        return framed.restore(offsets.cpu().numpy())

    def seasonal_noise(self, network: Any, windows: Windows, n_steps: int) -> ndarray:
        """Give the factors (B, n_steps, D) by which the head scales its intervals for the noise."""
        layout = self.layout
        n_windows, _, n_columns = windows.values.shape
        if not layout.pipeline.is_pretrained:
            return np.ones((n_windows, n_steps, n_columns))
        history = np.concatenate([windows.earlier, windows.values[:, : layout.context_length]], 1)
        recent = fitted.recent_steps(by_row(history), layout).astype(np.float32)
        log_factors = noise_ahead(fit_linear_filter(recent, layout.sp, n_steps), recent, layout)
        weights = network.head.by_noise.detach().cpu().numpy()
        factors = np.exp(weights @ stack(log_factors, NOISE, len(recent), n_steps))
        return by_window(factors, n_windows)


class _FramedWindows:
    """Some windows, each measured from its last observed value, from which a batch is built.

    Arrays have R rows, one for each window and column, unless another shape is given.
    """

    def __init__(self, layout: Layout, windows: Windows, wanted_steps: ndarray) -> None:
        self.layout = layout
        self.windows = windows
        self.wanted_steps = wanted_steps  # (W,)
        self.is_seasonal = layout.pipeline.seasonal_framing
        self.no_places = Places(np.arange(0))  # ``Seasons`` takes places, but does not read them.
        length, sp = layout.context_length, layout.sp

        # The anchor comes off in float64, so that a high level costs no precision in float32.
        rows = by_row(windows.values)
        self.anchor = last_observed(rows[:, :length])  # (R, 1)
        rows = (rows - self.anchor).astype(np.float32)
        self.past, self.future = rows[:, :length], rows[:, length:]
        self.seasonal_changes = lagged_changes(self.past, sp)

        # Each of these is (R, 1).
        self.has_context = ~np.isnan(self.past).all(axis=1, keepdims=True)
        self.mean = row_mean(self.past)
        self.series_change = windows.typical_change.reshape(-1, 1)
        self.zero_share = windows.zero_share(length).reshape(-1, 1)
        deviation = np.sqrt(row_mean(np.square(self.past - self.mean)))
        unit = typical_size(self.seasonal_changes, self.series_change) + _LEAST_UNIT * deviation
        # With no context the unit is 1, the series' own scale, or 0 if the series is constant.
        unit = np.where(self.has_context, unit, self.series_change > 0).astype(np.float32)
        self.deviation = np.maximum(deviation, _LEAST_DEVIATION * unit)
        self.unit = unit if self.is_seasonal else self.deviation
        self.per_unit = 1 / (self.unit + _TINY)

        # Seasonal naive covers at least a season, since the baselines read a whole one.
        self.seasons = Seasons.fit(
            self._by_window(self.past), sp, max(layout.prediction_length, sp)
        )
        if not self.is_seasonal:
            # The papers' networks start from the context's mean.
            flat = np.broadcast_to(self._by_window(self.mean), self.seasons.naive.shape)
            self.seasons = Seasons(flat, self.seasons.sources)
        self.naive = by_row(self.seasons.naive)

    def restore(self, offsets: ndarray) -> ndarray:
        """Convert the network's quantiles (B, H, D, Q) to the scale of the windows."""
        unit = self._by_window(self.unit)[..., None]
        anchor = self._by_window(self.anchor)[..., None]
        return anchor + self.seasons.invert((unit * offsets).astype(np.float64), self.no_places)

    def batch(self) -> ValueBatch:
        """Compute all the features, and stack them into a batch."""
        inputs, windows, steps = self.layout.inputs, self.windows, self.wanted_steps
        n_windows = len(windows.values)

        pretrained = self.pretrained_features
        if pretrained is None:
            # A seasonal random walk's error variance is the age. Baselines are limited by it too.
            error_variance = reference_size = self.age
            horizon_features = noise = None
        else:
            error_variance = pretrained.naive_error**2
            reference_size = _PRETRAINED_SIZE_LIMIT * pretrained.naive_error
            horizon_features = self._stack_by_step(pretrained.horizon, inputs.horizon)
            noise = self._stack_by_step(pretrained.horizon, NOISE)

        offsets = baselines.stack_and_shrink(
            self._baselines(), inputs.baselines, self.per_unit, reference_size[:, steps]
        )
        summaries = stack(self._statistics(), inputs.statistics, len(self.past), 1)
        covariates_ahead = zeroed(windows.covariates[:, self.layout.context_length + steps])
        # The changes differ between columns only where values are missing, so the first's serve.
        future_covariates = np.concatenate(
            [covariates_ahead, self.covariate_changes[:, :, 0]], axis=2
        )
        level = (self.anchor + self.mean).clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)
        target, weight = self._target()
        batch = ValueBatch(
            steps=self._tensor(self._steps()),
            covariates=torch.from_numpy(_with_missing_flags(windows.covariates)),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
            mean=self._tensor(level),
            deviation=self._tensor(self.deviation.clip(max=_LARGEST_LEVEL)),
            statistics=_float_tensor(summaries.reshape(n_windows, -1, len(inputs.statistics))),
            error_variance=self._tensor(error_variance),
            wanted_steps=torch.from_numpy(steps).repeat(n_windows, 1),
            baselines=self._tensor(offsets),
            horizon_features=horizon_features,
            future_covariates=_float_tensor(future_covariates),
            target=self._tensor(target),
            weight=self._tensor(weight),
            noise=noise,
        )
        if not self.layout.pipeline.refines:
            return batch
        history, naive = self.history_and_naive_in_units
        return replace(batch, refiner_inputs=refiner_inputs(history, naive, batch, self.layout))

    @cached_property
    def history(self) -> ndarray:
        """Join the extra history and the context, as (R, extra_history + L)."""
        earlier = (by_row(self.windows.earlier) - self.anchor).astype(np.float32)
        return np.hstack([earlier, self.past])

    @cached_property
    def history_and_naive_in_units(self) -> tuple[ndarray, ndarray]:
        """Return the history (R, T) and seasonal naive's forecast (R, W), in the windows' units."""
        history = self.history * self.per_unit
        naive = self.naive[:, self.wanted_steps] * self.per_unit
        limits = -_LARGEST_INPUT, _LARGEST_INPUT
        return history.clip(*limits), naive.clip(*limits)

    @cached_property
    def age(self) -> ndarray:
        """Return the age in seasons (R, H) of the value that seasonal naive repeats."""
        if not self.is_seasonal:
            return np.ones_like(self.future)
        horizon = self.future.shape[1]
        positions = self.layout.context_length + np.arange(horizon)
        repeated_positions = by_row(self.seasons.sources)[:, :horizon]
        n_seasons = (positions - repeated_positions) / self.layout.sp
        return np.where(self.has_context, np.maximum(n_seasons, 1), 1)

    @cached_property
    def covariate_changes(self) -> ndarray:
        """Return each covariate's change (B, W, D, C) since the step that is repeated."""
        covariates = self.windows.covariates
        window_numbers = np.arange(len(covariates))[:, None, None]
        at_repeated = covariates[window_numbers, self.seasons.sources[:, self.wanted_steps]]
        ahead = covariates[:, self.layout.context_length + self.wanted_steps]
        return zeroed(ahead[:, :, None] - at_repeated)

    @cached_property
    def pretrained_features(self) -> statistics.PretrainedFeatures | None:
        """Compute the further features for pretrained weights, or return None for other weights."""
        layout, windows, steps = self.layout, self.windows, self.wanted_steps
        if not layout.pipeline.is_pretrained:
            return None
        history, naive = self.history_and_naive_in_units
        leader = None if windows.leader is None else by_row(windows.leader).astype(np.float32)
        features = statistics.for_pretrained(history, naive, self.age, layout, steps)
        features = features.including(fitted.from_history(history, leader, naive, layout, steps))
        return features.including(fitted.from_effects(windows.effects_ahead, self.per_unit, steps))

    def _baselines(self) -> Features:
        """Compute all the baselines, as offsets on the scale of the windows."""
        layout, windows, steps = self.layout, self.windows, self.wanted_steps
        if not self.is_seasonal:
            return dict.fromkeys(layout.inputs.baselines, 0 * self.unit)
        season = self.naive[:, : layout.sp]
        unanchored_naive = self.anchor + self.naive[:, steps]
        covariate_effect = baselines.covariate_regression(
            self._by_window(self.seasonal_changes),
            windows.covariates,
            self.covariate_changes,
            layout.sp,
        )
        offsets = {
            **baselines.from_context(self.past, season, layout.sp, steps),
            **baselines.from_history(self.history, season, layout, steps),
            "outlier_excess": windows.outlier_excess.reshape(-1, 1),
            "zero": baselines.to_zero(
                windows.zero.reshape(-1, 1), unanchored_naive, self.zero_share
            ),
            "covariate_regression": by_row(covariate_effect),
        }
        if self.pretrained_features is not None:
            for name, in_units in self.pretrained_features.baselines.items():
                offsets[name] = self.unit * in_units
        return offsets

    def _statistics(self) -> Features:
        """Compute all the features (R, 1) that describe a whole window."""
        features = statistics.change_sizes(
            self.past, self.seasonal_changes, self.deviation, self.series_change, self.per_unit
        )
        features["zero_share"] = self.zero_share
        if self.pretrained_features is not None:
            features |= self.pretrained_features.statistics
        return features

    def _steps(self) -> ndarray:
        """Compute the features of each step, as (R, T, inputs).

        A future step has seasonal naive's forecast as its value, and 0 for its other features.
        """
        per_deviation = 1 / (self.deviation + _TINY)
        features = {
            "value": zeroed((self.past - self.mean) * per_deviation),
            "is_missing": np.isnan(self.past),
        }
        if self.pretrained_features is not None:
            features |= self.pretrained_features.steps
        if self.is_seasonal:
            features["seasonal_change"] = np.arcsinh(zeroed(self.seasonal_changes * self.per_unit))
            if week := baselines.week_length(self.layout.sp):
                weekly_changes = lagged_changes(self.past, week) * self.per_unit
                features["weekly_change"] = np.arcsinh(zeroed(weekly_changes))

        names = self.layout.inputs.steps
        n_rows, length = self.past.shape
        horizon = self.future.shape[1]
        steps = np.zeros((n_rows, length + horizon, len(names)), np.float32)
        for name, values in features.items():
            steps[:, :length, names.index(name)] = values
        standardised_naive = (self.naive[:, :horizon] - self.mean) * per_deviation
        steps[:, length:, names.index("value")] = standardised_naive
        return steps

    def _target(self) -> tuple[ndarray, ndarray]:
        """Return the true offsets in units, and their weights in the loss. Both are (R, W)."""
        offsets = self.seasons.apply(self._by_window(self.future), self.no_places)
        offsets = by_row(offsets)[:, self.wanted_steps]
        target = zeroed(offsets * self.per_unit).clip(-_LARGEST_TARGET, _LARGEST_TARGET)
        is_known = np.isfinite(offsets) & self.has_context & (self.unit > 0)
        # The root is halfway between counting errors in the window's units and in the series'.
        unit_ratio = (self.unit / (self.series_change + _TINY)).clip(*_UNIT_RATIO_RANGE)
        return target, is_known * np.sqrt(unit_ratio)

    def _stack_by_step(self, features: Features, names: tuple[str, ...]) -> Tensor:
        """Stack features of the wanted steps into a tensor (B, W, D, names)."""
        stacked = stack(features, names, len(self.past), len(self.wanted_steps))
        return self._tensor(stacked.swapaxes(1, 2))

    def _by_window(self, rows: ndarray) -> ndarray:
        """Reshape rows (R, T, ...) to windows (B, T, D, ...)."""
        return by_window(rows, len(self.windows.values))

    def _tensor(self, rows: ndarray) -> Tensor:
        """Convert rows (R, T, ...) to a tensor (B, T, D, ...)."""
        return _float_tensor(self._by_window(rows))


def _float_tensor(array: ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32))


def _with_missing_flags(covariates: ndarray) -> ndarray:
    """Join the covariates (B, T, C), with 0 where missing, and flags for those, as (B, T, 2C)."""
    return np.concatenate([zeroed(covariates), np.isnan(covariates)], axis=2)
