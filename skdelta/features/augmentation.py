"""Random changes to training windows, which hide what a network should not rely on."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.features.windows import Windows
from skdelta.networks.base import Layout

_CROPPED, _LONGEST_CROP = 0.4, 0.6  # share of the windows; share of the context
_GAPPED = 0.1  # share of the windows
_MOVE = 3.0  # deviations, for a window that spans its whole series


def augment(
    windows: Windows, layout: Layout, series_lengths: ndarray, rng: np.random.Generator
) -> Windows:
    if layout.pipeline.seasonal_framing:
        windows = _move(_crop(windows, layout, rng), series_lengths, rng)
    return _gap_covariates(windows, layout, rng) if layout.n_covariates else windows


def _crop(windows: Windows, layout: Layout, rng: np.random.Generator) -> Windows:
    """Drop the oldest steps, or a short series' padding would give the origin away."""
    shape = len(windows.values), 1
    lengths = (rng.random(shape) < _CROPPED) * rng.random(shape) * _LONGEST_CROP
    dropped = np.arange(windows.values.shape[1]) < lengths * layout.context_length
    values = np.where(dropped[..., None], np.nan, windows.values)
    earlier = np.where(dropped[:, :1, None], np.nan, windows.earlier)
    return replace(windows, values=values, earlier=earlier)


def _move(windows: Windows, series_lengths: ndarray, rng: np.random.Generator) -> Windows:
    """Shift and stretch. A series' scale includes a window's future, so a low level foretells it.

    The shorter the series, the more it tells.
    """
    n_windows, n_steps, n_columns = windows.values.shape
    share = np.minimum(n_steps / series_lengths, 1)[:, None]
    shift, log_stretch = share * rng.normal(size=(2, n_windows, n_columns))
    stretch, shift = np.exp(log_stretch), _MOVE * shift
    if (ahead := windows.effects_ahead) is not None:
        by = stretch[:, None]
        ahead = ahead._replace(changes=ahead.changes * by[..., None], doubt=ahead.doubt * by)
    return replace(
        windows,
        effects_ahead=ahead,
        values=windows.values * stretch[:, None] + shift[:, None],
        earlier=windows.earlier * stretch[:, None] + shift[:, None],
        excess=windows.excess * stretch,
        typical_change=windows.typical_change * stretch,
        zero=windows.zero * stretch + shift,
    )


def _gap_covariates(windows: Windows, layout: Layout, rng: np.random.Generator) -> Windows:
    """Hide some future rows, as a user's ``X`` does when ``fh`` has gaps."""
    n_windows, n_steps, _ = windows.covariates.shape
    rate = rng.random((n_windows, 1)) * (rng.random((n_windows, 1)) < _GAPPED)
    is_future = np.arange(n_steps) >= layout.context_length
    hidden = is_future & (rng.random((n_windows, n_steps)) < rate)
    return replace(windows, covariates=np.where(hidden[..., None], np.nan, windows.covariates))
