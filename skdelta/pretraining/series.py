"""This module draws a task's series from a mixture of families, and adds real data's flaws."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.pretraining import families, meters
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task

# These are the families' weights in the mixture, at four lengths of step: a quarter or a year, a
# month or a week, a day, and less than a day.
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
# Where the forecaster has found no season, the weights are multiplied by these.
_WITHOUT_SEASON = {
    families.activity: 0.4,
    families.demand: 0.4,
    families.market: 2.5,
    meters.load: 0.2,
}


def draw_series(draw: Parts, task: Task) -> ndarray:
    """Draw series (S, T), each from one family."""
    step_class = np.searchsorted([5, 60, 400], task.year)
    shares = np.array(list(_MIX.values()))[:, step_class]
    if task.sp < task.period:
        shares = shares * [_WITHOUT_SEASON.get(family, 1) for family in _MIX]
    # A batch uses only four families, since each costs as much to set up as to run.
    chosen = draw.rng.choice(len(_MIX), 4, p=shares / shares.sum())
    family_of_series = chosen[np.arange(draw.n_series) % len(chosen)]
    counts = np.bincount(family_of_series, minlength=len(_MIX))
    by_family = [
        family(replace(draw, n_series=count), task)
        for family, count in zip(_MIX, counts, strict=True)
        if count
    ]
    return np.vstack(by_family).astype(np.float64)


def with_flaws(draw: Parts, task: Task, values: ndarray) -> ndarray:
    """Add outliers, rounding, outages, stuck sensors, gaps and late starts to series (S, T)."""
    mean_step = np.abs(np.diff(values)).mean(axis=1, keepdims=True)
    spikes = mean_step * draw.sometimes(
        0.2, lambda few: few.log_uniform(3, 25) * few.jumps(few.log_uniform(25, 800))
    )
    # An outlier does not make a positive series negative.
    is_positive = values.min(axis=1, keepdims=True) >= 0
    values = np.where(is_positive, np.abs(values + spikes), values + spikes)

    # Some series are rounded to a coarse grid.
    resolution = mean_step * draw.log_uniform(0.1, 3) + 1e-12
    values = np.where(draw.chance(0.08), np.rint(values / resolution) * resolution, values)
    # An outage is recorded as 0.
    values *= 1 - draw.sometimes(0.03, lambda few: few.regimes(few.log_uniform(1, 30)) > 2.2)
    is_stuck = (
        draw.sometimes(
            0.07, lambda few: few.regimes(few.log_uniform(2, 200)) > few.uniform(1.3, 2.2)
        )
        > 0
    )
    values = draw.forward_fill(values, ~is_stuck)

    # Values are missing at random, in runs, or before a late start.
    missing = draw.sometimes(0.06, lambda few: few.happens(few.log_uniform(0.01, 0.4)))
    missing += draw.sometimes(
        0.06, lambda few: few.regimes(few.log_uniform(2, 60)) > few.uniform(1, 2)
    )
    missing += draw.sometimes(0.15, lambda few: few.time < few.uniform(0, 0.9) * task.history)
    return np.where(missing > 0, np.nan, values)
