"""Kinds of series that meters record every hour or more often. Each function gives (S, T)."""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.families import bent
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.seasons import calendar, is_seasonal, noise_rhythm
from skdelta.pretraining.tasks import Task


def load(p: Parts, task: Task) -> ndarray:
    """Draw sums over many users, such as a grid's load or its price.

    They have little noise from step to step. What is unknown is the weather, which moves smoothly
    and bears on some hours of the day more than on others.
    """
    day = _day(task)
    rhythm = p.averaged(calendar(p, task, firmness=0.98), day * p.size(0.004, 0.06))
    level = rhythm * np.exp(p.size(0.03, 0.3) * p.smooth(day * p.size(0.5, 8)))
    for share in (1, 0.7):
        sensitivity = 1 + p.uniform(0, 0.7) * p.pattern(day, 0.4) + p.uniform(0, 0.5) * rhythm
        weather = p.some(share, lambda x: x.smooth(day * x.size(0.4, 10)))
        weather = p.averaged(weather, day * p.size(0.02, 0.3))
        weather += p.uniform(0, 0.4) * p.chance(0.5) * weather.clip(0) ** 2  # heat waves
        level += p.size(0.06, 0.7) * sensitivity * weather
    shocks = p.shocks() * noise_rhythm(p, task, 0.5)
    level += p.size(0.02, 0.3) * p.smooth(day * p.size(0.03, 0.5), shocks)
    level += p.size(0.003, 0.12) * shocks
    spikes = p.some(0.2, lambda x: x.size(0.1, 2) * np.exp(x.smooth(day) - 1))
    level += spikes * (level - p.uniform(0, 1.2)).clip(0, 3) ** 2  # scarcity, at the peaks
    return bent(p, level * p.size(0.05, 0.5), 0.6)


def saturating(p: Parts, task: Task) -> ndarray:
    """Draw outputs that rest on a floor or a capacity: wind and sun, or how full a car park is."""
    day = _day(task)
    supply = p.smooth(day * p.size(0.1, 2.5), p.shocks())
    supply += p.size(0.1, 0.9) * p.reverting(np.maximum(day * p.size(0.02, 0.4), 0.5), p.shocks())
    supply += p.some(0.5, lambda x: x.size(0.1, 0.6) * x.reverting(day * x.size(5, 100)))
    follows_clock = p.chance(0.35)
    supply += calendar(p, task) * np.where(follows_clock, p.size(1, 5), p.size(0.05, 0.5))
    supply /= supply.std(axis=1, keepdims=True) + 1e-6
    share_used = expit(p.size(1, 4) * (supply + p.uniform(-0.9, 0.6)))
    share_used = (share_used * p.uniform(1, 1.25) - p.uniform(0, 0.15)).clip(0, 1)

    angle = 2 * np.pi * (p.time / day + p.uniform())
    day_length = p.uniform(-0.3, 0.3) + 0.3 * np.sin(p.time / day / 58 + p.uniform(0, 7))
    sunlight = (p.size(1, 3) * (np.cos(angle) + day_length)).clip(0, 1 + p.chance(0.5) * 9)
    clearness = 1 - p.uniform(0.6, 1) * share_used
    has_sun = p.chance(0.3) * (is_seasonal(p, task, 1) == 1) * ~follows_clock
    return np.where(has_sun, sunlight * clearness, share_used)


def pulses(p: Parts, task: Task) -> ndarray:
    """Draw one household's or server's use: a base load, and jobs that start more at some hours."""
    day = _day(task)
    busyness = p.uniform(0.3, 1.6) * calendar(p, task, firmness=0.9).clip(-3, 2.5)
    busyness += p.some(0.6, lambda x: x.uniform(0.2, 1) * x.reverting(day * x.size(0.05, 5)))
    values = 1 + p.size(0.02, 0.5) * expit(busyness) * 2
    for share in (1, 0.6):
        duration = np.maximum(day * p.size(0.005, 0.15), 0.3)
        starts = p.happens(p.size(0.01, 0.6) * np.exp(busyness) / (duration + 1))
        sizes = p.size(0.3, 8) * p.chance(share) * np.exp(p.uniform(0.05, 0.9) * p.white())
        running = p.held(starts * sizes, starts | p.happens(1 / (duration + 1)))
        fading = p.averaged(starts * sizes, duration) * (duration + 0.5)
        values += np.where(p.chance(0.6), running, fading)
    noise = p.size(0.01, 0.3) * p.reverting(p.size(0.1, 5), p.shocks())
    return values * np.exp(noise + p.some(0.4, lambda x: x.size(0.02, 0.3) * x.smooth(3 * day)))


def ramps(p: Parts, task: Task) -> ndarray:
    """Draw stocks that fill or drain, and are reset on the clock or when they reach a limit."""
    day = _day(task)
    rate = np.exp(p.uniform(0, 1.2) * calendar(p, task).clip(-3, 2))
    rate *= np.exp(p.size(0.05, 0.7) * p.reverting(day * p.size(0.05, 5)))
    chance_of_move = p.size(0.1, 4).clip(max=1)
    moves = rate * p.happens(chance_of_move) * np.exp(p.size(0.03, 0.8) * p.white())
    total = (moves / moves.mean(axis=1, keepdims=True).clip(1e-6)).cumsum(axis=1)

    n_days = np.where(p.chance(0.5), 1, 7)
    is_due = (p.time + np.floor(day * p.uniform(0, 7))) % np.rint(day * n_days) == 0
    on_clock = total - p.held(total, is_due)
    at_limit = total % (day * p.size(0.2, 10))
    queue = total - p.uniform(1.02, 1.6) * p.time
    queue -= np.minimum.accumulate(queue, axis=1)
    kind = p.uniform()
    stock = np.select([kind < 0.35, kind < 0.65], [on_clock, at_limit], queue)
    stock /= stock.max(axis=1, keepdims=True) + 1e-6
    stock = np.where(p.chance(0.25), 1 - stock, stock)
    return stock + p.some(0.5, lambda x: x.size(0.002, 0.05) * x.shocks())


def _day(task: Task) -> float:
    """Give the steps in a day or, where the steps are too long for that, in the main season."""
    return task.day if task.day >= 2 else max(task.period, 4)
