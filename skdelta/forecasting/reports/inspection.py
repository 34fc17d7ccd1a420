"""Look inside a network, as it reads the end of each series."""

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
    """(S, ...): what ``read`` finds, averaged over columns that are read one at a time."""
    found = torch.cat([*map(read, predictor.current_batches())]).cpu().numpy().astype(np.float64)
    found = found.reshape(predictor.context.panel.n_series, -1, *found.shape[1:]).mean(axis=1)
    if cast(QuantileNetwork, predictor.model.network).uses_network_features:
        return found
    warnings.warn(
        "The network has not trained, and has no part in the forecast, so this is NaN. Start "
        "from the shipped weights, or raise max_steps.",
        stacklevel=3,
    )
    return np.full_like(found, np.nan)
