"""From a network's features to quantiles that cannot cross."""

from functools import partial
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
from skdelta.networks.inputs import CALENDAR, NOISE, UNSHRUNK_BASELINES, Inputs
from skdelta.networks.layers import GatedMLP, bfloat16_autocast, zeroed

_COVARIATE_LAGS = 12  # a year of months, or half a day of hours
_N_STEP_CURVES = 5
_BLEND_GAIN = 0.25  # slows down the weights that multiply large baselines
_NAIVE_LOGIT_BIAS = 4.0  # so that seasonal naive starts with half of the choice
_N_NAIVE_LOGITS = 3  # learnt ones, beside a fixed one: it may be chosen for several reasons
_DIRECT_GAIN = 4.0  # speeds up the few weights that must travel furthest
_LARGEST_INPUT = 4.0  # naive errors; beyond that a baseline's size tells nothing more
_LOG_GAPS = -12, 6  # keeps the gaps between quantiles within float32


class QuantileNetwork(Network):
    """A network whose ``forward`` gives (B, H, D, E) features for each future step."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.head = QuantileHead(layout)
        self.levels: Tensor
        self.register_buffer("levels", torch.tensor(LEVELS), persistent=False)

    @property
    def uses_network_features(self) -> bool:
        """Whether the head has learnt to use the features at all. At first it ignores them."""
        return bool(self.head.direct.weight.any())

    def quantiles(self, batch: ValueBatch) -> Tensor:
        """(B, W, D, Q) offsets from seasonal naive."""
        return self.head(self(batch) if batch.features is None else batch.features, batch)

    def loss(self, batch: ValueBatch) -> Tensor:
        """Pinball loss."""
        error = batch.target[..., None] - self.quantiles(batch)
        slope = (self.levels - (error < 0).float()) * batch.weight[..., None]
        return (slope * error).mean()


class QuantileHead(nn.Module):
    """Blends the baselines and spreads quantiles around the blend.

    It starts at zero, which is seasonal naive with the intervals of a seasonal random walk.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        inputs, is_large = layout.inputs, layout.pipeline.is_pretrained
        n_baselines, n_statistics = len(inputs.baselines), len(inputs.statistics)
        self.sizes = [1, n_baselines, 1, len(LEVELS) - 1]  # shift, blend, width, gaps
        if is_large:
            # A choice among seasonal naive and the baselines, and a gate on the blend.
            self.sizes += [_N_NAIVE_LOGITS + n_baselines, 1]
        n_spare = 3 if is_large else 2  # see ``_output_layer``
        output_layer = partial(_output_layer, n_outputs=sum(self.sizes), n_spare=n_spare)
        self.blends = layout.pipeline.seasonal_framing
        self.leader: tuple[int, int] | None = None  # where its baseline and its narrowing are
        if "leader" in inputs.baselines:
            self.leader = inputs.baselines.index("leader"), inputs.horizon.index("left_by_leader")
        self.direct = output_layer(N_FEATURES)
        self.by_step = output_layer(_N_STEP_CURVES)
        if self.blends:
            width = 128 if is_large else 64
            self.hidden = _hidden_layer(inputs, width, n_spare)
            self.setting = nn.Linear(n_statistics, width, bias=False)
            n_known = _N_STEP_CURVES + len(CALENDAR) + 2 * layout.n_covariates
            self.known = zeroed(nn.Linear(n_known, width, bias=False))
            self.by_statistic = output_layer(n_statistics)
            self.mixed = output_layer(width)
        if is_large:
            torch.rand(width + sum(self.sizes) + n_spare)  # likewise, for a spare statistic
            self.deeper = GatedMLP(width, 96)
            self.by_horizon = output_layer(len(inputs.horizon))
            self.by_noise = nn.Parameter(torch.zeros(len(NOISE)))
        shape = layout.n_columns, layout.n_covariates, _COVARIATE_LAGS + 1
        self.covariate_filter = nn.Parameter(torch.zeros(shape)) if layout.n_covariates else None

        # A normal's standard deviation is 1.25 times its mean absolute value.
        scores = 1.25 * torch.tensor([NormalDist().inv_cdf(level) for level in LEVELS])
        below = torch.arange(len(LEVELS) - 1)[:, None] < torch.arange(len(LEVELS))
        from_median = below.float() - below[:, MEDIAN, None].float()
        self.ladder: Tensor  # (Q - 1, Q): adds up the gaps between the median and each level
        self.register_buffer("ladder", scores.diff()[:, None] * from_median, persistent=False)

    def forward(self, features: Tensor, batch: ValueBatch) -> Tensor:
        features, root_reach = batch.wanted(features), batch.wanted(batch.reach).sqrt()[..., None]
        curves = _step_curves(batch.ahead[0])
        raw = self.direct(features) + self.by_step(_DIRECT_GAIN * curves)[:, None]
        if self.blends:
            raw = raw + self._weigh(features, curves, root_reach, batch)
        shift, blend, width, gaps, *choice = raw.split(self.sizes, dim=-1)

        median = shift * root_reach + _BLEND_GAIN * (blend * batch.baselines).sum(-1, keepdim=True)
        if choice:
            median = _chosen(batch.baselines, choice[0]) + 2 * choice[1].sigmoid() * median
        if self.covariate_filter is not None:
            median = (
                median
                + batch.wanted(self._covariate_effect(batch, self.covariate_filter))[..., None]
            )
        if self.leader and batch.horizon_features is not None:
            # Leaders are too rare to be learnt from zero, and are shrunk by their evidence already.
            median = median + batch.baselines[..., self.leader[0], None]
            width = width + batch.horizon_features[..., self.leader[1], None]
        if batch.noise is not None:
            width = width + (batch.noise @ self.by_noise)[..., None]
        gaps = (width + 0.25 * gaps).clamp(*_LOG_GAPS).exp() * root_reach
        return median + gaps @ self.ladder

    def _weigh(
        self, features: Tensor, curves: Tensor, root_reach: Tensor, batch: ValueBatch
    ) -> Tensor:
        baselines = (batch.baselines / root_reach).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        ahead = batch.horizon_features
        inputs = [features, baselines] + ([] if ahead is None else [ahead])
        with bfloat16_autocast(self.training and ahead is not None, baselines.numel()):
            hidden = (
                self.hidden(torch.cat(inputs, dim=-1)) + self.setting(batch.statistics)[:, None]
            )
            hidden = silu(hidden + self.known(_known(curves, batch))[:, :, None])
            if ahead is None:
                raw = self.mixed(hidden)
            else:
                hidden = hidden + self.deeper(rms_normalize(hidden))
                raw = self.mixed(hidden) + self.by_horizon(ahead)
        return raw + self.by_statistic(batch.statistics)[:, None]

    @staticmethod
    def _covariate_effect(batch: ValueBatch, weights: Tensor) -> Tensor:
        """(B, H, D): a linear response to each covariate's present and recent values."""
        values = batch.covariates[..., : weights.shape[1]].mT
        recent = pad(values, (_COVARIATE_LAGS, 0))[..., batch.context_length :]
        return _DIRECT_GAIN * conv1d(recent, weights).mT


