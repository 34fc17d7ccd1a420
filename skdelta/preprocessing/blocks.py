"""Split a large panel into blocks of series, which are worked on one at a time or in threads."""

import numpy as np
from numpy import ndarray

# A block has about this many values. Smaller blocks would spend more of their time in Python, and
# larger ones would outgrow the processor's cache.
STEPS_AT_ONCE = 100_000


def pairs_of(series: ndarray, n_columns: int) -> ndarray:
    """Return the number of each (series, column) pair of some series, series by series."""
    return np.asarray((series[:, None] * n_columns + np.arange(n_columns)).ravel())


def blocks_by_origin(origins: ndarray, length: int) -> list[ndarray]:
    """Split the positions of some origins into blocks, given the ``length`` to be read at each.

    Equal origins go together, since the steps before them then have the same dates.
    """
    order = origins.argsort(kind="stable")
    size = max(STEPS_AT_ONCE // max(length, 1), 1)
    return [order[first : first + size] for first in range(0, len(order), size)]


def consecutive_blocks(n_series: int, length: int) -> list[ndarray]:
    """Split the positions of series with ``length`` steps into consecutive blocks.

    The blocks are half the usual size, since larger regressions outgrow the processor's cache.
    """
    return blocks_by_origin(np.zeros(n_series, int), 2 * length)


def in_original_order(blocks: list[ndarray], parts: list[ndarray]) -> ndarray:
    """Join the results for the blocks of ``blocks_by_origin``, in the order of the origins."""
    return np.concatenate(parts)[np.concatenate(blocks).argsort(kind="stable")]
