"""The cycles of synthetic series: in their level, and in the size of their noise."""

import numpy as np
from numpy import ndarray

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def calendar(p: Parts, task: Task, firmness: float = 0.75) -> ndarray:
    """All the cycles that the steps resolve, with the main one of about unit size."""
    period, year = task.period, task.year
    if period == 1:
        return np.zeros((p.n_series, p.length), np.float32)
    is_yearly = abs(year / period - 1) < 0.01
    cycles = p.season(year if is_yearly else period)
    if task.day >= 2:
        cycles = _working_week(p, task.day, cycles)
    elif period in (5, 7):
        weekend = (p.time + _first_weekday(p)) % period >= 5
        cycles = np.where(p.chance(0.5 * (period == 7)), 0.3 * cycles + 0.6 - 2 * weekend, cycles)
    if task.day >= 1:
        days_off = p.some(0.5, lambda x: x.by_day(task.day, lambda d: d.happens(0.025)))
        cycles += days_off * p.uniform(0.3, 1) * (np.float32(-1.5) - cycles)
    cycles *= is_seasonal(p, task, firmness)
    if not is_yearly and year < 10 * p.length:
        cycles += p.some(0.55, lambda x: x.size(0.15, 2) * x.season(year, 0.8))
    if year >= 52 and year < p.length:  # the same few days stand out each year
        cycles += p.some(0.35, lambda x: x.size(0.1, 0.8) * x.pattern(year, 9).clip(-3, 3) ** 3 / 5)
    return cycles


def _working_week(p: Parts, day: float, daily: ndarray) -> ndarray:
    """Weekends have another shape, size and level."""
    weekday = (p.time // day + _first_weekday(p)).astype(np.int64) % 7
    amounts = p.size(0.02, 0.25) * p.rng.standard_normal((p.n_series, 7), np.float32)
    amounts[:, 5:] += np.hstack([p.uniform(0.3, 1.1), p.uniform(0.8, 1.1)])
    amount = p.averaged(np.take_along_axis(amounts, weekday, axis=1), day * p.size(0.005, 0.15))
    other = p.size(0.1, 0.8) * p.pattern(day) - p.uniform(0, 0.9) * (daily + p.uniform(0, 2))
    other -= p.chance(0.2) * p.size(0.5, 5)  # the week may matter more than the day
    return daily + amount * other * p.chance(0.7)


def _first_weekday(p: Parts) -> ndarray:
    """(S, 1). Most series have their weekend where the dates have it."""
    return p.rng.integers(7, size=(p.n_series, 1)) * p.chance(0.25)


def is_seasonal(p: Parts, task: Task, share: float) -> ndarray:
    """(S, 1). A season that the forecaster has not found is likely to be faint."""
    return p.chance(share) if task.sp > 1 else p.chance(0.4) * p.size(0.05, 0.8)


def noise_rhythm(p: Parts, task: Task, share: float) -> ndarray:
    """Draw (S, T) factors on the noise, which follow the season in that share of the series.

    They are drawn apart from the level's season, so a flat series may be noisier at weekends.
    """
    if task.period == 1:
        return np.ones((p.n_series, 1), np.float32)

    def log_factors(x: Parts) -> ndarray:
        by_phase = x.size(0.15, 0.9) * x.pattern(task.period, 0.7).clip(-2.5, 2.5)
        if task.day < 2 and task.period != 7:
            return by_phase
        is_weekend = (x.time // max(round(task.day), 1) + _first_weekday(x)) % 7 >= 5
        by_weekday = x.uniform(-2.2, 2.2) * (is_weekend - 0.4)
        kind = x.uniform()
        return by_phase * (kind < 0.7) + by_weekday * (kind > 0.5)

    return np.exp(p.some(share, log_factors))
