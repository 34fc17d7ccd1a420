"""One stage of pretraining, from nothing or from the weights of earlier stages."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import joblib
import torch

from skdelta.persistence.weights import Weights
from skdelta.pretraining.networks import NETWORKS, SharedNetwork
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
    weight_decay: float = 0.02
    seed: int = 0
    n_workers: int = 1


@torch_defaults()
def pretrain(
    stage: Stage,
    start: Weights | None = None,
    checkpoint: Path | None = None,
    device: str = "auto",
    max_time: float | None = None,
    verbose: bool = False,
) -> Weights:
    earlier = [] if start is None else start.stages
    shared = _network(stage, start).to(resolve_device(device))
    fingerprint = joblib.hash((stage, earlier))
    plan = Plan(
        stage.max_steps,
        stage.learning_rate,
        stage.weight_decay,
        stage.seed + 2**32 * len(earlier),  # a later stage draws new series
        betas=(0.95, 0.99),
        rotates=True,
        patience=stage.max_steps,
        max_time=max_time,
        refit=False,
        verbose=verbose,
        checkpoint=Checkpoint(checkpoint.absolute(), fingerprint) if checkpoint else None,
    )
    outcome = run_training(shared, shared.batches(stage.batch_size), plan, stage.n_workers, None)
    set_weights(shared.parameters(), outcome.weights)
    record = {name: x for name, x in asdict(stage).items() if name not in ("model", "sizes")}
    record |= {
        "max_steps": outcome.history[-1][0],
        "seconds": round(outcome.seconds),
        "validation_loss": min(loss for *_, loss in outcome.history),
    }
    arrays = {name: x.detach() for name, x in shared.arrays().items()}
    return Weights(stage.model, shared.settings, [*earlier, record], arrays)


def _network(stage: Stage, start: Weights | None) -> SharedNetwork:
    if stage.model == "head" and stage.sizes:
        raise ValueError(f"The head has one size. Leave out {', '.join(stage.sizes)}.")
    sizes = stage.sizes
    if start is not None:
        sizes = {name: start.settings[name] for name in SIZES if name in start.settings}
        if start.model != stage.model or sizes | stage.sizes != sizes:
            raise ValueError(
                f"The weights to start from are for {start.model} with {sizes}. "
                "Ask for that model and leave the sizes out, or start from nothing."
            )
    with seeded(stage.seed), torch.no_grad():
        shared = NETWORKS[stage.model](**sizes)
        for name, weights in shared.arrays().items() if start else ():
            weights.copy_(start.arrays[name])  # type: ignore[union-attr]
    if shared.settings.get("d_model", 1) % shared.settings.get("n_heads", 1):
        raise ValueError("d_model must be divisible by n_heads.")
    return shared
