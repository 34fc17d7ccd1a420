"""Measure time and memory as panels grow, and on a retailer's table beside LightGBM."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from examples.benchmarks import datasets
from examples.benchmarks.options import Options, Rows, Scores
from examples.benchmarks.peers import boosted
from examples.benchmarks.scoring import timed
from skdelta import DeltaProductForecaster

_HORIZON = 14
_DAYS_PLANNED = 28
# This many nightly updates include one on which the intervals are recalibrated.
_NIGHTS = 30


def growth(options: Options) -> Rows:
    """Fit and forecast panels of several sizes.

    Each row runs in a new process, whose peak memory includes Python, torch and the data.
    """
    cases = {
        "3,000 x 730 days": (3000, 730, True, 0),
        "3,000 x 730 days, 10 covariates": (3000, 730, True, 10),
        "10,000 x 100": (10_000, 100, False, 0),
        "100,000 x 100": (100_000, 100, False, 0),
    }
    for row in filter(options.wants, cases):
        yield row, _in_new_process(_fit_and_predict, *cases[row])


def _fit_and_predict(n_series: int, length: int, is_dated: bool, n_covariates: int) -> Scores:
    """Time one zero-shot fit and forecast of a synthetic panel."""
    y = datasets.synthetic_panel(n_series, length + _HORIZON, 7 if is_dated else 24)
    X = None
    is_past = y.index.get_level_values(1) < length
    if is_dated:
        y.index = y.index.set_levels(pd.date_range("2022", periods=length + _HORIZON), level=1)
    if n_covariates:
        X = pd.DataFrame(np.random.default_rng(1).normal(size=(len(y), n_covariates)), y.index)
        y["y"] += X[0] - X[1] / 2
    model = DeltaProductForecaster(max_steps=0)
    fit = timed(model.fit, y[is_past], X, fh=_HORIZON)[1]
    scores = {"fit, s": fit, "predict, s": timed(model.predict, X=X)[1]}
    return scores | {"peak, GB": _peak_gigabytes()}


def retailer(options: Options) -> Rows:
    """Plan four weeks of a retailer's daily sales, each row in a new process.

    ``--tasks 100000x365`` chooses another number of series and of days.
    """
    n_series, n_days = map(int, (options.tasks or "10000x1100").split("x"))
    cases = {
        "MLForecast with LightGBM, one thread": (_plan_with_lightgbm, 1),
        "DeltaProduct, `max_steps=0`, one thread": (_plan_and_update, 1),
        "DeltaProduct, `max_steps=0`, two threads": (_plan_and_update, 2),
    }
    for row in filter(options.wants, cases):
        function, n_threads = cases[row]
        yield row, _in_new_process(function, n_series, n_days, n_threads)


def _retail_table(n_series: int, n_days: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw Poisson sales with a price and busy weekends. Also give the true means to be planned."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2021-01-01", periods=n_days + _NIGHTS + _DAYS_PLANNED)
    price = rng.choice([2, 2.5, 3], (n_series, len(days) // 28 + 1)).repeat(28, axis=1)
    price = price[:, : len(days)]
    level = rng.lognormal(0, 1.2, (n_series, 1))
    means = level * (price / 2.5) ** -1.5 * np.where(days.weekday > 4, 1.3, 1)
    index = pd.MultiIndex.from_product([range(n_series), days], names=["item", "date"])
    table = pd.DataFrame({"units": rng.poisson(means).ravel(), "price": price.ravel()}, index)
    return table, means[:, n_days : n_days + _DAYS_PLANNED].flatten()


def _days(table: pd.DataFrame, first: int, stop: int) -> pd.DataFrame:
    """Select the rows from the day numbered ``first`` up to, but not including, ``stop``."""
    day = table.index.codes[1]
    return table[(first <= day) & (day < stop)]


def _plan_and_update(n_series: int, n_days: int, n_threads: int) -> Scores:
    """Time our fit and plan, then a month of nightly updates, and then another plan."""
    torch.set_num_threads(n_threads)
    table, true_means = _retail_table(n_series, n_days)
    y = _days(table[["units"]], 0, n_days)
    X = _days(table[["price"]], 0, n_days + _DAYS_PLANNED)
    table = _days(table, n_days, n_days + _NIGHTS + _DAYS_PLANNED)
    model = DeltaProductForecaster(max_steps=0, holidays="US")
    began = time.process_time()
    fit = timed(model.fit, y, X, fh=_DAYS_PLANNED)[1]
    plan, planning = timed(model.predict_table, X=X)
    scores = _plan_scores(fit, planning, time.process_time() - began, plan["mean"], true_means)

    nights = []
    for day in range(n_days, n_days + _NIGHTS):
        today = _days(table, day, day + 1)
        _, seconds = timed(model.update, today[["units"]], today[["price"]], update_params=False)
        nights.append(seconds)
    ahead = _days(table, n_days + _NIGHTS, n_days + _NIGHTS + _DAYS_PLANNED)
    planning = timed(model.predict_table, X=ahead[["price"]])[1]
    return scores | {"slowest update, s": max(nights), "plan after it, s": planning}


def _plan_with_lightgbm(n_series: int, n_days: int, n_threads: int) -> Scores:
    """Time the peer's fit and plan, on the same table."""
    torch.set_num_threads(n_threads)
    table, true_means = _retail_table(n_series, n_days)
    past = _days(table, 0, n_days).reset_index()
    future = _days(table[["price"]], n_days, n_days + _DAYS_PLANNED).reset_index()
    del table
    peer = boosted.for_sales("D")
    began = time.process_time()
    fit = timed(peer.fit, past, "item", "date", "units", static_features=[])[1]
    plan, planning = timed(peer.predict, _DAYS_PLANNED, X_df=future)
    return _plan_scores(fit, planning, time.process_time() - began, plan.iloc[:, -1], true_means)


def _plan_scores(
    fit: float, plan: float, cpu: float, means: pd.Series, truth: np.ndarray
) -> Scores:
    return {
        "fit, s": fit,
        "plan, s": plan,
        "both, CPU s": cpu,
        "peak, GB": _peak_gigabytes(),
        "error of the means": float(np.abs(means.to_numpy() - truth).sum() / truth.sum()),
    }


def _in_new_process(function: Callable[..., Scores], *arguments: Any) -> Scores:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _peak_gigabytes() -> float:
    """Return this process's peak resident memory, which Linux alone reports here, in kB."""
    status = Path("/proc/self/status").read_text("utf-8")
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


PARTS = {"growth": growth, "retailer": retailer}
