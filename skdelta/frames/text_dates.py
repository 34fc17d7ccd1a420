"""This module parses dates that are written as text, by trying formats with ``pd.to_datetime``.

pandas guesses a format from the first label alone, so it may take 01/02/2024 for the wrong month
without a word. Here every likely format is tried on all the labels. A *reading* is a format with
the dates that it gives. ``readings`` returns all that do equally well, so that the caller can
choose between them or ask the user.
"""

import warnings
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from skdelta.frames.inference import infer_grid
from skdelta.frames.stamps import Stamps


class Respelling(NamedTuple):
    """A replacement that turns labels which no format describes into some that pandas reads."""

    pattern: str  # A regular expression that matches the labels.
    replacement: str  # What each match is replaced with.
    date_format: str  # The format of the result.


_ISO = "ISO8601"
_EN_DASH = "\u2013"
# These two names stand in for formats, since strftime has none for such labels.
_FISCAL_YEARS = "fiscal years"
_QUARTERS = "quarters"
_RESPELLINGS = {
    # A week needs a weekday to be a date.
    "%G-W%V": Respelling("$", "-1", "%G-W%V-%u"),
    # A label such as 2011-12 or FY 2011/2012 is dated by its first year.
    _FISCAL_YEARS: Respelling(
        rf"(?i)^(?:FY ?)?(\d{{4}}) ?[-/{_EN_DASH}] ?(\d{{4}}|\d\d)$", r"\1", "%Y"
    ),
    # pandas knows 86Q1 and 1986Q1, but not Q1_86 or 1986 Q1.
    _QUARTERS: Respelling(
        r"(?i)^(?:(?:Q([1-4])|([1-4])Q)[\W_]*(\d{4}|\d\d)|(\d{4}|\d\d)[\W_]*Q([1-4]))$",
        r"\3\4Q\1\2\5",
        "mixed",
    ),
}

# pandas guesses most other formats from a label, but none with a two-digit year or without a day.
_NUMERIC_DAY_FORMATS = [  # An example is 31/12/18.
    separator.join([*day_and_month, year])
    for year in ("%y", "%Y")
    for day_and_month in (("%d", "%m"), ("%m", "%d"))
    for separator in "/.-"
]
_NAMED_DAY_FORMATS = [  # An example is 31-Dec-18.
    separator.join(["%d", "%b", year]) for year in ("%y", "%Y") for separator in ("-", " ", "/", "")
]
_DAY_FORMATS = [*_NUMERIC_DAY_FORMATS, *_NAMED_DAY_FORMATS, "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_TIME_FORMATS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_MONTH_FORMATS = [  # Examples are Dec-18, 12/2018 and 2018 Dec.
    *map("".join, product(("%b", "%B"), (" ", "-", "/", ".", "_", "", " '"), ("%Y", "%y"))),
    *map("".join, product(["%m"], "/.-_", ["%Y"])),
    *map("".join, product(["%Y"], " -/_", ("%b", "%B"))),
    "%YM%m",
    "%Y_%m",
]
_FORMATS = [
    _ISO,
    *map("".join, product(_DAY_FORMATS, _TIME_FORMATS)),
    *_MONTH_FORMATS,
    "%G-W%V",
    _QUARTERS,
]
_SAMPLE_SIZE = 25  # Every format is tried on this many labels.
_SAMPLE_MARGIN = 2  # A format that reads this many fewer of them than the best is still kept.
# A plan may reach this many years ahead. A later two-digit year is taken for the century before.
_MAX_YEARS_AHEAD = 15


def readings(labels: pd.Index, known_format: str | None = None) -> dict[str, pd.DatetimeIndex]:
    """Return the formats that read the most labels, each with its dates, which all differ.

    A label that a format cannot read is NaT. ``known_format`` is tried before all others.
    """
    # One or two labels such as 2011-12 are as likely to be months as fiscal years.
    fiscal_years = _FISCAL_YEARS if len(labels) > 2 else None
    for date_format in filter(None, (known_format, fiscal_years, _ISO)):
        dates = parse(labels, date_format)
        if not dates.hasnans:
            return {date_format: dates}

    parsed = {date_format: parse(labels, date_format) for date_format in _likely_formats(labels)}
    most_read = max((dates.notna().sum() for dates in parsed.values()), default=0)
    distinct: dict[str, pd.DatetimeIndex] = {}
    for date_format, dates in parsed.items():
        is_duplicate = any(dates.equals(other) for other in distinct.values())
        if dates.notna().sum() == most_read and not is_duplicate:
            distinct[date_format] = dates
    return distinct


