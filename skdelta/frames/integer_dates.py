"""This module reads and writes dates that are spelt as numbers.

There are two families. In the first, the digits are the parts of the date: 20181231 is a day,
201812 a month, 201852 an ISO week and 20184 a quarter. The second is a spreadsheet's serial number,
such as 43465, which counts days from 30 December 1899 and may have a fraction for the time of day.

Any such number might also be a plain count, so numbers are taken for dates only on evidence.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy import ndarray

# Only numbers in this range are taken for years.
FIRST_YEAR = 1800
LAST_YEAR = 2200
# These are the spellings in the order in which they are tried, with their digits after the year.
_DIGITS_AFTER_YEAR = {"YYYYMMDDHH": 6, "YYYYMMDD": 4, "YYYYMM": 2, "YYYYWW": 2, "YYYYQ": 1}

SERIAL = "spreadsheet serial days"
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")
# A table of serial days must end between these two, which begin 1970 and 2100.
_SERIAL_1970 = 25_569
_SERIAL_2100 = 73_051
_DATE_WORDS = {"date", "dates", "day", "ds", "dt", "datum", "tag", "fecha", "data", "jour"}
_DAY_SECONDS = 86_400
_ROUND_SECONDS = 3600, 1800, 900, 600, 300, 60, 1  # Times of day are rounded to one of these.


def find_spelling(numbers: ndarray, needs_jump: bool = False) -> str | None:
    """Return how these distinct numbers spell dates, or None if they are a plain count.

    The best evidence is a jump at the turn of a year, as from 201812 to 201901. Without one, only
    hours, days and months are believed. With ``needs_jump``, even those need uneven gaps.
    """
    for spelling, n_digits in _DIGITS_AFTER_YEAR.items():
        years = numbers // 10**n_digits
        if years.min() < FIRST_YEAR or years.max() > LAST_YEAR:
            continue
        gaps = np.diff(np.sort(numbers))
        has_jump = len(np.unique(gaps)) > 1
        jumps_at_new_year = has_jump and np.ptp(years) > 0
        is_distinctive = _is_distinctive(numbers, spelling) and (has_jump or not needs_jump)
        if not (jumps_at_new_year or is_distinctive):
            continue

        dates = decode(numbers, spelling)
        if not dates.hasnans:
            return spelling
        are_weeks = spelling == "YYYYWW" and (numbers % 100).max() <= 53 and np.median(gaps) == 1
        if are_weeks and not needs_jump:
            raise ValueError(
                f"The index looks like years and weeks, but {numbers[dates.isna()][0]} is no ISO "
                "week. Use pd.to_datetime with the format of your weeks, such as %Y%U%w."
            )
    return None


def _is_distinctive(numbers: ndarray, spelling: str) -> bool:
    """Return whether a counter is unlikely to give numbers that are valid in this spelling."""
    if spelling == "YYYYMM":
        return bool(numbers.min() % 10_000 > 1)  # A counter may well start at 200001.
    return spelling in ("YYYYMMDD", "YYYYMMDDHH")


def may_be_serial(numbers: ndarray) -> bool:
    """Return whether the numbers lie in the range of a spreadsheet's serial days."""
    # Spreadsheets count a 29 February 1900 that never was, so the first 60 days are off by one.
    return bool(numbers.min() > 60 and _SERIAL_1970 <= numbers.max() < _SERIAL_2100)


