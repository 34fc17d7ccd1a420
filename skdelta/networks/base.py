"""This module defines what every network is given, and what it must offer in return.

A window is the unit of work: the context (the past steps that a network reads) followed by the
horizon (the steps to forecast). The origin is the first step of the horizon. A ``Layout`` gives the
sizes of a model's windows, a ``Batch`` holds several windows as tensors, and a ``Network`` turns a
batch into a loss.

These letters stand for the sizes of axes, here and throughout the package:

    B  windows in a batch      L  context steps         H  horizon steps      T  L + H, or tokens
    S  series                  D  target columns        C  covariates         Q  quantile levels
    M  model width             A  attention heads       E  features a step    P  sampled paths
    K  key size                I  central intervals     V  value size, or the vocabulary
    W  wanted steps            F  terms of a regression R  rows of one column each, B * D or S * D

The wanted steps are those of the horizon at which the head is evaluated. A forecast wants all H of
them, while training on a long horizon wants only a sample.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from skdelta.networks.inputs import Inputs
from skdelta.networks.pipeline import EffectSettings, Pipeline

LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)  # The quantiles forecast.
MEDIAN = len(LEVELS) // 2  # The position of the median in ``LEVELS``.
N_FEATURES = 16  # E, the number of features that a network gives the head per step and column.
# At least this many rows count as recent, so that even a slow seller has a few dozen sales in them.
_FEWEST_RECENT = 365
MISSING_TOKEN = 0  # DiffGPT's token for a missing value. No difference is encoded as this token.


@dataclass(frozen=True)
class Layout:
    """The sizes and periods of a model's windows, and the settings that prepare its series.

    It is chosen in ``fit`` and saved with the weights. Lengths and periods are in time steps.
    """

    context_length: int  # L, the past steps that the network reads.
    prediction_length: int  # H, the steps that it forecasts in one pass.
    sp: int  # The main seasonal period, or 1 if there is none.
    n_columns: int  # D, the target columns that the network reads at once.
    n_covariates: int  # C.
    past_covariates: tuple[int, ...]  # The positions of covariates whose future is unknown.
    calendar_cycles: tuple[str, ...]  # The cycles that the network is shown, such as "week".
    pipeline: Pipeline  # How the series are prepared and framed.
    other_periods: tuple[int, ...] = ()  # The periods that the network is offered beside ``sp``.
    extra_history: int = 0  # The steps before the context, which only the baselines read.
    # How much of the extra history is read for series that do not follow the year.
    history_without_year: int | None = None
    # Each covariate is multiplied by its gain before the network sees it. Empty means 1 for all.
    covariate_gains: tuple[float, ...] = ()
    effects: EffectSettings = field(default_factory=EffectSettings)  # No network reads these.

    @property
    def inputs(self) -> Inputs:
        """Return the names of the features that the network is given."""
        return self.pipeline.inputs

    @property
    def n_recent(self) -> int:
        """Count the latest rows that show a series' level, kind of values and correlations."""
        return max(self.extra_history + self.context_length, _FEWEST_RECENT)

    @property
    def n_kept(self) -> int:
        """Count the rows that are needed to forecast, and to fine-tune on the next new value."""
        return self.extra_history + self.context_length + self.prediction_length


@dataclass(frozen=True, eq=False)
class Batch:
    """A base class for records of tensors whose first axis runs over the windows."""

    def __len__(self) -> int:
        first_field = next(iter(vars(self).values()))
        return len(first_field)

    def to(self, device: torch.device) -> Self:
        """Return the same batch on another device."""
        return replace(self, **{name: part.to(device) for name, part in self._parts()})

    def pick(self, windows: slice) -> Self:
        """Return a batch that holds only a slice of the windows."""
        picked = {
            name: part.pick(windows) if isinstance(part, Batch) else part[windows]
            for name, part in self._parts()
        }
        return replace(self, **picked)

    def _parts(self) -> list[tuple[str, Any]]:
        """List the fields that are set, each of which is a tensor or another batch."""
        return [(name, part) for name, part in vars(self).items() if part is not None]


