import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteScaledError
from sktime.split import ExpandingWindowSplitter

from skdelta import DeltaProductForecaster, backtest, backtesting
from tests.helpers import assert_close, noise, panel, wave

MODEL = DeltaProductForecaster(max_steps=0)
DAYS = pd.date_range("2024", periods=72)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("windows", [3, ExpandingWindowSplitter([1, 2, 3, 4], 60, 4)])
def test_backtest_agrees_with_evaluate(windows, refit):
    X = pd.DataFrame({"x": noise(72, seed=1)}, DAYS)
    y, cv = wave(72, DAYS) + X["x"], ExpandingWindowSplitter([1, 2, 3, 4], 60, 4)
    result = backtest(MODEL, y, X, fh=4, windows=windows, sp=6, refit=refit)
    options = {"scoring": MeanAbsoluteScaledError(sp=6), "return_data": True}
    strategy = "refit" if refit else "no-update_params"
    ours = evaluate(MODEL, cv, y, X, strategy=strategy, **options)
    naive = evaluate(NaiveForecaster(sp=6), cv, y, **options)
    assert_close(result.forecasts["median"], np.concatenate(list(ours["y_pred"])), 1e-9)
    assert result.forecasts["cutoff"].unique().tolist() == ours["cutoff"].tolist()
    assert_close(result.summary["MASE"], [x.iloc[:, 0].mean() for x in (ours, naive)], 1e-9)


def test_the_summary_on_worked_values():
    y = panel({"a": pd.Series([1.0, 2, 3, 5]), "b": pd.Series([8.0, 4, 8, 5])})
    result = backtest(NaiveForecaster(), y, fh=1, windows=1, sp=1)
    # a is 2 too low on a scale of 1, and b is 3 too high on a scale of 4.
    assert_close(result.summary, [[(2 + 0.75) / 2, 0.5, 0.1, 0.5, 0.1, (2 + 0.75) / 2]] * 2)
    assert_close(result.by_series.loc[("b", "model")], [0.75, 0.6, 0.6, 1, 0.6, 0.75])


def test_steps_and_totals_on_worked_values():
    y = panel({"a": pd.Series([1.0, 2, 3, 4, 7, 8]), "b": pd.Series([2.0, 2, 2, 2, 2, np.nan])})
    options = {"fh": 2, "windows": 1, "sp": 1}
    by_step = backtest(NaiveForecaster(), y, **options).by_step.xs("model", level="method")
    assert_close(by_step[["mean_bias", "RMSSE"]], [[-3 / 9, 3], [-4 / 8, 4]])
    # The missing value is left out on both sides. Totals of two steps have grown by 4 each.
    total = backtest(NaiveForecaster(), y, by=[], freq="horizon", **options)
    assert_close(total.forecasts[["actual", "mean", "seasonal_naive"]], [[17, 10, 10]])
    assert_close(total.summary["MASE"], 7 / 4)


def test_totals_are_those_of_a_plan_made_at_the_cutoff():
    y = panel(np.random.default_rng(0).poisson(0.8, (6, 72))).rename(dict(enumerate(DAYS)), level=1)
    X = pd.DataFrame({"kind": np.repeat([*"aab", *"bbb"], 72)}, y.index)
    model, totals = MODEL.clone().set_params(random_state=0), {"by": "kind", "freq": "W"}
    result = backtest(model, y, X, fh=14, windows=1, **totals)
    plan = model.fit(y.groupby(level=0).head(58), X, fh=14).predict_table(X=X, **totals)
    pd.testing.assert_frame_equal(result.forecasts[plan.columns], plan)
    assert result.forecasts["actual"][0] == y.loc[(slice(0, 1), DAYS[56:63]), "y"].sum()
    assert result.by_step.index.unique("step").tolist() == [1, 2]
    assert [axis.get_title() for axis in result.plot()] == ["a", "b"]
    plt.close("all")


def test_backtest_never_sees_the_future_of_any_series():
    y = panel({"long": wave(72, DAYS), "ended": wave(40, DAYS[:40]), "late": wave(6, DAYS[-6:])})
    later = y.mul(np.where(y.index.get_level_values(1) >= DAYS[-8], 50, 1), axis=0)
    first, second = (backtest(MODEL, x, fh=4, windows=2).forecasts for x in (y, later))
    is_first = first["cutoff"] == DAYS[-9]
    assert set(first.loc[is_first, "series"]) == {"long", "ended"}
    assert_close(first.loc[is_first, "median"], second.loc[is_first, "median"], 0)
    assert "late" in set(first["series"])


def test_backtest_draws_each_window_and_shows_progress_when_slow(capsys, monkeypatch):
    y = pd.DataFrame({"u": wave(72, DAYS), "v": -wave(72, DAYS)})
    result = backtest(MODEL, y, fh=[2, 4], windows=2)
    assert capsys.readouterr().err == ""
    axes = result.plot()
    assert [axis.get_title() for axis in axes] == ["u", "v"]
    assert_close(axes[1].lines[1].get_ydata(), result.forecasts["median"][[1, 3]])
    plt.close("all")
    monkeypatch.setattr(backtesting, "_QUIET_SECONDS", 0)
    backtest(MODEL, y, fh=1, windows=2)
    assert "2/2" in capsys.readouterr().err


def test_too_many_windows_raise_a_clear_error():
    with pytest.raises(ValueError, match="60 steps, too few for windows=5"):
        backtest(MODEL, wave(), fh=12, windows=5)
