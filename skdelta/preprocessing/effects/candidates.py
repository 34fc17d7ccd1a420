"""List the terms that are worth trying for data with given dates, periods and covariates.

Nothing here reads the target values. ``first_terms`` go into the first fit, and ``further_terms``
into the second. ``leads``, ``holiday_windows`` and ``cycle`` list terms from which ``screening``
picks. The fit then keeps those with evidence. ``terms`` says what each kind of term computes.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.cycles import MOST_HARMONICS
from skdelta.preprocessing.effects.dates import YEAR, Dates
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.terms import CYCLES, DATES, DRIFT, HOLIDAYS, SEASON, YEARLY, Term

_MOST_WAVES = 12  # of a period; enough for an hourly day in full
_WEEKEND_WAVES = 7  # of the day on Saturdays and Sundays; enough to cancel two rush hours
_WEEKDAY_WAVES = 2  # of the day on Mondays and Fridays; enough for a Friday to end early
_WEEK_BANDS = (1, 6), (8, 13)  # ranges of the week's waves; the seventh is the day itself
_YEAR_BANDS = (1, 2), (3, 6), (7, 14), (15, 26)  # ranges of the year's waves, from seasons to weeks
_FEWEST_CYCLES = 4  # of a further period in the history; with fewer it would fit everything
_FEWEST_YEARS = 1.1  # of history, before yearly terms can be backtested
# Only so many covariates get curves, or interactions, the strongest first. More would fit noise.
_MOST_SHAPED = 8
_MOST_PAIRED = 4
_FEWEST_VALUES_TO_SHAPE = 40  # in all series together; with fewer, only a slope can be estimated
_MOST_CATEGORIES_BY_SEASON = 4  # of one column; more would double a wide regression for little
_LEADS = 1, 2, 3  # steps by which an effect may precede its covariate
_RUN_UPS = 1, 2, 3, 5, 7, 14  # lengths, in steps, of the run-up to a flag's change
# Days from a holiday: run-ups from Holy Week to Ramadan and Lent, and a slow return to work.
_HOLIDAY_WINDOWS = (-7, -1), (-14, -1), (-21, -1), (-30, -1), (-46, -1), (0, 6), (0, 14)


class BlockFacts(NamedTuple):
    """The facts about a block of series that decide which terms can be tried."""

    dates: Dates | None
    periods: tuple[int, ...]  # the main seasonal period, then any others
    n_steps: int
    reads_dates: bool  # whether the user allows terms to be made from the dates
    features_of_column: tuple[tuple[int, ...], ...]  # the encoded features of each that vary
    is_past: tuple[bool, ...]  # for each column of X, whether it is known only up to the origin
    is_flag: ndarray  # for each feature, whether it is 0 or 1
    signs: tuple[int, ...] = ()  # of each feature, if any has one

    @property
    def n_years(self) -> float:
        """Return the span of the dates in years, or 0 if there are none."""
        return 0.0 if self.dates is None else float(np.ptp(self.dates.time)) / YEAR


def first_terms(facts: BlockFacts) -> list[Term]:
    """List enough terms to choose the link and the smoothing rate, and to get useful residuals."""
    terms = [Term("drift", (), DRIFT), *seasons(facts), *_year(facts)[:1], *_holidays(facts)[:1]]
    for column, features in enumerate(facts.features_of_column):
        if features and not facts.is_past[column]:
            terms.append(Term("slope", features, column))
    return terms


def further_terms(
    facts: BlockFacts,
    events: list[tuple[str, int]],
    ranked: list[int],
    n_values: int,
    by_season: bool,
) -> list[Term]:
    """List the terms to add to the first ones.

    ``events`` are the recurring days that stood out, and ``ranked`` are the columns of X that are
    known ahead, the most promising first. ``n_values`` counts the observed values of all series.
    With ``by_season``, holidays, events and slopes are also offered times the seasonal curves.
    """
    event_terms = []
    for kind, code in events:
        is_holiday = kind.startswith("holiday") or kind == "Black Friday"
        event_terms.append(Term("event", (kind, code), HOLIDAYS if is_holiday else DATES))
    terms = [*_year(facts)[1:], *_months(facts), *_holidays(facts)[1:], *event_terms]
    may_vary_by_season = [*_holidays(facts)[:1], *event_terms]
    if n_values >= _FEWEST_VALUES_TO_SHAPE:
        terms += _shapes(facts, ranked[:_MOST_SHAPED])
        may_vary_by_season += [
            Term("slope", facts.features_of_column[column], column)
            for column in ranked[:_MOST_SHAPED]
            if len(facts.features_of_column[column]) <= _MOST_CATEGORIES_BY_SEASON
        ]
    if by_season:
        terms += [replace(term, by_season=True) for term in may_vary_by_season]
    return terms


def terms_for_demand(facts: BlockFacts, with_year: bool) -> list[Term]:
    """List the terms that are offered to the Poisson regression of noisy sales.

    Such sales say too little for the year's finer waves. A busy month is a term of its own instead.
    """
    terms = [term for term in first_terms(facts) if term.candidate != YEARLY]
    terms += [term for term in _months(facts) if term.kind == "length"]
    terms += _holidays(facts)[1:]
    if with_year and (waves := _year(facts)[:2]):
        terms += waves + [Term("month", (month,), YEARLY) for month in range(1, 13)]
    return terms


def seasons(facts: BlockFacts) -> list[Term]:
    """List the terms of the day, the week, and any of the periods that those do not cover."""
    main_period, *other_periods = facts.periods
    periods = [main_period] if main_period > 1 else []
    periods += [x for x in other_periods if _FEWEST_CYCLES * x <= facts.n_steps]
    terms = []
    dates = facts.dates
    if dates is not None and facts.reads_dates and not dates.is_monthly_or_longer:
        terms = _day_and_week(dates, main_period)
        covered_days = (1, 7, YEAR) if facts.n_years > _FEWEST_YEARS else (1, 7)
        periods = [x for x in periods if not any(_is_near(x * dates.step, n) for n in covered_days)]
    for period in periods:
        n_waves = min(period // 2, _MOST_WAVES)
        terms.append(Term("period", (period, n_waves), SEASON if period == main_period else CYCLES))
    return terms


def _day_and_week(dates: Dates, main_period: int) -> list[Term]:
    """List the terms of the time of day and of the weekday, as far as the dates can show them."""
    n_days = np.ptp(dates.time)
    n_times_of_day = len(np.unique(dates.time % 1))
    n_waves = min(n_times_of_day // 2, _MOST_WAVES)
    terms = []
    if n_waves and n_days > 1:
        terms.append(Term("day", (n_waves,), SEASON))
    if dates.is_daily_or_finer and n_days >= 7:
        candidate = SEASON if _is_near(main_period * dates.step, 7) else CYCLES
        terms.append(Term("week", (), candidate))
        if n_waves and n_days >= 14:
            terms.append(Term("course", (min(n_waves, _WEEKEND_WAVES), 5, 6), candidate))
            terms.append(Term("course", (min(n_waves, _WEEKDAY_WAVES), 0, 4), candidate))
            terms += [Term("week waves", band, candidate) for band in _WEEK_BANDS[:n_waves]]
    return terms


def _is_near(n_days: float, wanted: float) -> bool:
    return abs(n_days / wanted - 1) < 0.02


def cycle(period: float) -> list[Term]:
    """List a cycle's harmonics in bands, so that a smooth cycle keeps only the first band."""
    n_harmonics = min(int(period / 2), MOST_HARMONICS)
    bands = (*_YEAR_BANDS, (_YEAR_BANDS[-1][1] + 1, MOST_HARMONICS))
    return [
        Term("cycle", (period, first, min(last, n_harmonics)), CYCLES)
        for first, last in bands
        if first <= n_harmonics
    ]


