"""Carry a date's drop to the weekdays on which it has not been seen.

If Christmas Eve has only fallen on working days, the data cannot say what it does to a Saturday.
Where effects add, the whole drop would be taken from a day that is low already. So the drop is
taken to be in proportion to the weekday's own level, as it is where effects multiply.

Shapes: R tracks, T steps and F regression columns.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.effect_regression import EffectRegression

_ALIKE = 1 / 3  # share of the week's range within which weekdays count as of one level
_SAME = 1e-4  # on the link; days that differ by less are the same weekday
_LOWEST_LEVEL = 0.5  # of the mean; a drop on lower days is too noisy to be scaled up


class _Drop(NamedTuple):
    """An event that lowers some tracks, and has only been seen on weekdays of about one level."""

    tracks: ndarray  # (n,) their numbers
    column: int  # of the event
    weekly_column: int  # of the event times the week's course
    course: ndarray  # (n,) the mean of the week's course on the days when it was seen
    size: ndarray  # (n,) of the effect on those days, which is negative


def columns_of_drops(problem: EffectRegression, coefficients: ndarray) -> list[int]:
    """List the columns that ``in_proportion`` needs, whether or not there is evidence for them."""
    drops = _drops(problem, coefficients)
    return [column for drop in drops for column in (drop.column, drop.weekly_column)]


def in_proportion(problem: EffectRegression, coefficients: ndarray) -> ndarray:
    """Make such drops follow the weekday's level. Their mean on the days seen is kept."""
    scaled = coefficients.copy()
    for drop in _drops(problem, coefficients):
        # The nearer the link is to the log, the more of the scaling it does by itself.
        curvature = 1 / (1 + problem.link.shift[drop.tracks])
        slope = drop.size * (1 - curvature) / (1 + drop.course)
        scaled[drop.tracks, drop.weekly_column] = slope
        scaled[drop.tracks, drop.column] = drop.size - slope * drop.course
    return scaled


def _drops(problem: EffectRegression, coefficients: ndarray) -> Iterator[_Drop]:
    kinds, modifiers = {term.kind for term in problem.terms}, problem.tracks.modifiers
    if modifiers is None or "week" not in kinds or "day" in kinds:
        return
    week_range = np.ptp(modifiers[:, -1], axis=1)  # the week's course is the last modifier
    for term in problem.terms:
        if term.kind != "event" or not term.by_season:
            continue
        if (plain := replace(term, by_season=False)) not in problem.terms:
            continue
        column, weekly_column = problem.of_terms(plain)[0], problem.of_terms(term)[-1]
        is_event, courses = problem.columns[:, column] != 0, problem.columns[:, weekly_column]
        highest = courses.max(axis=1, where=is_event, initial=-np.inf)
        seen_range = highest - courses.min(axis=1, where=is_event, initial=np.inf)
        course = courses.sum(axis=1, where=is_event) / is_event.sum(axis=1).clip(1)
        size = coefficients[:, column] + coefficients[:, weekly_column] * course
        # An event that keeps to one weekday will never meet another.
        is_untried = (seen_range > _SAME) & (seen_range < _ALIKE * week_range)
        is_scalable = problem.is_amount & (1 + course > _LOWEST_LEVEL)
        if len(tracks := np.flatnonzero(is_untried & is_scalable & (size < 0))):
            yield _Drop(tracks, column, weekly_column, course[tracks], size[tracks])
