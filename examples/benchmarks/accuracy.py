"""Accuracy with default settings, beside the peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sktime.datasets import load_airline

from examples.benchmarks import datasets
from examples.benchmarks.datasets import Competition
from examples.benchmarks.options import Options, Rows, Scores, baselines, default_models
from examples.benchmarks.peers import boosted, neural, statistical
from examples.benchmarks.scoring import run_competition, run_rolling
from examples.benchmarks.suite import Task
from skdelta import DeltaProductForecaster, DiffGPTForecaster, TimeLLMForecaster

PLOTTED = {
    "m4": ("M4 Hourly", "MASE"),
    "etth1": ("ETTh1", "thinned MSE"),
    "m1": ("M1 monthly", "MASE"),
}


def m4(options: Options) -> Rows:
    return _competition(options, datasets.m4_hourly(options.data))


def m1(options: Options) -> Rows:
    return _competition(options, datasets.m1("monthly"))


def etth1(options: Options) -> Rows:
    data = datasets.etth1(options.data)

    def run(model: Any) -> Scores:
        return run_rolling(model, data, isinstance(model, DiffGPTForecaster | TimeLLMForecaster))

    fixed = {
        "seasonal naive": statistical.naive_rolling,
        "AutoETS": statistical.ets_rolling,
        "LightGBM": boosted.rolling,
    }
    seeded = {name: partial(neural.rolling, name) for name in ("NHITS", "PatchTST")}
    yield from _peers(options, data, fixed, seeded)
    yield from options.compare(baselines() | default_models(), run)


def variants(options: Options) -> Rows:
    """DeltaProduct from scratch on M4 Hourly: weaving and Householder steps."""
    changes = ("weaving", False), ("n_householder", 1), ("n_householder", 3)
    models = {f"`{k}={x}`": DeltaProductForecaster(weights=None, **{k: x}) for k, x in changes}
    return options.compare(models, partial(run_competition, data=datasets.m4_hourly(options.data)))


def totals(options: Options) -> Rows:
    """How often the 80% interval from DeltaProduct's paths holds the sum over the horizon."""
    for name in filter(options.wants, ("m4_hourly/H/short", "car_parts/M/short")):
        task = Task.load(options.data, name, validation=False)
        before, inside = next(task.windows())
        model = DeltaProductForecaster(random_state=0).fit(task.y(before), fh=task.horizon)
        truth = task.y(inside).to_numpy().reshape(-1, task.horizon).sum(axis=1)
        paths = model.predict_samples().to_numpy().reshape(-1, len(truth), task.horizon)
        shuffled = np.random.default_rng(0).permuted(paths, axis=0)
        scores = {}
        for column, drawn in (("80% covers", paths), ("with independent steps", shuffled)):
            low, high = np.quantile(drawn.sum(axis=2), [0.1, 0.9], axis=0)
            scores[column] = ((low <= truth) & (truth <= high))[~np.isnan(truth)].mean()
        yield name.split("/")[0], scores


def _competition(options: Options, data: Competition) -> Rows:
    fixed = {
        "seasonal naive": statistical.naive_competition,
        "AutoETS": statistical.ets_competition,
        "LightGBM": boosted.competition,
    }
    yield from _peers(options, data, fixed, {"NHITS": partial(neural.competition, "NHITS")})
    DeltaProductForecaster().fit(load_airline(), fh=12).predict()  # loads the compiled kernels
    yield from options.compare(baselines() | default_models(), partial(run_competition, data=data))


def _peers(
    options: Options, data: Any, fixed: dict[str, Callable], seeded: dict[str, Callable]
) -> Rows:
    for row in filter(options.wants, fixed):
        yield row, fixed[row](data)
    for row in filter(options.wants, seeded):
        yield row, options.over_seeds(partial(seeded[row], data))


PARTS = {part.__name__: part for part in (m4, etth1, m1, variants, totals)}
