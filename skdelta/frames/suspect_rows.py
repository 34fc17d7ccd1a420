"""Rows that read without an error, yet would spoil a plan: a mistyped year, an unfinished month."""

import warnings

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid
from skdelta.frames.panel import Panel
from skdelta.frames.recurring import stray_stamp

_STRAY_SHARE, _MOST_STRAY_DATES = 0.1, 5  # of the rows; distinct dates
_STRAY_GAP, _SHORTEST_STRAY_GAP = 8, 28 * DAY  # times the longest gap among the other dates
_MISTYPED_YEAR = 300 * DAY  # the gap that a wrong year leaves after the latest rows
_MISTYPED_MONTH = 14 * DAY
_LEVEL_STEPS, _COMPARED_STEPS, _FEWEST_COMPARED = 3, 60, 8
_PARTIAL_RATIO, _PARTIAL_SCORE = 0.85, 3.5  # of the usual level; in standard deviations
_MOST_SERIES = 500  # a sample of so many shows a drop that is common to all
_PERIOD_NAMES = {52: "week", 12: "month", 4: "quarter", 1: "year"}  # by the steps in a year


def check_stray_dates(index: pd.Index, fills_zeros: bool = False) -> None:
    """Warn of a few rows far from all others. Refuse them if they would add years of zeros."""
    stamps = index.levels[-1] if index.nlevels > 1 else index
    if not isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex) or len(stamps) < 2:
        return
    codes = index.codes[-1] if index.nlevels > 1 else np.arange(len(index))
    counts = np.bincount(codes, minlength=len(stamps))
    order = np.flatnonzero(counts)[stamps[counts > 0].argsort()]
    dates = stamps[order].to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps[order]
    days, counts = _days(dates), counts[order]
    if n_late := _count_strays(days, counts):
        stray, usual = order[-n_late], order[-n_late - 1]
        gap, span = days[-n_late] - days[-n_late - 1], days[-n_late - 1] - days[0]
        is_refused = fills_zeros and gap > max(span, _MISTYPED_YEAR.days)
    # A few early rows before a single day's are corrections.
    elif (n_early := _count_strays(-days[::-1], counts[::-1])) and len(days) > 2 * n_early + 5:
        stray, usual, is_refused = order[n_early - 1], order[n_early], False
    else:
        return
    _report(index[(codes == stray).argmax()], stamps[usual], is_refused)


def _days(dates: pd.DatetimeIndex) -> ndarray:
    return dates.tz_localize(None).to_numpy().astype("M8[s]").astype(np.int64) / 86_400


def _count_strays(days: ndarray, counts: ndarray) -> int:
    """How many of the last of these rising dates stand apart. ``counts`` are their rows."""
    gaps = np.diff(days)
    for n_dates in range(min(_MOST_STRAY_DATES, len(gaps)), 0, -1):
        longest_other = gaps[:-n_dates].max(initial=0)
        is_far = gaps[-n_dates] > max(_STRAY_GAP * longest_other, _SHORTEST_STRAY_GAP.days)
        if len(gaps) == n_dates:  # one other date shows no step
            is_far = gaps[0] > 366
        # A panel that reopens brings a row for most of its series.
        is_few = counts[-n_dates:].sum() <= _STRAY_SHARE * counts.sum()
        if is_far and is_few and counts[-n_dates:].max() <= max(np.median(counts) / 2, 1):
            return n_dates
    return 0


def check_jump(
    grid: Grid, known: Panel, index: pd.Index, ticks: ndarray, fills_zeros: bool
) -> None:
    """The same for an update, whose rows at ``ticks`` are compared with the known ones."""
    if grid.spacing is None:
        return
    first, last = known.starts.min(), known.stops.max() - 1
    later = np.unique(np.append(ticks[ticks > last], last))
    if fills_zeros and len(later) > 1:
        # A night on which a whole range sold next to nothing, after weeks of nothing, is a slip.
        recent = known.tail(_COMPARED_STEPS)
        usual_sales = (np.nan_to_num(recent.values) != 0).any(axis=1).sum() / _COMPARED_STEPS
        is_far = later[-1] - later[-2] > max(_MISTYPED_MONTH / grid.spacing, _STRAY_GAP)
        if is_far and 2 * (ticks == later[-1]).sum() < usual_sales:
            _report(index[ticks.argmax()], grid.stamps(later[-2:-1])[0], is_refused=True)
    shortest = max(_MISTYPED_YEAR / grid.spacing, _STRAY_GAP)
    later = later[-_MOST_STRAY_DATES - 1 :]
    if (is_jump := np.diff(later) > shortest).any():
        before, after = later[is_jump.argmax() :][:2]
        n_years = (after - before) * (grid.spacing / DAY) / 365.25
        # Monthly rows that only come out of order would often fall near an anniversary.
        is_anniversary = abs(n_years - round(n_years)) < 0.1 and grid.spacing < 28 * DAY
        is_refused = fills_zeros and is_anniversary and after - before > last - first
        _report(index[(ticks == after).argmax()], grid.stamps(np.array([before]))[0], is_refused)


