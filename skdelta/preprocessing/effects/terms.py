"""Define the regression's terms, and compute their columns for a block of series.

A term is a small group of columns that is kept or dropped as a whole. It is saved as the name of
its kind and some arguments. ``_KINDS``, at the end, maps each name to the function that computes
the columns (R, n, T), or (1, n, T) if they are the same for all series. Seasons are Fourier series,
whose harmonics are called waves here. Curves in a covariate are piecewise linear.

Shapes: R series, T steps, F regression columns, G candidates, and n columns of one term. A
*feature* is the number of an encoded covariate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.dates import YEAR, Dates
from skdelta.preprocessing.effects.series import SeriesBlock

# These are the named candidates. Each column of X is a candidate too, named by its position.
SEASON = "season"  # the main seasonal period
CYCLES = "other periods"
YEARLY = "year"
DATES = "dates"  # recurring days, such as pay days, and the make-up of months
HOLIDAYS = "holidays"
DRIFT = "drift"  # a straight trend, fitted only so that it is not mistaken for an effect

_KNOTS = -1.5, -0.5, 0.5, 1.5  # standardised values of a covariate at which its slope may change
_DRIFT_STEPS = 50  # in which the drift's column rises by 1, so that it is of the others' size


@dataclass(frozen=True)
class Term:
    """A group of regression columns that is kept or dropped as a whole."""

    kind: str  # a key of ``_KINDS``; saved models name it, so it never changes its meaning
    arguments: tuple  # of that kind's function
    candidate: str | int  # whose backtest weight it shares
    by_season: bool = False  # whether its columns are multiplied by the block's modifiers

    @property
    def features(self) -> tuple[int, ...]:
        """Return the encoded covariates that the term reads."""
        if isinstance(self.candidate, str):
            return ()
        return self.arguments if self.kind in ("slope", "product") else self.arguments[:1]

    @property
    def lead(self) -> int:
        """Return how many steps ahead the term reads a covariate."""
        return self.arguments[1] if self.kind in ("leads", "before") else 0

    def columns(self, block: SeriesBlock) -> ndarray:
        """Compute the columns (R, n, T), or (1, n, T) if they are the same for all series."""
        columns = _KINDS[self.kind](block, *self.arguments)
        return _interactions(columns, cast(ndarray, block.modifiers)) if self.by_season else columns


def design(terms: Sequence[Term], block: SeriesBlock) -> tuple[ndarray, ndarray]:
    """Return the design matrices (R, F, T) of some terms, and each column's term's number (F,)."""
    parts = [term.columns(block) for term in terms]
    term_of_column = np.repeat(np.arange(len(terms)), [part.shape[1] for part in parts])
    n_series, n_steps = block.ticks.shape
    columns = np.empty((n_series, len(term_of_column), n_steps), np.float32)
    first = 0
    for part in parts:
        columns[:, first : first + part.shape[1]] = part
        first += part.shape[1]
    return columns, term_of_column


def candidates_of(terms: Sequence[Term]) -> list[str | int]:
    """List the terms' distinct candidates in order, without the drift."""
    return list(dict.fromkeys(term.candidate for term in terms if term.candidate != DRIFT))


def by_candidate(terms: Sequence[Term], term_of_column: ndarray, coefficients: ndarray) -> ndarray:
    """Split coefficients (R, F) into each candidate's (R, G, F), with 0 for the others'."""
    names = candidates_of(terms)
    candidate_of_term = [names.index(x.candidate) if x.candidate in names else -1 for x in terms]
    candidate_of_column = np.array(candidate_of_term)[term_of_column]
    is_member = candidate_of_column == np.arange(len(names))[:, None]
    return np.asarray(coefficients[:, None] * is_member)


def lagged(rows: ndarray, lag: int) -> ndarray:
    """Delay rows (R, T) by some steps, with zeros at the start."""
    return np.pad(rows, ((0, 0), (lag, 0)))[:, : rows.shape[1]]


def _interactions(first: ndarray, second: ndarray) -> ndarray:
    """Multiply each column of (R, n, T) by each of (R, m, T), which gives (R, n * m, T)."""
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(products), -1, products.shape[-1])


def _dates(block: SeriesBlock) -> Dates:
    return cast(Dates, block.dates)


# The trend and the seasons


def _waves(n_cycles: ndarray, first: int, last: int) -> ndarray:
    """Return the cosines and sines of harmonics ``first`` to ``last``, at times given in cycles."""
    phases = (2 * np.pi * (n_cycles % 1)).astype(np.float32)
    angles = phases * np.arange(first, last + 1, dtype=np.float32)[:, None]
    return np.concatenate([np.cos(angles), np.sin(angles)])


