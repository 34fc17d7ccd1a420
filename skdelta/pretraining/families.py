"""Kinds of series, each a recipe of random parts. All give (S, T)."""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.seasons import calendar, is_seasonal, noise_rhythm
from skdelta.pretraining.tasks import Task


def economic(p: Parts, task: Task) -> ndarray:
    """Sales, prices and populations: growth that wanders, shocks that last, and a season."""
    year = min(task.year, 365.25)
    growth = (0.052 + 0.048 * p.normal()) * p.size(0.3, 2) * p.chance(0.85)
    growth = growth + p.some(0.7, lambda x: x.size(0.008, 0.08) * x.smooth(year * x.size(0.5, 20)))
    growth += p.some(0.4, lambda x: x.size(0.02, 0.15) * x.regimes(year * x.size(1.5, 12)))
    # Slumps, and the odd boom: nothing in a calm history foretells them.
    growth -= p.some(0.5, lambda x: x.size(0.03, 0.3) * _spells(x, year))
    growth += p.some(0.15, lambda x: x.size(0.05, 0.4) * np.exp(-x.time / year / x.size(2, 20)))
    unrest = np.exp(p.some(0.6, lambda x: x.uniform(0.2, 0.7) * x.regimes(year * x.size(2, 12))))
    # Real series turn and roughen more often than their own pasts would suggest.
    is_later = p.time > task.history + year * p.uniform(-1, 1)
    growth += is_later * p.chance(0.45) * p.size(0.01, 0.15) * (p.normal() + 0.1)
    unrest *= np.exp(is_later * p.uniform(0, 0.4))
    shocks = unrest * p.some(0.85, lambda x: x.size(0.01, 0.15) * x.shocks())
    shocks = p.averaged(shocks, p.chance(0.35) * year * p.size(0.05, 1) + 0.01)  # momentum
    steps = growth / year + shocks / year**0.5
    steps += p.some(0.25, lambda x: x.size(0.05, 0.4) * x.jumps(year * x.size(2, 20)))
    level = steps.cumsum(axis=1)
    level += p.some(0.45, lambda x: x.size(0.01, 0.15) * x.reverting(x.size(0.5, 2 * year)))
    level += p.some(0.2, lambda x: x.size(0.01, 0.12) * x.cycle(year * x.uniform(3, 10), 0.7))
    noise = p.size(0.004, 0.2) * (0.5 if year == 1 else 1)
    unrest = unrest * noise_rhythm(p, task, 0.12)
    level += noise * np.sqrt(unrest) * p.some(0.55 if year == 1 else 0.8, Parts.shocks)
    level += np.sqrt(noise * p.size(0.02, 1)) * p.size(0.4, 2) * calendar(p, task)
    level = (level - level[:, [min(task.history, p.length - 1)]]) * p.size(0.5, 1.6)
    return bent(p, level, 0.65)


def market(p: Parts, task: Task) -> ndarray:
    """Prices and rates, whose past tells how far they may move but hardly which way."""
    unrest = np.exp(p.some(0.6, lambda x: x.uniform(0.1, 0.5) * x.reverting(x.size(10, 500))))
    steps = (
        unrest
        * noise_rhythm(p, task, 0.4 * (task.day >= 2))
        * np.where(p.chance(0.3), p.white(), p.shocks())
    )
    steps += p.some(0.15, lambda x: x.size(3, 12) * x.jumps(x.size(100, 2000)))
    steps += p.chance(0.4) * p.size(0.03, 0.5) / max(task.year, 12) ** 0.5
    level = steps.cumsum(axis=1) + p.some(0.2, lambda x: x.size(0.1, 0.8) * x.white())
    level -= level[:, [min(task.history, p.length - 1)]]
    return bent(p, level * p.size(0.05, 1) / p.length**0.5, 0.6)


