"""This module draws batches of synthetic windows, prepared and cut as a user's data would be.

Each batch draws a task and a new panel of series. The preparation is fitted to the panel's history
alone, and the windows have their origins at the end of that history or later. The networks
therefore meet the mistakes that the preparation makes on unseen data.
"""

import math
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
from skdelta.forecasting.settings.layout import without_unproven_year
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Batch, Layout
from skdelta.networks.pipeline import EffectSettings, Pipeline
from skdelta.preprocessing.preparation import Preparation
from skdelta.pretraining.drivers import draw_covariates, led_by, with_covariates
from skdelta.pretraining.events import with_events
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.series import draw_series, with_flaws
from skdelta.pretraining.tasks import Task
from skdelta.training.plan import BatchSeed

_VALIDATION_SEED = 2**40  # The validation batches are drawn from this seed in every stage.
_UNDATED_GRID = Grid(pd.Index([0]), 1)  # These are the steps 0, 1, 2, ... with no dates.
# Only one training step in this many may have dates and covariates, since fitting their effects is
# most of the cost.
_EFFECTS_EVERY = 3
_EVENTFUL_SHARE = 0.15  # In this share of the tasks with dates, every series has episodes.
_COLUMNS_SHARE = 0.07  # This share of the tasks has a second column.
# A series gives one window for each stretch of this many steps of history, as in a backtest.
_STEPS_PER_ORIGIN = 250
_MOST_ORIGINS = 6
_FEWEST_ORIGINS_WITH_EFFECTS = 4  # This lets one costly fit of the effects serve several windows.


@dataclass(frozen=True, eq=False)
class SyntheticBatch(Batch):
    """A batch together with its layout, which changes from one training step to the next."""

    batch: Batch
    layout: Layout

    def to(self, device: torch.device) -> Self:
        return replace(self, batch=self.batch.to(device))


@dataclass(frozen=True, eq=False)
class SyntheticBatches:
    """The source of the training loop's batches in pretraining."""

    pipeline: Pipeline
    framing: Callable[[Layout, Generator], Framing]
    batch_size: int
    max_horizon: int
    covariate_share: float  # The share of all tasks with covariates, at most 1 / _EFFECTS_EVERY.
    emphasis: str | None = None  # One of ``EMPHASES``, which every series then has.
    n_validation: int = 96  # The number of validation batches.

    def training(
        self, rng: Generator, with_hold_out: bool = False, batch_seed: BatchSeed | None = None
    ) -> SyntheticBatch:
        """Draw a batch from new series, since a network soon memorises any that it meets again."""
        # The step decides whether there are effects, so that all workers are slow at the same
        # steps.
        step = rng.integers(_EFFECTS_EVERY) if batch_seed is None else batch_seed.step
        return self.draw(rng, has_effects=step % _EFFECTS_EVERY == 0)

    def draw(
        self, rng: Generator, has_effects: bool, frequency: str | None = None
    ) -> SyntheticBatch:
        """Draw a task, with dates and covariates only if ``has_effects``, and a batch of it."""
        task, schema = self._task(rng, has_effects, frequency)
        source = self._prepared(task, schema, rng)

        # Each series gives about the same number of windows, at or after the end of the history.
        series = np.resize(rng.permutation(source.panel.n_series), self._n_windows(source.layout))
        n_spacings = rng.uniform(-1, _n_origins(task, schema) - 1, len(series)).clip(0)
        ticks = task.history + np.ceil(n_spacings * _origin_spacing(task)).astype(int)
        windows = source.cut(Origins(series, ticks, np.zeros_like(series)), task.horizon)
        batch = self.framing(source.layout, rng).batch(windows, rng)
        return SyntheticBatch(batch, source.layout)

    def validation(self) -> list[Batch]:
        """Draw the validation batches, which are the same at every call."""
        seeds = ([_VALIDATION_SEED, i] for i in range(self.n_validation))
        return [self.training(np.random.default_rng(seed)) for seed in seeds]

    def _task(
        self, rng: Generator, has_effects: bool, frequency: str | None
    ) -> tuple[Task, Schema]:
        """Draw a task, and the schema that gives its dates, columns and covariates."""
        task = Task.draw(rng, frequency)
        task = replace(task, horizon=min(task.horizon, self.max_horizon), emphasis=self.emphasis)
        has_covariates = has_effects and rng.random() < self.covariate_share * _EFFECTS_EVERY
        has_covariates |= self.emphasis == "covariates"
        has_two_columns = rng.random() < _COLUMNS_SHARE or self.emphasis == "columns"
        grid = task.grid if task.grid and has_effects else _UNDATED_GRID
        if grid is not _UNDATED_GRID and rng.random() < _EVENTFUL_SHARE:
            task = replace(task, emphasis=self.emphasis or "episodes")
        n_columns = 2 if has_two_columns and self.pipeline.weighs_effects else 1
        covariates = draw_covariates(rng) if has_covariates else ()
        return task, Schema(None, (), pd.RangeIndex(n_columns), grid, covariates)

    def _prepared(self, task: Task, schema: Schema, rng: Generator) -> WindowSource:
        """Draw a panel, and prepare it with steps that are fitted to its history alone."""
        layout = _layout(task, schema, self.pipeline, rng)
        n_origins = _n_origins(task, schema)
        last_origin = task.history + (n_origins - 1) * _origin_spacing(task)
        length = max(last_origin + task.horizon, task.sp + 1)
        n_series = math.ceil(self._n_windows(layout) / n_origins)
        values, covariates = _draw_panel(Parts(rng, n_series, length), task, schema)
        history = _panel(values[:, : task.history], covariates[:, : task.history])
        log_scale = "auto" if rng.random() < 0.9 else False
        preparation = Preparation.fit(schema, history, layout, log_scale)
        layout = without_unproven_year(layout, SharedParameters(), preparation)
        return WindowSource.build(_panel(values, covariates), preparation, schema, layout, 0)

    def _n_windows(self, layout: Layout) -> int:
        """Return the number of windows in a batch, which is smaller for longer windows.

        Workers wait for each other, so all batches should cost about the same.
        """
        cost = 1 + (layout.context_length + layout.extra_history / 3) / 1500
        return max(round(self.batch_size / cost), 1)


