"""Backtest on three years of airline passengers, six months at a time. Saves backtest.png."""

import pandas as pd
from sktime.datasets import load_airline
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from sktime.utils.plotting import plot_series

from skdelta import DeltaProductForecaster

y = load_airline()
cv = ExpandingWindowSplitter(fh=range(1, 7), initial_window=108, step_length=6)

forecasts = {}
for model in (DeltaProductForecaster(random_state=0), NaiveForecaster(sp=12)):
    folds = evaluate(model, cv, y, strategy="update", return_data=True)
    name = type(model).__name__
    forecasts[name] = pd.concat(list(folds["y_pred"]))
    print(f"{name}: MAPE {folds['test_MeanAbsolutePercentageError'].mean():.1%}")

figure, _ = plot_series(y[-48:], *forecasts.values(), labels=["actual", *forecasts])
figure.savefig("backtest.png", bbox_inches="tight")
