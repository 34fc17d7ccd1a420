"""This module draws the random processes from which synthetic series are built.

A ``Parts`` object, named ``draw`` wherever it is used, draws for S series of T steps at once. A
parameter is one number for each series, (S, 1). A process is (S, T) and of about unit size, so a
recipe scales processes by random parameters and adds them up:

    level = draw.log_uniform(0.1, 2) * draw.ar1(timescale=20)
    level += draw.sometimes(0.3, lambda few: few.regimes(50))

Time scales, periods and durations are in steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from numpy import ndarray
from numpy.random import Generator

PerSeries = ndarray | float  # This is one number for each series, (S, 1), or one for all.


@dataclass(frozen=True)
class Parts:
    """A source of random parameters (S, 1) and random processes (S, T)."""

    rng: Generator
    n_series: int
    length: int

    @cached_property
    def time(self) -> ndarray:
        """Return the steps 0 to T - 1."""
        return np.arange(self.length, dtype=np.float32)

    # These methods draw one parameter for each series.

    def uniform(self, low: float = 0, high: float = 1) -> ndarray:
        return self.rng.uniform(low, high, (self.n_series, 1)).astype(np.float32)

    def log_uniform(self, low: float, high: float) -> ndarray:
        """Draw numbers from ``low`` to ``high``, uniformly in their logarithm."""
        return np.exp(self.uniform(np.log(low), np.log(max(low, high))))

    def normal(self) -> ndarray:
        return self.rng.standard_normal((self.n_series, 1), np.float32)

    def chance(self, share: float) -> ndarray:
        """Draw flags that are true with probability ``share``."""
        return self.uniform() < share

    # These methods choose among the series.

    def sometimes(self, share: float, make: Callable[["Parts"], ndarray]) -> ndarray:
        """Draw a process for a random share of the series, with 0 for the others.

        ``make`` is given a ``Parts`` for only the chosen series, so the others cost nothing.
        """
        is_chosen = self.chance(share)[:, 0]
        values = np.zeros((self.n_series, self.length), np.float32)
        if is_chosen.any():
            values[is_chosen] = make(self.subset(is_chosen))
        return values

    def subset(self, is_chosen: ndarray) -> "Parts":
        """Return a source for only the series that a mask (S,) selects."""
        return replace(self, n_series=int(is_chosen.sum()))

    def pooled(self, draws: ndarray) -> ndarray:
        """In half of the panels, give the first series' draw to 80% of the series."""
        is_shared = self.rng.random() < 0.5
        return np.where(self.chance(0.8 if is_shared else 0), draws[:1], draws)

    # These methods draw or transform processes.

    def white_noise(self) -> ndarray:
        """Draw independent standard normal values."""
        return self.rng.standard_normal((self.n_series, self.length), np.float32)

    def happens(self, rate: PerSeries) -> ndarray:
        """Draw flags that are true at each step with probability ``rate``."""
        return self.rng.random((self.n_series, self.length), np.float32) < rate

    def shocks(self) -> ndarray:
        """Draw uncorrelated noise that may have heavy tails and stochastic volatility."""
        tails = self.sometimes(0.6, lambda few: few.uniform(0.1, 0.65) * few.white_noise())
        log_volatility = self.sometimes(
            0.4, lambda few: few.uniform(0.1, 0.6) * few.ar1(few.log_uniform(3, few.length))
        )
        return self.white_noise() * np.exp(tails + log_volatility)

    def ar1(self, timescale: PerSeries, shocks: ndarray | None = None) -> ndarray:
        """Draw a stationary AR(1) (Ornstein-Uhlenbeck) process, from white noise by default.

        Its autocorrelation at a lag is exp(-lag / timescale).
        """
        persistence = np.exp(-1 / np.broadcast_to(timescale, (self.n_series, 1)))
        if shocks is None:
            shocks = self.white_noise()
        shocks = shocks * np.sqrt(1 - persistence**2)
        return _first_order_filter(
            shocks.astype(np.float32), persistence.astype(np.float32), self.normal()
        )

    def smooth(self, timescale: PerSeries, shocks: ndarray | None = None) -> ndarray:
        """Draw an exponentially smoothed AR(1) process, whose moves have momentum."""
        smoothing = timescale * self.log_uniform(0.03, 1)
        smoothed = self.ewma(self.ar1(timescale, shocks), smoothing)
        return smoothed * np.sqrt(1 + smoothing / timescale)  # This restores the unit size.

    def ewma(self, values: ndarray, timescale: PerSeries) -> ndarray:
        """Take the exponentially weighted moving average of values (S, T)."""
        decay = np.exp(-1 / np.broadcast_to(timescale, (self.n_series, 1))).astype(np.float32)
        values = values.astype(np.float32)
        return _first_order_filter(values * (1 - decay), decay, values[:, :1].copy())

    def cycle(self, period: PerSeries, n_cycles: PerSeries) -> ndarray:
        """Draw a stochastic cycle: a wave whose size and phase drift over ``n_cycles`` periods."""
        angles = 2 * np.pi * self.time / period
        timescale = period * n_cycles
        cosine_part = self.ar1(timescale) * np.cos(angles)
        sine_part = self.ar1(timescale) * np.sin(angles)
        return cosine_part + sine_part

    def regimes(self, duration: PerSeries) -> ndarray:
        """Draw standard normal levels, each of which lasts ``duration`` steps on average."""
        return self.forward_fill(self.white_noise(), self.happens(1 / duration))

    def forward_fill(self, values: ndarray, is_new: ndarray) -> ndarray:
        """Keep the values (S, T) where ``is_new`` is true, and repeat each until the next."""
        latest = np.maximum.accumulate(is_new * np.arange(self.length), axis=1)
        return np.take_along_axis(values, latest, axis=1)

    def jumps(self, spacing: PerSeries) -> ndarray:
        """Draw zeros, with a standard normal value every ``spacing`` steps on average."""
        jumps = self.happens(1 / spacing).astype(np.float32)
        jumps[jumps > 0] = self.rng.standard_normal(np.count_nonzero(jumps))
        return jumps

    def bursts(self, spacing: PerSeries, timescale: PerSeries) -> ndarray:
        """Draw shot noise: sudden rises, ``spacing`` apart, that decay over ``timescale``."""
        rises = np.abs(self.jumps(spacing)) ** 1.5
        return self.ewma(rises, timescale) * (timescale + 0.5)

    def by_day(self, day: float, make: Callable[["Parts"], ndarray]) -> ndarray:
        """Draw a process with one value a day, and repeat each over the day's steps."""
        days = (self.time / max(day, 1)).astype(np.int64)
        daily = make(replace(self, length=days[-1] + 1))
        return daily[:, days]

    def pattern(self, period: float, roughness: float = 1.0) -> ndarray:
        """Draw a standardised shape that repeats exactly. The period need not be whole.

        The shape is a random Fourier series whose amplitudes fall as a power of the harmonic, more
        slowly for a higher ``roughness``. Some shapes are then squared off, and some peaked.
        """
        n_slots = max(min(round(period), 400), 2)
        harmonics = np.arange(n_slots // 2 + 1, dtype=np.float32)
        # Short periods, such as the week or the months of a year, are less smooth.
        power = self.uniform(0.3, 2.8) / roughness - (0.6 if n_slots <= 12 else 0)
        amplitudes = harmonics.clip(1) ** -power * (harmonics > 0)
        real, imaginary = self.rng.standard_normal((2, *amplitudes.shape)) * amplitudes
        shape = _standardised(np.fft.irfft(real + 1j * imaginary, n_slots))

        kind = self.uniform() / roughness
        sharpness = self.log_uniform(0.5, 4)
        squared_off = np.tanh(sharpness * shape)
        peaked = np.exp(shape * np.sqrt(sharpness) * np.where(self.chance(0.7), 0.6, -0.6))
        shape = np.select([kind < 0.25, kind < 0.5], [squared_off, peaked], shape)

        slots = (self.time.astype(np.float64) * n_slots / period + 1e-6).astype(np.int64) % n_slots
        return _standardised(shape).astype(np.float32)[:, slots]

    def season(self, period: float, roughness: float = 1.0) -> ndarray:
        """Draw a repeating pattern whose size and shape may drift."""

        def drift(few: Parts) -> ndarray:
            return few.log_uniform(0.05, 0.5) * few.ar1(period * few.log_uniform(0.7, 40))

        reshaping = self.sometimes(0.5, lambda few: few.pattern(period, roughness) * drift(few))
        return self.pattern(period, roughness) * np.exp(self.sometimes(0.6, drift)) + reshaping


def _standardised(rows: ndarray) -> ndarray:
    """Scale each row to a mean of 0 and a standard deviation of 1."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (rows.std(axis=1, keepdims=True) + 1e-9)


@numba.njit(cache=True)
def _first_order_filter(shocks: ndarray, persistence: ndarray, initial: ndarray) -> ndarray:
    """Overwrite ``shocks`` (S, T) with y[t] = persistence * y[t - 1] + shocks[t], and return it.

    ``persistence`` and the ``initial`` value before the first step are (S, 1).
    """
    for row in range(len(shocks)):
        value = initial[row, 0]
        for step in range(shocks.shape[1]):
            value = persistence[row, 0] * value + shocks[row, step]
            # Tiny values are set to zero, since arithmetic on denormal numbers is slow.
            value = value if abs(value) > 1e-12 else 0
            shocks[row, step] = value
    return shocks
