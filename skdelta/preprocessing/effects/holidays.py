"""Turn the ``holidays`` parameter into dates with names, in a form that a fitted model can keep.

The parameter may be a country's code, a calendar of the ``holidays`` package, a list of dates, or a
mapping from dates to names. ``read_holidays`` lists a calendar's dates once, at the fit, so that an
upgrade of the package cannot change a saved model. It gives a holiday the same name in every year,
since each name gets a coefficient. ``named_days`` reads the stored form back.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import deepcopy
from datetime import date, timedelta
from functools import lru_cache, partial
from typing import Any, cast

import pandas as pd

from skdelta.frames import text_dates

IsoDates = tuple[str, ...]  # such as "2024-12-25"
DatesByName = tuple[tuple[str, IsoDates], ...]
# Formats 3 and 4 saved a country's code, which is looked up in the installed package.
Holidays = DatesByName | IsoDates | str

MAKE_UP_WORKDAY = "Make-up workday"  # a day of the weekend that is worked in return for a holiday
# A second name for a holiday on a weekend whose day off is taken on a weekday. Its effect can
# cancel the holiday's own, for those who follow the day off and not the date.
OBSERVED_ELSEWHERE = "Observed on another day"
_LISTED = "listed"  # the name of holidays that were given as bare dates
_NAME_SEPARATOR = "; "  # between the names of holidays that fall on one day
_FIRST_YEAR, _LAST_YEAR = 1970, 2100  # always kept; the package knows no later dates
_EXAMPLES = (
    "a country such as 'US', a subdivision such as 'US-IL', a calendar of the holidays package, "
    "or a list of dates"
)
# Text that starts with the year, or names the month, cannot have its day and month swapped.
_UNAMBIGUOUS_TEXT = re.compile(
    r"^\s*(\d{4}\D|(19|20)\d{6})|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE
)


def read_holidays(parameter: Any, history_years: range) -> Holidays:
    """Check the parameter, and list its dates for the history's years and all years to come."""
    if isinstance(parameter, str):
        return _dates_of_code(parameter, history_years)
    if callable(parameter) and hasattr(parameter, "supported_categories"):  # as in holidays.US
        parameter = parameter()
    if is_calendar(parameter):
        return _dates_of_calendar(parameter, history_years)
    if type(parameter) is dict and not parameter:
        raise ValueError(
            "holidays is an empty dict, which is what sktime leaves of a calendar when it clones a "
            "parameter grid. Put a code such as 'US' or a list of dates in the grid, or use None."
        )
    days = _read_dates(parameter)
    if isinstance(parameter, Mapping) and all(isinstance(x, str) for x in parameter.values()):
        return _by_name(set(zip(days, parameter.values(), strict=True)))
    return tuple(sorted({day.isoformat() for day in days}))


def is_calendar(parameter: Any) -> bool:
    """Tell whether a value is a calendar of the ``holidays`` package, without importing that."""
    return isinstance(parameter, dict) and hasattr(parameter, "supported_categories")


@lru_cache(maxsize=64)
def named_days(holidays: Holidays, first_year: int, last_year: int) -> dict[str, list[date]]:
    """Return the dates of each holiday that occurs in these years."""
    years = range(first_year, last_year + 1)
    days_by_name = defaultdict(list)
    if isinstance(holidays, str):  # the fitted terms of such a model hold the unaltered names
        for day, name in sorted(_entries(_calendar_of_code(holidays, years))):
            days_by_name[name].append(day)
    elif holidays and isinstance(holidays[0], str):
        days_by_name[_LISTED] = list(map(date.fromisoformat, cast(IsoDates, holidays)))
    else:
        for name, iso_dates in cast(DatesByName, holidays):
            for day in map(date.fromisoformat, iso_dates):
                if day.year in years:
                    days_by_name[name].append(day)
    return dict(days_by_name)


def black_friday(year: int) -> date:
    """Return the day after the fourth Thursday of November, which shops keep in many countries."""
    earliest = date(year, 11, 23)
    return earliest + timedelta((4 - earliest.weekday()) % 7)


@lru_cache(maxsize=16)
def _dates_of_code(code: str, history_years: range) -> DatesByName:
    """List the holidays of a country or subdivision, with a cache since that is slow."""
    return _dates_of_calendar(_calendar_of_code(code), history_years)


def _calendar_of_code(code: str, years: range | None = None) -> Any:
    """Look up a code such as ``DE-Augsburg``, whatever the case of its letters."""
    # The import takes a fifth of a second, which most programs need not spend.
    from holidays import country_holidays

    country, _, subdivision = code.strip().upper().partition("-")
    try:
        national = country_holidays(country)
        spellings = {x.upper(): x for x in (*national.subdivisions_aliases, *national.subdivisions)}
        subdivision = spellings.get(subdivision, subdivision)
        return country_holidays(country, subdivision or None, years, language="en_US")
    except NotImplementedError as error:
        raise ValueError(f"holidays must be {_EXAMPLES}; got {code!r}: {error}.") from None


