"""These losses let a changed network learn from the pretrained one, by knowledge distillation.

The method is that of Hinton et al. (2015). The pretrained network is the teacher, and its forecasts
on the user's windows carry what pretraining learnt. Unlike the true values they hold no noise, so
the student cannot overfit them, however short the series. The true values have a small weight too,
so that the student learns to use what the teacher lacks, such as a language model.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from skdelta.networks.base import LEVELS, N_FEATURES, Network, ValueBatch
from skdelta.networks.diff_gpt import DiffGPTNetwork, TokenBatch, soft_cross_entropy
from skdelta.networks.head import QuantileNetwork

_TRUTH_WEIGHT = 0.2  # The weight of the loss on the true values, beside 1 for that on the teacher.
_TOKEN_TRUTH_WEIGHT = 0.03  # It is less for tokens, since a bias in one adds up along a path.
_WIDTH_PER_DEVIATION = 2.56  # A normal's 80% interval is this many standard deviations wide.
# This many units are added to the teacher's deviation, or a window with an exact pattern would
# outweigh all others.
_LEAST_DEVIATION = 0.03


class HeadAlone(QuantileNetwork):
    """The quantile head with no network under it, so that its features are all zero."""

    def forward(self, batch: ValueBatch) -> Tensor:
        return batch.error_variance.new_zeros(*batch.error_variance.shape, N_FEATURES)


class QuantileDistillation(Network):
    """A student network that is trained to match a teacher's quantiles."""

    def __init__(self, student: QuantileNetwork, teacher: QuantileNetwork) -> None:
        super().__init__()
        self.student, self.teacher = student, teacher

    def loss(self, batch: ValueBatch) -> Tensor:
        """Return the Huber loss on the teacher's quantiles, plus a little of the pinball loss.

        Both are measured in the teacher's standard deviations, so that all windows count alike.
        """
        with torch.no_grad():
            teacher_quantiles = self.teacher.quantiles(batch)
        width = (
            teacher_quantiles[..., LEVELS.index(0.9), None]
            - teacher_quantiles[..., LEVELS.index(0.1), None]
        )
        deviation = width / _WIDTH_PER_DEVIATION + _LEAST_DEVIATION
        quantiles = self.student.quantiles(batch)
        distance = smooth_l1_loss(quantiles / deviation, teacher_quantiles / deviation)
        error = (batch.target[..., None] - quantiles) / deviation
        pinball = error * (self.student.levels - (error < 0).float())
        is_observed = (batch.weight > 0)[..., None]
        return distance + _TRUTH_WEIGHT * (pinball * is_observed).mean()


class TokenDistillation(Network):
    """A student DiffGPT that is trained to match a teacher's probabilities of the next token."""

    def __init__(self, student: DiffGPTNetwork, teacher: DiffGPTNetwork) -> None:
        super().__init__()
        self.student, self.teacher = student, teacher

    def loss(self, batch: TokenBatch) -> Tensor:
        """Return the cross-entropy with the teacher, plus a little of that with the true tokens."""
        # The context's tokens are scored too, as they are more to learn from at no further cost.
        n_steps = min(self.student.n_predicted_steps, self.teacher.n_predicted_steps)
        with torch.no_grad():
            # The teacher reads one column at a time.
            columns = [replace(batch, tokens=tokens) for tokens in batch.tokens.split(1, dim=2)]
            by_column = [
                self.teacher.teacher_forced_logits(column, n_steps)[0] for column in columns
            ]
            teacher_logits = torch.cat(by_column, dim=2)
        logits, truth = self.student.teacher_forced_logits(batch, n_steps)
        teacher_loss = -(teacher_logits.softmax(dim=-1) * logits.log_softmax(dim=-1)).sum(dim=-1)
        truth_loss = soft_cross_entropy(logits, truth, self.student.sigma)
        is_scored = batch.is_scored[:, -n_steps:]
        return (teacher_loss + _TOKEN_TRUTH_WEIGHT * truth_loss * is_scored).mean()
