"""This module draws synthetic series of nine families, such as sales, traffic and weather.

Each family is a structural time series model with random parameters: a sum of trends, seasons,
autoregressive terms and noise. ``parts`` explains the building blocks. Every family is a function
that takes a ``Parts`` named ``draw`` and returns series (S, T).

The numbers are the ranges and probabilities of the prior. Changing them, or the order of the draws,
changes the series that a seed gives.
"""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.seasons import calendar, noise_rhythm, seasonal_strength
from skdelta.pretraining.tasks import Task


def economic(draw: Parts, task: Task) -> ndarray:
    """Draw sales, prices and populations: a wandering growth rate, lasting shocks and a season."""
    year = min(task.year, 365.25)

    # The yearly growth rate is a constant, plus slow swings and changes of regime.
    growth = (0.052 + 0.048 * draw.normal()) * draw.log_uniform(0.3, 2) * draw.chance(0.85)
    growth = growth + draw.sometimes(
        0.7, lambda few: few.log_uniform(0.008, 0.08) * few.smooth(year * few.log_uniform(0.5, 20))
    )
    growth += draw.sometimes(
        0.4, lambda few: few.log_uniform(0.02, 0.15) * few.regimes(year * few.log_uniform(1.5, 12))
    )
    # There are slumps and the odd boom, which nothing in a calm history foretells.
    growth -= draw.sometimes(
        0.5, lambda few: few.log_uniform(0.03, 0.3) * _slumps_and_booms(few, year)
    )
    # A young series may grow faster at first.
    growth += draw.sometimes(
        0.15,
        lambda few: few.log_uniform(0.05, 0.4) * np.exp(-few.time / year / few.log_uniform(2, 20)),
    )
    volatility = np.exp(
        draw.sometimes(
            0.6, lambda few: few.uniform(0.2, 0.7) * few.regimes(year * few.log_uniform(2, 12))
        )
    )

    # Real series turn and grow more volatile more often than their own pasts would suggest. So both
    # may happen within a year of the origin.
    is_later = draw.time > task.history + year * draw.uniform(-1, 1)
    growth += is_later * draw.chance(0.45) * draw.log_uniform(0.01, 0.15) * (draw.normal() + 0.1)
    volatility *= np.exp(is_later * draw.uniform(0, 0.4))

    # The level is a random walk with that drift, and with the odd jump.
    shocks = volatility * draw.sometimes(
        0.85, lambda few: few.log_uniform(0.01, 0.15) * few.shocks()
    )
    # Smoothing gives some series' shocks momentum.
    shocks = draw.ewma(shocks, draw.chance(0.35) * year * draw.log_uniform(0.05, 1) + 0.01)
    steps = growth / year + shocks / year**0.5
    steps += draw.sometimes(
        0.25, lambda few: few.log_uniform(0.05, 0.4) * few.jumps(year * few.log_uniform(2, 20))
    )
    level = steps.cumsum(axis=1)
    # These are passing deviations, and a business cycle of three to ten years.
    level += draw.sometimes(
        0.45, lambda few: few.log_uniform(0.01, 0.15) * few.ar1(few.log_uniform(0.5, 2 * year))
    )
    level += draw.sometimes(
        0.2, lambda few: few.log_uniform(0.01, 0.12) * few.cycle(year * few.uniform(3, 10), 0.7)
    )

    # Add observation noise and the season. Noisier series have larger seasons.
    noise = draw.log_uniform(0.004, 0.2) * (0.5 if year == 1 else 1)
    volatility = volatility * noise_rhythm(draw, task, 0.12)
    level += noise * np.sqrt(volatility) * draw.sometimes(0.55 if year == 1 else 0.8, Parts.shocks)
    level += (
        np.sqrt(noise * draw.log_uniform(0.02, 1)) * draw.log_uniform(0.4, 2) * calendar(draw, task)
    )
    # Measure the level from its value at the origin, so that its exponential stays moderate.
    level = (level - level[:, [min(task.history, draw.length - 1)]]) * draw.log_uniform(0.5, 1.6)
    return multiplicative_or_additive(draw, level, 0.65)


