"""The ``holidays`` parameter as dates with names."""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import pandas as pd

Holidays = str | tuple[str, ...]  # a code, or ISO dates
_LISTED = "listed"
_EXAMPLES = "a country such as 'US', a subdivision such as 'US-IL', or a list of dates"


def read_holidays(given: Any) -> Holidays | None:
    """The parameter in a form that can be saved. It is checked here."""
    if given is None:
        return None
    if country := getattr(given, "country", None):  # the package's own, which fills in lazily
        given = "-".join(filter(None, [country, given.subdiv]))
    if isinstance(given, str):
        named_days(given, 2020, 2020)
        return given
    try:
        if not isinstance(given, Iterable) or any(isinstance(x, int | float) for x in given):
            raise TypeError
        return tuple(sorted({pd.Timestamp(x).strftime("%Y-%m-%d") for x in given}))
    except (TypeError, ValueError) as error:
        raise ValueError(f"holidays must be {_EXAMPLES}; got {given!r}.") from error


@lru_cache(maxsize=64)
def named_days(holidays: Holidays, first_year: int, last_year: int) -> dict[date, str]:
    if not isinstance(holidays, str):
        return dict.fromkeys(map(date.fromisoformat, holidays), _LISTED)
    from holidays import country_holidays  # a fifth of a second, which most programs are spared

    country, _, subdivision = holidays.upper().partition("-")
    years = range(first_year, last_year + 1)
    try:
        found = country_holidays(country, subdivision or None, years, language="en_US")
    except NotImplementedError as error:
        raise ValueError(f"holidays must be {_EXAMPLES}; got {holidays!r}: {error}.") from None
    return dict(found)


def black_friday(year: int) -> date:
    """The day after the fourth Thursday of November. Shops keep it in many countries."""
    first = date(year, 11, 23)
    return first + timedelta((4 - first.weekday()) % 7)
