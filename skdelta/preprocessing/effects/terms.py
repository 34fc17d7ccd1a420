"""The columns of the regression, in small groups that each stand or fall together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.dates import YEAR, Dates
from skdelta.preprocessing.effects.series import Tracks

# Candidates. Each column of X is one too, under its number.
DRIFT, SEASON, CYCLES, YEARLY = "drift", "season", "other periods", "year"
DATES, HOLIDAYS = "dates", "holidays"
_KNOTS = -1.5, -0.5, 0.5, 1.5  # deviations at which a slope may change
_RAMP = 50  # steps in which the drift's column rises by one, so that it is of the others' size


@dataclass(frozen=True)
class Term:
    kind: str  # saved models name it, so it never changes its meaning
    arguments: tuple
    candidate: str | int  # whose track record it counts towards
    by_season: bool = False  # whether its columns are multiplied by the tracks' modifiers

    @property
    def features(self) -> tuple[int, ...]:
        """The encoded covariates that it reads."""
        if isinstance(self.candidate, str):
            return ()
        return self.arguments if self.kind in ("slope", "product") else self.arguments[:1]

    @property
    def lead(self) -> int:
        """How many steps ahead it reads a covariate."""
        return self.arguments[1] if self.kind in ("leads", "before") else 0

    def columns(self, tracks: Tracks) -> ndarray:
        """(R, n, T), or (1, n, T) if they are the same for all tracks."""
        found = _KINDS[self.kind](tracks, *self.arguments)
        return _times(found, cast(ndarray, tracks.modifiers)) if self.by_season else found


def design(terms: Sequence[Term], tracks: Tracks) -> tuple[ndarray, ndarray]:
    """All columns (R, F, T), and the number (F,) of each one's term."""
    parts = [term.columns(tracks) for term in terms]
    owners = np.repeat(np.arange(len(terms)), [part.shape[1] for part in parts])
    columns = np.empty((len(tracks.ticks), len(owners), tracks.ticks.shape[1]), np.float32)
    for first, part in zip(owners.searchsorted(np.arange(len(parts))), parts, strict=True):
        columns[:, first : first + part.shape[1]] = part
    return columns, owners


def candidates_of(terms: Sequence[Term]) -> list[str | int]:
    """List the terms' candidates. The drift is fitted only so as not to be mistaken for one."""
    return list(dict.fromkeys(term.candidate for term in terms if term.candidate != DRIFT))


def by_candidate(terms: Sequence[Term], owners: ndarray, coefficients: ndarray) -> ndarray:
    """Split coefficients (R, F) into each candidate's (R, G, F), with 0 for the others'."""
    names = candidates_of(terms)
    places = np.array([names.index(x.candidate) if x.candidate in names else -1 for x in terms])
    return np.asarray(coefficients[:, None] * (places[owners] == np.arange(len(names))[:, None]))


def _dates(tracks: Tracks) -> Dates:
    return cast(Dates, tracks.dates)


def _waves(turns: ndarray, first: int, last: int) -> ndarray:
    angles = (2 * np.pi * (turns % 1)).astype(np.float32) * np.arange(
        first, last + 1, dtype=np.float32
    )[:, None]
    return np.concatenate([np.cos(angles), np.sin(angles)])


def _drift(tracks: Tracks) -> ndarray:
    return (np.arange(tracks.ticks.shape[1], dtype=np.float32) / _RAMP)[None, None]


def _period(tracks: Tracks, period: int, n_waves: int) -> ndarray:
    return tracks.spread_out(_waves(tracks.distinct_ticks % period / period, 1, n_waves))


def _cycle(tracks: Tracks, period: float, first: int, last: int) -> ndarray:
    """Some harmonics of a period that need not be a whole number of steps."""
    return tracks.spread_out(_waves(tracks.distinct_ticks / period, first, last))


def _day(tracks: Tracks, n_waves: int) -> ndarray:
    return tracks.spread_out(_waves(_dates(tracks).time, 1, n_waves))


def _week(tracks: Tracks) -> ndarray:
    return tracks.spread_out(_waves(_dates(tracks).weekday / 7, 1, 3))


def _week_waves(tracks: Tracks, first: int, last: int) -> ndarray:
    """A smooth course of the week, for a weekend that does not begin and end at midnight."""
    return tracks.spread_out(_waves(_dates(tracks).time / 7, first, last))


def _course(tracks: Tracks, n_waves: int, *weekdays: int) -> ndarray:
    """How the course of the day differs on each of some weekdays."""
    dates = _dates(tracks)
    waves = _waves(dates.time, 1, n_waves)
    return tracks.spread_out(np.concatenate([waves * (dates.weekday == x) for x in weekdays]))


def _year(tracks: Tracks, first: int, last: int) -> ndarray:
    return tracks.spread_out(_waves(_dates(tracks).time / YEAR, first, last))


def _month(tracks: Tracks, month: int) -> ndarray:
    return tracks.spread_out([_dates(tracks).stamps.month == month])


def _length(tracks: Tracks) -> ndarray:
    dates = _dates(tracks)
    return tracks.spread_out([np.log(dates.span[1] / dates.step)])


def _weekdays(tracks: Tracks) -> ndarray:
    """How many more of each weekday a month has than of the average one."""
    first, length = _dates(tracks).span
    counts = (length + 6 - (np.arange(7)[:, None] - first - 3) % 7) // 7
    return tracks.spread_out((counts - length / 7) * 7 / length)


def _easter(tracks: Tracks) -> ndarray:
    dates = _dates(tracks)
    days = dates.named_days["Easter"]
    return tracks.spread_out([np.mean([dates.count(days, n) for n in range(-7, 2)], axis=0)])


