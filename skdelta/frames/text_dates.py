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
    *(
        f"{m}{sign}{y}"
        for m in ("%b", "%B")
        for sign in (" ", "-", "/", ".", "_", "", " '")
        for y in ("%Y", "%y")
    ),
    *(f"%m{sign}%Y" for sign in "/.-_"),
    *(f"%Y{sign}{m}" for m in ("%b", "%B") for sign in " -/_"),
    *(f"%Y{sign}%m" for sign in "M_"),
)
_WEEKS, _QUARTERS, _FISCAL = "%G-W%V", "quarters", "fiscal years"
_FORMATS = [*(day + time for day in _DAYS for time in _TIMES), *_MONTHS, _WEEKS, _QUARTERS]
_QUARTER_FIRST = r"(?i)^(?:Q([1-4])|([1-4])Q)[\W_]*(\d{4}|\d\d)$"
_YEAR_FIRST = r"(?i)^(\d{4}|\d\d)[\W_]*Q([1-4])$"
_TWO_YEARS = r"(?i)^(?:FY ?)?(\d{4}) ?[-/\u2013] ?(\d{4}|\d\d)$"
_YEARS_AHEAD = 15  # that a plan may reach; a later year is taken to be of the century before


def readings(labels: pd.Index, known: str | None = None) -> dict[str, pd.DatetimeIndex]:
    """The formats that read most labels, each with its dates; NaT for a label that it cannot."""
    text = pd.Index(labels.astype(str).str.strip().to_numpy(object))
    # One or two labels such as 2011-12 are as likely months.
    fiscal = _FISCAL if len(text) > 2 else None
    for form in filter(None, (known, fiscal, ISO)):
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
    labels += ".str.strip()"
    if form == _QUARTERS:
        return f"pd.PeriodIndex({labels}.str.replace('_', '-'), freq='Q').to_timestamp()"
    if form == _FISCAL:
        return f"pd.to_datetime({labels}.str.extract('([0-9]{{4}})', expand=False))"
    if form == _WEEKS:
        return f"pd.to_datetime({labels} + '-1', format='{form}-%u')"
    return f"pd.to_datetime({labels}, format={form!r})"


def _parse(text: pd.Index, form: str) -> pd.DatetimeIndex:
    if form == _QUARTERS:
        parts = text.str.replace(_QUARTER_FIRST, r"\3Q\1\2", regex=True).str.extract(_YEAR_FIRST)
        form = "%y %m" if (parts[0].str.len() == 2).any() else "%Y %m"
        text = pd.Index(
            parts[0]
            + parts[1].map({"1": " 01", "2": " 04", "3": " 07", "4": " 10"}).astype(parts[0].dtype)
        )
    elif form == _FISCAL:
        first, second = text.str.extract(_TWO_YEARS).astype(float).to_numpy().T
        years = np.where((first + 1 - second) % 100 == 0, first, np.nan)
        text, form = pd.Index([f"{x:.0f}" for x in years], dtype=object), "%Y"
    elif form == _WEEKS:
        text, form = text + "-1", f"{form}-%u"
    # Offsets that change with the season have no one zone, and UTC holds them all.
    for utc in (False, True):
        with (
            suppress(ValueError, TypeError, FutureWarning),
            warnings.catch_warnings(action="error", category=FutureWarning),
        ):
            dates = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=utc))
            return _in_their_century(dates) if "%y" in form else dates
    return pd.DatetimeIndex([pd.NaT] * len(text))


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years as one unbroken run, the latest that is not far in the future."""
    years = np.asarray(dates.year, float)
    if not len(known := np.unique(years[~np.isnan(years)] % 100)):
        return dates
    last = known[np.diff(known, append=known[0] + 100).argmax()]
    latest = pd.Timestamp.now().year + _YEARS_AHEAD
    last = latest - (latest - last) % 100
    shifts = np.nan_to_num(last - (last - years) % 100 - years).astype(int)
    for shift in np.unique(shifts[shifts != 0]).tolist():
        dates = dates.where(shifts != shift, dates + pd.DateOffset(years=shift))
    return dates


def _fill(dates: pd.DatetimeIndex) -> float:
    stamps = Stamps(dates, np.arange(len(dates)), np.zeros(len(dates), np.int64))
    try:
        return stamps.fill(infer_grid(stamps)[0].ticks(dates))
    except ValueError:
        return 0.0
