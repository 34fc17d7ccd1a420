"""Train a network by stochastic gradient descent, with early stopping and then a refit.

1. Score the starting weights on the hold-out. They are a candidate like any later ones.
2. Train on the rows before the hold-out, and score the hold-out at regular intervals. Stop when
   the steps or the time run out, or when ``patience`` evaluations bring no new best loss.
3. Refit: restart from the best weights and train briefly on all the rows, so that the latest
   ones, which were held out, are learnt too. This is skipped if step 4 would keep nothing.
4. Shrink the result to ``start + blend_weight * (trained - start)``. The weaker the evidence that
   training has helped, the lower the blend weight (``shrinkage.py``).

With no hold-out there is no early stopping and no refit, and the plan's blend weight is used.

A plan has a ``probe_step`` if its starting weights are good already, as in fine-tuning. From that
step on, the *probe* ends step 2 at any evaluation where the gain over the start is too small to be
promising.

Weights are flat vectors of all the trainable parameters. The optimiser is schedule-free, so the
trained weights are the running average of its iterates, ``optimizer.average``. The network itself
holds the point at which the next gradient is taken.

Each worker of a data-parallel run executes this same loop. Every decision rests on losses that are
summed over the workers, or on the leader's clock, so they all take the same branches.
"""

import math
import time

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from skdelta.networks.base import Batch, Network
from skdelta.networks.layers import Dropout
from skdelta.runtime import keep_freed_memory
from skdelta.training.optimizer import ScheduleFreeAdamW, set_weights, weights_of
from skdelta.training.plan import Batches, BatchSeed, Outcome, Plan, Progress
from skdelta.training.process_group import ProcessGroup
from skdelta.training.shrinkage import choose_blend_weight, measure_gain

_REFIT_SHARE = 0.4  # This share of the steps and of the time is reserved for the refit.
_REFIT_RATE_FACTOR = 0.6  # The refit multiplies the learning rate by this.
_MIN_REFIT_STEPS = 30
# A refit trains on the hold-out, so it has gone wrong if its loss there rises by this factor.
_MAX_REFIT_LOSS_RATIO = 1.2
# A validation loss is falling fast if it is below this share of the one before.
_FAST_FALL_RATIO = 0.85
# Untrained weights give a forecast that does not depend on the network's features. If shrinkage
# would return to such a start, this blend weight is used, so that the network always plays a part.
_MIN_BLEND_WEIGHT = 0.1
_MAX_WARMUP_STEPS = 50
# Losses are in scaled units and start near 1, so one of this size means that training diverged.
_DIVERGED_LOSS = 1e6


def train(network: Network, batches: Batches, plan: Plan, group: ProcessGroup) -> Outcome:
    """Train the network in this process, as one member of ``group``.

    The network is left in evaluation mode, but not with the weights to forecast with. The caller
    loads the ones that it wants from the outcome.
    """
    keep_freed_memory()
    with torch.enable_grad():
        try:
            return _Training(network, batches, plan, group).run()
        finally:
            network.eval()


class _Objective(nn.Module):
    """A module whose ``forward`` is the network's loss.

    It is needed because DistributedDataParallel and ``torch.compile`` both wrap ``forward``.
    """

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> Tensor:
        return self.network.loss(batch)


