"""The models' published forms and their papers' protocols."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from examples.benchmarks import datasets
from examples.benchmarks.options import GPT2, MINILM, Options, Rows, Scores, untrained
from examples.benchmarks.peers.statistical import naive_rolling
from examples.benchmarks.scoring import (
    fit_rolling,
    medians_everywhere,
    run_competition,
    run_rolling,
)
from skdelta import (
    DiffGPTForecaster,
    NonstationaryTransformerForecaster,
    TimeLLMForecaster,
    TPALSTMForecaster,
)

UNFRAMED = {"seasonal_framing": False, "log_scale": False, "non_negative": False}


def diff_gpt(options: Options) -> Rows:
    """Compiled, which changes the time alone."""
    model = DiffGPTForecaster(
        vocab_size=256,
        order=1,
        d_model=64,
        n_heads=4,
        n_layers=2,
        context_length=138 - 48,
        batch_size=32,
        max_steps=20_000,
        learning_rate=1e-2,
        weight_decay=0.1,
        temperature=0.0,
        validation_size=0,
        compile=True,
        **UNFRAMED,
    )
    models = {f"`sigma={sigma}`": model.clone().set_params(sigma=sigma) for sigma in (2, 0)}
    return options.compare(models, partial(run_competition, data=datasets.m4_hourly(options.data)))


def nonstationary(options: Options) -> Rows:
    model = NonstationaryTransformerForecaster(
        context_length=96,
        patch_length=1,
        batch_size=32,
        learning_rate=2e-3,
        max_steps=600,
        **UNFRAMED,
    )
    models = {
        f"`destationary={x}`": model.clone().set_params(destationary=x) for x in (True, False)
    }
    return options.compare(models, partial(run_rolling, data=datasets.etth1(options.data)))


def exchange_rse(options: Options) -> Rows:
    """Only the last step of each horizon is scored, at every test row."""
    tasks = [datasets.exchange(options.data, 0.6, h, standardize=False) for h in (3, 6, 12, 24)]

    def run(model: Any) -> Scores:
        scores = {}
        for data in tasks:
            values, h = data.y.to_numpy(), data.horizon
            forecast, truth = values[data.n_seen - h : -h], values[data.n_seen :]
            if model is not None:
                early = datasets.Rolling(data.y, data.n_train, data.n_seen - h + 1, h, 1)
                forecast = medians_everywhere(fit_rolling(model, early)[0], early)[:, -1]
            scores[f"h = {h}"] = np.sqrt(((truth - forecast) ** 2).mean()) / truth.std()
        return scores

    yield "last value", run(None)
    yield from options.compare(untrained() | {"TPA-LSTM": TPALSTMForecaster()}, run)


def exchange_mse(options: Options) -> Rows:
    data = datasets.exchange(options.data, 0.7, 96, standardize=True)
    yield "last value", naive_rolling(data)
    models = untrained() | {"Non-stationary Transformer": NonstationaryTransformerForecaster()}
    yield from options.compare(models, partial(run_rolling, data=data))


def time_llm(options: Options) -> Rows:
    """Whether the language model's pretraining, or the prompt, helps on ETTh1."""
    with _randomized(MINILM) as random:
        models = {
            "MiniLM, random weights": TimeLLMForecaster(llm=random),
            "MiniLM, no prompt": TimeLLMForecaster(llm=MINILM, prompt=False),
            "GPT-2": TimeLLMForecaster(llm=GPT2),
        }
        data = datasets.etth1(options.data)
        yield from options.compare(models, partial(run_rolling, data=data, is_slow=True))


def spikes(options: Options) -> Rows:
    oil = pd.read_csv(options.data / "ETTh1.csv", index_col=0, parse_dates=True)["OT"]
    train, test = oil[:2880], oil[2880 : 2880 + 336]

    def run(model: DiffGPTForecaster) -> Scores:
        rng, spiked = np.random.default_rng(model.random_state), test.copy()
        places = rng.choice(len(test), 5, replace=False)
        spiked.iloc[places] += 5 * train.std() * rng.choice([-1, 1], 5)
        scores = model.fit(train).anomaly_scores(spiked)["OT"]
        return {
            "of five spikes, in the top ten": test.index[places]
            .isin(scores.nlargest(10).index)
            .sum()
        }

    return options.compare({"DiffGPT": DiffGPTForecaster()}, run)


@contextmanager
def _randomized(name: str) -> Iterator[str]:
    from transformers import AutoConfig, AutoModel, AutoTokenizer

    with tempfile.TemporaryDirectory() as copy:
        torch.manual_seed(0)
        AutoModel.from_config(AutoConfig.from_pretrained(name)).save_pretrained(copy)
        AutoTokenizer.from_pretrained(name).save_pretrained(copy)
        yield copy


def _errors_only(part: Callable[[Options], Rows], options: Options) -> Rows:
    """The papers score point forecasts."""
    for row, scores in part(options):
        yield row, {name: x for name, x in scores.items() if not re.search("covers|MSIS", name)}


PARTS = {
    part.__name__: partial(_errors_only, part)
    for part in (diff_gpt, nonstationary, exchange_rse, exchange_mse, time_llm, spikes)
}
