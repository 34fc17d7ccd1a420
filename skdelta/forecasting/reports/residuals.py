"""Compute the residuals of ``predict_residuals``: each actual value less its median forecast."""

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.labels import Rows


def known_rows(predictor: Predictor) -> pd.DataFrame:
    """Return, as a frame like ``y``, all the rows for which in-sample forecasts can be made."""
    state = predictor.series_state.with_older_rows()
    starts = np.maximum(state.panel.starts, state.first_in_sample_ticks())
    panel = state.panel.crop(starts, state.panel.stops)
    index = state.schema.index(*panel.coordinates())
    return pd.DataFrame(panel.values, index, state.schema.columns)


def residuals(predictor: Predictor, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
    """Return ``y`` less its median forecast.

    Known rows are forecast one step ahead, and later ones from the end of their series.
    """
    series, ticks = predictor.series_state.schema.locate(y.index, "y")
    if (series < 0).any():
        raise ValueError(
            f"y has a series that was not fitted, at {y.index[series.argmin()]}. Drop it."
        )
    stops = predictor.ends.ticks
    leads = ticks - stops[series] + 1
    is_future = leads >= 1
    medians = np.empty(y.shape)

    if not is_future.all():
        known = Rows(series[~is_future], ticks[~is_future])
        medians[~is_future] = predictor.in_sample(known).quantile(0.5)
    if is_future.any():
        # Every wanted series is forecast at every wanted lead, and the rows of y are picked out.
        wanted_series, series_position = np.unique(series[is_future], return_inverse=True)
        wanted_leads, lead_position = np.unique(leads[is_future], return_inverse=True)
        origins = Rows(wanted_series, stops[wanted_series])
        forecast = predictor.forecast(ForecastingHorizon(wanted_leads), X, origins)
        rows = series_position * len(wanted_leads) + lead_position
        medians[is_future] = forecast.quantile(0.5)[rows]
    return y - medians
