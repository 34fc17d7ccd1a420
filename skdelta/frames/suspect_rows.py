"""This module warns of rows that can be read without an error, yet would spoil a forecast.

- A mistyped year or month leaves a few rows far from all the others. That is a warning, or an error
  if ``absent="zero"`` would fill the gap with zeros.
- A few rows on a weekday or at an hour that is normally closed add that slot to the calendar.
- A last week, month, quarter or year that is not over looks like a collapse in sales. It is found
  by a robust z-score, from the median and the median absolute deviation (MAD).
"""

import math
import warnings

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.grid import DAY, Grid
from skdelta.frames.index_codes import time_level
from skdelta.frames.panel import Panel, row_slices

_MAX_STRAY_SHARE = 0.1  # Stray rows are at most this share of all rows.
_MAX_STRAY_DATES = 5  # They have at most this many distinct dates.
_STRAY_GAP_RATIO = 8  # The gap to them is this many times the longest among the other dates.
_MIN_STRAY_GAP = 28 * DAY  # That gap is also at least this long.
_MISTYPED_YEAR_GAP = 300 * DAY  # A wrong year leaves at least this gap after the latest rows.
_MISTYPED_MONTH_GAP = 14 * DAY  # A wrong month leaves at least this gap.
_RARE_SLOT_RATIO = 12  # A weekday or an hour is rare if the typical one has this many times more.

_LEVEL_STEPS = 3  # The level before a period is the mean of this many steps.
_RECENT_STEPS = 60  # The latest rows are compared with this many steps before them.
_MIN_COMPARED_STEPS = 8  # With fewer, no period is called unusual.
_PARTIAL_RATIO = 0.85  # A partial period lies below this share of the level before it.
_PARTIAL_Z_SCORE = 3.5  # It also lies this many robust standard deviations below the usual share.
_MAD_TO_STANDARD_DEVIATION = 1.4826
_MAX_SERIES = 500  # A sample of this many series shows a drop that is common to all.
_PERIOD_NAMES = {52: "week", 12: "month", 4: "quarter", 1: "year"}  # The keys are steps in a year.


def check_stray_dates(index: pd.Index, fills_zeros: bool = False) -> None:
    """Warn of a few rows that are dated far before or after all the others.

    If absent rows are to be filled with zeros, and that would add more than the whole history,
    raise an error instead.
    """
    stamps = time_level(index)
    if not isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex) or len(stamps) < 2:
        return
    codes = index.codes[-1] if index.nlevels > 1 else np.arange(len(index))
    # Counting copies the codes as long integers, so a long table is counted a part at a time.
    counts = np.zeros(len(stamps), np.int64)
    for rows in row_slices(len(codes)):
        counts += np.bincount(codes[rows], minlength=len(stamps))
    sorted_codes = np.flatnonzero(counts)[stamps[counts > 0].argsort()]
    days = _days_since_1970(stamps[sorted_codes])
    counts = counts[sorted_codes]

    n_late = _count_late_strays(days, counts)
    if n_late:
        stray = -n_late
        nearest = stray - 1
        gap = days[stray] - days[nearest]
        history_length = days[nearest] - days[0]
        is_refused = fills_zeros and gap > max(history_length, _MISTYPED_YEAR_GAP.days)
    else:
        n_early = _count_late_strays(-days[::-1], counts[::-1])  # Time is reversed here.
        # In a short delivery, such as one day's rows, a few early rows are corrections.
        if not n_early or len(days) <= 2 * n_early + 5:
            return
        stray = n_early - 1
        nearest = stray + 1
        is_refused = False
    stray_row = index[(codes == sorted_codes[stray]).argmax()]
    _report_stray_row(stray_row, stamps[sorted_codes[nearest]], is_refused)


def _days_since_1970(stamps: pd.DatetimeIndex | pd.PeriodIndex) -> ndarray:
    dates = stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps
    return dates.tz_localize(None).to_numpy().astype("M8[s]").astype(np.int64) / 86_400


