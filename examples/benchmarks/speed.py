"""Each fast path beside its plain baseline or its peer. The baselines are the tests' oracles."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from examples.benchmarks import datasets
from examples.benchmarks.options import MINILM, Options, Rows
from examples.benchmarks.peers.neural import TRAINER
from examples.benchmarks.scoring import median_time, timed
from skdelta import TimeLLMForecaster
from skdelta.kernels.recurrence import BACKENDS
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


PARTS = {"kernel": kernel, "llm_speed": llm_speed}
