"""This module assigns rows to totals, for the ``by`` and ``freq`` of tables, plots and backtests.

A *total* is one group of series in one period. ``by`` defines the groups (cross-sectional
aggregation; see ``groups``), and ``freq`` the periods (temporal aggregation). With no ``freq``,
each time point is a period. This module only says which rows belong together: the distribution of
a total is worked out in ``forecasting/reports``.

A calendar period is reported only if the forecast reaches its end. If it began before the forecast
does, its earlier rows are listed too, so that the actual values so far can be added to it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.groups import Groups
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.result_tables import flat_keys
from skdelta.frames.schema import Schema

HORIZON = "horizon"  # This ``freq`` makes one period of all of ``fh``.


class Totals(NamedTuple):
    """The totals of a forecast, and the rows that each one adds up."""

    keys: pd.DataFrame  # A row for each total, with its group's labels and its time or period.
    groups: ndarray  # (totals,) The group of each total.
    of_rows: ndarray  # (rows,) The total of each forecast row, or -1 if the row is left out.
    earlier: Rows  # The rows of history that lie in a period which the forecast finishes.
    of_earlier: ndarray  # The total of each of those rows.


def find_totals(
    schema: Schema, groups: Groups, rows: Rows, index: pd.Index, origins: ndarray, freq: str | None
) -> Totals:
    """Assign the ``rows`` of a forecast, which are labelled by ``index``, to totals.

    ``origins`` holds the first tick that is not history, for each fitted series. Any further series
    of the schema are new items, which count for nothing before their first row.
    """
    row_groups = groups.of_series[rows.series]
    times = flat_keys(index).iloc[:, -1]
    is_kept = row_groups >= 0
    earlier = Rows(rows.series[:0], rows.ticks[:0])
    if freq is None:
        periods = pd.Index(times)
    elif freq == HORIZON:
        periods = pd.Index(times.groupby(row_groups).transform("min"))
    else:
        periods = _periods_of(schema, rows, freq).rename(times.name)
        is_kept &= _is_in_complete_total(schema, rows, row_groups, periods, origins, freq)
        if not is_kept.any():
            raise _unfinished_period_error(schema, rows, origins, freq)
        earlier = _rows_so_far(schema, origins, freq)

    # A total is identified by the pair of its group and its period.
    row_pairs = pd.MultiIndex.from_arrays([row_groups, periods])
    totals = row_pairs[is_kept].unique().sort_values()
    of_earlier = earlier.series[:0]
    if len(earlier.series):
        earlier_pairs = pd.MultiIndex.from_arrays(
            [groups.of_series[earlier.series], _periods_of(schema, earlier, str(freq))]
        )
        of_earlier = totals.get_indexer(earlier_pairs)
    has_total = of_earlier >= 0
    return Totals(
        keys=_keys_of_totals(groups, totals, times.name),
        groups=totals.get_level_values(0).to_numpy(),
        of_rows=totals.get_indexer(row_pairs),
        earlier=Rows(earlier.series[has_total], earlier.ticks[has_total]),
        of_earlier=of_earlier[has_total],
    )


def add_up(values: ndarray, totals: ndarray, n_totals: int) -> ndarray:
    """Sum values (rows, D) into (n_totals, D), given each row's total (rows,) or -1 for none.

    NaNs are skipped, and a total that has no value at all is NaN.
    """
    sums = pd.DataFrame(values).groupby(totals).sum(min_count=1)
    return np.asarray(sums.reindex(range(n_totals)))


def history_table(
    schema: Schema, panel: Panel, groups: Groups, freq: str | None, horizon: int
) -> tuple[pd.DataFrame, ndarray]:
    """Add up the history for a plot. Returns the totals' keys, and their values (totals, D).

    A period that is only partly known is left out, since it would look like a slump.
    """
    series, ticks = panel.coordinates()
    first = panel.starts.min()
    stop = panel.stops.max()
    row_groups = groups.of_series[series]
    is_kept = row_groups >= 0
    if freq == HORIZON:
        # Cut the history into horizons, back from its end, and date each row by its horizon.
        ticks = ticks - (ticks - stop) % horizon
        is_kept &= ticks >= first
    times = flat_keys(schema.index(series, ticks)).iloc[:, -1]
    periods = pd.Index(times)
    if freq is not None and freq != HORIZON:
        periods = _periods_of(schema, Rows(series, ticks), freq)
        just_outside = Rows(np.zeros_like(series[:2]), np.array([first - 1, stop]))
        is_kept &= ~periods.isin(_periods_of(schema, just_outside, freq))

    row_pairs = pd.MultiIndex.from_arrays([row_groups, periods])
    row_totals, totals = row_pairs[is_kept].factorize(sort=True)
    keys = _keys_of_totals(groups, totals, times.name)
    return keys, add_up(panel.values[is_kept], row_totals, len(totals))


def _keys_of_totals(groups: Groups, totals: pd.MultiIndex, time_name: Any) -> pd.DataFrame:
    """Label each (group, period) pair with its group's labels and a column for the period."""
    keys = groups.labels.iloc[totals.get_level_values(0).to_numpy()].reset_index(drop=True)
    keys[time_name] = totals.get_level_values(1)
    return keys


