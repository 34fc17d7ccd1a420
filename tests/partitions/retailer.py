"""This module makes up a till export with every feature that partitions might read differently."""

import numpy as np
import pandas as pd

COLUMNS = {"time": "date", "target": "units", "series": ["store", "item"]}
HORIZON = 14


def till_export(n_stores, n_items, n_days=420, seed=0, drops_zeros=True):
    """Return a long table of daily sales.

    Item 0 has ended, item 1 started late, and item 2 has yet to open in store 0.
    An item has one price in all stores. Its future rows hold the planned prices.
    """
    rng = np.random.default_rng(seed)
    days = pd.date_range(end=pd.Timestamp("2024-07-11"), periods=n_days + HORIZON)
    shape, day = (n_stores, n_items, len(days)), np.arange(len(days))
    is_cheap = (rng.random((n_items, len(days) // 7 + 1)) < 0.2)[:, day // 7]
    price = rng.integers(2, 9, (n_items, 1)) * np.where(is_cheap, 0.75, 1)
    level = np.geomspace(0.15, 60, n_items)[rng.permutation(n_items), None]
    level = level * rng.uniform(0.7, 1.4, (n_stores, n_items, 1))
    week = np.array([0.8, 0.8, 0.9, 1, 1.2, 1.5, 0.8])[days.weekday]
    holiday = np.where(days.strftime("%m-%d").isin(["07-04", "12-25", "01-01"]), 1.8, 1)
    units = rng.poisson(level * week * holiday * np.where(is_cheap, 1.7, 1), shape)

    store, item, day = (x.ravel() for x in np.indices(shape))
    table = pd.DataFrame(
        {
            "store": np.char.add("S", store.astype(str)),
            "item": item,
            "date": days[day],
            "units": np.where(day < n_days, units.ravel(), np.nan),
            "price": price[item, day],
            "aisle": np.array(["dairy", "drinks", "bakery"])[item % 3],
        }
    )
    is_absent = (item == 0) & (day > n_days - 100)
    is_absent |= (item == 1) & (day < n_days - 45)
    is_absent |= (item == 2) & (store == 0) & (day < n_days)
    return table[~is_absent & ~(drops_zeros & (table["units"] == 0))].reset_index(drop=True)