def market(draw: Parts, task: Task) -> ndarray:
    """Draw prices and rates: random walks whose past tells how far they move, but not which way."""
    volatility = np.exp(
        draw.sometimes(0.6, lambda few: few.uniform(0.1, 0.5) * few.ar1(few.log_uniform(10, 500)))
    )
    seasonal_share = 0.4 if task.day >= 2 else 0  # Only intraday steps have seasonal volatility.
    volatility = volatility * noise_rhythm(draw, task, seasonal_share)
    steps = volatility * np.where(draw.chance(0.3), draw.white_noise(), draw.shocks())
    # Some series also have jumps, a slight upward drift, or observation noise.
    steps += draw.sometimes(
        0.15, lambda few: few.log_uniform(3, 12) * few.jumps(few.log_uniform(100, 2000))
    )
    steps += draw.chance(0.4) * draw.log_uniform(0.03, 0.5) / max(task.year, 12) ** 0.5
    level = steps.cumsum(axis=1) + draw.sometimes(
        0.2, lambda few: few.log_uniform(0.1, 0.8) * few.white_noise()
    )
    level -= level[:, [min(task.history, draw.length - 1)]]
    return multiplicative_or_additive(
        draw, level * draw.log_uniform(0.05, 1) / draw.length**0.5, 0.6
    )


def activity(draw: Parts, task: Task) -> ndarray:
    """Draw traffic, load and visits: a firm season, with days off and a mean-reverting level."""
    day = max(task.day, 1)
    rhythm = calendar(draw, task, firmness=0.95)
    volatility = draw.log_uniform(0.04, 0.8)
    noise_size = noise_rhythm(draw, task, 0.35)

    # The deviation from the season is made of short-lived errors, slow swings and noise.
    deviation = draw.log_uniform(0.15, 1) * draw.ar1(
        draw.log_uniform(0.5, max(day, 3)), noise_size * draw.shocks()
    )
    deviation += draw.sometimes(
        0.75, lambda few: few.log_uniform(0.15, 1.2) * few.smooth(day * few.log_uniform(0.3, 30))
    )
    deviation += noise_size * draw.sometimes(
        0.75, lambda few: few.log_uniform(0.15, 1) * few.shocks()
    )
    # Some series also get a random walk, level shifts, a linear trend or bursts.
    deviation += draw.sometimes(
        0.4, lambda few: few.log_uniform(0.02, 0.3) * few.shocks().cumsum(axis=1) / day**0.5
    )
    deviation += draw.sometimes(
        0.25, lambda few: few.log_uniform(0.5, 4) * few.regimes(day * few.log_uniform(10, 200))
    )
    deviation += draw.sometimes(
        0.2, lambda few: few.log_uniform(0.003, 0.1) * (few.normal() + 0.5) * few.time / day
    )
    deviation += draw.sometimes(
        0.2,
        lambda few: (
            few.log_uniform(1, 6) * few.bursts(few.log_uniform(30, 600), few.log_uniform(0.3, day))
        ),
    )
    # These are lulls of several days, such as vacations.
    lulls = draw.sometimes(
        0.3, lambda few: few.regimes(day * few.log_uniform(2, 15)) > few.uniform(1.2, 2)
    )
    deviation -= draw.log_uniform(1, 5) * draw.ewma(lulls, day * draw.log_uniform(0.1, 3))
    # In some series the deviations are larger when the season is high.
    deviation *= np.exp(draw.uniform(0, 0.5) * draw.chance(0.4) * rhythm.clip(-3, 3))

    # Some series rest on a floor.
    level = rhythm + volatility * deviation
    floor = np.where(draw.chance(0.2), draw.uniform(-2, 0.3), -np.inf)
    values = multiplicative_or_additive(
        draw, np.maximum(level, floor) * draw.log_uniform(0.1, 0.9), 0.6
    )
    # A few measure what the activity reduces, as traffic reduces speed.
    return np.where(
        draw.chance(0.07), 1 / (1 + (values.clip(0) / draw.log_uniform(1, 3)) ** 4), values
    )


