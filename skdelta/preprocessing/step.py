"""Define what a preparation step is, and run a list of steps forwards or backwards.

A step is an invertible transformation, like a scikit-learn transformer. It is applied to values on
their way to a network, and inverted on the quantiles that come back. A fitted step is a dataclass
whose arrays have a row for each series of the panel.

Shapes: S series in the panel, B windows, T steps, D columns, and Q quantiles.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import ROWS_AT_ONCE, Panel
from skdelta.runtime import map_in_threads

FittedStep = TypeVar("FittedStep", bound=Any)


class Places(NamedTuple):
    """The series, times and columns to which some windows of values (B, T, D) belong."""

    series: ndarray  # (B,)
    ticks: ndarray | None = None  # (B, T) Only the steps that depend on time need these.
    columns: ndarray | None = None  # (B, D) None stands for all columns, in order.
    n_past: int = 0  # This many ticks are history, and the rest are to be forecast.

    def look_up(self, by_series: ndarray) -> ndarray:
        """Look up the windows' entries of an array (S, D), as (B, 1, D) to broadcast over time."""
        if self.columns is None:
            return by_series[self.series, None]
        return by_series[self.series[:, None], self.columns][:, None]


class Step(Protocol):
    """An invertible transformation of windows of values."""

    def apply(self, values: ndarray, places: Places, /) -> ndarray:
        """Transform values (B, T, D) towards the form that a network reads."""

    def invert(self, values: ndarray, places: Places, /) -> ndarray:
        """Transform quantiles (B, T, D, Q) back towards the data's units."""


def apply(steps: Sequence[Step], values: ndarray, places: Places) -> ndarray:
    """Apply the steps to values (B, T, D), in order."""
    for step in steps:
        values = step.apply(values, places)
    return values


def invert(steps: Sequence[Step], values: ndarray, places: Places) -> ndarray:
    """Invert the steps on quantiles (B, T, D, Q), the last step first."""
    for step in reversed(steps):
        values = step.invert(values, places)
    return values


def apply_to_panel(steps: Sequence[Step], panel: Panel, by_time: bool = False) -> Panel:
    """Return a panel with the steps applied to all of its values.

    Steps that depend on time need ``by_time``, which gives them each series as one window, with
    its ticks. Otherwise each row is a window of its own, which needs no padding.
    """
    applied = replace(panel, values=np.empty_like(panel.values))
    if not by_time:
        for (first, part), (_, target) in zip(panel.parts(), applied.parts(), strict=True):
            places = Places(part.repeat(first + np.arange(part.n_series)))
            target.values[:] = apply(steps, part.values[:, None], places)[:, 0]
        return applied

    def apply_to_block(series: ndarray) -> None:
        ticks = panel.starts[series, None] + np.arange(panel.lengths[series].max())
        rows, is_inside = panel.rows(series[:, None], ticks)
        values = apply(steps, panel.take(series[:, None], ticks)[0], Places(series, ticks))
        applied.values[rows[is_inside]] = values[is_inside]

    map_in_threads(apply_to_block, _blocks_by_length(panel.lengths))
    return applied


def _blocks_by_length(lengths: ndarray) -> list[ndarray]:
    """Group series whose lengths are within a factor of two, so that little padding is needed."""
    powers = np.log2(lengths).astype(int)
    blocks = []
    for power in np.unique(powers):
        series = np.flatnonzero(powers == power)
        n_blocks = min(len(series) * 2**power // ROWS_AT_ONCE + 1, len(series))
        blocks += np.array_split(series, n_blocks)
    return blocks


def joined(parts: Sequence[FittedStep]) -> FittedStep:
    """Join steps that were fitted to different series. Other fields than arrays are the first's."""
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in _array_fields(parts[0])
    }
    return replace(parts[0], **arrays)


def selected(step: FittedStep, series: ndarray) -> FittedStep:
    """Return the same step for some of its series, in that order."""
    return replace(step, **{name: getattr(step, name)[series] for name in _array_fields(step)})


def _array_fields(step: Any) -> list[str]:
    return [field.name for field in fields(step) if isinstance(getattr(step, field.name), ndarray)]
