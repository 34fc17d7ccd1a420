"""Choose the windows to train on and the windows to hold out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from skdelta.features.augmentation import augment
from skdelta.features.framing import Framing
from skdelta.features.windows import Origins, WindowSource
from skdelta.networks.base import Batch

_VALIDATION_BATCHES = 8  # so that an evaluation costs a few training steps
_PARTS = 4  # at least, so that their losses show how much of a gain is luck
_TRIAL = 24  # steps, at most, that count as one forecast
_HELD_OUT = 0.15  # of each series: enough to stop on, and most is left to train on
_MOST_HORIZONS, _MOST_STEPS = 20, 5000  # held out, whichever is more; further ones add nothing
_SHORTEST_HELD_OUT = 8  # a shorter series cannot spare two values
_REFIT_RECENCY = 2.5  # 1 draws all origins alike; more favours the late ones
_LEAST_HISTORY = 0.4  # share of a series that precedes its first origin, if the context is longer
_LENGTH_WEIGHT = 0.5  # 0 weighs series alike, 1 weighs windows alike


@dataclass(frozen=True, eq=False)
class Sampler:
    source: WindowSource
    framing: Framing
    batch_size: int
    held_out: ndarray  # (S,) steps at the end of each series
    new_from: ndarray | None = None  # (S,) if set, only windows that reach this tick are drawn

    def training(self, rng: np.random.Generator, with_hold_out: bool, turn: object = None) -> Batch:
        """A random batch. With the hold-out, recent windows are favoured."""
        first, stop, shares = self._whole if with_hold_out else self._before_hold_out
        series = np.searchsorted(shares, rng.random(self.batch_size), side="right")
        age = rng.random(self.batch_size) ** (_REFIT_RECENCY if with_hold_out else 1)
        ticks = stop[series] - 1 - (age * (stop - first)[series]).astype(np.int64)
        origins = Origins(series, ticks, rng.integers(self.source.n_groups, size=self.batch_size))

        layout = self.source.layout
        windows = self.source.cut(origins, layout.prediction_length, known_until=stop[series, None])
        lengths = self.source.panel.lengths[series]
        return self.framing.batch(augment(windows, layout, lengths, rng), rng)

    def validation(self) -> list[Batch]:
        horizon, rng = self.source.layout.prediction_length, np.random.default_rng(0)
        origins = self.held_out_origins(_VALIDATION_BATCHES * self.batch_size)
        parts = origins.split(min(2 * self.batch_size, max(-(-len(origins.tick) // _PARTS), 1)))
        return [self.framing.batch(self.source.cut(part, horizon), rng) for part in parts]

    def held_out_origins(self, limit: int) -> Origins:
        """Up to ``limit`` origins in the hold-out, with the whole horizon in it where it fits."""
        spare = self.held_out - self.source.layout.prediction_length
        counts = np.where(self.held_out > 0, np.maximum(spare, 0) + 1, 0) * self.source.n_groups
        total = int(counts.sum())
        picks = np.sort(np.random.default_rng(0).choice(total, min(total, limit), replace=False))
        series = np.searchsorted(counts.cumsum(), picks, side="right")
        step, column = np.divmod(picks - (counts.cumsum() - counts)[series], self.source.n_groups)
        return Origins(series, (self.source.panel.stops - self.held_out)[series] + step, column)

    def earlier_origins(self, count: int) -> Origins:
        """Origins from the later half of what precedes the hold-out."""
        rng, panel = np.random.default_rng(0), self.source.panel
        series = rng.choice(np.flatnonzero(self.held_out), count)
        length = (panel.lengths - self.held_out)[series]
        room = np.maximum(length - self.source.layout.prediction_length, length / 2)
        ticks = panel.starts[series] + np.ceil(room * rng.uniform(0.5, 1, count)).astype(np.int64)
        return Origins(series, ticks, rng.integers(self.source.n_groups, size=count))

    @property
    def n_trials(self) -> float:
        """About how many independent forecasts the hold-out has room for."""
        return self.n_horizons * max(self.source.layout.prediction_length / _TRIAL, 1)

    @property
    def n_horizons(self) -> float:
        """How many whole forecasts it has room for."""
        n_points = self.held_out.sum() * self.source.panel.values.shape[1]
        return float(n_points / self.source.layout.prediction_length)

    @property
    def can_train(self) -> bool:
        first, stop, _ = self._before_hold_out
        return bool((stop > first).any())

    @cached_property
    def _before_hold_out(self) -> tuple[ndarray, ndarray, ndarray]:
        return self._ranges(self.source.panel.stops - self.held_out)

    @cached_property
    def _whole(self) -> tuple[ndarray, ndarray, ndarray]:
        return self._ranges(self.source.panel.stops)

    def _ranges(self, stop: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Each series' range of origins, and the running sum of its share of the draws."""
        layout, starts = self.source.layout, self.source.panel.starts
        history = ((stop - starts) * _LEAST_HISTORY).astype(np.int64)
        first = starts + history.clip(1, layout.context_length)
        if self.new_from is not None:
            first = np.maximum(first, self.new_from - layout.prediction_length + 1)
            first = np.where(self.new_from < stop, first, stop)
        shares = (np.maximum(stop - first, 0) ** _LENGTH_WEIGHT).cumsum()
        return first, stop, shares / max(shares[-1], 1)


def hold_out_sizes(lengths: ndarray, horizon: int, validation_size: float | None) -> ndarray:
    """Steps to hold out of each series: a count, a share, or None to choose."""
    if validation_size is None:
        wanted = np.maximum(lengths * _HELD_OUT, horizon).clip(
            max=max(_MOST_HORIZONS * horizon, _MOST_STEPS)
        )
        return np.where(lengths >= _SHORTEST_HELD_OUT, np.minimum(wanted, lengths // 4), 0).astype(
            np.int64
        )
    wanted = np.ceil(lengths * validation_size) if validation_size < 1 else validation_size
    return (
        np.minimum(wanted, np.where(lengths > wanted + 1, lengths, lengths // 2))
        .clip(0, np.maximum(lengths - 2, 0))
        .astype(np.int64)
    )
