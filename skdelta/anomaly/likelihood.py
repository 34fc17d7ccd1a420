"""How unlikely DiffGPT finds each value, in nats."""

from typing import cast

import numpy as np
import torch
from numpy import ndarray

from skdelta.features.tokens.framing import TokenFraming
from skdelta.features.windows import Windows
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.schema import Rows
from skdelta.networks.diff_gpt import DiffGPTNetwork
from skdelta.runtime import torch_defaults

_TAIL = 6.0  # nats that a value gains by lying e times as far out, as under the network's bell
_OUT_THERE = 0.005  # of the chances, on each side


def value_nll(model: Model, context: SeriesState, rows: Rows) -> ndarray:
    """(rows, D), each from a window of its own, so that it is the same in any company."""
    source, panel = context.source(model.layout), context.panel
    nll = np.empty((len(rows.ticks), panel.values.shape[1]))
    for part, windows in source.ahead(*rows, 1, hide=False):
        nll[part] = source.merge_groups(_of_values(model, windows))[:, 0]
    is_first = rows.ticks == panel.starts[rows.series]
    return np.where(is_first[:, None] | np.isnan(panel.take(*rows)[0]), np.nan, nll)


@torch_defaults()
@torch.no_grad()
def _of_values(model: Model, windows: Windows) -> ndarray:
    """Rare tokens' chances are ill known, and the last takes all that lies beyond it.

    So out there a power law takes over, which goes on rising.
    """
    network, framing = cast(DiffGPTNetwork, model.network), cast(TokenFraming, model.framing)
    batch, overflow = framing.batch_with_overflow(windows)
    logits, truth = network.judge(batch.to(network.device), 1)
    logs, classes = logits.log_softmax(dim=-1).cpu().numpy(), truth.cpu().numpy()
    below = np.exp(logs).cumsum(axis=-1)
    low, middle, high = ((below < x).sum(axis=-1) for x in (_OUT_THERE, 0.5, 1 - _OUT_THERE))
    edge, zero = classes.clip(low, high), network.zero - 1
    place = zero + (classes - zero) * overflow
    further = (np.abs(place - middle) + 1) / (np.abs(edge - middle) + 1)
    found = _TAIL * np.log(further.clip(1)) - np.take_along_axis(logs, edge[..., None], -1)[..., 0]
    return np.where(batch.scored[:, -1:].numpy(), found, np.nan)
