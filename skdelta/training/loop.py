"""Train any network: stop early on a hold-out, restore the best weights, then learn it all."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from skdelta.networks.base import Batch, Network
from skdelta.networks.layers import Dropout
from skdelta.runtime import keep_freed_memory
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.optimizer import ScheduleFreeAdamW, set_weights, weights_of
from skdelta.training.process_group import ProcessGroup

_REFIT_SHARE = 0.4  # of the steps and of the time
_REFIT_PACE = 0.6  # of the learning rate
_FAST_FALL = 0.85  # the ratio of one validation loss to the one before
_LUCK = 0.3  # the least by which one forecast's loss varies, as a share of it
_FEW_TRIALS, _RESTRAINT = 10, 0.25  # on little data the last quarter of the way is overfitting
_MANY_TRIALS = 40
_TUNING_LUCK = 0.15  # the same for the difference between two networks that are much alike
_PROMISING, _PROVEN = 0.5, 1.3  # standard errors; chance passes the second one time in ten
_LEAST_TRUST = 0.1  # of the way from a blank start, however little the hold-out has gained
_WARMUP = 50
_DIVERGED = 1e6  # losses are in scaled units, and start near 1


class BatchSeed(NamedTuple):
    """All that a step's batch depends on, which leaves no generator state to save."""

    seed: int
    step: int
    worker: int


class Batches(Protocol):
    def training(self, rng: np.random.Generator, with_hold_out: bool, turn: BatchSeed) -> Batch: ...

    def validation(self) -> list[Batch]: ...


@dataclass(frozen=True)
class Plan:
    max_steps: int
    learning_rate: float
    weight_decay: float
    seed: int
    betas: tuple[float, float] = (0.9, 0.99)
    amsgrad: bool = False
    rotates: bool = False
    paces: tuple[float, ...] = ()  # each parameter's share of the learning rate, if not all
    n_evaluations: int = 20
    patience: int = 8
    max_time: float | None = None
    refit: bool = True
    compile: bool = False
    verbose: bool = False
    checkpoint: Checkpoint | None = None
    # Independent forecasts that the validation batches amount to, if the start is worth keeping
    n_trials: float | None = None
    # For a start that is good already: the step by which a gain must show, and then pass the noise
    probe: int | None = None
    # The share of the way from the start that is kept; with a probe, the rest may prove itself too
    reach: float = 1.0
    # Whether the start ignores the network, so that some of the training must be kept in any case
    is_start_blank: bool = False
    steps_before: int = 0  # that an earlier stage of this fit took, for the progress bar to count

    def after(self, seconds: float) -> "Plan":
        """With what is left of ``max_time`` once an earlier stage has taken so long."""
        if self.max_time is None:
            return self
        left = self.max_time - seconds
        return replace(self, max_time=left, max_steps=self.max_steps if left > 0 else 0)


class Outcome(NamedTuple):
    weights: Tensor  # to forecast with
    held_out_weights: Tensor  # the best that never saw the hold-out, to calibrate with
    history: list[tuple[int, float, float]]  # step, training loss, validation loss
    seconds: float  # with those before any checkpoint that it resumed from


@dataclass
class _Progress:
    """With the optimiser's state, everything needed to resume."""

    seed: int
    start: Tensor
    best_weights: Tensor
    last_step: int  # of the current phase
    reach: float = 1.0
    step: int = 0
    refitting: bool = False
    best_step: int = 0
    best_loss: float = math.inf
    gains: list[float] = field(default_factory=list)  # over the start, in logs, by validation batch
    first_losses: list[float] = field(default_factory=list)
    stale: int = 0  # evaluations since the best
    seconds: float = 0.0
    history: list[tuple[int, float, float]] = field(default_factory=list)


