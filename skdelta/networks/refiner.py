"""The refiner revises the head's quantiles for hourly and finer series, by attention over seasons.

The head blends a fixed set of baselines, and the networks under it read whole days as single
tokens. Neither sees what happened at one time of day on each earlier day. The refiner does. It is
statistical post-processing: it takes a finished forecast, and was pretrained to lower its loss.

1. Each of the latest 29 seasons is a token. A DeltaProduct block reads them, oldest first.
2. Each future step is described by the head's quantiles, and by how they lie among the baselines,
   the earlier values at that phase, and the range of the history.
3. The step attends to its analogues, which are the values that followed the end of each earlier
   season by the same lead. Each attention head gives their weighted mean and spread.
4. The median moves towards those means, the gaps between the quantiles are rescaled, and quantiles
   beyond the history's minimum or maximum are drawn back. None of this lets quantiles cross.

Quantiles and values are offsets from seasonal naive, in units. A window's unit is its mean absolute
change over one season. The refiner turns them into z-scores, by the head's median and standard
deviation, so that it serves with any network. ``features.seasonal_subseries`` computes its inputs.

There are R windows of one column each, W future steps, Q quantiles, K analogues and A attention
heads. "The head" alone always means the layers that made the forecast.
"""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from skdelta.kernels.norm import rms_normalize
from skdelta.networks.base import LEVELS, MEDIAN, RefinerInputs
from skdelta.networks.delta_block import Block, GatedDeltaProduct
from skdelta.networks.layers import GatedMLP, bfloat16_autocast, zeroed

N_ANALOGUES = 28  # K. If a season is a day, these are four of each weekday.

_N_LEVELS, _N_GAPS = len(LEVELS), len(LEVELS) - 1
_LOW, _HIGH = LEVELS.index(0.1), LEVELS.index(0.9)
_WIDTH_PER_DEVIATION = 2.56  # A normal's 80% interval is this many standard deviations wide.
_LEAST_DEVIATION = 0.005  # This many units keep the scale of an exact forecast above 0.
_FURTHEST = 30.0  # The median is never drawn towards a z-score larger than this.

# These sizes must match the inputs, so they depend on the lists in ``features.names``.
_N_WINDOW_FEATURES = 129  # ``_describe_window`` returns this many.
_N_SEASON_FEATURES = 25  # This is the last axis of ``inputs.seasons``.
_N_STEP_FEATURES = 113  # ``Refiner._describe_steps`` returns this many.
_N_LEVEL_GAPS = 4  # The change of level since each season is measured at this many time scales.

_STEP_WIDTH, _SEASON_WIDTH = 128, 32
_N_HEADS, _KEY_SIZE = 4, 8
_N_DISTANCES = 4  # Attention also reads this many measures of how far an analogue is.
_N_SUMMARIES = 4  # Each attention head gives this many statistics of its analogues.
_N_FIXED_CENTRES = 4  # The median may also move towards this many values, which ``_revised`` lists.


@dataclass(frozen=True)
class _Forecast:
    """The head's quantiles (R, W, Q), as the scale on which other values are measured."""

    quantiles: Tensor
    median: Tensor  # (R, W, 1)
    deviation: Tensor  # (R, W, 1) The standard deviation that its 80% interval implies.

    @classmethod
    def of(cls, quantiles: Tensor) -> "_Forecast":
        width = quantiles[..., _HIGH, None] - quantiles[..., _LOW, None]
        deviation = width / _WIDTH_PER_DEVIATION + _LEAST_DEVIATION
        return cls(quantiles, quantiles[..., MEDIAN, None], deviation)

    def z_scores(self, values: Tensor) -> Tensor:
        return (values - self.median) / self.deviation


