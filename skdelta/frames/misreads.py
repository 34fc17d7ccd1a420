"""This module catches indexes that can be read without an error, but not as the user meant.

- Time may be spread over levels such as (year, month), which would make each year a series. Levels
  with such names are joined into dates, and unnamed ones that look like them are refused.
- Dates may have been parsed with the day and the month swapped.
- A spreadsheet's row of totals may have a number for its label, and pass for a time point.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_numeric_dtype

from skdelta.frames.index_codes import first_rows
from skdelta.frames.integer_dates import FIRST_YEAR, LAST_YEAR, decode
from skdelta.frames.remedies import Source, without_times

# These are the words by which the name of a level shows its unit of time.
_UNIT_WORDS = {
    "year": ("year", "yr", "yyyy", "anno", "ano", "año", "annee", "année", "jahr"),
    "quarter": ("quarter", "qtr", "q", "quartal", "trimestre"),
    "month": ("month", "mon", "mo", "mm", "mes", "mois", "monat"),
    "week": ("week", "wk", "kw", "woche", "semaine", "semana"),
    "day": ("day", "dd", "dia", "día", "jour", "tag"),
    "hour": ("hour", "hr", "hh", "hora", "heure", "stunde"),
    "minute": ("minute", "min"),
}
# These sets of units make up a date. The longest are tried first.
_DATE_UNITS = (
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
)
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
# A level that runs from 1 to one of these numbers probably counts that unit within a year.
_UNIT_BY_LARGEST_VALUE = {4: "quarter", 12: "month", 52: "week", 53: "week"}
_MIN_SUMMED_ROWS = 4  # The sum of fewer rows is often equal to the next one by chance.


def with_one_time_level(index: pd.MultiIndex, source: Source) -> pd.Index:
    """Join the last levels into one of dates, if they are parts of a date such as (year, month).

    Otherwise the index itself is returned.
    """
    level_units = tuple(_unit_of(name) for name in index.names)
    for units in _DATE_UNITS:
        n_levels = len(units)
        if sorted(map(str, level_units[-n_levels:])) != sorted(units):
            continue
        parts = {unit: _level_numbers(index, level_units.index(unit, -n_levels)) for unit in units}
        if _are_years(parts["year"]):
            dates = _dates_from_parts(parts, index, source.name)
            return _replace_last_levels(index, n_levels, dates)

    ends_with_hours = level_units[-1] == "hour" and is_numeric_dtype(index.levels[-1])
    if ends_with_hours and _are_days(index.levels[-2]):
        hours = np.asarray(index.get_level_values(-1))
        # The hours of a day run from 0 to 23, or from 1 to 24.
        if 0 <= hours.min() <= hours.max() <= 24 and np.ptp(hours) < 24:
            days = pd.DatetimeIndex(index.get_level_values(-2))
            return _replace_last_levels(index, 2, days + pd.to_timedelta(hours, "h"))
    _check_no_unnamed_date_levels(index, source)
    return index


def _unit_of(name: Hashable) -> str | None:
    """Return the unit of time that a level's name mentions, if it mentions exactly one."""
    words = set(str(name).lower().replace("_", " ").split())
    words |= {word.removesuffix("s") for word in words}
    units = [unit for unit, unit_words in _UNIT_WORDS.items() if words.intersection(unit_words)]
    return units[0] if len(units) == 1 else None


def _level_numbers(index: pd.MultiIndex, level: int) -> ndarray:
    """Read a level as floats (rows,). "Q3", "W3", "M3" and "March" are 3, and other text NaN."""
    text = index.levels[level].astype(str).str.strip().str.lower()
    numbers = pd.Series(pd.to_numeric(text.str.lstrip("qwm"), errors="coerce"), dtype=float)
    month_numbers = pd.Series(text.str[:3].map(_MONTH_NUMBERS), dtype=float)
    return np.asarray(numbers.fillna(month_numbers))[index.codes[level]]