def _dates_of_calendar(calendar: Any, history_years: range) -> DatesByName:
    """List a calendar's holidays and make-up workdays in all years, without changing it."""
    # A sum of calendars merges all its years anew for each one, so its parts are read instead.
    parts = deepcopy(getattr(calendar, "holidays", [calendar]))
    # In the years that the calendar already holds, the user may have added or removed days. Its
    # entries then overrule those of the parts, and any that no part has were added by the user.
    held = _entries(calendar)
    added_by_user = set(held)
    holidays: set[tuple[date, str]] = set()
    for part in parts:
        part.expand = calendar.expand
        _fill_years(part, history_years)
        entries = {x for x in _entries(part) if x in held or x[0].year not in calendar.years}
        added_by_user -= entries
        rules = _renaming_rules(part)
        entries = {(day, _lasting_name(name, rules)) for day, name in entries}
        # The Labor Day of one country in a sum is not that of another.
        code = getattr(part, "country", None) or getattr(part, "market", None)
        prefix = f"{code}: " if code and len(parts) > 1 else ""
        holidays |= {(day, prefix + name) for day, name in entries}
        holidays |= {(day, OBSERVED_ELSEWHERE) for day in _observed_elsewhere(part, entries)}
    holidays |= added_by_user
    workdays = {day for part in parts for day in part.weekend_workdays}
    workdays -= {day for day, _ in holidays}
    return _by_name(holidays | {(day, MAKE_UP_WORKDAY) for day in workdays})


def _entries(calendar: Any) -> set[tuple[date, str]]:
    """Return the date and name of each holiday that a calendar holds so far."""
    return {(day, name) for day, names in calendar.items() for name in names.split(_NAME_SEPARATOR)}


def _observed_elsewhere(calendar: Any, holidays: set[tuple[date, str]]) -> list[date]:
    """List the holidays on a weekend that the calendar has again, as observed, within a week."""
    observed = _label(calendar, "observed")
    if observed in ("", "%s"):
        return []
    return [
        day
        for day, name in holidays
        if day.weekday() in calendar.weekend
        and any((day + timedelta(n), observed % name) in holidays for n in range(-6, 7))
    ]


def _fill_years(calendar: Any, history_years: range) -> None:
    """Make a calendar work out all years, which it does when a date in each is first looked up."""
    first = max(min(history_years[0] - 1, _FIRST_YEAR), date.min.year)
    last = min(max(history_years[-1] + 1, _LAST_YEAR), date.max.year)
    for year in range(first, last + 1):
        with warnings.catch_warnings(), suppress(NotImplementedError):
            if year not in history_years:  # some calendars warn of years that they know in part
                warnings.simplefilter("ignore")
            calendar.get(date(year, 1, 1))


def _renaming_rules(calendar: Any) -> tuple[tuple[str, str], ...]:
    """List patterns and replacements that give a holiday the same name in every year.

    The package marks a lunar date that is not yet announced as estimated, and puts a date in the
    name of a substituted day. Each calendar has its own labels for these, in its own language.
    """
    label = partial(_label, calendar)
    replacements = {
        label("observed_estimated"): label("observed").replace("%s", r"\1"),
        label("estimated"): r"\1",
        label("substituted"): label("substituted").replace("%s", "..."),
    }
    return tuple(
        (re.escape(template).replace("%s", "(.+)"), replacement)
        for template, replacement in replacements.items()
        if "%s" in template and replacement
    )


def _label(calendar: Any, kind: str) -> str:
    """Return a template such as "%s (observed)" in the calendar's language, or "" for none."""
    template = getattr(calendar, f"{kind}_label", None)
    return calendar.tr(template) if template else ""


@lru_cache(maxsize=1024)
def _lasting_name(name: str, rules: tuple[tuple[str, str], ...]) -> str:
    """Apply the renaming rules to a holiday's name."""
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def _by_name(days_and_names: set[tuple[date, str]]) -> DatesByName:
    """Group dates by their holiday's name, in the order of each name's first date."""
    iso_dates = defaultdict(list)
    for day, name in sorted(days_and_names):
        iso_dates[name].append(day.isoformat())
    return tuple((name, tuple(days)) for name, days in iso_dates.items())


def _read_dates(dates: Any) -> list[date]:
    """Read dates of any type. Text such as 04/07/2024 takes its order from the other texts."""
    refusal = ValueError(f"holidays must be {_EXAMPLES}; got {dates!r}.")
    if not isinstance(dates, Collection) or any(map(pd.api.types.is_number, dates)):
        raise refusal
    texts = [x for x in dates if isinstance(x, str) and not _UNAMBIGUOUS_TEXT.search(x)]
    from_text = _read_in_one_format(texts) if texts else {}
    try:
        stamps = [pd.Timestamp(from_text.get(x, x)) for x in dates]
    except (TypeError, ValueError) as error:
        raise refusal from error
    if any(stamp is pd.NaT or stamp.year == 1 for stamp in stamps):  # "July 4" is read as in year 1
        raise refusal
    return [stamp.date() for stamp in stamps]


def _read_in_one_format(texts: list[str]) -> dict[str, pd.Timestamp]:
    """Parse texts as dates in the one format that fits them all, or raise a ValueError."""
    labels = pd.Index(sorted(set(texts)), dtype=object)
    readings = text_dates.readings(labels)
    first_reading = next(iter(readings.values()), None)
    if first_reading is None or first_reading.hasnans:
        unread = labels if first_reading is None else labels[first_reading.isna()]
        raise ValueError(
            f"holidays must be {_EXAMPLES}; got {unread[0]!r}, which is not a date in one format "
            "with the others. Write each date as in '2024-12-25'."
        )
    if len(readings) > 1:
        remedies = " or ".join(f"pd.to_datetime(dates, format={x!r})" for x in readings)
        raise ValueError(
            f"The dates in holidays, such as {labels[0]!r}, can be read with the day or the month "
            f"first. Pass {remedies}."
        )
    return dict(zip(labels, first_reading, strict=True))
