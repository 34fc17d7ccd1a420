"""Make the table of ``predict_table``, called a plan: one period for all series, and its totals.

``predict`` counts the horizon from each series' own end. A plan counts it from the common end, the
time at which most series end, and leaves out the series that have ended for good. Totals over
series or over time are made bottom-up: their means are sums of means, and their quantiles come from
summed sample paths. Shapes follow ``networks/base.py``.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon

from skdelta.distribution.marginals import Marginals
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.prediction.sales_history import days_of_silence
from skdelta.frames.groups import Groups, group_series
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.result_tables import flat_keys, interval_columns, long_table
from skdelta.frames.schema import Schema
from skdelta.frames.totals import Totals, add_up, find_totals
from skdelta.networks.base import LEVELS

# A series with no row for so many days has ended. A step counts as four days at most, so for weeks
# and months that is six steps.
_DAYS_TO_END = 21
_BLANK_DAYS_TO_END = 90  # Rows with no value are allowed longer, since they may be a stock-out.
_FEWEST_CURRENT = 0.1  # The latest end can be the common one if this share of the series reach it.
_MOST_NAMED = 5  # A warning names at most this many series.


class WorkerShare(NamedTuple):
    """One worker's share of the plan for a table that is larger than the fitted panel."""

    end: int | None  # The ``common_end`` of the whole table.
    is_wanted: ndarray  # (S,) Whether this worker is to plan each series.


def plan_table(
    predictor: Predictor,
    fh: ForecastingHorizon,
    X: pd.DataFrame | None,
    coverages: Sequence[float],
    by: Any,
    freq: str | None,
    share: WorkerShare | None = None,
) -> pd.DataFrame:
    """Tabulate the median, mean and intervals of each row, or of each total.

    ``by`` and ``freq`` are those of ``predict_table``.
    """
    named_levels = {"median": 0.5} | interval_columns(coverages)
    levels = list(named_levels.values())
    forecast, origins, has_ended = _forecast_from_common_end(predictor, fh, X, share)
    schema = forecast.schema
    means = forecast.marginals.mean()
    groups = group_series(schema, predictor.series_state.panel, X, by)
    key_names = flat_keys(forecast.index[:1]).columns[:-1]
    is_each_series_a_group = set(groups.labels) == set(key_names)

    if freq is None and is_each_series_a_group:
        keys = flat_keys(forecast.index)
        quantiles = forecast.marginals.quantiles(levels)
    else:
        _check_can_add_up(forecast, origins, groups, freq)
        totals = find_totals(schema, groups, forecast.rows, forecast.index, origins, freq)
        keys = totals.keys
        so_far = _totals_so_far(predictor, totals, has_ended)
        total_of_value = np.broadcast_to(totals.of_rows[:, None], means.shape)
        quantiles = forecast.total_quantiles(total_of_value, len(keys), levels) + so_far[..., None]
        means = add_up(means, totals.of_rows, len(keys)) + so_far

    columns = dict(zip(named_levels, np.moveaxis(quantiles, -1, 0), strict=True))
    return long_table(keys, schema.columns, {"median": columns["median"], "mean": means} | columns)


def common_end(schema: Schema, stops: ndarray) -> int | None:
    """Return the tick at which most of the series' ``stops`` (S,) lie, or None if there is none.

    Where a whole range of items ended long ago, it is the end of those that are still current.
    """
    ends, counts = np.unique(stops, return_counts=True)
    latest = int(ends[-1])
    commonest = len(ends) - 1 - counts[::-1].argmax()  # A tie goes to the later end.
    has_enough_current = counts[-1] >= _FEWEST_CURRENT * len(stops)
    has_majority = 2 * counts[commonest] > len(stops)
    if has_majority:
        is_long_ago = days_of_silence(schema, ends[-1] - ends[commonest]) >= _DAYS_TO_END
        return latest if has_enough_current and is_long_ago else int(ends[commonest])
    return latest if has_enough_current and counts[-1] >= 2 else None


