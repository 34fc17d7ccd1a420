"""Time and memory as the number of series grows."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from examples.benchmarks import datasets
from examples.benchmarks.options import Options, Rows, Scores
from examples.benchmarks.scoring import timed
from skdelta import DeltaProductForecaster

_HORIZON = 14


def growth(options: Options) -> Rows:
    """Each row runs in a new process, whose peak memory includes Python, torch and the data."""
    cases = {
        "3,000 x 730 days": (3000, 730, True, 0),
        "3,000 x 730 days, 10 covariates": (3000, 730, True, 10),
        "10,000 x 100": (10_000, 100, False, 0),
        "100,000 x 100": (100_000, 100, False, 0),
    }
    for row in filter(options.wants, cases):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield row, pool.submit(_fit_and_predict, *cases[row]).result()


def _fit_and_predict(n_series: int, length: int, is_dated: bool, n_covariates: int) -> Scores:
    y, X = datasets.synthetic_panel(n_series, length + _HORIZON, 7 if is_dated else 24), None
    is_past = y.index.get_level_values(1) < length
    if is_dated:
        y.index = y.index.set_levels(pd.date_range("2022", periods=length + _HORIZON), level=1)
    if n_covariates:
        X = pd.DataFrame(np.random.default_rng(1).normal(size=(len(y), n_covariates)), y.index)
        y["y"] += X[0] - X[1] / 2
    model = DeltaProductForecaster(max_steps=0)
    fit = timed(model.fit, y[is_past], X, fh=_HORIZON)[1]
    scores = {"fit, s": fit, "predict, s": timed(model.predict, X=X)[1]}
    status = Path("/proc/self/status").read_text("utf-8")  # Linux alone has it; in kB
    return scores | {"peak, GB": int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9}


PARTS = {"growth": growth}