@dataclass(frozen=True, eq=False)
class RefinerInputs(Batch):
    """What ``networks.refiner`` reads of R windows of one column, each with K analogues.

    Forecasts and values are offsets from seasonal naive in units, as in ``ValueBatch``.
    """

    window: Tensor  # (R, features) Summaries of the whole window, and of its latest steps.
    horizon: Tensor  # (R, W, features) The features of each wanted step.
    baselines: Tensor  # (R, W, baselines) The head's simple forecasts.
    seasons: Tensor  # (R, K + 1, features) The features of each season, oldest first.
    # (R, K, 4) The level at the origin less that at the end of each season, at four time scales.
    level_gaps: Tensor
    analogues: Tensor  # (R, W, K) What followed each season by the same lead, or NaN.
    smoothed_analogues: Tensor  # (R, W, K) Their means with their neighbours in time.
    profile: Tensor  # (R, W, 1) The mean of the earlier values at each step's phase.
    phase_quantiles: Tensor  # (R, W, Q) The quantiles of those values.
    # (R, 1, Q + 2) The history's minimum, quantiles and maximum, less its last value.
    value_range: Tensor
    last_value: Tensor  # (R, W, 1) The last observed value.
    residual_size: Tensor  # (R, 1, 1) The mean absolute distance of the history from its profile.


@dataclass(frozen=True, eq=False)
class ValueBatch(Batch):
    """Standardised windows, as the networks that forecast quantiles read them.

    Forecasts and targets are offsets from the seasonal naive forecast, in units. A window's unit is
    its mean absolute change over one season, which is seasonal naive's typical error. Without
    seasonal framing they are offsets from the context's mean, in its standard deviations.

    ``Layout.inputs`` names what lies along the axes that are marked "inputs".
    """

    # (B, T, D, inputs) The features of each step. The future's values are seasonal naive's.
    steps: Tensor
    covariates: Tensor  # (B, T, 2C) The values, followed by flags for the missing ones.
    calendar: Tensor | None  # (B, T, features) Cosines and sines of the calendar's cycles.
    mean: Tensor  # (B, 1, D) The context's mean, on the scale of the whole series.
    deviation: Tensor  # (B, 1, D) The context's standard deviation, on that scale.
    statistics: Tensor  # (B, D, inputs) Summaries of the whole window.
    # (B, H, D) The variance of seasonal naive's error, as a multiple of that at one season ahead.
    # It is estimated from the history for pretrained weights. Otherwise it is that of a seasonal
    # random walk, which is the age in seasons of the value that is repeated.
    error_variance: Tensor
    # (B, W) The wanted steps, counted from 0 at the origin. They are the same for every window.
    wanted_steps: Tensor
    baselines: Tensor  # (B, W, D, inputs) Simple forecasts, as offsets in units.
    horizon_features: Tensor | None  # (B, W, D, inputs) Only pretrained weights read these.
    # (B, W, 2C) The covariates, followed by their changes since the step that seasonal naive
    # repeats.
    future_covariates: Tensor
    target: Tensor  # (B, W, D) The true values, as offsets in units.
    weight: Tensor  # (B, W, D) Each target's weight in the loss, which is 0 where it is missing.
    # (B, H, D, E) The network's output, which is kept here while only the head is trained.
    features: Tensor | None = None
    # (B, W, D, NOISE) The logs of the factors by which seasonal noise scales the error.
    noise: Tensor | None = None
    refiner_inputs: RefinerInputs | None = None  # They are given if the pipeline refines.

    @property
    def horizon(self) -> int:
        return self.error_variance.shape[1]

    @property
    def context_length(self) -> int:
        return self.steps.shape[1] - self.horizon

    def select_wanted(self, future: Tensor) -> Tensor:
        """Select the wanted steps (B, W, ...) from a tensor over the whole horizon (B, H, ...)."""
        if self.wanted_steps.shape[1] == self.horizon:
            return future
        return future.index_select(1, self.wanted_steps[0])


class Network(nn.Module):
    """A module that the training loop can train, because it turns a batch into a loss."""

    def loss(self, batch: Any) -> Tensor:
        """Return the loss of a batch as a scalar.

        It must be a mean over the windows, so that averaging the gradients of several workers
        equals training on their batches joined together.
        """
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device