def _count_late_strays(days: ndarray, counts: ndarray) -> int:
    """Count the last of these sorted days that lie far from the rest. ``counts`` are their rows."""
    gaps = np.diff(days)
    for n_dates in range(min(_MAX_STRAY_DATES, len(gaps)), 0, -1):
        earlier_gaps = gaps[:-n_dates]
        if len(earlier_gaps):
            longest_usual_gap = max(_STRAY_GAP_RATIO * earlier_gaps.max(), _MIN_STRAY_GAP.days)
        else:  # A single other date shows no step, so anything up to a year is plausible.
            longest_usual_gap = 366
        is_far = gaps[-n_dates] > longest_usual_gap

        late_counts = counts[-n_dates:]
        are_few = late_counts.sum() <= _MAX_STRAY_SHARE * counts.sum()
        # A panel that reopens brings a row for most of its series, and a typing error does not.
        are_sparse = late_counts.max() <= max(np.median(counts) / 2, 1)
        if is_far and are_few and are_sparse:
            return n_dates
    return 0


def check_jump(
    grid: Grid, known: Panel, index: pd.Index, ticks: ndarray, fills_zeros: bool
) -> None:
    """Warn of rows in an update that are dated far after the ``known`` ones.

    ``index`` and ``ticks`` (rows,) are those of the update. If absent rows are to be filled with
    zeros, and the jump looks like a mistyped month or year, raise an error instead.
    """
    if grid.spacing is None:
        return
    first_known = known.starts.min()
    last_known = known.stops.max() - 1
    later_ticks = np.unique(np.append(ticks[ticks > last_known], last_known))

    # A date with very few sales, after weeks with none at all, has a mistyped month.
    if fills_zeros and len(later_ticks) > 1:
        recent = known.tail(_RECENT_STEPS)
        sales_per_step = (np.nan_to_num(recent.values) != 0).any(axis=1).sum() / _RECENT_STEPS
        last_gap = later_ticks[-1] - later_ticks[-2]
        is_far = last_gap > max(_MISTYPED_MONTH_GAP / grid.spacing, _STRAY_GAP_RATIO)
        if is_far and 2 * (ticks == later_ticks[-1]).sum() < sales_per_step:
            nearest = grid.stamps(later_ticks[-2:-1])[0]
            _report_stray_row(index[ticks.argmax()], nearest, is_refused=True)

    # A jump of most of a year or more, before the last few dates, may be a mistyped year.
    last_ticks = later_ticks[-_MAX_STRAY_DATES - 1 :]
    is_jump = np.diff(last_ticks) > max(_MISTYPED_YEAR_GAP / grid.spacing, _STRAY_GAP_RATIO)
    if is_jump.any():
        before = last_ticks[is_jump.argmax()]
        after = last_ticks[is_jump.argmax() + 1]
        n_years = (after - before) * (grid.spacing / DAY) / 365.25
        # Monthly rows that only come out of order would often fall near an anniversary.
        is_anniversary = abs(n_years - round(n_years)) < 0.1 and grid.spacing < 28 * DAY
        is_refused = fills_zeros and is_anniversary and after - before > last_known - first_known
        nearest = grid.stamps(np.array([before]))[0]
        _report_stray_row(index[(ticks == after).argmax()], nearest, is_refused)


def _report_stray_row(row: object, nearest: object, is_refused: bool) -> None:
    """Warn or raise about the row with this label. ``nearest`` is the closest ordinary stamp."""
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
    spans_four_weeks = (stamps.max().date() - stamps.min().date()).days >= 28
    has_short_steps = (grid.spacing or DAY) < 4 * DAY
    if not (has_short_steps and spans_four_weeks and stamps.freq is None):
        return
    stray = _stamp_in_rare_slot(stamps)
    if stray is not None:
        warnings.warn(
            f"Few rows fall on the weekday or hour of {stray}, yet they make it part of the "
            f"calendar ({grid}), so it will be forecast. Drop those rows if it is normally closed.",
            stacklevel=2,
        )