def leads(facts: BlockFacts) -> list[list[Term]]:
    """List, for each flag and number that is known ahead, the ways it may act before its time.

    Buyers wait for an announced promotion, and stock up on the day before a closure.
    """
    longest_lead = min(LONGEST_LAG, facts.n_steps // 10)
    sp = facts.periods[0]
    widths = sorted({*_RUN_UPS, sp, 2 * sp})
    terms_by_feature = []
    for column, features in enumerate(facts.features_of_column):
        if facts.is_past[column] or len(features) > 2:
            continue
        for feature in features:
            terms = [Term("leads", (feature, lead), column) for lead in _LEADS]
            if facts.is_flag[feature]:
                for width in widths:
                    terms += [Term("before", (feature, width, state), column) for state in (0, 1)]
            terms_by_feature.append([term for term in terms if term.lead <= longest_lead])
    return terms_by_feature


def holiday_windows(facts: BlockFacts) -> list[Term]:
    """List the weeks around holidays that move through the year, which its waves cannot follow."""
    dates = facts.dates
    if dates is None or dates.step > YEAR / 3 or facts.n_years <= _FEWEST_YEARS:
        return []
    terms = []
    for name in dates.moving_holidays:
        if name.startswith("holiday"):
            terms.append(Term("days off", (name,), HOLIDAYS))
        if name == "Easter":
            if facts.reads_dates:
                terms += _windows_around(name, DATES)
        elif not _follows_easter(dates, name):  # such a holiday would only repeat Easter's windows
            terms += _windows_around(name, HOLIDAYS)
    return terms


def _windows_around(name: str, candidate: str) -> list[Term]:
    """List a level term for each window around a holiday, and a rising one for each run-up."""
    terms = []
    for first, last in _HOLIDAY_WINDOWS:
        terms.append(Term("around holiday", (name, first, last, False), candidate))
        if first < 0:
            terms.append(Term("around holiday", (name, first, last, True), candidate))
    return terms


def _follows_easter(dates: Dates, name: str) -> bool:
    """Tell whether a holiday always lies the same number of days from Easter."""
    easters = dates.named_days["Easter"]
    days = dates.first_days(name)
    return len(days) == len(easters) and np.ptp(days - easters) == 0


def _shapes(facts: BlockFacts, columns: list[int]) -> list[Term]:
    """List curves, delays and interactions of some columns of X, given the strongest first."""
    # Numbers, flags and columns of two categories are each described by one feature.
    simple = [
        (x, facts.features_of_column[x][-1])
        for x in columns
        if len(facts.features_of_column[x]) <= 2
    ]
    strongest = simple[:_MOST_PAIRED]
    sp = facts.periods[0]
    widths = (3, min(sp, LONGEST_LAG)) if sp > 3 else (3,)
    terms = []
    for column, feature in simple:
        if not facts.is_flag[feature]:
            is_signed = bool(facts.signs and facts.signs[feature])
            terms.append(Term("ramps" if is_signed else "bends", (feature,), column))
        terms += [Term("lags", (feature, 1), column), Term("lately", (feature, *widths), column)]

    has_time_of_day = any(term.kind == "day" for term in seasons(facts))
    for column, feature in strongest:
        if not facts.is_flag[feature]:
            terms += [Term("lately bends", (feature, width), column) for width in widths]
            if has_time_of_day:
                terms.append(Term("by hour", (feature, widths[-1]), column))

    # An interaction shares the weight of its weaker column.
    for (_, stronger_feature), (column, feature) in combinations(strongest, 2):
        terms.append(Term("product", (stronger_feature, feature), column))
    return terms


def _year(facts: BlockFacts) -> list[Term]:
    """List the year's bands of waves, the smoothest first, and how the day changes through it."""
    dates = facts.dates
    if dates is None or not facts.reads_dates or dates.is_monthly_or_longer:
        return []
    if facts.n_years <= _FEWEST_YEARS:
        return []
    terms = [Term("year", band, YEARLY) for band in _YEAR_BANDS]
    for term in seasons(facts):
        if term.kind == "day":
            terms.append(Term("day by year", (min(term.arguments[0], 4),), YEARLY))
    return terms


def _months(facts: BlockFacts) -> list[Term]:
    """List what sets a month, or a quarter, apart from the same one of other years."""
    dates = facts.dates
    if dates is None or not facts.reads_dates or not dates.is_monthly_or_longer:
        return []
    if dates.step >= YEAR / 3 or facts.n_years <= _FEWEST_YEARS:
        return []
    return [Term(kind, (), DATES) for kind in ("length", "weekdays", "easter")]


def _holidays(facts: BlockFacts) -> list[Term]:
    """List the effect that all holidays share, then how each differs, then the rows beside them."""
    dates = facts.dates
    if dates is None or dates.holidays is None:
        return []
    terms = [Term("holiday", (0,), HOLIDAYS)]
    names = tuple(name for name in dates.named_days if name.startswith("holiday"))
    if len(names) > 1:
        terms.append(Term("each holiday", names, HOLIDAYS))
    terms.append(Term("each holiday", ("Black Friday",), HOLIDAYS))
    n_days = 1 if dates.is_daily_or_finer else 7
    return terms + [Term("holiday", (offset,), HOLIDAYS) for offset in (-n_days, n_days)]
