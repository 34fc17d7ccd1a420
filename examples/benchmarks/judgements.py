"""What each network, and each kind of input, adds on synthetic series that pose one judgement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from examples.benchmarks.options import Options, Rows
from skdelta.networks.base import LEVELS
from skdelta.networks.inputs import EFFECT_BASELINES, FITTED_BASELINES, FULL
from skdelta.persistence.weights import shipped
from skdelta.pretraining.stages import Stage, network_from
from skdelta.pretraining.tasks import EMPHASES

_N_BATCHES, _BATCH_SIZE = 48, 48
_LARGEST = 10.0  # times the head's mean width; a few breaks would otherwise decide it
_NETWORKS = {
    "DeltaProduct": "delta-product",
    "TPA-LSTM": "tpa-lstm",
    "Non-stationary Transformer": "nonstationary",
}
_HIDDEN = {"fitted baselines": FITTED_BASELINES, "effects": EFFECT_BASELINES, "leader": ["leader"]}


def judgements(options: Options) -> Rows:
    """The pinball loss over that of the head alone."""
    head = _network("head")
    sets = {
        name or "all": [
            replace(head.batches(_BATCH_SIZE), emphasis=name).training(
                np.random.default_rng([7, i])
            )
            for i in range(_N_BATCHES)
        ]
        for name in (None, *EMPHASES)
    }
    cases = {row: (model, ()) for row, model in _NETWORKS.items()}
    cases |= {f"DeltaProduct, {x} hidden": ("delta-product", names) for x, names in _HIDDEN.items()}
    for row in filter(options.wants, cases):
        network, hidden = _network(cases[row][0]), cases[row][1]
        losses = {
            k: sum(_losses(head, network, x, hidden) for x in some) for k, some in sets.items()
        }
        yield row, {name: x[1] / x[0] for name, x in losses.items()}


def _network(model: str) -> Any:
    return network_from(Stage(model), shipped(model)).eval()


@torch.no_grad()
def _losses(head: Any, network: Any, drawn: Any, hidden: Sequence[str]) -> np.ndarray:
    batch, is_shown = drawn.batch, torch.tensor([name not in hidden for name in FULL.baselines])
    masked = replace(drawn, batch=replace(batch, baselines=batch.baselines * is_shown))
    both = torch.stack([head.quantiles(drawn), network.quantiles(masked)])
    width = (both[0, ..., -3] - both[0, ..., 2]).mean(dim=1, keepdim=True) + 0.03
    error = batch.target[..., None] - both
    loss = (error * (torch.tensor(LEVELS) - (error < 0).float())).mean(dim=-1) / width
    return (loss.clamp(max=_LARGEST) * (batch.weight > 0)).mean(dim=(1, 2, 3)).numpy().astype(float)


PARTS = {"judgements": judgements}
