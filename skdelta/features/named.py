"""Features are computed under their names, and stacked into an array only at the end.

Each feature has R rows, one for each window and column. ``names`` fixes their order.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

Features = dict[str, ndarray]  # Each is (R, steps), or (R, 1) if it is the same at every step.


class FeatureGroups(NamedTuple):
    """Some features, grouped as in ``Inputs``."""

    baselines: Features  # These are simple forecasts (R, W), as offsets from seasonal naive.
    statistics: Features  # These describe a whole window, as (R, 1).
    horizon: Features  # These describe each wanted step, as (R, W).


def name_each(pattern: str, variants: Iterable[object], arrays: Iterable[ndarray]) -> Features:
    """Name each array by filling the matching variant into a pattern, such as "level_{}"."""
    return {pattern.format(variant): array for variant, array in zip(variants, arrays, strict=True)}


def stack(features: Features, names: Sequence[str], n_rows: int, n_steps: int) -> ndarray:
    """Stack features into a float32 array (R, names, steps), in the order of ``names``."""
    stacked = np.empty((n_rows, len(names), n_steps), np.float32)
    for position, name in enumerate(names):
        stacked[:, position] = features[name]
    return stacked