class Refiner(nn.Module):
    """The network that the module's docstring outlines. Untrained, it changes quantiles little."""

    def __init__(self) -> None:
        super().__init__()
        self.embed_window = _mlp(_N_WINDOW_FEATURES, _STEP_WIDTH, _STEP_WIDTH + _SEASON_WIDTH)
        self.embed_season = _mlp(_N_SEASON_FEATURES, 2 * _SEASON_WIDTH, _SEASON_WIDTH)
        self.embed_step = nn.Linear(_N_STEP_FEATURES, _STEP_WIDTH)
        mixer = GatedDeltaProduct(
            _SEASON_WIDTH,
            n_heads=2,
            n_householder=2,
            expand_v=1.0,
            conv_size=4,
            use_gate=True,
            use_forget_gate=True,
            allow_neg_eigval=True,
        )
        self.block = Block(mixer, _SEASON_WIDTH, dropout=0.0)
        self.latest_season = nn.Linear(_SEASON_WIDTH, _STEP_WIDTH)
        self.before_attention = GatedMLP(_STEP_WIDTH, _STEP_WIDTH)
        self.attention = _AnalogueAttention()
        self.embed_summaries = nn.Linear(_N_HEADS * _N_SUMMARIES, _STEP_WIDTH)
        self.after_attention = GatedMLP(_STEP_WIDTH, _STEP_WIDTH)
        # ``_revised`` names these groups of coefficients.
        self.coefficient_sizes = [1, _N_HEADS, _N_FIXED_CENTRES, 1, _N_GAPS, _N_GAPS, 1, 1]
        self.output = zeroed(nn.Linear(_STEP_WIDTH, sum(self.coefficient_sizes)))

        normal_quantiles = torch.tensor([NormalDist().inv_cdf(level) for level in LEVELS])
        self.normal_gaps: Tensor
        self.register_buffer("normal_gaps", normal_quantiles.diff(), persistent=False)

    def forward(self, quantiles: Tensor, inputs: RefinerInputs) -> Tensor:
        """Map the head's quantiles (R, W, Q) to revised ones, both as offsets in units."""
        forecast = _Forecast.of(quantiles)
        step_features = self._describe_steps(forecast, inputs)
        with bfloat16_autocast(self.training, step_features.numel()):
            window = self.embed_window(_describe_window(inputs)).float()[:, None]
            for_steps, for_seasons = window.split([_STEP_WIDTH, _SEASON_WIDTH], dim=-1)
            tokens = self.embed_season(inputs.seasons) + for_seasons
            seasons, _ = self.block(tokens, woven_state=None, first=0)
            seasons = rms_normalize(seasons)
            steps = for_steps + self.embed_step(step_features) + self.latest_season(seasons[:, -1:])
            steps = steps + self.before_attention(rms_normalize(steps))

        # Analogue k is what followed season k, so the latest season has none. Attention averages
        # the values themselves, so it is kept out of bfloat16.
        means, summaries = self.attention(rms_normalize(steps), seasons[:, :-1], forecast, inputs)

        with bfloat16_autocast(self.training, step_features.numel()):
            steps = steps + self.embed_summaries(summaries)
            steps = steps + self.after_attention(rms_normalize(steps))
            coefficients = self.output(rms_normalize(steps)).float()
        return _revised(forecast, coefficients.split(self.coefficient_sizes, -1), means, inputs)

    def _describe_steps(self, forecast: _Forecast, inputs: RefinerInputs) -> Tensor:
        """Return features (R, W, features) that compare the forecast with the history."""
        quantiles, deviation = forecast.quantiles, forecast.deviation
        minimum, history_quantiles, maximum = _history_range(inputs)
        seasonal_naive = torch.zeros_like(deviation)  # Offsets are measured from it.
        simple_forecasts = [inputs.baselines, seasonal_naive, inputs.profile, inputs.last_value]
        distances = [
            torch.cat(simple_forecasts, dim=-1) - forecast.median,
            inputs.phase_quantiles - quantiles,
            history_quantiles - quantiles,
            quantiles[..., _LOW:MEDIAN] - minimum,
            maximum - quantiles[..., MEDIAN + 1 : _HIGH + 1],
        ]
        features = [
            inputs.horizon,
            _soft_clip(torch.cat(distances, dim=-1) / deviation),
            # The gaps relative to a normal's give the forecast's shape. A gap may be 0.
            (quantiles.diff() / (deviation * self.normal_gaps) + 0.02).log(),
            0.5 * (deviation / inputs.residual_size).log(),
            0.5 * (deviation / _history_deviation(inputs)).log(),
        ]
        return torch.cat(features, dim=-1)