def _make_optimizer(network: Network, plan: Plan) -> ScheduleFreeAdamW:
    """Build the optimiser, with a warm-up that ends well before the probe or the last step."""
    first_decision = plan.probe_step or plan.max_steps
    warmup_steps = min(plan.max_steps // 20, first_decision // 3, _MAX_WARMUP_STEPS)
    return ScheduleFreeAdamW(
        network.parameters(),
        plan.learning_rate,
        plan.weight_decay,
        plan.betas,
        plan.amsgrad,
        warmup=max(warmup_steps, 1),
        uses_soap=plan.uses_soap,
        learning_rate_factors=plan.learning_rate_factors,
    )


class _Training:
    """One run of the loop that the module's docstring outlines."""

    def __init__(self, network: Network, batches: Batches, plan: Plan, group: ProcessGroup) -> None:
        self.network = network
        self.batches = batches
        self.plan = plan
        self.group = group
        self.start_time = time.monotonic()
        self.validation_batches = batches.validation()
        self.has_hold_out = bool(self.validation_batches)
        self.may_refit = plan.refit and self.has_hold_out
        self.dropouts = [
            module for module in network.modules() if isinstance(module, Dropout) and module.rate
        ]

        objective = group.synchronize(_Objective(network))
        self.objective = torch.compile(objective, dynamic=False) if plan.compile else objective
        self.optimizer = _make_optimizer(network, plan)

        refit_steps = int(_REFIT_SHARE * plan.max_steps) if self.may_refit else 0
        starting_weights = weights_of(network.parameters())
        self.progress = Progress(
            seed=group.broadcast(plan.seed),
            start=starting_weights,
            best_weights=starting_weights,
            last_step=plan.max_steps - refit_steps,
            blend_weight=plan.blend_weight,
        )
        shortest_interval = min(plan.probe_step or 10, 20)
        even_interval = self.progress.last_step // plan.n_evaluations
        self.evaluation_interval = max(even_interval, shortest_interval)

    def run(self) -> Outcome:
        """Run whichever phases are left, and return the shrunk weights."""
        self.network.train()
        if not self._resume():
            self._evaluate(training_losses=[])  # The starting weights are the loss to beat.
        plan, progress = self.plan, self.progress
        with tqdm(
            total=plan.steps_before + plan.max_steps,
            initial=plan.steps_before + progress.step,
            unit="step",
            disable=not (plan.verbose and self.group.leads),
        ) as bar:
            if not progress.refitting:
                self._run_phase(bar, time_share=1 - _REFIT_SHARE if self.may_refit else 1)
                if self.may_refit and self._blend_weight() != 0:
                    self._begin_refit()
            trained_weights = progress.best_weights
            if progress.refitting:
                self._run_phase(bar, time_share=1)
                _, _, refit_loss = progress.history[-1]
                if refit_loss <= _MAX_REFIT_LOSS_RATIO * progress.best_loss:
                    trained_weights = self.optimizer.average
            bar.total = plan.steps_before + progress.step
        if plan.checkpoint and self.group.leads:
            plan.checkpoint.remove()
        return self._outcome(trained_weights)

    def _outcome(self, trained_weights: Tensor) -> Outcome:
        """Shrink the trained weights, and the best ones before the refit, towards the start.

        The latter were never trained on the hold-out, so the intervals can be calibrated there.
        """
        progress = self.progress
        blend_weight = self._blend_weight()
        weights = progress.start.lerp(trained_weights, blend_weight)
        held_out_weights = progress.start.lerp(progress.best_weights, blend_weight)
        if self.plan.is_start_blank and weights.equal(progress.start):
            fallback = progress.best_weights if progress.best_step else self.optimizer.average
            weights = progress.start.lerp(fallback, _MIN_BLEND_WEIGHT)
        return Outcome(weights.cpu(), held_out_weights.cpu(), progress.history, self._seconds)

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self.start_time

    def _blend_weight(self) -> float:
        """Return the blend weight that the evidence so far supports.

        It can differ from ``progress.blend_weight``, which is the one that evaluations score.
        """
        return choose_blend_weight(self.plan, self.progress, self.has_hold_out)

    # Taking steps

    def _run_phase(self, bar: tqdm, time_share: float) -> None:
        """Step until the phase ends, patience runs out, or this share of ``max_time`` is spent."""
        progress = self.progress
        training_losses = []
        while (
            progress.step < progress.last_step
            and progress.evaluations_since_best < self.plan.patience
        ):
            training_losses.append(self._step())
            bar.update()
            if self.plan.max_time is not None:
                is_out_of_time = self._seconds > time_share * self.plan.max_time
                if self.group.broadcast(is_out_of_time):
                    progress.last_step = progress.step
            if self._is_evaluation_due():
                self._evaluate(training_losses)
                self._save_checkpoint()
                training_losses = []
                _, training_loss, validation_loss = progress.history[-1]
                bar.set_postfix(training=training_loss, validation=validation_loss, refresh=False)

    def _is_evaluation_due(self) -> bool:
        step = self.progress.step
        is_probe = self.has_hold_out and step == self.plan.probe_step
        return step % self.evaluation_interval == 0 or step == self.progress.last_step or is_probe

    def _step(self) -> float:
        """Take one optimiser step on a new batch, and return the batch's loss."""
        progress = self.progress
        batch_seed = BatchSeed(progress.seed, progress.step, self.group.rank)
        rng = np.random.default_rng(batch_seed)
        rate_factor = _REFIT_RATE_FACTOR if progress.refitting else 1
        self.optimizer.learning_rate = rate_factor * self.plan.learning_rate
        batch = self.batches.training(rng, progress.refitting, batch_seed).to(self.network.device)
        for dropout in self.dropouts:  # Seeding each step lets a resumed run draw the same masks.
            dropout.seed.fill_(int(rng.integers(2**31)))
        loss = self.objective(batch)
        loss.backward()
        self.optimizer.step()
        progress.step += 1
        # Several workers check only at the next evaluation, so that they all fail together.
        if self.group.size == 1:
            self._raise_if_diverged(loss.item())
        return loss.item()

    def _raise_if_diverged(self, loss: float) -> None:
        if not loss < _DIVERGED_LOSS:  # Written in this way, the test also catches NaN.
            raise ValueError(
                f"Training diverged: the loss is {loss:.3g} at step {self.progress.step}. "
                f"Lower learning_rate, which is {self.plan.learning_rate:g}."
            )

    # Evaluating on the hold-out

    def _evaluate(self, training_losses: list[float]) -> None:
        """Add a row to the history, and update the best weights and the end of the phase."""
        progress = self.progress
        training_loss = validation_loss = math.nan
        batch_losses = []
        if training_losses:
            total_over_workers = self.group.sum(torch.tensor(training_losses).mean())
            training_loss = total_over_workers.item() / self.group.size
            self._raise_if_diverged(training_loss)
        if self.has_hold_out:
            # If the plan sets a blend weight, the blend is scored, since it is what would be kept.
            # By default it is 1, and the final one is then chosen from the trained weights' gain.
            batch_losses = self._validation_losses(
                progress.start.lerp(self.optimizer.average, progress.blend_weight)
            )
            validation_loss = self._mean_over_windows(batch_losses)
            self._raise_if_diverged(validation_loss)
            if not progress.first_losses:
                progress.first_losses = batch_losses
        progress.history.append((progress.step, training_loss, validation_loss))

        if progress.refitting:
            self._adjust_refit_length()
        else:
            self._update_early_stopping(validation_loss, batch_losses)

    def _update_early_stopping(self, validation_loss: float, batch_losses: list[float]) -> None:
        """Keep the weights if they are the best so far, and end the phase if the probe fails."""
        plan, progress = self.plan, self.progress
        progress.evaluations_since_best += 1
        if not self.has_hold_out or validation_loss < progress.best_loss:
            self._keep_as_best(validation_loss, batch_losses)
        if not plan.probe_step:
            return
        if 0 < self._blend_weight() < 1:
            self._try_unshrunk_weights()
        is_past_probe = self.has_hold_out and progress.step >= plan.probe_step
        if is_past_probe and measure_gain(plan, progress).is_unpromising:
            progress.last_step = progress.step

    def _keep_as_best(self, validation_loss: float, batch_losses: list[float]) -> None:
        progress = self.progress
        progress.best_weights = self.optimizer.average.clone()
        progress.best_step = progress.step
        progress.best_loss = validation_loss
        progress.evaluations_since_best = 0
        # The scatter of these gains over the batches gives the standard error of the whole gain.
        progress.gains = [
            math.log((first_loss + 1e-6) / (loss + 1e-6))
            for first_loss, loss in zip(progress.first_losses, batch_losses, strict=True)
        ]

    def _try_unshrunk_weights(self) -> None:
        """Raise the blend weight to 1 if the fully trained weights beat the blend significantly.

        This is tried at each evaluation and not only at the end. Where there is much to learn, the
        blend soon stops improving, which would end training too early.
        """
        progress = self.progress
        batch_losses = self._validation_losses(self.optimizer.average)
        validation_loss = self._mean_over_windows(batch_losses)
        required_gain = measure_gain(self.plan, progress).significance_threshold
        if validation_loss < progress.best_loss * math.exp(-required_gain):
            progress.blend_weight = 1.0
            step, training_loss, _ = progress.history[-1]
            progress.history[-1] = (step, training_loss, validation_loss)
            self._keep_as_best(validation_loss, batch_losses)

    @torch.no_grad()
    def _validation_losses(self, weights: Tensor) -> list[float]:
        """Return the loss of these weights on each validation batch. Workers share the batches."""
        network, batches = self.network, self.validation_batches
        set_weights(network.parameters(), weights)
        network.eval()
        losses = torch.zeros(len(batches), device=network.device)
        for i in range(self.group.rank, len(batches), self.group.size):
            losses[i] = network.loss(batches[i].to(network.device))
        self.optimizer.use_training_weights()
        network.train()
        return self.group.sum(losses).tolist()

    def _mean_over_windows(self, batch_losses: list[float]) -> float:
        batch_sizes = [len(batch) for batch in self.validation_batches]
        return float(np.average(batch_losses, weights=batch_sizes))

    # Refitting on all the rows

    def _begin_refit(self) -> None:
        """Restart from the best weights, for a number of steps in proportion to what they took."""
        progress = self.progress
        proportional_steps = int(progress.best_step * _REFIT_SHARE / (1 - _REFIT_SHARE))
        refit_steps = max(proportional_steps, _MIN_REFIT_STEPS)
        progress.last_step = min(progress.step + refit_steps, self.plan.max_steps)
        progress.refitting = True
        progress.evaluations_since_best = 0
        self.optimizer.restart(progress.best_weights)

    def _adjust_refit_length(self) -> None:
        """Extend the refit or end it, if the loss on the hold-out is falling fast.

        Either the hold-out has a pattern that the earlier rows lacked, which takes more steps to
        learn, or it is being memorised. Once it fits better than the training rows did, it is
        taken to be memorised, and further steps would only do harm.
        """
        progress = self.progress
        _, _, previous_loss = progress.history[-2]
        _, _, latest_loss = progress.history[-1]
        is_falling_fast = latest_loss < _FAST_FALL_RATIO * min(previous_loss, progress.best_loss)
        if not is_falling_fast:
            return
        training_loss_at_best = next(
            loss for step, loss, _ in progress.history[1:] if step >= progress.best_step
        )
        if latest_loss < training_loss_at_best:
            progress.last_step = progress.step
        else:
            extended = min(progress.step + 2 * self.evaluation_interval, self.plan.max_steps)
            progress.last_step = max(progress.last_step, extended)

    # Checkpoints

    def _save_checkpoint(self) -> None:
        if self.plan.checkpoint and self.group.leads:
            self.progress.seconds = self._seconds
            state = {"progress": vars(self.progress), "optimizer": self.optimizer.state_dict()}
            self.plan.checkpoint.save(state)

    def _resume(self) -> bool:
        """Restore the state in the plan's checkpoint, and return whether there was one."""
        if self.plan.checkpoint is None:
            return False
        state = self.group.broadcast(self.plan.checkpoint.load() if self.group.leads else None)
        if state is None:
            return False
        self.progress = Progress(**state["progress"])
        self.progress.start = self.progress.start.to(self.network.device)
        self.progress.best_weights = self.progress.best_weights.to(self.network.device)
        self.start_time -= self.progress.seconds
        self.optimizer.load_state_dict(state["optimizer"])
        return True
