"""What every step offers, and running a list of them either way."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.runtime import map_in_threads

_ROWS_AT_ONCE = 250_000  # so that what is worked out for each row never weighs much
BySeries = TypeVar("BySeries", bound=Any)


class Places(NamedTuple):
    """Where the values (B, T, D) belong."""

    series: ndarray  # (B,)
    ticks: ndarray | None = None  # (B, T), for the steps that depend on time
    columns: ndarray | None = None  # (B, D); None for all of them
    n_past: int = 0  # the first so many ticks are history, and the rest are to be forecast

    def of(self, by_series: ndarray) -> ndarray:
        """(S, D) as (B, 1, D)."""
        if self.columns is None:
            return by_series[self.series, None]
        return by_series[self.series[:, None], self.columns][:, None]


class Step(Protocol):
    def apply(self, values: ndarray, at: Places) -> ndarray:
        """(B, T, D), a step nearer to what a network reads."""

    def invert(self, values: ndarray, at: Places) -> ndarray:
        """Quantiles (B, T, D, Q), a step nearer to the data's units."""


def apply(steps: Sequence[Step], values: ndarray, at: Places) -> ndarray:
    for step in steps:
        values = step.apply(values, at)
    return values


def invert(steps: Sequence[Step], values: ndarray, at: Places) -> ndarray:
    for step in reversed(steps):
        values = step.invert(values, at)
    return values


def apply_to_panel(steps: Sequence[Step], panel: Panel, by_time: bool = False) -> Panel:
    """Steps that go ``by_time`` get each series' rows in order; others get each row alone."""
    applied = replace(panel, values=np.empty_like(panel.values))
    if not by_time:
        for (first, part), (_, target) in zip(panel.parts(), applied.parts(), strict=True):
            at = Places(part.repeat(first + np.arange(part.n_series)))
            target.values[:] = apply(steps, part.values[:, None], at)[:, 0]
        return applied

    def apply_to_block(series: ndarray) -> None:
        ticks = panel.starts[series, None] + np.arange(panel.lengths[series].max())
        rows, inside = panel.rows(series[:, None], ticks)
        values = apply(steps, panel.take(series[:, None], ticks)[0], Places(series, ticks))
        applied.values[rows[inside]] = values[inside]

    blocks, sizes = [], np.log2(panel.lengths).astype(int)  # series of about one length go together
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        n_blocks = min(len(alike) * 2**size // _ROWS_AT_ONCE + 1, len(alike))
        blocks += np.array_split(alike, n_blocks)
    map_in_threads(apply_to_block, blocks)
    return applied


def joined(parts: Sequence[BySeries]) -> BySeries:
    """One step for the series of several. Its arrays have a row for each series."""
    first = parts[0]
    arrays = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(first)
        if isinstance(getattr(first, field.name), ndarray)
    }
    return type(first)(**({f.name: getattr(first, f.name) for f in fields(first)} | arrays))


def selected(step: BySeries, series: ndarray) -> BySeries:
    """The same step for some of its series, in that order."""
    arrays = {field.name: getattr(step, field.name) for field in fields(step)}
    return replace(step, **{k: x[series] for k, x in arrays.items() if isinstance(x, ndarray)})
