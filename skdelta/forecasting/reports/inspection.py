"""Read a network's internal values, such as its attention, at the end of each series."""

import warnings
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.networks.base import ValueBatch
from skdelta.networks.head import QuantileNetwork
from skdelta.runtime import torch_defaults


@torch_defaults()
@torch.no_grad()
def inspected(predictor: Predictor, read: Callable[[ValueBatch], Tensor]) -> ndarray:
    """Apply ``read`` to each series' last window, and return the results (S, ...).

    If the network reads a series' columns one at a time, their results are averaged.
    """
    batches = [read(batch) for batch in predictor.current_batches()]
    by_window = torch.cat(batches).cpu().numpy().astype(np.float64)
    n_series = predictor.series_state.panel.n_series
    by_series = by_window.reshape(n_series, -1, *by_window.shape[1:]).mean(axis=1)
    if cast(QuantileNetwork, predictor.model.network).uses_network_features:
        return by_series
    warnings.warn(
        "The network has not trained, and has no part in the forecast, so this is NaN. Start "
        "from the shipped weights, or raise max_steps.",
        stacklevel=3,
    )
    return np.full_like(by_series, np.nan)