def _n_origins(task: Task, schema: Schema) -> int:
    """Return how many windows each series gives."""
    has_effects = schema.grid is not _UNDATED_GRID or bool(schema.covariates)
    fewest = _FEWEST_ORIGINS_WITH_EFFECTS if has_effects else 1
    return int(np.clip(task.history // _STEPS_PER_ORIGIN, fewest, _MOST_ORIGINS))


def _layout(task: Task, schema: Schema, pipeline: Pipeline, rng: Generator) -> Layout:
    """Choose a layout for a task, by the defaults that a forecaster would use."""
    lengths = np.array([task.history])
    periods = (task.sp,)
    others, year = defaults.further_periods_and_year(schema.grid, periods, task.history)
    length = defaults.context_length(task.horizon, periods, lengths)
    extra_history = defaults.extra_history(length, (*periods, *others), lengths)
    if rng.random() < 0.05:  # Now and then a user sets the context's length.
        length = max(int(length * np.exp(rng.uniform(-1.5, 0.7))), 2)
        extra_history = 0
    return Layout(
        length,
        task.horizon,
        task.sp,
        n_columns=1,
        n_covariates=len(schema.covariates),
        past_covariates=tuple(i for i, x in enumerate(schema.covariates) if x.role == "past"),
        calendar_cycles=(),
        pipeline=pipeline,
        other_periods=others,
        extra_history=extra_history,
        effects=EffectSettings(reads_dates=True, year=year),
    )


def _origin_spacing(task: Task) -> int:
    """Return the number of steps between the origins of one series."""
    return max(task.horizon // 2, min(task.sp, 24), 5)


def _draw_panel(draw: Parts, task: Task, schema: Schema) -> tuple[ndarray, ndarray]:
    """Draw values (S, T, D), of which the first column is forecast, and covariates (S, T, C)."""
    values, *others = (with_events(draw, task, draw_series(draw, task)) for _ in schema.columns)
    covariates = np.zeros((draw.n_series, draw.length, 0))
    if schema.covariates:
        values, covariates = with_covariates(draw, task, values, schema.covariates)
    for other in others:
        values = led_by(draw, task, values, other)
    values = np.stack([with_flaws(draw, task, column) for column in (values, *others)], axis=-1)
    # A series with no value in its history cannot be prepared, so it is replaced by zeros.
    is_empty = np.isnan(values[:, : task.history]).all(axis=1, keepdims=True)
    return np.where(is_empty, 0, values), covariates


def _panel(values: ndarray, covariates: ndarray) -> Panel:
    """Build a panel from values (S, T, D) and covariates (S, T, C)."""
    panel = Panel.of_windows(values)
    return replace(panel, covariates=covariates.reshape(len(panel.values), covariates.shape[2]))
