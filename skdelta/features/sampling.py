"""This module chooses the windows to train on and the windows to validate on.

The split is by time: the end of each series is held out. Training windows are drawn at random from
before the hold-out, and cannot see into it. Validation windows have their origins inside it, as in
rolling-origin validation. After validation, a refit may train on the whole of each series.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.features.augmentation import augment
from skdelta.features.framing import Framing
from skdelta.features.windows import Origins, WindowSource
from skdelta.networks.base import Batch

# Validation reads at most this many batches' worth of windows, so it costs a few training steps.
_VALIDATION_BATCHES = 8
# It is split into this many batches or more, whose losses give the standard error of a gain.
_FEWEST_PARTS = 4
_STEPS_PER_TRIAL = 24  # At most this many steps of a horizon count as one independent forecast.
_HELD_OUT_SHARE = 0.15  # This much of a series is enough to stop on, and leaves most to train on.
# The hold-out is capped at the larger of these two lengths, since further steps add nothing.
_MOST_HORIZONS = 20
_MOST_STEPS = 5000
_SHORTEST_HELD_OUT = 8  # A series shorter than this cannot spare two values, and has no hold-out.
# In a refit, an origin's age is a uniform number to this power. Above 1, it favours late origins.
_REFIT_RECENCY = 2.5
# The first origin has a whole context before it, or this share of its series if that is less.
_LEAST_HISTORY = 0.4
# A series is drawn in proportion to its number of origins to this power. At 0 all series would
# count alike, and at 1 all windows.
_LENGTH_WEIGHT = 0.5


class _OriginRanges(NamedTuple):
    """The origins that training may draw from each series. Each field is (S,)."""

    first: ndarray  # The tick of the earliest origin.
    stop: ndarray  # The tick after the latest origin. Values from here on are hidden.
    cumulative_shares: ndarray  # The running sum of the series' chances of being drawn.


@dataclass(frozen=True, eq=False)
class Sampler:
    """The source of the training loop's batches."""

    source: WindowSource
    framing: Framing
    batch_size: int
    held_out: ndarray  # (S,) The number of steps that are held out at the end of each series.
    # (S,) If this is set, only the windows whose horizon includes this tick or a later one are
    # drawn.
    new_from: ndarray | None = None

    def training(
        self, rng: np.random.Generator, with_hold_out: bool, batch_seed: object = None
    ) -> Batch:
        """Draw a random batch of augmented windows.

        With ``with_hold_out``, the held-out steps are trained on too, and recent windows are
        favoured. The last argument is for other sources of batches, and is not read.
        """
        first, stop, cumulative_shares = self._whole if with_hold_out else self._before_hold_out
        series = np.searchsorted(cumulative_shares, rng.random(self.batch_size), side="right")
        relative_age = rng.random(self.batch_size) ** (_REFIT_RECENCY if with_hold_out else 1)
        ticks = stop[series] - 1 - (relative_age * (stop - first)[series]).astype(np.int64)
        origins = Origins(series, ticks, rng.integers(self.source.n_groups, size=self.batch_size))

        layout = self.source.layout
        windows = self.source.cut(origins, layout.prediction_length, known_until=stop[series, None])
        windows = augment(windows, layout, self.source.panel.lengths[series], rng)
        return self.framing.batch(windows, rng)

    def validation(self) -> list[Batch]:
        """Return the batches of held-out windows, which are the same at every call."""
        horizon = self.source.layout.prediction_length
        rng = np.random.default_rng(0)
        origins = self.held_out_origins(_VALIDATION_BATCHES * self.batch_size)
        largest_part = max(math.ceil(len(origins.tick) / _FEWEST_PARTS), 1)
        parts = origins.split(min(2 * self.batch_size, largest_part))
        return [self.framing.batch(self.source.cut(part, horizon), rng) for part in parts]

    def held_out_origins(self, limit: int) -> Origins:
        """Sample up to ``limit`` origins in the hold-out, with their horizons in it if they fit."""
        n_groups = self.source.n_groups
        n_later_origins = np.maximum(self.held_out - self.source.layout.prediction_length, 0)
        counts = np.where(self.held_out > 0, n_later_origins + 1, 0) * n_groups

        # Number all the windows, series by series, and sample those numbers.
        total = int(counts.sum())
        numbers = np.sort(np.random.default_rng(0).choice(total, min(total, limit), replace=False))
        series = np.searchsorted(counts.cumsum(), numbers, side="right")
        first_numbers = counts.cumsum() - counts
        step, column = np.divmod(numbers - first_numbers[series], n_groups)
        hold_out_starts = self.source.panel.stops - self.held_out
        return Origins(series, hold_out_starts[series] + step, column)

    def earlier_origins(self, count: int) -> Origins:
        """Draw ``count`` origins from the later half of what precedes the hold-out."""
        rng = np.random.default_rng(0)
        panel = self.source.panel
        series = rng.choice(np.flatnonzero(self.held_out), count)
        length = (panel.lengths - self.held_out)[series]
        latest = np.maximum(length - self.source.layout.prediction_length, length / 2)
        ticks = panel.starts[series] + np.ceil(latest * rng.uniform(0.5, 1, count)).astype(np.int64)
        return Origins(series, ticks, rng.integers(self.source.n_groups, size=count))

    @property
    def n_independent_forecasts(self) -> float:
        """Estimate how many independent forecasts the hold-out has room for."""
        return self.n_horizons * max(self.source.layout.prediction_length / _STEPS_PER_TRIAL, 1)

    @property
    def n_horizons(self) -> float:
        """Count the whole horizons that the hold-out has room for, over all series and columns."""
        n_points = self.held_out.sum() * self.source.panel.values.shape[1]
        return float(n_points / self.source.layout.prediction_length)

    @property
    def can_train(self) -> bool:
        """Say whether any series has an origin to train on before its hold-out."""
        first, stop, _ = self._before_hold_out
        return bool((stop > first).any())

    @cached_property
    def _before_hold_out(self) -> _OriginRanges:
        return self._ranges(self.source.panel.stops - self.held_out)

    @cached_property
    def _whole(self) -> _OriginRanges:
        return self._ranges(self.source.panel.stops)

    def _ranges(self, stop: ndarray) -> _OriginRanges:
        """Find the origins that can be trained on, if each series is read up to ``stop`` (S,)."""
        layout = self.source.layout
        starts = self.source.panel.starts
        history = ((stop - starts) * _LEAST_HISTORY).astype(np.int64)
        first = starts + history.clip(1, layout.context_length)
        if self.new_from is not None:
            first = np.maximum(first, self.new_from - layout.prediction_length + 1)
            # With no new rows, the range is empty.
            first = np.where(self.new_from < stop, first, stop)
        cumulative_weights = (np.maximum(stop - first, 0) ** _LENGTH_WEIGHT).cumsum()
        return _OriginRanges(first, stop, cumulative_weights / max(cumulative_weights[-1], 1))


def hold_out_sizes(lengths: ndarray, horizon: int, validation_size: float | None) -> ndarray:
    """Return the number of steps (S,) to hold out of series with these ``lengths`` (S,).

    ``validation_size`` is a number of steps, a share below 1, or None to choose automatically.
    """
    if validation_size is None:
        longest = max(_MOST_HORIZONS * horizon, _MOST_STEPS)
        wanted = np.maximum(lengths * _HELD_OUT_SHARE, horizon).clip(max=longest)
        sizes = np.minimum(wanted, lengths // 4)
        return np.where(lengths >= _SHORTEST_HELD_OUT, sizes, 0).astype(np.int64)
    wanted = np.ceil(lengths * validation_size) if validation_size < 1 else validation_size
    # A series that is too short for the request gives up half, and always keeps two values.
    available = np.where(lengths > wanted + 1, lengths, lengths // 2)
    sizes = np.minimum(wanted, available).clip(0, np.maximum(lengths - 2, 0))
    return sizes.astype(np.int64)
