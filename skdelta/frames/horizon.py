"""This module checks a forecasting horizon ``fh``, and converts it to steps ahead.

sktime accepts three kinds of horizon: numbers of steps, durations from the end of the data, and
absolute stamps. For the last two, the steps may differ from one series to the next.
"""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.forecasting.base import ForecastingHorizon
from sktime.utils.validation.forecasting import check_fh

from skdelta.frames.labels import Rows
from skdelta.frames.schema import Schema
from skdelta.rules import MAX_LENGTH

_MAX_FORECAST_VALUES = 20_000_000  # A request for this many values takes about 8 GB.


def as_horizon(fh: Any) -> ForecastingHorizon:
    """Convert the user's ``fh`` to sktime's type, and refuse one with too many steps."""
    # These two are checked first, since sktime would build an array of all their steps.
    if isinstance(fh, range):
        _check_lead(len(fh))
    elif isinstance(fh, Integral):
        _check_lead(int(fh))
    horizon = check_fh(fh)
    if _is_in_steps(horizon):
        _check_lead(horizon.to_numpy().max())
    return horizon


def steps_ahead(fh: ForecastingHorizon, schema: Schema, origins: Rows) -> ndarray:
    """Return the lead (B, len(fh)) of each entry of ``fh`` from each of B origins.

    An origin is the first tick that is forecast. It has lead 1, so the last known row has lead 0.
    """
    entries = fh.to_pandas()
    series, origin_ticks = origins
    if _is_in_steps(fh):
        return np.broadcast_to(entries.to_numpy(np.int64), (len(origin_ticks), len(entries)))

    if fh.is_relative:  # The entries are durations.
        last_stamps = schema.stamps(series, origin_ticks - 1)
        ticks = np.stack([schema.ticks(series, last_stamps + delay) for delay in entries], axis=1)
    elif schema.anchors is None:
        ticks = schema.grid.ticks(entries)
    else:  # The tick of a stamp depends on the series.
        stamps = entries[np.tile(np.arange(len(entries)), len(series))]
        ticks = schema.ticks(series.repeat(len(entries)), stamps).reshape(len(series), -1)
    leads = ticks - origin_ticks[:, None] + 1
    _check_lead(leads.max())
    return leads


def check_request_size(n_values: int) -> None:
    """Refuse a forecast that would hold too many values, over all series, steps and columns."""
    if n_values > _MAX_FORECAST_VALUES:
        raise ValueError(
            f"The horizon fh asks for {n_values:,} values over all series and columns, past the "
            f"limit of {_MAX_FORECAST_VALUES:,}. Shorten it, resample to a coarser frequency, or "
            "forecast the series in parts."
        )


def true_stamps(fh: ForecastingHorizon, schema: Schema) -> pd.Index | None:
    """Return the stamps of an absolute horizon if they may differ from the grid's, or else None.

    A forecast is then labelled with the dates that the user asked for, such as a Thursday to which
    a holiday has moved a weekly Friday.
    """
    return fh.to_pandas() if schema.grid.slack and not fh.is_relative else None


def _is_in_steps(fh: ForecastingHorizon) -> bool:
    return fh.is_relative and pd.api.types.is_integer_dtype(fh.to_pandas())


def _check_lead(n_steps: int) -> None:
    if n_steps > MAX_LENGTH:
        raise ValueError(
            f"The horizon fh reaches {n_steps:,} steps ahead, past the limit of {MAX_LENGTH:,}. "
            "Shorten it, or resample to a coarser frequency."
        )
