"""sktime's and scikit-learn's own checks."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.utils.estimator_checks import check_estimator

import skdelta
from skdelta.networks.time_llm import loading
from tests.helpers import ESTIMATORS

# Half of the time goes on these, which try only the shared base's indexes. One forecaster serves.
OF_INDEXES = [
    "test_predict_time_index",
    "test_predict_time_index_with_X",
    "test_update_predict_predicted_index",
]
# These try the shared methods, so one forecaster of values and one of tokens serve.
OF_METHODS = [
    "test_predict_interval",
    "test_predict_quantiles",
    "test_predict_proba",
    "test_predict_residuals",
    "test_predict_time_index_in_sample_full",
    "test_score",
    "test_update_predict_single",
]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
# The checks forecast random numbers, whose last month is now and then low by chance.
@pytest.mark.filterwarnings("ignore:The last .* is only partly over:UserWarning")
def test_sktime_checks(name, monkeypatch):
    np.random.seed(0)  # noqa: NPY002, since sktime draws its series from the global generator
    monkeypatch.setattr(loading, "_IN_USE", {})  # or hundreds of checks each read the backbone
    estimator = getattr(skdelta, name)
    if name.endswith("Forecaster"):
        # The checks are of the shared base, so a second set of sizes would only cost minutes.
        estimator = estimator.create_test_instance()
    fewer = {"TPALSTMForecaster": None, "DiffGPTForecaster": OF_INDEXES}
    skipped = fewer.get(name, OF_INDEXES + OF_METHODS)
    results = check_estimator(estimator, verbose=False, tests_to_exclude=skipped)
    assert len(results) > 30
    assert {test: result for test, result in results.items() if result != "PASSED"} == {}


@parametrize_with_checks(
    [skdelta.DiffTokenizer()],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
        "a difference depends on the row before",
    ),
)
def test_sklearn_checks(estimator, check):
    check(estimator)
