import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler
from sktime.forecasting.compose import (
    EnsembleForecaster,
    ForecastingPipeline,
    MultiplexForecaster,
    TransformedTargetForecaster,
)
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import (
    ForecastingGridSearchCV,
    ForecastingRandomizedSearchCV,
)
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import CRPS, PinballLoss
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.boxcox import LogTransformer
from sktime.transformations.hierarchical.aggregate import Aggregator
from sktime.transformations.hierarchical.reconcile import Reconciler
from sktime.utils.plotting import plot_series

from tests.helpers import assert_close, noise, quick, wave

CV = ExpandingWindowSplitter([1, 2, 3], initial_window=45, step_length=10)
Y = wave(60, pd.period_range("2001-01", periods=60, freq="M"))


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
@pytest.mark.slow
def test_evaluate(cls, strategy):
    metrics = [MeanAbsoluteError(), PinballLoss(alpha=[0.1, 0.9]), CRPS()]
    scores = evaluate(quick(cls), CV, Y, strategy=strategy, scoring=metrics, error_score="raise")
    model, expected = quick(cls), []
    for train, test in CV.split_series(Y):
        if strategy == "refit" or not model.is_fitted:
            model.fit(train, fh=3)
        else:
            model.update(train, update_params=strategy == "update")
        expected.append((model.predict() - test).abs().mean())
    assert_close(scores["test_MeanAbsoluteError"], expected)
    assert scores.filter(regex="Pinball|CRPS").stack().between(0.01, 3).sum() == 4


@pytest.mark.slow
def test_grid_search_scores_alike_on_every_back_end(cls):
    scores = []
    for backend in (None, "loky", "threading"):
        options = {"backend": backend, "backend_params": backend and {"n_jobs": 2}}
        grid = {"learning_rate": [1e-3, 3e-2]}
        search = ForecastingGridSearchCV(
            quick(cls, dropout=0.2), CV, grid, error_score="raise", **options
        )
        scores.append(search.fit(Y, fh=3).cv_results_.filter(like="mean_test").to_numpy().ravel())
    assert scores[0][0] != scores[0][1]
    assert_close(scores, [scores[0]] * 3, 1e-7)


@pytest.mark.slow
def test_randomized_search(cls):
    search = ForecastingRandomizedSearchCV(
        quick(cls, weights=None), CV, {"sp": [1, 6]}, n_iter=2, backend=None
    )
    assert search.fit(Y, fh=3).best_params_ == {"sp": 6}
    assert_close(search.predict(), quick(cls, weights=None, sp=6).fit(Y, fh=3).predict(), 0)


@pytest.mark.slow
def test_a_transformed_target(cls):
    intervals = (
        TransformedTargetForecaster([LogTransformer(), quick(cls)]).fit(Y, fh=3).predict_interval()
    )
    assert_close(intervals, np.exp(quick(cls).fit(np.log(Y), fh=3).predict_interval()))


@pytest.mark.slow
def test_a_pipeline_with_sklearn_on_x(cls):
    y, X = wave(), pd.DataFrame({"x": 50 + 9 * noise(63)})
    pipeline = ForecastingPipeline([StandardScaler(), quick(cls)]).fit(y, X[:60], fh=3)
    assert_close(
        pipeline.predict(X=X[60:]), quick(cls).fit(y, X[:60], fh=3).predict(X=X[60:]), 1e-3
    )


@pytest.mark.slow
def test_ensemble_and_multiplexer(cls):
    members = [("ours", quick(cls)), ("naive", NaiveForecaster())]
    ours = quick(cls).fit(Y, fh=3).predict()
    assert_close(EnsembleForecaster(members).fit(Y, fh=3).predict(), (ours + Y.iloc[-1]) / 2)
    assert_close(MultiplexForecaster(members, "ours").fit(Y, fh=3).predict(), ours, 0)


@pytest.mark.slow
def test_reconciled_forecasts_add_up(cls):
    keys = [("a", "x"), ("a", "y"), ("b", "z"), ("b", "w")]
    frames = {key: wave(60, Y.index, seed).to_frame() for seed, key in enumerate(keys)}
    y = pd.concat(frames, names=["region", "shop", "time"])
    medians = (Aggregator() * quick(cls) * Reconciler(method="ols")).fit(y, fh=3).predict()
    assert_close(medians.loc["__total", "__total"], sum(medians.loc[key] for key in keys), 1e-9)
    assert_close(medians.loc["__total", "__total"], 40, 20)


@pytest.mark.slow
def test_plot_series_draws_the_interval(cls):
    model = quick(cls).fit(Y, fh=3)
    band = model.predict_interval()
    figure, axis = plot_series(Y, model.predict(), pred_interval=band)
    heights = axis.collections[-1].get_paths()[0].vertices[:, 1]
    assert_close([heights.min(), heights.max()], [band.min(axis=None), band.max(axis=None)])
    plt.close(figure)
