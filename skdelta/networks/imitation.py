"""Knowledge distillation (Hinton et al. 2015): a changed network learns from the pretrained one.

The teacher's forecasts on the user's windows carry what pretraining found. Unlike the true values
they hold no noise, so a student cannot overfit them, however short the series. The true values
count for a little too, which gives a part to what the teacher lacks, such as a language model.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from skdelta.networks.base import LEVELS, N_FEATURES, Network, ValueBatch
from skdelta.networks.diff_gpt import DiffGPTNetwork, TokenBatch, soft_cross_entropy
from skdelta.networks.head import QuantileNetwork

_TRUTH_WEIGHT = 0.2  # of the loss on the true values, beside 1 for the distance from the teacher
_TOKEN_TRUTH_WEIGHT = 0.03  # less, since a bias in one token adds up along a path
_WIDTH_PER_DEVIATION = 2.56  # of a normal's 80% interval
_LEAST_DEVIATION = 0.03  # in a window's units, or an exact pattern would outweigh all others


class HeadAlone(QuantileNetwork):
    """The head with no network under it."""

    def forward(self, batch: ValueBatch) -> Tensor:
        return batch.reach.new_zeros(*batch.reach.shape, N_FEATURES)


class QuantileImitation(Network):
    """Draws a student's quantiles to a teacher's, in units of the teacher's standard deviation."""

    def __init__(self, student: QuantileNetwork, teacher: QuantileNetwork) -> None:
        super().__init__()
        self.student, self.teacher = student, teacher

    def loss(self, batch: ValueBatch) -> Tensor:
        with torch.no_grad():
            taught = self.teacher.quantiles(batch)
        width = taught[..., LEVELS.index(0.9), None] - taught[..., LEVELS.index(0.1), None]
        deviation = width / _WIDTH_PER_DEVIATION + _LEAST_DEVIATION
        quantiles = self.student.quantiles(batch)
        distance = smooth_l1_loss(quantiles / deviation, taught / deviation)
        error = (batch.target[..., None] - quantiles) / deviation
        pinball = error * (self.student.levels - (error < 0).float())
        return distance + _TRUTH_WEIGHT * (pinball * (batch.weight > 0)[..., None]).mean()


class TokenImitation(Network):
    """Draws a student's probabilities of the next token to a teacher's."""

    def __init__(self, student: DiffGPTNetwork, teacher: DiffGPTNetwork) -> None:
        super().__init__()
        self.student, self.teacher = student, teacher

    def loss(self, batch: TokenBatch) -> Tensor:
        # The context's tokens are more to learn from, at no further cost.
        n_steps = min(x.reach // x.n_slots for x in (self.student, self.teacher)) - 1
        with torch.no_grad():  # the teacher reads one column at a time
            columns = (replace(batch, tokens=x) for x in batch.tokens.split(1, dim=2))
            taught = torch.cat([self.teacher.judge(x, n_steps)[0] for x in columns], dim=2)
        logits, truth = self.student.judge(batch, n_steps)
        cross_entropy = -(taught.softmax(dim=-1) * logits.log_softmax(dim=-1)).sum(dim=-1)
        on_truth = soft_cross_entropy(logits, truth, self.student.sigma)
        return (cross_entropy + _TOKEN_TRUTH_WEIGHT * on_truth * batch.scored[:, -n_steps:]).mean()
