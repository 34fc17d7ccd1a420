"""What every step offers, and running a list of them either way."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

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
        """Quantiles or paths (B, T, D, Q), a step nearer to the data's units."""


def apply(steps: Sequence[Step], values: ndarray, at: Places) -> ndarray:
    for step in steps:
        values = step.apply(values, at)
    return values


def invert(steps: Sequence[Step], values: ndarray, at: Places) -> ndarray:
    for step in reversed(steps):
        values = step.invert(values, at)
    return values


def joined(parts: Sequence[BySeries]) -> BySeries:
    """One step for the series of several. Its arrays have a row for each series."""
    first = parts[0]
    arrays = {
        field.name: np.concatenate([getattr(part, field.name) for part in parts])
        for field in fields(first)
        if isinstance(getattr(first, field.name), ndarray)
    }
    return type(first)(**({f.name: getattr(first, f.name) for f in fields(first)} | arrays))