def weather(draw: Parts, task: Task) -> ndarray:
    """Draw smooth swings over hours and days, with daily and yearly cycles.

    Some rest on a limit.
    """
    day = task.day
    # The swings last for days. Quicker and slower deviations, and noise, may be added.
    level = draw.smooth(np.maximum(day * draw.log_uniform(0.3, 8), 0.3), draw.shocks())
    level += draw.sometimes(
        0.7, lambda few: few.log_uniform(0.1, 0.8) * few.ar1(few.log_uniform(0.5, max(day / 2, 2)))
    )
    level += draw.sometimes(
        0.4,
        lambda few: few.log_uniform(0.1, 0.8) * few.ar1(max(day, 0.2) * few.log_uniform(8, 200)),
    )
    level += draw.sometimes(0.5, lambda few: few.log_uniform(0.02, 0.6) * few.shocks())
    if task.year > 2:
        level += draw.sometimes(
            0.8, lambda few: few.log_uniform(0.5, 4) * few.pattern(task.year, 0.25)
        )
    if day >= 2:
        # The size of the daily cycle varies from day to day.
        sun = draw.pattern(day, 0.4) * np.exp(
            draw.uniform(0.1, 0.6) * draw.smooth(day * draw.log_uniform(0.7, 5))
        )
        level += sun * draw.log_uniform(0.1, 2.5) * seasonal_strength(draw, task, 0.9)

    # The level is then transformed to look like one kind of measurement, or left as it is.
    kind = draw.uniform()
    threshold = draw.uniform(-0.5, 1.8) * level.std(axis=1, keepdims=True)
    level -= level.mean(axis=1, keepdims=True)
    rain = (level - threshold).clip(0) ** draw.uniform(1, 2)
    skewed = np.exp(draw.uniform(0.1, 0.7) * level.clip(-8, 8))
    bounded = expit(level + draw.normal())
    values = np.select([kind < 0.12, kind < 0.32, kind < 0.42], [rain, skewed, bounded], level)
    if day >= 2:
        daylight = (draw.pattern(day, 0.15) + draw.uniform(-0.5, 0.5)).clip(0) * bounded
        values = np.where(kind > 0.88, daylight, values)
    return values


def demand(draw: Parts, task: Task) -> ndarray:
    """Draw Poisson counts, down to intermittent and lumpy ones, with promotions and stock-outs."""
    span = max(task.period, 12)
    # The log of the rate has a season, and perhaps slow swings, level shifts and a trend.
    level = draw.log_uniform(0.05, 0.8) * calendar(draw, task)
    level += draw.sometimes(
        0.7, lambda few: few.log_uniform(0.08, 0.7) * few.ar1(span * few.log_uniform(0.2, 20))
    )
    level += draw.sometimes(
        0.3, lambda few: few.log_uniform(0.2, 1) * few.regimes(span * few.log_uniform(1, 30))
    )
    level += draw.sometimes(
        0.3,
        lambda few: few.log_uniform(0.3, 2) * (few.normal() - 0.4) * (few.time / few.length - 0.5),
    )
    promoted = draw.sometimes(
        0.35, lambda few: few.regimes(few.log_uniform(1, 14)) > few.uniform(0.6, 1.8)
    )
    # Promotions lift the rate, and the noise makes the counts overdispersed.
    level += promoted * draw.uniform(0.4, 2) + draw.log_uniform(0.05, 0.8) * draw.white_noise()
    rate = draw.log_uniform(0.1, 40) * np.exp(level.clip(-9, 7))
    # In a stock-out the rate is 0.
    rate *= 1 - draw.sometimes(
        0.15, lambda few: few.regimes(span * few.log_uniform(0.3, 10)) > few.uniform(0.5, 2)
    )
    counts = draw.rng.poisson(rate).astype(np.float32)
    # Lumpy series sell in batches of random sizes.
    return counts * np.rint(
        np.exp(draw.sometimes(0.25, lambda few: np.abs(few.normal() + few.white_noise())))
    )


