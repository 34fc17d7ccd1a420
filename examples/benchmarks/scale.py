"""Time, memory and file size as the data and the number of workers grow."""

import multiprocessing
import pickle
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from examples.benchmarks import datasets
from examples.benchmarks.options import Options, Rows, Scores
from examples.benchmarks.scoring import timed
from skdelta import DeltaProductForecaster
from skdelta.frames.schema import Schema
from skdelta.networks.head import QuantileNetwork
from skdelta.training.optimizer import ScheduleFreeAdamW


def growth(options: Options) -> Rows:
    """Each row runs in a new process, whose peak memory includes Python, torch and the data."""
    cases = {
        "1,000 x 500, 1,000 steps": (partial(datasets.synthetic_panel, 1000, 500), 24, 1000),
        "10,000 x 500, 1,000 steps": (partial(datasets.synthetic_panel, 10_000, 500), 24, 1000),
        "100,000 x 200, defaults": (partial(datasets.synthetic_panel, 100_000, 200), 24, None),
        "100,000 x 100, no steps": (partial(datasets.synthetic_panel, 100_000, 100), 12, 0),
        "1,000,000 x 100, no steps": (partial(datasets.synthetic_panel, 10**6, 100), 12, 0),
        "M4 Hourly, defaults": (partial(_m4_panel, options.data), 48, None),
    }
    for row in filter(options.wants, cases):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield row, pool.submit(_fit_and_predict, *cases[row]).result()


def workers(_: Options) -> Rows:
    """The median of three rounds. Two separate fits at once show what the machine can give."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        teams = {"`n_workers=1`": [1], "`n_workers=2`": [2], "two separate fits": [1, 1]}
        rounds = [
            {row: sum(pool.map(_windows_a_second, sizes)) for row, sizes in teams.items()}
            for _ in range(3)
        ]
    rates = pd.DataFrame(rounds).median()
    for row, rate in rates.items():
        yield str(row), {"windows a second": rate, "ratio": rate / rates.iloc[0]}


def calendars(_: Options) -> Rows:
    """Finding the calendar of a series in minutes, with no ``freq``."""
    for n_rows in (10**6, 10**7):
        days = pd.bdate_range("1950", periods=n_rows // 500, unit="s").to_numpy()
        kinds = {
            "opening hours": (days[:, None] + np.arange(480, 980).astype("m8[m]")).ravel(),
            "jitter": days[0]
            + (60 * np.arange(n_rows) + np.arange(n_rows) ** 2 % 7).astype("m8[s]"),
        }
        frames = {kind: pd.DataFrame({"y": 0.0}, stamps) for kind, stamps in kinds.items()}
        yield (
            f"{n_rows:,} rows",
            {f"{kind}, s": timed(Schema.describe, y, None, ())[1] for kind, y in frames.items()},
        )


def pickles(_: Options) -> Rows:
    for length in (10_000, 1_000_000):
        y = datasets.synthetic_panel(1, length).loc[0, "y"]
        model = DeltaProductForecaster(max_steps=20, random_state=0).fit(y, fh=24)
        yield f"{length:,} points", {"bytes": len(pickle.dumps(model))}


def _windows_a_second(n_workers: int) -> float:
    torch.set_num_threads(n_workers)  # which the workers share out, one each
    y = datasets.synthetic_panel(100, 700)
    model = DeltaProductForecaster(max_steps=1, validation_size=0, random_state=0)
    model.fit(y, fh=48).set_params(n_workers=n_workers)  # loads the kernel
    few, many = (timed(model.set_params(max_steps=n).fit, y, fh=48)[1] for n in (10, 260))
    return 250 * n_workers * model.batch_size / (many - few)


def _m4_panel(folder: Path) -> pd.DataFrame:
    return datasets.as_panel(datasets.m4_hourly(folder).train)


def _fit_and_predict(load: Callable[[], pd.DataFrame], horizon: int, n_steps: int | None) -> Scores:
    inside: list[float] = []

    def count(owner: type, name: str) -> None:
        method = getattr(owner, name)

        def counted(*args: Any, **kwargs: Any) -> Any:
            result, seconds = timed(method, *args, **kwargs)
            inside.append(seconds)
            return result

        setattr(owner, name, counted)

    count(QuantileNetwork, "quantiles")
    count(torch.Tensor, "backward")
    count(ScheduleFreeAdamW, "step")
    model, scores = DeltaProductForecaster(max_steps=n_steps, random_state=0), {}
    if n_steps:
        model.set_params(patience=n_steps)
    for name, call in (("fit", partial(model.fit, load(), fh=horizon)), ("predict", model.predict)):
        inside.clear()
        seconds = timed(call)[1]
        scores |= {f"{name}, s": seconds, f"{name} outside the network": 1 - sum(inside) / seconds}
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text("utf-8"))[
        0
    ]  # Linux, in kB
    return scores | {"peak, GB": int(peak) * 1024 / 1e9}


PARTS = {part.__name__: part for part in (growth, workers, calendars, pickles)}
