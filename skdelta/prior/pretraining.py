"""One leg of pretraining, from nothing or from the weights of earlier legs."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import joblib
import torch

from skdelta.prior.students import STUDENTS, Student
from skdelta.prior.weights import Weights
from skdelta.runtime import resolve_device, seeded
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.loop import Plan
from skdelta.training.optimizer import set_weights
from skdelta.training.workers import run_training

SIZES = "d_model", "n_layers", "n_heads"


@dataclass(frozen=True)
class Leg:
    model: str = "delta-product"
    sizes: dict[str, int] = field(default_factory=dict)
    max_steps: int = 20_000
    batch_size: int = 160  # windows for each worker; fewer of long ones
    learning_rate: float = 3e-3
    weight_decay: float = 0.02
    seed: int = 0
    n_workers: int = 1


def pretrain(
    leg: Leg,
    start: Weights | None = None,
    checkpoint: Path | None = None,
    device: str = "auto",
    max_time: float | None = None,
    verbose: bool = False,
) -> Weights:
    earlier = [] if start is None else start.legs
    student = _student(leg, start).to(resolve_device(device))
    fingerprint = joblib.hash((leg, earlier))
    plan = Plan(
        leg.max_steps,
        leg.learning_rate,
        leg.weight_decay,
        leg.seed + 2**32 * len(earlier),  # a later leg draws new series
        betas=(0.95, 0.99),
        rotates=True,
        patience=leg.max_steps,
        max_time=max_time,
        refit=False,
        verbose=verbose,
        checkpoint=Checkpoint(checkpoint.absolute(), fingerprint) if checkpoint else None,
    )
    outcome = run_training(student, student.lessons(leg.batch_size), plan, leg.n_workers, None)
    set_weights(student.parameters(), outcome.weights)
    record = {name: x for name, x in asdict(leg).items() if name not in ("model", "sizes")}
    record |= {
        "max_steps": outcome.history[-1][0],
        "seconds": round(outcome.seconds),
        "validation_loss": min(loss for *_, loss in outcome.history),
    }
    arrays = {name: x.detach() for name, x in student.arrays().items()}
    return Weights(leg.model, student.settings, [*earlier, record], arrays)


def _student(leg: Leg, start: Weights | None) -> Student:
    if leg.model == "head" and leg.sizes:
        raise ValueError(f"The head has one size. Leave out {', '.join(leg.sizes)}.")
    sizes = leg.sizes
    if start is not None:
        sizes = {name: start.settings[name] for name in SIZES if name in start.settings}
        if start.model != leg.model or sizes | leg.sizes != sizes:
            raise ValueError(
                f"The weights to start from are for {start.model} with {sizes}. "
                "Ask for that model and leave the sizes out, or start from nothing."
            )
    with seeded(leg.seed), torch.no_grad():
        student = STUDENTS[leg.model](**sizes)
        for name, weights in student.arrays().items() if start else ():
            weights.copy_(start.arrays[name])  # type: ignore[union-attr]
    if student.settings.get("d_model", 1) % student.settings.get("n_heads", 1):
        raise ValueError("d_model must be divisible by n_heads.")
    return student
