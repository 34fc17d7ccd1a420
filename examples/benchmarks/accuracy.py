"""Accuracy with default settings, beside the peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sktime.datasets import load_airline
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import mean_absolute_percentage_error

from examples.benchmarks import datasets
from examples.benchmarks.datasets import Competition
from examples.benchmarks.options import Options, Rows, Scores, baselines, default_models
from examples.benchmarks.peers import boosted, neural, statistical
from examples.benchmarks.scoring import run_competition, run_rolling, timed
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


def airline(options: Options) -> Rows:
    y = load_airline()

    def run(model: Any) -> Scores:
        fit = timed(model.fit, y[:-12], fh=12)[1]
        return {
            "MAPE, %": 100 * mean_absolute_percentage_error(y[-12:], model.predict()),
            "fit, s": fit,
        }

    yield "seasonal naive", run(NaiveForecaster(sp=12))
    yield from options.compare(baselines() | default_models(), run)


def variants(options: Options) -> Rows:
    """DeltaProduct on M4 Hourly: short fits, weaving and the number of Householder steps."""
    changes = [("max_steps", 100), ("max_steps", 200), ("weaving", False)]
    changes += [("n_householder", 1), ("n_householder", 3)]
    models = {f"`{k}={x}`": DeltaProductForecaster().set_params(**{k: x}) for k, x in changes}
    return options.compare(models, partial(run_competition, data=datasets.m4_hourly(options.data)))


def _competition(options: Options, data: Competition) -> Rows:
    fixed = {
        "seasonal naive": statistical.naive_competition,
        "AutoETS": statistical.ets_competition,
        "LightGBM": boosted.competition,
    }
    yield from _peers(options, data, fixed, {"NHITS": partial(neural.competition, "NHITS")})
    yield from options.compare(baselines() | default_models(), partial(run_competition, data=data))


def _peers(
    options: Options, data: Any, fixed: dict[str, Callable], seeded: dict[str, Callable]
) -> Rows:
    for row in filter(options.wants, fixed):
        yield row, fixed[row](data)
    for row in filter(options.wants, seeded):
        yield row, options.over_seeds(partial(seeded[row], data))


PARTS = {part.__name__: part for part in (m4, etth1, m1, airline, variants)}