def _are_years(numbers: ndarray) -> bool:
    is_year = (numbers >= FIRST_YEAR) & (numbers <= LAST_YEAR)
    return bool(is_year.mean() > 0.5)


def _are_days(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex) and labels.is_normalized and labels.tz is None


def _dates_from_parts(
    parts: dict[str, ndarray], index: pd.MultiIndex, name: str
) -> pd.DatetimeIndex:
    """Build each row's date from its number (rows,) in each unit, or raise if that is no date."""
    if "week" in parts:
        year_weeks = np.nan_to_num(100 * parts["year"] + parts["week"]).astype(int)
        codes, distinct_weeks = pd.factorize(year_weeks)
        dates = decode(distinct_weeks, "YYYYWW")[codes]
    else:
        if "quarter" in parts:
            parts = {"year": parts["year"], "month": 3 * parts["quarter"] - 2}
        fields = pd.DataFrame({"day": 1} | parts)
        dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    if dates.hasnans:
        raise ValueError(
            f"The levels {list(index.names)} of {name} give its time, but {index[dates.isna()][0]} "
            "is no date, or no ISO week. Correct that row, or drop it if it is a total."
        )
    return dates


def _replace_last_levels(index: pd.MultiIndex, n_levels: int, dates: pd.DatetimeIndex) -> pd.Index:
    keys = [index.get_level_values(level) for level in range(index.nlevels - n_levels)]
    dates = dates.rename("time")
    return pd.MultiIndex.from_arrays([*keys, dates]) if keys else dates


def _check_no_unnamed_date_levels(index: pd.MultiIndex, source: Source) -> None:
    """Raise if the last levels look like years and their parts, but are not named so.

    They might as well be yearly cohorts and their ages, so the user has to say which.
    """
    if str(index.names[-1]).lower() in ("step", "age", "t", "horizon", "lag"):
        return
    for n_levels in (3, 2):
        if index.nlevels < n_levels or not all(map(is_numeric_dtype, index.levels[-n_levels:])):
            continue
        levels = [np.sort(labels) for labels in index.levels[-n_levels:]]
        years, parts_of_year = levels[:2]
        are_consecutive_years = len(years) > 1 and _are_years(years) and (np.diff(years) == 1).all()
        unit = _UNIT_BY_LARGEST_VALUE.get(parts_of_year[-1]) if parts_of_year[0] == 1 else None
        if not are_consecutive_years or unit is None:
            continue
        names = [*index.names[:-n_levels], "year", unit]
        if n_levels == 2:
            raise _unnamed_levels_error(source, unit, names)
        if unit == "month" and levels[2][-1] == 31:
            raise _unnamed_levels_error(source, unit, [*names, "day"])


def _unnamed_levels_error(source: Source, unit: str, names: list[Hashable]) -> ValueError:
    remedy = source.remedy(lambda name: f"{name}.rename_axis({names})")
    return ValueError(
        f"The index of {source.name} looks like time spread over levels: year, then {unit}. As it "
        "is, each year would be a series of its own; if so, name the last level 'step'. "
        f"Otherwise name the levels: {remedy}"
    )


def check_not_swapped(stamps: pd.Index, series: ndarray, name: str, remedy: str) -> None:
    """Raise if dates were parsed with the day and the month swapped.

    ``stamps`` and ``series`` have an entry for each row, in the order in which the user gave them.
    """
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 4:
        return
    distinct = stamps.unique()
    if not (_are_swapped_months(distinct) or _is_order_restored_by_swap(stamps, series)):
        return
    example = distinct[(distinct.day <= 12) & (distinct.day != distinct.month)][0]
    swapped = example.replace(month=example.day, day=example.month)
    raise ValueError(
        f"The dates of {name} look read with day and month swapped: {example:%d %B %Y} may stand "
        f"for {swapped:%d %B %Y}. Read them again with the other "
        f"setting of dayfirst, or swap them back: {remedy}"
    )