def _stamp_in_rare_slot(stamps: pd.DatetimeIndex) -> pd.Timestamp | None:
    """Return a stamp whose weekday or hour has far fewer stamps than the others, if any does."""
    for slots in (stamps.weekday, stamps.hour):
        counts = np.bincount(slots)
        is_used = counts > 0
        is_rare = is_used & (_RARE_SLOT_RATIO * counts < np.median(counts[is_used]))
        if is_rare.any() and is_used.sum() > 2:
            return stamps[is_rare[slots]][0]
    return None


def warn_of_partial_period(grid: Grid, panel: Panel) -> None:
    """Warn if the last week, month, quarter or year is too low to be a whole one."""
    steps_in_year = round(365.25 * DAY / grid.spacing) if grid.spacing else 0
    if steps_in_year not in _PERIOD_NAMES:
        return
    n_steps = _RECENT_STEPS + steps_in_year + _LEVEL_STEPS
    ratios = _ratios_to_level(_latest_amounts(panel, n_steps))
    # A drop that came at this time last year too is seasonal, so it is divided out.
    adjusted_ratios = ratios
    if steps_in_year > 1:
        adjusted_ratios = ratios / ratios.where(ratios > 0).shift(steps_in_year)

    # Either ratio may be NaN. An unknown last ratio is not low, and an unknown season no excuse.
    is_low = ratios.iloc[-1] < _PARTIAL_RATIO
    is_seasonal = adjusted_ratios.iloc[-1] >= _PARTIAL_RATIO
    if not is_low or is_seasonal:
        return
    if _ends_unusually_low(ratios) or _ends_unusually_low(adjusted_ratios):
        name = _PERIOD_NAMES[steps_in_year]
        stamp = grid.stamps(np.array([panel.stops.max() - 1]))[0]
        warnings.warn(
            f"The last {name} of y, {str(stamp).removesuffix(' 00:00:00')}, is at "
            f"{ratios.iloc[-1]:.0%} of the level before it. If that {name} is only partly over, "
            "it lowers the forecast: leave its rows out until it is complete. If update brought "
            "them, they are replaced when you send them again.",
            stacklevel=3,
        )


def _latest_amounts(panel: Panel, n_steps: int) -> pd.DataFrame:
    """Return the last steps of a sample of the series that go on to the end, one in each column.

    Those with a negative value are left out, since only amounts add up over a period.
    """
    stop = panel.stops.max()
    current_series = np.flatnonzero(panel.stops == stop)
    stride = math.ceil(len(current_series) / _MAX_SERIES)
    ticks = np.arange(-n_steps, 0) + stop
    windows = panel.take(current_series[::stride, None], ticks)[0]
    values = windows.swapaxes(0, 1).reshape(n_steps, -1)
    return pd.DataFrame(values[:, ~(values < 0).any(axis=0)])


def _ratios_to_level(values: pd.DataFrame) -> pd.Series:
    """Return, at each step, the total of the series divided by the total of their recent levels.

    Each series is first divided by its mean, so that all of them count equally.
    """
    values = values / values.mean().where(lambda mean: mean > 0)
    levels = values.rolling(_LEVEL_STEPS).mean().shift()
    # Both totals take only the series that have a value and a level at that step.
    value_totals = values.where(levels.notna()).sum(axis=1, min_count=1)
    level_totals = levels.where(values.notna()).sum(axis=1)
    return value_totals / level_totals.where(level_totals > 0)


def _ends_unusually_low(ratios: pd.Series) -> bool:
    """Return whether the last ratio is a low outlier among the earlier ones."""
    roots = ratios**0.5  # Square roots are far less skewed than the ratios.
    earlier = roots.iloc[:-1].dropna()
    if len(earlier) < _MIN_COMPARED_STEPS:
        return False
    median = earlier.median()
    standard_deviation = _MAD_TO_STANDARD_DEVIATION * (earlier - median).abs().median()
    return bool(roots.iloc[-1] < median - _PARTIAL_Z_SCORE * standard_deviation)