class _AnalogueAttention(nn.Module):
    """Attention whose values are the analogues themselves, and not learnt features of them."""

    def __init__(self) -> None:
        super().__init__()
        self.key = nn.Linear(_SEASON_WIDTH, _KEY_SIZE)
        self.query_sizes = [_KEY_SIZE, _N_DISTANCES, _N_LEVEL_GAPS, 1]
        self.query = nn.Linear(_STEP_WIDTH, _N_HEADS * sum(self.query_sizes))
        nn.init.normal_(self.query.weight, std=0.03)

    def forward(
        self, steps: Tensor, seasons: Tensor, forecast: _Forecast, inputs: RefinerInputs
    ) -> tuple[Tensor, Tensor]:
        """Let the future ``steps`` (R, W, width) attend to the earlier ``seasons`` (R, K, width).

        Returns each attention head's weighted mean of the analogues (R, W, A), as a z-score, and
        features (R, W, 4A). These give that mean, the mean absolute deviation about it, the skew,
        and the concentration of the weights, which is 2 / sqrt(their effective sample size).
        """
        queries = self.query(steps).unflatten(-1, (_N_HEADS, -1))
        query, by_distance, by_level_gap, smoothing = queries.split(self.query_sizes, dim=-1)
        is_missing = inputs.analogues.isnan()
        analogues = forecast.z_scores(torch.where(is_missing, inputs.profile, inputs.analogues))
        smoothed = forecast.z_scores(inputs.smoothed_analogues)

        # An analogue's weight depends on its season, and on how far it is from the head's median.
        signed_distances = _soft_clip(torch.stack([analogues, smoothed], dim=2))
        distances = torch.cat([signed_distances, signed_distances.abs()], dim=2)
        logits = 0.5 * _for_each_analogue(query, self.key(seasons)) + by_distance @ distances
        # The mask is finite, so that if all analogues are missing, the profile stands in for them.
        weights = (logits - 20.0 * is_missing[:, :, None]).softmax(dim=-1)  # (R, W, A, K)

        # Each attention head chooses how much to smooth the analogues, and how far to move them to
        # the present level.
        values = analogues[:, :, None] + smoothing.sigmoid() * (smoothed - analogues)[:, :, None]
        by_level_gap = 0.5 * by_level_gap / forecast.deviation[..., None]
        values = values + _for_each_analogue(by_level_gap, inputs.level_gaps)
        values = values.clamp(-_FURTHEST, _FURTHEST)

        means = (weights * values).sum(dim=-1)
        errors = values - means[..., None]
        weighted_sizes = weights * errors.abs()
        spreads = weighted_sizes.sum(dim=-1) + 0.03  # Equal analogues would give a log of 0.
        skews = (weighted_sizes * errors).sum(dim=-1) / spreads**2
        concentrations = 2 * weights.square().sum(dim=-1).sqrt()
        summaries = [_soft_clip(means), spreads.log(), _soft_clip(skews), concentrations]
        return means, torch.cat(summaries, dim=-1)


