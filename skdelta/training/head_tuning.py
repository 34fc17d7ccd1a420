"""Train only a network's head, on features that the rest of it has computed once."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch

from skdelta.networks.base import Batch, Network, ValueBatch
from skdelta.training.loop import Batches, BatchSeed


@dataclass(frozen=True)
class WithFeatures:
    """Batches that carry the network's features, so that a step need not run the network."""

    batches: Batches
    network: Network

    def training(self, rng: np.random.Generator, with_hold_out: bool, turn: BatchSeed) -> Batch:
        return self._with_features(self.batches.training(rng, with_hold_out, turn))

    def validation(self) -> list[Batch]:
        return [self._with_features(batch) for batch in self.batches.validation()]

    @torch.no_grad()
    def _with_features(self, batch: Batch) -> Batch:
        on_device, was_training = batch.to(self.network.device), self.network.training
        features = self.network.eval()(on_device)
        self.network.train(was_training)
        return replace(cast(ValueBatch, on_device), features=features)