def parse(labels: pd.Index, date_format: str) -> pd.DatetimeIndex:
    """Read the labels in one format, with NaT for those that are not written in it."""
    text = labels.astype(str).str.strip()
    has_short_years = "%y" in date_format
    if date_format == _QUARTERS:
        has_short_years = not text.str.contains(r"\d{4}").all()
    if date_format in _RESPELLINGS:
        text = _respelt(text, date_format)
        date_format = _RESPELLINGS[date_format].date_format
    # Offsets that change with the season have no one zone, and UTC holds them all. pandas 2 warns
    # of them where pandas 3 raises.
    for utc in (False, True):
        with (
            suppress(ValueError, TypeError, FutureWarning),
            warnings.catch_warnings(action="error", category=FutureWarning),
        ):
            dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=utc)
            return _in_their_century(dates) if has_short_years else pd.DatetimeIndex(dates)
    return pd.DatetimeIndex([pd.NaT] * len(text))


def parsing_code(labels: str, date_format: str) -> str:
    """Return code that parses labels in this format. ``labels`` is the code for those labels."""
    text = f"{labels}.str.strip()"
    if date_format in _RESPELLINGS:
        pattern, replacement, date_format = _RESPELLINGS[date_format]
        text += f".str.replace({pattern!r}, {replacement!r}, regex=True)"
    return f"pd.to_datetime({text}, format={date_format!r})"


def fills_a_calendar(dates: pd.DatetimeIndex) -> bool:
    """Return whether the dates take up most slots of some calendar, as misread ones seldom do."""
    dates = dates.unique().sort_values()
    stamps = Stamps.of_one_series(dates)
    try:
        grid = infer_grid(stamps)[0]
        return stamps.fill(grid.ticks(dates)) > 0.5
    except ValueError:
        return False


def _likely_formats(labels: pd.Index) -> list[str]:
    """List the formats that read a sample best, so that few need be tried on a long index."""
    sample = labels[np.unique(np.linspace(0, len(labels) - 1, _SAMPLE_SIZE).astype(int))]
    with warnings.catch_warnings(action="ignore"):
        guesses = [
            guess_datetime_format(str(label).strip(), dayfirst=dayfirst) or ""
            for label, dayfirst in product(sample, (False, True))
        ]
    guesses = [guess for guess in guesses if _is_plausible(guess)]
    n_read = {
        date_format: parse(sample, date_format).notna().sum()
        for date_format in dict.fromkeys([*_FORMATS, *guesses])
    }
    min_read = max(max(n_read.values()) - _SAMPLE_MARGIN, 1)
    return [date_format for date_format, count in n_read.items() if count >= min_read]


def _is_plausible(date_format: str) -> bool:
    """Return whether a format that pandas guessed has a full year, and an order that people use."""
    # Nobody writes the year, then the day, then the month.
    has_day_before_month = 0 < date_format.find("%d") < date_format.find("%m")
    return "%Y" in date_format and not (date_format.startswith("%Y") and has_day_before_month)


def _respelt(text: pd.Index, name: str) -> pd.Index:
    """Apply one of the respellings. Labels that it is not meant for become missing."""
    pattern, replacement, _ = _RESPELLINGS[name]
    respelt = text.str.replace(pattern, replacement, regex=True)
    if name == _FISCAL_YEARS:  # The label 2000-01 is a fiscal year, but 2000-02 is a month.
        first_year, second_year = text.str.extract(pattern).astype(float).to_numpy().T
        return respelt.where((first_year + 1 - second_year) % 100 == 0)
    if name == _QUARTERS:
        return respelt.where(text.str.match(pattern, na=False))
    return respelt


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Make two-digit years one unbroken run, the latest that is not far in the future.

    pandas begins each century at 69, which would break a series that runs from 1949 to 1990.
    """
    years = np.asarray(dates.year, float)
    short_years = np.unique(years[~np.isnan(years)] % 100)
    if not len(short_years):
        return dates
    # On a circle of 100 years, the run ends where the widest gap begins.
    gaps = np.diff(short_years, append=short_years[0] + 100)
    last_short_year = short_years[gaps.argmax()]
    latest_allowed = pd.Timestamp.now().year + _MAX_YEARS_AHEAD
    last_year = latest_allowed - (latest_allowed - last_short_year) % 100

    true_years = last_year - (last_year - years) % 100
    shifts = np.nan_to_num(true_years - years).astype(int)
    for shift in np.unique(shifts[shifts != 0]).tolist():
        dates = dates.where(shifts != shift, dates + pd.DateOffset(years=shift))
    return dates