def is_date_name(name: Hashable) -> bool:
    """Return whether an index is called something like "date", "order_date" or "OrderDate"."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))
    return any(word.lower() in _DATE_WORDS for word in words)


def has_times_of_day(numbers: ndarray, name: Hashable) -> bool:
    """Return whether the fractions of numbers in the range of serial days are times of day.

    Numbers that go up in even decimal steps, such as tenths, are more likely a measurement, unless
    the step is a whole number of hours or the index is named like a date.
    """
    if not (numbers % 1).any():
        return False
    steps = np.unique(np.diff(np.sort(numbers)).round(8))
    if is_date_name(name) or len(steps) != 1:
        return True
    is_decimal = steps[0] == steps[0].round(3)
    is_whole_hours = (24 * steps[0]) % 1 == 0
    return bool(is_whole_hours or not is_decimal)


def decode_serial_times(numbers: ndarray) -> pd.DatetimeIndex:
    """Convert serial days, whose fraction is the time of day, to dates.

    A file holds only so many decimals, so 01:00 may be saved as .0417 or .04. The times are the
    roundest ones that give these numbers when they are rounded to that many decimals.
    """
    seconds = numbers * _DAY_SECONDS
    whole_minutes = 60 * np.rint(seconds / 60)
    if np.allclose(seconds, whole_minutes, rtol=0, atol=1e-3):
        tolerance = 1e-3  # The fraction .05 is exactly 01:12, and must not move to a quarter past.
    else:
        tolerance = 0.501 * _DAY_SECONDS / 10 ** _count_decimals(numbers)
    for unit in _ROUND_SECONDS:
        rounded = np.rint(seconds / unit).astype(np.int64) * unit
        if np.abs(rounded - seconds).max() <= tolerance:
            break
    return pd.DatetimeIndex(_SERIAL_ORIGIN + rounded.astype("m8[s]"))


def _count_decimals(numbers: ndarray) -> int:
    """Return the number of decimals that the numbers were saved with, from 2 to 6."""
    for n_decimals in range(2, 6):
        if np.allclose(numbers.round(n_decimals), numbers, rtol=0, atol=1e-9):
            return n_decimals
    return 6


def decode(numbers: ndarray, spelling: str) -> pd.DatetimeIndex:
    """Convert integers to the start of the period that each spells, or to NaT if it spells none."""
    if spelling == SERIAL:
        dates = pd.DatetimeIndex(_SERIAL_ORIGIN + numbers.clip(0, 10**6).astype("m8[D]"))
    else:
        dates = pd.DatetimeIndex(_dates_from_digits(numbers, spelling).astype("M8[s]"))
    # An invalid number, such as month 13, has spilled over into a date that is spelt differently.
    return dates.where(encode(dates, spelling) == numbers)


def _dates_from_digits(numbers: ndarray, spelling: str) -> ndarray:
    """Add the digits after the year to its first day, without checking that they are in range."""
    n_digits = _DIGITS_AFTER_YEAR[spelling]
    years, within_year = np.divmod(numbers, 10**n_digits)
    january = (years.clip(1, 9999) - 1970).astype("M8[Y]").astype("M8[M]")
    if spelling == "YYYYWW":
        # The first ISO week is the one that holds 4 January.
        first_monday = np.busday_offset(january.astype("M8[D]") + 3, 0, "backward", "1000000")
        return first_monday + 7 * (within_year - 1)
    if spelling == "YYYYQ":
        return january + 3 * (within_year - 1)
    if spelling == "YYYYMM":
        return january + (within_year - 1)
    month_and_day, hours = np.divmod(within_year, 10 ** (n_digits - 4))
    months, days = np.divmod(month_and_day, 100)
    return (january + months - 1).astype("M8[D]") + days - 1 + hours.astype("m8[h]")


def encode(dates: pd.DatetimeIndex, spelling: str) -> ndarray:
    """Convert dates to integers in this spelling. This is the inverse of ``decode``."""
    if spelling == SERIAL:
        return np.asarray((dates.to_numpy("M8[s]") - _SERIAL_ORIGIN) // np.timedelta64(1, "D"))
    n_digits = _DIGITS_AFTER_YEAR[spelling]
    if spelling == "YYYYWW":
        iso_years, weeks, _ = dates.isocalendar().to_numpy(np.int64).T
        return np.asarray(iso_years * 10**n_digits + weeks)

    years, months, days, hours = (
        np.asarray(part, np.int64) for part in (dates.year, dates.month, dates.day, dates.hour)
    )
    if spelling == "YYYYQ":
        within_year = (months + 2) // 3
    else:  # Write MMDDHH, and cut off the digits that the spelling lacks.
        within_year = (10_000 * months + 100 * days + hours) // 10 ** (6 - n_digits)
    return np.asarray(years * 10**n_digits + within_year)