def _periods_of(schema: Schema, rows: Rows, freq: str) -> pd.PeriodIndex:
    """Return the period that each row's date falls in, on the calendar's own clock."""
    _check_freq(schema, freq)
    codes, distinct_ticks = pd.factorize(rows.ticks)
    dates = schema.grid.local_dates(distinct_ticks).tz_localize(None)
    if schema.anchors is None:
        return dates.to_period(freq)[codes]
    return (dates[codes] + schema.anchors[rows.series]).to_period(freq)


def _check_freq(schema: Schema, freq: Any) -> None:
    """Raise unless ``freq`` is a single calendar period that is no shorter than the data's step."""
    try:
        period = pd.Period("2001-01-01", freq) if isinstance(freq, str) else None
    except ValueError:
        period = None
    if period is None or period.freq.n != 1:
        raise ValueError(
            f"freq must be a pandas period such as 'W', 'M', 'Q' or 'Y', or 'horizon'; "
            f"got {freq!r}."
        )
    if schema.grid.spacing is None:
        raise ValueError(
            f"freq={freq!r} needs dates, and the index of y has none. Use freq='horizon', or "
            "index y by date."
        )
    if period.end_time - period.start_time < 0.9 * schema.grid.spacing:
        raise ValueError(
            f"freq={freq!r} is shorter than the data's step ({schema.grid}). Choose a longer one."
        )


def _max_steps_in_period(schema: Schema, freq: str) -> int:
    """Return a generous upper bound on the number of steps in a period."""
    period = pd.Period("2001-01-01", freq)
    length = period.end_time - period.start_time
    if (
        schema.grid.has_uneven_steps
    ):  # Opening hours are uneven, so one day may hold a week's steps.
        length += pd.Timedelta(days=7)
    return int(1.2 * (length / schema.grid.spacing)) + 2


def _is_in_complete_total(
    schema: Schema,
    rows: Rows,
    row_groups: ndarray,
    periods: pd.PeriodIndex,
    origins: ndarray,
    freq: str,
) -> ndarray:
    """Mark the rows in whose period every fitted series of their group is forecast to the end."""
    is_fitted = rows.series < len(origins)
    fitted_rows = Rows(rows.series[is_fitted], rows.ticks[is_fitted])
    fitted = pd.DataFrame(
        {
            "group": row_groups[is_fitted],
            "period": periods.asi8[is_fitted],
            "series": fitted_rows.series,
            "has_gap": _borders_on_gap(schema, fitted_rows, periods[is_fitted], origins, freq),
        }
    )
    by_total = fitted.groupby(["group", "period"])
    n_series_in_group = fitted.groupby("group")["series"].transform("nunique")
    has_all_series = by_total["series"].transform("nunique") == n_series_in_group

    is_complete = np.zeros(len(row_groups), bool)
    is_complete[is_fitted] = has_all_series & ~by_total["has_gap"].transform("any")
    # New items may begin at any time, so they are kept in the periods that fitted series complete.
    is_complete[~is_fitted] = periods[~is_fitted].isin(periods[is_complete])
    return is_complete


def _borders_on_gap(
    schema: Schema, rows: Rows, periods: pd.PeriodIndex, origins: ndarray, freq: str
) -> ndarray:
    """Mark the rows next to a step of the same period that is neither history nor forecast."""
    series, ticks = rows
    has_previous_row = np.append(False, (np.diff(ticks) == 1) & (np.diff(series) == 0))
    has_next_row = np.roll(has_previous_row, -1)
    previous_periods = _periods_of(schema, Rows(series, ticks - 1), freq)
    next_periods = _periods_of(schema, Rows(series, ticks + 1), freq)
    lacks_previous = (previous_periods == periods) & ~has_previous_row & (ticks > origins[series])
    lacks_next = (next_periods == periods) & ~has_next_row
    return np.asarray(lacks_previous | lacks_next)


def _rows_so_far(schema: Schema, origins: ndarray, freq: str) -> Rows:
    """List the rows before each series' origin that lie in the same period as the origin."""
    series = np.arange(len(origins))
    lookback = _max_steps_in_period(schema, freq)
    recent_ticks = origins[:, None] + np.arange(-lookback, 0)
    recent = Rows(series.repeat(lookback), recent_ticks.ravel())
    origin_periods = _periods_of(schema, Rows(series, origins), freq)
    is_in_period = _periods_of(schema, recent, freq) == origin_periods[recent.series]
    return Rows(recent.series[is_in_period], recent.ticks[is_in_period])


def _unfinished_period_error(schema: Schema, rows: Rows, origins: ndarray, freq: str) -> ValueError:
    """Build the error that says how long ``fh`` must be to finish the first period."""
    series = rows.series[0]
    ticks = origins[series] + np.arange(_max_steps_in_period(schema, freq))
    periods = _periods_of(schema, Rows(np.full(len(ticks), series), ticks), freq)
    n_needed = int((periods == periods[0]).sum())
    return ValueError(
        f"fh does not finish any period of freq={freq!r}. To finish {periods[0]}, it must hold "
        f"every step up to {n_needed}: pass fh={n_needed} or more."
    )