def _drift(block: SeriesBlock) -> ndarray:
    """Return a straight line."""
    return (np.arange(block.ticks.shape[1], dtype=np.float32) / _DRIFT_STEPS)[None, None]


def _period(block: SeriesBlock, period: int, n_waves: int) -> ndarray:
    """Return the first waves of a period that is a whole number of steps."""
    return block.at_steps(_waves(block.distinct_ticks % period / period, 1, n_waves))


def _cycle(block: SeriesBlock, period: float, first: int, last: int) -> ndarray:
    """Return some waves of a period that need not be a whole number of steps."""
    return block.at_steps(_waves(block.distinct_ticks / period, first, last))


def _day(block: SeriesBlock, n_waves: int) -> ndarray:
    """Return waves of the local time of day."""
    return block.at_steps(_waves(_dates(block).time, 1, n_waves))


def _week(block: SeriesBlock) -> ndarray:
    """Return six columns that can give each weekday its own level."""
    return block.at_steps(_waves(_dates(block).weekday / 7, 1, 3))


def _week_waves(block: SeriesBlock, first: int, last: int) -> ndarray:
    """Return smooth waves of the week, for a weekend that does not begin and end at midnight."""
    return block.at_steps(_waves(_dates(block).time / 7, first, last))


def _day_by_weekday(block: SeriesBlock, n_waves: int, *weekdays: int) -> ndarray:
    """Return separate waves of the time of day for each of some weekdays. Monday is 0."""
    dates = _dates(block)
    waves = _waves(dates.time, 1, n_waves)
    return block.at_steps(np.concatenate([waves * (dates.weekday == x) for x in weekdays]))


def _year(block: SeriesBlock, first: int, last: int) -> ndarray:
    """Return some waves of the year."""
    return block.at_steps(_waves(_dates(block).time / YEAR, first, last))


def _day_by_year(block: SeriesBlock, n_waves: int) -> ndarray:
    """Return waves of the time of day that change between summer and winter."""
    return _interactions(_day(block, n_waves), _year(block, 1, 1))


# The calendar. A row is the span of days that one step covers.


def _month(block: SeriesBlock, month: int) -> ndarray:
    """Flag one month of the year."""
    return block.at_steps([_dates(block).stamps.month == month])


def _length(block: SeriesBlock) -> ndarray:
    """Return the log of each row's number of days, relative to the usual number."""
    dates = _dates(block)
    _, n_days = dates.span
    return block.at_steps([np.log(n_days / dates.step)])


def _weekdays(block: SeriesBlock) -> ndarray:
    """Return by what share each weekday is more frequent in a month than the average weekday."""
    first_day, n_days = _dates(block).span
    days_until_weekday = (np.arange(7)[:, None] - first_day - 3) % 7  # day 0 was a Thursday
    counts = (n_days + 6 - days_until_weekday) // 7
    return block.at_steps((counts - n_days / 7) * 7 / n_days)


def _easter(block: SeriesBlock) -> ndarray:
    """Return the share of the days from Palm Sunday to Easter Monday that fall in each row."""
    dates = _dates(block)
    counts = [dates.count(dates.named_days["Easter"], offset) for offset in range(-7, 2)]
    return block.at_steps([np.mean(counts, axis=0)])


def _event(block: SeriesBlock, kind: str, code: int) -> ndarray:
    """Flag the rows of one recurring event; see ``Dates.codes``."""
    return block.at_steps([_dates(block).has(kind, code)])


def _holiday(block: SeriesBlock, offset: int) -> ndarray:
    """Count the days in each row that lie ``offset`` days after any holiday."""
    dates = _dates(block)
    return block.at_steps([dates.count(dates.holiday_days, offset)])


def _each_holiday(block: SeriesBlock, *names: str) -> ndarray:
    """Count the days of each named holiday in each row."""
    dates = _dates(block)
    return block.at_steps([dates.count(dates.days_of(name)) for name in names])


def _around_holiday(
    block: SeriesBlock, name: str, first: int, last: int, builds_up: bool
) -> ndarray:
    """Return the share of each row that lies ``first`` to ``last`` days from a holiday's start.

    With ``builds_up``, the days count for more and more through that window.
    """
    dates = _dates(block)
    offsets = np.arange(first, last + 1)
    heights = np.linspace(0, 1, len(offsets) + 1)[1:] if builds_up else np.ones(len(offsets))
    days = dates.first_days(name)[:, None] + offsets
    return block.at_steps([dates.mean_over_rows(days.ravel(), np.tile(heights, len(days)))])


def _days_off(block: SeriesBlock, name: str) -> ndarray:
    """Return the share of each row in a holiday's break, whatever its other days off are called."""
    dates = _dates(block)
    distances = np.abs(dates.holiday_days[:, None] - dates.days_of(name))
    days = dates.holiday_days[(distances <= 7).any(axis=1)]
    return block.at_steps([dates.count(days) / dates.span[1]])


