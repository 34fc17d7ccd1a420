"""The quantile head turns a network's features into forecast quantiles that cannot cross.

It is a forecast combination whose weights are predicted for each window and step. With the
baselines b (simple forecasts, as offsets from seasonal naive) and the size s of seasonal naive's
expected error, it computes

    median = shift * s + sum(blend * b)
    gap    = exp(width + gap adjustment) * s * (the same gap of a normal distribution)

Each quantile is the median plus or minus the gaps up to its level. The gaps are positive, so the
quantiles are always in order. The coefficients (shift, blend, width and gap adjustments) come from
the network's features, by linear layers and a small MLP.

The larger, pretrained head also takes a softmax-weighted mean of the baselines, and adds the median
above to that through a gate. Training is quantile regression with the pinball loss.
"""

from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad, silu

from skdelta.kernels.norm import rms_normalize
from skdelta.networks.base import (
    LEVELS,
    MEDIAN,
    N_FEATURES,
    Layout,
    Network,
    ValueBatch,
)
from skdelta.networks.inputs import CALENDAR, NOISE
from skdelta.networks.layers import GatedMLP, bfloat16_autocast, zeroed
from skdelta.networks.refiner import Refiner

_COVARIATE_LAGS = 12  # A covariate may act this many steps later: a year of months, or half a day.
_N_STEP_CURVES = 5  # The number of basis functions that describe how far ahead a step is.
_BLEND_GAIN = 0.25  # This slows the learning of the weights that multiply large baselines.
# This is subtracted from the learnt logits, so that seasonal naive starts with half of the weight.
_NAIVE_LOGIT_BIAS = 4.0
# Seasonal naive has this many learnt logits beside its fixed one, as it may be chosen for several
# reasons.
_N_NAIVE_LOGITS = 3
_DIRECT_GAIN = 4.0  # This speeds up the learning of the few weights that must change the most.
# The MLP reads baselines clipped at this many naive errors. A larger size tells it nothing more.
_LARGEST_INPUT = 4.0
_LOG_GAPS = -12, 6  # The range of a gap's log, which keeps the gaps within float32.


