"""A part is a function from the options to the rows of one table."""

import re
import runpy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import skdelta
from examples.benchmarks.head_only import HeadOnlyForecaster

Scores = dict[str, float]
Rows = Iterator[tuple[str, Scores]]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
FIRST_VALIDATION_SEED = 100  # of synthetic draws
_SLOW_FIT = 300  # seconds


@dataclass(frozen=True)
class Options:
    data: Path
    n_seeds: int = 3
    only: str = ""  # a pattern for the rows
    tasks: str = ""  # and one for the tasks within a part
    validation: bool = False
    results: Path = Path("results")

    def wants(self, row: str) -> bool:
        return re.search(self.only, row) is not None

    def wants_task(self, task: str) -> bool:
        return re.search(self.tasks, task) is not None

    @property
    def is_for_the_record(self) -> bool:
        return not (self.validation or self.tasks)

    def script(self, name: str) -> dict[str, Any]:
        """Run a script that draws synthetic series, and return its globals."""
        places = self.data / name, self.data.absolute().parent / name
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise FileNotFoundError(f"Put {name} in {self.data}, or beside that folder.")
        return runpy.run_path(str(path))

    def kept(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, with each result kept on disk until any code or weights change."""
        return self._memory.cache(function)

    def compare(self, models: dict[str, Any], run: Callable[[Any], Scores]) -> Rows:
        for row in filter(self.wants, models):
            model = models[row]
            yield (
                row,
                self.over_seeds(
                    lambda seed, model=model: run(model.clone().set_params(random_state=seed)),
                    is_random=model.max_steps != 0,
                ),
            )

    def over_seeds(self, run: Callable[[int], Scores], is_random: bool = True) -> Scores:
        """The mean over seeds. One serves if its fit takes five minutes."""
        runs = [run(0)]
        if is_random and runs[0].get("fit, s", 0) <= _SLOW_FIT:
            runs += map(run, range(1, self.n_seeds))
        return pd.DataFrame(runs).mean().to_dict() | {"seeds": len(runs)}

    @cached_property
    def _memory(self) -> joblib.Memory:
        folders = Path(skdelta.__file__).parent, Path(__file__).parent
        files = sorted(x for folder in folders for x in folder.rglob("*") if x.is_file())
        version = joblib.hash([x.read_bytes() for x in files if "__pycache__" not in x.parts])
        return joblib.Memory(self.results / version[:12], verbose=0)


def default_models() -> dict[str, Any]:
    return {
        "DeltaProduct": skdelta.DeltaProductForecaster(),
        "DiffGPT": skdelta.DiffGPTForecaster(),
        "Non-stationary Transformer": skdelta.NonstationaryTransformerForecaster(),
        "TPA-LSTM": skdelta.TPALSTMForecaster(),
        "Time-LLM": skdelta.TimeLLMForecaster(llm=MINILM),
    }


def untrained() -> dict[str, Any]:
    return {"DeltaProduct, `max_steps=0`": skdelta.DeltaProductForecaster(max_steps=0)}


def all_models() -> dict[str, Any]:
    """Each with no training and with its defaults, beside the head alone."""
    models = {"head alone": HeadOnlyForecaster()} | default_models()
    zero_shot = {
        f"{k}, `max_steps=0`": x.clone().set_params(max_steps=0) for k, x in models.items()
    }
    return zero_shot | models
