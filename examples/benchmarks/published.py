"""Run each paper's own benchmark with its published form, and again with its key idea off."""

import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.split import ExpandingWindowSplitter

import skdelta
from examples.benchmarks import datasets
from examples.benchmarks.datasets import Rolling
from examples.benchmarks.options import MINILM, Options, Rows, untrained
from examples.benchmarks.peers.statistical import naive_rolling
from examples.benchmarks.scoring import STRIDE, fit_rolling, run_competition, run_rolling


class Paper(NamedTuple):
    """One paper's benchmark."""

    figure: float  # The error that the paper reports.
    score: Callable[[Any, Path], float]  # It fits and scores a model under the paper's protocol.
    model: Any  # The published form, on a budget that one core can afford.
    idea_off: dict[str, Any]  # The parameters that switch the key idea off.
    is_quick: bool = True  # A slow benchmark gets only one seed.


def m4_mase(model: Any, folder: Path) -> float:
    return run_competition(model, datasets.m4_hourly(folder))["MASE"]


def etth1_mse(model: Any, folder: Path) -> float:
    return _mse(model, datasets.etth1(folder), STRIDE)


def exchange_96_mse(model: Any, folder: Path) -> float:
    return _mse(model, datasets.exchange(folder), stride=5)


def exchange_24_rse(model: Any, folder: Path) -> float:
    """Follow TPA-LSTM's protocol: split the raw rates 60/20/20, and score step 24 alone."""
    y = pd.read_csv(folder / "exchange_rate.txt.gz", header=None)
    data = replace(datasets.exchange(folder), y=y, n_train=int(0.6 * len(y)), horizon=24)
    truth, medians = (x[:, -1] for x in _truth_and_medians(model, data, stride=2))
    return float(np.sqrt(np.mean((truth - medians) ** 2)) / truth.std())


def _mse(model: Any, data: Rolling, stride: int) -> float:
    truth, medians = _truth_and_medians(model, data, stride)
    return float(np.mean((truth - medians) ** 2))


def _truth_and_medians(model: Any, data: Rolling, stride: int) -> tuple[ndarray, ndarray]:
    """Return both as (origins, horizon, columns), at every ``stride``-th test origin."""
    origins = data.origins[::stride]
    steps = np.arange(data.horizon)
    cv = ExpandingWindowSplitter(steps + 1, initial_window=data.n_seen, step_length=stride)
    table = fit_rolling(model, data)[0].update_predict(data.y, cv, update_params=False)
    by_origin = table.reindex(data.y.index).to_numpy().reshape(len(data.y), len(origins), -1)
    medians = by_origin[origins[:, None] + steps, np.arange(len(origins))[:, None]]
    return data.truth(origins), medians


def _papers() -> dict[str, Paper]:
    shared = {"batch_size": 32, "calibrate": False}  # The papers score point forecasts.
    return {
        "DeltaProduct: M4 Hourly, MASE; weaving": Paper(
            0.809,
            m4_mase,
            skdelta.DeltaProductForecaster.from_paper(
                context_length=168, max_steps=1200, validation_size=0, **shared
            ),
            {"weaving": False},
        ),
        "Non-stationary Transformer: exchange rates, MSE at 96 steps; tau and delta": Paper(
            0.111,
            exchange_96_mse,
            skdelta.NonstationaryTransformerForecaster.from_paper(
                context_length=96, max_steps=600, **shared
            ),
            {"destationary": False},
        ),
        "TPA-LSTM: exchange rates, RSE at step 24; the attention": Paper(
            0.0444,
            exchange_24_rse,
            skdelta.TPALSTMForecaster.from_paper(context_length=30, max_steps=2000, **shared),
            {"use_attention": False},
        ),
        "Time-LLM: ETTh1, MSE at 96 steps; the prompt and reprogramming": Paper(
            0.362,
            etth1_mse,
            skdelta.TimeLLMForecaster.from_paper(
                llm=MINILM,
                llm_dtype="bfloat16",
                description="Hourly load and oil temperature of an electricity transformer.",
                context_length=512,
                max_steps=400,
                **(shared | {"batch_size": 16}),
            ),
            {"prompt": False, "reprogramming": False},
        ),
        "DiffGPT: M4 Hourly, MASE; the soft targets": Paper(
            1.659,
            m4_mase,
            # This is its paper's whole budget. Compiling changes the time alone.
            skdelta.DiffGPTForecaster.from_paper(
                context_length=138 - 48, max_steps=20_000, validation_size=0, compile=True
            ),
            {"sigma": 0},
            is_quick=False,
        ),
    }


def papers(options: Options) -> Rows:
    """Score each published form with and without its key idea, on the same seeds and steps."""
    run = options.cached(_run)
    for row, paper in _papers().items():
        if not options.wants(row):
            continue
        seeds = range(options.n_seeds if paper.is_quick else 1)
        scores = {"its paper": paper.figure}
        seconds = 0.0
        for arm, changes in {"published form": {}, "idea off": paper.idea_off}.items():
            models = (paper.model.clone().set_params(random_state=x, **changes) for x in seeds)
            errors, times = np.transpose([run(paper.score, x, options.data) for x in models])
            print(" ", row, "|", arm, "|", errors.round(4).tolist(), flush=True)
            scores[arm] = errors.mean()
            seconds += times.sum()
            if len(seeds) > 1:
                scores[f"{arm}, sd"] = errors.std(ddof=1)
        yield row, scores | {"seeds": len(seeds), "CPU, s": seconds}


def _run(score: Callable[[Any, Path], float], model: Any, folder: Path) -> tuple[float, float]:
    began = time.process_time()
    return score(model, folder), time.process_time() - began


def exchange_mse(options: Options) -> Rows:
    data = datasets.exchange(options.data)
    yield "last value", naive_rolling(data)
    yield from options.compare(untrained(), partial(run_rolling, data=data))


def _errors_only(part: Callable[[Options], Rows], options: Options) -> Rows:
    """Drop a part's scores of intervals, since the papers score only point forecasts."""
    for row, scores in part(options):
        yield row, {name: x for name, x in scores.items() if not re.search("covers|MSIS", name)}


PARTS = {"papers": papers, "exchange_mse": partial(_errors_only, exchange_mse)}
