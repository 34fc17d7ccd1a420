"""Backtest the five published forms side by side, and search one model's own parameters.

Time-LLM needs ``pip install '.[llm]'``. It downloads MiniLM, unless the first argument names
another language model. The published forms learn from scratch, so ten years are too few for them.
"""

import sys

import pandas as pd
from sktime.datasets import load_airline
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

import skdelta

llm = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
y = load_airline()
cv = ExpandingWindowSplitter(fh=range(1, 13), initial_window=120, step_length=12)
metric = MeanAbsoluteError()

shared = {"context_length": 36, "batch_size": 16, "random_state": 0}
models = {
    "DeltaProduct": skdelta.DeltaProductForecaster.from_paper(**shared),
    "DiffGPT": skdelta.DiffGPTForecaster.from_paper(**shared),
    "Non-stationary Transformer": skdelta.NonstationaryTransformerForecaster.from_paper(**shared),
    "Time-LLM": skdelta.TimeLLMForecaster.from_paper(llm=llm, d_ff=16, **shared),
    "TPA-LSTM": skdelta.TPALSTMForecaster.from_paper(**shared),
    "seasonal naive": NaiveForecaster(sp=12),
    "DeltaProduct, with its defaults": skdelta.DeltaProductForecaster(random_state=0),
}
errors = {
    name: evaluate(model, cv, y, scoring=metric, error_score="raise")[f"test_{metric.name}"].mean()
    for name, model in models.items()
}
print("Mean absolute error over the last two years:")
print(pd.Series(errors).sort_values().round(1).to_string())

grid = {"n_filters": [8, 32], "filter_size": [1, 3]}
search = ForecastingGridSearchCV(
    models["TPA-LSTM"], cv, grid, scoring=metric, backend=None, refit=False
).fit(y)
print("\nTPA-LSTM's own parameters:")
print(search.cv_results_.filter(regex="params|mean_test").round(1).to_string())
print("Best:", search.best_params_)
