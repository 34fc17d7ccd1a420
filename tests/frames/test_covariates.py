"""What kind a column of X is taken for."""

import numpy as np
import pandas as pd
import pytest

from skdelta.frames.covariates import Covariate


@pytest.mark.parametrize(
    ("values", "role"),
    [
        ([1.0, 1, np.nan, 2, 2, 2], "static"),
        (["a", None, "a", "b", "b", "b"], "static"),
        (pd.array([True, True, None, False, False, False]), "static"),
        ([1.0, 1, 1, 2, 2, 3], "future"),
        ([1.0, 1, 1, np.nan, 1, 1], "future"),
        ([np.nan] * 6, "future"),
    ],
)
def test_a_static_column_differs_between_series_and_never_within_one(values, role):
    series = np.repeat([0, 1], 3)
    assert Covariate.describe(pd.Series(values), series, is_past=False).role == role
