"""Put a panel's series in an order that does not depend on how they were named or listed.

Samples are taken at even spaces in this order, so that shuffling a panel changes no forecast.
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.runtime import map_in_threads


def order_by_content(panel: Panel) -> ndarray:
    """Return the numbers of all (series, column) pairs, sorted by their count of values and mean.

    An evenly spaced sample then spans the young and the old, and the small and the large. Ties are
    broken by checksums of the values and of the covariates, and lastly by the time of the last row.
    """
    if panel.n_series * panel.values.shape[1] == 1:
        return np.zeros(1, np.int64)
    keys = map_in_threads(_sort_keys, [part for _, part in panel.parts()])
    return np.lexsort(np.hstack(keys))


def _sort_keys(panel: Panel) -> ndarray:
    """Return five keys (5, pairs) by which to sort, with the most important one last."""
    mean, count = panel.mean(panel.values)
    # A checksum weights each row by a sine of its age, so that the times of the values matter.
    _, ticks = panel.coordinates()
    age = panel.repeat(panel.stops) - ticks
    row_weights = np.sin(age.astype(np.float32))[:, None]
    value_checksum = panel.sum(np.nan_to_num(panel.values) * row_weights)
    by_covariate = panel.sum(np.nan_to_num(panel.covariates) * row_weights)
    covariate_weights = np.cos(np.arange(by_covariate.shape[1]))
    covariate_checksum = (by_covariate * covariate_weights).sum(axis=1, keepdims=True)
    keys = panel.stops[:, None], covariate_checksum, value_checksum, mean, count
    return np.reshape(np.broadcast_arrays(*keys), (len(keys), -1))
