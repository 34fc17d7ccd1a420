"""Distil the pretrained network into one whose architecture the user has changed.

``transfer.py`` has copied the weights that fit. Before any fine-tuning, the changed
network (the student) learns to match the forecasts of the unchanged one (the teacher) on the user's
windows. The loss, in ``skdelta.networks.distillation``, also gives the true values a small weight.
"""

from dataclasses import replace
from typing import cast

from skdelta.features.sampling import Sampler
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.networks.base import Network
from skdelta.training.loop import train
from skdelta.training.optimizer import frozen, set_weights
from skdelta.training.process_group import ProcessGroup
from skdelta.training.reuse import ReusedBatches

_MAX_BATCH_SIZE = 32  # Small batches serve, as a teacher's forecasts have no noise to average out.
_N_BATCHES = 16  # So many batches are made once and reused, as making one costs more than a step.
_UNCHANGED_RATE_SHARE = 0.2  # Weights that were copied unchanged get this share of the rate.


def distil(
    model: Model, sampler: Sampler, parameters: SharedParameters, family: Family
) -> tuple[list[tuple[int, float, float]], float]:
    """Train the model's network in place, and return the history and the seconds that it took.

    It takes at most half of ``max_steps``, rounded up, and of ``max_time``. It never sees the
    hold-out, on which the fine-tuning that may follow is judged.
    """
    n_steps = family.adaptation_steps
    if parameters.max_steps is not None:
        n_steps = min(n_steps, (parameters.max_steps + 1) // 2)
    if not (n_steps and sampler.can_train):
        return [], 0.0

    student = model.network
    teacher = cast(Network, model.teacher).to(student.device)
    sampler = replace(sampler, batch_size=min(sampler.batch_size, _MAX_BATCH_SIZE))
    batches = ReusedBatches(sampler, _N_BATCHES, validates=False)
    max_time = None if parameters.max_time is None else parameters.max_time / 2
    # The head and any refiner are copies of the teacher's, so they have nothing to learn from it.
    copied = (x for name, x in student.named_parameters() if name.startswith(("head.", "refiner.")))
    with frozen(copied):
        plan = replace(
            family.plan(parameters, n_steps, model.seed),
            learning_rate_factors=_learning_rate_shares(student, teacher),
            n_evaluations=1,
            max_time=max_time,
            compile=False,  # Compiling would take longer than these few steps.
        )
        outcome = train(
            family.distillation(student, teacher), batches, plan, ProcessGroup(student.device)
        )
        set_weights(student.parameters(), outcome.weights)
    return outcome.history, outcome.seconds


def _learning_rate_shares(student: Network, teacher: Network) -> tuple[float, ...]:
    """Give each trainable weight's share of the learning rate: less if it equals the teacher's."""
    pretrained = dict(teacher.named_parameters())
    return tuple(
        _UNCHANGED_RATE_SHARE if name in pretrained and weight.equal(pretrained[name]) else 1.0
        for name, weight in student.named_parameters()
        if weight.requires_grad
    )
