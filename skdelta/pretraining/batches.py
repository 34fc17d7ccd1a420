"""Batches of synthetic windows, prepared and cut as a user's data would be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from numpy.random import Generator

from skdelta.features.framing import Framing
from skdelta.features.windows import Origins, WindowSource
from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.layout import on_evidence
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Batch, Layout
from skdelta.networks.pipeline import Pipeline
from skdelta.preprocessing.preparation import Preparation
from skdelta.pretraining.drivers import draw_covariates, led_by, with_covariates
from skdelta.pretraining.events import with_events
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.series import draw_series, with_flaws
from skdelta.pretraining.tasks import Task
from skdelta.training.loop import BatchSeed

_VALIDATION_SEED = 2**40
_COUNTER = Grid(pd.Index([0]), 1)
_EFFECTS_EVERY = 3  # steps; fitting the effects of dates and covariates is most of the cost
_EVENTFUL_SHARE = 0.15  # of the tasks with dates, in which every series has episodes
_COLUMNS_SHARE = 0.07  # of the tasks, which have a second column
_STEPS_PER_ORIGIN = 250  # of history; a long series gives several windows, as in a backtest
_MOST_ORIGINS = 6
_FEWEST_ORIGINS_WITH_EFFECTS = 4  # so that one costly fit serves several windows


@dataclass(frozen=True, eq=False)
class SyntheticBatch(Batch):
    """A batch with its layout, which is another at each step."""

    batch: Batch
    layout: Layout

    def to(self, device: torch.device) -> Self:
        return replace(self, batch=self.batch.to(device))


@dataclass(frozen=True, eq=False)
class SyntheticBatches:
    pipeline: Pipeline
    framing: Callable[[Layout, Generator], Framing]
    batch_size: int
    max_horizon: int
    covariate_share: float  # of all tasks, up to the share of those with effects
    emphasis: str | None = None  # one of ``EMPHASES``, which every series then has
    n_validation: int = 96  # batches

    def training(
        self, rng: Generator, with_hold_out: bool = False, turn: BatchSeed | None = None
    ) -> SyntheticBatch:
        """New series each time: a network soon learns by heart a panel that it meets again."""
        # By the step, so that all workers take the time for effects at once.
        step = rng.integers(_EFFECTS_EVERY) if turn is None else turn.step
        task, schema = self._task(rng, step % _EFFECTS_EVERY == 0)
        source = self._prepared(task, schema, rng)
        series = np.resize(rng.permutation(source.panel.n_series), self._n_windows(source.layout))
        later = rng.uniform(-1, _n_origins(task, schema) - 1, len(series)).clip(0) * _apart(task)
        origins = Origins(series, task.history + np.ceil(later).astype(int), 0 * series)
        batch = self.framing(source.layout, rng).batch(source.cut(origins, task.horizon), rng)
        return SyntheticBatch(batch, source.layout)

    def validation(self) -> list[Batch]:
        seeds = ([_VALIDATION_SEED, i] for i in range(self.n_validation))
        return [self.training(np.random.default_rng(seed)) for seed in seeds]

    def _task(self, rng: Generator, has_effects: bool) -> tuple[Task, Schema]:
        task = Task.draw(rng)
        task = replace(task, horizon=min(task.horizon, self.max_horizon), emphasis=self.emphasis)
        has_covariates = has_effects and rng.random() < self.covariate_share * _EFFECTS_EVERY
        has_covariates |= self.emphasis == "covariates"
        has_two = rng.random() < _COLUMNS_SHARE or self.emphasis == "columns"
        grid = task.grid if task.grid and has_effects else _COUNTER
        if grid is not _COUNTER and rng.random() < _EVENTFUL_SHARE:
            task = replace(task, emphasis=self.emphasis or "episodes")
        columns = pd.RangeIndex(1 + (has_two and self.pipeline.weighs_effects))
        return task, Schema(None, (), columns, grid, draw_covariates(rng) if has_covariates else ())

    def _prepared(self, task: Task, schema: Schema, rng: Generator) -> WindowSource:
        """Only the history is measured."""
        layout, n_origins = _layout(task, schema, self.pipeline, rng), _n_origins(task, schema)
        length = max(task.history + (n_origins - 1) * _apart(task) + task.horizon, task.sp + 1)
        n_series = -(-self._n_windows(layout) // n_origins)
        values, covariates = _draw(Parts(rng, n_series, length), task, schema)
        history = _panel(values[:, : task.history], covariates[:, : task.history])
        log_scale = "auto" if rng.random() < 0.9 else False
        preparation = Preparation.fit(schema, history, layout, log_scale)
        layout = on_evidence(layout, SharedParameters(), preparation)
        return WindowSource.build(_panel(values, covariates), preparation, schema, layout, 0)

    def _n_windows(self, layout: Layout) -> int:
        """Workers wait for each other, so batches should all cost about the same."""
        cost = 1 + (layout.context_length + layout.extra_history / 3) / 1500
        return max(round(self.batch_size / cost), 1)


def _n_origins(task: Task, schema: Schema) -> int:
    has_effects = schema.grid is not _COUNTER or bool(schema.covariates)
    fewest = _FEWEST_ORIGINS_WITH_EFFECTS if has_effects else 1
    return int(np.clip(task.history // _STEPS_PER_ORIGIN, fewest, _MOST_ORIGINS))


def _layout(task: Task, schema: Schema, pipeline: Pipeline, rng: Generator) -> Layout:
    lengths, periods = np.array([task.history]), (task.sp,)
    others, year = defaults.offered(schema.grid, periods, task.history)
    length = defaults.context_length(task.horizon, periods, lengths)
    extra_history = defaults.extra_history(length, (*periods, *others), lengths)
    if rng.random() < 0.05:  # as a user may set it
        length, extra_history = max(int(length * np.exp(rng.uniform(-1.5, 0.7))), 2), 0
    return Layout(
        length,
        task.horizon,
        task.sp,
        n_columns=1,
        n_covariates=len(schema.covariates),
        past_features=tuple(i for i, x in enumerate(schema.covariates) if x.role == "past"),
        cycles=(),
        pipeline=pipeline,
        year=year,
        other_periods=others,
        extra_history=extra_history,
        reads_dates=True,
    )


def _apart(task: Task) -> int:
    """Steps between the origins of one series."""
    return max(task.horizon // 2, min(task.sp, 24), 5)


def _draw(p: Parts, task: Task, schema: Schema) -> tuple[ndarray, ndarray]:
    """Values (S, T, D), of which the first column is to be forecast, and covariates (S, T, C)."""
    values, *others = (with_events(p, task, draw_series(p, task)) for _ in schema.columns)
    covariates = np.zeros((p.n_series, p.length, 0))
    if schema.covariates:
        values, covariates = with_covariates(p, task, values, schema.covariates)
    for other in others:
        values = led_by(p, task, values, other)
    values = np.stack([with_flaws(p, task, x) for x in (values, *others)], axis=-1)
    is_empty = np.isnan(values[:, : task.history]).all(axis=1, keepdims=True)
    return np.where(is_empty, 0, values), covariates


def _panel(values: ndarray, covariates: ndarray) -> Panel:
    panel = Panel.of_windows(values)
    return replace(panel, covariates=covariates.reshape(len(panel.values), covariates.shape[2]))
