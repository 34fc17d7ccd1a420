"""Each fast path beside its plain baseline or its peer. The baselines are the tests' oracles."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sktime.split import SlidingWindowSplitter
from torch.utils.flop_counter import FlopCounterMode

from examples.benchmarks import datasets
from examples.benchmarks.options import MINILM, Options, Rows, default_models
from examples.benchmarks.peers.neural import TRAINER
from examples.benchmarks.scoring import median_time, timed
from skdelta import DeltaProductForecaster, DiffGPTForecaster, DiffTokenizer, TimeLLMForecaster
from skdelta.kernels.recurrence import BACKENDS
from skdelta.networks.decoding import Sampling, decode
from tests.helpers.mash_cascade import cascade
from tests.helpers.stepwise_recurrence import make_inputs, step_by_step


def kernel(_: Options) -> Rows:
    """Forward plus backward at batch 32, with 4 heads of size 16 and 2 Householder steps."""
    cases = [(name, 384) for name in ("fused", "chunked", "step by step")]
    fused = 0.0
    for name, length in [*cases, ("fused", 768), ("fused", 1536), ("fused", 3072)]:
        inputs = [x.requires_grad_() for x in make_inputs(32, length, 2, 4)]
        run = partial(_forward_and_backward, BACKENDS.get(name, step_by_step), inputs)
        seconds = median_time(run, 21 if name == "fused" else 7)
        fused = fused or seconds
        yield (
            f"{name}, {length} tokens",
            {"ms": 1e3 * seconds, "ratio": seconds / fused, "MB kept": run() / 1e6},
        )


def step(options: Options) -> Rows:
    """DeltaProduct's whole training step on M4 Hourly, beside a large float32 matrix product."""
    y = datasets.as_panel(datasets.m4_hourly(options.data).train)
    model = DeltaProductForecaster(sp=24, weights=None, validation_size=0, random_state=0)

    def fit(n_steps: int) -> None:
        model.set_params(max_steps=n_steps).fit(y, fh=48)

    with FlopCounterMode(display=False) as counter:
        fit(1)
    seconds, square = (
        float(np.median([_step_time(fit, 10, 110) for _ in range(3)])),
        torch.randn(2048, 2048),
    )
    best = 2 * len(square) ** 3 / median_time(lambda: square @ square)
    rate = counter.get_total_flops() / seconds
    scores = {"ms": 1e3 * seconds, "windows a second": model.batch_size / seconds}
    yield "64 windows", scores | {"GFLOP/s": rate / 1e9, "share of a large product's": rate / best}


def tokens(_: Options) -> Rows:
    X = np.random.default_rng(0).normal(size=(100_000, 1)).cumsum(axis=0)
    tokenizer = DiffTokenizer(order=2).fit(X)
    steps = np.diff(X[:, 0], 2) / tokenizer.bin_width_
    loop = median_time(lambda: cascade(steps, 2), 3)
    yield _ratio(
        "`transform`, order 2, 100,000 points",
        median_time(lambda: tokenizer.transform(X), 51),
        loop,
    )


def decoding(options: Options) -> Rows:
    """All M4 Hourly series at once, against the same cached decoder on one series at a time."""
    y = datasets.as_panel(datasets.m4_hourly(options.data).train)
    model = DiffGPTForecaster(sp=24, max_steps=20, calibrate=False, random_state=0).fit(y, fh=48)
    batches = list(model._predictor.current_batches())
    singles = [batch.pick(slice(i, i + 1)) for batch in batches for i in range(len(batch))]

    def seconds(parts: list[Any], sampling: Sampling) -> float:
        return timed(lambda: [decode(model.network_, part, sampling) for part in parts])[1]

    for row, sampling in (("greedy", Sampling(1, 0, 1, 0)), ("100 paths", Sampling(100, 1, 1, 0))):
        yield _ratio(f"{row}, 414 series", seconds(batches, sampling), seconds(singles, sampling))


