"""Data augmentation changes training windows at random, to hide what must not be relied on.

A window may lose its oldest steps, is shifted and stretched, and may lose some future covariates.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.features.windows import Windows
from skdelta.networks.base import Layout

_CROPPED_SHARE = 0.4  # This share of the windows is cropped.
_LONGEST_CROP = 0.6  # A crop drops at most this share of the context.
_GAPPED_SHARE = 0.1  # This share of the windows gets gaps in its future covariates.
# This is the standard deviation of the shift, in those of the series, for a window that spans its
# whole series.
_SHIFT_SIZE = 3.0


def augment(
    windows: Windows, layout: Layout, series_lengths: ndarray, rng: np.random.Generator
) -> Windows:
    """Return randomly changed windows.

    ``series_lengths`` (B,) is the length of each one's series.
    """
    if layout.pipeline.seasonal_framing:
        windows = _crop(windows, layout, rng)
        windows = _shift_and_stretch(windows, series_lengths, rng)
    if layout.n_covariates:
        windows = _gap_covariates(windows, layout, rng)
    return windows


def _crop(windows: Windows, layout: Layout, rng: np.random.Generator) -> Windows:
    """Hide the oldest steps of some windows.

    Otherwise the amount of padding would tell the network where in a short series the origin is.
    """
    shape = len(windows.values), 1
    is_cropped = rng.random(shape) < _CROPPED_SHARE
    dropped_share = is_cropped * rng.random(shape) * _LONGEST_CROP
    is_dropped = np.arange(windows.values.shape[1]) < dropped_share * layout.context_length
    values = np.where(is_dropped[..., None], np.nan, windows.values)
    earlier = np.where(is_dropped[:, :1, None], np.nan, windows.earlier)
    return replace(windows, values=values, earlier=earlier)


def _shift_and_stretch(
    windows: Windows, series_lengths: ndarray, rng: np.random.Generator
) -> Windows:
    """Apply a random affine map to each window and column.

    A series is scaled by statistics that include a training window's future, so a low level would
    tell the network that a rise is coming. The leak is larger, and so is the map, the more of its
    series the window spans.
    """
    n_windows, n_steps, n_columns = windows.values.shape
    share = np.minimum(n_steps / series_lengths, 1)[:, None]
    shift, log_stretch = share * rng.normal(size=(2, n_windows, n_columns))
    stretch = np.exp(log_stretch)
    shift = _SHIFT_SIZE * shift
    effects = windows.effects_ahead
    if effects is not None:
        factor = stretch[:, None]
        effects = effects._replace(
            changes=effects.changes * factor[..., None],
            standard_error=effects.standard_error * factor,
        )
    return replace(
        windows,
        effects_ahead=effects,
        values=windows.values * stretch[:, None] + shift[:, None],
        earlier=windows.earlier * stretch[:, None] + shift[:, None],
        outlier_excess=windows.outlier_excess * stretch,
        typical_change=windows.typical_change * stretch,
        zero=windows.zero * stretch + shift,
    )


def _gap_covariates(windows: Windows, layout: Layout, rng: np.random.Generator) -> Windows:
    """Hide some future rows, as a user's ``X`` does when ``fh`` has gaps."""
    n_windows, n_steps, _ = windows.covariates.shape
    rate = rng.random((n_windows, 1)) * (rng.random((n_windows, 1)) < _GAPPED_SHARE)
    is_future = np.arange(n_steps) >= layout.context_length
    is_hidden = is_future & (rng.random((n_windows, n_steps)) < rate)
    return replace(windows, covariates=np.where(is_hidden[..., None], np.nan, windows.covariates))
