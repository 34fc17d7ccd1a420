"""This module pretrains the refiner, on the shipped head's forecasts of synthetic windows.

The head is frozen and has no network under it. A task is one draw of a frequency, a history's
length and a horizon, with new series. A batch has R windows, W scored steps and Q quantiles, and
its values are offsets from seasonal naive, in each window's unit.

Drawing a window costs more than learning from it, and the windows of one task are much alike. So
a large pool of windows is drawn once, and each batch is sampled from the whole pool. This is
possible because the refiner's inputs have the same shape for every task.

The series have no dates or covariates, since fitting their effects would take most of the time.
"""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from torch import Tensor

from skdelta.features.framing import ValueFraming
from skdelta.networks.base import Batch, RefinerInputs, ValueBatch
from skdelta.networks.refiner import Refiner
from skdelta.persistence.weights import shipped
from skdelta.pretraining.batches import SyntheticBatches
from skdelta.pretraining.networks import (
    PIPELINE,
    SharedHead,
    SharedNetwork,
    mean_widths,
    relative_pinball,
)
from skdelta.pretraining.tasks import MAX_HORIZON
from skdelta.training.plan import BatchSeed

# These are the shares of the tasks. The coarser steps are there for a model that is pretrained by
# its user on hourly series, and then applied to others.
_FREQUENCY_SHARES = {
    "hourly": 0.55,
    "half-hourly": 0.08,
    "quarter-hourly": 0.07,
    "ten minutes": 0.04,
    "five minutes": 0.11,
    "other": 0.05,
    "daily": 0.06,
    "weekly": 0.02,
    "monthly": 0.02,
}
_N_STEPS = 16  # W. So many steps of each window are in the loss.
_WINDOWS_PER_TASK = 96  # A task of long windows gives fewer.
_N_PASSES = 5  # The pool is sized so that each window is learnt from about this many times.
_LARGEST_POOL = 1_000_000  # So many windows take about 7 GB.
_LARGEST_STORED = 1e4  # The pool is held in float16, which overflows at 65,504.
_N_VALIDATION_TASKS = 200
_VALIDATION_SEED = 2**41
# A relative loss counts only by its logarithm beyond this, so that a few unforeseeable breaks do
# not make most of the gradient.
_LARGE_LOSS = 20.0


@dataclass(frozen=True, eq=False)
class RefinerBatch(RefinerInputs):
    """The refiner's inputs, with the forecast that it is to revise and the true values."""

    quantiles: Tensor  # (R, W, Q) The head's forecast.
    target: Tensor  # (R, W)
    is_known: Tensor  # (R, W) 1 where the true value is known, and otherwise 0.


class SharedRefiner(SharedNetwork):
    """The refiner as pretraining holds it. None of its weights depends on the layout."""

    def __init__(self) -> None:
        super().__init__()
        self.settings = {}  # The weights are tied to none of a forecaster's parameters.
        self.refiner = Refiner()

    def batches(self, batch_size: int, max_steps: int = 1) -> "PooledBatches":
        pool_size = min(batch_size * max_steps // _N_PASSES + batch_size, _LARGEST_POOL)
        return PooledBatches(batch_size, pool_size)

    def loss(self, batch: RefinerBatch) -> Tensor:
        """Return the pinball loss, relative to what the head's own intervals lead one to expect.

        Each ratio (R, W) divides a step's loss by that of a calibrated normal whose 80% width is
        the head's, averaged over the window's steps. So easy and hard windows count alike. Steps
        with no known value count as 0 in the mean.
        """
        refined = self.refiner(batch.quantiles, batch)
        ratios = relative_pinball(refined, batch.target, mean_widths(batch.quantiles))
        return (_LARGE_LOSS * (ratios / _LARGE_LOSS).log1p() * batch.is_known).mean()


@dataclass(frozen=True)
class _EarlyStepsFraming(ValueFraming):
    """A framing that scores the same number of steps of any horizon, and favours the early ones."""

    def scored_steps(self, rng: Generator) -> ndarray:
        """Choose W steps, counted from 0 at the origin, by systematic sampling of the horizon."""
        horizon = self.layout.prediction_length
        places = (np.arange(_N_STEPS) + rng.random()) / _N_STEPS
        if horizon <= _N_STEPS:  # Some steps are then scored more than once.
            return (places * horizon).astype(np.int64)
        # The power crowds the steps towards the origin, and the first term keeps them distinct.
        return (np.arange(_N_STEPS) + (horizon - _N_STEPS + 1) * places**1.5).astype(np.int64)


@dataclass
class PooledBatches:
    """A source of batches that are sampled from a pool of windows. Each worker has its own pool."""

    batch_size: int
    pool_size: int
    n_validation: int = _N_VALIDATION_TASKS
    _pool: dict[str, Tensor] = field(default_factory=dict)

    def training(self, rng: Generator, with_hold_out: bool, batch_seed: BatchSeed) -> RefinerBatch:
        """Sample a batch from the pool, with replacement.

        The pool is drawn at the first call, from the run's seed, so a resumed run gets the same
        one. ``with_hold_out`` is ignored, since validation has tasks of its own.
        """
        if not self._pool:
            self._pool = self._draw_pool(
                np.random.default_rng([batch_seed.seed, batch_seed.worker])
            )
        rows = torch.from_numpy(rng.integers(self.pool_size, size=self.batch_size))
        return RefinerBatch(
            **{name: pooled.index_select(0, rows).float() for name, pooled in self._pool.items()}
        )

    def validation(self) -> list[Batch]:
        """Draw a batch for each of some tasks, which are the same at every call."""
        head, rng = _shipped_head(), np.random.default_rng(_VALIDATION_SEED)
        return [_draw_task(head, rng) for _ in range(self.n_validation)]

    def _draw_pool(self, rng: Generator) -> dict[str, Tensor]:
        head = _shipped_head()
        pool: dict[str, Tensor] = {}
        n_filled = 0
        while n_filled < self.pool_size:
            batch = _draw_task(head, rng).pick(slice(self.pool_size - n_filled))
            for name, tensor in vars(batch).items():
                if name not in pool:
                    pool[name] = tensor.new_empty(
                        self.pool_size, *tensor.shape[1:], dtype=torch.half
                    )
                stored = tensor.clamp(-_LARGEST_STORED, _LARGEST_STORED)
                pool[name][n_filled : n_filled + len(batch)] = stored
            n_filled += len(batch)
        return pool


def _shipped_head() -> SharedHead:
    head = SharedHead().eval()
    shipped("head").load_into(head, patch_length=None)
    return head


@torch.no_grad()
def _draw_task(head: SharedHead, rng: Generator) -> RefinerBatch:
    """Draw the windows of one task, and forecast them with the head."""
    source = SyntheticBatches(
        replace(PIPELINE, refines=True),
        lambda layout, _: _EarlyStepsFraming(layout),
        _WINDOWS_PER_TASK,
        MAX_HORIZON,
        covariate_share=0,
    )
    frequency = rng.choice(list(_FREQUENCY_SHARES), p=list(_FREQUENCY_SHARES.values()))
    drawn = source.draw(rng, has_effects=False, frequency=str(frequency))
    batch = cast(ValueBatch, drawn.batch)
    return RefinerBatch(
        **vars(batch.refiner_inputs),
        quantiles=head.quantiles(drawn)[:, :, 0],
        target=batch.target[:, :, 0],
        is_known=(batch.weight[:, :, 0] > 0).float(),
    )