class QuantileNetwork(Network):
    """A base class for the networks that end in the quantile head.

    A subclass defines ``forward``, which maps a batch to features (B, H, D, E) for each future step
    and column.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.head = QuantileHead(layout)
        self.refiner = Refiner() if layout.pipeline.refines else None
        self.levels: Tensor
        self.register_buffer("levels", torch.tensor(LEVELS), persistent=False)

    @property
    def uses_network_features(self) -> bool:
        """Say whether the head has learnt to use the features, which it ignores at first."""
        return bool(self.head.direct.weight.any())

    def quantiles(self, batch: ValueBatch) -> Tensor:
        """Forecast the quantiles (B, W, D, Q), as offsets from seasonal naive in units."""
        features = self(batch) if batch.features is None else batch.features
        quantiles = self.head(features, batch)
        if self.refiner is None:
            return quantiles
        # Only a whole pretrained network is refined, and that reads one column at a time.
        return self.refiner(quantiles[:, :, 0], batch.refiner_inputs)[:, :, None]

    def loss(self, batch: ValueBatch) -> Tensor:
        """Return the weighted pinball loss, averaged over windows, steps, columns and levels."""
        error = batch.target[..., None] - self.quantiles(batch)
        slope = (self.levels - (error < 0).float()) * batch.weight[..., None]
        return (slope * error).mean()


class QuantileHead(nn.Module):
    """The layer that blends the baselines into a median, and spreads quantiles around it.

    Its output layers start at zero. From scratch, it therefore starts as seasonal naive with the
    intervals of a seasonal random walk.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        inputs = layout.inputs
        is_large = layout.pipeline.is_pretrained
        n_baselines = len(inputs.baselines)
        n_statistics = len(inputs.statistics)
        self.blends_baselines = layout.pipeline.seasonal_framing

        # Every output layer gives all the coefficients: the shift, blend, width and gaps.
        self.coefficient_sizes = [1, n_baselines, 1, len(LEVELS) - 1]
        if is_large:
            # These are the logits of the weighted mean, and the gate on the free blend.
            self.coefficient_sizes += [_N_NAIVE_LOGITS + n_baselines, 1]

        def output_layer(n_inputs: int) -> nn.Linear:
            return zeroed(nn.Linear(n_inputs, sum(self.coefficient_sizes), bias=False))

        # A leading column moves the median by one baseline, and narrows by one horizon feature.
        self.leader_positions: tuple[int, int] | None = None
        if "leader" in inputs.baselines:
            self.leader_positions = (
                inputs.baselines.index("leader"),
                inputs.horizon.index("left_by_leader"),
            )

        # The layers' names are those of the saved weights.
        self.direct = output_layer(N_FEATURES)  # It reads the network's features.
        self.by_step = output_layer(_N_STEP_CURVES)
        if self.blends_baselines:
            # The MLP's first layer is the sum of ``hidden``, ``setting`` (which reads the window's
            # statistics) and ``known`` (which reads what is known ahead). ``mixed`` is its output
            # layer.
            width = 128 if is_large else 64
            self.hidden = nn.Linear(N_FEATURES + n_baselines + len(inputs.horizon), width)
            self.setting = nn.Linear(n_statistics, width, bias=False)
            n_known = _N_STEP_CURVES + len(CALENDAR) + 2 * layout.n_covariates
            self.known = zeroed(nn.Linear(n_known, width, bias=False))
            self.by_statistic = output_layer(n_statistics)
            self.mixed = output_layer(width)
        if is_large:
            self.deeper = GatedMLP(width, 96)
            self.by_horizon = output_layer(len(inputs.horizon))
            self.by_noise = nn.Parameter(torch.zeros(len(NOISE)))
        filter_shape = layout.n_columns, layout.n_covariates, _COVARIATE_LAGS + 1
        self.covariate_filter = (
            nn.Parameter(torch.zeros(filter_shape)) if layout.n_covariates else None
        )

        self.gaps_to_quantiles: Tensor
        self.register_buffer("gaps_to_quantiles", _gaps_to_quantiles(), persistent=False)

    def forward(self, features: Tensor, batch: ValueBatch) -> Tensor:
        """Map the network's features (B, H, D, E) to quantiles (B, W, D, Q)."""
        features = batch.select_wanted(features)
        error_size = batch.select_wanted(batch.error_variance).sqrt()[..., None]
        curves = _step_curves(batch.wanted_steps[0])
        coefficients = self.direct(features) + self.by_step(_DIRECT_GAIN * curves)[:, None]
        if self.blends_baselines:
            coefficients = coefficients + self._mlp(features, curves, error_size, batch)
        shift, blend, log_width, gap_adjustments, *pretrained_only = coefficients.split(
            self.coefficient_sizes, dim=-1
        )

        scaled_shift = shift * error_size
        free_blend = _BLEND_GAIN * (blend * batch.baselines).sum(-1, keepdim=True)
        median = scaled_shift + free_blend
        if pretrained_only:
            logits, gate = pretrained_only
            median = _softmax_mean(batch.baselines, logits) + 2 * gate.sigmoid() * median
        if self.covariate_filter is not None:
            covariate_effect = _distributed_lag_effect(batch, self.covariate_filter)
            median = median + batch.select_wanted(covariate_effect)[..., None]
        if self.leader_positions and batch.horizon_features is not None:
            # A leading column has a fixed weight of 1. Leaders are too rare for that to be learnt
            # from zero, and their effect has been shrunk by its evidence already.
            baseline_position, narrowing_position = self.leader_positions
            median = median + batch.baselines[..., baseline_position, None]
            log_width = log_width + batch.horizon_features[..., narrowing_position, None]
        if batch.noise is not None:
            log_width = log_width + (batch.noise @ self.by_noise)[..., None]

        log_gaps = (log_width + 0.25 * gap_adjustments).clamp(*_LOG_GAPS)
        gaps = log_gaps.exp() * error_size
        return median + gaps @ self.gaps_to_quantiles

    def _mlp(
        self, features: Tensor, curves: Tensor, error_size: Tensor, batch: ValueBatch
    ) -> Tensor:
        """Return the part of the coefficients (B, W, D, n) that depends on the window's inputs."""
        baselines = (batch.baselines / error_size).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        horizon_features = batch.horizon_features
        inputs = [features, baselines]
        if horizon_features is not None:
            inputs.append(horizon_features)
        with bfloat16_autocast(self.training and horizon_features is not None, baselines.numel()):
            hidden = self.hidden(torch.cat(inputs, dim=-1))
            hidden = hidden + self.setting(batch.statistics)[:, None]
            hidden = silu(hidden + self.known(_known_ahead(curves, batch))[:, :, None])
            if horizon_features is None:
                coefficients = self.mixed(hidden)
            else:
                hidden = hidden + self.deeper(rms_normalize(hidden))
                coefficients = self.mixed(hidden) + self.by_horizon(horizon_features)
        return coefficients + self.by_statistic(batch.statistics)[:, None]


