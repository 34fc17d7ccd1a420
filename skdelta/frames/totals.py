"""Which rows add up to which total, for the ``by`` and ``freq`` of tables, plots and backtests."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.flat import flat_keys
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema, series_and_keys

HORIZON = "horizon"  # the ``freq`` that adds up all of ``fh``
_SKTIME_TOTAL = "__total"  # sktime's key for a series that is the sum of others


class Groups(NamedTuple):
    """The sets of series that are added up."""

    labels: pd.DataFrame  # a row for each group, and a column for each name in ``by``
    of_series: ndarray  # (S,) each series' group; -1 for one that is itself a total


class Totals(NamedTuple):
    keys: pd.DataFrame  # a row for each total: its group's labels, and its time or period
    groups: ndarray  # (totals,) the group of each
    of_rows: ndarray  # (rows,) each forecast row's total; -1 if its period is left out
    earlier: Rows  # the rows before the forecast, in periods that have begun
    of_earlier: ndarray  # the total of each of those


def group_series(schema: Schema, panel: Panel, X: pd.DataFrame | None, by: Any) -> Groups:
    """Group the series by keys, or by columns of ``X``. With no ``by``, each stands alone."""
    numbers = np.arange(schema.n_series)
    keys = flat_keys(schema.index(numbers, np.full(len(numbers), panel.starts[0]))).iloc[:, :-1]
    if by is None:
        return Groups(keys, numbers)
    names = list(dict.fromkeys(by if pd.api.types.is_list_like(by) else [by]))
    labels = pd.DataFrame(index=keys.index)
    for name in names:
        labels[name] = keys[name] if name in keys else _fixed_column(schema, panel, X, name, keys)
    is_part = ~keys.isin([_SKTIME_TOTAL]).any(axis=1).to_numpy()
    of_series = np.where(is_part, 0, -1)
    if names:
        grouped = labels[is_part].groupby(names, observed=True, dropna=False)
        of_series[is_part] = grouped.ngroup()
    firsts = np.unique(of_series[is_part], return_index=True)[1]
    return Groups(labels[is_part].iloc[firsts].reset_index(drop=True), of_series)


def find_totals(
    schema: Schema, groups: Groups, rows: Rows, index: pd.Index, origins: ndarray, freq: str | None
) -> Totals:
    """Assign the rows of a forecast, which have that index, to totals.

    ``origins`` holds the first tick that is not history, for each fitted series. Any further series
    of the schema are new items, which count for nothing before their first row.
    """
    group = groups.of_series[rows.series]
    times = flat_keys(index).iloc[:, -1]
    is_kept, earlier = group >= 0, Rows(rows.series[:0], rows.ticks[:0])
    if freq is None:
        periods = pd.Index(times)
    elif freq == HORIZON:
        periods = pd.Index(times.groupby(group).transform("min"))
    else:
        periods = periods_of(schema, rows, freq).rename(times.name)
        is_kept &= _has_whole_period(schema, rows, group, periods, origins, freq)
        if not is_kept.any():
            raise _unfinished(schema, rows, origins, freq)
        earlier = _rows_so_far(schema, origins, freq)

    cells = pd.MultiIndex.from_arrays([group, periods])
    totals = cells[is_kept].unique().sort_values()
    of_earlier = earlier.series
    if len(of_earlier):
        its_cells = groups.of_series[earlier.series], periods_of(schema, earlier, str(freq))
        of_earlier = totals.get_indexer(pd.MultiIndex.from_arrays(its_cells))
    group_of_total = totals.get_level_values(0).to_numpy()
    keys = groups.labels.iloc[group_of_total].reset_index(drop=True)
    keys[times.name] = totals.get_level_values(1)
    earlier, of_earlier = Rows(*(x[of_earlier >= 0] for x in earlier)), of_earlier[of_earlier >= 0]
    return Totals(keys, group_of_total, totals.get_indexer(cells), earlier, of_earlier)


def add_up(values: ndarray, totals: ndarray, n_totals: int) -> ndarray:
    """Sum values (rows, D) into their totals (rows,), or -1. A total with no value is NaN."""
    sums = pd.DataFrame(values).groupby(totals).sum(min_count=1)
    return np.asarray(sums.reindex(range(n_totals)))


def history_table(
    schema: Schema, panel: Panel, groups: Groups, freq: str | None, horizon: int
) -> tuple[pd.DataFrame, ndarray]:
    """Add up known rows for a plot. Gives the totals' keys and their values (totals, D)."""
    rows = Rows(*panel.coordinates())
    group, is_kept = groups.of_series[rows.series], np.ones(len(rows.ticks), bool)
    first, stop = panel.starts.min(), panel.stops.max()
    if freq == HORIZON:
        rows = Rows(rows.series, rows.ticks - (rows.ticks - stop) % horizon)
        is_kept = rows.ticks >= first
    times = flat_keys(schema.index(*rows)).iloc[:, -1]
    periods = pd.Index(times)
    if freq not in (None, HORIZON):
        periods = periods_of(schema, rows, str(freq))
        # A period that is only partly known would look like a slump.
        outside = Rows(rows.series[:2] * 0, np.array([first - 1, stop]))
        is_kept = ~periods.isin(periods_of(schema, outside, str(freq)))
    is_kept &= group >= 0
    codes, totals = pd.MultiIndex.from_arrays([group, periods])[is_kept].factorize(sort=True)
    keys = groups.labels.iloc[totals.get_level_values(0)].reset_index(drop=True)
    keys[times.name] = totals.get_level_values(1)
    return keys, add_up(panel.values[is_kept], codes, len(totals))


