"""Joint paths of the future: DiffGPT's own draws, or a forecast's quantiles tied together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.engine.context import Context
from skdelta.engine.distribution import quantile
from skdelta.engine.model import Model
from skdelta.engine.predictor import Forecast, Predictor
from skdelta.frames.schema import Rows
from skdelta.networks.base import LEVELS
from skdelta.runtime import torch_defaults
from skdelta.tokens.framing import TokenFraming
from skdelta.uncertainty.calibration import stretch_paths
from skdelta.uncertainty.dependence import assumed_shares, draw_levels, tightened

_ENOUGH_PATHS = 20  # to show their own 80% interval


def draw_paths(
    predictor: Predictor,
    context: Context,
    steps: ndarray,
    forecast: Callable[[], Forecast],
    n_paths: int,
) -> ndarray:
    """(P, rows, D), for what ``look_ahead`` gives. DiffGPT's own draws may need no ``forecast``."""
    model, ends = predictor.model, predictor.ends
    if steps.min() < 1:
        raise ValueError("Paths are of the future alone. Ask for steps from 1 on.")
    if isinstance(model.framing, TokenFraming):
        paths = _decoded(model, model.framing, context, ends, steps, n_paths)
        if _ENOUGH_PATHS <= n_paths != model.framing.sampling.n_samples:
            paths = _matched(paths, forecast().knots)
        if n_paths >= _ENOUGH_PATHS and model.dependence is not None:
            paths = tightened(paths, model.dependence, model.layout.sp, steps)
    else:
        knots = forecast().knots
        shares = assumed_shares(model.growth) if model.dependence is None else model.dependence
        levels = draw_levels(shares, model.layout.sp, int(steps.max()), n_paths, model.seed)
        drawn = [quantile(knots, -np.inf, np.inf, x[steps.ravel() - 1, None]) for x in levels.T]
        paths = np.stack(drawn, axis=-1).reshape(*steps.shape, -1, n_paths)
    # All were drawn with the same random numbers. Shuffling makes them independent.
    n_groups = (
        paths.shape[2] // model.layout.n_columns if model.framing.draws_paths else paths.shape[2]
    )
    order = np.random.default_rng(model.seed).random((len(paths), 1, n_groups, n_paths)).argsort()
    paths = np.take_along_axis(paths, order, axis=-1)
    if (rises := context.preparation.bounds.never_falls[:, None, :, None]).any():
        paths = np.where(rises, np.maximum.accumulate(paths, axis=1), paths)
    paths = paths.clip(predictor.future_floor(ends)[:, None, :, None], predictor.ceiling)
    return np.moveaxis(paths, -1, 0).reshape(n_paths, -1, paths.shape[2])


def _matched(paths: ndarray, knots: ndarray) -> ndarray:
    """With the forecast's median and 80% interval, which other draws, and calibration, have set."""
    low, middle, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=-1, keepdims=True, method="hazen")
    knots = knots.reshape(*paths.shape[:3], -1)
    new_low, new_middle, new_high = (knots[..., LEVELS.index(x), None] for x in (0.1, 0.5, 0.9))
    old = np.where(paths > middle, high - middle, middle - low)
    new = np.where(paths > middle, new_high - new_middle, new_middle - new_low)
    return new_middle + (paths - middle) * np.divide(new, old, out=np.ones_like(old), where=old > 0)


@torch_defaults()
def _decoded(
    model: Model, framing: TokenFraming, context: Context, ends: Rows, steps: ndarray, n_paths: int
) -> ndarray:
    """(S, steps, D, P)."""
    series, stops = ends
    n_steps, sampling = int(steps.max()), replace(framing.sampling, n_samples=n_paths)
    source, parts = context.source(model.layout, n_steps), []
    n_drawn = int(source.places(stops, n_steps).max()) + 1
    for part, windows in source.ahead(series, stops, n_drawn):
        with model.kernels_for(len(series) * source.n_groups, n_drawn):
            paths = source.merge_groups(framing.paths(model.network, windows, sampling)[0])
        paths = stretch_paths(paths, model.factors(n_drawn) * context.stretch[series[part], None])
        paths = source.restore(paths, series[part], stops[part], n_steps, are_paths=True)
        parts.append(paths[np.arange(len(paths))[:, None], steps[part] - 1])
    paths = np.concatenate(parts)
    return np.broadcast_to(paths, (*paths.shape[:3], n_paths))  # greedy decoding gives one