def llm_speed(_: Options) -> Rows:
    """Both on MiniLM's first 2 layers: context 512, horizon 96, patches 16 by 8, batch 32."""
    from neuralforecast import NeuralForecast
    from neuralforecast.models import TimeLLM
    from transformers import AutoModel, AutoTokenizer

    y, text = datasets.synthetic_panel(32, 1000), "Hourly load of a transformer."
    with tempfile.TemporaryDirectory() as llm:
        AutoModel.from_pretrained(MINILM, num_hidden_layers=2).save_pretrained(llm)
        AutoTokenizer.from_pretrained(MINILM).save_pretrained(llm)

        def ours(n_steps: int) -> Any:
            sizes = {"context_length": 512, "patch_length": 16, "stride": 8, "batch_size": 32}
            model = TimeLLMForecaster(llm=llm, description=text, validation_size=0, **sizes)
            return model.set_params(max_steps=n_steps).fit(y, fh=96)

        def theirs(n_steps: int) -> Any:
            sizes = {"d_llm": 384, "d_ff": 32, "windows_batch_size": 32, "max_steps": n_steps}
            model = TimeLLM(96, 512, llm=llm, prompt_prefix=text, **sizes, **TRAINER)
            peer = NeuralForecast([model], freq=1)
            peer.fit(y.rename_axis(["unique_id", "ds"]).reset_index())
            return peer

        models = ours(1), theirs(1)
        yield _ratio("a training step", _step_time(ours, 2, 10), _step_time(theirs, 2, 10))
        yield _ratio("a prediction of 32 series", *(median_time(x.predict) for x in models))


def backtest(_: Options) -> Rows:
    y = datasets.synthetic_panel(1, 3000).loc[0, "y"]
    # Uncalibrated, so that the loop too does no work for intervals.
    model = DeltaProductForecaster(max_steps=50, calibrate=False, random_state=0)
    model.fit(y[:1976], fh=24)
    cv, new = SlidingWindowSplitter(range(1, 25), window_length=1), y[1976:]
    assert cv.get_n_splits(new) == 1000
    batched = median_time(lambda: model.update_predict(new, cv, update_params=False), 3)
    loop = timed(
        lambda: [model.update(new[i : i + 1], update_params=False).predict() for i in range(1000)]
    )[1]
    yield _ratio("1,000 origins", batched, loop)


def compiling(options: Options) -> Rows:
    y = datasets.synthetic_panel(100, 700)
    for row, model in default_models().items():
        if not options.wants(row):
            continue

        def fit(n_steps: int, compile: bool, model: Any = model) -> None:
            model.set_params(max_steps=n_steps, validation_size=0, compile=compile).fit(y, fh=48)

        fit(1, False)
        with torch.compiler.config.patch(force_disable_caches=True):
            first = timed(fit, 1, True)[1] - timed(fit, 1, False)[1]
            n_steps = 25 if row == "Time-LLM" else 155
            eager, compiled = (
                _step_time(partial(fit, compile=x), 5, n_steps) for x in (False, True)
            )
        scores = {"eager step, ms": 1e3 * eager, "compiled step, ms": 1e3 * compiled}
        pays = round(first / (eager - compiled)) if compiled < eager else np.inf
        yield row, scores | {"compiling, s": first, "pays from step": pays}


def _forward_and_backward(function: Callable[..., Any], inputs: list[torch.Tensor]) -> int:
    """Returns the bytes kept between the two."""
    kept = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        outputs = function(*inputs)
    torch.autograd.grad(outputs, inputs, [x.detach() for x in outputs])
    return sum(kept.values())


def _step_time(fit: Callable[[int], Any], few: int, many: int) -> float:
    """The difference of two fits leaves out what is done once."""
    return (timed(fit, many)[1] - timed(fit, few)[1]) / (many - few)


def _ratio(row: str, ours: float, other: float) -> tuple[str, dict[str, float]]:
    return row, {"skdelta, ms": 1e3 * ours, "baseline, ms": 1e3 * other, "ratio": other / ours}


PARTS = {
    part.__name__: part for part in (kernel, step, tokens, decoding, llm_speed, backtest, compiling)
}
