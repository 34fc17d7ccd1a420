"""Pretrain on synthetic series, and write a file to pass to a forecaster as ``weights``."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from skdelta.persistence.weights import SHIPPED, Weights
from skdelta.pretraining.networks import NETWORKS
from skdelta.pretraining.stages import SIZES, Stage, pretrain_together

_NUMBERS = {f.name: f.default for f in fields(Stage) if isinstance(f.default, int | float)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m skdelta.prior", description=__doc__)
    parser.add_argument("output", type=Path, help="the file to write; for several models, a folder")
    parser.add_argument(
        "--model",
        default=Stage.model,
        help=f"one of {', '.join(NETWORKS)}; or several but diff-gpt, joined by commas, to train "
        "them on the same batches",
    )
    for name in SIZES:
        parser.add_argument(_flag(name), type=int, help="default: as in the shipped weights")
    for name, default in _NUMBERS.items():
        parser.add_argument(
            _flag(name), type=type(default), default=default, help="default: %(default)s"
        )
    parser.add_argument("--start", help="weights to go on from: a file, a folder, or 'shipped'")
    parser.add_argument("--checkpoint", type=Path, help="a file to resume from after a stop")
    parser.add_argument("--max-time", type=float, help="a budget in seconds")
    parser.add_argument("--device", default="auto")
    given = parser.parse_args(arguments)

    sizes = {name: x for name in SIZES if (x := getattr(given, name)) is not None}
    numbers = {name: getattr(given, name) for name in _NUMBERS}
    for name, x in (sizes | numbers).items():
        if x < 0 or (x == 0 and name not in ("seed", "weight_decay")):
            parser.error(f"{_flag(name)} must be above 0")
    if given.reach > 1:
        parser.error("--reach is a share of the way, so it must be at most 1")
    models = given.model.split(",")
    if set(models) - set(NETWORKS) or ("diff-gpt" in models and len(models) > 1):
        parser.error(f"--model must be one of {', '.join(NETWORKS)}, or several but diff-gpt")
    outputs = {x: given.output / f"{x}.npz" if len(models) > 1 else given.output for x in models}
    for path in outputs.values():
        if path.is_dir() or not os.access(path.absolute().parent, os.W_OK):
            parser.error(f"cannot write {path}: name a file in a folder that exists")
    try:
        starts = {model: _start(given.start, model) for model in outputs}
        options = given.checkpoint, given.device, given.max_time
        found = pretrain_together(Stage(given.model, sizes, **numbers), starts, *options, True)
    except ValueError as error:
        parser.error(str(error))
    if os.environ.get("RANK", "0") == "0":  # under torchrun, one process writes
        for path, weights in zip(outputs.values(), found, strict=True):
            weights.save(path)
            print(f"Wrote {path}: {weights.stages[-1]}")


def _start(given: str | None, model: str) -> Weights | None:
    if given is None:
        return None
    path = SHIPPED if given == "shipped" else Path(given)
    return Weights.load(path / f"{model}.npz" if path.is_dir() else path)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


if __name__ == "__main__":
    main()
