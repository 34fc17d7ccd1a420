"""From a network's features to quantiles that cannot cross."""

from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad, silu

from skdelta.networks.base import (
    LEVELS,
    MEDIAN,
    N_FEATURES,
    N_REFERENCES,
    Layout,
    Network,
    ValueBatch,
)
from skdelta.networks.layers import zeroed

_COVARIATE_LAGS = 12
_HIDDEN = 64
_BLEND_GAIN = 0.25  # slows down the weights that multiply large references
_DIRECT_GAIN = 4.0  # speeds up the few weights that must travel furthest


class QuantileNetwork(Network):
    """A network whose ``forward`` gives (B, H, D, E) features for each future step."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.head = QuantileHead(layout)
        self.levels: Tensor
        self.register_buffer("levels", torch.tensor(LEVELS), persistent=False)

    def quantiles(self, batch: ValueBatch) -> Tensor:
        """(B, H, D, Q) departures from the baseline."""
        return self.head(self(batch), batch)

    def loss(self, batch: ValueBatch) -> Tensor:
        """Pinball loss."""
        error = batch.target[..., None] - self.quantiles(batch)
        slope = (self.levels - (error < 0).float()) * batch.weight[..., None]
        return (slope * error).mean()


class QuantileHead(nn.Module):
    """Blends the references and spreads quantiles around the blend.

    It starts at zero, which is the baseline with the intervals of a seasonal random walk.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.sizes = [1, N_REFERENCES, 1, len(LEVELS) - 1]
        self.blends = layout.seasonal_framing
        self.direct = zeroed(nn.Linear(N_FEATURES, sum(self.sizes), bias=False))
        self.by_step = zeroed(nn.Linear(5, sum(self.sizes), bias=False))
        if self.blends:
            self.hidden = nn.Linear(N_FEATURES + N_REFERENCES, _HIDDEN)
            self.mixed = zeroed(nn.Linear(_HIDDEN, sum(self.sizes), bias=False))
        shape = layout.n_columns, layout.n_covariates, _COVARIATE_LAGS + 1
        self.covariate_filter = nn.Parameter(torch.zeros(shape)) if layout.n_covariates else None

        # A normal's standard deviation is 1.25 times its mean absolute value.
        scores = 1.25 * torch.tensor([NormalDist().inv_cdf(level) for level in LEVELS])
        below = torch.arange(len(LEVELS) - 1)[:, None] < torch.arange(len(LEVELS))
        from_median = below.float() - below[:, MEDIAN, None].float()
        self.ladder: Tensor  # (Q - 1, Q): adds up the gaps between the median and each level
        self.register_buffer("ladder", scores.diff()[:, None] * from_median, persistent=False)

    def forward(self, features: Tensor, batch: ValueBatch) -> Tensor:
        root_reach = batch.reach.sqrt()[..., None]
        by_step = self.by_step(_DIRECT_GAIN * _step_features(batch.horizon, features.device))
        raw = self.direct(features) + by_step[:, None]
        if self.blends:
            references = (batch.references / root_reach).clamp(-4, 4)
            raw = raw + self.mixed(silu(self.hidden(torch.cat([features, references], dim=-1))))
        shift, blend, width, gaps = raw.split(self.sizes, dim=-1)

        median = shift * root_reach + _BLEND_GAIN * (blend * batch.references).sum(-1, keepdim=True)
        if self.covariate_filter is not None:
            median = median + self._covariate_effect(batch, self.covariate_filter)[..., None]
        gaps = (width + 0.25 * gaps).clamp(-12, 6).exp() * root_reach
        return median + gaps @ self.ladder

    @staticmethod
    def _covariate_effect(batch: ValueBatch, weights: Tensor) -> Tensor:
        """(B, H, D): a linear response to each covariate's present and recent values."""
        values = batch.covariates[..., : weights.shape[1]].mT
        recent = pad(values, (_COVARIATE_LAGS, 0))[..., batch.context_length :]
        return _DIRECT_GAIN * conv1d(recent, weights).mT


def _step_features(horizon: int, device: torch.device) -> Tensor:
    """(H, 5): a constant, and curves that fade with the step at different speeds."""
    steps = torch.arange(horizon, device=device)[:, None]
    return torch.exp(-steps * torch.tensor([0, 1 / 64, 1 / 16, 1 / 4, 1], device=device))
