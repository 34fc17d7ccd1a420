"""One stage of pretraining, from nothing or from the weights of earlier stages."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import torch
from torch import Tensor

from skdelta.networks.base import N_FEATURES, Batch
from skdelta.persistence.weights import Weights, resized
from skdelta.pretraining.networks import NETWORKS, SharedNetwork, Together
from skdelta.runtime import resolve_device, seeded, torch_defaults
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.loop import Plan
from skdelta.training.optimizer import set_weights
from skdelta.training.workers import run_training

SIZES = "d_model", "n_layers", "n_heads"


@dataclass(frozen=True)
class Stage:
    model: str = "delta-product"
    sizes: dict[str, int] = field(default_factory=dict)
    max_steps: int = 20_000
    batch_size: int = 160  # windows for each worker; fewer of long ones
    learning_rate: float = 3e-3
    kept_pace: float = 1.0  # the share of that rate for weights that the start gives
    weight_decay: float = 0.02
    seed: int = 0
    n_workers: int = 1
    reach: float = 1.0  # the share of the way from the start that is kept; less averages with it


def pretrain(stage: Stage, start: Weights | None = None, *options: Any, **named: Any) -> Weights:
    """One model. The options are those of ``pretrain_together``."""
    return pretrain_together(stage, {stage.model: start}, *options, **named)[0]


@torch_defaults()
def pretrain_together(
    stage: Stage,
    starts: dict[str, Weights | None],
    checkpoint: Path | None = None,
    device: str = "auto",
    max_time: float | None = None,
    verbose: bool = False,
) -> list[Weights]:
    """Each model that ``starts`` names, on the same batches, so that they can be compared."""
    earlier = {model: start.stages if start else [] for model, start in starts.items()}
    members = {model: network_from(replace(stage, model=model), x) for model, x in starts.items()}
    together = Together(members).to(resolve_device(device))
    kept = {
        id(shared.arrays()[name])
        for model, shared in members.items()
        for name in _taken(starts[model], model)
    }
    fingerprint = joblib.hash((stage, earlier))
    plan = Plan(
        stage.max_steps,
        stage.learning_rate,
        stage.weight_decay,
        stage.seed + 2**32 * max(map(len, earlier.values())),  # a later stage draws new series
        betas=(0.95, 0.99),
        rotates=True,
        paces=tuple(stage.kept_pace if id(x) in kept else 1 for x in together.parameters()),
        patience=stage.max_steps,
        max_time=max_time,
        refit=False,
        verbose=verbose,
        reach=stage.reach,
        checkpoint=Checkpoint(checkpoint.absolute(), fingerprint) if checkpoint else None,
    )
    batches = together.batches(stage.batch_size)
    outcome = run_training(together, batches, plan, stage.n_workers, None)
    set_weights(together.parameters(), outcome.weights)
    record = {name: x for name, x in asdict(stage).items() if name not in ("model", "sizes")}
    record |= {"max_steps": outcome.history[-1][0], "seconds": round(outcome.seconds)}
    validation, found = batches.validation(), []
    for model, shared in members.items():
        stages = [*earlier[model], record | {"validation_loss": mean_loss(shared, validation)}]
        arrays = {name: x.detach() for name, x in shared.arrays().items()}
        found.append(
            Weights(model, shared.settings, stages, arrays, shared.pipeline.weighs_effects)
        )
    return found


@torch.no_grad()
def mean_loss(shared: SharedNetwork, batches: list[Batch]) -> float:
    losses = [shared.eval().loss(x.to(shared.device)).item() for x in batches]
    return sum(losses) / len(losses)


def network_from(stage: Stage, start: Weights | None) -> SharedNetwork:
    if stage.model == "head" and stage.sizes:
        raise ValueError(f"The head has one size. Leave out {', '.join(stage.sizes)}.")
    sizes = stage.sizes
    if start is not None and start.model == stage.model:
        sizes = {name: start.settings[name] for name in SIZES if name in start.settings}
    if start is not None and (
        sizes | stage.sizes != sizes or (start.model == "diff-gpt") != (stage.model == "diff-gpt")
    ):
        raise ValueError(
            f"The weights to start from are for {start.model} with {sizes}. "
            "Ask for that model and leave the sizes out, or start from nothing."
        )
    with seeded(stage.seed), torch.no_grad():
        shared = NETWORKS[stage.model](**sizes)
        if shared.settings.get("d_model", 1) % shared.settings.get("n_heads", 1):
            raise ValueError("d_model must be divisible by n_heads.")
        arrays = shared.arrays()
        for name, weights in _taken(start, stage.model).items():
            arrays[name].copy_(resized(name, weights, arrays[name].shape))
    return shared


def _taken(start: Weights | None, model: str) -> dict[str, Tensor]:
    """All of a model's own weights. Of another's the head, deaf to the network that it had."""
    if start is None:
        return {}
    if start.model == model:
        return start.arrays
    head = {name: x.clone() for name, x in start.arrays.items() if name.startswith("head.")}
    for name in ("head.hidden.weight", "head.direct.weight"):
        head[name][:, :N_FEATURES] = 0
    return head
