"""From a CSV of id, time, y and any covariates to a plan. Saves backtest.png and plan.csv."""

import sys

import pandas as pd

import skdelta

table = pd.read_csv(sys.argv[1])
y, X = skdelta.split_table(table, time="time", target="y", series="id", absent="zero")
future = [] if X is None else X.index.difference(y.index)
past_only = None if X is None or len(future) else list(X)  # with no plan for them yet
model = skdelta.DeltaProductForecaster(max_steps=0, past_covariates=past_only)

result = skdelta.backtest(model, y, X, fh=14, windows=4)
print(result.summary.round(2))
result.plot(series=list(y.index.unique(0)[:4]))[0].figure.savefig("backtest.png")
model.fit(y, X, fh=14).predict_table(X=X).to_csv("plan.csv", index=False, float_format="%.2f")
