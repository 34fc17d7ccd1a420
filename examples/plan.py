"""Backtest weekly sales, and plan them by brand and quarter. Saves backtest.png and plan.csv.

    python examples/plan.py orange_juice.csv.gz

The file has the columns store, brand, week and units, and covariates such as price. The orange
juice table is from Dominick's Finer Foods (Montgomery 1997; see docs/benchmarks.md).
"""

import sys

import pandas as pd

import skdelta

N_WEEKS = 26

table = pd.read_csv(sys.argv[1], parse_dates=["week"])
# The file has no plan for prices and promotions, so the coming weeks repeat last year's. Where a
# store has no row for that week, they are left blank, which widens the interval.
weeks = pd.date_range(table["week"].max(), periods=N_WEEKS + 1, freq="7D")[1:]
future = table[["store", "brand"]].drop_duplicates().merge(weeks.to_frame(name="week"), how="cross")
last_year = table.drop(columns="units").assign(week=table["week"] + pd.Timedelta(weeks=52))
table = pd.concat([table, future.merge(last_year, how="left")])

y, X = skdelta.split_table(
    table, time="week", target="units", series=["store", "brand"], absent="missing"
)
model = skdelta.DeltaProductForecaster(max_steps=0, random_state=0)

result = skdelta.backtest(model, y, X, fh=8, windows=4, by="brand", freq="horizon")
print(result.summary.round(2))
result.plot()[0].figure.savefig("backtest.png")

plan = model.fit(y, X, fh=N_WEEKS).predict_table(X=X, by="brand", freq="Q")
print(plan.to_string(index=False, float_format="%.0f"))
plan.to_csv("plan.csv", index=False, float_format="%.0f")