# The covariates. Only the slope goes on beyond the fitted range; the others stay level there.


def _slope(block: SeriesBlock, *features: int) -> ndarray:
    """Return the standardised covariates themselves."""
    return block.standardised[0][:, features]


def _hinges(values: ndarray) -> list[ndarray]:
    """Return, for each knot, how far the values lie beyond it on the side away from 0."""
    return [np.maximum(np.sign(knot) * (values - knot), 0) for knot in _KNOTS]


def _bends(block: SeriesBlock, feature: int) -> ndarray:
    """Return curves of a covariate. The square root suits the likes of rain, which is mostly 0."""
    values = block.within_range[:, feature]
    root = np.sqrt(np.maximum(values - block.moments.low[:, feature, None], 0))
    return np.stack([*_hinges(values), np.tanh(values), root], axis=1)


def _ramps(block: SeriesBlock, feature: int) -> ndarray:
    """Return curves that never fall: each rises between two knots, and is level elsewhere."""
    values = block.within_range[:, feature]
    edges = -np.inf, *_KNOTS, np.inf
    return np.stack([values.clip(low, high) for low, high in pairwise(edges)], axis=1)


def _leads(block: SeriesBlock, feature: int, lead: int) -> ndarray:
    """Return the value that a covariate takes ``lead`` steps later."""
    return _with_usual_future(block, feature, lead)[:, None, lead:]


def _before(block: SeriesBlock, feature: int, width: int, state: int) -> ndarray:
    """Mark the steps from which a flag switches to a state, 0 or 1, within ``width`` steps."""
    is_in_state = _with_usual_future(block, feature, width) == state
    n_so_far = is_in_state.cumsum(axis=1)
    is_coming = n_so_far[:, width:] > n_so_far[:, :-width]
    return (is_coming & ~is_in_state[:, :-width])[:, None]


def _with_usual_future(block: SeriesBlock, feature: int, n_steps: int) -> ndarray:
    """Extend a covariate by its mean. A flag that is not known takes its likelier state."""
    usual = block.moments.mean[:, feature, None].astype(np.float32)
    values = np.hstack([block.within_range[:, feature], usual.repeat(n_steps, axis=1)])
    return np.where(block.is_flag[:, feature, None], values.round(), values)


def _lags(block: SeriesBlock, feature: int, *lags: int) -> ndarray:
    """Return the values that a covariate took some steps earlier."""
    return np.stack([lagged(block.within_range[:, feature], lag) for lag in lags], axis=1)


def _trailing_means(block: SeriesBlock, feature: int, *widths: int) -> ndarray:
    """Return a covariate's means over windows of some widths that end just before each step."""
    totals = block.within_range[:, feature].cumsum(axis=1, dtype=np.float64)
    means = [(lagged(totals, 1) - lagged(totals, width + 1)) / width for width in widths]
    return np.stack(means, axis=1).astype(np.float32)


def _trailing_mean_bends(block: SeriesBlock, feature: int, width: int) -> ndarray:
    """Return curves of a covariate's trailing mean."""
    return np.stack(_hinges(_trailing_means(block, feature, width)[:, 0]), axis=1)


def _by_hour(block: SeriesBlock, feature: int, width: int) -> ndarray:
    """Return slopes that change over the day, as heat matters more in the afternoon."""
    present = block.within_range[:, feature]
    trailing = _trailing_means(block, feature, width)[:, 0]
    shapes = np.stack([present, np.maximum(present, 0), trailing, np.maximum(trailing, 0)], axis=1)
    return _interactions(shapes, _day(block, 2))


def _product(block: SeriesBlock, first: int, second: int) -> ndarray:
    """Return the interaction of two covariates."""
    return (block.within_range[:, first] * block.within_range[:, second])[:, None]


_KINDS: dict[str, Callable[..., Any]] = {
    "drift": _drift,
    "period": _period,
    "cycle": _cycle,
    "day": _day,
    "week": _week,
    "week waves": _week_waves,
    "course": _day_by_weekday,
    "year": _year,
    "day by year": _day_by_year,
    "month": _month,
    "length": _length,
    "weekdays": _weekdays,
    "easter": _easter,
    "event": _event,
    "holiday": _holiday,
    "each holiday": _each_holiday,
    "around holiday": _around_holiday,
    "days off": _days_off,
    "slope": _slope,
    "bends": _bends,
    "ramps": _ramps,
    "leads": _leads,
    "before": _before,
    "lags": _lags,
    "lately": _trailing_means,
    "lately bends": _trailing_mean_bends,
    "by hour": _by_hour,
    "product": _product,
}
