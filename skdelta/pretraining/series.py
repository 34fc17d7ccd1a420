"""Synthetic series for a task: the mix of families, and the data's flaws."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.pretraining import families, meters
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task

# Shares at a step of a quarter or a year, a month or a week, a day, and less than a day
_MIX = {
    families.economic: (0.84, 0.52, 0.17, 0.02),
    families.market: (0.03, 0.05, 0.11, 0.03),
    families.activity: (0.03, 0.10, 0.26, 0.26),
    families.weather: (0.02, 0.06, 0.13, 0.12),
    families.demand: (0.03, 0.17, 0.20, 0.06),
    families.flow: (0.01, 0.06, 0.08, 0.02),
    families.machine: (0.01, 0.02, 0.05, 0.10),
    families.autoregressive: (0.01, 0.02, 0.03, 0.03),
    families.textbook: (0.06, 0.07, 0.08, 0.06),
    meters.load: (0, 0, 0, 0.14),
    meters.saturating: (0, 0, 0.01, 0.08),
    meters.pulses: (0, 0, 0, 0.07),
    meters.ramps: (0, 0, 0.01, 0.04),
}
# What the shares are multiplied by where no season was found
_WITHOUT_SEASON = {
    families.activity: 0.4,
    families.demand: 0.4,
    families.market: 2.5,
    meters.load: 0.2,
}


def draw_series(p: Parts, task: Task) -> ndarray:
    """(S, T), each from one family."""
    shares = np.array(list(_MIX.values()))[:, np.searchsorted([5, 60, 400], task.year)]
    if task.sp < task.period:
        shares = shares * [_WITHOUT_SEASON.get(family, 1) for family in _MIX]
    # A few families at a time, since each costs as much to set up as to run.
    chosen = p.rng.choice(len(_MIX), 4, p=shares / shares.sum())
    counts = np.bincount(chosen[np.arange(p.n_series) % len(chosen)], minlength=len(_MIX))
    drawn = [f(replace(p, n_series=n), task) for f, n in zip(_MIX, counts, strict=True) if n]
    return np.vstack(drawn).astype(np.float64)


def with_flaws(p: Parts, task: Task, values: ndarray) -> ndarray:
    """Outliers, rounding, stuck sensors, gaps and late starts."""
    size = np.abs(np.diff(values)).mean(axis=1, keepdims=True)
    spikes = size * p.some(0.2, lambda x: x.size(3, 25) * x.jumps(x.size(25, 800)))
    is_positive = values.min(axis=1, keepdims=True) >= 0
    values = np.where(is_positive, np.abs(values + spikes), values + spikes)
    tick = size * p.size(0.1, 3) + 1e-12
    values = np.where(p.chance(0.08), np.rint(values / tick) * tick, values)
    values *= 1 - p.some(0.03, lambda x: x.regimes(x.size(1, 30)) > 2.2)  # outages, read as 0
    is_stuck = p.some(0.07, lambda x: x.regimes(x.size(2, 200)) > x.uniform(1.3, 2.2)) > 0
    values = p.held(values, ~is_stuck)
    missing = p.some(0.06, lambda x: x.happens(x.size(0.01, 0.4)))
    missing += p.some(0.06, lambda x: x.regimes(x.size(2, 60)) > x.uniform(1, 2))
    missing += p.some(0.15, lambda x: x.time < x.uniform(0, 0.9) * task.history)
    return np.where(missing > 0, np.nan, values)
