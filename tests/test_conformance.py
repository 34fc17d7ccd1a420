"""Run sktime's and scikit-learn's own estimator checks."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.utils.estimator_checks import check_estimator

import skdelta
from skdelta.networks.time_llm import loading
from tests.helpers import ESTIMATORS

# These take half of the time and test only the shared base class, so one forecaster runs them.
INDEX_CHECKS = [
    "test_predict_time_index",
    "test_predict_time_index_with_X",
    "test_update_predict_predicted_index",
]
# These test the shared methods, so only one forecaster of values and one of tokens run them.
METHOD_CHECKS = [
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
    exceptions = {"TPALSTMForecaster": None, "DiffGPTForecaster": INDEX_CHECKS}
    skipped = exceptions.get(name, INDEX_CHECKS + METHOD_CHECKS)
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
