"""Indexes that read without an error, and yet are not what their owner meant."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import is_numeric_dtype

from skdelta.frames.integer_dates import decode
from skdelta.frames.remedies import Source, without_times

_YEARS = 1800, 2200
_WORDS = {
    "year": ("year", "yr", "yyyy", "anno", "ano", "año", "annee", "année", "jahr"),
    "quarter": ("quarter", "qtr", "q", "quartal", "trimestre"),
    "month": ("month", "mon", "mo", "mm", "mes", "mois", "monat"),
    "week": ("week", "wk", "kw", "woche", "semaine", "semana"),
    "day": ("day", "dd", "dia", "día", "jour", "tag"),
    "hour": ("hour", "hr", "hh", "hora", "heure", "stunde"),
    "minute": ("minute", "min"),
}
_FROM_MONTH = "year", "month", "day", "hour", "minute"
_ORDERS = (*(_FROM_MONTH[:n] for n in (5, 4, 3, 2)), ("year", "quarter"), ("year", "week"))
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {x: i for i, x in enumerate(_MONTH_NAMES.split(), 1)}
_LARGEST = {4: "quarter", 12: "month", 52: "week", 53: "week"}  # the last value of a level
_FEWEST_SUMMED = 4  # rows; the sum of fewer is often the next one by chance


def with_one_time_level(index: pd.MultiIndex, source: Source) -> pd.Index:
    """Time that is spread over levels such as (year, month), as dates in one."""
    units = tuple(_unit(x) for x in index.names)
    for order in _ORDERS:
        if sorted(map(str, units[-len(order) :])) == sorted(order):
            parts = {unit: _numbers(index, units.index(unit, -len(order))) for unit in order}
            if _are_years(parts["year"]):
                return _joined(index, len(order), _dates(parts, index, source.name))
    if units[-1] == "hour" and _are_days(index.levels[-2]) and is_numeric_dtype(index.levels[-1]):
        hours = np.asarray(index.get_level_values(-1))
        if 0 <= hours.min() <= hours.max() <= 24 and np.ptp(hours) < 24:
            days = pd.DatetimeIndex(index.get_level_values(-2))
            return _joined(index, 2, days + pd.to_timedelta(hours, "h"))
    _check_unnamed(index, source)
    return index


def check_not_swapped(stamps: pd.Index, series: ndarray, name: str, remedy: str) -> None:
    """Dates, in the order given, that were read with the day for the month."""
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 4:
        return
    distinct = stamps.unique()
    months, days, years = (x.unique() for x in (distinct.month, distinct.day, distinct.year))
    is_monthly = len(months) == 1 < min(len(days), len(years)) and days.max() <= 12
    if not is_monthly:
        # Read one at a time, only the dates up to the 12th are swapped, and they leave the order.
        follows = series[1:] == series[:-1]
        if (
            n_back := ((np.diff(stamps.tz_localize(None).normalize().asi8) < 0) & follows).sum()
        ) < 3 or n_back > len(stamps) / 4:
            return
        day, month = np.asarray(stamps.day), np.asarray(stamps.month)
        swapped = 10_000 * np.asarray(stamps.year) + np.where(
            day > 12, 100 * month + day, 100 * day + month
        )
        if ((np.diff(swapped) < 0) & follows).any():
            return
    odd = distinct[(distinct.day <= 12) & (distinct.day != distinct.month)][0]
    raise ValueError(
        f"The dates of {name} look read with day and month swapped: {odd:%d %B %Y} may stand for "
        f"{odd.replace(month=odd.day, day=odd.month):%d %B %Y}. Read them again with the other "
        f"setting of dayfirst, or swap them back: {remedy}"
    )


def check_no_total(y: pd.DataFrame | pd.Series, series: ndarray, source: Source) -> None:
    """In sorted rows that are numbered: one that sums the others, or lies far off on its own."""
    labels = np.asarray(y.index.get_level_values(-1))
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    lasts = np.append(firsts[1:], len(y)) - 1
    values = np.nan_to_num(y.to_numpy().reshape(len(y), -1))
    totals, n_nonzero = (np.add.reduceat(x, firsts) for x in (values, (values != 0) * 1))
    is_long = lasts - firsts >= _FEWEST_SUMMED
    for ends, inward in ((lasts[is_long], -1), (firsts[is_long], 1)):
        own, rest = values[ends], totals[is_long] - values[ends]
        gap, step = (
            np.abs(labels[ends + n * inward] - labels[ends + (n + 1) * inward]) for n in (0, 1)
        )
        is_apart = gap > step
        # Next to the others it takes more: a series that doubles, or small counts, sum so too.
        is_telling = (n_nonzero[is_long] > 2 * _FEWEST_SUMMED) & (
            np.abs(own) > 3 * np.abs(values[ends + inward])
        )
        is_sum = np.isclose(own, rest, rtol=1e-3 * is_apart[:, None] + 1e-9, atol=0) & (own != 0)
        is_total = (is_sum & (is_apart[:, None] | is_telling)).all(axis=1)
        is_mean = np.isclose(own * (lasts - firsts)[is_long, None], rest, rtol=1e-3).all(axis=1)
        is_total |= is_mean & (gap > 10 * step * (lasts - firsts)[is_long])
        for row in ends[is_total][:1]:
            remedy = source.remedy(without_times(y.index.nlevels, [int(labels[row])]))
            raise ValueError(
                f"The row {labels[row]} of {source.name} holds {values[row].tolist()}, which sums "
                f"up the other rows, so it is not a time point. Drop it: {remedy}"
            )


def _unit(name: Hashable) -> str | None:
    words = str(name).lower().replace("_", " ").split()
    found = [
        unit
        for unit, known in _WORDS.items()
        if any(x.removesuffix("s") in known or x in known for x in words)
    ]
    return found[0] if len(found) == 1 else None


def _numbers(index: pd.MultiIndex, level: int) -> ndarray:
    """As floats, with NaN for what is no number, month or quarter."""
    text = index.levels[level].astype(str).str.strip().str.lower()
    numbers = pd.Series(pd.to_numeric(text.str.lstrip("qwm"), errors="coerce"), dtype=float)
    return np.asarray(numbers.fillna(pd.Series(text.str[:3].map(_MONTHS), dtype=float)))[
        index.codes[level]
    ]


def _are_years(numbers: ndarray) -> bool:
    return bool(((_YEARS[0] <= numbers) & (numbers <= _YEARS[1])).mean() > 0.5)


def _are_days(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex) and labels.is_normalized and labels.tz is None


def _dates(parts: dict[str, ndarray], index: pd.MultiIndex, name: str) -> pd.DatetimeIndex:
    if "week" in parts:
        codes, distinct = pd.factorize(
            np.nan_to_num(100 * parts["year"] + parts["week"]).astype(int)
        )
        dates = decode(distinct, "YYYYWW")[codes]
    else:
        first = {"month": 3 * parts.pop("quarter") - 2} if "quarter" in parts else {}
        dates = pd.DatetimeIndex(
            pd.to_datetime(pd.DataFrame({"day": 1} | first | parts), errors="coerce")
        )
    if dates.hasnans:
        raise ValueError(
            f"The levels {list(index.names)} of {name} give its time, but {index[dates.isna()][0]} "
            "is no date, or no ISO week. Correct that row, or drop it if it is a total."
        )
    return dates


def _joined(index: pd.MultiIndex, n_levels: int, dates: pd.DatetimeIndex) -> pd.Index:
    keys = [index.get_level_values(i) for i in range(index.nlevels - n_levels)]
    dates = dates.rename("time")
    return pd.MultiIndex.from_arrays([*keys, dates]) if keys else dates


def _check_unnamed(index: pd.MultiIndex, source: Source) -> None:
    """Years, and then what may be their months or may count the steps of a cohort."""
    if str(index.names[-1]).lower() in ("step", "age", "t", "horizon", "lag"):
        return
    for n_levels in (3, 2):
        if index.nlevels < n_levels or not all(map(is_numeric_dtype, index.levels[-n_levels:])):
            continue
        years, within, *days = (np.sort(x) for x in index.levels[-n_levels:])
        is_run = len(years) > 1 and _are_years(years) and (np.diff(years) == 1).all()
        unit = _LARGEST.get(within[-1]) if within[0] == 1 else None
        if is_run and unit and all(unit == "month" and x[-1] == 31 for x in days):
            names = [*index.names[:-n_levels], "year", unit, *["day"] * len(days)]
            raise _unnamed_levels_error(source, unit, names)


def _unnamed_levels_error(source: Source, unit: str, names: list[Hashable]) -> ValueError:
    remedy = source.remedy(lambda name: f"{name}.rename_axis({names})")
    return ValueError(
        f"The index of {source.name} looks like time spread over levels: year, then {unit}. As it "
        "is, each year would be a series of its own; if so, name the last level 'step'. "
        f"Otherwise name the levels: {remedy}"
    )
