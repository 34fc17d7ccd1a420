"""Random processes to build series from. Each is (S, T) and of about unit size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from numpy import ndarray
from numpy.random import Generator

Sizes = ndarray | float  # one for each series, (S, 1), or one for all


@dataclass(frozen=True)
class Parts:
    rng: Generator
    n_series: int
    length: int

    @cached_property
    def time(self) -> ndarray:
        return np.arange(self.length, dtype=np.float32)

    # A number for each series

    def uniform(self, low: float = 0, high: float = 1) -> ndarray:
        return self.rng.uniform(low, high, (self.n_series, 1)).astype(np.float32)

    def size(self, low: float, high: float) -> ndarray:
        """Evenly in the logarithm."""
        return np.exp(self.uniform(np.log(low), np.log(max(low, high))))

    def normal(self) -> ndarray:
        return self.rng.standard_normal((self.n_series, 1), np.float32)

    def chance(self, share: float) -> ndarray:
        return self.uniform() < share

    def some(self, share: float, make: Callable[["Parts"], ndarray]) -> ndarray:
        """A process for that share of the series, and 0 for the others."""
        chosen, made = self.chance(share)[:, 0], np.zeros((self.n_series, self.length), np.float32)
        if chosen.any():
            made[chosen] = make(self.of(chosen))
        return made

    def of(self, is_chosen: ndarray) -> "Parts":
        return replace(self, n_series=int(is_chosen.sum()))

    def pooled(self, draws: ndarray) -> ndarray:
        """In half of the panels, most series take the first one's draw."""
        return np.where(self.chance(0.8 * (self.rng.random() < 0.5)), draws[:1], draws)

    # Processes

    def white(self) -> ndarray:
        return self.rng.standard_normal((self.n_series, self.length), np.float32)

    def happens(self, rate: Sizes) -> ndarray:
        return self.rng.random((self.n_series, self.length), np.float32) < rate

    def shocks(self) -> ndarray:
        """Noise that may have heavy tails, and calm and stormy spells."""
        tails = self.some(0.6, lambda x: x.uniform(0.1, 0.65) * x.white())
        spells = self.some(0.4, lambda x: x.uniform(0.1, 0.6) * x.reverting(x.size(3, x.length)))
        return self.white() * np.exp(tails + spells)

    def reverting(self, timescale: Sizes, shocks: ndarray | None = None) -> ndarray:
        """Ornstein-Uhlenbeck: it forgets over ``timescale`` steps."""
        kept = np.exp(-1 / np.broadcast_to(timescale, (self.n_series, 1)))
        shocks = (self.white() if shocks is None else shocks) * np.sqrt(1 - kept**2)
        return _carry(shocks.astype(np.float32), kept.astype(np.float32), self.normal())

    def smooth(self, timescale: Sizes, shocks: ndarray | None = None) -> ndarray:
        """The same with momentum."""
        lag = timescale * self.size(0.03, 1)
        return self.averaged(self.reverting(timescale, shocks), lag) * np.sqrt(1 + lag / timescale)

    def averaged(self, values: ndarray, timescale: Sizes) -> ndarray:
        kept = np.exp(-1 / np.broadcast_to(timescale, (self.n_series, 1))).astype(np.float32)
        values = values.astype(np.float32)
        return _carry(values * (1 - kept), kept, values[:, :1].copy())

    def cycle(self, period: Sizes, n_cycles: Sizes) -> ndarray:
        """A wave that loses its phase over so many turns."""
        angles, timescale = 2 * np.pi * self.time / period, period * n_cycles
        return self.reverting(timescale) * np.cos(angles) + self.reverting(timescale) * np.sin(
            angles
        )

    def regimes(self, duration: Sizes) -> ndarray:
        """A new level now and then."""
        return self.held(self.white(), self.happens(1 / duration))

    def held(self, values: ndarray, is_new: ndarray) -> ndarray:
        latest = np.maximum.accumulate(is_new * np.arange(self.length), axis=1)
        return np.take_along_axis(values, latest, axis=1)

    def jumps(self, apart: Sizes) -> ndarray:
        """0, and now and then a normal draw."""
        jumps = self.happens(1 / apart).astype(np.float32)
        jumps[jumps > 0] = self.rng.standard_normal(np.count_nonzero(jumps))
        return jumps

    def bursts(self, apart: Sizes, timescale: Sizes) -> ndarray:
        """Rises that fade."""
        return self.averaged(np.abs(self.jumps(apart)) ** 1.5, timescale) * (timescale + 0.5)

    def by_day(self, day: float, make: Callable[["Parts"], ndarray]) -> ndarray:
        """A process that moves once a day."""
        days = (self.time / max(day, 1)).astype(np.int64)
        return make(replace(self, length=days[-1] + 1))[:, days]

    def pattern(self, period: float, roughness: float = 1.0) -> ndarray:
        """One shape, repeated: harmonics, which may be squared off or peaked."""
        n_slots = max(min(round(period), 400), 2)
        orders = np.arange(n_slots // 2 + 1, dtype=np.float32)
        decay = self.uniform(0.3, 2.8) / roughness - (0.6 if n_slots <= 12 else 0)
        sizes = orders.clip(1) ** -decay * (orders > 0)
        waves = self.rng.standard_normal((2, *sizes.shape)) * sizes
        shape = _standard(np.fft.irfft(waves[0] + 1j * waves[1], n_slots))
        kind, sharpness = self.uniform() / roughness, self.size(0.5, 4)
        peaked = np.exp(shape * np.sqrt(sharpness) * np.where(self.chance(0.7), 0.6, -0.6))
        shape = np.select([kind < 0.25, kind < 0.5], [np.tanh(sharpness * shape), peaked], shape)
        slots = (self.time.astype(np.float64) * n_slots / period + 1e-6).astype(np.int64) % n_slots
        return _standard(shape).astype(np.float32)[:, slots]

    def season(self, period: float, roughness: float = 1.0) -> ndarray:
        """A pattern whose size and shape may drift."""

        def drift(x: Parts) -> ndarray:
            return x.size(0.05, 0.5) * x.reverting(period * x.size(0.7, 40))

        reshaping = self.some(0.5, lambda x: x.pattern(period, roughness) * drift(x))
        return self.pattern(period, roughness) * np.exp(self.some(0.6, drift)) + reshaping


def _standard(rows: ndarray) -> ndarray:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (rows.std(axis=1, keepdims=True) + 1e-9)


@numba.njit(cache=True)
def _carry(shocks: ndarray, kept: ndarray, first: ndarray) -> ndarray:
    """In place: add to each step the share of the one before that is kept."""
    for row in range(len(shocks)):
        value = first[row, 0]
        for step in range(shocks.shape[1]):
            value = kept[row, 0] * value + shocks[row, step]
            shocks[row, step] = value = value if abs(value) > 1e-12 else 0  # denormals are slow
    return shocks
