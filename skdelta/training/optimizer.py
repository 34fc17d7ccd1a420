"""Optimise a network by schedule-free AdamW (Defazio et al. 2024).

The method replaces a decaying learning rate by a running average of the iterates, so training can
stop at any step. With ``z`` the iterate (``fast``) and ``x`` its average (``average``):

    y = (1 - beta1) z + beta1 x           the point at which the gradient g is taken
    v = beta2 v + (1 - beta2) g**2        Adam's second moment, then corrected for its bias
    z = z - rate (g / sqrt(v) + decay y)
    x = (1 - c) x + c z                   c = warmup**2 / (sum of warmup**2 over all steps)

``warmup`` rises linearly to 1, and scales the rate too. The gradient's norm is clipped first.
AMSGrad's running maximum of ``v`` is an option, and so is SOAP (``rotation.py``).
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from skdelta.training.rotation import Rotation

# These attributes are saved in a checkpoint, under the same names.
_STATE = ("fast", "average", "square", "peak", "n_steps", "total_weight")


class ScheduleFreeAdamW:
    """The optimiser. Its ``average`` holds the weights to evaluate and to keep.

    Between steps the network itself holds the point ``y``. All state is kept in flat vectors,
    because a small network on a CPU would otherwise spend longer on calls than on arithmetic.

    ``warmup`` is a number of steps, and ``max_norm`` is the limit on the gradient's norm.
    ``uses_soap`` turns SOAP on. ``learning_rate_factors`` has one factor for each trainable
    parameter, or is empty.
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
        uses_soap: bool = False,
        learning_rate_factors: Sequence[float] = (),
    ) -> None:
        self.parameters = _trainable(parameters)
        self.learning_rate = learning_rate
        self.betas = betas
        self.amsgrad = amsgrad
        self.warmup = warmup
        self.max_norm = max_norm
        # Only matrices decay. Biases and the scales of norms do not.
        self.decay = _flat(
            torch.full_like(parameter, weight_decay if parameter.ndim > 1 else 0)
            for parameter in self.parameters
        )
        self.rate_factors: Tensor | int = 1
        if learning_rate_factors:
            self.rate_factors = _flat(map(torch.full_like, self.parameters, learning_rate_factors))
        self.rotation = Rotation(self.parameters) if uses_soap else None
        self.restart(weights_of(self.parameters))

    def restart(self, weights: Tensor) -> None:
        """Start again from these flat weights, with a new warm-up. The SOAP axes are kept."""
        self.fast = weights.clone()
        self.average = weights.clone()
        self.square = torch.zeros_like(weights)  # This is the second moment, v.
        self.peak = torch.zeros_like(weights)  # This is its running maximum, for AMSGrad.
        self.n_steps = 0
        self.total_weight = 0.0  # This is the sum of the iterates' weights in the average.
        self.use_training_weights()

    @torch.no_grad()
    def step(self) -> None:
        """Update the weights from the parameters' gradients, and clear those gradients."""
        self.n_steps += 1
        update = self._take_clipped_gradient()
        self._precondition(update)
        update.addcmul_(self.decay, self._gradient_point())

        warmup_factor = min(self.n_steps / self.warmup, 1.0)
        self.fast -= update.mul_(self.rate_factors * self.learning_rate * warmup_factor)
        self.total_weight += warmup_factor**2
        self.average.lerp_(self.fast, warmup_factor**2 / self.total_weight)
        self.use_training_weights()

    def _take_clipped_gradient(self) -> Tensor:
        """Move the gradients into one flat vector, and scale it down to at most ``max_norm``."""
        gradient = _flat(
            torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            for parameter in self.parameters
        )
        for parameter in self.parameters:
            parameter.grad = None
        gradient *= (self.max_norm / gradient.norm()).clamp(max=1)
        return gradient

    def _precondition(self, gradient: Tensor) -> None:
        """Divide the gradient in place by the root of its second moment, as Adam does."""
        if self.rotation is not None:
            self.rotation.observe(gradient, self.n_steps)
            self.rotation.rotate(gradient)
        beta2 = self.betas[1]
        second_moment = self.square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
        if self.amsgrad:
            second_moment = torch.maximum(self.peak, second_moment, out=self.peak)
        bias_correction = 1 - beta2**self.n_steps
        gradient /= (second_moment / bias_correction).sqrt_().add_(1e-8)
        if self.rotation is not None:
            self.rotation.rotate(gradient, back=True)

    def use_training_weights(self) -> None:
        """Load into the network the point at which the next gradient is to be taken."""
        set_weights(self.parameters, self._gradient_point())

    def _gradient_point(self) -> Tensor:
        return self.fast.lerp(self.average, self.betas[0])

    def state_dict(self) -> dict[str, Any]:
        """Return all that a checkpoint must hold for the next step to be the same."""
        state = {name: getattr(self, name) for name in _STATE}
        if self.rotation is not None:
            state["rotation"] = self.rotation.moments + self.rotation.axes
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what ``state_dict`` returned, on the device that the network is on now."""
        if self.rotation is not None:
            matrices = self.rotation.moments + self.rotation.axes
            for matrix, saved in zip(matrices, state["rotation"], strict=True):
                matrix.copy_(saved)
        for name in _STATE:
            value = state[name]
            setattr(self, name, value.to(self.decay.device) if torch.is_tensor(value) else value)
        self.use_training_weights()


def weights_of(parameters: Iterable[nn.Parameter]) -> Tensor:
    """Return a copy of all the trainable parameters as one flat vector."""
    return _flat(parameter.detach() for parameter in _trainable(parameters))


@torch.no_grad()
def set_weights(parameters: Iterable[nn.Parameter], weights: Tensor) -> None:
    """Copy a flat vector, as ``weights_of`` returns, into the trainable parameters."""
    trainable = _trainable(parameters)
    parts = weights.split([parameter.numel() for parameter in trainable])
    for parameter, part in zip(trainable, parts, strict=True):
        parameter.copy_(part.view_as(parameter))


@contextmanager
def frozen(parameters: Iterable[nn.Parameter]) -> Iterator[None]:
    """Keep these parameters out of training, and out of the flat weights, until exit."""
    trainable = _trainable(parameters)
    for parameter in trainable:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)


def _trainable(parameters: Iterable[nn.Parameter]) -> list[nn.Parameter]:
    return [parameter for parameter in parameters if parameter.requires_grad]


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
