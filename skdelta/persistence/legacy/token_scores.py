"""How detectors of formats 1 and 2 score."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from numpy import ndarray

from skdelta.anomaly.likelihood import where_known
from skdelta.anomaly.monitor import Reading
from skdelta.engine.context import Context
from skdelta.engine.model import Model
from skdelta.frames.schema import Rows
from skdelta.networks.diff_gpt import DiffGPTNetwork
from skdelta.runtime import torch_defaults
from skdelta.tokens.framing import TokenFraming
from skdelta.windows.cutting import Windows


@dataclass(frozen=True)
class TokenMonitor:
    def score(self, model: Model, context: Context, rows: Rows) -> tuple[Reading, "TokenMonitor"]:
        return scores_alone(_by_horizon(model, context, rows)), self


def scores_alone(scores: ndarray) -> Reading:
    return Reading(scores, *np.full((3, *scores.shape), np.nan))


def _by_horizon(model: Model, context: Context, rows: Rows) -> ndarray:
    """Of the tokens alone, a horizon at a time."""
    source, horizon = context.source(model.layout), model.layout.prediction_length
    step = (rows.ticks - context.panel.starts[rows.series]) % horizon
    origins, which = np.unique([rows.series, rows.ticks - step], axis=1, return_inverse=True)
    parts = source.ahead(origins[0], origins[1], horizon, hide=False)
    found = np.concatenate([source.merge_groups(_of_tokens(model, x)) for _, x in parts])
    return where_known(found[which, step], context.panel, rows)


@torch_defaults()
@torch.no_grad()
def _of_tokens(model: Model, windows: Windows) -> ndarray:
    network, horizon = cast(DiffGPTNetwork, model.network), model.layout.prediction_length
    batch = cast(TokenFraming, model.framing).batch(windows).to(network.device)
    found = network.nll(batch, horizon).masked_fill(~batch.scored[:, -horizon:], torch.nan)
    return found.cpu().numpy().astype(np.float64)
