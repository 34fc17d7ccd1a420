"""The plan that ``predict_table`` gives: one period for all series, and totals within it."""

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
from skdelta.forecasting.prediction.predictive import days_of_silence
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.flat import flat_keys, interval_columns, long_table
from skdelta.frames.horizon import steps_ahead
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.totals import Groups, Totals, add_up, find_totals, group_series
from skdelta.networks.base import LEVELS

# A series with no row for so many days has ended. A step counts as four days at most, so for weeks
# and months that is six steps.
_DAYS_TO_END = 21
_BLANK_DAYS_TO_END = 90  # likewise for rows with no value, which for a while may be a stock-out
_FEWEST_CURRENT = 0.1  # share of the series that still counts as most, if all others ended earlier
_MOST_NAMED = 5


class Share(NamedTuple):
    """One worker's share of the plan for a table that is larger than the fitted panel."""

    end: int | None  # the ``common_end`` of the whole table
    is_wanted: ndarray  # (S,) the series to plan


def plan_table(
    predictor: Predictor,
    fh: ForecastingHorizon,
    X: pd.DataFrame | None,
    coverages: Sequence[float],
    by: Any,
    freq: str | None,
    share: Share | None = None,
) -> pd.DataFrame:
    """Tabulate the median, mean and intervals of each row, or of each total."""
    levels = {"median": 0.5} | interval_columns(coverages)
    forecast, origins, has_ended = _forecast_of_one_period(predictor, fh, X, share)
    schema, means = forecast.schema, forecast.marginals.mean()
    groups = group_series(schema, predictor.context.panel, X, by)
    is_each_alone = set(groups.labels) == set(flat_keys(forecast.index[:1]).columns[:-1])
    if freq is None and is_each_alone:
        keys = flat_keys(forecast.index)
        quantiles = forecast.marginals.quantiles([*levels.values()])
    else:
        first_ticks = origins.take(forecast.rows.series, mode="clip")
        if freq is not None and (forecast.rows.ticks < first_ticks).any():
            raise ValueError("freq adds up the future alone. Ask for steps from 1 on.")
        if freq is None or schema.anchors is None:  # else each has its own weekday in the period
            _check_same_times(forecast, groups, freq)
        totals = find_totals(schema, groups, forecast.rows, forecast.index, origins, freq)
        keys, so_far = totals.keys, _totals_so_far(predictor, totals, has_ended)
        of_values = np.broadcast_to(totals.of_rows[:, None], means.shape)
        quantiles = forecast.total_quantiles(of_values, len(keys), [*levels.values()])
        quantiles = quantiles + so_far[..., None]
        means = add_up(means, totals.of_rows, len(keys)) + so_far
    columns = dict(zip(levels, np.moveaxis(quantiles, -1, 0), strict=True))
    return long_table(keys, schema.columns, {"median": columns["median"], "mean": means} | columns)


def ended_series(
    predictor: Predictor, X: pd.DataFrame | None, share: Share | None = None
) -> ndarray:
    """Flag (S,) the series that have ended, so that a plan leaves them out.

    Where covariates are known ahead, those are the series that have none for the future, and no
    sale on the last date. Otherwise they are the series whose rows stopped long before the rest.
    """
    schema, panel = predictor.context.schema, predictor.context.panel
    if (end := share.end if share else common_end(schema, panel.stops)) is None:
        return np.zeros(panel.n_series, bool)
    known_ahead = [x.name for x in schema.covariates if x.role == "future"]
    if X is None or not known_ahead or not set(known_ahead) <= set(X.columns):
        has_value = ~np.isnan(panel.values).all(axis=1)
        ticks = np.where(has_value, panel.coordinates()[1], panel.starts.min())
        n_blank = end - 1 - panel.reduce(np.maximum, ticks)
        is_blank = days_of_silence(schema, n_blank) >= _BLANK_DAYS_TO_END
        has_no_rows = days_of_silence(schema, end - panel.stops) >= _DAYS_TO_END
        return np.asarray(has_no_rows | (is_blank & ~is_blank.all()))
    series, ticks = schema.locate_covariates(schema.rows_from(X, end).index)[0]
    has_future = np.isin(np.arange(panel.n_series), series[ticks >= end])
    last_values = panel.take(np.arange(panel.n_series), np.full(panel.n_series, end - 1))[0]
    return np.asarray(~has_future & ~np.nan_to_num(last_values).any(axis=1) & has_future.any())


def common_end(schema: Schema, stops: ndarray) -> int | None:
    """Find the tick at which most series end, if there is one.

    Where a whole range of items ended long ago, it is the end of those that are still current.
    """
    ends, counts = np.unique(stops, return_counts=True)
    commonest = len(ends) - 1 - counts[::-1].argmax()
    has_current = counts[-1] >= _FEWEST_CURRENT * len(stops)
    if 2 * counts[commonest] > len(stops):
        is_long_ago = days_of_silence(schema, ends[-1] - ends[commonest]) >= _DAYS_TO_END
        return int(ends[-1 if has_current and is_long_ago else commonest])
    return int(ends[-1]) if has_current and counts[-1] >= 2 else None


