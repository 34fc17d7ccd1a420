"""The data behind ``tests/saved/sales-3``, which format 3 saved with every kind of its effects."""

import numpy as np
import pandas as pd

DAYS = pd.date_range("2019-10-01", periods=830)
N_FITTED = 802  # so that Christmas Eve lies ahead


def store(level, seed):
    """Sales that follow the year, a bent price effect, a discount and a category; and their X."""
    steps = np.arange(len(DAYS))
    price, chance, noise = (np.sin(1e3 * np.sqrt(steps + seed + 0.1 * i)) for i in range(3))
    X = pd.DataFrame({"price": 10 + 2 * price, "discount": 25.0 * (chance > 0.8)}, DAYS)
    X["display"] = np.array(["none", "none", "shelf", "door"])[steps**2 // 7 % 4]
    of_dates = 0.3 * np.sin(DAYS.dayofyear / 58.1) + 0.6 * (DAYS.strftime("%m%d") == "1224")
    of_x = 0.01 * X["discount"] + 0.2 * (X["display"] == "door") - 0.4 * price.clip(0)
    return pd.DataFrame({"sales": level * np.exp(of_x + of_dates + 0.1 * noise)}), X


STORES = {"north": store(50, 0), "south": store(400, 3000), "new": store(120, 7000)}
SALES, SALES_X = (
    pd.concat({key: frames[i] for key, frames in STORES.items()}, names=["store", "day"])
    for i in range(2)
)
FITTED_SALES = SALES.drop("new").groupby("store").head(N_FITTED)
