"""Forecast a Parquet data set on a Dask cluster, a partition at a time. Needs dask[dataframe].

No process holds it all: one partition trains the network, and each worker forecasts its own.
"""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

from skdelta import DeltaProductForecaster

HORIZON = 7


def write_sales(folder: Path, n_files: int, n_shops: int) -> None:
    """Made-up sales. All the rows of a shop are in one file, which is what the rest relies on."""
    days, week = pd.date_range("2024-01-01", periods=140), np.array([8, 7, 8, 9, 12, 16, 10])
    for file in range(n_files):
        rng, shops = np.random.default_rng(file), file * n_shops + np.arange(n_shops)
        sales = rng.poisson(rng.uniform(1, 9, (n_shops, 1)) * week[days.weekday])
        index = pd.MultiIndex.from_product([shops, days], names=["shop", "day"])
        pd.DataFrame({"sales": sales.ravel()}, index).reset_index().to_parquet(
            folder / f"{file}.parquet"
        )


def train(rows: pd.DataFrame) -> DeltaProductForecaster:
    model = DeltaProductForecaster(random_state=0)
    # With no more steps to take, no shop's forecast depends on which others share its partition.
    return model.pretrain(rows.set_index(["shop", "day"]), fh=HORIZON).set_params(max_steps=0)


def forecast(rows: pd.DataFrame, model: DeltaProductForecaster) -> pd.DataFrame:
    fitted = model.clone().fit(rows.set_index(["shop", "day"]), fh=HORIZON)
    quantiles = fitted.predict_quantiles(alpha=[0.1, 0.5, 0.9])
    return quantiles.set_axis(["low", "median", "high"], axis=1).reset_index()


def forecast_all(source: Path, target: Path) -> DeltaProductForecaster:
    """Write the forecasts as Parquet, on the current cluster."""
    files = sorted(source.glob("*.parquet"))
    model = train(sample := pd.read_parquet(files[0]))
    layout = forecast(sample, model).head(0)
    # Not read_parquet, which may split a large file, and with it a shop.
    dd.from_map(lambda file: forecast(pd.read_parquet(file), model), files, meta=layout).to_parquet(
        target
    )
    return model


if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster):
        (source := Path(folder, "sales")).mkdir()
        write_sales(source, n_files=4, n_shops=200)
        forecast_all(source, Path(folder, "forecasts"))
        print(dd.read_parquet(Path(folder, "forecasts")).head(HORIZON))
