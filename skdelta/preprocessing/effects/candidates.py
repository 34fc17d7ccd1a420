"""The terms that are offered for some tracks. The evidence then says which of them stay."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.cycles import MOST_HARMONICS
from skdelta.preprocessing.effects.dates import YEAR, Dates
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.terms import CYCLES, DATES, DRIFT, HOLIDAYS, SEASON, YEARLY, Term

_MOST_WAVES = 12  # of a period: an hourly day in full
_WEEKEND_WAVES, _WEEKDAY_WAVES = 7, 2  # for two rush hours to go; for a Friday to end early
_WEEK_BANDS = (1, 6), (8, 13)  # of waves; the seventh is the day
_FEWEST_CYCLES = 4  # of a further period, or it would take up all the evidence
_YEAR_BANDS = (1, 2), (3, 6), (7, 14), (15, 26)  # waves: seasons, months, terms, weeks
_FEWEST_YEARS = 1.1  # before a year can have a record
_MOST_SHAPED, _MOST_PAIRED = 8, 4  # covariates, the strongest first; more would fit noise
_MOST_CATEGORIES_BY_SEASON = 4  # of one column; more would double a wide regression for little
_LEADS, _RUN_UPS = (1, 2, 3), (1, 2, 3, 5, 7, 14)  # steps before a covariate acts
# Days from a holiday: run-ups from Holy Week to Ramadan and Lent, and a slow return to work.
_HOLIDAY_WINDOWS = (-7, -1), (-14, -1), (-21, -1), (-30, -1), (-46, -1), (0, 6), (0, 14)
_ROWS_TO_SHAPE = 40  # in all tracks; with fewer, a slope is all that can be told


class Offer(NamedTuple):
    """What the data are like."""

    dates: Dates | None
    periods: tuple[int, ...]
    n_steps: int
    reads_dates: bool
    groups: tuple[tuple[int, ...], ...]  # the features of each column of X; none if it is static
    is_past: tuple[bool, ...]
    is_flag: ndarray  # (C,)
    signs: tuple[int, ...] = ()  # of each feature, if any has one

    @property
    def n_years(self) -> float:
        return 0.0 if self.dates is None else float(np.ptp(self.dates.time)) / YEAR


def seasons(offer: Offer) -> list[Term]:
    """The main period, which a network follows by itself, and then the others."""
    main, *others = offer.periods
    dates, periods = (
        offer.dates,
        [main] * (main > 1) + [x for x in others if _FEWEST_CYCLES * x <= offer.n_steps],
    )
    found = []
    if dates is not None and offer.reads_dates and not dates.is_monthly_or_longer:
        n_days, main_days = np.ptp(dates.time), main * dates.step
        if (n_waves := min(len(np.unique(dates.time % 1)) // 2, _MOST_WAVES)) and n_days > 1:
            found.append(Term("day", (n_waves,), SEASON))
        if dates.is_daily_or_finer and n_days >= 7:
            candidate = SEASON if _is_near(main_days, 7) else CYCLES
            found.append(Term("week", (), candidate))
            if n_waves and n_days >= 14:
                found.append(Term("course", (min(n_waves, _WEEKEND_WAVES), 5, 6), candidate))
                found.append(Term("course", (min(n_waves, _WEEKDAY_WAVES), 0, 4), candidate))
                found += [Term("week waves", band, candidate) for band in _WEEK_BANDS[:n_waves]]
        covered = (1, 7, *[YEAR] * (offer.n_years > _FEWEST_YEARS))
        periods = [x for x in periods if not any(_is_near(x * dates.step, n) for n in covered)]
    return found + [period(x, SEASON if x == main else CYCLES) for x in periods]


def period(length: int, candidate: str) -> Term:
    return Term("period", (length, min(length // 2, _MOST_WAVES)), candidate)


def cycle(period: float) -> list[Term]:
    """Offer a cycle's harmonics in bands, so that a smooth one keeps only the first."""
    most = min(int(period / 2), MOST_HARMONICS)
    bands = (*_YEAR_BANDS, (_YEAR_BANDS[-1][1] + 1, MOST_HARMONICS))
    return [Term("cycle", (period, a, min(b, most)), CYCLES) for a, b in bands if a <= most]


