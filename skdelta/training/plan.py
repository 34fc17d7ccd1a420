"""Define what the training loop takes in, what it tracks while it runs, and what it returns.

"Weights" here are always one flat vector of all the trainable parameters; see
``optimizer.weights_of``.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from skdelta.networks.base import Batch
from skdelta.training.checkpoint import Checkpoint

# One row for each evaluation: the step, the mean training loss since the last evaluation, and the
# validation loss. A loss that was not measured is NaN.
History = list[tuple[int, float, float]]


class BatchSeed(NamedTuple):
    """The numbers that determine one step's batch.

    Each step seeds a new generator with them, so a checkpoint need not hold a generator's state.
    """

    seed: int  # The seed of the whole run.
    step: int  # The number of steps taken so far.
    worker: int  # The rank of the process, so that workers draw different batches.


class Batches(Protocol):
    """A source of training and validation batches."""

    def training(
        self, rng: np.random.Generator, with_hold_out: bool, batch_seed: BatchSeed, /
    ) -> Batch:
        """Draw one batch with ``rng``. It may use the held-out rows if ``with_hold_out`` is set."""

    def validation(self) -> list[Batch]:
        """Return the fixed batches of held-out windows, or none if there is no hold-out."""


@dataclass(frozen=True)
class Plan:
    """The settings of one training run.

    Attributes
    ----------
    max_steps
        The most optimiser steps to take, those of the refit included.
    learning_rate, weight_decay, betas, amsgrad
        These are passed to ``ScheduleFreeAdamW``.
    seed
        It determines the batches and the dropout masks.
    uses_soap
        Whether to precondition the gradients by SOAP; see ``rotation.py``.
    learning_rate_factors
        A factor on the learning rate for each trainable parameter. Empty means 1 for all.
    n_evaluations
        About how many times the hold-out is scored before the refit.
    patience
        Training stops after this many evaluations in a row without a new best loss.
    max_time
        The time budget in seconds, or None for no limit.
    refit
        Whether to train further on all the rows, the hold-out included, after early stopping.
    compile, verbose
        Whether to use ``torch.compile``, and whether to show a progress bar.
    checkpoint
        Where to save the progress after each evaluation, and to resume from.
    n_independent_forecasts
        The effective sample size of the hold-out: the number of independent forecasts that its
        batches amount to. If it is given, the trained weights are shrunk towards the starting
        ones (``shrinkage.py``). It is None if the starting weights are not worth keeping.
    probe_step
        It is given if the starting weights are good already. Training stops at this step unless a
        gain has begun to show, and the final gain must pass a significance test.
    blend_weight
        The blend weight: the share of the way from the starting weights to the trained ones that
        is kept. With a ``probe_step`` it rises to 1 if the fully trained weights prove better.
    is_start_blank
        Whether the starting weights give a forecast that ignores the network. Some of the training
        is then kept whatever the hold-out shows.
    steps_before
        The steps that an earlier stage of this fit took. Only the progress bar counts them.
    """

    max_steps: int
    learning_rate: float
    weight_decay: float
    seed: int
    betas: tuple[float, float] = (0.9, 0.99)
    amsgrad: bool = False
    uses_soap: bool = False
    learning_rate_factors: tuple[float, ...] = ()
    n_evaluations: int = 20
    patience: int = 8
    max_time: float | None = None
    refit: bool = True
    compile: bool = False
    verbose: bool = False
    checkpoint: Checkpoint | None = None
    n_independent_forecasts: float | None = None
    probe_step: int | None = None
    blend_weight: float = 1.0
    is_start_blank: bool = False
    steps_before: int = 0

    def after(self, seconds: float) -> "Plan":
        """Return the plan with the time that is left once an earlier stage has used ``seconds``."""
        if self.max_time is None:
            return self
        time_left = self.max_time - seconds
        return replace(self, max_time=time_left, max_steps=self.max_steps if time_left > 0 else 0)


@dataclass
class Progress:
    """The state of a run. With the optimiser's state, it is all that is needed to resume.

    The names of the fields are keys in a checkpoint file.
    """

    seed: int  # The leading process's seed, which all workers use.
    start: Tensor  # The weights before the first step.
    best_weights: Tensor  # The weights at the best evaluation, before any shrinkage.
    last_step: int  # The step at which the current phase ends.
    blend_weight: float = 1.0  # The current blend weight, which begins at the plan's.
    step: int = 0  # The number of steps taken.
    refitting: bool = False  # Whether the second phase has begun.
    best_step: int = 0  # The step of the best evaluation.
    best_loss: float = math.inf  # The validation loss at that step.
    # For each validation batch, this holds log(loss at the start / loss at the best step).
    gains: list[float] = field(default_factory=list)
    # For each validation batch, this holds the loss of the starting weights.
    first_losses: list[float] = field(default_factory=list)
    evaluations_since_best: int = 0  # The number of evaluations since the best one.
    seconds: float = 0.0  # The time that had been spent when the checkpoint was saved.
    history: History = field(default_factory=list)


class Outcome(NamedTuple):
    """The result of a training run. Its weights are on the CPU."""

    weights: Tensor  # The weights to forecast with.
    held_out_weights: Tensor  # The best weights that never saw the hold-out, to calibrate with.
    history: History
    seconds: float  # The time taken, including that before any checkpoint that it resumed from.
