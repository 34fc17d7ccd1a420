"""Dates typed as text: parsed where one reading alone gives a calendar."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from skdelta.frames.inference import Stamps, infer_grid

ISO = "ISO8601"
_DAYS = [
    *(
        x.replace("/", sign)
        for x in ("%d/%m/%y", "%m/%d/%y", "%d/%m/%Y", "%m/%d/%Y")
        for sign in "/.-"
    ),
    *(
        "%d-%b-%y",
        "%d %b %y",
        "%d-%b-%Y",
        "%d %b %Y",
        "%d %B %Y",
        "%b %d, %Y",
        "%B %d, %Y",
        "%d%b%Y",
    ),
]
_TIMES = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_MONTHS = (
    "%b %Y",
    "%B %Y",
    "%b-%Y",
    "%b-%y",
    "%b %y",
    "%m/%Y",
    "%m.%Y",
    "%m-%Y",
    "%Y %b",
    "%Y-%b",
    "%YM%m",
)
_WEEKS, _QUARTERS = "%G-W%V", "quarters"
_FORMATS = [*(day + time for day in _DAYS for time in _TIMES), *_MONTHS, _WEEKS, _QUARTERS]


def readings(labels: pd.Index, known: str | None = None) -> dict[str, pd.DatetimeIndex]:
    """The formats that read most labels, each with its dates; NaT for a label that it cannot."""
    text = pd.Index(labels.astype(str).str.strip().to_numpy(object))
    for form in filter(None, (known, ISO)):
        if not (dates := _parse(text, form)).hasnans:
            return {form: dates}
    some = text[np.unique(np.linspace(0, len(text) - 1, 25).astype(int))]
    with warnings.catch_warnings(action="ignore"):
        guesses = [
            guess_datetime_format(x, dayfirst=first) for x in some for first in (False, True)
        ]
    # Nobody writes the year, then the day, then the month.
    guesses = [
        x
        for x in guesses
        if x and "%Y" in x and not 0 == x.find("%Y") < x.find("%d") < x.find("%m")
    ]
    n_read = {
        form: _parse(some, form).notna().sum() for form in dict.fromkeys([ISO, *_FORMATS, *guesses])
    }
    parsed = {
        form: _parse(text, form)
        for form, n in n_read.items()
        if n >= max(max(n_read.values()) - 2, 1)
    }
    most = max((dates.notna().sum() for dates in parsed.values()), default=0)
    found: dict[str, pd.DatetimeIndex] = {}
    for form, dates in parsed.items():
        if dates.notna().sum() == most and not any(map(dates.equals, found.values())):
            found[form] = dates
    return found


def with_a_calendar(found: dict[str, pd.DatetimeIndex]) -> list[str]:
    """The formats whose dates fill a calendar."""
    return [form for form, dates in found.items() if _fill(dates.unique().sort_values()) > 0.5]


def parsing(labels: str, form: str) -> str:
    """Code that reads the labels as dates."""
    if form == _QUARTERS:
        return f"pd.PeriodIndex({labels}, freq='Q').to_timestamp()"
    if form == _WEEKS:
        return f"pd.to_datetime({labels} + '-1', format='{form}-%u')"
    return f"pd.to_datetime({labels}, format={form!r})"


def _parse(text: pd.Index, form: str) -> pd.DatetimeIndex:
    if form == _QUARTERS:
        parts = text.str.replace(r"^(Q[1-4])\W?(\d{4})$", r"\2\1", regex=True).str.extract(
            r"^(\d{4})\W?Q([1-4])$"
        )
        text, form = (
            pd.Index(parts[0] + parts[1].map({"1": "01", "2": "04", "3": "07", "4": "10"})),
            "%Y%m",
        )
    elif form == _WEEKS:
        text, form = text + "-1", f"{form}-%u"
    # Offsets that change with the season have no one zone, and UTC holds them all.
    for utc in (False, True):
        with (
            suppress(ValueError, TypeError, FutureWarning),
            warnings.catch_warnings(action="error", category=FutureWarning),
        ):
            return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=utc))
    return pd.DatetimeIndex([pd.NaT] * len(text))


def _fill(dates: pd.DatetimeIndex) -> float:
    stamps = Stamps(dates, np.arange(len(dates)), np.zeros(len(dates), np.int64))
    try:
        return stamps.fill(infer_grid(stamps)[0].ticks(dates))
    except ValueError:
        return 0.0
