"""This module draws the seasons of synthetic series, in their level and in their noise."""

import numpy as np
from numpy import ndarray

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def calendar(draw: Parts, task: Task, firmness: float = 0.75) -> ndarray:
    """Draw the sum (S, T) of all the seasons that the steps resolve: day, week and year.

    The main one is of about unit size. ``firmness`` is the share of the series that have it.
    """
    period = task.period
    year = task.year
    if period == 1:
        return np.zeros((draw.n_series, draw.length), np.float32)
    is_yearly = abs(year / period - 1) < 0.01
    cycles = draw.season(year if is_yearly else period)
    if task.day >= 2:
        cycles = _working_week(draw, task.day, cycles)
    elif period in (5, 7):
        # In half of the series with seven-day weeks, the pattern is mostly a lower weekend.
        is_weekend = (draw.time + _first_weekday(draw)) % period >= 5
        cycles = np.where(
            draw.chance(0.5 * (period == 7)), 0.3 * cycles + 0.6 - 2 * is_weekend, cycles
        )
    if task.day >= 1:
        # On the odd day off, the season is pulled towards a low constant.
        days_off = draw.sometimes(
            0.5, lambda few: few.by_day(task.day, lambda daily: daily.happens(0.025))
        )
        cycles += days_off * draw.uniform(0.3, 1) * (np.float32(-1.5) - cycles)
    cycles *= seasonal_strength(draw, task, firmness)
    if not is_yearly and year < 10 * draw.length:
        cycles += draw.sometimes(0.55, lambda few: few.log_uniform(0.15, 2) * few.season(year, 0.8))
    # In some series the same few days stand out each year.
    if year >= 52 and year < draw.length:
        cycles += draw.sometimes(
            0.35, lambda few: few.log_uniform(0.1, 0.8) * few.pattern(year, 9).clip(-3, 3) ** 3 / 5
        )
    return cycles


def _working_week(draw: Parts, day: float, daily: ndarray) -> ndarray:
    """Give the weekends of a daily season (S, T) another shape, size and level.

    A weekend pattern is added in a different amount on each weekday: near 0 on working days, and
    near 1 at the weekend. ``day`` is the number of steps in a day.
    """
    weekday = (draw.time // day + _first_weekday(draw)).astype(np.int64) % 7
    by_weekday = draw.log_uniform(0.02, 0.25) * draw.rng.standard_normal(
        (draw.n_series, 7), np.float32
    )
    by_weekday[:, 5:] += np.hstack([draw.uniform(0.3, 1.1), draw.uniform(0.8, 1.1)])
    amount = draw.ewma(
        np.take_along_axis(by_weekday, weekday, axis=1), day * draw.log_uniform(0.005, 0.15)
    )
    weekend_pattern = draw.log_uniform(0.1, 0.8) * draw.pattern(day) - draw.uniform(0, 0.9) * (
        daily + draw.uniform(0, 2)
    )
    # In some series the week matters more than the day.
    weekend_pattern -= draw.chance(0.2) * draw.log_uniform(0.5, 5)
    return daily + amount * weekend_pattern * draw.chance(0.7)


def _first_weekday(draw: Parts) -> ndarray:
    """Draw the weekday (S, 1) of the first step. Most are 0, Monday, as the dates have it."""
    return draw.rng.integers(7, size=(draw.n_series, 1)) * draw.chance(0.25)


def seasonal_strength(draw: Parts, task: Task, share: float) -> ndarray:
    """Draw a factor (S, 1) for a season, which is 1 in a ``share`` of the series and otherwise 0.

    If the forecaster has found no season, it is more likely to be absent, and otherwise is faint.
    """
    if task.sp > 1:
        return draw.chance(share)
    return draw.chance(0.4) * draw.log_uniform(0.05, 0.8)


def noise_rhythm(draw: Parts, task: Task, share: float) -> ndarray:
    """Draw (S, T) factors on the noise, which follow the season in that share of the series.

    They are drawn apart from the level's season, so a flat series may be noisier at weekends.
    """
    if task.period == 1:
        return np.ones((draw.n_series, 1), np.float32)

    def log_factors(few: Parts) -> ndarray:
        by_phase = few.log_uniform(0.15, 0.9) * few.pattern(task.period, 0.7).clip(-2.5, 2.5)
        if task.day < 2 and task.period != 7:
            return by_phase
        is_weekend = (few.time // max(round(task.day), 1) + _first_weekday(few)) % 7 >= 5
        by_weekday = few.uniform(-2.2, 2.2) * (is_weekend - 0.4)
        # Half of these series follow the phase, 30% the weekend, and 20% both.
        kind = few.uniform()
        return by_phase * (kind < 0.7) + by_weekday * (kind > 0.5)

    return np.exp(draw.sometimes(share, log_factors))
