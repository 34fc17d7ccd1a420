"""The role and the encoding of a column of X are inferred from its values."""

import numpy as np
import pandas as pd
import pytest

from skdelta import DeltaProductForecaster
from skdelta.frames.covariates import Covariate
from tests.helpers import assert_close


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


@pytest.mark.parametrize(
    ("on", "off", "dtype"),
    [
        ("leaflet", None, object),
        ("leaflet", " ", object),
        ("leaflet", None, "category"),
        ("leaflet", None, "string"),
        (True, None, "boolean"),
        (True, np.nan, object),
        (1, np.nan, float),
        (1, None, "Int64"),
        (0.2, np.nan, float),
    ],
)
def test_a_blank_promotion_means_none(on, off, dtype):
    rng = np.random.default_rng(5)
    is_on = np.append(rng.random(150) < 0.25, [True, False, False, True])
    X = pd.DataFrame({"offer": pd.Series([on if x else off for x in is_on], dtype=dtype)})
    y = pd.Series(40 + 30 * is_on + rng.normal(size=154))
    model = DeltaProductForecaster(max_steps=0).fit(y[:150], X, fh=4)
    assert_close(model.predict(X=X), [70, 40, 40, 70], 3)
    assert_close(model.predict(X=X.assign(offer=np.nan)), 40, 3)


def test_a_promotion_of_one_kind_for_each_series_is_not_static():
    column = pd.Series(["tv", None, None, None, "tv", None, None, "radio", None, None])
    assert Covariate.describe(column, np.repeat([0, 1], 5), is_past=False).role == "future"


def test_a_category_that_is_blank_only_in_the_future_is_unknown_there():
    column = pd.Series(["sun", "rain", "sun", None, None])
    covariate = Covariate.describe(column, np.zeros(5, int), False, np.arange(5) < 3)
    assert np.isnan(covariate.encode(column)).all(axis=1).tolist() == [False] * 3 + [True] * 2


def test_numbers_that_are_mostly_blank_get_a_warning():
    discounts = pd.Series(np.tile([0.1, np.nan, np.nan, np.nan, 0.3, np.nan], 9), name="discount")
    with pytest.warns(UserWarning, match="'discount'.*fillna"):
        Covariate.describe(discounts, np.zeros(54, int), is_past=False)
