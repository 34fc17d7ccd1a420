"""Windows to a network's inputs, and its outputs back to the series' units."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.networks.base import Batch, Layout, ValueBatch
from skdelta.windows.cues import read_cues
from skdelta.windows.cutting import Windows
from skdelta.windows.references import (
    FOLLOWING,
    long_views,
    references,
    regression,
    seasonal_naive,
    week_length,
)
from skdelta.windows.rows import lagged_changes, row_mean, zeroed

_TINY = 1e-20
# In units. Those that average the past are held short, lest they pull back to a level that is gone.
_LARGEST_REFERENCES = np.repeat([1.5, 50, 2.5, 50, 3], [21, 7, 4, 8, 20])
_LIMIT = 50.0  # on anything measured in typical changes, so that one outlier cannot swamp a batch


class Framing(Protocol):
    """How a family of networks sees the data."""

    @property
    def draws_paths(self) -> bool:
        """Whether it forecasts step by step, so that it can stop early and is slow to repeat."""

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> Batch:
        """Inputs and targets. With a generator, a sample of the targets may serve."""

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        """(B, H, D, Q): quantiles at ``LEVELS``, in the units of the windows."""


@dataclass(frozen=True)
class ValueFraming:
    """Standardise each window, and ask the network for the departure from a baseline."""

    layout: Layout
    n_scored: int = 64  # steps of a training window, at most
    draws_paths = False

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> ValueBatch:
        horizon = self.layout.prediction_length
        wanted = np.arange(horizon)
        if rng is not None and horizon > self.n_scored:  # neighbouring steps teach the same
            places = (np.arange(self.n_scored) + rng.random()) * horizon / self.n_scored
            wanted = places.astype(np.int64)
        return self._frame(windows, wanted)[0]

    def forecast(self, network: Any, windows: Windows) -> ndarray:
        batch, baseline, unit = self._frame(windows, np.arange(self.layout.prediction_length))
        departures = network.quantiles(batch.to(network.device)).cpu().numpy()
        return baseline[..., None] + unit[..., None] * departures

    def _frame(self, windows: Windows, wanted: ndarray) -> tuple[ValueBatch, ndarray, ndarray]:
        """The batch, then the baseline (B, H, D) and the unit (B, 1, D) of its targets."""
        layout, (n_windows, _, n_columns) = self.layout, windows.values.shape
        length, horizon, sp = layout.context_length, layout.prediction_length, layout.sp

        def tensor(rows: ndarray) -> Tensor:
            return _tensor(_by_window(rows, n_windows))

        rows = _by_row(windows.values)
        anchor = last_observed(rows[:, :length])
        rows = (rows - anchor).astype(np.float32)
        past, future = rows[:, :length], rows[:, length:]
        seen = ~np.isnan(past)
        has_context = seen.any(axis=1, keepdims=True)
        mean = row_mean(past)
        deviation = np.sqrt(row_mean(np.square(past - mean)))
        changes = lagged_changes(past, sp)
        typical = windows.typical_change.reshape(-1, 1)
        unit = np.where(has_context, typical_size(changes, typical) + 1e-4 * deviation, typical > 0)
        unit = unit.astype(np.float32)
        deviation = np.maximum(deviation, 0.1 * unit)

        source = seasonal_naive(past, sp, max(horizon, sp))
        naive = zeroed(np.take_along_axis(past, source, axis=1))
        ahead = windows.covariates[:, length + wanted]
        repeated = np.arange(n_windows)[:, None, None], _by_window(source[:, wanted], n_windows)
        moves = zeroed(ahead[:, :, None] - windows.covariates[repeated])
        zero_share = windows.zero_share(length).reshape(-1, 1)
        if layout.seasonal_framing:
            baseline, source = naive[:, :horizon], source[:, :horizon]
            reach = np.maximum((length + np.arange(horizon) - source) / sp, 1) ** has_context
            found = references(past, naive[:, :sp], sp, wanted)
            effect = np.zeros((n_windows, 1, n_columns), np.float32)
            if layout.n_covariates:
                effect = regression(_by_window(changes, n_windows), windows.covariates, moves, sp)
            found += [_by_row(effect), *(found[i] for i in FOLLOWING)]
            if layout.cued:  # whether a typo is news is not for a prior to say
                windows = replace(windows, excess=0 * windows.excess)
            found += _undoing(windows, anchor + baseline, source, wanted, zero_share)
            history = np.hstack([(_by_row(windows.earlier) - anchor).astype(np.float32), past])
            found += long_views(history, naive[:, :sp], layout, wanted)
        else:
            baseline, reach = mean.repeat(horizon, axis=1), np.ones_like(future)
            unit, found = deviation, []
        per_unit, per_deviation = 1 / (unit + _TINY), 1 / (deviation + _TINY)

        # Value, change over a season, change over a week, and whether the value is missing.
        steps = np.zeros((len(rows), length + horizon, layout.n_step_features), np.float32)
        steps[:, :length, 0] = zeroed((past - mean) * per_deviation)
        steps[:, length:, 0] = (baseline - mean) * per_deviation
        steps[:, :length, 3] = ~seen
        if layout.seasonal_framing:
            steps[:, :length, 1] = np.arcsinh(zeroed(changes * per_unit))
            if week := week_length(sp):
                steps[:, :length, 2] = np.arcsinh(zeroed(lagged_changes(past, week) * per_unit))

        known = np.isfinite(future) & has_context & (unit > 0)
        target = zeroed((future - baseline)[:, wanted] * per_unit).clip(-20 * _LIMIT, 20 * _LIMIT)
        # Halfway between counting errors in the window's units and in the whole series' units.
        importance = np.sqrt((unit / (typical + _TINY)).clip(0.2, 5))
        sizes = np.hstack([*_recent_sizes(past, changes), deviation, typical]) * per_unit
        traits = np.hstack([0.5 * np.log(sizes + 0.1).clip(max=3), zero_share])
        cues, room = None, reach
        if layout.cued:
            seen_so_far, repeats, effects = (
                (x * per_unit).clip(-1e5, 1e5)
                for x in (history, baseline[:, wanted], _by_row(windows.effect).astype(np.float32))
            )
            cues = read_cues(seen_so_far, repeats, reach, effects, layout, wanted)
            steps[:, :length, 4], steps[:, :length, 5] = cues.past
            traits, reach, room = (
                np.hstack([traits, cues.traits]),
                cues.growth**2,
                1.5 * cues.growth,
            )
            found += [0 * unit] * (layout.n_references - len(found) - len(cues.references))
            found += [unit * reference for reference in cues.references]
        batch = ValueBatch(
            steps=tensor(steps),
            covariates=torch.from_numpy(covariate_features(windows.covariates)),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
            mean=tensor((anchor + mean).clip(-_LIMIT, _LIMIT)),
            deviation=tensor(deviation.clip(max=_LIMIT)),
            traits=_tensor(traits.reshape(n_windows, n_columns, -1)),
            reach=tensor(reach),
            ahead=torch.from_numpy(wanted).repeat(n_windows, 1),
            references=tensor(_stack(found, layout.n_references, per_unit, room[:, wanted])),
            cues=None if cues is None else tensor(cues.ahead),
            drivers=_tensor(np.concatenate([zeroed(ahead), moves[:, :, 0]], axis=2)),
            target=tensor(target),
            weight=tensor(known[:, wanted] * importance),
        )
        return batch, _by_window(anchor + baseline, n_windows), _by_window(unit, n_windows)


def _undoing(
    windows: Windows, baseline: ndarray, source: ndarray, wanted: ndarray, zero_share: ndarray
) -> list[ndarray]:
    """References that let the network doubt the effects and the repair, or fall back to 0."""
    effect, length = _by_row(windows.effect), windows.values.shape[1] - baseline.shape[1]
    ahead = effect[:, length + wanted]
    return [
        ahead - np.take_along_axis(effect, source[:, wanted], axis=1),
        ahead - effect[:, :length].mean(axis=1, keepdims=True),
        windows.excess.reshape(-1, 1),
        zeroed(windows.zero.reshape(-1, 1) - ahead - baseline[:, wanted]) * (zero_share > 0.2),
    ]


def _recent_sizes(past: ndarray, changes: ndarray) -> list[ndarray]:
    """How large the changes over a season and over a step have been, lately and in all."""
    seasonal, stepwise = np.abs(changes[:, -60:]), np.abs(lagged_changes(past, 1))
    return [
        *(row_mean(x[:, -n:]) for x in (seasonal, stepwise) for n in (2, 12, 60)),
        row_mean(stepwise),
    ]


def _by_row(windows: ndarray) -> ndarray:
    """(B, T, D) to (R, T)."""
    return windows.swapaxes(1, 2).reshape(len(windows) * windows.shape[2], windows.shape[1])


def _by_window(rows: ndarray, n_windows: int) -> ndarray:
    return rows.reshape(n_windows, -1, *rows.shape[1:]).swapaxes(1, 2)


def _tensor(array: ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype=np.float32))


def last_observed(past: ndarray) -> ndarray:
    """The latest value along the second axis, or the series' centre, 0, if there is none."""
    latest = past.shape[1] - 1 - np.isnan(past[:, ::-1]).argmin(axis=1, keepdims=True)
    return zeroed(np.take_along_axis(past, latest, axis=1))


def typical_size(changes: ndarray, usual: ndarray) -> ndarray:
    """Mean absolute change along the second axis, drawn a little towards the series' usual."""
    count = changes.shape[1] - np.isnan(changes).sum(axis=1, keepdims=True)
    prior = 0.05 * count + 2
    return (zeroed(np.abs(changes)).sum(axis=1, keepdims=True) + prior * usual) / (count + prior)


def covariate_features(covariates: ndarray) -> ndarray:
    """(B, T, 2C): the values, then whether each is missing."""
    return np.concatenate([zeroed(covariates), np.isnan(covariates)], axis=2)


def _stack(found: list[ndarray], count: int, per_unit: ndarray, reach: ndarray) -> ndarray:
    """(R, H, references) in units. One far beyond the baseline's own error is shrunk."""
    stacked = np.zeros((len(reach), count, reach.shape[1]), np.float32)
    for i, reference in enumerate(found):
        stacked[:, i] = reference
    stacked *= per_unit[..., None]
    size = np.abs(stacked).sum(axis=2, keepdims=True) / reach.sum(axis=1)[:, None, None]
    return (
        stacked / np.maximum(size / _LARGEST_REFERENCES[:count, None], 1).astype(np.float32)
    ).swapaxes(1, 2)
