"""Precondition the gradients by SOAP (Vyas et al. 2024), which runs Adam in rotated axes.

Adam scales each coordinate by itself, which is slow where the gradients are correlated. For the
gradient ``G`` of each weight matrix, SOAP keeps moving sums of ``G G'`` and ``G' G``. Their
eigenvectors, ``Q_left`` and ``Q_right``, are axes in which the gradients are uncorrelated. The
optimiser rotates ``G`` to ``Q_left' G Q_right``, scales it there, and rotates it back. This pays in
long runs, and where inputs are much alike.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_MOMENT_DECAY = 0.995  # With this decay, the axes follow the last few hundred gradients.
# The axes are computed again at these first steps, and then at a regular interval.
_EARLY_REFRESH_STEPS = (1, 3, 10, 20)
_REFRESH_INTERVAL = 40
# A longer side of a matrix is not rotated, since the cost of its eigenvectors is cubic.
_MAX_SIDE_LENGTH = 400


class Rotation:
    """The SOAP axes of a network's weight matrices.

    A "side" is the rows (0) or the columns (1) of one matrix. ``sides`` lists those that are
    rotated, as pairs of the parameter's position and the side. ``moments``, ``axes`` and
    ``has_gradient`` have an entry for each of them.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.shapes = [parameter.shape for parameter in parameters]
        self.sides = [
            (i, side)
            for i, shape in enumerate(self.shapes)
            for side in (0, 1)
            if len(shape) == 2 and 1 < shape[side] <= _MAX_SIDE_LENGTH
        ]
        lengths = [self.shapes[i][side] for i, side in self.sides]
        device = parameters[0].device
        self.moments = [torch.zeros(n, n, device=device) for n in lengths]
        self.axes = [torch.eye(n, device=device) for n in lengths]
        self.has_gradient = [True] * len(lengths)

    def observe(self, gradient: Tensor, step: int) -> None:
        """Add the flat gradient to the second moments, and refresh the axes if that is due.

        Matrices whose gradient is 0 are skipped, here and in ``rotate``. In pretraining that is
        most of them, since a batch uses the layers of only one patch length.
        """
        matrices = list(self._matrices(gradient))
        self.has_gradient = [bool(matrix.any()) for matrix in matrices]
        for matrix, moment, is_used in zip(matrices, self.moments, self.has_gradient, strict=True):
            if is_used:
                moment.addmm_(matrix, matrix.T, beta=_MOMENT_DECAY)
        if step % _REFRESH_INTERVAL == 0 or step in _EARLY_REFRESH_STEPS:
            self.axes = [_eigenvectors(moment) for moment in self.moments]

    def rotate(self, flat: Tensor, back: bool = False) -> None:
        """Rotate the matrices within a flat vector into the axes, or back, in place."""
        matrices = self._matrices(flat)
        for matrix, axes, is_used in zip(matrices, self.axes, self.has_gradient, strict=True):
            if is_used:
                matrix.copy_((axes if back else axes.T) @ matrix)

    def _matrices(self, flat: Tensor) -> Iterator[Tensor]:
        """Yield a view of the flat vector for each rotated side, with that side as its rows."""
        parts = flat.split([shape.numel() for shape in self.shapes])
        for i, side in self.sides:
            matrix = parts[i].view(self.shapes[i])
            yield matrix.T if side else matrix


def _eigenvectors(moment: Tensor) -> Tensor:
    """Return the eigenvectors of a second-moment matrix, as the columns of a matrix."""
    # A slightly increasing diagonal breaks the ties among directions that have had no gradient,
    # so that their axes stay the same from one refresh to the next.
    tie_breaker = torch.linspace(1e-6, 2e-6, len(moment))
    # Apple's GPU has no eigh, and on any other GPU these matrices are too small to gain from it.
    on_cpu = moment.cpu()
    normalized = on_cpu / (on_cpu.trace() + 1e-30)
    _, eigenvectors = torch.linalg.eigh(normalized + tie_breaker.diag())
    return eigenvectors.to(moment.device)