def ended_series(
    predictor: Predictor, X: pd.DataFrame | None, share: WorkerShare | None = None
) -> ndarray:
    """Flag (S,) the series that have ended, so that a plan leaves them out.

    Where covariates are known ahead, those are the series that have none for the future, and no
    sale on the last date. Otherwise they are the series whose rows stopped long before the rest.
    """
    schema, panel = predictor.series_state.schema, predictor.series_state.panel
    end = share.end if share else common_end(schema, panel.stops)
    if end is None:
        return np.zeros(panel.n_series, bool)
    known_ahead = {covariate.name for covariate in schema.covariates if covariate.role == "future"}
    if X is not None and known_ahead and known_ahead <= set(X.columns):
        return _has_no_future(schema, panel, X, end)
    return _has_long_been_silent(schema, panel, end)


def _has_no_future(schema: Schema, panel: Panel, X: pd.DataFrame, end: int) -> ndarray:
    """Flag (S,) series with no rows of ``X`` from ``end`` on, and no sale just before it."""
    all_series = np.arange(panel.n_series)
    series, ticks = schema.locate_covariates(schema.rows_from(X, end).index)[0]
    has_future = np.isin(all_series, series[ticks >= end])
    last_values = panel.take(all_series, np.full(panel.n_series, end - 1))[0]
    has_last_sale = np.nan_to_num(last_values).any(axis=1)
    # If no series has future rows, their absence says nothing.
    return np.asarray(~has_future & ~has_last_sale & has_future.any())


def _has_long_been_silent(schema: Schema, panel: Panel, end: int) -> ndarray:
    """Flag (S,) series that have had no row, or only blank ones, for a long time before ``end``."""
    has_value = ~np.isnan(panel.values).all(axis=1)
    ticks_with_value = np.where(has_value, panel.coordinates()[1], panel.starts.min())
    n_blank = end - 1 - panel.reduce(np.maximum, ticks_with_value)
    is_blank = days_of_silence(schema, n_blank) >= _BLANK_DAYS_TO_END
    has_no_rows = days_of_silence(schema, end - panel.stops) >= _DAYS_TO_END
    return np.asarray(has_no_rows | (is_blank & ~is_blank.all()))


def _forecast_from_common_end(
    predictor: Predictor, fh: ForecastingHorizon, X: pd.DataFrame | None, share: WorkerShare | None
) -> tuple[Forecast, ndarray, ndarray]:
    """Forecast the current series, with ``fh`` counted from the common end.

    Also returns the tick (S,) that ``fh`` was counted from, and the mask (S,) of ended series.
    """
    schema, panel = predictor.series_state.schema, predictor.series_state.panel
    stops = panel.stops
    end = share.end if share else common_end(schema, stops)
    origins = stops if end is None else np.full(len(stops), end)
    if schema.anchors is not None:  # A series on another weekday may be a step off, yet on time.
        origins = np.where(np.abs(origins - stops) <= 1, stops, origins)
    steps = steps_ahead(fh, schema, Rows(np.arange(len(stops)), origins))
    is_all_future = steps.min() > 0

    has_ended = ended_series(predictor, X, share) & is_all_future
    if has_ended.any() and share is None:
        names = ", ".join(schema.name(x) for x in np.flatnonzero(has_ended)[:_MOST_NAMED])
        warnings.warn(
            f"The plan leaves out {has_ended.sum():,} series that seem to have ended, such as "
            f"{names}. ended_series lists them. To plan one, give it rows up to the others' last "
            "date, and any future covariates.",
            stacklevel=4,
        )
    series = np.flatnonzero(~has_ended & share.is_wanted if share else ~has_ended)

    # Each series is still forecast from its own end, so the steps are counted again from there.
    if (origins != stops).any():
        steps = steps + (origins - stops)[:, None]
    forecast = predictor.forecast(fh, X, Rows(series, stops[series]), steps[series])
    if is_all_future and (origins < stops).any():
        forecast = _with_actual_values(forecast, panel)
    return forecast, origins, has_ended