def _report(row: object, nearest: object, is_refused: bool) -> None:
    label = ", ".join(map(str, row)) if isinstance(row, tuple) else row
    message = (
        f"The row ({label}) is dated far from the others, the nearest of which is at {nearest}. "
        "If its year or month is mistyped, correct the date or drop the row."
    )
    if is_refused:
        raise ValueError(
            f"{message} With absent='zero', all the time in between would be read as no sales. If "
            "the date is right, pass absent='missing', with a row of 0 for each time with no sale."
        )
    warnings.warn(message, stacklevel=3)


def warn_of_stray_slots(stamps: pd.Index, grid: Grid) -> None:
    """Warn if a few of these distinct stamps add a weekday or an hour to the calendar."""
    if not isinstance(stamps, pd.DatetimeIndex) or grid.zone or grid.slack:
        return
    is_long = (stamps.max().date() - stamps.min().date()).days >= 28
    is_fine = (grid.spacing or DAY) < 4 * DAY
    if is_fine and is_long and stamps.freq is None and (stray := stray_stamp(stamps)):
        warnings.warn(
            f"Few rows fall on the weekday or hour of {stray}, yet they make it part of the "
            f"calendar ({grid}), so it will be forecast. Drop those rows if it is normally closed.",
            stacklevel=2,
        )


def warn_of_partial_period(grid: Grid, panel: Panel) -> None:
    """Warn if the last week, month, quarter or year is too low to be a whole one."""
    steps_in_year = round(365.25 * DAY / grid.spacing) if grid.spacing else 0
    if steps_in_year not in _PERIOD_NAMES:
        return
    stop = panel.stops.max()
    current = np.flatnonzero(panel.stops == stop)
    current = current[:: -(-len(current) // _MOST_SERIES)]
    ticks = np.arange(-_COMPARED_STEPS - steps_in_year - _LEVEL_STEPS, 0) + stop
    values = panel.take(current[:, None], ticks)[0].swapaxes(0, 1).reshape(len(ticks), -1)
    values = values[:, ~(values < 0).any(axis=0)]  # only amounts add up over a period
    ratios = _ratios_to_level(pd.DataFrame(values))
    # A drop that came at this time last year too is the season's.
    seasonal = (
        ratios / ratios.where(ratios > 0).shift(steps_in_year) if steps_in_year > 1 else ratios
    )
    if not ratios.iloc[-1] < _PARTIAL_RATIO or seasonal.iloc[-1] >= _PARTIAL_RATIO:
        return
    if _ends_unusually_low(ratios) or _ends_unusually_low(seasonal):
        name, stamp = _PERIOD_NAMES[steps_in_year], grid.stamps(ticks[-1:])[0]
        warnings.warn(
            f"The last {name} of y, {str(stamp).removesuffix(' 00:00:00')}, is at "
            f"{ratios.iloc[-1]:.0%} of the level before it. If that {name} is only partly over, "
            "it lowers the forecast: leave its rows out until it is complete. If update brought "
            "them, they are replaced when you send them again.",
            stacklevel=3,
        )


def _ends_unusually_low(ratios: pd.Series) -> bool:
    roots = ratios**0.5  # which are far less skewed
    earlier = roots.iloc[:-1].dropna()
    if len(earlier) < _FEWEST_COMPARED:
        return False
    deviation = 1.4826 * (earlier - earlier.median()).abs().median()
    return bool(roots.iloc[-1] < earlier.median() - _PARTIAL_SCORE * deviation)


def _ratios_to_level(values: pd.DataFrame) -> pd.Series:
    """At each time, the sum of the series over that of their recent levels, all in one size."""
    values = values / values.mean().where(lambda mean: mean > 0)
    levels = values.rolling(_LEVEL_STEPS).mean().shift()
    totals = values.where(levels.notna()).sum(axis=1, min_count=1)
    return totals / levels.where(values.notna()).sum(axis=1).where(lambda total: total > 0)
