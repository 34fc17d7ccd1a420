"""Make the table ``outliers_``: the values taken for outliers, and what replaces them."""

import numpy as np
import pandas as pd

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.result_tables import flat_keys
from skdelta.networks.base import LEVELS, MEDIAN
from skdelta.preprocessing.step import Places, invert


def repaired_values(predictor: Predictor) -> pd.DataFrame:
    """List each outlier's keys, time, ``column``, ``value`` and ``replacement``."""
    state = predictor.series_state.with_older_rows()
    panel = state.panel
    series, ticks = panel.coordinates()
    source = state.source(predictor.model.layout)

    # Outliers are found and repaired on the prepared scale.
    rows, columns, excess = state.preparation.outliers.find(source.panel)
    demand = state.preparation.demand
    if demand is not None:  # The demand model reads the values as they are, without these repairs.
        uses_network = demand.demand_weights(series[rows] * panel.values.shape[1] + columns) < 1
        rows, columns, excess = rows[uses_network], columns[uses_network], excess[uses_network]
    repaired = source.panel.values.copy()
    repaired[rows, columns] -= excess

    replacements = np.zeros(0)
    if len(rows):
        # The steps invert quantiles, so each value is passed as a forecast with no spread.
        as_quantiles = repaired[rows, None, :, None].repeat(len(LEVELS), axis=3)
        places = Places(series[rows], ticks[rows, None])
        restored = invert(source.panel_steps, as_quantiles, places)
        replacements = restored[np.arange(len(rows)), 0, columns, MEDIAN]

    # A dummy row gives the keys their types even if there are no outliers.
    index = state.schema.index(np.append(series[rows], 0), np.append(ticks[rows], ticks[0]))
    keys = flat_keys(index)[:-1]
    return keys.assign(
        column=state.schema.columns[columns],
        value=panel.values[rows, columns],
        replacement=replacements,
    )
