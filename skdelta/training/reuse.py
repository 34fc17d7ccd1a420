"""Train on the same few batches again and again, where making a batch costs more than a step."""

from dataclasses import dataclass, field

import numpy as np

from skdelta.networks.base import Batch
from skdelta.training.loop import Batches, BatchSeed


@dataclass
class ReusedBatches:
    """Each batch follows from the seed and its place in the cycle, so a resumed fit repeats."""

    batches: Batches
    n_batches: int
    validates: bool = True
    _made: dict[tuple[bool, BatchSeed], Batch] = field(default_factory=dict)

    def training(self, rng: np.random.Generator, with_hold_out: bool, turn: BatchSeed) -> Batch:
        first = turn._replace(step=turn.step % self.n_batches)
        if (key := (with_hold_out, first)) not in self._made:
            own_rng = np.random.default_rng(first)
            self._made[key] = self.batches.training(own_rng, with_hold_out, first)
        return self._made[key]

    def validation(self) -> list[Batch]:
        return self.batches.validation() if self.validates else []
