"""Cycle through a few cached training batches, where making a batch costs more than a step."""

from dataclasses import dataclass, field

import numpy as np

from skdelta.networks.base import Batch
from skdelta.training.plan import Batches, BatchSeed


@dataclass
class ReusedBatches:
    """A source that makes ``n_batches`` training batches and then repeats them.

    A batch depends only on the seed and on its position in the cycle, so a run that resumes from a
    checkpoint sees the same batches.
    """

    batches: Batches
    n_batches: int
    validates: bool = True  # If False, there are no validation batches.
    _cache: dict[tuple[bool, BatchSeed], Batch] = field(default_factory=dict)

    def training(
        self, rng: np.random.Generator, with_hold_out: bool, batch_seed: BatchSeed
    ) -> Batch:
        """Return the batch at this step's position in the cycle. ``rng`` is not used."""
        cycle_seed = batch_seed._replace(step=batch_seed.step % self.n_batches)
        key = (with_hold_out, cycle_seed)
        if key not in self._cache:
            cycle_rng = np.random.default_rng(cycle_seed)
            self._cache[key] = self.batches.training(cycle_rng, with_hold_out, cycle_seed)
        return self._cache[key]

    def validation(self) -> list[Batch]:
        return self.batches.validation() if self.validates else []
