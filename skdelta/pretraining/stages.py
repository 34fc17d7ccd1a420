"""This module runs one stage of pretraining, from scratch or from earlier stages' weights.

A stage is one run of the shared training loop on synthetic batches. The weights that it returns
list the settings and the validation loss of every stage that made them.
"""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import torch
from torch import Tensor

from skdelta.networks.base import N_FEATURES, Batch
from skdelta.persistence.weights import Weights, resized
from skdelta.pretraining.networks import (
    SharedDeltaProduct,
    SharedDiffGPT,
    SharedHead,
    SharedNetwork,
    SharedNonstationary,
    SharedTPALSTM,
    Together,
)
from skdelta.pretraining.refining import SharedRefiner
from skdelta.runtime import resolve_device, seeded, torch_defaults
from skdelta.training.checkpoint import Checkpoint
from skdelta.training.optimizer import set_weights
from skdelta.training.plan import Plan
from skdelta.training.workers import run_training

NETWORKS: dict[str, type[SharedNetwork]] = {
    "delta-product": SharedDeltaProduct,
    "tpa-lstm": SharedTPALSTM,
    "nonstationary": SharedNonstationary,
    "head": SharedHead,
    "diff-gpt": SharedDiffGPT,
    "refiner": SharedRefiner,
}
# These have no head, and batches of their own, so they share nothing with any other model.
TRAINED_ALONE = "diff-gpt", "refiner"
SIZES = "d_model", "n_layers", "n_heads"  # The networks' parameters that a stage may set.


@dataclass(frozen=True)
class Stage:
    """The settings of one stage.

    Each numeric field is an option of ``python -m skdelta.prior``, and a key in the list of stages
    that a weights file keeps, so its name cannot change.
    """

    model: str = "delta-product"  # A key of ``NETWORKS``.
    sizes: dict[str, int] = field(default_factory=dict)  # Values for any of ``SIZES``.
    max_steps: int = 20_000
    batch_size: int = 160  # The windows for each worker. A batch of long windows has fewer.
    learning_rate: float = 3e-3
    # The weights that are taken from the starting file learn at this share of that rate.
    kept_pace: float = 1.0
    weight_decay: float = 0.02
    seed: int = 0
    n_workers: int = 1
    # This is ``Plan.blend_weight``. The result lies this share of the way from the starting weights
    # to the trained ones, so 0.5 gives their mean.
    reach: float = 1.0


def pretrain(stage: Stage, start: Weights | None = None, *options: Any, **named: Any) -> Weights:
    """Pretrain one model. The options are those of ``pretrain_together``."""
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
    """Pretrain several models on the same batches, so that they can be compared.

    ``starts`` maps each model's name to its starting weights, or to None. The trained weights are
    returned in that order.
    """
    earlier_stages = {model: start.stages if start else [] for model, start in starts.items()}
    members = {
        model: network_from(replace(stage, model=model), start) for model, start in starts.items()
    }
    together = Together(members).to(resolve_device(device))
    inherited_ids = {
        id(shared.arrays()[name])
        for model, shared in members.items()
        for name in _inherited_weights(starts[model], model)
    }
    learning_rate_factors = tuple(
        stage.kept_pace if id(weight) in inherited_ids else 1 for weight in together.parameters()
    )
    # A later stage has another seed, so that it draws new series.
    n_earlier_stages = max(len(stages) for stages in earlier_stages.values())
    seed = stage.seed + 2**32 * n_earlier_stages
    fingerprint = joblib.hash((stage, earlier_stages))
    plan = Plan(
        stage.max_steps,
        stage.learning_rate,
        stage.weight_decay,
        seed,
        betas=(0.95, 0.99),
        uses_soap=True,
        learning_rate_factors=learning_rate_factors,
        patience=stage.max_steps,
        max_time=max_time,
        refit=False,
        verbose=verbose,
        blend_weight=stage.reach,
        checkpoint=Checkpoint(checkpoint.absolute(), fingerprint) if checkpoint else None,
    )
    batches = together.batches(stage.batch_size, stage.max_steps)
    outcome = run_training(together, batches, plan, stage.n_workers, None)
    set_weights(together.parameters(), outcome.weights)
    settings = {
        name: value for name, value in asdict(stage).items() if name not in ("model", "sizes")
    }
    settings |= {"max_steps": outcome.history[-1][0], "seconds": round(outcome.seconds)}
    validation = batches.validation()
    trained = []
    for model, shared in members.items():
        stages = [
            *earlier_stages[model],
            settings | {"validation_loss": mean_loss(shared, validation)},
        ]
        arrays = {name: weight.detach() for name, weight in shared.arrays().items()}
        trained.append(
            Weights(model, shared.settings, stages, arrays, shared.pipeline.weighs_effects)
        )
    return trained


@torch.no_grad()
def mean_loss(shared: SharedNetwork, batches: list[Batch]) -> float:
    """Return a network's mean loss over some batches, in evaluation mode."""
    losses = [shared.eval().loss(batch.to(shared.device)).item() for batch in batches]
    return sum(losses) / len(losses)


def network_from(stage: Stage, start: Weights | None) -> SharedNetwork:
    """Build a stage's network, and copy into it the weights that it takes from ``start``."""
    if stage.model in ("head", "refiner") and stage.sizes:
        raise ValueError(f"The {stage.model} has one size. Leave out {', '.join(stage.sizes)}.")
    sizes = stage.sizes
    if start is not None and start.model == stage.model:
        sizes = {name: start.settings[name] for name in SIZES if name in start.settings}
    has_other_sizes = sizes | stage.sizes != sizes
    if start is not None and (has_other_sizes or not _can_start_from(start.model, stage.model)):
        raise ValueError(
            f"The weights to start from are for {start.model} with {sizes}. "
            "Ask for that model and leave the sizes out, or start from nothing."
        )
    with seeded(stage.seed), torch.no_grad():
        shared = NETWORKS[stage.model](**sizes)
        if shared.settings.get("d_model", 1) % shared.settings.get("n_heads", 1):
            raise ValueError("d_model must be divisible by n_heads.")
        arrays = shared.arrays()
        for name, weights in _inherited_weights(start, stage.model).items():
            arrays[name].copy_(resized(name, weights, arrays[name].shape))
    return shared


def _can_start_from(start_model: str, model: str) -> bool:
    """Tell whether the two are the same model, or have the head in common."""
    return start_model == model or not {start_model, model} & set(TRAINED_ALONE)


def _inherited_weights(start: Weights | None, model: str) -> dict[str, Tensor]:
    """Return the weights that a model takes from ``start``.

    It takes all of them if they are for the same model. Otherwise it takes only the head, with
    zeros for the weights that read the other network's features.
    """
    if start is None:
        return {}
    if start.model == model:
        return start.arrays
    head = {
        name: weight.clone() for name, weight in start.arrays.items() if name.startswith("head.")
    }
    for name in ("head.hidden.weight", "head.direct.weight"):
        head[name][:, :N_FEATURES] = 0
    return head
