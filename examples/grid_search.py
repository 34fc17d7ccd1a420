"""Choose settings by cross-validation. With --dask, it runs on a local cluster of two workers."""

import sys

from sktime.datasets import load_airline
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter

from skdelta import DeltaProductForecaster


def search(backend: str | None) -> None:
    tuner = ForecastingGridSearchCV(
        DeltaProductForecaster(random_state=0),
        cv=ExpandingWindowSplitter(fh=range(1, 13), initial_window=120, step_length=12),
        param_grid={"context_length": [24, 72], "log_scale": [True, False]},
        backend=backend,
    ).fit(load_airline())
    print(tuner.cv_results_.filter(regex="params|mean_test").to_string())
    print("Best:", tuner.best_params_)


if __name__ == "__main__":  # Dask's workers import this file.
    if "--dask" in sys.argv:
        from dask.distributed import Client

        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
            search("dask")
    else:
        search(None)
