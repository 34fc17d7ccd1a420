"""Train only a network's head, on features that the frozen layers compute once for each batch.

This pays together with ``reuse.ReusedBatches``, which keeps each batch for many steps.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch

from skdelta.networks.base import Batch, Network, ValueBatch
from skdelta.training.plan import Batches, BatchSeed


@dataclass(frozen=True)
class WithFeatures:
    """A source of batches that carry the network's features, so that a step runs the head alone."""

    batches: Batches
    network: Network

    def training(
        self, rng: np.random.Generator, with_hold_out: bool, batch_seed: BatchSeed
    ) -> Batch:
        return self._with_features(self.batches.training(rng, with_hold_out, batch_seed))

    def validation(self) -> list[Batch]:
        return [self._with_features(batch) for batch in self.batches.validation()]

    @torch.no_grad()
    def _with_features(self, batch: Batch) -> Batch:
        """Run the network without dropout, and attach its features (B, H, D, E) to the batch."""
        on_device = batch.to(self.network.device)
        was_training = self.network.training
        features = self.network.eval()(on_device)
        self.network.train(was_training)
        return replace(cast(ValueBatch, on_device), features=features)
