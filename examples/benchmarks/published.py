"""DiffGPT's published form, and the exchange rates of the papers' protocols."""

import re
from collections.abc import Callable
from functools import partial

from examples.benchmarks import datasets
from examples.benchmarks.options import Options, Rows, untrained
from examples.benchmarks.peers.statistical import naive_rolling
from examples.benchmarks.scoring import (
    run_competition,
    run_rolling,
)
from skdelta import (
    DiffGPTForecaster,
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


def exchange_mse(options: Options) -> Rows:
    data = datasets.exchange(options.data)
    yield "last value", naive_rolling(data)
    yield from options.compare(untrained(), partial(run_rolling, data=data))


def _errors_only(part: Callable[[Options], Rows], options: Options) -> Rows:
    """The papers score point forecasts."""
    for row, scores in part(options):
        yield row, {name: x for name, x in scores.items() if not re.search("covers|MSIS", name)}


PARTS = {part.__name__: partial(_errors_only, part) for part in (diff_gpt, exchange_mse)}
