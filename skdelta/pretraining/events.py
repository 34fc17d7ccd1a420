"""This module adds events to synthetic series: episodes, changes of level, and constant runs.

An event looks the same in the history whether or not it will return. Both outcomes are common, so a
network has to learn what evidence tells them apart.
"""

import numpy as np
from numpy import ndarray
from scipy.special import expit

from skdelta.pretraining.parts import Parts
from skdelta.pretraining.tasks import Task


def with_events(draw: Parts, task: Task, values: ndarray) -> ndarray:
    """Add each kind of event to its share of the series (S, T), in place, and return them.

    If a kind is the task's emphasis, every series gets it.
    """
    for name, (change, share) in _KINDS.items():
        is_chosen = draw.chance(1 if task.emphasis == name else share)[:, 0]
        if is_chosen.any():
            values[is_chosen] = change(draw.subset(is_chosen), task, values[is_chosen])
    return values


def with_effect(draw: Parts, task: Task, values: ndarray, effect: ndarray) -> ndarray:
    """Return the values (S, T) with an effect (S, T) that is added, or applied as a factor.

    The effect is in typical changes. In some series its unit is raised to a share of the level, so
    that even a calm series can have large effects.
    """
    unit = typical_change(task, values)
    level = np.abs(values).mean(axis=1, keepdims=True) + 1e-9
    follows_level = draw.chance(0.4)
    unit = np.where(
        follows_level, (level * draw.log_uniform(0.03, 0.2)).clip(unit, 15 * unit), unit
    )
    relative_unit = (unit / level).clip(max=0.3)
    multiplied = values * np.exp((effect * relative_unit).clip(-4, 4))
    return np.where(_multiplies(draw, values), multiplied, values + effect * unit)


def typical_change(task: Task, values: ndarray) -> ndarray:
    """Return each series' mean absolute change over a season, as (S, 1)."""
    return np.abs(values[:, task.sp :] - values[:, : -task.sp]).mean(axis=1, keepdims=True)


def _multiplies(draw: Parts, values: ndarray) -> ndarray:
    """Choose the series (S, 1) whose effects multiply: most above 0, and all that touch it."""
    low = values.min(axis=1, keepdims=True)
    return (low == 0) | ((low > 0) & draw.chance(0.7))


def _episodes(draw: Parts, task: Task, values: ndarray) -> ndarray:
    """Add a dip, peak or shift that returns each year or week, now and then, or never."""
    cycle = _cycle(draw, task)
    # Most episodes fall due near a forecast's origin. The others start anywhere in the cycle.
    is_near_origin = draw.chance(0.6)
    start = np.where(is_near_origin, _origin(draw, task) + task.horizon * draw.uniform(-0.5, 1), 0)
    random_start = (start == 0) * cycle * draw.uniform()
    cycle_number, elapsed = np.divmod(draw.time - start - random_start, cycle)

    # An episode has the shape of a box, an exponential decay or a bell.
    duration = draw.log_uniform(1, cycle / 5)
    kind = draw.uniform()
    box = elapsed < duration
    decay = np.exp(-elapsed / duration)
    bell = np.exp(-np.square(2 * elapsed / duration - 2))
    shape = np.select([kind < 0.4, kind < 0.7], [box, decay], bell)

    # It comes in every cycle with a varying size, in some cycles, or in a single past one.
    recurrence = draw.uniform()
    single_cycle = -np.floor(draw.log_uniform(1, 3.5))
    noise_by_cycle = draw.forward_fill(draw.white_noise(), elapsed < 1)
    always = np.exp(draw.log_uniform(0.01, 0.5) * noise_by_cycle)
    now_and_then = noise_by_cycle > draw.uniform(-0.5, 1)
    once = cycle_number == single_cycle
    effect = shape * np.select([recurrence < 0.42, recurrence < 0.5], [always, now_and_then], once)
    # In some series it is instead a level shift that lasts.
    effect = np.where(recurrence > 0.87, cycle_number >= single_cycle, effect)
    effect = effect * np.sign(draw.normal())
    return with_effect(draw, task, values, draw.pooled(effect) * draw.log_uniform(1.5, 12))


def _lives(draw: Parts, task: Task, values: ndarray) -> ndarray:
    """Add a logistic rise or fall, slow or sudden, that is over, goes on, resumes or is undone."""

    def ramp(few: Parts) -> ndarray:
        """Draw a logistic curve from -1 to 0, whose midpoint is ``age`` before the origin."""
        age = task.history * few.log_uniform(0.04, 0.9)
        return (
            expit(
                (few.time - _origin(few, task) + age) / (age * few.log_uniform(0.003, 0.7) + 0.05)
            )
            - 1
        )

    # A second ramp, of either sign, may resume or undo the first.
    course = ramp(draw) + draw.sometimes(
        0.35, lambda few: ramp(few) * np.sign(few.normal()) * few.log_uniform(0.4, 1.2)
    )
    course = course * np.where(draw.chance(0.6), 1, -1)
    added = values + course * draw.log_uniform(3, 50) * typical_change(task, values)
    return np.where(
        _multiplies(draw, values), values * np.exp(course * draw.log_uniform(0.2, 3.5)), added
    )


def _runs(draw: Parts, task: Task, values: ndarray) -> ndarray:
    """Add a run of zeros or of one value: an outage, a returning closure, or a product's end."""
    cycle = _cycle(draw, task)
    kind = draw.uniform()
    duration = draw.log_uniform(2, max(task.history / 8, task.period))
    # The run starts before the origin, and may still be going on there.
    since_origin = draw.time - _origin(draw, task)
    elapsed = since_origin + duration * draw.uniform(0.5, 1) + draw.log_uniform(1, task.history)
    in_returning_run = (elapsed % cycle) < np.minimum(duration, cycle / 2)
    never_ends = kind > 0.88
    in_single_run = (elapsed >= 0) & ((elapsed < duration) | never_ends)
    # The first quarter of the history is left as it is.
    in_run = np.where(kind < 0.15, in_returning_run, in_single_run) & (
        draw.time >= task.history / 4
    )

    is_zero = (values.min(axis=1, keepdims=True) >= 0) & draw.chance(0.65)
    offset = draw.chance(0.3) * draw.normal() * 5 * typical_change(task, values)
    stuck_values = draw.forward_fill(values, ~in_run) + offset
    return np.where(in_run, np.where(is_zero, 0, stuck_values), values)


def _origin(draw: Parts, task: Task) -> ndarray:
    """Draw a step (S, 1) from the range in which the forecasts will start."""
    return draw.uniform(task.history, max(draw.length - task.horizon, task.history))


def _cycle(draw: Parts, task: Task) -> float:
    """Draw the steps between an event's returns.

    It is usually a year if the history holds one, and otherwise a week, a month or a length that
    the calendar lacks.
    """
    weights = {task.year: 6.0, 7 * task.day: 1.0, task.year / 12: 0.5, task.history / 2.7: 0.3}
    chances = np.array(
        [weight if 4 <= cycle < task.history else 0.0 for cycle, weight in weights.items()]
    )
    if not chances.any():
        return 4.0
    return float(draw.rng.choice(list(weights), p=chances / chances.sum()))


# Each kind of event has a function that adds it, and the share of the series that get it. With a
# larger share of "lives", a network would expect a promotion or a price spike to last.
_KINDS = {"episodes": (_episodes, 0.12), "lives": (_lives, 0.025), "runs": (_runs, 0.035)}
