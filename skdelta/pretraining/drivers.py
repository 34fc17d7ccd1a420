"""This module draws covariates and other columns, which may drive a series or be irrelevant.

An effect may be delayed, smoothed, non-linear or absent, so a network has to learn from the history
how far to rely on it.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.pretraining import families
from skdelta.pretraining.events import typical_change, with_effect
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def draw_covariates(rng: np.random.Generator) -> tuple[Covariate, ...]:
    """Describe one to three columns of ``X``: flags, numbers known ahead, and past numbers."""
    covariates = []
    for name, kind in enumerate(rng.random(rng.integers(1, 4))):
        if kind < 0.35:
            # A flag has a mean, a standard deviation, and the value at which it is off.
            covariates.append(Covariate(name, "future", None, 0.15, 0.35, 0.0))
        else:
            covariates.append(Covariate(name, "past" if kind > 0.85 else "future", None))
    return tuple(covariates)


def with_covariates(
    draw: Parts, task: Task, values: ndarray, described: Sequence[Covariate]
) -> tuple[ndarray, ndarray]:
    """Draw the described covariates (S, T, C), and add their effects to the values (S, T).

    Return the new values and the covariates. A panel's series often share a lag and a strength.
    """
    covariates = []
    total_effect = np.zeros(values.shape)
    for column in described:
        covariate, cause = _flag(draw, task) if column.is_flag else _number(draw, task)
        # Some effects are spread over the following steps.
        cause = np.where(draw.chance(0.25), draw.ewma(cause, draw.log_uniform(0.5, 10)), cause)
        # A past covariate always acts with a lag. A known one now and then acts a step late.
        lags = draw.pooled(_lags(draw, task) if column.role == "past" else 1 * draw.chance(0.08))
        # A quarter of the covariates have no effect. The others' strength varies, and may drift.
        strength = draw.pooled(
            draw.log_uniform(0.2, 5) * np.sign(draw.normal()) * draw.chance(0.75)
        )
        strength = strength * np.exp(0.3 * draw.normal() + draw.sometimes(0.5, _drift))
        # Some interact with the covariates before them.
        strength *= 1 + draw.pooled(draw.chance(0.2) * draw.normal()) * np.tanh(total_effect)
        total_effect += _delayed(draw, cause, lags) * strength
        covariates.append(covariate)
    return with_effect(draw, task, values, total_effect), np.stack(covariates, axis=-1)


def led_by(draw: Parts, task: Task, values: ndarray, others: ndarray) -> ndarray:
    """Add a multiple of ``others`` (S, T) to the values (S, T).

    Most series follow the other column some steps later, some at once, and some not at all.
    """
    lags = _lags(draw, task) * draw.chance(0.8)
    cause = _delayed(draw, others - others.mean(axis=1, keepdims=True), lags)
    cause = np.where(draw.chance(0.3), draw.ewma(cause, draw.log_uniform(0.3, 4)), cause)
    strength = draw.log_uniform(0.4, 12) * np.sign(draw.normal() + 0.5) * draw.chance(0.9)
    # The strength is in typical changes of the values for each typical change of the other column.
    change_of_values = typical_change(task, values)
    change_of_others = typical_change(task, others) + 1e-9
    return values + cause * strength * change_of_values / change_of_others


def _flag(draw: Parts, task: Task) -> tuple[ndarray, ndarray]:
    """Draw a flag (S, T) that is on for runs of days, and its effect at a strength of 1."""
    runs = draw.by_day(task.day, lambda few: few.regimes(few.log_uniform(1, 8)))
    covariate = (runs > draw.uniform(0.3, 1.9)).astype(np.float32)
    return covariate, 2 * covariate


def _number(draw: Parts, task: Task) -> tuple[ndarray, ndarray]:
    """Draw a numeric covariate (S, T), and its standardised and perhaps non-linear effect.

    Some are random walks, which may seem to fit a series by chance.
    """
    kinds = families.weather, families.activity, families.market
    family = kinds[draw.rng.choice(3, p=[0.6, 0.25, 0.15])]
    is_stepwise = draw.chance(0.2)  # Such a covariate changes now and then, as a price does.
    covariate = np.where(is_stepwise, draw.regimes(draw.log_uniform(2, 30)), family(draw, task))
    linear = covariate - covariate.mean(axis=1, keepdims=True)
    linear /= linear.std(axis=1, keepdims=True) + 1e-6

    kind = draw.pooled(draw.uniform())
    knot = draw.pooled(draw.normal())
    v_shaped = np.abs(linear - knot)
    hinge = (linear - knot).clip(0)
    saturating = np.tanh(2 * linear)
    effect = np.select([kind < 0.15, kind < 0.3, kind < 0.4], [v_shaped, hinge, saturating], linear)
    return covariate, effect


def _lags(draw: Parts, task: Task) -> ndarray:
    """Draw a lag (S, 1) for each series, of the order of the horizon."""
    shortest = max(min(task.horizon / 8, 8), 1)
    longest = min(2 * task.horizon, LONGEST_LAG)
    return draw.log_uniform(shortest, longest).astype(np.int64)


def _delayed(draw: Parts, values: ndarray, lags: ndarray) -> ndarray:
    """Delay values (S, T) by lags (S, 1), repeating the first value at the start."""
    return np.take_along_axis(values, (np.arange(draw.length) - lags).clip(0), axis=1)


def _drift(draw: Parts) -> ndarray:
    """Draw the slow change (S, T) in the log of an effect's strength."""
    return draw.uniform(0.1, 0.5) * draw.ar1(draw.length * draw.log_uniform(0.03, 0.5))