class _Objective(nn.Module):
    """DistributedDataParallel and ``torch.compile`` both wrap a ``forward``."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> Tensor:
        return self.network.loss(batch)


def train(network: Network, batches: Batches, plan: Plan, team: ProcessGroup) -> Outcome:
    keep_freed_memory()
    with torch.enable_grad():
        try:
            return _Training(network, batches, plan, team).run()
        finally:
            network.eval()


class _Training:
    def __init__(self, network: Network, batches: Batches, plan: Plan, team: ProcessGroup) -> None:
        self.network, self.batches, self.plan, self.team = network, batches, plan, team
        self.started = time.monotonic()
        self.validation = batches.validation()
        self.refits = plan.refit and bool(self.validation)
        self.dropouts = [m for m in network.modules() if isinstance(m, Dropout) and m.rate]

        objective = team.synchronize(_Objective(network))
        self.objective = torch.compile(objective, dynamic=False) if plan.compile else objective
        self.optimizer = ScheduleFreeAdamW(
            network.parameters(),
            plan.learning_rate,
            plan.weight_decay,
            plan.betas,
            plan.amsgrad,
            warmup=max(min(plan.max_steps // 20, (plan.probe or plan.max_steps) // 3, _WARMUP), 1),
            rotates=plan.rotates,
            paces=plan.paces,
        )
        reserved = int(_REFIT_SHARE * plan.max_steps) if self.refits else 0
        start = weights_of(network.parameters())
        self.progress = _Progress(
            team.broadcast(plan.seed), start, start, plan.max_steps - reserved, plan.reach
        )
        self.interval = max(
            self.progress.last_step // plan.n_evaluations, min(plan.probe or 10, 20)
        )

    def run(self) -> Outcome:
        self.network.train()
        if not self._resume():
            self._evaluate([])  # the untrained network is a candidate: it is the baseline
        plan, progress = self.plan, self.progress
        silent = not (plan.verbose and self.team.leads)
        total, done = (plan.steps_before + x for x in (plan.max_steps, progress.step))
        with tqdm(total=total, initial=done, unit="step", disable=silent) as bar:
            if not progress.refitting:
                self._run_phase(bar, time_share=1 - _REFIT_SHARE * self.refits)
                if self.refits and self._trust():
                    self._begin_refit()
            weights = progress.best_weights
            if progress.refitting:
                self._run_phase(bar, time_share=1)
                # Having learnt the hold-out, a sound refit cannot do much worse on it.
                if progress.history[-1][2] <= 1.2 * progress.best_loss:
                    weights = self.optimizer.average
            bar.total = plan.steps_before + progress.step
        if plan.checkpoint and self.team.leads:
            plan.checkpoint.remove()
        final, unaware = (
            progress.start.lerp(x, self._trust()) for x in (weights, progress.best_weights)
        )
        if plan.is_start_blank and final.equal(progress.start):
            trained = progress.best_weights if progress.best_step else self.optimizer.average
            final = progress.start.lerp(trained, _LEAST_TRUST)
        return Outcome(final.cpu(), unaware.cpu(), progress.history, self._seconds)

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def _extra_evaluations(self) -> tuple[int | None, ...]:
        return self.progress.last_step, self.plan.probe if self.validation else None

    def _trust(self) -> float:
        """How far to go from the starting weights: the less, the likelier that the gain is luck."""
        if not self.validation or self.plan.n_trials is None:
            return self.plan.reach
        gain, luck = self._gain()
        if self.plan.probe:
            return self.progress.reach * (gain > _PROVEN * luck**0.5)
        most = 1 - _RESTRAINT * _FEW_TRIALS / (_FEW_TRIALS + self.plan.n_trials)
        # On much data a small gain is seldom luck, and the refit has the latest rows to learn.
        least = 1 / (1 + (_MANY_TRIALS / self.plan.n_trials) ** 2)
        trust = max(most * gain**2 / (gain**2 + luck), least)
        return 1.0 if trust > 0.9 else trust if trust > 0.1 else 0.0

    def _gain(self) -> tuple[float, float]:
        """Of the best weights over the start, in logs; and its variance by chance."""
        progress, plan = self.progress, self.plan
        gain = math.log((progress.history[0][2] + 1e-12) / (progress.best_loss + 1e-12))
        spread = _TUNING_LUCK * plan.reach if plan.probe else _LUCK
        luck = spread**2 / (plan.n_trials or math.inf)
        if len(progress.gains) > 1:
            luck = max(luck, float(np.var(progress.gains, ddof=1)) / len(progress.gains))
        return gain, luck

    def _begin_refit(self) -> None:
        progress = self.progress
        wanted = max(int(progress.best_step * _REFIT_SHARE / (1 - _REFIT_SHARE)), 30)
        progress.last_step = min(progress.step + wanted, self.plan.max_steps)
        progress.refitting, progress.stale = True, 0
        self.optimizer.restart(progress.best_weights)

    def _adjust_refit(self) -> None:
        """A hold-out's loss falls fast if it holds news, or if it is being learnt by heart.

        News takes more steps. Once it fits better than the rest did, more steps would only harm.
        """
        progress = self.progress
        before, now = (validation for *_, validation in progress.history[-2:])
        if now < _FAST_FALL * min(before, progress.best_loss):
            usual = next(x for step, x, _ in progress.history[1:] if step >= progress.best_step)
            further = min(progress.step + 2 * self.interval, self.plan.max_steps)
            progress.last_step = progress.step if now < usual else max(progress.last_step, further)

    def _run_phase(self, bar: tqdm, time_share: float) -> None:
        progress, losses = self.progress, []
        while progress.step < progress.last_step and progress.stale < self.plan.patience:
            losses.append(self._step())
            bar.update()
            if self.plan.max_time is not None:
                late = self._seconds > time_share * self.plan.max_time
                if self.team.broadcast(late):
                    progress.last_step = progress.step
            if progress.step % self.interval == 0 or progress.step in self._extra_evaluations:
                self._evaluate(losses)
                self._save()
                losses = []
                _, training, validation = progress.history[-1]
                bar.set_postfix(training=training, validation=validation, refresh=False)

    def _step(self) -> float:
        progress = self.progress
        turn = BatchSeed(progress.seed, progress.step, self.team.rank)
        rng = np.random.default_rng(turn)
        pace = _REFIT_PACE if progress.refitting else 1
        self.optimizer.learning_rate = pace * self.plan.learning_rate
        batch = self.batches.training(rng, progress.refitting, turn).to(self.network.device)
        for dropout in self.dropouts:
            dropout.seed.fill_(int(rng.integers(2**31)))
        loss = self.objective(batch)
        loss.backward()
        self.optimizer.step()
        progress.step += 1
        if self.team.size == 1:  # a team waits for the next evaluation, to fail together
            self._check(loss.item())
        return loss.item()

    def _evaluate(self, losses: list[float]) -> None:
        progress, team = self.progress, self.team
        training, validation, parts = math.nan, math.nan, []
        if losses:
            training = self._check(team.sum(torch.tensor(losses).mean()).item() / team.size)
        if self.validation:
            parts = self._validation_losses(
                progress.start.lerp(self.optimizer.average, progress.reach)
            )
            validation = self._check(self._mean(parts))
            progress.first_losses = progress.first_losses or parts
        progress.history.append((progress.step, training, validation))
        if progress.refitting:
            self._adjust_refit()
            return
        progress.stale += 1
        if not self.validation or validation < progress.best_loss:
            self._keep_as_best(validation, parts)
        if self.plan.probe and 0 < self._trust() < 1:
            self._try_the_whole_way()
        if self.validation and self.plan.probe and progress.step >= self.plan.probe:
            gain, luck = self._gain()
            if gain < _PROMISING * luck**0.5:
                progress.last_step = progress.step

    def _keep_as_best(self, loss: float, parts: list[float]) -> None:
        progress = self.progress
        progress.best_weights = self.optimizer.average.clone()
        progress.best_step, progress.best_loss, progress.stale = progress.step, loss, 0
        progress.gains = [
            math.log((a + 1e-6) / (b + 1e-6))
            for a, b in zip(progress.first_losses, parts, strict=True)
        ]

    def _try_the_whole_way(self) -> None:
        """At each evaluation: with much to learn, weights part of the way soon stop improving."""
        progress, parts = self.progress, self._validation_losses(self.optimizer.average)
        loss = self._mean(parts)
        if loss < progress.best_loss * math.exp(-_PROVEN * self._gain()[1] ** 0.5):
            progress.reach, progress.history[-1] = 1.0, (*progress.history[-1][:2], loss)
            self._keep_as_best(loss, parts)

    @torch.no_grad()
    def _validation_losses(self, weights: Tensor) -> list[float]:
        set_weights(self.network.parameters(), weights)
        self.network.eval()
        losses, team = torch.zeros(len(self.validation), device=self.network.device), self.team
        for i in range(team.rank, len(losses), team.size):
            losses[i] = self.network.loss(self.validation[i].to(self.network.device))
        self.optimizer.use_training_weights()
        self.network.train()
        return team.sum(losses).tolist()

    def _mean(self, losses: list[float]) -> float:
        return float(np.average(losses, weights=list(map(len, self.validation))))

    def _check(self, loss: float) -> float:
        if not loss < _DIVERGED:
            raise ValueError(
                f"Training diverged: the loss is {loss:.3g} at step {self.progress.step}. "
                f"Lower learning_rate, which is {self.plan.learning_rate:g}."
            )
        return loss

    def _save(self) -> None:
        if self.plan.checkpoint and self.team.leads:
            self.progress.seconds = self._seconds
            state = {"progress": vars(self.progress), "optimizer": self.optimizer.state_dict()}
            self.plan.checkpoint.save(state)

    def _resume(self) -> bool:
        if self.plan.checkpoint is None:
            return False
        state = self.team.broadcast(self.plan.checkpoint.load() if self.team.leads else None)
        if state is None:
            return False
        self.progress = _Progress(**state["progress"])
        self.progress.start = self.progress.start.to(self.network.device)
        self.progress.best_weights = self.progress.best_weights.to(self.network.device)
        self.started -= self.progress.seconds
        self.optimizer.load_state_dict(state["optimizer"])
        return True
