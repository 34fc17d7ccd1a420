"""From features by name to the array that a network reads."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

Features = dict[str, ndarray]  # each (R, steps), or (R, 1) if it is the same at every step


class Described(NamedTuple):
    """Some features of each kind that ``Inputs`` names for the future."""

    baselines: Features
    statistics: Features
    horizon: Features


def each(pattern: str, variants: Iterable[object], arrays: Iterable[ndarray]) -> Features:
    return {pattern.format(name): x for name, x in zip(variants, arrays, strict=True)}


def stack(found: Features, names: Sequence[str], n_rows: int, n_steps: int) -> ndarray:
    """(R, names, steps), in the order of ``names``."""
    stacked = np.empty((n_rows, len(names), n_steps), np.float32)
    for i, name in enumerate(names):
        stacked[:, i] = found[name]
    return stacked
