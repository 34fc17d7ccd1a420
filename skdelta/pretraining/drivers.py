"""Covariates and other columns, which cause a series, lead it, or say nothing."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from skdelta.frames.covariates import Covariate
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.pretraining import families
from skdelta.pretraining.events import moved, typical_change
from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def draw_covariates(rng: np.random.Generator) -> tuple[Covariate, ...]:
    """One to three columns of ``X``: flags, numbers that are known ahead, and past ones."""
    return tuple(
        Covariate(i, "future", None, 0.15, 0.35, 0.0)
        if kind < 0.35
        else Covariate(i, "past" if kind > 0.85 else "future", None)
        for i, kind in enumerate(rng.random(rng.integers(1, 4)))
    )


def with_covariates(
    p: Parts, task: Task, values: ndarray, described: Sequence[Covariate]
) -> tuple[ndarray, ndarray]:
    """The values with the covariates' effects, and the covariates (S, T, C)."""
    covariates, total = [], np.zeros(values.shape)
    for column in described:
        covariate, cause = _flag(p, task) if column.is_flag else _number(p, task)
        cause = np.where(p.chance(0.25), p.averaged(cause, p.size(0.5, 10)), cause)
        lags = p.pooled(_lags(p, task) if column.role == "past" else 1 * p.chance(0.08))
        strength = p.pooled(p.size(0.2, 5) * np.sign(p.normal()) * p.chance(0.75))
        strength = strength * np.exp(0.3 * p.normal() + p.some(0.5, _drift))
        strength *= 1 + p.pooled(p.chance(0.2) * p.normal()) * np.tanh(total)  # with a partner
        total += _delayed(p, cause, lags) * strength
        covariates.append(covariate)
    return moved(p, task, values, total), np.stack(covariates, axis=-1)


def led_by(p: Parts, task: Task, values: ndarray, others: ndarray) -> ndarray:
    """Most series follow the other's steps later, some at once, and some not at all."""
    lags = _lags(p, task) * p.chance(0.8)
    cause = _delayed(p, others - others.mean(axis=1, keepdims=True), lags)
    cause = np.where(p.chance(0.3), p.averaged(cause, p.size(0.3, 4)), cause)
    strength = p.size(0.4, 12) * np.sign(p.normal() + 0.5) * p.chance(0.9)
    return values + cause * strength * typical_change(task, values) / (
        typical_change(task, others) + 1e-9
    )


def _flag(p: Parts, task: Task) -> tuple[ndarray, ndarray]:
    runs = p.by_day(task.day, lambda x: x.regimes(x.size(1, 8)))
    covariate = (runs > p.uniform(0.3, 1.9)).astype(np.float32)
    return covariate, 2 * covariate


def _number(p: Parts, task: Task) -> tuple[ndarray, ndarray]:
    """A covariate, and its standardised and perhaps bent effect. A walk may fit by chance."""
    kinds = families.weather, families.activity, families.market
    family = kinds[p.rng.choice(3, p=[0.6, 0.25, 0.15])]
    covariate = np.where(p.chance(0.2), p.regimes(p.size(2, 30)), family(p, task))
    cause = covariate - covariate.mean(axis=1, keepdims=True)
    cause /= cause.std(axis=1, keepdims=True) + 1e-6
    kind, bend = p.pooled(p.uniform()), p.pooled(p.normal())
    bent = np.abs(cause - bend), (cause - bend).clip(0), np.tanh(2 * cause)
    return covariate, np.select([kind < 0.15, kind < 0.3, kind < 0.4], bent, cause)


def _lags(p: Parts, task: Task) -> ndarray:
    return p.size(max(min(task.horizon / 8, 8), 1), min(2 * task.horizon, LONGEST_LAG)).astype(
        np.int64
    )


def _delayed(p: Parts, values: ndarray, lags: ndarray) -> ndarray:
    return np.take_along_axis(values, (np.arange(p.length) - lags).clip(0), axis=1)


def _drift(p: Parts) -> ndarray:
    return p.uniform(0.1, 0.5) * p.reverting(p.length * p.size(0.03, 0.5))