def _output_layer(n_inputs: int, n_outputs: int, n_spare: int) -> nn.Linear:
    """A layer that starts at zero.

    A fit depends on every random number that is drawn while its network is built.
    Those of ``n_spare`` baselines are drawn and discarded, so that a ``random_state`` gives the
    first weights that it always gave.
    """
    torch.rand(n_spare, n_inputs)
    return zeroed(nn.Linear(n_inputs, n_outputs, bias=False))


def _hidden_layer(inputs: Inputs, width: int, n_spare: int) -> nn.Linear:
    """It reads the network's features, the baselines and the horizon's features."""
    n_inputs = N_FEATURES + len(inputs.baselines) + len(inputs.horizon)
    layer = nn.Linear(n_inputs + n_spare, width)
    first = N_FEATURES + inputs.baselines.index(UNSHRUNK_BASELINES[-1]) + 1
    before, _, after = layer.weight.detach().tensor_split([first, first + n_spare], dim=1)
    layer.weight, layer.in_features = nn.Parameter(torch.cat([before, after], dim=1)), n_inputs
    return layer


def _chosen(baselines: Tensor, logits: Tensor) -> Tensor:
    """A weighted mean of the baselines and seasonal naive.

    Unlike a free blend it is exact where the likely ones agree, however far off that is.
    """
    weights = pad(logits - _NAIVE_LOGIT_BIAS, (1, 0)).softmax(dim=-1)[..., 1 + _N_NAIVE_LOGITS :]
    return (weights * baselines).sum(-1, keepdim=True)


def _step_curves(steps: Tensor) -> Tensor:
    """(W, _N_STEP_CURVES): a constant, and curves that fade with the step at different speeds."""
    rates = torch.tensor([0, 1 / 64, 1 / 16, 1 / 4, 1], device=steps.device)
    return torch.exp(-steps[:, None] * rates)


def _known(curves: Tensor, batch: ValueBatch) -> Tensor:
    """(B, W, features): what is known ahead about each wanted step."""
    dates = curves.new_zeros(*batch.ahead.shape, len(CALENDAR))
    if batch.calendar is not None:
        dates = batch.wanted(batch.calendar[:, batch.context_length :])
    return torch.cat([curves.expand(len(batch), -1, -1), dates, batch.drivers], dim=-1)
