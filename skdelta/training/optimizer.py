"""Schedule-free AdamW (Defazio et al. 2024), with AMSGrad's running maximum as an option."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from skdelta.training.rotation import Rotation

_STATE = ("fast", "average", "square", "peak", "n_steps", "total_weight")


class ScheduleFreeAdamW:
    """Steps ``fast`` weights, and keeps their ``average``, which is the model to evaluate.

    Gradients are taken between the two. All state lives in flat vectors, because a small network
    on a CPU would otherwise spend longer on calls than on arithmetic.
    """

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        learning_rate: float,
        weight_decay: float,
        betas: tuple[float, float],
        amsgrad: bool,
        warmup: int,
        max_norm: float = 1.0,
        rotates: bool = False,
        paces: Sequence[float] = (),  # each parameter's share of the learning rate, if not all
    ) -> None:
        self.parameters = [p for p in parameters if p.requires_grad]
        self.learning_rate, self.betas, self.amsgrad = learning_rate, betas, amsgrad
        self.warmup, self.max_norm = warmup, max_norm
        # Biases and norms' scales do not decay.
        self.decay = _flat(torch.full_like(p, weight_decay * (p.ndim > 1)) for p in self.parameters)
        self.paces = _flat(map(torch.full_like, self.parameters, paces)) if paces else 1
        self.rotation = Rotation(self.parameters) if rotates else None
        self.restart(weights_of(self.parameters))

    def restart(self, weights: Tensor) -> None:
        self.fast, self.average = weights.clone(), weights.clone()
        self.square, self.peak = torch.zeros_like(weights), torch.zeros_like(weights)
        self.n_steps, self.total_weight = 0, 0.0
        self.use_training_weights()

    @torch.no_grad()
    def step(self) -> None:
        """Apply the gradients, and clear them."""
        gradient = _flat(torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        for parameter in self.parameters:
            parameter.grad = None
        gradient *= (self.max_norm / gradient.norm()).clamp(max=1)

        self.n_steps += 1
        if self.rotation is not None:
            self.rotation.observe(gradient, self.n_steps)
            self.rotation.turn(gradient)
        square = self.square.mul_(self.betas[1]).addcmul_(
            gradient, gradient, value=1 - self.betas[1]
        )
        if self.amsgrad:
            square = torch.maximum(self.peak, square, out=self.peak)
        gradient /= (square / (1 - self.betas[1] ** self.n_steps)).sqrt_().add_(1e-8)
        if self.rotation is not None:
            self.rotation.turn(gradient, back=True)
        gradient.addcmul_(self.decay, self._between())

        warmth = min(self.n_steps / self.warmup, 1.0)
        self.fast -= gradient.mul_(self.paces * self.learning_rate * warmth)
        self.total_weight += warmth**2
        self.average.lerp_(self.fast, warmth**2 / self.total_weight)
        self.use_training_weights()

    def use_training_weights(self) -> None:
        set_weights(self.parameters, self._between())

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in _STATE}
        if self.rotation is not None:
            state["rotation"] = self.rotation.moments + self.rotation.axes
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.rotation is not None:
            held = self.rotation.moments + self.rotation.axes
            for ours, saved in zip(held, state["rotation"], strict=True):
                ours.copy_(saved)
        for name, value in ((name, state[name]) for name in _STATE):
            setattr(self, name, value.to(self.decay.device) if torch.is_tensor(value) else value)
        self.use_training_weights()

    def _between(self) -> Tensor:
        return self.fast.lerp(self.average, self.betas[0])


def weights_of(parameters: Iterable[nn.Parameter]) -> Tensor:
    """A flat copy of the trainable weights."""
    return _flat(p.detach() for p in parameters if p.requires_grad)


@torch.no_grad()
def set_weights(parameters: Iterable[nn.Parameter], weights: Tensor) -> None:
    trainable = [p for p in parameters if p.requires_grad]
    for parameter, part in zip(
        trainable, weights.split([p.numel() for p in trainable]), strict=True
    ):
        parameter.copy_(part.view_as(parameter))


@contextmanager
def frozen(parameters: Iterable[nn.Parameter]) -> Iterator[None]:
    """Within it these are not trained, and are left out of the flat weights."""
    trainable = [p for p in parameters if p.requires_grad]
    for parameter in trainable:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