def periods_of(schema: Schema, rows: Rows, freq: str) -> pd.PeriodIndex:
    """Find the period that each row's date falls in, on the calendar's own clock."""
    _check_freq(schema, freq)
    codes, ticks = pd.factorize(rows.ticks)
    dates = schema.grid.local_dates(ticks).tz_localize(None)
    if schema.anchors is None:
        return dates.to_period(freq)[codes]
    return (dates[codes] + schema.anchors[rows.series]).to_period(freq)


def _check_freq(schema: Schema, freq: Any) -> None:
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


def _most_steps(schema: Schema, freq: str) -> int:
    """Bound the steps in a period. Opening hours are uneven, so there is room to spare."""
    period = pd.Period("2001-01-01", freq)
    length = period.end_time - period.start_time + pd.Timedelta(days=7 * schema.grid.skips_slots)
    return int(1.2 * (length / schema.grid.spacing)) + 2


def _has_whole_period(
    schema: Schema, rows: Rows, group: ndarray, periods: pd.PeriodIndex, origins: ndarray, freq: str
) -> ndarray:
    """Flag the rows in whose period every fitted series of their group is forecast to the end."""
    is_fitted = rows.series < len(origins)
    fitted_rows = Rows(rows.series[is_fitted], rows.ticks[is_fitted])
    fitted = pd.DataFrame({"group": group, "period": periods.asi8, "series": rows.series})[
        is_fitted
    ]
    fitted["finishes"] = _finishes_period(schema, fitted_rows, periods[is_fitted], origins, freq)
    by_total = fitted.groupby(["group", "period"])
    n_series = fitted.groupby("group")["series"].transform("nunique")
    is_whole = np.zeros(len(group), bool)
    is_whole[is_fitted] = by_total["finishes"].transform("all") & (
        by_total["series"].transform("nunique") == n_series
    )
    is_whole[~is_fitted] = periods[~is_fitted].isin(periods[is_whole])
    return is_whole