def _revised(
    forecast: _Forecast, coefficients: list[Tensor], means: Tensor, inputs: RefinerInputs
) -> Tensor:
    """Apply the predicted coefficients to the forecast, and return its new quantiles (R, W, Q).

    Each group of ``coefficients`` is (R, W, its size), and ``means`` (R, W, A) are z-scores. The
    constants that are subtracted from the logits make coefficients of 0 change little.
    """
    shift, mean_logits, fixed_logits, log_width, log_gaps, phase_logits, to_floor, to_ceiling = (
        coefficients
    )
    minimum, history_quantiles, maximum = _history_range(inputs)

    # The new median is a weighted mean of the head's own, whose logit is 0, the attention's means
    # and four fixed centres. A free shift is then added.
    fixed_centres = [
        inputs.phase_quantiles[..., MEDIAN, None],
        history_quantiles[..., MEDIAN, None],
        inputs.last_value,
        minimum,
    ]
    fixed_z_scores = forecast.z_scores(torch.cat(fixed_centres, dim=-1))
    z_scores = torch.cat([means, fixed_z_scores.clamp(-_FURTHEST, _FURTHEST)], dim=-1)
    logits = pad(torch.cat([mean_logits - 3, fixed_logits - 5], dim=-1), (1, 0))
    move = (logits.softmax(dim=-1)[..., 1:] * z_scores).sum(dim=-1, keepdim=True)
    median = forecast.median + forecast.deviation * (move + 0.3 * shift)

    # Each gap between neighbouring quantiles is rescaled, and blended with that of the earlier
    # values at this phase. Neither is negative, so the quantiles stay in order.
    gaps = forecast.quantiles.diff() * (0.3 * (log_width + log_gaps)).clamp(-6, 4).exp()
    gaps = gaps.lerp(inputs.phase_quantiles.diff(), (phase_logits - 4).sigmoid())
    above_lowest = pad(gaps.cumsum(dim=-1), (1, 0))
    quantiles = median + (above_lowest - above_lowest[..., MEDIAN, None])

    # A series that rests on a floor or a ceiling should not be forecast beyond it. So a predicted
    # share of each quantile's excess is taken off.
    below_minimum = (minimum - quantiles).relu() * (to_floor - 2).sigmoid()
    above_maximum = (quantiles - maximum).relu() * (to_ceiling - 2).sigmoid()
    return quantiles + below_minimum - above_maximum


def _describe_window(inputs: RefinerInputs) -> Tensor:
    """Return the features (R, features) that are the same for every step of a window."""
    minimum_median_maximum = inputs.value_range[..., [0, 1 + MEDIAN, -1]]
    sizes = torch.cat([minimum_median_maximum, inputs.residual_size], dim=-1)
    relative_sizes = _soft_clip(sizes / _history_deviation(inputs))[:, 0]
    return torch.cat([inputs.window, inputs.seasons[:, -1], relative_sizes], dim=-1)


def _history_range(inputs: RefinerInputs) -> list[Tensor]:
    """Return the history's minimum (R, W, 1), quantiles (R, W, Q) and maximum, as offsets.

    ``value_range`` is measured from the last value, whose offset differs from step to step.
    """
    return list((inputs.last_value + inputs.value_range).split([1, _N_LEVELS, 1], dim=-1))


def _history_deviation(inputs: RefinerInputs) -> Tensor:
    """Return about the standard deviation (R, 1, 1) of the history, from its 95% range."""
    quantiles = inputs.value_range[..., 1:-1]
    low, high = LEVELS.index(0.025), LEVELS.index(0.975)
    return (quantiles[..., high, None] - quantiles[..., low, None]) / 4 + 0.01


def _for_each_analogue(by_head: Tensor, by_analogue: Tensor) -> Tensor:
    """Return the dot products (R, W, A, K) of vectors (R, W, A, n) with vectors (R, K, n)."""
    return (by_head.flatten(1, 2) @ by_analogue.mT).unflatten(1, by_head.shape[1:3])


def _soft_clip(x: Tensor) -> Tensor:
    """Leave small values nearly as they are, and squash large ones smoothly to within 3."""
    return x * torch.rsqrt(1 + x * x / 9)


def _mlp(n_inputs: int, n_hidden: int, n_outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(n_inputs, n_hidden), nn.SiLU(), nn.Linear(n_hidden, n_outputs))
