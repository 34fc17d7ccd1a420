"""Axes in which a weight matrix's gradients are uncorrelated, for Adam to scale them in.

This is SOAP (Vyas et al. 2024). It pays in long runs, and where inputs are much alike.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import torch
from torch import Tensor

_DECAY = 0.995  # the axes follow the last few hundred gradients
_RENEWAL = 40  # steps, once the first few have passed
_WIDEST = 400  # a longer side keeps its own axes, since finding others takes its cube


class Rotation:
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.shapes = [p.shape for p in parameters]
        self.sides = [
            (i, side)
            for i, shape in enumerate(self.shapes)
            for side in (0, 1)
            if len(shape) == 2 and 1 < shape[side] <= _WIDEST
        ]
        sizes, device = [self.shapes[i][side] for i, side in self.sides], parameters[0].device
        self.moments = [torch.zeros(n, n, device=device) for n in sizes]
        self.axes = [torch.eye(n, device=device) for n in sizes]
        self.is_live = [True] * len(sizes)

    def observe(self, gradient: Tensor, step: int) -> None:
        """Note which matrices have a gradient; in pretraining, most patch lengths' have none."""
        matrices = list(self._matrices(gradient))
        self.is_live = [bool(matrix.any()) for matrix in matrices]
        for matrix, moment in compress(zip(matrices, self.moments, strict=True), self.is_live):
            moment.addmm_(matrix, matrix.T, beta=_DECAY)
        if step % _RENEWAL == 0 or step in (1, 3, 10, 20):
            self.axes = [_axes(moment) for moment in self.moments]

    def turn(self, flat: Tensor, back: bool = False) -> None:
        """In place."""
        for matrix, axes in compress(
            zip(self._matrices(flat), self.axes, strict=True), self.is_live
        ):
            matrix.copy_((axes if back else axes.T) @ matrix)

    def _matrices(self, flat: Tensor) -> Iterator[Tensor]:
        parts = flat.split([shape.numel() for shape in self.shapes])
        for i, side in self.sides:
            matrix = parts[i].view(self.shapes[i])
            yield matrix.T if side else matrix


def _axes(moment: Tensor) -> Tensor:
    # The slight slope orders the axes along which nothing has moved, so that they stay put.
    slope = torch.linspace(1e-6, 2e-6, len(moment))
    on_cpu = moment.cpu()  # Apple's GPU has no eigh, and on any other these are too small to pay
    return torch.linalg.eigh(on_cpu / (on_cpu.trace() + 1e-30) + slope.diag())[1].to(moment.device)
