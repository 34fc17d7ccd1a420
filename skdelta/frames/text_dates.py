"""Read dates that are typed as text, by trying candidate formats with ``pd.to_datetime``."""

import warnings
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from skdelta.frames.inference import Stamps, infer_grid


class Respelling(NamedTuple):
    """A replacement that turns labels which no format describes into some that pandas reads."""

    pattern: str
    replacement: str
    date_format: str


_ISO = "ISO8601"
_EN_DASH = "\u2013"
_FISCAL_YEARS, _QUARTERS = "fiscal years", "quarters"
_RESPELLINGS = {
    # A week needs a weekday to be a date.
    "%G-W%V": Respelling("$", "-1", "%G-W%V-%u"),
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
_DAY_FORMATS = [
    *(
        sign.join([*day_and_month, year])
        for year, day_and_month, sign in product(("%y", "%Y"), (("%d", "%m"), ("%m", "%d")), "/.-")
    ),
    *(sign.join(["%d", "%b", year]) for year, sign in product(("%y", "%Y"), ("-", " ", "/", ""))),
    *("%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
]
_TIME_FORMATS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_MONTH_FORMATS = [
    *map("".join, product(("%b", "%B"), (" ", "-", "/", ".", "_", "", " '"), ("%Y", "%y"))),
    *map("".join, product(["%m"], "/.-_", ["%Y"])),
    *map("".join, product(["%Y"], " -/_", ("%b", "%B"))),
    *("%YM%m", "%Y_%m"),
]
_FORMATS = [
    _ISO,
    *map("".join, product(_DAY_FORMATS, _TIME_FORMATS)),
    *_MONTH_FORMATS,
    "%G-W%V",
    _QUARTERS,
]
_SAMPLE_SIZE = 25  # labels on which every format is tried
_SAMPLE_MARGIN = 2  # a format that reads this many fewer of them than the best is still kept
_YEARS_AHEAD = 15  # that a plan may reach; a later year is taken to be of the century before


def readings(labels: pd.Index, known_format: str | None = None) -> dict[str, pd.DatetimeIndex]:
    """Return the formats that read the most labels, each with its dates, which all differ.

    A label that a format cannot read is NaT. ``known_format`` is tried before all others.
    """
    # One or two labels such as 2011-12 are as likely to be months as fiscal years.
    fiscal_years = _FISCAL_YEARS if len(labels) > 2 else None
    for date_format in filter(None, (known_format, fiscal_years, _ISO)):
        if not (dates := parse(labels, date_format)).hasnans:
            return {date_format: dates}
    parsed = {date_format: parse(labels, date_format) for date_format in _likely_formats(labels)}
    most_read = max((dates.notna().sum() for dates in parsed.values()), default=0)
    distinct: dict[str, pd.DatetimeIndex] = {}
    for date_format, dates in parsed.items():
        if dates.notna().sum() == most_read and not any(map(dates.equals, distinct.values())):
            distinct[date_format] = dates
    return distinct


def parse(labels: pd.Index, date_format: str) -> pd.DatetimeIndex:
    """Read the labels in one format, with NaT for those that are not written in it."""
    text = labels.astype(str).str.strip()
    has_short_years = "%y" in date_format
    if date_format == _QUARTERS:
        has_short_years = not text.str.contains(r"\d{4}").all()
    if date_format in _RESPELLINGS:
        text, date_format = _respelt(text, date_format), _RESPELLINGS[date_format].date_format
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
    """Return code that reads as dates the labels which the code ``labels`` gives."""
    text = f"{labels}.str.strip()"
    if date_format in _RESPELLINGS:
        pattern, replacement, date_format = _RESPELLINGS[date_format]
        text += f".str.replace({pattern!r}, {replacement!r}, regex=True)"
    return f"pd.to_datetime({text}, format={date_format!r})"


def fills_a_calendar(dates: pd.DatetimeIndex) -> bool:
    """Whether the dates take up most slots of some calendar, as misread ones seldom do."""
    dates = dates.unique().sort_values()
    stamps = Stamps(dates, np.arange(len(dates)), np.zeros(len(dates), np.int64))
    try:
        return stamps.fill(infer_grid(stamps)[0].ticks(dates)) > 0.5
    except ValueError:
        return False


def _likely_formats(labels: pd.Index) -> list[str]:
    """Try every format on a sample, so that only a few need be tried on a long index."""
    sample = labels[np.unique(np.linspace(0, len(labels) - 1, _SAMPLE_SIZE).astype(int))]
    with warnings.catch_warnings(action="ignore"):
        guesses = [
            guess_datetime_format(str(label).strip(), dayfirst=dayfirst) or ""
            for label, dayfirst in product(sample, (False, True))
        ]
    # Nobody writes the year, then the day, then the month.
    guesses = [
        guess
        for guess in guesses
        if "%Y" in guess and not 0 == guess.find("%Y") < guess.find("%d") < guess.find("%m")
    ]
    n_read = {x: parse(sample, x).notna().sum() for x in dict.fromkeys([*_FORMATS, *guesses])}
    fewest = max(max(n_read.values()) - _SAMPLE_MARGIN, 1)
    return [date_format for date_format, count in n_read.items() if count >= fewest]


def _respelt(text: pd.Index, name: str) -> pd.Index:
    """Apply one of the respellings. Labels that it is not meant for become missing."""
    pattern, replacement, _ = _RESPELLINGS[name]
    respelt = text.str.replace(pattern, replacement, regex=True)
    if name == _FISCAL_YEARS:  # 2000-01 is one, but 2000-02 is a month
        first_year, second_year = text.str.extract(pattern).astype(float).to_numpy().T
        return respelt.where((first_year + 1 - second_year) % 100 == 0)
    return respelt.where(text.str.match(pattern, na=False)) if name == _QUARTERS else respelt


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Make two-digit years one unbroken run, the latest that is not far in the future.

    pandas begins each century at 69, which would break a series that runs from 1949 to 1990.
    """
    years = np.asarray(dates.year, float)
    if not len(short_years := np.unique(years[~np.isnan(years)] % 100)):
        return dates
    before_widest_gap = short_years[np.diff(short_years, append=short_years[0] + 100).argmax()]
    latest = pd.Timestamp.now().year + _YEARS_AHEAD
    last_year = latest - (latest - before_widest_gap) % 100
    shifts = np.nan_to_num(last_year - (last_year - years) % 100 - years).astype(int)
    for shift in np.unique(shifts[shifts != 0]).tolist():
        dates = dates.where(shifts != shift, dates + pd.DateOffset(years=shift))
    return dates