def leads(offer: Offer) -> list[list[Term]]:
    """List, for each flag and number that is known ahead, the ways it may act before its time.

    Buyers wait for an announced promotion, and stock up on the day before a closure.
    """
    longest, sp = min(LONGEST_LAG, offer.n_steps // 10), offer.periods[0]
    widths = sorted({*_RUN_UPS, sp, 2 * sp})
    lists = []
    for column, features in enumerate(offer.groups):
        if offer.is_past[column] or len(features) > 2:
            continue
        for feature in features:
            terms = [Term("leads", (feature, n), column) for n in _LEADS]
            if offer.is_flag[feature]:
                terms += [Term("before", (feature, n, x), column) for n in widths for x in (0, 1)]
            lists.append([term for term in terms if term.lead <= longest])
    return lists


def holiday_windows(offer: Offer) -> list[Term]:
    """List the weeks around holidays that move through the year, which its waves cannot follow."""
    if (dates := offer.dates) is None or dates.step > YEAR / 3 or offer.n_years <= _FEWEST_YEARS:
        return []
    terms = []
    for name in dates.moving_holidays:
        if name.startswith("holiday"):
            terms.append(Term("days off", (name,), HOLIDAYS))
        # Holidays that are tied to Easter would only repeat its windows.
        if name == "Easter" or not _follows_easter(dates, name):
            candidate = DATES if name == "Easter" else HOLIDAYS
            terms += [
                Term("around holiday", (name, first, last, builds_up), candidate)
                for first, last in _HOLIDAY_WINDOWS * (offer.reads_dates or candidate == HOLIDAYS)
                for builds_up in (False, True)[: 1 + (first < 0)]
            ]
    return terms


def _follows_easter(dates: Dates, name: str) -> bool:
    easters, days = dates.named_days["Easter"], dates.first_days(name)
    return len(days) == len(easters) and np.ptp(days - easters) == 0


def _is_near(days: float, wanted: float) -> bool:
    return abs(days / wanted - 1) < 0.02


def first_terms(offer: Offer) -> list[Term]:
    """Enough to find the link and the level's pace, and what is left to explain."""
    found = [Term("drift", (), DRIFT), *seasons(offer), *_year(offer)[:1], *_holidays(offer)[:1]]
    for column, features in enumerate(offer.groups):
        if features and not offer.is_past[column]:
            found.append(Term("slope", features, column))
    return found


def further_terms(
    offer: Offer, events: list[tuple[str, int]], ranked: list[int], n_rows: int, by_season: bool
) -> list[Term]:
    """``ranked`` are the known columns of X, the most promising first."""
    found = [*_year(offer)[1:], *_months(offer), *_holidays(offer)[1:]]
    for kind, code in events:
        is_holiday = kind.startswith("holiday") or kind == "Black Friday"
        found.append(Term("event", (kind, code), HOLIDAYS if is_holiday else DATES))
    varying = [*_holidays(offer)[:1], *(x for x in found if x.kind == "event")]
    if n_rows >= _ROWS_TO_SHAPE:
        found += _shapes(offer, ranked[:_MOST_SHAPED])
        varying += [
            Term("slope", offer.groups[column], column)
            for column in ranked[:_MOST_SHAPED]
            if len(offer.groups[column]) <= _MOST_CATEGORIES_BY_SEASON
        ]
    return found + [Term(x.kind, x.arguments, x.candidate, True) for x in varying if by_season]


def terms_for_demand(offer: Offer, with_year: bool) -> list[Term]:
    """List the terms that are offered to the Poisson regression of noisy sales.

    Such sales say too little for the year's finer waves. A busy month is a term of its own instead.
    """
    terms = [x for x in first_terms(offer) if x.candidate != YEARLY]
    terms += [x for x in _months(offer) if x.kind == "length"] + _holidays(offer)[1:]
    if with_year and (waves := _year(offer)[:2]):
        terms += waves + [Term("month", (month,), YEARLY) for month in range(1, 13)]
    return terms


def _shapes(offer: Offer, columns: list[int]) -> list[Term]:
    single = [(x, offer.groups[x][-1]) for x in columns if len(offer.groups[x]) <= 2]
    main = offer.periods[0]
    widths = (3, min(main, LONGEST_LAG)) if main > 3 else (3,)
    found = []
    for column, feature in single:
        if not offer.is_flag[feature]:
            is_signed = bool(offer.signs and offer.signs[feature])
            found.append(Term("ramps" if is_signed else "bends", (feature,), column))
        found += [Term("lags", (feature, 1), column), Term("lately", (feature, *widths), column)]
    is_by_hour = any(term.kind == "day" for term in seasons(offer))
    for column, feature in (x for x in single[:_MOST_PAIRED] if not offer.is_flag[x[1]]):
        found += [Term("lately bends", (feature, width), column) for width in widths]
        found += [Term("by hour", (feature, widths[-1]), column)] * is_by_hour
    pairs = combinations(single[:_MOST_PAIRED], 2)
    return found + [
        Term("product", (first, second), column) for (_, first), (column, second) in pairs
    ]


def _year(offer: Offer) -> list[Term]:
    dates = offer.dates
    if dates is None or not offer.reads_dates or dates.is_monthly_or_longer:
        return []
    if offer.n_years <= _FEWEST_YEARS:
        return []
    days = [
        Term("day by year", (min(x.arguments[0], 4),), YEARLY)
        for x in seasons(offer)
        if x.kind == "day"
    ]
    return [Term("year", band, YEARLY) for band in _YEAR_BANDS] + days


def _months(offer: Offer) -> list[Term]:
    """What sets a month, or a quarter, apart from the same one of other years."""
    dates = offer.dates
    if dates is None or not offer.reads_dates or not dates.is_monthly_or_longer:
        return []
    is_within_year = dates.step < YEAR / 3 and offer.n_years > _FEWEST_YEARS
    return [Term(kind, (), DATES) for kind in ("length", "weekdays", "easter") if is_within_year]


def _holidays(offer: Offer) -> list[Term]:
    """What all holidays share, then how each differs, and the days on either side."""
    if (dates := offer.dates) is None or dates.holidays is None:
        return []
    names = tuple(name for name in dates.named_days if name.startswith("holiday"))
    week = 1 if dates.is_daily_or_finer else 7
    return [
        Term("holiday", (0,), HOLIDAYS),
        *[Term("each holiday", names, HOLIDAYS)] * (len(names) > 1),
        Term("each holiday", ("Black Friday",), HOLIDAYS),
        *(Term("holiday", (offset * week,), HOLIDAYS) for offset in (-1, 1)),
    ]
