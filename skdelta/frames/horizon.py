"""Which rows a forecasting horizon asks for."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon
from sktime.utils.validation.forecasting import check_fh

from skdelta.frames.schema import Rows, Schema
from skdelta.rules import MAX_LENGTH

MOST_FORECAST_VALUES = 20_000_000  # in one request, which then takes about 8 GB


def as_horizon(fh: Any) -> ForecastingHorizon:
    # sktime would spell out every step of these first.
    if isinstance(fh, Integral | range):
        _check_reach(len(fh) if isinstance(fh, range) else int(fh))
    horizon = check_fh(fh)
    if _counts_steps(horizon):
        _checked(horizon.to_numpy())
    return horizon


def steps_ahead(fh: ForecastingHorizon, schema: Schema, origins: Rows) -> ndarray:
    """(B, len(fh)): how far ahead each wanted row lies. The last known one is at 0."""
    values, (series, stops) = fh.to_pandas(), origins
    if _counts_steps(fh):
        return np.broadcast_to(values.to_numpy(np.int64), (len(stops), len(values)))
    if fh.is_relative:
        ends = schema.stamps(series, stops - 1)
        ticks = np.stack([schema.ticks(series, ends + delay) for delay in values], axis=1)
    elif schema.anchors is None:
        ticks = schema.grid.ticks(values)
    else:
        wanted = values[np.tile(np.arange(len(values)), len(series))]
        ticks = schema.ticks(series.repeat(len(values)), wanted).reshape(len(series), -1)
    return _checked(ticks - stops[:, None] + 1)


def check_request_size(n_values: int) -> None:
    """Refuse a forecast that would hold too many values, over all series, steps and columns."""
    if n_values > MOST_FORECAST_VALUES:
        raise ValueError(
            f"The horizon fh asks for {n_values:,} values over all series and columns, past the "
            f"limit of {MOST_FORECAST_VALUES:,}. Shorten it, resample to a coarser frequency, or "
            "forecast the series in parts."
        )


def true_stamps(fh: ForecastingHorizon, schema: Schema) -> pd.Index | None:
    """Those of an absolute horizon, where they may differ from the calendar's nominal ones."""
    return fh.to_pandas() if schema.grid.slack and not fh.is_relative else None


def _counts_steps(fh: ForecastingHorizon) -> bool:
    return fh.is_relative and pd.api.types.is_integer_dtype(fh.to_pandas())


def _checked(steps: ndarray) -> ndarray:
    _check_reach(steps.max())
    return steps


def _check_reach(n_steps: int) -> None:
    if n_steps > MAX_LENGTH:
        raise ValueError(
            f"The horizon fh reaches {n_steps:,} steps ahead, past the limit of {MAX_LENGTH:,}. "
            "Shorten it, or resample to a coarser frequency."
        )
