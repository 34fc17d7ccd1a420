"""Dates written as numbers: 20181231, 201812, 201852, 20184, or a spreadsheet's serial 43465."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy import ndarray

_YEARS = 1800, 2200
_DIGITS = {"YYYYMMDDHH": 6, "YYYYMMDD": 4, "YYYYMM": 2, "YYYYWW": 2, "YYYYQ": 1}  # after the year
SERIAL = "spreadsheet serial days"
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")
_SERIAL_ENDS = 25_569, 73_051  # 1970 and 2100, between which a table of serial days must end
_DATE_WORDS = {"date", "dates", "day", "ds", "dt", "datum", "tag", "fecha", "data", "jour"}
_DAY_SECONDS = 86_400
_ROUND_SECONDS = 3600, 1800, 900, 600, 300, 60, 1


def find_spelling(numbers: ndarray, needs_jump: bool = False) -> str | None:
    """How these distinct numbers spell dates, or None if they are a plain count.

    Numbers that a counter could have made as well are dates only as days, or as a year's months.
    """
    for spelling, digits in _DIGITS.items():
        if not _YEARS[0] <= numbers.min() // 10**digits <= numbers.max() // 10**digits <= _YEARS[1]:
            continue
        jumps = len(np.unique(gaps := np.diff(np.sort(numbers)))) > 1
        turns_year = jumps and np.ptp(numbers // 10**digits) > 0
        is_telling = spelling.startswith("YYYYMM") and (
            spelling != "YYYYMM" or numbers.min() % 10_000 > 1
        )
        if not (turns_year or (is_telling and (jumps or not needs_jump))):
            continue
        if not decode(numbers, spelling).hasnans:
            return spelling
        are_weeks = spelling == "YYYYWW" and (numbers % 100).max() <= 53 and np.median(gaps) == 1
        if are_weeks and not needs_jump:
            raise ValueError(
                "The index looks like years and weeks, but "
                f"{numbers[decode(numbers, spelling).isna()][0]} is no ISO week. Use "
                "pd.to_datetime with the format of your weeks, such as %Y%U%w."
            )
    return None


def may_be_serial(numbers: ndarray) -> bool:
    """Whether the numbers lie where a spreadsheet's count of days since 1900 would."""
    # Spreadsheets count a 29 February 1900 that never was, so the first 60 days are off by one.
    return bool(numbers.min() > 60 and _SERIAL_ENDS[0] <= numbers.max() < _SERIAL_ENDS[1])


def names_dates(name: Hashable) -> bool:
    """Whether an index is called something like "date", "order_date" or "OrderDate"."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))
    return any(word.lower() in _DATE_WORDS for word in words)


def has_times_of_day(numbers: ndarray, name: Hashable) -> bool:
    """Whether the fractions are times of day. A measurement goes in tenths or hundredths."""
    if not (numbers % 1).any():
        return False
    steps = np.unique(np.diff(np.sort(numbers)).round(8))
    is_decimal = len(steps) == 1 and steps[0] == steps[0].round(3) and (24 * steps[0]) % 1 != 0
    return names_dates(name) or not is_decimal


def decode_serial_times(numbers: ndarray) -> pd.DatetimeIndex:
    """Read serial days whose fraction is the time of day.

    A file holds only so many decimals, so 01:00 may be saved as .0417 or .04. The times are the
    roundest ones that give these numbers when they are rounded to that many decimals.
    """
    decimals = next((n for n in range(2, 6) if np.allclose(numbers.round(n), numbers, 0, 1e-9)), 6)
    seconds, error = numbers * _DAY_SECONDS, 0.501 * _DAY_SECONDS / 10**decimals
    if np.allclose(seconds, 60 * np.rint(seconds / 60), 0, 1e-3):
        error = 1e-3  # .05 is exactly 01:12, and is not to be moved to a quarter past
    for unit in _ROUND_SECONDS:
        rounded = np.rint(seconds / unit).astype(np.int64) * unit
        if np.abs(rounded - seconds).max() <= error:
            break
    return pd.DatetimeIndex(_SERIAL_ORIGIN + rounded.astype("m8[s]"))


def decode(numbers: ndarray, spelling: str) -> pd.DatetimeIndex:
    """NaT for a number that is no such date."""
    if spelling == SERIAL:
        dates = pd.DatetimeIndex(_SERIAL_ORIGIN + numbers.clip(0, 10**6).astype("m8[D]"))
        return dates.where(encode(dates, spelling) == numbers)
    years, rest = np.divmod(numbers, 10 ** _DIGITS[spelling])
    january = (years.clip(1, 9999) - 1970).astype("M8[Y]").astype("M8[M]")
    if spelling == "YYYYWW":  # the first ISO week holds 4 January
        monday = np.busday_offset(january.astype("M8[D]") + 3, 0, "backward", "1000000")
        dates = monday + 7 * (rest - 1)
    elif spelling in ("YYYYMM", "YYYYQ"):
        dates = january + (rest - 1) * (3 if spelling == "YYYYQ" else 1)
    else:
        rest, hours = np.divmod(rest, 10 ** (_DIGITS[spelling] - 4))
        days = (january + rest // 100 - 1).astype("M8[D]") + rest % 100 - 1
        dates = days + hours.astype("m8[h]")
    index = pd.DatetimeIndex(dates.astype("M8[s]"))
    return index.where(encode(index, spelling) == numbers)


def encode(dates: pd.DatetimeIndex, spelling: str) -> ndarray:
    if spelling == SERIAL:
        return np.asarray((dates.to_numpy("M8[s]") - _SERIAL_ORIGIN) // np.timedelta64(1, "D"))
    if spelling == "YYYYWW":
        years, rest, _ = dates.isocalendar().to_numpy(np.int64).T
    else:
        years, months, days, hours = (
            np.asarray(x, np.int64) for x in (dates.year, dates.month, dates.day, dates.hour)
        )
        rest = (10_000 * months + 100 * days + hours) // 10 ** (6 - _DIGITS[spelling])
        rest = (months + 2) // 3 if spelling == "YYYYQ" else rest
    return np.asarray(years * 10 ** _DIGITS[spelling] + rest)
