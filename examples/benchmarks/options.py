"""Hold the command line's options, and list the models that the benchmarks compare.

Each benchmark is called a part. It is a function that takes the ``Options``, and yields the rows of
one table in docs/benchmarks.md.
"""

import re
import runpy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import skdelta
from examples.benchmarks.head_only import HeadOnlyForecaster

Scores = dict[str, float]  # One row of a table, by column name.
Rows = Iterator[tuple[str, Scores]]  # Each row's label, and its scores.
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
FIRST_VALIDATION_SEED = 100  # Synthetic validation draws start here, apart from the test's.
_SLOW_FIT_SECONDS = 300  # A model whose fit takes longer gets only one seed.


@dataclass(frozen=True)
class Options:
    """What the user has asked to run."""

    data: Path  # The folder of the data files.
    n_seeds: int = 3
    only: str = ""  # A regular expression that selects rows.
    tasks: str = ""  # A regular expression that selects the tasks within a part.
    validation: bool = False  # Whether to score validation windows, and not the test's.
    results: Path = Path("results")  # The folder in which finished work is cached.

    def wants(self, row: str) -> bool:
        return re.search(self.only, row) is not None

    def wants_task(self, task: str) -> bool:
        return re.search(self.tasks, task) is not None

    @property
    def updates_the_page(self) -> bool:
        """Tell whether this is a whole run on the test data, as only those are published."""
        return not (self.validation or self.tasks)

    def script(self, name: str) -> dict[str, Any]:
        """Run a script that draws synthetic series, and return its globals."""
        places = self.data / name, self.data.absolute().parent / name
        path = next(filter(Path.is_file, places), None)
        if path is None:
            raise FileNotFoundError(f"Put {name} in {self.data}, or beside that folder.")
        return runpy.run_path(str(path))

    def cached(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that its results are kept on disk, until code or weights change."""
        return self._memory.cache(function)

    def compare(self, models: dict[str, Any], run: Callable[[Any], Scores]) -> Rows:
        """Yield the mean scores of each wanted model over the seeds."""

        def run_with_seed(model: Any, seed: int) -> Scores:
            return run(model.clone().set_params(random_state=seed))

        for row in filter(self.wants, models):
            is_trained = models[row].max_steps != 0
            yield row, self.over_seeds(partial(run_with_seed, models[row]), is_random=is_trained)

    def over_seeds(self, run: Callable[[int], Scores], is_random: bool = True) -> Scores:
        """Average the scores over the seeds. A slow or deterministic run is made only once."""
        runs = [run(0)]
        if is_random and runs[0].get("fit, s", 0) <= _SLOW_FIT_SECONDS:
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
    """List each model and the head alone, both with no training and with their defaults."""
    models = {"head alone": HeadOnlyForecaster()} | default_models()
    zero_shot = {
        f"{name}, `max_steps=0`": model.clone().set_params(max_steps=0)
        for name, model in models.items()
    }
    return zero_shot | models