def flow(draw: Parts, task: Task) -> ndarray:
    """Draw rivers, epidemics and attention: sudden rises that decay, often in their season."""
    timescale = draw.log_uniform(0.5, 30)
    season = draw.log_uniform(0.2, 1.2) * calendar(draw, task)
    # These series follow the year more than any shorter period.
    if task.year > task.period + 1:
        season *= draw.chance(0.3)
        season += draw.sometimes(
            0.7, lambda few: few.log_uniform(0.3, 1.2) * few.pattern(task.year, 0.7)
        )
    rises = draw.ewma(
        draw.bursts(timescale * draw.log_uniform(1, 15), timescale), draw.log_uniform(0.1, 3)
    )
    base = (
        draw.log_uniform(0.1, 0.6) * draw.smooth(timescale * draw.log_uniform(1, 20))
        + draw.log_uniform(0.003, 0.2) * draw.white_noise()
    )
    values = np.exp(season + base) * (1 + draw.log_uniform(0.7, 15) * rises) ** draw.uniform(0.6, 1)
    # Some are running totals.
    return np.where(draw.chance(0.12), values.cumsum(axis=1), values)


def machine(draw: Parts, task: Task) -> ndarray:
    """Draw the readings of servers and sensors: regimes, switches, ramps that reset, and spikes."""
    span = max(task.period, 20)
    # The level may have regimes, an on-off switch, a sawtooth and a cycle of its own.
    level = draw.sometimes(0.5, lambda few: few.regimes(span * few.log_uniform(0.1, 10)))
    level += draw.sometimes(
        0.35, lambda few: 2.0 * (few.regimes(span * few.log_uniform(0.03, 3)) > few.uniform(0, 1.5))
    )
    level += draw.sometimes(
        0.12, lambda few: 3 * ((few.time / few.log_uniform(6, 4 * span) + few.uniform()) % 1)
    )
    level += draw.sometimes(
        0.15, lambda few: few.cycle(few.log_uniform(4, 4 * span), few.log_uniform(1, 100))
    )
    # It follows those with some inertia, and has a season.
    level = draw.ewma(level, draw.log_uniform(0.05, 5)) + draw.log_uniform(0.1, 3) * calendar(
        draw, task
    )

    # Add correlated errors, spikes, and noise whose size may change by regime.
    level += draw.sometimes(
        0.7,
        lambda few: few.log_uniform(0.05, 1) * few.ar1(few.log_uniform(1, 5 * span), few.shocks()),
    )
    level += draw.sometimes(
        0.3,
        lambda few: (
            few.log_uniform(0.5, 5) * few.bursts(few.log_uniform(10, 500), few.log_uniform(0.2, 10))
        ),
    )
    noise_size = noise_rhythm(draw, task, 0.3) * np.exp(
        draw.sometimes(0.3, lambda few: 0.7 * few.regimes(span))
    )
    level += draw.log_uniform(0.01, 0.6) * draw.shocks() * noise_size

    # Some readings saturate at a floor or a ceiling.
    floor = np.where(draw.chance(0.2), draw.uniform(-1.5, 0.5), -np.inf)
    ceiling = np.where(draw.chance(0.1), draw.uniform(0.7, 2.5), np.inf)
    return multiplicative_or_additive(
        draw, level.clip(floor, ceiling) * draw.log_uniform(0.1, 0.6), 0.35
    )


