"""The benchmarks' scorers give the right results on worked examples, with no data files."""

import numpy as np
import pandas as pd
import pytest

from examples.benchmarks import field
from examples.benchmarks.anomalies import windows_found
from examples.benchmarks.options import Options
from examples.benchmarks.suite import Task, run_model, run_naive
from skdelta import TPALSTMForecaster
from tests.helpers import wave


def task(benchmark, name="made up"):
    values = {"a": [0, 2, 4, 6, 9, np.nan], "b": [5, 5, 5, 5, 6, 8]}
    frame = pd.concat({k: pd.DataFrame({"y": y}) for k, y in values.items()}, names=["id", "time"])
    return Task(name, benchmark, frame, horizon=1, n_windows=2, season=1, stride=1)


def test_missing_values_and_scales_of_zero_are_skipped():
    # a errs by 3 on a scale of 2. b has no scale at first, and then errs by 2 on a scale of 1/4.
    assert run_naive(task("GIFT-Eval"))["MASE"] == pytest.approx((1.5 + 8) / 2)


def test_each_leaderboard_scales_the_quantile_loss_in_its_own_way():
    zeros = np.zeros((2, 2, 1, 9))
    assert task("GIFT-Eval").score(zeros)["quantile loss"] == pytest.approx(1)
    assert task("fev-bench").score(zeros)["quantile loss"] == pytest.approx((9 / 2 + 8 * 4) / 2)


def test_windows_start_a_stride_apart_and_the_last_ends_with_the_series():
    frame = pd.concat({"a": wave(30).to_frame()}, names=["id", "time"])
    spread = Task("spread", "field", frame, horizon=2, n_windows=3, season=1, stride=5)
    assert [np.flatnonzero(x).tolist() for _, x in spread.windows()] == [
        [18, 19],
        [23, 24],
        [28, 29],
    ]


def test_the_mean_is_scored_against_the_median():
    # The median of 0 errs by 9 on a, and by 6 and 8 on b; the mean by 3, and by 0 and 2.
    scores = task("field").score(np.zeros((2, 2, 1, 9)), np.full((2, 2, 1), 6.0))
    assert scores["mean's RMSE"] == pytest.approx((3 / 9 * 2 / 10) ** 0.5)


def test_a_model_sees_each_window_only_after_forecasting_it():
    frame = pd.concat({"a": wave(90).round().to_frame()}, names=["id", "time"])
    steps = Task("steps", "GIFT-Eval", frame, horizon=4, n_windows=3, season=1, stride=7)
    scores = run_model(steps, TPALSTMForecaster(weights=None, max_steps=0, sp=1))
    assert scores["MASE"] == pytest.approx(run_naive(steps)["MASE"], rel=1e-3)


def test_the_highest_scores_are_taken_at_least_a_window_apart():
    labels = np.array([0, 1, 1, 0, 0, 0, 0, 2, 2, 0])
    scores = np.array([0, 9, 8, 7, np.nan, 0, 0, 0, 1, 0])
    assert windows_found(scores, labels) == {"found": 2, "of": 2}
    assert windows_found(np.arange(10.0), labels) == {"found": 0, "of": 2}


def test_finished_work_is_cached(tmp_path):
    calls = []

    def double(x):
        calls.append(x)
        return 2 * x

    assert [Options(tmp_path, results=tmp_path).cached(double)(3) for _ in range(2)] == [6, 6]
    assert calls == [3]


def test_validation_ends_before_any_test_window_of_the_file(tmp_path):
    pd.DataFrame({"id": 0, "time": range(100), "y": 1.0}).to_csv(tmp_path / "a.csv.gz")
    specs = {"task": ["short", "long"], "horizon": [2, 10], "windows": [3, 2], "covariates": None}
    specs |= {"benchmark": "GIFT-Eval", "file": "a", "season": 1}
    pd.DataFrame(specs).to_csv(tmp_path / "tasks.csv")
    assert [len(Task.load(tmp_path, name, True).frame) for name in specs["task"]] == [80, 80]


def test_the_field_headline_is_a_geometric_mean():
    by_task = pd.DataFrame({"quantile loss": [1.0, 8, 3], "80% covers": [0.8, 0.5, 0.8]})
    scores = field.summary(by_task, pd.Series([2.0, 2, 6]), pd.Series([True, True, False]))
    expected = {"all": 1, "with covariates": 2**0.5, "median": 0.5, "worst": 4, "tasks won": 2}
    assert scores == pytest.approx(expected | {"80% is off by": 0.1})
