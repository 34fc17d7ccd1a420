"""Scale the drop on a recurring date to the weekdays on which that date has not been seen.

If Christmas Eve has only fallen on working days, the data cannot say what it does to a Saturday.
Where effects add, the whole drop would be taken from a day that is low already. So the drop is
taken to be in proportion to the weekday's own level, as it is where effects multiply.

Shapes: R series, F regression columns, and n series that have a given drop.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.effect_regression import EffectRegression

_SIMILAR_SHARE = 1 / 3  # of the week's range, within which weekdays count as having one level
_SAME_WEEKDAY = 1e-4  # on the link; days whose weekday effects differ by less are the same weekday
_LOWEST_LEVEL = 0.5  # of the mean; a drop on lower days is too noisy to be scaled up


class _Drop(NamedTuple):
    """An event that lowers some series, and has only been seen on weekdays of about one level."""

    series: ndarray  # (n,) their rows
    column: int  # of the event
    weekly_column: int  # of the event times the weekday's effect
    weekday_effect: ndarray  # (n,) its mean on the days when the event was seen
    size: ndarray  # (n,) of the event's effect on those days, which is negative


def columns_of_drops(regression: EffectRegression, coefficients: ndarray) -> list[int]:
    """List the columns that ``with_proportional_drops`` needs, even if they lack evidence."""
    drops = _drops(regression, coefficients)
    return [column for drop in drops for column in (drop.column, drop.weekly_column)]


def with_proportional_drops(regression: EffectRegression, coefficients: ndarray) -> ndarray:
    """Return coefficients (R, F) under which such drops follow the weekday's level.

    A drop's mean on the days when it was seen stays as it is.
    """
    scaled = coefficients.copy()
    for drop in _drops(regression, coefficients):
        # The nearer the link is to the log, the more of the scaling it does by itself.
        curvature = 1 / (1 + regression.link.shift[drop.series])
        slope = drop.size * (1 - curvature) / (1 + drop.weekday_effect)
        scaled[drop.series, drop.weekly_column] = slope
        scaled[drop.series, drop.column] = drop.size - slope * drop.weekday_effect
    return scaled


def _drops(regression: EffectRegression, coefficients: ndarray) -> Iterator[_Drop]:
    """Yield the drops that need scaling. Only daily data with a weekly season have any."""
    kinds = {term.kind for term in regression.terms}
    modifiers = regression.block.modifiers
    if modifiers is None or "week" not in kinds or "day" in kinds:
        return
    week_range = np.ptp(modifiers[:, -1], axis=1)  # the weekday's effect is the last modifier
    for term in regression.terms:
        if term.kind != "event" or not term.by_season:
            continue
        plain_term = replace(term, by_season=False)
        if plain_term not in regression.terms:
            continue
        column = regression.columns_of(plain_term)[0]
        weekly_column = regression.columns_of(term)[-1]
        is_event = regression.columns[:, column] != 0
        weekday_effects = regression.columns[:, weekly_column]
        highest = weekday_effects.max(axis=1, where=is_event, initial=-np.inf)
        lowest = weekday_effects.min(axis=1, where=is_event, initial=np.inf)
        mean = weekday_effects.sum(axis=1, where=is_event) / is_event.sum(axis=1).clip(1)
        size = coefficients[:, column] + coefficients[:, weekly_column] * mean

        # An event that keeps to one weekday will never fall on another.
        changes_weekday = highest - lowest > _SAME_WEEKDAY
        has_seen_one_level = highest - lowest < _SIMILAR_SHARE * week_range
        is_scalable = regression.is_amount & (1 + mean > _LOWEST_LEVEL)
        series = np.flatnonzero(changes_weekday & has_seen_one_level & is_scalable & (size < 0))
        if len(series):
            yield _Drop(series, column, weekly_column, mean[series], size[series])
