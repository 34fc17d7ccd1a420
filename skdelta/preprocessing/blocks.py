"""Work through a large panel a block of series at a time."""

import numpy as np
from numpy import ndarray

STEPS_AT_ONCE = 100_000  # fewer would cost more in Python, and more would outgrow the cache


def tracks_of(series: ndarray, n_columns: int) -> ndarray:
    """Number the tracks of some series. A track is one column of one series."""
    return np.asarray((series[:, None] * n_columns + np.arange(n_columns)).ravel())


def blocks_by_origin(origins: ndarray, length: int) -> list[ndarray]:
    """Split the positions of some origins (R,) into blocks, each with ``length`` steps to read.

    Equal origins go together, since their rows then have the same dates.
    """
    order, size = origins.argsort(kind="stable"), max(STEPS_AT_ONCE // max(length, 1), 1)
    return [order[first : first + size] for first in range(0, len(order), size)]


def in_first_order(blocks: list[ndarray], parts: list[ndarray]) -> ndarray:
    """Join the results of ``blocks_by_origin``, in the order that the origins had."""
    return np.concatenate(parts)[np.concatenate(blocks).argsort(kind="stable")]