def activity(p: Parts, task: Task) -> ndarray:
    """Traffic, load and visits: a firm rhythm, with days off and a level that comes back."""
    day = max(task.day, 1)
    rhythm, unrest = calendar(p, task, firmness=0.95), p.size(0.04, 0.8)
    noise_size = noise_rhythm(p, task, 0.35)
    unsteady = p.size(0.15, 1) * p.reverting(p.size(0.5, max(day, 3)), noise_size * p.shocks())
    unsteady += p.some(0.75, lambda x: x.size(0.15, 1.2) * x.smooth(day * x.size(0.3, 30)))
    unsteady += noise_size * p.some(0.75, lambda x: x.size(0.15, 1) * x.shocks())
    unsteady += p.some(0.4, lambda x: x.size(0.02, 0.3) * x.shocks().cumsum(axis=1) / day**0.5)
    unsteady += p.some(0.25, lambda x: x.size(0.5, 4) * x.regimes(day * x.size(10, 200)))
    unsteady += p.some(0.2, lambda x: x.size(0.003, 0.1) * (x.normal() + 0.5) * x.time / day)
    unsteady += p.some(0.2, lambda x: x.size(1, 6) * x.bursts(x.size(30, 600), x.size(0.3, day)))
    lulls = p.some(0.3, lambda x: x.regimes(day * x.size(2, 15)) > x.uniform(1.2, 2))  # vacations
    unsteady -= p.size(1, 5) * p.averaged(lulls, day * p.size(0.1, 3))
    unsteady *= np.exp(p.uniform(0, 0.5) * p.chance(0.4) * rhythm.clip(-3, 3))
    level = rhythm + unrest * unsteady
    floor = np.where(p.chance(0.2), p.uniform(-2, 0.3), -np.inf)
    values = bent(p, np.maximum(level, floor) * p.size(0.1, 0.9), 0.6)
    # What the activity takes away from, as traffic does from speed
    return np.where(p.chance(0.07), 1 / (1 + (values.clip(0) / p.size(1, 3)) ** 4), values)


def weather(p: Parts, task: Task) -> ndarray:
    """Smooth swings over hours and days, under the sun's two cycles. Some rest on a limit."""
    day = task.day
    level = p.smooth(np.maximum(day * p.size(0.3, 8), 0.3), p.shocks())
    level += p.some(0.7, lambda x: x.size(0.1, 0.8) * x.reverting(x.size(0.5, max(day / 2, 2))))
    level += p.some(0.4, lambda x: x.size(0.1, 0.8) * x.reverting(max(day, 0.2) * x.size(8, 200)))
    level += p.some(0.5, lambda x: x.size(0.02, 0.6) * x.shocks())
    if task.year > 2:
        level += p.some(0.8, lambda x: x.size(0.5, 4) * x.pattern(task.year, 0.25))
    if day >= 2:
        sun = p.pattern(day, 0.4) * np.exp(p.uniform(0.1, 0.6) * p.smooth(day * p.size(0.7, 5)))
        level += sun * p.size(0.1, 2.5) * is_seasonal(p, task, 0.9)
    kind, edge = p.uniform(), p.uniform(-0.5, 1.8) * level.std(axis=1, keepdims=True)
    level -= level.mean(axis=1, keepdims=True)
    rain = (level - edge).clip(0) ** p.uniform(1, 2)
    skewed, limited = np.exp(p.uniform(0.1, 0.7) * level.clip(-8, 8)), expit(level + p.normal())
    values = np.select([kind < 0.12, kind < 0.32, kind < 0.42], [rain, skewed, limited], level)
    if day >= 2:
        light = (p.pattern(day, 0.15) + p.uniform(-0.5, 0.5)).clip(0) * limited
        values = np.where(kind > 0.88, light, values)
    return values


def demand(p: Parts, task: Task) -> ndarray:
    """Counts, down to sparse and lumpy ones, with promotions and a product's life."""
    span = max(task.period, 12)
    level = p.size(0.05, 0.8) * calendar(p, task)
    level += p.some(0.7, lambda x: x.size(0.08, 0.7) * x.reverting(span * x.size(0.2, 20)))
    level += p.some(0.3, lambda x: x.size(0.2, 1) * x.regimes(span * x.size(1, 30)))
    level += p.some(0.3, lambda x: x.size(0.3, 2) * (x.normal() - 0.4) * (x.time / x.length - 0.5))
    promoted = p.some(0.35, lambda x: x.regimes(x.size(1, 14)) > x.uniform(0.6, 1.8))
    level += promoted * p.uniform(0.4, 2) + p.size(0.05, 0.8) * p.white()
    rate = p.size(0.1, 40) * np.exp(level.clip(-9, 7))
    rate *= 1 - p.some(0.15, lambda x: x.regimes(span * x.size(0.3, 10)) > x.uniform(0.5, 2))
    counts = p.rng.poisson(rate).astype(np.float32)
    return counts * np.rint(np.exp(p.some(0.25, lambda x: np.abs(x.normal() + x.white()))))


def flow(p: Parts, task: Task) -> ndarray:
    """Rivers, epidemics and attention: sudden rises that drain away, often in their season."""
    timescale = p.size(0.5, 30)
    season = p.size(0.2, 1.2) * calendar(p, task)
    if task.year > task.period + 1:
        season *= p.chance(0.3)
        season += p.some(0.7, lambda x: x.size(0.3, 1.2) * x.pattern(task.year, 0.7))
    rises = p.averaged(p.bursts(timescale * p.size(1, 15), timescale), p.size(0.1, 3))
    base = p.size(0.1, 0.6) * p.smooth(timescale * p.size(1, 20)) + p.size(0.003, 0.2) * p.white()
    values = np.exp(season + base) * (1 + p.size(0.7, 15) * rises) ** p.uniform(0.6, 1)
    return np.where(p.chance(0.12), values.cumsum(axis=1), values)  # running totals


