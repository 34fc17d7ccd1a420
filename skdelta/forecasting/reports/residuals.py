"""What a forecaster missed each row by."""

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.schema import Rows


def known_rows(predictor: Predictor) -> pd.DataFrame:
    """All that in-sample forecasts can be made of."""
    context = predictor.context.whole()
    panel = context.panel.crop(
        np.maximum(context.panel.starts, context.recalled()), context.panel.stops
    )
    return pd.DataFrame(
        panel.values, context.schema.index(*panel.coordinates()), context.schema.columns
    )


def residuals(predictor: Predictor, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
    """Known rows are forecast one step ahead, and later ones from the end of their series."""
    schema, ends = predictor.context.schema, predictor.ends
    series, ticks = schema.locate(y.index, "y")
    if (series < 0).any():
        raise ValueError(
            f"y has a series that was not fitted, at {y.index[series.argmin()]}. Drop it."
        )
    steps, medians = ticks - ends.ticks[series] + 1, np.empty(y.shape)
    if (is_known := steps < 1).any():
        rows = Rows(series[is_known], ticks[is_known])
        medians[is_known] = predictor.in_sample(rows).quantile(0.5)
    if not is_known.all():
        (some, which), (wanted, place) = (
            np.unique(x[~is_known], return_inverse=True) for x in (series, steps)
        )
        forecast = predictor.forecast(ForecastingHorizon(wanted), X, Rows(some, ends.ticks[some]))
        medians[~is_known] = forecast.quantile(0.5)[which * len(wanted) + place]
    return y - medians