def _with_actual_values(forecast: Forecast, panel: Panel) -> Forecast:
    """Put known values in place of their forecasts, for series that are ahead of the rest."""
    series, ticks = forecast.rows
    fitted_rows = np.flatnonzero(series < panel.n_series)
    actual = panel.take(series[fitted_rows], ticks[fitted_rows])[0]
    rows, columns = np.nonzero(~np.isnan(actual))
    certain = Marginals.of(actual[rows, columns, None].repeat(len(LEVELS), axis=1))
    marginals = forecast.marginals.with_entries((fitted_rows[rows], columns), certain)
    return replace(forecast, marginals=marginals)


def _check_can_add_up(
    forecast: Forecast, origins: ndarray, groups: Groups, freq: str | None
) -> None:
    """Refuse totals over past times, and totals that would lack a fitted series at some times."""
    series, ticks = forecast.rows
    if freq is not None and (ticks < origins.take(series, mode="clip")).any():
        raise ValueError("freq adds up the future alone. Ask for steps from 1 on.")
    if freq is not None and forecast.schema.anchors is not None:
        return  # Each series may have its own weekday within a period.

    is_fitted = series < forecast.state.panel.n_series  # A new item may join a total late.
    first_rows = np.flatnonzero((forecast.positions == 0) & is_fitted)
    group = groups.of_series[series[first_rows]]
    times = forecast.index.get_level_values(-1) if freq is None else ticks
    first_times = times[first_rows]
    n_first_times = pd.Series(first_times[group >= 0]).groupby(group[group >= 0]).nunique()
    if (n_first_times > 1).any():
        labels = groups.labels.iloc[n_first_times.idxmax()].tolist()
        raise ValueError(
            f"The series end at different times, so the total {labels} would lack some of them. "
            "Ask for dates, with ForecastingHorizon(dates, is_relative=False), or give every "
            "series rows up to one time. If they fall on different weekdays, pass freq='W'."
        )


def _totals_so_far(predictor: Predictor, totals: Totals, has_ended: ndarray) -> ndarray:
    """Return the sum (totals, D) of the actual values in the part of each period that has passed.

    A value that is missing counts as the mean of its one-step forecast, so a gap lowers no total.
    """
    n_totals = len(totals.keys)
    if not len(totals.of_earlier):
        return np.zeros((n_totals, len(predictor.series_state.schema.columns)))
    state = predictor.series_state.with_older_rows()
    series, ticks = totals.earlier
    starts, stops = state.panel.starts, state.panel.stops
    has_lost_rows = state.first_in_sample_ticks() > starts
    if ((ticks < starts[series]) & has_lost_rows[series]).any():
        raise ValueError(
            "This forecaster was loaded, and has not kept all the rows of the period that has "
            "begun. Choose a shorter freq, or fit again."
        )

    values = state.panel.take(series, ticks)[0]
    is_gap = np.isnan(values).any(axis=1) & (ticks >= starts[series])
    is_gap &= ~has_ended[series] | (ticks < stops[series])
    if is_gap.any():
        gaps = Rows(series[is_gap], ticks[is_gap])
        # A series that stops early is extended with blank rows, so that every gap is in-sample.
        extended_stops = stops.copy()
        np.maximum.at(extended_stops, gaps.series, gaps.ticks + 1)
        extended = replace(
            state, panel=state.panel.crop(starts, extended_stops), in_sample_from=None
        )
        expected = replace(predictor, series_state=extended).in_sample(gaps).mean()
        values[is_gap] = np.where(np.isnan(values[is_gap]), expected, values[is_gap])
    return np.nan_to_num(add_up(values, totals.of_earlier, n_totals))
