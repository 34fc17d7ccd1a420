"""Measure what each network, and each kind of baseline, adds on series from the synthetic prior.

Each column of the table has one of the prior's scenarios in every series. The effects of dates and
covariates have no row: they are applied outside the network, so no mask can remove them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from examples.benchmarks.options import Options, Rows
from skdelta.features.names import FITTED_BASELINES, FULL
from skdelta.networks.base import LEVELS
from skdelta.persistence.weights import shipped
from skdelta.pretraining.stages import Stage, network_from
from skdelta.pretraining.tasks import EMPHASES

_N_BATCHES, _BATCH_SIZE = 48, 48
# Losses are capped at this many of the head's interval widths, or a few breaks would decide it all.
_LARGEST_LOSS = 10.0
_NETWORKS = {
    "DeltaProduct": "delta-product",
    "TPA-LSTM": "tpa-lstm",
    "Non-stationary Transformer": "nonstationary",
}
_HIDDEN_BASELINES = {"fitted baselines": FITTED_BASELINES, "leader": ["leader"]}


def judgements(options: Options) -> Rows:
    """Divide each network's pinball loss by that of the head alone, scenario by scenario."""
    head = _network("head")
    batches_by_scenario = {}
    for scenario in (None, *EMPHASES):
        source = replace(head.batches(_BATCH_SIZE), emphasis=scenario)
        batches = [source.training(np.random.default_rng([7, i])) for i in range(_N_BATCHES)]
        batches_by_scenario[scenario or "all"] = batches

    cases = {row: (model, ()) for row, model in _NETWORKS.items()}
    for label, names in _HIDDEN_BASELINES.items():
        cases[f"DeltaProduct, {label} hidden"] = "delta-product", names
    for row in filter(options.wants, cases):
        model, hidden = cases[row]
        network = _network(model)
        scores = {}
        for scenario, batches in batches_by_scenario.items():
            head_loss, network_loss = sum(_losses(head, network, x, hidden) for x in batches)
            scores[scenario] = network_loss / head_loss
        yield row, scores


def _network(model: str) -> Any:
    return network_from(Stage(model), shipped(model)).eval()


@torch.no_grad()
def _losses(head: Any, network: Any, drawn: Any, hidden: Sequence[str]) -> np.ndarray:
    """Return the losses (2,) of the head, and of the network with ``hidden`` baselines at 0."""
    batch = drawn.batch
    is_shown = torch.tensor([name not in hidden for name in FULL.baselines])
    masked = replace(drawn, batch=replace(batch, baselines=batch.baselines * is_shown))
    quantiles = torch.stack([head.quantiles(drawn), network.quantiles(masked)])
    head_widths = quantiles[0, ..., LEVELS.index(0.9)] - quantiles[0, ..., LEVELS.index(0.1)]
    scale = head_widths.mean(dim=1, keepdim=True) + 0.03
    errors = batch.target[..., None] - quantiles
    losses = (errors * (torch.tensor(LEVELS) - (errors < 0).float())).mean(dim=-1) / scale
    losses = losses.clamp(max=_LARGEST_LOSS) * (batch.weight > 0)
    return losses.mean(dim=(1, 2, 3)).numpy().astype(float)


PARTS = {"judgements": judgements}
