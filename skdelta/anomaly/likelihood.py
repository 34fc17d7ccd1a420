"""Compute the negative log-likelihood of each observed value under DiffGPT, in nats.

It is minus the log of the probability of the value's token, given the values before it. The
probabilities of rare tokens are poorly estimated, and the outermost token stands for everything
beyond it. So outside the central 99% a power-law tail takes over, which goes on rising with the
distance from the median.
"""

from typing import cast

import numpy as np
import torch
from numpy import ndarray

from skdelta.features.tokens.framing import TokenFraming
from skdelta.features.windows import Windows
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.labels import Rows
from skdelta.networks.diff_gpt import DiffGPTNetwork
from skdelta.runtime import torch_defaults

# In the tail, a value gains this many nats by lying e times as far out, as it does under the
# Student's t distribution that the network starts from.
_TAIL_EXPONENT = 6.0
# The power law replaces this much of the probability on each side.
_TAIL_PROBABILITY = 0.005


def value_nll(model: Model, state: SeriesState, rows: Rows) -> ndarray:
    """Return the negative log-likelihood (rows, D) of some rows of the state's panel.

    Each row is read from a window of its own, so its result does not depend on which other rows
    are asked for. It is NaN for a missing value, and for one with too little past.
    """
    source = state.source(model.layout)
    panel = state.panel
    nll = np.empty((len(rows.ticks), panel.values.shape[1]))
    for part, windows in source.windows_from(*rows, 1, hide=False):
        nll[part] = source.merge_groups(_last_step_nll(model, windows))[:, 0]
    is_first = rows.ticks == panel.starts[rows.series]
    is_missing = np.isnan(panel.take(*rows)[0])
    return np.where(is_first[:, None] | is_missing, np.nan, nll)


@torch_defaults()
@torch.no_grad()
def _last_step_nll(model: Model, windows: Windows) -> ndarray:
    """Return the negative log-likelihood (B, 1, D) of the last step of each window."""
    network = cast(DiffGPTNetwork, model.network)
    framing = cast(TokenFraming, model.framing)
    batch, overflow = framing.batch_with_overflow(windows)
    logits, truth = network.teacher_forced_logits(batch.to(network.device), 1)
    log_probabilities = logits.log_softmax(dim=-1).cpu().numpy()
    true_class = truth.cpu().numpy()

    # The network's own probability is read at the nearest class within the central 99%.
    cdf = np.exp(log_probabilities).cumsum(axis=-1)
    levels = _TAIL_PROBABILITY, 0.5, 1 - _TAIL_PROBABILITY
    low, median, high = ((cdf < level).sum(axis=-1) for level in levels)
    central_class = true_class.clip(low, high)
    log_probability = np.take_along_axis(log_probabilities, central_class[..., None], -1)[..., 0]

    # The overflow puts a saturated token where it would lie in an unlimited vocabulary. Classes
    # are one lower than tokens, since the token of a missing value is never predicted.
    zero_class = network.zero_token - 1
    unclipped_class = zero_class + (true_class - zero_class) * overflow
    distance_ratio = (np.abs(unclipped_class - median) + 1) / (np.abs(central_class - median) + 1)
    nll = _TAIL_EXPONENT * np.log(distance_ratio.clip(1)) - log_probability
    return np.where(batch.is_scored[:, -1:].numpy(), nll, np.nan)
