"""Batches of synthetic windows, measured and cut as a user's data would be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from numpy.random import Generator

from skdelta.engine import defaults
from skdelta.frames.covariates import Covariate
from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Batch, Layout
from skdelta.networks.recipes import PRETRAINED
from skdelta.preprocessing.preparation import Preparation
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.series import draw_series, with_covariates, with_flaws
from skdelta.pretraining.tasks import Task
from skdelta.windows.cutting import Windows, WindowSource
from skdelta.windows.framing import Framing

_VALIDATION_SEED, _N_VALIDATION = 2**40, 96
_COUNTER = Grid(pd.Index([0]), 1)


@dataclass(frozen=True, eq=False)
class SyntheticBatch(Batch):
    """A batch with its layout, which is another at each step."""

    batch: Batch
    layout: Layout

    def to(self, device: torch.device) -> Self:
        return replace(self, batch=self.batch.to(device))


@dataclass(frozen=True)
class SyntheticBatches:
    framing: Callable[[Layout, Generator], Framing]
    batch_size: int
    max_horizon: int
    covariate_share: float

    def training(self, rng: Generator, with_hold_out: bool = False) -> SyntheticBatch:
        task = Task.draw(rng)
        task = replace(task, horizon=min(task.horizon, self.max_horizon))
        n_covariates = int(rng.integers(1, 4)) * (rng.random() < self.covariate_share)
        layout = _layout(task, n_covariates, rng)
        # Workers wait for each other, so batches should all cost about the same.
        cost = (
            1 + (layout.context_length + layout.extra_history / 3) / 1500 + 0.4 * _is_pooled(layout)
        )
        windows = _windows(task, layout, max(round(self.batch_size / cost), 1), rng)
        return SyntheticBatch(self.framing(layout, rng).batch(windows, rng), layout)

    def validation(self) -> list[Batch]:
        seeds = ([_VALIDATION_SEED, i] for i in range(_N_VALIDATION))
        return [self.training(np.random.default_rng(seed)) for seed in seeds]


def _layout(task: Task, n_covariates: int, rng: Generator) -> Layout:
    lengths, periods = np.array([task.history]), (task.sp,)
    others, year = defaults.offered(task.grid if rng.random() < 0.8 else None, periods, lengths[0])
    length = defaults.context_length(task.horizon, periods, lengths)
    extra_history = defaults.extra_history(length, (*periods, *others), lengths)
    if rng.random() < 0.05:  # as a user may set it
        length, extra_history = max(int(length * np.exp(rng.uniform(-1.5, 0.7))), 2), 0
    return Layout(
        length,
        task.horizon,
        task.sp,
        n_columns=1,
        n_covariates=n_covariates,
        past_features=(),
        cycles=(),
        recipe=PRETRAINED,
        year=year,
        other_periods=others,
        extra_history=extra_history,
    )


def _is_pooled(layout: Layout) -> bool:
    return bool(layout.year or layout.n_covariates)


def _windows(task: Task, layout: Layout, n_windows: int, rng: Generator) -> Windows:
    """Only the history is measured. A long series gives several windows, as in a backtest."""
    n_origins = int(np.clip(task.history // 200, 1, 8)) * (1 + _is_pooled(layout))
    n_origins = max(n_origins, 14 * bool(layout.n_covariates))
    n_series, apart = -(-n_windows // n_origins), max(task.horizon // 2, min(task.sp, 24), 5)
    length = max(task.history + (n_origins - 1) * apart + task.horizon, task.sp + 1)
    parts, are_flags = Parts(rng, n_series, length), rng.random(layout.n_covariates) < 0.4

    values, covariates = draw_series(parts, task), np.zeros((n_series, length, 0))
    if layout.n_covariates:
        values, covariates = with_covariates(parts, task, values, are_flags)
    values = with_flaws(parts, task, values)
    values[np.isnan(values[:, : task.history]).all(axis=1)] = 0

    described = (
        Covariate(i, "future", None, 0.15, 0.35, 0.0) if is_flag else Covariate(i, "future", None)
        for i, is_flag in enumerate(are_flags)
    )
    schema = Schema(None, (), pd.Index([0]), task.grid or _COUNTER, tuple(described))
    history = _panel(values[:, : task.history], covariates[:, : task.history])
    log_scale = "auto" if rng.random() < 0.9 else False
    preparation = Preparation.fit(schema, history, layout, log_scale)
    source = WindowSource.build(_panel(values, covariates), preparation, schema, layout, 0)

    order, series = np.divmod(np.arange(n_windows), n_series)
    ticks = task.history + np.ceil((order - rng.random(n_windows)).clip(0) * apart).astype(int)
    return source.cut(source.origins(series, ticks), task.horizon)


def _panel(values: ndarray, covariates: ndarray) -> Panel:
    panel = Panel.of_windows(values[..., None])
    return replace(panel, covariates=covariates.reshape(values.size, covariates.shape[2]))
