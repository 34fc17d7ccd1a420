"""What every network is given, and what it must offer.

Shapes, here and throughout the package:

    B  windows in a batch      L  context steps         H  horizon steps      T  L + H, or tokens
    S  series                  D  target columns        C  covariates         Q  quantile levels
    M  model width             A  attention heads       E  features a step    P  sampled paths
    K  key size                I  central intervals     V  value size, or the vocabulary
    W  wanted steps            F  terms of a regression R  rows of one column each, B * D or S * D
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from skdelta.networks.inputs import BASIC, FULL, Inputs
from skdelta.networks.pipeline import Pipeline

LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)
MEDIAN = len(LEVELS) // 2
N_FEATURES = 16  # E: that a network gives the head for each step and column
_FEWEST_RECENT = 365  # rows, in which even a slow seller has a few dozen sales
MISSING = 0  # the one token that no difference uses


@dataclass(frozen=True)
class Layout:
    """The shape of a window."""

    context_length: int
    prediction_length: int
    sp: int
    n_columns: int  # read at once
    n_covariates: int
    past_features: tuple[int, ...]  # covariates that are hidden in the future
    cycles: tuple[str, ...]  # calendar cycles in use
    pipeline: Pipeline
    year: int = 0  # its steps, if the time of year may be among the effects
    other_periods: tuple[int, ...] = ()  # offered to the network beside ``sp``
    extra_history: int = 0  # steps before the context, which only the baselines read
    history_without_year: int | None = None  # of those, for series that do not follow the year
    holidays: str | tuple | None = None  # their dates, in a form of ``effects.holidays.Holidays``
    holidays_code: str | None = None  # such as "US-IL", if the dates were looked up by one
    reads_dates: bool = False  # whether effects are looked for in them
    signs: tuple[int, ...] = ()  # the direction in which each covariate may act, with 0 for either
    covariate_gains: tuple[float, ...] = ()  # by which the network is shown each; none for 1

    @property
    def inputs(self) -> Inputs:
        return FULL if self.pipeline.is_pretrained else BASIC

    @property
    def n_recent(self) -> int:
        """Rows that show a series' level, its kind of values, and how it moves with others."""
        return max(self.extra_history + self.context_length, _FEWEST_RECENT)

    @property
    def n_kept(self) -> int:
        """Rows that forecasting, and fine-tuning on the next new value, will need."""
        return self.extra_history + self.context_length + self.prediction_length


@dataclass(frozen=True, eq=False)
class Batch:
    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def to(self, device: torch.device) -> Self:
        return replace(self, **{k: x.to(device) for k, x in vars(self).items() if x is not None})

    def pick(self, windows: slice) -> Self:
        return replace(self, **{k: x[windows] for k, x in vars(self).items() if x is not None})


@dataclass(frozen=True, eq=False)
class ValueBatch(Batch):
    """Standardised windows. A unit is the window's typical error of seasonal naive.

    ``Layout.inputs`` names what lies along the last axes.
    """

    steps: Tensor  # (B, T, D, inputs); the future holds seasonal naive
    covariates: Tensor  # (B, T, 2C) values, then flags for the missing ones
    calendar: Tensor | None  # (B, T, features)
    mean: Tensor  # (B, 1, D) of the context, in the series' own scale
    deviation: Tensor  # (B, 1, D) likewise
    statistics: Tensor  # (B, D, inputs)
    reach: (
        Tensor  # (B, H, D) the square of seasonal naive's expected error; else its age in seasons
    )
    ahead: Tensor  # (B, W) the steps wanted, from 0: all, or for training the same few of each
    baselines: Tensor  # (B, W, D, inputs) offsets from seasonal naive, in units
    horizon_features: Tensor | None  # (B, W, D, inputs)
    drivers: Tensor  # (B, W, 2C) covariates, then their change since the repeated value
    target: Tensor  # (B, W, D) the truth less seasonal naive, in units
    weight: Tensor  # (B, W, D) 0 where the truth is missing
    features: Tensor | None = None  # (B, H, D, E) the network's, while only its head is trained
    noise: Tensor | None = None  # (B, W, D, NOISE) logs of the size of the noise at each phase

    @property
    def horizon(self) -> int:
        return self.reach.shape[1]

    @property
    def context_length(self) -> int:
        return self.steps.shape[1] - self.horizon

    def wanted(self, future: Tensor) -> Tensor:
        """(B, H, ...) to (B, W, ...)."""
        return (
            future if self.ahead.shape[1] == self.horizon else future.index_select(1, self.ahead[0])
        )


class Network(nn.Module):
    """Anything that the training loop can train."""

    def loss(self, batch: Any) -> Tensor:
        """A mean over the windows, so that averaging over workers equals joining batches."""
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device