def _forecast_of_one_period(
    predictor: Predictor, fh: ForecastingHorizon, X: pd.DataFrame | None, share: Share | None
) -> tuple[Forecast, ndarray, ndarray]:
    """Count ``fh`` from the common end. Also give the origins (S,) and ``ended_series``."""
    schema, panel = predictor.context.schema, predictor.context.panel
    stops, end = panel.stops, share.end if share else common_end(schema, panel.stops)
    origins = stops if end is None else np.full(len(stops), end)
    if schema.anchors is not None:  # a series on another weekday may be a step off, and not late
        origins = np.where(np.abs(origins - stops) <= 1, stops, origins)
    steps = steps_ahead(fh, schema, Rows(np.arange(len(stops)), origins))
    is_future = steps.min() > 0
    has_ended = ended_series(predictor, X, share) & is_future
    if has_ended.any() and share is None:
        names = ", ".join(schema.name(x) for x in np.flatnonzero(has_ended)[:_MOST_NAMED])
        warnings.warn(
            f"The plan leaves out {has_ended.sum():,} series that seem to have ended, such as "
            f"{names}. ended_series lists them. To plan one, give it rows up to the others' last "
            "date, and any future covariates.",
            stacklevel=4,
        )
    series = np.flatnonzero(~has_ended & (share.is_wanted if share else True))
    if (origins != stops).any():
        steps = steps + (origins - stops)[:, None]
    forecast = predictor.forecast(fh, X, Rows(series, stops[series]), steps[series])
    if is_future and (origins < stops).any():  # a series that is ahead of the rest has some actuals
        fitted = np.flatnonzero(forecast.rows.series < len(stops))
        actual = panel.take(*(x[fitted] for x in forecast.rows))[0]
        rows, columns = np.nonzero(~np.isnan(actual))
        certain = Marginals.of(actual[rows, columns, None].repeat(len(LEVELS), axis=1))
        marginals = forecast.marginals.with_entries((fitted[rows], columns), certain)
        forecast = replace(forecast, marginals=marginals)
    return forecast, origins, has_ended


def _check_same_times(forecast: Forecast, groups: Groups, freq: str | None) -> None:
    """Refuse totals that would lack a fitted series at some times. A new item may join late."""
    firsts = np.flatnonzero(
        (forecast.positions == 0) & (forecast.rows.series < forecast.context.panel.n_series)
    )
    group = groups.of_series[forecast.rows.series[firsts]]
    starts = (
        forecast.index.get_level_values(-1)[firsts] if freq is None else forecast.rows.ticks[firsts]
    )
    n_starts = pd.Series(starts[group >= 0]).groupby(group[group >= 0]).nunique()
    if (n_starts > 1).any():
        labels = groups.labels.iloc[n_starts.idxmax()].tolist()
        raise ValueError(
            f"The series end at different times, so the total {labels} would lack some of them. "
            "Ask for dates, with ForecastingHorizon(dates, is_relative=False), or give every "
            "series rows up to one time. If they fall on different weekdays, pass freq='W'."
        )


def _totals_so_far(predictor: Predictor, totals: Totals, has_ended: ndarray) -> ndarray:
    """Add up (totals, D) the part of each period that has passed.

    A value that is missing counts as its one-step forecast, so that a gap lowers no total.
    """
    n_columns, n_totals = len(predictor.context.schema.columns), len(totals.keys)
    if not len(totals.of_earlier):
        return np.zeros((n_totals, n_columns))
    context = predictor.context.whole()
    (series, ticks), total = totals.earlier, totals.of_earlier
    starts, stops = context.panel.starts, context.panel.stops.copy()
    if ((ticks < starts[series]) & (context.recalled() > starts)[series]).any():
        raise ValueError(
            "This forecaster was loaded, and has not kept all the rows of the period that has "
            "begun. Choose a shorter freq, or fit again."
        )
    values = context.panel.take(series, ticks)[0]
    is_gap = np.isnan(values).any(axis=1) & (ticks >= starts[series])
    is_gap &= ~has_ended[series] | (ticks < stops[series])
    if is_gap.any():
        np.maximum.at(stops, series[is_gap], ticks[is_gap] + 1)
        padded = replace(context, panel=context.panel.crop(starts, stops), recalls_from=None)
        expected = replace(predictor, context=padded).in_sample(Rows(series[is_gap], ticks[is_gap]))
        values[is_gap] = np.where(np.isnan(values[is_gap]), expected.mean(), values[is_gap])
    return np.nan_to_num(add_up(values, total, n_totals))