def _are_swapped_months(dates: pd.DatetimeIndex) -> bool:
    """Return whether the dates are like 1 to 12 January of each year, as swapped months are."""
    days = dates.day.unique()
    n_months = dates.month.nunique()
    n_years = dates.year.nunique()
    return bool(n_months == 1 and len(days) > 1 and n_years > 1 and days.max() <= 12)


def _is_order_restored_by_swap(dates: pd.DatetimeIndex, series: ndarray) -> bool:
    """Return whether the rows go back in time now and then, but never once they are swapped.

    When dates are parsed one at a time, only those up to the 12th are swapped, and so leave the
    order of the rest.
    """
    continues_series = series[1:] == series[:-1]
    goes_back = np.diff(dates.tz_localize(None).normalize().asi8) < 0
    n_reversals = (goes_back & continues_series).sum()
    # A few reversals are corrections, and very many mean that the rows were never in order.
    if n_reversals < 3 or n_reversals > len(dates) / 4:
        return False
    day = np.asarray(dates.day)
    month = np.asarray(dates.month)
    month_and_day = np.where(day > 12, 100 * month + day, 100 * day + month)
    swapped_dates = 10_000 * np.asarray(dates.year) + month_and_day  # These are as YYYYMMDD.
    return not ((np.diff(swapped_dates) < 0) & continues_series).any()


def check_no_total(y: pd.DataFrame | pd.Series, series: ndarray, source: Source) -> None:
    """Raise if the first or last row of a series is the sum or the mean of its other rows.

    ``y`` is tidy and has integer stamps, and ``series`` (rows,) numbers its series.
    """
    labels = np.asarray(y.index.get_level_values(-1))
    values = np.nan_to_num(y.to_numpy().reshape(len(y), -1))
    firsts = first_rows(series)
    lasts = np.append(firsts[1:], len(y)) - 1

    # From here on, the arrays have a row for each series that is long enough to test.
    is_long = lasts - firsts >= _MIN_SUMMED_ROWS
    n_others = (lasts - firsts)[is_long]
    totals = np.add.reduceat(values, firsts)[is_long]
    n_nonzero = np.add.reduceat(values != 0, firsts, dtype=np.int64)[is_long]
    for ends, inward in ((lasts[is_long], -1), (firsts[is_long], 1)):
        neighbours = ends + inward
        end_values = values[ends]
        sum_of_others = totals - end_values
        gap = np.abs(labels[ends] - labels[neighbours])
        usual_gap = np.abs(labels[neighbours] - labels[neighbours + inward])

        # A row whose label lies apart from the others may be a rounded sum.
        is_apart = (gap > usual_gap)[:, None]
        tolerance = np.where(is_apart, 1e-3, 0.0) + 1e-9
        is_sum = np.isclose(end_values, sum_of_others, rtol=tolerance, atol=0) & (end_values != 0)
        # Next to the others it takes more evidence, since small counts, or a series that doubles
        # at each step, add up in that way too.
        is_jump = np.abs(end_values) > 3 * np.abs(values[neighbours])
        is_convincing = is_apart | (is_jump & (n_nonzero > 2 * _MIN_SUMMED_ROWS))
        is_total = (is_sum & is_convincing).all(axis=1)

        # A value near the mean is ordinary, so it counts only with a label such as 9999.
        is_mean = np.isclose(end_values * n_others[:, None], sum_of_others, rtol=1e-3).all(axis=1)
        is_total |= is_mean & (gap > 10 * usual_gap * n_others)
        if is_total.any():
            row = ends[is_total][0]
            remedy = source.remedy(without_times(y.index.nlevels, [int(labels[row])]))
            raise ValueError(
                f"The row {labels[row]} of {source.name} holds {values[row].tolist()}, which sums "
                f"up the other rows, so it is not a time point. Drop it: {remedy}"
            )
