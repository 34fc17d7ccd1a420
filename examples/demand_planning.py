"""Plan stock for a shop's pasta: backtest, reconcile, explain, order. Saves plan.png, parts.png.

    python examples/demand_planning.py hierarchical_sales_D.csv.gz

The file has the columns id, time, y and promo: daily sales of 118 items in four brands, with ids
such as B1_7 (Mancuso, Piccialli and Sudoso 2021; see docs/benchmarks.md).
"""

import sys
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.transformations.hierarchical.aggregate import Aggregator

from skdelta import DeltaProductForecaster

LEAD_TIME, SERVICE_LEVEL, N_FOLDS = 14, 0.95, 6
TOTAL = "__total", "__total"
warnings.filterwarnings(
    "ignore", "(?s).*named .__total"
)  # sktime's, on the sums that it made itself

rows = pd.read_csv(sys.argv[1], parse_dates=["time"])
rows["brand"] = rows["id"].str.split("_").str[0]
rows = rows.set_index(["brand", "id", "time"]).sort_index()
sales, promotions = rows[["y"]].dropna(), rows[["promo"]].fillna(0)
days = rows.index.levels[-1]
cutoffs = days[-1 - LEAD_TIME * N_FOLDS :: LEAD_TIME][:-1]


def until(frame: pd.DataFrame, day: pd.Timestamp) -> pd.DataFrame:
    return frame[frame.index.get_level_values("time") <= day]


def stock(model: DeltaProductForecaster) -> pd.Series:
    """Adding up each day's high quantile would order far too much: bad days seldom all coincide."""
    totals = model.predict_samples(X=promotions)["y"].groupby(["sample", "brand", "id"]).sum()
    return totals.groupby(["brand", "id"]).quantile(SERVICE_LEVEL)


# Backtest the items, against each weekday's mean over four weeks. Promotions are known ahead.
model = DeltaProductForecaster(random_state=0)
model.fit(until(sales, cutoffs[0]), promotions, fh=LEAD_TIME)
baseline, folds = NaiveForecaster("mean", sp=7, window_length=28), []
for cutoff in cutoffs:
    past = until(sales, cutoff)
    forecast = model.update(past, promotions, update_params=False).predict(X=promotions)["y"]
    recent = past["y"].unstack(["brand", "id"]).asfreq("D").tail(28)
    simple = baseline.fit(recent.droplevel(0, axis=1)).predict(range(1, LEAD_TIME + 1))
    simple = simple.set_axis(recent.columns, axis=1).unstack()
    actual = sales["y"].reindex(forecast.index)
    is_enough = actual.groupby(["brand", "id"]).sum() <= stock(model)
    errors = ((x - actual.to_numpy()).abs().mean() for x in (forecast, simple))
    folds.append([*errors, is_enough.mean()])
print(pd.DataFrame(folds, cutoffs, ["error", "baseline's error", "stock sufficed"]).round(2))

# The last fold: forecast items, brands and the shop, and make them add up.
shares_on_offer = Aggregator(False).fit_transform(promotions.assign(items=1))
shares_on_offer = (shares_on_offer["promo"] / shares_on_offer["items"]).to_frame("promo")
levels = Aggregator(False).fit_transform(past)
reconciler = ReconcilerForecaster(model.clone(), method="wls_var")
plan = reconciler.fit(levels, shares_on_offer, fh=range(1, LEAD_TIME + 1)).predict(
    X=shares_on_offer
)

figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
sold = sales["y"].groupby("time").sum().asfreq("D")  # NaN where the shop was closed
axis.plot(sold[-70:], label="sold")
axis.plot(plan.loc[TOTAL]["y"].where(sold.notna()), label="reconciled forecast")
axis.set(title="The whole shop", ylabel="packs a day")
axis.legend()
figure.savefig("plan.png")

# Why the items that promotions move most are forecast as they are, and what to hold of them.
parts = model.predict_components(X=promotions)
items = parts["promo"].groupby(["brand", "id"]).sum().nlargest(5).index
orders = parts.groupby(["brand", "id"]).sum().assign(stock=stock(model)).loc[items]
print(orders.round(1))
item = model.clone().fit(past.loc[items[0]], promotions.loc[items[0]], fh=LEAD_TIME)
item.plot_components(X=promotions.loc[items[0]]).savefig("parts.png")