def _gaps_to_quantiles() -> Tensor:
    """Build the matrix (Q - 1, Q) that sums the gaps between the median and each level.

    Gaps of 1 give the quantiles of a normal distribution whose mean absolute value is 1.
    """
    # A normal's standard deviation is 1.25 times its mean absolute value.
    normal_quantiles = 1.25 * torch.tensor([NormalDist().inv_cdf(level) for level in LEVELS])
    is_below_level = torch.arange(len(LEVELS) - 1)[:, None] < torch.arange(len(LEVELS))
    # This is 1 for a gap between the median and a higher level, and -1 for a lower level.
    direction = is_below_level.float() - is_below_level[:, MEDIAN, None].float()
    return normal_quantiles.diff()[:, None] * direction


def _distributed_lag_effect(batch: ValueBatch, weights: Tensor) -> Tensor:
    """Return the linear response (B, H, D) to each covariate's present and recent values.

    ``weights`` (D, C, lags + 1) holds a coefficient for each column, covariate and lag.
    """
    n_covariates = weights.shape[1]
    values = batch.covariates[..., :n_covariates].mT
    recent = pad(values, (_COVARIATE_LAGS, 0))[..., batch.context_length :]
    return _DIRECT_GAIN * conv1d(recent, weights).mT


def _softmax_mean(baselines: Tensor, logits: Tensor) -> Tensor:
    """Return a weighted mean (B, W, D, 1) of the baselines and seasonal naive.

    Unlike a free blend, it is exact where the likely baselines agree, however far they are from
    seasonal naive. Seasonal naive's own offset is 0, so its weights drop out of the sum.
    """
    with_fixed_logit = pad(logits - _NAIVE_LOGIT_BIAS, (1, 0))
    weights = with_fixed_logit.softmax(dim=-1)[..., 1 + _N_NAIVE_LOGITS :]
    return (weights * baselines).sum(-1, keepdim=True)


def _step_curves(steps: Tensor) -> Tensor:
    """Describe each step (W,) by a constant and four exponential decays, as (W, 5)."""
    rates = torch.tensor([0, 1 / 64, 1 / 16, 1 / 4, 1], device=steps.device)
    return torch.exp(-steps[:, None] * rates)


def _known_ahead(curves: Tensor, batch: ValueBatch) -> Tensor:
    """Join the step curves, calendar and covariates of each wanted step into (B, W, features)."""
    dates = curves.new_zeros(*batch.wanted_steps.shape, len(CALENDAR))
    if batch.calendar is not None:
        dates = batch.select_wanted(batch.calendar[:, batch.context_length :])
    return torch.cat([curves.expand(len(batch), -1, -1), dates, batch.future_covariates], dim=-1)
