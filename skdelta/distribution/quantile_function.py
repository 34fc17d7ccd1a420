"""Evaluate and invert quantile functions that are piecewise linear in the normal score.

A function is given by its knots (..., Q), which are its values at ``LEVELS``. Between two knots it
is linear in ``z = ndtri(level)``, and the two outermost pieces carry on into the tails. A normal
distribution is therefore represented exactly.
"""

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdelta.networks.base import LEVELS

# These are the normal scores (Q,) of the knots.
SCORES = ndtri(LEVELS)


def interpolate(knots: ndarray, levels: ndarray) -> ndarray:
    """Return the quantiles (..., N) at shared levels (N,), or at levels (..., N) for each one."""
    scores = ndtri(np.clip(levels, 1e-15, 1 - 1e-15))
    piece = np.searchsorted(SCORES[1:-1], scores, side="right")
    if piece.ndim == 1:
        # All the functions use the same pieces, which plain indexing takes far more quickly.
        start = knots[..., piece]
        end = knots[..., piece + 1]
    else:
        start = np.take_along_axis(knots, piece, axis=-1)
        end = np.take_along_axis(knots, piece + 1, axis=-1)
    fraction = (scores - SCORES[piece]) / np.diff(SCORES)[piece]
    return np.asarray(start + (end - start) * fraction)


def normal_score(knots: ndarray, values: ndarray) -> tuple[ndarray, ndarray]:
    """Return the normal score (...) at which each function takes its value, and its slope there."""
    piece = (knots[..., 1:-1] <= np.asarray(values)[..., None]).sum(axis=-1)
    start = np.take_along_axis(knots, piece[..., None], -1)[..., 0]
    end = np.take_along_axis(knots, piece[..., None] + 1, -1)[..., 0]
    return score_on_piece(start, end, piece, values)


def score_on_piece(
    start: ndarray, end: ndarray, piece: ndarray, values: ndarray
) -> tuple[ndarray, ndarray]:
    """Invert the linear pieces that run from the knots ``start`` to the knots ``end``.

    Return the normal score of each value and the slope of its piece. A value on a flat piece gets
    an infinite score, so that the whole point mass counts as lying at or below it.
    """
    slope = (end - start) / np.diff(SCORES)[piece]
    with np.errstate(divide="ignore", invalid="ignore"):
        score = SCORES[piece] + (values - start) / slope
    return np.where((slope == 0) & (values == start), np.inf, score), slope
