"""Compare the models' default settings with the peers, on M4 Hourly and ETTh1."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sktime.datasets import load_airline

from examples.benchmarks import datasets
from examples.benchmarks.options import Options, Rows, Scores, all_models
from examples.benchmarks.peers import boosted, neural, ridge, statistical
from examples.benchmarks.scoring import run_competition, run_rolling
from skdelta import DeltaProductForecaster, DiffGPTForecaster, TimeLLMForecaster


def m4(options: Options) -> Rows:
    data = datasets.m4_hourly(options.data)
    deterministic = {
        "seasonal naive": statistical.naive_competition,
        "AutoETS": statistical.ets_competition,
        "LightGBM": boosted.competition,
    }
    yield from _peers(options, data, deterministic, {"NHITS": partial(neural.competition, "NHITS")})
    DeltaProductForecaster(max_steps=1).fit(load_airline(), fh=12)  # This loads the kernels.
    yield from options.compare(all_models(), partial(run_competition, data=data))


def etth1(options: Options) -> Rows:
    data = datasets.etth1(options.data)

    def run(model: Any) -> Scores:
        return run_rolling(model, data, isinstance(model, DiffGPTForecaster | TimeLLMForecaster))

    deterministic = {
        "seasonal naive": statistical.naive_rolling,
        "AutoETS": statistical.ets_rolling,
        "LightGBM": boosted.rolling,
        "ridge regression": ridge.rolling,
    }
    seeded = {name: partial(neural.rolling, name) for name in ("NHITS", "PatchTST")}
    yield from _peers(options, data, deterministic, seeded)
    yield from options.compare(all_models(), run)


def _peers(
    options: Options, data: Any, deterministic: dict[str, Callable], seeded: dict[str, Callable]
) -> Rows:
    """Run each deterministic peer once, and average each seeded one over the seeds."""
    for row in filter(options.wants, deterministic):
        yield row, deterministic[row](data)
    for row in filter(options.wants, seeded):
        yield row, options.over_seeds(partial(seeded[row], data))


PARTS = {part.__name__: part for part in (m4, etth1)}