def _finishes_period(
    schema: Schema, rows: Rows, periods: pd.PeriodIndex, origins: ndarray, freq: str
) -> ndarray:
    """Flag the rows whose series has a forecast for every step that is left of their period."""
    series, ticks = rows
    follows = np.append(False, (np.diff(ticks) == 1) & (np.diff(series) == 0))
    before, after = (periods_of(schema, Rows(series, ticks + n), freq) for n in (-1, 1))
    lacks_before = (before == periods) & ~follows & (ticks > origins[series])
    lacks_after = (after == periods) & ~np.roll(follows, -1)
    return np.asarray(~(lacks_before | lacks_after))


def _rows_so_far(schema: Schema, origins: ndarray, freq: str) -> Rows:
    """List the rows before each series' origin that lie in the same period as the origin."""
    series, n_back = np.arange(len(origins)), _most_steps(schema, freq)
    rows = Rows(series.repeat(n_back), (origins[:, None] + np.arange(-n_back, 0)).ravel())
    current = periods_of(schema, Rows(series, origins), freq)
    is_within = periods_of(schema, rows, freq) == current[rows.series]
    return Rows(*(x[is_within] for x in rows))


def _unfinished(schema: Schema, rows: Rows, origins: ndarray, freq: str) -> ValueError:
    ticks = origins[rows.series[0]] + np.arange(_most_steps(schema, freq))
    periods = periods_of(schema, Rows(np.full(len(ticks), rows.series[0]), ticks), freq)
    n_needed = int((periods == periods[0]).sum())
    return ValueError(
        f"fh does not finish any period of freq={freq!r}. To finish {periods[0]}, it must hold "
        f"every step up to {n_needed}: pass fh={n_needed} or more."
    )


def _fixed_column(
    schema: Schema, panel: Panel, X: pd.DataFrame | None, name: Hashable, keys: pd.DataFrame
) -> pd.Series:
    """Read each series' value of a column from ``X``, or else from what ``fit`` kept of it."""
    values = pd.Series(np.nan, keys.index, object)
    names = [covariate.name for covariate in schema.covariates]
    is_in_X = X is not None and name in X and X.index.nlevels == len(schema.index_names)
    if name not in names and not is_in_X:
        raise ValueError(
            f"by names {[name]}, but the series' keys are {list(keys)}, and X has no such column. "
            "by=[] adds up all series."
        )
    varies, is_lost = False, np.zeros(len(keys), bool)
    if name in names:
        covariate = schema.covariates[names.index(name)]
        encoded = panel.covariates[:, schema.features[names.index(name)]]
        lowest, highest = (panel.reduce(f, encoded) for f in (np.fmin, np.fmax))
        varies, known = bool((highest > lowest).any()), np.flatnonzero(~np.isnan(highest[:, 0]))
        if covariate.categories is None:
            values[known] = highest[known, 0]
        else:  # only the commonest categories are kept
            is_lost[known] = ~highest[known].any(axis=1)
            known = known[~is_lost[known]]
            values[known] = np.array(covariate.categories, object)[highest[known].argmax(axis=1)]
    if X is not None and is_in_X:
        codes, own_keys = series_and_keys(X.index)
        series = codes if schema.keys is None else schema.keys.get_indexer(own_keys)[codes]
        by_series = X[name][series >= 0].groupby(series[series >= 0])
        varies |= bool((by_series.nunique() > 1).any())
        firsts = by_series.first().dropna()
        values[firsts.index], is_lost[firsts.index] = firsts.astype(object), False
    if varies:
        raise ValueError(
            f"by names {name!r}, which changes within a series. Use keys, or columns of X that "
            "are fixed for each series."
        )
    if is_lost.any():
        raise ValueError(
            f"by needs the {name!r} of {schema.name(int(is_lost.argmax()))}, which is not among "
            "the categories that fit kept. Pass an X that has this column, and a row "
            "for each series."
        )
    values = values.infer_objects()
    are_codes = not is_in_X and values.dtype.kind == "f" and (values % 1 == 0).all()
    return values.astype(np.int64) if are_codes else values
