"""The values that a forecaster takes for outliers, and what it reads in their place."""

import numpy as np
import pandas as pd

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.frames.flat import flat_keys
from skdelta.networks.base import LEVELS, MEDIAN
from skdelta.preprocessing.step import Places, invert


def repaired_values(predictor: Predictor) -> pd.DataFrame:
    context = predictor.context.whole()
    source, panel = context.source(predictor.model.layout), context.panel
    (series, ticks), prepared = panel.coordinates(), source.panel.values.copy()
    rows, columns, excess = context.preparation.outliers.find(source.panel)
    if (demand := context.preparation.demand) is not None:  # it reads the values as they are
        is_read = demand.weights(series[rows] * panel.values.shape[1] + columns) < 1
        rows, columns, excess = rows[is_read], columns[is_read], excess[is_read]
    prepared[rows, columns] -= excess
    replacements = np.zeros(0)
    if len(rows):
        flat = prepared[rows, None, :, None].repeat(len(LEVELS), axis=3)
        restored = invert(source.panel_steps, flat, Places(series[rows], ticks[rows, None]))
        replacements = restored[np.arange(len(rows)), 0, columns, MEDIAN]
    # At least one row, so that the keys have their types.
    index = context.schema.index(np.append(series[rows], 0), np.append(ticks[rows], ticks[0]))
    found = {"column": context.schema.columns[columns], "value": panel.values[rows, columns]}
    return flat_keys(index)[:-1].assign(**found, replacement=replacements)
