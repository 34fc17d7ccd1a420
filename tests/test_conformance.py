"""sktime's and scikit-learn's own checks."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.utils.estimator_checks import check_estimator

import skdelta
from skdelta.networks.time_llm import loading
from tests.helpers import ESTIMATORS


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_sktime_checks(name, monkeypatch):
    monkeypatch.setattr(loading, "_IN_USE", {})  # or hundreds of checks each read the backbone
    estimator = getattr(skdelta, name)
    if name.endswith("Forecaster"):
        # The checks are of the shared base, so a second set of sizes would only cost minutes.
        estimator = estimator.create_test_instance()
    results = check_estimator(estimator, raise_exceptions=False, verbose=False)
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
