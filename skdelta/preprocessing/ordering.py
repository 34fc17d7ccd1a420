"""An order of a panel's series that does not depend on how they were named or listed."""

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel


def order_by_content(panel: Panel) -> ndarray:
    """Sort the tracks, one for each series and column, by their number of values and their mean.

    So an evenly spaced sample spans the young and the old, and the small and the large. Ties are
    broken by checksums of the values and the covariates.
    """
    n_columns, keys = panel.values.shape[1], []
    if panel.n_series * n_columns == 1:
        return np.zeros(1, np.int64)
    for _, part in panel.parts():
        mean, count = part.mean(part.values)
        steps_left = part.repeat(part.stops) - part.coordinates()[1]
        wave = np.sin(steps_left.astype(np.float32))[:, None]
        checksum = part.sum(np.nan_to_num(part.values) * wave)
        by_feature = part.sum(np.nan_to_num(part.covariates) * wave)
        of_covariates = (by_feature * np.cos(np.arange(by_feature.shape[1]))).sum(axis=1)
        others = (x[:, None].repeat(n_columns, axis=1) for x in (part.stops, of_covariates))
        keys.append(np.reshape([*others, checksum, mean, count], (5, -1)))
    return np.lexsort(np.hstack(keys))