def machine(p: Parts, task: Task) -> ndarray:
    """Servers and sensors: regimes, switches, ramps that reset, and spikes."""
    span = max(task.period, 20)
    level = p.some(0.5, lambda x: x.regimes(span * x.size(0.1, 10)))
    level += p.some(0.35, lambda x: 2.0 * (x.regimes(span * x.size(0.03, 3)) > x.uniform(0, 1.5)))
    level += p.some(0.12, lambda x: 3 * ((x.time / x.size(6, 4 * span) + x.uniform()) % 1))
    level += p.some(0.15, lambda x: x.cycle(x.size(4, 4 * span), x.size(1, 100)))
    level = p.averaged(level, p.size(0.05, 5)) + p.size(0.1, 3) * calendar(p, task)
    level += p.some(0.7, lambda x: x.size(0.05, 1) * x.reverting(x.size(1, 5 * span), x.shocks()))
    level += p.some(0.3, lambda x: x.size(0.5, 5) * x.bursts(x.size(10, 500), x.size(0.2, 10)))
    noise_size = noise_rhythm(p, task, 0.3) * np.exp(p.some(0.3, lambda x: 0.7 * x.regimes(span)))
    level += p.size(0.01, 0.6) * p.shocks() * noise_size
    floor = np.where(p.chance(0.2), p.uniform(-1.5, 0.5), -np.inf)
    ceiling = np.where(p.chance(0.1), p.uniform(0.7, 2.5), np.inf)
    return bent(p, level.clip(floor, ceiling) * p.size(0.1, 0.6), 0.35)


def autoregressive(p: Parts, task: Task) -> ndarray:
    """Seasonal ARIMA: shocks that swing, and echo a season later. A slower season may scale it."""
    level, period = p.shocks() * noise_rhythm(p, task, 0.3), max(task.period, 2)
    level += p.some(0.6, lambda x: x.size(0.5, 3) * x.reverting(x.size(1, 3 * period), x.shocks()))
    level += p.some(0.35, lambda x: x.size(0.5, 3) * x.cycle(x.size(3, 60), x.size(0.5, 6)))
    level = p.averaged(level, p.size(0.05, max(period / 8, 1)))
    echo = p.uniform(0.2, 1.15).clip(max=1) * is_seasonal(p, task, 0.9) * (task.period > 1)
    for first in range(period, p.length, period):
        later = level[:, first : first + period]
        later += echo * level[:, first - period :][:, : later.shape[1]]
    level /= level.std(axis=1, keepdims=True) + 1e-6
    level += p.size(0.3, 4) * calendar(p, task)
    slower = 7 * period if task.day >= 2 else max(task.year, 4 * period)
    level *= np.exp(p.some(0.5, lambda x: x.uniform(0.1, 0.5) * x.pattern(slower, 0.4)))
    level += p.some(0.3, lambda x: x.size(0.02, 0.3) * x.white().cumsum(axis=1) / period**0.5)
    return bent(p, level * p.size(0.03, 0.3), 0.5)


def textbook(p: Parts, task: Task) -> ndarray:
    """A line, a fixed season and plain noise, or a random walk, in any mix."""
    span = max(task.history, 8)
    level = p.some(0.45, lambda x: x.size(0.5, 20) * x.normal() * x.time / span)
    level += p.some(0.08, lambda x: x.size(0.5, 10) * x.normal() * (x.time / span) ** 2)
    if task.period > 1:
        shape = np.where(p.chance(0.5), p.pattern(task.period, 0.1), p.pattern(task.period))
        level += shape * is_seasonal(p, task, 0.85)
    level += p.some(0.12, lambda x: np.sin(x.time * 2 * np.pi / x.size(3, span) + x.uniform(0, 7)))
    kind, white = p.uniform(), p.white() * noise_rhythm(p, task, 0.3)
    kinds = white.cumsum(axis=1), p.reverting(p.size(0.7, 30), white)
    return level + p.size(0.01, 2) * np.select([kind < 0.25, kind < 0.45], kinds, white)


def _spells(p: Parts, year: float) -> ndarray:
    """0, but for about a year in seven."""
    draws = p.regimes(year * p.size(0.6, 2) + 0.3)
    return (draws > 1.2) - 0.7 * (draws < -1.7)


def bent(p: Parts, level: ndarray, share: float) -> ndarray:
    """Changes multiply in that share of the series, and add up in the others."""
    return np.where(p.chance(share), np.exp(level.clip(-15, 15)), 1 + level)
