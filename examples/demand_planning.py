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

LEAD_TIME = 14  # The stock must last this many days.
SERVICE_LEVEL = 0.95  # It should suffice with this probability.
N_FOLDS = 6
TOTAL = "__total", "__total"  # This is sktime's key for the whole shop.
# sktime warns about the rows of totals that it has made itself.
warnings.filterwarnings("ignore", "(?s).*named .__total")

rows = pd.read_csv(sys.argv[1], parse_dates=["time"])
rows["brand"] = rows["id"].str.split("_").str[0]
rows = rows.set_index(["brand", "id", "time"]).sort_index()
sales = rows[["y"]].dropna()
promotions = rows[["promo"]].fillna(0)
days = rows.index.levels[-1]
cutoffs = days[-1 - LEAD_TIME * N_FOLDS :: LEAD_TIME][:-1]


def until(frame: pd.DataFrame, day: pd.Timestamp) -> pd.DataFrame:
    """Return the rows up to and including a day."""
    return frame[frame.index.get_level_values("time") <= day]


def stock(model: DeltaProductForecaster) -> pd.Series:
    """Return each item's stock: a high quantile of its total sales over the lead time.

    Adding up each day's high quantile would order far too much, as busy days seldom all coincide.
    """
    totals = model.predict_samples(X=promotions)["y"].groupby(["sample", "brand", "id"]).sum()
    return totals.groupby(["brand", "id"]).quantile(SERVICE_LEVEL)


# Backtest the items, against each weekday's mean over four weeks. Promotions are known ahead.
model = DeltaProductForecaster(random_state=0)
model.fit(until(sales, cutoffs[0]), promotions, fh=LEAD_TIME)
baseline = NaiveForecaster("mean", sp=7, window_length=28)
folds = []
for cutoff in cutoffs:
    past = until(sales, cutoff)
    forecast = model.update(past, promotions, update_params=False).predict(X=promotions)["y"]
    recent = past["y"].unstack(["brand", "id"]).asfreq("D").tail(28)
    naive = baseline.fit(recent.droplevel(0, axis=1)).predict(range(1, LEAD_TIME + 1))
    naive = naive.set_axis(recent.columns, axis=1).unstack()
    actual = sales["y"].reindex(forecast.index)
    error = (forecast - actual.to_numpy()).abs().mean()
    naive_error = (naive - actual.to_numpy()).abs().mean()
    is_enough = actual.groupby(["brand", "id"]).sum() <= stock(model)
    folds.append([error, naive_error, is_enough.mean()])
print(pd.DataFrame(folds, cutoffs, ["error", "baseline's error", "stock sufficed"]).round(2))

# For the last fold, forecast the items, the brands and the shop, and reconcile those forecasts.
shares_on_offer = Aggregator(False).fit_transform(promotions.assign(items=1))
shares_on_offer = (shares_on_offer["promo"] / shares_on_offer["items"]).to_frame("promo")
levels = Aggregator(False).fit_transform(past)
reconciler = ReconcilerForecaster(model.clone(), method="wls_var")
reconciler.fit(levels, shares_on_offer, fh=range(1, LEAD_TIME + 1))
plan = reconciler.predict(X=shares_on_offer)

figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
sold = sales["y"].groupby("time").sum().asfreq("D")  # This is NaN on days when the shop was closed.
axis.plot(sold[-70:], label="sold")
axis.plot(plan.loc[TOTAL]["y"].where(sold.notna()), label="reconciled forecast")
axis.set(title="The whole shop", ylabel="packs a day")
axis.legend()
figure.savefig("plan.png")

# Explain the forecasts of the five items that gain most from promotions, and show their stock.
parts = model.predict_components(X=promotions)
items = parts["promo"].groupby(["brand", "id"]).sum().nlargest(5).index
orders = parts.groupby(["brand", "id"]).sum().assign(stock=stock(model)).loc[items]
print(orders.round(1))
top_item_model = model.clone().fit(past.loc[items[0]], promotions.loc[items[0]], fh=LEAD_TIME)
top_item_model.plot_components(X=promotions.loc[items[0]]).savefig("parts.png")