def autoregressive(draw: Parts, task: Task) -> ndarray:
    """Draw series like seasonal ARIMA: correlated shocks, which return a season later."""
    period = max(task.period, 2)
    level = draw.shocks() * noise_rhythm(draw, task, 0.3)
    level += draw.sometimes(
        0.6,
        lambda few: few.log_uniform(0.5, 3) * few.ar1(few.log_uniform(1, 3 * period), few.shocks()),
    )
    level += draw.sometimes(
        0.35,
        lambda few: (
            few.log_uniform(0.5, 3) * few.cycle(few.log_uniform(3, 60), few.log_uniform(0.5, 6))
        ),
    )
    level = draw.ewma(level, draw.log_uniform(0.05, max(period / 8, 1)))

    # This is a seasonal AR(1), applied in place a season at a time. At 1 it has a unit root.
    seasonal_coefficient = (
        draw.uniform(0.2, 1.15).clip(max=1) * seasonal_strength(draw, task, 0.9) * (task.period > 1)
    )
    for first in range(period, draw.length, period):
        later = level[:, first : first + period]
        later += seasonal_coefficient * level[:, first - period :][:, : later.shape[1]]
    level /= level.std(axis=1, keepdims=True) + 1e-6

    # Add a fixed season. A slower one may scale the series, and a random walk may move it.
    level += draw.log_uniform(0.3, 4) * calendar(draw, task)
    slower_period = 7 * period if task.day >= 2 else max(task.year, 4 * period)
    level *= np.exp(
        draw.sometimes(0.5, lambda few: few.uniform(0.1, 0.5) * few.pattern(slower_period, 0.4))
    )
    level += draw.sometimes(
        0.3, lambda few: few.log_uniform(0.02, 0.3) * few.white_noise().cumsum(axis=1) / period**0.5
    )
    return multiplicative_or_additive(draw, level * draw.log_uniform(0.03, 0.3), 0.5)


def textbook(draw: Parts, task: Task) -> ndarray:
    """Draw any mix of a line or parabola, a fixed season, a sine wave, and simple errors."""
    span = max(task.history, 8)
    level = draw.sometimes(
        0.45, lambda few: few.log_uniform(0.5, 20) * few.normal() * few.time / span
    )
    level += draw.sometimes(
        0.08, lambda few: few.log_uniform(0.5, 10) * few.normal() * (few.time / span) ** 2
    )
    if task.period > 1:
        shape = np.where(
            draw.chance(0.5), draw.pattern(task.period, 0.1), draw.pattern(task.period)
        )
        level += shape * seasonal_strength(draw, task, 0.85)
    level += draw.sometimes(
        0.12,
        lambda few: np.sin(few.time * 2 * np.pi / few.log_uniform(3, span) + few.uniform(0, 7)),
    )

    # The errors are a random walk, an AR(1) process or white noise.
    kind = draw.uniform()
    white_noise = draw.white_noise() * noise_rhythm(draw, task, 0.3)
    walk = white_noise.cumsum(axis=1)
    ar1 = draw.ar1(draw.log_uniform(0.7, 30), white_noise)
    errors = np.select([kind < 0.25, kind < 0.45], [walk, ar1], white_noise)
    return level + draw.log_uniform(0.01, 2) * errors


def _slumps_and_booms(draw: Parts, year: float) -> ndarray:
    """Draw spells of about a year: 1 in a slump, -0.7 in a boom, and 0 six years in seven."""
    draws = draw.regimes(year * draw.log_uniform(0.6, 2) + 0.3)
    return (draws > 1.2) - 0.7 * (draws < -1.7)


def multiplicative_or_additive(draw: Parts, level: ndarray, share: float) -> ndarray:
    """Return exp(level) for a random ``share`` of the series, and 1 + level for the others."""
    return np.where(draw.chance(share), np.exp(level.clip(-15, 15)), 1 + level)
