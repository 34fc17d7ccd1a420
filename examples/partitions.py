"""Forecast the sales in a folder of Parquet files, on a Dask cluster. It needs skdelta[dask].

There is one file for each month, so every series is spread over all the files.
"""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

from skdelta import DeltaProductForecaster, forecast_partitions


def write_sales(folder: Path, n_shops: int) -> None:
    """Write made-up sales, with no row for a day on which a shop sold nothing."""
    days = pd.date_range("2024-01-01", "2024-06-30")
    rng = np.random.default_rng(0)
    weekday_factors = np.array([0.8, 0.7, 0.8, 0.9, 1.2, 1.6, 1.0])[days.weekday]
    sales = pd.MultiIndex.from_product([range(n_shops), days], names=["shop", "day"]).to_frame()
    sales["units"] = rng.poisson(rng.uniform(0.5, 30, (n_shops, 1)) * weekday_factors).ravel()
    sales = sales[sales["units"] > 0].reset_index(drop=True)
    for month, rows in sales.groupby(sales["day"].dt.month):
        rows.to_parquet(folder / f"{month}.parquet", index=False)


def write_plan(source: Path, target: Path) -> None:
    """Forecast next week on the current cluster. Each worker writes its own part of the plan."""
    plan = forecast_partitions(
        DeltaProductForecaster(random_state=0),
        dd.read_parquet(source),
        time="day",
        target="units",
        series="shop",
        absent="zero",
        fh=7,
    )
    plan.to_parquet(target, write_index=False)


if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster):
        source = Path(folder, "sales")
        source.mkdir()
        write_sales(source, n_shops=3000)
        write_plan(source, Path(folder, "plan"))
        print(dd.read_parquet(Path(folder, "plan")).head(7))
