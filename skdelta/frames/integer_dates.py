"""Dates written as whole numbers, such as 20181231, 201812, 201852 and 20184."""

import numpy as np
import pandas as pd
from numpy import ndarray

_YEARS = 1800, 2200
_DIGITS = {"YYYYMMDDHH": 6, "YYYYMMDD": 4, "YYYYMM": 2, "YYYYWW": 2, "YYYYQ": 1}  # after the year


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


def decode(numbers: ndarray, spelling: str) -> pd.DatetimeIndex:
    """NaT for a number that is no such date."""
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
    if spelling == "YYYYWW":
        years, rest, _ = dates.isocalendar().to_numpy(np.int64).T
    else:
        years, months, days, hours = (
            np.asarray(x, np.int64) for x in (dates.year, dates.month, dates.day, dates.hour)
        )
        rest = (10_000 * months + 100 * days + hours) // 10 ** (6 - _DIGITS[spelling])
        rest = (months + 2) // 3 if spelling == "YYYYQ" else rest
    return np.asarray(years * 10 ** _DIGITS[spelling] + rest)
