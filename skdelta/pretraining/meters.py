"""This module draws the families of series that meters record every hour or more often.

Like those of ``families``, each public function takes a ``Parts`` and returns series (S, T).
"""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.families import multiplicative_or_additive
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.seasons import calendar, noise_rhythm, seasonal_strength
from skdelta.pretraining.tasks import Task


def load(draw: Parts, task: Task) -> ndarray:
    """Draw sums over many users, such as a grid's load or its price.

    They have little noise from step to step. What is unknown is the weather, which moves smoothly
    and bears on some hours of the day more than on others.
    """
    day = _day(task)
    rhythm = draw.ewma(calendar(draw, task, firmness=0.98), day * draw.log_uniform(0.004, 0.06))
    level = rhythm * np.exp(
        draw.log_uniform(0.03, 0.3) * draw.smooth(day * draw.log_uniform(0.5, 8))
    )
    # Every series has one weather variable, and most have a second.
    for share in (1, 0.7):
        sensitivity = (
            1 + draw.uniform(0, 0.7) * draw.pattern(day, 0.4) + draw.uniform(0, 0.5) * rhythm
        )
        weather = draw.sometimes(share, lambda few: few.smooth(day * few.log_uniform(0.4, 10)))
        weather = draw.ewma(weather, day * draw.log_uniform(0.02, 0.3))
        # Heat waves raise the load more than in proportion.
        weather += draw.uniform(0, 0.4) * draw.chance(0.5) * weather.clip(0) ** 2
        level += draw.log_uniform(0.06, 0.7) * sensitivity * weather
    shocks = draw.shocks() * noise_rhythm(draw, task, 0.5)
    level += draw.log_uniform(0.02, 0.3) * draw.smooth(day * draw.log_uniform(0.03, 0.5), shocks)
    level += draw.log_uniform(0.003, 0.12) * shocks
    spikes = draw.sometimes(0.2, lambda few: few.log_uniform(0.1, 2) * np.exp(few.smooth(day) - 1))
    # Scarcity adds spikes at the peaks.
    level += spikes * (level - draw.uniform(0, 1.2)).clip(0, 3) ** 2
    return multiplicative_or_additive(draw, level * draw.log_uniform(0.05, 0.5), 0.6)


def saturating(draw: Parts, task: Task) -> ndarray:
    """Draw outputs that rest on a floor or a capacity: wind and sun, or how full a car park is."""
    day = _day(task)
    supply = draw.smooth(day * draw.log_uniform(0.1, 2.5), draw.shocks())
    supply += draw.log_uniform(0.1, 0.9) * draw.ar1(
        np.maximum(day * draw.log_uniform(0.02, 0.4), 0.5), draw.shocks()
    )
    supply += draw.sometimes(
        0.5, lambda few: few.log_uniform(0.1, 0.6) * few.ar1(day * few.log_uniform(5, 100))
    )
    follows_clock = draw.chance(0.35)
    supply += calendar(draw, task) * np.where(
        follows_clock, draw.log_uniform(1, 5), draw.log_uniform(0.05, 0.5)
    )
    supply /= supply.std(axis=1, keepdims=True) + 1e-6
    # A logistic curve, stretched a little and clipped, lets the output reach 0 and 1.
    share_used = expit(draw.log_uniform(1, 4) * (supply + draw.uniform(-0.9, 0.6)))
    share_used = (share_used * draw.uniform(1, 1.25) - draw.uniform(0, 0.15)).clip(0, 1)

    # Solar output is a clipped daily wave, whose length follows the year, dimmed by clouds.
    angle = 2 * np.pi * (draw.time / day + draw.uniform())
    day_length = draw.uniform(-0.3, 0.3) + 0.3 * np.sin(draw.time / day / 58 + draw.uniform(0, 7))
    sunlight = (draw.log_uniform(1, 3) * (np.cos(angle) + day_length)).clip(
        0, 1 + draw.chance(0.5) * 9
    )
    clearness = 1 - draw.uniform(0.6, 1) * share_used
    has_sun = draw.chance(0.3) * (seasonal_strength(draw, task, 1) == 1) * ~follows_clock
    return np.where(has_sun, sunlight * clearness, share_used)


def pulses(draw: Parts, task: Task) -> ndarray:
    """Draw one household's or server's use: a base load, and jobs that start more at some hours."""
    day = _day(task)
    busyness = draw.uniform(0.3, 1.6) * calendar(draw, task, firmness=0.9).clip(-3, 2.5)
    busyness += draw.sometimes(
        0.6, lambda few: few.uniform(0.2, 1) * few.ar1(day * few.log_uniform(0.05, 5))
    )
    values = 1 + draw.log_uniform(0.02, 0.5) * expit(busyness) * 2
    # Every series has one kind of job, and most have a second.
    for share in (1, 0.6):
        duration = np.maximum(day * draw.log_uniform(0.005, 0.15), 0.3)
        starts = draw.happens(draw.log_uniform(0.01, 0.6) * np.exp(busyness) / (duration + 1))
        sizes = (
            draw.log_uniform(0.3, 8)
            * draw.chance(share)
            * np.exp(draw.uniform(0.05, 0.9) * draw.white_noise())
        )
        # A job either runs at a constant size until it stops, or fades away.
        running = draw.forward_fill(starts * sizes, starts | draw.happens(1 / (duration + 1)))
        fading = draw.ewma(starts * sizes, duration) * (duration + 0.5)
        values += np.where(draw.chance(0.6), running, fading)
    noise = draw.log_uniform(0.01, 0.3) * draw.ar1(draw.log_uniform(0.1, 5), draw.shocks())
    return values * np.exp(
        noise + draw.sometimes(0.4, lambda few: few.log_uniform(0.02, 0.3) * few.smooth(3 * day))
    )


def ramps(draw: Parts, task: Task) -> ndarray:
    """Draw stocks that fill or drain, and are reset on the clock or when they reach a limit."""
    day = _day(task)
    rate = np.exp(draw.uniform(0, 1.2) * calendar(draw, task).clip(-3, 2))
    rate *= np.exp(draw.log_uniform(0.05, 0.7) * draw.ar1(day * draw.log_uniform(0.05, 5)))
    chance_of_move = draw.log_uniform(0.1, 4).clip(max=1)
    moves = (
        rate
        * draw.happens(chance_of_move)
        * np.exp(draw.log_uniform(0.03, 0.8) * draw.white_noise())
    )
    total = (moves / moves.mean(axis=1, keepdims=True).clip(1e-6)).cumsum(axis=1)

    # The stock is reset each day or week, wraps round at a limit, or is a queue that is served at a
    # constant rate.
    n_days = np.where(draw.chance(0.5), 1, 7)
    is_due = (draw.time + np.floor(day * draw.uniform(0, 7))) % np.rint(day * n_days) == 0
    on_clock = total - draw.forward_fill(total, is_due)
    at_limit = total % (day * draw.log_uniform(0.2, 10))
    queue = total - draw.uniform(1.02, 1.6) * draw.time
    queue -= np.minimum.accumulate(queue, axis=1)
    kind = draw.uniform()
    stock = np.select([kind < 0.35, kind < 0.65], [on_clock, at_limit], queue)
    stock /= stock.max(axis=1, keepdims=True) + 1e-6
    stock = np.where(draw.chance(0.25), 1 - stock, stock)
    return stock + draw.sometimes(0.5, lambda few: few.log_uniform(0.002, 0.05) * few.shocks())


def _day(task: Task) -> float:
    """Give the steps in a day or, where the steps are too long for that, in the main season."""
    return task.day if task.day >= 2 else max(task.period, 4)
