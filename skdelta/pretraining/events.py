"""Things that happen to series. Each looks the same in the history whether or not it returns.

Both answers are common, so a network has to learn what evidence tells them apart.
"""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def with_events(p: Parts, task: Task, values: ndarray) -> ndarray:
    """Each kind in its share of the series (S, T), or in all if it is the task's emphasis."""
    for name, (change, share) in _KINDS.items():
        is_chosen = p.chance(1 if task.emphasis == name else share)[:, 0]
        if is_chosen.any():
            values[is_chosen] = change(p.of(is_chosen), task, values[is_chosen])
    return values


def moved(p: Parts, task: Task, values: ndarray, effect: ndarray) -> ndarray:
    """By an effect in typical changes, or by a share of the level, however calm the series is."""
    size, level = typical_change(task, values), np.abs(values).mean(axis=1, keepdims=True) + 1e-9
    size = np.where(p.chance(0.4), (level * p.size(0.03, 0.2)).clip(size, 15 * size), size)
    share = (size / level).clip(max=0.3)
    scaled = values * np.exp((effect * share).clip(-4, 4))
    return np.where(_multiplies(p, values), scaled, values + effect * size)


def typical_change(task: Task, values: ndarray) -> ndarray:
    return np.abs(values[:, task.sp :] - values[:, : -task.sp]).mean(axis=1, keepdims=True)


def _multiplies(p: Parts, values: ndarray) -> ndarray:
    """(S, 1): most series that are above 0, and all that rest on it."""
    low = values.min(axis=1, keepdims=True)
    return (low == 0) | ((low > 0) & p.chance(0.7))


def _episodes(p: Parts, task: Task, values: ndarray) -> ndarray:
    """A dip, peak or shift that comes round each year or week, now and then, or once."""
    cycle = _cycle(p, task)
    place = np.where(p.chance(0.6), _origin(p, task) + task.horizon * p.uniform(-0.5, 1), 0)
    turn, since = np.divmod(p.time - place - (place == 0) * cycle * p.uniform(), cycle)
    duration, kind = p.size(1, cycle / 5), p.uniform()
    fading, bump = np.exp(-since / duration), np.exp(-np.square(2 * since / duration - 2))
    shape = np.select([kind < 0.4, kind < 0.7], [since < duration, fading], bump)
    kind, once = p.uniform(), -np.floor(p.size(1, 3.5))
    by_turn = p.held(p.white(), since < 1)
    sizes = np.exp(p.size(0.01, 0.5) * by_turn), by_turn > p.uniform(-0.5, 1)
    effect = shape * np.select([kind < 0.42, kind < 0.5], sizes, turn == once)
    effect = np.where(kind > 0.87, turn >= once, effect) * np.sign(p.normal())
    return moved(p, task, values, p.pooled(effect) * p.size(1.5, 12))


def _lives(p: Parts, task: Task, values: ndarray) -> ndarray:
    """A rise or fall, slow or sudden, that is over, goes on, resumes or is undone."""

    def ramp(x: Parts) -> ndarray:
        age = task.history * x.size(0.04, 0.9)
        return expit((x.time - _origin(x, task) + age) / (age * x.size(0.003, 0.7) + 0.05)) - 1

    course = ramp(p) + p.some(0.35, lambda x: ramp(x) * np.sign(x.normal()) * x.size(0.4, 1.2))
    course = course * np.where(p.chance(0.6), 1, -1)
    added = values + course * p.size(3, 50) * typical_change(task, values)
    return np.where(_multiplies(p, values), values * np.exp(course * p.size(0.2, 3.5)), added)


def _runs(p: Parts, task: Task, values: ndarray) -> ndarray:
    """Of 0 or of one value: an outage, a closure that returns, or the end of a product."""
    cycle, kind = _cycle(p, task), p.uniform()
    duration = p.size(2, max(task.history / 8, task.period))
    since = p.time - _origin(p, task) + duration * p.uniform(0.5, 1) + p.size(1, task.history)
    returning = (since % cycle) < np.minimum(duration, cycle / 2)
    once = (since >= 0) & ((since < duration) | (kind > 0.88))
    is_out = np.where(kind < 0.15, returning, once) & (p.time >= task.history / 4)
    is_zero = (values.min(axis=1, keepdims=True) >= 0) & p.chance(0.65)
    offset = p.chance(0.3) * p.normal() * 5 * typical_change(task, values)
    return np.where(is_out, np.where(is_zero, 0, p.held(values, ~is_out) + offset), values)


def _origin(p: Parts, task: Task) -> ndarray:
    """(S, 1): about where some forecast will start."""
    return p.uniform(task.history, max(p.length - task.horizon, task.history))


def _cycle(p: Parts, task: Task) -> float:
    """The year if the history holds one, and now and then a week, a month or no fixed time."""
    cycles = {task.year: 6.0, 7 * task.day: 1.0, task.year / 12: 0.5, task.history / 2.7: 0.3}
    chances = np.array([share * (4 <= x < task.history) for x, share in cycles.items()])
    return float(p.rng.choice([*cycles], p=chances / chances.sum())) if chances.any() else 4.0


# With more lives, a network expects a promotion or a price spike to last.
_KINDS = {"episodes": (_episodes, 0.12), "lives": (_lives, 0.025), "runs": (_runs, 0.035)}
