"""Windows to a network's inputs, and its outputs back to the series' units."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.networks.base import N_REFERENCES, Batch, Layout, ValueBatch
from skdelta.windows.cutting import Windows
from skdelta.windows.references import (
    lagged_changes,
    references,
    regression,
    seasonal_naive,
    week_length,
)

_TINY = 1e-20
_LARGEST_REFERENCE = 1.5
_LIMIT = 50.0  # on anything measured in typical changes, so that one outlier cannot swamp a batch


class Framing(Protocol):
    """How a family of networks sees the data."""

    def batch(self, windows: Windows) -> Batch:
        """Inputs and targets."""

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        """(B, H, D, Q): quantiles at ``LEVELS``, in the units of the windows."""


@dataclass(frozen=True)
class ValueFraming:
    """Standardise each window, and ask the network for the departure from a baseline."""

    layout: Layout

    def batch(self, windows: Windows) -> ValueBatch:
        return self._frame(windows)[0]

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        batch, baseline, unit = self._frame(windows)
        departures = network.quantiles(batch.to(network.device)).cpu().numpy()
        return baseline[..., None] + unit[..., None] * departures

    def _frame(self, windows: Windows) -> tuple[ValueBatch, ndarray, ndarray]:
        """The batch, then the baseline (B, H, D) and the unit (B, 1, D) of its targets."""
        layout, (n_windows, _, n_columns) = self.layout, windows.values.shape
        length, horizon, sp = layout.context_length, layout.prediction_length, layout.sp

        def by_window(rows: ndarray) -> ndarray:
            return rows.reshape(n_windows, n_columns, *rows.shape[1:]).swapaxes(1, 2)

        def tensor(rows: ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(by_window(rows), dtype=np.float32))

        rows = windows.values.swapaxes(1, 2).reshape(-1, length + horizon)
        anchor = last_observed(rows[:, :length])
        rows = (rows - anchor).astype(np.float32)
        past, future = rows[:, :length], rows[:, length:]
        seen = ~np.isnan(past)
        has_context = seen.any(axis=1, keepdims=True)
        mean = _mean(past)
        deviation = np.sqrt(_mean(np.square(past - mean)))
        changes = lagged_changes(past, sp)
        typical = windows.typical_change.reshape(-1, 1)
        unit = np.where(has_context, typical_size(changes, typical) + 1e-4 * deviation, typical > 0)
        unit = unit.astype(np.float32)
        deviation = np.maximum(deviation, 0.1 * unit)

        if layout.seasonal_framing:
            source = seasonal_naive(past, sp, max(horizon, sp))
            naive = _zeroed(np.take_along_axis(past, source, axis=1))
            baseline, source = naive[:, :horizon], source[:, :horizon]
            reach = np.maximum((length + np.arange(horizon) - source) / sp, 1) ** has_context
            found = references(past, naive[:, :sp], sp, horizon)
            if layout.n_covariates:
                effect = regression(by_window(changes), windows.covariates, by_window(source), sp)
                found.append(effect.swapaxes(1, 2).reshape(-1, horizon))
        else:
            baseline, reach = mean.repeat(horizon, axis=1), np.ones_like(future)
            unit, found = deviation, []
        per_unit, per_deviation = 1 / (unit + _TINY), 1 / (deviation + _TINY)

        # Value, change over a season, change over a week, and whether the value is missing.
        steps = np.zeros((len(rows), length + horizon, 4), np.float32)
        steps[:, :length, 0] = _zeroed((past - mean) * per_deviation)
        steps[:, length:, 0] = (baseline - mean) * per_deviation
        steps[:, :length, 3] = ~seen
        if layout.seasonal_framing:
            steps[:, :length, 1] = np.arcsinh(_zeroed(changes * per_unit))
            if week := week_length(sp):
                steps[:, :length, 2] = np.arcsinh(_zeroed(lagged_changes(past, week) * per_unit))

        known = np.isfinite(future) & has_context & (unit > 0)
        # Halfway between counting errors in the window's units and in the whole series' units.
        importance = np.sqrt((unit / (typical + _TINY)).clip(0.2, 5))
        batch = ValueBatch(
            steps=tensor(steps),
            covariates=torch.from_numpy(covariate_features(windows.covariates)),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
            mean=tensor((anchor + mean).clip(-_LIMIT, _LIMIT)),
            deviation=tensor(deviation.clip(max=_LIMIT)),
            references=tensor(_stack(found, per_unit, reach)),
            reach=tensor(reach),
            target=tensor(_zeroed((future - baseline) * per_unit).clip(-20 * _LIMIT, 20 * _LIMIT)),
            weight=tensor(known * importance),
        )
        return batch, by_window(anchor + baseline), by_window(unit)


def last_observed(past: ndarray) -> ndarray:
    """The latest value along the second axis, or the series' centre, 0, if there is none."""
    latest = past.shape[1] - 1 - np.isnan(past[:, ::-1]).argmin(axis=1, keepdims=True)
    return _zeroed(np.take_along_axis(past, latest, axis=1))


def typical_size(changes: ndarray, usual: ndarray) -> ndarray:
    """Mean absolute change along the second axis, drawn a little towards the series' usual."""
    count = changes.shape[1] - np.isnan(changes).sum(axis=1, keepdims=True)
    prior = 0.05 * count + 2
    return (_zeroed(np.abs(changes)).sum(axis=1, keepdims=True) + prior * usual) / (count + prior)


def covariate_features(covariates: ndarray) -> ndarray:
    """(B, T, 2C): the values, then whether each is missing."""
    return np.concatenate([_zeroed(covariates), np.isnan(covariates)], axis=2)


def _stack(found: list[ndarray], per_unit: ndarray, reach: ndarray) -> ndarray:
    """(R, H, references) in units. One far beyond the baseline's own error is shrunk."""
    stacked = np.zeros((len(reach), N_REFERENCES, reach.shape[1]), np.float32)
    for i, reference in enumerate(found):
        stacked[:, i] = reference
    stacked *= per_unit[..., None]
    size = np.abs(stacked).sum(axis=2, keepdims=True) / reach.sum(axis=1)[:, None, None]
    return (stacked / np.maximum(size / _LARGEST_REFERENCE, 1).astype(np.float32)).swapaxes(1, 2)


def _mean(rows: ndarray) -> ndarray:
    count = rows.shape[1] - np.isnan(rows).sum(axis=1, keepdims=True, dtype=np.float32)
    return _zeroed(rows).sum(axis=1, keepdims=True) / np.maximum(count, 1)


def _zeroed(array: ndarray) -> ndarray:
    missing = np.isnan(array)
    return np.where(missing, 0, array) if missing.any() else array
