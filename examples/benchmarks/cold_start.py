"""Measure the CPU time of the first forecast in a new process, with nothing cached."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sktime.datasets import load_airline

from examples.benchmarks.options import Options, Rows, default_models

_SCRIPT = """
import pickle, sys, time
import sktime.forecasting.base, torch
began = time.process_time()
import skdelta
imported = time.process_time()
model, y = pickle.load(open(sys.argv[1], "rb"))
(model if model.is_fitted else model.fit(y, fh=12)).predict()
print(imported - began, time.process_time() - imported)
"""


def cold_start(options: Options) -> Rows:
    """Time each model, counting skdelta's own import but not torch's or sktime's."""
    days = pd.date_range("2021", periods=1100)
    noise = np.random.default_rng(0).normal(size=1100)
    daily = pd.Series(50 + 9 * (days.weekday > 4) + noise, days)
    models = {name: x for name, x in default_models().items() if name != "Time-LLM"}
    for row in filter(options.wants, models):
        model = models[row].set_params(max_steps=0)
        scores = {}
        for name, y in {"144 months": load_airline(), "1,100 days": daily}.items():
            scores[f"load and predict, {name}"] = _seconds(model.clone().fit(y, fh=12), y)
            scores[f"fit and predict, {name}"] = _seconds(model, y)
        yield row, scores


def _seconds(model: object, y: pd.Series) -> float:
    """Time a new process that loads the model, fits it if it is unfitted, and forecasts."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((model, y)))
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        printed = subprocess.check_output([sys.executable, "-c", _SCRIPT, job], env=environment)
    return sum(map(float, printed.split()))


PARTS = {"cold_start": cold_start}
