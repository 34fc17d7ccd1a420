"""Fit each M1 series on its own, as most users of sktime do."""

from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from examples.benchmarks import datasets
from examples.benchmarks.head_only import HeadOnlyForecaster
from examples.benchmarks.options import Options, Rows, Scores, default_models
from examples.benchmarks.peers import statistical
from examples.benchmarks.scoring import DECILES, pinball, timed


def one_series(options: Options) -> Rows:
    systems: dict[str, Any] = {name: name for name in ("seasonal naive", "AutoETS", "AutoTheta")}
    systems |= {"head alone": HeadOnlyForecaster()} | default_models()
    run = options.cached(_run_all)
    for row in filter(options.wants, systems):
        scores = {}
        for frequency in filter(options.wants_task, datasets.M1_PERIODS):
            scores |= run(systems[row], frequency, options.validation)
        yield row, scores


def _run_all(system: Any, frequency: str, validation: bool) -> Scores:
    """Average one system's scores over the series of one frequency."""
    by_series = pd.DataFrame([_run(system, *case) for case in _cases(frequency, validation)])
    scores = by_series.drop(columns="s").mean().add_prefix(f"{frequency} ").to_dict()
    if frequency == "monthly":
        scores["monthly, s a series"] = by_series["s"].median()
    return scores


def _cases(frequency: str, validation: bool) -> list[tuple[ndarray, ndarray, int]]:
    """List each series' past, future and period.

    For validation, one more horizon is cut off the series that are long enough.
    """
    data = datasets.m1(frequency)
    pairs = list(zip(data.train, data.test, strict=True))
    if validation:
        shortest = data.horizon + max(2 * data.sp, 8)
        pairs = [(y[: -data.horizon], y[-data.horizon :]) for y in data.train if len(y) >= shortest]
    return [(past, future, data.sp) for past, future in pairs]


def _run(system: Any, past: ndarray, future: ndarray, sp: int) -> Scores:
    quantiles, seconds = timed(_forecast, system, past, sp, len(future))
    scale = np.abs(past[sp:] - past[:-sp]).mean()
    return {
        "MASE": np.abs(future - quantiles[:, 4]).mean() / scale,
        "quantile loss": pinball(future, quantiles).mean() / scale,
        "80% covers": ((quantiles[:, 0] <= future) & (future <= quantiles[:, -1])).mean(),
        "s": seconds,
    }


def _forecast(system: Any, past: ndarray, sp: int, horizon: int) -> ndarray:
    """Return the deciles (horizon, 9) of a forecaster, or of a peer that is given by name."""
    if system == "seasonal naive":
        return statistical.seasonal_naive(past, sp, horizon, DECILES)
    if isinstance(system, str):
        return statistical.alone(system, past, sp, horizon)
    model = system.clone().set_params(sp=sp, random_state=0).fit(pd.Series(past), fh=horizon)
    return model.predict_quantiles(alpha=DECILES).to_numpy()


PARTS = {"one_series": one_series}