def _event(tracks: Tracks, kind: str, code: int) -> ndarray:
    return tracks.spread_out([_dates(tracks).has(kind, code)])


def _holiday(tracks: Tracks, offset: int) -> ndarray:
    dates = _dates(tracks)
    return tracks.spread_out([dates.count(dates.holiday_days, offset)])


def _each_holiday(tracks: Tracks, *names: str) -> ndarray:
    dates = _dates(tracks)
    return tracks.spread_out([dates.count(dates.named_days.get(x, dates.day[:0])) for x in names])


def _around_holiday(tracks: Tracks, name: str, first: int, last: int, builds_up: bool) -> ndarray:
    """The share of each row that lies ``first`` to ``last`` days from a holiday's first day."""
    dates, offsets = _dates(tracks), np.arange(first, last + 1)
    heights = np.linspace(0, 1, len(offsets) + 1)[1:] if builds_up else np.ones(len(offsets))
    days = dates.first_days(name)[:, None] + offsets
    return tracks.spread_out([dates.mean_over_rows(days.ravel(), np.tile(heights, len(days)))])


def _days_off(tracks: Tracks, name: str) -> ndarray:
    """The share of each row in a holiday's break, whatever its other days off are called."""
    dates = _dates(tracks)
    gaps = dates.holiday_days[:, None] - dates.named_days.get(name, dates.day[:0])
    days = dates.holiday_days[(np.abs(gaps) <= 7).any(axis=1)]
    return tracks.spread_out([dates.count(days) / dates.span[1]])


def _slope(tracks: Tracks, *features: int) -> ndarray:
    return tracks.standardised[0][:, features]


def _bends(tracks: Tracks, feature: int) -> ndarray:
    """Level beyond the fitted range. The root serves the likes of rain, which is mostly 0."""
    x, low = tracks.within_range[:, feature], tracks.moments.low[:, feature, None]
    hinges = [np.maximum(np.sign(knot) * (x - knot), 0) for knot in _KNOTS]
    return np.stack([*hinges, np.tanh(x), np.sqrt(np.maximum(x - low, 0))], axis=1)


def _ramps(tracks: Tracks, feature: int) -> ndarray:
    """Bends in which no column ever falls: each rises between two knots, and is level elsewhere."""
    x, edges = tracks.within_range[:, feature], (-np.inf, *_KNOTS, np.inf)
    return np.stack([x.clip(low, high) for low, high in pairwise(edges)], axis=1)


def _leads(tracks: Tracks, feature: int, lead: int) -> ndarray:
    return _with_usual_future(tracks, feature, lead)[:, None, lead:]


def _before(tracks: Tracks, feature: int, width: int, state: int) -> ndarray:
    """Whether a flag is about to take that state, 0 or 1, within so many steps."""
    is_in_state = _with_usual_future(tracks, feature, width) == state
    total = is_in_state.cumsum(axis=1)
    return ((total[:, width:] > total[:, :-width]) & ~is_in_state[:, :-width])[:, None]


def _with_usual_future(tracks: Tracks, feature: int, n_steps: int) -> ndarray:
    """Extend a covariate by its mean. A flag that is not known takes its likelier state."""
    usual = tracks.moments.mean[:, feature, None].astype(np.float32)
    values = np.hstack([tracks.within_range[:, feature], usual.repeat(n_steps, axis=1)])
    return np.where(tracks.is_flag[:, feature, None], values.round(), values)


def _lags(tracks: Tracks, feature: int, *lags: int) -> ndarray:
    return np.stack([lagged(tracks.within_range[:, feature], lag) for lag in lags], axis=1)


def _lately(tracks: Tracks, feature: int, *widths: int) -> ndarray:
    """The means of the steps before."""
    total = tracks.within_range[:, feature].cumsum(axis=1, dtype=np.float64)
    return np.stack([(lagged(total, 1) - lagged(total, n + 1)) / n for n in widths], axis=1).astype(
        np.float32
    )


def _lately_bends(tracks: Tracks, feature: int, width: int) -> ndarray:
    mean = _lately(tracks, feature, width)[:, 0]
    return np.stack([np.maximum(np.sign(knot) * (mean - knot), 0) for knot in _KNOTS], axis=1)


def _by_hour(tracks: Tracks, feature: int, width: int) -> ndarray:
    """Slopes that change over the day, as heat matters more in the afternoon."""
    now, lately = tracks.within_range[:, feature], _lately(tracks, feature, width)[:, 0]
    shapes = np.stack([now, np.maximum(now, 0), lately, np.maximum(lately, 0)], axis=1)
    return _times(shapes, _day(tracks, 2))


def _day_by_year(tracks: Tracks, n_waves: int) -> ndarray:
    return _times(_day(tracks, n_waves), _year(tracks, 1, 1))


def _times(first: ndarray, second: ndarray) -> ndarray:
    both = first[:, :, None] * second[:, None]
    return both.reshape(len(both), -1, both.shape[-1])


def _product(tracks: Tracks, first: int, second: int) -> ndarray:
    return (tracks.within_range[:, first] * tracks.within_range[:, second])[:, None]


def lagged(rows: ndarray, lag: int) -> ndarray:
    return np.pad(rows, ((0, 0), (lag, 0)))[:, : rows.shape[1]]


_KINDS: dict[str, Callable[..., Any]] = {
    "drift": _drift,
    "period": _period,
    "cycle": _cycle,
    "day": _day,
    "week": _week,
    "week waves": _week_waves,
    "course": _course,
    "year": _year,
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
    "lately": _lately,
    "lately bends": _lately_bends,
    "by hour": _by_hour,
    "day by year": _day_by_year,
    "product": _product,
}
